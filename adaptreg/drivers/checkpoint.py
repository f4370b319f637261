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
from adaptreg.control.time_steps import is_before
from adaptreg.drivers.time_loop import TransientOptions
from adaptreg.fem.dates import Calendar
from adaptreg.fem.time_data import Clock
from adaptreg.io import archive
from adaptreg.io.schema import MAX_RUNS, RunHeader, RunState
from adaptreg.mesh.checksums import VERSION, Checksums
from adaptreg.mesh.domain import Domain, cells_of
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
            "start must be a result of evolve. Unpack a packed one, and give a function as the "
            "problem's initial."
        )
    given, signature = start, _signature(start)
    if saved and _changed_by_callback(saved) and _is_same(signature, _signature(saved)):
        saved = None
    start, name = (saved, "checkpoint") if saved else (given, "start")
    is_foreign = start is not None and not is_refinement_of(root, start.domain.mesh)
    start = archive.onto_domain(start, root, name, loaded=is_foreign)
    earlier = cast(RunHeader, start.continuation if start else {"probe": t_end})
    header, clock = _header(options, first, earlier["probe"]), options.problem._clock
    header["start"] = earlier.get("start") if saved and given is None else signature
    if start is None:
        return Restart(header)
    before = cast(RunState, start.continuation).get("calendar")
    if before and clock.calendar and Calendar(*before) != clock.calendar:
        raise InputError(
            f"{name} counts {Calendar(*before)}, but the problem's TimeSeries count "
            f"{clock.calendar}. Give them origin={before[0]!r}, or cut no rows from the table."
        )
    if saved and _changed_by_callback(saved):
        _check_has_ended(saved, t_end)
        header["callback_changed_data"] = True
    changed = _changes(options, first, header, earlier)
    # A checkpoint may hold the given start itself, or a run that has gone on from it.
    if saved and given and "checksums" in earlier:
        known = earlier["start"], _signature(saved)
        changed += ["start"] * (not any(_is_same(signature, other) for other in known))
    if fatal := [key for key in changed if saved or key in _MUST_MATCH]:
        remedy = "Delete the file, or choose another path" if saved else "Keep those as they were"
        raise InputError(f"{name} comes from a run that differs in: {', '.join(fatal)}. {remedy}.")
    if start.time and start.time > t_end:
        raise InputError(f"t_end is {t_end:g}, but the {name} is already at t = {start.time:g}.")
    if saved:
        _warn_of_differences(options, saved, has_start=given is not None)
    elif missing := _missing_snapshot(options, start):
        warn(root.mesh.comm, f"start is already at t = {start.time:g}, and has no {missing}.")
    # A run whose data or options have changed on the way cannot be repeated from time 0.
    header["runs"] = MAX_RUNS if changed else earlier["runs"]
    header["square"] = None if changed or earlier["t_end"] != t_end else earlier.get("square")
    # A run that is being repeated has not reached all of these again.
    times = [snapshot.time for snapshot in start.snapshots]
    pending = [t for t in earlier.get("inherited_times", []) if (start.time or 0.0) <= t <= t_end]
    header["inherited_times"] = times + [t for t in pending if t not in times]
    same_data = set(changed) <= _settings(options).keys() and not _changed_by_callback(start)
    return Restart(header, start, same_data)


def _header[T: Iterate](
    options: TransientOptions[T],
    first: TransientDiscretization[T],
    probe: float,
    version: int = VERSION,
) -> RunHeader:
    """The header of a run from time 0, with checksums of this `version`."""
    clock, checksums = options.problem._clock, Checksums(cells_of(first.domain), version)
    identity = _settings(options) | {"a TimeSeries": clock.fingerprint()}
    identity |= first.fingerprint([share * probe for share in (0.0, 0.382, 1.0)], checksums)
    times = clock.events.typical_times(_SAMPLED_TIMES).tolist() if clock.is_time_dependent else []
    return RunHeader(
        identity=identity,
        t_end=options.context.t_end,
        probe=probe,
        runs=1,
        samples=(times, _sampled(clock, first, times, version)),
        checksums=version,
    )


