"""Data that vary in time, and the clock that sets them."""

import inspect
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from adaptreg.common.errors import InputError
from adaptreg.fem.coefficients import Field, as_field
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer


class TimeSeries:
    """A datum that holds `values[i]` from `times[i]` on. Time steps land on the `times`.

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

    def __call__(self, time: float) -> float:
        """The value that holds at this time."""
        return float(self.values[max(int(np.searchsorted(self.times, time, "right")) - 1, 0)])

    def __repr__(self) -> str:
        return f"TimeSeries({self.times!r}, {self.values!r})"


class Clock:
    """The time that a problem's fields see.

    Attributes:
        symbol: What a function for UFL gets as t.
        is_time_dependent: Whether some datum is a function of t.
    """

    def __init__(self, cells: Cells) -> None:
        self.symbol, self.is_time_dependent = _Time(cells.mesh, 0.0), False
        self._symbols: list[fem.Constant] = [self.symbol]
        self._series: list[tuple[TimeSeries, np.ndarray]] = []

    @property
    def breakpoints(self) -> np.ndarray:
        """The times at which some series changes its value."""
        changes = [s.times[1:][np.diff(s.values) != 0] for s, _ in self._series]
        return np.unique(np.concatenate([[], *changes]))

    def field(self, datum: Any, name: str, cells: Cells) -> Field:
        """Like `as_field`, also for a `TimeSeries` and for a function of (x, t)."""
        if isinstance(datum, TimeSeries):
            field = as_field(datum(0.0), name, cells)
            self._series.append((datum, field.value))
            return field
        if not has_second_argument(datum, ("t", "time")):
            return as_field(datum, name, cells)
        self.is_time_dependent = True
        return as_field(self._at_current_time(datum), name, cells, arguments="(x, t)")

    def set(self, time: float, within: float | None = None) -> tuple[float, ...]:
        """Evaluate functions of t at this `time`, and time series at the time `within` a step.

        Returns:
            Numbers that are equal whenever all data are.
        """
        for symbol in self._symbols:
            symbol.value = time
        for series, value in self._series:
            value[...] = series(time if within is None else within)
        return time * self.is_time_dependent, *(float(value) for _, value in self._series)

    def refined(self, transfer: Transfer) -> "Clock":
        """The clock that also sets the fields on a finer mesh."""
        finer = copy(self)
        finer._symbols = [self.symbol, transfer.expression(self.symbol)]
        return finer

    def fingerprint(self) -> list[float]:
        """Numbers that tell its series from others."""
        return [float(np.abs(s.values) @ (1 + np.abs(s.times))) for s, _ in self._series]

    def _at_current_time(self, function: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
        def of_x(x: Any) -> Any:
            if isinstance(x, np.ndarray):
                return function(x, float(self.symbol.value)) * np.ones(x.shape[1])
            return function(x, self.symbol)

        return of_x


class _Time(fem.Constant):
    """A constant that refuses to be a number, since math.sin(t) would freeze it unnoticed."""

    def __float__(self) -> float:
        raise TypeError("t is symbolic")

    def __complex__(self) -> complex:
        raise TypeError("t is symbolic")


def has_second_argument(datum: Any, names: tuple[str, ...]) -> bool:
    """Whether a datum is a function with a second argument, which may have one of these `names`."""
    if not callable(datum) or isinstance(datum, ufl.core.expr.Expr):
        return False
    try:
        parameters = list(inspect.signature(datum).parameters.values())
    except (TypeError, ValueError):
        return True
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return True
    # A second argument with a default is most often a captured value.
    return any(p.default is p.empty or p.name in names for p in parameters[1:2])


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
