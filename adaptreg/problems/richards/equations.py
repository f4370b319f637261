"""The equations of one backward Euler step, their nonlinear updates, and their solvability."""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.control.time_steps import Impossible
from adaptreg.mesh.components import Pieces
from adaptreg.mesh.geometry import describe_point
from adaptreg.problems.richards import kernels
from adaptreg.problems.richards.bcs import Limits, Supply
from adaptreg.problems.richards.edge_mesh import Network
from adaptreg.problems.richards.kernels import CAPACITY, KAPPA, RISE, SATURATION
from adaptreg.problems.richards.soil_tables import Tables


@dataclass(frozen=True)
class Position:
    """The nodal unknowns: the `head`, or the `excess` where the head is `held` at a limit."""

    head: np.ndarray
    excess: np.ndarray
    held: np.ndarray


@dataclass(frozen=True)
class Point:
    """A position, and what the equations make of it with one set of `tables`.

    Attributes:
        curves: (slots, 5), see `kernels`.
        flows: (3, edges), see `kernels.flows_along`.
        stored: (nodes,), the water above θ_r that goes with the head.
        capacity: (nodes,), its derivative.
        slope: (nodes,), dw/dh.
        wicking: (nodes,), the d in w.
        residual: (nodes,), the water that is missing in a unit of time.
    """

    position: Position
    tables: Tables
    curves: np.ndarray
    flows: np.ndarray
    stored: np.ndarray
    capacity: np.ndarray
    slope: np.ndarray
    wicking: np.ndarray
    residual: np.ndarray


def storage(
    network: Network, tables: Tables, head: np.ndarray, saturation: np.ndarray
) -> np.ndarray:
    """The water above θ_r in each slot."""
    water = network.pores * saturation
    if network.elastic.any():
        above = head[network.nodes] - tables.entries[network.slots.soils]
        water += network.elastic * np.maximum(above, 0)
    return water


