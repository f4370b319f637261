"""Split the *ears* of a mesh: the cells that have two sides on one smooth shape.

Curving both sides would open the angle between them to 180°, where the cell's map is singular.
"""

import numpy as np

from adaptreg.common.halo import Halo, fetch, global_offset
from adaptreg.common.mpi import with_ghosts
from adaptreg.mesh.creation import build_mesh
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.mapping import element_of
from adaptreg.mesh.outline import units
from adaptreg.mesh.simplex import barycentric
from adaptreg.mesh.straight import with_nodes

# Two sides meet at a corner if the cosine between their normals is below this.
_CORNER = 0.3


def find_ears(cells: Cells, sides: np.ndarray) -> np.ndarray:
    """The cells of which two of these `sides` meet at a wide angle."""
    normals = np.zeros((cells.count, cells.dim + 1, cells.dim))
    normals[cells.split(sides)] = units(cells.normals(sides))
    return np.flatnonzero((np.triu(normals @ normals.swapaxes(1, 2), 1) > _CORNER).any(axis=(1, 2)))


class EarSplit:
    """The `mesh` in which each of the `ears` is split at its barycentre. Collective throughout."""

    def __init__(self, cells: Cells, ears: np.ndarray) -> None:
        comm, dim, vertex_map = cells.comm, cells.dim, cells.mesh.topology.index_map(0)
        x = np.zeros((vertex_map.size_local + vertex_map.num_ghosts, 3))
        x[cells.entities(0)] = cells.mesh.geometry.x[cells.nodes]
        x = np.vstack([x[: vertex_map.size_local], cells.midpoints(ears)])[:, :dim]
        numbers = global_offset(comm, len(x)) + np.arange(len(x))
        old, new = np.split(numbers, [vertex_map.size_local])
        # Child k has the midpoint in place of vertex k, and keeps side k.
        whole = np.setdiff1d(np.arange(cells.count), ears)
        parents = np.append(whole, np.repeat(ears, dim + 1))
        is_new = np.zeros((len(parents), dim + 1), dtype=bool)
        is_new[len(whole) :] = np.tile(np.eye(dim + 1), (len(ears), 1))
        children = with_ghosts(vertex_map, 1.0 * old).astype(np.int64)[cells.entities(0)[parents]]
        children[is_new] = np.repeat(new, dim + 1)
        self.mesh = build_mesh(comm, np.ascontiguousarray(x), children)
        topology = self.mesh.topology
        origins = np.array(topology.original_cell_index[: topology.index_map(dim).size_local])
        if cells.mapping.degree > 1:
            element = element_of(cells.mesh)
            shapes = np.where(is_new[..., None], 1 / (dim + 1), np.eye(dim + 1))
            nodes = cells.mapping.positions(parents, barycentric(element.points) @ shapes)
            self.mesh = with_nodes(self.mesh, element, fetch(comm, nodes[..., :dim], origins))
        parents = fetch(comm, global_offset(comm, cells.count) + parents, origins)
        self._count, self._halo = cells.count, Halo(comm, cells.count, parents)
        self._is_kept = fetch(comm, 1 * (is_new == is_new.any(axis=1, keepdims=True)), origins) > 0

    def cells(self, where: np.ndarray) -> np.ndarray:
        """The children of the old cells `where`."""
        return np.flatnonzero(self._marks(where, 1)).astype(np.int32)

    def sides(self, where: np.ndarray) -> np.ndarray:
        """The new sides that coincide with the old sides `where`."""
        return np.flatnonzero(self._marks(where, self._is_kept.shape[1]) * self._is_kept)

    def _marks(self, where: np.ndarray, width: int) -> np.ndarray:
        marks = np.zeros((self._count, width), dtype=np.int8)
        marks.flat[where] = 1
        return self._halo.with_ghosts(marks)[self._halo.local]
