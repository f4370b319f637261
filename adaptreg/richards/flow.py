"""A run of Richards' equation, as the loop over time steps sees it."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from adaptreg.control.stepping import Impossible
from adaptreg.control.tally import Tally
from adaptreg.domain.cells import describe_point
from adaptreg.domain.lagrange import Lagrange
from adaptreg.domain.parts import cells_of
from adaptreg.domain.pieces import Pieces
from adaptreg.equilibration.frames import flux_element
from adaptreg.parallel import total
from adaptreg.richards.balance import Balance
from adaptreg.richards.darcy import darcy_flux
from adaptreg.richards.equations import Equations
from adaptreg.richards.estimators import Estimators
from adaptreg.richards.forcing import Forcing
from adaptreg.richards.jacobian import Jacobian
from adaptreg.richards.network import Network
from adaptreg.richards.problem import Richards
from adaptreg.richards.step import Iterate, Passage, Step, Tools
from adaptreg.richards.water import Water
from adaptreg.schemes import Newton, _Scheme


class Flow:
    """An `Evolution` of the water in the soil. All methods are collective.

    Attributes:
        water: The current state.
        balances: The balance at the start and after each step.
        tally: The estimates of all steps so far.
    """

    def __init__(self, problem: Richards, scheme: _Scheme, *, safeguards: bool) -> None:
        cells = cells_of(problem.domain)
        self._comm, space = cells.comm, Lagrange(cells, 1)
        self._network = network = Network(space, problem._ground())
        self._forcing = Forcing(
            network, problem._clock, problem._sources, problem._openings, problem._driest
        )
        self._pieces, self._driest = (
            Pieces(cells.comm, space.index_map, space.unknowns),
            problem._driest,
        )
        self.water = self._first = Water.initial(network, problem._initial)
        slopes = network.ground.shapes.steepest()[network.slots.soils]
        steepest = network.by_node(np.maximum(network.volumes * slopes, network.elastic))
        self._tools = Tools(Jacobian(network), Estimators(network), scheme, steepest, safeguards)
        self._last: tuple[Equations, Passage, Water] | None = None
        self._reach, self._end = 0.0, 0.0
        labels = [*problem.domain.boundaries, *(opening.label for opening in problem._openings)]
        self.balances = [Balance(inflow=dict.fromkeys(labels, 0.0))]
        self.tally = Tally(cells.count)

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
        self._end = end
        self._check_room(time)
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
        if self._last is not None:
            earlier, passage, _ = self._last
            misplaced, span = gain - passage.gain * dt / earlier.dt, dt + earlier.dt
        error = self._sum(np.abs(misplaced) * ~iterate.point.position.held) * dt / span
        reach = max(self._reach, self._sum(np.abs(self.water.amounts + gain - self._first.amounts)))
        return error / (reach / share**0.5 + 1e-9 * self._sum(network.by_node(network.pores)))

    def accept(self, iterate: Iterate) -> None:
        """Advance the water by the iterate's flows."""
        equations, passage, before = self._equations, iterate.passage, self.water
        change = passage.flux - (self._last[1] if self._last else passage).flux
        norms = np.einsum("ci,ci->c", change, change) * self._network.space.cells.volumes
        temporal = norms * equations.dt / 3
        self.tally.add(iterate.errors, iterate.squares + temporal, total(self._comm, temporal))
        self.water = replace(
            before,
            position=iterate.point.position,
            tables=iterate.point.tables,
            amounts=before.amounts + passage.gain,
        )
        self._last = equations, passage, before
        self._reach = max(self._reach, self._sum(np.abs(self.water.amounts - self._first.amounts)))
        self.balances.append(self._balance_after(passage))

    def explain(self) -> str:
        """Name a place where more water is taken than the soil can give."""
        space, head = self._network.space, self.water.position.head
        taken = self._equations.supply.load - self._equations.supply.rain < 0
        dry = np.flatnonzero(taken & (head < self._driest))[:1]
        places = np.vstack(self._comm.allgather(space.space.tabulate_dof_coordinates()[dry]))
        if len(places) == 0:
            return ""
        return (
            f"the soil at {describe_point(places[0, : space.cells.dim])} has dried out, and cannot "
            "give what source or neumann takes. A negative rain evaporates only what there is"
        )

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

    def _check_room(self, time: float) -> None:
        """Refuse an inflow into a piece of the mesh that can neither store nor lose it."""
        network, equations, pieces = self._network, self._equations, self._pieces
        outlets = network.by_node(network.elastic).copy()
        outlets[equations.limits.nodes] = 1.0
        pores, load = network.by_node(network.pores), equations.supply.load
        columns = (
            outlets,
            pores - self.water.amounts,
            load - network.by_node(equations.drains),
            np.abs(load),
        )
        owned = slice(network.space.owned)
        sums = [
            np.bincount(pieces.of_nodes[owned], column[owned], pieces.count) for column in columns
        ]
        outlets, room, net, gross = self._comm.allreduce(np.array(sums, dtype=float))
        for piece in np.flatnonzero(
            (outlets == 0) & ((net - 1e-9 * gross) * equations.dt > np.maximum(room, 0))
        )[:1]:
            raise Impossible(
                f"the soil is full at t = {time + max(room[piece], 0) / net[piece]:.6g}, but "
                f"neumann and source keep adding {net[piece]:.4g} more in a unit of time than can "
                "drain, and water is incompressible. Give the inflow as rain, which runs off, or "
                "add a dirichlet or seepage boundary, or a specific_storage"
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
            time=self._end,
            storage_change=last.storage_change + self._sum(passage.gain),
            inflow=inflow,
            source=last.source + dt * total(self._comm, sources),
            runoff=last.runoff + dt * forcing.runoff(passage.excess),
            moved=last.moved + (dt * crossing + self._sum(np.abs(passage.gain))) / 2,
        )

    def _sum(self, values: np.ndarray) -> float:
        return total(self._comm, values[: self._network.space.owned])
