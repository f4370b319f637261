"""Evaluate a datum at points that differ from cell to cell."""

from functools import cache
from math import prod
from typing import Any

import numpy as np
import ufl

from adaptreg.common.jit import for_each_chunk
from adaptreg.common.mpi import collective_errors, global_sum
from adaptreg.fem.coefficients import Field
from adaptreg.fem.data import DataEntry
from adaptreg.fem.enclosure import Inputs
from adaptreg.fem.tape import monomials
from adaptreg.mesh.simplex import barycentric, quadrature
from adaptreg.mesh.subcells import Subcells

# With this many cells, their midpoints suffice to estimate a datum's mean and deviation.
_MANY_CELLS = 20_000


class PointwiseDatum:
    """An entry with the current values of its functions. Making it is collective, using it is not.

    Points are barycentric coordinates (m, q, dim + 1), on the cells or sides in some `rows` (m,)
    of the entry.

    Attributes:
        tape: The tape of the UFL expression, or of the unknown of a NumPy function, or None.
        parameters: (rows, parameters), the values of the tape's parameters.
    """

    def __init__(self, entry: DataEntry) -> None:
        self.entry, field = entry, entry.field
        symbolic = field if field.is_ufl else field.unknown
        self.tape = symbolic.tape if symbolic else None
        terminals = (
            zip(symbolic.polynomials, symbolic.tape.polynomials, strict=True) if symbolic else []
        )
        columns = [_coefficients(entry, terminal, degree) for terminal, (_, degree) in terminals]
        self.parameters = np.hstack([np.zeros((len(entry.where), 0)), *columns])

    def inputs(self, subcells: Subcells) -> Inputs:
        """The inputs with which `enclose` bounds the tape on these `subcells`."""
        corners = self._variables(subcells.rows, subcells.corners).transpose(1, 2, 0).copy()
        count = self.parameters.shape[1]
        return Inputs(corners, self.parameters[subcells.rows], np.zeros(6 + count))

    def __call__(
        self,
        rows: np.ndarray,
        points: np.ndarray,
        shift: float = 0.0,
        unknown: tuple[Any, np.ndarray] | None = None,
    ) -> np.ndarray:
        """The values (m, q, *shape). A NumPy function gets its unknown plus the `shift`.

        With an `unknown`, that function is taken to have these values (m, q) at the points.
        """
        field, q = self.entry.field, points.shape[1]
        values = np.empty((len(rows), q, *field.shape))

        def work(chunk: slice) -> None:
            some, symbolic = rows[chunk], []
            if self.tape is not None:
                variables = self._variables(some, points[chunk]).reshape(6, -1)
                parameters = np.repeat(self.parameters[some].T, q, axis=1)
                if unknown is not None:
                    coefficients = parameters[self._columns(unknown[0])]
                    coefficients[1:], coefficients[:1] = 0.0, unknown[1][chunk].ravel()
                symbolic = [self.tape.evaluate(variables, parameters).T]
            if field.is_ufl:
                values[chunk] = symbolic[0].reshape(values[chunk].shape)
            else:
                x = self.entry.positions(some, points[chunk]).transpose(2, 0, 1)
                values[chunk] = field.call(x, *(u + shift for u in symbolic))

        # The user's own function need not be safe in threads.
        for_each_chunk(work, len(rows), 1 + 2**15 // q, threaded=field.is_ufl)
        return values

    def with_unknown(self, u: Any, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The datum (m, k, *shape) in the middle of some `rows`, with `values` (m, k) for `u`."""
        middles = np.full((*values.shape, self.entry.dim + 1), 1 / (self.entry.dim + 1))
        return self(rows, middles, unknown=(u, values))

    def spread(self) -> tuple[float, float]:
        """Its mean, and its mean absolute deviation, kept above round-off. Collective."""
        entry, comm = self.entry, self.entry.field.cells.comm
        cells, measures = Subcells.whole(np.arange(len(entry.where)), entry.dim), entry.measures()
        rule = quadrature(entry.dim, 2 if global_sum(comm, len(cells)) < _MANY_CELLS else 1)
        with collective_errors(comm):
            values = self(cells.rows, cells.points(rule))
        values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        values = values.sum(axis=tuple(range(2, values.ndim)))
        weights = measures / (global_sum(comm, measures) or 1.0)
        mean = global_sum(comm, values.mean(axis=1) @ weights)
        distance = global_sum(comm, np.abs(values - mean).mean(axis=1) @ weights)
        return mean, distance + 1e-8 * abs(mean) + 1e-250

    def _columns(self, function: Any) -> slice:
        """The parameters that hold a scalar `function`'s coefficients. The constant is first."""
        assert self.tape is not None
        first = 0
        for terminal, degree in self.tape.polynomials:
            count = len(monomials(self.entry.field.cells.dim, degree)) * prod(terminal.ufl_shape)
            if terminal is function:
                return slice(first, first + count)
            first += count
        return slice(0)

    def _variables(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(6, m, q), the position and the reference coordinates of each point."""
        variables = np.zeros((6, *points.shape[:2]))
        vertices, hats = self.entry.vertices(rows).swapaxes(1, 2), points.swapaxes(1, 2)
        np.matmul(vertices, hats, out=variables[:3].swapaxes(0, 1))
        variables[3 : 2 + points.shape[2]] = points.transpose(2, 0, 1)[1:]
        return variables


def _coefficients(entry: DataEntry, terminal: Field, degree: int) -> np.ndarray:
    """(rows, components × monomials), the coefficients of a cellwise polynomial field."""
    dim, rows = entry.field.cells.dim, np.arange(len(entry.where))
    points, inverse = _interpolation(dim, entry.dim, degree)
    if isinstance(terminal.value, ufl.SpatialCoordinate):
        hats = barycentric(points)
        values = (entry.positions(rows, hats) - hats @ entry.vertices(rows))[..., :dim]
        values[~np.isin(entry.cell_indices, entry.field.cells.mapping.curved)] = 0.0
    else:
        values = DataEntry(terminal, entry.where, entry.on_sides).sampler(points)(entry.where)
    components = int(np.prod(terminal.shape))
    values = values.reshape(len(values), len(points), components).transpose(0, 2, 1)
    return (values @ inverse.T).reshape(len(values), components * len(inverse))


@cache
def _interpolation(cell_dim: int, dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of a simplex, and the matrix from values there to the coefficients of `monomials`."""
    points, exponents = monomials(dim, degree) / max(degree, 1), monomials(cell_dim, degree)
    table, used = np.prod(points[:, None] ** exponents, axis=2), ~exponents[:, dim:].any(axis=1)
    inverse = np.zeros(table.T.shape)
    inverse[used] = np.linalg.inv(table[:, used])
    return np.ascontiguousarray(points[:, :dim]), inverse
