"""A user's coefficient c(x, u) on some cells, with its derivative in u."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.coefficients import Field, as_field, trial_points
from adaptreg.fem.time_data import has_second_argument
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer

_Shapes = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class NonlinearCoefficient:
    """One coefficient on the cells `where`.

    Attributes:
        field: If it `varies` with u, the UFL pair of it and its derivative, or a function of
            arrays (x, u). Else the coefficient itself.
        shape: The shape of the coefficient at a point.
    """

    field: Field
    where: np.ndarray
    shape: tuple[int, ...]
    varies: bool

    def sample(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """It and its derivative as (where, q, *shape). Collective.

        `u` (n, q) holds the values of the function that the term was parsed with.
        """
        field = self.field
        if self.varies and not field.is_ufl:
            with collective_errors(field.cells.comm):
                return self._by_differences(points, u[self.where])
        sample = field.sampler(points)
        with collective_errors(field.cells.comm):
            values = sample(self.where)
        if not self.varies:
            return values, 0.0
        # An infinite slope, as that of √u at 0, is of no use to Newton's method.
        return values[:, :, 0], np.nan_to_num(values[:, :, 1], posinf=0.0, neginf=0.0)

    def refined(self, transfer: Transfer) -> "NonlinearCoefficient":
        """The same term on the finer mesh."""
        return replace(self, field=self.field.refined(transfer), where=transfer.cells(self.where))

    def _by_differences(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self.field.cells.push_forward(points, self.where).reshape(3, -1)
        step = 1e-6 * (np.abs(u) + 1e-6 * (np.abs(u).max(initial=0) or 1.0))
        value, above, below = (
            np.moveaxis(_call(self.field, x, (u + shift).ravel(), self.shape), -1, 0).reshape(
                *u.shape, *self.shape
            )
            for shift in (0.0, step, -step)
        )
        slope = (above - below) / (2 * step.reshape(*u.shape, *[1] * len(self.shape)))
        return value, np.nan_to_num(slope, posinf=0.0, neginf=0.0)


class _SymbolicUnknown(ufl.classes.Variable):
    """Refuses to be a number. Asked for one by math.exp or NumPy, UFL would recurse without end."""

    def evaluate(self, *_: Any) -> float:
        raise TypeError("u is symbolic")


def parse_coefficient(
    given: Any, name: str, cells: Cells, where: np.ndarray, u: fem.Function, shapes: _Shapes
) -> NonlinearCoefficient:
    """Recognize a coefficient of one of the `shapes`, with `u` for the unknown. Collective."""
    if not has_second_argument(given, ("u",)):
        field = as_field(given, name, cells, shapes, arguments="(x, u)")
        return NonlinearCoefficient(field, where, field.shape, varies=False)
    variable = _SymbolicUnknown(u)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            formula = given(ufl.SpatialCoordinate(cells.mesh), variable)
            formula = ufl.as_tensor(formula) if np.ndim(formula) else ufl.as_ufl(formula)
    except Exception as error:
        return _of_arrays(given, name, cells, where, shapes, f"{type(error).__name__}: {error}")
    field = as_field(formula, name, cells, shapes)
    if not field.is_ufl or u not in ufl.algorithms.extract_coefficients(formula):
        return NonlinearCoefficient(field, where, field.shape, varies=False)
    formula, slope = (
        ufl.algorithms.expand_derivatives(f) for f in (formula, ufl.diff(formula, variable))
    )
    if any(
        u in ufl.algorithms.extract_coefficients(g) for g in extract_type(formula, ufl.classes.Grad)
    ):
        raise InputError(f"{name} must not depend on the gradient of u. Give that as a law.")
    pair = ufl.as_tensor([formula, slope])
    return NonlinearCoefficient(
        Field(name, cells, pair, pair.ufl_shape), where, field.shape, varies=True
    )


def _of_arrays(
    given: Callable[..., Any],
    name: str,
    cells: Cells,
    where: np.ndarray,
    shapes: _Shapes,
    reason: str,
) -> NonlinearCoefficient:
    points = trial_points(cells)
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(given(points, np.ones(5)), dtype=float)
    except Exception as error:
        raise InputError(
            f"{name} must be a function of (x, u). It fails for UFL ({reason}) and for arrays "
            f"({type(error).__name__}: {error})."
        ) from error
    shape = values.shape[:-1] if values.shape[-1:] == (5,) else values.shape
    as_field(np.zeros(shape), name, cells, shapes)
    return NonlinearCoefficient(Field(name, cells, given, shape), where, shape, varies=True)


def _call(field: Field, x: np.ndarray, u: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if not len(u):
        return np.empty((*shape, 0))
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(field.value(x, u), dtype=float)
        return np.broadcast_to(values.reshape(*shape, -1), (*shape, len(u)))
    except Exception as error:
        raise InputError(f"{field.name} fails on arrays (x, u): {error}") from error
