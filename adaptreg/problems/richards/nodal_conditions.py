"""The sources, the roots and the boundary conditions of soil water flow, at the nodes."""

from math import ceil
from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import fixed_kernel
from adaptreg.common.mpi import global_any
from adaptreg.fem.bcs import BoundaryCondition, Dirichlet, Neumann
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.robin import Robin
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.simplex import barycentric, hat_modes, quadrature
from adaptreg.problems.richards.bcs import Evaporation, FreeDrainage, Rain, Seepage
from adaptreg.problems.richards.corner_moments import DEGREE, ClockKey, CornerMoments, sum_by_cell
from adaptreg.problems.richards.edge_mesh import EdgeMesh
from adaptreg.problems.richards.iteration import LinearizedFlows
from adaptreg.problems.richards.leakage import Leakage
from adaptreg.problems.richards.nodal_system import (
    LOAD,
    NODE,
    SLOT,
    NodalSystem,
    record_type,
    records,
)
from adaptreg.problems.richards.roots import PotentialUptake, RootData

# One sample in time will do for a step of this many time scales of the data.
_MAX_PARTS, _MAX_SAMPLES = 4, 10_000

CORNER = record_type("node slot condition", "sign drainage wet dry", "is_weather")
"""A corner of a side with a condition, the `sign` of its datum, and its free drainage for κ = 1.

`wet` and `dry` are its shares of a positive and of a negative excess of its node.
"""


class SurfaceLimits(NamedTuple):
    """The heads between which the weather keeps the surface."""

    driest: float
    ponding: float


class NodalLoad(NamedTuple):
    """The rates of one step: `LOAD` records for the `nodes`, and the moments that they sum.

    Attributes:
        given: (sides, dim), the data of the conditions at their corners.
        source: (n, dim + 1), the source at the cells' corners.
        uptake: Likewise the potential uptake.
        sources: This rank's sum of the source, and that of its size on each cell.
    """

    nodes: np.ndarray
    given: np.ndarray
    source: np.ndarray
    uptake: np.ndarray
    sources: tuple[float, float]


