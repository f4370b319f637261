"""The Fenchel–Young gap G(g, t) = φ(|g|) + φ*(|t|) + g·t, integrated on eight cells at once.

G is a small difference of large numbers. It is evaluated as the sum of two terms that are never
negative, one for the lengths s = |g| and r = |t| and one for the directions:

    G = [φ(s) − φ(z) − r (s − z)] + |r g + s t|² / (2 s r),   where φ′(z) = r.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel, subkernel
from adaptreg.common.simd import (
    WIDTH,
    Lanes,
    absolute,
    add,
    any_lane,
    at_least,
    clear,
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
    times_tensor,
    true_flux,
    true_gradient,
)

GAP, ENERGY, MISMATCH, DUAL_GRADIENT = range(4)
"""The columns of the means: w G, w φ(|g|), and the norms of g + A⁻¹(t) and of A⁻¹(t).

w is the weight of docs/pullback.md. The norms are taken in the mean over the true cell.
"""
DISCRETIZATION, REGULARIZATION, LINEARIZATION = range(4, 7)
"""The further columns of a split: G(g, σ + Bᵏ − A), G(g, −A_ε), and G_ε(g, −Aᵏ)."""

# Below this fraction of φ the first term of G loses its digits, and is integrated from φ′ instead.
_CANCELLATION = 1e-7


class GapDerivatives(NamedTuple):
    """The derivatives of G in t: modes (n, modes, dim) of the `first`, means of the `second`."""

    first: np.ndarray
    second: np.ndarray


class GapSplit(NamedTuple):
    """The data that split an iterate's gap into error components.

    Attributes:
        regularized: The regularized law.
        points: The solver's quadrature.
        linearized: The modes of the linearized flux Aᵏ, or no rows if there is nothing to split.
        balanced: The modes of its Galerkin-orthogonal correction Bᵏ.
    """

    regularized: LawRoutines
    points: CellPoints
    linearized: np.ndarray
    balanced: np.ndarray


class _Primal(NamedTuple):
    """A law at the gradient g of length s, and at 0."""

    g: Vector
    s: Lanes
    potential: Lanes
    slope: Lanes
    at_zero: Lanes
    yield_stress: Lanes


@kernel
def integrate(
    law: LawRoutines,
    exponent: float,
    points: CellPoints,
    gradient: np.ndarray,
    flux: np.ndarray,
    split: GapSplit,
    derivatives: GapDerivatives,
) -> np.ndarray:
    """The means (n, 7) for the modes (n, modes, dim) of g and t, in one pass over the cells.

    Norms have this `exponent`. The last three columns need a `split`. The `derivatives` are
    filled unless they have no rows.
    """
    (count, modes, dim), first, second = gradient.shape, derivatives.first, derivatives.second
    size, means, lanes = modes * dim, np.empty((count, 7)), workspace(ROWS)
    g, t, shift, lag = (
        workspace(size),
        workspace(flux.shape[1] * dim),
        workspace(size),
        workspace(size),
    )
    sums, slope, hessian = workspace(7), workspace(first.shape[1] * dim), workspace(dim * dim)
    zero, frame = _at_zero(law, lanes), new_frame(points)
    varies = modes + len(points.coordinates) + len(points.maps) > 1
    for start in range(0, count, WIDTH):
        gather(gradient, start, size, g)
        gather(flux, start, len(t), t)
        gather_maps(points, start, frame)
        clear(sums)
        clear(slope)
        clear(hessian)
        if len(split.linearized):
            gather(split.balanced, start, size, shift)
            gather(split.linearized, start, size, lag)
            _inner_gaps(law, split, lanes, frame, start, dim, g, shift, lag, sums)
        at = _primal(law, lanes, at_point(g, dim, modes, points.table, 0), zero)
        total = splat(0.0)
        for q in range(len(points.weights)):
            weight = points.weights[q] * map_to(points, frame, dim, q)
            total += weight
            if move_to(points, start, q, lanes):
                zero = _at_zero(law, lanes)
            if q == 0 or varies:
                value = true_gradient(frame, at_point(g, dim, modes, points.table, q))
                at = _primal(law, lanes, value, zero)
            sigma = true_flux(frame, at_point(t, dim, flux.shape[1], points.table, q))
            gap, r, z, curvature = _gap(law, lanes, at, sigma)
            secant = where(r > 0, z / r, 0.0)
            mismatch = plus(at.g, secant, sigma)
            square = dot(mismatch, mismatch)
            add(sums, GAP, weight * gap)
            add(sums, ENERGY, weight * (at.potential - at.at_zero))
            add(sums, MISMATCH, weight * _power(square, exponent / 2))
            add(sums, DUAL_GRADIENT, weight * _power(z * z, exponent / 2))
            if len(split.linearized):
                change = true_flux(frame, at_point(shift, dim, modes, points.table, q))
                shifted = plus(sigma, splat(1.0), change)
                add(sums, DISCRETIZATION, weight * _gap(law, lanes, at, shifted)[0])
            if len(first):
                add_moments(slope, dim, first.shape[1], points, q, pulled_gradient(frame, mismatch))
                along = 1 / curvature
                is_curved = (z > 0) & (along > 0) & (along < np.inf)
                along = where(is_curved, (along - secant) / (r * r), 0.0)
                isotropic, along = points.weights[q] * secant, points.weights[q] * along
                add_pulled_tensor(hessian, dim, frame, True, isotropic, scaled(along, sigma), sigma)
        for k in (MISMATCH, DUAL_GRADIENT):
            store(sums, k, _power(load(sums, k) / total, 1 / exponent))
        scatter(sums, means, start)
        if len(first):
            scatter(slope, first, start)
            scatter(hessian, second, start)
    return means


@kernel
def quadratic_means(
    tensors: np.ndarray, inverses: np.ndarray, g: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """(n, 2): G and φ, for conductivities (n, dim, dim), their inverses, and modes of g and t."""
    (count, modes, dim), means = g.shape, np.empty((len(g), 2))
    k, resistivity = workspace(dim * dim), workspace(dim * dim)
    gradient, flux = workspace(modes * dim), workspace(max(modes, t.shape[1]) * dim)
    for start in range(0, count, WIDTH):
        gather(tensors, start, dim * dim, k)
        gather(inverses, start, dim * dim, resistivity)
        gather(g, start, modes * dim, gradient)
        clear(flux)
        gather(t, start, t.shape[1] * dim, flux)
        gap = energy = splat(0.0)
        for m in range(0, len(flux), dim):
            for i in range(dim if m < len(gradient) else 0):
                stress = splat(0.0)
                for j in range(dim):
                    stress += load(k, i * dim + j) * load(gradient, m + j)
                energy += stress * load(gradient, m + i)
                add(flux, m + i, stress)
            for i in range(dim):
                for j in range(dim):
                    gap += load(flux, m + i) * load(resistivity, i * dim + j) * load(flux, m + j)
        set_column(means, start, GAP, absolute(gap) / 2)
        set_column(means, start, ENERGY, absolute(energy) / 2)
    return means


@kernel
def mapped_quadratic_means(
    points: CellPoints, tensors: np.ndarray, inverses: np.ndarray, g: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """`quadratic_means` under the geometry's map, for the true conductivities."""
    (count, modes, dim), means, frame = g.shape, np.empty((len(g), 2)), new_frame(points)
    k, resistivity = workspace(dim * dim), workspace(dim * dim)
    gradient, flux = workspace(modes * dim), workspace(t.shape[1] * dim)
    for start in range(0, count, WIDTH):
        gather(tensors, start, dim * dim, k)
        gather(inverses, start, dim * dim, resistivity)
        gather(g, start, len(gradient), gradient)
        gather(t, start, len(flux), flux)
        gather_maps(points, start, frame)
        gap = energy = splat(0.0)
        for q in range(len(points.weights)):
            weight = points.weights[q] * map_to(points, frame, dim, q)
            value = true_gradient(frame, at_point(gradient, dim, modes, points.table, q))
            stress = times_tensor(k, dim, value)
            sigma = true_flux(frame, at_point(flux, dim, t.shape[1], points.table, q))
            sigma = plus(sigma, splat(1.0), stress)
            gap += weight * dot(sigma, times_tensor(resistivity, dim, sigma))
            energy += weight * dot(value, stress)
        set_column(means, start, GAP, absolute(gap) / 2)
        set_column(means, start, ENERGY, absolute(energy) / 2)
    return means


