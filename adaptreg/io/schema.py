"""The saved format: the records that a file may hold, and the keys of a checkpoint.

Files that users have saved depend on every key and every order here, so none may change. A new
field needs a default. docs/files.md describes the format.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from adaptreg.balance import Balance
from adaptreg.control.components import QuantityEstimate, QuantityRow, Row
from adaptreg.control.time_history import TimeRow
from adaptreg.mesh.geometry import Cellwise
from adaptreg.result import Estimate, Probe, Result, Snapshot

FORMAT, VERSION = "adaptreg", 2
"""Version 2 adds curved cells, bodies of revolution and probes. Other files have version 1."""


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
_ROW = (
    f"level dofs epsilon linear_iterations accepted {_BOUND} float32_iterations float32_failed "
    "degree"
)
_ESTIMATE = (
    f"{_BOUND} norm guaranteed caveat indicators spatial temporal solution_bound bounds_error "
    "sampling energy_bound quantities geometry"
)
_RESULT = (
    "u flux domain estimate history converged time snapshots water_content balance continuation "
    "reason probes"
)
_BALANCE = (
    "time storage_change inflow source runoff moved history infiltration exfiltration evaporation "
    "transpiration ponded date"
)

RECORDS = {
    name: Record(kind, fields.split())
    for name, kind, fields in (
        ("Result", Result, _RESULT),
        ("Estimate", Estimate, _ESTIMATE),
        ("Row", Row, _ROW),
        ("QuantityRow", QuantityRow, f"{_ROW} quantities"),
        ("QuantityEstimate", QuantityEstimate, "value lower upper guaranteed caveat"),
        ("TimeRow", TimeRow, f"{_ROW} time dt spatial temporal"),
        ("Snapshot", Snapshot, "time u water_content balance indicators flux"),
        ("Probe", Probe, "point time u flux water_content date"),
        ("Balance", Balance, _BALANCE),
    )
}
"""The classes by their saved names. A file can create no other."""

# How the norms of `ReactionDiffusion` and `Richards` begin in files without `bounds_error`.
_RESIDUAL_NORMS = ("the residual", "the space–time residual", "the error of the flux")


def completed(kind: type, stored: dict[str, Any]) -> dict[str, Any]:
    """The `stored` fields of a record, with those that an older file implies."""
    if kind is Estimate:
        return {"bounds_error": not stored["norm"].startswith(_RESIDUAL_NORMS)} | stored
    if issubclass(kind, Row):
        return {"degree": 0} | stored
    if kind is Result:
        # The degree of such a run has never changed.
        degree = stored["u"].ufl_element().degree
        rows = (row if row.degree else replace(row, degree=degree) for row in stored["history"])
        return stored | {"history": type(stored["history"])(rows)}
    return stored


MAX_RUNS = 3
"""A run that misses its tolerance restarts from time 0. This is the most runs in all."""


class RunHeader(TypedDict):
    """What `Result.continuation` holds beside a `RunState`.

    Attributes:
        identity: The options and the fingerprint of the problem, by the names that errors show.
            These are saved keys too. `drivers/checkpoint.py` and each `fingerprint` state them.
        t_end: The end of the run.
        probe: The first run's `t_end`, which fixes the times of the fingerprint.
        runs: How often the run has been started from time 0.
        square: The squared error that the steps share, if they follow an estimate.
        samples: Further times, and checksums of the data at them and of all series.
        start: Numbers that identify the `start` from which the run has gone on, or None.
        checksums: The version of all these checksums, which is 1 in files without the key.
        inherited_times: The times of the snapshots that the run has taken over from a `start`.
        callback_changed_data: Whether the data at the end are not those of the `identity`.
    """

    identity: dict[str, Any]
    t_end: float
    probe: float
    runs: int
    square: NotRequired[float | None]
    samples: NotRequired[tuple[list[float], dict[str, Any]]]
    start: NotRequired[list[float] | None]
    checksums: NotRequired[int]
    inherited_times: NotRequired[list[float]]
    callback_changed_data: NotRequired[bool]


class RunState(TypedDict):
    """The state of the time loop. `stage` is that of the problem, such as a `SavedHeat`."""

    stage: Mapping[str, Any]
    stepper: dict[str, float]  # by STEPPER_KEYS
    tally: dict[str, Any]  # by ESTIMATE_KEYS
    squares: Cellwise  # each cell's share of the squared estimate
    meshes: list[Any]  # mesh changes, cells needed, whether capped, steps until the next try
    calendar: NotRequired[list[Any] | None]  # the fields of a `Calendar`


class SavedHeat(TypedDict):
    """The state of `Heat`."""

    u: Cellwise
    values: Cellwise  # the modes of the Dirichlet lifting
    gradients: Cellwise  # and those of its gradient
    drift: tuple[float, float]  # the error of the mean on floating components


class SavedRichards(TypedDict):
    """The state of `Richards`."""

    nodal: Cellwise  # by RICHARDS_COLUMNS
    flux: Cellwise
    numbers: list[float]  # the last dt, its ε, and the most water that has moved
    storm: NotRequired[float]  # the rain that has soaked in during the current storm
    pond: NotRequired[Cellwise | None]  # the water on the surface, if it may pond
    horizon: float | None  # the T of a certified run
    patched: bool | None  # whether its data have changed on the way


RICHARDS_COLUMNS = ("head", "excess", "active", "water", "initial_water", "gain")
BC_CODES = {
    **{"dirichlet": 9, "neumann": 7, "rain": 4, "free_drainage": 13, "seepage": 7, "robin": 5},
    "evaporation": 11,
}
"""What stands for each kind of boundary condition in the fingerprint of `Richards`."""

# From each name in the code to its saved key.
STEPPER_KEYS = {
    **{"next_dt": "wanted", "epsilon": "epsilon"},
    **{"failures": "failures", "failure_time": "trouble"},
}
ESTIMATE_KEYS = {
    **{"spatial": "spatial", "temporal": "temporal", "residual": "residual", "lifting": "aside"},
    **{"final": "closing", "jump": "jump", "size": "size", "final_size": "last_size"},
    **{"roundoff": "noise", "inner": "inner", "caveat": "caveat"},
}


def to_saved_keys(state: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """The values of a `state` under their saved `keys`."""
    return {keys[name]: value for name, value in state.items()}


def from_saved_keys(saved: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """The inverse of `to_saved_keys`."""
    return {name: saved[key] for name, key in keys.items()}
