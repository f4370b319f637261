"""Continuation in the regularization parameter ε."""

from math import inf

from adaptreg.control.components import ErrorComponents
from adaptreg.control.criteria import Criteria

# The range of the factors by which the safeguards reduce ε.
_MIN_FACTOR, _MAX_FACTOR = 0.05, 0.9
# The iteration diverges once the linearization error exceeds this multiple of its first value at
# the current ε. Damped steps need not lower that error monotonically.
_GROWTH = 2.0


class Continuation[T]:
    """The current `epsilon`, and the last iterate that had converged at a larger one.

    Attributes:
        minimum: Below this, ε drops to 0.
    """

    def __init__(self, criteria: Criteria) -> None:
        self.minimum = 0.0
        self._criteria, self.epsilon = criteria, criteria.epsilon
        self.reset()

    def reset(self) -> None:
        """Forget all but ε, for a new problem."""
        self._factor = self._criteria.epsilon_factor
        self._converged: tuple[T, float] | None = None
        self._iterations, self._first = 0, inf

    def decrease(self, iterate: T, reduction: float) -> None:
        """Lower ε once the `iterate` has converged.

        `reduction` is the factor by which the regularization error should fall.
        """
        default = self._criteria.epsilon_factor
        if self._criteria.safeguards and self._converged is not None:
            if self._iterations == 0:
                self._factor = max(self._factor**2, min(_MIN_FACTOR, default))
            elif self._iterations > 2 and self._factor < default:
                self._factor = min(self._factor**0.5, default)
        self._converged, self._iterations, self._first = (iterate, self.epsilon), 0, inf
        self.epsilon *= max(self._factor, min(reduction**2, default))
        self.epsilon *= self.epsilon >= self.minimum

    def backtrack(self, errors: ErrorComponents) -> T | None:
        """Record an unconverged iteration. If it diverges, raise ε and return the old iterate."""
        if self._iterations == 0:
            self._first = errors.linearization
        self._iterations += 1
        diverges = not errors.linearization <= min(_GROWTH * self._first, 1e300)
        if not (diverges and self._criteria.safeguards and self._converged is not None):
            return None
        iterate, converged_epsilon = self._converged
        factor = (self.epsilon / converged_epsilon) ** 0.5
        if not 0 < factor <= _MAX_FACTOR:
            return None
        self._factor, self.epsilon, self._iterations = factor, factor * converged_epsilon, 0
        return iterate
