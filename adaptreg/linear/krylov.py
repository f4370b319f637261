"""A PETSc Krylov solve that runs until its caller's convergence test is met."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from adaptreg.common.mpi import global_any
from adaptreg.linear.direct import LinearSolveError
from adaptreg.linear.multigrid.preconditioner import Multigrid
from adaptreg.linear.options import PetscOptions, petsc_message

ConvergenceTest = Callable[[np.ndarray, np.ndarray], bool]
"""Gets the owned parts of an iterate and of its residual, and says whether to stop."""

_REASONS = PETSc.KSP.ConvergedReason
# The convergence test is called whenever the iterations have grown by this factor.
_STRIDE = 1.2
# Once the method's own residual has fallen by this factor, the true one is down to round-off.
# Further iterations would gain nothing, and end in an underflow.
_EXHAUSTED = 1e-24


class Krylov:
    """The solver of one matrix, whose entries may change. All methods are collective.

    Args:
        matrix: The matrix.
        options: If they hold a tolerance, PETSc's own test replaces the caller's.
        multigrid: The preconditioner, unless the options name one.

    Attributes:
        iterations: The number of iterations in all runs so far.
    """

    def __init__(
        self, matrix: PETSc.Mat, options: PetscOptions, multigrid: Multigrid | None = None
    ) -> None:
        self.matrix, self.iterations = matrix, 0
        self._options, self._multigrid = options, multigrid
        self._has_custom_test = not {"ksp_rtol", "ksp_atol"} & options.values.keys()
        with options.applied():
            self._ksp = options.create(matrix)
        if multigrid is not None:
            self._ksp.getPC().setType("python")
            self._ksp.getPC().setPythonContext(multigrid)
        self._solution, self._load = matrix.createVecs()
        self._iterate = matrix.createVecRight()

    def run(
        self, load: np.ndarray, has_converged: ConvergenceTest, start: np.ndarray | None = None
    ) -> np.ndarray:
        """The last iterate, from `start` or from zero.

        Raises:
            LinearSolveError: If the method or its preconditioner breaks down.
        """
        self._load.array[:] = load if start is None else load - matvec(self.matrix, start)
        origin = np.zeros_like(load) if start is None else start
        if not global_any(self.matrix.comm.tompi4py(), self._load.array_r):
            return origin
        due, first = 1, 0.0

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
            nonlocal due, first
            first = first or norm
            if 0 < norm < _EXHAUSTED * first:
                return _REASONS.CONVERGED_RTOL
            if iteration < due:
                return _REASONS.ITERATING if np.isfinite(norm) else _REASONS.DIVERGED_NANORINF
            due = max(iteration + 1, int(_STRIDE * iteration))
            if not np.isfinite(ksp.buildSolution(self._iterate).norm(PETSc.NormType.N1)):
                return _REASONS.DIVERGED_NANORINF
            x = origin + self._iterate.array_r
            stopped = has_converged(x, load - matvec(self.matrix, x))
            return _REASONS.CONVERGED_RTOL if stopped else _REASONS.ITERATING

        if self._multigrid is not None:
            self._multigrid.precision.restart()
        try:
            if self._has_custom_test:
                self._ksp.setConvergenceTest(test)
            with self._options.applied():
                self._ksp.solve(self._load, self._solution)
        except PETSc.Error as error:
            raise LinearSolveError(f"the linear solver failed ({petsc_message(error)})") from error
        finally:
            if self._has_custom_test:
                self._ksp.setConvergenceTest(None)
        self.iterations += self._ksp.getIterationNumber()
        reason = self._ksp.getConvergedReason()
        finite = np.isfinite(self._solution.norm(PETSc.NormType.N1))
        if not finite or (reason < 0 and reason != _REASONS.DIVERGED_MAX_IT):
            names = [name for name, value in vars(_REASONS).items() if value == reason]
            raise LinearSolveError(f"the linear solver failed (PETSc's reason: {names[0]})")
        return origin + self._solution.array_r

    def destroy(self) -> None:
        """Free the solver and its preconditioner, but not the matrix."""
        if self._multigrid is not None:
            self._multigrid.destroy_levels()
        for petsc_object in (self._ksp, self._solution, self._load, self._iterate):
            petsc_object.destroy()


def with_multigrid(matrix: PETSc.Mat, multigrid: Multigrid, max_cycles: int) -> Krylov:
    """Flexible CG or GMRES, with at most `max_cycles` in a run. Collective."""
    options = {
        "ksp_type": "fcg",
        "ksp_fcg_mmax": 4,
        "ksp_fcg_nprealloc": 4,
        "ksp_fcg_truncation_type": "standard",
        # Any norm would cost a cycle after the last iteration.
        "ksp_norm_type": "none",
    }
    if not multigrid.symmetric:
        options = {"ksp_type": "fgmres"}
    options["ksp_max_it"] = max_cycles
    return Krylov(matrix, PetscOptions(options, "adaptreg_multigrid_"), multigrid)


def matvec(matrix: PETSc.Mat, owned: np.ndarray) -> np.ndarray:
    """The product of a square matrix with a vector, on the owned entries. Collective."""
    product = np.empty(len(owned))
    vectors = [
        PETSc.Vec().createWithArray(array, matrix.getSizes()[0], comm=matrix.comm)
        for array in (owned, product)
    ]
    matrix.mult(*vectors)
    for vector in vectors:
        vector.destroy()
    return product
