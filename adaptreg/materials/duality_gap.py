"""The Fenchel–Young gap G(g, t) = φ(|g|) + φ*(|t|) + g·t, integrated cell by cell.

G is a small difference of large numbers. It is evaluated as the sum of two terms that are never
negative, one for the lengths s = |g| and r = |t| and one for the directions:

    G = [φ(s) − φ(z) − r (s − z)] + |r g + s t|² / (2 s r),   where φ′(z) = r.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel, subkernel
from adaptreg.materials.compiled_law import TINY, LawPointers, evaluate, invert

GAP, ENERGY, MISMATCH, DUAL_GRADIENT = range(4)
"""The columns of the means: G, φ(|g|), and the norms of g + A⁻¹(t) and of A⁻¹(t)."""

# Below this share of φ the bracket has too few digits, and is integrated from φ′ instead.
_CANCELLATION = 1e-7


class GapFields(NamedTuple):
    """Two vector fields, as modes (n, modes, dim), and a quadrature.

    Attributes:
        gradient: g.
        flux: t, or with `relative` its distance t + A(g) from the base law's flux at g.
        table: (q, modes), the polynomials at the points.
        weights: (q,).
    """

    gradient: np.ndarray
    flux: np.ndarray
    table: np.ndarray
    weights: np.ndarray
    relative: bool


class GapDerivatives(NamedTuple):
    """The derivatives of G in t: the first's modes (n, modes, dim), the second's mean."""

    first: np.ndarray
    second: np.ndarray


@kernel
def integrate(
    law: LawPointers,
    exponent: float,
    fields: GapFields,
    rows: np.ndarray,
    coordinates: np.ndarray,
    means: np.ndarray,
    derivatives: GapDerivatives,
) -> None:
    """Fill these `rows` of `means` (n, 4), and of `derivatives` unless they are empty.

    `coordinates` (3, rows, q) is empty unless the law varies in space. Norms have this `exponent`.
    """
    gradient, flux, table, weights, relative = fields
    potential, inverse, inputs, out = law.potential, law.inverse, law.inputs.copy(), np.empty(3)
    dim, varies, (first, second) = gradient.shape[2], coordinates.shape[1] > 0, derivatives
    g, t = np.zeros(3), np.zeros(3)
    s = phi = slope = base_slope = at_zero = 0.0
    for k in range(len(rows)):
        row = rows[k]
        gap = energy = mismatch = dual_gradient = 0.0
        for q in range(len(weights)):
            if varies:
                inputs[1], inputs[2] = coordinates[0, k, q], coordinates[1, k, q]
                inputs[3] = coordinates[2, k, q]
            if varies or k + q == 0:
                at_zero = evaluate(potential, inputs, out, TINY)[0]
            if q == 0 or varies or gradient.shape[1] > 1:
                _at_point(gradient, row, table, q, g)
                s = np.sqrt(g[0] * g[0] + g[1] * g[1] + g[2] * g[2])
                phi, slope, _ = evaluate(potential, inputs, out, max(s, TINY))
                base_slope = slope
                if relative and law.base != potential:
                    base_slope = evaluate(law.base, inputs, out, max(s, TINY))[1]
            _at_point(flux, row, table, q, t)
            if relative and s > 0:
                for i in range(dim):
                    t[i] -= base_slope / s * g[i]
            r = np.sqrt(t[0] * t[0] + t[1] * t[1] + t[2] * t[2])
            if inverse:
                (z, phi_z, _), slack = evaluate(inverse, inputs, out, r), 0.0
            else:
                z, phi_z, slack = invert(potential, inputs, out, r, s)
            lengths = phi - (phi_z if z > 0 else at_zero) - r * (s - z)
            if lengths < _CANCELLATION * (abs(phi) + abs(phi_z)):
                middle = evaluate(potential, inputs, out, max((s + z) / 2, TINY))[1]
                # Simpson's rule and its distance to the trapezoid rule, which covers a kink.
                middle, end = middle - r, slope - r
                lengths = abs(s - z) * (abs(4 * middle + end) / 6 + abs(2 * middle - end) / 3)
            secant = z / r if r > 0 else 0.0
            angle_term = square = 0.0
            for i in range(3):
                angle_term += (r * g[i] + s * t[i]) ** 2
                square += (g[i] + secant * t[i]) ** 2
            gap += weights[q] * (lengths + slack + (angle_term / (2 * s * r) if s * r > 0 else 0.0))
            energy += weights[q] * (phi - at_zero)
            mismatch += weights[q] * (square if exponent == 2 else square ** (exponent / 2))
            dual_gradient += weights[q] * (z * z if exponent == 2 else z**exponent)
            if len(first):
                along = 1 / evaluate(potential, inputs, out, z)[2] if z > 0 else 0.0
                along = (along - secant) / r**2 if 0 < along < np.inf and r > 0 else 0.0
                for i in range(dim):
                    for m in range(first.shape[1]):
                        first[row, m, i] += weights[q] * table[q, m] * (g[i] + secant * t[i])
                    for j in range(dim):
                        second[row, i, j] += weights[q] * (along * t[i] * t[j] + (i == j) * secant)
        means[row, GAP], means[row, ENERGY] = gap, energy
        if exponent == 2:
            means[row, MISMATCH] = np.sqrt(mismatch)
            means[row, DUAL_GRADIENT] = np.sqrt(dual_gradient)
        else:
            means[row, MISMATCH] = mismatch ** (1 / exponent)
            means[row, DUAL_GRADIENT] = dual_gradient ** (1 / exponent)


@subkernel
def _at_point(modes: np.ndarray, row: int, table: np.ndarray, q: int, value: np.ndarray) -> None:
    for i in range(modes.shape[2]):
        total = 0.0
        for m in range(modes.shape[1]):
            total += table[q, m] * modes[row, m, i]
        value[i] = total