def _changes[T: Iterate](
    options: TransientOptions[T],
    first: TransientDiscretization[T],
    header: RunHeader,
    earlier: RunHeader,
) -> list[str]:
    """The names of the options and the data in which this run differs from an `earlier` one."""
    if (version := earlier.get("checksums", 1)) != VERSION:
        header = _header(options, first, earlier["probe"], version)
    changed = _differences(header["identity"], earlier["identity"])
    if "samples" in earlier:
        times, sums = earlier["samples"]
        changed += _differences(_sampled(options.problem._clock, first, times, version), sums)
    return list(dict.fromkeys(changed))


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
    clock: Clock, first: TransientDiscretization[T], times: list[float], version: int
) -> dict[str, Any]:
    """Checksums of the data that change in time, for changes that the identity would miss."""
    sums = first.fingerprint(times, Checksums(cells_of(first.domain), version)) if times else {}
    return sums | {"a TimeSeries": clock.digest()}


def _signature(result: Result | None) -> list[float] | None:
    """The time and the checksums of a run's last solution."""
    if result is None:
        return None
    cells, u = cells_of(result.domain), result.u
    nodal = u.x.array[u.function_space.dofmap.list[: cells.count]]
    return [result.time or 0.0, *Checksums(cells)(nodal)]


def _is_same(first: list[float] | None, second: list[float] | None) -> bool:
    """Whether two signatures differ by no more than solves on other ranks would."""
    if first is None or second is None or len(first) != len(second):
        return False
    scale = max(first[1:])
    return first[0] == second[0] and np.allclose(first[1:], second[1:], rtol=0, atol=1e-8 * scale)


def _changed_by_callback(result: Result) -> bool:
    return cast(RunHeader, result.continuation).get("callback_changed_data", False)


def _check_has_ended(saved: Result, t_end: float) -> None:
    """Refuse to go on with data that may not be those which a callback has left."""
    if (time := saved.time or 0.0) < t_end:
        raise InputError(
            "checkpoint comes from a run whose callback has changed the data, which the file does "
            f"not hold. Set them as they were at t = {time:g}, and also pass the file as "
            "start=ar.load(path)."
        )


def _warn_of_differences[T: Iterate](
    options: TransientOptions[T], saved: Result, *, has_start: bool
) -> None:
    """Say how a checkpoint's run differs from the one that the call would make from time 0."""
    time, earlier = saved.time or 0.0, cast(RunHeader, saved.continuation)
    missing = [snapshot] if (snapshot := _missing_snapshot(options, saved)) else []
    missing += [f"probe {name!r}" for name in options.probes if time and name not in saved.probes]
    faults = [f"has no {', no '.join(missing)}"] * bool(missing)
    if not has_start and earlier.get("start") and earlier["runs"] >= MAX_RUNS:
        faults.append("has gone on from a start, which may have had other data")
    if faults:
        warn(
            options.problem.domain.mesh.comm,
            f"The checkpoint is at t = {time:g}, and {', and '.join(faults)}. "
            "Delete it to run again from the beginning.",
        )


def _missing_snapshot[T: Iterate](options: TransientOptions[T], start: Result) -> str:
    """The first of the `times` that an earlier run has passed without a snapshot, or ""."""
    missing = set(options.times_as_in(start)) - {snapshot.time for snapshot in start.snapshots}
    first = min(missing, default=np.inf)
    return f"snapshot at t = {first:g}" if is_before(first, start.time or 0.0) else ""


def _differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """The names under which two descriptions of a run differ by more than round-off."""

    def agree(one: Any, other: Any) -> bool:
        if not isinstance(one, list) or not isinstance(other, list) or len(one) != len(other):
            return bool(one == other)
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-13 * np.abs(one).max(initial=0)))

    return [name for name in first | second if not agree(first.get(name), second.get(name))]
