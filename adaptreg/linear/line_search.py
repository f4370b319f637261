"""Find the minimum of a convex function along a line, from its slope."""

from collections.abc import Callable
from math import asinh, inf, isfinite, sqrt

# The search ends when the slope has fallen to this fraction of the initial slope.
_FLAT = 0.1


def minimize_along(slope: Callable[[float], float], first: float) -> float:
    """A step length near the zero of the increasing function `slope`, where `first` = slope(0).

    The zero may be many orders of magnitude from 1, and the slope may overflow beyond it.
    """
    if not first < 0:
        return 1.0
    low, high, at_low, at_high = 0.0, inf, asinh(-1.0), inf
    length, factor = 1.0, 2.0
    for attempt in range(60):
        value = slope(length) / -first
        if abs(value) <= _FLAT:
            return length
        if value < 0:
            low, at_low = length, asinh(value)
        else:
            high, at_high = length, asinh(value) if isfinite(value) else inf
        if high - low <= 0.02 * low:
            break
        if high == inf or (low == 0 and (attempt > 0 or at_high > 3)):
            length = length * factor if high == inf else length / factor
            factor = min(factor**2, 1e16)
        elif high > 4 * low > 0:
            length = sqrt(low * high)
        else:
            length = low + (high - low) * min(max(at_low / (at_low - at_high), 0.15), 0.85)
    return low
