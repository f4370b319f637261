"""Accumulate the estimates of the time steps, and adapt step lengths and meshes to them."""

import gc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_sum
from adaptreg.control.components import AccumulatedEstimate, StepEstimate
from adaptreg.control.loop import NonlinearSolveTarget
from adaptreg.control.time_steps import TimeAllocation
from adaptreg.drivers.stage import Stage
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.remeshing import cell_sizes, remesh, target_sizes
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.mesh.transfer import PARENT_CELLS, Transfer
from adaptreg.result import indicators_of

# A new mesh aims at this share of the squared error that is allowed, and at less with each retry.
_AIM, _MOST_TRIES = 0.6, 8
# Refinement ends if twice the unknowns leave this share of it, and then rests for some steps.
_FUTILE, _PAUSE = 0.95, 5
# A mesh is given up once the cells that it needs have fallen to this share.
_SHRUNK = 0.6
# Dropped meshes hold communicators until their reference cycles are collected.
_COLLECT_EVERY = 20


@dataclass(frozen=True)
class Aim:
    """What the steps are held to.

    Attributes:
        budget: How `square` is shared among them.
        square: The squared error of the whole run.
        steps: Whether their length is free.
        meshes: Whether their mesh is.
        max_dofs: The most unknowns of a mesh.
    """

    budget: TimeAllocation
    square: float
    steps: bool
    meshes: bool
    max_dofs: int


