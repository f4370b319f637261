"""The loop over time steps. It knows no equation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, floor, inf
from typing import Any, Protocol

import numpy as np

from adaptreg.control.components import Row
from adaptreg.control.criteria import Criteria, Goal
from adaptreg.control.loop import Breakdown, Discretization, Iterate, Loop

# Times that differ by this share of the run are the same.
_SAME = 1e-12
_FIRST_STEP, _SHORTEST = 1e-6, 1e-13
_MOST_GROWTH, _MOST_CUT, _SAFETY = 2.0, 0.1, 0.8
# Below this ε is dropped, since the steps to smaller ones would cost more than they help.
_LEAST_EPSILON = 5e-5
# This many steps may fail before the run has advanced by this share.
_MOST_FAILURES, _PROGRESS = 25, 1e-5
# A step that is chosen freely is better shortened than iterated for long.
_SOLVES_IF_FREE, _SOLVES_IF_FIXED = 15, 60
# Each stretch between breaks of the data gets this much at once, this much more early than late,
# and the rest evenly. The first two pay for fronts that start thinner than any mesh.
_AT_ONCE, _EARLY = 0.2, 0.4
# A step may also draw this share of what earlier ones have left.
_DRAW = 0.1


@dataclass(frozen=True, kw_only=True)
class TimeRow(Row):
    """One linearized solve in the step of length `dt` that ends at `time`.

    The last row of a step has that step's share of the estimate, with its `spatial` and `temporal`
    parts.
    """

    time: float
    dt: float
    spatial: float = 0.0
    temporal: float = 0.0


class Impossible(Breakdown):
    """A step has no solution, and a shorter one would only put that off."""


class Evolution[T: Iterate](Protocol):
    """A problem in time, and its current state."""

    def pose(self, time: float, end: float) -> Discretization[T]:
        """The step from the current state, which is at this `time`, to the time `end`."""

    def admits(self, iterate: T) -> bool:
        """Whether an iterate is good enough in the ways that its errors do not show."""

    def describe(self, iterate: T | None) -> dict[str, Any]:
        """The fields of the row of a step's last iterate, or of any other row for None."""

    def keeps_mesh(self, iterate: T) -> bool:
        """Whether the mesh fits the posed step. If not, the step is posed again on a new one."""

    def time_error(self, iterate: T, share: float) -> float:
        """The error of the posed step over its aim. It grows like dt².

        It ends at this `share` of the next time that the user will look at.
        """

    def accept(self, iterate: T) -> None:
        """Make the end of the posed step the current state."""

    def explain(self) -> str:
        """Why the posed step may have no solution, or ""."""


