"""The boundary conditions of soil water flow, and with the sources their form at the nodes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any, global_sum
from adaptreg.fem.data import DataEntry, without
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.projection import cell_modes, side_modes
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import Domain, Part, boundary, cells_of, parts_of
from adaptreg.mesh.simplex import hat_modes, quadrature
from adaptreg.problems.richards.edge_mesh import EdgeMesh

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
    entry: DataEntry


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
            DataEntry(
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
            if not global_any(cells.comm, len(sides)):
                raise InputError("rain: no free boundary faces up. Give it as a dict by name.")
        field = clock.field(given[kind], kind, cells)
        openings += [
            Opening(kind, n, DataEntry(field, own, True)) for n, own in _by_name(domain, sides)
        ]
    for opening in openings:
        tilts = _tilts(domain, opening.entry.where, up)
        if opening.kind == "free_drainage" and not global_any(cells.comm, tilts < -1e-6):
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
        if global_any(domain.mesh.comm, len(here)):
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
class NodalLoad:
    """What the sources and inflows offer in a unit of time.

    Attributes:
        source: (n, dim + 1), the modes of the source.
        inflow: (sides, dim), the inflow at each corner of the openings' sides.
        total: (nodes,), both together.
        rain: (nodes,), the part of it that is rain.
    """

    source: np.ndarray
    inflow: np.ndarray
    total: np.ndarray
    rain: np.ndarray


@dataclass(frozen=True)
class HeadConstraints:
    """The nodes whose head is bounded. There the soil may refuse an *excess* of the load.

    The excess is positive only at the ceiling, and negative only at or below the floor, where it
    is at least the demand. A Dirichlet value is a floor and a ceiling, with an endless demand.
    """

    nodes: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    min_excess: np.ndarray


class NodalConditions:
    """The sources and the openings on one network. All methods are collective.

    The sides of all openings stand in one list, in which a side may appear several times.

    Attributes:
        sides: That list.
        neumann_sides: All sides of the boundary without a Dirichlet value, sorted.
        drainage: (slots,), the free drainage for κ = 1.
        slots: (sides, dim), those of their corners.
        side_drainage: (sides,), the free drainage through each for κ = 1.
    """

    def __init__(
        self,
        edge_mesh: EdgeMesh,
        clock: Clock,
        sources: list[DataEntry],
        openings: list[Opening],
        driest: float,
    ) -> None:
        self._edge_mesh, self.clock, self._sources, self._driest = edge_mesh, clock, sources, driest
        self.openings, cells = openings, edge_mesh.space.cells
        soil = edge_mesh.soil
        counts = [len(opening.entry.where) for opening in openings]
        self._numbers = np.repeat(np.arange(len(openings)), counts)
        self.sides = np.concatenate([cells.exterior[:0], *(o.entry.where for o in openings)])
        adjacent, local_sides = cells.split(self.sides)
        others = np.array([np.delete(np.arange(cells.dim + 1), i) for i in range(cells.dim + 1)])
        self.slots = edge_mesh.corners[adjacent[:, None], others[local_sides]]
        self._nodes, self._areas = edge_mesh.nodes[self.slots], cells.areas(self.sides)[:, None]
        heads = [opening.entry for opening in openings if opening.kind == "dirichlet"]
        self.dirichlet = DirichletBoundary(cells, heads)
        self.neumann_sides = np.setdiff1d(cells.exterior, self.dirichlet.sides)

        side_drainage = np.einsum(
            "sij,j,si->s", soil.conductivities[adjacent], -soil.up, cells.normals(self.sides)
        )
        self.side_drainage = self._of("free_drainage")[:, 0] * np.maximum(side_drainage, 0)
        self._corner_drainage = np.repeat(
            self.side_drainage[:, None] / cells.dim, cells.dim, axis=1
        )
        self.drainage = edge_mesh.into_slots(self.slots, self._corner_drainage)
        # A node's excess is shared by area among the sides whose condition bounds it.
        fixed = edge_mesh.into_nodes(self._nodes, self._of("dirichlet")) > 0
        bounding = self._of("dirichlet") + self._of("rain", "seepage") * ~fixed[self._nodes]
        areas = edge_mesh.into_nodes(self._nodes, bounding * self._areas)
        self._shares = bounding * self._areas / np.where(areas > 0, areas, 1)[self._nodes]
        self._bounded = np.flatnonzero(areas)
        self._fixed = fixed[self._bounded]
        self._load: tuple[tuple[float, ...], NodalLoad] | None = None
        self._heads: tuple[tuple[float, ...], np.ndarray] | None = None

    def load(self, time: float, within: float) -> NodalLoad:
        """The sources and inflows at this time, in a step that contains the time `within`."""
        key = self.clock.set(time, within)
        if self._load is None or self._load[0] != key:
            self._load = key, self._sample()
        return self._load[1]

    def constraints(self, load: NodalLoad, time: float, within: float) -> HeadConstraints:
        """The bounds on the head at this time."""
        key, edge_mesh = self.clock.set(time, within), self._edge_mesh
        if self._heads is None or self._heads[0] != key:
            self._heads = key, self.dirichlet.at_nodes(edge_mesh.space)[1]
        upper, lower = np.zeros(len(self._bounded)), np.full(len(self._bounded), self._driest)
        upper[self._fixed] = lower[self._fixed] = self._heads[1]
        min_excess = np.where(self._fixed, -np.inf, np.minimum(load.rain[self._bounded], 0))
        return HeadConstraints(self._bounded, upper, lower, min_excess)

    def inflows(self, load: NodalLoad, excess: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """What enters (sides, dim), for the nodes' `excess` and the slots' `kappa`."""
        return load.inflow - self.refusals(excess) - self._corner_drainage * kappa[self.slots]

    def refusals(self, excess: np.ndarray) -> np.ndarray:
        """The nodes' `excess`, shared among the corners (sides, dim)."""
        return self._shares * excess[self._nodes]

    def by_neumann_side(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distinct sides without a Dirichlet value, and on each the sum of the `values`."""
        neumann_sides = ~np.isin(self.sides, self.dirichlet.sides)
        sides, rows = np.unique(self.sides[neumann_sides], return_inverse=True)
        sums = np.zeros((len(sides), *values.shape[1:]))
        np.add.at(sums, rows, values[neumann_sides])
        return sides, sums

    def as_modes(self, inflows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those sides, and the modes of the linear inflow that gives their corners `inflows`."""
        (sides, moments), cells = self.by_neumann_side(inflows), self._edge_mesh.space.cells
        return sides, moments / cells.areas(sides)[:, None] @ np.linalg.inv(
            hat_modes(cells.dim - 1)
        )

    def totals(self, inflows: np.ndarray) -> np.ndarray:
        """The sum of the `inflows` through each opening."""
        sums = np.bincount(self._numbers, inflows.sum(axis=1), len(self.openings))
        return self._edge_mesh.space.cells.comm.allreduce(sums.astype(float))

    def runoff(self, excess: np.ndarray) -> float:
        """The part of the nodes' `excess` that leaves where it rains."""
        spilled = self._of("rain") * self._shares * np.maximum(excess[self._nodes], 0)
        return global_sum(self._edge_mesh.space.cells.comm, spilled)

    def _of(self, *kinds: str) -> np.ndarray:
        """(sides, dim): 1 at the corners in openings of these kinds, and else 0."""
        chosen = np.array([opening.kind in kinds for opening in self.openings], dtype=float)
        return np.repeat(chosen[self._numbers, None], self._nodes.shape[1], axis=1)

    def _sample(self) -> NodalLoad:
        edge_mesh, cells = self._edge_mesh, self._edge_mesh.space.cells
        source, inflow = np.zeros(edge_mesh.corners.shape), np.zeros(self._nodes.shape)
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
                inflow[self._numbers == number] = modes @ hat_modes(cells.dim - 1)
        inflow *= self._areas
        inside = source @ hat_modes(cells.dim) * cells.volumes[:, None]
        load = edge_mesh.into_nodes(edge_mesh.space.cell_dofs, inside)
        load += edge_mesh.into_nodes(self._nodes, inflow)
        return NodalLoad(
            source, inflow, load, edge_mesh.into_nodes(self._nodes, inflow * self._of("rain"))
        )
