"""A user's coefficient c(x, u) on some cells, with its derivative in u."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients, extract_type

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.coefficients import Field, as_field
from adaptreg.fem.user_functions import probe, second_argument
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
        """The coefficient and its derivative in u, as (where, q, *shape). Collective.

        `u` (n, q) holds the values of the function that it was parsed with.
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
        """The same coefficient on the finer mesh."""
        return replace(self, field=self.field.refined(transfer), where=transfer.cells(self.where))

    def _by_differences(self, points: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = self.field.cells.push_forward(points, self.where)
        step = 1e-6 * (np.abs(u) + 1e-6 * (np.abs(u).max(initial=0) or 1.0))
        value, above, below = (self.field.call(x, u + shift) for shift in (0.0, step, -step))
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
    if second_argument(given, ("u",)) is None:
        field = as_field(given, name, cells, shapes, arguments="(x, u)")
        return NonlinearCoefficient(field, where, field.shape, varies=False)
    variable = _SymbolicUnknown(u)
    formula, shape = probe(given, name, "(x, u)", cells, variable)
    if formula is given:
        as_field(np.zeros(shape), name, cells, shapes)
        field = Field(name, cells, given, shape, Field(name, cells, u, ()))
        return NonlinearCoefficient(field, where, shape, varies=True)
    field = as_field(formula, name, cells, shapes)
    if not field.is_ufl or u not in extract_coefficients(formula):
        return NonlinearCoefficient(field, where, field.shape, varies=False)
    formula, slope = map(ufl.algorithms.expand_derivatives, (formula, ufl.diff(formula, variable)))
    if any(u in extract_coefficients(g) for g in extract_type(formula, ufl.classes.Grad)):
        raise InputError(f"{name} must not depend on the gradient of u. Give that as a law.")
    pair = ufl.as_tensor([formula, slope])
    both = Field(name, cells, pair, pair.ufl_shape)
    return NonlinearCoefficient(both, where, field.shape, varies=True)
