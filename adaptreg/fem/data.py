"""Data by part: which entry holds where."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, global_sum
from adaptreg.fem.coefficients import Field, as_field
from adaptreg.mesh.domain import Domain, boundary, cells_of, list_parts, parts_of, region
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer

Reader = Callable[[Any, str, Cells], Field]
"""What makes a field of a datum and its name."""


@dataclass(frozen=True)
class DataEntry:
    """A field on some cells, or on some sides."""

    field: Field
    where: np.ndarray
    on_sides: bool = False

    def refined(self, transfer: Transfer) -> "DataEntry":
        """The same entry on the finer mesh."""
        carry = transfer.sides if self.on_sides else transfer.cells
        return DataEntry(self.field.refined(transfer), carry(self.where), self.on_sides)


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


def on_boundaries(
    domain: Domain, datum: Any, name: str, taken: list[np.ndarray], read: Reader = as_field
) -> list[DataEntry]:
    """The entries of a datum by boundary. One that is no dict covers the sides not `taken`."""
    cells = cells_of(domain)
    if datum is None:
        return []
    if not isinstance(datum, Mapping):
        return [DataEntry(read(datum, name, cells), without(cells.exterior, taken), True)]
    return [
        DataEntry(read(value, f"{name}[{part!r}]", cells), boundary(domain, part, name), True)
        for part, value in datum.items()
    ]


def without(sides: np.ndarray, taken: list[np.ndarray]) -> np.ndarray:
    """The `sides` that are in none of the `taken` sets."""
    return np.setdiff1d(sides, np.concatenate([sides[:0], *taken]))


def assign_to_regions(domain: Domain, given: Any, name: str) -> list[tuple[str, Any, np.ndarray]]:
    """Give each cell exactly one thing, such as a law. Returns labels, things and cells."""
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
        uncovered = {
            part: where
            for part, where in regions.items()
            if global_any(cells.comm, taken[where] < 0)
        }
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


@dataclass(frozen=True)
class ProblemData:
    """The source and the boundary conditions of a problem."""

    sources: list[DataEntry]
    dirichlet: list[DataEntry]
    inflows: list[DataEntry]

    @classmethod
    def parse(
        cls, domain: Domain, source: Any, dirichlet: Any, neumann: Any, read: Reader = as_field
    ) -> "ProblemData":
        """Sort out which side has which condition. Collective."""
        if not isinstance(dirichlet, Mapping | None) and not isinstance(neumann, Mapping | None):
            raise InputError(
                "dirichlet and neumann both cover the whole boundary. Give one of them as a dict "
                "by boundary name."
            )
        inflows = on_boundaries(domain, neumann, "neumann", [], read)
        values = on_boundaries(
            domain, dirichlet, "dirichlet", [entry.where for entry in inflows], read
        )
        fixed = [entry.where for entry in values]
        inflows = [replace(entry, where=without(entry.where, fixed)) for entry in inflows]
        return cls(region_entries(domain, source, "source", read=read), values, inflows)

    @property
    def inflow_sides(self) -> np.ndarray:
        """The sides with an inflow, sorted."""
        return np.unique(
            np.concatenate([np.zeros(0, int), *(entry.where for entry in self.inflows)])
        )

    def refined(self, transfer: Transfer) -> "ProblemData":
        """The same conditions on the finer mesh."""
        groups = self.sources, self.dirichlet, self.inflows
        return ProblemData(*([entry.refined(transfer) for entry in group] for group in groups))
