"""One safeguarded step on the regularized energy, with Newton's matrix or another scheme's."""

from dataclasses import dataclass

import numpy as np

from adaptreg.common.mpi import global_any, global_min_max, global_sum, with_ghosts
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.krylov import matvec
from adaptreg.linear.line_search import minimize_along
from adaptreg.linear.solver import LinearMethod, LinearSolver
from adaptreg.materials.duality_gap import GapDerivatives
from adaptreg.materials.material_map import MaterialMap
from adaptreg.problems.diffusion.forms import DiscreteEnergy

# How well an iterative solver extends the boundary values: into a constant start, and into
# another, whose inner values are worth keeping.
_EXTENSION_RTOL, _ROUGH_EXTENSION_RTOL = 0.01, 0.3
# Below this share of the flux, a flux defect gives a secant that is mostly round-off.
_MIN_DEFECT = 1e-6
# Stiffness in one direction alone stalls iterative solvers, so the others get this share of it.
_ISOTROPIC_SHARE = 0.1


@dataclass(frozen=True)
class LinearSystem:
    """The linear problem of one step, whose matrix is the energy's.

    Attributes:
        u: The dof values at which it is linearized.
        lift: The part of the step that sets the boundary values. It is never damped.
        load: The owned right side for the rest of the step.
        tangents: (n, dim, dim), the mean tangent.
        is_damped: Whether to search along the step.
    """

    u: np.ndarray
    lift: np.ndarray
    load: np.ndarray
    tangents: np.ndarray
    is_damped: bool


@dataclass(frozen=True)
class NewtonUpdate:
    """The outcome of one linearized solve.

    Attributes:
        values: The new dof values.
        linearized: The modes of the linearized flux Aᵏ after the full step, damped or not.
        tangents: (n, dim, dim), the mean tangent of the linearization.
        balanced: After an inexact solve, the modes of a Galerkin-orthogonal field near Aᵏ.
    """

    values: np.ndarray
    linearized: np.ndarray
    tangents: np.ndarray
    balanced: np.ndarray | None = None

    @property
    def orthogonal(self) -> np.ndarray:
        """The field that patches can equilibrate."""
        return self.linearized if self.balanced is None else self.balanced


