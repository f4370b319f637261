"""Richards' equation on one mesh, with its current state and its water balance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import total
from adaptreg.control.components import Charge
from adaptreg.equilibration.orientation import flux_element
from adaptreg.fem.projection import Expansion
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import Method
from adaptreg.mesh.components import Pieces
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.simplex import hat_modes
from adaptreg.mesh.supermesh import Overlay
from adaptreg.problems.richards.averaging_estimator import Estimators
from adaptreg.problems.richards.bcs import Forcing
from adaptreg.problems.richards.edge_mesh import Network
from adaptreg.problems.richards.equations import Equations, Position, check_room, dried_out
from adaptreg.problems.richards.estimator import Certifier
from adaptreg.problems.richards.linearization import Iterate, Jacobian, Passage, Step, Tools
from adaptreg.problems.richards.problem import Richards
from adaptreg.problems.richards.state import Views, Water, darcy_flux
from adaptreg.result import Balance
from adaptreg.schemes import Newton, _Scheme

_AVERAGED = "it comes from an averaged flux, which bounds nothing"


@dataclass(frozen=True)
class _Previous:
    """The last step's length, flux, and gain at the nodes."""

    dt: float
    flux: np.ndarray
    gain: np.ndarray


class Flow:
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
        scheme: _Scheme,
        method: Method,
        *,
        safeguards: bool,
        horizon: float,
    ) -> None:
        self.domain, cells = problem.domain, cells_of(problem.domain)
        self._comm, space, self._driest = cells.comm, Lagrange(cells, 1), problem._driest
        self._network = network = Network(space, problem._ground())
        self._forcing = Forcing(
            network, problem._clock, problem._sources, problem._openings, problem._driest
        )
        self.dofs: int = space.index_map.size_global
        self._pieces, self._views = (
            Pieces(cells.comm, space.index_map, space.unknowns),
            Views(network),
        )
        self.water = Water.initial(network, problem._initial)
        slopes = network.ground.shapes.steepest()[network.slots.soils]
        steepest = network.by_node(np.maximum(network.volumes * slopes, network.elastic))
        self._tools = Tools(
            Jacobian(network, method), Estimators(network), scheme, steepest, safeguards
        )
        self._last: tuple[Equations, Passage, Water] | None = None
        self._previous: _Previous | None = None
        self._first, self._reach, self._span = self.water.amounts, 0.0, (0.0, 0.0)
        labels = [*problem.domain.boundaries, *(opening.label for opening in problem._openings)]
        self.balances = [Balance(inflow=dict.fromkeys(labels, 0.0))]
        self.norm, self._certifier = "the error of the flux in space and time", None
        self._jump: np.ndarray | float = 0.0
        if horizon:
            self.norm = "the space–time residual of the water content and the Kirchhoff potential"
            symmetric = method if method.solver in ("auto", "direct", "multigrid") else Method()
            self._certifier = Certifier(
                problem, self.water, self._forcing, replace(symmetric, symmetric=True), horizon
            )

    def pose(self, time: float, end: float) -> Step:
        """Sources and inflows are taken in the middle of the step, and heads at its end."""
        forcing, middle = self._forcing, (time + end) / 2
        supply = forcing.supply(middle, middle)
        limits, frozen = (
            forcing.limits(supply, end, middle),
            not isinstance(self._tools.scheme, Newton),
        )
        self._equations = Equations(
            self._network,
            forcing.drains,
            supply,
            limits,
            self.water.amounts,
            end - time,
            frozen=frozen,
        )
        self._span = time, end
        check_room(self._equations, self._pieces, time)
        return Step(self._equations, self._tools, self.water.position, self.water.tables)

    def admits(self, iterate: Iterate) -> bool:
        """Whether the water at every node is possible, and near what its head says."""
        return iterate.settled

    def time_error(self, iterate: Iterate, share: float) -> float:
        """The water that backward Euler misplaces, over what will have moved when the user looks.

        The first comes from the change of each node's rate. The second grows at least like √t.
        """
        gain, dt, span = iterate.passage.gain, self._equations.dt, 2 * self._equations.dt
        misplaced, network = gain, self._network
        if (earlier := self._previous) is not None:
            misplaced, span = gain - earlier.gain * dt / earlier.dt, dt + earlier.dt
        error = self._sum(np.abs(misplaced) * ~iterate.point.position.held) * dt / span
        reach = max(self._reach, self._sum(np.abs(self.water.amounts + gain - self._first)))
        return error / (reach / share**0.5 + 1e-9 * self._sum(network.by_node(network.pores)))

    def charge(self, iterate: Iterate) -> Charge:
        """The estimate of the posed step."""
        errors, flux = iterate.errors, iterate.passage.flux
        inner = {
            "regularization": errors.regularization**2,
            "linearization": errors.linearization**2,
        }
        if (certifier := self._certifier) is not None:
            charge = certifier.charge(
                self.water, self._after(iterate), iterate.passage.excess, *self._span
            )
            jump = self._jump if self._previous else certifier.initial_jump(self.water)
            squares, spatial = charge.squares + jump, charge.spatial + jump
            return replace(
                charge,
                squares=squares,
                spatial=spatial,
                inner=inner,
                jump=total(self._comm, jump) ** 0.5,
            )
        change = flux - (self._previous.flux if self._previous else flux)
        temporal = np.einsum("ci,ci->c", change, change) * self._network.space.cells.volumes
        temporal *= self._equations.dt / 3
        # Without the boundary, it would not see a front that is still within the first cell.
        spatial = self._equations.dt * self._tools.estimators.roughness(
            flux, self._closed(iterate.passage)
        )
        return Charge(
            squares=spatial + temporal,
            spatial=spatial,
            temporal=(whole := total(self._comm, temporal)),
            residual=total(self._comm, spatial) + whole + sum(inner.values()),
            size=errors.size**2,
            noise=errors.noise**2,
            inner=inner,
            caveat=_AVERAGED,
        )

    def accept(self, iterate: Iterate) -> None:
        """Advance the water by the iterate's flows."""
        equations, passage = self._equations, iterate.passage
        self._last, self.water = (equations, passage, self.water), self._after(iterate)
        self._previous, self._jump = _Previous(equations.dt, passage.flux, passage.gain), 0.0
        self._reach = max(self._reach, self._sum(np.abs(self.water.amounts - self._first)))
        self.balances.append(self._balance_after(passage))

    def take_over(self, old: "Flow", overlay: Overlay) -> None:
        """Go on from the state on another mesh, with all of its water."""
        if old._previous is None:
            return
        self.water, self.balances = old.water.moved(self._network, overlay), list(old.balances)
        self._previous = _Previous(
            old._previous.dt, overlay.means(old._previous.flux), 0 * self._first
        )
        if self._certifier is not None and old._certifier is not None:
            dim, self._certifier.horizon = overlay.new.dim, old._certifier.horizon
            self._certifier.is_patched = old._certifier.is_patched
            modes, rest = overlay.project(old._certifier.contents(old.water) @ hat_modes(dim).T, 3)
            self._jump = self._certifier.jump(self.water, Expansion(dim, modes, rest, rest))

    def keep(self) -> dict[str, Any]:
        """The state after a step, as it can be saved."""
        assert self._previous is not None
        position, space = self.water.position, self._network.space
        nodal = (
            position.head,
            position.excess,
            position.held,
            self.water.amounts,
            self._first,
            self._previous.gain,
        )
        return {
            "nodal": Cellwise(self.domain.mesh, np.column_stack(nodal)[space.unknowns]),
            "flux": Cellwise(self.domain.mesh, self._previous.flux),
            "numbers": [self._previous.dt, self.water.tables.floor, self._reach],
            "horizon": self._certifier and self._certifier.horizon,
            "patched": self._certifier and self._certifier.is_patched,
        }

    def resume(self, kept: dict[str, Any], result: Any, *, same_data: bool) -> None:
        """Go on from what `keep` gave."""
        network, (dt, epsilon, self._reach) = self._network, kept["numbers"]
        nodal = map(network.space.from_cells, kept["nodal"].values.transpose(2, 0, 1))
        head, excess, held, amounts, self._first, gain = nodal
        position = Position(head, excess * same_data, (held > 0.5) & same_data)
        self.water = Water(network, position, network.ground.shapes.at(epsilon), amounts)
        self._previous, none = _Previous(dt, kept["flux"].values, gain), self.balances[0].inflow
        self.balances = [
            replace(own, inflow={**none, **own.inflow}) for own in result.balance.history
        ]
        if self._certifier is not None:
            self._certifier.horizon = kept["horizon"]
            self._certifier.is_patched = kept["patched"] or not same_data

    def identity(self, times: list[float]) -> dict[str, list[float]]:
        """Numbers that tell the problem from others, before its first step."""
        return identity(self.water, self._forcing, times)

    def fields(self) -> dict[str, Any]:
        """The current state, as fields of a `Snapshot`."""
        content = self._views.water_content(self.water)
        return {
            "u": self._views.head(self.water),
            "water_content": content,
            "balance": self.balances[-1],
        }

    def extras(self, time: float, bound: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """The balance with its history, and the bound on the solution."""
        factor = self._certifier and self._certifier.amplification(time)
        balance = replace(self.balances[-1], history=tuple(self.balances))
        return {"balance": balance}, {"solution_bound": factor and factor * bound}

    def explain(self) -> str:
        """Name a place where more water is taken than the soil can give."""
        return dried_out(self._equations, self.water.position.head, self._driest)

    def flux(self) -> fem.Function:
        """The conservative flux of the last step, or zero before the first."""
        if self._last is None:
            cells = self._network.space.cells
            return fem.Function(
                fem.functionspace(cells.mesh, flux_element(cells.dim, 1)), name="flux"
            )
        return darcy_flux(self._forcing, *self._last, self.water)

    def release(self) -> None:
        """Free the matrix and its factors. No step can follow."""
        self._tools.jacobian.release()
        if self._certifier is not None:
            self._certifier.dual.operator.release()

    def _closed(self, passage: Passage) -> tuple[np.ndarray, np.ndarray]:
        """The sides without a Dirichlet value, and what enters through each."""
        forcing = self._forcing
        inflows = forcing.inflows(self._equations.supply, passage.excess, passage.kappa)
        sides, amounts = forcing.by_closed_side(inflows.sum(axis=1))
        entering = np.zeros(len(forcing.closed))
        entering[np.searchsorted(forcing.closed, sides)] = amounts
        return forcing.closed, entering

    def _after(self, iterate: Iterate) -> Water:
        point = iterate.point
        return Water(
            self._network, point.position, point.tables, self.water.amounts + iterate.passage.gain
        )

    def _balance_after(self, passage: Passage) -> Balance:
        forcing, last, supply, dt = (
            self._forcing,
            self.balances[-1],
            self._equations.supply,
            self._equations.dt,
        )
        inflows, inflow = forcing.inflows(supply, passage.excess, passage.kappa), dict(last.inflow)
        for opening, amount in zip(forcing.openings, forcing.totals(inflows), strict=True):
            inflow[opening.label] += dt * float(amount)
        sources = supply.source[:, 0] * self._network.space.cells.volumes
        crossing = total(self._comm, np.abs(inflows).sum() + np.abs(sources).sum())
        return Balance(
            time=self._span[1],
            storage_change=last.storage_change + self._sum(passage.gain),
            inflow=inflow,
            source=last.source + dt * total(self._comm, sources),
            runoff=last.runoff + dt * forcing.runoff(passage.excess),
            moved=last.moved + (dt * crossing + self._sum(np.abs(passage.gain))) / 2,
        )

    def _sum(self, values: np.ndarray) -> float:
        return total(self._comm, values[: self._network.space.owned])


def identity(water: Water, forcing: Forcing, times: list[float]) -> dict[str, list[float]]:
    """Numbers that tell a problem with this initial `water` from others. Collective."""
    network = water.network
    moments, ground, data = network.space.cells.moments, network.ground, []
    for time in times:
        limits = forcing.limits(supply := forcing.supply(time, time), time, time)
        heads = np.zeros((2, network.size))
        heads[:, limits.nodes] = limits.ceilings, limits.floors
        for own in (supply.load, supply.rain, network.by_node(forcing.drains), *heads):
            data += moments(own[network.space.unknowns])
    for opening in forcing.openings:
        data += [len(opening.kind), *network.space.cells.side_moments(opening.entry.where)]
    curves = np.abs(ground.shapes.at(0.0).cubics[..., 3]).sum(axis=(1, 2))
    shapes = np.array(
        [[s.theta_r, s.theta_s, s._length, s._entry_head] for s in ground.shapes.soils]
    )
    soils = (
        *(own[ground.numbers] for own in (curves, *shapes.T)),
        ground.conductivities,
        ground.storages,
    )
    return {
        "soil": [number for own in soils for number in moments(own)],
        "initial": moments(water.position.head[network.space.unknowns]),
        "up, source or boundary": [*ground.up.tolist(), *data],
    }
