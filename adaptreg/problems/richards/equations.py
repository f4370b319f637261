"""The equations of one backward Euler step, their nonlinear updates, and their solvability."""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.control.time_steps import NoSolution
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.geometry import describe_point
from adaptreg.problems.richards import kernels
from adaptreg.problems.richards.bcs import HeadConstraints, NodalLoad
from adaptreg.problems.richards.edge_mesh import EdgeMesh
from adaptreg.problems.richards.kernels import CAPACITY, KAPPA, KAPPA_SLOPE, SATURATION
from adaptreg.problems.richards.soil_tables import CurveTables


@dataclass(frozen=True)
class NodalUnknowns:
    """The nodal unknowns: the `head`, or the `excess` where the head is `active` at a limit."""

    head: np.ndarray
    excess: np.ndarray
    active: np.ndarray


@dataclass(frozen=True)
class Evaluation:
    """A position, and what the equations make of it with one set of `tables`.

    Attributes:
        curves: (slots, 5), see `kernels`.
        flows: (3, edges), see `kernels.flows_along`.
        stored: (nodes,), the water above θ_r that goes with the head.
        capacity: (nodes,), its derivative.
        slope: (nodes,), dw/dh.
        diagonal_shift: (nodes,), the d in w.
        residual: (nodes,), the water that is missing in a unit of time.
    """

    unknowns: NodalUnknowns
    tables: CurveTables
    curves: np.ndarray
    flows: np.ndarray
    stored: np.ndarray
    capacity: np.ndarray
    slope: np.ndarray
    diagonal_shift: np.ndarray
    residual: np.ndarray


def storage(
    edge_mesh: EdgeMesh, tables: CurveTables, head: np.ndarray, saturation: np.ndarray
) -> np.ndarray:
    """The water above θ_r in each slot."""
    water = edge_mesh.pores * saturation
    if edge_mesh.elastic.any():
        above = head[edge_mesh.nodes] - tables.entries[edge_mesh.slots.soils]
        water += edge_mesh.elastic * np.maximum(above, 0)
    return water


class StepEquations:
    """(stored − water)/dt + outflows + drainage + excess = load, at every node.

    The node's own part of the left side is nearly w(h) = a S + b κ + c Φ + d h. As an unknown, w is
    the saturation in dry soil, the conductivity in a clay that is nearly saturated, the head just
    above a capillary fringe, and the Kirchhoff potential elsewhere (after Brenner and Cancès 2017).
    All methods are collective.

    Args:
        edge_mesh: The mesh.
        drainage: (slots,), the free drainage for κ = 1.
        load: The load.
        constraints: The bounds on the head.
        water: The water at the start of the step.
        dt: Its length.
        frozen: Whether derivatives hold the conductivity fixed.
    """

    def __init__(
        self,
        edge_mesh: EdgeMesh,
        drainage: np.ndarray,
        load: NodalLoad,
        constraints: HeadConstraints,
        water: np.ndarray,
        dt: float,
        *,
        frozen: bool,
    ) -> None:
        self.edge_mesh, self.drainage = edge_mesh, drainage
        self.load, self.constraints = load, constraints
        self.water, self.dt, self.frozen = water, dt, frozen
        self._weights = np.column_stack(
            [
                edge_mesh.pores / dt,
                edge_mesh.descents + drainage,
                edge_mesh.conductances,
                edge_mesh.elastic / dt,
                np.zeros_like(drainage),
            ]
        )

    def admissible(self, unknowns: NodalUnknowns) -> NodalUnknowns:
        """The nearest position that keeps to this step's limits."""
        constraints, nodes = self.constraints, self.constraints.nodes
        head, excess, active = unknowns.head.copy(), unknowns.excess.copy(), unknowns.active.copy()
        fixed = np.isinf(constraints.min_excess)
        head[nodes] = bounded = np.where(
            fixed, constraints.upper, np.minimum(head[nodes], constraints.upper)
        )
        high = bounded == constraints.upper
        low = (bounded <= constraints.lower) & (constraints.min_excess < 0)
        lowest = np.where(low, constraints.min_excess, 0.0)
        highest = np.where(high, np.inf, np.where(bounded < constraints.lower, lowest, 0.0))
        excess[nodes] = np.clip(excess[nodes], lowest, highest)
        active[nodes] = high | (low & (bounded == constraints.lower))
        return NodalUnknowns(head, excess, active)

    def at(self, unknowns: NodalUnknowns, tables: CurveTables) -> Evaluation:
        """Evaluate everything."""
        edge_mesh, head, weights = self.edge_mesh, unknowns.head, self._weights
        curves = kernels.curves_at(tables, edge_mesh.slots, head)
        flows = kernels.flows_along(
            tables, edge_mesh.slots, edge_mesh.edges, head, curves, self.frozen
        )
        stored = edge_mesh.by_node(storage(edge_mesh, tables, head, curves[:, SATURATION]))
        full = head[edge_mesh.nodes] >= tables.entries[edge_mesh.slots.soils]
        capacity = edge_mesh.by_node(
            edge_mesh.pores * curves[:, CAPACITY] + edge_mesh.elastic * full
        )
        slope = capacity / self.dt
        slope += edge_mesh.by_node(
            weights[:, 1] * curves[:, KAPPA_SLOPE] + weights[:, 2] * curves[:, KAPPA]
        )
        diagonal = edge_mesh.diagonal(flows[1:]) + capacity / self.dt
        diagonal_shift = np.maximum(diagonal - slope, 0)
        slope += diagonal_shift
        residual = (stored - self.water) / self.dt + edge_mesh.outflows(flows[0])
        residual += (
            edge_mesh.by_node(self.drainage * curves[:, KAPPA]) + unknowns.excess - self.load.total
        )
        return Evaluation(
            unknowns, tables, curves, flows, stored, capacity, slope, diagonal_shift, residual
        )

    def moved(
        self, evaluation: Evaluation, changes: np.ndarray, *, nonlinear: bool
    ) -> NodalUnknowns:
        """Where w + excess has changed by `changes`, with w itself or else with its tangent."""
        edge_mesh, tables = self.edge_mesh, evaluation.tables
        old, constraints = evaluation.unknowns, self.constraints
        nodes, changes = constraints.nodes, changes.copy()
        heads = np.array([old.head[nodes], constraints.upper, constraints.lower])
        self._weights[edge_mesh.slots.starts[:-1], 4] = evaluation.diagonal_shift
        if nonlinear:
            w = kernels.primary_variable(
                tables, edge_mesh.slots, self._weights, np.tile(nodes, 3), heads.ravel()
            )
            to_upper, to_lower = w.reshape(3, -1)[1:] - w[: len(nodes)]
        else:
            to_upper, to_lower = evaluation.slope[nodes] * (heads[1:] - heads[0])
        wanted = old.excess[nodes] + changes[nodes]
        high = wanted >= to_upper
        refused = np.where(
            high, wanted - to_upper, np.clip(wanted - to_lower, constraints.min_excess, 0)
        )
        low = ~high & (refused < 0) & (refused > constraints.min_excess)
        changes[nodes] = np.where(high | low, 0.0, wanted - refused)
        if nonlinear:
            head = kernels.heads_after_change(
                tables, edge_mesh.slots, self._weights, old.head, evaluation.slope, changes
            )
        else:
            head = old.head + changes / evaluation.slope
        head[nodes] = np.where(
            high, constraints.upper, np.where(low, constraints.lower, head[nodes])
        )
        excess, active = np.zeros_like(head), np.zeros(len(head), dtype=bool)
        excess[nodes], active[nodes] = refused, high | low
        return NodalUnknowns(head, excess, active)

    def with_tables(self, evaluation: Evaluation, tables: CurveTables) -> Evaluation:
        """The point for other `tables`. It keeps its κ, which can change much with a tiny head."""
        unknowns = evaluation.unknowns
        head = kernels.heads_with_same_kappa(
            evaluation.tables, tables, self.edge_mesh.slots, unknowns.head
        )
        head[unknowns.active] = unknowns.head[unknowns.active]
        return self.at(replace(unknowns, head=head), tables)


