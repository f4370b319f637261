"""One run from its start to its result, which is also what a later run can go on from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from adaptreg.control.components import AccumulatedEstimate
from adaptreg.control.criteria import Criteria
from adaptreg.control.time_steps import TimeRow, TimeStepper
from adaptreg.drivers.spacetime_adaptivity import Aim, Course
from adaptreg.drivers.stage import Stage
from adaptreg.io.schema import ESTIMATE_KEYS, restored_attributes, saved_attributes
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.transfer import Transfer, transfer_to
from adaptreg.result import Estimate, Result, Snapshot


@dataclass(frozen=True)
class Plan:
    """What is asked of a run.

    Attributes:
        root: The problem's domain.
        build: Makes the problem's stage on it, or at the end of a way from it.
        t_end: When to stop.
        times: When to keep a snapshot.
        breakpoints: Where else to land.
        longest: The longest step.
        dt: The length of fixed steps.
        criteria: When the inner loops stop.
        iteration_factor: See `TimeStepper`.
        step_tolerance: See `Course`.
    """

    root: Domain
    build: Callable[[Transfer | None], Stage]
    t_end: float
    times: list[float]
    breakpoints: list[float]
    longest: float
    dt: float | None
    criteria: Criteria
    iteration_factor: int
    step_tolerance: float


class Run:
    """A `plan` in progress, from the beginning or from a `start`. All methods are collective.

    Args:
        notes: What its results are to keep for a later run, beside its state.
        same_data: Whether the `start` has come from this very problem.
    """

    def __init__(
        self,
        plan: Plan,
        aim: Aim | None,
        report: Callable[[TimeRow], object],
        *,
        notes: dict[str, Any] | None = None,
        start: Result | None = None,
        same_data: bool = True,
    ) -> None:
        self._plan, self._notes, self._start = plan, notes or {}, start
        transfer = transfer_to(plan.root, start.domain.mesh) if start else None
        self.course = course = Course(
            plan.root, plan.build(transfer), plan.build, aim, plan.step_tolerance
        )
        self.stepper = TimeStepper(
            course, plan.criteria, report, dt=plan.dt, iteration_factor=plan.iteration_factor
        )
        self._snapshots = {own.time: own for own in start.snapshots} if start else {}
        if start is not None and start.continuation is not None and start.time:
            kept = start.continuation
            course.stage.load_state_dict(kept["stage"], start, same_data=same_data)
            course.accumulated = AccumulatedEstimate(
                **restored_attributes(kept["tally"], ESTIMATE_KEYS)
            )
            course.squares = kept["squares"].values
            course.meshes, course.needed, course.capped, course.pause = kept["meshes"]
            self.stepper.load_state_dict(start.time, start.history, kept["stepper"])

    def steps(self) -> Iterator[None]:
        """Advance to the end, and pause before each try of a step."""
        plan, begin = self._plan, self.stepper.time
        wanted = {time for time in plan.times if time >= begin and time not in self._snapshots}
        for time in self.stepper.run(sorted({*wanted, plan.t_end}), plan.breakpoints, plan.longest):
            if time is None:
                yield
            elif time in wanted:
                self._snapshots[time] = self._snapshot(time)

    def result(self, *, converged: bool) -> Result:
        """The run so far."""
        course, stepper = self.course, self.stepper
        accumulated, start = self.course.accumulated, self._start
        time = self._plan.t_end if self.has_ended else stepper.time
        further, estimated = course.stage.extras(time, accumulated.bound)
        caveat = accumulated.caveat or "no step has been taken" * (not stepper.time)
        estimate = Estimate(
            norm=course.stage.norm,
            guaranteed=not caveat,
            caveat=caveat,
            indicators=course.indicators(latest=False),
            **accumulated.components(),
            **({} if caveat else estimated),
        )
        continuation = self._notes | {
            "stage": course.stage.state_dict() if stepper.time else {},
            "stepper": stepper.state_dict(),
            "tally": saved_attributes(accumulated, ESTIMATE_KEYS),
            "squares": Cellwise(course.stage.domain.mesh, np.array(course.squares)),
            "meshes": [course.meshes, course.needed, course.capped, course.pause],
        }
        earlier = (
            [own.time for own in start.snapshots if own.time not in self._plan.times]
            if start
            else []
        )
        return Result(
            **course.stage.fields() | further,
            flux=start.flux if start and start.time == time else course.stage.flux(),
            domain=course.stage.domain,
            estimate=estimate,
            history=tuple(stepper.history),
            converged=converged,
            time=time,
            snapshots=tuple(
                self._snapshots[t] for t in (*earlier, *self._plan.times) if t in self._snapshots
            ),
            continuation=continuation,
        )

    @property
    def has_ended(self) -> bool:
        """Whether it has reached `t_end`."""
        return self.stepper.time >= self._plan.t_end * (1 - 1e-12)

    def _snapshot(self, time: float) -> Snapshot:
        return Snapshot(
            time, **self.course.stage.fields(), indicators=self.course.indicators(latest=True)
        )
