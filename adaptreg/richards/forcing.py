"""The sources and boundary conditions of one time step, at the nodes."""

from dataclasses import dataclass

import numpy as np

from adaptreg.domain.data import Entry
from adaptreg.domain.dirichlet import Dirichlet
from adaptreg.domain.projection import cell_modes, side_modes
from adaptreg.domain.simplex import hat_modes, quadrature
from adaptreg.domain.timed import Clock
from adaptreg.parallel import total
from adaptreg.richards.network import Network
from adaptreg.richards.openings import Opening

_DEGREE = 6


@dataclass(frozen=True)
class Supply:
    """What the sources and inflows offer in a unit of time.

    Attributes:
        source: (n, dim + 1), the modes of the source.
        offers: (sides, dim), the inflow at each corner of the openings' sides.
        load: (nodes,), both together.
        rain: (nodes,), the part of it that is rain.
    """

    source: np.ndarray
    offers: np.ndarray
    load: np.ndarray
    rain: np.ndarray


@dataclass(frozen=True)
class Limits:
    """The nodes whose head is bounded. There the soil may refuse an *excess* of the load.

    The excess is positive only at the ceiling, and negative only at or below the floor, where it
    is at least the demand. A Dirichlet value is a floor and a ceiling, with an endless demand.
    """

    nodes: np.ndarray
    ceilings: np.ndarray
    floors: np.ndarray
    demands: np.ndarray


