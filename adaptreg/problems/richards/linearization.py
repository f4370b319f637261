"""The linearized solves within one time step of Richards' equation."""

from collections.abc import Iterator
from math import hypot
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from adaptreg.common.mpi import global_max, global_sums
from adaptreg.control.components import ErrorComponents
from adaptreg.control.loop import NonlinearSolveTarget
from adaptreg.linear.coo_systems import coo_system
from adaptreg.linear.solver import LinearMethod
from adaptreg.problems.base import SolveContext
from adaptreg.problems.richards import iteration
from adaptreg.problems.richards.averaging_estimator import AveragingEstimator, CellFlux
from adaptreg.problems.richards.curves import KAPPA, heads_with_same_kappa
from adaptreg.problems.richards.iteration import Capacities, LinearizedFlows
from adaptreg.problems.richards.leakage import Leakage
from adaptreg.problems.richards.nodal_conditions import NodalConditions, NodalLoad
from adaptreg.problems.richards.nodal_system import RATE, EquationTerms, StepData
from adaptreg.problems.richards.soil_tables import CurveTables, stress_factors
from adaptreg.problems.richards.state import RichardsState, stored_water
from adaptreg.schemes import Newton

# The nonlinear Jacobi sweeps go on while one raises some saturation by this much.
_MIN_ADVANCE, _MAX_SWEEPS = 0.02, 20
_NO_ERRORS = ErrorComponents(bound=0.0, gap=0.0, discretization=0.0, size=0.0, roundoff=0.0)


class StepSolver:
    """What all steps on one mesh share: the scheme, and the Jacobian with its linear solver.

    Attributes:
        is_switched: Whether updates follow the primary variable w, and not its tangent.
    """

    def __init__(self, conditions: NodalConditions, context: SolveContext) -> None:
        self.graph = graph = conditions.graph
        space, method, is_newton = graph.space, context.method, isinstance(context.scheme, Newton)
        self.comm, self.system = space.cells.comm, conditions.nodal_system(not is_newton)
        self.is_switched = is_newton and context.criteria.safeguards
        self.averaging = AveragingEstimator(graph, conditions.dirichlet.sides)
        self.capacities = Capacities(1.0, np.zeros(graph.size))
        if not is_newton:
            largest = graph.volumes * graph.soil.tables.max_capacities()[graph.slots.soils]
            volumes = graph.by_node(graph.volumes)
            maximum = graph.by_node(np.maximum(largest, graph.elastic)) / volumes

            def slope(tangent: float, maximum: np.ndarray | float) -> np.ndarray | float:
                return context.scheme._slope(SimpleNamespace(tangent=tangent, maximum=maximum))

            share = float(slope(1.0, 0.0) - slope(0.0, 0.0))
            self.capacities = Capacities(share, slope(0.0, maximum) * volumes)
        if method.solver == "auto" and not method.precision.is_mixed:
            # Multigrid's smoothers fail at fronts and under gravity, so it runs only on request.
            method = LinearMethod("direct", method.precision, symmetric=False)
        first, second, owned = graph.edges["first"], graph.edges["second"], range(space.num_owned)
        rows, columns = (
            np.append(np.column_stack(ends), owned).astype(int)
            for ends in ((first, first, second, second), (first, second, first, second))
        )
        self.linear = coo_system(space, rows, columns, method)


class RichardsIterate(NamedTuple):
    """The `state` after a linearized solve, and that solve's `flows` and `flux`.

    Attributes:
        leaks: (sides, dim), the linearized outflows of a `Leakage`, or None.
        is_admissible: Whether the water at each node is within its bounds, and near θ(h).
    """

    state: RichardsState
    flows: LinearizedFlows
    flux: CellFlux
    leaks: np.ndarray | None
    errors: ErrorComponents
    is_admissible: bool


