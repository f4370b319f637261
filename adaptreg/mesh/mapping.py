"""The map from straight cells to curved ones, and the weight of a body of revolution.

All arrays of the solvers live on the *straight cells*, which have the vertices of the true ones.
A map F with the Jacobian D leads from there to the domain. The *weight* w is |det D|, times 2πr for
a body of revolution. docs/pullback.md shows how a problem is pulled back.
"""

from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from adaptreg.common.compatibility import coordinate_map, geometry_dofmap
from adaptreg.common.jit import chunks, kernel, kernel_array, rows_of
from adaptreg.mesh.axis import Axis
from adaptreg.mesh.simplex import (
    CELL_TYPES,
    Rule,
    barycentric,
    derivative_modes,
    hat_modes,
    mode_count,
    polynomials,
    quadrature,
    to_bernstein,
)
from adaptreg.mesh.small_matrices import adjugate_of, congruent, transformed
from adaptreg.mesh.subcells import lower_bounds

if TYPE_CHECKING:
    from adaptreg.mesh.geometry import Cells

# A cell is straight if its nodes are off by less than this share of their coordinates.
_ROUND_OFF = 2e-14
# Below this bound on |D − I|, nothing sharper is worth its cost.
_WEAK = 0.1


class PointMap(NamedTuple):
    """The map at points (m, q): its `jacobians` D, the `cofactors` w D⁻¹ and the `weights` w.

    Vectors have the shape (m, q, dim).
    """

    jacobians: np.ndarray
    cofactors: np.ndarray
    weights: np.ndarray

    def gradient(self, pulled: np.ndarray) -> np.ndarray:
        """The true gradient: D⁻ᵀ times the gradient `pulled` on the straight cell."""
        return _applied(self.cofactors, pulled, transposed=True) / self.weights[..., None]

    def flux(self, pulled: np.ndarray) -> np.ndarray:
        """The true flux, by Piola's transform."""
        return _applied(self.jacobians, pulled) / self.weights[..., None]

    def pulled_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """The inverse of `gradient`."""
        return _applied(self.jacobians, gradient, transposed=True)

    def pulled_flux(self, flux: np.ndarray) -> np.ndarray:
        """The inverse of `flux`."""
        return _applied(self.cofactors, flux)

    def pulled_tensor(self, tensors: np.ndarray) -> np.ndarray:
        """w D⁻¹ K D⁻ᵀ, for conductivities K (m, q or 1, dim, dim)."""
        return congruent(self.cofactors, kernel_array(tensors), self.weights)


class Distortion(NamedTuple):
    """Bounds on each cell: the largest `stretch` |D|, and the least `weight` w.

    For a body of revolution, `weight` bounds the ratio of w to the radius on the straight cell.
    """

    stretch: np.ndarray
    weight: np.ndarray


