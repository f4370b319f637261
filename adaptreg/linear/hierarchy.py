"""The Galerkin matrices of a locally refined mesh, each only where its level differs from the last.

Level g is spanned by the vertices up to generation g; a younger one takes the mean of its parents.
A vertex is smoothed from its own generation up to its youngest neighbour's, its *reach*. It is
*kept* on a level as long as a neighbour is smoothed. On a graded mesh each vertex is so kept on a
few levels on average, however many there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from adaptreg.compiled import kernel
from adaptreg.domain.halo import Halo, first_number
from adaptreg.linear.nesting import Nesting
from adaptreg.linear.sparse import Rows
from adaptreg.parallel import anywhere, largest


@dataclass(frozen=True)
class Layer:
    """What one level is, whatever the matrix's values.

    Attributes:
        smoothed: (kept,), which of its vertices are smoothed. The others' rows are incomplete.
        prolongation: From the level below, or None on the coarsest.
        entering: The entries of the finest matrix that first count on this level, with their
            places in that matrix as values. None if there is none on any rank, or all are.
    """

    smoothed: np.ndarray
    prolongation: Rows | None
    entering: Rows | None


class Hierarchy:
    """The levels of the linear functions, finest first. All methods are collective.

    Args:
        comm: The ranks.
        nesting: The vertices.
        pattern: The matrix on the vertices, with an entry for every edge.

    Attributes:
        layers: The levels.
        slots: Where each vertex stands for the last time, if the levels' vectors are joined.
    """

    def __init__(self, comm: MPI.Comm, nesting: Nesting, pattern: Rows) -> None:
        self._comm, generations = comm, nesting.lineage.generations
        owned, finest = len(generations), int(largest(comm, generations))
        neighbours = Halo(comm, owned, pattern.columns)
        parents = Halo(comm, owned, nesting.lineage.parents)
        reach = _largest_around(pattern.starts, neighbours.local, neighbours.extended(generations))
        last = _largest_around(pattern.starts, neighbours.local, neighbours.extended(reach))
        self._is_whole = not anywhere(comm, last < finest)
        if not self._is_whole:
            rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(pattern.starts))
            levels = np.minimum(last[rows], neighbours.extended(last)[neighbours.local])
            by_level = np.argsort(levels, kind="stable")
            bounds = np.append(0, np.cumsum(np.bincount(levels, minlength=finest + 1)))
        free = parents.extended(~nesting.held)
        self.layers: list[Layer] = []
        self.slots, offset = np.empty(owned, dtype=np.uint32), 0
        numbers = np.zeros(owned, dtype=np.int32)
        for level in range(finest + 1):
            kept = np.flatnonzero((generations <= level) & (level <= last))
            prolongation = entering = None
            if level:
                young, coarser = generations[kept] == level, parents.extended(numbers)
                prolongation = Rows(*_interpolation(kept, young, parents.local, coarser, free))
            first = first_number(comm, len(kept))
            numbers[kept] = np.arange(first, first + len(kept))
            self.slots[kept], offset = np.arange(offset, offset + len(kept)), offset + len(kept)
            if not self._is_whole and anywhere(comm, bounds[level + 1] - bounds[level]):
                entries = by_level[bounds[level] : bounds[level + 1]]
                counts = np.bincount(numbers[rows[entries]] - first, minlength=len(kept))
                columns = neighbours.extended(numbers)[neighbours.local[entries]]
                entering = Rows(np.append(0, np.cumsum(counts)), columns, entries)
            smoothed = (reach[kept] >= level) & free[kept]
            self.layers.insert(0, Layer(smoothed, prolongation, entering))

    def matrices(self, finest: PETSc.Mat, values: np.ndarray) -> Iterator[PETSc.Mat]:
        """The matrix of each level, for the `finest` with these `values`.

        Each lives until the next is asked for, and the last is the caller's. The first is `finest`
        itself if all vertices are on it.
        """
        matrix = finest if self._is_whole else None
        above = None
        for layer in self.layers:
            size = len(layer.smoothed)
            if above is not None and above.prolongation is not None:
                finer, matrix = matrix, galerkin(self._comm, matrix, above.prolongation, size)
                if finer is not None and finer is not finest:
                    finer.destroy()
            if layer.entering is not None:
                rows = layer.entering._replace(values=values[layer.entering.values])
                entering = rows.as_petsc(self._comm, size)
                if matrix is not None:
                    entering.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                    matrix.destroy()
                matrix = entering
            above = layer
            yield matrix


def galerkin(comm: MPI.Comm, matrix: PETSc.Mat, prolongation: Rows, owned: int) -> PETSc.Mat:
    """PᵀAP, of which this rank owns so many rows. Collective."""
    factor = prolongation.as_petsc(comm, owned)
    product = matrix.ptap(factor)
    factor.destroy()
    return product


@kernel
def _largest_around(starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The largest of the `values`, which are not negative, in the columns of each row."""
    found = np.zeros(len(starts) - 1, values.dtype)
    for i in range(len(found)):
        for k in range(starts[i], starts[i + 1]):
            found[i] = max(found[i], values[columns[k]])
    return found


@kernel
def _interpolation(
    kept: np.ndarray, young: np.ndarray, parents: np.ndarray, numbers: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row for each `kept` vertex: half of both `parents` if it is `young`, else all of itself.

    The columns are the vertices' `numbers`. An entry is zero unless both its vertices are `free`.
    """
    starts, k = np.zeros(len(kept) + 1, np.int32), 0
    columns, values = np.empty(2 * len(kept), np.int32), np.empty(2 * len(kept))
    for row in range(len(kept)):
        vertex = kept[row]
        if young[row]:
            a, b = parents[vertex, 0], parents[vertex, 1]
            if numbers[a] > numbers[b]:
                a, b = b, a
            columns[k], values[k] = numbers[a], 0.5 * (free[vertex] and free[a])
            columns[k + 1], values[k + 1] = numbers[b], 0.5 * (free[vertex] and free[b])
        else:
            columns[k], values[k] = numbers[vertex], free[vertex]
        k += 1 + young[row]
        starts[row + 1] = k
    return starts, columns[:k], values[:k]
