"""The water in the soil at one time, and its head, content and flux as DOLFINx functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import largest, together
from adaptreg.equilibration.fluxes import ROUND_OFF, PatchFluxes, Polynomials
from adaptreg.fem.data import Entry
from adaptreg.mesh.simplex import hat_modes
from adaptreg.mesh.supermesh import Overlay
from adaptreg.problems.richards import kernels
from adaptreg.problems.richards.bcs import Forcing
from adaptreg.problems.richards.edge_mesh import Network
from adaptreg.problems.richards.equations import Equations, Position, storage
from adaptreg.problems.richards.kernels import KAPPA, SATURATION
from adaptreg.problems.richards.linearization import Passage
from adaptreg.problems.richards.soil_tables import Tables


def curve_by_cell(tables: Tables, soils: np.ndarray, heads: np.ndarray, column: int) -> np.ndarray:
    """One column of the curves at some `heads` (cells, points), for each cell's own soil."""
    each = kernels.Slots(np.arange(heads.size + 1), np.repeat(soils, heads.shape[1]))
    return kernels.curves_at(tables, each, heads.ravel())[:, column].reshape(heads.shape)


@dataclass(frozen=True)
class Water:
    """The water in the soil at one time.

    The flows that each step really used advance the `amounts`. So water is conserved whatever ε is
    and however early the iteration stops, and θ(h) only follows it closely.

    Attributes:
        network: The mesh.
        position: The head.
        tables: The curves that it belongs to.
        amounts: (nodes,), the volume above θ_r.
    """

    network: Network
    position: Position
    tables: Tables
    amounts: np.ndarray

    @classmethod
    def initial(cls, network: Network, entries: list[Entry]) -> "Water":
        """The state with this head. Where it jumps, each cell keeps its own water. Collective."""
        cells, unknowns, ground = network.space.cells, network.space.unknowns, network.ground
        heads, tables = np.empty(unknowns.shape), ground.shapes.at(0.0)
        for entry in entries:
            sample = entry.field.sampler(np.eye(cells.dim + 1)[:, 1:].copy())
            with together(cells.comm):
                heads[entry.where] = sample(entry.where)
                entry.field.check_finite(heads[entry.where], entry.where)
        head = network.space.from_cells(heads)
        saturation = kernels.curves_at(tables, network.slots, head)[:, SATURATION]
        own = curve_by_cell(tables, ground.numbers, heads, SATURATION)
        saturation += network.lump(own - saturation[network.corners]) / network.volumes
        position = Position(head, np.zeros_like(head), np.zeros(len(head), dtype=bool))
        return cls(
            network, position, tables, network.by_node(storage(network, tables, head, saturation))
        )

    def moved(self, network: Network, overlay: Overlay) -> "Water":
        """The state on another mesh. Each of its cells keeps its water, within the old extremes."""
        old = self.network
        corners, (low, high), means = overlay.interpolate(
            (self.by_slot() / old.volumes)[old.corners]
        )
        lacking = means - corners.mean(axis=1)
        room = (
            np.where(lacking[:, None] > 0, high[:, None] - corners, corners - low[:, None]) + 1e-14
        )
        corners += lacking[:, None] * room / room.mean(axis=1, keepdims=True)
        head = network.space.from_cells(
            overlay.interpolate(self.position.head[old.space.unknowns])[0]
        )
        # Across a front the head falls by orders of magnitude, and the water is the better guide.
        saturation = network.lump(corners) / network.pores
        head = kernels.heads_with(self.tables, network.slots, saturation, head)
        position = Position(head, np.zeros_like(head), np.zeros(len(head), dtype=bool))
        return Water(network, position, self.tables, network.by_node(saturation * network.pores))

    @cached_property
    def curves(self) -> np.ndarray:
        """(slots, 5), see `kernels`."""
        return kernels.curves_at(self.tables, self.network.slots, self.position.head)

    def by_slot(self) -> np.ndarray:
        """The amounts, shared among the soils at each node without overfilling or emptying one."""
        network, saturation = self.network, self.curves[:, SATURATION]
        water = storage(network, self.tables, self.position.head, saturation)
        surplus = (self.amounts - network.by_node(water))[network.nodes]
        room = network.pores * (np.where(surplus > 0, 1 - saturation, saturation) + 1e-12)
        return water + surplus * room / network.by_node(room)[network.nodes]


class Views:
    """Makes functions of states. Copies share one communicator, so there may be thousands."""

    def __init__(self, network: Network) -> None:
        self._network, space = network, network.space
        self._head = fem.Function(space.space, name="head")
        # The water content jumps where soils meet.
        self._broken = len(network.ground.shapes.soils) > 1
        contents = fem.functionspace(space.cells.mesh, ("DG", 1)) if self._broken else space.space
        self._content = fem.Function(contents, name="water_content")

    def head(self, water: Water) -> fem.Function:
        """The pressure head."""
        head = self._head.copy()
        head.x.array[:] = water.position.head
        return head

    def water_content(self, water: Water) -> fem.Function:
        """θ, whose integral is the water in the pores. Collective."""
        network, content = self._network, self._content.copy()
        residual = np.array([soil.theta_r for soil in network.ground.shapes.soils])
        above = np.where(
            network.elastic > 0, np.minimum(water.by_slot(), network.pores), water.by_slot()
        )
        values = residual[network.slots.soils] + above / network.volumes
        unknowns = content.function_space.dofmap.list[: len(network.corners)]
        if self._broken:
            content.x.array[unknowns] = values[network.corners]
            content.x.scatter_forward()
        else:
            content.x.array[:] = values
        return content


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
