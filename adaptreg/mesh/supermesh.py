"""The supermesh of two refinements of one mesh, however each is shared out among the ranks."""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array

from adaptreg.common.halo import Halo, overlapping
from adaptreg.common.mpi import global_indices, global_max
from adaptreg.mesh.creation import build_mesh
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    barycentric,
    barycentric_gradients,
    degree_of,
    mode_count,
    padded,
    polynomials,
    quadrature,
)
from adaptreg.mesh.straight import straight_cells
from adaptreg.mesh.subcells import cut_simplices

# A barycentric coordinate this small is 0.
_ZERO = 1e-9


class Supermesh:
    """Simplices that fill the `new` cells, each inside one `old` cell. Collective throughout."""

    def __init__(self, old: Cells, new: Cells) -> None:
        self.old, self.new, width = old, new, new.dim + 1
        old, new = straight_cells(old), straight_cells(new)
        vertices = old.mesh.geometry.x[old.nodes, : old.dim]
        points = new.mesh.geometry.x[:, : new.dim]
        self._halo = halo = overlapping(
            old.comm, points, vertices.min(axis=1), vertices.max(axis=1)
        )
        olds, news = _candidates(old, new, halo)
        slopes = barycentric_gradients(old.dim) @ halo.with_ghosts(old.inverses)[olds]
        offsets = points[new.nodes[news]] - halo.with_ghosts(vertices[:, :1])[olds]
        inside = offsets @ slopes.transpose(0, 2, 1)
        inside[:, :, 0] += 1
        rows = np.flatnonzero((inside.max(axis=1) > _ZERO).all(axis=1))
        # The corners of each subcell, in the old and in the new cell's coordinates.
        corners = np.concatenate([inside[rows], np.tile(np.eye(width), (len(rows), 1, 1))], axis=2)
        for side in range(width):
            corners, rows = _clipped(corners, rows, side)
        fractions = np.abs(np.linalg.det(corners[:, :, width:]))
        kept = fractions > _ZERO**1.5
        self._olds, self._news = olds[rows[kept]], news[rows[kept]]
        self._in_old, self._in_new = corners[kept, :, :width], corners[kept, :, width:]
        count = len(self._news)
        self._summation = csr_array(
            (np.ones(count), (self._news, np.arange(count))), (new.count, count)
        )
        covered = self._sum(fractions[kept])
        assert np.allclose(covered, 1, atol=1e-3), "The old cells must cover the new ones."
        self._fractions = fractions[kept] / covered[self._news]

    def means(self, values: np.ndarray) -> np.ndarray:
        """The means on the new cells of `values` (old, ...) that are constant on the old ones."""
        return self._sum((self._of_old(values).T * self._fractions).T)

    def project(self, modes: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """A field's projection onto a `degree` on the new cells, and the rms of what it misses."""
        modes = padded(modes, int(global_max(self.new.comm, modes.shape[1])))
        dim, shape, count = self.new.dim, modes.shape[2:], len(self._olds)
        old_degree, width = degree_of(dim, modes.shape[1]), int(np.prod(shape))
        rule = quadrature(dim, 2 * max(old_degree, degree))
        old, new = (
            polynomials(
                highest, (barycentric(rule.points) @ corners)[..., 1:].reshape(-1, dim)
            ).reshape(count, len(rule.weights), mode_count(dim, highest))
            for highest, corners in ((old_degree, self._in_old), (degree, self._in_new))
        )
        values = old @ self._of_old(modes).reshape(count, modes.shape[1], width)
        weights = self._fractions[:, None] * rule.weights
        found = self._sum(new.transpose(0, 2, 1) @ (values * weights[..., None]))
        missed = ((values - new @ found[self._news]) ** 2).sum(axis=2)
        rms = np.sqrt(self._sum((missed * weights).sum(axis=1)))
        return found.reshape(*found.shape[:2], *shape), rms

    def interpolate(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Interpolate the cellwise linear field with the vertex values `corners` (old, dim + 1).

        Returns:
            Its values at the vertices of the new cells, its minimum and maximum (2, new) on each,
            and its means.
        """
        values = np.einsum("pva,pa->pv", self._in_old, self._of_old(corners))
        found = np.empty((self.new.count, self.new.dim + 1))
        subcells, vertices, new_vertices = np.nonzero(self._in_new > 1 - _ZERO)
        found[self._news[subcells], new_vertices] = values[subcells, vertices]
        low, high = found.min(axis=1), found.max(axis=1)
        np.minimum.at(low, self._news, values.min(axis=1))
        np.maximum.at(high, self._news, values.max(axis=1))
        return found, np.array([low, high]), self._sum(values.mean(axis=1) * self._fractions)

    def _of_old(self, rows: np.ndarray) -> np.ndarray:
        """For each subcell, the row of its old cell."""
        return self._halo.with_ghosts(rows)[self._olds]

    def _sum(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return (self._summation @ flat).reshape(self.new.count, *values.shape[1:])


def _candidates(old: Cells, new: Cells, halo: Halo) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of cells whose bounding boxes meet. The `halo` has the old ones of other ranks."""
    x, numbers = old.mesh.geometry.x[:, : old.dim], global_indices(old.mesh.geometry.index_map())
    pairs = _collisions(old.mesh, old.count, new)
    if old.comm.size > 1:
        vertices, nodes = halo.ghosts(x[old.nodes]), halo.ghosts(numbers[old.nodes])
        if halo.count:
            # DOLFINx builds a tree from a mesh only.
            _, first, inverse = np.unique(nodes, return_index=True, return_inverse=True)
            points = vertices.reshape(-1, old.dim)[first]
            others = build_mesh(MPI.COMM_SELF, points, inverse.reshape(nodes.shape))
            more = _collisions(others, halo.count, new)
            more[:, 0] = old.count + others.topology.original_cell_index[more[:, 0]]
            pairs = np.concatenate([pairs, more])
    return pairs[:, 0], pairs[:, 1]


def _collisions(mesh: Mesh, count: int, new: Cells) -> np.ndarray:
    """(pairs, 2), from the first `count` cells of a mesh and the `new` cells."""
    if not (count and new.count):
        return np.zeros((0, 2), dtype=np.int32)
    trees = (
        geometry.bb_tree(whole, new.dim, padding=0.0, entities=np.arange(owned, dtype=np.int32))
        for whole, owned in ((mesh, count), (new.mesh, new.count))
    )
    return np.array(geometry.compute_collisions_trees(*trees))


def _clipped(corners: np.ndarray, rows: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The subcells on which one coordinate is positive. Each edge that crosses 0 is cut there."""
    corners, rows = cut_simplices(corners, rows, side, _ZERO)
    kept = corners[:, :, side].max(axis=1) > _ZERO
    return corners[kept], rows[kept]
