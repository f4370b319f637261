"""Quadrature and orthonormal polynomials on the reference simplex of dimension 0 to 3.

Integrals are means: weights add up to 1, and the first polynomial is 1. The coefficients of a
function in this basis are its *modes*. They are ordered by degree, so cutting them off projects.
*Side* i of a cell is the facet opposite its vertex i, spanned by the other vertices in order.
Arrays named `hats` hold barycentric coordinates, which are the values of the hat functions.
"""

from dataclasses import dataclass
from functools import cache
from itertools import count, permutations, product
from math import comb, factorial, sqrt
from typing import Protocol

import basix
import numpy as np

CELL_TYPES = (
    basix.CellType.point,
    basix.CellType.interval,
    basix.CellType.triangle,
    basix.CellType.tetrahedron,
)


@dataclass(frozen=True, eq=False)
class Rule:
    """A quadrature rule: `points` (q, dim) and `weights` (q,)."""

    points: np.ndarray
    weights: np.ndarray

    def projector(self, degree: int) -> np.ndarray:
        """The matrix (modes, q) from values at the points to modes."""
        return polynomials(degree, self.points).T * self.weights


class CellModes(Protocol):
    """The modes (n, modes, ...) of a field: an array, or an object that computes them by rows."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole array."""

    def __getitem__(self, rows: np.ndarray | slice, /) -> np.ndarray: ...


@cache
def quadrature(dim: int, degree: int, *, as_ffcx: bool = False) -> Rule:
    """A rule of this degree with positive weights, or with `as_ffcx` the one that FFCx uses."""
    if dim == 0:
        return Rule(np.zeros((1, 0)), np.ones(1))
    points, weights = basix.make_quadrature(CELL_TYPES[dim], degree)
    if np.min(weights) <= 0 and not as_ffcx:
        scheme = basix.QuadratureType.xiao_gimbutas
        points, weights = basix.make_quadrature(CELL_TYPES[dim], degree, scheme)
    return Rule(np.array(points), np.array(weights) / np.sum(weights))


@cache
def composite_quadrature(dim: int, degree: int, divisions: int) -> Rule:
    """`quadrature` on each of the divisions**dim simplices of a Freudenthal subdivision."""
    rule = quadrature(dim, degree)
    if dim == 0:
        return rule
    subcells = []
    for corner, axes in product(product(range(divisions), repeat=dim), permutations(range(dim))):
        path = np.cumsum(np.vstack([corner, np.eye(dim)[list(axes)]]), axis=0) / divisions
        corners = -np.diff(path, axis=1, append=0.0)
        if corners.min() > -1e-12:
            subcells.append(barycentric(rule.points) @ corners)
    return Rule(np.vstack(subcells), np.tile(rule.weights, len(subcells)) / len(subcells))


@cache
def nodal_quadrature(dim: int, degree: int) -> Rule:
    """A rule of this degree with points next to all vertices and edges, and weights of any sign."""
    lattice = basix.create_lattice(
        CELL_TYPES[dim], degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.warp
    )
    points = 0.99 * np.array(lattice) + 0.01 / (dim + 1)
    return Rule(points, np.linalg.inv(polynomials(degree, points))[0])


@cache
def with_corners(rule: Rule, inset: float) -> Rule:
    """The rule, followed by points of weight 0 that lie a share `inset` inside the corners."""
    dim = rule.points.shape[1]
    corners = (1 - inset) * np.eye(dim + 1)[:, 1:] + inset / (dim + 1)
    return Rule(np.vstack([rule.points, corners]), np.append(rule.weights, np.zeros(dim + 1)))


def mode_count(dim: int, degree: int) -> int:
    """The dimension of the polynomials of at most this degree."""
    return comb(degree + dim, dim)


def degree_of(dim: int, modes: int) -> int:
    """The least degree that has this many modes."""
    return next(degree for degree in count() if mode_count(dim, degree) >= modes)


def padded(modes: np.ndarray, size: int) -> np.ndarray:
    """`modes` (n, m, ...) cut off or filled with zeros to (n, size, ...)."""
    result = np.zeros((len(modes), size, *modes.shape[2:]))
    result[:, : modes.shape[1]] = modes[:, :size]
    return result


def added(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The modes of the sum of two fields of any degrees."""
    short, long = sorted((first, second), key=lambda modes: modes.shape[1])
    return long + (short if short.shape == long.shape else padded(short, long.shape[1]))


def polynomials(degree: int, points: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials at `points`, as (q, modes)."""
    dim = points.shape[1]
    if dim == 0:
        return np.ones((len(points), 1))
    table = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, CELL_TYPES[dim], degree, np.ascontiguousarray(points)
    )
    return np.ascontiguousarray(np.transpose(table)) / sqrt(factorial(dim))


def polynomial_gradients(degree: int, points: np.ndarray) -> np.ndarray:
    """The gradients of the orthonormal polynomials at `points`, as (dim, q, modes)."""
    dim = points.shape[1]
    table = basix.polynomials.tabulate_polynomial_set(
        CELL_TYPES[dim], basix.PolysetType.standard, degree, 1, np.ascontiguousarray(points)
    )
    return np.transpose(table[1:], (0, 2, 1)) / sqrt(factorial(dim))


@cache
def to_bernstein(dim: int, degree: int) -> np.ndarray:
    """(modes, coefficients): each orthonormal polynomial in the Bernstein basis."""
    rule = quadrature(dim, 2 * degree)
    kind = basix.PolynomialType.bernstein
    table = basix.tabulate_polynomials(kind, CELL_TYPES[dim], degree, rule.points)
    return np.linalg.inv(table @ rule.projector(degree).T)


@cache
def hat_modes(dim: int) -> np.ndarray:
    """(modes, vertices): the modes of the barycentric coordinates."""
    rule = quadrature(dim, 2)
    return rule.projector(1) @ barycentric(rule.points)


def barycentric(points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates (..., dim + 1) of reference `points` (..., dim)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def scattered_points(dim: int, number: int) -> np.ndarray:
    """The barycentric coordinates (number, dim + 1) of fixed, irregularly placed inner points."""
    weights = 1.1 + np.sin(np.outer(np.arange(1, number + 1), np.arange(1, dim + 2)))
    return weights / weights.sum(axis=1, keepdims=True)


def vertices_of_sides(dim: int) -> np.ndarray:
    """(dim + 1, dim), the local vertices of each side of a cell."""
    return np.arange(dim) + (np.arange(dim) >= np.arange(dim + 1)[:, None])


@cache
def barycentric_gradients(dim: int) -> np.ndarray:
    """The gradients (dim + 1, dim) of the barycentric coordinates."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


@cache
def derivative_modes(dim: int, degree: int) -> np.ndarray:
    """(modes × dim, lower modes): the derivatives of the polynomials on the reference cell."""
    rule = quadrature(dim, 2 * degree)
    slopes = rule.projector(max(degree - 1, 0)) @ polynomial_gradients(degree, rule.points)
    return slopes.transpose(2, 0, 1).reshape(-1, slopes.shape[1])


@cache
def trace_modes(dim: int, degree: int) -> np.ndarray:
    """(sides, their modes, modes): the polynomials of the reference cell on each of its sides."""
    rule = quadrature(dim - 1, 2 * degree)
    tables = [polynomials(degree, on_side(rule.points, side)) for side in range(dim + 1)]
    return rule.projector(degree) @ np.array(tables)


def on_side(points: np.ndarray, side: int) -> np.ndarray:
    """The `points` of the reference facet, placed on a side of the reference cell."""
    return np.ascontiguousarray(np.insert(barycentric(points), side, 0.0, axis=1)[:, 1:])
