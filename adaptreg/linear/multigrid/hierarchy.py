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

from adaptreg.common.halo import Halo, fetch, first_number
from adaptreg.common.jit import kernel
from adaptreg.common.mpi import anywhere, global_indices, largest
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.multigrid.csr import Rows
from adaptreg.mesh.simplex import barycentric
from adaptreg.mesh.transfer import Lineage, lineage_of


@dataclass(frozen=True)
class Nesting:
    """What multigrid knows of a space.

    Attributes:
        lineage: The descent of the vertices. Generation 0 is the coarsest level.
        held: (vertices,), whether corrections vanish there.
        embedding: From vertex values to unknowns, or None if they are the same.
    """

    lineage: Lineage
    held: np.ndarray
    embedding: Rows | None


def nest(space: Lagrange, held: np.ndarray) -> Nesting:
    """The nesting of a `space` whose corrections vanish at the owned `held`. Collective."""
    cells, is_held = space.cells, np.zeros(space.owned, dtype=bool)
    comm, vertex_map, is_held[held] = cells.comm, cells.mesh.topology.index_map(0), True
    lineage = _with_larger_base(space, lineage_of(cells))
    hats = barycentric(space.space.element.basix_element.points)
    if np.array_equal(hats, np.eye(cells.dim + 1)):
        unknowns = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int32)
        unknowns[cells.entities(0)] = space.unknowns
        unknowns, vertices = unknowns[: space.owned], np.empty(space.owned, dtype=np.int32)
        vertices[unknowns] = np.arange(space.owned)
        parents = fetch(comm, unknowns + space.index_map.local_range[0], lineage.parents[vertices])
        return Nesting(Lineage(lineage.generations[vertices], parents), is_held, None)
    places = np.empty(space.owned + space.index_map.num_ghosts, dtype=np.int64)
    places[space.unknowns.ravel()] = np.arange(space.unknowns.size)
    owners, nodes = np.divmod(places[: space.owned], len(hats))
    columns, weights = global_indices(vertex_map)[cells.entities(0)[owners]], hats[nodes]
    order = np.argsort(columns, axis=1)
    columns, weights = (np.take_along_axis(a, order, axis=1) for a in (columns, weights))
    inside = weights > 1e-12
    halo = Halo(comm, vertex_map.size_local, columns[inside & is_held[:, None]])
    counts = np.bincount(halo.local, minlength=vertex_map.size_local + halo.count)
    halo.add(counts[vertex_map.size_local :], counts)
    held_vertices, columns = counts[: vertex_map.size_local] > 0, columns[inside]
    starts = np.append(0, np.cumsum(inside.sum(axis=1)))
    values = weights[inside] * ~fetch(comm, held_vertices, columns)
    return Nesting(
        lineage, held_vertices, Rows(starts.astype(np.int32), columns.astype(np.int32), values)
    )


def _with_larger_base(space: Lagrange, lineage: Lineage) -> Lineage:
    """Merge the first generations while factoring them costs less than a cycle.

    A finer coarsest level resolves more of the coefficients.
    """
    comm, generations = space.cells.comm, lineage.generations
    counts = np.bincount(generations, minlength=int(largest(comm, generations)) + 1)
    sizes = np.cumsum(comm.allreduce(counts))
    base = max(np.searchsorted(sizes, min(sizes[-1] / 16, 4 * sizes[-1] ** 0.5), "right") - 1, 0)
    return Lineage(np.maximum(generations - int(base), 0), lineage.parents)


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