class Stepper[T: Iterate]:
    """Advances an evolution, by fixed steps or by steps of a given error.

    Args:
        dt: The length of fixed steps, or None.
        patience: How many times Newton's number of solves a step may take.

    Attributes:
        time: How far it has come.
        history: A row for each linearized solve so far.
    """

    def __init__(
        self,
        evolution: Evolution[T],
        criteria: Criteria,
        report: Callable[[TimeRow], object],
        *,
        dt: float | None,
        patience: int = 1,
    ) -> None:
        self._evolution, self._criteria, self._report = evolution, criteria, report
        self._fixed, self._epsilon = dt, criteria.epsilon
        self.time, self._wanted, self._span = 0.0, dt or 0.0, inf
        self._patience, self._failures, self._trouble = patience, 0, 0.0
        self.history: list[TimeRow] = []

    def run(
        self, times: Sequence[float], breaks: Sequence[float], longest: float
    ) -> Iterator[float | None]:
        """Land on the sorted `times` and `breaks`.

        Yields each of the `times` on arrival, and None before each try of a step.

        Raises:
            Breakdown: If even the shortest step fails.
        """
        self._span, pending = times[-1], sorted(breaks, reverse=True)
        self._wanted = self._wanted or _FIRST_STEP * self._span
        for goal in times:
            while self.time < goal - _SAME * self._span:
                yield None
                while pending and pending[-1] <= self.time + _SAME * self._span:
                    pending.pop()
                soon = pending and pending[-1] < goal - _SAME * self._span
                end = self._next_time(pending[-1] if soon else goal, longest)
                self._advance(float(end), goal)
            yield goal

    def keep(self) -> dict[str, float]:
        """What it has learnt, apart from the time and the history."""
        return {
            "wanted": self._wanted,
            "epsilon": self._epsilon,
            "failures": self._failures,
            "trouble": self._trouble,
        }

    def resume(self, time: float, history: Sequence[Any], kept: dict[str, float]) -> None:
        """Go on from an earlier run."""
        self.time, self.history = time, list(history)
        self._wanted, self._epsilon = kept["wanted"], kept["epsilon"]
        self._failures, self._trouble = int(kept["failures"]), kept["trouble"]

    def _next_time(self, stop: float, longest: float) -> float:
        if self._fixed is not None:
            tick = (floor(self.time / self._fixed + 1e-6) + 1) * self._fixed
            stop = tick if tick < stop - 1e-6 * self._fixed else stop
        wanted = self._wanted if self._fixed else min(self._wanted, longest)
        steps = ceil((stop - self.time) / wanted - 1e-3)
        return (
            stop if steps <= 1 else self.time + ((stop - self.time) / 2 if steps == 2 else wanted)
        )

    def _advance(self, end: float, goal: float) -> None:
        """Try one step, and choose the length of the next."""
        dt, rows = end - self.time, list[Row]()
        try:
            iterate = self._solve(self._evolution.pose(self.time, end), rows)
        except Impossible:
            raise
        except Breakdown as error:
            self._record(rows, end, self._evolution.describe(None), {}, accepted=False)
            self._note_failure(dt, error)
            self._wanted = dt / (2 if self._fixed else 4)
            return
        fields = self._evolution.describe(None), self._evolution.describe(iterate)
        if not self._evolution.keeps_mesh(iterate):
            good = False
        elif self._fixed:
            good, self._wanted = True, min(_MOST_GROWTH * self._wanted, self._fixed)
        else:
            excess = self._evolution.time_error(iterate, end / goal)
            good = excess <= 2 or dt < _SHORTEST * self._span
            factor = max(_SAFETY / max(excess, 1e-12) ** 0.5, _MOST_CUT)
            self._wanted = min(factor * dt, _MOST_GROWTH * self._wanted)
        if good:
            self._evolution.accept(iterate)
        self._record(rows, end, *fields, accepted=good)
        self.time = end if good else self.time

    def _solve(self, problem: Discretization[T], rows: list[Row]) -> T:
        """Solve one notch below the last step's ε, and if that fails, from the first ε down."""
        criteria, failure = self._criteria, Breakdown()
        for epsilon in dict.fromkeys([self._epsilon, criteria.epsilon]):
            loop = Loop[T](criteria, Goal(), admits=self._evolution.admits)
            loop.schedule.epsilon, loop.schedule.least = epsilon, _LEAST_EPSILON
            solves = _SOLVES_IF_FIXED if self._fixed or epsilon else _SOLVES_IF_FREE
            try:
                iterate = loop.settle(problem, solves * self._patience)
            except Breakdown as error:
                rows += [replace(row, accepted=False) for row in loop.history]
                failure = error
                continue
            rows += loop.history
            lower = loop.schedule.epsilon * criteria.epsilon_factor
            self._epsilon = lower * (lower >= _LEAST_EPSILON)
            return iterate
        raise failure

    def _record(
        self,
        rows: list[Row],
        end: float,
        each: dict[str, Any],
        last: dict[str, Any],
        *,
        accepted: bool,
    ) -> None:
        for row in rows:
            fields = vars(row) | each | (last if row is rows[-1] else {})
            fields["accepted"] = accepted and row.accepted
            self.history.append(TimeRow(**fields, time=end, dt=end - self.time))
            self._report(self.history[-1])

    def _note_failure(self, dt: float, error: Breakdown) -> None:
        if self.time > self._trouble + _PROGRESS * self._span:
            self._trouble, self._failures = self.time, 0
        self._failures += 1
        if self._failures > _MOST_FAILURES:
            raise Breakdown(self._evolution.explain() or f"{error}, even with dt = {dt:.3g}")


class Budget:
    """A squared error of 1, to spend from time 0 to `t_end`."""

    def __init__(self, t_end: float, breaks: Sequence[float]) -> None:
        self._ends = np.array([0.0, *(time for time in breaks if 0 < time < t_end), t_end])
        lengths = np.diff(self._ends)
        self._shares = (lengths / t_end + 1 / len(lengths)) / 2
        self._before = np.cumsum(self._shares) - self._shares

    def allowed(self, time: float, end: float, spent: float) -> float:
        """What a step may spend, if the ones before have `spent` this."""
        stretch = int(np.searchsorted(self._ends, (time + end) / 2)) - 1
        first, last = self._ends[stretch : stretch + 2]
        earlier, later = (
            self._before[stretch]
            + self._shares[stretch] * _released((own - first) / (last - first))
            for own in (time, end)
        )
        return float(later - earlier + _DRAW * max(earlier - spent, 0.0))


def _released(share: float) -> float:
    if share < 1e-13:
        return 0.0
    return _AT_ONCE + _EARLY * share**0.25 + (1 - _AT_ONCE - _EARLY) * share