class Course:
    """An `TimeStepTarget` through the stages that `build` makes for ways from the `root`.

    Without an `aim`, the stage's own `step_error` is held to `step_tolerance`. All methods are
    collective.

    Attributes:
        stage: The one that has the state after the last accepted step.
        accumulated: The estimates up to there.
        squares: Their share on each of its cells.
        meshes: How many times the mesh has changed.
        needed: About how many cells the mesh needed when it was made.
        capped: Whether a step has had to do with too coarse a mesh.
        pause: For how many more steps no finer one is tried, after that.
    """

    def __init__(
        self,
        root: Domain,
        stage: Stage,
        build: Callable[[Transfer | None], Stage],
        aim: Aim | None,
        step_tolerance: float = 0.0,
    ) -> None:
        self._root, self._build, self.aim, self._step_tolerance = root, build, aim, step_tolerance
        self.stage = self._trial = stage
        self._comm, self.accumulated = root.mesh.comm, AccumulatedEstimate()
        self.squares = self._latest = np.zeros(cells_of(stage.domain).count)
        self.meshes, self.needed, self.capped, self.pause = 0, 0.0, False, 0
        self._tries, self._full, self._span = 0, False, (0.0, 0.0)
        self._tried = 0, 0.0
        self._last_estimate: tuple[Any, StepEstimate, float] | None = None
        self._supermesh: Supermesh | None = None
        self._blank: fem.Function | None = None

    def begin_step(self, time: float, end: float) -> NonlinearSolveTarget[Any]:
        self._span = time, end
        return self._trial.begin_step(time, end)

    def is_admissible(self, iterate: Any) -> bool:
        return self._trial.is_admissible(iterate)

    def diagnose_failure(self) -> str:
        return self._trial.diagnose_failure()

    def row_fields(self, iterate: Any) -> dict[str, Any]:
        if iterate is None:
            return {"level": self.meshes}
        own = AccumulatedEstimate()
        own.add(*self._estimate_step(iterate))
        own.final = 0.0
        return {name: value for name, value in own.components().items() if name not in own.inner}

    def step_error(self, iterate: Any, share: float) -> float:
        if self.aim is None:
            return self._trial.step_error(iterate, share) / self._step_tolerance  # type: ignore[attr-defined]
        # A step is accepted up to twice its aim.
        return (
            2
            * self._estimate_step(iterate)[0].temporal
            / self._allowed(iterate, self.accumulated.temporal)
        )

    def keeps_mesh(self, iterate: Any) -> bool:
        if self.aim is None or not self.aim.meshes:
            return True
        (estimate, spatial), cells = self._estimate_step(iterate), cells_of(self._trial.domain)
        if self.aim.steps and self.step_error(iterate, 1.0) > 2 and estimate.temporal > spatial:
            return True
        allowed = self._allowed(iterate, self.accumulated.spatial)
        (dofs, before), self._tried = self._tried, (self._trial.dofs, spatial)
        is_futile = self._tries and self._trial.dofs > 2 * dofs and spatial > _FUTILE * before
        if spatial > allowed and (
            self._full or self.pause or is_futile or self._tries >= _MOST_TRIES
        ):
            self.capped, self.pause = True, self.pause or _PAUSE
            return True
        wanted = target_sizes(
            cells, self._trial.degree, estimate.spatial, allowed * _AIM ** max(self._tries, 1)
        )
        needed = global_sum(self._comm, (cell_sizes(cells) / wanted) ** cells.dim)
        if spatial <= allowed and (self._tries or needed >= _SHRUNK * self.needed):
            self.needed = needed if self._tries else max(needed, self.needed)
            return True
        most = self.aim.max_dofs * global_sum(self._comm, cells.count) / self._trial.dofs
        self._move(
            *remesh(
                self._root,
                cells,
                np.minimum(wanted, cell_sizes(cells)) if self._tries else wanted,
                most,
            )
        )
        return False

    def accept(self, iterate: Any) -> None:
        estimate, spatial = self._estimate_step(iterate)
        self.accumulated.add(estimate, spatial)
        self._trial.accept(iterate)
        if self._supermesh is not None:
            old, new = self._supermesh.old, self._supermesh.new
            self.squares = self._supermesh.means(self.squares / old.volumes) * new.volumes
            self.stage.destroy()
            self.stage, self._supermesh, self._blank = self._trial, None, None
        self.squares, self._latest = self.squares + estimate.squares, estimate.squares
        self._tries, self._full, self._last_estimate = 0, False, None
        self.pause = max(self.pause - 1, 0)

    def indicators(self, *, latest: bool) -> fem.Function:
        """By cell, the estimate of the `latest` step, or else that of the whole run."""
        if self._blank is None:
            self._blank = indicators_of(self.stage.domain.mesh, 0 * self.squares)
        squares = self._latest
        if not latest:
            squares = (
                self.squares
                * self.accumulated.bound**2
                / (global_sum(self._comm, self.squares) or 1.0)
            )
        # Copies share one communicator, so there may be thousands.
        copy = self._blank.copy()
        copy.x.array[copy.function_space.dofmap.list[: len(squares), 0]] = np.sqrt(squares)
        copy.x.scatter_forward()
        return copy

    def destroy(self) -> None:
        """Free the matrices and their factors. No step can follow."""
        for stage in {id(own): own for own in (self.stage, self._trial)}.values():
            stage.destroy()

    def _estimate_step(self, iterate: Any) -> tuple[StepEstimate, float]:
        if self._last_estimate is None or self._last_estimate[0] is not iterate:
            estimate = self._trial.estimate_step(iterate)
            self._last_estimate = iterate, estimate, global_sum(self._comm, estimate.spatial)
        return self._last_estimate[1:]

    def _allowed(self, iterate: Any, spent: float) -> float:
        """The squared error in space, or that in time, which the posed step may have."""
        assert self.aim is not None
        square = self.aim.square / (self.aim.steps + self.aim.meshes)
        allowed = square and square * self.aim.budget.allowed(*self._span, spent / square)
        return max(allowed, self._estimate_step(iterate)[0].roundoff, 1e-300)

    def _move(self, transfer: Transfer | None, full: bool) -> None:
        assert self.aim is not None
        stage, self._full = self._build(transfer), full
        self._tries, self.meshes = self._tries + 1, self.meshes + 1
        if stage.dofs > self.aim.max_dofs:
            stage.destroy()
            self._full = True
            return
        if transfer is not None:
            PARENT_CELLS[transfer.domain.mesh] = transfer.parent_cells
        if self._trial is not self.stage:
            self._trial.destroy()
        self._trial = stage
        self._supermesh = Supermesh(cells_of(self.stage.domain), cells_of(stage.domain))
        stage.transfer_from(self.stage, self._supermesh)
        if self.meshes % _COLLECT_EVERY == 0:
            gc.collect()
