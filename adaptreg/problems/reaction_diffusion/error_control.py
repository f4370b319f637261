"""Decide whether an iterate whose residual meets the tolerance is also near a solution."""

from dataclasses import replace
from functools import partial

import numpy as np

from adaptreg.common.mpi import global_any, global_max, global_min_max, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.control.criteria import Tolerance
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.expansions import Loads
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.spaces import Lagrange, basis_values
from adaptreg.linear.solver import LinearMethod
from adaptreg.problems.reaction_diffusion.correction import (
    STEPS_AHEAD,
    Correction,
    ErrorEstimate,
    probe_load,
)
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.problems.reaction_diffusion.resolution import peclet_numbers, skipped_shares
from adaptreg.problems.reaction_diffusion.steps import Linearized, Stepper

# The iteration on a mesh goes on while its step is above gamma_lin times this share of the
# root-mean-square error that is allowed. On coarse meshes that is at most this share of the range.
_STEP_SHARE, _COARSE_ERROR = 0.25, 0.1
# Corrections below this share of the tolerance need not contract, as they do not at a kink.
_NEGLIGIBLE = 0.1
# Without a tolerance, an error is reported if it is this many times the bound on the residual, and
# this share of the range.
_MAX_HIDDEN, _GROSS_ERROR = 2.0, 0.05


def with_objection(errors: ErrorComponents, ratio: float, cause: str) -> ErrorComponents:
    """The `errors` with this `ratio` of the error to its tolerance, and its `cause` if above 1."""
    objection = "" if ratio <= 1 else f"The residual is small, but {cause}."
    return replace(errors, error_ratio=ratio, objection=objection)


