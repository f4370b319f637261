"""The water in the soil at one time, and its head, content and flux as DOLFINx functions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import collective_errors, global_max
from adaptreg.equilibration.fluxes import ROUND_OFF, CellPolynomials, PatchFluxes
from adaptreg.fem.data import DataEntry
from adaptreg.mesh.simplex import hat_modes
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.problems.richards import kernels
from adaptreg.problems.richards.bcs import NodalConditions
from adaptreg.problems.richards.edge_mesh import EdgeMesh
from adaptreg.problems.richards.equations import NodalUnknowns, StepEquations, storage
from adaptreg.problems.richards.kernels import KAPPA, SATURATION
from adaptreg.problems.richards.linearization import LinearizedFluxes
from adaptreg.problems.richards.soil_tables import CurveTables


def curve_by_cell(
    tables: CurveTables, soils: np.ndarray, heads: np.ndarray, column: int
) -> np.ndarray:
    """One column of the curves at some `heads` (cells, points), for each cell's own soil."""
    each = kernels.Slots(np.arange(heads.size + 1), np.repeat(soils, heads.shape[1]))
    return kernels.curves_at(tables, each, heads.ravel())[:, column].reshape(heads.shape)


@dataclass(frozen=True)
class RichardsState:
    """The water in the soil at one time.

    The flows that each step really used advance the `amounts`. So water is conserved whatever ε is
    and however early the iteration stops, and θ(h) only follows it closely.

    Attributes:
        edge_mesh: The mesh.
        unknowns: The head.
        tables: The curves that it belongs to.
        amounts: (nodes,), the volume above θ_r.
    """

    edge_mesh: EdgeMesh
    unknowns: NodalUnknowns
    tables: CurveTables
    amounts: np.ndarray

    @classmethod
    def initial(cls, edge_mesh: EdgeMesh, entries: list[DataEntry]) -> "RichardsState":
        """The state with this head. Where it jumps, each cell keeps its own water. Collective."""
        cells, unknowns = edge_mesh.space.cells, edge_mesh.space.cell_dofs
        soil = edge_mesh.soil
        heads, tables = np.empty(unknowns.shape), soil.soil_tables.at(0.0)
        for entry in entries:
            sample = entry.field.sampler(np.eye(cells.dim + 1)[:, 1:].copy())
            with collective_errors(cells.comm):
                heads[entry.where] = sample(entry.where)
                entry.field.check_finite(heads[entry.where], entry.where)
        head = edge_mesh.space.from_cells(heads)
        saturation = kernels.curves_at(tables, edge_mesh.slots, head)[:, SATURATION]
        corner_saturation = curve_by_cell(tables, soil.indices, heads, SATURATION)
        saturation += (
            edge_mesh.lump(corner_saturation - saturation[edge_mesh.corners]) / edge_mesh.volumes
        )
        unknowns = NodalUnknowns(head, np.zeros_like(head), np.zeros(len(head), dtype=bool))
        return cls(
            edge_mesh,
            unknowns,
            tables,
            edge_mesh.by_node(storage(edge_mesh, tables, head, saturation)),
        )

    def moved(self, edge_mesh: EdgeMesh, supermesh: Supermesh) -> "RichardsState":
        """The state on another mesh. Each of its cells keeps its water, within the old extremes."""
        old = self.edge_mesh
        corners, (low, high), means = supermesh.interpolate(
            (self.by_slot() / old.volumes)[old.corners]
        )
        lacking = means - corners.mean(axis=1)
        room = (
            np.where(lacking[:, None] > 0, high[:, None] - corners, corners - low[:, None]) + 1e-14
        )
        corners += lacking[:, None] * room / room.mean(axis=1, keepdims=True)
        head = edge_mesh.space.from_cells(
            supermesh.interpolate(self.unknowns.head[old.space.cell_dofs])[0]
        )
        # Across a front the head falls by orders of magnitude, and the water is the better guide.
        saturation = edge_mesh.lump(corners) / edge_mesh.pores
        head = kernels.heads_with(self.tables, edge_mesh.slots, saturation, head)
        unknowns = NodalUnknowns(head, np.zeros_like(head), np.zeros(len(head), dtype=bool))
        return RichardsState(
            edge_mesh, unknowns, self.tables, edge_mesh.by_node(saturation * edge_mesh.pores)
        )

    @cached_property
    def curves(self) -> np.ndarray:
        """(slots, 5), see `kernels`."""
        return kernels.curves_at(self.tables, self.edge_mesh.slots, self.unknowns.head)

    def by_slot(self) -> np.ndarray:
        """The amounts, shared among the soils at each node without overfilling or emptying one."""
        edge_mesh, saturation = self.edge_mesh, self.curves[:, SATURATION]
        water = storage(edge_mesh, self.tables, self.unknowns.head, saturation)
        surplus = (self.amounts - edge_mesh.by_node(water))[edge_mesh.nodes]
        room = edge_mesh.pores * (np.where(surplus > 0, 1 - saturation, saturation) + 1e-12)
        return water + surplus * room / edge_mesh.by_node(room)[edge_mesh.nodes]


