"""The nested loop: meshes, then ε, then linearized solves, then linear iterations.

This is Algorithm 2 of Rappaport (2024), with the step back of its Algorithm 4 and the innermost
loop of Ern and Vohralík (2013). It knows no equation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import isfinite
from typing import Protocol

from adaptreg.control.components import Errors, Row, parts_of
from adaptreg.control.continuation import Schedule
from adaptreg.control.criteria import (
    Criteria,
    Goal,
    allowed_algebraic,
    allowed_linearization,
    allowed_regularization,
)
from adaptreg.control.inexact_newton import MOST_STEPS, Pace

_MOST_STEPS = 100


class Iterate(Protocol):
    """An approximate solution, which never changes."""

    @property
    def errors(self) -> Errors:
        """Its bound, and the parts of it."""


class Discretization[T: Iterate](Protocol):
    """A problem on one mesh."""

    @property
    def dofs(self) -> int:
        """The number of unknowns."""

    @property
    def is_regularized(self) -> bool:
        """Whether ε has any effect."""

    def step(self, iterate: T | None, epsilon: float) -> Iterator[T]:
        """Linearize at the `iterate`, or at the start, and yield ever better linear solutions.

        Raises:
            ArithmeticError: If the linear problem cannot be solved.
        """

    def tighten(self, iterate: T) -> T:
        """The same solution with the best bound that is worth its cost."""


class Breakdown(Exception):
    """The iteration cannot go on."""


@dataclass(frozen=True)
class Outcome[T]:
    """How a run ended: its best iterate, and why that misses the goal, or ""."""

    iterate: T
    shortfall: str = ""


class Loop[T: Iterate]:
    """One run of the nested loop.

    An iterate that `admits` refuses has not converged, however small its errors are. With a
    `patience`, the linearization may converge slowly: after so many steps, it goes on for as long
    as its `Pace` promises an end.

    Attributes:
        history: A row for each linearized solve so far.
        best: The iterate with the least bound so far, which may not have been tightened.
    """

    def __init__(
        self,
        criteria: Criteria,
        goal: Goal,
        report: Callable[[Row], object] = lambda row: None,
        *,
        admits: Callable[[T], bool] = lambda iterate: True,
        patience: int | None = None,
    ) -> None:
        self._admits, self._patience = admits, patience
        self._criteria, self._goal, self._report = criteria, goal, report
        self.schedule = Schedule[T](criteria)
        self.history: list[Row] = []
        self.best: T | None = None
        self._level = 0

    def run(
        self, problem: Discretization[T], refine: Callable[[T], Discretization[T] | str]
    ) -> Outcome[T]:
        """Solve on ever finer meshes. `refine` gives the next one, or the reason why not."""
        best = None
        while True:
            iterate = self.settle(problem)
            if best is None or iterate.errors.bound <= best.errors.bound:
                best = iterate
            if self._goal.is_met(iterate.errors):
                return Outcome(iterate)
            if iterate.errors.bound <= iterate.errors.noise:
                return Outcome(iterate, "the error is down to round-off")
            finer = refine(iterate)
            if isinstance(finer, str):
                return Outcome(best, finer)
            problem, self._level = finer, self._level + 1

    def settle(self, problem: Discretization[T], most_steps: int | None = None) -> T:
        """Iterate on one mesh until the goal is met or the discretization error dominates."""
        schedule, iterate = self.schedule, None
        schedule.forget()
        pace = Pace(self._patience) if self._patience else None
        most_steps = most_steps or (MOST_STEPS if pace else _MOST_STEPS)
        for _ in range(most_steps):
            epsilon = schedule.epsilon * problem.is_regularized
            iterate = self._solve_linearized(problem, iterate, epsilon)
            if self._admits(iterate) and self._is_done(iterate.errors, epsilon):
                iterate = problem.tighten(iterate)
                if self._is_done(iterate.errors, epsilon):
                    self._record(problem, iterate, epsilon)
                    return iterate
            errors = iterate.errors
            earlier = None if self._is_linearized(errors, epsilon) else schedule.retreat(errors)
            self._record(problem, iterate, epsilon, accepted=earlier is None)
            if earlier is not None:
                iterate = earlier
            elif not isfinite(errors.linearization):
                raise Breakdown("the iterates are no longer finite")
            elif self._is_linearized(errors, epsilon):
                allowed = allowed_regularization(self._criteria, self._goal, errors)
                if errors.regularization > allowed:
                    schedule.advance(iterate, allowed / errors.regularization)
            elif pace:
                allowed = allowed_linearization(self._criteria, self._goal, errors, epsilon)
                if objection := pace.objection(errors.linearization, allowed, epsilon):
                    raise Breakdown(objection)
        raise Breakdown(f"the linearization did not converge in {most_steps} steps on one mesh")

    def _solve_linearized(self, problem: Discretization[T], start: T | None, epsilon: float) -> T:
        try:
            for iterate in problem.step(start, epsilon):
                errors = iterate.errors
                if errors.algebraic <= allowed_algebraic(
                    self._criteria, self._goal, errors, epsilon
                ):
                    break
        except ArithmeticError as error:
            raise Breakdown(str(error)) from error
        return iterate

    def _is_linearized(self, errors: Errors, epsilon: float) -> bool:
        allowed = allowed_linearization(self._criteria, self._goal, errors, epsilon)
        return errors.linearization <= allowed and isfinite(errors.bound + allowed)

    def _is_done(self, errors: Errors, epsilon: float) -> bool:
        if not isfinite(errors.bound + errors.size):
            return False
        allowed = allowed_regularization(self._criteria, self._goal, errors)
        regularized = errors.regularization <= allowed or epsilon == 0
        return self._goal.is_met(errors) or (regularized and self._is_linearized(errors, epsilon))

    def _record(
        self, problem: Discretization[T], iterate: T, epsilon: float, *, accepted: bool = True
    ) -> None:
        errors = iterate.errors
        if isfinite(errors.bound) and (self.best is None or errors.bound <= self.best.errors.bound):
            self.best = iterate
        row = Row(
            level=self._level,
            dofs=problem.dofs,
            epsilon=epsilon,
            linear_iterations=errors.linear_iterations,
            accepted=accepted,
            float32_iterations=errors.float32_iterations,
            float32_failed=errors.float32_failed,
            **parts_of(errors),
        )
        self.history.append(row)
        self._report(row)
