"""The conservative flux of a step: its divergence is the source less uptake and storage."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_any, global_max
from adaptreg.equilibration.flux_function import flux_function
from adaptreg.equilibration.fluxes import PatchFluxes, flux_degree
from adaptreg.equilibration.orientation import flux_element
from adaptreg.fem.expansions import Expansion
from adaptreg.fem.pullback import as_density
from adaptreg.fem.spaces import new_function
from adaptreg.mesh.simplex import hat_modes
from adaptreg.problems.richards.curves import KAPPA
from adaptreg.problems.richards.linearization import RichardsIterate, RichardsStep
from adaptreg.problems.richards.nodal_conditions import NodalConditions

# From an interval's production at both ends, and then from its storage there, to the outflow at
# these ends and in the middle. The divergence is linear, with the production as its moments.
_OF_PRODUCTION = np.array([[-1, 0, 0.25], [0, 1, -0.25]])
_OF_STORAGE = np.array([[0.5, 0, 0.125], [0, -0.5, -0.125]])


class SolvedStep(NamedTuple):
    """A `step`, its last `iterate`, and the `inflows` at the corners of the conditions."""

    step: RichardsStep
    iterate: RichardsIterate
    inflows: np.ndarray


class DarcyFlux:
    """Reconstructs the conservative fluxes of the steps on one mesh. All methods are collective.

    Attributes:
        is_column: Whether the mesh is a straight line, on which the divergence fixes the flux.
    """

    def __init__(self, conditions: NodalConditions) -> None:
        self._conditions, self._graph = conditions, conditions.graph
        self._cells = cells = conditions.graph.space.cells
        self._template: fem.Function | None = None
        self.is_column = cells.dim == 1 and not cells.mapping
        if self.is_column:
            is_inside = ~np.isin(conditions.dirichlet.sides, cells.exterior)
            self.is_column = not global_any(cells.comm, is_inside)

    def function(self, solved: SolvedStep | None) -> fem.Function:
        """The flux of a step, or zero. All share one communicator, so there may be thousands."""
        if solved is not None and not self.is_column:
            flux = flux_function(self._patches, self._equilibrated(solved), self._template)
            self._template = flux
            return flux
        flux = new_function(self._conditions.data.domain, flux_element(self._cells.dim, 1), "flux")
        if solved is not None:
            cell_dofs = flux.function_space.dofmap.list[: self._cells.count]
            flux.x.array[cell_dofs] = self.in_column(solved, slice(None))
            flux.x.scatter_forward()
        return flux

    def in_column(self, solved: SolvedStep, cells: np.ndarray | slice) -> np.ndarray:
        """(cells, 3), the quadratic flux at both ends of some intervals and in their middles."""
        production, rates = self._corner_rates(solved, cells)
        lengths = self._cells.jacobians[cells, 0]
        changes = production @ _OF_PRODUCTION * np.sign(lengths) + rates @ _OF_STORAGE * lengths
        return solved.iterate.flux.vectors[cells, :1] + changes

    @cached_property
    def _patches(self) -> PatchFluxes:
        cells = self._cells
        return PatchFluxes(cells, flux_degree(cells, 1, 1), self._conditions.dirichlet.sides)

    def _corner_rates(
        self, solved: SolvedStep, cells: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """At the corners of some cells, the moments of source less uptake, and ∂ₜθ."""
        (step, iterate, _), graph = solved, self._graph
        gains, rates = iterate.state.by_slot - step.start.by_slot, iterate.flows.rates
        corners, production = graph.corners[cells], step.load.source[cells]
        nodes = graph.nodes[corners]
        # The difference of two states has lost the digits that the step's own gain still has.
        lost = (rates["gain"] - graph.by_node(gains)) / graph.by_node(graph.volumes)
        if len(step.load.uptake):
            stress = rates["uptake"][nodes] / np.maximum(step.load.nodes["uptake"][nodes], 1e-300)
            production = production - stress * step.load.uptake[cells]
        return production, ((gains / graph.volumes)[corners] + lost[nodes]) / step.data.dt

    def _equilibrated(self, solved: SolvedStep) -> np.ndarray:
        graph, cells, iterate = self._graph, self._cells, solved.iterate
        dim, hats, volumes = cells.dim, hat_modes(cells.dim), cells.volumes[:, None]
        production, rates = self._corner_rates(solved, slice(None))
        # This flux makes up the difference between the lumped and the exact mass matrix.
        x, zeros = cells.mesh.geometry.x[cells.nodes][:, :, :dim], np.zeros(cells.count)
        stored = as_density(cells, Expansion(dim, rates @ hats.T, zeros, zeros), 1).up_to(1)
        differences = stored @ hats - rates * graph.shares / volumes
        lumping = np.einsum("cv,cvi->ci", differences, x - x.mean(axis=1, keepdims=True))
        kappa = iterate.state.terms.curves[graph.corners, KAPPA].mean(axis=1)
        weights = np.maximum(kappa / global_max(cells.comm, kappa), 1e-6)[:, None, None]
        target = (iterate.flux.vectors[:, :dim] + lumping)[:, None]
        target = target if cells.mapping.axis is None else cells.mapping.axis.divisible(target)
        source = production / volumes @ np.linalg.inv(hats) - stored
        loads = source, *self._conditions.as_modes(solved.inflows)
        return self._patches.equilibrate_and_repair(
            target, loads, weights * graph.soil.pulled_conductivities
        )
