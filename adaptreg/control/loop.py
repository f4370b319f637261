"""The nested loop: meshes, then ε, then linearized solves, then linear iterations.

This is Algorithm 2 of Rappaport (2024), with the backtracking of its Algorithm 4 and the innermost
loop of Ern and Vohralík (2013). It knows no equation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import isfinite
from typing import NamedTuple, Protocol

from adaptreg.control.components import ErrorComponents, QuantityRow, Row, components_of
from adaptreg.control.continuation import Continuation
from adaptreg.control.criteria import Criteria, Thresholds, Tolerance
from adaptreg.control.inexact_newton import MAX_SLOW_ITERATIONS, StagnationMonitor

_MAX_ITERATIONS = 100
# A bound is tightened if the result is expected to be within _NEAR times the tolerance, or below
# _MISLEADING times the plain bound.
_NEAR, _MISLEADING = 1.15, 0.6
# After tightening, the regularization error may exceed its threshold by this factor.
_SLACK = 1.2
# An earlier iterate steers the refinement if its bound is below this share of the last one's.
_BETTER = 0.8


class Iterate(Protocol):
    """An approximate solution, which never changes."""

    @property
    def errors(self) -> ErrorComponents:
        """Its bound, and the components of that bound."""


class NonlinearSolveTarget[T: Iterate](Protocol):
    """A nonlinear problem on one mesh.

    Attributes:
        dofs: The number of unknowns on all ranks.
        degree: The polynomial degree.
        is_regularized: Whether ε has any effect.
    """

    dofs: int
    degree: int = 1
    is_regularized: bool

    def solve_linearized(self, iterate: T | None, epsilon: float) -> Iterator[T]:
        """Linearize at the `iterate`, or at the start, and yield ever better linear solutions.

        Raises:
            ArithmeticError: If the linear problem cannot be solved.
        """

    def tighten(self, iterate: T) -> T:
        """The same solution with the best bound that is worth its cost."""
        return iterate


class MeshSequence[T: Iterate](Protocol):
    """The meshes of a run."""

    @property
    def current(self) -> NonlinearSolveTarget[T]:
        """The problem on the latest mesh."""

    @property
    def is_last(self) -> bool:
        """Whether it is known that no finer mesh can follow."""

    def refine(self, iterate: T) -> str:
        """Go on to the next mesh and return "", or return the reason why that is not possible."""


class Breakdown(Exception):
    """The iteration cannot go on."""


@dataclass(frozen=True)
class LoopResult[T]:
    """How a run ended: its best iterate, and why that misses the tolerance, or ""."""

    iterate: T
    failure: str = ""


class LinearizedSolve(NamedTuple):
    """One solve on the mesh of a `level`, and the `errors` of its iterate."""

    level: int
    dofs: int
    degree: int
    epsilon: float
    accepted: bool
    errors: ErrorComponents


class AdaptiveLoop[T: Iterate]:
    """One run of the nested loop.

    An iterate that `is_admissible` refuses has not converged, however small its errors are. With
    `min_iterations`, the linearization may converge slowly: after so many iterations, it goes on
    for as long as a `StagnationMonitor` predicts convergence. With quantities, `enclose` adds them
    to the last iterate on each mesh.

    Attributes:
        solves: The linearized solves so far.
        best: The iterate with the least bound so far, which may not have been tightened.
    """

    def __init__(
        self,
        criteria: Criteria,
        tolerance: Tolerance,
        report: Callable[[Row], object] | None = None,
        *,
        is_admissible: Callable[[T], bool] = lambda iterate: True,
        min_iterations: int | None = None,
        enclose: Callable[[T], T] | None = None,
    ) -> None:
        self._enclose = enclose
        self._is_admissible, self._min_iterations = is_admissible, min_iterations
        self._tolerance, self._report = tolerance, report
        self._allowed = Thresholds(criteria, tolerance)
        self.continuation: Continuation[T] = Continuation(criteria)
        self.solves: list[LinearizedSolve] = []
        self.best: T | None = None
        # Only `run` expects a finer mesh.
        self._level, self._is_last_mesh, self._is_tight = 0, True, True

    @property
    def history(self) -> list[Row]:
        """A row for each of the `solves`."""
        return list(map(self._row, self.solves))

    def run(self, meshes: MeshSequence[T]) -> LoopResult[T]:
        """Solve on ever finer meshes."""
        best = None
        while True:
            problem, self._is_last_mesh = meshes.current, meshes.is_last
            before, iterate = self.best, self._solve_on_next_mesh(problem)
            if best is None or _sort_key(iterate) <= _sort_key(best[0]) or best[0].errors.objection:
                best = iterate, problem, None if self._is_tight else len(self.solves) - 1
            if self._tolerance.is_met(iterate.errors):
                return LoopResult(iterate)
            # Even then a finer mesh may integrate a quantity's weight better.
            if iterate.errors.bound <= iterate.errors.roundoff and not self._enclose:
                return LoopResult(iterate, "the error is down to round-off")
            # A smaller ε can spoil the flux in a few cells at a kink, and so the prediction.
            if problem.is_regularized and self.best is not None and self.best is not before:
                is_better = self.best.errors.bound < _BETTER * iterate.errors.bound
                iterate = self.best if is_better and not iterate.errors.objection else iterate
            if reason := meshes.refine(iterate):
                iterate, problem, row = best
                if row is not None:
                    iterate, solve = problem.tighten(iterate), self.solves[row]
                    errors = replace(solve.errors, **components_of(iterate.errors))
                    self.solves[row] = solve._replace(errors=errors)
                return LoopResult(iterate, "" if self._tolerance.is_met(iterate.errors) else reason)
            self._level += 1

    def solve_on_mesh(
        self, problem: NonlinearSolveTarget[T], max_iterations: int | None = None
    ) -> T:
        """Iterate on one mesh until the tolerance is met or the discretization error dominates."""
        continuation, iterate = self.continuation, None
        continuation.reset()
        stagnation = StagnationMonitor(self._min_iterations) if self._min_iterations else None
        max_iterations = max_iterations or (MAX_SLOW_ITERATIONS if stagnation else _MAX_ITERATIONS)
        for _ in range(max_iterations):
            epsilon = continuation.epsilon * problem.is_regularized
            iterate = self._iterate_linear_solver(problem, iterate, epsilon)
            if self._is_admissible(iterate) and self._is_done(iterate.errors, epsilon):
                self._is_tight = self._must_tighten(iterate.errors)
                plain, iterate = iterate, problem.tighten(iterate) if self._is_tight else iterate
                if iterate is plain or self._is_done(iterate.errors, epsilon, _SLACK):
                    iterate = self._enclose(iterate) if self._enclose else iterate
                    self._record(problem, iterate, epsilon)
                    return iterate
            errors = iterate.errors
            is_linearized = self._is_linearized(errors, epsilon)
            earlier = None if is_linearized else continuation.backtrack(errors)
            self._record(problem, iterate, epsilon, accepted=earlier is None)
            if earlier is not None:
                iterate = earlier
            elif not isfinite(errors.linearization):
                raise Breakdown("the iterates are no longer finite")
            elif is_linearized:
                allowed = self._allowed.regularization(errors)
                if errors.regularization > allowed:
                    continuation.decrease(iterate, allowed / errors.regularization)
            elif stagnation:
                allowed = self._allowed.linearization(errors, epsilon)
                if reason := stagnation.check(errors.linearization, allowed, epsilon):
                    raise Breakdown(reason)
        raise Breakdown(f"the linearization did not converge in {max_iterations} steps on one mesh")

    def _solve_on_next_mesh(self, problem: NonlinearSolveTarget[T]) -> T:
        """Start from the last mesh's ε, and if that fails, from the first ε."""
        criteria, inherited = self._allowed.criteria, self.continuation.epsilon
        try:
            return self.solve_on_mesh(problem)
        except Breakdown:
            if not (
                criteria.safeguards and problem.is_regularized and inherited < criteria.epsilon
            ):
                raise
        self.continuation.epsilon = criteria.epsilon
        return self.solve_on_mesh(problem)

    def _iterate_linear_solver(
        self, problem: NonlinearSolveTarget[T], start: T | None, epsilon: float
    ) -> T:
        try:
            for iterate in problem.solve_linearized(start, epsilon):
                errors = iterate.errors
                if errors.algebraic == 0 or errors.algebraic <= self._allowed.algebraic(
                    errors, epsilon
                ):
                    break
        except ArithmeticError as error:
            raise Breakdown(str(error)) from error
        return iterate

    def _must_tighten(self, errors: ErrorComponents) -> bool:
        if self._is_last_mesh or errors.gains is None or errors.bound <= errors.roundoff:
            return True
        is_near = errors.expected_bound <= _NEAR * self._tolerance.target(errors)
        return is_near or errors.gains.bound < _MISLEADING or self._enclose is not None

    def _is_linearized(self, errors: ErrorComponents, epsilon: float) -> bool:
        allowed = self._allowed.linearization(errors, epsilon)
        return errors.linearization <= allowed and isfinite(errors.bound + allowed)

    def _is_done(self, errors: ErrorComponents, epsilon: float, slack: float = 1.0) -> bool:
        if not isfinite(errors.bound + errors.size):
            return False
        allowed = slack * self._allowed.regularization(errors)
        regularized = errors.regularization <= allowed or epsilon == 0
        balanced = regularized and self._is_linearized(errors, epsilon)
        return balanced or self._tolerance.is_met(errors)

    def _record(
        self, problem: NonlinearSolveTarget[T], iterate: T, epsilon: float, *, accepted: bool = True
    ) -> None:
        errors = iterate.errors
        best, key = self.best and self.best.errors, (errors.quantity_ratio, errors.bound)
        is_best = not best or key <= (best.quantity_ratio, best.bound)
        if isfinite(errors.bound) and is_best:
            self.best = iterate
        solve = LinearizedSolve(
            self._level, problem.dofs, problem.degree, epsilon, accepted, errors
        )
        self.solves.append(solve)
        if self._report is not None:
            self._report(self._row(solve))

    def _row(self, solve: LinearizedSolve) -> Row:
        errors = solve.errors
        row = Row(
            level=solve.level,
            dofs=solve.dofs,
            degree=solve.degree,
            epsilon=solve.epsilon,
            linear_iterations=errors.linear_iterations,
            accepted=solve.accepted,
            float32_iterations=errors.float32_iterations,
            float32_failed=errors.float32_failed,
            **components_of(errors),
        )
        return QuantityRow(**vars(row), quantities=errors.quantities) if self._enclose else row


def _sort_key(iterate: Iterate) -> tuple[float, float]:
    """Orders iterates with the best first."""
    return iterate.errors.quantity_ratio, iterate.errors.expected_bound
