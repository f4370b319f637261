"""Data that are constant between given times, and arithmetic that keeps those times."""

import operator
import re
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from adaptreg.common.errors import InputError, check_choice
from adaptreg.fem.dates import (
    SECONDS,
    as_dates,
    calendar_of,
    check_dates,
    common_calendar,
    describe_date,
    shifted,
)
from adaptreg.fem.user_functions import second_argument

TIME_NAMES = ("t", "time")
# A first time that exceeds this many intervals is probably a date written as a number.
_FAR = 1000
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_Operator = Callable[[Any, Any], Any]


class _Arithmetic(ABC):
    """Sums and products of a datum in time with other data."""

    # NumPy's numbers then leave a product to this class.
    __array_ufunc__ = None

    @abstractmethod
    def _combined(self, operation: _Operator, other: Any) -> Any: ...

    def __add__(self, other: Any) -> Any:
        return self._combined(operator.add, other)

    def __mul__(self, other: Any) -> Any:
        return self._combined(operator.mul, other)

    def __sub__(self, other: Any) -> Any:
        return self._combined(operator.sub, other)

    def __truediv__(self, other: Any) -> Any:
        return self._combined(operator.truediv, other)

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __neg__(self) -> Any:
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


class TimeSeries(_Arithmetic):
    """A datum that is piecewise constant in time.

    Time steps end exactly where its value changes. This also holds if a function of (x, t) calls
    the series, or if the series is added to another datum or multiplied by one.

    Args:
        times: Increasing numbers or dates. It may also be a pandas `Series`, whose index gives the
            times and whose entries give the values.
        values: One number for each time, unless `times` is a `Series`. The values are never
            converted: a rate must be given per `unit`, whatever the spacing of the dates.
        unit: The problem's unit of time, to which dates are converted: "s", "min", "h", "day" or
            "year".
        origin: The date of time 0. By default it is the date from which the first value holds.
        holds: "from" if each value holds from its time up to the next time. "until" if it holds
            from the previous time up to its own, as in most weather tables.
        allow_gaps: Whether dates may be unevenly spaced.

    Attributes:
        times: The time from which each value holds, as an array of numbers.
        values: The values, as an array.

    Raises:
        InputError: For a missing value, a gap, or a date out of order. The message names the row,
            counted from 0.
    """

    def __init__(
        self,
        times: Any,
        values: ArrayLike | None = None,
        *,
        unit: str = "day",
        origin: Any = None,
        holds: str = "from",
        allow_gaps: bool = False,
    ) -> None:
        check_choice("TimeSeries: holds", holds, ("from", "until"))
        check_choice("TimeSeries: unit", unit, SECONDS)
        times, values = _columns(times, holds) if values is None else (times, values)
        if getattr(getattr(times, "dtype", None), "kind", "") == "m":
            times = np.asarray(times) / np.timedelta64(SECONDS[unit], "s")
        dates, origin = as_dates(times, origin)
        if dates is None:
            self.times, self._end = _intervals(_numbers("times", times), holds)
        elif len(dates) < 1 + (holds == "until"):
            raise InputError(f"TimeSeries: {len(dates)} dates are too few for one interval.")
        else:
            check_dates(dates, allow_gaps=allow_gaps)
            starts, last = dates, None
            if holds == "until":
                starts, last = np.append(shifted(dates, forward=False), dates[:-1]), dates[-1]
            elif len(dates) > 1 and not allow_gaps:
                last = shifted(dates, forward=True)
            calendar = calendar_of(origin := starts[0] if origin is None else origin, unit)
            if origin < starts[0]:
                raise InputError(
                    f"TimeSeries: the first value holds from {describe_date(starts[0])}, but a run "
                    f"starts at the origin, {calendar.origin}. Choose a later one."
                )
            self.times = calendar.times(starts)
            self._end = np.inf if last is None else float(calendar.times(last))
        self._calendar = None if origin is None else calendar_of(origin, unit)
        self.values = _numbers("values", values, dates)
        if len(self.times) != len(self.values):
            raise InputError(
                f"TimeSeries: there are {len(self.times)} times and {len(self.values)} values. "
                "Give one value for each time."
            )
        self.times.flags.writeable = False

    def __call__(self, time: Any) -> Any:
        """The value at `time`: a number, an array, or the t of a function of (x, t)."""
        # A run must learn of each series that such a function calls.
        if hasattr(time, "value_of"):
            return time.value_of(self)
        if isinstance(time, ufl.core.expr.Expr):
            return _conditional(time, self.times.tolist(), self.values.tolist())
        if isinstance(time, float):
            return self.values.item(max(bisect_right(self.times.data, time) - 1, 0))
        values = self.values[self._index(time)]
        return values if np.ndim(values) else float(values)

    def __repr__(self) -> str:
        return f"TimeSeries({self.times!r}, {self.values!r})"

    @property
    def _breaks(self) -> np.ndarray:
        return self.times[1:][np.diff(self.values) != 0]

    def _index(self, time: ArrayLike) -> Any:
        return np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)

    def _combined(self, operation: _Operator, other: Any) -> Any:
        if isinstance(other, Real):
            other = TimeSeries(self.times[:1], [float(other)])
        if isinstance(other, TimeSeries):
            times = np.union1d(self.times, other.times)
            series = TimeSeries(times, operation(self(times), other(times)))
            series._calendar = common_calendar([self._calendar, other._calendar])
            series._end = min(self._end, other._end)
            return series
        return _Combination(operation, self, other)


