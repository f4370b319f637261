"""Continuation in the regularization parameter ε."""

from math import inf

from adaptreg.control.components import Errors
from adaptreg.control.criteria import Criteria

# The largest and the smallest step in ε that the safeguards take.
_BOLDEST, _MOST_TIMID = 0.05, 0.9
# Damped steps need not lower the linearization error, so only this much growth counts.
_GROWTH = 2.0


class Schedule[T]:
    """The current `epsilon`, and the last iterate that had converged at a larger one.

    Attributes:
        least: Below this, ε drops to 0.
    """

    def __init__(self, criteria: Criteria) -> None:
        self.least = 0.0
        self._criteria, self.epsilon = criteria, criteria.epsilon
        self.forget()

    def forget(self) -> None:
        """Keep ε alone, for a new problem."""
        self._factor = self._criteria.epsilon_factor
        self._safe: tuple[T, float] | None = None
        self._steps, self._first = 0, inf

    def advance(self, iterate: T, wanted: float) -> None:
        """Lower ε after the `iterate` has converged. Its error must fall by the factor `wanted`."""
        usual = self._criteria.epsilon_factor
        if self._criteria.safeguards and self._safe is not None:
            if self._steps == 0:
                self._factor = max(self._factor**2, min(_BOLDEST, usual))
            elif self._steps > 2 and self._factor < usual:
                self._factor = min(self._factor**0.5, usual)
        self._safe, self._steps, self._first = (iterate, self.epsilon), 0, inf
        self.epsilon *= max(self._factor, min(wanted**2, usual))
        self.epsilon *= self.epsilon >= self.least

    def retreat(self, errors: Errors) -> T | None:
        """Note a step that has not converged. If its error grew, go back and return the iterate."""
        if self._steps == 0:
            self._first = errors.linearization
        self._steps += 1
        diverges = not errors.linearization <= min(_GROWTH * self._first, 1e300)
        if not (diverges and self._criteria.safeguards and self._safe is not None):
            return None
        iterate, safe_epsilon = self._safe
        factor = (self.epsilon / safe_epsilon) ** 0.5
        if not 0 < factor <= _MOST_TIMID:
            return None
        self._factor, self.epsilon, self._steps = factor, factor * safe_epsilon, 0
        return iterate
