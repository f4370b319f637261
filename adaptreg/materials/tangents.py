"""A law's flux and the matrix W of its linearization, on eight cells at once.

Far from the solution Newton's tangent overshoots. Given the flux that the last step predicted,
two terms stiffen it. Both vanish with the *defect* y, the law's flux minus the predicted one.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel, subkernel
from adaptreg.common.simd import (
    WIDTH,
    Lanes,
    absolute,
    at_least,
    clear,
    column,
    gather,
    load,
    scatter,
    set_column,
    splat,
    sqrt,
    store,
    where,
    workspace,
)
from adaptreg.materials.compiled_law import TINY, LawRoutines, evaluate, invert
from adaptreg.materials.machine_code import ROWS
from adaptreg.materials.point_values import (
    CellPoints,
    Vector,
    add_moments,
    add_pulled_tensor,
    add_tensor,
    at_point,
    dot,
    gather_maps,
    map_to,
    move_to,
    new_frame,
    plus,
    pulled_flux,
    pulled_gradient,
    scaled,
    true_flux,
    true_gradient,
)

# Below this share of the flux, a defect gives a secant that is mostly round-off.
_MIN_DEFECT = 1e-6


class Blend(NamedTuple):
    """W is the sum of these multiples of the law's `tangent`, its `secant` and the `identity`.

    Attributes:
        isotropic: The share of a cell's stiffening that is added in all directions.
    """

    tangent: float = 1.0
    secant: float = 0.0
    identity: float = 0.0
    isotropic: float = 0.0


@kernel
def linearize(
    law: LawRoutines,
    points: CellPoints,
    gradient: np.ndarray,
    predicted: np.ndarray,
    blend: Blend,
    tangents: np.ndarray,
) -> np.ndarray:
    """The modes of the flux A(g), for the modes (n, modes, dim) of the `gradient` g.

    It fills `tangents` (n, q, dim, dim) with W, unless that has no rows. W is stiffened if the
    modes of the `predicted` flux have rows.
    """
    (count, modes, dim), fluxes = gradient.shape, np.empty_like(gradient)
    size, total, lanes = modes * dim, len(points.weights), workspace(ROWS)
    g, flux, defect, change = workspace(size), workspace(size), workspace(size), workspace(size)
    slopes, stiffening, tangent = workspace(3 * total), workspace(dim * dim), workspace(dim * dim)
    frame = new_frame(points)
    for start in range(0, count, WIDTH):
        gather(gradient, start, size, g)
        gather_maps(points, start, frame)
        clear(flux)
        for q in range(total):
            move_to(points, start, q, lanes)
            map_to(points, frame, dim, q)
            value = true_gradient(frame, at_point(g, dim, modes, points.table, q))
            s = at_least(sqrt(dot(value, value)), TINY)
            _, slope, curvature = evaluate(law.potential, lanes, s, False)
            for k, entry in enumerate((s, slope / s, curvature)):
                store(slopes, 3 * q + k, entry)
            add_moments(flux, dim, modes, points, q, pulled_flux(frame, scaled(slope / s, value)))
        scatter(flux, fluxes, start)
        if len(predicted):
            for k in range(size):
                store(defect, k, load(flux, k) - column(predicted, start, k))
            _gradient_change(law, points, lanes, frame, start, dim, g, slopes, defect, change)
            _stiffen(points, frame, dim, g, slopes, flux, defect, change, tangent, stiffening)
        for q in range(total if len(tangents) else 0):
            reciprocal = 1 / map_to(points, frame, dim, q)
            value = true_gradient(frame, at_point(g, dim, modes, points.table, q))
            s, secant, curvature = _slopes_at(slopes, q)
            unit, along = scaled(1 / s, value), blend.tangent * (curvature - secant)
            isotropic = (blend.tangent + blend.secant) * secant + blend.identity
            for k in range(dim * dim):
                store(tangent, k, load(stiffening, k))
            if len(predicted):
                for i in range(dim):
                    isotropic += blend.isotropic * reciprocal * load(stiffening, i * dim + i)
                softening = secant - (isotropic + along) * dot(unit, unit)
                softening -= reciprocal * _quadratic(stiffening, dim, pulled_gradient(frame, unit))
                y = true_flux(frame, at_point(defect, dim, modes, points.table, q))
                along += _toward_secant(softening, dot(y, unit) / (secant * s))
            add_pulled_tensor(tangent, dim, frame, False, isotropic, scaled(along, unit), unit)
            for k in range(dim * dim):
                set_column(tangents, start, q * dim * dim + k, load(tangent, k))
    return fluxes


@subkernel
def _toward_secant(softening: Lanes, excess: Lanes) -> Lanes:
    """Stiffness along the gradient, where a softening law has this relative `excess` of flux.

    There Newton's method overshoots through g = 0. This moves the tangent toward the secant, as
    the primal-dual method of Chan, Golub and Mulet (1999) does.
    """
    return where((softening > 0) & (excess > 0), where(excess < 2, excess, 2.0) * softening, 0.0)


@subkernel
def _gradient_change(
    law: LawRoutines,
    points: CellPoints,
    lanes: np.ndarray,
    frame: np.ndarray,
    start: int,
    dim: int,
    g: np.ndarray,
    slopes: np.ndarray,
    defect: np.ndarray,
    change: np.ndarray,
) -> None:
    """The modes of d = g − A⁻¹(A(g) − y), by which the gradient would undo the `defect`."""
    modes = len(g) // dim
    clear(change)
    for q in range(len(points.weights)):
        move_to(points, start, q, lanes)
        map_to(points, frame, dim, q)
        value = true_gradient(frame, at_point(g, dim, modes, points.table, q))
        s, secant, _ = _slopes_at(slopes, q)
        t = plus(true_flux(frame, at_point(defect, dim, modes, points.table, q)), 0 - secant, value)
        r = sqrt(dot(t, t))
        z = invert(law, lanes, r, s, splat(0.0))[0]
        d = pulled_gradient(frame, plus(value, where(r > 0, z / r, 0.0), t))
        add_moments(change, dim, modes, points, q, d)


@subkernel
def _stiffen(
    points: CellPoints,
    frame: np.ndarray,
    dim: int,
    g: np.ndarray,
    slopes: np.ndarray,
    flux: np.ndarray,
    defect: np.ndarray,
    change: np.ndarray,
    mean: np.ndarray,
    stiffening: np.ndarray,
) -> None:
    """Stiffen the cells whose `mean` tangent is far softer than the secant from d to y.

    One such cell overshoots, and the line search then holds back all the others. The `stiffening`
    is the multiple of y yᵀ that makes d·W d = d·y.
    """
    clear(mean)
    for q, weight in enumerate(points.weights):
        s, secant, curvature = _slopes_at(slopes, q)
        map_to(points, frame, dim, q)
        unit = scaled(1 / s, true_gradient(frame, at_point(g, dim, len(g) // dim, points.table, q)))
        along = scaled(weight * (curvature - secant), unit)
        add_pulled_tensor(mean, dim, frame, False, weight * secant, along, unit)
    work = tangent = largest_defect = largest_flux = splat(0.0)
    for k in range(len(g)):
        work += load(defect, k) * load(change, k)
        largest_defect = at_least(absolute(load(defect, k)), largest_defect)
        largest_flux = at_least(absolute(load(flux, k)), largest_flux)
    for m in range(0, len(g), dim):
        tangent += _quadratic(mean, dim, _vector(change, m, dim))
    is_soft = (largest_defect > _MIN_DEFECT * largest_flux) & (work > tangent) & (tangent > 0)
    factor = where(is_soft, (1 - tangent / work) / work, 0.0)
    clear(stiffening)
    for m in range(0, len(g), dim):
        y = _vector(defect, m, dim)
        add_tensor(stiffening, dim, splat(0.0), scaled(factor, y), y)


@subkernel
def _slopes_at(slopes: np.ndarray, q: int) -> Vector:
    """s, φ′(s)/s and φ″(s) at point q."""
    return load(slopes, 3 * q), load(slopes, 3 * q + 1), load(slopes, 3 * q + 2)


@subkernel
def _vector(modes: np.ndarray, first: int, dim: int) -> Vector:
    y = load(modes, first + 1) if dim > 1 else splat(0.0)
    return load(modes, first), y, load(modes, first + 2) if dim > 2 else splat(0.0)


@subkernel
def _quadratic(tensor: np.ndarray, dim: int, a: Vector) -> Lanes:
    total = splat(0.0)
    for i in range(dim):
        for j in range(dim):
            total += a[i] * load(tensor, i * dim + j) * a[j]
    return total
