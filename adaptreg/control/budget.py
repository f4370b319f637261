"""How a tolerance for a whole run is shared among its steps."""

from collections.abc import Sequence

import numpy as np

# Each stretch between breaks of the data gets this much at once, this much more early than late,
# and the rest evenly. The first two pay for fronts that start thinner than any mesh.
_AT_ONCE, _EARLY = 0.2, 0.4
# A step may also draw this share of what earlier ones have left.
_DRAW = 0.1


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
