"""Cells with their vertices sorted by global number, so that neighbours agree on every facet.

The kernels work in these frames. The tables here convert from and to DOLFINx's, with one matrix
for each permutation of the vertices.
"""

from functools import cache
from itertools import permutations
from math import factorial
from typing import Any

import basix.ufl
import numpy as np

from adaptreg.common.mpi import global_indices
from adaptreg.equilibration.rt_basis import raviart_thomas_basis
from adaptreg.mesh.geometry import Cells, affine_maps
from adaptreg.mesh.simplex import (
    CELL_TYPES,
    Rule,
    barycentric,
    mode_count,
    on_side,
    polynomials,
    quadrature,
)


class CellOrientations:
    """The sorted frames of a rank's cells.

    Attributes:
        kinds: (n,), each cell's permutation, as a row of `orders`.
        jacobians: (n, dim, dim).
        inverses: (n, dim, dim).
        signed_kinds: (n,), `kinds`, raised by their count where the frame is left-handed.
    """

    def __init__(self, cells: Cells) -> None:
        self._orders = orders(cells.dim)
        numbers = global_indices(cells.mesh.topology.index_map(0))[cells.entities(0)]
        digits = (cells.dim + 1) ** np.arange(cells.dim, -1, -1)
        codes = np.argsort(numbers, axis=1) @ digits
        self.kinds = np.searchsorted(self._orders @ digits, codes).astype(np.int32)
        self.jacobians, self.inverses, determinants = affine_maps(
            cells.mesh.geometry.x, self.sort(cells.nodes)
        )
        self.signed_kinds = (self.kinds + len(self._orders) * (determinants < 0)).astype(np.int32)

    def sort(self, by_vertex: np.ndarray) -> np.ndarray:
        """An array (n, dim + 1) over vertices or sides, in sorted order."""
        return np.take_along_axis(by_vertex, self._orders[self.kinds], axis=1)

    def sorted_index(self, cells: np.ndarray, local_indices: np.ndarray) -> np.ndarray:
        """Where the vertices or sides with DOLFINx's `local_indices` stand in sorted order."""
        return np.argsort(self._orders, axis=1)[self.kinds[cells], local_indices]


@cache
def orders(dim: int) -> np.ndarray:
    """(permutations, dim + 1): DOLFINx's index of each sorted vertex."""
    return np.array(list(permutations(range(dim + 1))))


def flux_element(dim: int, degree: int) -> Any:
    """The element whose divergence has this degree. On intervals it is a Lagrange element."""
    if dim == 1:
        return basix.ufl.element("Lagrange", CELL_TYPES[1], degree + 1, shape=(1,))
    return basix.ufl.element("RT", CELL_TYPES[dim], degree + 1)


@cache
def from_values(rule: Rule, degree: int) -> np.ndarray:
    """(permutations, modes, q): from values at the rule's points to sorted modes."""
    dim = rule.points.shape[1]
    return np.array(
        [Rule(_sorted(rule.points, order), rule.weights).projector(degree) for order in orders(dim)]
    )


@cache
def from_modes(dim: int, degree: int) -> np.ndarray:
    """(permutations, modes, modes): from modes to sorted modes."""
    rule = quadrature(dim, 2 * degree)
    return from_values(rule, degree) @ polynomials(degree, rule.points)


@cache
def from_side_modes(dim: int, degree: int) -> np.ndarray:
    """(permutations, side, vertex, modes, modes): from g on a side to sorted modes of ψₐ g."""
    rule = quadrature(dim - 1, 2 * degree + 1)
    table, count = polynomials(degree, rule.points), mode_count(dim - 1, degree)
    matrices = np.empty((factorial(dim + 1), dim + 1, dim + 1, count, count))
    for kind, order in enumerate(orders(dim)):
        for index, side in enumerate(order):
            hats = barycentric(on_side(rule.points, side))[:, order]
            projector = Rule(np.delete(hats, index, axis=1)[:, 1:], rule.weights).projector(degree)
            matrices[kind, side] = np.einsum("kq,qa,qm->akm", projector, hats, table)
    return matrices


@cache
def to_modes(dim: int, degree: int) -> np.ndarray:
    """(permutations, modes × dim, coefficients): to the modes of σ̂, with sorted components."""
    basis = raviart_thomas_basis(dim, degree).basis
    matrices = np.einsum("pkm,bki->pmib", from_modes(dim, degree + 1), basis)
    return matrices.reshape(len(matrices), -1, len(basis))


@cache
def to_dofs(dim: int, degree: int) -> np.ndarray:
    """(signed permutations, unknowns, coefficients): to a cell's unknowns in `flux_element`."""
    element, tables = flux_element(dim, degree).basix_element, raviart_thomas_basis(dim, degree)
    matrices = []
    for order in orders(dim):
        corners = np.eye(dim + 1)[order, 1:]
        jacobian = (corners[1:] - corners[0]).T
        table = polynomials(degree + 1, _sorted(element.points, order))
        values = np.einsum("ij,qm,bmj->iqb", jacobian, table, tables.basis, optimize=True)
        scale = factorial(dim) * np.linalg.det(jacobian)
        matrices.append(
            scale * element.interpolation_matrix @ values.reshape(-1, len(tables.basis))
        )
        if dim > 1:
            # DOLFINx orients facets by global numbers too, so theirs need no transformation.
            rows = np.array(element.entity_dofs[dim - 1])
            matrices[-1][rows[order]] = matrices[0][rows]
    # Both cells at a facet write its unknowns. Equal sizes are made identical, so that it does not
    # matter which thread is last.
    sizes = np.where(np.abs(matrices) > 1e-12, np.abs(matrices), 0.0)
    _, first, alike = np.unique(sizes.round(12), return_index=True, return_inverse=True)
    cleaned = np.sign(matrices) * sizes.ravel()[first][alike].reshape(sizes.shape)
    return np.concatenate([cleaned, -cleaned])


def _sorted(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    return barycentric(points)[:, order[1:]]
