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
"""Replaces the global number of a facet whose normal flux is free."""
NEUMANN = -2
"""Replaces the global number of a facet whose normal flux is given."""


class Patches(NamedTuple):
    """All patches that a rank solves.

    Attributes:
        corners: (corners,), patch by patch, each after its parent in the tree.
        corner_sides: (corners, dim). Each side's facet in the patch, from 1 and negative if
            it points into the cell, or 0 on the Neumann boundary. The facets of the tree come
            first, in the order of the corners that they connect to their parents.
        table: (patches, 4): first corner, number of corners, of facets and of tree facets.
    """

    corners: np.ndarray
    corner_sides: np.ndarray
    table: np.ndarray


class Sweep(NamedTuple):
    """The order in which one pass over blocks of cells solves the patches.

    A patch is solved as soon as its last cell is condensed. Neighbours have close numbers, so only
    a `window` of cells is needed at a time. Cell c has the row c mod `window` there, and the
    received corners follow.

    Attributes:
        patches: With those rows in place of cells, sorted by block and then by number of facets.
        starts: (blocks + 1,), the first patch of each block.
        finished: (blocks,), after each block, the number of blocks whose patches are all solved.
        block: The number of cells in a block.
        window: The number of cells in memory: a multiple of `block`, or all.
    """

    patches: Patches
    starts: np.ndarray
    finished: np.ndarray
    block: int
    window: int


def plan_sweep(
    vertices: np.ndarray, facets: np.ndarray, vertex_count: int, cell_count: int, block: int
) -> Sweep:
    """The sweep over the patches of the vertices below `vertex_count`.

    Args:
        vertices: (cells, dim + 1), in sorted frames.
        facets: (cells, dim + 1), global facet numbers, or DIRICHLET or NEUMANN.
        vertex_count: Corners at later vertices are left out.
        cell_count: Later cells are received corners.
        block: The number of cells in a block.
    """
    corners, corner_sides, table = _search(np.require(vertices, np.int32), facets, vertex_count)
    first, last = _block_ranges(corners, table, cell_count, block)
    count = max(-(-cell_count // block), 1)
    order = np.argsort((last.astype(np.int64) << 32) + table[:, 2], kind="stable")
    needed = np.arange(count + 1)
    np.minimum.at(needed, last, first)
    needed = np.minimum.accumulate(needed[::-1])[::-1]
    window = min(int((np.arange(count) - needed[:-1]).max() + 1) * block, cell_count)
    _to_window(corners, cell_count, window)
    starts = np.searchsorted(last[order], np.arange(count + 1))
    return Sweep(Patches(corners, corner_sides, table[order]), starts, needed[1:], block, window)


@kernel
def _block_ranges(
    corners: np.ndarray, table: np.ndarray, cell_count: int, block: int
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of each patch's first and last owned cell."""
    first, last = np.empty(len(table), np.int32), np.empty(len(table), np.int32)
    for patch in range(len(table)):
        low, high = cell_count, 0
        for i in range(table[patch, 0], table[patch, 0] + table[patch, 1]):
            cell = corners[i] >> 2
            if cell < cell_count:
                low, high = min(low, cell), max(high, cell)
        first[patch], last[patch] = min(low, high) // block, high // block
    return first, last


@kernel
def _to_window(corners: np.ndarray, cell_count: int, window: int) -> None:
    for i in range(len(corners)):
        cell = corners[i] >> 2
        row = cell % window if cell < cell_count else window + cell - cell_count
        corners[i] = 4 * row + (corners[i] & 3)


@kernel
def _search(
    vertices: np.ndarray, facets: np.ndarray, vertex_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays of `Patches`, in the order of the vertices."""
    dim = facets.shape[1] - 1
    starts, corners = _group(vertices, vertex_count)
    corner_sides = np.zeros((len(corners), dim), dtype=np.int32)
    keys = np.empty((np.max(np.diff(starts)), dim), dtype=np.int64)
    table, found = np.empty((vertex_count + 1, 4), dtype=np.int32), 0
    for vertex in range(vertex_count):
        start, first, end = starts[vertex], 0, starts[vertex + 1] - starts[vertex]
        around, sides = corners[start : start + end], corner_sides[start : start + end]
        for i in range(end):
            cell, local = around[i] >> 2, around[i] & 3
            for side in range(dim):
                keys[i, side] = facets[cell, side + (side >= local)]
        while first < end:
            if found == len(table):
                table = np.concatenate((table, table))
            last, tree = _grow_tree(around, keys, sides, first, end)
            table[found, 0], table[found, 1], table[found, 3] = start + first, last - first, tree
            table[found, 2] = _number_cycle_facets(keys, sides, first, last, tree)
            first, found = last, found + 1
    return corners, corner_sides, table[:found]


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
    """Number the facets outside the tree, from `count` + 1 on. Return the patch's facet count."""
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
        cells: The sorted cells with a corner that is sent.
        is_sent: (those cells, dim + 1), which of their corners are.
        count: How many corners are received.
    """

    def __init__(
        self, comm: MPI.Comm, vertex_map: IndexMap, vertices: np.ndarray, facets: np.ndarray
    ) -> None:
        self._comm, owned, self.count = comm, vertex_map.size_local, 0
        self.vertices, self.facets = vertices, facets
        cells, local_vertices = np.nonzero(vertices >= owned if comm.size > 1 else vertices[:0])
        self.cells, rows = np.unique(cells, return_inverse=True)
        self.is_sent = vertices[self.cells] >= owned
        if comm.size == 1:
            return
        ghosts = vertices[cells, local_vertices] - owned
        by_owner = np.argsort(vertex_map.owners[ghosts], kind="stable")
        self._corners, ghosts = (rows[by_owner], local_vertices[by_owner]), ghosts[by_owner]
        self._sent = np.bincount(vertex_map.owners[ghosts], minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        columns = vertex_map.ghosts[ghosts], local_vertices[by_owner], facets[cells[by_owner]]
        arrived = send_rows(comm, np.column_stack(columns), self._sent, self._received)
        self.count, self._arrived = len(arrived), (np.arange(len(arrived)), arrived[:, 1].copy())
        others = np.full((self.count, vertices.shape[1]), owned, dtype=vertices.dtype)
        others[self._arrived] = arrived[:, 0] - vertex_map.local_range[0]
        self.vertices = np.vstack([vertices, others])
        self.facets = np.vstack([facets, arrived[:, 2:]])

    def send_corners(self, shared: Condensed, received: Condensed) -> None:
        """Fill the `received` rows, given the `shared` ones of the `cells`. Collective."""
        if self._comm.size > 1:
            rows = np.hstack([shared.blocks[self._corners[0]], shared.loads[self._corners]])
            rows = send_rows(self._comm, rows, self._sent, self._received)
            split = received.blocks.shape[1]
            received.blocks[:], received.loads[self._arrived] = rows[:, :split], rows[:, split:]

    def return_solutions(self, shared: Condensed, received: Condensed) -> None:
        """Set the `shared` loads to the sent corners' solutions, and 0 elsewhere. Collective."""
        if self._comm.size > 1:
            rows, shared.loads[:] = received.loads[self._arrived], 0.0
            shared.loads[self._corners] = send_rows(self._comm, rows, self._received, self._sent)
