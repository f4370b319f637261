"""Simplices inside cells or sides, and the quadrature that they make up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from typing import Any, Self

import numpy as np

from adaptreg.common.jit import kernel, kernel_array
from adaptreg.mesh.simplex import (
    Rule,
    barycentric,
    degree_of,
    polynomials,
    quadrature,
    to_bernstein,
)


@dataclass(frozen=True)
class Subcells:
    """Simplices, by the `rows` (m,) of their cells and their barycentric `corners` (m, k, k).

    Bisection carries further columns of `corners` along, as affine functions.
    """

    rows: np.ndarray
    corners: np.ndarray

    @classmethod
    def whole(cls, rows: np.ndarray, dim: int) -> Self:
        """The cells themselves."""
        return cls(rows, np.broadcast_to(np.eye(dim + 1), (len(rows), dim + 1, dim + 1)))

    def of_rows(self, rows: np.ndarray) -> Self:
        """The subcells that lie in the cells `rows`."""
        return self[np.isin(self.rows, rows)]

    def without_whole_cells(self) -> Self:
        """The subcells that share their cell with others."""
        return self[np.bincount(self.rows)[self.rows] > 1]

    def replaced_by(self, finer: Self) -> Self:
        """With the `finer` subcells in place of those that lie in the same cells."""
        return self.joined([self[~np.isin(self.rows, finer.rows)], finer])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The subcells of all `parts`, in order."""
        return cls(*map(np.concatenate, zip(*((p.rows, p.corners) for p in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.rows[chosen], self.corners[chosen])

    @cached_property
    def fractions(self) -> np.ndarray:
        """The fraction of its cell's volume that each subcell fills."""
        return np.abs(np.linalg.det(self.corners))

    def points(self, rule: Rule) -> np.ndarray:
        """(m, q, k), the barycentric coordinates in the cell of a rule's points on each."""
        return barycentric(rule.points) @ self.corners

    def bisected(self, edges: np.ndarray) -> Self:
        """The first halves and then the second, after cutting `edges` (m, 2) in the middle."""
        each, halves = np.arange(len(self)), np.array([self.corners, self.corners])
        middles = self.corners[each[:, None], edges].mean(axis=1)
        halves[0, each, edges[:, 0]] = halves[1, each, edges[:, 1]] = middles
        return type(self)(np.tile(self.rows, 2), halves.reshape(-1, *halves.shape[2:]))

    def bisected_to(self, size: float) -> tuple[Self, np.ndarray]:
        """Bisect until no edge is longer than `size`. Also returns each part's longest edge length.

        The last three columns of `corners` must hold the positions of the corners.
        """
        corners, parents, lengths = _bisect(kernel_array(self.corners), size)
        return type(self)(self.rows[parents], corners), lengths

    def cut(self, levels: np.ndarray) -> Self:
        """Cut each subcell where the affine function with the corner values `levels` is 0."""
        corners = np.concatenate([self.corners, levels[..., None]], axis=2)
        corners, rows = cut_simplices(corners, self.rows, -1)
        return type(self)(rows, corners[..., :-1])


def cut_simplices(
    corners: np.ndarray, rows: np.ndarray, column: int, zero: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each edge on which `corners[..., column]` changes sign, by more than `zero` at both ends.

    Returns:
        The corners (m, k, ...) of the parts, and the entry of `rows` that each inherits.
    """
    for a, b in combinations(range(corners.shape[1]), 2):
        first, second = corners[:, a, column], corners[:, b, column]
        cut = np.flatnonzero(
            (np.minimum(first, second) < -zero) & (np.maximum(first, second) > zero)
        )
        if len(cut):
            other, (first, second) = corners[cut], (first[cut, None], second[cut, None])
            crossing = (first * other[:, b] - second * other[:, a]) / (first - second)
            crossing[:, column] = 0.0
            other[:, a] = corners[cut, b] = crossing
            corners, rows = np.concatenate([corners, other]), np.concatenate([rows, rows[cut]])
    return corners, rows


def longest_edges(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners (m, 2) and the length of the longest edge, for simplices (m, k, 3)."""
    pairs = np.array(list(combinations(range(vertices.shape[1]), 2)))
    spans = vertices[:, pairs[:, 0]] - vertices[:, pairs[:, 1]]
    squares = np.einsum("mei,mei->me", spans, spans)
    return pairs[squares.argmax(axis=1)], np.sqrt(squares.max(axis=1))


class SubcellQuadrature:
    """One `rule` on each of the `subcells` that fill some cells. Values have the shape (m, q, ...).

    Attributes:
        rows: (n,), those cells, sorted.
        owners: (m,), the index in `rows` of each subcell's cell.
        weights: (m, q), which add up to 1 on each cell.
    """

    def __init__(self, subcells: Subcells, rule: Rule) -> None:
        self.subcells, self.rule = subcells[np.argsort(subcells.rows, kind="stable")], rule
        self.rows, self._starts, self.owners = np.unique(self.subcells.rows, True, True)
        fractions = self.subcells.fractions
        # Where nothing is subdivided, one table serves all cells.
        self._is_whole = bool((subcells.corners == np.eye(rule.points.shape[1] + 1)).all())
        self.weights = np.outer(fractions / self._sum(fractions)[self.owners], rule.weights)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def points(self) -> np.ndarray:
        """(m, q, dim + 1), the barycentric coordinates of the points."""
        return self.subcells.points(self.rule)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean on each cell."""
        return self._sum(np.einsum("mq,mq...->m...", self.weights, values))

    def max(self, values: np.ndarray) -> np.ndarray:
        """The largest value on each cell."""
        return np.maximum.reduceat(values.max(axis=1), self._starts)

    def project(self, values: np.ndarray, degree: int) -> np.ndarray:
        """The modes (n, modes, ...) of the projection onto a `degree`."""
        if self._is_whole and values.ndim == 2:
            return values @ _tables(self.rule, degree)[1]
        exponents, to_modes = _bernstein(self.rule.points.shape[1], degree)
        weighted = _flat(values) * self.weights[..., None]
        moments = np.zeros((len(self), len(exponents), weighted.shape[2]))
        _contract(self._geometry, exponents, moments, weighted, True)
        return (to_modes @ moments).reshape(*moments.shape[:2], *values.shape[2:])

    def evaluate(self, modes: np.ndarray) -> np.ndarray:
        """The values of the polynomials with these `modes` (n, modes, ...)."""
        dim, flat = self.rule.points.shape[1], _flat(modes)
        if self._is_whole and modes.ndim == 2:
            return modes @ _tables(self.rule, degree_of(dim, modes.shape[1]))[0]
        exponents, to_modes = _bernstein(dim, degree_of(dim, modes.shape[1]))
        values = np.zeros((*self.weights.shape, flat.shape[2]))
        _contract(self._geometry, exponents, to_modes.T @ flat, values, False)
        return values.reshape(*self.weights.shape, *modes.shape[2:])

    def errors(
        self,
        values: np.ndarray,
        degree: int,
        misplaced: Any = 0.0,
        hidden: Any = 0.0,
        heights: Any = 0.0,
        *,
        is_smooth: bool = False,
    ) -> np.ndarray:
        """On each cell, an estimate of the mean error of the quadrature of a function's `values`.

        Args:
            values: (m, q).
            degree: About half the degree of the rule.
            misplaced: The mean error of straight cuts along curved jumps, over each cell's range.
            hidden: The root mean square of what the points may miss.
            heights: By how much that exceeds the range of the `values`.
            is_smooth: Whether the function is known to be smooth on each subcell.
        """
        table, projector = _tables(self.rule, degree)
        modes = values @ projector
        errors = np.sqrt((values - modes @ table) ** 2 @ self.rule.weights)
        if is_smooth:
            errors = extrapolated_misfits(errors, np.linalg.norm(modes[:, 1:], axis=1))
        extent = self.max(values) + self.max(-values)
        errors = self._sum(errors * self.weights.sum(axis=1))
        return errors + misplaced * extent + extrapolated_misfits(hidden, extent + heights)

    def ranges(self, modes: np.ndarray) -> np.ndarray:
        """(2, m), bounds on each subcell for the polynomials with these `modes` (n, modes).

        A polynomial lies between its least and its largest Bernstein coefficient. The rule must be
        exact for its square.
        """
        dim = self.rule.points.shape[1]
        degree = degree_of(dim, modes.shape[1])
        local = self.evaluate(modes) @ _tables(self.rule, degree)[1] @ to_bernstein(dim, degree)
        return np.array([local.min(axis=1), local.max(axis=1)])

    @property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        corners = kernel_array(self.subcells.corners)
        return barycentric(self.rule.points), corners, self.owners

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)


def lower_bounds(modes: np.ndarray, dim: int) -> np.ndarray:
    """(n,), a lower bound on each polynomial. It is positive unless the polynomial nears 0."""
    degree = degree_of(dim, modes.shape[1])
    bounds = (modes @ to_bernstein(dim, degree)).min(axis=1)
    active = Subcells.whole(np.flatnonzero(bounds < 0.5 * modes[:, 0]), dim)
    bounds[active.rows] = np.inf
    for left in range(7 * dim, -1, -1):
        if len(active) == 0:
            break
        some = SubcellQuadrature(active, quadrature(dim, 2 * degree))
        lows, rows = some.ranges(modes[some.rows])[0], some.subcells.rows
        sampled = -some.max(-some.evaluate(modes[some.rows]))[some.owners]
        is_open = (lows < 0.7 * sampled) & (sampled > 0) & (left > 0)
        np.minimum.at(bounds, rows[~is_open], lows[~is_open])
        active = some.subcells[is_open]
        active = active.bisected(longest_edges(active.corners)[0])
    return bounds


def extrapolated_misfits(misfits: Any, variations: np.ndarray) -> np.ndarray:
    """Extrapolate the `misfits` of a projection to twice its degree, for geometric decay.

    The `variations` are the norms of the projections without their means.
    """
    return misfits * (misfits / np.maximum(misfits + variations, 1e-300))


def _flat(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(*array.shape[:2], int(np.prod(array.shape[2:])))


@cache
def _tables(rule: Rule, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices from modes to values at the rule's points, and back."""
    return polynomials(degree, rule.points).T, rule.projector(degree).T


@cache
def _bernstein(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The exponents of the barycentric monomials, and the orthonormal polynomials in that basis."""
    exponents = np.array(
        [e for e in product(range(degree + 1), repeat=dim + 1) if sum(e) == degree]
    )
    rule = quadrature(dim, 2 * degree)
    table = np.prod(barycentric(rule.points)[:, None] ** exponents, axis=2)
    return exponents, np.linalg.inv(rule.projector(degree) @ table).T


@kernel
def _bisect(corners: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    count, k, width = corners.shape
    parts, parents, lengths, m = corners.copy(), np.arange(count), np.empty(count), 0
    while m < count:
        longest, a, b = 0.0, 0, 0
        for i in range(k):
            for j in range(i + 1, k):
                square = 0.0
                for c in range(width - 3, width):
                    square += (parts[m, i, c] - parts[m, j, c]) ** 2
                if square > longest:
                    longest, a, b = square, i, j
        lengths[m] = np.sqrt(longest)
        if not lengths[m] > size:
            m += 1
            continue
        if count == len(parts):
            parts = np.concatenate((parts, parts))
            parents, lengths = (
                np.concatenate((parents, parents)),
                np.concatenate((lengths, lengths)),
            )
        for c in range(width):
            for i in range(k):
                parts[count, i, c] = parts[m, i, c]
            parts[m, a, c] = parts[count, b, c] = (parts[m, a, c] + parts[m, b, c]) / 2
        parents[count], count = parents[m], count + 1
    return parts[:count], parents[:count], lengths[:count]


@kernel
def _contract(
    geometry: tuple, exponents: np.ndarray, by_cell: np.ndarray, values: np.ndarray, backward: bool
) -> None:
    """Add to `values` the polynomials with coefficients `by_cell`, or do the transpose of that.

    Tabulating at every point of every subcell would take ten times as long.
    """
    (hats, corners, owners), width = geometry, exponents.shape[1]
    powers, term = np.ones((width, exponents.max() + 1, len(hats))), np.empty(len(hats))
    for m in range(len(corners)):
        for i in range(width):
            for q in range(len(hats)):
                term[q] = 0.0
                for v in range(width):
                    term[q] += hats[q, v] * corners[m, v, i]
            for k in range(1, powers.shape[1]):
                for q in range(len(hats)):
                    powers[i, k, q] = powers[i, k - 1, q] * term[q]
        for j in range(len(exponents)):
            for q in range(len(hats)):
                term[q] = 1.0
            for i in range(width):
                power = exponents[j, i]
                for q in range(len(hats) if power else 0):
                    term[q] *= powers[i, power, q]
            for c in range(values.shape[2]):
                total = by_cell[owners[m], j, c]
                if backward:
                    for q in range(len(hats)):
                        total += term[q] * values[m, q, c]
                    by_cell[owners[m], j, c] = total
                else:
                    for q in range(len(hats)):
                        values[m, q, c] += term[q] * total
