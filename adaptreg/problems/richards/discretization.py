"""Richards' equation on one mesh, with its current state and its water balance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_sum
from adaptreg.control.components import StepEstimate
from adaptreg.equilibration.orientation import flux_element
from adaptreg.fem.projection import Expansion
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.simplex import hat_modes
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.problems.richards.averaging_estimator import AveragingEstimator
from adaptreg.problems.richards.bcs import NodalConditions
from adaptreg.problems.richards.edge_mesh import EdgeMesh
from adaptreg.problems.richards.equations import (
    NodalUnknowns,
    StepEquations,
    check_storage_capacity,
    describe_dry_soil,
)
from adaptreg.problems.richards.estimator import RichardsEstimator
from adaptreg.problems.richards.linearization import (
    Jacobian,
    LinearizedFluxes,
    RichardsIterate,
    RichardsStep,
    StepContext,
)
from adaptreg.problems.richards.problem import Richards
from adaptreg.problems.richards.state import RichardsState, StateFunctions, darcy_flux
from adaptreg.result import Balance
from adaptreg.schemes import Linearization, Newton

_AVERAGED = "it comes from an averaged flux, which bounds nothing"


@dataclass(frozen=True)
class _PreviousStep:
    """The last step's length, flux, and gain at the nodes."""

    dt: float
    flux: np.ndarray
    gain: np.ndarray


