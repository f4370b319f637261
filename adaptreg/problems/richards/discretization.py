"""Richards' equation on one mesh, with its current state and its water balance."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem

from adaptreg.balance import Balance
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_min_max, global_sum
from adaptreg.control.components import StepEstimate
from adaptreg.control.time_steps import NoSolution
from adaptreg.fem.expansions import Expansion
from adaptreg.fem.point_evaluation import PointSampler
from adaptreg.fem.pullback import as_density
from adaptreg.io.schema import BC_CODES, RICHARDS_COLUMNS, SavedRichards
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.checksums import Checksums
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.domain import derived
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.simplex import hat_modes
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.problems.base import SolveContext, TransientDiscretization
from adaptreg.problems.richards.darcy_flux import DarcyFlux, SolvedStep
from adaptreg.problems.richards.estimator import RichardsEstimator
from adaptreg.problems.richards.linearization import RichardsIterate, RichardsStep, StepSolver
from adaptreg.problems.richards.nodal_conditions import NodalConditions
from adaptreg.problems.richards.solvability import StorageCapacity, describe_dry_soil
from adaptreg.problems.richards.state import InitialData, RichardsState, terms_at
from adaptreg.problems.richards.step_error import MisplacedWater, StepError, StepHistory
from adaptreg.problems.richards.water_balance import WaterBalance
from adaptreg.result import Result, Snapshot

_AVERAGED = "it comes from an averaged flux, which bounds nothing"
# A user's inflow is checked again once the range of the heads has grown by this share.
_GROWTH = 0.05


class _Outcome(NamedTuple):
    """A `solved` step, what the soil has `refused` at each corner, and the `misplaced` water."""

    solved: SolvedStep
    refused: np.ndarray
    misplaced: MisplacedWater


class RichardsDiscretization(TransientDiscretization[RichardsIterate]):
    """Advances the water in the soil, and keeps its balance. All methods are collective."""

    bounds_error = False

    def __init__(
        self, conditions: NodalConditions, initial: InitialData, context: SolveContext
    ) -> None:
        self._graph = graph = conditions.graph
        self._conditions, self._initial = conditions, initial
        space, self._cells, self._comm = graph.space, graph.space.cells, graph.space.cells.comm
        self.domain, self.dofs = conditions.data.domain, space.num_global
        connect = partial(ConnectedComponents, self._comm, space.index_map, space.cell_dofs)
        self._capacity = StorageCapacity(conditions, derived(self.domain, "components", connect))
        ponds = conditions.pond_areas, conditions.limits.ponding
        self._state = state = RichardsState.initial(graph, initial, ponds)
        self._solver, self._darcy = StepSolver(conditions, context), DarcyFlux(conditions)
        self._error = StepError(conditions, self._solver.system, state.water + state.pond)
        self._history = StepHistory(0.0, np.zeros(graph.size), 0.0, 0.0)
        self._balance = WaterBalance(conditions, state.pond)
        self._corner_sides = np.repeat(conditions.sides, self._cells.dim).astype(int)
        self._last: SolvedStep | None = None
        self._last_flux: np.ndarray | None = None
        self._outcome: _Outcome | None = None
        self._interval, self._has_user_robin = (0.0, 0.0), conditions.data.has_user_robin
        if fault := self._check_robin():
            raise InputError(fault)
        self.norm, self._estimator = "the error of the flux in space and time", None
        self._jump: np.ndarray | float = 0.0
        if context.certify:
            self.norm = "the space–time residual of the water content and the Kirchhoff potential"
            # The user's PETSc options are for the unsymmetric Jacobian.
            method = context.method if isinstance(context.method.solver, str) else LinearMethod()
            method = replace(method, symmetric=True)
            self._estimator = RichardsEstimator(conditions, method, context.t_end)

    def check_state(self) -> None:
        if fault := self._check_robin():
            raise NoSolution(fault.rstrip("."))

    def begin_step(self, time: float, end: float) -> RichardsStep:
        """Sources and inflows are means over the step, and heads are taken at its end."""
        conditions, middle, self._interval = self._conditions, (time + end) / 2, (time, end)
        leakage, load = conditions.leakage(middle, middle), conditions.load(time, end)
        last = self._history.gain, self._history.dt
        self._step = RichardsStep(self._solver, self._state, load, leakage, end - time, last)
        self._capacity.check(self._step.data, leakage, time)
        return self._step

    def is_admissible(self, iterate: RichardsIterate) -> bool:
        return iterate.is_admissible

    @property
    def step_error(self) -> Callable[[RichardsIterate, float], float]:
        return self._relative_error

    def estimate_step(self, iterate: RichardsIterate) -> StepEstimate:
        errors = iterate.errors
        outcome = self._outcome_of(iterate)
        is_first = self._last_flux is None
        inner = {
            "regularization": errors.regularization**2,
            "linearization": errors.linearization**2,
        }
        if (estimator := self._estimator) is not None:
            states = self._state, iterate.state
            # First, so that the step's estimate has any caveat about the initial data.
            jump = estimator.first_jump(states[0], self._initial) if is_first else self._jump
            found = estimator.estimate_step(states, outcome.refused, *self._interval)
            found = replace(found, squares=found.squares + jump, spatial=found.spatial + jump)
            return replace(found, inner=inner, jump=global_sum(self._comm, jump) ** 0.5)
        before = iterate.flux.vectors if self._last_flux is None else self._last_flux
        squares, by_cell, spatial, temporal = self._solver.averaging.step_squares(
            iterate.flux, before, self._corner_sides, outcome.solved.inflows, self._step.data.dt
        )
        return StepEstimate(
            squares=squares,
            spatial=by_cell,
            temporal=temporal,
            residual=spatial + temporal + sum(inner.values()),
            size=errors.size**2,
            roundoff=errors.roundoff**2,
            inner=inner,
            caveat=_AVERAGED,
        )

    def accept(self, iterate: RichardsIterate) -> None:
        (self._last, _, misplaced), step = self._outcome_of(iterate), self._step
        self._state, self._history = iterate.state, misplaced.after
        self._last_flux, self._jump = iterate.flux.vectors, 0.0
        rates, boundary = iterate.flows.rates, (self._conditions.corners, self._last.inflows)
        self._balance.add(
            self._interval[1],
            self._solver.system,
            step.data,
            rates,
            self._state.pond,
            boundary,
            step.load,
        )

    def transfer_from(self, old: Self, supermesh: Supermesh) -> None:
        """No water is lost on the way."""
        if old._last_flux is None:
            return
        self._state = old._state.transferred(self._graph, supermesh, self._conditions.pond_areas)
        self._balance.continue_from(old._balance)
        before, after = (cells.mapping.mean_weights[:, None] for cells in (old._cells, self._cells))
        self._last_flux = np.ascontiguousarray(supermesh.means(old._last_flux / before) * after)
        self._history = self._history._replace(dt=old._history.dt)
        if self._estimator is not None and old._estimator is not None:
            dim, self._estimator.horizon = self._cells.dim, old._estimator.horizon
            self._estimator.data_changed = old._estimator.data_changed
            contents = old._estimator.contents(old._state) @ hat_modes(dim).T
            modes, tail = supermesh.project(contents, 3)
            self._jump = self._estimator.jump(
                self._state, as_density(self._cells, Expansion(dim, modes, tail, tail), 1)
            )

    def state_dict(self) -> SavedRichards:
        assert self._last_flux is not None
        state = self._state
        mesh = self.domain.mesh
        estimator = self._estimator
        history = self._history
        values, cell_dofs = state.terms.values, self._graph.space.cell_dofs
        columns = {"head": state.head, "excess": values["excess"], "active": values["is_active"]}
        columns |= {
            "water": state.water,
            "gain": history.gain,
            "initial_water": self._error.initial,
        }
        nodal = np.column_stack([columns[name] for name in RICHARDS_COLUMNS])
        return SavedRichards(
            nodal=Cellwise(mesh, nodal[cell_dofs]),
            flux=Cellwise(mesh, self._last_flux[:, : self._cells.dim].copy()),
            numbers=[history.dt, state.tables.floor, history.moved],
            storm=history.storm,
            pond=Cellwise(mesh, state.pond[cell_dofs]) if self._conditions.limits.ponding else None,
            horizon=estimator.horizon if estimator else None,
            patched=estimator.data_changed if estimator else None,
        )

    def load_state_dict(self, saved: Mapping[str, Any], result: Result, *, same_data: bool) -> None:
        assert result.balance is not None
        graph, conditions, (dt, epsilon, moved) = self._graph, self._conditions, saved["numbers"]
        nodal = map(graph.space.from_cells, saved["nodal"].values.transpose(2, 0, 1))
        columns = dict(zip(RICHARDS_COLUMNS, nodal, strict=True))
        tables = graph.soil.tables.at(epsilon)
        terms, pond = terms_at(graph, tables, columns["head"]), np.zeros(graph.size)
        terms.values["excess"] = columns["excess"] * same_data
        if saved.get("pond") is not None:
            pond = graph.space.from_cells(saved["pond"].values) * (conditions.runoff_shares > 0)
        self._state = RichardsState(graph, terms, tables, columns["water"], pond)
        self._history = StepHistory(
            float(dt), columns["gain"], float(moved), float(saved.get("storm", 0))
        )
        self._last_flux = np.zeros((self._cells.count, 3))
        self._last_flux[:, : self._cells.dim] = saved["flux"].values
        self._error.initial = columns["initial_water"]
        self._balance = WaterBalance(conditions, pond, result.balance.history)
        if self._estimator is not None:
            self._estimator.horizon = saved["horizon"]
            self._estimator.data_changed = saved["patched"] or not same_data

    def fingerprint(self, times: list[float], checksums: Checksums) -> dict[str, list[float]]:
        graph, conditions, soil = self._graph, self._conditions, self._graph.soil
        cell_dofs = graph.space.cell_dofs
        data: list[float] = []
        roots: list[float] = []
        for time in times:
            load = conditions.plain_load(time).nodes
            heads = (np.where(conditions.is_bounded, load[end], 0) for end in ("upper", "lower"))
            for values in (load["total"], load["rain"], graph.by_node(conditions.drainage), *heads):
                data += checksums(values[cell_dofs])
            data += conditions.data.robin_fingerprint(checksums)
            roots += checksums(load["uptake"][cell_dofs]) if conditions.roots else []
        for bc in conditions.data.bcs:
            data += [BC_CODES[bc.argument], *checksums.of_sides(bc.datum.sides())]
        tables = soil.tables.at(0.0)
        curves = np.abs(tables.cubics[..., 3]).sum(axis=(1, 2))
        numbers = [[s.theta_r, s.theta_s, s._length, s._entry_head] for s in soil.tables.soils]
        by_cell = [by_soil[soil.indices] for by_soil in (curves, *np.transpose(numbers))]
        by_cell += [soil.conductivities, soil.storages]
        found = {
            "soil": [number for values in by_cell for number in checksums(values)],
            "initial": checksums(self._state.head[cell_dofs]),
            "up, source or boundary": [*soil.up.tolist(), *data],
        }
        if conditions.roots:
            heads, factors, _ = tables.stress.T
            scaled = np.arcsinh(heads / tables.lengths.max())
            found["roots"] = roots
            found["the roots' stress"] = [
                float(np.diff(factors).clip(*ends) @ (scaled[1:] ** k + scaled[:-1] ** k))
                for k in (1, 2)
                for ends in ((0, 1), (-1, 0))
            ]
        return found

    def snapshot(self, time: float) -> Snapshot:
        return Snapshot(time, *self._state.functions(self.domain), self._balance.latest())

    def flux(self) -> fem.Function:
        return self._darcy.function(self._last)

    def probe(self, points: PointSampler) -> np.ndarray:
        if not self._darcy.is_column or self._last is None:
            return super().probe(points)
        state, corners = self._state, self._graph.corners[points.cells]
        head = state.head[self._graph.nodes[corners]]
        flux = self._darcy.in_column(self._last, points.cells)
        return points.interpolated(head, flux, state.contents()[corners])

    def balance(self) -> Balance:
        return self._balance.with_history()

    def solution_bound(self, time: float, bound: float) -> float | None:
        factor = self._estimator.amplification(time) if self._estimator else None
        return factor and factor * bound

    def diagnose_failure(self) -> str:
        return describe_dry_soil(self._conditions, self._step.load.nodes, self._state.head)

    def destroy(self) -> None:
        self._solver.linear.destroy()
        if self._estimator is not None:
            self._estimator.dual.operator.destroy()

    def _check_robin(self) -> str:
        """Why a user's inflow does not suit the heads, or "". It checks heads that are new."""
        if not self._has_user_robin:
            return ""
        conditions, head = self._conditions, self._state.head
        low, high = global_min_max(self._comm, traces := head[conditions.robin_nodes])
        bottom, top = conditions.trials or (np.inf, -np.inf)
        margin = _GROWTH * (max(high, top) - min(low, bottom))
        if bottom - margin <= low and high <= top + margin:
            return ""
        conditions.trials = min(low, bottom), max(high, top)
        return conditions.data.describe_robin_fault(np.append(traces, conditions.trials), head)

    def _relative_error(self, iterate: RichardsIterate, fraction: float) -> float:
        return self._error.relative(self._outcome_of(iterate).misplaced, fraction)

    def _outcome_of(self, iterate: RichardsIterate) -> _Outcome:
        if self._outcome is None or self._outcome.solved.iterate is not iterate:
            step = self._step
            rates = self._conditions.boundary_rates(self._step.load, iterate.flows)
            inflows = rates[0] if iterate.leaks is None else rates[0] - iterate.leaks.ravel()
            misplaced = self._error.misplaced(step.data, iterate, self._history)
            self._outcome = _Outcome(SolvedStep(step, iterate, inflows), rates[1], misplaced)
        return self._outcome
