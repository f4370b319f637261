"""Find the cells that are so coarse that the next degree would not show their error either."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_interp_spline

from adaptreg.common.mpi import global_any, global_max, global_min_max, global_sum
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.simplex import quadrature
from adaptreg.problems.reaction_diffusion.coefficients import Coefficients, CoefficientValues

# The coefficients are tabulated at so many values over the range of u.
_VALUES = 8192


def skipped_shares(coefficients: Coefficients, space: Lagrange, values: np.ndarray) -> np.ndarray:
    """(n,), the share of a coefficient's integral that each cell may miss. Collective.

    Over the range of u on the cell, the mean of a fine table is compared with a Gauss rule's.
    """
    cells, rule = space.cells, quadrature(1, 2 * space.degree + 3)
    low, high = np.clip(global_min_max(cells.comm, values), *coefficients.poles.limits)
    grid, shares = np.linspace(0, 1, _VALUES), np.zeros(cells.count)
    for term in (term for term in coefficients.terms if term.varies and high > low):
        scaled = ((values[space.cell_dofs[term.where]] - low) / (high - low)).clip(0, 1)
        first, last, volumes = scaled.min(axis=1), scaled.max(axis=1), cells.volumes[term.where]
        table = term.at_sample_points(coefficients.u)[1](low + (high - low) * grid[None])
        table = np.abs(np.nan_to_num(table, posinf=0.0, neginf=0.0)).max(axis=0, initial=0.0)
        integrals = make_interp_spline(grid, cumulative_trapezoid(table, grid, initial=0), k=1)
        points = first[:, None] + np.outer(last - first, rule.points)
        sampled = np.interp(points, grid, table) @ rule.weights
        means = sampled.copy()
        wide = last - first > 8 / _VALUES
        means[wide] = (integrals(last) - integrals(first))[wide] / (last - first)[wide]
        total = global_sum(cells.comm, means * volumes)
        shares[term.where] += np.abs(means - sampled) * volumes / (total or 1.0)
    return shares


def peclet_numbers(
    coefficients: Coefficients, fields: QuadratureFields, sampled: CoefficientValues
) -> np.ndarray:
    """(n,), the cells' Péclet numbers if the drift has a trap and D is free of u, or else 0.

    A trap is a place toward which the drift converges on the scale of the domain. It amplifies
    exponentially what reaches it, also across cells where u is tiny. Collective.
    """
    cells, weights = fields.cells, fields.rule.weights
    if not coefficients.is_coupled or any(term.varies for term in coefficients.diffusivities):
        return np.zeros(cells.count)
    coupling = sampled.coupling / fields.weights[..., None]
    x = cells.push_forward(fields.rule.points, np.arange(cells.count))[: cells.dim]
    x = x.transpose(1, 2, 0)
    x = x - np.einsum("q,nqi->ni", weights, x)[:, None]
    moments = (np.einsum("q,nqi,nqj->nij", weights, x, y) for y in (x, coupling))
    divergence = np.trace(np.linalg.solve(*moments), axis1=1, axis2=2)
    rate = divergence / 2 - np.maximum(sampled.slope / fields.weights @ weights, 0)
    diffusivity = np.trace(sampled.tangent, axis1=2, axis2=3) / fields.weights @ weights / cells.dim
    speed = np.linalg.norm(coupling, axis=2).max(axis=1)
    length = global_sum(cells.comm, cells.volumes) ** (1 / cells.dim)
    is_trap = rate > np.maximum(
        global_max(cells.comm, speed) / length, 10 * diffusivity / length**2
    )
    numbers = speed * cells.diameters / (2 * fields.space.degree * diffusivity.clip(1e-300))
    return numbers * global_any(cells.comm, is_trap)
