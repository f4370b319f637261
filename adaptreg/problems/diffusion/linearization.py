"""One safeguarded step on the regularized energy, with Newton's matrix or another scheme's."""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.common.mpi import global_any, global_min_max, global_sum, with_ghosts
from adaptreg.fem.assembly import add_on_sides
from adaptreg.fem.monotone_terms import LinearizedTerms
from adaptreg.fem.robin_operator import RobinOperator
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.krylov import matvec
from adaptreg.linear.line_search import minimize_along
from adaptreg.linear.solver import LinearMethod, LinearSolver
from adaptreg.problems.diffusion.energy import DiscreteEnergy, LinearizedFlux

# The relative tolerances to which an iterative solver extends the boundary values: for a constant
# initial guess, and for any other.
_EXTENSION_RTOL, _ROUGH_EXTENSION_RTOL = 0.01, 0.3
# Stiffness in one direction alone stalls iterative solvers, so the others get this share of it.
_ISOTROPIC_SHARE = 0.1


@dataclass(frozen=True)
class LinearSystem:
    """The linear problem of one step, whose matrix is the energy's.

    Attributes:
        u: The dof values at which it is linearized.
        lift: The part of the step that sets the boundary values. It is never damped.
        load: The owned right side for the rest of the step.
        linearized: The flux near u.
        is_damped: Whether to do a line search along the step.
        robin: The Robin terms near u, if there are any.
    """

    u: np.ndarray
    lift: np.ndarray
    load: np.ndarray
    linearized: LinearizedFlux
    is_damped: bool
    robin: LinearizedTerms | None = None


@dataclass(frozen=True)
class NewtonUpdate:
    """The outcome of one linearized solve.

    Attributes:
        values: The new dof values.
        linearized: The modes of the linearized flux Aᵏ after the full step, damped or not.
        tangents: (n, dim, dim), the mean tangent of the linearization.
        balanced: After an inexact solve, the modes of a Galerkin-orthogonal field near Aᵏ.
        robin: The linearization of the Robin terms, with their `values` after the full step.
        balanced_outflow: The modes of their sum that go with `balanced`.
    """

    values: np.ndarray
    linearized: np.ndarray
    tangents: np.ndarray
    balanced: np.ndarray | None = None
    robin: LinearizedTerms | None = None
    balanced_outflow: np.ndarray | None = None

    @property
    def orthogonal(self) -> np.ndarray:
        """The modes of the Galerkin-orthogonal field, which the patches can equilibrate."""
        return self.linearized if self.balanced is None else self.balanced


