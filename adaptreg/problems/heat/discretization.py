"""The heat equation on one mesh, with its current state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_max, global_min_max, global_sum
from adaptreg.control.components import ErrorComponents, StepEstimate
from adaptreg.control.loop import NonlinearSolveTarget
from adaptreg.equilibration.fluxes import PatchFluxes, flux_degree
from adaptreg.estimators.bound import DirichletJumps, miss_caveat, miss_energies
from adaptreg.estimators.dual_norm import conservative_flux
from adaptreg.estimators.time_quadrature import UNRESOLVED
from adaptreg.fem.data import DataEntry
from adaptreg.fem.projection import expand_data
from adaptreg.io.schema import SavedHeat
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.simplex import padded
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.problems.base import SolveContext, TransientDiscretization
from adaptreg.problems.heat.backward_euler import BackwardEuler, HeatData
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial
from adaptreg.problems.heat.estimator import HeatEstimator, HeatState, StepIntegrals
from adaptreg.result import Result, Snapshot

_UNCERTIFIED = "certify=False counts the error of the time steps alone"


@dataclass(frozen=True)
class HeatIterate:
    """The end of a step: its dof `values`, its estimate, and the `mean_defect` since time 0."""

    values: np.ndarray
    state: HeatState
    estimate: StepEstimate
    errors: ErrorComponents
    mean_defect: np.ndarray | float


class HeatDiscretization(TransientDiscretization[HeatIterate], NonlinearSolveTarget[HeatIterate]):
    """A step is one linear solve, so it needs no object of its own. All methods are collective."""

    norm = "the error in space and time, (∫ ‖∂ₜe‖²₋₁ + ‖∇e‖² dt + ‖e(T)‖²)^½ weighted by D,"
    is_regularized = False

    def __init__(
        self, domain: Domain, euler: BackwardEuler, initial: list[DataEntry], context: SolveContext
    ) -> None:
        self.domain, self._euler, self._space = domain, euler, euler.space
        self._cells, self.dofs = cells_of(domain), euler.space.num_global
        self.degree = context.degree
        self._estimator = HeatEstimator(euler, context.method) if context.certify else None
        self._template = fem.Function(self._space.function_space, name="u")
        u = expand_data(self._cells, initial, context.degree)
        self._initial, self._initial_caveat = initial, u.caveat
        self._level = self._reference_level(u.modes[:, 0])
        zero = BrokenPolynomial.of_lifting(self._cells)
        self._state = HeatState(replace(zero, values=u.modes, value_tail=u.rms), zero)
        # The state has dof values only if it was computed on this mesh.
        self._values: np.ndarray | None = None
        self._series: tuple[float, ...] | None = None
        self._is_initial, self._old_mean_defect, self._interval = True, 0.0, (0.0, 0.0)
        self._mean_defect: np.ndarray | float = 0.0
        self._last: tuple[BrokenPolynomial, float, HeatData] | None = None

    def begin_step(self, time: float, end: float) -> Self:
        """The data are taken at the end of the step."""
        self._interval = time, end
        self._euler.prune_cache(time, (time + end) / 2)
        return self

    def solve_linearized(
        self, iterate: HeatIterate | None, epsilon: float
    ) -> Iterator[HeatIterate]:
        euler, (time, end), volumes = self._euler, self._interval, self._cells.volumes
        first, middle, jumps = self._state, (time + end) / 2, np.zeros(len(volumes))
        series = euler.clock.set(time, middle)[1:]
        if series != self._series and self._has_boundary_values(euler.data(time, middle)):
            self._series = series
        if restarts := series != self._series:
            # The solution starts anew wherever the Dirichlet values may have jumped.
            data = euler.data(time, middle)
            values = euler.step(first.u, 0.0, data, self._values)
            projected = BrokenPolynomial.of(self._space, values)
            jumps = (projected + data.lifting - first.u - first.lifting).mean_squares() * volumes
            first = HeatState(projected, data.lifting)
        data, before = euler.data(end, middle), euler.operator.iterations
        values = euler.step(first.u, end - time, data, self._values)
        work = euler.operator.iterations - before
        last = HeatState(BrokenPolynomial.of(self._space, values), data.lifting)
        if self._estimator is not None:
            same_mesh = restarts or self._values is not None
            sums = self._estimator.integrate(first, last, time, end, same_mesh=same_mesh)
        else:
            sums = StepIntegrals(*np.zeros((4, len(volumes))))
            sums.galerkin_part = (last.u - first.u).energies(euler.energy) * (end - time) / 3
        estimate = self._step_estimate(first, last, sums, jumps)
        errors = ErrorComponents(
            bound=(bound := estimate.residual**0.5),
            gap=bound,
            discretization=bound,
            size=estimate.size**0.5,
            roundoff=estimate.roundoff**0.5,
            linear_iterations=work,
        )
        yield HeatIterate(values, last, estimate, errors, self._mean_defect + sums.mean_defect)

    def estimate_step(self, iterate: HeatIterate) -> StepEstimate:
        return iterate.estimate

    def accept(self, iterate: HeatIterate) -> None:
        time, end = self._interval
        self._last = self._state.u, end - time, self._euler.data(end, (time + end) / 2)
        self._series = self._euler.clock.set(end, (time + end) / 2)[1:]
        self._state, self._values = iterate.state, iterate.values
        self._mean_defect, self._is_initial = iterate.mean_defect, False

    def transfer_from(self, old: Self, supermesh: Supermesh) -> None:
        if not old._is_initial:
            u, lifting = (f.projected(supermesh, self._euler.fields.degree) for f in old._state)
            self._state, self._series, self._is_initial = HeatState(u, lifting), old._series, False
            self._old_mean_defect, self._mean_defect = old._portable_mean_defect()

    def state_dict(self) -> SavedHeat:
        assert self._values is not None
        mesh, lifting = self.domain.mesh, self._state.lifting
        values, gradients = (
            Cellwise(mesh, padded(modes, mesh.comm.allreduce(modes.shape[1], max)))
            for modes in (lifting.values, lifting.gradients)
        )
        u = Cellwise(mesh, self._values[self._space.cell_dofs])
        defect = self._portable_mean_defect()
        return SavedHeat(u=u, values=values, gradients=gradients, drift=defect)

    def load_state_dict(self, saved: Mapping[str, Any], result: Result, *, same_data: bool) -> None:
        self._values, self._is_initial = self._space.from_cells(saved["u"].values), False
        values, gradients = saved["values"].values, saved["gradients"].values
        lifting = replace(self._state.lifting, values=values, gradients=gradients)
        self._state = HeatState(BrokenPolynomial.of(self._space, self._values), lifting)
        self._old_mean_defect, self._mean_defect = saved["drift"]

    def fingerprint(self, times: list[float]) -> dict[str, list[float]]:
        u = expand_data(self._cells, self._initial, self._space.degree, fixed_rules=True)
        return self._euler.fingerprint(times) | {"initial": self._cells.checksums(u.modes[:, 0])}

    def snapshot(self, time: float) -> Snapshot:
        u, euler, values = self._template.copy(), self._euler, self._values
        if values is None:
            values = euler.step(self._state.u, 0.0, euler.data(0.0, 0.0))
        u.x.array[:] = values
        return Snapshot(time, u)

    def flux(self) -> fem.Function:
        """Its divergence is the projection of f − ∂ₜu at the end of the last step."""
        euler, u, residual = self._euler, self._state.u, self._euler.fields.source_functional()
        if self._last is not None:
            before, dt, data = self._last
            residual = u.minus_stiffness(data.load, euler.energy)
            residual = ((u - before) * (1 / dt)).minus_mass(residual, euler.energy)
        return conservative_flux(self._patches, euler.energy, residual)

    def destroy(self) -> None:
        self._euler.operator.destroy()
        if self._estimator is not None:
            self._estimator.dual.operator.destroy()

    @cached_property
    def _patches(self) -> PatchFluxes:
        if self._estimator is not None:
            return self._estimator.dual.patches
        degree = flux_degree(self._cells, self._space.degree, self._euler.fields.degree - 1)
        return PatchFluxes(self._cells, degree, self._euler.dirichlet.sides)

    def _reference_level(self, initial_means: np.ndarray) -> float:
        """What u's size is measured from: the middle Dirichlet value or the mean, at time 0."""
        euler, cells = self._euler, self._cells
        euler.clock.set(0.0)
        bottom, top = global_min_max(cells.comm, euler.dirichlet.at_nodes(self._space)[1])
        if top >= bottom:
            return (top + bottom) / 2
        return global_sum(cells.comm, initial_means @ cells.volumes) / global_sum(
            cells.comm, cells.volumes
        )

    def _has_boundary_values(self, data: HeatData) -> bool:
        """Whether the state has these Dirichlet values, up to round-off."""
        if self._values is None:
            return False
        nodal = (self._values - data.boundary)[self._euler.fixed]
        arrays = nodal, (self._state.lifting - data.lifting).values, data.boundary
        *differences, size = (global_max(self._cells.comm, np.abs(array)) for array in arrays)
        return max(differences) <= 1e-14 * size

    def _portable_mean_defect(self) -> tuple[float, float]:
        """The defect for any numbering of the floating components: a bound, and a single value."""
        if np.size(self._mean_defect) == 1:
            return self._old_mean_defect, float(np.sum(self._mean_defect))
        return self._old_mean_defect + float(np.linalg.norm(self._mean_defect)), 0.0

    def _step_estimate(
        self, first: HeatState, last: HeatState, sums: StepIntegrals, jumps: np.ndarray
    ) -> StepEstimate:
        euler, cells, (time, end) = self._euler, self._cells, self._interval
        total, dt, caveat = partial(global_sum, cells.comm), end - time, _UNCERTIFIED
        key = euler.clock.set(end, (time + end) / 2)
        dirichlet = DirichletJumps(cells, euler.dirichlet.jumps(key))
        galerkin, jump = sums.galerkin_part, total(jumps)
        orthogonal, lifting = (s * dirichlet.weights for s in (sums.orthogonal_part, sums.lifting))
        if self._estimator is not None:
            caveat = dirichlet.caveat or self._estimator.dual.caveat
            caveat = caveat or self._initial_caveat * self._is_initial
            caveat = caveat or UNRESOLVED * (not sums.resolved)
        if sums.misses is not None:
            missed = miss_energies(cells, sums.misses) * euler.energy.max_diffusion * dt
            lifting = lifting + missed * dirichlet.weights
            caveat = caveat or miss_caveat(cells, missed, total(galerkin + orthogonal + lifting))
        mean_defect = self._old_mean_defect + np.linalg.norm(self._mean_defect + sums.mean_defect)
        simpson = first.u, last.u, (first.u + last.u) * 0.5
        *ends, middle = (total(u.energies(euler.energy) * dirichlet.weights) for u in simpson)
        rounded = euler.energy.max_diffusion * (last.u.values[:, 0] / cells.diameters) ** 2
        squares, mean = (last.u.values[:, 1:] ** 2).sum(axis=1), last.u.values[:, 0]
        final_size = total((squares + (mean - self._level) ** 2) * cells.volumes)
        return StepEstimate(
            squares=galerkin + orthogonal + lifting + jumps,
            spatial=orthogonal + np.maximum(lifting - sums.deviation, 0) + jumps,
            temporal=total(galerkin + sums.deviation),
            residual=total(galerkin + orthogonal) + jump * self._is_initial,
            lifting=total(lifting),
            final=total(last.lifting.mean_squares() * cells.volumes) + float(mean_defect) ** 2,
            jump=jump**0.5 * (not self._is_initial),
            size=dt * (sum(ends) + 4 * middle) / 6,
            final_size=final_size,
            roundoff=1e-22 * total((dt * rounded + squares + mean**2) * cells.volumes),
            caveat=caveat,
        )
