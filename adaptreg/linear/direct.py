"""Sparse direct solves with PETSc."""

from functools import partial

import numpy as np
from petsc4py import PETSc

_HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
# On several ranks MUMPS can underestimate its workspace. These are margins on it, in percent.
_FIRST_MARGIN, _LAST_MARGIN = 50, 10_000
_OUT_OF_WORKSPACE = (-8, -9, -17, -20)
# Up to this many unknowns PETSc's own LU is tried first: it is faster, but does not pivot.
_SMALL = 10_000
# Up to this many unknowns in 1D and 2D, minimum degree ordering beats nested dissection overall.
_MINIMUM_DEGREE = 500_000


class LinearSolveError(ArithmeticError):
    """A linear system could not be solved. Raised on all ranks."""


class DirectSolver:
    """Cholesky or LU factors of a matrix, renewed whenever its entries change.

    The matrix comes from a mesh of dimension `dim`.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int = 3, *, symmetric: bool = True) -> None:
        if symmetric:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        small = matrix.comm.size == 1 and matrix.size[0] <= _SMALL
        self._symmetric, self._uses_mumps = symmetric, _HAS_MUMPS and (symmetric or not small)
        self._matrix, self._margin = matrix, _FIRST_MARGIN
        self._by_minimum_degree = dim < 3 and matrix.size[0] <= _MINIMUM_DEGREE
        self._ksp: PETSc.KSP | None = None
        self._solution, self._load = matrix.createVecs()

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The owned part of the solution for the owned part of a `load`. Collective."""
        self._load.array[:] = load
        while True:
            if self._ksp is None:
                self._ksp = self._create()
            self._ksp.solve(self._load, self._solution)
            reason = self._ksp.getConvergedReason()
            if reason >= 0 and np.isfinite(self._solution.norm(PETSc.NormType.N1)):
                return self._solution.array.copy()
            code = self._ksp.getPC().getFactorMatrix().getMumpsInfog(1) if self._uses_mumps else 0
            self._ksp.destroy()
            self._ksp = None
            if _HAS_MUMPS and not self._uses_mumps:
                self._uses_mumps = True
            elif code in _OUT_OF_WORKSPACE and self._margin <= _LAST_MARGIN:
                self._margin *= 4
            else:
                raise LinearSolveError(
                    f"the factorization failed (PETSc's reason: {reason}, MUMPS's: {code})"
                )

    def destroy(self) -> None:
        """Free the factors. Collective."""
        for petsc_object in (self._ksp, self._solution, self._load):
            if petsc_object is not None:
                petsc_object.destroy()

    def _create(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        preconditioner = ksp.getPC()
        preconditioner.setType("cholesky" if self._symmetric else "lu")
        if self._uses_mumps:
            preconditioner.setFactorSolverType("mumps")
            preconditioner.setFactorSetUpSolverType()
            preconditioner.getFactorMatrix().setMumpsIcntl(14, self._margin)
            if self._by_minimum_degree:
                preconditioner.getFactorMatrix().setMumpsIcntl(7, 0)
        return ksp


class ReducedSolver:
    """A `DirectSolver` for the unknowns that are not `constrained` by rows of the identity.

    The zeroed couplings of the constrained ones stay in the sparsity pattern and would add fill-in.
    """

    def __init__(
        self, matrix: PETSc.Mat, constrained: np.ndarray, dim: int, *, symmetric: bool
    ) -> None:
        first, last = matrix.getOwnershipRange()
        self._matrix, self._free = matrix, np.delete(np.arange(last - first), constrained)
        numbers = (first + self._free).astype(PETSc.IntType)
        self._indices = PETSc.IS().createGeneral(numbers, matrix.comm)
        self._create = partial(DirectSolver, dim=dim, symmetric=symmetric)
        self._reduced: PETSc.Mat | None = None
        self._solver: DirectSolver | None = None
        self._state = -1

    def solve(self, load: np.ndarray) -> np.ndarray:
        """As `DirectSolver.solve`."""
        if self._state != self._matrix.stateGet():
            self._state, indices = self._matrix.stateGet(), self._indices
            self._reduced = self._matrix.createSubMatrix(indices, indices, self._reduced)
        self._solver = self._solver or self._create(self._reduced)
        solution = np.array(load, dtype=float)
        solution[self._free] = self._solver.solve(solution[self._free])
        return solution

    def destroy(self) -> None:
        """Free the factors and the copy. Collective."""
        for part in (self._solver, self._reduced, self._indices):
            if part is not None:
                part.destroy()
