"""Which condition holds on which side, and under which name its water is counted."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adaptreg.domain.data import Entry, without
from adaptreg.domain.parts import Domain, Part, boundary, cells_of, parts_of
from adaptreg.domain.timed import Clock
from adaptreg.errors import InputError
from adaptreg.parallel import anywhere

UNNAMED = "other"
"""The name in a balance of the boundary that has none."""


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