class StateFunctions:
    """Makes functions of states. Copies share one communicator, so there may be thousands."""

    def __init__(self, edge_mesh: EdgeMesh) -> None:
        self._edge_mesh, space = edge_mesh, edge_mesh.space
        self._head = fem.Function(space.function_space, name="head")
        # The water content jumps where soils meet.
        self._broken = len(edge_mesh.soil.soil_tables.soils) > 1
        contents = (
            fem.functionspace(space.cells.mesh, ("DG", 1)) if self._broken else space.function_space
        )
        self._content = fem.Function(contents, name="water_content")

    def head(self, water: RichardsState) -> fem.Function:
        """The pressure head."""
        head = self._head.copy()
        head.x.array[:] = water.unknowns.head
        return head

    def water_content(self, water: RichardsState) -> fem.Function:
        """θ, whose integral is the water in the pores. Collective."""
        edge_mesh, content = self._edge_mesh, self._content.copy()
        residual = np.array([soil.theta_r for soil in edge_mesh.soil.soil_tables.soils])
        above = np.where(
            edge_mesh.elastic > 0, np.minimum(water.by_slot(), edge_mesh.pores), water.by_slot()
        )
        values = residual[edge_mesh.slots.soils] + above / edge_mesh.volumes
        unknowns = content.function_space.dofmap.list[: len(edge_mesh.corners)]
        if self._broken:
            content.x.array[unknowns] = values[edge_mesh.corners]
            content.x.scatter_forward()
        else:
            content.x.array[:] = values
        return content


def darcy_flux(
    conditions: NodalConditions,
    equations: StepEquations,
    fluxes: LinearizedFluxes,
    before: RichardsState,
    after: RichardsState,
) -> fem.Function:
    """A flux whose divergence is the projected source less (θ_after − θ_before)/dt. Collective."""
    edge_mesh, cells = after.edge_mesh, after.edge_mesh.space.cells
    dim, hats = cells.dim, hat_modes(cells.dim)
    gains = after.by_slot() - before.by_slot()
    # The difference of two states has lost the digits that the step's own gain still has.
    lost = (fluxes.gain - edge_mesh.by_node(gains)) / edge_mesh.by_node(edge_mesh.volumes)
    rates = ((gains / edge_mesh.volumes + lost[edge_mesh.nodes]) / equations.dt)[edge_mesh.corners]
    # This flux makes up the difference between the lumped and the exact mass matrix.
    x = cells.mesh.geometry.x[cells.nodes][:, :, :dim]
    lumping = np.einsum("cv,cvi->ci", rates, x.mean(axis=1, keepdims=True) - x) / (dim + 2)

    inflow = conditions.as_modes(conditions.inflows(equations.load, fluxes.excess, fluxes.kappa))
    kappa = after.curves[edge_mesh.corners, KAPPA].mean(axis=1)
    weights = np.maximum(kappa / global_max(cells.comm, kappa), 1e-6)[:, None, None]
    weights = weights * edge_mesh.soil.conductivities
    patches = PatchFluxes(cells, 1, conditions.dirichlet.sides)
    flux = patches.equilibrate(
        CellPolynomials.of_modes(dim, (fluxes.flux + lumping)[:, None]),
        CellPolynomials.of_modes(dim, equations.load.source - rates @ hats.T),
        inflow,
        weights,
    )
    if flux.imbalance > ROUND_OFF:
        flux = patches.repair(flux, weights)
    return patches.function(flux.coefficients)
