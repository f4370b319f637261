"""Which linear solver a run uses, and that solver on one mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from adaptreg.common.errors import InputError, check_choice
from adaptreg.common.mpi import anywhere, total, warn
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.direct import DirectSolver, LinearSolveError
from adaptreg.linear.error_bounds import Approximation, LookAhead, Progress, Remainder
from adaptreg.linear.krylov import Krylov, Watch, with_multigrid
from adaptreg.linear.multigrid.preconditioner import Guard, Multigrid, is_factored
from adaptreg.linear.options import Options, parse_options
from adaptreg.mesh.transfer import lineage_of

_NAMES = ("auto", "direct", "multigrid")
# By dimension, the unknowns from which "auto" iterates: on a refined mesh, and on a first one.
# Below them a whole solve gains nothing, and need not compile the cycle's kernels.
_CROSSOVER = {1: (np.inf, np.inf), 2: (100_000, 300_000), 3: (15_000, 15_000)}
# From so many unknowns, precision="auto" is mixed. Below, the gain is less than the compile time.
_FLOAT32_FROM = 1_000_000
# After so many cycles in one solve "auto" turns to the direct solver, and "multigrid" gives up.
_MOST_CYCLES = {"auto": 100, "multigrid": 1000}


@dataclass
class Method:
    """The user's choice, and what the meshes of a run have learnt about it."""

    solver: str | Options = "auto"
    guard: Guard = field(default_factory=lambda: Guard(mixed=False))
    symmetric: bool = True
    picks_precision: bool = False


def choose(comm: MPI.Comm, linear_solver: Any, precision: Any, *, symmetric: bool = True) -> Method:
    """Check these arguments of `solve`, for matrices that are `symmetric` or not. Collective."""
    check_choice("precision", precision, ("auto", "mixed", "double"))
    solver: str | Options
    if isinstance(linear_solver, Mapping):
        solver = parse_options(comm, linear_solver, symmetric=symmetric)
    elif isinstance(linear_solver, str) and linear_solver in _NAMES:
        solver = linear_solver
    else:
        raise InputError(
            f"linear_solver must be one of {', '.join(map(repr, _NAMES))} or a dict of PETSc "
            f"options, not {linear_solver!r}."
        )
    is_mixed = precision == "mixed" and solver in _MOST_CYCLES
    if precision == "mixed" and not is_mixed:
        warn(comm, "precision='mixed' applies to linear_solver='multigrid'. This run is in double.")
    return Method(solver, Guard(mixed=is_mixed), symmetric, precision == "auto")


class Solver:
    """Solves with one matrix, whose entries may change.

    Factors and levels are renewed only when they have. `roughly` and `approach` need a symmetric,
    positive definite matrix. All methods are collective.

    Args:
        method: How.
        space: The unknowns.
        matrix: The matrix.
        held: The owned unknowns whose rows and columns are the identity's.

    Attributes:
        iterations: Those of all solves together. A direct solve counts as one.
    """

    def __init__(
        self, method: Method, space: Lagrange, matrix: PETSc.Mat, held: np.ndarray
    ) -> None:
        self._method, self._space, self._matrix, self._held = method, space, matrix, held
        self._direct, self.iterations = DirectSolver(matrix, symmetric=method.symmetric), 0
        self._krylov: Krylov | None = None
        self._multigrid: Krylov | None = None
        self._is_refined = anywhere(space.cells.comm, lineage_of(space.cells).generations)
        if isinstance(method.solver, Options):
            self._krylov = Krylov(matrix, method.solver)
        elif method.solver != "direct" and self._should_cycle():
            self._krylov = self._cycles()

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact."""
        return self._krylov is None

    def exactly(self, load: np.ndarray) -> np.ndarray:
        """The direct solve."""
        return self._direct.solve(load)

    def until(self, load: np.ndarray, watch: Watch) -> np.ndarray:
        """The first iterate that the `watch` accepts, or the exact solution."""
        found = self.iterate(lambda krylov: krylov.run(load, watch))
        return self.exactly(load) if found is None else found

    def tightly(self, load: np.ndarray, reduction: float) -> np.ndarray:
        """A solution whose residual is at most this share of the load."""
        comm = self._space.cells.comm
        enough = 0.0 if self.is_direct else reduction**2 * total(comm, load @ load)
        return self.until(load, lambda _, residual: total(comm, residual @ residual) <= enough)

    def roughly(self, load: np.ndarray, share: float) -> np.ndarray:
        """A solution whose last iterations have changed it by this `share` of its energy norm."""
        progress = Progress(self._matrix, load)
        return self.until(
            load,
            lambda x, residual: (
                progress.has_stalled(x, residual)
                or abs(progress.gain) <= (share * progress.size) ** 2
            ),
        )

    def approach(
        self,
        load: np.ndarray,
        lift: Callable[[np.ndarray], Remainder],
        tolerance: Callable[[float], float],
        start: np.ndarray | None,
    ) -> Approximation | None:
        """See `LookAhead.approach`. None if the solve is to be direct."""
        found = self.iterate(lambda k: LookAhead(k, load, lift).approach(tolerance, start))
        is_foreign = isinstance(self._method.solver, Options)
        if found is not None and found.is_last and is_foreign and self._is_refined:
            # The user's solver may not look ahead any further, so cycles do.
            return LookAhead(self._cycles(), load, lift).enclose(found.values)
        return found

    def iterate[T](self, work: Callable[[Krylov], T]) -> T | None:
        """What `work` makes of the Krylov method, or None if the solve is to be direct."""
        if (krylov := self._krylov) is None:
            return None
        before, may_change = krylov.iterations, self._method.solver == "auto"
        try:
            result = work(krylov)
            if not may_change or krylov.iterations - before < _MOST_CYCLES["auto"]:
                return result
        except LinearSolveError:
            if not may_change:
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

    def _should_cycle(self) -> bool:
        space, method = self._space, self._method
        unknowns, dim = space.index_map.size_global, space.cells.dim
        if method.solver == "auto" and not method.guard.is_mixed:
            return unknowns >= _CROSSOVER[dim][not self._is_refined]
        # With one level only, the cycle would be a direct solve.
        vertices = space.cells.mesh.topology.index_map(0).size_global
        return self._is_refined or unknowns != vertices or not is_factored(unknowns, dim)

    def _cycles(self) -> Krylov:
        if self._multigrid is None:
            method = self._method
            most = _MOST_CYCLES["multigrid" if method.solver == "multigrid" else "auto"]
            if method.picks_precision and self._matrix.size[0] >= _FLOAT32_FROM:
                method.guard.is_mixed = True
            multigrid = Multigrid(self._space, self._held, method.guard, symmetric=method.symmetric)
            self._multigrid = with_multigrid(self._matrix, multigrid, most)
        return self._multigrid
