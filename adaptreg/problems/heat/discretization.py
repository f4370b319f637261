"""The heat equation on one mesh, with its current state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import largest, total
from adaptreg.control.components import Charge, Errors
from adaptreg.estimators.bound import away_from, describe_jump
from adaptreg.estimators.time_quadrature import UNRESOLVED
from adaptreg.fem.projection import expand_sources
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import Method
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.simplex import padded
from adaptreg.mesh.supermesh import Overlay
from adaptreg.problems.heat.backward_euler import Data, Euler
from adaptreg.problems.heat.broken_polynomial import Profile
from adaptreg.problems.heat.estimator import Certifier, Frame, Integrals
from adaptreg.problems.heat.problem import Heat

_UNCERTIFIED = "certify=False counts the error of the time steps alone"


@dataclass(frozen=True)
class Iterate:
    """The end of a step: its unknowns, its estimate, and the drift of the mean up to there."""

    values: np.ndarray
    frame: Frame
    charge: Charge
    errors: Errors
    drift: np.ndarray | float


class Conduction:
    """A `Stage` of `Heat`, which is also its own posed step. All methods are collective."""

    norm = "the error in space and time, (∫ ‖∂ₜe‖²₋₁ + ‖∇e‖² dt + ‖e(T)‖²)^½ weighted by D,"
    is_regularized = False

    def __init__(self, problem: Heat, degree: int, method: Method, *, certify: bool) -> None:
        self.domain, self.degree, cells = problem.domain, degree, cells_of(problem.domain)
        self._cells, self._space, self._certify = cells, Lagrange(cells, degree), certify
        self.dofs: int = self._space.index_map.size_global
        self._euler = euler = Euler(problem, self._space, method)
        self._certifier, self._blank = (
            Certifier(euler, method),
            fem.Function(self._space.space, name="u"),
        )
        initial, zero = expand_sources(cells, problem._initial, degree), Profile.lifted(self._space)
        # The frame is the state. Only one that this mesh has computed has unknowns.
        self._frame = Frame(replace(zero, values=initial.modes, value_rest=initial.rms), zero)
        self._values: np.ndarray | None = None
        self._series: tuple[float, ...] | None = None
        self._is_initial, self._drifted, self._span = True, 0.0, (0.0, 0.0)
        self._drift: np.ndarray | float = 0.0
        self._last: tuple[Profile, float, float] | None = None

    def pose(self, time: float, end: float) -> "Conduction":
        """The data are taken at the end of the step."""
        self._span = time, end
        self._euler.keep_only(time, (time + end) / 2)
        return self

    def step(self, iterate: Iterate | None, epsilon: float) -> Iterator[Iterate]:
        """The one linear solve of the step."""
        euler, (time, end), volumes = self._euler, self._span, self._cells.volumes
        first, middle, jumps = self._frame, (time + end) / 2, np.zeros(len(volumes))
        series = euler.clock.set(time, middle)[1:]
        if series != self._series and self._fits(euler.data(time, middle)):
            self._series = series
        restarts = series != self._series
        if restarts:
            # The solution starts anew wherever the Dirichlet values may have jumped.
            data = euler.data(time, middle)
            first = Frame(
                Profile.of(self._space, euler.step(first.u, 0.0, data, self._values)), data.lifting
            )
            jumps = (
                first.u + first.lifting - self._frame.u - self._frame.lifting
            ).mean_squares() * volumes
        data, work = euler.data(end, middle), euler.operator.iterations
        values = euler.step(first.u, end - time, data, self._values)
        work, last = (
            euler.operator.iterations - work,
            Frame(Profile.of(self._space, values), data.lifting),
        )
        if self._certify:
            nested = restarts or self._values is not None
            sums = self._certifier.integrate(first, last, time, end, nested=nested)
        else:
            sums = Integrals(*np.zeros((4, len(volumes))))
            sums.discrete = (last.u - first.u).energies(euler.weights) * (end - time) / 3
        charge = self._charge(first, last, sums, jumps)
        errors = Errors(
            bound=charge.residual**0.5,
            gap=charge.residual**0.5,
            data=0.0,
            discretization=charge.residual**0.5,
            regularization=0.0,
            linearization=0.0,
            algebraic=0.0,
            size=charge.size**0.5,
            noise=charge.noise**0.5,
            linear_iterations=work,
        )
        yield Iterate(values, last, charge, errors, self._drift + sums.drift)

    def tighten(self, iterate: Iterate) -> Iterate:
        """The bound has no sharper form."""
        return iterate

    def admits(self, iterate: Iterate) -> bool:
        """A linear solve needs no second try."""
        return True

    def charge(self, iterate: Iterate) -> Charge:
        """The estimate of the posed step."""
        return iterate.charge

    def accept(self, iterate: Iterate) -> None:
        """Make the end of the posed step the current state."""
        time, end = self._span
        self._last, self._series = (
            (self._frame.u, time, end),
            self._euler.clock.set(end, (time + end) / 2)[1:],
        )
        self._frame, self._values, self._drift, self._is_initial = (
            iterate.frame,
            iterate.values,
            iterate.drift,
            False,
        )

    def explain(self) -> str:
        """Every step has a solution."""
        return ""

    def take_over(self, old: "Conduction", overlay: Overlay) -> None:
        """Go on from the state on another mesh."""
        if not old._is_initial:
            parts = (
                own.moved(overlay, self._euler.samples.degree) for own in vars(old._frame).values()
            )
            self._frame, self._series, self._is_initial = Frame(*parts), old._series, False
            self._drifted, self._drift = old._carried_drift()

    def keep(self) -> dict[str, Any]:
        """The state after a step, as it can be saved."""
        assert self._values is not None
        kept = {"u": self._values[self._space.unknowns]}
        for name in ("values", "gradients"):
            modes = getattr(self._frame.lifting, name)
            kept[name] = padded(modes, self._cells.comm.allreduce(modes.shape[1], max))
        arrays = {name: Cellwise(self.domain.mesh, own) for name, own in kept.items()}
        return arrays | {"drift": self._carried_drift()}

    def resume(self, kept: dict[str, Any], result: Any, *, same_data: bool) -> None:
        """Go on from what `keep` gave."""
        self._values = self._space.from_cells(kept["u"].values)
        lifting = replace(
            self._frame.lifting, values=kept["values"].values, gradients=kept["gradients"].values
        )
        self._frame, self._is_initial = Frame(Profile.of(self._space, self._values), lifting), False
        self._drifted, self._drift = kept["drift"]

    def identity(self, times: list[float]) -> dict[str, list[float]]:
        """Numbers that tell a fresh problem's coefficients, start and data from another's."""
        euler, moments = self._euler, self._cells.moments
        data = [euler.data(time, time) for time in times]
        return {
            "diffusivity": moments(euler.weights.means),
            "initial": moments(self._frame.u.values[:, 0]),
            "source or neumann": [
                n for d in data for n in moments(euler.samples.load(d.supply)[self._space.unknowns])
            ],
            "the Dirichlet boundary": self._cells.side_moments(euler.dirichlet.sides),
            "dirichlet": [n for d in data for n in moments(d.boundary[self._space.unknowns])],
        }

    def fields(self) -> dict[str, Any]:
        """The current state, as fields of a `Snapshot`."""
        u, euler = self._blank.copy(), self._euler
        u.x.array[:] = (
            euler.step(self._frame.u, 0.0, euler.data(0.0, 0.0))
            if self._values is None
            else self._values
        )
        return {"u": u}

    def flux(self) -> fem.Function:
        """A flux whose divergence is the projection of f − ∂ₜu at the end of the last step."""
        euler, residual = self._euler, self._euler.samples.nothing()
        if self._last is not None:
            before, time, end = self._last
            residual = self._frame.u.as_state(
                euler.data(end, (time + end) / 2).supply, euler.weights
            )
            residual = ((self._frame.u - before) * (1 / (end - time))).as_rate(
                residual, euler.weights
            )
        return self._certifier.dual.conservative(residual)

    def extras(self, time: float, bound: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """There are no further fields."""
        return {}, {}

    def release(self) -> None:
        """Free the matrices and their factors. No step can follow."""
        self._euler.operator.release()
        self._certifier.dual.operator.release()

    def _fits(self, data: Data) -> bool:
        """Whether the state has these Dirichlet values, up to round-off."""
        if self._values is None:
            return False
        comm, fixed = self._cells.comm, self._euler.fixed
        gaps = (self._values - data.boundary)[fixed], (self._frame.lifting - data.lifting).values
        return max(largest(comm, np.abs(gap)) for gap in gaps) <= 1e-14 * largest(
            comm, np.abs(data.boundary)
        )

    def _carried_drift(self) -> tuple[float, float]:
        """The drift for another numbering of the floating pieces: a bound, or its one value."""
        if np.size(self._drift) == 1:
            return self._drifted, float(np.sum(self._drift))
        return self._drifted + float(np.linalg.norm(self._drift)), 0.0

    def _charge(self, first: Frame, last: Frame, sums: Integrals, jumps: np.ndarray) -> Charge:
        euler, comm, volumes = self._euler, self._cells.comm, self._cells.volumes
        dt, caveat = self._span[1] - self._span[0], self._certifier.dual.caveat
        key = euler.clock.set(self._span[1], sum(self._span) / 2)
        if len(tears := euler.dirichlet.jumps_at(key)):
            caveat, focus = describe_jump(tears, self._cells.dim), away_from(tears, self._cells)
            sums.beyond, sums.lifting = sums.beyond * focus, sums.lifting * focus
        jump, drift = total(comm, jumps), self._drifted + np.linalg.norm(self._drift + sums.drift)
        ends, middle = (
            (total(comm, own.energies(euler.weights)) for own in (first.u, last.u)),
            (first.u + last.u) * 0.5,
        )
        rounded = euler.weights.most_diffusion * (last.u.values[:, 0] / self._cells.diameters) ** 2
        last_size = total(comm, last.u.mean_squares() * volumes)
        return Charge(
            squares=sums.discrete + sums.beyond + sums.lifting + jumps,
            spatial=sums.beyond + np.maximum(sums.lifting - sums.bend, 0) + jumps,
            temporal=total(comm, sums.discrete + sums.bend),
            residual=total(comm, sums.discrete + sums.beyond) + jump * self._is_initial,
            aside=total(comm, sums.lifting),
            closing=total(comm, last.lifting.mean_squares() * volumes) + float(drift) ** 2,
            jump=jump**0.5 * (not self._is_initial),
            size=dt * (sum(ends) + 4 * total(comm, middle.energies(euler.weights))) / 6,
            last_size=last_size,
            noise=1e-22 * (dt * total(comm, rounded * volumes) + last_size),
            caveat=(caveat or UNRESOLVED * (not sums.resolved)) if self._certify else _UNCERTIFIED,
        )
