"""Boundary conditions, and their parser."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any, warn
from adaptreg.fem.coefficients import Field, as_field
from adaptreg.fem.data import DataEntry, Reader, without
from adaptreg.mesh.domain import Domain, Part, boundary, cells_of, dirichlet_part
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer

UNNAMED = "other"
"""The label of boundary sides that have no name."""

LabelledSides = list[tuple[Part, np.ndarray]]
"""Groups of sides. Labels may repeat, since users can name a boundary as UNNAMED."""


class BoundaryCondition:
    """One condition on one part of the boundary. Each kind of condition is a subclass.

    A new instance holds nowhere. `on` gives a copy that holds on a part.

    Attributes:
        argument: The keyword by which a problem takes this kind.
        is_essential: Whether the datum prescribes u, which it may do inside the domain too.
            Otherwise it is an inflow.
        covers_all: Whether a single datum, rather than a dict, takes all the remaining sides.
        is_weather: Whether it is rain or evaporation. Such conditions may share their sides.
        sign: −1 if the datum is an outflow.
        label: The name or tag of the part.
        entries: Its data, each with the sides or cells on which it holds.
    """

    argument: ClassVar[str]
    is_essential: ClassVar[bool] = False
    covers_all: ClassVar[bool] = True
    is_weather: ClassVar[bool] = False
    sign: ClassVar[float] = 1.0

    def __init__(self, fields: list[Field]) -> None:
        self.label: Part = UNNAMED
        self.entries = [DataEntry(field, field.cells.exterior[:0], True) for field in fields]

    @classmethod
    def parse(cls, given: Any, name: str, cells: Cells, read: Reader) -> list["BoundaryCondition"]:
        """The conditions that a user has `given` for one part. Collective."""
        return [cls([read(given, name, cells)])]

    @property
    def datum(self) -> DataEntry:
        """The first of its `entries`."""
        return self.entries[0]

    def on(self, label: Part, where: np.ndarray, on_sides: bool = True) -> Self:
        """The same condition on these sides or cells."""
        bc = copy(self)
        bc.label, bc.entries = label, [DataEntry(e.field, where, on_sides) for e in self.entries]
        return bc

    def refined(self, transfer: Transfer) -> Self:
        """The same condition on the finer mesh."""
        finer = copy(self)
        finer.entries = [entry.refined(transfer) for entry in self.entries]
        return finer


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
        kind: {part: _place(domain, kind, part, datum[part]) for part in datum}
        for kind, datum in given.items()
        if isinstance(datum, Mapping)
    }
    covering = sorted(kind.argument for kind in given if kind.covers_all and kind not in named)
    if len(covering) > 1:
        raise InputError(
            f"{covering[0]} and {covering[1]} both cover the whole boundary. Give one of them as a "
            "dict by boundary name."
        )
    taken = [(k, cells.sides_at(*place)) for k, parts in named.items() for place in parts.values()]
    bcs = []
    for kind, datum in given.items():
        if kind in named:
            for part, place in named[kind].items():
                conditions = kind.parse(datum[part], f"{kind.argument}[{part!r}]", cells, read)
                bcs += [bc.on(part, *place) for bc in conditions]
        else:
            others = [sides for k, sides in taken if not (k.is_weather and kind.is_weather)]
            parts = select(kind, without(cells.surface, others))
            conditions = kind.parse(datum, kind.argument, cells, read)
            bcs += [bc.on(label, sides) for label, sides in parts for bc in conditions]
            taken += [(kind, sides) for _, sides in parts]
    fixed = [bc.datum.sides() if bc.is_essential else cells.exterior[:0] for bc in bcs]
    for index, bc in enumerate(bcs):
        if bc.datum.on_sides:
            overriding = fixed[index + 1 :] if bc.is_essential else fixed
            bcs[index] = bc.on(bc.label, without(bc.datum.where, overriding))
    return bcs


def _place(
    domain: Domain, kind: type[BoundaryCondition], part: Part, datum: Any
) -> tuple[np.ndarray, bool]:
    """The sides or cells of a part, without the axis, and whether they are sides. Collective."""
    if kind.is_essential:
        where, on_sides = dirichlet_part(domain, part, kind.argument)
    else:
        where, on_sides = boundary(domain, part, kind.argument), True
    if on_sides and (axis := cells_of(domain).mapping.axis) is not None:
        where = np.setdiff1d(where, axis.sides)
        if not global_any(domain.mesh.comm, len(where)):
            message = (
                f"{kind.argument}: {part!r} lies on the axis, which is a line inside the body. A "
                "condition there has no effect. Leave it out, or give a wire or a well its radius."
            )
            if kind.is_essential:
                raise InputError(message)
            if not (np.isscalar(datum) and datum == 0):
                warn(domain.mesh.comm, message)
    return where, on_sides