class NewtonSolver:
    """Minimizes energy − load·u with some dofs fixed. All methods are collective.

    Args:
        space: The finite element space.
        energy: The forms.
        load: The owned entries of the load vector.
        fixed: The local Dirichlet dofs, and their values.
        pinned_dofs: Further dofs that keep their values.
        method: How to solve linear systems.

    Attributes:
        constrained_dofs: The owned dofs that no linear solve changes.
    """

    def __init__(
        self,
        space: Lagrange,
        energy: DiscreteEnergy,
        load: np.ndarray,
        fixed: tuple[np.ndarray, np.ndarray],
        pinned_dofs: np.ndarray,
        method: LinearMethod,
    ) -> None:
        self._space, self._energy, self._load, self._fixed = space, energy, load, fixed
        self.constrained_dofs = space.owned(np.union1d(fixed[0], pinned_dofs))
        self.solver = LinearSolver(method, space, energy.matrix, self.constrained_dofs)
        self._tangents: np.ndarray | None = None

    def linearize(
        self, u: np.ndarray, laws: MaterialMap | None, predicted: np.ndarray | None
    ) -> LinearSystem:
        """Set up the step from u.

        Args:
            u: The dof values.
            laws: The regularized materials, or None for a plain, full step.
            predicted: The modes of the flux that the last step or the last mesh asks for.
        """
        energy, space = self._energy, self._space
        if self._tangents is not None:
            # The first step has set the boundary values. An untouched matrix keeps its factors.
            load = self._load - energy.residual(u)
            load[self.constrained_dofs] = 0.0
            return LinearSystem(u, np.zeros_like(u), load, self._tangents, laws is not None)
        if laws is not None and predicted is not None and energy.is_newton:
            self._stabilize(u, laws, predicted)
        energy.linearize(u)
        lift, (fixed, wanted) = np.zeros_like(u), self._fixed
        lift[fixed] = wanted - u[fixed]
        moves, owned = global_any(space.cells.comm, lift), space.num_owned
        lift_load = matvec(energy.matrix, lift[:owned]) if moves else np.zeros(owned)
        lift_load[self.constrained_dofs] = 0.0
        energy.matrix.zeroRowsColumnsLocal(self.constrained_dofs)
        # Damping must not leave a layer at the boundary. After a refinement that is too thin to be
        # worth a second iteration.
        if moves and laws is not None and (self.solver.is_direct or predicted is None):
            bottom, top = global_min_max(space.cells.comm, u)
            rtol = _EXTENSION_RTOL if bottom == top else _ROUGH_EXTENSION_RTOL
            extension = self.solver.solve_to_stagnation(lift_load, rtol)
            lift -= with_ghosts(space.index_map, extension)
            lift_load -= matvec(energy.matrix, extension)
        load = self._load - energy.residual(u) - lift_load
        load[self.constrained_dofs] = 0.0
        tangents = energy.tangents(u)
        self._tangents = tangents if energy.is_constant else None
        return LinearSystem(u, lift, load, tangents, laws is not None)

    def advance(self, system: LinearSystem, direction: np.ndarray) -> NewtonUpdate:
        """The step along the owned `direction`, which solves the `system` more or less."""
        u, linearized = system.u + system.lift, self.flux(system, direction)
        direction = with_ghosts(self._space.index_map, direction)
        length = self._step_length(u, direction) if system.is_damped else 1.0
        return NewtonUpdate(u + length * direction, linearized, system.tangents)

    def flux(self, system: LinearSystem, direction: np.ndarray) -> np.ndarray:
        """The modes of the linearized flux after a full step along the owned `direction`."""
        increment = system.lift + with_ghosts(self._space.index_map, direction)
        return self._energy.flux(system.u, increment)

    def destroy(self) -> None:
        """Free the matrix and its solver. No step can follow."""
        self.solver.destroy()
        self._energy.matrix.destroy()

    def _stabilize(self, u: np.ndarray, laws: MaterialMap, predicted: np.ndarray) -> None:
        """Stiffen the cells whose tangent is far softer than the secant to the `predicted` flux.

        One such cell overshoots, and the line search then holds back all the others. With the
        defect y of the flux and the matching change d of the gradient, the tangent W gains
        the multiple of y yᵀ that makes d·W d = d·y. It vanishes as Newton's method converges.
        """
        energy, degree = self._energy, self._space.degree
        flux = energy.flux(u)
        defect = flux - predicted
        change, hessian = np.zeros_like(defect), np.zeros((len(defect), *2 * defect.shape[2:]))
        energy.stabilize(0 * defect, hessian)
        tangents, derivatives = energy.tangents(u), GapDerivatives(change, hessian)
        gradient, rule_degree = self._space.gradients(u), 2 * degree * (degree > 1)
        laws.means(gradient, defect, rule_degree, relative=True, derivatives=derivatives)
        secant, tangent = (np.einsum("cmi,cmi->c", y, change) for y in (defect, change @ tangents))
        is_soft = np.abs(defect).max(axis=(1, 2)) > _MIN_DEFECT * np.abs(flux).max(axis=(1, 2))
        is_soft &= (secant > tangent) & (tangent > 0)
        with np.errstate(all="ignore"):
            factors = np.where(is_soft, (1 - tangent / secant) / secant, 0)
        stiffening = factors[:, None, None] * defect.transpose(0, 2, 1) @ defect
        if not self.solver.is_direct:
            traces = np.einsum("cii->c", stiffening)[:, None, None]
            stiffening += _ISOTROPIC_SHARE * traces * np.eye(stiffening.shape[1])
        energy.stabilize(defect, stiffening)

    def _step_length(self, u: np.ndarray, direction: np.ndarray) -> float:
        def slope(length: float) -> float:
            with np.errstate(all="ignore"):
                residual = self._energy.residual(u + length * direction) - self._load
                return global_sum(self._space.cells.comm, residual * direction[: len(residual)])

        return minimize_along(slope, slope(0.0))
