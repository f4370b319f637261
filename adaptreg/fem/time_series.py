"""Data that are constant between given times, and arithmetic that keeps those times."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from adaptreg.common.errors import InputError
from adaptreg.fem.user_functions import second_argument

TIME_NAMES = ("t", "time")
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
    """A datum that holds `values[i]` from `times[i]` on. Time steps land on the `times`.

    They also do if a function of (x, t) calls the series, or if it is added to another datum or
    multiplied by one.

    Args:
        times: Increasing, and starting at 0 or earlier.
        values: One number for each time.
    """

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        self.times, self.values = _numbers("times", times), _numbers("values", values)
        if len(self.times) != len(self.values):
            raise InputError(
                f"TimeSeries: there are {len(self.times)} times and {len(self.values)} values. "
                "Give one value for each time."
            )
        for index in np.flatnonzero(np.diff(self.times) <= 0)[:1]:
            raise InputError(
                f"TimeSeries: times must increase, but {self.times[index + 1]:g} follows "
                f"{self.times[index]:g}."
            )
        if self.times[0] > 0:
            raise InputError(
                f"TimeSeries: times start at {self.times[0]:g}, but a run starts at 0. Add a "
                "value for the time 0."
            )

    def __call__(self, time: Any) -> Any:
        """The value that holds at this time, which may be the t of a function of (x, t)."""
        # A run must learn of each series that such a function calls.
        if hasattr(time, "value_of"):
            return time.value_of(self)
        if isinstance(time, ufl.core.expr.Expr):
            return _conditional(time, self.times.tolist(), self.values.tolist())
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
            return TimeSeries(self.times, operation(self.values, other))
        if isinstance(other, TimeSeries):
            times = np.union1d(self.times, other.times)
            return TimeSeries(times, operation(self(times), other(times)))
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


def _numbers(name: str, given: ArrayLike) -> np.ndarray:
    try:
        numbers = np.array(given)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or numbers.ndim != 1 or len(numbers) == 0:
        raise InputError(f"TimeSeries: {name} must be a list of one or more numbers.")
    for index in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise InputError(f"TimeSeries: {name}[{index}] is {numbers[index]}. Fill the gap.")
    numbers = numbers.astype(float)
    numbers.flags.writeable = False
    return numbers
