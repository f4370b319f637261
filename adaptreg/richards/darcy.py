"""The flows of a step as a conservative Raviart–Thomas field."""

import numpy as np
from dolfinx import fem

from adaptreg.domain.simplex import hat_modes
from adaptreg.equilibration.fluxes import ROUND_OFF, PatchFluxes, Polynomials
from adaptreg.parallel import largest
from adaptreg.richards.equations import Equations
from adaptreg.richards.forcing import Forcing
from adaptreg.richards.kernels import KAPPA
from adaptreg.richards.step import Passage
from adaptreg.richards.water import Water


def darcy_flux(
    forcing: Forcing, equations: Equations, passage: Passage, before: Water, after: Water
) -> fem.Function:
    """A flux whose divergence is the projected source less (θ_after − θ_before)/dt. Collective."""
    network, cells = after.network, after.network.space.cells
    dim, hats = cells.dim, hat_modes(cells.dim)
    gains = after.by_slot() - before.by_slot()
    # The difference of two states has lost the digits that the step's own gain still has.
    lost = (passage.gain - network.by_node(gains)) / network.by_node(network.volumes)
    rates = ((gains / network.volumes + lost[network.nodes]) / equations.dt)[network.corners]
    # This flux makes up the difference between the lumped and the exact mass matrix.
    x = cells.mesh.geometry.x[cells.nodes][:, :, :dim]
    lumping = np.einsum("cv,cvi->ci", rates, x.mean(axis=1, keepdims=True) - x) / (dim + 2)

    inflow = forcing.as_modes(forcing.inflows(equations.supply, passage.excess, passage.kappa))
    kappa = after.curves[network.corners, KAPPA].mean(axis=1)
    weights = np.maximum(kappa / largest(cells.comm, kappa), 1e-6)[:, None, None]
    weights = weights * network.ground.conductivities
    fluxes = PatchFluxes(cells, 1, forcing.dirichlet.sides)
    flux = fluxes.equilibrate(
        Polynomials.of_modes(dim, (passage.flux + lumping)[:, None]),
        Polynomials.of_modes(dim, equations.supply.source - rates @ hats.T),
        inflow,
        weights,
    )
    if flux.imbalance > ROUND_OFF:
        flux = fluxes.repair(flux, weights)
    return fluxes.function(flux.coefficients)
