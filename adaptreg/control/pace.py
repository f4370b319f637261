"""Tell a linearization that is slow from one that will not arrive."""

from math import inf, log

MOST_STEPS = 10_000
"""What a scheme that converges linearly may take on one mesh."""


class Pace:
    """Extrapolates the least linearization error so far, from the later half of the steps.

    Args:
        patience: The steps at one ε before which nothing is judged.
    """

    def __init__(self, patience: int) -> None:
        self._patience, self._epsilon = patience, 0.0
        self._least: list[float] = []

    def objection(self, error: float, allowed: float, epsilon: float) -> str:
        """Note a step that has left this `error`. Returns why not to go on, or ""."""
        if epsilon != self._epsilon:
            self._epsilon, self._least = epsilon, []
        least = self._least
        least.append(min(error, least[-1] if least else inf))
        if len(least) < self._patience:
            return ""
        half = len(least) // 2
        if not least[-1] < least[-1 - half]:
            return f"the linearization does not converge: its last {half} steps gained nothing"
        if not 0 < allowed < least[-1]:
            return ""
        needed = half * log(least[-1] / allowed) / log(least[-1 - half] / least[-1])
        if len(least) + needed <= MOST_STEPS:
            return ""
        return (
            f"the linearization is too slow: at the pace of its last {half} steps it would need "
            f"{float(f'{needed:.2g}'):,.0f} more on this mesh"
        )
