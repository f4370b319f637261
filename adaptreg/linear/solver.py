"""Which linear solver a run uses, and that solver on one mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from adaptreg.common.errors import InputError, check_choice
from adaptreg.common.mpi import global_any, global_sum, warn
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.direct import DirectSolver, LinearSolveError, ReducedSolver
from adaptreg.linear.error_bounds import BoundedIterate, EnergyMonitor, LookAhead, Remainder
from adaptreg.linear.krylov import ConvergenceTest, Krylov, with_multigrid
from adaptreg.linear.matrices import diagonal_of
from adaptreg.linear.multigrid.preconditioner import MixedPrecisionMonitor, Multigrid, is_factored
from adaptreg.linear.options import PetscOptions, parse_options
from adaptreg.mesh.transfer import parent_vertices_of

_NAMES = ("auto", "direct", "multigrid")
# By dimension, the number of unknowns from which "auto" uses multigrid: on a refined mesh, and on
# an initial one. Smaller problems gain nothing from it, and need not compile its kernels.
_CROSSOVER = {1: (np.inf, np.inf), 2: (100_000, 300_000), 3: (6_000, 15_000)}
# From this degree the smoother is weak, so only a share of an initial mesh's unknowns counts.
_HIGH_DEGREE, _HIGH_DEGREE_SHARE = 5, 0.4
# By dimension, a factorization of 100,000 unknowns costs so many cycles, and grows by this power.
_FACTOR_CYCLES = {1: (0, 0), 2: (12, 0.3), 3: (60, 0.7)}
# In 3D, constrained unknowns are left out of the factors above this share and this problem size.
_REDUCED_SHARE, _REDUCED_DOFS = 0.1, 2000
# From so many unknowns, precision="auto" is mixed. Below, the gain is less than the compile time.
_FLOAT32_FROM = 1_000_000
# After so many cycles in one solve "auto" turns to the direct solver, and "multigrid" gives up.
_MAX_CYCLES = {"auto": 100, "multigrid": 1000}


@dataclass
class LinearMethod:
    """The user's choice of linear solver, and state that persists from mesh to mesh.

    Attributes:
        solver: "auto", "direct", "multigrid", or the options of a PETSc solver.
        precision: Chooses the precision of each multigrid cycle.
        symmetric: Whether the matrices are symmetric.
        auto_precision: Whether large systems switch to mixed precision.
        cycles: A moving average of the number of iterations in a solve.
    """

    solver: str | PetscOptions = "auto"
    precision: MixedPrecisionMonitor = field(
        default_factory=lambda: MixedPrecisionMonitor(mixed=False)
    )
    symmetric: bool = True
    auto_precision: bool = False
    cycles: float = 0.0


def choose_linear_method(
    comm: MPI.Comm, linear_solver: Any, precision: Any, *, symmetric: bool = True
) -> LinearMethod:
    """Check these arguments of `solve`, for matrices that are `symmetric` or not. Collective."""
    check_choice("precision", precision, ("auto", "mixed", "double"))
    solver: str | PetscOptions
    if isinstance(linear_solver, Mapping):
        solver = parse_options(comm, linear_solver, symmetric=symmetric)
    elif isinstance(linear_solver, str) and linear_solver in _NAMES:
        solver = linear_solver
    else:
        raise InputError(
            f"linear_solver must be one of {', '.join(map(repr, _NAMES))} or a dict of PETSc "
            f"options, not {linear_solver!r}."
        )
    is_mixed = precision == "mixed" and solver in _MAX_CYCLES
    if precision == "mixed" and not is_mixed:
        warn(comm, "precision='mixed' applies to linear_solver='multigrid'. This run is in double.")
    monitor = MixedPrecisionMonitor(mixed=is_mixed)
    return LinearMethod(solver, monitor, symmetric, precision == "auto")


class LinearSolver:
    """Solves with one matrix, whose entries may change.

    Factors and multigrid levels are rebuilt only after such a change. `solve_to_stagnation` and
    `solve_with_bounds` need a symmetric positive definite matrix. All methods are collective.

    Args:
        method: Which solver to use.
        space: The finite element space.
        matrix: The matrix.
        constrained_dofs: The owned dofs whose rows and columns are the identity's.

    Attributes:
        iterations: The number of Krylov iterations so far. Direct solves are not counted.
    """

    def __init__(
        self, method: LinearMethod, space: Lagrange, matrix: PETSc.Mat, constrained_dofs: np.ndarray
    ) -> None:
        self._method, self._space = method, space
        self._matrix, self._constrained_dofs = matrix, constrained_dofs
        dim, symmetric = space.cells.dim, method.symmetric
        share = global_sum(space.cells.comm, len(constrained_dofs)) / space.num_global
        self._direct = (
            ReducedSolver(matrix, constrained_dofs, dim, symmetric=symmetric)
            if dim == 3 and space.num_global > _REDUCED_DOFS and _REDUCED_SHARE < share < 0.9
            else DirectSolver(matrix, dim, symmetric=symmetric)
        )
        self.iterations = 0
        self._krylov: Krylov | None = None
        self._multigrid: Krylov | None = None
        self._is_refined = global_any(space.cells.comm, parent_vertices_of(space.cells).generations)
        if isinstance(method.solver, PetscOptions):
            self._krylov = Krylov(matrix, method.solver)
        elif method.solver != "direct" and self._uses_multigrid():
            self._krylov = self._multigrid_solver()

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact."""
        return self._krylov is None

    def solve_direct(self, load: np.ndarray) -> np.ndarray:
        """The direct solve."""
        return self._direct.solve(load)

    def solve_until(self, load: np.ndarray, has_converged: ConvergenceTest) -> np.ndarray:
        """The first iterate that `has_converged`, or the exact solution."""
        found = self.with_krylov(lambda krylov: krylov.run(load, has_converged))
        return self.solve_direct(load) if found is None else found

    def solve_to_rtol(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """A solution whose residual is at most `rtol` times the load, or down to round-off.

        A Krylov method that reaches its iteration limit, or a tolerance of the user's, returns its
        last iterate without an error.
        """
        if self.is_direct:
            return self.solve_direct(load)
        comm, diagonal = self._space.cells.comm, diagonal_of(self._matrix)
        enough = rtol**2 * global_sum(comm, load @ load)

        def has_converged(x: np.ndarray, residual: np.ndarray) -> bool:
            roundoff = 1e-15 * diagonal * x
            return global_sum(comm, residual @ residual - roundoff @ roundoff) <= enough

        return self.solve_until(load, has_converged)

    def solve_to_stagnation(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """A solution whose last iterations have changed it by `rtol` times its energy norm."""
        monitor = EnergyMonitor(self._matrix, load)

        def has_converged(x: np.ndarray, residual: np.ndarray) -> bool:
            stalled = monitor.has_stalled(x, residual)
            return stalled or abs(monitor.decrease) <= (rtol * monitor.size) ** 2

        return self.solve_until(load, has_converged)

    def solve_with_bounds(
        self,
        load: np.ndarray,
        lift: Callable[[np.ndarray], Remainder],
        tolerance: Callable[[float], float],
        start: np.ndarray | None,
    ) -> BoundedIterate | None:
        """See `LookAhead.solve_with_bounds`. None if the solve is to be direct."""
        if start is None and self._krylov is not None and self._is_direct_faster():
            self._krylov.destroy()
            self._krylov = self._multigrid = None
        before = self.iterations
        found = self.with_krylov(
            lambda k: LookAhead(k, load, lift).solve_with_bounds(tolerance, start)
        )
        if found is not None and start is None:
            self._method.cycles = (self._method.cycles + self.iterations - before) / 2
        is_custom = isinstance(self._method.solver, PetscOptions)
        if found is not None and found.is_last and is_custom and self._is_refined:
            # The user's solver has stopped, so multigrid supplies the later iterates.
            return LookAhead(self._multigrid_solver(), load, lift).bound_error(found.values)
        return found

    def with_krylov[T](self, work: Callable[[Krylov], T]) -> T | None:
        """The result of `work` with the Krylov method, or None if the solve is to be direct.

        If the method fails or is too slow, "auto" switches to the direct solver for the whole run.
        """
        if (krylov := self._krylov) is None:
            return None
        before, may_switch = krylov.iterations, self._method.solver == "auto"
        try:
            result = work(krylov)
            if not may_switch or krylov.iterations - before < _MAX_CYCLES["auto"]:
                return result
        except LinearSolveError:
            if not may_switch:
                raise
        finally:
            self.iterations += krylov.iterations - before
        krylov.destroy()
        self._method.solver, self._krylov, self._multigrid = "direct", None, None
        return None

    def destroy(self) -> None:
        """Free everything but the matrix."""
        for solver in dict.fromkeys((self._direct, self._krylov, self._multigrid)):
            if solver is not None:
                solver.destroy()

    def _uses_multigrid(self) -> bool:
        space, method = self._space, self._method
        dofs, dim = space.num_global, space.cells.dim
        if method.solver == "auto" and not method.precision.is_mixed:
            if space.degree >= _HIGH_DEGREE and not self._is_refined:
                dofs = int(dofs * _HIGH_DEGREE_SHARE)
            return dofs >= _CROSSOVER[dim][not self._is_refined] and not self._is_direct_faster()
        # With one level only, the cycle would be a direct solve.
        vertices = space.cells.mesh.topology.index_map(0).size_global
        return self._is_refined or dofs != vertices or not is_factored(dofs, dim)

    def _is_direct_faster(self) -> bool:
        """Whether "auto" has seen multigrid take longer than a factorization would."""
        method, (cycles, power) = self._method, _FACTOR_CYCLES[self._space.cells.dim]
        may_switch = method.solver == "auto" and not method.precision.is_mixed
        return may_switch and method.cycles > cycles * (self._space.num_global / 1e5) ** power

    def _multigrid_solver(self) -> Krylov:
        if self._multigrid is None:
            method = self._method
            max_cycles = _MAX_CYCLES["multigrid" if method.solver == "multigrid" else "auto"]
            if method.auto_precision and self._matrix.size[0] >= _FLOAT32_FROM:
                method.precision.is_mixed = True
            multigrid = Multigrid(
                self._space, self._constrained_dofs, method.precision, symmetric=method.symmetric
            )
            self._multigrid = with_multigrid(self._matrix, multigrid, max_cycles)
        return self._multigrid
