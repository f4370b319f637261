"""Linear solves that stop early, with bounds on their error and fluxes that are balanced anyway."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace

import numpy as np

from adaptreg.common.allocator import release_freed_blocks
from adaptreg.common.mpi import global_sum
from adaptreg.equilibration.residual_lifting import ResidualLifting
from adaptreg.equilibration.robin_lifting import RobinLifting
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.error_bounds import BoundedIterate, Remainder
from adaptreg.mesh.small_matrices import inverted
from adaptreg.problems.diffusion.energy import DiscreteEnergy
from adaptreg.problems.diffusion.linearization import LinearSystem, NewtonSolver, NewtonUpdate


@dataclass(frozen=True)
class LinearSolution:
    """An exact or inexact solution of a linear system.

    Attributes:
        direction: Its owned dof values.
        balanced: The modes of a Galerkin-orthogonal field near its linearized flux, or None if
            that flux is one itself.
        bounds: Its algebraic error, or None after a direct solve.
        balanced_outflow: The modes of the Robin outflow that goes with that field.
    """

    direction: np.ndarray
    balanced: np.ndarray | None = None
    bounds: BoundedIterate | None = None
    balanced_outflow: np.ndarray | None = None

    def update(self, newton: NewtonSolver, system: LinearSystem) -> NewtonUpdate:
        """The step along it. Collective."""
        update = newton.advance(system, self.direction)
        return replace(update, balanced=self.balanced, balanced_outflow=self.balanced_outflow)


class InexactLinearSolve:
    """Solves the linear systems of one mesh, with bounds on their error. Collective."""

    def __init__(self, space: Lagrange, energy: DiscreteEnergy, newton: NewtonSolver) -> None:
        self._space, self._energy, self._newton = space, energy, newton
        self._lifting: ResidualLifting | RobinLifting | None = None

    def solutions(
        self, system: LinearSystem, tolerance: Callable[[float], float]
    ) -> Generator[LinearSolution, None, None]:
        """Increasingly accurate solutions, each within the current `tolerance` if it can be."""
        newton, start = self._newton, None
        while found := newton.solver.solve_with_bounds(
            system.load, lambda residual: self._lift(system, residual), tolerance, start
        ):
            if not newton.is_constant:
                # It is seldom needed again, and memory peaks in the estimate that follows.
                self.destroy()
                release_freed_blocks(self._space.cells.count)
            balanced, outflow = newton.flux(system, found.ahead), found.remainder.outflow
            balanced += found.remainder.field
            if (ahead := newton.outflows(system, found.ahead)) is not None:
                outflow = outflow + ahead.sum(axis=0)
            found = replace(found, remainder=found.remainder._replace(field=np.empty(0)))
            yield LinearSolution(found.values, balanced, found, outflow)
            if found.is_last:
                return
            start = found.ahead
        yield LinearSolution(newton.solver.solve_direct(system.load))

    def destroy(self) -> None:
        """Free the lifting."""
        if self._lifting is not None:
            self._lifting.destroy()
        self._lifting, self._inverse_tangents = None, np.empty(0)

    def _lift(self, system: LinearSystem, residual: np.ndarray) -> Remainder:
        if self._lifting is None:
            tangents, dofs = system.linearized.means, self._newton.constrained_dofs
            with np.errstate(all="ignore"):
                self._inverse_tangents = inverses = inverted(tangents)
            if self._newton.robin is None or system.robin is None:
                self._lifting = ResidualLifting(self._space, dofs, inverses)
            else:
                self._lifting = RobinLifting(
                    self._newton.robin, system.robin, dofs, tangents, inverses
                )
        if isinstance(self._lifting, RobinLifting):
            field, outflow, on_sides = self._lifting(residual)
        else:
            field, outflow, on_sides = self._lifting(residual), None, np.zeros(0)
        squares = self._energy.dual_squares(system.linearized, field, self._inverse_tangents)
        norm = global_sum(self._space.cells.comm, squares.sum() + on_sides.sum()) ** 0.5
        return Remainder(field, norm, outflow)
