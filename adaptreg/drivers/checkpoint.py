"""A file that holds the run so far, and the check that an earlier run fits this one."""

import errno
import os
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple, cast

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import warn
from adaptreg.common.paths import as_path
from adaptreg.control.loop import Iterate
from adaptreg.drivers.time_loop import TransientOptions
from adaptreg.fem.dates import Calendar
from adaptreg.fem.time_data import Clock
from adaptreg.io import archive
from adaptreg.io.schema import MAX_RUNS, RunHeader, RunState
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.transfer import is_refinement_of
from adaptreg.problems.base import TransientDiscretization
from adaptreg.result import Result

# Between two writes the run works at least this many times as long as the last one took.
_WRITE_INTERVAL = 10.0
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Functions of time are compared at this many times, and at up to as many events.
_SAMPLED_TIMES = 8
# What a run must share with the one that it continues.
_MUST_MATCH = (
    "kind of problem",
    "axisymmetric",
    "degree",
    "certify",
    "soil",
    "diffusivity",
    "capacity",
)


class Checkpoint:
    """The file at a `path`, for a problem on a `domain`. All methods are collective."""

    def __init__(self, path: Any, domain: Domain) -> None:
        self._path, self._domain = as_path(path), domain
        self._comm, self._due, self._has_failed = domain.mesh.comm, 0.0, False

    def read(self) -> Result | None:
        """The run that the file holds, or None if there is no file."""
        if not self._comm.bcast(os.path.exists(self._path)):
            return None
        contents = archive.read(self._path, self._comm, onto=self._domain, name="checkpoint")
        result = contents.get("result")
        if not isinstance(result, Result) or result.continuation is None:
            raise InputError(
                f"checkpoint: {str(self._path)!r} holds no run of evolve. Choose another path."
            )
        return result

    def write(self, result: Result) -> None:
        """Replace the file. If that fails, the run goes on with a warning.

        Raises:
            InputError: If the first write fails for another reason than a full disk.
        """
        try:
            archive.write(self._path, {"result": result}, self._comm)
        except InputError as error:
            is_full = self._comm.bcast(getattr(error.__cause__, "errno", None) in _DISK_FULL)
            if not (self._due or is_full):
                raise
            # The last failure matters most, since the file then lacks the end of the run.
            if not self._has_failed or result.converged:
                cause = str(error).removeprefix("path: ")
                warn(
                    self._comm,
                    f"checkpoint: {cause} The run is unharmed, and any earlier file is kept.",
                )
            self._has_failed = True
        else:
            self._has_failed = False

    def write_if_due(self, result: Callable[[], Result]) -> None:
        """Replace the file, unless that would take too large a share of the time."""
        if self._comm.bcast((began := monotonic()) >= self._due):
            self.write(result())
            self._due = monotonic() + _WRITE_INTERVAL * (monotonic() - began)


class Restart(NamedTuple):
    """The `header` of a run, the `result` that it continues, and whether that had the same data."""

    header: RunHeader
    result: Result | None = None
    same_data: bool = True


