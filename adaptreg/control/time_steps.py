"""The loop over time steps. It knows no equation."""

from collections.abc import Callable, Iterator, Sequence
from math import ceil, floor, inf
from typing import Protocol

import numpy as np

from adaptreg.control.components import StepComponents
from adaptreg.control.criteria import Criteria, Tolerance
from adaptreg.control.loop import (
    AdaptiveLoop,
    Breakdown,
    Iterate,
    LinearizedSolve,
    NonlinearSolveTarget,
)
from adaptreg.control.time_history import TimeRow, packed_row, time_history

# Times that differ by this share of the run are the same.
TIME_TOLERANCE = 1e-12
# The first and the shortest adaptive step, as shares of the run.
_FIRST_STEP, _SHORTEST = 1e-6, 1e-13
_MAX_GROWTH, _MIN_FACTOR, _SAFETY = 2.0, 0.1, 0.8
# Below this ε is dropped, since the steps to smaller ones would cost more than they help.
_MIN_EPSILON = 5e-5
# This many steps may fail before the run has advanced by this share.
_MAX_FAILURES, _PROGRESS = 25, 1e-5
# The most linearized solves in a step. It is cheaper to shorten an adaptive step than to go on.
_SOLVES_IF_ADAPTIVE, _SOLVES_IF_FIXED = 15, 60
# Each interval between breakpoints has a share of the tolerance. The fraction _AT_ONCE of it is
# available from the start, _EARLY grows with the fourth root of time, and the rest grows linearly.
# The first two allow for fronts that start thinner than any mesh.
_AT_ONCE, _EARLY = 0.2, 0.4
# A step may also use this share of what earlier ones have left.
_CARRY_OVER = 0.1


def is_before(time: float, other: float) -> bool:
    """Whether a time precedes the other by more than round-off."""
    return time < other * (1 - TIME_TOLERANCE)


class NoSolution(Breakdown):
    """A step has no solution, and a shorter step would only postpone the failure."""


class SteppedProblem[T: Iterate](Protocol):
    """A transient problem with its current state, which advances one step at a time."""

    def begin_step(self, time: float, end: float) -> NonlinearSolveTarget[T]:
        """The nonlinear problem of the step from the current state at `time` to `end`."""

    def is_admissible(self, iterate: T) -> bool:
        """Whether an iterate meets the requirements that its `errors` do not show."""
        return True

    def accept(self, iterate: T) -> None:
        """Make this solution of the step the current state."""

    def diagnose_failure(self) -> str:
        """Why the step may have no solution, or ""."""
        return ""


class TimeStepTarget[T: Iterate](SteppedProblem[T], Protocol):
    """A `SteppedProblem` that also estimates the error of a step, as the `TimeStepper` needs.

    Attributes:
        mesh_changes: How many times the mesh has changed.
    """

    mesh_changes: int

    def step_components(self, iterate: T) -> StepComponents:
        """The step's share of the estimate, if it ends at this iterate."""

    def keeps_mesh(self, iterate: T) -> bool:
        """Whether the mesh suits the step. If not, the step is repeated on a new one."""

    def error_ratio(self, iterate: T, fraction: float) -> float:
        """The step's error over its target, at this `fraction` of the next output time.

        It grows like dt to twice the order, and the step is accepted up to 2.
        """


