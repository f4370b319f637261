"""The axis of a body of revolution: the cells at it, and the quadrature near it."""

from functools import cache
from math import ceil, log
from typing import TYPE_CHECKING

import numpy as np

from adaptreg.common.mpi import global_max
from adaptreg.mesh.simplex import Rule, barycentric, degree_of, hat_modes, polynomials, quadrature

if TYPE_CHECKING:
    from adaptreg.mesh.geometry import Cells

# A side lies on the axis if its distance is below this fraction of the largest radius.
_ON_AXIS = 1e-7
# One Gauss rule resolves 1/r while r changes by less than this factor.
_MAX_RATIO = 4.0


class Axis:
    """The axis x[0] = 0, and its relation to a rank's straight cells. Making it is collective.

    Attributes:
        radii: (n, dim + 1), the radii of the vertices. They are exactly 0 on the axis.
        sides: The sides on the axis. They are not part of the body's boundary.
        is_near: (n,), whether the radius changes by a large factor within a cell.
        is_touching: (n,), whether a cell has a vertex on the axis.
        graded: The cells that have a vertex near the axis but not on it, as around a thin bore.
    """

    def __init__(self, cells: "Cells") -> None:
        comm, self._dim, radii = cells.comm, cells.dim, cells.mesh.geometry.x[cells.nodes, 0]
        extent, outer = global_max(comm, np.abs(radii)), cells.exterior
        distances = np.abs(cells.side_vertices(outer)[..., 0]).max(axis=1)
        lengths = cells.areas(outer) if cells.dim > 1 else cells.volumes[cells.split(outer)[0]]
        is_on_axis = distances < np.minimum(_ON_AXIS * extent, 0.01 * lengths)
        tolerance = max(2 * global_max(comm, distances[is_on_axis]), 1e-15 * extent)
        self.radii = radii = np.where(np.abs(radii) <= tolerance, 0.0, radii)
        self.sides, largest = outer[distances <= tolerance], radii.max(axis=1)
        self.is_near = _MAX_RATIO * radii.min(axis=1) < largest
        self.is_touching = (radii == 0).any(axis=1)
        ratios = largest / np.where(radii > 0, radii, np.inf).min(axis=1)
        self.graded = np.flatnonzero(ratios > _MAX_RATIO)
        self._levels = ceil(log(max(global_max(comm, ratios), _MAX_RATIO), _MAX_RATIO))
        self._masses: dict[int, np.ndarray] = {}

    def of_sides(self, sides: np.ndarray) -> np.ndarray:
        """(sides, dim), the radii of the vertices of the `sides`."""
        cells, local_sides = np.divmod(sides, self._dim + 1)
        is_on_side = np.arange(self._dim + 1) != local_sides[:, None]
        return self.radii[cells][is_on_side].reshape(-1, self._dim)

    def are_near(self, sides: np.ndarray) -> np.ndarray:
        """`is_near` for sides."""
        radii = self.of_sides(sides)
        return _MAX_RATIO * radii.min(axis=1) < radii.max(axis=1)

    def at(self, cells: np.ndarray | slice, points: np.ndarray) -> np.ndarray:
        """(m, q), the radius at reference `points` of some cells."""
        return self.radii[cells] @ barycentric(points).T

    def graded_rule(self, degree: int) -> Rule:
        """A rule for p/r on any of the `graded` cells, where p is a polynomial of this degree."""
        return _graded_rule(self._dim, degree, self._levels)

    def inverse_masses(self, degree: int) -> np.ndarray:
        """(graded, modes, modes), the mass matrices with the weight 1/r, as means."""
        if degree not in self._masses:
            rule = self.graded_rule(2 * degree)
            table = polynomials(degree, rule.points)
            weights = rule.weights / self.at(self.graded, rule.points)
            self._masses[degree] = np.einsum("mq,qa,qb->mab", weights, table, table, optimize=True)
        return self._masses[degree]

    def times_radius(self, modes: np.ndarray, cells: np.ndarray | slice, degree: int) -> np.ndarray:
        """The modes of r times a field (m, modes, ...) of this `degree`."""
        products = np.tensordot(self.radii[cells], _hat_products(self._dim, degree), 1)
        return np.einsum("mab,mb...->ma...", products, modes)

    def divisible(self, modes: np.ndarray) -> np.ndarray:
        """Extend the `modes` (n, modes, dim) by one degree, so that r divides the field.

        A pulled-back flux has the factor r. This restores the factor after a projection has lost
        it.
        """
        degree = degree_of(self._dim, modes.shape[1])
        products = np.tensordot(self.radii, _hat_products(self._dim, degree), 1)
        square = products[:, : modes.shape[1]]
        return products @ (np.linalg.solve(square, modes) if degree else modes / square)


@cache
def _hat_products(dim: int, degree: int) -> np.ndarray:
    """(vertices, modes of degree + 1, modes): the products with each barycentric coordinate."""
    rule = quadrature(dim, 2 * degree + 2)
    values = polynomials(1, rule.points) @ hat_modes(dim)
    table = polynomials(degree, rule.points)
    return np.einsum("aq,qv,qb->vab", rule.projector(degree + 1), values, table)


@cache
def _graded_rule(dim: int, degree: int, levels: int) -> Rule:
    """A composite Gauss rule, graded toward both ends, or its Duffy product on a triangle."""
    ends = np.append(0.0, 0.5 * _MAX_RATIO ** -np.arange(levels, -1.0, -1))
    ends, gauss = np.append(ends, 1 - ends[-2::-1]), quadrature(1, degree + 5)
    points = (ends[:-1, None] + np.diff(ends)[:, None] * gauss.points.T).ravel()
    weights = np.outer(np.diff(ends), gauss.weights).ravel()
    if dim == 1:
        return Rule(points[:, None], weights)
    both = np.stack([np.outer(points, 1 - points), np.outer(points, points)], axis=2)
    return Rule(both.reshape(-1, 2), 2 * np.outer(points * weights, weights).ravel())
