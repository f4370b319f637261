"""Data that are given by region or by boundary, as fields on sets of cells or sides."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, global_sum
from adaptreg.fem.coefficients import Field, Sampler, as_field
from adaptreg.mesh.domain import Domain, cells_of, list_parts, parts_of, region
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer

Reader = Callable[[Any, str, Cells], Field]
"""Turns a datum and its name into a field."""


class Features:
    """What the samples of a NumPy function have shown in one run. All meshes of the run share it.

    Attributes:
        is_relative: Whether it is a conductivity, whose small values matter as much as its large.
        spacing: The spacing of the grid on which the function was scanned in space, or 0.
        interval: The spacing of the grid in time, or 0.
        scale: The function's mean absolute deviation from its mean.
        scanned: Pairs of a size and the points at which the scan found a feature of that size.
        seen: Such pairs from the quadrature samples on the last mesh.
    """

    def __init__(self) -> None:
        self.is_relative = False
        self.forget()

    def forget(self) -> None:
        """Clear everything at the start of a run, since the function may have changed."""
        self.spacing = self.interval = self.scale = 0.0
        self.scanned: list[tuple[float, KDTree]] = []
        self.seen: list[tuple[float, KDTree]] = []


@dataclass(frozen=True)
class DataEntry:
    """A field on some cells, or on some sides.

    Attributes:
        root: The entry on the problem's initial mesh, or None on that mesh.
        suspects: The cells or sides on which an operation may be rough, keyed by the last values of
            the `Tape.shape_constants`. The children of all others are smooth too.
    """

    field: Field
    where: np.ndarray
    on_sides: bool = False
    root: "DataEntry | None" = None
    features: Features = dataclasses.field(default_factory=Features)
    suspects: dict[bytes, np.ndarray] = dataclasses.field(default_factory=dict, init=False)

    @property
    def dim(self) -> int:
        """The dimension of its cells or sides."""
        return self.field.cells.dim - self.on_sides

    @property
    def cell_indices(self) -> np.ndarray:
        """Its cells, or the cell of each of its sides."""
        return self.field.cells.split(self.where)[0] if self.on_sides else self.where

    def rows_among(self, sides: np.ndarray | None) -> np.ndarray:
        """The place of each of its sides among sorted `sides`, or of its cells among all cells."""
        return self.where if sides is None else np.searchsorted(sides, self.where)

    def sides(self) -> np.ndarray:
        """Its sides, or all sides on the facets of its cells. Collective."""
        return self.field.cells.sides_at(self.where, self.on_sides)

    def measures(self) -> np.ndarray:
        """The volumes of its cells, or the areas of its sides."""
        cells = self.field.cells
        return cells.areas(self.where) if self.on_sides else cells.volumes[self.where]

    def vertices(self, rows: np.ndarray) -> np.ndarray:
        """(rows, dim + 1, 3), the vertices of the cells or sides in some `rows` of `where`."""
        cells, where = self.field.cells, self.where[rows]
        return (
            cells.side_vertices(where)
            if self.on_sides
            else cells.mesh.geometry.x[cells.nodes[where]]
        )

    def positions(self, rows: np.ndarray, hats: np.ndarray) -> np.ndarray:
        """(rows, q, 3), the positions of the barycentric coordinates `hats` in some `rows`."""
        mapping = self.field.cells.mapping
        if len(mapping.curved):
            return mapping.positions(self.where[rows], hats, self.on_sides)
        return hats @ self.vertices(rows)

    def weights(self, rows: np.ndarray | slice, hats: np.ndarray) -> np.ndarray:
        """(rows, q), the `Cells.weights` at the barycentric coordinates `hats` in some `rows`."""
        return self.field.cells.weights(self.where[rows], hats, self.on_sides)

    def sampler(self, points: np.ndarray) -> Sampler:
        """The field's sampler for cells or for sides. Collective."""
        return (self.field.side_sampler if self.on_sides else self.field.sampler)(points)

    def refined(self, transfer: Transfer) -> "DataEntry":
        """The same entry on the finer mesh."""
        refine = transfer.sides if self.on_sides else transfer.cells
        field, where = self.field.refined(transfer), refine(self.where)
        finer = DataEntry(field, where, self.on_sides, self.root or self, self.features)
        finer.suspects.update({key: refine(some) for key, some in self.suspects.items()})
        return finer


def region_entries(
    domain: Domain,
    datum: Any,
    name: str,
    shapes: tuple[tuple[int, ...], ...] = ((),),
    *,
    read: Reader | None = None,
) -> list[DataEntry]:
    """The entries of a datum that is given everywhere or by region."""
    cells, read = cells_of(domain), read or partial(as_field, shapes=shapes)
    if not isinstance(datum, Mapping):
        return [DataEntry(read(datum, name, cells), np.arange(cells.count, dtype=np.int32))]
    return [
        DataEntry(read(value, f"{name}[{part!r}]", cells), region(domain, part, name))
        for part, value in datum.items()
    ]


def covering_entries(
    domain: Domain, datum: Any, name: str, shapes: tuple[tuple[int, ...], ...] = ((),)
) -> list[DataEntry]:
    """The entries of a datum that must cover each cell once. Collective."""
    return [
        DataEntry(as_field(value, label, cells_of(domain), shapes), where)
        for label, value, where in assign_to_regions(domain, datum, name)
    ]


def without(sides: np.ndarray, taken: list[np.ndarray]) -> np.ndarray:
    """The `sides` that are in none of the `taken` sets."""
    return np.setdiff1d(sides, np.concatenate([sides[:0], *taken]))


def assign_to_regions(domain: Domain, given: Any, name: str) -> list[tuple[str, Any, np.ndarray]]:
    """Assign exactly one value, such as a law, to each cell. Returns (label, value, cells)."""
    cells = cells_of(domain)
    if not isinstance(given, Mapping):
        return [(name, given, np.arange(cells.count, dtype=np.int32))]
    parts, regions = list(given), parts_of(domain)[0]
    members = [np.sort(region(domain, part, name)) for part in parts]
    taken = np.full(cells.count, -1)
    with collective_errors(cells.comm):
        for number, where in enumerate(members):
            if (other := taken[where].max(initial=-1)) >= 0:
                raise InputError(
                    f"{name}: the regions {parts[other]!r} and {parts[number]!r} overlap, and a "
                    f"cell can have only one {name}."
                )
            taken[where] = number
    if global_any(cells.comm, taken < 0):
        uncovered = {p: c for p, c in regions.items() if global_any(cells.comm, taken[c] < 0)}
        raise InputError(
            f"{name}: {global_sum(cells.comm, taken < 0):.0f} cells have no {name}, in "
            f"{list_parts(uncovered) if uncovered else 'no region'}. "
            f"Valid names and tags: {list_parts(regions)}."
        )
    return [
        (f"{name}[{part!r}]", given[part], where)
        for part, where in zip(parts, members, strict=True)
        if global_any(cells.comm, len(where))
    ]