@subkernel
def _inner_gaps(
    law: LawRoutines,
    split: GapSplit,
    lanes: np.ndarray,
    frame: np.ndarray,
    start: int,
    dim: int,
    g: np.ndarray,
    shift: np.ndarray,
    lag: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the columns `REGULARIZATION` and `LINEARIZATION` to the `sums`.

    `shift` holds the modes of Bᵏ and becomes Bᵏ − A. `lag` holds those of Aᵏ and becomes Aᵏ − A_ε.
    The law's flux at a point differs from its projection, so G_ε is taken at −A_ε − `lag`.
    """
    smooth, points, modes = split.regularized, split.points, len(g) // dim
    zero = _at_zero(law, lanes)
    for q in range(len(points.weights)):
        weight = points.weights[q] * map_to(points, frame, dim, q)
        if move_to(points, start, q, lanes):
            zero = _at_zero(law, lanes)
        value = true_gradient(frame, at_point(g, dim, modes, points.table, q))
        at = _primal(law, lanes, value, zero)
        reciprocal, pulled = where(at.s > 0, -1 / at.s, 0.0), pulled_flux(frame, value)
        secant = evaluate(smooth.potential, lanes, at_least(at.s, TINY), False)[1] * reciprocal
        add_moments(shift, dim, modes, points, q, scaled(at.slope * reciprocal, pulled))
        add_moments(lag, dim, modes, points, q, scaled(secant, pulled))
        add(sums, REGULARIZATION, weight * _gap(law, lanes, at, scaled(secant, value))[0])
    zero = _at_zero(smooth, lanes)
    for q in range(len(points.weights)):
        weight = points.weights[q] * map_to(points, frame, dim, q)
        if move_to(points, start, q, lanes):
            zero = _at_zero(smooth, lanes)
        value = true_gradient(frame, at_point(g, dim, modes, points.table, q))
        at = _primal(smooth, lanes, value, zero)
        lagging = true_flux(frame, at_point(lag, dim, modes, points.table, q))
        flux = scaled(splat(-1.0), plus(lagging, where(at.s > 0, at.slope / at.s, 0.0), value))
        add(sums, LINEARIZATION, weight * _gap(smooth, lanes, at, flux)[0])


@subkernel
def _at_zero(law: LawRoutines, lanes: np.ndarray) -> tuple[Lanes, Lanes]:
    potential, slope, _ = evaluate(law.potential, lanes, splat(TINY), True)
    return potential, slope


@subkernel
def _primal(law: LawRoutines, lanes: np.ndarray, g: Vector, zero: tuple[Lanes, Lanes]) -> _Primal:
    s = sqrt(dot(g, g))
    potential, slope, _ = evaluate(law.potential, lanes, at_least(s, TINY), True)
    return _Primal(g, s, potential, slope, zero[0], zero[1])


@subkernel
def _gap(
    law: LawRoutines, lanes: np.ndarray, at: _Primal, t: Vector
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """G(g, t), r, z and φ″(z)."""
    r, s = sqrt(dot(t, t)), at.s
    z, slack = invert(law, lanes, r, s, at.yield_stress)
    dual, _, curvature = evaluate(law.potential, lanes, at_least(z, TINY), True)
    lengths = at.potential - dual - r * (s - z)
    cancels = lengths < _CANCELLATION * (absolute(at.potential) + absolute(dual))
    if any_lane(cancels):
        middle = evaluate(law.potential, lanes, at_least((s + z) / 2, TINY), False)[1]
        # Simpson's rule and its distance to the trapezoid rule, which covers a kink.
        middle, end = middle - r, at.slope - r
        rule = absolute(4 * middle + end) * (1 / 6) + absolute(2 * middle - end) * (1 / 3)
        lengths = where(cancels, absolute(s - z) * rule, lengths)
    turn = plus(scaled(r, at.g), s, t)
    directions = where(s * r > 0, dot(turn, turn) / (2 * s * r), 0.0)
    return where(slack < np.inf, lengths + slack + directions, np.inf), r, z, curvature


@subkernel
def _power(value: Lanes, exponent: float) -> Lanes:
    if exponent == 1:
        return value
    return sqrt(value) if exponent == 0.5 else value**exponent
