"""A guaranteed bound on sup R(v)/|||v|||, over all v in H¹ that vanish on the Dirichlet boundary.

|||·||| is an `EnergyNorm`, with the reaction L and the diffusion A. docs/residuals.md, §1, has the
proof.
"""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.common.mpi import accumulate, global_any, global_sum
from adaptreg.equilibration.fluxes import ROUND_OFF, EquilibratedFlux, PatchFluxes, flux_degree
from adaptreg.estimators.boundary_layers import inflow_bounds, layer_bounds
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.oscillation import data_oscillation, poincare_factor
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.expansions import Expansion, Loads
from adaptreg.fem.monotone_terms import SampledTerms
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.simplex import (
    hat_modes,
    mode_count,
    padded,
)

# The reaction term absorbs half of a cell's residual where L h² is this many times p² A.
_REACTION_CROSSOVER = 40.0
# Robin terms below this share of the matrix's trace are lost in its round-off, and fix no level.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class DualNormSplit:
    """The squared norm of a functional, in two orthogonal parts.

    Attributes:
        galerkin_part: (n,), the squared norm of its Riesz representer in the finite element space.
        orthogonal_part: (n,), a bound on the rest, which vanishes on that space.
        mean_defect: For a norm without L, the functional's value at the constant 1 on each
            floating component, over the square root of its volume. Neither part contains it.
        riesz: The dof values of the Riesz representer.
    """

    galerkin_part: np.ndarray
    orthogonal_part: np.ndarray
    mean_defect: np.ndarray
    riesz: np.ndarray


