"""Find the vertex patches, and a spanning tree in each.

A *corner* is a cell at one of its vertices, numbered 4 × cell + vertex. Its *slots* are
the dim sides that touch that vertex. A patch is a set of corners at one vertex that hang together
through facets, so a vertex where the mesh touches itself has several.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from adaptreg.common.halo import send_rows
from adaptreg.common.jit import kernel, step
from adaptreg.equilibration.condensation import Condensed

OPEN = -1
"""Stands for the number of a boundary facet whose flux is free."""
CLOSED = -2
"""Stands for the number of a boundary facet whose flux is given."""
# Patches are sorted by size within runs of this many, which keeps their cells in the cache.
_RUN = 1024


class Patches(NamedTuple):
    """All patches that a rank solves.

    Attributes:
        corners: (corners,), patch by patch, each after its parent in the tree.
        slots: (corners, dim). Each slot's facet in the patch, counted from 1 and negative where
            the facet points into the cell, or 0 where it is closed. The facets of the tree come
            first, in the order of the corners whose way to the root they begin.
        table: (patches, 4): first corner, number of corners, of facets and of tree facets.
    """

    corners: np.ndarray
    slots: np.ndarray
    table: np.ndarray


def find_patches(vertices: np.ndarray, facets: np.ndarray, vertex_count: int) -> Patches:
    """The patches of the vertices below `vertex_count`, with equal ones next to each other.

    Args:
        vertices: (cells, dim + 1), in sorted frames.
        facets: (cells, dim + 1), global facet numbers, or OPEN or CLOSED.
        vertex_count: Corners at later vertices are left out.
    """
    corners, slots, table = _search(vertices.astype(np.int32), facets, vertex_count)
    run = np.arange(len(table)) // _RUN
    return Patches(corners, slots, table[np.argsort((run << 32) + table[:, 2], kind="stable")])


@kernel
def _search(
    vertices: np.ndarray, facets: np.ndarray, vertex_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    dim = facets.shape[1] - 1
    starts, corners = _group(vertices, vertex_count)
    slots = np.zeros((len(corners), dim), dtype=np.int32)
    table = np.empty((len(corners), 4), dtype=np.int32)
    keys = np.empty((len(corners), dim), dtype=np.int64)
    for i in range(len(corners)):
        cell, vertex = corners[i] >> 2, corners[i] & 3
        for slot in range(dim):
            keys[i, slot] = facets[cell, slot + (slot >= vertex)]
    found = 0
    for vertex in range(vertex_count):
        first = starts[vertex]
        while first < starts[vertex + 1]:
            last, tree = _grow_tree(corners, keys, slots, first, starts[vertex + 1])
            table[found, 0], table[found, 1], table[found, 3] = first, last - first, tree
            table[found, 2] = _number_the_rest(keys, slots, first, last, tree)
            first, found = last, found + 1
    return corners, slots, table[:found].copy()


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
        for place in range(vertices.shape[1]):
            vertex = vertices[cell, place]
            if vertex < vertex_count:
                corners[starts[vertex + 1]] = 4 * cell + place
                starts[vertex + 1] += 1
    return starts, corners


@step
def _grow_tree(
    corners: np.ndarray, keys: np.ndarray, slots: np.ndarray, first: int, end: int
) -> tuple[int, int]:
    """Move one patch to the front, breadth first. Return its end and its tree's facet count."""
    dim, tree = keys.shape[1], 0
    # Where flux may leave the patch, the tree drains there.
    root, slot = _find(keys, OPEN, first, end)
    if root >= 0:
        _swap(corners, keys, first, root)
        slots[first, slot] = tree = 1
    parent, last = first, first + 1
    while parent < last:
        for outward in range(dim):
            if keys[parent, outward] >= 0 and slots[parent, outward] == 0:
                child, slot = _find(keys, keys[parent, outward], last, end)
                if child >= 0:
                    _swap(corners, keys, last, child)
                    tree += 1
                    slots[last, slot], slots[parent, outward] = tree, -tree
                    last += 1
        parent += 1
    return last, tree


@step
def _number_the_rest(keys: np.ndarray, slots: np.ndarray, first: int, last: int, count: int) -> int:
    for i in range(first, last):
        for slot in range(keys.shape[1]):
            if slots[i, slot] == 0 and keys[i, slot] != CLOSED:
                count += 1
                slots[i, slot] = count
                if keys[i, slot] >= 0:
                    other, other_slot = _find(keys, keys[i, slot], i + 1, last)
                    slots[other, other_slot] = -count
    return count


@step
def _find(keys: np.ndarray, key: int, first: int, end: int) -> tuple[int, int]:
    for i in range(first, end):
        for slot in range(keys.shape[1]):
            if keys[i, slot] == key:
                return i, slot
    return -1, -1


@step
def _swap(corners: np.ndarray, keys: np.ndarray, i: int, j: int) -> None:
    corners[i], corners[j] = corners[j], corners[i]
    for slot in range(keys.shape[1]):
        keys[i, slot], keys[j, slot] = keys[j, slot], keys[i, slot]


class Exchange:
    """The traffic for patches that cross ranks.

    A borrowed corner becomes one more cell after the rank's own, with only that vertex in use.

    Attributes:
        vertices: (own + borrowed cells, dim + 1).
        facets: Likewise.
    """

    def __init__(
        self, comm: MPI.Comm, vertex_map: IndexMap, vertices: np.ndarray, facets: np.ndarray
    ) -> None:
        self._comm, self._own, owned = comm, len(vertices), vertex_map.size_local
        self.vertices, self.facets = vertices, facets
        if comm.size == 1:
            return
        cells, places = np.nonzero(vertices >= owned)
        ghosts = vertices[cells, places] - owned
        by_owner = np.argsort(vertex_map.owners[ghosts], kind="stable")
        self._cells, self._places, ghosts = cells[by_owner], places[by_owner], ghosts[by_owner]
        self._lent = np.bincount(vertex_map.owners[ghosts], minlength=comm.size)
        self._borrowed = np.array(comm.alltoall(self._lent.tolist()))
        notes = np.column_stack([vertex_map.ghosts[ghosts], self._places, facets[self._cells]])
        notes = send_rows(self._comm, notes, self._lent, self._borrowed)
        self._rows, self._borrowed_places = self._own + np.arange(len(notes)), notes[:, 1].copy()
        self.vertices = np.vstack([vertices, np.full((len(notes), vertices.shape[1]), owned)])
        self.vertices[self._rows, self._borrowed_places] = notes[:, 0] - vertex_map.local_range[0]
        self.facets = np.vstack([facets, notes[:, 2:]])

    def lend(self, cells: Condensed) -> None:
        """Fill the rows of the borrowed corners. Collective."""
        if self._comm.size > 1:
            rows = np.hstack([cells.blocks[self._cells], cells.loads[self._cells, self._places]])
            rows, split = (
                send_rows(self._comm, rows, self._lent, self._borrowed),
                cells.blocks.shape[1],
            )
            cells.blocks[self._own :] = rows[:, :split]
            cells.loads[self._rows, self._borrowed_places] = rows[:, split:]

    def collect(self, cells: Condensed) -> None:
        """Fetch the solutions of the lent corners. Collective."""
        if self._comm.size > 1:
            rows = cells.loads[self._rows, self._borrowed_places]
            cells.loads[self._cells, self._places] = send_rows(
                self._comm, rows, self._borrowed, self._lent
            )
