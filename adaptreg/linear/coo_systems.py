"""Unsymmetric linear systems in coordinate (COO) format, which a kernel fills entry by entry."""

from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc
from scipy.linalg.lapack import dgtsv

from adaptreg.common.mpi import global_indices, with_ghosts
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.direct import LinearSolveError
from adaptreg.linear.matrices import coo_matrix
from adaptreg.linear.solver import LinearMethod, LinearSolver

_RTOL = 1e-9


class CooEntries(NamedTuple):
    """Entry k of the matrix is added to `entries[positions[k]]`. Dof i has `vector[order[i]]`."""

    entries: np.ndarray
    positions: np.ndarray
    vector: np.ndarray
    order: np.ndarray


class CooSystem(Protocol):
    """A matrix with a fixed list of entries, and a vector. All methods are collective."""

    arrays: CooEntries

    def solve(self) -> int:
        """Replace the owned load by the solution at all local dofs. Returns the iterations.

        The entries must be filled again afterwards.
        """

    def destroy(self) -> None:
        """Free the matrix and its factors."""


def coo_system(
    space: Lagrange, rows: np.ndarray, columns: np.ndarray, method: LinearMethod
) -> CooSystem:
    """The system with entries in these local `rows` and `columns`, which may repeat. Collective."""
    may_be_tridiagonal = space.cells.dim == space.degree == space.cells.comm.size == 1
    if may_be_tridiagonal and method.solver == "direct":
        x = np.empty(space.num_local)
        x[space.cell_dofs] = space.cells.mesh.geometry.x[space.cells.nodes, 0]
        order = x.argsort().argsort()
        if np.abs(order[rows] - order[columns]).max() <= 1:
            return _Tridiagonal(order, order[rows], order[columns])
    return _Sparse(space, rows, columns, method)


class _Tridiagonal(CooSystem):
    """Linear elements on an interval, for which LAPACK takes a tenth of the time of PETSc."""

    def __init__(self, order: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        bands, vector = np.zeros((3, len(order))), np.zeros(len(order))
        positions = (1 + columns - rows) * len(order) + np.minimum(rows, columns)
        self.arrays = _entries(bands.ravel(), positions, vector, order)
        self._arguments = bands[0, :-1], bands[1], bands[2, :-1], vector, *[True] * 4

    def solve(self) -> int:
        if dgtsv(*self._arguments)[-1]:
            raise LinearSolveError("the matrix is singular")
        return 1

    def destroy(self) -> None:
        pass


class _Sparse(CooSystem):
    def __init__(
        self, space: Lagrange, rows: np.ndarray, columns: np.ndarray, method: LinearMethod
    ) -> None:
        self._space, sizes = space, (space.num_owned, space.num_global)
        numbers = global_indices(space.index_map).astype(PETSc.IntType)
        self._matrix = coo_matrix(space.cells.comm, sizes, numbers[rows], numbers[columns])
        self._solver = LinearSolver(method, space, self._matrix, np.zeros(0, dtype=np.int32))
        count, size = len(rows), space.num_local
        self.arrays = _entries(np.zeros(count), np.arange(count), np.zeros(size), np.arange(size))

    def solve(self) -> int:
        solver, vector, before = self._solver, self.arrays.vector, self._solver.iterations
        self._matrix.setValuesCOO(self.arrays.entries)
        solution = solver.solve_to_rtol(vector[: self._space.num_owned], _RTOL)
        vector[:] = with_ghosts(self._space.index_map, solution)
        return solver.iterations - before + solver.is_direct

    def destroy(self) -> None:
        self._solver.destroy()
        self._matrix.destroy()


def _entries(
    entries: np.ndarray, positions: np.ndarray, vector: np.ndarray, order: np.ndarray
) -> CooEntries:
    # Unsigned indices spare the kernels numba's test for negative ones.
    return CooEntries(entries, positions.astype(np.uint32), vector, order.astype(np.uint32))
