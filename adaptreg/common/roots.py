"""Find the roots of many increasing scalar functions at once."""

from collections.abc import Callable

import numpy as np

_MAX_ITERATIONS = 200
# Without a slope or a bracket, each step is this many times as long as the last.
_EXPANSION = 8.0
# Without a bracket, Newton's step is limited to this multiple of the last: a slope may be near 0.
_REACH = 1e4

type Increasing = Callable[[np.ndarray], tuple[np.ndarray, ...]]
"""From some x to the functions' values, their slopes, and the round-off in those values."""


def increasing_roots(
    function: Increasing, first_step: np.ndarray, iterations: int = _MAX_ITERATIONS
) -> tuple[np.ndarray, np.ndarray]:
    """A root of each function, and whether it was found. The search starts at 0.

    The method is Newton's, safeguarded by bisection. Until a root is bracketed, a search without a
    usable slope takes growing steps, starting with `first_step`.
    """
    x, step = np.zeros(first_step.shape), np.maximum(first_step, 1e-300)
    low, high, last = np.full(x.shape, -np.inf), np.full(x.shape, np.inf), np.full(x.shape, np.inf)
    with np.errstate(all="ignore"):
        for count in range(iterations + 1):
            value, slope, roundoff = function(x)
            is_root = np.isfinite(value) & (np.abs(value) <= roundoff)
            # Where a function is undefined, the search has gone too far.
            is_above = np.where(np.isnan(value), x > 0, value > 0)
            low, high = np.where(is_above, low, x), np.where(is_above, x, high)
            is_open = ~is_root & (high - low > 1e-15 * np.abs(x)) & (step < 1e150)
            if count == iterations or not is_open.any():
                break
            is_bracketed, change = np.isfinite(high - low), -value / slope
            is_cut = ~is_bracketed & (slope > 0) & (np.abs(change) > _REACH * step)
            step = np.where(is_open & is_cut, _REACH * step, step)
            newton = x + np.where(is_cut, np.sign(change) * step, change)
            is_useful = (low < newton) & (newton < high)
            is_useful &= ~is_bracketed | (np.abs(newton - x) < 0.5 * last)
            other = np.where(is_bracketed, (low + high) / 2, x + np.where(is_above, -step, step))
            step = np.where(is_open & ~is_useful & ~is_bracketed, _EXPANSION * step, step)
            following = np.where(is_open, np.where(is_useful, newton, other), x)
            x, last = following, np.abs(following - x)
    return x, is_root
