"""Search a NumPy function of (x, t) for events, on a grid in time that the steps do not change."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any
from adaptreg.fem.data import DataEntry
from adaptreg.fem.time_events import RESOLUTION, TimeEvents
from adaptreg.fem.time_series import TimeSeries
from adaptreg.mesh.simplex import scattered_points

# The finer grid is taken if the first finds changes at its own scale.
_INTERVALS, _POINTS, _MAX_JUMPS = (2**11, 2**16), 48, 20_000
# As shares of a function's range: a fast change in fourth differences, and the least jump.
_FAST, _MIN_JUMP = 0.02, 1e-3


class _Sample(NamedTuple):
    """A function's `values` at some points at one `time`, and the outcomes of its comparisons."""

    time: float
    values: np.ndarray
    decisions: list[Any]


class _TracedTime(float):
    """A time, or a number computed from it, that records how it compares with others.

    A pulse between two samples leaves no trace in the values, but it does in these decisions.
    """

    decisions: list[Any]
    series: set[TimeSeries] | None = None

    def value_of(self, series: TimeSeries) -> float:
        """The series at this time. Its breaks are known unless the time is a computed one."""
        if self.series is None:
            self.decisions.append(series._index(float(self)))
        else:
            self.series.add(series)
        return series(float(self))


def _traced(name: str) -> Callable[..., Any]:
    plain = getattr(float, name)

    def method(self: _TracedTime, *others: Any) -> Any:
        result = plain(self, *others)
        if isinstance(result, bool):
            self.decisions.append(result)
        elif isinstance(result, float):
            result = _TracedTime(result)
            result.decisions = self.decisions
        return result

    return method


_COMPARISONS = ("lt", "le", "gt", "ge")
_ARITHMETIC = ("abs", "neg", "add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "mod")
for _name in _COMPARISONS + _ARITHMETIC:
    setattr(_TracedTime, f"__{_name}__", _traced(f"__{_name}__"))


def sampled_events(
    entry: DataEntry, function: Callable[[Any, Any], Any], t_end: float
) -> TimeEvents:
    """The events of the `function` behind an entry, from samples at some points. Collective."""
    x, comm, series = _some_points(entry), entry.field.cells.comm, set[TimeSeries]()

    def sample(time: float) -> _Sample:
        traced, values = _TracedTime(time), np.empty(x.shape[1])
        traced.decisions, traced.series = [], series
        try:
            values[:] = function(x, traced)
        except Exception as error:
            raise InputError(f"{entry.field.name} fails at t = {time:.6g}: {error}") from error
        return _Sample(time, values, traced.decisions)

    found = TimeEvents(t_end)
    for count in _INTERVALS:
        entry.features.interval = t_end / count
        with collective_errors(comm), np.errstate(all="ignore"):
            found = _search(sample, series, t_end, count) if x.size else found
        if not global_any(comm, found.scales < 1.5 * t_end / count):
            break
    return TimeEvents.merged(comm.allgather(found))


def _some_points(entry: DataEntry) -> np.ndarray:
    """(3, n), points all over this rank's part of an entry, of which no two share a coordinate."""
    count, wanted = len(entry.where), _POINTS if entry.dim else len(entry.where)
    rows = np.linspace(0, count - 1, wanted if count else 0).astype(int)
    hats = scattered_points(entry.dim, len(rows))
    return np.ascontiguousarray(entry.positions(rows, hats[:, None])[:, 0].T)


def _search(
    sample: Callable[[float], _Sample], series: set[TimeSeries], t_end: float, count: int
) -> TimeEvents:
    times = np.linspace(0, t_end, count + 1)
    samples = [sample(time) for time in times.tolist()]
    values = np.nan_to_num(np.array([s.values for s in samples]), posinf=0.0, neginf=0.0)
    extent = np.ptp(values, axis=0).max() + 1e-9 * np.abs(values).max()
    pairs, shortest = list(pairwise(samples)), RESOLUTION * t_end
    breaks = _changed_decisions(
        sample, [(a, b) for a, b in pairs if a.decisions != b.decisions], shortest
    )
    caveat = "a function of t has more events than can be followed" * (len(breaks) > _MAX_JUMPS)
    breaks += [time for each in series for time in each._breaks.tolist()]
    increments = np.diff(values, axis=0)
    steps = np.pad(np.abs(increments), ((1, 1), (0, 0)), mode="reflect")
    is_suspect = steps[1:-1] > np.maximum(_MIN_JUMP * extent, 3 * np.minimum(steps[:-2], steps[2:]))
    is_suspect &= _free_of_breaks(np.sort(breaks), times, 1, shortest)[:, None]
    for index in np.flatnonzero(is_suspect.any(axis=1))[:_MAX_JUMPS]:
        time, changed = _jump(sample, samples[index], samples[index + 1], shortest)
        if changed > 1 or (changed and values.shape[1] <= 2):
            breaks.append(time)
        elif changed:
            # A front that moves passes one point at a time, which is no event for the run.
            increments[index, is_suspect[index]] = 0.0
    values[1:] = values[0] + np.cumsum(increments, axis=0)
    fast, scales = [], []
    for stride in 2 ** np.arange(int(np.log2(count // 64))):
        is_fast = np.abs(np.diff(values[::stride], 4, axis=0)).max(axis=1) > _FAST * extent
        is_fast &= _free_of_breaks(np.sort(breaks), times[::stride], 4, shortest)
        fast.append(times[::stride][2:-2][is_fast])
        scales.append(np.full(is_fast.sum(), times[stride]))
    return TimeEvents(t_end, np.array(breaks), np.concatenate(fast), np.concatenate(scales), caveat)


def _free_of_breaks(breaks: np.ndarray, times: np.ndarray, width: int, margin: float) -> np.ndarray:
    """Which stretches of `width` intervals between the `times` hold none of the sorted `breaks`."""
    starts, ends = times[:-width] - margin, times[width:] + margin
    return np.searchsorted(breaks, starts) == np.searchsorted(breaks, ends)


def _changed_decisions(
    sample: Callable[[float], _Sample], pairs: list[tuple[_Sample, _Sample]], shortest: float
) -> list[float]:
    """The times between these `pairs` of samples at which the function's decisions change."""
    breaks: list[float] = []
    while pairs and len(breaks) <= _MAX_JUMPS:
        first, last = pairs.pop()
        if last.time - first.time < shortest:
            breaks.append((first.time + last.time) / 2)
            continue
        middle = sample((first.time + last.time) / 2)
        pairs += [
            (a, b) for a, b in ((first, middle), (middle, last)) if a.decisions != b.decisions
        ]
    return breaks


def _jump(
    sample: Callable[[float], _Sample], first: _Sample, last: _Sample, shortest: float
) -> tuple[float, int]:
    """The time of a jump between two samples, and at how many points there is one."""

    def change(pair: tuple[_Sample, _Sample]) -> float:
        return np.abs(pair[1].values - pair[0].values).max()

    least = change((first, last)) / 4
    while last.time - first.time >= shortest:
        middle = sample((first.time + last.time) / 2)
        first, last = max((first, middle), (middle, last), key=change)
        if not change((first, last)) > least:
            return first.time, 0
    return (first.time + last.time) / 2, np.sum(np.abs(last.values - first.values) > 1e-6 * least)
