"""A user's coefficient c(x, u) on some cells, with its derivative in u."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.coefficients import Field, as_field
from adaptreg.fem.data import DataEntry
from adaptreg.fem.monotone_terms import PointFunction
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.poles import nearest_poles
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.subdivision import Subdivision
from adaptreg.fem.user_functions import probe, second_argument
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.subcells import SubcellQuadrature
from adaptreg.mesh.transfer import Transfer

_Shapes = tuple[tuple[int, ...], ...]


class CoefficientSamples(NamedTuple):
    """A coefficient's `value` and its `slope` in u, as (where, q, *shape).

    The `tail` (where,) is the root mean square of what these miss on a subdivided cell.
    """

    value: np.ndarray
    slope: np.ndarray | float
    tail: np.ndarray | float = 0.0


@dataclass(frozen=True)
class NonlinearCoefficient:
    """One coefficient on some cells. All methods are collective.

    Attributes:
        entry: The coefficient. If it `varies` with u, it is a UFL expression of the function that
            it was parsed with, or a function of arrays (x, u).
        is_linear: Whether it is known to be an affine function of u.
        pair: For such a UFL expression, a tensor of the expression and its derivative in u.
        subdivision: The cells on which it is sampled through its projection.
        is_mean: For each of those cells, whether the projection is onto constants.
    """

    entry: DataEntry
    varies: bool
    is_linear: bool
    pair: Field | None = None
    subdivision: Subdivision | None = None
    is_mean: np.ndarray | None = None

    @property
    def field(self) -> Field:
        """The field of its entry."""
        return self.entry.field

    @property
    def where(self) -> np.ndarray:
        """Its cells."""
        return self.entry.where

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shape at a point."""
        return self.field.shape

    def sample(self, fields: QuadratureFields, u: np.ndarray) -> CoefficientSamples:
        """Its values and slopes at the quadrature points, where the unknown is `u` (n, q)."""
        field, points, comm = self.pair or self.field, fields.rule.points, fields.cells.comm
        if self.varies and not field.is_ufl:
            with collective_errors(comm):
                x = fields.cells.push_forward(points, self.where)
                parts = _by_differences(lambda v: field.call(x, v), u[self.where])
        else:
            sample = field.sampler(points)
            with collective_errors(comm):
                parts = self._separated(sample(self.where))
        tail = 0.0 if self.subdivision is None else self._project(self.subdivision, fields, parts)
        return CoefficientSamples(parts[0], parts[1] if self.varies else 0.0, tail)

    def on_branch(
        self, u: fem.Function, poles: Callable[[], tuple[float, float]], sign: int = 1
    ) -> Callable[[SubcellQuadrature], PointFunction]:
        """A function from subcells to the `PointFunction` of `sign` times the coefficient.

        `u` is the function that it was parsed with. The values are NaN outside the interval that
        `poles` returns. Neither of the functions is collective.
        """
        if isinstance(constant := self.field.value, np.ndarray):
            return lambda _: lambda v: (np.full(v.shape, sign * constant), np.zeros(v.shape))
        datum = PointwiseDatum(replace(self.entry, field=self.pair or self.field))

        def at_points(rows: np.ndarray, points: np.ndarray, v: np.ndarray) -> tuple[Any, Any]:
            def at(values: np.ndarray) -> np.ndarray:
                return sign * datum(rows, points, unknown=(u, values) if self.varies else None)

            is_numpy, (low, high) = self.field.unknown is not None, poles()
            parts = _by_differences(at, v) if is_numpy else self._separated(at(v))
            slope = parts[1] if self.varies else np.zeros(v.shape)
            return np.where((low < v) & (v < high), parts[0], np.nan), slope

        return lambda subcells: partial(at_points, subcells.subcells.rows, subcells.points)

    def poles(self, u: fem.Function, low: float, high: float) -> np.ndarray:
        """(2, places), its nearest poles in u below `low` and above `high`, at a few places."""
        field, comm = self.field, self.field.cells.comm
        if not self.varies or (field.is_ufl and not field.tape.divides):
            return np.zeros((2, 0))
        count, coefficient = self.at_sample_points(u)
        unit = high - low or abs(high) or 1.0
        found = [nearest_poles(coefficient, count, *way) for way in ((low, -unit), (high, unit))]
        return np.hstack(comm.allgather(np.array(found)))

    def at_sample_points(self, u: fem.Function) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
        """Sample the coefficient at the midpoints of a few cells or sides.

        Returns:
            Their count, and a function from values (count, k) of `u` to the sum of the
            coefficient's components.
        """
        datum = PointwiseDatum(self.entry)
        rows = np.arange(len(self.where))[:: 1 + len(self.where) // 8]

        def coefficient(values: np.ndarray) -> np.ndarray:
            values = np.broadcast_to(values, (len(rows), values.shape[1]))
            try:
                found = datum.with_unknown(u, rows, values)
            except InputError:
                # A table may refuse values that no iterate will ever have.
                return np.zeros(values.shape)
            return found.sum(axis=tuple(range(2, found.ndim)))

        return len(rows), coefficient

    def refined(self, transfer: Transfer) -> "NonlinearCoefficient":
        """The same coefficient on the finer mesh."""
        pair = self.pair and self.pair.refined(transfer)
        return NonlinearCoefficient(self.entry.refined(transfer), self.varies, self.is_linear, pair)

    def with_unknown(self, old: fem.Function, new: fem.Function) -> "NonlinearCoefficient":
        """The same coefficient of another function on this mesh."""

        def replaced(field: Field) -> Field:
            if field.is_ufl:
                return replace(field, value=ufl.replace(field.value, {old: new}))
            return replace(field, unknown=field.unknown and replaced(field.unknown))

        entry = replace(self.entry, field=replaced(self.field))
        return replace(self, entry=entry, pair=self.pair and replaced(self.pair))

    def _separated(self, values: np.ndarray) -> list[np.ndarray]:
        if not self.varies:
            return [values]
        # An infinite slope, as that of √u at 0, is of no use to Newton's method.
        return [values[:, :, 0], np.nan_to_num(values[:, :, 1], posinf=0.0, neginf=0.0)]

    def _project(
        self, subdivision: Subdivision, fields: QuadratureFields, parts: list[np.ndarray]
    ) -> np.ndarray:
        """Put projections into the `parts` on the subdivided cells, and return the tail."""
        subcells, degree = subdivision.quadrature, fields.degree - 1
        tail = np.zeros(len(self.where))
        datum = PointwiseDatum(replace(self.entry, field=self.pair or self.field))
        at_points = partial(datum, subcells.subcells.rows, subcells.points)
        with collective_errors(fields.cells.comm):
            if self.field.unknown is None:
                exact = self._separated(at_points())
            else:
                size = np.abs(datum.parameters[:, 0]).max(initial=0)
                exact = _by_differences(
                    lambda v: at_points(float(v.flat[0] - size)), np.full((1, 1), size)
                )
        for index, values in reversed(list(enumerate(exact))):
            modes = subcells.project(values, degree)
            if self.is_mean is not None:
                modes[self.is_mean, 1:] = 0.0
            parts[index] = np.array(parts[index])
            parts[index][subcells.rows] = fields.evaluate(modes)
        squares = (exact[0] - subcells.evaluate(modes)) ** 2
        squares = subcells.mean(squares.sum(axis=tuple(range(2, squares.ndim))))
        tail[subcells.rows] = np.sqrt(squares) + subdivision.hidden
        return tail


def _by_differences(
    function: Callable[[np.ndarray], np.ndarray], u: np.ndarray
) -> list[np.ndarray]:
    """The value of a `function` at `u`, and its slope by central differences."""
    step = 1e-6 * (np.abs(u) + 1e-6 * (np.abs(u).max(initial=0) or 1.0))
    value, above, below = (function(u + shift) for shift in (0.0, step, -step))
    slope = (above - below) / (2 * step.reshape(*u.shape, *[1] * (value.ndim - 2)))
    return [value, np.nan_to_num(slope, posinf=0.0, neginf=0.0)]


class _SymbolicUnknown(ufl.classes.Variable):
    """Refuses to be a number. Asked for one by math.exp or NumPy, UFL would recurse without end."""

    def evaluate(self, *_: Any) -> float:
        raise TypeError("u is symbolic")


def parse_coefficient(
    given: Any, name: str, cells: Cells, where: np.ndarray, u: fem.Function, shapes: _Shapes
) -> NonlinearCoefficient:
    """Recognize a coefficient of one of the `shapes`, with `u` for the unknown. Collective."""
    if second_argument(given, ("u",)) is None:
        field = as_field(given, name, cells, shapes, arguments="(x, u)")
        return NonlinearCoefficient(DataEntry(field, where), varies=False, is_linear=True)
    variable = _SymbolicUnknown(u)
    formula, shape = probe(given, name, "(x, u)", cells, variable)
    if formula is given:
        as_field(np.zeros(shape), name, cells, shapes)
        field = Field(name, cells, given, shape, Field(name, cells, u, ()))
        return NonlinearCoefficient(DataEntry(field, where), varies=True, is_linear=False)
    field = as_field(formula, name, cells, shapes)
    if not field.is_ufl or u not in extract_coefficients(formula):
        return NonlinearCoefficient(DataEntry(field, where), varies=False, is_linear=True)
    formula = field.value
    formula, slope = map(ufl.algorithms.expand_derivatives, (formula, ufl.diff(formula, variable)))
    if any(u in extract_coefficients(g) for g in extract_type(formula, ufl.classes.Grad)):
        raise InputError(f"{name} must not depend on the gradient of u. Give that as a law.")
    pair = ufl.as_tensor([formula, slope])
    both = Field(name, cells, pair, pair.ufl_shape)
    # UFL gives a step the slope 0.
    switches = extract_type(formula, ufl.classes.Condition)
    is_linear = all(u not in extract_coefficients(part) for part in (slope, *switches))
    return NonlinearCoefficient(
        DataEntry(field, where), varies=True, is_linear=is_linear, pair=both
    )
