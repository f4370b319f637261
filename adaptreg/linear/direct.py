"""Sparse direct solves with PETSc."""

import numpy as np
from petsc4py import PETSc

_HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
# On several ranks MUMPS can underestimate its workspace. It then gets more, in percent.
_FIRST_MARGIN, _LAST_MARGIN = 50, 10_000
_OUT_OF_WORKSPACE = (-8, -9, -17, -20)


class LinearSolveError(ArithmeticError):
    """A linear system could not be solved. Raised on all ranks."""


class DirectSolver:
    """Cholesky factors of a matrix, renewed whenever its entries change."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._matrix, self._margin = matrix, _FIRST_MARGIN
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
            code = self._ksp.getPC().getFactorMatrix().getMumpsInfog(1) if _HAS_MUMPS else 0
            if code not in _OUT_OF_WORKSPACE or self._margin > _LAST_MARGIN:
                raise LinearSolveError(
                    f"the factorization failed (PETSc's reason: {reason}, MUMPS's: {code})"
                )
            self._ksp.destroy()
            self._ksp, self._margin = None, 4 * self._margin

    def destroy(self) -> None:
        """Free the factors. Collective."""
        for held in (self._ksp, self._solution, self._load):
            if held is not None:
                held.destroy()

    def _create(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self._matrix.comm)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        preconditioner = ksp.getPC()
        preconditioner.setType("cholesky")
        if _HAS_MUMPS:
            preconditioner.setFactorSolverType("mumps")
            preconditioner.setFactorSetUpSolverType()
            preconditioner.getFactorMatrix().setMumpsIcntl(14, self._margin)
        return ksp
