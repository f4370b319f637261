"""Find the vertex patches, and a spanning tree in each.

A *corner* is a cell at one of its vertices, numbered 4 × cell + vertex. Its *sides* are
the dim sides that touch that vertex. A patch is a set of corners at one vertex that are connected
through facets, so a vertex where the mesh touches itself has several.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from adaptreg.common.halo import send_rows
from adaptreg.common.jit import kernel, subkernel
from adaptreg.equilibration.condensation import Condensed

DIRICHLET = -1
"""Stands for the number of a boundary facet whose flux is free."""
NEUMANN = -2
"""Stands for the number of a boundary facet whose flux is given."""
# Patches are sorted by size within blocks of this many, which keeps their cells in the cache.
_BLOCK = 1024


class Patches(NamedTuple):
    """All patches that a rank solves.

    Attributes:
        corners: (corners,), patch by patch, each after its parent in the tree.
        corner_sides: (corners, dim). Each side's facet in the patch, from 1 and negative if
            it points into the cell, or 0 on the Neumann boundary. The facets of the tree come
            first, in the order of the corners whose way to the root they begin.
        table: (patches, 4): first corner, number of corners, of facets and of tree facets.
    """

    corners: np.ndarray
    corner_sides: np.ndarray
    table: np.ndarray


def find_patches(vertices: np.ndarray, facets: np.ndarray, vertex_count: int) -> Patches:
    """The patches of the vertices below `vertex_count`, with equal ones next to each other.

    Args:
        vertices: (cells, dim + 1), in sorted frames.
        facets: (cells, dim + 1), global facet numbers, or DIRICHLET or NEUMANN.
        vertex_count: Corners at later vertices are left out.
    """
    corners, corner_sides, table = _search(vertices.astype(np.int32), facets, vertex_count)
    block = np.arange(len(table)) // _BLOCK
    order = np.argsort((block << 32) + table[:, 2], kind="stable")
    return Patches(corners, corner_sides, table[order])


@kernel
def _search(
    vertices: np.ndarray, facets: np.ndarray, vertex_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    dim = facets.shape[1] - 1
    starts, corners = _group(vertices, vertex_count)
    corner_sides = np.zeros((len(corners), dim), dtype=np.int32)
    table = np.empty((len(corners), 4), dtype=np.int32)
    keys = np.empty((len(corners), dim), dtype=np.int64)
    for i in range(len(corners)):
        cell, vertex = corners[i] >> 2, corners[i] & 3
        for side in range(dim):
            keys[i, side] = facets[cell, side + (side >= vertex)]
    found = 0
    for vertex in range(vertex_count):
        first = starts[vertex]
        while first < starts[vertex + 1]:
            last, tree = _grow_tree(corners, keys, corner_sides, first, starts[vertex + 1])
            table[found, 0], table[found, 1], table[found, 3] = first, last - first, tree
            table[found, 2] = _number_cycle_facets(keys, corner_sides, first, last, tree)
            first, found = last, found + 1
    return corners, corner_sides, table[:found].copy()


@kernel
def _group(vertices: np.ndarray, vertex_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort the corners by vertex, by counting."""
    starts = np.zeros(vertex_count + 2, dtype=np.int64)
    for vertex in vertices.ravel():
        if vertex < vertex_count:
            starts[vertex + 2] += 1
    for vertex in range(vertex_count):
        starts[vertex + 2] += starts[vertex + 1]
    corners = np.empty(starts[-1], dtype=np.int32)
    for cell in range(len(vertices)):
        for local_vertex in range(vertices.shape[1]):
            vertex = vertices[cell, local_vertex]
            if vertex < vertex_count:
                corners[starts[vertex + 1]] = 4 * cell + local_vertex
                starts[vertex + 1] += 1
    return starts, corners


