"""The heat equation on one mesh, with its current state."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_max, global_sum
from adaptreg.control.components import ErrorComponents, StepEstimate
from adaptreg.estimators.bound import away_from, describe_jump
from adaptreg.estimators.time_quadrature import UNRESOLVED
from adaptreg.fem.projection import expand_sources
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.simplex import padded
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.problems.heat.backward_euler import BackwardEuler, HeatData
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial
from adaptreg.problems.heat.estimator import HeatEstimator, HeatState, StepIntegrals
from adaptreg.problems.heat.problem import Heat

_UNCERTIFIED = "certify=False counts the error of the time steps alone"


@dataclass(frozen=True)
class HeatIterate:
    """The end of a step: its unknowns, its estimate, and the drift of the mean up to there."""

    values: np.ndarray
    state: HeatState
    estimate_step: StepEstimate
    errors: ErrorComponents
    mean_defect: np.ndarray | float


class HeatDiscretization:
    """A `Stage` of `Heat`, which is also its own posed step. All methods are collective."""

    norm = "the error in space and time, (∫ ‖∂ₜe‖²₋₁ + ‖∇e‖² dt + ‖e(T)‖²)^½ weighted by D,"
    is_regularized = False

    def __init__(self, problem: Heat, degree: int, method: LinearMethod, *, certify: bool) -> None:
        self.domain, self.degree, cells = problem.domain, degree, cells_of(problem.domain)
        self._cells, self._space, self._certify = cells, Lagrange(cells, degree), certify
        self.dofs: int = self._space.index_map.size_global
        self._euler = euler = BackwardEuler(problem, self._space, method)
        self._estimator = HeatEstimator(euler, method)
        self._template = fem.Function(self._space.function_space, name="u")
        initial = expand_sources(cells, problem._initial, degree)
        zero = BrokenPolynomial.lifted(self._space)
        # The frame is the state. Only one that this mesh has computed has unknowns.
        self._state = HeatState(replace(zero, values=initial.modes, value_tail=initial.rms), zero)
        self._values: np.ndarray | None = None
        self._series: tuple[float, ...] | None = None
        self._is_initial, self._old_mean_defect, self._interval = True, 0.0, (0.0, 0.0)
        self._mean_defect: np.ndarray | float = 0.0
        self._last: tuple[BrokenPolynomial, float, float] | None = None

    def begin_step(self, time: float, end: float) -> "HeatDiscretization":
        """The data are taken at the end of the step."""
        self._interval = time, end
        self._euler.prune_cache(time, (time + end) / 2)
        return self

    def solve_linearized(
        self, iterate: HeatIterate | None, epsilon: float
    ) -> Iterator[HeatIterate]:
        """The one linear solve of the step."""
        euler, (time, end), volumes = self._euler, self._interval, self._cells.volumes
        first, middle, jumps = self._state, (time + end) / 2, np.zeros(len(volumes))
        series = euler.clock.set(time, middle)[1:]
        if series != self._series and self._has_boundary_values(euler.data(time, middle)):
            self._series = series
        restarts = series != self._series
        if restarts:
            # The solution starts anew wherever the Dirichlet values may have jumped.
            data = euler.data(time, middle)
            first = HeatState(
                BrokenPolynomial.of(self._space, euler.step(first.u, 0.0, data, self._values)),
                data.lifting,
            )
            jumps = (
                first.u + first.lifting - self._state.u - self._state.lifting
            ).mean_squares() * volumes
        data, work = euler.data(end, middle), euler.operator.iterations
        values = euler.step(first.u, end - time, data, self._values)
        work = euler.operator.iterations - work
        last = HeatState(BrokenPolynomial.of(self._space, values), data.lifting)
        if self._certify:
            same_mesh = restarts or self._values is not None
            sums = self._estimator.integrate(first, last, time, end, same_mesh=same_mesh)
        else:
            sums = StepIntegrals(*np.zeros((4, len(volumes))))
            sums.galerkin_part = (last.u - first.u).energies(euler.energy) * (end - time) / 3
        estimate = self._estimate_step(first, last, sums, jumps)
        errors = ErrorComponents(
            bound=estimate.residual**0.5,
            gap=estimate.residual**0.5,
            data=0.0,
            discretization=estimate.residual**0.5,
            regularization=0.0,
            linearization=0.0,
            algebraic=0.0,
            size=estimate.size**0.5,
            roundoff=estimate.roundoff**0.5,
            linear_iterations=work,
        )
        yield HeatIterate(values, last, estimate, errors, self._mean_defect + sums.mean_defect)

    def tighten(self, iterate: HeatIterate) -> HeatIterate:
        """The bound has no sharper form."""
        return iterate

    def is_admissible(self, iterate: HeatIterate) -> bool:
        """A linear solve needs no second try."""
        return True

    def estimate_step(self, iterate: HeatIterate) -> StepEstimate:
        """The estimate of the posed step."""
        return iterate.estimate_step

    def accept(self, iterate: HeatIterate) -> None:
        """Make the end of the posed step the current state."""
        time, end = self._interval
        self._last = (self._state.u, time, end)
        self._series = self._euler.clock.set(end, (time + end) / 2)[1:]
        self._state, self._values = iterate.state, iterate.values
        self._mean_defect, self._is_initial = iterate.mean_defect, False

    def diagnose_failure(self) -> str:
        """Every step has a solution."""
        return ""

    def transfer_from(self, old: "HeatDiscretization", supermesh: Supermesh) -> None:
        """Go on from the state on another mesh."""
        if not old._is_initial:
            parts = (
                function.projected(supermesh, self._euler.fields.degree)
                for function in vars(old._state).values()
            )
            self._state, self._series, self._is_initial = HeatState(*parts), old._series, False
            self._old_mean_defect, self._mean_defect = old._portable_mean_defect()

    def state_dict(self) -> dict[str, Any]:
        """The state after a step, as it can be saved."""
        assert self._values is not None
        kept = {"u": self._values[self._space.cell_dofs]}
        for name in ("values", "gradients"):
            modes = getattr(self._state.lifting, name)
            kept[name] = padded(modes, self._cells.comm.allreduce(modes.shape[1], max))
        arrays = {name: Cellwise(self.domain.mesh, function) for name, function in kept.items()}
        return arrays | {"drift": self._portable_mean_defect()}

    def load_state_dict(self, kept: dict[str, Any], result: Any, *, same_data: bool) -> None:
        """Go on from what `state_dict` gave."""
        self._values = self._space.from_cells(kept["u"].values)
        lifting = replace(
            self._state.lifting, values=kept["values"].values, gradients=kept["gradients"].values
        )
        self._state = HeatState(BrokenPolynomial.of(self._space, self._values), lifting)
        self._is_initial = False
        self._old_mean_defect, self._mean_defect = kept["drift"]

    def fingerprint(self, times: list[float]) -> dict[str, list[float]]:
        """Numbers that tell a fresh problem's coefficients, start and data from another's."""
        euler, checksums = self._euler, self._cells.checksums
        data = [euler.data(time, time) for time in times]
        return {
            "diffusivity": checksums(euler.energy.means),
            "initial": checksums(self._state.u.values[:, 0]),
            "source or neumann": [
                n for d in data for n in checksums(euler.fields.load(d.load)[self._space.cell_dofs])
            ],
            "the Dirichlet boundary": self._cells.side_checksums(euler.dirichlet.sides),
            "dirichlet": [n for d in data for n in checksums(d.boundary[self._space.cell_dofs])],
        }

    def fields(self) -> dict[str, Any]:
        """The current state, as fields of a `Snapshot`."""
        u, euler = self._template.copy(), self._euler
        u.x.array[:] = (
            euler.step(self._state.u, 0.0, euler.data(0.0, 0.0))
            if self._values is None
            else self._values
        )
        return {"u": u}

    def flux(self) -> fem.Function:
        """A flux whose divergence is the projection of f − ∂ₜu at the end of the last step."""
        euler, residual = self._euler, self._euler.fields.zero_functional()
        if self._last is not None:
            before, time, end = self._last
            residual = self._state.u.minus_stiffness(
                euler.data(end, (time + end) / 2).load, euler.energy
            )
            residual = ((self._state.u - before) * (1 / (end - time))).minus_mass(
                residual, euler.energy
            )
        return self._estimator.dual.conservative(residual)

    def extras(self, time: float, bound: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """There are no further fields."""
        return {}, {}

    def destroy(self) -> None:
        """Free the matrices and their factors. No step can follow."""
        self._euler.operator.destroy()
        self._estimator.dual.operator.destroy()

    def _has_boundary_values(self, data: HeatData) -> bool:
        """Whether the state has these Dirichlet values, up to round-off."""
        if self._values is None:
            return False
        comm, fixed = self._cells.comm, self._euler.fixed
        gaps = (self._values - data.boundary)[fixed], (self._state.lifting - data.lifting).values
        return max(global_max(comm, np.abs(gap)) for gap in gaps) <= 1e-14 * global_max(
            comm, np.abs(data.boundary)
        )

    def _portable_mean_defect(self) -> tuple[float, float]:
        """The drift for another numbering of the floating pieces: a bound, or its one value."""
        if np.size(self._mean_defect) == 1:
            return self._old_mean_defect, float(np.sum(self._mean_defect))
        return self._old_mean_defect + float(np.linalg.norm(self._mean_defect)), 0.0

    def _estimate_step(
        self, first: HeatState, last: HeatState, sums: StepIntegrals, jumps: np.ndarray
    ) -> StepEstimate:
        euler, comm, volumes = self._euler, self._cells.comm, self._cells.volumes
        dt, caveat = self._interval[1] - self._interval[0], self._estimator.dual.caveat
        key = euler.clock.set(self._interval[1], sum(self._interval) / 2)
        if len(tears := euler.dirichlet.jumps_at(key)):
            caveat, focus = describe_jump(tears, self._cells.dim), away_from(tears, self._cells)
            sums.orthogonal_part, sums.lifting = sums.orthogonal_part * focus, sums.lifting * focus
        jump = global_sum(comm, jumps)
        mean_defect = self._old_mean_defect + np.linalg.norm(self._mean_defect + sums.mean_defect)
        ends = (global_sum(comm, function.energies(euler.energy)) for function in (first.u, last.u))
        middle = (first.u + last.u) * 0.5
        rounded = euler.energy.max_diffusion * (last.u.values[:, 0] / self._cells.diameters) ** 2
        final_size = global_sum(comm, last.u.mean_squares() * volumes)
        return StepEstimate(
            squares=sums.galerkin_part + sums.orthogonal_part + sums.lifting + jumps,
            spatial=sums.orthogonal_part + np.maximum(sums.lifting - sums.deviation, 0) + jumps,
            temporal=global_sum(comm, sums.galerkin_part + sums.deviation),
            residual=global_sum(comm, sums.galerkin_part + sums.orthogonal_part)
            + jump * self._is_initial,
            lifting=global_sum(comm, sums.lifting),
            final=global_sum(comm, last.lifting.mean_squares() * volumes) + float(mean_defect) ** 2,
            jump=jump**0.5 * (not self._is_initial),
            size=dt * (sum(ends) + 4 * global_sum(comm, middle.energies(euler.energy))) / 6,
            final_size=final_size,
            roundoff=1e-22 * (dt * global_sum(comm, rounded * volumes) + final_size),
            caveat=(caveat or UNRESOLVED * (not sums.resolved)) if self._certify else _UNCERTIFIED,
        )