class TimeStepper[T: Iterate]:
    """Advances a problem in time, by fixed steps or by steps of a given error.

    Args:
        dt: The length of fixed steps, or None.
        iteration_factor: The solves that a step may take, relative to those of Newton's method.
        order: The order of convergence in dt.

    Attributes:
        time: The time of the current state.
        history: A row for each linearized solve so far.
    """

    def __init__(
        self,
        target: TimeStepTarget[T],
        criteria: Criteria,
        report: Callable[[TimeRow], object] | None,
        dt: float | None,
        iteration_factor: int,
        order: int,
    ) -> None:
        self._order = order
        self._target, self._criteria, self._report = target, criteria, report
        self._fixed_dt, self._epsilon = dt, criteria.epsilon
        self.time, self._next_dt, self._t_end = 0.0, dt or 0.0, inf
        self._iteration_factor, self._failures, self._failure_time = iteration_factor, 0, 0.0
        self.history, self._tolerance = time_history(), Tolerance()

    def run(
        self, times: Sequence[float], breakpoints: Sequence[float], max_dt: Callable[[float], float]
    ) -> Iterator[float | None]:
        """Step so as to land on the sorted `times` and on the `breakpoints`.

        `max_dt` gives the longest adaptive step that may start at a time.

        Yields each of the `times` on arrival, and None before each try of a step.

        Raises:
            Breakdown: If even the shortest step fails.
        """
        self._t_end, pending = times[-1], sorted(breakpoints, reverse=True)
        self._next_dt = self._next_dt or _FIRST_STEP * self._t_end
        for output_time in times:
            while self.time < output_time - TIME_TOLERANCE * self._t_end:
                yield None
                while pending and pending[-1] <= self.time + TIME_TOLERANCE * self._t_end:
                    pending.pop()
                soon = pending and pending[-1] < output_time - TIME_TOLERANCE * self._t_end
                end = self._next_time(pending[-1] if soon else output_time, max_dt(self.time))
                self._advance(float(end), output_time)
            yield output_time

    def state_dict(self) -> dict[str, float]:
        """The state of the step control, apart from the time and the history."""
        names = "next_dt", "epsilon", "failures", "failure_time"
        values = self._next_dt, self._epsilon, self._failures, self._failure_time
        return dict(zip(names, values, strict=True))

    def load_state_dict(
        self, time: float, history: Sequence[TimeRow], state: dict[str, float]
    ) -> None:
        """Go on from an earlier run."""
        self.time, self.history = time, time_history(history)
        self._next_dt, self._epsilon = state["next_dt"], state["epsilon"]
        self._failures, self._failure_time = int(state["failures"]), state["failure_time"]

    def _next_time(self, stop: float, max_dt: float) -> float:
        if self._fixed_dt is not None:
            tick = (floor(self.time / self._fixed_dt + 1e-6) + 1) * self._fixed_dt
            stop = tick if tick < stop - 1e-6 * self._fixed_dt else stop
        dt = self._next_dt if self._fixed_dt else min(self._next_dt, max_dt)
        steps = ceil((stop - self.time) / dt - 1e-3)
        return stop if steps <= 1 else self.time + ((stop - self.time) / 2 if steps == 2 else dt)

    def _advance(self, end: float, output_time: float) -> None:
        """Try one step, and choose the length of the next."""
        dt, level = end - self.time, self._target.mesh_changes
        solves: list[LinearizedSolve] = []
        try:
            iterate = self._solve(self._target.begin_step(self.time, end), solves)
        except NoSolution:
            raise
        except Breakdown as error:
            self._record(solves, end, level, None, accepted=False)
            self._note_failure(dt, error)
            self._next_dt = dt / (2 if self._fixed_dt else 4)
            return
        components = self._target.step_components(iterate)
        if not self._target.keeps_mesh(iterate):
            accepted = False
        elif self._fixed_dt:
            accepted, self._next_dt = True, min(_MAX_GROWTH * self._next_dt, self._fixed_dt)
        else:
            ratio = self._target.error_ratio(iterate, end / output_time)
            accepted = ratio <= 2 or dt < _SHORTEST * self._t_end
            factor = max(_SAFETY / max(ratio, 1e-12) ** (0.5 / self._order), _MIN_FACTOR)
            self._next_dt = min(factor * dt, _MAX_GROWTH * self._next_dt)
            self._next_dt = max(self._next_dt, _SHORTEST * self._t_end / 2)
        if accepted:
            self._target.accept(iterate)
        self._record(solves, end, level, components, accepted=accepted)
        self.time = end if accepted else self.time

    def _solve(self, problem: NonlinearSolveTarget[T], solves: list[LinearizedSolve]) -> T:
        """Start just below the last step's ε, and if that fails, from the first ε."""
        criteria, is_admissible = self._criteria, self._target.is_admissible
        for epsilon in dict.fromkeys([self._epsilon, criteria.epsilon]):
            loop: AdaptiveLoop[T] = AdaptiveLoop(
                criteria, self._tolerance, is_admissible=is_admissible
            )
            loop.continuation.epsilon, loop.continuation.minimum = epsilon, _MIN_EPSILON
            most = _SOLVES_IF_FIXED if self._fixed_dt or epsilon else _SOLVES_IF_ADAPTIVE
            try:
                iterate = loop.solve_on_mesh(problem, most * self._iteration_factor)
            except Breakdown as error:
                solves += [solve._replace(accepted=False) for solve in loop.solves]
                failure = error
                continue
            solves += loop.solves
            lower = loop.continuation.epsilon * criteria.epsilon_factor
            self._epsilon = lower * (lower >= _MIN_EPSILON)
            return iterate
        raise failure

    def _record(
        self,
        solves: list[LinearizedSolve],
        end: float,
        level: int,
        components: StepComponents | None,
        *,
        accepted: bool,
    ) -> None:
        for solve in solves:
            of_step = components if solve is solves[-1] else None
            row = packed_row(solve, (self.time, end), level, accepted and solve.accepted, of_step)
            self.history.append(row)
        if self._report is not None:
            for reported in self.history[len(self.history) - len(solves) :]:
                self._report(reported)

    def _note_failure(self, dt: float, error: Breakdown) -> None:
        if self.time > self._failure_time + _PROGRESS * self._t_end:
            self._failure_time, self._failures = self.time, 0
        self._failures += 1
        if self._failures > _MAX_FAILURES:
            raise Breakdown(self._target.diagnose_failure() or f"{error}, even with dt = {dt:.3g}")


class TimeAllocation:
    """Distributes a squared error of 1 over the time from 0 to `t_end`."""

    def __init__(self, t_end: float, breakpoints: Sequence[float]) -> None:
        self._ends = np.array([0.0, *(time for time in breakpoints if 0 < time < t_end), t_end])
        lengths = np.diff(self._ends)
        self._shares = (lengths / t_end + 1 / len(lengths)) / 2
        self._before = np.cumsum(self._shares) - self._shares

    def allowed(self, time: float, end: float, spent: float) -> float:
        """The squared error allowed from `time` to `end`, after earlier steps have `spent` this."""
        interval = int(np.searchsorted(self._ends, (time + end) / 2)) - 1
        first, last = self._ends[interval : interval + 2]
        earlier, later = (
            self._before[interval]
            + self._shares[interval] * _cumulative_share((t - first) / (last - first))
            for t in (time, end)
        )
        return float(later - earlier + _CARRY_OVER * max(earlier - spent, 0.0))


def _cumulative_share(share: float) -> float:
    """The part of an interval's tolerance that is available after this `share` of its length."""
    if share < 1e-13:
        return 0.0
    return _AT_ONCE + _EARLY * share**0.25 + (1 - _AT_ONCE - _EARLY) * share
