"""Tell the linear solver when an iterate is worth a full assessment, which costs many cycles."""

from dataclasses import replace
from math import isfinite

from adaptreg.control.criteria import Criteria, Goal, allowed_algebraic
from adaptreg.control.history import Errors

# A forecast aims this far below what it expects to be allowed.
_MARGIN = 0.7
# In units of gamma_alg times a step's size: its algebraic error is never allowed more than the
# first, and unless the problem is linear it need not be less than the second.
_LOOSEST, _TIGHTEST = 0.5, 0.1


class Forecast:
    """The algebraic error that the next assessment will allow, from the last one's parts."""

    def __init__(self, criteria: Criteria, goal: Goal) -> None:
        self._criteria, self._goal = criteria, goal
        self._floor: float | None = None
        self._allowed: float | None = None
        self._resolution, self._is_linear = 1.0, False

    def begin(self, resolution: float, *, is_linear: bool) -> None:
        """Begin a solve on a mesh whose error is about proportional to `resolution`."""
        if self._floor is not None:
            self._floor *= resolution / self._resolution
        self._resolution, self._is_linear, self._allowed = resolution, is_linear, None

    def note(self, errors: Errors, epsilon: float) -> None:
        """Take the parts of an iterate of this solve."""
        criteria, goal = self._criteria, self._goal
        settled = replace(errors, linearization=0.0, regularization=0.0)
        self._allowed, floor = (
            allowed_algebraic(criteria, goal, own, epsilon) for own in (errors, settled)
        )
        self._floor = floor if isfinite(floor) else None

    def tolerance(self, size: float) -> float:
        """The error at which to assess, for a step of this `size` in the bound's unit."""
        if self._allowed is not None:
            return _MARGIN * self._allowed
        criteria, floor = self._criteria, self._floor
        share = criteria.gamma_alg * size
        if floor is None:
            floor = share * criteria.gamma_lin * criteria.gamma_reg * self._resolution
        least = 0.0 if self._is_linear else _TIGHTEST * share
        return min(max(_MARGIN * floor, least), _LOOSEST * share)
