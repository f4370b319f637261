"""A guaranteed bound on sup R(v)/|||v|||, over all v in H¹ that vanish on the Dirichlet boundary.

docs/residuals.md has the proof.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import accumulate, anywhere, total
from adaptreg.equilibration.fluxes import ROUND_OFF, Flux, PatchFluxes, Polynomials
from adaptreg.estimators.bound import missing_flux, poincare_factor
from adaptreg.estimators.energy_norm import Weights
from adaptreg.estimators.riesz import Operator
from adaptreg.fem.projection import Expansion
from adaptreg.fem.quadrature_fields import Functional, Samples
from adaptreg.linear.solver import Method
from adaptreg.mesh.components import Pieces
from adaptreg.mesh.simplex import (
    barycentric_gradients,
    degree_of,
    hat_modes,
    mode_count,
    on_side,
    padded,
    polynomial_gradients,
    polynomials,
    quadrature,
)

# Reaction takes half of a cell's residual where L h² is this many times p² A.
_BALANCE = 40.0
# The best width of a parabolic layer, in units of √(A/L). It costs 3% more than an exponential.
_WIDTH, _MOST_HALVINGS = 2.6, 30


@dataclass(frozen=True)
class Measure:
    """The squared norm of a functional, in two orthogonal parts.

    Attributes:
        discrete: (n,), the part that the space sees: the squared norm of its Riesz function there.
        beyond: (n,), a bound on the rest.
        drift: For a norm without L, the functional's value for the constant 1 on each floating
            piece of the mesh, over the root of the piece's volume. It is left out of the rest.
        riesz: The unknowns of the Riesz function.
    """

    discrete: np.ndarray
    beyond: np.ndarray
    drift: np.ndarray
    riesz: np.ndarray


class DualNorm:
    """Measures functionals on one mesh. All methods are collective.

    Args:
        samples: The space and its quadrature.
        fixed: The local Dirichlet unknowns.
        open_sides: The Dirichlet boundary.
        method: How to solve linear systems.
        reactive: Whether the norm will have an L, positive somewhere on each floating piece.

    Attributes:
        weights: The norm, once it is `set`.
        operator: Its matrix.
        floats: Which of the `pieces` have no Dirichlet boundary.
        caveat: Why the bounds so far are not guaranteed, or "".
    """

    weights: Weights

    def __init__(
        self,
        samples: Samples,
        fixed: np.ndarray,
        open_sides: np.ndarray,
        method: Method,
        *,
        reactive: bool,
    ) -> None:
        self.samples, self.caveat, space = samples, "", samples.space
        self._cells = cells = samples.cells
        self.pieces, owners = (
            Pieces(cells.comm, space.index_map, space.unknowns),
            cells.split(open_sides),
        )
        self.floats = self.pieces.totals(np.ones(len(open_sides)), owners[0]) == 0
        self._drifts = not reactive and bool(self.floats.any())
        held = np.union1d(fixed, self.pieces.anchors(self.floats)) if self._drifts else fixed
        self.operator = Operator(samples, held, method)
        self._fluxes = PatchFluxes(cells, space.degree, open_sides)
        self._vertices, self._vertex_map = cells.entities(0), cells.mesh.topology.index_map(0)
        on_side = np.arange(cells.dim + 1) != owners[1][:, None]
        self._closed = accumulate(self._vertex_map, self._vertices[owners[0]][on_side]) == 0

    def set(self, weights: Weights) -> None:
        """Take this norm. If it is the last one, the factors are kept."""
        if anywhere(
            self._cells.comm, not (hasattr(self, "weights") and weights.equals(self.weights))
        ):
            self.weights = weights
            self.operator.set(weights.reaction, weights.diffusion)

    def riesz(self, functional: Functional) -> np.ndarray:
        """The function in the space that represents the functional there."""
        return self.operator.solve(self.samples.load(self._without_drift(functional)[0]))

    def measure(self, functional: Functional, riesz: np.ndarray | None = None) -> Measure:
        """Bound its norm. Any function that is zero at the fixed unknowns will do as `riesz`."""
        weights, cells, owned = self.weights, self._cells, slice(self.samples.space.owned)
        functional, drift = self._without_drift(self._with_margins(functional))
        load = self.samples.load(functional)
        z = self.operator.solve(load) if riesz is None else riesz
        discrete = weights.squares(z)
        square = total(cells.comm, discrete)
        # This is 1 unless z is inexact.
        discrete *= (
            max(2 * total(cells.comm, load[owned] @ z[owned]) / square - 1, 1) if square else 1
        )
        if weights.diffusion.shape[1] > 1:
            # Then the rest of the flux is not quite orthogonal to z.
            discrete += 2 * functional.flux_rest * np.sqrt(discrete)
        return Measure(discrete, self._beyond(functional.less(*weights.image(z))), drift, z)

    def conservative(self, functional: Functional) -> fem.Function:
        """A Raviart–Thomas field near minus its flux, which carries its source and inflow."""
        source = self.samples.modes(functional.source, self.samples.space.degree)
        flux = self._equilibrate(functional, source)
        if flux.imbalance > ROUND_OFF:
            flux = self._fluxes.repair(flux, self.weights.means)
        return self._fluxes.function(flux.coefficients)

    def _with_margins(self, functional: Functional) -> Functional:
        """Count the highest degree of the samples again, for the error of their quadrature."""
        samples = self.samples
        source, flux = (
            own - samples.of(samples.modes(own, samples.degree - 1))
            for own in (functional.source, functional.flux)
        )
        return replace(
            functional,
            source_rest=functional.source_rest + np.sqrt(source**2 @ samples.rule.weights),
            flux_rest=functional.flux_rest + np.sqrt(self.weights.flux_squares(flux)),
        )

    def _without_drift(self, functional: Functional) -> tuple[Functional, np.ndarray]:
        if not self._drifts:
            return functional, np.zeros(0)
        cells, pieces, sides = self._cells, self.pieces, functional.sides
        net = pieces.totals(self.samples.integrals(functional.source))
        net += pieces.totals(
            functional.inflow.modes[:, 0] * cells.areas(sides), cells.split(sides)[0]
        )
        volumes = pieces.totals(cells.volumes)
        means = (self.floats * net / volumes)[pieces.of_cells, None]
        return functional.less(means, 0.0), (net / np.sqrt(volumes))[self.floats]

    def _beyond(self, residual: Functional) -> np.ndarray:
        """Squared bounds by cell, for a functional that vanishes on the space."""
        samples, weights, cells = self.samples, self.weights, self._cells
        degree, roots = samples.space.degree, np.sqrt(cells.volumes / weights.least_diffusion)
        stiffness = weights.least_reaction * cells.diameters**2
        shares = stiffness / (stiffness + _BALANCE * degree**2 * weights.least_diffusion)
        source = samples.modes(residual.source, degree)
        shed = (
            np.zeros_like(source)
            if weights.reaction is None
            else self._shed(residual, source, shares)
        )
        flux = self._equilibrate(residual, source - shed)
        if not anywhere(cells.comm, shares < 1e-3):
            shed[:, 0] += flux.defects / cells.volumes
        elif flux.imbalance > ROUND_OFF:
            flux = self._fluxes.repair(flux, weights.means)
            if flux.imbalance > 1e-6 and self._fluxes.is_pinched():
                self.caveat = "a part of the mesh hangs on a single vertex or edge"
        sigma = self._fluxes.modes(flux.coefficients)

        nothing, twos = (
            Expansion.exact(cells.dim, np.zeros((cells.count, 1))),
            np.full(cells.count, 2.0),
        )
        slack = residual.flux_rest + roots * missing_flux(
            cells, degree, twos, nothing, residual.sides, residual.inflow
        )
        mismatch = slack + np.sqrt(weights.flux_squares(residual.flux + samples.of(sigma)))
        source[:, 1:] -= shed[:, 1:]
        wavy = residual.source - samples.of(source)
        by_diffusion = np.sqrt(wavy**2 @ samples.rule.weights) + residual.source_rest
        by_diffusion *= poincare_factor(cells.dim) * cells.diameters * roots
        squares = (mismatch + by_diffusion) ** 2
        if weights.reaction is not None:
            where = np.flatnonzero(shares > 0)
            e, x, wavy = mismatch[where], by_diffusion[where], wavy[where]
            rest = (residual.source_rest * np.sqrt(cells.volumes))[where] / np.sqrt(
                weights.least_reaction[where]
            )
            y = np.sqrt(weights.source_squares(wavy, where)) + rest
            # Reaction takes the mean of what the flux does not carry, and this share of the rest.
            with np.errstate(all="ignore"):
                share = np.nan_to_num(x * (x + e) / (x**2 + y**2)).clip(0, 1)
            taken = weights.source_squares(share[:, None] * wavy + shed[where, :1], where)
            squares[where] = (e + (1 - share) * x) ** 2 + (np.sqrt(taken) + share * rest) ** 2
            where, layered = layer_bounds(weights, residual, sigma, slack)
            squares[where] = np.minimum(squares[where], layered)
        return squares

    def _shed(self, residual: Functional, source: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """These `shares` of the strong residual, changed so as to keep each patch in balance."""
        samples, cells, vertices = self.samples, self._cells, self._vertices
        flux = samples.modes(residual.flux, samples.space.degree + 1)
        shed = shares[:, None] * (source + samples.divergence(flux))
        hats, linear = hat_modes(cells.dim), slice(mode_count(cells.dim, 1))
        moments = shed[:, linear] @ hats
        sums, rooms = (
            accumulate(self._vertex_map, vertices, values * cells.volumes[:, None])
            for values in (moments, np.broadcast_to(shares[:, None], moments.shape))
        )
        moments -= shares[:, None] * (self._closed * sums / np.where(rooms > 0, rooms, 1))[vertices]
        shed[:, linear] = moments @ np.linalg.inv(hats)
        return shed

    def _equilibrate(self, functional: Functional, source: np.ndarray) -> Flux:
        dim, degree = self._cells.dim, self.samples.space.degree
        inflow = padded(functional.inflow.modes, mode_count(dim - 1, degree))
        return self._fluxes.equilibrate(
            Polynomials.of_modes(dim, -self.samples.modes(functional.flux, degree)),
            Polynomials.of_modes(dim, source),
            (functional.sides, inflow),
            self.weights.means,
        )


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
