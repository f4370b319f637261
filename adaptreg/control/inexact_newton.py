"""Two controls of an inexact Newton method: its forcing term, and a test for stagnation."""

from dataclasses import replace
from math import inf, isfinite, log

from adaptreg.control.components import ErrorComponents
from adaptreg.control.criteria import Criteria, Thresholds, Tolerance

# The forcing term is this fraction of the algebraic error that is expected to be allowed.
_MARGIN = 0.7
# The range of the first linear tolerance of a solve, in units of gamma_alg times the size of the
# update. A linear problem has no lower limit.
_LOOSEST, _TIGHTEST = 0.5, 0.1
MAX_SLOW_ITERATIONS = 10_000
"""The most iterations on one mesh, for a scheme that converges only linearly."""


class ForcingTerm:
    """Predicts the algebraic error that the next error estimate will allow, from the last one.

    An estimate costs many multigrid cycles, so the linear solver runs until it meets this.
    """

    def __init__(self, criteria: Criteria, tolerance: Tolerance) -> None:
        self._criteria, self._threshold = criteria, Thresholds(criteria, tolerance).algebraic
        self._floor: float | None = None
        self._allowed: float | None = None
        self._resolution, self._is_linear = 1.0, False

    def begin(self, resolution: float, *, is_linear: bool) -> None:
        """Begin a solve on a mesh whose error is about proportional to `resolution`."""
        if self._floor is not None:
            self._floor *= resolution / self._resolution
        self._resolution, self._is_linear, self._allowed = resolution, is_linear, None

    def update(self, errors: ErrorComponents, epsilon: float) -> None:
        """Record the estimate of an iterate of this solve."""
        converged = replace(errors, linearization=0.0, regularization=0.0)
        self._allowed, floor = self._threshold(errors, epsilon), self._threshold(converged, epsilon)
        self._floor = floor if isfinite(floor) else None

    def linear_tolerance(self, size: float) -> float:
        """The algebraic error to solve to, for an update of this `size` in the bound's unit."""
        if self._allowed is not None:
            return _MARGIN * self._allowed
        criteria, floor = self._criteria, self._floor
        share = criteria.gamma_alg * size
        if floor is None:
            floor = share * criteria.gamma_lin * criteria.gamma_reg * self._resolution
        least = 0.0 if self._is_linear else _TIGHTEST * share
        return min(max(_MARGIN * floor, least), _LOOSEST * share)


class StagnationMonitor:
    """Extrapolates the least linearization error so far, from the later half of the iterations.

    Args:
        min_iterations: The iterations at one ε before the first check.
    """

    def __init__(self, min_iterations: int) -> None:
        self._min_iterations, self._epsilon = min_iterations, 0.0
        self._least: list[float] = []

    def check(self, error: float, allowed: float, epsilon: float) -> str:
        """Record an iteration with this `error`. Returns why not to go on, or ""."""
        if epsilon != self._epsilon:
            self._epsilon, self._least = epsilon, []
        least = self._least
        least.append(min(error, least[-1] if least else inf))
        if len(least) < self._min_iterations:
            return ""
        half = len(least) // 2
        if not least[-1] < least[-1 - half]:
            return f"the linearization does not converge: its last {half} steps gained nothing"
        if not 0 < allowed < least[-1]:
            return ""
        needed = half * log(least[-1] / allowed) / log(least[-1 - half] / least[-1])
        if len(least) + needed <= MAX_SLOW_ITERATIONS:
            return ""
        return (
            f"the linearization is too slow: at the pace of its last {half} steps it would need "
            f"{float(f'{needed:.2g}'):,.0f} more on this mesh"
        )
