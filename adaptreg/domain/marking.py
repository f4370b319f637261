"""Choose the cells to refine."""

from mpi4py import MPI

import numpy as np

from adaptreg.parallel import largest, total

# Cells that differ only by round-off are marked together, so that the partition has no say.
_TIE = 1e-6


def mark_bulk(comm: MPI.Comm, squares: np.ndarray, fraction: float) -> np.ndarray:
    """The fewest cells, over all ranks, that hold `fraction` of the squared indicators.

    Dörfler's (1996) criterion. Bisection finds the threshold, so nothing is gathered.
    """
    ordered = np.sort(squares)
    tails = np.append(np.cumsum(ordered[::-1])[::-1], 0.0)
    wanted = fraction * total(comm, tails[0]) * (1 - _TIE)
    high = largest(comm, ordered)
    low = 1e-30 * high
    while high > low * (1 + 1e-3 * _TIE):
        middle = np.sqrt(low) * np.sqrt(high)
        if not low < middle < high:
            break
        if total(comm, tails[np.searchsorted(ordered, middle)]) >= wanted:
            low = middle
        else:
            high = middle
    return np.flatnonzero(squares >= low * (1 - _TIE))
