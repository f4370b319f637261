"""Turn the dates of a table into times. pandas is never imported here, so that it is optional."""

import re
from contextlib import suppress
from datetime import date, datetime, timezone
from typing import Any, NamedTuple

import numpy as np

from adaptreg.common.errors import InputError

SECONDS = {
    **dict.fromkeys(("s", "second"), 1),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("h", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86_400),
    "year": 31_557_600,
}
"""The length of each unit of time."""

_TICK = "datetime64[us]"
# Any other spelling may have the day or the month first.
_ISO = re.compile(r"\s*\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d)?)?\s*")
# The lengths of months, or of days around daylight saving changes, differ by less than this factor.
_GAP = 1.25


class Calendar(NamedTuple):
    """The date of time 0, as ISO text, and the `seconds` in one unit of time."""

    origin: str
    seconds: int

    def dates(self, times: Any) -> np.ndarray:
        """The dates of some `times`, to a millisecond."""
        ticks = np.rint(1e3 * self.seconds * np.asarray(times)).astype("timedelta64[ms]")
        return np.datetime64(self.origin) + ticks

    def times(self, dates: np.ndarray) -> np.ndarray:
        """The times of some `dates`."""
        return (dates - np.datetime64(self.origin)) / np.timedelta64(self.seconds, "s")

    def __str__(self) -> str:
        unit = [name for name, seconds in SECONDS.items() if seconds == self.seconds][-1]
        return f"{unit}s from {self.origin}"


def calendar_of(origin: np.datetime64, unit: str) -> Calendar:
    """The calendar with this `origin`, for a `unit` that is a key of `SECONDS`."""
    return Calendar(describe_date(origin), SECONDS[unit])


def common_calendar(calendars: list[Calendar | None]) -> Calendar | None:
    """The calendar that all series with dates must share, or None if none has dates."""
    first = next(filter(None, calendars), None)
    for other in (calendar for calendar in calendars if calendar not in (None, first)):
        raise InputError(
            f"One TimeSeries counts {first}, and another {other}. Give all one origin and unit."
        )
    return first


def describe_date(moment: np.datetime64 | np.ndarray) -> str:
    """A date as messages show it."""
    return str(np.datetime_as_string(moment, unit="auto"))


def as_dates(given: Any, origin: Any) -> tuple[np.ndarray | None, np.datetime64 | None]:
    """The `given` times and the `origin` as NumPy dates. Either is None if it holds no date.

    Dates with a time zone all get the first one's offset, so that daylight saving makes no gap.
    """
    try:
        items = np.asarray(given)
    except ValueError:
        items = np.zeros(0)
    dates, zone = None, None
    if items.ndim == 1 and items.dtype.kind == "M":
        dates = items.astype(_TICK)
    elif items.ndim == 1 and any(map(_is_date, items[: len(items) * (items.dtype.kind in "OU")])):
        moments = [_moment(item, f"the date in row {row}") for row, item in enumerate(items)]
        offset = next((m.utcoffset() for m in moments if m and m.tzinfo), None)
        zone = None if offset is None else timezone(offset)
        dates = np.array([_local(moment, zone) for moment in moments], dtype=_TICK)
    if origin is None:
        return dates, None
    if np.isnat(first := np.datetime64(_local(_moment(origin, "origin"), zone), "us")):
        raise InputError(f"TimeSeries: origin must be a date, not {origin!r}.")
    return dates, first


def check_dates(dates: np.ndarray, *, allow_gaps: bool) -> None:
    """Refuse missing, repeated and unsorted dates, and gaps. Rows count from 0."""
    for row in np.flatnonzero(np.isnat(dates))[:1]:
        raise InputError(f"TimeSeries: row {row} has no date. Drop it, or fill it in.")
    steps = np.diff(dates).astype(float)

    def place(row: int) -> str:
        return f"row {row + 1} ({describe_date(dates[row + 1])})"

    for row in np.flatnonzero(steps <= 0)[:1]:
        if steps[row] == 0:
            raise InputError(
                f"TimeSeries: {place(row)} repeats the date before it. Keep one value for it."
            )
        raise InputError(
            f"TimeSeries: dates must increase, but {place(row)} follows "
            f"{describe_date(dates[row])}. Sort them, and check that day and month are not swapped."
        )
    if len(steps) and not allow_gaps:
        for row in np.flatnonzero(steps > _GAP * steps.min())[:1]:
            raise InputError(
                f"TimeSeries: there is a gap between {describe_date(dates[row])} and {place(row)}. "
                "Fill it, or pass allow_gaps=True to hold one value across it."
            )


def shifted(dates: np.ndarray, *, forward: bool) -> np.datetime64:
    """The date one interval past the last of two or more, or one before the first."""
    near, far = (dates[-1], dates[-2]) if forward else (dates[0], dates[1])
    for days in (np.timedelta64(0, "D"), np.timedelta64(1, "D")):
        # Monthly values stand at the first or the last day of their months.
        if np.array_equal((dates + days).astype("datetime64[M]"), dates + days):
            months = np.array([near, far]) + days
            months = months.astype("datetime64[M]")
            return (months[0] + (months[0] - months[1])).astype(_TICK) - days
    return near + (near - far)


def _is_date(item: Any) -> bool:
    return isinstance(item, str | date | np.datetime64) or hasattr(item, "to_timestamp")


def _moment(item: Any, name: str) -> datetime | None:
    """A date of any type, or None for a missing one."""
    if hasattr(item, "to_timestamp"):
        item = item.to_timestamp()
    if isinstance(item, np.datetime64):
        item = item.astype(_TICK).item()
    if item is None or (isinstance(item, float | date) and item != item):
        return None
    if isinstance(item, date):
        return item if isinstance(item, datetime) else datetime(item.year, item.month, item.day)
    if isinstance(item, str) and _ISO.fullmatch(item):
        with suppress(ValueError):
            return datetime.fromisoformat(item.strip())
    raise InputError(
        f"TimeSeries: {name} is {str(item)!r}, but times are numbers, or dates like 2024-01-31. "
        "Let pandas read other forms, with to_datetime and its format."
    )


def _local(moment: datetime | None, zone: timezone | None) -> datetime | None:
    if moment is not None and moment.tzinfo and zone:
        moment = moment.astimezone(zone)
    return moment and moment.replace(tzinfo=None)
