"""The water in the soil at one time, and its head and content as DOLFINx functions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_sum
from adaptreg.fem.data import DataEntry
from adaptreg.fem.spaces import new_function
from adaptreg.mesh.domain import Domain, derived
from adaptreg.mesh.simplex import hat_modes
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.richards.curves import SATURATION, curve_by_cell, curves_at, heads_with
from adaptreg.problems.richards.edge_mesh import EdgeMesh, SoilParameters
from adaptreg.problems.richards.nodal_system import VALUE, EquationTerms, records
from adaptreg.problems.richards.soil_tables import CurveTables


class InitialData(NamedTuple):
    """The `entries` of the head at time 0, or of the water content if it `is_content`."""

    entries: list[DataEntry]
    is_content: bool

    def heads(self, soil: SoilParameters, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The heads that go with `values` (cells, q) of the initial data."""
        if not self.is_content:
            return values
        heads = np.empty(values.shape)
        for number, curves in enumerate(soil.tables.soils):
            rows = soil.indices[cells] == number
            try:
                heads[rows] = curves.head(values[rows])
            except InputError as error:
                raise InputError(f"initial_water_content: {error}") from None
        return heads

    def at_corners(self, soil: SoilParameters) -> np.ndarray:
        """(n, dim + 1), the heads at each cell's vertices. Collective."""
        cells = self.entries[0].field.cells
        heads = np.empty((cells.count, cells.dim + 1))
        for entry in self.entries:
            sample = entry.field.sampler(np.eye(cells.dim + 1)[:, 1:].copy())
            with collective_errors(cells.comm):
                entry.field.check_finite(values := sample(entry.where), entry.where)
                heads[entry.where] = self.heads(soil, values, entry.where)
        return heads

    def refined(self, transfer: Transfer) -> "InitialData":
        """The same on the finer mesh."""
        return self._replace(entries=[entry.refined(transfer) for entry in self.entries])


def stored_water(graph: EdgeMesh, tables: CurveTables, terms: EquationTerms) -> np.ndarray:
    """The water above θ_r in each slot."""
    water = graph.pores * terms.curves[:, SATURATION]
    if graph.is_elastic:
        above = terms.values["head"][graph.nodes] - tables.entries[graph.slots.soils]
        water += graph.elastic * np.maximum(above, 0)
    return water


def terms_at(graph: EdgeMesh, tables: CurveTables, head: np.ndarray) -> EquationTerms:
    """The terms at this head, without any excess. `iteration.renew` must still set their flows."""
    values = records(VALUE, graph.size, head)
    values["has_moved"] = True
    curves = curves_at(tables, graph.slots, np.array(head))
    return EquationTerms(values, curves, np.zeros((len(graph.edges), 3)))


@dataclass(eq=False)
class RichardsState:
    """The water in the soil at one time. It never changes.

    The flows that each step really used advance the `water`. So water is conserved whatever ε is
    and however early the iteration stops, and θ(h) only follows it closely.

    Attributes:
        graph: The mesh.
        terms: The head, and the terms of the equations there.
        tables: The curves that they belong to.
        water: (nodes,), the volume above θ_r.
        pond: (nodes,), the volume on the surface.
    """

    graph: EdgeMesh
    terms: EquationTerms
    tables: CurveTables
    water: np.ndarray
    pond: np.ndarray

    @classmethod
    def initial(
        cls, graph: EdgeMesh, data: InitialData, max_ponds: tuple[np.ndarray, float]
    ) -> "RichardsState":
        """The state at time 0. Where the data jump, each cell keeps its own water. Collective.

        A positive head is a pond, on the areas (nodes,) and up to the depth of `max_ponds`.
        """
        heads, tables = data.at_corners(graph.soil), graph.soil.tables.at(0.0)
        terms = terms_at(graph, tables, head := graph.space.from_cells(heads))
        saturation = curve_by_cell(tables, graph.soil.indices, heads, SATURATION)
        surplus = graph.lump(saturation - terms.curves[graph.corners, SATURATION]) / graph.volumes
        water = graph.by_node(stored_water(graph, tables, terms) + graph.pores * surplus)
        return cls(graph, terms, tables, water, max_ponds[0] * head.clip(0, max_ponds[1]))

    def transferred(
        self, graph: EdgeMesh, supermesh: Supermesh, pond_areas: np.ndarray
    ) -> "RichardsState":
        """The state on another mesh. Each of its cells keeps its water, within the old extremes."""
        old = self.graph
        contents = (self.by_slot / old.volumes)[old.corners]
        corners, (low, high), means = supermesh.interpolate(contents)
        cells = graph.space.cells
        if cells.mapping:
            modes = supermesh.project(
                contents @ hat_modes(cells.dim).T, cells.mapping.weight_degree
            )[0]
            means = cells.integrals(modes) / cells.measures
        shares = graph.shares / cells.measures[:, None]
        lacking = means - (shares * corners).sum(axis=1)
        room = np.where(lacking[:, None] > 0, high[:, None] - corners, corners - low[:, None])
        room += 1e-14
        corners += lacking[:, None] * room / (shares * room).sum(axis=1, keepdims=True)
        head = graph.space.from_cells(supermesh.interpolate(self.head[old.space.cell_dofs])[0])
        # The ponds keep their total, in the shape of the new heads.
        pond = pond_areas * (head.clip(0) + 1e-100)
        before, after = (
            global_sum(cells.comm, p[: g.space.num_owned])
            for p, g in ((self.pond, old), (pond, graph))
        )
        # Across a front the head falls by orders of magnitude, and the water is the better guide.
        saturation = graph.lump(corners) / graph.pores
        terms = terms_at(graph, self.tables, heads_with(self.tables, graph.slots, saturation, head))
        water = graph.by_node(saturation * graph.pores)
        return RichardsState(graph, terms, self.tables, water, pond * (before and before / after))

    @property
    def head(self) -> np.ndarray:
        """(nodes,), the pressure head."""
        return self.terms.values["head"]

    @cached_property
    def by_slot(self) -> np.ndarray:
        """The water, shared among the soils at each node without overfilling or emptying one."""
        graph, saturation = self.graph, self.terms.curves[:, SATURATION]
        if len(graph.nodes) == graph.size:
            return self.water
        stored = stored_water(graph, self.tables, self.terms)
        surplus = (self.water - graph.by_node(stored))[graph.nodes]
        room = graph.pores * (np.where(surplus > 0, 1 - saturation, saturation) + 1e-12)
        return stored + surplus * room / graph.by_node(room)[graph.nodes]

    def contents(self) -> np.ndarray:
        """(slots,), θ, whose integral is the water in the pores."""
        graph, water = self.graph, self.by_slot
        if graph.is_elastic:
            water = np.where(graph.elastic > 0, np.minimum(water, graph.pores), water)
        return graph.residual_contents + water / graph.volumes

    def functions(self, domain: Domain) -> tuple[fem.Function, fem.Function]:
        """The head and θ, which jumps where soils meet. Collective."""
        graph, space = self.graph, self.graph.space
        head = derived(
            domain, "head", lambda: fem.Function(space.function_space, name="head")
        ).copy()
        head.x.array[:] = self.head
        if len(graph.soil.tables.soils) == 1:
            content = head.copy()
            content.name, content.x.array[:] = "water_content", self.contents()
            return head, content
        content = new_function(domain, ("DG", 1), "water_content")
        cell_dofs = content.function_space.dofmap.list[: len(graph.corners)]
        content.x.array[cell_dofs] = self.contents()[graph.corners]
        content.x.scatter_forward()
        return head, content