def find_restart[T: Iterate](
    options: TransientOptions[T],
    first: TransientDiscretization[T],
    start: Result | None,
    file: Checkpoint | None,
) -> Restart:
    """The run in the `file`, or else the `start`, if it fits the problem of `first`. Collective."""
    saved, root, t_end = file and file.read(), options.problem.domain, options.context.t_end
    if start is not None and (not isinstance(start, Result) or start.continuation is None):
        raise InputError(
            "start must be a result of evolve. Give a function as the problem's initial."
        )
    given, (start, name) = start, (saved, "checkpoint") if saved else (start, "start")
    is_foreign = start is not None and not is_refinement_of(root, start.domain.mesh)
    start = archive.onto_domain(start, root, name, loaded=is_foreign)
    earlier = cast(RunHeader, start.continuation if start else {"probe": t_end})
    probe, settings = earlier["probe"], _settings(options)
    identity = settings | {"a TimeSeries": options.problem._clock.fingerprint()}
    identity |= first.fingerprint([fraction * probe for fraction in (0.0, 0.382, 1.0)])
    header = RunHeader(identity=identity, t_end=t_end, probe=probe, runs=1)
    clock = options.problem._clock
    times = clock.events.typical_times(_SAMPLED_TIMES).tolist() if clock.is_time_dependent else []
    header["samples"] = times, _sampled(clock, first, times)
    header["start"] = earlier.get("start") if saved and given is None else _signature(given)
    if start is None:
        return Restart(header)
    before = cast(RunState, start.continuation).get("calendar")
    calendar = clock.calendar
    if before and calendar and Calendar(*before) != calendar:
        raise InputError(
            f"{name} counts {Calendar(*before)}, but the problem's TimeSeries count {calendar}. "
            f"Give them origin={before[0]!r}, or cut no rows from the table."
        )
    changed = _differences(identity, earlier["identity"])
    if "samples" in earlier:
        times, sums = earlier["samples"]
        more = _differences(_sampled(clock, first, times), sums)
        changed = list(dict.fromkeys(changed + more))
    # A checkpoint may hold the given start itself, or a run that has gone on from it.
    if saved and given and "start" in earlier:
        changed += ["start"] * (_signature(given) not in (earlier["start"], _signature(saved)))
    if fatal := [key for key in changed if saved or key in _MUST_MATCH]:
        remedy = "Delete the file, or choose another path" if saved else "Keep those as they were"
        raise InputError(f"{name} comes from a run that differs in: {', '.join(fatal)}. {remedy}.")
    if start.time and start.time > t_end:
        raise InputError(f"t_end is {t_end:g}, but the {name} is already at t = {start.time:g}.")
    if saved:
        _warn_of_missing_output(options, saved)
    # A run whose data or options have changed on the way cannot be repeated from time 0.
    header["runs"] = MAX_RUNS if changed else earlier["runs"]
    header["square"] = None if changed or earlier["t_end"] != t_end else earlier.get("square")
    return Restart(header, start, set(changed) <= settings.keys())


def _settings[T: Iterate](options: TransientOptions[T]) -> dict[str, Any]:
    """The options by their saved keys, which errors show."""
    context, kind = options.context, type(options.problem).__name__
    return {
        **{"kind of problem": kind, "degree": context.degree, "certify": context.certify},
        **{"dt": options.dt, "tol": context.tolerance.tol, "rtol": context.tolerance.rtol},
        **{"refine": options.refine, "linearization": repr(context.scheme)},
        # Older files have no such key, which counts as None.
        "time_degree": context.time_degree or None,
        "axisymmetric": options.problem.domain.axisymmetric or None,
    }


def _sampled[T: Iterate](
    clock: Clock, first: TransientDiscretization[T], times: list[float]
) -> dict[str, Any]:
    """Checksums of the data that change in time, for changes that the identity would miss."""
    return (first.fingerprint(times) if times else {}) | {"a TimeSeries": clock.digest()}


def _signature(result: Result | None) -> list[float] | None:
    """Numbers that tell a run from others, and that survive saving."""
    if result is None:
        return None
    return [result.time or 0.0, len(result.history), float(np.nan_to_num(result.estimate.bound))]


def _warn_of_missing_output[T: Iterate](options: TransientOptions[T], saved: Result) -> None:
    time = saved.time or 0.0
    lost = {t for t in options.times if t < time} - {s.time for s in saved.snapshots}
    missing = [f"snapshot at t = {t:g}" for t in sorted(lost)[:1]]
    missing += [f"probe {name!r}" for name in options.probes if time and name not in saved.probes]
    if missing:
        warn(
            options.problem.domain.mesh.comm,
            f"The checkpoint is at t = {time:g}, and has no {', no '.join(missing)}. "
            "Delete it to run again from the beginning.",
        )


def _differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """The names under which two descriptions of a run differ by more than round-off."""

    def agree(one: Any, other: Any) -> bool:
        if not isinstance(one, list) or not isinstance(other, list) or len(one) != len(other):
            return bool(one == other)
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-13 * np.abs(one).max(initial=0)))

    return [name for name in first | second if not agree(first.get(name), second.get(name))]