class NewtonSolver:
    """Minimizes energy − load·u with some dofs fixed. All methods are collective.

    Args:
        space: The finite element space.
        energy: The regularized energy, with its matrix.
        load: The owned entries of the load vector.
        fixed: The local Dirichlet dofs, and their values.
        pinned_dofs: Further dofs that keep their values.
        method: How to solve linear systems.
        robin: The terms on the boundary that add to the energy.

    Attributes:
        constrained_dofs: The owned dofs that no linear solve changes.
        is_constant: Whether a scheme has made the matrix the same at all iterates.
    """

    def __init__(
        self,
        space: Lagrange,
        energy: DiscreteEnergy,
        load: np.ndarray,
        fixed: tuple[np.ndarray, np.ndarray],
        pinned_dofs: np.ndarray,
        method: LinearMethod,
        robin: RobinOperator | None,
    ) -> None:
        self.robin = robin
        self.is_constant = energy.is_constant and (robin is None or robin.terms.is_linear)
        self._space, self._energy, self._load, self._fixed = space, energy, load, fixed
        self.constrained_dofs = space.owned(np.union1d(fixed[0], pinned_dofs))
        self.solver = LinearSolver(method, space, energy.matrix, self.constrained_dofs)
        self._constant: LinearSystem | None = None

    def linearize(
        self, u: np.ndarray, predicted: np.ndarray | None, *, is_damped: bool
    ) -> LinearSystem:
        """Set up the step from u.

        Args:
            u: The dof values.
            predicted: The modes of the linearized flux of the last step, or of the last mesh.
            is_damped: Whether to safeguard the step.
        """
        energy, space, gradient = self._energy, self._space, self._space.gradients(u)
        u = u if self.robin is None else self.robin.balanced(u, self._load)
        if self._constant is not None:
            # The first step has set the boundary values. An untouched matrix keeps its factors.
            linearized = replace(self._constant.linearized, flux=energy.flux(gradient))
            if (terms := self._constant.robin) is not None and self.robin is not None:
                terms = terms._replace(values=self.robin.terms.values(self.robin.traces(u)))
            load = self._residual(linearized, terms)
            return LinearSystem(u, np.zeros_like(u), load, linearized, is_damped, terms)
        wanted_flux = predicted if is_damped and energy.is_newton else None
        share = 0.0 if self.solver.is_direct else _ISOTROPIC_SHARE
        linearized = energy.linearize(gradient, wanted_flux, share)
        terms = None
        if self.robin is not None:
            terms = self.robin.linearize(u, linearized.means)
            add_on_sides(energy.matrix, space, self.robin.sides, terms.matrix)
        energy.matrix.assemble()
        lift, (fixed, wanted) = np.zeros_like(u), self._fixed
        lift[fixed] = wanted - u[fixed]
        moves, owned = global_any(space.cells.comm, lift), space.num_owned
        lift_load = matvec(energy.matrix, lift[:owned]) if moves else np.zeros(owned)
        lift_load[self.constrained_dofs] = 0.0
        energy.matrix.zeroRowsColumnsLocal(self.constrained_dofs)
        # Damping must not leave a layer at the boundary. After a refinement that is too thin to be
        # worth a second iteration.
        if moves and is_damped and (self.solver.is_direct or predicted is None):
            bottom, top = global_min_max(space.cells.comm, u)
            rtol = _EXTENSION_RTOL if bottom == top else _ROUGH_EXTENSION_RTOL
            extension = self.solver.solve_to_stagnation(lift_load, rtol)
            lift -= with_ghosts(space.index_map, extension)
            lift_load -= matvec(energy.matrix, extension)
        load = self._residual(linearized, terms) - lift_load
        load[self.constrained_dofs] = 0.0
        system = LinearSystem(u, lift, load, linearized, is_damped, terms)
        self._constant = system if self.is_constant else None
        return system

    def adjoint(
        self, system: LinearSystem, load: np.ndarray, lift: np.ndarray, sides: np.ndarray
    ) -> LinearSystem:
        """An adjoint problem, with the matrix of the last `system`.

        It has this owned `load`, the Dirichlet values of the `lift`, and the ambient value 1 on
        those Robin sides that are among the `sides`.
        """
        linearized = replace(system.linearized, flux=0 * system.linearized.flux)
        terms = system.robin
        if self.robin is not None and terms is not None:
            ambient = np.outer(np.isin(self.robin.sides, sides), np.eye(terms.values.shape[2])[0])
            terms = terms._replace(values=0 * terms.values)
            terms = terms._replace(values=terms.after(-ambient))
        adjoint = LinearSystem(0 * lift, lift, load.copy(), linearized, False, terms)
        rest = 0 * load
        if global_any(self._space.cells.comm, lift):
            adjoint.load[:] -= self._space.flux_load(self.flux(adjoint, rest))[: len(load)]
        if self.robin is not None and (outflows := self.outflows(adjoint, rest)) is not None:
            adjoint.load[:] -= self.robin.load(outflows.sum(axis=0))
        adjoint.load[self.constrained_dofs] = 0.0
        return adjoint

    def advance(self, system: LinearSystem, direction: np.ndarray) -> NewtonUpdate:
        """The step along the owned `direction`, an exact or inexact solution of the `system`."""
        u, linearized = system.u + system.lift, self.flux(system, direction)
        terms, outflows = system.robin, self.outflows(system, direction)
        terms = None if terms is None or outflows is None else terms._replace(values=outflows)
        direction = with_ghosts(self._space.index_map, direction)
        length = self._step_length(u, direction) if system.is_damped else 1.0
        return NewtonUpdate(
            u + length * direction, linearized, system.linearized.means, robin=terms
        )

    def flux(self, system: LinearSystem, direction: np.ndarray) -> np.ndarray:
        """The modes of the linearized flux after a full step along the owned `direction`."""
        increment = system.lift + with_ghosts(self._space.index_map, direction)
        return system.linearized.after(self._space.gradients(increment))

    def outflows(self, system: LinearSystem, direction: np.ndarray) -> np.ndarray | None:
        """The modes of the linearized Robin terms after that step, or None if there are none."""
        if self.robin is None or system.robin is None:
            return None
        increment = system.lift + with_ghosts(self._space.index_map, direction)
        return system.robin.after(self.robin.traces(increment, is_change=True))

    def destroy(self) -> None:
        """Free the matrix and its solver. No step can follow."""
        self.solver.destroy()
        self._energy.matrix.destroy()

    def _residual(self, linearized: LinearizedFlux, terms: LinearizedTerms | None) -> np.ndarray:
        load = self._load - self._space.flux_load(linearized.flux)[: len(self._load)]
        if self.robin is not None and terms is not None:
            load -= self.robin.load(terms.values.sum(axis=0))
        load[self.constrained_dofs] = 0.0
        return load

    def _step_length(self, u: np.ndarray, direction: np.ndarray) -> float:
        space, cells = self._space, self._space.cells
        gradient, change = space.gradients(u), space.gradients(direction)
        work = self._load @ direction[: len(self._load)]

        def slope(length: float) -> float:
            with np.errstate(all="ignore"):
                flux = self._energy.flux(gradient + length * change)
                powers = np.einsum("cmi,cmi->c", flux, change)
                lost = self.robin.power(u + length * direction, direction) if self.robin else 0.0
                return global_sum(cells.comm, powers @ cells.volumes + lost - work)

        return minimize_along(slope, slope(0.0))
