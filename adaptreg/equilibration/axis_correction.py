"""Fluxes in a body of revolution, which are 2πr times the true ones and so must vanish on the axis.

docs/pullback.md shows that the correction keeps a flux equilibrated.
"""

from functools import cache

import numpy as np
from scipy.linalg import block_diag

from adaptreg.common.jit import multiply_by_kind
from adaptreg.equilibration import orientation
from adaptreg.mesh.axis import Axis
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    barycentric_gradients,
    derivative_modes,
    on_side,
    polynomials,
    quadrature,
    trace_modes,
)


def vanish_on_axis(axis: Axis, degree: int, rows: np.ndarray | slice, modes: np.ndarray) -> None:
    """Correct the `modes` (rows, modes × dim) of a flux on the reference cell, in place.

    The correction is divergence-free. It changes only the highest mode of the normal flux, on the
    sides that end on the axis, and by the same amount from both adjacent cells.
    """
    if axis.radii.shape[1] == 3 and len(some := np.flatnonzero(axis.is_touching[rows])):
        patterns = ((axis.radii[rows][some] == 0) @ [1, 2, 4]).astype(np.int32)
        modes[some] -= multiply_by_kind(_corrections(degree), patterns, modes[some])


def divided_by_radius(
    cells: Cells, degree: int, kinds: np.ndarray, rows: slice, modes: np.ndarray
) -> np.ndarray:
    """The coefficients of a field σ for which 2πrσ has the moments of a flux with these `modes`.

    So σ is the true flux, with the same flow through each revolved facet.
    """
    points, moments, components = _moments(cells.dim, degree)
    where = np.arange(cells.count)[rows]
    radii = cells.mapping.modes(where)[..., -1] @ polynomials(cells.mapping.degree, points).T
    # Nothing passes through the axis itself.
    radii[np.abs(radii) <= 1e-13 * radii.max(axis=1, keepdims=True)] = 1.0
    values = components @ orientation.to_modes(cells.dim, degree)
    matrices = (moments * radii[:, None]) @ values[kinds]
    return np.linalg.solve(matrices, (modes @ (moments @ components).T)[..., None])[..., 0]


@cache
def _corrections(degree: int) -> np.ndarray:
    """(patterns, modes × 2, modes × 2), the matrices from modes to their least correction.

    Bit i of a pattern says whether vertex i of the triangle lies on the axis.
    """
    traces, normals = trace_modes(2, degree + 1), barycentric_gradients(2)
    at_ends = polynomials(degree + 1, np.array([[0.0], [1.0]]))
    divergence = derivative_modes(2, degree + 1).T
    found = np.zeros((7, divergence.shape[1], divergence.shape[1]))
    for pattern in range(1, len(found)):
        constraints, wanted = [divergence], [0 * divergence]
        for side, normal in enumerate(normals):
            is_on_axis = np.delete([pattern >> vertex & 1 for vertex in range(3)], side)
            constraints.append(across := np.kron(traces[side], normal))
            wanted.append(0 * across)
            if is_on_axis.all():
                constraints.append(along := np.kron(traces[side], normal[::-1] * [1, -1]))
                wanted.append(along)
            elif is_on_axis.any():
                end = at_ends[is_on_axis.argmax()]
                wanted[-1][degree] = end @ across / end[degree]
        found[pattern] = np.linalg.pinv(np.vstack(constraints), 1e-10) @ np.vstack(wanted)
    return found


@cache
def _moments(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dofs of a Raviart–Thomas field, as weighted sums of its components at points.

    Returns:
        The points (q, dim), the weights (dofs, q), and the modes' components (q, modes × dim).
    """
    outer, inner = (quadrature(d, 2 * degree + 4) for d in (dim - 1, dim))
    parts = [
        (on_side(outer.points, side), outer.projector(degree), normal)
        for side, normal in enumerate(barycentric_gradients(dim))
    ]
    parts += [(inner.points, inner.projector(degree - 1), unit) for unit in np.eye(dim)]
    points, weights, directions = zip(*parts, strict=True)
    pairs = zip(points, directions, strict=True)
    components = [np.kron(polynomials(degree + 1, x), direction) for x, direction in pairs]
    return np.vstack(points), block_diag(*weights), np.vstack(components)
