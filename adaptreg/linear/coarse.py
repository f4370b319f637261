"""The solver of multigrid's coarsest level."""

import numpy as np
from petsc4py import PETSc

from adaptreg.linear.direct import DirectSolver
from adaptreg.linear.options import Options

# By dimension, the unknowns up to which a factorization is faster than algebraic multigrid.
_FACTORED = (0, np.inf, 30_000, 5_000)


def is_factored(unknowns: int, dim: int) -> bool:
    """Whether a coarsest level of this size is solved directly."""
    return unknowns <= _FACTORED[dim]


class CoarseSolver:
    """Factors of a small matrix, or conjugate gradients with GAMG on a large one.

    Either gives a correction of optimal length. All methods are collective.

    Args:
        matrix: It is copied. Its empty rows are those of held unknowns.
        dim: The dimension of the mesh.
        finest: The unknowns of the finest level.
    """

    def __init__(self, matrix: PETSc.Mat, dim: int, finest: int) -> None:
        self._matrix = matrix.copy()
        self._solution, self._load = self._matrix.createVecs()
        diagonal = self._matrix.getDiagonal(self._load)
        diagonal.array[diagonal.array == 0] = 1.0
        self._matrix.setDiagonal(diagonal)
        self._solver: DirectSolver | PETSc.KSP
        if is_factored(matrix.size[0], dim):
            self._solver = DirectSolver(self._matrix)
            return
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        options = Options(
            {
                "ksp_type": "cg",
                "ksp_norm_type": "natural",
                "ksp_rtol": 0.05,
                "ksp_atol": 0.0,
                # As many iterations as cost about one pass over the finest level.
                "ksp_max_it": min(finest // matrix.size[0], 10),
                "pc_type": "gamg",
                "pc_gamg_threshold": 0.01,
            }
        )
        with options.applied():
            self._solver = options.create(self._matrix)
            self._solver.setUp()

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The owned part of the correction for the owned part of a `load`."""
        if isinstance(self._solver, DirectSolver):
            return self._solver.solve(load)
        self._load.array[:] = load
        self._solver.solve(self._load, self._solution)
        return self._solution.array.copy()

    def destroy(self) -> None:
        """Free the matrix and the solver."""
        for held in (self._solver, self._matrix, self._solution, self._load):
            held.destroy()
