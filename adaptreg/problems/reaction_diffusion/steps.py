"""The safeguarded steps of the linearizations, and Newton's fallback on Picard's method."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from adaptreg.common.mpi import global_any, global_max, global_min_max, global_sum
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.linear.line_search import minimize_along
from adaptreg.problems.base import SolveContext
from adaptreg.problems.reaction_diffusion.coefficients import CoefficientValues
from adaptreg.problems.reaction_diffusion.norms import (
    ReactionSlopes,
    linearization_norm,
    newton_norm,
)
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.schemes import Newton

# The lengths at which Newton's unsymmetric step is tried, before the symmetric one takes over.
_LENGTHS = (1.0, 0.5, 0.25, 0.1)
# A symmetric step is stretched at most this much, since a reaction may be monotone only nearby.
_MAX_LENGTH = 4.0
# After this many steps on one mesh, Newton's and Picard's methods take turns for as many.
_TURN = 30
# A state is stable if the Jacobian's solution for a positive load is positive, up to this share.
_UNDERSHOOT = 0.05


class Linearized(NamedTuple):
    """The linearization at some dof `values`. The `direction` is the symmetric scheme's step."""

    values: np.ndarray
    sampled: CoefficientValues
    direction: np.ndarray


class Stepper:
    """Takes the steps on one mesh. All methods are collective.

    Attributes:
        seeks_stable: Whether Newton's step is taken only from a stable state. From others,
            Picard's follows the equation in time, away from unstable solutions.
        count: The steps so far.
    """

    def __init__(self, residual: DiscreteResidual, dual: DualNorm, context: SolveContext) -> None:
        self._residual, self._dual, self._context = residual, dual, context
        self._fields, self._comm = residual.fields, residual.fields.cells.comm
        self.seeks_stable, self.count = False, 0

    def linearize(self, values: np.ndarray) -> Linearized:
        """Linearize at these dof values, and set the dual norm to the scheme's norm there."""
        residual, sampled = self._residual, self._residual.evaluate(values)
        if not residual.is_finite(sampled):
            raise ArithmeticError("a coefficient is not finite at an iterate")
        slopes = ReactionSlopes(residual.coefficients, self._fields, values, sampled)
        self._dual.set(linearization_norm(self._context.scheme, slopes, self._dual)[0])
        return Linearized(values, sampled, self._dual.riesz(residual.functional(sampled)))

    def advance(self, linearized: Linearized) -> np.ndarray:
        """The next dof values, after the last call of `linearize`."""
        (u, sampled, direction), residual, dot = linearized, self._residual, self._fields.space.dot
        falls, self.count = global_any(self._comm, sampled.slope < 0), self.count + 1
        is_newton = isinstance(self._context.scheme, Newton) and (
            falls or residual.coefficients.is_coupled
        )
        is_safeguarded = self._context.criteria.safeguards
        if is_newton and not (is_safeguarded and self.count // _TURN % 2):
            with suppress(ArithmeticError):
                found = self._newton_update(linearized, self.seeks_stable and falls)
                if found is not None:
                    return found
        if not is_safeguarded:
            return u + direction

        def slope(length: float) -> float:
            moved = residual.evaluate(u + min(length, _MAX_LENGTH) * direction)
            value = -dot(residual.vector(moved), direction)
            return 0.0 if length >= _MAX_LENGTH and value < 0 else value

        first = -global_sum(self._comm, self._dual.energy.squares(direction))
        return u + min(minimize_along(slope, first), _MAX_LENGTH) * direction

    def newton_solve(self, sampled: CoefficientValues, load: np.ndarray) -> np.ndarray:
        """Solve with the true Jacobian.

        Raises:
            ArithmeticError: If that is singular.
        """
        residual = self._residual
        norm, diffusion = newton_norm(residual.coefficients, self._fields, sampled, self._dual)
        return residual.jacobian(sampled, norm, diffusion).solve(load)

    def _is_linear(self, linearized: Linearized) -> bool:
        """Whether the reaction has the same slope far away, so that there is one solution."""
        values, sampled, _ = linearized
        far = values + 0.618 * (1 + global_max(self._comm, np.abs(values)))
        slopes = self._residual.coefficients.reaction(self._fields, far)[1] * self._fields.weights
        return not global_any(self._comm, ~np.isclose(slopes, sampled.slope, rtol=1e-3, atol=0))

    def _newton_update(self, linearized: Linearized, needs_stable: bool) -> np.ndarray | None:
        """The end of Newton's step, shortened until it makes progress, or None if it does not.

        Progress is a smaller residual, or a shorter next step with the same matrix. The second test
        is that of Deuflhard (2004), and passes along a narrow valley of the residual.
        """
        (u, sampled, symmetric), residual, space = linearized, self._residual, self._fields.space
        direction = self.newton_solve(sampled, load := residual.vector(sampled))
        if not self._context.criteria.safeguards:
            return u + direction
        if needs_stable:
            least, most = global_min_max(self._comm, residual.operator.solve(space.masses))
            if least < -_UNDERSHOOT * most and not self._is_linear(linearized):
                return None
        before = space.dot(load, symmetric)
        for length in _LENGTHS:
            load = residual.vector(residual.evaluate(values := u + length * direction))
            if not np.isfinite(space.dot(load, load)):
                continue
            if space.dot(load, self._dual.operator.solve(load)) <= (1 - length / 4) * before:
                return values
            next_step = residual.operator.solve(load)
            if residual.rms(next_step) <= (1 - length / 2) * residual.rms(direction):
                return values
        return None
