"""Find the poles of a coefficient c(x, u) in u, which no iterate may cross."""

from collections.abc import Callable

import numpy as np

# The distances from the start at which c is sampled, in units of the start's size.
_DISTANCES = np.geomspace(1e-6, 1e6, 361)
# The number of candidates, how often the grid zooms in on each, and the growth that marks a pole.
_CANDIDATES, _ZOOMS, _GROWTH = 4, 6, 1e4


def nearest_poles(
    coefficient: Callable[[np.ndarray], np.ndarray], count: int, start: float, unit: float
) -> np.ndarray:
    """For each of `count` places, the first pole from `start` in the direction `unit`, or ±∞.

    The `coefficient` maps values (count, k) of u to values of c, which may be NaN.
    """
    u = np.tile(start + unit * np.append(0, _DISTANCES), (count, 1))
    (bends, sizes), each = _bends(u, coefficient(u)), np.arange(count)
    is_peak = bends >= np.maximum(np.roll(bends, 1, axis=1), np.roll(bends, -1, axis=1))
    is_peak &= bends > 1e-9 * sizes
    tried = min(_CANDIDATES, is_peak.sum(axis=1).max(initial=0))
    poles = np.full(count, np.inf * unit)
    # The nearest candidate comes last.
    for peaks in np.argsort(~is_peak, axis=1, kind="stable").T[:tried][::-1]:
        near, found = u, peaks
        for _ in range(_ZOOMS):
            first, last = (near[each, (found + i).clip(0, near.shape[1] - 1)] for i in (-1, 3))
            near = np.linspace(first, last, 65, axis=1)
            closer = _bends(near, coefficient(near))[0]
            found = closer.argmax(axis=1)
        is_pole = is_peak[each, peaks] & (closer[each, found] > _GROWTH * bends[each, peaks])
        poles[is_pole] = near[is_pole, 32]
    return poles


def _bends(u: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each inner value lies from the chord of its neighbours, or 0, and its size."""
    with np.errstate(all="ignore"):
        share = (u[:, 1:-1] - u[:, :-2]) / (u[:, 2:] - u[:, :-2])
        bends = np.abs(values[:, 1:-1] - values[:, :-2] - share * (values[:, 2:] - values[:, :-2]))
    return np.nan_to_num(bends, posinf=0.0), np.abs(values[:, 1:-1])