class Forcing:
    """The sources and the openings on one network. All methods are collective.

    The sides of all openings stand in one list, in which a side may appear several times.

    Attributes:
        sides: That list.
        closed: All sides of the boundary without a Dirichlet value, sorted.
        drains: (slots,), the free drainage for κ = 1.
        slots: (sides, dim), those of their corners.
        falls: (sides,), the free drainage through each for κ = 1.
    """

    def __init__(
        self,
        network: Network,
        clock: Clock,
        sources: list[Entry],
        openings: list[Opening],
        driest: float,
    ) -> None:
        self._network, self.clock, self._sources, self._driest = network, clock, sources, driest
        self.openings, cells, ground = openings, network.space.cells, network.ground
        counts = [len(opening.entry.where) for opening in openings]
        self._numbers = np.repeat(np.arange(len(openings)), counts)
        self.sides = np.concatenate([cells.exterior[:0], *(o.entry.where for o in openings)])
        owners, places = cells.split(self.sides)
        others = np.array([np.delete(np.arange(cells.dim + 1), i) for i in range(cells.dim + 1)])
        self.slots = network.corners[owners[:, None], others[places]]
        self._nodes, self._areas = network.nodes[self.slots], cells.areas(self.sides)[:, None]
        heads = [opening.entry for opening in openings if opening.kind == "dirichlet"]
        self.dirichlet = Dirichlet(cells, heads)
        self.closed = np.setdiff1d(cells.exterior, self.dirichlet.sides)

        falls = np.einsum(
            "sij,j,si->s", ground.conductivities[owners], -ground.up, cells.normals(self.sides)
        )
        self.falls = self._of("free_drainage")[:, 0] * np.maximum(falls, 0)
        self._drains = np.repeat(self.falls[:, None] / cells.dim, cells.dim, axis=1)
        self.drains = network.into_slots(self.slots, self._drains)
        # A node's excess is shared by area among the sides whose condition bounds it.
        fixed = network.into_nodes(self._nodes, self._of("dirichlet")) > 0
        bounding = self._of("dirichlet") + self._of("rain", "seepage") * ~fixed[self._nodes]
        areas = network.into_nodes(self._nodes, bounding * self._areas)
        self._shares = bounding * self._areas / np.where(areas > 0, areas, 1)[self._nodes]
        self._bounded = np.flatnonzero(areas)
        self._fixed = fixed[self._bounded]
        self._supply: tuple[tuple[float, ...], Supply] | None = None
        self._heads: tuple[tuple[float, ...], np.ndarray] | None = None

    def supply(self, time: float, within: float) -> Supply:
        """The sources and inflows at this time, in a step that contains the time `within`."""
        key = self.clock.set(time, within)
        if self._supply is None or self._supply[0] != key:
            self._supply = key, self._sample()
        return self._supply[1]

    def limits(self, supply: Supply, time: float, within: float) -> Limits:
        """The bounds on the head at this time."""
        key, network = self.clock.set(time, within), self._network
        if self._heads is None or self._heads[0] != key:
            self._heads = key, self.dirichlet.at_nodes(network.space)[1]
        ceilings, floors = np.zeros(len(self._bounded)), np.full(len(self._bounded), self._driest)
        ceilings[self._fixed] = floors[self._fixed] = self._heads[1]
        demands = np.where(self._fixed, -np.inf, np.minimum(supply.rain[self._bounded], 0))
        return Limits(self._bounded, ceilings, floors, demands)

    def inflows(self, supply: Supply, excess: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """What enters (sides, dim), for the nodes' `excess` and the slots' `kappa`."""
        return supply.offers - self.refusals(excess) - self._drains * kappa[self.slots]

    def refusals(self, excess: np.ndarray) -> np.ndarray:
        """The nodes' `excess`, shared among the corners (sides, dim)."""
        return self._shares * excess[self._nodes]

    def by_closed_side(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sides without a Dirichlet value, and on each the sum of the `values`."""
        closed = ~np.isin(self.sides, self.dirichlet.sides)
        sides, rows = np.unique(self.sides[closed], return_inverse=True)
        sums = np.zeros((len(sides), *values.shape[1:]))
        np.add.at(sums, rows, values[closed])
        return sides, sums

    def as_modes(self, inflows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those sides, and the modes of the linear inflow that gives their corners `inflows`."""
        (sides, moments), cells = self.by_closed_side(inflows), self._network.space.cells
        return sides, moments / cells.areas(sides)[:, None] @ np.linalg.inv(
            hat_modes(cells.dim - 1)
        )

    def totals(self, inflows: np.ndarray) -> np.ndarray:
        """The sum of the `inflows` through each opening."""
        sums = np.bincount(self._numbers, inflows.sum(axis=1), len(self.openings))
        return self._network.space.cells.comm.allreduce(sums.astype(float))

    def runoff(self, excess: np.ndarray) -> float:
        """The part of the nodes' `excess` that leaves where it rains."""
        spilled = self._of("rain") * self._shares * np.maximum(excess[self._nodes], 0)
        return total(self._network.space.cells.comm, spilled)

    def _of(self, *kinds: str) -> np.ndarray:
        """(sides, dim): 1 at the corners in openings of these kinds, and else 0."""
        chosen = np.array([opening.kind in kinds for opening in self.openings], dtype=float)
        return np.repeat(chosen[self._numbers, None], self._nodes.shape[1], axis=1)

    def _sample(self) -> Supply:
        network, cells = self._network, self._network.space.cells
        source, offers = np.zeros(network.corners.shape), np.zeros(self._nodes.shape)
        for entry in self._sources:
            degree = 0 if entry.field.degree == 0 else 1
            modes = cell_modes(
                entry.field, entry.where, quadrature(cells.dim, _DEGREE * degree), degree
            )
            source[entry.where, : modes.shape[1]] += modes
        for number, opening in enumerate(self.openings):
            if opening.kind in ("neumann", "rain"):
                rule = quadrature(cells.dim - 1, _DEGREE)
                modes = side_modes(opening.entry.field, opening.entry.where, rule, 1)
                offers[self._numbers == number] = modes @ hat_modes(cells.dim - 1)
        offers *= self._areas
        inside = source @ hat_modes(cells.dim) * cells.volumes[:, None]
        load = network.into_nodes(network.space.unknowns, inside)
        load += network.into_nodes(self._nodes, offers)
        return Supply(
            source, offers, load, network.into_nodes(self._nodes, offers * self._of("rain"))
        )
