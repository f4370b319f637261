"""Version 1 of the saved format: the records that a file may hold, and the keys of a checkpoint.

Files that users have saved depend on every key and every order here, so none may change. A new
field needs a default. docs/files.md describes the format.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from adaptreg.control.components import Row
from adaptreg.control.time_steps import TimeRow
from adaptreg.result import Balance, Estimate, Result, Snapshot

FORMAT, VERSION = "adaptreg", 1


@dataclass(frozen=True)
class Bundle:
    """The `index`, which all ranks have, and the `arrays` that it names, which rank 0 has."""

    index: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Record(NamedTuple):
    """A public class, and the names of its saved fields."""

    kind: type
    fields: list[str]


_BOUND = (
    "bound gap data discretization regularization linearization algebraic algebraic_lower "
    "remainder nonconformity quadrature oscillation"
)
_ROW = f"level dofs epsilon linear_iterations accepted {_BOUND} float32_iterations float32_failed"
_ESTIMATE = f"{_BOUND} norm guaranteed caveat indicators spatial temporal solution_bound"
_RESULT = (
    "u flux domain estimate history converged time snapshots water_content balance continuation"
)
_BALANCE = "time storage_change inflow source runoff moved history"

RECORDS = {
    name: Record(kind, fields.split())
    for name, kind, fields in (
        ("Result", Result, _RESULT),
        ("Estimate", Estimate, _ESTIMATE),
        ("Row", Row, _ROW),
        ("TimeRow", TimeRow, f"{_ROW} time dt spatial temporal"),
        ("Snapshot", Snapshot, "time u water_content balance indicators"),
        ("Balance", Balance, _BALANCE),
    )
}
"""The classes by their saved names. A file can create no other."""

# From each saved key to the attribute that it holds.
ESTIMATE_KEYS = {
    "spatial": "spatial",
    "temporal": "temporal",
    "residual": "residual",
    "aside": "lifting",
    "closing": "final",
    "jump": "jump",
    "size": "size",
    "last_size": "final_size",
    "noise": "roundoff",
    "inner": "inner",
    "caveat": "caveat",
}


def saved_attributes(state: object, keys: Mapping[str, str]) -> dict[str, Any]:
    """The attributes of a `state` under their saved `keys`."""
    return {key: getattr(state, attribute) for key, attribute in keys.items()}


def restored_attributes(saved: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """The inverse of `saved_attributes`, as keyword arguments."""
    return {attribute: saved[key] for key, attribute in keys.items()}
