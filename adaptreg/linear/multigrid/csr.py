"""Distributed sparse matrices in either precision, which a float64 PETSc cannot hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from adaptreg.common.halo import Halo
from adaptreg.common.jit import for_each_chunk, kernel

# Scaled entries are at most about 1. Those below this are what round-off left of a zero.
_NEGLIGIBLE = 1e-17


class CsrRows(NamedTuple):
    """A rank's rows in compressed form, with global columns."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def as_petsc(self, comm: MPI.Comm, owned_columns: int) -> PETSc.Mat:
        """The same matrix in PETSc, zeros included. Collective."""
        sizes = (len(self.starts) - 1, None), (owned_columns, None)
        indices = (array.astype(PETSc.IntType, copy=False) for array in self[:2])
        return PETSc.Mat().createAIJ(sizes, csr=(*indices, self.values), comm=comm)


@dataclass(frozen=True)
class _Split:
    """CSR rows for the owned columns, and `far_` (row, column, value) for the ghost columns."""

    halo: Halo
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    far_rows: np.ndarray
    far_columns: np.ndarray
    far_values: np.ndarray

    def in_precision(self, dtype: type) -> Self:
        """The matrix with values of this type. It shares the indices."""
        return replace(
            self, values=self.values.astype(dtype), far_values=self.far_values.astype(dtype)
        )

    def _by_rows(self, product: Callable[..., None], x: np.ndarray, out: np.ndarray) -> None:
        matrix = self.starts, self.columns, self.values
        for_each_chunk(lambda rows: product(matrix, x, out, rows.start, rows.stop), len(out), 2**18)

    def _add_far(self, x: np.ndarray, out: np.ndarray) -> None:
        if self.halo.comm.size > 1:
            np.add.at(out, self.far_rows, self.far_values * self.halo.ghosts(x)[self.far_columns])


class UnitDiagonal(_Split):
    """A square matrix whose diagonal is 1 and is not stored.

    Columns are counted from the diagonal, in 16 bits if they fit. All methods are collective.
    """

    @classmethod
    def scaled(cls, comm: MPI.Comm, rows: CsrRows, left: np.ndarray, right: np.ndarray) -> Self:
        """diag(left) × `rows` × diag(right), off the diagonal."""
        halo, (starts, offsets, *rest) = _scale(comm, rows, left, right, square=True)
        narrow = max(offsets.max(initial=0), -offsets.min(initial=0)) < 2**15
        return cls(halo, starts, offsets.astype(np.int16) if narrow else offsets, *rest)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Overwrite `out` with the product."""
        self._by_rows(_multiply_square, x, out)
        self._add_far(x, out)


class Prolongation(_Split):
    """A matrix from a coarse level to a fine one. All methods are collective."""

    @classmethod
    def scaled(cls, comm: MPI.Comm, rows: CsrRows, left: np.ndarray, right: np.ndarray) -> Self:
        """diag(left) × `rows` × diag(right)."""
        halo, arrays = _scale(comm, rows, left, right, square=False)
        return cls(halo, *arrays)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Overwrite `out` with the product."""
        self._by_rows(_multiply, x, out)
        self._add_far(x, out)

    def restrict(self, x: np.ndarray, out: np.ndarray) -> None:
        """Add the product with the transpose to `out`."""
        _add_transposed(self.starts, self.columns, self.values, x, out)
        if self.halo.comm.size > 1:
            products = self.far_values * x[self.far_rows]
            others = np.bincount(self.far_columns, products, minlength=self.halo.count)
            self.halo.add(others.astype(x.dtype), out)


def _scale(
    comm: MPI.Comm, rows: CsrRows, left: np.ndarray, right: np.ndarray, *, square: bool
) -> tuple[Halo, tuple[np.ndarray, ...]]:
    halo = Halo(comm, len(right), rows.columns)
    local = CsrRows(rows.starts, halo.local, rows.values)
    return halo, _split(local, left, halo.with_ghosts(right), len(right), square)


@kernel
def _split(
    rows: CsrRows, left: np.ndarray, right: np.ndarray, owned: int, square: bool
) -> tuple[np.ndarray, ...]:
    """The arrays of a `_Split`, for `rows` whose columns from `owned` on are other ranks'."""
    room, far = len(rows.values), 0
    if len(right) > owned:
        for column in rows.columns:
            far += column >= owned
    starts = np.zeros(len(left) + 1, np.uint32)
    columns, values = np.empty(room, np.int32), np.empty(room)
    far_rows, far_columns = np.empty(far, np.int32), np.empty(far, np.int32)
    far_values = np.empty(far)
    near = far = 0
    for i in range(len(left)):
        for k in range(rows.starts[i], rows.starts[i + 1]):
            j = rows.columns[k]
            value = left[i] * rows.values[k] * right[j]
            if abs(value) < _NEGLIGIBLE or (square and i == j):
                continue
            if j < owned:
                columns[near], values[near] = j - i * square, value
                near += 1
            else:
                far_rows[far], far_columns[far], far_values[far] = i, j - owned, value
                far += 1
        starts[i + 1] = near
    return (
        starts,
        columns[:near],
        values[:near],
        far_rows[:far],
        far_columns[:far],
        far_values[:far],
    )


# Unsigned indices spare these loops numba's test for negative ones.
@kernel
def _multiply_square(matrix: tuple, x: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    starts, offsets, values = matrix
    k = np.uint64(starts[first])
    for i in range(first, last):
        total, end = x[np.uint64(i)], starts[np.uint64(i + 1)]
        while k < end:
            total += values[k] * x[np.uint64(i + offsets[k])]
            k += np.uint64(1)
        out[np.uint64(i)] = total


@kernel
def _multiply(matrix: tuple, x: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    starts, columns, values = matrix
    k = np.uint64(starts[first])
    for i in range(first, last):
        total, end = out.dtype.type(0), starts[np.uint64(i + 1)]
        while k < end:
            total += values[k] * x[np.uint32(columns[k])]
            k += np.uint64(1)
        out[np.uint64(i)] = total


@kernel
def _add_transposed(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    k = np.uint64(0)
    for i in range(len(x)):
        factor, end = x[i], starts[i + 1]
        while k < end:
            out[np.uint32(columns[k])] += values[k] * factor
            k += np.uint64(1)
