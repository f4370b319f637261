"""Accumulate the estimates of the time steps, and adapt step lengths and meshes to them."""

import gc
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from adaptreg.common.communicators import check_communicators
from adaptreg.common.mpi import global_sum
from adaptreg.control.components import AccumulatedEstimate, StepComponents, StepEstimate
from adaptreg.control.loop import Iterate, NonlinearSolveTarget
from adaptreg.control.time_steps import TimeAllocation, TimeStepTarget
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.remeshing import cell_sizes, remesh, target_sizes
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.mesh.transfer import PARENT_CELLS, Transfer
from adaptreg.problems.base import SolveContext, TransientDiscretization, TransientProblem
from adaptreg.result import indicators_of

# A new mesh aims at this share of the squared error that is allowed, and at less with each retry.
_TARGET, _MAX_RETRIES = 0.6, 8
# Initial values that are incompatible with the Dirichlet values leave an error that falls only like
# √h. A first step that is still refining after so many retries gets this multiple of its share.
_LAYER_RETRIES, _LAYER_ALLOWANCE = 3, 4.0
# If doubling the unknowns leaves this share of the squared error, refinement pauses for some steps.
_STAGNATION, _PAUSE = 0.95, 5
# Up to this many unknowns that test is off, since the estimate may rise as a feature gets resolved.
_FEW_DOFS = 300
# A mesh is coarsened once the cells that it needs have fallen to this share.
_COARSEN = 0.6
# Dropped meshes hold communicators until their reference cycles are collected.
_COLLECT_EVERY = 20


@dataclass(frozen=True)
class ToleranceBudget:
    """The error that the steps of a run share.

    Attributes:
        square: The squared error of the whole run.
        allocation: How it is distributed over time.
        adapts_steps: Whether it chooses the lengths of the steps.
        adapts_meshes: Whether it chooses their meshes.
        max_dofs: The most unknowns of a mesh.
    """

    square: float
    allocation: TimeAllocation
    adapts_steps: bool
    adapts_meshes: bool
    max_dofs: int


