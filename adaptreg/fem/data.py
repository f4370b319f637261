"""Data that are given by region or by boundary, as fields on sets of cells or sides."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, global_sum
from adaptreg.fem.coefficients import Field, Sampler, as_field
from adaptreg.mesh.domain import Domain, cells_of, list_parts, parts_of, region
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer

Reader = Callable[[Any, str, Cells], Field]
"""Turns a datum and its name into a field."""


@dataclass(frozen=True)
class DataEntry:
    """A field on some cells, or on some sides."""

    field: Field
    where: np.ndarray
    on_sides: bool = False

    @property
    def cell_indices(self) -> np.ndarray:
        """Its cells, or the cell of each of its sides."""
        return self.field.cells.split(self.where)[0] if self.on_sides else self.where

    def sampler(self, points: np.ndarray) -> Sampler:
        """The field's sampler for cells or for sides. Collective."""
        return (self.field.side_sampler if self.on_sides else self.field.sampler)(points)

    def refined(self, transfer: Transfer) -> "DataEntry":
        """The same entry on the finer mesh."""
        refine = transfer.sides if self.on_sides else transfer.cells
        return DataEntry(self.field.refined(transfer), refine(self.where), self.on_sides)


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
