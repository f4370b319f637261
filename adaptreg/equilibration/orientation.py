"""Cells with their vertices sorted by global number, so that neighbours agree on every facet.

The kernels work in these *sorted frames*, and *sorted modes* are modes in them. The tables here
convert from and to DOLFINx's vertex order, with one matrix for each permutation of the vertices.
"""

from functools import cache
from itertools import permutations
from math import factorial
from typing import Any

import basix.ufl
import numpy as np

from adaptreg.common.jit import kernel
from adaptreg.common.mpi import global_indices
from adaptreg.equilibration.rt_basis import raviart_thomas_basis
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    CELL_TYPES,
    Rule,
    barycentric,
    mode_count,
    on_side,
    polynomials,
    quadrature,
)
from adaptreg.mesh.small_matrices import affine_maps


class CellOrientations:
    """The sorted frames of a rank's cells.

    Attributes:
        kinds: (n,), each cell's permutation, as a row of `orders`.
    """

    def __init__(self, cells: Cells) -> None:
        self._cells, self._orders = cells, orders(cells.dim)
        numbers = global_indices(cells.mesh.topology.index_map(0))
        digits = (cells.dim + 1) ** np.arange(cells.dim, -1, -1)
        by_code = np.zeros((cells.dim + 1) * digits[0], dtype=np.int32)
        by_code[self._orders @ digits] = np.arange(len(self._orders))
        self.kinds = by_code[_order_codes(numbers, cells.entities(0))]

    def sort(self, by_vertex: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some `rows` of an array (n, dim + 1) over vertices or sides, in sorted order."""
        return _permuted(
            np.require(by_vertex[rows], None, ["C", "W"]), self._orders, self.kinds[rows]
        )

    def maps(self, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `affine_maps` of some cells in their sorted frames."""
        return affine_maps(self._cells.mesh.geometry.x, self.sort(self._cells.nodes, rows))

    def signed_kinds(self, rows: slice) -> np.ndarray:
        """The `kinds` of some cells, plus the number of permutations for a left-handed frame."""
        is_left, mapping = self.maps(rows)[2] < 0, self._cells.mapping
        is_left = is_left ^ mapping.is_reflected[rows] if len(mapping.curved) else is_left
        return self.kinds[rows] + len(self._orders) * is_left

    def sorted_index(self, cells: np.ndarray, local_indices: np.ndarray) -> np.ndarray:
        """Where the vertices or sides with DOLFINx's `local_indices` stand in sorted order."""
        return np.argsort(self._orders, axis=1)[self.kinds[cells], local_indices]


@kernel
def _order_codes(numbers: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """For each cell, the order that sorts its vertices' `numbers`, as digits in base dim + 1."""
    width, codes = vertices.shape[1], np.zeros(len(vertices), dtype=np.uint8)
    powers = width ** np.arange(width)
    for c in range(len(vertices)):
        for i in range(width):
            larger = 0
            for j in range(width):
                larger += numbers[vertices[c, j]] > numbers[vertices[c, i]]
            codes[c] += i * powers[larger]
    return codes


@kernel
def _permuted(rows: np.ndarray, orders: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    found = np.empty_like(rows)
    for c in range(len(rows)):
        for i in range(rows.shape[1]):
            found[c, i] = rows[c, orders[kinds[c], i]]
    return found


@cache
def orders(dim: int) -> np.ndarray:
    """(permutations, dim + 1): DOLFINx's index of each sorted vertex."""
    return np.array(list(permutations(range(dim + 1))))


@cache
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
    """(permutations, modes × dim, coefficients): to the modes of σ̂ in DOLFINx's frame."""
    basis = raviart_thomas_basis(dim, degree).basis
    corners = np.eye(dim + 1)[orders(dim), 1:]
    edges, modes = corners[:, 1:] - corners[:, :1], from_modes(dim, degree + 1)
    matrices = np.einsum("pkm,bki,pij->pmjb", modes, basis, edges, optimize=True)
    return np.ascontiguousarray(matrices).reshape(len(matrices), -1, len(basis))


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
    # Both cells at a facet write its unknowns. Entries of nearly equal magnitude are made
    # identical, so that it does not matter which thread writes last.
    sizes = np.where(np.abs(matrices) > 1e-12, np.abs(matrices), 0.0)
    _, first, alike = np.unique(sizes.round(12), return_index=True, return_inverse=True)
    cleaned = np.sign(matrices) * sizes.ravel()[first][alike].reshape(sizes.shape)
    return np.concatenate([cleaned, -cleaned])


def _sorted(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    return barycentric(points)[:, order[1:]]
