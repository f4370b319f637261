"""Simplices inside cells or sides, and the quadrature that they make up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from adaptreg.common.jit import chunks
from adaptreg.mesh.simplex import Rule, barycentric, mode_count, polynomials

# Tables of polynomials are kept up to this many numbers, and made in blocks of that size above.
_TABLE_SIZE = 2**23


@dataclass(frozen=True)
class Subcells:
    """Simplices, by the `rows` (m,) of their cells and their barycentric `corners` (m, k, k)."""

    rows: np.ndarray
    corners: np.ndarray

    @classmethod
    def whole(cls, rows: np.ndarray, dim: int) -> Self:
        """The cells themselves."""
        return cls(rows, np.broadcast_to(np.eye(dim + 1), (len(rows), dim + 1, dim + 1)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Those of all `parts`."""
        return cls(*map(np.concatenate, zip(*((p.rows, p.corners) for p in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.rows[chosen], self.corners[chosen])

    @cached_property
    def fractions(self) -> np.ndarray:
        """The share of its cell that each fills."""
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

    def cut(self, levels: np.ndarray) -> Self:
        """Their parts on both sides of the zero of the affine functions with these corner values."""
        corners = np.concatenate([self.corners, levels[..., None]], axis=2)
        corners, rows = cut_simplices(corners, self.rows, -1)
        return type(self)(rows, corners[..., :-1])


def cut_simplices(
    corners: np.ndarray, rows: np.ndarray, column: int, zero: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each edge along which one `column` of `corners` (m, k, ...) passes from ±`zero` to ∓.

    Returns:
        The corners of the parts, and the entry of `rows` that each inherits.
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
    """For simplices with these `vertices` (m, k, 3), the corners (m, 2) of one and its length."""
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
        self.weights = np.outer(fractions / self._sum(fractions)[self.owners], rule.weights)
        self._table = np.empty((*self.weights.shape, 0))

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
        flat = _flat(values) * self.weights[..., None]
        parts = [table.transpose(0, 2, 1) @ flat[some] for some, table in self._tables(degree)]
        modes = self._sum(np.concatenate(parts))
        return modes.reshape(*modes.shape[:2], *values.shape[2:])

    def evaluate(self, modes: np.ndarray, degree: int) -> np.ndarray:
        """The values of polynomials of a `degree` with these `modes` (n, modes, ...)."""
        flat, width = _flat(modes), modes.shape[1]
        parts = [
            table[..., :width] @ flat[self.owners[some]] for some, table in self._tables(degree)
        ]
        return np.concatenate(parts).reshape(*self.weights.shape, *modes.shape[2:])

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts)

    def _tables(self, degree: int) -> Iterator[tuple[slice, np.ndarray]]:
        (count, q), dim = self.weights.shape, self.rule.points.shape[1]
        width = mode_count(dim, degree)
        if self._table.shape[2] >= width or count == 0:
            yield slice(None), self._table[..., :width] if count else np.empty((0, q, width))
            return
        for some in (blocks := chunks(count, 1 + _TABLE_SIZE // (q * width))):
            points = self.subcells[some].points(self.rule)[..., 1:].reshape(-1, dim)
            table = polynomials(degree, points).reshape(-1, q, width)
            self._table = table if len(blocks) == 1 else self._table
            yield some, table


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(*array.shape[:2], int(np.prod(array.shape[2:])))
