"""A datum's integrals against the hat functions, kept for as long as the datum stays the same."""

from collections.abc import Callable
from operator import is_

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.data import DataEntry
from adaptreg.fem.projection import project
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.simplex import hat_modes, quadrature

DEGREE = 6
"""The degree of the quadrature of sources and inflows."""

type ClockKey = tuple[float, ...] | None
"""What `Clock.set` has returned. None asks for fixed rules, without a search for fine features."""


class CornerMoments:
    """The integrals of one `entry` against the hat functions. Collective.

    If the entry `is_rate`, negative values raise `InputError`.
    """

    def __init__(self, entry: DataEntry, clock: Clock, *, is_rate: bool = False) -> None:
        self.entry, self._clock, self._is_rate = entry, clock, is_rate
        self._number = entry.field.value if isinstance(entry.field.value, np.ndarray) else None
        self._last: tuple[tuple[float, ...], np.ndarray] | None = None
        if self._number is not None:
            cells, where = entry.field.cells, entry.where
            self._unit = (
                cells.vertex_measures(where) if entry.on_sides else cells.vertex_measures()[where]
            )

    def __call__(self, key: ClockKey) -> np.ndarray:
        """The moments (where, corners) at the clock's time. An unchanged array is reused."""
        state = key and self._clock.state_of(self.entry.field, key)
        if state is not None and self._last is not None and self._last[0] == state:
            return self._last[1]
        moments = self._projected(key) if self._number is None else self._unit * self._number
        self._last = None if state is None else (state, moments)
        return moments

    def _projected(self, key: ClockKey) -> np.ndarray:
        entry, rule = self.entry, quadrature(self.entry.dim, DEGREE)
        modes = project(entry, rule, 1, search=key is not None, density=True)
        moments = modes @ hat_modes(entry.dim) * entry.measures()[:, None]
        if not self._is_rate:
            return moments
        with collective_errors(entry.field.cells.comm):
            floor = -1e-9 * np.abs(moments).max(initial=0)
            for row in np.flatnonzero((moments < floor).any(axis=1))[:1]:
                place = entry.vertices(row[None]).mean(axis=(0, 1))[: entry.field.cells.dim]
                time = f" at t = {self._clock.time:g}" * self._clock.is_function_of_time(
                    entry.field
                )
                raise InputError(
                    f"{entry.field.name} must not be negative, but is near "
                    f"{describe_point(place)}{time}."
                )
        return moments.clip(0)


class Memo[T]:
    """Caches a `function` of some arrays, until one of them is replaced by another object."""

    def __init__(self, function: Callable[[list[np.ndarray]], T]) -> None:
        self._function = function
        self._last: tuple[list[np.ndarray], T] | None = None

    def __call__(self, arrays: list[np.ndarray]) -> T:
        if self._last is None or not all(map(is_, arrays, self._last[0])):
            self._last = arrays, self._function(arrays)
        return self._last[1]


def sum_by_cell(
    data: list[CornerMoments], shape: tuple[int, ...], empty: np.ndarray
) -> Memo[np.ndarray]:
    """A function that sums the moments of some `data` by cell, with 0 on the `empty` cells."""

    def add(parts: list[np.ndarray]) -> np.ndarray:
        total = np.zeros(shape)
        for datum, moments in zip(data, parts, strict=True):
            total[datum.entry.where] += moments
        total[empty] = 0.0
        return total

    return Memo(add)


def check_rate(entry: DataEntry, clock: Clock) -> None:
    """Refuse a number or a `TimeSeries` that is negative anywhere."""
    field, series = entry.field, clock.series_of(entry.field)
    if not isinstance(field.value, np.ndarray):
        return
    values = series.values if series else field.value.ravel()
    for row in np.flatnonzero(values < 0)[:1]:
        place = f" in row {row}, from t = {series.times[row]:g}" if series else ""
        raise InputError(f"{field.name} must not be negative, but is {values[row]:g}{place}.")
