"""Sparse direct solves with PETSc."""

import numpy as np
from petsc4py import PETSc


class LinearSolveError(ArithmeticError):
    """A linear system could not be solved. Raised on all ranks."""


class DirectSolver:
    """Cholesky factors of a matrix, renewed whenever its entries change."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._ksp.setType("preonly")
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        preconditioner = self._ksp.getPC()
        preconditioner.setType("cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):
            preconditioner.setFactorSolverType("mumps")
        self._solution, self._load = matrix.createVecs()

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The owned part of the solution for the owned part of a `load`. Collective."""
        self._load.array[:] = load
        self._ksp.solve(self._load, self._solution)
        reason = self._ksp.getConvergedReason()
        if reason < 0 or not np.isfinite(self._solution.norm(PETSc.NormType.N1)):
            raise LinearSolveError(f"the factorization failed (PETSc's reason: {reason})")
        return self._solution.array.copy()

    def destroy(self) -> None:
        """Free the factors. Collective."""
        for held in (self._ksp, self._solution, self._load):
            held.destroy()