class GeometryMap:
    """F and w on the cells of a rank. It is false, on all ranks, if F is the identity and w is 1.

    Points are barycentric coordinates, as (q, k) for all cells or sides or as (m, q, k).

    Attributes:
        degree: The degree of F.
        weight_degree: The degree of w on a cell.
        axis: The axis of a body of revolution, or None.
        curved: The sorted cells on which F is not the identity.
        displacements: (curved, modes, dim), the modes of F minus the identity.
        is_mapped: (n,), whether each cell is curved or revolved.
    """

    def __init__(self, cells: "Cells", *, axisymmetric: bool) -> None:
        # A reference to the cells would form a cycle, and delay freeing the mesh.
        self._x, self._nodes, self._dim = cells.mesh.geometry.x, cells.nodes, cells.dim
        self.degree, dim = coordinate_map(cells.mesh.geometry).degree, cells.dim
        self.axis = Axis(cells) if axisymmetric else None
        self.weight_degree = dim * (self.degree - 1) + self.degree * axisymmetric
        self.curved, self.displacements = _displacements(cells.mesh, cells.count)
        self.is_mapped = np.broadcast_to(axisymmetric, cells.count)
        self._inverses, self._rows = cells.inverses, np.broadcast_to(-1, cells.count)
        if self.degree == 1:
            return
        self._rows = np.full(cells.count, -1, dtype=np.int32)
        self._rows[self.curved] = np.arange(len(self.curved))
        self.is_mapped = self.is_mapped | (self._rows >= 0)

    def __bool__(self) -> bool:
        return self.degree > 1 or self.axis is not None

    def positions(self, where: np.ndarray, hats: np.ndarray, on_sides: bool = False) -> np.ndarray:
        """(m, q, 3), the images of points of the cells or sides `where`."""
        cells, hats = _in_cells(where, hats) if on_sides else (where, hats)
        x = hats @ self._x[self._nodes[cells]]
        if len(self.curved):
            some = np.flatnonzero(self._rows[cells] >= 0)
            modes = self.displacements[self._rows[cells[some]]]
            x[some, :, : self._dim] += _table(self.degree, hats, some) @ modes
        return x

    def modes(self, cells: np.ndarray) -> np.ndarray:
        """(m, modes, dim² + 1), the modes of D's entries and then of 2πr or 1. It may be a view."""
        dim, rows = self._dim, self._rows[cells]
        if self.axis is None and len(rows) and rows[0] >= 0 and (np.diff(rows) == 1).all():
            return self._modes[rows_of(rows)]
        modes = self._modes.take(rows, axis=0)
        if self.axis is not None:
            modes[:, : dim + 1, -1] += 2 * np.pi * self.axis.radii[cells] @ hat_modes(dim).T
        return modes

    def at(self, cells: np.ndarray, hats: np.ndarray) -> PointMap:
        """The map at points of some cells."""
        modes, dim = self.modes(cells), self._dim
        table = _table(self.degree, hats, slice(None))[..., : modes.shape[1]]
        table = table if hats.ndim == 3 else table[None]
        return PointMap(*_evaluate(kernel_array(table), modes, dim))

    def normals(self, sides: np.ndarray, hats: np.ndarray, units: np.ndarray) -> np.ndarray:
        """(m, q, dim), the true normals times the sides' weight, from the straight unit normals."""
        return np.einsum("mqij,mi->mqj", self.at(*_in_cells(sides, hats)).cofactors, units)

    @cached_property
    def weight_modes(self) -> np.ndarray:
        """(n, modes), the modes of w."""
        return self.times_weight(np.ones((len(self._nodes), 1)), self.weight_degree)[0]

    def times_weight(
        self, constants: np.ndarray, degree: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The modes of w × `constants` (n, 1) up to `degree`, and the remainder's rms and peak."""
        size = mode_count(self._dim, min(degree, self.weight_degree))
        kept, rest = np.hsplit(self._mapped_weights, [size])
        modes, rms = np.zeros((len(constants), size)), np.zeros(len(constants))
        modes[:, :1], mapped = constants, rows_of(np.flatnonzero(self.is_mapped))
        modes[mapped] = constants[mapped] * kept
        rms[mapped] = np.abs(constants[mapped, 0]) * np.sqrt(np.einsum("cm,cm->c", rest, rest))
        # A polynomial lies between its least and its largest Bernstein coefficient.
        table = to_bernstein(self._dim, self.weight_degree)[size:]
        return modes, rms, rms * np.linalg.norm(table, axis=0).max()

    @property
    def is_strongly_curved(self) -> bool:
        """Whether D is far from the identity on any cell of this rank."""
        return len(self._strong) > 0

    @cached_property
    def mean_weights(self) -> np.ndarray:
        """(n,), the mean of w."""
        if not self:
            return np.broadcast_to(1.0, len(self._nodes))
        means = np.ones(len(self._nodes))
        means[self.is_mapped] = self._mapped_weights[:, 0]
        return means

    @cached_property
    def weight_range(self) -> tuple[np.ndarray, np.ndarray]:
        """A lower and an upper bound (n,) on w."""
        coefficients = self.weight_modes @ to_bernstein(self._dim, self.weight_degree)
        return coefficients.min(axis=1).clip(0), coefficients.max(axis=1)

    @cached_property
    def is_reflected(self) -> np.ndarray:
        """(n,), where det D is negative."""
        found = np.zeros(len(self._nodes), dtype=bool)
        found[self.curved[self._strong]] = self._determinants[:, 0] < 0
        return found

    @cached_property
    def distortion(self) -> Distortion:
        """Bounds on each cell. `weight` is not positive where a cell folds or crosses the axis."""
        dim, (stretch, least) = self._dim, np.ones((2, len(self._nodes)))
        stretch[self.curved], least[self.curved] = 1 + self._strains, (1 - self._strains) ** dim
        # A polynomial lies in the convex hull of its Bernstein coefficients.
        table, where = to_bernstein(dim, self.degree - 1), self.curved[self._strong]
        modes = self._modes[self._strong, : len(table), :-1]
        corners = (table.T @ modes).reshape(len(where), len(table), dim, dim)
        stretch[where] = np.sqrt(
            np.abs(corners.swapaxes(2, 3) @ corners).sum(axis=3).max(axis=(1, 2))
        )
        least[where] = lower_bounds(self._determinants * np.sign(self._determinants[:, :1]), dim)
        if self.axis is not None:
            table = to_bernstein(dim, self.degree)
            straight = self.axis.radii[self.curved] @ hat_modes(dim).T @ table[: dim + 1]
            true = straight + self.displacements[..., 0] @ table
            floor = 1e-9 * straight.max(axis=1, keepdims=True)
            least[self.curved] *= ((true + floor) / (straight + floor)).min(axis=1).clip(0)
            least *= 2 * np.pi
        return Distortion(stretch, least)

    @cached_property
    def _mapped_weights(self) -> np.ndarray:
        """The modes of w on the cells that are mapped."""
        rule, mapped = quadrature(self._dim, 2 * self.weight_degree), np.flatnonzero(self.is_mapped)
        projector = rule.projector(self.weight_degree)
        modes = np.empty((len(mapped), len(projector)))
        for chunk in chunks(len(mapped), 1 + 2**16 // len(rule.weights)):
            *entries, factors = self._entries(mapped[chunk], rule)
            modes[chunk] = (np.abs(_determinant(entries)) * factors).T @ projector.T
        return modes

    @cached_property
    def _modes(self) -> np.ndarray:
        """The `modes` on the curved cells and on one straight cell, less the straight radius."""
        dim = self._dim
        lower, size = (mode_count(dim, self.degree - k) for k in (1, self.axis is None))
        table = derivative_modes(dim, self.degree).reshape(-1, dim * lower)
        modes = np.zeros((len(self.curved) + 1, size, dim * dim + 1))
        if len(self.curved):
            _fill_gradients(
                kernel_array(table), self.displacements, self._inverses, self.curved, modes
            )
        modes[:, 0, : -1 : dim + 1] += 1
        if self.axis is None:
            modes[:, 0, -1] = 1
        else:
            modes[:-1, :, -1] = 2 * np.pi * self.displacements[..., 0]
        return modes

    @cached_property
    def _strains(self) -> np.ndarray:
        """(curved,), a bound on |D − I| from its L² norm, by an inverse inequality."""
        degree, entries = self.degree - 1, self._modes[:-1, :, :-1]
        traces = entries[:, 0, :: self._dim + 1].sum(axis=1)
        squares = np.einsum("cmk,cmk->c", entries, entries) - 2 * traces
        table = to_bernstein(self._dim, degree)
        return np.linalg.norm(table, axis=0).max() * np.sqrt(np.abs(squares + self._dim) + 1e-15)

    @property
    def _strong(self) -> np.ndarray:
        """The rows of `curved` for which `_strains` is too crude."""
        return np.flatnonzero(self._strains > _WEAK)

    @cached_property
    def _determinants(self) -> np.ndarray:
        """The modes of det D on the `_strong` cells."""
        dim, degree = self._dim, self._dim * (self.degree - 1)
        if not len(self.curved):
            return np.zeros((0, mode_count(dim, degree)))
        rule = quadrature(dim, 2 * degree)
        *entries, _ = self._entries(self.curved[self._strong], rule)
        return _determinant(entries).T @ rule.projector(degree).T

    def _entries(self, cells: np.ndarray, rule: Rule) -> np.ndarray:
        """(dim² + 1, q, m), the `modes` at a rule's points. This is far faster than `at`."""
        maps = self.modes(cells).transpose(2, 1, 0)
        return polynomials(self.degree, rule.points)[:, : maps.shape[1]] @ maps


@cache
def geometry_element(dim: int, degree: int, variant: int) -> basix.finite_element.FiniteElement:
    """The coordinate element, for the integer value of its Lagrange `variant`."""
    return basix.create_element(
        basix.ElementFamily.P, CELL_TYPES[dim], degree, basix.LagrangeVariant(variant)
    )


def element_of(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """The `geometry_element` of a mesh."""
    cmap = coordinate_map(mesh.geometry)
    return geometry_element(mesh.topology.dim, cmap.degree, int(cmap.variant))


def _displacements(mesh: Mesh, count: int) -> tuple[np.ndarray, np.ndarray]:
    dim, degree = mesh.topology.dim, coordinate_map(mesh.geometry).degree
    if degree == 1:
        return np.zeros(0, dtype=np.int32), np.zeros((0, dim + 1, dim))
    points = element_of(mesh).points
    x = mesh.geometry.x
    floor = _ROUND_OFF * max(x.max(initial=0), -x.min(initial=0))
    curved, offsets = _offsets(
        x, geometry_dofmap(mesh.geometry)[:count], barycentric(points), floor
    )
    modes = offsets @ np.kron(np.linalg.inv(polynomials(degree, points)).T[dim + 1 :], np.eye(dim))
    return curved, modes.reshape(len(curved), len(points), dim)


@kernel
def _offsets(
    x: np.ndarray, dofmap: np.ndarray, hats: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The cells with a node off the straight cell, and the offsets of all but the vertices."""
    dim, count = hats.shape[1] - 1, 0
    curved, offsets = (
        np.empty(len(dofmap), np.int32),
        np.empty((len(dofmap), (len(hats) - dim - 1) * dim)),
    )
    corners = np.zeros((4, 3))
    for c in range(len(dofmap)):
        is_curved = False
        for vertex in range(dim + 1):
            for axis in range(3):
                corners[vertex, axis] = x[dofmap[c, vertex], axis]
        for node in range(dim + 1, len(hats)):
            row = dofmap[c, node]
            first, second, third = x[row, 0], x[row, 1], x[row, 2]
            for vertex in range(dim + 1):
                first -= hats[node, vertex] * corners[vertex, 0]
                second -= hats[node, vertex] * corners[vertex, 1]
                third -= hats[node, vertex] * corners[vertex, 2]
            is_curved |= max(abs(first), abs(second), abs(third)) > floor
            for axis in range(dim):
                offset = first if axis == 0 else second if axis == 1 else third
                offsets[count, (node - dim - 1) * dim + axis] = offset * (abs(offset) > floor)
        curved[count] = c
        count += is_curved
    return curved[:count].copy(), offsets[:count]


@kernel
def _fill_gradients(
    table: np.ndarray,
    displacements: np.ndarray,
    inverses: np.ndarray,
    curved: np.ndarray,
    modes: np.ndarray,
) -> None:
    """The modes of D − I, from the `table` (modes, dim × lower modes) of reference derivatives."""
    dim, slopes = displacements.shape[2], np.empty(table.shape[1])
    lower = len(slopes) // dim
    for row in range(len(curved)):
        for i in range(dim):
            slopes[:] = 0.0
            for m in range(1, len(table)):
                for k in range(len(slopes)):
                    slopes[k] += displacements[row, m, i] * table[m, k]
            for k in range(dim):
                for j in range(dim):
                    inverse = inverses[curved[row], k, j]
                    for n in range(lower):
                        modes[row, n, i * dim + j] += slopes[k * lower + n] * inverse


@kernel
def _evaluate(
    tables: np.ndarray, modes: np.ndarray, dim: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a `PointMap`, from the polynomials (m or 1, q, modes) at the points."""
    count, points = len(modes), tables.shape[1]
    jacobians, cofactors = np.empty((count, points, dim, dim)), np.empty((count, points, dim, dim))
    weights, a, adjugate = np.empty((count, points)), np.eye(3), np.empty((3, 3))
    for c in range(count):
        for q in range(points):
            table, factor = tables[min(c, len(tables) - 1), q], 0.0
            for i in range(dim):
                for j in range(dim):
                    entry = 0.0
                    for m in range(len(table)):
                        entry += table[m] * modes[c, m, i * dim + j]
                    jacobians[c, q, i, j] = a[i, j] = entry
            for m in range(len(table)):
                factor += table[m] * modes[c, m, dim * dim]
            # A valid cell may have its straight one inside out.
            determinant = adjugate_of(a, adjugate)
            factor = np.copysign(max(factor, 0.0), determinant)
            weights[c, q] = factor * determinant
            for i in range(dim):
                for j in range(dim):
                    cofactors[c, q, i, j] = factor * adjugate[i, j]
    return jacobians, cofactors, weights


def _determinant(entries: list[np.ndarray]) -> np.ndarray:
    """The determinants of the matrices with these 1, 4 or 9 `entries`, listed row by row."""
    if len(entries) == 9:
        a, b, c, d, e, f, g, h, i = entries
        return a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g)
    return entries[0] if len(entries) == 1 else entries[0] * entries[3] - entries[1] * entries[2]


def _in_cells(sides: np.ndarray, hats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells of some sides, and the barycentric coordinates there of points on these."""
    width = hats.shape[-1] + 1
    cells, local_sides = np.divmod(sides, width)
    embeddings = np.array([np.delete(np.eye(width), side, axis=0) for side in range(width)])
    return cells, hats @ embeddings[local_sides]


def _table(degree: int, hats: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    hats = hats if hats.ndim == 2 else hats[rows]
    dim = hats.shape[-1] - 1
    table = polynomials(degree, hats[..., 1:].reshape(-1, dim))
    return table.reshape(*hats.shape[:-1], mode_count(dim, degree))


def _applied(matrices: np.ndarray, vectors: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    shape = matrices.shape[:3]
    rows = kernel_array(np.broadcast_to(vectors, shape)).reshape(-1, 1, shape[2])
    products = transformed(rows, matrices.reshape(-1, shape[2], shape[2]), not transposed)
    return products.reshape(shape)
