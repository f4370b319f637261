"""Evaluate functions at a user's points, with the same answer on all ranks."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError, check_choice
from adaptreg.fem.spaces import basis_values
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.locate import as_points, locate_points
from adaptreg.mesh.simplex import barycentric, degree_of


class PointSampler:
    """Evaluates functions at `points` (n, dim) that all ranks have. Making it is collective.

    Each point belongs to one rank. The other ranks return 0 there, so that a sum over the ranks
    gives all values.

    Attributes:
        cells: The cells that contain this rank's points.
    """

    def __init__(self, cells: Cells, points: np.ndarray, name: str) -> None:
        self._geometry, self._count = cells, len(points)
        self._rows, self.cells, self._points = locate_points(cells, points, name)
        self._hats = barycentric(self._points)[:, None]
        self._basis = cache(lambda size: basis_values(degree_of(cells.dim, size), self._points))

    def values(self, function: fem.Function) -> np.ndarray:
        """(n, *shape), the values of a `function`."""
        values = np.zeros((self._count, *function.ufl_shape))
        if len(self.cells):
            x = self._geometry.mapping.positions(self.cells, self._hats)[:, 0]
            values[self._rows] = function.eval(x, self.cells).reshape(len(x), *values.shape[1:])
        return values

    def gradients(self, function: fem.Function) -> np.ndarray:
        """(n, dim), the gradients of a scalar `function`."""
        cells, space = self._geometry, function.function_space
        values = np.zeros((self._count, cells.dim))
        if len(self.cells):
            slopes = space.element.basix_element.tabulate(1, self._points)[1:, ..., 0]
            nodal = function.x.array[space.dofmap.list[self.cells]]
            found = np.einsum(
                "ipn,pn,pij->pj", slopes, nodal - nodal[:, :1], cells.inverses[self.cells]
            )
            if len(cells.mapping.curved):
                transposes = cells.mapping.at(self.cells, self._hats).jacobians[:, 0].swapaxes(1, 2)
                found = np.linalg.solve(transposes, found[..., None])[..., 0]
            values[self._rows] = found
        return values

    def interpolated(self, *nodal: np.ndarray) -> np.ndarray:
        """(n, functions), for Lagrange functions with these `nodal` values on its `cells`."""
        values = np.zeros((self._count, len(nodal)))
        for column, part in enumerate(nodal if len(self.cells) else ()):
            values[self._rows, column] = (self._basis(part.shape[1]) * part).sum(axis=1)
        return values


def evaluate_at(
    cells: Cells, functions: Mapping[str, fem.Function | None], points: Any, field: str
) -> Any:
    """One of the `functions`, or the "gradient" of "u", at one or several `points`. Collective."""
    check_choice("field", field, ("u", "gradient", "flux", "water_content"))
    if (function := functions.get("u" if field == "gradient" else field)) is None:
        known = ", ".join(repr(name) for name, f in functions.items() if f is not None)
        raise InputError(f"field: there is no {field!r} here, only {known} and 'gradient'.")
    points, is_single = as_points(cells, points, "points")
    sampler = PointSampler(cells, points, "points")
    values = sampler.gradients(function) if field == "gradient" else sampler.values(function)
    cells.comm.Allreduce(MPI.IN_PLACE, values)
    if not is_single:
        return values
    return values[0] if values.ndim > 1 else float(values[0])
