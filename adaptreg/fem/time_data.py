"""The clock that sets the data of a transient problem."""

from collections.abc import Callable, Iterator
from copy import copy
from hashlib import sha256
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import warn
from adaptreg.fem.coefficients import Field, as_field
from adaptreg.fem.data import DataEntry
from adaptreg.fem.dates import Calendar, common_calendar, describe_date
from adaptreg.fem.scanning import scan
from adaptreg.fem.time_events import TimeEvents, enclosed_events, moves_events
from adaptreg.fem.time_scanning import sampled_events
from adaptreg.fem.time_series import TIME_NAMES, TimeSeries
from adaptreg.fem.user_functions import call_on_arrays, second_argument
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer

# Names of a second argument that stand for the solution, and those that may.
_UNKNOWNS = ("u", "uh", "u_h", "h", "head", "psi", "temperature", "temp")
_AMBIGUOUS = ("T", "U", "c", "p", "v", "w", "phi", "theta")
# A NumPy function of (x, t) is scanned in space at this many times, and at as many events.
_SCANS = 8
# When a callback changes a function, at most this many earlier sets of features are kept.
_MAX_SCANNED = 64


class Clock:
    """The time that a problem's fields see.

    Attributes:
        symbol: What a function for UFL gets as t.
        is_time_dependent: Whether some datum is a function of t.
        events: Where those functions jump or change fast, as `prepare` has found.
    """

    def __init__(self, cells: Cells) -> None:
        self.symbol, self.is_time_dependent = _Time(cells.mesh, 0.0), False
        self.symbol.mesh, self.symbol.series = cells.mesh, {}
        self.events, self._root = TimeEvents(), self
        self._series: list[tuple[TimeSeries, np.ndarray]] = []
        self._functions: dict[Field, Callable[[Any, Any], Any]] = {}
        self._copies: list[tuple[fem.Constant, fem.Constant]] = []
        self._revision = 0

    @property
    def breakpoints(self) -> np.ndarray:
        """The times at which some datum jumps."""
        series = (series._breaks for series, _ in self._all_series)
        return np.unique(np.concatenate([self.events.breaks, *series]))

    @property
    def time(self) -> float:
        """The time at which the functions of t are now evaluated."""
        return float(self.symbol.value)

    @property
    def calendar(self) -> Calendar | None:
        """The calendar of the series with dates, or None."""
        return common_calendar([series._calendar for series, _ in self._all_series])

    def field(self, datum: Any, name: str, cells: Cells) -> Field:
        """Like `as_field`, also for a `TimeSeries` and for a function of (x, t)."""
        if isinstance(datum, TimeSeries):
            field = as_field(datum(0.0), name, cells)
            self._series.append((datum, field.value))
            return field
        if hasattr(datum, "index") and hasattr(datum, "to_numpy"):
            raise InputError(f"{name} is a pandas table. Pass ar.TimeSeries(series, unit=...).")
        if (argument := second_argument(datum, TIME_NAMES)) is None:
            return as_field(datum, name, cells)
        message = (
            f"{name} takes (x, {argument}), but its second argument gets the time, not the "
            "solution, on which this datum cannot depend. If you mean the time, name it t. An "
            "inflow that depends on the solution is a robin."
        )
        if argument in _UNKNOWNS:
            raise InputError(message)
        if argument in _AMBIGUOUS:
            warn(cells.comm, message)
        self.is_time_dependent = True
        field = as_field(self._at_current_time(datum), name, cells, arguments="(x, t)")
        self._functions[field] = datum
        return field

    def prepare(self, entries: list[DataEntry], t_end: float) -> None:
        """Search the problem's `entries` for events up to `t_end`, before a run. Collective."""
        found, calendar = [TimeEvents(t_end)], self.calendar
        end = min((series._end for series, _ in self._all_series), default=np.inf)
        if end < t_end * (1 - 1e-9):
            date = f" ({describe_date(calendar.dates(end))})" if calendar else ""
            warn(
                self.symbol.mesh.comm,
                f"A TimeSeries ends at t = {end:g}{date}, before t_end = {t_end:g}. Its last value "
                "holds from then on.",
            )
        for entry in entries:
            entry.features.forget()
        for entry in (varying := [e for e in entries if e.field in self._functions]):
            if entry.field.is_ufl:
                found += self._enclosed_events(entry, t_end)
            else:
                found.append(sampled_events(entry, self._functions[entry.field], t_end))
        self.events = events = TimeEvents.merged(found)
        for entry in (e for e in varying if e.field.is_black_box and e.dim):
            for time in events.typical_times(_SCANS):
                self.set(time)
                scan(entry, 1 / (4 * _SCANS))
        self.set(0.0)

    def set(self, time: float, within: float | None = None) -> tuple[float, ...]:
        """Evaluate the data at this `time`, on the same side of any jump as the time `within`.

        Returns:
            A key for caches: the data are equal whenever it is. All its numbers but the first
            change only at jumps.
        """
        within = time if within is None else within
        values, interval = [], 0
        if self.is_time_dependent:
            self.symbol.value, interval = self.events.beside_break(time, within)
        for series, value in self._all_series:
            values.append(series(within))
            value[()] = values[-1]
        for constant, finer in self._copies:
            finer.value = constant.value
        return time * self.is_time_dependent, interval, self.revision, *values

    def state_of(self, field: Field, key: tuple[float, ...]) -> tuple[float, ...]:
        """A key for this `field` alone, given the `key` from `set` for all data."""
        if isinstance(field.value, np.ndarray):
            return (float(field.value),)
        return key if self.is_function_of_time(field) else key[2:3]

    def is_function_of_time(self, field: Field) -> bool:
        """Whether a field, or the field from which it was refined, is a function of t."""
        return any(field.name == known.name for known in self._functions)

    def series_of(self, field: Field) -> TimeSeries | None:
        """The series that a field follows, if it does."""
        return next((series for series, value in self._series if value is field.value), None)

    def peak(self, field: Field) -> float:
        """The largest value of a time series, ∞ for a function of t, and 0 for other fields."""
        if (series := self.series_of(field)) is not None:
            return float(series.values.max())
        return np.inf if self.is_function_of_time(field) else 0.0

    def note_change(self, entry: DataEntry) -> None:
        """Record that the user has changed a datum, which jumps and may have new features."""
        self._root._revision += 1
        if entry.field.is_black_box and entry.dim:
            del entry.features.scanned[_MAX_SCANNED:]
            scan(entry, 1 / (4 * _SCANS))

    def refined(self, transfer: Transfer) -> "Clock":
        """The clock that also sets the fields on a finer mesh."""
        finer, constants = copy(self), (self.symbol, *self.symbol.series.values())
        finer._copies = [(constant, transfer.expression(constant)) for constant in constants]
        return finer

    @property
    def revision(self) -> int:
        """How often a callback has changed a datum."""
        return self._root._revision

    def fingerprint(self) -> list[float]:
        """A checksum of each series that was given as a datum. The saved format fixes it."""
        return [float(np.abs(s.values) @ (1 + np.abs(s.times))) for s, _ in self._series]

    def digest(self) -> str:
        """A digest of all series, also of those that functions call, which any change alters."""
        arrays = (
            array for series, _ in self._all_series for array in (series.times, series.values)
        )
        return sha256(b"".join(array.astype("<f8").tobytes() for array in arrays)).hexdigest()

    def _enclosed_events(self, entry: DataEntry, t_end: float) -> Iterator[TimeEvents]:
        """The events of a UFL datum, which may call series."""
        tape, symbol = entry.field.tape, self.symbol
        constants = {id(constant) for _, constant, _ in tape.constants}
        called = {s: value for s, value in symbol.series.items() if id(value) in constants}
        moving = [s for s, value in called.items() if moves_events(tape, symbol, value)]
        others = [s for s in called if s not in moving]
        ends = np.unique(np.hstack([0, t_end, *(s._breaks for s in moving)]).clip(0, t_end))
        for start, end in pairwise(ends.tolist()):
            self.set((start + end) / 2)
            # A small factor or a large summand can hide an event, so both extremes are searched.
            for extreme in (np.argmin, np.argmax)[: 1 + bool(others)]:
                for series in others:
                    called[series].value = series.values[extreme(np.abs(series.values))]
                yield enclosed_events(entry, symbol, t_end, (start, end))

    @property
    def _all_series(self) -> list[tuple[TimeSeries, np.ndarray]]:
        called = self.symbol.series
        return self._series + [(s, c.value) for s, c in called.items()] if called else self._series

    def _at_current_time(self, function: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
        def of_x(x: Any) -> Any:
            if isinstance(x, np.ndarray):
                return call_on_arrays(function, x, self.time) * np.ones(x.shape[1])
            return function(x, self.symbol)

        return of_x


class _Time(fem.Constant):
    """A constant that refuses to be a number, since math.sin(t) would freeze it unnoticed.

    Attributes:
        series: For each series that was called with it, the constant that holds its value.
    """

    mesh: Any
    series: dict[TimeSeries, fem.Constant]

    def value_of(self, series: TimeSeries) -> fem.Constant:
        """The series at this time."""
        return self.series.setdefault(series, fem.Constant(self.mesh, series(0.0)))

    def __float__(self) -> float:
        raise TypeError("t is symbolic")

    def __complex__(self) -> complex:
        raise TypeError("t is symbolic")
