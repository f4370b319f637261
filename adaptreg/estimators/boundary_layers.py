"""Bounds on a residual's dual norm for the cells in which the reaction dominates the diffusion.

docs/residuals.md, §1, has the proofs.
"""

from functools import cache

import numpy as np

from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.oscillation import inflow_tails
from adaptreg.fem.expansions import Loads
from adaptreg.fem.quadrature_fields import Functional
from adaptreg.mesh.simplex import (
    barycentric_gradients,
    degree_of,
    on_side,
    polynomial_gradients,
    polynomials,
    quadrature,
)

# The best width of a parabolic layer, in units of √(A/L). It costs 3% more than an exponential.
_LAYER_WIDTH, _MAX_HALVINGS = 2.6, 30


def layer_bounds(
    energy: EnergyNorm, residual: Functional, flux: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that are wider than a boundary layer, and the two terms of their bounds.

    Where reaction dominates, the `flux` should differ from the residual's only near the facets.

    Args:
        energy: The norm.
        residual: The functional.
        flux: The modes of a field σ with continuous normal components.

    Returns:
        The cells, the terms that the diffusion bounds, and those that the reaction bounds. They
        leave out the oscillation of the inflow.
    """
    fields, cells = energy.fields, energy.fields.cells
    slopes = np.linalg.norm(barycentric_gradients(cells.dim) @ cells.inverses, axis=2)
    depths = 1 / ((cells.dim + 1) * slopes.mean(axis=1))
    ratios = depths * np.sqrt(energy.min_reaction / energy.min_diffusion) / _LAYER_WIDTH
    where = np.flatnonzero((ratios > 0.5) & (energy.layer_diffusion > 0))
    halvings = np.clip(np.rint(np.log2(ratios[where])), 0, _MAX_HALVINGS).astype(int)
    degree, volumes = degree_of(cells.dim, flux.shape[1]), cells.volumes[where]
    flux_modes = fields.modes(residual.flux[where], degree)
    jumps = flux[where] + flux_modes
    pulled = jumps @ cells.inverses[where].transpose(0, 2, 1)
    pulled = pulled.reshape(len(where), flux_modes.shape[1] * cells.dim)
    sizes, divergences = np.empty((2, len(where)))
    for count in np.unique(halvings):
        (mass, stiffness), rows = _gram_matrices(cells.dim, degree, int(count)), halvings == count
        sizes[rows] = np.einsum("cmi,cmi->c", jumps[rows], mass @ jumps[rows])
        divergences[rows] = np.einsum("ck,ck->c", pulled[rows], pulled[rows] @ stiffness)
    by_diffusion = np.sqrt(np.abs(sizes) * volumes / energy.layer_diffusion[where])
    by_diffusion += residual.flux_tail[where]
    unresolved = residual.flux[where] - fields.evaluate(flux_modes)
    by_diffusion += np.sqrt(energy.flux_squares(unresolved, where))
    strong = residual.source[where] + fields.evaluate(cells.divergence(flux_modes, where))
    by_reaction = np.sqrt(np.abs(divergences)) + residual.source_tail[where]
    by_reaction *= np.sqrt(volumes / energy.min_reaction[where])
    by_reaction += np.sqrt(energy.source_squares(strong, where))
    return where, by_diffusion, by_reaction


def inflow_bounds(energy: EnergyNorm, degree: int, loads: Loads, where: np.ndarray) -> np.ndarray:
    """The dual norm of the inflow's oscillation on cells with a reaction, by a trace inequality."""
    cells, sides = energy.fields.cells, loads.sides
    tails = inflow_tails(cells, degree, np.full(len(sides), 2.0), loads) * cells.areas(sides)
    reaction, diffusion = energy.min_reaction[where], energy.layer_diffusion[where]
    traces = 1 / reaction + cells.diameters[where] / (cells.dim * np.sqrt(reaction * diffusion))
    by_cell = np.bincount(cells.split(sides)[0], tails, cells.count)[where]
    return by_cell * np.sqrt(traces / cells.volumes[where])


@cache
def _gram_matrices(dim: int, degree: int, halvings: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of χ² p q, and of div(χ p e_i) div(χ q e_j), for the polynomials p and q.

    With t = (dim + 1) min λ, which is 0 on the facets and 1 in the middle, χ = (1 − t/width)₊².
    """
    width, across = 2.0**-halvings, quadrature(1, 2 * degree + 3 + dim)
    along = quadrature(dim - 1, 2 * degree)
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
        divergences = rest**2 * slopes - 2 * rest * values * slope / width
        divergences = divergences.reshape(len(points), -1)
        mass = mass + cut.T * weights @ cut
        stiffness = stiffness + divergences.T * weights @ divergences
    return mass, stiffness