class _Combination(_Arithmetic):
    """A function of (x, t) that joins two data."""

    def __init__(self, operation: _Operator, *data: Any) -> None:
        self._operation, self._data = operation, data

    def __call__(self, x: Any, t: Any) -> Any:
        return self._operation(*(_value(datum, x, t) for datum in self._data))

    def _combined(self, operation: _Operator, other: Any) -> Any:
        return _Combination(operation, self, other)


def _value(datum: Any, x: Any, t: Any) -> Any:
    if isinstance(datum, TimeSeries):
        return datum(t)
    if not callable(datum) or isinstance(datum, ufl.core.expr.Expr):
        return datum
    return datum(x) if second_argument(datum, TIME_NAMES) is None else datum(x, t)


def _conditional(time: Any, times: list[float], values: list[float]) -> Any:
    """The series in UFL, as a binary search."""
    if (half := len(times) // 2) == 0:
        return values[0]
    before = _conditional(time, times[:half], values[:half])
    return ufl.conditional(
        time < times[half], before, _conditional(time, times[half:], values[half:])
    )


def _columns(series: Any, holds: str) -> tuple[Any, Any]:
    """The index and the values of a pandas `Series`."""
    if getattr(series, "ndim", 0) != 1 or not hasattr(series, "index"):
        raise InputError(
            "TimeSeries needs times and values, or a pandas Series, not only a "
            f"{type(series).__name__}.{' Choose one of its columns.' * hasattr(series, 'columns')}"
        )
    if holds == "until" and type(series.index).__name__ == "RangeIndex" and 0 in series.index:
        raise InputError(
            "TimeSeries: the index of the Series counts its rows from 0, so the first value would "
            "never hold. Make the column of dates or times its index."
        )
    return series.index, series


def _intervals(times: np.ndarray, holds: str) -> tuple[np.ndarray, float]:
    """The times from which the values hold, and the end of the last value's interval, or ∞."""
    for index in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"TimeSeries: times must increase, but {times[index + 1]:g} follows {times[index]:g}, "
            f"in row {index + 1}."
        )
    # Dates such as 20240131, or a spreadsheet's day numbers, must not pass for times.
    if len(times) > 2 and times[0] > _FAR * np.median(np.diff(times)):
        raise InputError(
            f"TimeSeries: times start at {times[0]:.10g}, long after the time 0. If they are "
            "dates, let pandas read them, with to_datetime. Otherwise add a value for time 0."
        )
    if holds == "until":
        return np.append(0.0 if times[0] > 0 else times[0] - 1, times[:-1]), float(times[-1])
    if times[0] > 0:
        raise InputError(
            f"TimeSeries: times start at {times[0]:g}, but a run starts at 0. Add a value for the "
            "time 0, or pass holds='until' if each value holds up to its time."
        )
    return times, np.inf


def _numbers(name: str, given: Any, dates: np.ndarray | None = None) -> np.ndarray:
    def place(index: int) -> str:
        if dates is None or index >= len(dates):
            return f"{name}[{index}]"
        return f"the value in row {index} ({describe_date(dates[index])})"

    try:
        numbers = np.where(given.mask, np.nan, given) if np.ma.is_masked(given) else np.array(given)
    except ValueError:
        numbers = np.array(None)
    if numbers.ndim == 1 and numbers.dtype.kind in "OU":
        others = [index for index, item in enumerate(numbers) if not isinstance(item, Real)]
        # One stray word makes text of a table's whole column, so that word is the row to name.
        words = [index for index in others if not _NUMBER.fullmatch(str(numbers[index]))]
        for index in (words or others)[:1]:
            raise InputError(
                f"TimeSeries: {name} must be a list of one or more numbers, but {place(index)} is "
                f"{'text: ' * isinstance(numbers[index], str)}{numbers[index]}."
            )
        numbers = numbers.astype(float)
    if numbers.dtype.kind not in "iuf" or numbers.ndim != 1 or len(numbers) == 0:
        raise InputError(f"TimeSeries: {name} must be a list of one or more numbers.")
    for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise InputError(f"TimeSeries: {place(index)} is {numbers[index]}. Fill the gap.")
    numbers = numbers.astype(float)
    numbers.flags.writeable = False
    return numbers