@subkernel
def _grow_tree(
    corners: np.ndarray, keys: np.ndarray, corner_sides: np.ndarray, first: int, end: int
) -> tuple[int, int]:
    """Move one patch to the front, breadth first. Return its end and its tree's facet count."""
    dim, tree = keys.shape[1], 0
    # Where flux may leave the patch, the tree has its root there.
    root, side = _find(keys, DIRICHLET, first, end)
    if root >= 0:
        _swap(corners, keys, first, root)
        corner_sides[first, side] = tree = 1
    parent, last = first, first + 1
    while parent < last:
        for outward in range(dim):
            if keys[parent, outward] >= 0 and corner_sides[parent, outward] == 0:
                child, side = _find(keys, keys[parent, outward], last, end)
                if child >= 0:
                    _swap(corners, keys, last, child)
                    tree += 1
                    corner_sides[last, side], corner_sides[parent, outward] = tree, -tree
                    last += 1
        parent += 1
    return last, tree


@subkernel
def _number_cycle_facets(
    keys: np.ndarray, corner_sides: np.ndarray, first: int, last: int, count: int
) -> int:
    for i in range(first, last):
        for side in range(keys.shape[1]):
            if corner_sides[i, side] == 0 and keys[i, side] != NEUMANN:
                count += 1
                corner_sides[i, side] = count
                if keys[i, side] >= 0:
                    other, other_side = _find(keys, keys[i, side], i + 1, last)
                    corner_sides[other, other_side] = -count
    return count


@subkernel
def _find(keys: np.ndarray, key: int, first: int, end: int) -> tuple[int, int]:
    for i in range(first, end):
        for side in range(keys.shape[1]):
            if keys[i, side] == key:
                return i, side
    return -1, -1


@subkernel
def _swap(corners: np.ndarray, keys: np.ndarray, i: int, j: int) -> None:
    corners[i], corners[j] = corners[j], corners[i]
    for side in range(keys.shape[1]):
        keys[i, side], keys[j, side] = keys[j, side], keys[i, side]


class PatchExchange:
    """Sends corners to the rank that owns their vertex, and brings the solutions back.

    A received corner becomes one more cell after the rank's own, with only that vertex in use.

    Attributes:
        vertices: (owned + received cells, dim + 1).
        facets: Likewise.
    """

    def __init__(
        self, comm: MPI.Comm, vertex_map: IndexMap, vertices: np.ndarray, facets: np.ndarray
    ) -> None:
        self._comm, self._num_owned, owned = comm, len(vertices), vertex_map.size_local
        self.vertices, self.facets = vertices, facets
        if comm.size == 1:
            return
        cells, local_vertices = np.nonzero(vertices >= owned)
        ghosts = vertices[cells, local_vertices] - owned
        by_owner = np.argsort(vertex_map.owners[ghosts], kind="stable")
        self._cells, self._vertices = cells[by_owner], local_vertices[by_owner]
        ghosts = ghosts[by_owner]
        self._sent = np.bincount(vertex_map.owners[ghosts], minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        rows = np.column_stack([vertex_map.ghosts[ghosts], self._vertices, facets[self._cells]])
        rows = send_rows(self._comm, rows, self._sent, self._received)
        self._rows = self._num_owned + np.arange(len(rows))
        self._row_vertices = rows[:, 1].copy()
        self.vertices = np.vstack([vertices, np.full((len(rows), vertices.shape[1]), owned)])
        self.vertices[self._rows, self._row_vertices] = rows[:, 0] - vertex_map.local_range[0]
        self.facets = np.vstack([facets, rows[:, 2:]])

    def send_corners(self, cells: Condensed) -> None:
        """Fill the rows of the received corners. Collective."""
        if self._comm.size > 1:
            rows = np.hstack([cells.blocks[self._cells], cells.loads[self._cells, self._vertices]])
            rows = send_rows(self._comm, rows, self._sent, self._received)
            split = cells.blocks.shape[1]
            cells.blocks[self._num_owned :] = rows[:, :split]
            cells.loads[self._rows, self._row_vertices] = rows[:, split:]

    def receive_solutions(self, cells: Condensed) -> None:
        """Fetch the solutions of the sent corners. Collective."""
        if self._comm.size > 1:
            rows = cells.loads[self._rows, self._row_vertices]
            cells.loads[self._cells, self._vertices] = send_rows(
                self._comm, rows, self._received, self._sent
            )
