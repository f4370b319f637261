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
        parents = Halo(comm, owned, np.sort(nesting.lineage.parents, axis=1))
        reach = _largest_around(pattern, neighbours, generations)
        last = _largest_around(pattern, neighbours, reach)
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
                young = generations[kept] == level
                ends = np.where(young[:, None], parents.local[kept], kept[:, None])
                prolongation = _interpolation(
                    young, parents.extended(numbers)[ends], free[ends] & free[kept, None]
                )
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


def _largest_around(pattern: Rows, neighbours: Halo, values: np.ndarray) -> np.ndarray:
    around = neighbours.extended(values)[neighbours.local]
    return np.maximum.reduceat(around, pattern.starts[:-1]) if len(values) else values


def _interpolation(young: np.ndarray, columns: np.ndarray, free: np.ndarray) -> Rows:
    """`young` rows take half of both `columns` (rows, 2), the others all of the first."""
    used = np.column_stack([np.ones_like(young), young])
    starts = np.append(0, np.cumsum(1 + young)).astype(np.int32)
    return Rows(starts, columns[used], (free * np.where(young, 0.5, 1.0)[:, None])[used])
