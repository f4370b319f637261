"""Stop a solve of a positive definite system by two-sided bounds on its energy error.

For iterates x and y with the residuals r and s, the squared errors differ by exactly the *decrease*
(y − x)·(r + s). So later iterations bound the error of x from below, and with any upper bound on
the error of y, the *remainder*, from above. Ern and Vohralík (2013, §4) look ahead in this way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from adaptreg.common.mpi import global_sum
from adaptreg.linear.krylov import Krylov, matvec
from adaptreg.linear.matrices import diagonal_of

# The upper bound is at most this many times the lower one, unless the solver is cut short.
_SHARPNESS = 2.0
# An iterate is dropped once its lower bound reaches this share of the tolerance.
_DISCARD_FRACTION = 0.9


class Remainder(NamedTuple):
    """A `field` and an `outflow` that lift a residual. Their `norm` bounds the energy error."""

    field: np.ndarray
    norm: float
    outflow: np.ndarray | None = None


@dataclass(frozen=True)
class BoundedIterate:
    """An iterate with bounds on its error.

    Attributes:
        values: Its owned entries.
        ahead: The owned entries of a later iterate, or `values` again.
        decrease: The squared error of `values` minus that of `ahead`.
        remainder: The lifting of the residual of `ahead`.
        is_last: Whether the solver has stalled, or has stopped by its own limit or tolerance.
    """

    values: np.ndarray
    ahead: np.ndarray
    decrease: float
    remainder: Remainder
    is_last: bool

    @property
    def lower(self) -> float:
        """The error is at least this."""
        return max(self.decrease, 0.0) ** 0.5

    @property
    def upper(self) -> float:
        """The error is at most this."""
        return max(self.decrease + self.remainder.norm**2, 0.0) ** 0.5


class LookAhead:
    """Solves one system, and bounds an iterate's error by later ones. All methods are collective.

    Args:
        krylov: The solver.
        load: The owned entries of the right side.
        lift: Gives the remainder of a residual.
    """

    def __init__(
        self, krylov: Krylov, load: np.ndarray, lift: Callable[[np.ndarray], Remainder]
    ) -> None:
        self._krylov, self._load, self._lift = krylov, load, lift
        self._comm = krylov.matrix.comm.tompi4py()
        self._monitor = EnergyMonitor(krylov.matrix, load)

    def solve_with_bounds(
        self, tolerance: Callable[[float], float], start: np.ndarray | None = None
    ) -> BoundedIterate:
        """An iterate with an error of at most `tolerance`(energy norm of the solution)."""
        return self._run(tolerance, start, None)

    def bound_error(self, values: np.ndarray) -> BoundedIterate:
        """Bound the error of any `values`."""
        stored = values, self._load - matvec(self._krylov.matrix, values)
        return self._run(lambda size: np.inf, values, stored)

    def _run(
        self,
        tolerance: Callable[[float], float],
        start: np.ndarray | None,
        stored: tuple[np.ndarray, np.ndarray] | None,
    ) -> BoundedIterate:
        comm, found, is_given = self._comm, None, stored is not None

        def decrease_to(x: np.ndarray, residual: np.ndarray) -> float:
            if stored is None:
                return np.inf
            return global_sum(comm, (x - stored[0]) @ (stored[1] + residual))

        def has_converged(x: np.ndarray, residual: np.ndarray) -> bool:
            nonlocal stored, found
            if self._monitor.has_stalled(x, residual):
                return True
            allowed, decrease = tolerance(self._monitor.size), decrease_to(x, residual)
            if stored is None or decrease > (_DISCARD_FRACTION * allowed) ** 2:
                stored = x, residual
                return False
            candidate = BoundedIterate(stored[0], x, decrease, self._lift(residual), False)
            if candidate.upper <= min(allowed, _SHARPNESS * candidate.lower):
                found = candidate
            return found is not None

        x = self._krylov.run(self._load, has_converged, start)
        if found is not None:
            return found
        residual = self._load - matvec(self._krylov.matrix, x)
        if not is_given or stored is None:
            stored = x, residual
        return BoundedIterate(stored[0], x, decrease_to(x, residual), self._lift(residual), True)


class EnergyMonitor:
    """Tracks the energy error over the iterates of one system. All methods are collective.

    Attributes:
        size: A lower bound on the energy norm of the solution.
        decrease: The decrease of the squared error between the last two iterates.
    """

    def __init__(self, matrix: PETSc.Mat, load: np.ndarray) -> None:
        self._comm, self._load = matrix.comm.tompi4py(), load
        self._last, self.size, self.decrease = (np.zeros_like(load), load), 0.0, np.inf
        self._diagonal = diagonal_of(matrix)

    def has_stalled(self, x: np.ndarray, residual: np.ndarray) -> bool:
        """Record an iterate, and say whether it is as good as round-off allows."""
        (before, its_residual), self._last = self._last, (x, residual)
        sums = [
            (x - before) @ (its_residual + residual),
            x @ self._load + x @ residual,
            np.einsum("i,i,i", x, x, self._diagonal),
            np.einsum("i,i", residual, residual / self._diagonal),
        ]
        self.decrease, square, scale, residual_square = self._comm.allreduce(np.array(sums))
        self.size = max(square, 0.0) ** 0.5
        return bool(abs(self.decrease) <= 1e-30 * scale or residual_square <= 1e-31 * scale)
