"""Where reaction dominates, a flux should differ from the residual's own only near the facets."""

from functools import cache

import numpy as np

from adaptreg.domain.simplex import (
    barycentric_gradients,
    degree_of,
    on_side,
    polynomial_gradients,
    polynomials,
    quadrature,
)
from adaptreg.residual.samples import Functional
from adaptreg.residual.weights import Weights

# The best width of a parabolic layer, in units of √(A/L). It costs 3% more than an exponential.
_WIDTH, _MOST_HALVINGS = 2.6, 30


def layer_bounds(
    weights: Weights, residual: Functional, flux: np.ndarray, slack: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are wider than a layer, and there squared bounds with the `flux` cut off.

    Args:
        weights: The norm.
        residual: The functional.
        flux: The modes of a field σ with continuous normal components.
        slack: (n,), what is to be added to the norm of the flux's mismatch.
    """
    samples, cells = weights.samples, weights.samples.cells
    slopes = np.linalg.norm(barycentric_gradients(cells.dim) @ cells.inverses, axis=2)
    depths = 1 / ((cells.dim + 1) * slopes.mean(axis=1))
    ratios = depths * np.sqrt(weights.least_reaction / weights.least_diffusion) / _WIDTH
    where = np.flatnonzero(ratios > 0.5)
    halvings = np.clip(np.rint(np.log2(ratios[where])), 0, _MOST_HALVINGS).astype(int)
    degree, volumes = degree_of(cells.dim, flux.shape[1]), cells.volumes[where]
    own = samples.modes(residual.flux[where], degree)
    jumps = flux[where] + own
    pulled = (jumps @ cells.inverses[where].transpose(0, 2, 1)).reshape(
        len(where), own.shape[1] * cells.dim
    )
    sizes, divergences = np.empty((2, len(where)))
    for count in np.unique(halvings):
        (mass, stiffness), rows = _grams(cells.dim, degree, int(count)), halvings == count
        sizes[rows] = np.einsum("cmi,cmi->c", jumps[rows], mass @ jumps[rows])
        divergences[rows] = np.einsum("ck,ck->c", pulled[rows], pulled[rows] @ stiffness)
    by_diffusion = slack[where] + np.sqrt(np.abs(sizes) * volumes / weights.least_diffusion[where])
    by_diffusion += np.sqrt(weights.flux_squares(residual.flux[where] - samples.of(own), where))
    strong = residual.source[where] + samples.of(samples.divergence(own, where))
    by_reaction = np.sqrt(np.abs(divergences)) + residual.source_rest[where]
    by_reaction *= np.sqrt(volumes / weights.least_reaction[where])
    by_reaction += np.sqrt(weights.source_squares(strong, where))
    return where, by_diffusion**2 + by_reaction**2


@cache
def _grams(dim: int, degree: int, halvings: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of χ² p q, and of div(χ p e_i) div(χ q e_j), for the polynomials p and q.

    With t = (dim + 1) min λ, which is 0 on the facets and 1 in the middle, χ = (1 − t/width)₊².
    """
    width, across, along = (
        2.0**-halvings,
        quadrature(1, 2 * degree + 3 + dim),
        quadrature(dim - 1, 2 * degree),
    )
    t = width * across.points[:, :1]
    shares = width * across.weights * dim * (1 - t[:, 0]) ** (dim - 1) / (dim + 1)
    weights = np.outer(shares, along.weights).ravel()
    rest = np.repeat(1 - across.points[:, 0], len(along.weights))[:, None, None]
    mass = stiffness = np.array(0.0)
    for side, slope in enumerate((dim + 1) * barycentric_gradients(dim)):
        points = (1 - t[:, None]) * on_side(along.points, side) + t[:, None] / (dim + 1)
        points = points.reshape(-1, dim)
        values = polynomials(degree, points)[:, :, None]
        slopes = polynomial_gradients(degree, points).transpose(1, 2, 0)
        cut = (rest**2 * values)[:, :, 0]
        divergences = (rest**2 * slopes - 2 * rest * values * slope / width).reshape(
            len(points), -1
        )
        mass = mass + cut.T * weights @ cut
        stiffness = stiffness + divergences.T * weights @ divergences
    return mass, stiffness
