"""Data oscillation, bounded by Poincaré and trace inequalities as the size of a flux.

docs/theory.md, §3, derives the constants, and docs/pullback.md those near an axis.
"""

from typing import Any

import numpy as np

from adaptreg.common.jit import rows_of
from adaptreg.fem.expansions import Loads
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import polynomials

# The first zero of the Bessel function J₁, rounded down.
_BESSEL_ZERO = 3.8317
# The squared trace constant of a side that ends on the axis, and the share of its least radius with
# which any other side counts.
_AXIS_TRACE, _SIDE_SHARE = 6.74, 0.69


def poincare_factor(dim: int, exponents: np.ndarray | float = 2.0) -> np.ndarray:
    """C in min_c ‖v − c‖ ≤ C h ‖∇v‖ on a simplex of diameter h, in the norms of these exponents.

    Laugesen and Siudeja (2010) for triangles, Payne and Weinberger (1960) for convex cells, and
    Ferone, Nitsch and Trombetti (2012) for exponents other than 2.
    """
    return np.where(exponents == 2, 1 / (_BESSEL_ZERO if dim == 2 else np.pi), 0.5)


def data_oscillation(cells: Cells, degree: int, exponents: np.ndarray, loads: Loads) -> np.ndarray:
    """On each straight cell, the size of a flux ρ that carries the loads' modes above `degree`.

    The size is (mean |ρ|^q)^(1/q), with q dual to the cell's exponent.
    """
    (source, sides, inflow), axis = loads, cells.mapping.axis
    if all(part.degree <= degree and not part.peak.any() for part in (source, inflow)) and not axis:
        return np.broadcast_to(0.0, cells.count)
    duals, adjacent = exponents / (exponents - 1), cells.split(sides)[0]
    tail, k = source.tail_norm(degree, duals), min(degree, source.degree) + 1
    # Braess and Schwab (2000). The tail has degrees from k, and the error of the modes from 1.
    by_degrees = np.sqrt(tail**2 / (k * (k + cells.dim)) + source.error**2 / (1 + cells.dim)) / 2
    sizes, applies = poincare_factor(cells.dim, exponents) * tail, exponents == 2
    applies = applies if axis is None else applies & ~axis.is_near
    sizes = cells.diameters * np.where(applies, np.minimum(sizes, by_degrees), sizes)
    traces = oscillation_factors(cells, sides, exponents[adjacent], on_sides=True)
    np.add.at(sizes, adjacent, traces * inflow_tails(cells, degree, duals[adjacent], loads))
    return sizes


def inflow_tails(cells: Cells, degree: int, duals: np.ndarray, loads: Loads) -> np.ndarray:
    """(sides,), the norm of what a flux of this degree does not carry of the inflow."""
    tails = loads.inflow.tail_norm(degree, duals)
    if (axis := cells.mapping.axis) is None or cells.dim == 1:
        return tails
    # Where a side ends on the axis, the flux has changed its highest mode so as to vanish there.
    modes, at_ends = loads.inflow.up_to(degree), polynomials(degree, np.array([[0.0], [1.0]]))
    values = np.abs(modes @ at_ends[:, : modes.shape[1]].T) * (axis.of_sides(loads.sides) == 0)
    values *= values > 1e-12 * np.linalg.norm(modes, axis=1, keepdims=True)
    return tails + values.sum(axis=1) / at_ends[1, degree]


def oscillation_factors(
    cells: Cells, where: Any, exponents: np.ndarray | float, *, on_sides: bool = False
) -> np.ndarray:
    """The size of a flux that carries a load of mean 0 and size 1, on these cells or sides."""
    if not on_sides:
        return poincare_factor(cells.dim, exponents) * cells.diameters[where]
    adjacent, traces = cells.split(where)[0], _trace_powers(cells.dim, exponents) ** (1 / exponents)
    return traces * cells.diameters[adjacent] * cells.areas(where) / cells.volumes[adjacent]


def effective_radii(cells: Cells, exponents: np.ndarray) -> np.ndarray:
    """(n,), a constant that may stand for the weight r in each cell's `oscillation_factors`."""
    axis, dim = cells.mapping.axis, cells.dim
    assert axis is not None
    near, radii = np.flatnonzero(axis.is_near), axis.radii.min(axis=1)
    sides = cells.surface[axis.is_near[cells.split(cells.surface)[0]]]
    adjacent, ends, e = cells.split(sides)[0], axis.of_sides(sides), exponents[near]
    weighted, found = poincare_factor(1, e), np.zeros(cells.count)
    hardy = (dim + 1) * weighted**e + e * weighted ** (e - 1)
    found[near] = poincare_factor(dim, e) ** e / hardy * axis.radii[near].max(axis=1)
    e, means = exponents[adjacent], axis.radii[adjacent].mean(axis=1)
    at_axis = _trace_powers(dim, e) * means * (ends.max(axis=1) / (_AXIS_TRACE * means)) ** (e / 2)
    # That inequality does not hold for a lower exponent. It then only estimates, with a caveat.
    at_axis *= (dim == 2) & ((e >= 2) | (ends.min(axis=1) == 0))
    np.minimum.at(found, adjacent, np.maximum(_SIDE_SHARE * ends.min(axis=1), at_axis))
    return np.maximum(radii, found)


def true_sizes(cells: Cells, exponents: np.ndarray) -> np.ndarray:
    """(n,), factors from the size of a flux on a straight cell to that on the true one.

    The true size is a mean with the cell's weight.
    """
    stretch, least = cells.mapping.distortion
    least = least if cells.mapping.axis is None else least * effective_radii(cells, exponents)
    sizes, mapped = np.ones(cells.count), rows_of(np.flatnonzero(cells.mapping.is_mapped))
    means = cells.mapping.mean_weights[mapped]
    sizes[mapped] = stretch[mapped] * (means / least[mapped]) ** (1 / exponents[mapped]) / means
    return sizes


def _trace_powers(dim: int, exponents: np.ndarray | float) -> np.ndarray:
    """Tᵉ, for the trace constant T of docs/theory.md, §3, and the exponents e."""
    c = poincare_factor(dim, exponents)
    return c**exponents + exponents / dim * c ** (exponents - 1)
