"""Geometric multigrid as a PETSc preconditioner, in float64 or in monitored float32."""

import numpy as np
from petsc4py import PETSc

from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.direct import DirectSolver
from adaptreg.linear.matrices import diagonal_of
from adaptreg.linear.multigrid.csr import CsrRows, Prolongation, UnitDiagonal
from adaptreg.linear.multigrid.hierarchy import Hierarchy, galerkin, nested_spaces
from adaptreg.linear.multigrid.vcycle import CycleOperators, SmoothedLevel, VCycle
from adaptreg.linear.options import PetscOptions

# By dimension, the unknowns up to which a factorization is faster than algebraic multigrid.
_MAX_FACTORED = (0, np.inf, 30_000, 5_000)
_SMOOTHING_STEPS = 3
# N_b and γ in Rappaport (2024, Algorithm 11). With γ = 0.6, as there, the float64 cycles alone
# could contract enough to hide float32 cycles that do nothing.
_FLOAT32_CYCLES, _CONTRACTION = 4, 0.4


def is_factored(dofs: int, dim: int) -> bool:
    """Whether a coarsest level of this size is solved directly."""
    return dofs <= _MAX_FACTORED[dim]


class CoarseSolver:
    """Factors of a small matrix, or conjugate gradients with GAMG on a large one.

    Either gives a correction of optimal length. All methods are collective.

    Args:
        matrix: It is copied. Its empty rows are those of constrained dofs.
        dim: The dimension of the mesh.
        finest: The number of unknowns on the finest level.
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
        options = PetscOptions(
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
        for petsc_object in (self._solver, self._matrix, self._solution, self._load):
            petsc_object.destroy()


class MixedPrecisionMonitor:
    """Picks each cycle's precision (Rappaport 2024, Algorithm 11).

    The first cycle of a solve and every fifth after it are in float64. If their estimates show
    that the cycles between them did not contract, all further cycles are in float64.

    Attributes:
        is_mixed: Whether float32 is wanted.
        float32_cycles: How many cycles have used it.
        has_failed: Whether float32 was given up.
    """

    def __init__(self, *, mixed: bool) -> None:
        self.is_mixed, self.float32_cycles, self.has_failed = mixed, 0, False
        self.restart()

    def restart(self) -> None:
        """Begin a new solve."""
        self._cycles, self._float64_estimate = 0, np.inf

    @property
    def dtype(self) -> type:
        """The precision of the next cycle."""
        is_check = self._cycles % (_FLOAT32_CYCLES + 1) == 0
        return np.float32 if self.is_mixed and not (self.has_failed or is_check) else np.float64

    def record(self, estimate: float) -> None:
        """Record the lower bound of the cycle that has just run."""
        if self.dtype == np.float32:
            self.float32_cycles += 1
            self.has_failed = not np.isfinite(estimate)
        elif self.is_mixed:
            expected = _CONTRACTION ** (_FLOAT32_CYCLES + 1) * self._float64_estimate
            self.has_failed |= estimate > expected
            self._float64_estimate = estimate
        self._cycles += 1


class Multigrid:
    """The context of a PETSc preconditioner of type "python". All methods are collective.

    PETSc sets it up again only when the matrix's entries have changed. It is not linear, so the
    Krylov method must be a flexible one.

    Args:
        space: The finite element space.
        constrained_dofs: The owned dofs whose rows and columns are the identity's.
        precision: Picks the precision.
        symmetric: Whether the matrix is symmetric. If not, its symmetric part gives the levels.
    """

    def __init__(
        self,
        space: Lagrange,
        constrained_dofs: np.ndarray,
        precision: MixedPrecisionMonitor,
        *,
        symmetric: bool = True,
    ) -> None:
        self._comm, self._space, self.precision = space.cells.comm, space, precision
        self._spaces = nested_spaces(space, constrained_dofs)
        self.symmetric = symmetric
        self._hierarchy: Hierarchy | None = None
        self._coarse: CoarseSolver | None = None
        self._cycles: dict[type, VCycle] = {}

    def setUp(self, preconditioner: PETSc.PC) -> None:
        """Called by PETSc."""
        matrix = preconditioner.getOperators()[1]
        if self.symmetric:
            self.update(matrix)
            return
        part = matrix.transpose(PETSc.Mat())
        part.axpy(1.0, matrix)
        part.scale(0.5)
        self.update(part)
        part.destroy()

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Called by PETSc."""
        if self._levels.top is None and not self._levels.grids:
            # The coarse solver is all there is, and it has no float32.
            self.cycle(np.float64)(residual.array_r, correction.array_w)
            return
        # A float32 cycle that is not finite is repeated in float64.
        for _attempt in range(2):
            lower_bound = self.cycle(self.precision.dtype)(residual.array_r, correction.array_w)
            self.precision.record(lower_bound)
            if np.isfinite(lower_bound):
                break

    def cycle(self, dtype: type) -> VCycle:
        """The cycle in one precision."""
        if dtype not in self._cycles:
            self._cycles[dtype] = VCycle(self._comm, self._levels, dtype)
        return self._cycles[dtype]

    def update(self, matrix: PETSc.Mat) -> None:
        """Build the levels of this `matrix`."""
        self.destroy_levels()
        comm, embedding = self._comm, self._spaces.embedding
        scales, linear, top = _scales(matrix), matrix, None
        if embedding is not None:
            linear = galerkin(comm, matrix, embedding, len(self._spaces.is_constrained))
            # Jacobi's method smooths less with each degree.
            steps = _SMOOTHING_STEPS + 2 * (self._space.degree - 1)
            smoother = UnitDiagonal.scaled(comm, CsrRows(*matrix.getValuesCSR()), scales, scales)
            prolongation = Prolongation.scaled(comm, embedding, 1 / scales, _scales(linear))
            top = SmoothedLevel(smoother, np.zeros(0, dtype=int), prolongation, steps)
        rows = CsrRows(*linear.getValuesCSR())
        self._hierarchy = hierarchy = self._hierarchy or Hierarchy(comm, self._spaces, rows)
        matrices, grids = hierarchy.matrices(linear, rows.values), []
        level = next(matrices)
        scaling = _scales(level)
        for layout in hierarchy.levels[:-1]:
            assert layout.prolongation is not None
            entries = rows if level is linear else CsrRows(*level.getValuesCSR())
            smoother = UnitDiagonal.scaled(comm, entries, scaling * layout.smoothed, scaling)
            level = next(matrices)
            finer, scaling = scaling, _scales(level)
            prolongation = Prolongation.scaled(comm, layout.prolongation, 1 / finer, scaling)
            unsmoothed = np.flatnonzero(~layout.smoothed)
            grids.append(SmoothedLevel(smoother, unsmoothed, prolongation, _SMOOTHING_STEPS))
        self._coarse = coarse = CoarseSolver(level, self._space.cells.dim, matrix.size[0])
        for made in {id(m): m for m in (level, linear) if m is not matrix}.values():
            made.destroy()
        self._levels = CycleOperators(
            scales,
            top,
            grids,
            hierarchy.positions,
            len(scaling),
            lambda b: coarse.solve(b / scaling) / scaling,
        )

    def destroy_levels(self) -> None:
        """Free the levels."""
        if self._coarse is not None:
            self._coarse.destroy()
        self._coarse, self._cycles = None, {}


def _scales(matrix: PETSc.Mat) -> np.ndarray:
    """The inverse square roots of the diagonal, and 1 where that is not positive."""
    diagonal = diagonal_of(matrix)
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