class RichardsDiscretization:
    """A `Stage` of the water in the soil. All methods are collective.

    Args:
        horizon: The T in the guaranteed bound, or 0 for the cheap estimate.

    Attributes:
        water: The current state.
        balances: The balance at the start and after each step.
    """

    degree = 1

    def __init__(
        self,
        problem: Richards,
        scheme: Linearization,
        method: LinearMethod,
        *,
        safeguards: bool,
        horizon: float,
    ) -> None:
        self.domain, cells = problem.domain, cells_of(problem.domain)
        self._comm, space, self._driest = cells.comm, Lagrange(cells, 1), problem._driest
        self._edge_mesh = edge_mesh = EdgeMesh(space, problem._soil())
        self._conditions = NodalConditions(
            edge_mesh, problem._clock, problem._sources, problem._openings, problem._driest
        )
        self.dofs: int = space.index_map.size_global
        self._components = ConnectedComponents(cells.comm, space.index_map, space.cell_dofs)
        self._functions = StateFunctions(edge_mesh)
        self.water = RichardsState.initial(edge_mesh, problem._initial)
        slopes = edge_mesh.soil.soil_tables.max_capacities()[edge_mesh.slots.soils]
        steepest = edge_mesh.by_node(np.maximum(edge_mesh.volumes * slopes, edge_mesh.elastic))
        self._context = StepContext(
            Jacobian(edge_mesh, method), AveragingEstimator(edge_mesh), scheme, steepest, safeguards
        )
        self._last: tuple[StepEquations, LinearizedFluxes, RichardsState] | None = None
        self._previous: _PreviousStep | None = None
        self._initial_water, self._max_moved, self._interval = self.water.amounts, 0.0, (0.0, 0.0)
        labels = [*problem.domain.boundaries, *(opening.label for opening in problem._openings)]
        self.balances = [Balance(inflow=dict.fromkeys(labels, 0.0))]
        self.norm, self._estimator = "the error of the flux in space and time", None
        self._jump: np.ndarray | float = 0.0
        if horizon:
            self.norm = "the space–time residual of the water content and the Kirchhoff potential"
            symmetric = (
                method if method.solver in ("auto", "direct", "multigrid") else LinearMethod()
            )
            self._estimator = RichardsEstimator(
                problem, self.water, self._conditions, replace(symmetric, symmetric=True), horizon
            )

    def begin_step(self, time: float, end: float) -> RichardsStep:
        """Sources and inflows are taken in the middle of the step, and heads at its end."""
        conditions, middle = self._conditions, (time + end) / 2
        load = conditions.load(middle, middle)
        constraints = conditions.constraints(load, end, middle)
        frozen = not isinstance(self._context.scheme, Newton)
        self._equations = StepEquations(
            self._edge_mesh,
            conditions.drainage,
            load,
            constraints,
            self.water.amounts,
            end - time,
            frozen=frozen,
        )
        self._interval = time, end
        check_storage_capacity(self._equations, self._components, time)
        return RichardsStep(self._equations, self._context, self.water.unknowns, self.water.tables)

    def is_admissible(self, iterate: RichardsIterate) -> bool:
        """Whether the water at every node is possible, and near what its head says."""
        return iterate.is_admissible

    def step_error(self, iterate: RichardsIterate, share: float) -> float:
        """The water that backward Euler misplaces, over what will have moved when the user looks.

        The first comes from the change of each node's rate. The second grows at least like √t.
        """
        gain, dt, span = iterate.fluxes.gain, self._equations.dt, 2 * self._equations.dt
        truncation, edge_mesh = gain, self._edge_mesh
        if (earlier := self._previous) is not None:
            truncation, span = gain - earlier.gain * dt / earlier.dt, dt + earlier.dt
        error = self._sum(np.abs(truncation) * ~iterate.evaluation.unknowns.active) * dt / span
        moved = max(
            self._max_moved, self._sum(np.abs(self.water.amounts + gain - self._initial_water))
        )
        return error / (moved / share**0.5 + 1e-9 * self._sum(edge_mesh.by_node(edge_mesh.pores)))

    def estimate_step(self, iterate: RichardsIterate) -> StepEstimate:
        """The estimate of the posed step."""
        errors, flux = iterate.errors, iterate.fluxes.flux
        inner = {
            "regularization": errors.regularization**2,
            "linearization": errors.linearization**2,
        }
        if (estimator := self._estimator) is not None:
            estimate = estimator.estimate_step(
                self.water, self._after(iterate), iterate.fluxes.excess, *self._interval
            )
            jump = self._jump if self._previous else estimator.initial_jump(self.water)
            squares, spatial = estimate.squares + jump, estimate.spatial + jump
            return replace(
                estimate,
                squares=squares,
                spatial=spatial,
                inner=inner,
                jump=global_sum(self._comm, jump) ** 0.5,
            )
        change = flux - (self._previous.flux if self._previous else flux)
        temporal = np.einsum("ci,ci->c", change, change) * self._edge_mesh.space.cells.volumes
        temporal *= self._equations.dt / 3
        # Without the boundary, it would not see a front that is still within the first cell.
        spatial = self._equations.dt * self._context.averaging.cell_squares(
            flux, self._neumann_inflows(iterate.fluxes)
        )
        return StepEstimate(
            squares=spatial + temporal,
            spatial=spatial,
            temporal=(whole := global_sum(self._comm, temporal)),
            residual=global_sum(self._comm, spatial) + whole + sum(inner.values()),
            size=errors.size**2,
            roundoff=errors.roundoff**2,
            inner=inner,
            caveat=_AVERAGED,
        )

    def accept(self, iterate: RichardsIterate) -> None:
        """Advance the water by the iterate's flows."""
        equations, fluxes = self._equations, iterate.fluxes
        self._last, self.water = (equations, fluxes, self.water), self._after(iterate)
        self._previous, self._jump = _PreviousStep(equations.dt, fluxes.flux, fluxes.gain), 0.0
        self._max_moved = max(
            self._max_moved, self._sum(np.abs(self.water.amounts - self._initial_water))
        )
        self.balances.append(self._balance_after(fluxes))

    def transfer_from(self, old: "RichardsDiscretization", supermesh: Supermesh) -> None:
        """Go on from the state on another mesh, with all of its water."""
        if old._previous is None:
            return
        self.water, self.balances = old.water.moved(self._edge_mesh, supermesh), list(old.balances)
        self._previous = _PreviousStep(
            old._previous.dt, supermesh.means(old._previous.flux), 0 * self._initial_water
        )
        if self._estimator is not None and old._estimator is not None:
            dim, self._estimator.horizon = supermesh.new.dim, old._estimator.horizon
            self._estimator.data_changed = old._estimator.data_changed
            modes, rest = supermesh.project(
                old._estimator.contents(old.water) @ hat_modes(dim).T, 3
            )
            self._jump = self._estimator.jump(self.water, Expansion(dim, modes, rest, rest))

    def state_dict(self) -> dict[str, Any]:
        """The state after a step, as it can be saved."""
        assert self._previous is not None
        unknowns, space = self.water.unknowns, self._edge_mesh.space
        nodal = (
            unknowns.head,
            unknowns.excess,
            unknowns.active,
            self.water.amounts,
            self._initial_water,
            self._previous.gain,
        )
        return {
            "nodal": Cellwise(self.domain.mesh, np.column_stack(nodal)[space.cell_dofs]),
            "flux": Cellwise(self.domain.mesh, self._previous.flux),
            "numbers": [self._previous.dt, self.water.tables.floor, self._max_moved],
            "horizon": self._estimator and self._estimator.horizon,
            "patched": self._estimator and self._estimator.data_changed,
        }

    def load_state_dict(self, kept: dict[str, Any], result: Any, *, same_data: bool) -> None:
        """Go on from what `state_dict` gave."""
        edge_mesh, (dt, epsilon, self._max_moved) = self._edge_mesh, kept["numbers"]
        nodal = map(edge_mesh.space.from_cells, kept["nodal"].values.transpose(2, 0, 1))
        head, excess, active, amounts, self._initial_water, gain = nodal
        unknowns = NodalUnknowns(head, excess * same_data, (active > 0.5) & same_data)
        self.water = RichardsState(
            edge_mesh, unknowns, edge_mesh.soil.soil_tables.at(epsilon), amounts
        )
        self._previous, none = _PreviousStep(dt, kept["flux"].values, gain), self.balances[0].inflow
        self.balances = [
            replace(values, inflow={**none, **values.inflow}) for values in result.balance.history
        ]
        if self._estimator is not None:
            self._estimator.horizon = kept["horizon"]
            self._estimator.data_changed = kept["patched"] or not same_data

    def fingerprint(self, times: list[float]) -> dict[str, list[float]]:
        """Numbers that tell the problem from others, before its first step."""
        return _fingerprint(self.water, self._conditions, times)

    def fields(self) -> dict[str, Any]:
        """The current state, as fields of a `Snapshot`."""
        content = self._functions.water_content(self.water)
        return {
            "u": self._functions.head(self.water),
            "water_content": content,
            "balance": self.balances[-1],
        }

    def extras(self, time: float, bound: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """The balance with its history, and the bound on the solution."""
        factor = self._estimator and self._estimator.amplification(time)
        balance = replace(self.balances[-1], history=tuple(self.balances))
        return {"balance": balance}, {"solution_bound": factor and factor * bound}

    def diagnose_failure(self) -> str:
        """Name a place where more water is taken than the soil can give."""
        return describe_dry_soil(self._equations, self.water.unknowns.head, self._driest)

    def flux(self) -> fem.Function:
        """The conservative flux of the last step, or zero before the first."""
        if self._last is None:
            cells = self._edge_mesh.space.cells
            return fem.Function(
                fem.functionspace(cells.mesh, flux_element(cells.dim, 1)), name="flux"
            )
        return darcy_flux(self._conditions, *self._last, self.water)

    def destroy(self) -> None:
        """Free the matrix and its factors. No step can follow."""
        self._context.jacobian.destroy()
        if self._estimator is not None:
            self._estimator.dual.operator.destroy()

    def _neumann_inflows(self, fluxes: LinearizedFluxes) -> tuple[np.ndarray, np.ndarray]:
        """The sides without a Dirichlet value, and what enters through each."""
        conditions = self._conditions
        inflows = conditions.inflows(self._equations.load, fluxes.excess, fluxes.kappa)
        sides, amounts = conditions.by_neumann_side(inflows.sum(axis=1))
        entering = np.zeros(len(conditions.neumann_sides))
        entering[np.searchsorted(conditions.neumann_sides, sides)] = amounts
        return conditions.neumann_sides, entering

    def _after(self, iterate: RichardsIterate) -> RichardsState:
        evaluation = iterate.evaluation
        return RichardsState(
            self._edge_mesh,
            evaluation.unknowns,
            evaluation.tables,
            self.water.amounts + iterate.fluxes.gain,
        )

    def _balance_after(self, fluxes: LinearizedFluxes) -> Balance:
        conditions, last = self._conditions, self.balances[-1]
        load, dt = self._equations.load, self._equations.dt
        inflows, inflow = conditions.inflows(load, fluxes.excess, fluxes.kappa), dict(last.inflow)
        for opening, amount in zip(conditions.openings, conditions.totals(inflows), strict=True):
            inflow[opening.label] += dt * float(amount)
        sources = load.source[:, 0] * self._edge_mesh.space.cells.volumes
        crossing = global_sum(self._comm, np.abs(inflows).sum() + np.abs(sources).sum())
        return Balance(
            time=self._interval[1],
            storage_change=last.storage_change + self._sum(fluxes.gain),
            inflow=inflow,
            source=last.source + dt * global_sum(self._comm, sources),
            runoff=last.runoff + dt * conditions.runoff(fluxes.excess),
            moved=last.moved + (dt * crossing + self._sum(np.abs(fluxes.gain))) / 2,
        )

    def _sum(self, values: np.ndarray) -> float:
        return global_sum(self._comm, values[: self._edge_mesh.space.num_owned])


def _fingerprint(
    water: RichardsState, conditions: NodalConditions, times: list[float]
) -> dict[str, list[float]]:
    """Numbers that tell a problem with this initial `water` from others. Collective."""
    edge_mesh = water.edge_mesh
    checksums, soil = edge_mesh.space.cells.checksums, edge_mesh.soil
    data = []
    for time in times:
        constraints = conditions.constraints(load := conditions.load(time, time), time, time)
        heads = np.zeros((2, edge_mesh.size))
        heads[:, constraints.nodes] = constraints.upper, constraints.lower
        for values in (load.total, load.rain, edge_mesh.by_node(conditions.drainage), *heads):
            data += checksums(values[edge_mesh.space.cell_dofs])
    for opening in conditions.openings:
        data += [len(opening.kind), *edge_mesh.space.cells.side_checksums(opening.entry.where)]
    curves = np.abs(soil.soil_tables.at(0.0).cubics[..., 3]).sum(axis=(1, 2))
    shapes = np.array(
        [[s.theta_r, s.theta_s, s._length, s._entry_head] for s in soil.soil_tables.soils]
    )
    soils = (
        *(values[soil.indices] for values in (curves, *shapes.T)),
        soil.conductivities,
        soil.storages,
    )
    return {
        "soil": [number for values in soils for number in checksums(values)],
        "initial": checksums(water.unknowns.head[edge_mesh.space.cell_dofs]),
        "up, source or boundary": [*soil.up.tolist(), *data],
    }
