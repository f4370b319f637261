"""Cholesky factors of eight small symmetric matrices at a time, in a `simd` workspace.

A matrix is stored as its packed lower triangle, with row i from `row_start(i)` on. Its *envelope*
gives the first nonzero column of each row. An empty envelope stands for a full matrix.
"""

import numpy as np

from adaptreg.common.jit import subkernel
from adaptreg.common.simd import load, splat, sqrt, store, where

# A pivot this far below its diagonal entry is round-off.
_PIVOT_TOLERANCE = 1e-14
# A large matrix is factored in panels of this many columns, which stay in the cache.
_PANEL, _SMALL = 8, 40


@subkernel
def row_start(i: int) -> int:
    """Where row i of a symmetric matrix begins."""
    return (i * (i + 1)) >> 1


@subkernel
def entry(i: int, j: int) -> int:
    """Where entry (i, j) of a symmetric matrix is."""
    return row_start(max(i, j)) + min(i, j)


@subkernel
def eliminate(a: np.ndarray, envelope: np.ndarray, pivots: int, columns: int, rows: int) -> None:
    """Cholesky-factor the first `pivots` columns, and update those up to `columns`.

    The diagonal of the factor is kept inverted. Rows past the pivots come out forward
    substituted, so a load is passed as one more row. An unknown whose pivot is lost to round-off,
    or which a lane does not have, gets the value 0.
    """
    width = _SMALL if rows <= _SMALL else _PANEL
    for panel in range(0, columns, width):
        end, near = min(panel + width, columns), min(panel + width, rows)
        for j in range(panel, end):
            top = row_start(j)
            value = diagonal = load(a, top + j)
            for k in range(_first(envelope, j), min(j, pivots)):
                value -= load(a, top + k) * load(a, top + k)
            if j < pivots:
                value = where(value > _PIVOT_TOLERANCE * diagonal, 1.0 / sqrt(value), 0.0)
            store(a, top + j, value)
            _update_column(a, j, _first(envelope, j), pivots, j + 1, near)
        for i in range(near, rows, 4):
            last = min(i + 4, rows)
            first = min(_first(envelope, i), _first(envelope, last - 1))
            for j in range(max(panel, first), end):
                _update_column(a, j, max(first, _first(envelope, j)), pivots, i, last)


@subkernel
def substitute_forward(a: np.ndarray, envelope: np.ndarray, pivots: int) -> None:
    """Solve with the factor for a new vector in the row after it."""
    for j in range(pivots):
        _update_column(a, j, _first(envelope, j), pivots, pivots, pivots + 1)


@subkernel
def substitute_back(a: np.ndarray, envelope: np.ndarray, pivots: int, start: int) -> None:
    """Solve with the transposed factor for the vector that `a` holds from `start` on."""
    for j in range(pivots - 1, -1, -1):
        top = row_start(j)
        value = load(a, start + j) * load(a, top + j)
        store(a, start + j, value)
        for k in range(_first(envelope, j), j):
            store(a, start + k, load(a, start + k) - load(a, top + k) * value)


@subkernel
def _first(envelope: np.ndarray, i: int) -> int:
    """The first nonzero column of row i, which must not decrease with i. It is 0 past the end."""
    return envelope[i] if i < len(envelope) else 0


@subkernel
def _update_column(a: np.ndarray, j: int, first: int, pivots: int, i: int, end: int) -> None:
    """Finish column j in the rows from i to the `end`, with the columns from the `first` on."""
    top, depth = row_start(j), min(j, pivots)
    scale = load(a, top + j) if j < pivots else splat(1.0)
    # Four rows at a time share the loads of row j and keep the multipliers busy.
    while i + 3 < end:
        r0, r1, r2, r3 = row_start(i), row_start(i + 1), row_start(i + 2), row_start(i + 3)
        v0, v1, v2, v3 = load(a, r0 + j), load(a, r1 + j), load(a, r2 + j), load(a, r3 + j)
        for k in range(first, depth):
            factor = load(a, top + k)
            v0 -= load(a, r0 + k) * factor
            v1 -= load(a, r1 + k) * factor
            v2 -= load(a, r2 + k) * factor
            v3 -= load(a, r3 + k) * factor
        store(a, r0 + j, v0 * scale)
        store(a, r1 + j, v1 * scale)
        store(a, r2 + j, v2 * scale)
        store(a, r3 + j, v3 * scale)
        i += 4
    for last in range(i, end):
        r0 = row_start(last)
        v0 = load(a, r0 + j)
        for k in range(first, depth):
            v0 -= load(a, r0 + k) * load(a, top + k)
        store(a, r0 + j, v0 * scale)
