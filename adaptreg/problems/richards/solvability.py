"""Why a step may have no solution."""

import numpy as np

from adaptreg.common.mpi import global_any
from adaptreg.control.time_steps import NoSolution
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.geometry import describe_point
from adaptreg.problems.richards.leakage import Leakage
from adaptreg.problems.richards.nodal_conditions import NodalConditions
from adaptreg.problems.richards.nodal_system import StepData
from adaptreg.problems.richards.soil_tables import stress_factors


class StorageCapacity:
    """How much water the components without an outlet can store. All methods are collective."""

    def __init__(self, conditions: NodalConditions, components: ConnectedComponents) -> None:
        self._conditions, self._graph, self._components = conditions, conditions.graph, components
        outlets = self._graph.by_node(self._graph.elastic) + conditions.is_bounded
        self._is_closed = self._totals(outlets)[0] == 0
        self._is_needed = bool(self._is_closed.any())

    def check(self, step: StepData, leakage: Leakage | None, time: float) -> None:
        """Refuse an inflow into a component that can neither store nor lose it."""
        if not self._is_needed:
            return
        graph, load = self._graph, step.load["total"]
        stress = stress_factors(graph.soil.tables.at(0.0), np.zeros(1), 1.0)
        lost = graph.by_node(self._conditions.drainage) + stress * step.load["uptake"]
        leaks = 0 * load if leakage is None else leakage.is_open
        room = graph.by_node(graph.pores) - step.water
        outlets, capacity, net, gross = self._totals(leaks, room, load - lost, np.abs(load))
        overflows = (net - 1e-9 * gross) * step.dt > np.maximum(capacity, 0)
        for index in np.flatnonzero(self._is_closed & (outlets == 0) & overflows)[:1]:
            raise NoSolution(
                f"the soil is full at t = {time + max(capacity[index], 0) / net[index]:.6g}, but "
                f"neumann and source keep adding {net[index]:.4g} more in a unit of time than can "
                "drain, and water is incompressible. Give the inflow as rain, which runs off, or "
                "add a dirichlet or seepage boundary, or a specific_storage"
            )

    def _totals(self, *columns: np.ndarray) -> np.ndarray:
        space, components = self._graph.space, self._components
        labels = components.of_nodes[: space.num_owned]
        sums = [np.bincount(labels, c[: len(labels)], components.count) for c in columns]
        return space.cells.comm.allreduce(np.array(sums, dtype=float))


def describe_dry_soil(conditions: NodalConditions, load: np.ndarray, head: np.ndarray) -> str:
    """Name a place where the `LOAD` records take more water than the soil can give. Collective."""
    space, is_dry = conditions.graph.space, head < conditions.limits.driest
    stress = stress_factors(conditions.graph.soil.tables.at(0.0), head, 1.0)
    is_given, is_rooted = load["total"] - load["rain"] < 0, load["uptake"] * stress > 0
    points = space.function_space.tabulate_dof_coordinates()[is_dry & (is_given | is_rooted)][:1]
    if len(found := np.vstack(space.cells.comm.allgather(points))) == 0:
        return ""
    cause = "the roots take. Give them a stress that vanishes in dry soil"
    if global_any(space.cells.comm, is_dry & is_given):
        cause = "source or neumann takes. Evaporation and roots take only what there is"
    place = describe_point(found[0, : space.cells.dim])
    return f"the soil at {place} has dried out, and cannot give what {cause}"