class NodalConditions:
    """The sources, roots and boundary conditions on one mesh. All methods are collective.

    The sides of all conditions stand in one list, in which a side may appear several times.

    Attributes:
        sides: That list.
        corners: Their `CORNER` records, side by side.
        slots: (sides, dim), the slot of each corner.
        intake: (nodes,), the rain that saturated soil lets in by gravity. Less never ponds on it.
        pond_areas: (nodes,), the area on which water may stand.
        runoff_shares: (nodes,), the part of a positive excess that is runoff.
        is_bounded: (nodes,), where the head has bounds.
        has_storms: Whether a rain that changes in time may exceed the intake.
        robin_nodes: The corners of the sides with a Robin condition.
        trials: The range of heads, within which the features of a user's inflow are sought.
    """

    def __init__(
        self,
        graph: EdgeMesh,
        data: ProblemData,
        roots: RootData | None,
        clock: Clock,
        limits: SurfaceLimits,
    ) -> None:
        self.graph, self.data, self.clock, self.limits = graph, data, clock, limits
        cells, by_bc = graph.space.cells, [bc.datum.sides() for bc in data.bcs]
        self._bc_of_side = np.repeat(np.arange(len(by_bc)), list(map(len, by_bc)))
        self.sides = np.concatenate([cells.exterior[:0], *by_bc])
        adjacent, local_sides = cells.split(self.sides)
        others = np.array([np.delete(np.arange(cells.dim + 1), i) for i in range(cells.dim + 1)])
        self.slots = graph.corners[adjacent[:, None], others[local_sides]]
        self._nodes, self.dirichlet = graph.nodes[self.slots], data.dirichlet_boundary()
        self._describe_corners()
        empty = self.dirichlet.cells
        self._sources = [CornerMoments(entry, clock) for entry in data.sources]
        self._source = sum_by_cell(self._sources, graph.corners.shape, empty)
        self.roots = None if roots is None else PotentialUptake(roots, clock, empty)
        self._no_uptake, self._cell_dofs = np.zeros((0, cells.dim + 1)), graph.nodes[graph.corners]
        # A condition without an inflow has zeros in the place of its moments.
        self._given = [
            CornerMoments(bc.datum, clock, is_rate=isinstance(bc, Evaporation))
            if isinstance(bc, Neumann) or bc.is_weather
            else np.zeros((len(sides), cells.dim))
            for bc, sides in zip(data.bcs, by_bc, strict=True)
        ] or [np.zeros((0, cells.dim))]
        self._heads = [bc.datum.field for bc in data.bcs if bc.is_essential]
        self._head_states: list[tuple[float, ...]] | None = None
        self._load: tuple[tuple[float, ...], NodalLoad] | None = None
        self._leakage: tuple[tuple[float, ...], Leakage] | None = None
        self._robin_rows = np.flatnonzero(self._of(Robin)[:, 0])
        self.robin_nodes = self._nodes[self._robin_rows]
        self.trials: tuple[float, ...] = ()

    def nodal_system(self, is_frozen: bool) -> NodalSystem:
        """The mesh with these conditions, for the kernels."""
        graph, starts = self.graph, self.graph.slots.starts
        sums = map(graph.by_node, (graph.volumes, graph.pores, graph.elastic))
        is_owned = np.arange(graph.size) < graph.space.num_owned
        surface = self.pond_areas, self.intake, self.runoff_shares
        nodes = records(NODE, graph.size, starts[:-1], starts[1:], *sums, *surface, is_owned)
        columns = graph.pores, graph.elastic, graph.conductances, graph.descents, self.drainage
        slots = records(SLOT, len(graph.nodes), graph.slots.soils, *columns)
        return NodalSystem(nodes, slots, graph.edges, is_frozen)

    def load(self, time: float, end: float) -> NodalLoad:
        """The means of the rates over a step, and the bounds on the head at its end.

        The mean is the value in the middle, unless the data change faster than that.
        """
        clock, middle = self.clock, (time + end) / 2
        if not clock.is_time_dependent:
            key = clock.set(middle)
            if self._load is None or self._load[0] != key:
                self._load = key, self._at_nodes(self._moments(key), key)
            return self._load[1]
        count = min(ceil(clock.events.parts(time, end) / _MAX_PARTS), _MAX_SAMPLES)
        count, sums = 2 * count if count > 1 else 1, [0.0] * 3
        for t in time + (end - time) * (np.arange(count) + 0.5) / count:
            sums = [a + b for a, b in zip(sums, self._moments(clock.set(t)), strict=True)]
        return self._at_nodes([np.divide(part, count) for part in sums], clock.set(end, middle))

    def plain_load(self, time: float) -> NodalLoad:
        """The load at one time, by fixed rules."""
        key = self.clock.set(time)
        return self._at_nodes(self._moments(None), key)

    def leakage(self, time: float, within: float) -> Leakage | None:
        """The Robin terms at this time, if there are any."""
        if not self._has_robin:
            return None
        key = *self.clock.set(time, within), *self.trials
        if self._leakage is None or self._leakage[0] != key:
            terms = self.data.outflows(1, self.trials)
            self._leakage = key, Leakage(self.graph, terms, self._nodes, self._robin_rows)
        return self._leakage[1]

    def boundary_rates(self, load: NodalLoad, flows: LinearizedFlows) -> np.ndarray:
        """(2, corners): the inflow without Robin terms, and the water that the soil refuses."""
        rates = np.empty((2, len(self.corners)))
        _fill_boundary_rates(self.corners, load.given.ravel(), flows, rates)
        return rates

    def drainage_at(self, hats: np.ndarray) -> np.ndarray:
        """(sides, q), the free drainage for κ = 1 at points of the sides, times their weight."""
        cells, soil = self.graph.space.cells, self.graph.soil
        downward = -soil.conductivities[cells.split(self.sides)[0]] @ soil.up
        outward = np.einsum("sqi,si->sq", cells.weighted_normals(self.sides, hats), downward)
        return self._of(FreeDrainage)[:, :1] * np.maximum(outward, 0)

    def by_neumann_side(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sides without a Dirichlet value, and on each the sum of the `values`."""
        is_natural = ~np.isin(self.sides, self.dirichlet.sides)
        sides, rows = np.unique(self.sides[is_natural], return_inverse=True)
        sums = np.zeros((len(sides), *values.shape[1:]))
        np.add.at(sums, rows, values[is_natural])
        return sides, sums

    def as_modes(self, inflows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sides of `by_neumann_side`, and the modes of the inflow with these corner moments."""
        cells = self.graph.space.cells
        sides, moments = self.by_neumann_side(inflows.reshape(self.slots.shape))
        means = moments / cells.areas(sides)[:, None]
        return sides, means @ np.linalg.inv(hat_modes(cells.dim - 1))

    def _describe_corners(self) -> None:
        graph, nodes, bcs, limits = self.graph, self._nodes, self.data.bcs, self.limits
        cells, rule = graph.space.cells, quadrature(graph.space.cells.dim - 1, DEGREE)
        hats, sizes = barycentric(rule.points), cells.areas(self.sides)[:, None]
        drainage = self.drainage_at(hats) * rule.weights @ hats * sizes
        self.drainage, self._has_robin = graph.into_slots(self.slots, drainage), self.data.has_robin
        areas, units = cells.vertex_measures(self.sides), cells.normals(self.sides) / sizes
        conductivities = graph.soil.conductivities[cells.split(self.sides)[0]]
        entering = np.einsum("sij,si,sj->s", conductivities, units, units)
        peaks = np.array([self.clock.peak(bc.datum.field) for bc in bcs])[self._bc_of_side]
        self.has_storms = global_any(cells.comm, self._of(Rain)[:, 0] * (peaks > entering))

        def shares(*choices: np.ndarray) -> np.ndarray:
            """Shares by area, among the first of the `choices` of corners that each node has."""
            found = np.zeros(nodes.shape)
            for chosen in choices:
                sums = graph.into_nodes(nodes, chosen * areas) * (
                    graph.into_nodes(nodes, found) == 0
                )
                found += chosen * areas / np.where(sums > 0, sums, np.inf)[nodes]
            return found

        fixed, weather = self._of(Dirichlet), self._of(Rain, Evaporation)
        wet = shares(fixed, self._of(Rain, Seepage), weather)
        dry = shares(fixed, self._of(Evaporation), weather, self._of(Seepage))
        self._is_fixed = graph.into_nodes(nodes, fixed) > 0
        self.is_bounded = graph.into_nodes(nodes, wet) > 0
        self.runoff_shares = graph.into_nodes(nodes, wet * weather)
        self.intake = (
            graph.into_nodes(nodes, self._of(Rain) * entering[:, None] * areas) * ~self._is_fixed
        )
        # A side counts once, however many conditions it has.
        _, rows, counts = np.unique(
            self.sides * weather[:, 0] - (weather[:, 0] == 0),
            return_inverse=True,
            return_counts=True,
        )
        may_pond = (graph.into_nodes(nodes, self._of(Dirichlet, Seepage)) == 0) & (
            limits.ponding > 0
        )
        self.pond_areas = graph.into_nodes(nodes, weather * areas / counts[rows, None]) * may_pond
        upper = np.where(self.is_bounded, limits.ponding * may_pond, np.inf)
        lower = np.where(self.is_bounded, limits.driest, -np.inf)
        self._bounds = records(LOAD, graph.size, 0, 0, 0, 0, upper, lower)
        conditions = np.repeat(self._bc_of_side, nodes.shape[1])
        signs = np.array([bc.sign for bc in bcs])[conditions]
        columns = nodes, self.slots, conditions, signs, drainage, wet, dry, weather
        self.corners = records(CORNER, nodes.size, *map(np.ravel, columns))

    def _of(self, *kinds: type[BoundaryCondition]) -> np.ndarray:
        """(sides, dim): 1 at the corners in conditions of these kinds, and else 0."""
        chosen = np.array([isinstance(bc, kinds) for bc in self.data.bcs], dtype=float)
        return np.repeat(chosen[self._bc_of_side, None], self._nodes.shape[1], axis=1)

    def _moments(self, key: ClockKey) -> list[np.ndarray]:
        """The `given`, `source` and `uptake` of a `NodalLoad`, at the clock's time."""
        given = np.concatenate([part(key) if callable(part) else part for part in self._given])
        source = self._source([datum(key) for datum in self._sources])
        return [given, source, self._no_uptake if self.roots is None else self.roots.moments(key)]

    def _at_nodes(self, moments: list[np.ndarray], key: tuple[float, ...]) -> NodalLoad:
        """The load with these `moments`, and with the Dirichlet values of the clock's `key`."""
        states, bounds = [self.clock.state_of(field, key) for field in self._heads], self._bounds
        if states and states != self._head_states:
            self._head_states, heads = states, self.dirichlet.at_nodes(self.graph.space)[1]
            bounds["upper"][self._is_fixed] = bounds["lower"][self._is_fixed] = heads
        (given, source, uptake), nodes = moments, bounds.view(float).copy().view(LOAD)
        sources = _add_moments(self.corners, self._cell_dofs, given.ravel(), source, uptake, nodes)
        self.graph.sum_over_ranks(nodes, "total", "rain", "evaporation", "uptake")
        return NodalLoad(nodes, given, source, uptake, sources)


@fixed_kernel
def _add_moments(
    corners: np.ndarray,
    cell_dofs: np.ndarray,
    given: np.ndarray,
    source: np.ndarray,
    uptake: np.ndarray,
    nodes: np.ndarray,
) -> tuple[float, float]:
    net = gross = 0.0
    for index, corner in enumerate(corners):
        load, inflow = nodes[corner.node], corner.sign * given[index]
        load.total += inflow
        load.rain += inflow * corner.is_weather
        load.evaporation += max(-inflow, 0.0) * corner.is_weather
    for cell in range(len(cell_dofs)):
        added = 0.0
        for vertex in range(cell_dofs.shape[1]):
            load = nodes[cell_dofs[cell, vertex]]
            load.total += source[cell, vertex]
            load.uptake += uptake[cell, vertex] if len(uptake) else 0.0
            added += source[cell, vertex]
        net, gross = net + added, gross + abs(added)
    return net, gross


@fixed_kernel
def _fill_boundary_rates(
    corners: np.ndarray, given: np.ndarray, flows: LinearizedFlows, rates: np.ndarray
) -> None:
    for index, corner in enumerate(corners):
        rate = flows.rates[corner.node]
        refused = corner.wet * (max(rate.excess, 0.0) + rate.ponding) + corner.dry * min(
            rate.excess, 0.0
        )
        drained = corner.drainage * flows.kappa[corner.slot]
        rates[0, index], rates[1, index] = corner.sign * given[index] - refused - drained, refused