class Equations:
    """(stored − water)/dt + outflows + drainage + excess = load, at every node.

    The node's own part of the left side is nearly w(h) = a S + b κ + c Φ + d h. As an unknown, w is
    the saturation in dry soil, the conductivity in a clay that is nearly saturated, the head just
    above a capillary fringe, and the Kirchhoff potential elsewhere (after Brenner and Cancès 2017).
    All methods are collective.

    Args:
        network: The mesh.
        drains: (slots,), the free drainage for κ = 1.
        supply: The load.
        limits: The bounds on the head.
        water: The water at the start of the step.
        dt: Its length.
        frozen: Whether derivatives hold the conductivity fixed.
    """

    def __init__(
        self,
        network: Network,
        drains: np.ndarray,
        supply: Supply,
        limits: Limits,
        water: np.ndarray,
        dt: float,
        *,
        frozen: bool,
    ) -> None:
        self.network, self.drains, self.supply, self.limits = network, drains, supply, limits
        self.water, self.dt, self.frozen = water, dt, frozen
        self._weights = np.column_stack(
            [
                network.pores / dt,
                network.descents + drains,
                network.conductances,
                network.elastic / dt,
                np.zeros_like(drains),
            ]
        )

    def admissible(self, position: Position) -> Position:
        """The nearest position that keeps to this step's limits."""
        limits, nodes = self.limits, self.limits.nodes
        head, excess, held = position.head.copy(), position.excess.copy(), position.held.copy()
        fixed = np.isinf(limits.demands)
        head[nodes] = own = np.where(
            fixed, limits.ceilings, np.minimum(head[nodes], limits.ceilings)
        )
        high, low = own == limits.ceilings, (own <= limits.floors) & (limits.demands < 0)
        lowest = np.where(low, limits.demands, 0.0)
        highest = np.where(high, np.inf, np.where(own < limits.floors, lowest, 0.0))
        excess[nodes] = np.clip(excess[nodes], lowest, highest)
        held[nodes] = high | (low & (own == limits.floors))
        return Position(head, excess, held)

    def at(self, position: Position, tables: Tables) -> Point:
        """Evaluate everything."""
        network, head, weights = self.network, position.head, self._weights
        curves = kernels.curves_at(tables, network.slots, head)
        flows = kernels.flows_along(tables, network.slots, network.edges, head, curves, self.frozen)
        stored = network.by_node(storage(network, tables, head, curves[:, SATURATION]))
        full = head[network.nodes] >= tables.entries[network.slots.soils]
        capacity = network.by_node(network.pores * curves[:, CAPACITY] + network.elastic * full)
        slope = capacity / self.dt
        slope += network.by_node(weights[:, 1] * curves[:, RISE] + weights[:, 2] * curves[:, KAPPA])
        diagonal = network.diagonal(flows[1:]) + capacity / self.dt
        wicking = np.maximum(diagonal - slope, 0)
        slope += wicking
        residual = (stored - self.water) / self.dt + network.outflows(flows[0])
        residual += (
            network.by_node(self.drains * curves[:, KAPPA]) + position.excess - self.supply.load
        )
        return Point(position, tables, curves, flows, stored, capacity, slope, wicking, residual)

    def moved(self, point: Point, changes: np.ndarray, *, curved: bool) -> Position:
        """Where w + excess has changed by `changes`, with w itself or else with its tangent."""
        network, tables, old, limits = self.network, point.tables, point.position, self.limits
        nodes, changes = limits.nodes, changes.copy()
        heads = np.array([old.head[nodes], limits.ceilings, limits.floors])
        self._weights[network.slots.starts[:-1], 4] = point.wicking
        if curved:
            w = kernels.weigh(
                tables, network.slots, self._weights, np.tile(nodes, 3), heads.ravel()
            )
            to_ceiling, to_floor = w.reshape(3, -1)[1:] - w[: len(nodes)]
        else:
            to_ceiling, to_floor = point.slope[nodes] * (heads[1:] - heads[0])
        wanted = old.excess[nodes] + changes[nodes]
        high = wanted >= to_ceiling
        refused = np.where(high, wanted - to_ceiling, np.clip(wanted - to_floor, limits.demands, 0))
        low = ~high & (refused < 0) & (refused > limits.demands)
        changes[nodes] = np.where(high | low, 0.0, wanted - refused)
        if curved:
            head = kernels.unweigh(
                tables, network.slots, self._weights, old.head, point.slope, changes
            )
        else:
            head = old.head + changes / point.slope
        head[nodes] = np.where(high, limits.ceilings, np.where(low, limits.floors, head[nodes]))
        excess, held = np.zeros_like(head), np.zeros(len(head), dtype=bool)
        excess[nodes], held[nodes] = refused, high | low
        return Position(head, excess, held)

    def rebased(self, point: Point, tables: Tables) -> Point:
        """The point for other `tables`. It keeps its κ, which can change much with a tiny head."""
        position = point.position
        head = kernels.rebased(point.tables, tables, self.network.slots, position.head)
        head[position.held] = position.head[position.held]
        return self.at(replace(position, head=head), tables)


def check_room(equations: Equations, pieces: Pieces, time: float) -> None:
    """Refuse an inflow into a piece of the mesh that can neither store nor lose it."""
    network = equations.network
    outlets = network.by_node(network.elastic).copy()
    outlets[equations.limits.nodes] = 1.0
    pores, load = network.by_node(network.pores), equations.supply.load
    columns = (
        outlets,
        pores - equations.water,
        load - network.by_node(equations.drains),
        np.abs(load),
    )
    owned = slice(network.space.owned)
    sums = [np.bincount(pieces.of_nodes[owned], column[owned], pieces.count) for column in columns]
    outlets, room, net, gross = network.space.cells.comm.allreduce(np.array(sums, dtype=float))
    for piece in np.flatnonzero(
        (outlets == 0) & ((net - 1e-9 * gross) * equations.dt > np.maximum(room, 0))
    )[:1]:
        raise Impossible(
            f"the soil is full at t = {time + max(room[piece], 0) / net[piece]:.6g}, but "
            f"neumann and source keep adding {net[piece]:.4g} more in a unit of time than can "
            "drain, and water is incompressible. Give the inflow as rain, which runs off, or "
            "add a dirichlet or seepage boundary, or a specific_storage"
        )


def dried_out(equations: Equations, head: np.ndarray, driest: float) -> str:
    """Name a place where more water is taken than the soil can give."""
    space = equations.network.space
    taken = equations.supply.load - equations.supply.rain < 0
    dry = np.flatnonzero(taken & (head < driest))[:1]
    places = np.vstack(space.cells.comm.allgather(space.space.tabulate_dof_coordinates()[dry]))
    if len(places) == 0:
        return ""
    return (
        f"the soil at {describe_point(places[0, : space.cells.dim])} has dried out, and cannot "
        "give what source or neumann takes. A negative rain evaporates only what there is"
    )
