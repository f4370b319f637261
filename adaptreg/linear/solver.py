"""Which linear solver a run uses, and that solver on one mesh."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from adaptreg.domain.lagrange import Lagrange
from adaptreg.domain.lineage import lineage_of
from adaptreg.errors import InputError, check_choice
from adaptreg.linear.coarse import is_factored
from adaptreg.linear.direct import DirectSolver, LinearSolveError
from adaptreg.linear.krylov import Krylov, with_multigrid
from adaptreg.linear.look_ahead import Approximation, LookAhead, Progress, Remainder
from adaptreg.linear.multigrid import Guard, Multigrid
from adaptreg.linear.options import Options, parse_options
from adaptreg.parallel import anywhere

_NAMES = ("auto", "direct", "multigrid")
# By dimension, the unknowns from which "auto" iterates: on a refined mesh, and on a first one.
_CROSSOVER = (None, (np.inf, np.inf), (10_000, 100_000), (3_000, 10_000))
# After so many cycles in one solve "auto" turns to the direct solver, and "multigrid" gives up.
_MOST_CYCLES = {"auto": 100, "multigrid": 1000}
# A rough solve ends when its last iterations have added this share to the solution's norm.
_ROUGH = 0.003


@dataclass
class Method:
    """The user's choice, and what the meshes of a run have learnt about it."""

    solver: str | Options = "auto"
    guard: Guard = field(default_factory=lambda: Guard(mixed=False))


def choose(comm: MPI.Comm, linear_solver: Any, precision: Any) -> Method:
    """Check these arguments of `solve`. Collective."""
    check_choice("precision", precision, ("auto", "mixed", "double"))
    guard = Guard(mixed=precision == "mixed")
    if isinstance(linear_solver, Mapping):
        return Method(parse_options(comm, linear_solver), guard)
    if not isinstance(linear_solver, str) or linear_solver not in _NAMES:
        raise InputError(
            f"linear_solver must be one of {', '.join(map(repr, _NAMES))} or a dict of PETSc "
            f"options, not {linear_solver!r}."
        )
    return Method(linear_solver, guard)


class Solver:
    """Solves with one positive definite matrix, whose entries may change.

    Factors and levels are renewed only when they have. All methods are collective.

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
        self._direct, self.iterations = DirectSolver(matrix), 0
        self._krylov: Krylov | None = None
        self._multigrid: Krylov | None = None
        self._is_refined = anywhere(space.cells.comm, lineage_of(space.cells).generations)
        unknowns, dim = space.index_map.size_global, space.cells.dim
        if isinstance(method.solver, Options):
            self._krylov = Krylov(matrix, method.solver)
        elif method.solver == "multigrid":
            is_one_level = not self._is_refined and unknowns == _vertex_count(space)
            if not (is_one_level and is_factored(unknowns, dim)):
                self._krylov = self._cycles()
        elif method.solver == "auto" and unknowns >= _CROSSOVER[dim][not self._is_refined]:
            self._krylov = self._cycles()

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact."""
        return self._krylov is None

    def exactly(self, load: np.ndarray) -> np.ndarray:
        """The direct solve."""
        return self._direct.solve(load)

    def roughly(self, load: np.ndarray) -> np.ndarray:
        """A solution that need not be accurate."""

        def work(krylov: Krylov) -> np.ndarray:
            progress = Progress(krylov, load)
            return krylov.run(
                load,
                lambda x, r: (
                    progress.has_stalled(x, r)
                    or abs(progress.gain) <= (_ROUGH * progress.size) ** 2
                ),
            )

        found = self.iterate(work)
        return self.exactly(load) if found is None else found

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

    def _cycles(self) -> Krylov:
        if self._multigrid is None:
            own = self._method.solver in _MOST_CYCLES
            guard = self._method.guard if own else Guard(mixed=False)
            most = _MOST_CYCLES["multigrid" if self._method.solver == "multigrid" else "auto"]
            multigrid = Multigrid(self._space, self._held, guard)
            self._multigrid = with_multigrid(self._matrix, multigrid, most)
        return self._multigrid


def _vertex_count(space: Lagrange) -> int:
    return space.cells.mesh.topology.index_map(0).size_global