class SpaceTimeAdaptivity[T: Iterate](TimeStepTarget[T]):
    """Holds the steps of a `problem` to a `budget`. All methods are collective.

    Without a budget, the discretization's own `step_error` is held to the context's `rtol`.

    Attributes:
        current: The discretization with the state after the last accepted step.
        accumulated: The estimates up to there.
        squares: Their share on each of its cells.
        cells_needed: About how many cells the mesh needed when it was made.
        is_capped: Whether a step was accepted although its mesh was too coarse.
        pause: For how many more steps no finer mesh is tried, after that.
    """

    def __init__(
        self,
        problem: TransientProblem[T],
        context: SolveContext,
        first: TransientDiscretization[T],
        budget: ToleranceBudget | None,
    ) -> None:
        self._problem, self._context, self.budget = problem, context, budget
        self.current = self._trial = first
        self._comm, self.accumulated = first.domain.mesh.comm, AccumulatedEstimate()
        self.squares = self._latest = np.zeros(cells_of(first.domain).count)
        self.mesh_changes, self.cells_needed, self.is_capped, self.pause = 0, 0.0, False, 0
        self._retries, self._at_max_dofs = 0, False
        self._interval, self._last_try = (0.0, 0.0), (0, 0.0)
        self._last_estimate: tuple[T, StepEstimate, float] | None = None
        self._supermesh: Supermesh | None = None

    def begin_step(self, time: float, end: float) -> NonlinearSolveTarget[T]:
        self._interval = time, end
        self._trial.check_state()
        return self._trial.begin_step(time, end)

    def is_admissible(self, iterate: T) -> bool:
        return self._trial.is_admissible(iterate)

    def diagnose_failure(self) -> str:
        return self._trial.diagnose_failure()

    def step_components(self, iterate: T) -> StepComponents:
        step, spatial = self._estimate(iterate)
        return StepComponents.of(
            step.residual, step.jump + step.lifting**0.5, spatial, step.temporal
        )

    def error_ratio(self, iterate: T, fraction: float) -> float:
        if self.budget is None:
            assert self._trial.step_error is not None
            # The error of a run is proportional to the square root of that of a step.
            target = 10 * (self._context.tolerance.rtol or 0.0) ** 2
            return self._trial.step_error(iterate, fraction) / target
        allowed = self._allowed(self.budget, iterate, self.accumulated.temporal)
        return 2 * self._estimate(iterate)[0].temporal / allowed

    def keeps_mesh(self, iterate: T) -> bool:
        budget, trial, retries = self.budget, self._trial, self._retries
        if budget is None or not budget.adapts_meshes:
            return True
        (estimate, spatial), cells = self._estimate(iterate), cells_of(trial.domain)
        if (
            budget.adapts_steps
            and self.error_ratio(iterate, 1.0) > 2
            and estimate.temporal > spatial
        ):
            return True
        allowed = self._allowed(budget, iterate, self.accumulated.spatial)
        if self._interval[0] == 0 and retries >= _LAYER_RETRIES:
            allowed *= _LAYER_ALLOWANCE
        (last_dofs, last_spatial), self._last_try = self._last_try, (trial.dofs, spatial)
        stagnates = (
            retries
            and trial.dofs > max(2 * last_dofs, _FEW_DOFS)
            and spatial > _STAGNATION * last_spatial
        )
        is_exhausted = self._at_max_dofs or self.pause or stagnates or retries >= _MAX_RETRIES
        if spatial > allowed and is_exhausted:
            self.is_capped, self.pause = True, self.pause or _PAUSE
            return True
        target = allowed * _TARGET ** max(retries, 1)
        sizes = target_sizes(cells, self._context.degree, estimate.spatial, target)
        needed = global_sum(self._comm, (cell_sizes(cells) / sizes) ** cells.dim)
        if spatial <= allowed and (retries or needed >= _COARSEN * self.cells_needed):
            self.cells_needed = needed if retries else max(needed, self.cells_needed)
            return True
        sizes = np.minimum(sizes, cell_sizes(cells)) if retries else sizes
        max_cells = budget.max_dofs * global_sum(self._comm, cells.count) / trial.dofs
        check_communicators(self._comm)
        transfer, self._at_max_dofs = remesh(self._problem.domain, cells, sizes, max_cells)
        self._change_mesh(transfer, budget.max_dofs)
        return False

    def accept(self, iterate: T) -> None:
        estimate, spatial = self._estimate(iterate)
        self.accumulated.add(estimate, spatial)
        self._trial.accept(iterate)
        if self._supermesh is not None:
            old, new = self._supermesh.old, self._supermesh.new
            self.squares = self._supermesh.means(self.squares / old.volumes) * new.volumes
            self.current.destroy()
            self.current, self._supermesh = self._trial, None
        self.squares, self._latest = self.squares + estimate.squares, estimate.squares
        self._retries, self._at_max_dofs, self._last_estimate = 0, False, None
        self.pause = max(self.pause - 1, 0)

    def indicators(self, *, latest: bool) -> fem.Function:
        """By cell, the estimate of the `latest` step, or else that of the whole run."""
        squares = self._latest
        if not latest:
            total = global_sum(self._comm, self.squares) or 1.0
            squares = self.squares * self.accumulated.bound**2 / total
        return indicators_of(self.current.domain, squares)

    def destroy(self) -> None:
        """Free the matrices and their factors. No step can follow."""
        self.current.destroy()
        self._trial.destroy()

    def _estimate(self, iterate: T) -> tuple[StepEstimate, float]:
        """The estimate of the step, and the sum of its spatial part."""
        if self._last_estimate is None or self._last_estimate[0] is not iterate:
            estimate = self._trial.estimate_step(iterate)
            self._last_estimate = iterate, estimate, global_sum(self._comm, estimate.spatial)
        return self._last_estimate[1:]

    def _allowed(self, budget: ToleranceBudget, iterate: T, spent: float) -> float:
        """The squared error in space, or that in time, which the step may have."""
        square = budget.square / (budget.adapts_steps + budget.adapts_meshes)
        allowed = square and square * budget.allocation.allowed(*self._interval, spent / square)
        return max(allowed, self._estimate(iterate)[0].roundoff, 1e-300)

    def _change_mesh(self, transfer: Transfer | None, max_dofs: int) -> None:
        new = self._problem._discretize(self._context, transfer)
        self._retries, self.mesh_changes = self._retries + 1, self.mesh_changes + 1
        if new.dofs > max_dofs:
            new.destroy()
            self._at_max_dofs = True
            return
        if transfer is not None:
            PARENT_CELLS[transfer.domain.mesh] = transfer.parent_cells
        if self._trial is not self.current:
            self._trial.destroy()
        self._trial = new
        self._supermesh = Supermesh(cells_of(self.current.domain), cells_of(new.domain))
        new.transfer_from(self.current, self._supermesh)
        if self.mesh_changes % _COLLECT_EVERY == 0:
            gc.collect()