def check_storage_capacity(
    equations: StepEquations, components: ConnectedComponents, time: float
) -> None:
    """Refuse an inflow into a piece of the mesh that can neither store nor lose it."""
    edge_mesh = equations.edge_mesh
    outlets = edge_mesh.by_node(edge_mesh.elastic).copy()
    outlets[equations.constraints.nodes] = 1.0
    pores, load = edge_mesh.by_node(edge_mesh.pores), equations.load.total
    columns = (
        outlets,
        pores - equations.water,
        load - edge_mesh.by_node(equations.drainage),
        np.abs(load),
    )
    owned = slice(edge_mesh.space.num_owned)
    sums = [
        np.bincount(components.of_nodes[owned], column[owned], components.count)
        for column in columns
    ]
    outlets, capacity, net, gross = edge_mesh.space.cells.comm.allreduce(
        np.array(sums, dtype=float)
    )
    for piece in np.flatnonzero(
        (outlets == 0) & ((net - 1e-9 * gross) * equations.dt > np.maximum(capacity, 0))
    )[:1]:
        raise NoSolution(
            f"the soil is full at t = {time + max(capacity[piece], 0) / net[piece]:.6g}, but "
            f"neumann and source keep adding {net[piece]:.4g} more in a unit of time than can "
            "drain, and water is incompressible. Give the inflow as rain, which runs off, or "
            "add a dirichlet or seepage boundary, or a specific_storage"
        )


def describe_dry_soil(equations: StepEquations, head: np.ndarray, driest: float) -> str:
    """Name a place where more water is taken than the soil can give."""
    space = equations.edge_mesh.space
    taken = equations.load.total - equations.load.rain < 0
    dry = np.flatnonzero(taken & (head < driest))[:1]
    places = np.vstack(
        space.cells.comm.allgather(space.function_space.tabulate_dof_coordinates()[dry])
    )
    if len(places) == 0:
        return ""
    return (
        f"the soil at {describe_point(places[0, : space.cells.dim])} has dried out, and cannot "
        "give what source or neumann takes. A negative rain evaporates only what there is"
    )
