"""The heat equation on one mesh, with its current state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from dolfinx import fem

from adaptreg.common.compatibility import named_copy
from adaptreg.common.mpi import global_max, global_min_max, global_sum
from adaptreg.control.components import ErrorComponents, StepEstimate
from adaptreg.control.loop import NonlinearSolveTarget
from adaptreg.control.time_steps import NoSolution
from adaptreg.equilibration.flux_function import flux_function
from adaptreg.equilibration.fluxes import PatchFluxes, flux_degree
from adaptreg.estimators.bound import DirichletJumps, miss_caveat, miss_energies
from adaptreg.estimators.dual_norm import conservative_flux
from adaptreg.estimators.time_quadrature import UNRESOLVED
from adaptreg.fem.data import DataEntry
from adaptreg.fem.expansions import expand_data
from adaptreg.io.schema import SavedHeat
from adaptreg.mesh.checksums import Checksums
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.simplex import padded
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.problems.base import SolveContext, TransientDiscretization
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial, combination
from adaptreg.problems.heat.equations import HeatData, HeatEquations
from adaptreg.problems.heat.estimator import HeatEstimator, HeatState, StepIntegrals
from adaptreg.problems.heat.radau import radau
from adaptreg.problems.heat.stages import StageSolver
from adaptreg.result import Result, Snapshot

_UNCERTIFIED = "certify=False counts the error of the time steps alone"
_Y_NORM = (
    "the error in space and time, (∫ ‖c ∂ₜe‖²₋₁ + ‖√D ∇e‖² dt + ‖√c e(T)‖²)^½ with the capacity c,"
)
_RESIDUAL = "the residual in space and time, (∫ ‖R‖²₋₁ dt)^½ weighted by D(u),"
# A user's inflow is checked again once the range of u has grown by this share.
_GROWTH = 0.05
# For the mean defect m, (∫m dt)² ≤ ln(t_end/t₁) ∫t m² dt. This stands for the logarithm.
_DECADES = 15.0


@dataclass(frozen=True)
class HeatIterate:
    """The end of a step.

    Attributes:
        state: The solution there.
        rate: ∂ₜu there.
        mean_defect: The integral of the mean defect since time 0, on each floating component.
        fault: Why the Robin conditions do not hold at this solution, or "".
    """

    state: HeatState
    rate: BrokenPolynomial
    estimate: StepEstimate
    errors: ErrorComponents
    mean_defect: np.ndarray | float
    fault: str


class HeatDiscretization(TransientDiscretization[HeatIterate], NonlinearSolveTarget[HeatIterate]):
    """Advances the heat equation on one mesh. All methods are collective.

    One call of `solve_linearized` solves a whole step, so `begin_step` returns this object itself.
    """

    is_regularized = False

    def __init__(
        self,
        domain: Domain,
        equations: HeatEquations,
        initial: list[DataEntry],
        context: SolveContext,
    ) -> None:
        self.domain, self._equations, self._space = domain, equations, equations.space
        self._cells, self.dofs = cells_of(domain), equations.space.num_global
        self.degree = context.degree
        self._radau = radau(context.time_degree)
        self._t_end = context.t_end
        self._solver = StageSolver(equations, self._radau, context.method)
        self._template = fem.Function(self._space.function_space, name="u")
        u = expand_data(self._cells, initial, context.degree)
        self._initial, self._initial_caveat = initial, u.caveat
        self._reference = self._reference_value(u.modes[:, 0])
        zero = BrokenPolynomial.of_lifting(self._cells)
        self._state = HeatState(replace(zero, values=u.modes, value_tail=u.rms), zero)
        self._series: tuple[float, ...] | None = None
        self._is_initial, self._old_mean_defect, self._interval = True, 0.0, (0.0, 0.0)
        self._mean_defect: np.ndarray | float = 0.0
        self._last: tuple[BrokenPolynomial, HeatData] | None = None
        self._flux: fem.Function | None = None
        self._fault, self._checked = "", (np.inf, -np.inf)
        self._check_start(u.modes[:, 0])
        robin, self.bounds_error = equations.data(0.0, 0.0).robin, not equations.is_quasilinear
        self.norm = _Y_NORM if self.bounds_error else _RESIDUAL
        # These terms cannot take a function that lies on another mesh.
        self._needs_values = (
            robin is not None or equations.is_quasilinear or equations.capacity.varies
        )
        self._estimator = None
        if context.certify:
            self._estimator = HeatEstimator(
                equations, self._radau, context.method, self._solver.extension
            )

    def check_state(self) -> None:
        if self._fault:
            raise NoSolution(self._fault.rstrip("."))

    def begin_step(self, time: float, end: float) -> Self:
        """The data are taken at the times of the stages."""
        self._interval = time, end
        self._equations.prune_cache(time, (time + end) / 2)
        return self

    def solve_linearized(
        self, iterate: HeatIterate | None, epsilon: float
    ) -> Iterator[HeatIterate]:
        equations, (time, end), nodes = self._equations, self._interval, self._radau.nodes
        (first, jumps), dt, middle = self._first_state(), end - time, (time + end) / 2
        before = self._solver.operator.iterations
        # The step is taken again if a user's inflow has been searched over a wider range of u.
        for _ in range(2):
            data = [equations.data(time + s * dt if s < 1 else end, middle) for s in nodes[1:]]
            stages, trials = self._solver.stages(first.u, dt, data, first.values), equations.trials
            fault = self._fault_of(data[-1], stages[-1])
            if equations.trials == trials:
                break
        work, states = self._solver.operator.iterations - before, [first]
        for values, each in zip(stages, data, strict=True):
            states.append(HeatState(BrokenPolynomial.of(self._space, values), each.lifting, values))
        changes, last = [state.u - first.u for state in states[1:]], states[-1]
        if self._estimator is not None:
            sums = self._estimator.integrate(states, time, end)
        else:
            sums = StepIntegrals(*np.zeros((4, self._cells.count)))
            norm = (
                equations.operator_at(data[-1], last.u, last.values)[1]
                if self._needs_values
                else equations.energy
            )
            jump = combination(changes, self._radau.jump[1:])
            sums.galerkin_part = jump.energies(norm) * dt * self._radau.jump_square
        estimate = self._step_estimate(first, last, sums, jumps)
        if fault:
            estimate = replace(estimate, caveat=fault.rstrip("."))
        errors = ErrorComponents(
            bound=(bound := estimate.residual**0.5),
            gap=bound,
            discretization=bound,
            size=estimate.size**0.5,
            roundoff=estimate.roundoff**0.5,
            linear_iterations=work,
        )
        rate = combination(changes, self._radau.slopes(1.0)[1:] / dt)
        yield HeatIterate(last, rate, estimate, errors, self._mean_defect + sums.mean_defect, fault)

    def estimate_step(self, iterate: HeatIterate) -> StepEstimate:
        return iterate.estimate

    def accept(self, iterate: HeatIterate) -> None:
        time, end = self._interval
        self._last = iterate.rate, self._equations.data(end, (time + end) / 2)
        self._series = self._equations.clock.set(end, (time + end) / 2)[1:]
        self._state, self._fault = iterate.state, iterate.fault
        self._mean_defect, self._is_initial = iterate.mean_defect, False

    def transfer_from(self, old: Self, supermesh: Supermesh) -> None:
        if not old._is_initial:
            degree = self._equations.fields.degree
            u, lifting = (
                f.projected(supermesh, degree) for f in (old._state.u, old._state.lifting)
            )
            self._state, self._series, self._is_initial = HeatState(u, lifting), old._series, False
            self._old_mean_defect, self._mean_defect = old._portable_mean_defect()

    def state_dict(self) -> SavedHeat:
        assert self._state.values is not None
        mesh, lifting = self.domain.mesh, self._state.lifting
        values, gradients = (
            Cellwise(mesh, padded(modes, mesh.comm.allreduce(modes.shape[1], max)))
            for modes in (lifting.values, lifting.gradients)
        )
        u = Cellwise(mesh, self._state.values[self._space.cell_dofs])
        defect = self._portable_mean_defect()
        return SavedHeat(u=u, values=values, gradients=gradients, drift=defect)

    def load_state_dict(self, saved: Mapping[str, Any], result: Result, *, same_data: bool) -> None:
        nodal, self._is_initial = self._space.from_cells(saved["u"].values), False
        values, gradients = saved["values"].values, saved["gradients"].values
        lifting = replace(self._state.lifting, values=values, gradients=gradients)
        self._state = HeatState(BrokenPolynomial.of(self._space, nodal), lifting, nodal)
        self._old_mean_defect, self._mean_defect = saved["drift"]

    def fingerprint(self, times: list[float], checksums: Checksums) -> dict[str, list[float]]:
        u = expand_data(self._cells, self._initial, self._space.degree, fixed_rules=True)
        return self._equations.fingerprint(times, checksums) | {"initial": checksums(u.modes[:, 0])}

    def snapshot(self, time: float) -> Snapshot:
        u, values = named_copy(self._template), self._state.values
        if values is None:
            values = self._solver.projection(self._state.u, self._equations.data(0.0, 0.0), None)
        u.x.array[:] = values
        return Snapshot(time, u)

    def flux(self) -> fem.Function:
        """Its divergence is the projection of f − c ∂ₜu at the end of the last step."""
        equations, residual = self._equations, self._equations.fields.source_functional()
        if self._last is not None:
            (rate, data), (u, _, values) = self._last, self._state
            residual = equations.capacity.subtracted(
                equations.operator_at(data, u, values)[0], rate
            )
        coefficients = conservative_flux(self._patches, equations.energy, residual)
        self._flux = flux_function(self._patches, coefficients, self._flux)
        return self._flux

    def destroy(self) -> None:
        self._solver.operator.destroy()
        if self._estimator is not None:
            self._estimator.dual.operator.destroy()

    @cached_property
    def _patches(self) -> PatchFluxes:
        if self._estimator is not None:
            return self._estimator.dual.patches
        dirichlet, highest = self._equations.dirichlet, self._equations.fields.degree - 1
        degree = flux_degree(self._cells, self._space.degree, highest)
        return PatchFluxes(self._cells, degree, dirichlet.sides, dirichlet.cells)

    def _check_start(self, means: np.ndarray) -> None:
        """Refuse coefficients and Robin conditions that do not suit the initial `means`."""
        equations, data = self._equations, self._equations.problem_data
        if equations.is_quasilinear:
            nodal = np.broadcast_to(means[:, None], self._space.cell_dofs.shape)
            equations.update_diffusivity(self._space.from_cells(nodal))
        if (robin := equations.data(0.0, 0.0).robin) is not None:
            data.check_given("initial", means)
            data.check_start(traces := means[robin.cell_indices])
            self._checked = global_min_max(self._cells.comm, traces)
            if data.has_user_robin and self._checked[0] <= self._checked[1]:
                equations.set_trials(*self._checked)

    def _fault_of(self, data: HeatData, values: np.ndarray) -> str:
        """Check the Robin conditions at these dof values, unless their range has hardly grown."""
        if data.robin is None or (
            data.robin.is_linear and not self._equations.problem_data.has_user_robin
        ):
            return ""
        traces, (bottom, top) = values[self._space.on_sides(data.robin.where)[0]], self._checked
        low, high = global_min_max(self._cells.comm, traces)
        if bottom - _GROWTH * (high - low) <= low and high <= top + _GROWTH * (high - low):
            return ""
        fault = self._equations.problem_data.describe_robin_fault(traces, values, self._checked)
        if not fault:
            self._checked = min(low, bottom), max(high, top)
            if self._equations.problem_data.has_user_robin:
                self._equations.set_trials(*self._checked)
        return fault

    def _first_state(self) -> tuple[HeatState, np.ndarray]:
        """The state from which the step starts, and by cell the square of its jump there."""
        equations, (time, end), state = self._equations, self._interval, self._state
        series, middle = equations.clock.set(time, (time + end) / 2)[1:], (time + end) / 2
        if series != self._series and self._has_boundary_values(equations.data(time, middle)):
            self._series = series
        if series == self._series and not (self._needs_values and state.values is None):
            return state, np.zeros(self._cells.count)
        # Project the state again, since the mesh or the Dirichlet values may have changed.
        data = equations.data(time, middle)
        values = self._solver.projection(state.u, data, state.values)
        first = HeatState(BrokenPolynomial.of(self._space, values), data.lifting, values)
        jumps = equations.capacity.squares(first.u + first.lifting - state.u - state.lifting)
        jumps[equations.dirichlet.cells] = 0.0
        return first, jumps

    def _reference_value(self, initial_means: np.ndarray) -> float:
        """What u's size is measured from: the middle Dirichlet value or the mean, at time 0."""
        equations, cells = self._equations, self._cells
        equations.clock.set(0.0)
        bottom, top = global_min_max(cells.comm, equations.dirichlet.at_nodes(self._space)[1])
        if top >= bottom:
            return (top + bottom) / 2
        moment = global_sum(cells.comm, initial_means @ cells.measures)
        return moment / global_sum(cells.comm, cells.measures)

    def _has_boundary_values(self, data: HeatData) -> bool:
        """Whether the state has these Dirichlet values, up to round-off."""
        if self._state.values is None:
            return False
        nodal = (self._state.values - data.boundary)[self._equations.fixed]
        arrays = nodal, (self._state.lifting - data.lifting).values, data.boundary
        *differences, size = (global_max(self._cells.comm, np.abs(array)) for array in arrays)
        return max(differences) <= 1e-14 * size

    def _portable_mean_defect(self) -> tuple[float, float]:
        """The mean defect in a form that does not depend on the numbering of floating components.

        Returns:
            A bound on its norm, and a signed part, which is 0 unless there is just one component.
        """
        if np.size(self._mean_defect) == 1:
            return self._old_mean_defect, float(np.sum(self._mean_defect))
        return self._old_mean_defect + float(np.linalg.norm(self._mean_defect)), 0.0

    def _step_estimate(
        self, first: HeatState, last: HeatState, sums: StepIntegrals, jumps: np.ndarray
    ) -> StepEstimate:
        equations, cells, (time, end) = self._equations, self._cells, self._interval
        total, dt, caveat = partial(global_sum, cells.comm), end - time, _UNCERTIFIED
        key = equations.clock.set(end, (time + end) / 2)
        dirichlet = DirichletJumps(cells, equations.dirichlet.jumps(key))
        galerkin, jump = sums.galerkin_part, total(jumps)
        orthogonal, lifting = (s * dirichlet.weights for s in (sums.orthogonal_part, sums.lifting))
        if self._estimator is not None:
            caveat = dirichlet.caveat or self._estimator.dual.caveat
            caveat = caveat or self._initial_caveat * self._is_initial
            caveat = caveat or UNRESOLVED * (not sums.resolved)
        if sums.misses is not None:
            missed = miss_energies(cells, sums.misses) * equations.energy.max_diffusion * dt
            lifting = lifting + missed * dirichlet.weights
            caveat = caveat or miss_caveat(cells, missed, total(galerkin + orthogonal + lifting))
        mean_defect = self._old_mean_defect + np.linalg.norm(self._mean_defect + sums.mean_defect)
        simpson = first.u, last.u, (first.u + last.u) * 0.5
        *ends, middle = (total(u.energies(equations.energy) * dirichlet.weights) for u in simpson)
        rounded = equations.energy.max_diffusion * (last.u.values[:, 0] / cells.diameters) ** 2
        squares, mean = (last.u.values[:, 1:] ** 2).sum(axis=1), last.u.values[:, 0]
        masses = equations.capacity.largest * cells.volumes
        growth, growth_square = sums.mean_growth
        final_size = total((squares + (mean - self._reference) ** 2) * masses)
        on_sides = (
            self._estimator.dual.energy.boundary_squares(mean[:, None]) if self._estimator else 0.0
        )
        return StepEstimate(
            squares=galerkin + orthogonal + lifting + jumps,
            spatial=orthogonal + np.maximum(lifting - sums.deviation, 0) + jumps,
            temporal=total(galerkin + sums.deviation)
            + min(self._t_end, _DECADES * end) * growth_square,
            residual=total(galerkin + orthogonal) + jump * self._is_initial,
            lifting=total(lifting),
            final=total(equations.capacity.squares(last.lifting)) + float(mean_defect) ** 2,
            jump=jump**0.5 * (not self._is_initial) + growth,
            size=dt * (sum(ends) + 4 * middle) / 6,
            final_size=final_size,
            roundoff=1e-22
            * total(dt * rounded * cells.volumes + (squares + mean**2) * masses + dt * on_sides),
            caveat=caveat,
        )
