"""Galerkin matrices for local multigrid: each level holds only the region that it refines.

Level g is spanned by the vertices up to generation g, and a later vertex takes the mean of its
parents. A vertex is *smoothed* from its own generation up to the latest generation among its
neighbours. It is *kept* on a level as long as a neighbour is smoothed. So on a graded mesh a vertex
is kept on a few levels on average, however many levels there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from adaptreg.common.halo import Halo, fetch, global_offset
from adaptreg.common.jit import kernel
from adaptreg.common.mpi import global_any, global_indices, global_max
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.multigrid.csr import CsrRows
from adaptreg.mesh.simplex import barycentric
from adaptreg.mesh.transfer import ParentVertices, parent_vertices_of


@dataclass(frozen=True)
class NestedSpaces:
    """The nested piecewise linear spaces below a finite element space.

    Attributes:
        parent_vertices: The vertices' parents. Generation 0 is the coarsest level.
        is_constrained: (vertices,), whether corrections vanish there.
        embedding: From vertex values to unknowns, or None if they are the same.
    """

    parent_vertices: ParentVertices
    is_constrained: np.ndarray
    embedding: CsrRows | None


def nested_spaces(space: Lagrange, constrained_dofs: np.ndarray) -> NestedSpaces:
    """The spaces under a `space` with these owned `constrained_dofs`. Collective."""
    cells, is_constrained = space.cells, np.zeros(space.num_owned, dtype=bool)
    comm, vertex_map = cells.comm, cells.mesh.topology.index_map(0)
    is_constrained[constrained_dofs] = True
    tree = _with_finer_coarsest(space, parent_vertices_of(cells))
    hats = barycentric(space.function_space.element.basix_element.points)
    if np.array_equal(hats, np.eye(cells.dim + 1)):
        dofs = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int32)
        dofs[cells.entities(0)] = space.cell_dofs
        dofs, vertices = dofs[: space.num_owned], np.empty(space.num_owned, dtype=np.int32)
        vertices[dofs] = np.arange(space.num_owned)
        parents = fetch(comm, dofs + space.index_map.local_range[0], tree.parents[vertices])
        return NestedSpaces(
            ParentVertices(tree.generations[vertices], parents), is_constrained, None
        )
    positions = np.empty(space.num_local, dtype=np.int64)
    positions[space.cell_dofs.ravel()] = np.arange(space.cell_dofs.size)
    dof_cells, nodes = np.divmod(positions[: space.num_owned], len(hats))
    columns, weights = global_indices(vertex_map)[cells.entities(0)[dof_cells]], hats[nodes]
    order = np.argsort(columns, axis=1)
    columns, weights = (np.take_along_axis(a, order, axis=1) for a in (columns, weights))
    inside = weights > 1e-12
    halo = Halo(comm, vertex_map.size_local, columns[inside & is_constrained[:, None]])
    counts = np.bincount(halo.local, minlength=vertex_map.size_local + halo.count)
    halo.add(counts[vertex_map.size_local :], counts)
    constrained_vertices, columns = counts[: vertex_map.size_local] > 0, columns[inside]
    starts = np.append(0, np.cumsum(inside.sum(axis=1)))
    values = weights[inside] * ~fetch(comm, constrained_vertices, columns)
    embedding = CsrRows(starts.astype(np.int32), columns.astype(np.int32), values)
    return NestedSpaces(tree, constrained_vertices, embedding)


def _with_finer_coarsest(space: Lagrange, parent_vertices: ParentVertices) -> ParentVertices:
    """Merge the first generations while factoring them costs less than a cycle.

    A finer coarsest level resolves more of the coefficients.
    """
    comm, generations = space.cells.comm, parent_vertices.generations
    counts = np.bincount(generations, minlength=int(global_max(comm, generations)) + 1)
    sizes = np.cumsum(comm.allreduce(counts))
    base = max(np.searchsorted(sizes, min(sizes[-1] / 16, 4 * sizes[-1] ** 0.5), "right") - 1, 0)
    return ParentVertices(np.maximum(generations - int(base), 0), parent_vertices.parents)


@dataclass(frozen=True)
class LevelStructure:
    """The part of a level that does not depend on the matrix's values.

    Attributes:
        smoothed: (kept,), which of its vertices are smoothed. The others' rows are incomplete.
        prolongation: From the level below, or None on the coarsest.
        new_entries: The entries of the finest matrix that first count on this level, with their
            places in that matrix as values. None if there is none on any rank, or all are.
    """

    smoothed: np.ndarray
    prolongation: CsrRows | None
    new_entries: CsrRows | None


class Hierarchy:
    """The levels of the linear functions, finest first. All methods are collective.

    Args:
        comm: The ranks.
        spaces: The vertices.
        pattern: The matrix on the vertices, with an entry for every edge.

    Attributes:
        levels: The levels.
        positions: Each vertex's index on its finest level, in the concatenation of the levels'
            vectors from coarse to fine.
    """

    def __init__(self, comm: MPI.Comm, spaces: NestedSpaces, pattern: CsrRows) -> None:
        self._comm, generations = comm, spaces.parent_vertices.generations
        owned, finest = len(generations), int(global_max(comm, generations))
        neighbours = Halo(comm, owned, pattern.columns)
        parents = Halo(comm, owned, spaces.parent_vertices.parents)
        around = partial(_largest_around, pattern.starts, neighbours.local)
        last_smoothed = around(neighbours.with_ghosts(generations))
        last_kept = around(neighbours.with_ghosts(last_smoothed))
        self._is_whole = not global_any(comm, last_kept < finest)
        if not self._is_whole:
            rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(pattern.starts))
            levels = np.minimum(
                last_kept[rows], neighbours.with_ghosts(last_kept)[neighbours.local]
            )
            by_level = np.argsort(levels, kind="stable")
            bounds = np.append(0, np.cumsum(np.bincount(levels, minlength=finest + 1)))
        free = parents.with_ghosts(~spaces.is_constrained)
        self.levels: list[LevelStructure] = []
        self.positions, offset = np.empty(owned, dtype=np.uint32), 0
        numbers = np.zeros(owned, dtype=np.int32)
        for level in range(finest + 1):
            kept = np.flatnonzero((generations <= level) & (level <= last_kept))
            prolongation = new_entries = None
            if level:
                young, coarser = generations[kept] == level, parents.with_ghosts(numbers)
                prolongation = CsrRows(*_interpolation(kept, young, parents.local, coarser, free))
            first = global_offset(comm, len(kept))
            numbers[kept] = np.arange(first, first + len(kept))
            self.positions[kept], offset = np.arange(offset, offset + len(kept)), offset + len(kept)
            if not self._is_whole and global_any(comm, bounds[level + 1] - bounds[level]):
                entries = by_level[bounds[level] : bounds[level + 1]]
                counts = np.bincount(numbers[rows[entries]] - first, minlength=len(kept))
                columns = neighbours.with_ghosts(numbers)[neighbours.local[entries]]
                new_entries = CsrRows(np.append(0, np.cumsum(counts)), columns, entries)
            smoothed = (last_smoothed[kept] >= level) & free[kept]
            self.levels.insert(0, LevelStructure(smoothed, prolongation, new_entries))

    def matrices(self, finest: PETSc.Mat, values: np.ndarray) -> Iterator[PETSc.Mat]:
        """The matrix of each level, for the `finest` with these `values`.

        Each is destroyed when the next is requested, and the caller must destroy the last. The
        first is `finest` itself if that level keeps all vertices.
        """
        matrix = finest if self._is_whole else None
        above = None
        for structure in self.levels:
            size = len(structure.smoothed)
            if above is not None and above.prolongation is not None:
                finer, matrix = matrix, galerkin(self._comm, matrix, above.prolongation, size)
                if finer is not None and finer is not finest:
                    finer.destroy()
            if structure.new_entries is not None:
                rows = structure.new_entries._replace(values=values[structure.new_entries.values])
                new_entries = rows.as_petsc(self._comm, size)
                if matrix is not None:
                    new_entries.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                    matrix.destroy()
                matrix = new_entries
            above = structure
            yield matrix


def galerkin(comm: MPI.Comm, matrix: PETSc.Mat, prolongation: CsrRows, owned: int) -> PETSc.Mat:
    """The Galerkin product PᵀAP, with `owned` rows on this rank. Collective."""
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