class DualNorm:
    """Bounds the dual norm of functionals on one mesh. All methods are collective.

    Args:
        fields: The space and its quadrature.
        fixed: The local Dirichlet dofs.
        dirichlet: The Dirichlet boundary.
        method: How to solve linear systems.
        reactive: Whether the norm will have an L, positive somewhere on each floating component.
        density: The weight in the mean over a floating component: its values at the quadrature
            points, and the norm of what these do not resolve.

    Attributes:
        energy: The norm |||·|||, once it is `set`.
        operator: Its matrix.
        is_floating: Which of the `components` have no Dirichlet boundary. Unless it is `reactive`,
            they must have no Robin term in the norm either.
        caveat: Why the bounds so far are not guaranteed, or "".
    """

    energy: EnergyNorm

    def __init__(
        self,
        fields: QuadratureFields,
        fixed: np.ndarray,
        dirichlet: DirichletBoundary,
        method: LinearMethod,
        *,
        reactive: bool,
        density: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.fields, self.caveat, space = fields, "", fields.space
        self._cells = cells = fields.cells
        self.components = ConnectedComponents(cells.comm, space.index_map, space.cell_dofs)
        adjacent, local_sides = cells.split(dirichlet.sides)
        self.is_floating = self._is_unfixed = self.components.without(adjacent)
        self._fixed, self._method, self._is_reactive = fixed, method, reactive
        self._density, self._dirichlet_cells = density, dirichlet.cells
        self.operator = self._new_operator()
        degree = flux_degree(cells, space.degree, fields.degree - 1)
        self.patches = PatchFluxes(cells, degree, dirichlet.sides, dirichlet.cells)
        self._vertices, self._vertex_map = cells.entities(0), cells.mesh.topology.index_map(0)
        is_on_side = np.arange(cells.dim + 1) != local_sides[:, None]
        self._is_free_vertex = (
            accumulate(self._vertex_map, self._vertices[adjacent][is_on_side]) == 0
        )

    def set(self, energy: EnergyNorm) -> None:
        """Use this energy norm. If it has not changed, the matrix keeps its factors."""
        is_same = hasattr(self, "energy") and energy.equals(self.energy)
        self.energy = energy
        if global_any(self._cells.comm, not is_same):
            if (boundary := energy.boundary) is not None:
                self._update_robin_sides(boundary)
            self.operator.set(energy.reaction, energy.diffusion, boundary=energy.boundary)

    def riesz(self, functional: Functional) -> np.ndarray:
        """The dof values of the functional's Riesz representer in the finite element space."""
        return self.operator.solve(self.fields.load(self._without_mean(functional)[0]))

    def split(self, functional: Functional, riesz: np.ndarray | None = None) -> DualNormSplit:
        """Bound a functional's norm. Any `riesz` that vanishes at the Dirichlet dofs is valid."""
        energy, cells, space = self.energy, self._cells, self.fields.space
        self.caveat = self.caveat or functional.caveat or energy.caveat
        functional, mean_defect = self._without_mean(self._with_quadrature_error(functional))
        load = self.fields.load(functional)
        z = self.operator.solve(load) if riesz is None else riesz
        if self._is_reactive and self.is_floating.any():
            z = z + self._missing_constants(energy.subtracted(functional, z))
        galerkin_part = energy.squares(z)
        square = global_sum(cells.comm, galerkin_part)
        # This is 1 unless z is inexact.
        galerkin_part *= max(2 * space.dot(load, z) / square - 1, 1) if square else 1
        if energy.diffusion.shape[1] > 1:
            # Then the flux's tail is not quite orthogonal to z.
            galerkin_part += 2 * functional.flux_tail * np.sqrt(galerkin_part)
        rest = energy.subtracted(functional, z)
        if energy.variations:
            tail = energy.flux_tail(self.fields.gradients(z))
            galerkin_part += 2 * tail * np.sqrt(energy.squares(z))
            rest = replace(rest, flux_tail=rest.flux_tail + tail)
        return DualNormSplit(galerkin_part, self._orthogonal_part(rest), mean_defect, z)

    @property
    def _is_singular(self) -> bool:
        return not self._is_reactive and bool(self.is_floating.any())

    def _new_operator(self) -> EllipticOperator:
        fixed = self._fixed
        if self._is_singular:
            fixed = np.union1d(fixed, self.components.pinned_dofs(self.is_floating))
        return EllipticOperator(self.fields, fixed, self._method)

    def _update_robin_sides(self, boundary: SampledTerms) -> None:
        """Update which components float, and where the normal flux is free, for new Robin terms."""
        terms, is_anchored = boundary.terms, bool(self._is_unfixed.any())
        is_floating = self.is_floating
        if is_anchored and not self._is_reactive:
            slopes = boundary.squares(np.ones((len(terms.where), 1)))
            stiffness = self.energy.max_diffusion * self._cells.volumes / self._cells.diameters**2
            negligible = _NEGLIGIBLE * self.components.totals(stiffness)
            is_weak = self.components.totals(slopes, terms.cell_indices) <= negligible
            is_floating = self._is_unfixed & is_weak
            is_anchored = bool((self._is_unfixed & ~is_weak).any())
        # Near an axis, the least slope at the points is no lower bound.
        axis = self._cells.mapping.axis
        least = boundary.least if axis is None else boundary.least * ~axis.are_near(terms.where)
        self.patches.free_stiff_sides(
            terms.where, least, self.energy.means, is_anchored=is_anchored
        )
        if not np.array_equal(is_floating, self.is_floating):
            self.operator.destroy()
            self.is_floating = is_floating
            self.operator = self._new_operator()

    def _with_quadrature_error(self, functional: Functional) -> Functional:
        """Count the highest degree of the samples again, for the error of their quadrature."""
        fields = self.fields
        source, flux = (
            values - fields.evaluate(fields.modes(values, fields.degree - 1))
            for values in (functional.source, functional.flux)
        )
        return replace(
            functional,
            source_tail=functional.source_tail + np.sqrt(source**2 @ fields.rule.weights),
            flux_tail=functional.flux_tail + np.sqrt(self.energy.flux_squares(flux)),
        )

    def _net(self, functional: Functional) -> np.ndarray:
        """The functional's value at the function that is 1 on a component, for each of them."""
        cells, components, sides = self._cells, self.components, functional.sides
        inflows = functional.inflow.modes[:, 0] * cells.areas(sides)
        net = components.totals(self.fields.integrals(functional.source))
        return net + components.totals(inflows, cells.split(sides)[0])

    def _missing_constants(self, rest: Functional) -> np.ndarray:
        """The dof values of the Riesz representer of `rest` in the floating components' constants.

        An inexact solve leaves such a part. No flux can balance it, since none leaves a component.
        """
        components = self.components
        squares = components.totals(self.energy.squares(np.ones(len(components.of_nodes))))
        constants = np.zeros(components.count)
        np.divide(self._net(rest), squares, out=constants, where=self.is_floating & (squares > 0))
        return constants[components.of_nodes]

    def _without_mean(self, functional: Functional) -> tuple[Functional, np.ndarray]:
        """The functional minus its mean on each floating component, and the `mean_defect`."""
        if not self._is_singular:
            return functional, np.zeros(0)
        cells, components, net = self._cells, self.components, self._net(functional)
        density, tail = self._density or (self.fields.weights, 0.0)
        volumes = components.totals(
            self.fields.integrals(density) if self._density else cells.measures
        )
        means = (self.is_floating * net / volumes)[components.of_cells]
        functional = replace(functional, source_tail=functional.source_tail + np.abs(means) * tail)
        mean_defect = (net / np.sqrt(volumes))[self.is_floating]
        return functional.minus(means[:, None] * density, 0.0), mean_defect

    def equilibrate(
        self, residual: Functional, energy: EnergyNorm
    ) -> tuple[EquilibratedFlux, np.ndarray, np.ndarray]:
        """The patch flux of a functional that vanishes on the space, for a norm on this mesh.

        Returns:
            The flux, the modes of the source that it leaves to the reaction, and the reaction's
            share of each cell's residual.
        """
        fields, cells, degree = self.fields, self._cells, self.patches.degree
        stiffness = energy.min_reaction * cells.diameters**2
        shares = stiffness / (stiffness + _REACTION_CROSSOVER * degree**2 * energy.min_diffusion)
        source = fields.modes(residual.source, degree)
        absorbed = np.zeros_like(source)
        if energy.reaction is not None:
            absorbed = self._reaction_source(residual, source, shares)
        loads = source - absorbed, residual.sides, residual.inflow.modes
        target = -fields.modes(residual.flux, degree)
        (flux,) = self.patches.equilibrate_modes([(target, loads)], energy.means)
        if not global_any(cells.comm, shares < 1e-3):
            absorbed[:, 0] += flux.defects / cells.volumes
            flux = replace(flux, defects=0 * flux.defects, imbalance=0.0)
        elif flux.imbalance > ROUND_OFF:
            flux = self.patches.repair(flux, energy.means)
            if flux.imbalance > 1e-6 and self.patches.is_non_manifold():
                self.caveat = "a part of the mesh hangs on a single vertex or edge"
        return flux, absorbed, shares

    def _orthogonal_part(self, residual: Functional) -> np.ndarray:
        """Squared bounds by cell, for a functional that vanishes on the space.

        They are the η_K² of docs/residuals.md, (2), whose E, X and θ are `e`, `x` and `share` here.
        """
        fields, energy, cells = self.fields, self.energy, self._cells
        degree, roots = self.patches.degree, np.sqrt(cells.volumes / energy.min_diffusion)
        flux, absorbed, shares = self.equilibrate(residual, energy)
        sigma, source = self.patches.modes(flux.coefficients), fields.modes(residual.source, degree)
        on_outlets, inflow = self._on_outlets(residual, flux.coefficients)
        loads = Loads(Expansion.zero(cells.dim, cells.count), residual.sides, inflow)
        oscillation = data_oscillation(cells, degree, np.full(cells.count, 2.0), loads)
        slack = residual.flux_tail + roots * oscillation
        mismatch = slack + np.sqrt(energy.flux_squares(residual.flux + fields.evaluate(sigma)))
        source[:, 1:] -= absorbed[:, 1:]
        oscillating = residual.source - fields.evaluate(source)
        by_diffusion = np.sqrt(oscillating**2 @ fields.rule.weights) + residual.source_tail
        by_diffusion *= poincare_factor(cells.dim) * cells.diameters * roots
        squares = (mismatch + by_diffusion) ** 2
        if energy.reaction is not None:
            where = np.flatnonzero(shares > 0)
            e, x, oscillating = mismatch[where], by_diffusion[where], oscillating[where]
            tail = (residual.source_tail * np.sqrt(cells.volumes))[where]
            tail /= np.sqrt(energy.min_reaction[where])
            y = np.sqrt(energy.source_squares(oscillating, where)) + tail
            # The reaction absorbs the mean of m = s′ − div σ, and this share of the rest.
            with np.errstate(all="ignore"):
                share = np.nan_to_num(x * (x + e) / (x**2 + y**2)).clip(0, 1)
            taken = share[:, None] * oscillating + absorbed[where, :1]
            taken = energy.source_squares(taken, where)
            squares[where] = (e + (1 - share) * x) ** 2 + (np.sqrt(taken) + share * tail) ** 2
            where, e, y = layer_bounds(energy, residual, sigma)
            layered = np.minimum(
                np.hypot(e + (roots * oscillation)[where], y),
                np.hypot(e, y) + inflow_bounds(energy, degree, loads, where),
            )
            squares[where] = np.minimum(squares[where], layered**2)
        squares[self._dirichlet_cells] = 0.0
        return squares + on_outlets

    def _on_outlets(
        self, residual: Functional, flux: np.ndarray
    ) -> tuple[np.ndarray | float, Expansion]:
        """The squared terms by cell that the Robin part of the norm bounds, and the inflow left."""
        if (boundary := self.energy.boundary) is None:
            return 0.0, residual.inflow
        terms, given = boundary.terms, residual.inflow
        chosen = np.isin(terms.where, self.patches.outlets)
        sides, rows = terms.where[chosen], np.searchsorted(residual.sides, terms.where[chosen])
        excess = self.patches.outflows(flux, sides)
        is_free = np.isin(sides, self.patches.free_sides)
        excess += padded(given.modes[rows], excess.shape[1])
        squares = (excess**2).sum(axis=1)
        squares += is_free * given.tail_norm(self.patches.degree, np.array(2.0))[rows] ** 2
        squares *= terms.measures[chosen] / boundary.least[chosen]
        kept = np.ones(len(residual.sides))
        kept[rows[is_free]] = 0.0
        by_cell = np.bincount(terms.cell_indices[chosen], squares, self._cells.count)
        return by_cell, given.times(kept)

    def _reaction_source(
        self, residual: Functional, source: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """These `shares` of the strong residual, changed so as to keep each patch in balance."""
        fields, cells, vertices = self.fields, self._cells, self._vertices
        flux = fields.modes(residual.flux, self.patches.degree + 1)
        absorbed = shares[:, None] * (source + cells.divergence(flux))
        hats, linear = hat_modes(cells.dim), slice(mode_count(cells.dim, 1))
        moments = absorbed[:, linear] @ hats
        sums, capacities = (
            accumulate(self._vertex_map, vertices, values * cells.volumes[:, None])
            for values in (moments, np.broadcast_to(shares[:, None], moments.shape))
        )
        means = self._is_free_vertex * sums / np.where(capacities > 0, capacities, 1)
        moments -= shares[:, None] * means[vertices]
        absorbed[:, linear] = moments @ np.linalg.inv(hats)
        return absorbed


def conservative_flux(patches: PatchFluxes, energy: EnergyNorm, load: Functional) -> np.ndarray:
    """The coefficients of a field near −`load.flux`, with its source and inflow. Collective."""
    source, flux = (energy.fields.modes(f, patches.degree) for f in (load.source, load.flux))
    loads = source, load.sides, load.inflow.modes
    return patches.equilibrate_and_repair(-flux, loads, energy.means)