class RichardsStep(NonlinearSolveTarget[RichardsIterate]):
    """One backward Euler step from a `start`, with a `load` and any Robin terms. Collective.

    The `last_step` has the nodes' gains and its length, which is 0 before the first.
    """

    is_regularized = True

    def __init__(
        self,
        solver: StepSolver,
        start: RichardsState,
        load: NodalLoad,
        leakage: Leakage | None,
        dt: float,
        last_step: tuple[np.ndarray, float],
    ) -> None:
        self._last_step = last_step
        self._solver, self._graph, self._leakage = solver, solver.graph, leakage
        self.start, self.load, self.dofs = start, load, solver.graph.space.num_global
        self.data = StepData(load.nodes, start.water, start.pond, float(dt))
        self._leaks: np.ndarray | None = None

    def solve_linearized(
        self, iterate: RichardsIterate | None, epsilon: float
    ) -> Iterator[RichardsIterate]:
        solver, graph, state = self._solver, self._graph, iterate.state if iterate else self.start
        terms, tables, linear = state.terms.copy(), state.tables, solver.linear
        if iterate is None:
            gain, last_dt = self._last_step
            if last_dt and solver.is_switched:
                iteration.extrapolate(solver.system, tables, terms, gain, self.data.dt / last_dt)
            iteration.constrain(self.data, terms)
        if iterate is None or self._leakage is not None:
            iteration.renew(solver.system, tables, terms)
            self._complete(terms)
        if tables.floor != epsilon:
            terms, tables = self._with_epsilon(terms, tables, epsilon)
        equations = solver.system, tables, self.data, terms
        # A linear solve advances a front into dry soil by one node only, as a cheaper sweep does.
        for _ in range(_MAX_SWEEPS * solver.is_switched):
            is_advancing = iteration.sweep(*equations) > _MIN_ADVANCE
            self._complete(terms)
            if not global_sums(solver.comm, [is_advancing])[0]:
                break
        flows = LinearizedFlows(
            np.empty(graph.size, RATE), np.empty(len(terms.curves)), np.empty(len(terms.flows))
        )
        iteration.assemble(*equations, solver.capacities, linear.arrays, flows.rates)
        work, leaks = linear.solve(), self._leaks
        iteration.advance(*equations, linear.arrays, solver.is_switched, flows)
        if self._leakage is not None and leaks is not None:
            leaks = leaks[0] + leaks[1] * flows.rates["change"][self._leakage.nodes]
        graph.sum_over_ranks(flows.rates, "outflow")
        self._complete(terms)
        yield self._assessed(terms, tables, flows, leaks, work)

    def _complete(self, terms: EquationTerms) -> None:
        """Add what a kernel cannot: the parts of the other ranks, and the Robin terms."""
        self._graph.sum_over_ranks(terms.values, "outflow", "diagonal")
        if (leakage := self._leakage) is not None:
            with np.errstate(all="ignore"):
                self._leaks = leakage(terms.values["head"])
            terms.values["leak"], terms.values["leak_slope"] = map(leakage.by_node, self._leaks)

    def _with_epsilon(
        self, terms: EquationTerms, old: CurveTables, epsilon: float
    ) -> tuple[EquationTerms, CurveTables]:
        """The terms for another ε. κ is kept and not the head, since κ can be very steep in h."""
        tables, terms = self._graph.soil.tables.at(epsilon), terms.copy()
        values, head = terms.values, terms.values["head"].copy()
        same = heads_with_same_kappa(old, tables, self._graph.slots, head)
        values["head"], values["has_moved"] = np.where(values["is_active"], head, same), True
        iteration.renew(self._solver.system, tables, terms)
        self._complete(terms)
        return terms, tables

    def _assessed(
        self,
        terms: EquationTerms,
        tables: CurveTables,
        flows: LinearizedFlows,
        leaks: np.ndarray | None,
        work: int,
    ) -> RichardsIterate:
        solver, after = self._solver, np.empty((2, self._graph.size))
        flux, root = solver.averaging.cell_flux(flows.edges), self.data.dt**0.5
        discretization, linearization, size, magnitude, is_admissible = solver.averaging.assess(
            (solver.system, tables, self.data, terms), flows, flux, after
        )
        regularization = self._regularization(terms, tables, size) if tables.floor else 0.0
        bound = root * hypot(discretization, regularization, linearization)
        errors = _NO_ERRORS.replaced(
            bound=bound,
            gap=bound,
            discretization=root * discretization,
            regularization=root * regularization,
            linearization=root * linearization,
            size=root * size,
            roundoff=root * (1e-7 * size + 1e-13 * magnitude),
            linear_iterations=work,
        )
        state = RichardsState(self._graph, terms, tables, after[0], after[1])
        return RichardsIterate(state, flows, flux, leaks, errors, is_admissible)

    def _regularization(self, terms: EquationTerms, tables: CurveTables, size: float) -> float:
        graph, data = self._graph, self.data

        def taken(terms: EquationTerms, tables: CurveTables) -> np.ndarray:
            stored = graph.by_node(stored_water(graph, tables, terms))
            stress = stress_factors(
                tables, terms.values["head"], stored / graph.by_node(graph.pores)
            )
            return stored / data.dt + data.load["uptake"] * stress

        with np.errstate(all="ignore"):
            exact, plain = self._with_epsilon(terms, tables, 0.0)
            changes = (
                exact.flows[:, 0] - terms.flows[:, 0],
                taken(exact, plain) - taken(terms, tables),
            )
            # A norm of the flux does not see dry soil, where the floor can be all of κ.
            floor_share = global_max(self._solver.comm, tables.floor / exact.curves[:, KAPPA])
            return max(self._solver.averaging.distance(*changes), size * min(floor_share, 1.0))
