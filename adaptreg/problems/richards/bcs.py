"""The boundary conditions of soil water flow, and with the sources their form at the nodes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import anywhere, total
from adaptreg.fem.data import Entry, without
from adaptreg.fem.dirichlet import Dirichlet
from adaptreg.fem.projection import cell_modes, side_modes
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import Domain, Part, boundary, cells_of, parts_of
from adaptreg.mesh.simplex import hat_modes, quadrature
from adaptreg.problems.richards.edge_mesh import Network

UNNAMED = "other"
"""The name in a balance of the boundary that has none."""
_DEGREE = 6


@dataclass(frozen=True)
class Opening:
    """One boundary condition on one named part.

    Attributes:
        kind: The argument of `Richards` that it comes from.
        label: The part.
        entry: Its sides and its datum, which is 0 for free drainage and seepage.
    """

    kind: str
    label: Part
    entry: Entry


def parse_openings(
    domain: Domain, clock: Clock, up: np.ndarray, given: dict[str, Any], named: dict[str, Any]
) -> list[Opening]:
    """The conditions that are `given` as data or `named` as parts. Collective.

    No side with a Dirichlet value is left in an earlier opening, or in one of another kind.
    """
    cells = cells_of(domain)
    given = {kind: datum for kind, datum in given.items() if datum is not None}
    given |= {kind: dict.fromkeys(_parts(kind, parts), 0.0) for kind, parts in named.items()}
    openings = [
        Opening(
            kind,
            part,
            Entry(
                clock.field(value, f"{kind}[{part!r}]", cells), boundary(domain, part, kind), True
            ),
        )
        for kind, datum in given.items()
        if isinstance(datum, Mapping)
        for part, value in datum.items()
    ]
    spread = [
        k for k in ("rain", "dirichlet", "neumann") if not isinstance(given.get(k, {}), Mapping)
    ]
    if {"dirichlet", "neumann"} <= set(spread):
        raise InputError(
            "dirichlet and neumann both cover the whole boundary. Give one of them as a dict by "
            "boundary name."
        )
    for kind in spread:
        sides = without(cells.exterior, [opening.entry.where for opening in openings])
        if kind == "rain":
            sides = sides[_tilts(domain, sides, up) > 1e-6]
            if not anywhere(cells.comm, len(sides)):
                raise InputError("rain: no free boundary faces up. Give it as a dict by name.")
        field = clock.field(given[kind], kind, cells)
        openings += [
            Opening(kind, n, Entry(field, own, True)) for n, own in _by_name(domain, sides)
        ]
    for opening in openings:
        tilts = _tilts(domain, opening.entry.where, up)
        if opening.kind == "free_drainage" and not anywhere(cells.comm, tilts < -1e-6):
            raise InputError(
                f"free_drainage: the boundary {opening.label!r} does not face down, so gravity "
                "drains nothing through it. Check `up`, or make it a seepage face."
            )
    return _with_precedence(openings)


def _parts(kind: str, parts: Any) -> list[Any]:
    if isinstance(parts, str | int | np.integer):
        return [parts]
    listed = list(parts) if isinstance(parts, Iterable) else [parts] * (parts is not None)
    if isinstance(parts, Mapping) or not all(isinstance(p, str | int | np.integer) for p in listed):
        raise InputError(f"{kind} must be a list of boundary names, not {parts!r}.")
    return listed


def _tilts(domain: Domain, sides: np.ndarray, up: np.ndarray) -> np.ndarray:
    cells = cells_of(domain)
    return cells.normals(sides) @ up / cells.areas(sides)


def _by_name(domain: Domain, sides: np.ndarray) -> list[tuple[Part, np.ndarray]]:
    """Give each of the `sides` the first name that it has."""
    parts = [(name, own) for name, own in parts_of(domain)[1].items() if isinstance(name, str)]
    found: list[tuple[Part, np.ndarray]] = []
    for name, own in [*parts, (UNNAMED, sides)]:
        here = np.intersect1d(sides, own)
        if anywhere(domain.mesh.comm, len(here)):
            found.append((name, here))
            sides = without(sides, [here])
    return found


def _with_precedence(openings: list[Opening]) -> list[Opening]:
    kept = []
    for place, opening in enumerate(openings):
        rivals = openings[place + 1 :] if opening.kind == "dirichlet" else openings
        fixed = [rival.entry.where for rival in rivals if rival.kind == "dirichlet"]
        entry = replace(opening.entry, where=without(opening.entry.where, fixed))
        kept.append(replace(opening, entry=entry))
    return kept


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
