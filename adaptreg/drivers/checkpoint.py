"""A file that holds the run so far, and the check that an earlier run fits this one."""

import os
from collections.abc import Callable
from time import monotonic
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.paths import as_path
from adaptreg.drivers.time_loop import Plan
from adaptreg.io import archive
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.transfer import is_refinement_of
from adaptreg.result import Result

# Between two writes the run works at least this many times as long as the last one took.
_WORK = 10.0
# What a run must share with the one that it goes on from.
_BINDING = ("kind of problem", "degree", "certify", "soil", "diffusivity")
MOST_RUNS = 3
"""A run that misses its tolerance is repeated from time 0, up to this many runs in all."""


class Checkpoint:
    """The file at a `path`, for a problem on a `domain`. All methods are collective."""

    def __init__(self, path: Any, domain: Domain) -> None:
        self._path, self._domain = as_path(path), domain
        self._comm, self._due = domain.mesh.comm, 0.0

    def read(self) -> Result | None:
        """The run that it holds, if the file is there."""
        if not self._comm.bcast(os.path.exists(self._path)):
            return None
        result = archive.read(self._path, self._comm, onto=self._domain, name="checkpoint").get(
            "result"
        )
        if not isinstance(result, Result) or result.continuation is None:
            raise InputError(
                f"checkpoint: {str(self._path)!r} holds no run of evolve. Choose another path."
            )
        return result

    def write(self, result: Result) -> None:
        """Replace the file."""
        archive.write(self._path, {"result": result}, self._comm)

    def write_if_due(self, result: Callable[[], Result]) -> None:
        """Replace the file, unless that would take too large a share of the time."""
        if self._comm.bcast((began := monotonic()) >= self._due):
            self.write(result())
            self._due = monotonic() + _WORK * (monotonic() - began)


def match_earlier(
    plan: Plan, options: dict[str, Any], start: Any, file: Checkpoint | None
) -> tuple[dict[str, Any], Result | None, list[str]]:
    """What a run notes of itself, the result that it goes on from, and how that run differs."""
    saved, name = file and file.read(), "start"
    if saved is not None:
        start, name = saved, "checkpoint"
    elif start is not None and (not isinstance(start, Result) or start.continuation is None):
        raise InputError(
            "start must be a result of evolve. Give a function as the problem's initial."
        )
    is_foreign = start is not None and not is_refinement_of(plan.root, start.domain.mesh)
    start = archive.onto_domain(start, plan.root, name, loaded=is_foreign)
    kept: Any = (
        start.continuation if start else {"t_end": plan.t_end, "probe": plan.t_end, "runs": 1}
    )
    stage = plan.build(None)
    try:
        identity = options | stage.fingerprint(
            [share * kept["probe"] for share in (0.0, 0.382, 1.0)]
        )
    finally:
        stage.destroy()
    notes = {
        "identity": identity,
        "t_end": plan.t_end,
        "probe": kept["probe"],
        "runs": kept["runs"],
    }
    if start is None:
        return notes, None, []
    changed = _differences(identity, kept["identity"])
    if fatal := [own for own in changed if saved or own in _BINDING]:
        remedy = "Delete the file, or choose another path" if saved else "Keep those as they were"
        raise InputError(f"{name} comes from a run that differs in: {', '.join(fatal)}. {remedy}.")
    if start.time > plan.t_end:
        raise InputError(
            f"t_end is {plan.t_end:g}, but the {name} is already at t = {start.time:g}."
        )
    # A run that a start has steered away from its own data cannot be repeated from time 0.
    return (
        notes | {"square": kept.get("square"), "runs": MOST_RUNS if changed else kept["runs"]},
        start,
        changed,
    )


def _differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """The names under which two descriptions of a run differ by more than round-off."""

    def agree(one: Any, other: Any) -> bool:
        if not isinstance(one, list) or not isinstance(other, list) or len(one) != len(other):
            return bool(one == other)
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-13 * np.abs(one).max(initial=0)))

    return [name for name in first | second if not agree(first.get(name), second.get(name))]
