"""Turn an algebraic residual r into a field τ with ∫ τ·∇v = r(v) for every discrete v.

The action of r on the linear interpolant of v is represented by a flow along the cells' edges. The
rest of v vanishes at the corners and is lifted cell by cell. docs/inexact.md, §1, has the proof.
"""

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from adaptreg.common.jit import kernel
from adaptreg.common.mpi import accumulate, global_max, with_ghosts
from adaptreg.fem.spaces import Lagrange, gradient_modes
from adaptreg.linear.graph_flow import GraphFlow
from adaptreg.mesh.simplex import barycentric

# Flow should avoid poor conductors, but its own solve must stay accurate.
_MIN_CONDUCTANCE = 1e-12


class ResidualLifting:
    """Lifts residuals on one space, with a small weighted norm. All methods are collective.

    Args:
        space: The functions v. A cell's first dim + 1 nodes are its *corners*.
        constrained_dofs: The owned dofs at which they vanish.
        inverse_tangents: (n, dim, dim), the W⁻¹ of the norm ‖W^-½ τ‖ that should be small.
    """

    def __init__(
        self, space: Lagrange, constrained_dofs: np.ndarray, inverse_tangents: np.ndarray
    ) -> None:
        self._space, cells = space, space.cells
        pairs, tangents, self._hats, self._by_edge, self._by_node = _tables(space.element)
        conductances = _conductances(cells.jacobians, inverse_tangents, cells.volumes, tangents)
        least = _MIN_CONDUCTANCE * global_max(cells.comm, conductances)
        np.maximum(conductances, least, out=conductances)
        ends = space.cell_dofs.take(pairs.ravel(), axis=1).reshape(-1, 2)
        self._flows = GraphFlow(
            cells.comm, space.index_map, ends, conductances.ravel(), constrained_dofs
        )
        self._others = space.cell_dofs[:, cells.dim + 1 :]
        if len(self._hats):
            weights = np.repeat(conductances.sum(axis=1, keepdims=True), len(self._hats), axis=1)
            self._shares = (
                weights / accumulate(space.index_map, self._others, weights)[self._others]
            )

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """The modes (n, modes of the gradients, dim) of τ, for the owned part of a `residual`."""
        space, cells = self._space, self._space.cells
        supplies, pulled = np.append(residual, np.zeros(space.index_map.num_ghosts)), 0.0
        if len(self._hats):
            shares = self._shares * with_ghosts(space.index_map, residual)[self._others]
            corners, moved = space.cell_dofs[:, : cells.dim + 1], shares @ self._hats
            supplies += np.bincount(corners.ravel(), moved.ravel(), minlength=len(supplies))
            pulled = shares @ self._by_node
        pulled += self._flows.solve(supplies).reshape(-1, len(self._by_edge)) @ self._by_edge
        modes = pulled.reshape(cells.count, self._by_edge.shape[1] // cells.dim, cells.dim)
        return _piola_transform(modes, cells.jacobians, cells.volumes)

    def destroy(self) -> None:
        """Free what PETSc holds."""
        self._flows.destroy()


@cache
def _tables(element: Any) -> tuple[np.ndarray, ...]:
    """The tables of one reference cell.

    Returns:
        The pairs of corners and the vectors between them, the linear interpolation (others,
        corners) at the other nodes, and the fields that act on v as the difference along each edge
        and as the error of that interpolation at each other node.
    """
    points = np.array(element.basix_element.points)
    width, nodes = points.shape[1] + 1, np.eye(len(points))
    first, second = (pairs := np.array(list(combinations(range(width), 2)))).T
    hats = barycentric(points[width:]) @ np.linalg.inv(barycentric(points[:width]))
    fields = np.linalg.pinv(gradient_modes(element).reshape(len(points), -1), 1e-10).T
    by_edge, by_node = nodes[first] - nodes[second], nodes[width:] - hats @ nodes[:width]
    return pairs, points[first] - points[second], hats, by_edge @ fields, by_node @ fields


@kernel
def _conductances(
    jacobians: np.ndarray, inverse_tangents: np.ndarray, volumes: np.ndarray, tangents: np.ndarray
) -> np.ndarray:
    """(n, edges): the reciprocal of ‖W^-½ τ‖² for a unit flow along each edge, or else 0."""
    dim, found, t = tangents.shape[1], np.empty((len(volumes), len(tangents))), np.empty(3)
    for c in range(len(volumes)):
        for e in range(len(tangents)):
            for i in range(dim):
                t[i] = 0.0
                for j in range(dim):
                    t[i] += jacobians[c, i, j] * tangents[e, j]
            square = 0.0
            for i in range(dim):
                for j in range(dim):
                    square += t[i] * inverse_tangents[c, i, j] * t[j]
            found[c, e] = volumes[c] / square if np.isfinite(volumes[c] / square) else 0.0
    return found


@kernel
def _piola_transform(pulled: np.ndarray, jacobians: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    modes = np.zeros(pulled.shape)
    for c in range(len(volumes)):
        for m in range(pulled.shape[1]):
            for i in range(pulled.shape[2]):
                for j in range(pulled.shape[2]):
                    modes[c, m, i] += jacobians[c, i, j] * pulled[c, m, j]
                modes[c, m, i] /= volumes[c]
    return modes
