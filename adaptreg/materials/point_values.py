"""Vector fields at the quadrature points of eight cells at once, for the kernels of a law.

A field's modes lie in a workspace as (modes, dim). A vector always has three components.
A *frame* is a workspace with the geometry's map at one point. On straight cells it has one row.
D is the Jacobian of that map and w its weight, as in docs/pullback.md.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel, subkernel
from adaptreg.common.simd import Lanes, absolute, add, column, load, splat, store, workspace
from adaptreg.materials.machine_code import COORDINATES
from adaptreg.mesh.mapping import GeometryMap
from adaptreg.mesh.simplex import Rule, polynomials

type Vector = tuple[Lanes, Lanes, Lanes]
# Where a frame holds D and D⁻¹, as 3 × 3, then w, and then the modes of the map.
_JACOBIAN, _INVERSE, _WEIGHT, _MAP = 0, 9, 18, 19


class CellPoints(NamedTuple):
    """A quadrature on some cells. The kernels know nothing else of their geometry.

    Attributes:
        table: (q, modes), the polynomials at the points.
        weights: (q,).
        coordinates: (cells, q, 3), or no rows unless the law varies in space.
        map_table: (q, modes), the polynomials of the geometry's map at the points.
        maps: (cells, modes, dim² + 1), from `GeometryMap.modes`, or no rows for the identity.
    """

    table: np.ndarray
    weights: np.ndarray
    coordinates: np.ndarray
    map_table: np.ndarray = np.zeros((0, 0))
    maps: np.ndarray = np.zeros((0, 0, 0))

    def mapped(self, mapping: GeometryMap, rule: Rule, cells: np.ndarray) -> "CellPoints":
        """The same points of this `rule`, with the map of these `cells`."""
        table = polynomials(mapping.degree, rule.points)
        return self._replace(map_table=table, maps=mapping.modes(cells))


@kernel
def new_frame(points: CellPoints) -> np.ndarray:
    """A frame for these points."""
    return workspace(_MAP + points.maps.shape[1] * points.maps.shape[2] if len(points.maps) else 1)


@subkernel
def gather_maps(points: CellPoints, first: int, frame: np.ndarray) -> None:
    """Give a frame the maps of eight cells."""
    for k in range(len(frame) - _MAP):
        store(frame, _MAP + k, column(points.maps, first, k))
    for k in range(min(_WEIGHT, len(frame) - 1)):
        store(frame, k, splat(1.0 * (k % 9 % 4 == 0)))


@subkernel
def map_to(points: CellPoints, frame: np.ndarray, dim: int, q: int) -> Lanes:
    """Move a frame to point q, and return the weight w there."""
    if len(frame) == 1:
        return splat(1.0)
    for i in range(dim):
        for j in range(dim):
            store(frame, 3 * i + j, _map_entry(points, frame, i * dim + j, q))
    determinant = _invert_3d(frame) if dim == 3 else _invert_2d(frame)
    store(frame, _WEIGHT, absolute(determinant) * _map_entry(points, frame, dim * dim, q))
    return load(frame, _WEIGHT)


@subkernel
def _invert_2d(frame: np.ndarray) -> Lanes:
    """Store D⁻¹, and return det D."""
    a, b, c, d = load(frame, 0), load(frame, 1), load(frame, 3), load(frame, 4)
    determinant = a * d - b * c
    reciprocal = 1 / determinant
    store(frame, _INVERSE, d * reciprocal)
    store(frame, _INVERSE + 1, -1.0 * b * reciprocal)
    store(frame, _INVERSE + 3, -1.0 * c * reciprocal)
    store(frame, _INVERSE + 4, a * reciprocal)
    return determinant


@subkernel
def _invert_3d(frame: np.ndarray) -> Lanes:
    determinant = splat(0.0)
    for i in range(3):
        for j in range(3):
            k, m, a, b = 3 * ((i + 1) % 3), 3 * ((i + 2) % 3), (j + 1) % 3, (j + 2) % 3
            cofactor = load(frame, k + a) * load(frame, m + b) - load(frame, k + b) * load(
                frame, m + a
            )
            store(frame, _INVERSE + 3 * j + i, cofactor)
        determinant += load(frame, 3 * i) * load(frame, _INVERSE + i)
    reciprocal = 1 / determinant
    for k in range(_INVERSE, _WEIGHT):
        store(frame, k, reciprocal * load(frame, k))
    return determinant


@subkernel
def true_gradient(frame: np.ndarray, pulled: Vector) -> Vector:
    """D⁻ᵀ times a pulled-back gradient."""
    return pulled if len(frame) == 1 else _times(frame, _INVERSE, 1, 3, pulled)


@subkernel
def true_flux(frame: np.ndarray, pulled: Vector) -> Vector:
    """D/w times a pulled-back flux."""
    if len(frame) == 1:
        return pulled
    return scaled(1 / load(frame, _WEIGHT), _times(frame, _JACOBIAN, 3, 1, pulled))


@subkernel
def pulled_gradient(frame: np.ndarray, gradient: Vector) -> Vector:
    """Dᵀ times a true gradient."""
    return gradient if len(frame) == 1 else _times(frame, _JACOBIAN, 1, 3, gradient)


@subkernel
def pulled_flux(frame: np.ndarray, flux: Vector) -> Vector:
    """w D⁻¹ times a true flux."""
    if len(frame) == 1:
        return flux
    return scaled(load(frame, _WEIGHT), _times(frame, _INVERSE, 3, 1, flux))


@subkernel
def add_pulled_tensor(
    tensor: np.ndarray,
    dim: int,
    frame: np.ndarray,
    is_dual: bool,
    isotropic: Lanes,
    a: Vector,
    b: Vector,
) -> None:
    """Like `add_tensor`, pulled back as a tangent, or with `is_dual` as the inverse of one."""
    if len(frame) == 1:
        add_tensor(tensor, dim, isotropic, a, b)
        return
    first, down, across = (_JACOBIAN, 1, 3) if is_dual else (_INVERSE, 3, 1)
    factor = 1 / load(frame, _WEIGHT) if is_dual else load(frame, _WEIGHT)
    a, b = _times(frame, first, down, across, a), _times(frame, first, down, across, b)
    add_tensor(tensor, dim, splat(0.0), scaled(factor, a), b)
    for k in range(first, first + dim * across, across):
        image = load(frame, k), load(frame, k + down), load(frame, k + 2 * down)
        add_tensor(tensor, dim, splat(0.0), scaled(factor * isotropic, image), image)


@subkernel
def move_to(points: CellPoints, first: int, q: int, lanes: np.ndarray) -> bool:
    """Store the coordinates of point q in a law's workspace. False if the law needs none."""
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
def times_tensor(tensor: np.ndarray, dim: int, a: Vector) -> Vector:
    """The product of a symmetric workspace (dim, dim) and a."""
    x = y = z = splat(0.0)
    for i in range(dim):
        x += a[i] * load(tensor, i * dim)
        if dim > 1:
            y += a[i] * load(tensor, i * dim + 1)
        if dim > 2:
            z += a[i] * load(tensor, i * dim + 2)
    return x, y, z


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


@subkernel
def _map_entry(points: CellPoints, frame: np.ndarray, entry: int, q: int) -> Lanes:
    value = splat(0.0)
    for m in range(points.maps.shape[1]):
        value += points.map_table[q, m] * load(frame, _MAP + m * points.maps.shape[2] + entry)
    return value


@subkernel
def _times(frame: np.ndarray, first: int, down: int, across: int, a: Vector) -> Vector:
    """The product with the matrix that starts at `first` and has these strides."""
    return (
        dot(_row(frame, first, across), a),
        dot(_row(frame, first + down, across), a),
        dot(_row(frame, first + 2 * down, across), a),
    )


@subkernel
def _row(frame: np.ndarray, first: int, stride: int) -> Vector:
    return load(frame, first), load(frame, first + stride), load(frame, first + 2 * stride)
