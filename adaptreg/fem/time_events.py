"""The times at which data jump or change fast, and their search by interval arithmetic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from adaptreg.common.mpi import global_min_max
from adaptreg.fem.data import DataEntry
from adaptreg.fem.enclosure import HIGH, LOW, Inputs, enclose
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.tape import Op, Tape

RESOLUTION = 1e-13
"""Jumps are located to this share of the run."""
# Data beside a jump are taken this share of the run away from it.
_OFFSET = 3e-12
_FIRST_INTERVALS, _MAX_INTERVALS = 64, 300_000
# On one interval, a function may move this share of its range away from its middle value.
_MAX_CHANGE = 0.25
# A step may be this many time scales long, plus this share of its distance from the event.
_STEP_LENGTH, _GRADING = 2.0, 0.5
# The most bisections of the boxes in space and time, and the largest number of boxes.
_MAX_LEVELS, _MAX_BOXES = 24, 20_000
type _Period = tuple[float, float]
type _Ranges = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class TimeEvents:
    """The jumps and fast changes of the data up to `t_end`, which no time step may skip.

    Attributes:
        breaks: The sorted times of jumps and kinks.
        times: The sorted times at which a datum changes fast.
        scales: The time scale of each of those changes.
        caveat: Why an event may have been missed, or "".
    """

    t_end: float = 0.0
    breaks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scales: np.ndarray = field(default_factory=lambda: np.zeros(0))
    caveat: str = ""

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """The events of all `parts`, which need not be sorted."""
        t_end, names = parts[0].t_end, ("breaks", "times", "scales")
        breaks, times, scales = (
            np.concatenate([getattr(p, name) for p in parts]) for name in names
        )
        # A jump at 0.3 is found within round-off of it.
        rounded = np.round(breaks, 10 - int(np.floor(np.log10(t_end))))
        breaks = np.sort(
            np.where(np.abs(rounded - breaks) <= 2 * RESOLUTION * t_end, rounded, breaks)
        )
        breaks = breaks[np.diff(breaks, prepend=-np.inf) > 4 * RESOLUTION * t_end]
        order, caveat = np.argsort(times), next((p.caveat for p in parts if p.caveat), "")
        return cls(t_end, breaks, times[order], scales[order], caveat)

    def beside_break(self, time: float, within: float) -> tuple[float, int]:
        """The `time`, moved off any break toward `within`, and the number of earlier breaks."""
        if len(self.breaks) == 0:
            return time, 0
        count, offset = int(np.searchsorted(self.breaks, within)), _OFFSET * self.t_end
        if count:
            time = max(time, min(self.breaks[count - 1] + offset, within))
        if count < len(self.breaks):
            time = min(time, max(self.breaks[count] - offset, within))
        return time, count

    def max_step(self, time: float) -> float:
        """The longest step from `time` that is short enough for all fast changes near it."""
        if len(self.times) == 0:
            return np.inf
        count, (earlier, later) = np.searchsorted(self.times, time), self._envelopes
        return float(min(earlier[count] + _GRADING * time, later[count] - _GRADING * time))

    def parts(self, time: float, end: float) -> float:
        """The length of [`time`, `end`] over the shortest time scale in it, or 0 without any."""
        scales = self.scales[slice(*np.searchsorted(self.times, [time, end]))]
        return float((end - time) / scales.min(initial=np.inf))

    def typical_times(self, count: int) -> np.ndarray:
        """`count` evenly spaced times, and up to as many in short pulses and fast changes."""
        ends = np.concatenate([[0.0], self.breaks, [self.t_end]]).clip(0, self.t_end)
        lengths = np.concatenate([np.diff(ends), self.scales])
        times = np.concatenate([(ends[1:] + ends[:-1]) / 2, self.times])
        short = np.sort(times[(lengths > 0) & (lengths < self.t_end / count)])
        spread = (np.arange(count) + 0.5) / count * self.t_end
        return np.union1d(spread, short[:: 1 + len(short) // (count + 1)])

    @cached_property
    def _envelopes(self) -> tuple[np.ndarray, np.ndarray]:
        steps, distances = _STEP_LENGTH * self.scales, _GRADING * self.times
        earlier = np.minimum.accumulate(np.append(np.inf, steps - distances))
        return earlier, np.minimum.accumulate(np.append(steps + distances, np.inf)[::-1])[::-1]


def enclosed_events(entry: DataEntry, symbol: Any, t_end: float, period: _Period) -> TimeEvents:
    """The events in a `period` of a UFL datum with the constant `symbol` as its time. Collective.

    Each comparison and each elementary function in it is enclosed over all of space, both on an
    interval of time and at its middle. Where the two differ, the interval is bisected.
    """
    tape = entry.field.tape
    operations, is_timed = tape.operations.copy(), _dependents(tape, symbol)
    operations[is_timed[:-1] & (operations[:, 0] <= Op.PARAMETER), :2] = Op.VARIABLE, 6
    # Bessel functions are searched like the sine, which has their time scale.
    is_bessel = operations[:, 0] == Op.BESSEL
    operations[is_bessel] = operations[is_bessel][:, [0, 2, 3, 3]]
    operations[is_bessel, 0] = Op.SIN
    tape, (middles, spreads) = replace(tape, operations=operations), _extent(entry)

    def ranges_of(is_wanted: np.ndarray) -> _Ranges:
        nodes = [*np.flatnonzero(is_timed[:-1] & is_wanted), 0]

        def ranges(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
            corners = np.tile(middles[:7], (len(starts), 2, 1))
            corners[:, 0, 6], corners[:, 1, 6] = starts, ends
            inputs = Inputs(corners, np.tile(middles[7:], (len(starts), 1)), spreads)
            return enclose(tape, inputs, nodes).rows[:, :-1, : HIGH + 1]

        return ranges

    count = int(np.ceil(_FIRST_INTERVALS * (period[1] - period[0]) / t_end))
    knots, ops = np.linspace(*period, count + 1), operations[:, 0]
    breaks, are_all = _jumps(ranges_of((ops == Op.STEP) | (ops == Op.KINK)), knots)
    knots = np.union1d(knots, breaks.clip(*period))
    with np.errstate(invalid="ignore", over="ignore"):
        times, scales, is_resolved = _fast_changes(ranges_of(ops >= Op.MAXIMUM), knots)
        for node in _nodes_with_moving_features(tape, is_timed):
            more = _crossing_events(tape, node, middles, spreads, t_end, period, breaks)
            times, scales = np.hstack([[times, scales], more])
    caveat = f"{entry.field.name} has more events in time than can be followed"
    return TimeEvents(t_end, breaks, times, scales, caveat * (not (are_all and is_resolved)))


def moves_events(tape: Tape, symbol: Any, constant: Any) -> bool:
    """Whether the events of a datum with the time `symbol` depend on the value of a `constant`."""
    has_both = (_dependents(tape, symbol) & _dependents(tape, constant))[:-1]
    ops = tape.operations[has_both, 0]
    return bool(((ops > Op.MULTIPLY) & (ops != Op.SELECT)).any())


def _dependents(tape: Tape, constant: Any) -> np.ndarray:
    """Which nodes depend on a UFL constant. A last entry, which is False, serves for no operand."""
    depends = np.zeros(len(tape.operations) + 1, dtype=bool)
    depends[[node for node, other, _ in tape.constants if other is constant]] = True
    for node, (op, *operands) in enumerate(tape.operations):
        depends[node] |= op > Op.PARAMETER and depends[operands].any()
    return depends


def _nodes_with_moving_features(tape: Tape, is_timed: np.ndarray) -> list[int]:
    """The nodes that combine a function of x and t, whose features may move, with another of x."""
    varies, moves = np.zeros((2, len(is_timed)), dtype=bool)
    found = []
    for node, (op, *operands) in enumerate(tape.operations):
        if op <= Op.PARAMETER:
            varies[node] = op > Op.NUMBER and not is_timed[node]
            continue
        varies[node] = varies[operands].any()
        moves[node] = moves[operands].any() or (
            op > Op.MULTIPLY and op != Op.SELECT and varies[node] and is_timed[node]
        )
        if op > Op.ADD and moves[node] and (op >= Op.POWER or varies[operands].sum() > 1):
            found.append(node)
    return found


def _crossing_events(
    tape: Tape,
    node: int,
    middles: np.ndarray,
    spreads: np.ndarray,
    t_end: float,
    period: _Period,
    breaks: np.ndarray,
) -> np.ndarray:
    """The times and scales (2, n) of the short periods in which a node changes sharply somewhere.

    When a moving peak crosses a fixed region, the enclosure over all of space is the same at all
    times. So boxes in space and time are bisected, and kept while the node covers much of its range
    on them.
    """
    boxes, spreads = middles[None].copy(), spreads.copy()
    boxes[0, 6], spreads[6] = np.mean(period), np.ptp(period) / 2
    axes = [axis for axis in (0, 1, 2, 6) if spreads[axis] > 0]
    found, threshold = np.zeros((2, 0)), 0.0
    for _ in range(_MAX_LEVELS):
        inputs = Inputs(np.repeat(boxes[:, None, :7], 2, axis=1), boxes[:, 7:], spreads)
        rows = enclose(tape, inputs, [node]).rows[:, 0]
        widths = rows[:, HIGH] - rows[:, LOW]
        threshold = threshold or _MAX_CHANGE * widths[0]
        if len(boxes := boxes[widths > threshold]) == 0:
            break
        times, half = np.unique(boxes[:, 6]), spreads[6]
        gaps = np.diff(times) > 3 * half
        starts, ends = times[np.append(True, gaps)] - half, times[np.append(gaps, True)] + half
        # A jump in time is an event already.
        is_new = np.searchsorted(breaks, starts - half) == np.searchsorted(breaks, ends + half)
        is_new &= ends - starts < t_end / 8
        starts, lengths = starts[is_new, None], (ends - starts)[is_new, None]
        quarters = np.broadcast_arrays(starts + lengths * (np.arange(4) + 0.5) / 4, lengths / 4)
        found = np.reshape(quarters, (2, -1))
        if len(boxes) << len(axes) > _MAX_BOXES:
            break
        for axis in axes:
            spreads[axis] /= 2
            shift = spreads[axis] * (np.arange(len(spreads)) == axis)
            boxes = np.vstack([boxes - shift, boxes + shift])
    return found


def _extent(entry: DataEntry) -> tuple[np.ndarray, np.ndarray]:
    """The middle and half the width of the range of each variable, of t and of each parameter."""
    x, comm = entry.vertices(np.arange(len(entry.where))).reshape(-1, 3), entry.field.cells.comm
    bounds = [
        global_min_max(comm, column) for column in (*x.T, *PointwiseDatum(entry).parameters.T)
    ]
    lows, highs = np.nan_to_num(
        [*bounds[:3], *[(0, 1)] * 3, (0, 0), *bounds[3:]], posinf=0, neginf=0
    ).T
    return (lows + highs) / 2, (highs - lows) / 2


def _halves(starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    middles = (starts + ends) / 2
    return np.append(starts, middles), np.append(middles, ends)


def _jumps(ranges: _Ranges, knots: np.ndarray) -> tuple[np.ndarray, bool]:
    """The times at which comparisons change, and whether these are all."""
    starts, ends, shortest = knots[:-1], knots[1:], RESOLUTION * knots[-1]
    while 0 < len(starts) <= _MAX_INTERVALS:
        # Intervals overlap, so that none of their ends hides a jump.
        middles, whole = (starts + ends) / 2, ranges(starts - shortest / 4, ends + shortest / 4)
        is_open = (whole != ranges(middles, middles)).any(axis=(1, 2))
        if ends[0] - starts[0] < shortest:
            return middles[is_open], True
        starts, ends = _halves(starts[is_open], ends[is_open])
    return np.zeros(0), len(starts) == 0


def _fast_changes(ranges: _Ranges, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """The middles and lengths of the intervals that had to be cut, and whether they resolve all."""
    offset, lowest, highest = _OFFSET * knots[-1], np.inf, -np.inf
    is_long = np.diff(knots) > 4 * offset
    # The first pass finds the range of each function, and which of them have a pole.
    for _ in range(2):
        starts, ends, found = knots[:-1][is_long] + offset, knots[1:][is_long] - offset, []
        while 0 < len(starts) <= _MAX_INTERVALS:
            middles, whole = (starts + ends) / 2, ranges(starts, ends)
            middle, is_short = ranges(middles, middles), ends - starts < offset
            seen = np.where(np.isfinite(middle), middle, np.nan)
            lowest = np.fmin(lowest, np.fmin.reduce(seen, axis=(0, 2)))
            highest = np.fmax(highest, np.fmax.reduce(seen, axis=(0, 2)))
            allowed = _MAX_CHANGE * (highest - lowest) + 1e-9 * np.abs(highest)
            moves = (np.abs(whole - middle) > allowed[:, None]).any(axis=2)
            highest[moves[is_short].any(axis=0)] = np.inf
            is_open = moves.any(axis=1) & ~is_short
            found.append(np.array([middles, ends - starts])[:, ~is_open])
            starts, ends = _halves(starts[is_open], ends[is_open])
    times, scales = np.hstack([*found[1:], np.array([(starts + ends) / 2, ends - starts])])
    return times, scales, len(starts) == 0
