"""Vector fields at the quadrature points of eight cells at once, for the kernels of a law.

A field's modes lie in a workspace as (modes, dim). A vector always has three components.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import subkernel
from adaptreg.common.simd import Lanes, add, column, load, splat, store
from adaptreg.materials.machine_code import COORDINATES

type Vector = tuple[Lanes, Lanes, Lanes]


class CellPoints(NamedTuple):
    """A quadrature on some cells. The kernels know nothing else of their geometry.

    Attributes:
        table: (q, modes), the polynomials at the points.
        weights: (q,).
        coordinates: (cells, q, 3), or no rows unless the law varies in space.
    """

    table: np.ndarray
    weights: np.ndarray
    coordinates: np.ndarray


@subkernel
def move_to(points: CellPoints, first: int, q: int, lanes: np.ndarray) -> bool:
    """Give a law's workspace the coordinates of point q, if it needs them. Says whether it does."""
    if len(points.coordinates) == 0:
        return False
    for axis in range(3):
        store(lanes, COORDINATES + axis, column(points.coordinates, first, 3 * q + axis))
    return True


@subkernel
def at_point(modes: np.ndarray, dim: int, count: int, table: np.ndarray, q: int) -> Vector:
    """The value of a field with `count` modes."""
    x = y = z = splat(0.0)
    for m in range(count):
        x += table[q, m] * load(modes, m * dim)
        if dim > 1:
            y += table[q, m] * load(modes, m * dim + 1)
        if dim > 2:
            z += table[q, m] * load(modes, m * dim + 2)
    return x, y, z


@subkernel
def add_moments(
    modes: np.ndarray, dim: int, count: int, points: CellPoints, q: int, value: Vector
) -> None:
    """Add what a `value` at point q contributes to the `count` modes of a projection."""
    for m in range(count):
        weight = points.weights[q] * points.table[q, m]
        add(modes, m * dim, weight * value[0])
        if dim > 1:
            add(modes, m * dim + 1, weight * value[1])
        if dim > 2:
            add(modes, m * dim + 2, weight * value[2])


@subkernel
def add_tensor(tensor: np.ndarray, dim: int, isotropic: Lanes, a: Vector, b: Vector) -> None:
    """Add a multiple of the identity and a bᵀ to a workspace (dim, dim)."""
    for i in range(dim):
        add(tensor, i * dim + i, isotropic)
        for j in range(dim):
            add(tensor, i * dim + j, a[i] * b[j])


@subkernel
def dot(a: Vector, b: Vector) -> Lanes:
    """a·b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subkernel
def scaled(factor: Lanes, a: Vector) -> Vector:
    """The `factor` times a."""
    return factor * a[0], factor * a[1], factor * a[2]


@subkernel
def plus(a: Vector, factor: Lanes, b: Vector) -> Vector:
    """a + `factor` b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]