class ErrorControl:
    """Checks the error on one mesh against the `tolerance`. All methods are collective.

    Attributes:
        amplification: By how much an iterate's error has been seen to exceed the scheme's step.
    """

    def __init__(
        self,
        tolerance: Tolerance,
        residual: DiscreteResidual,
        stepper: Stepper,
        dual: DualNorm,
        data: tuple[ProblemData, Loads, DirichletBoundary],
    ) -> None:
        self._tolerance, self._residual, self._stepper = tolerance, residual, stepper
        self._dual, (self._data, self._loads, self._dirichlet) = dual, data
        self._space, self._comm = residual.fields.space, residual.fields.cells.comm
        self.amplification = 1.0

    def allowed(self, values: np.ndarray) -> tuple[float, float]:
        """The root-mean-square error that `rtol` allows, at least round-off, and the range of u."""
        low, high = global_min_max(self._comm, values)
        roundoff = max(1e-10 * global_max(self._comm, np.abs(values)), 1e-150)
        return max((self._tolerance.rtol or 0.0) * (high - low), roundoff), high - low

    def with_step(self, errors: ErrorComponents, linearized: Linearized) -> ErrorComponents:
        """The `errors` with the ratios that keep the iteration going while its step is long."""
        tol, rtol = self._tolerance.tol or 0.0, self._tolerance.rtol
        if rtol is None or errors.bound <= tol or errors.linearization <= errors.roundoff:
            return errors
        error = self.amplification * self._residual.rms(linearized.direction)
        allowed, extent = self.allowed(linearized.values)
        coarse = min(errors.discretization / (errors.size or 1.0), _COARSE_ERROR) * extent
        worst = error / (_STEP_SHARE * max(allowed, coarse))
        return replace(errors, error_ratio=error / allowed, worst_linearization=worst)

    def check_gap(self, errors: ErrorComponents, gap: float) -> ErrorComponents:
        """The `errors`, with an objection if a yield-stress law has too large a duality `gap`."""
        target = self._tolerance.target(errors)
        ratio = gap / (_MAX_HIDDEN * max(target, errors.roundoff)) if target else 0.0
        cause = f"it hides an error in the rigid zones, where the duality gap is {gap:.3g}"
        return with_objection(errors, ratio, cause) if ratio > 1 else errors

    def check_resolution(
        self, errors: ErrorComponents, linearized: Linearized
    ) -> tuple[ErrorComponents, np.ndarray | None]:
        """The `errors`, with an objection and indicators if the mesh is too coarse for `check`."""
        coefficients, (values, sampled, _) = self._residual.coefficients, linearized
        shares = skipped_shares(coefficients, self._space, values)
        if (ratio := global_sum(self._comm, shares) / (self._tolerance.rtol or _GROSS_ERROR)) > 1:
            cause = "a coefficient changes with u faster than the mesh resolves"
            return with_objection(errors, ratio, cause), np.sqrt(shares)
        ratios = peclet_numbers(coefficients, self._residual.fields, sampled)
        if (ratio := global_max(self._comm, ratios)) > 1:
            cause = (
                "the drift has a trap, and cells with a Péclet number above 1 hide what it holds"
            )
            return with_objection(errors, ratio, cause), 1.0 * (ratios > 1)
        return errors, None

    def check(
        self,
        errors: ErrorComponents,
        linearized: Linearized,
        weights: np.ndarray | float,
        gap: float | None,
    ) -> tuple[ErrorComponents, np.ndarray | None]:
        """The `errors` with the estimated `error_ratio`, and adjoint weights if that exceeds 1.

        The `weights` are those of `DirichletJumps`, and the `gap` is that of a yield-stress law.
        """
        (values, sampled, direction), residual = linearized, self._residual
        space = Lagrange(self._space.cells, self._space.degree + 1)
        falls = global_any(self._comm, sampled.slope < 0)
        fixed, boundary = self._dirichlet.at_nodes(space)
        method = LinearMethod("auto", symmetric=not (residual.coefficients.is_coupled or falls))
        coefficients = residual.coefficients.on_space(space)
        robin = residual.robin and self._data.outflows(
            space.degree, global_min_max(self._comm, values)
        )
        richer = DiscreteResidual(
            QuadratureFields(space), coefficients, self._loads, fixed, method, robin
        )
        richer.laws, newton = residual.laws, partial(self._stepper.newton_solve, sampled)

        def in_richer(coarse: np.ndarray) -> np.ndarray:
            nodes = basis_values(self._space.degree, space.element.basix_element.points)
            return space.from_cells(coarse[self._space.cell_dofs] @ nodes.T)

        try:
            correction = Correction(richer, self._dual, in_richer(values), boundary)
            # Only a reaction that falls can bring the Jacobian near a change of sign.
            response = in_richer(newton(probe_load(self._space))) if falls else None
            error = correction.estimate(weights, response)
            if gap is not None and not (falls or error.repeats):
                # Newton's steps do not contract at a yield stress, but only a falling reaction
                # makes a fold. The gap measures the error only if there is an energy.
                energy = gap if method.symmetric else max(gap, error.energy)
                error = replace(error, energy=energy, contracts=True)
            ratio, cause = self._judge(error, errors, values)
            if ratio <= 1 or self._tolerance == Tolerance():
                return with_objection(errors, ratio, cause), None
            if error.needs_smaller_epsilon:
                errors = replace(errors, reference_error=errors.regularization)
            step = residual.rms(newton(residual.vector(sampled))) * STEPS_AHEAD**error.repeats
            self.amplification = max(step / (residual.rms(direction) or 1.0), 1.0)
            errors = with_objection(self.with_step(errors, linearized), ratio, cause)
            return errors, correction.adjoint_weights()
        except ArithmeticError as failure:
            return with_objection(errors, np.inf, f"the error cannot be estimated: {failure}"), None
        finally:
            richer.destroy()

    def _judge(
        self, error: ErrorEstimate, residual: ErrorComponents, values: np.ndarray
    ) -> tuple[float, str]:
        """The ratio of an error to its tolerance, and what to say if that exceeds 1."""
        (allowed, extent), tol = self.allowed(values), self._tolerance.tol
        too_large = (
            f"the root-mean-square error is estimated at {error.rms:.3g}, where u has a range of "
            f"{extent:.3g}"
        )
        if self._tolerance == Tolerance():
            hidden = error.energy / (_MAX_HIDDEN * max(residual.bound, residual.roundoff, 1e-150))
            return min(hidden, error.rms / max(_GROSS_ERROR * extent, allowed)), too_large
        ratio = min(error.rms / allowed, error.energy / (2 * tol) if tol else np.inf)
        if not error.is_conditioned:
            return np.inf, "the problem is so nearly singular that this says little about the error"
        if not (error.contracts or ratio <= _NEGLIGIBLE):
            cause = "Newton's method does not contract there, so there may be no solution nearby"
            return ratio / _NEGLIGIBLE, cause
        return ratio, too_large
