"""Boundary conditions, their parser, and the data of a problem: its sources and conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry, Reader, region_entries, without
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.projection import Loads, expand_data
from adaptreg.mesh.domain import Domain, Part, boundary, cells_of
from adaptreg.mesh.transfer import Transfer

UNNAMED = "other"
"""The label of boundary sides that have no name."""

LabelledSides = list[tuple[Part, np.ndarray]]
"""Groups of sides. Labels may repeat, since users can name a boundary as UNNAMED."""


class BoundaryCondition(Protocol):
    """One condition on one part of the boundary. Each kind of condition is a subclass.

    Attributes:
        argument: The keyword by which a problem takes this kind.
        is_essential: Whether the datum prescribes u. Otherwise it is an inflow.
        covers_all: Whether a datum that is no dict takes all free sides.
        label: The name or tag of the part.
        datum: The value, and the sides on which it holds.
    """

    argument: ClassVar[str]
    is_essential: ClassVar[bool] = False
    covers_all: ClassVar[bool] = True
    label: Part
    datum: DataEntry

    def __init__(self, label: Part, datum: DataEntry) -> None:
        self.label, self.datum = label, datum

    def refined(self, transfer: Transfer) -> Self:
        """The same condition on the finer mesh."""
        return type(self)(self.label, self.datum.refined(transfer))


class Dirichlet(BoundaryCondition):
    """Prescribes u."""

    argument, is_essential = "dirichlet", True


class Neumann(BoundaryCondition):
    """Prescribes the inflow."""

    argument = "neumann"


def parse_bcs(
    domain: Domain,
    given: Mapping[type[BoundaryCondition], Any],
    read: Reader = as_field,
    select: Callable[[type, np.ndarray], LabelledSides] = lambda kind, free: [(UNNAMED, free)],
) -> list[BoundaryCondition]:
    """Decide which condition holds on which side. Collective.

    Inflows add up where they overlap. An essential condition overrides every inflow, and the
    essential conditions before it.

    Args:
        domain: The mesh and its named boundaries.
        given: For each kind, a dict of data by part, a single datum, or None. They are read in
            this order. A single datum holds on the sides that no other has taken.
        read: Turns a datum into a field.
        select: Chooses and labels the sides of a single datum, among those that are free.
    """
    cells, given = cells_of(domain), {k: datum for k, datum in given.items() if datum is not None}
    named = {
        kind: [(part, boundary(domain, part, kind.argument)) for part in datum]
        for kind, datum in given.items()
        if isinstance(datum, Mapping)
    }
    covering = sorted(kind.argument for kind in given if kind.covers_all and kind not in named)
    if len(covering) > 1:
        raise InputError(
            f"{covering[0]} and {covering[1]} both cover the whole boundary. Give one of them as a "
            "dict by boundary name."
        )
    free = without(cells.exterior, [sides for parts in named.values() for _, sides in parts])
    bcs = []
    for kind, datum in given.items():
        if kind in named:
            parts = named[kind]
            fields = [read(datum[part], f"{kind.argument}[{part!r}]", cells) for part in datum]
        else:
            parts = select(kind, free)
            fields = [read(datum, kind.argument, cells)] * len(parts)
            free = without(free, [sides for _, sides in parts])
        for (label, sides), field in zip(parts, fields, strict=True):
            bcs.append(kind(label, DataEntry(field, sides, on_sides=True)))
    for index, bc in enumerate(bcs):
        others = bcs[index + 1 :] if bc.is_essential else bcs
        overriding = [other.datum.where for other in others if other.is_essential]
        bc.datum = replace(bc.datum, where=without(bc.datum.where, overriding))
    return bcs


@dataclass(frozen=True)
class ProblemData:
    """The sources and the boundary conditions of a problem. All methods are collective."""

    domain: Domain
    sources: list[DataEntry]
    bcs: list[BoundaryCondition]

    @classmethod
    def parse(
        cls, domain: Domain, source: Any, dirichlet: Any, neumann: Any, read: Reader = as_field
    ) -> Self:
        """Read these arguments of a problem. A checkpoint lists time series in this order."""
        bcs = parse_bcs(domain, {Neumann: neumann, Dirichlet: dirichlet}, read)
        return cls(domain, region_entries(domain, source, "source", read=read), bcs)

    def dirichlet_boundary(self) -> DirichletBoundary:
        """The essential conditions."""
        values = [bc.datum for bc in self.bcs if bc.is_essential]
        return DirichletBoundary(cells_of(self.domain), values)

    @property
    def entries(self) -> list[DataEntry]:
        """All data."""
        return [*self.sources, *(bc.datum for bc in self.bcs)]

    def forget_samples(self) -> None:
        """Begin a run, for which NumPy functions may have other values."""
        for entry in self.entries:
            entry.features.forget()

    def expand(self, degree: int, *, fixed_rules: bool = False) -> Loads:
        """The sources and the inflows as polynomials. See `expand_data`."""
        cells, inflows = cells_of(self.domain), [bc.datum for bc in self.bcs if not bc.is_essential]
        sides = np.unique(np.concatenate([cells.exterior[:0], *(e.where for e in inflows)]))
        source = expand_data(cells, self.sources, degree, fixed_rules=fixed_rules)
        inflow = expand_data(cells, inflows, degree, sides, fixed_rules=fixed_rules)
        return Loads(source, sides, inflow)

    def refined(self, transfer: Transfer) -> Self:
        """The same data on the finer mesh."""
        sources = [entry.refined(transfer) for entry in self.sources]
        bcs = [bc.refined(transfer) for bc in self.bcs]
        return type(self)(transfer.domain, sources, bcs)
