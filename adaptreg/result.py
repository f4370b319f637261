"""What a solve returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Protocol

import numpy as np
from dolfinx import fem

from adaptreg.balance import Balance, describe_balance
from adaptreg.common.errors import InputError
from adaptreg.control.components import BoundComponents, QuantityEstimate, Row, components_of
from adaptreg.control.degrees import SUGGESTION
from adaptreg.control.packed_records import unpacking
from adaptreg.control.time_history import TimeRow
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.point_evaluation import evaluate_at
from adaptreg.fem.spaces import new_function
from adaptreg.fem.vtk import write_pvd
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.printing import Table, as_html, as_text, rounded_up, table_by_mesh, table_by_time

# A higher degree is suggested if the unknowns of all solves add up to more than this.
_LONG_RUN = 50_000


@dataclass(frozen=True, kw_only=True)
class Augmented:
    """The augmented energy estimate of Harnist, Mitra, Rappaport and Vohralík.

    It estimates the error ½(E + λ E_L). E is the energy error, and E_L is that of the last
    linearized problem, whose coefficient matrix is W and whose flux is ξ.

    Attributes:
        bound: An upper bound on that error, if the `Estimate` is guaranteed.
        total: ½(η_N + λ η_L), which leaves out the data terms.
        nonlinear: η_N, the primal–dual gap between the solution and `flux`.
        linearized: η_L = ‖W^-½ (ξ + `flux`)‖.
        iteration: ‖W^-½ (A(∇u) − ξ)‖, which vanishes as the linearization converges.
        weight: λ = η_N/(η_L + `iteration`).
        robustness: Ĉ, the square root of the largest contrast of W on a vertex patch. If it is
            small, `total` is sharp however strong the nonlinearity is.
        flux: The equilibrated flux whose patch problems are weighted by W.
        indicators: A cellwise constant function, by which `Criteria(marking="augmented")` marks.
    """

    bound: float
    total: float
    nonlinear: float
    linearized: float
    iteration: float
    weight: float
    robustness: float
    flux: fem.Function = field(repr=False)
    indicators: fem.Function = field(repr=False)


class ExtraNorms(Protocol):
    """Computes on demand what the methods of an `Estimate` with the same names return."""

    def augmented(self) -> Augmented: ...
    def residual_bound(self) -> float: ...
    def energy_norm_bound(self) -> float: ...


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate(BoundComponents):
    """A `bound` on the error, with its components.

    `gap` is the bound without the `data` terms. `discretization`, `regularization`, `linearization`
    and `algebraic` are the parts that a finer mesh, a smaller ε, more Newton steps and more linear
    iterations reduce. They steer the solver and need not add up to the bound.

    Attributes:
        norm: What is bounded, in words.
        guaranteed: Whether `bound` is a proven upper bound for this problem.
        caveat: Why it is not, or "".
        indicators: A cellwise constant function, whose squares add up to bound².
        spatial: From `evolve`, the part of `discretization` that a finer mesh reduces.
        temporal: From `evolve`, the part of it that shorter steps reduce.
        solution_bound: From a certified `Richards`, where its constants are known, a bound on the
            error in the water content and the Kirchhoff potential.
        bounds_error: Whether `norm` names the error of the solution. Otherwise it names a
            residual, which can be small while the error is large.
        sampling: How finely the data that are NumPy functions were sampled, in words, or "".
        geometry: A remark if the straight cells seem to stand for a curved shape, or "".
        energy_bound: A guaranteed bound on the energy error of a `ReactionDiffusion`, if its
            reaction is nondecreasing in u and nothing else but `robin` depends on u.
        quantities: A `QuantityEstimate` for each of the requested `quantities`, by name.
    """

    norm: str
    guaranteed: bool
    caveat: str
    indicators: fem.Function
    spatial: float | None = None
    temporal: float | None = None
    solution_bound: float | None = None
    bounds_error: bool = True
    sampling: str = ""
    energy_bound: float | None = None
    quantities: Mapping[str, QuantityEstimate] = field(default_factory=dict, hash=False)
    geometry: str = ""
    _extra_norms: ExtraNorms | None = field(default=None, init=False, compare=False)

    def augmented(self) -> Augmented:
        """Compute the augmented energy estimate, for `Diffusion` with Lagrange elements.

        Note:
            Collective.
        """
        return self._norms_for("augmented").augmented()

    def residual_bound(self) -> float:
        """Compute a bound on the residual, in the dual of the norm ‖α^½ ∇v‖.

        α is the least slope of the law. This is for `Diffusion` with Lagrange elements.

        Note:
            Collective.
        """
        return self._norms_for("residual_bound").residual_bound()

    def energy_norm_bound(self) -> float:
        """Compute the bound on ‖α^½ ∇(u − u_h)‖ that follows from `residual_bound`.

        It is too large by up to the contrast of the law's slopes.

        Note:
            Collective.
        """
        return self._norms_for("energy_norm_bound").energy_norm_bound()

    def _norms_for(self, name: str) -> ExtraNorms:
        if self._extra_norms is None:
            raise InputError(
                f"{name}() needs the estimate of a Diffusion with Lagrange elements, and not one "
                "from a file. For a loaded result, take that of "
                "solve(problem, start=result, refine=None), with the same degree."
            )
        return self._extra_norms

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _lines(self) -> list[str]:
        quantities = [f"{name} = {found!r}." for name, found in self.quantities.items()]
        return [" ".join(filter(None, (self._claim(), self.geometry, self.sampling))), *quantities]

    def _claim(self) -> str:
        if not self.guaranteed:
            claim = f"because {self.caveat}: {self.norm} is estimated at {self.bound:.3g}."
            return f"Not guaranteed, {claim}"
        kind = "Guaranteed" if self.bounds_error else "No bound on the error, only on a residual"
        claim = f"{kind}: {self.norm} is at most {rounded_up(self.bound)}."
        if self.energy_bound is not None:
            claim = f"A proof bounds the energy error by {rounded_up(self.energy_bound)}"
            claim += f", and {self.norm} by {rounded_up(self.bound)}."
        return claim

    def __str__(self) -> str:
        return repr(self) if self.indicators.function_space.mesh.comm.rank == 0 else ""


def estimate_of(
    domain: Domain,
    norm: str,
    bound: ErrorBound,
    parts: BoundComponents,
    extra_norms: ExtraNorms | None,
    *,
    bounds_error: bool = True,
    sampling: str = "",
    geometry: str = "",
    quantities: Mapping[str, QuantityEstimate] | None = None,
) -> Estimate:
    """The `Estimate` for a `bound` in this `norm`. Collective."""
    estimate = Estimate(
        norm=norm,
        guaranteed=not bound.caveat,
        caveat=bound.caveat,
        indicators=indicators_of(domain, bound.squares),
        bounds_error=bounds_error,
        sampling=sampling,
        geometry=geometry,
        quantities=quantities or {},
        **components_of(parts),
    )
    # This field is kept out of the public constructor.
    object.__setattr__(estimate, "_extra_norms", extra_norms)
    return estimate


def indicators_of(domain: Domain, squares: np.ndarray) -> fem.Function:
    """The cellwise constant function whose values are the roots of these `squares`. Collective."""
    indicators = new_function(domain, ("DG", 0), "indicators")
    indicators.x.array[indicators.function_space.dofmap.list[: len(squares), 0]] = np.sqrt(squares)
    indicators.x.scatter_forward()
    return indicators


@dataclass(frozen=True)
class Snapshot:
    """The state of a transient run at one time.

    Attributes:
        time: That time.
        u: The solution.
        water_content: From `Richards`, θ.
        balance: From `Richards`, the water balance up to this time.
        indicators: Each cell's share of the estimate of the step that ends at this time.
        flux: The locally conservative flux of that step. It is None at time 0.
    """

    time: float
    u: fem.Function
    water_content: fem.Function | None = None
    balance: Balance | None = None
    indicators: fem.Function | None = None
    flux: fem.Function | None = None

    def at(self, points: Any, field: str = "u") -> Any:
        """The solution at some points. See `Result.at`.

        Note:
            Collective.
        """
        functions = {"u": self.u, "flux": self.flux, "water_content": self.water_content}
        return evaluate_at(Cells(self.u.function_space.mesh), functions, points, field)


@dataclass(frozen=True, kw_only=True, eq=False)
class Probe:
    """The solution at one `point`, as arrays with an entry for each step. All ranks have them.

    Attributes:
        point: The coordinates.
        time: The end of each step.
        u: The solution at those times.
        flux: The flux of each step, as in a `Snapshot`, with the shape (steps, dim).
        water_content: From `Richards`, θ.
        date: The dates of the times, if the problem has a `TimeSeries` with dates.
    """

    point: tuple[float, ...]
    time: np.ndarray
    u: np.ndarray
    flux: np.ndarray
    water_content: np.ndarray | None = None
    date: np.ndarray | None = None


@unpacking("history")
@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A solution with its error bound. It prints as a table, on rank 0.

    Attributes:
        u: The solution.
        flux: A locally conservative Raviart–Thomas approximation of its flux.
        domain: The mesh that they live on, with the problem's named parts.
        estimate: The bound on the error of `u`.
        history: One row for each linearized solve.
        converged: Whether the solution is as accurate as was asked, as far as the library can
            tell. If not, `reason` says why.
        time: From `evolve`, the time of `u`.
        snapshots: From `evolve`, one for each of its `times`.
        water_content: From `Richards`, θ.
        balance: From `Richards`, the water balance.
        continuation: From `evolve`, the state from which it restarts if it gets this result as
            `start`. Its content is private.
        reason: Why the run has not converged, or "".
        probes: From `evolve`, a `Probe` for each of its `probes`, by name.
    """

    u: fem.Function
    flux: fem.Function
    domain: Domain
    estimate: Estimate
    history: Sequence[Row]
    converged: bool
    time: float | None = None
    snapshots: Sequence[Snapshot] = ()
    water_content: fem.Function | None = None
    balance: Balance | None = None
    continuation: dict[str, Any] | None = None
    reason: str = ""
    probes: Mapping[str, Probe] = field(default_factory=dict, hash=False)

    @property
    def quantities(self) -> Mapping[str, QuantityEstimate]:
        """A `QuantityEstimate` for each of the `quantities` that `solve` was given, by name."""
        return self.estimate.quantities

    def at(self, points: Any, field: str = "u") -> Any:
        """The solution at some points, the same on all ranks. It comes with no bound.

        Args:
            points: An array (n, dim), or one point. All ranks must give the same.
            field: "u", "gradient", "flux" or "water_content". A point that lies in several cells
                gets the value from one of them.

        Returns:
            An array (n,), or (n, dim) for a vector. One point gives a number or a vector.

        Raises:
            InputError: If a point lies outside the domain.

        Note:
            Collective.
        """
        functions = {"u": self.u, "flux": self.flux, "water_content": self.water_content}
        return evaluate_at(cells_of(self.domain), functions, points, field)

    def __repr__(self) -> str:
        return as_text(self._table(), self._remarks())

    def __str__(self) -> str:
        return repr(self) if self.domain.mesh.comm.rank == 0 else ""

    def _repr_html_(self) -> str:
        return as_html(self._table(), self._remarks())

    def write(self, path: str | PathLike[str]) -> None:
        """Write the solution, the flux and the indicators for ParaView, to a ".pvd" file.

        Any water content is written too. The snapshots and their fluxes become a time series.

        Note:
            Collective.
        """
        series = {s.time: (s.u, [s.water_content, s.flux]) for s in snapshots_of(self)}
        series[max(series)][1].append(self.estimate.indicators)
        write_pvd(path, series)

    def _table(self) -> Table:
        return table_by_mesh(self.history) if self.time is None else table_by_time(time_rows(self))

    def _remarks(self) -> list[str]:
        verdict = "Converged" if self.converged else "NOT converged"
        if self.time is not None:
            ended = self.converged or self.time == (self.continuation or {}).get("t_end")
            verdict = f"{'Reached' if ended else 'STOPPED at'} t = {self.time:g}"
            verdict += ", but NOT the tolerance," * (ended and not self.converged)
        balance = [] if self.balance is None else [describe_balance(self.balance)]
        verdict = f"{verdict} after {len(self.history)} solves. {self.reason}".rstrip()
        advice = [SUGGESTION] * (self._is_long_at_degree_one() and SUGGESTION not in self.reason)
        claim, *quantities = self.estimate._lines()
        return [*balance, f"{verdict} {claim}", *quantities, *advice]

    def _is_long_at_degree_one(self) -> bool:
        element, dofs = self.u.ufl_element(), [row.dofs for row in self.history]
        if self.balance is not None or element.degree > 1 or element.family_name != "P" or not dofs:
            return False
        return sum(dofs) > _LONG_RUN and max(dofs) > 3 * dofs[0]


class ConvergenceError(RuntimeError):
    """The iteration broke down.

    Attributes:
        result: The best result so far, or None if not one linear solve succeeded.
    """

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class UnsolvableError(InputError, ConvergenceError):
    """The iteration broke down because of the problem's statement. `result` is the run so far."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        # `ValueError` comes first among the bases, and does not call `ConvergenceError.__init__`.
        super().__init__(message)
        self.result = result


def snapshots_of(result: Result) -> list[Snapshot]:
    """The snapshots and the end of a run, once for each time and in order."""
    last = Snapshot(
        result.time or 0.0, result.u, result.water_content, result.balance, flux=result.flux
    )
    earlier = {s.time: s for s in result.snapshots if s.time < last.time}
    return [*(earlier[time] for time in sorted(earlier)), last]


def time_rows(result: Result) -> list[TimeRow]:
    """The history of a result of `evolve`."""
    return [row for row in result.history if isinstance(row, TimeRow)]
