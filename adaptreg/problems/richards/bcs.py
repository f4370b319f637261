"""The boundary conditions of soil water flow."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any
from adaptreg.fem.bcs import UNNAMED, BoundaryCondition, LabelledSides, parse_bcs
from adaptreg.fem.data import without
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import Domain, Part, boundary, cells_of, parts_of


class Rain(BoundaryCondition):
    """An inflow that runs off where the head would exceed 0, or stops where it gets too dry."""

    argument, covers_all, is_weather = "rain", False, True


class Evaporation(BoundaryCondition):
    """An outflow that falls short where the soil gets too dry."""

    argument, covers_all, is_weather, sign = "evaporation", False, True, -1.0


class Seepage(BoundaryCondition):
    """No inflow, and an outflow only where the head would exceed 0."""

    argument = "seepage"


class FreeDrainage(BoundaryCondition):
    """The outflow that gravity alone drives."""

    argument = "free_drainage"


def parse_soil_bcs(
    domain: Domain, clock: Clock, up: np.ndarray, given: dict[type[BoundaryCondition], Any]
) -> list[BoundaryCondition]:
    """`parse_bcs` for the arguments of `Richards`. Every side gets a name for the balance."""
    cells = cells_of(domain)

    def upward(sides: np.ndarray) -> np.ndarray:
        return cells.normals(sides) @ up / cells.areas(sides)

    def select(kind: type[BoundaryCondition], free: np.ndarray) -> LabelledSides:
        if kind.is_weather:
            rainy = given[Rain] if kind is Evaporation and isinstance(given[Rain], Mapping) else ()
            wetted = np.concatenate([free[:0], *(boundary(domain, p, "rain") for p in rainy)])
            free = free[(upward(free) > 1e-6) | np.isin(free, wetted)]
            if not global_any(cells.comm, len(free)):
                raise InputError(
                    f"{kind.argument}: no free boundary faces up. Give it as a dict by name."
                )
        named = [item for item in parts_of(domain)[1].items() if isinstance(item[0], str)]
        parts: LabelledSides = []
        for name, sides in [*named, (UNNAMED, free)]:
            if global_any(cells.comm, len(sides := np.intersect1d(free, sides))):
                parts.append((name, sides))
                free = without(free, [sides])
        return parts

    for kind in (FreeDrainage, Seepage):
        given[kind] = dict.fromkeys(_names(kind.argument, given[kind]), 0.0)
    for part in given[FreeDrainage]:
        if not global_any(cells.comm, upward(boundary(domain, part, "free_drainage")) < -1e-6):
            raise InputError(
                f"free_drainage: the boundary {part!r} does not face down, so gravity "
                "drains nothing through it. Check `up`, or make it a seepage face."
            )
    # Dicts, the weather, and then the datum that takes the rest. Checkpoints depend on this order.
    order = sorted(given, key=lambda k: 0 if isinstance(given[k], Mapping) else 1 + k.covers_all)
    return parse_bcs(domain, {kind: given[kind] for kind in order}, clock.field, select)


def _names(argument: str, parts: Any) -> list[Part]:
    if isinstance(parts, str | int | np.integer):
        parts = [parts]
    # UFL's expressions claim to be iterable.
    is_list = isinstance(parts, Iterable) and not hasattr(parts, "ufl_shape")
    listed = list(parts) if is_list else [parts] * (parts is not None)
    if isinstance(parts, Mapping) or not all(isinstance(p, str | int | np.integer) for p in listed):
        raise InputError(f"{argument} must be a list of boundary names, not {parts!r}.")
    return listed
