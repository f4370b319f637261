"""A reaction–diffusion problem on one mesh."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_any, global_min_max, global_sum
from adaptreg.control.criteria import Tolerance
from adaptreg.equilibration.flux_function import flux_function
from adaptreg.estimators.dual_norm import DualNorm, conservative_flux
from adaptreg.fem.data import DataEntry
from adaptreg.fem.nullspace import NeumannNullspace
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.robin_operator import RobinOperator
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import LinearMethod
from adaptreg.materials.probing import has_yield_stress
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import SolveContext, StationaryDiscretization
from adaptreg.problems.reaction_diffusion.adjoint import ReactionAdjoint
from adaptreg.problems.reaction_diffusion.coefficients import Coefficients, Poles
from adaptreg.problems.reaction_diffusion.energy_bound import EnergyBound
from adaptreg.problems.reaction_diffusion.error_control import ErrorControl, with_objection
from adaptreg.problems.reaction_diffusion.estimator import ResidualEstimator
from adaptreg.problems.reaction_diffusion.initial_guess import with_dirichlet_values
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.problems.reaction_diffusion.steps import Linearized, Stepper
from adaptreg.problems.reaction_diffusion.yield_stress import (
    duality_gaps,
    rest_roundoff,
    with_reference,
)
from adaptreg.problems.stationary import NodalIterate, StationaryBase, balanced_initial_guess
from adaptreg.quantities.goal import Goal
from adaptreg.result import Estimate
from adaptreg.schemes import Newton

# The limit before a pole moves this much nearer to it, at most so many times.
_POLE_FACTOR, _MAX_POLE_STEPS = 0.125, 9
# The search for a stable solution is given up after this many steps on the first mesh.
_MAX_STABLE_STEPS = 90
_FALLING = (
    "The reaction falls as u rises, so there may be no solution, or one that the data barely "
    "determine. If you know of one, pass a start near it."
)


@dataclass(frozen=True)
class ReactionIterate(NodalIterate):
    """An iterate of `ReactionDiffusion`.

    Attributes:
        direction: The step of the symmetric scheme from there.
        indicators: (n,), what cells are marked by, if not by the residual alone.
        gap: The root of twice the laws' duality gap, if one of them has a yield stress.
        energy: Its energy bound, if `with_quantities` has built that.
    """

    discretization: "StationaryDiscretization[ReactionIterate]"
    direction: np.ndarray
    indicators: np.ndarray | None = None
    gap: float | None = None
    energy: EnergyBound | None = None


class ReactionDiffusionDiscretization(StationaryBase[ReactionIterate]):
    """Bounds each iterate's residual in the dual norm of its own linearization.

    So the solve that gives an iterate's step also gives its bound. `tighten` checks the error
    itself. All methods are collective.

    Args:
        coarser: The previous discretization of the run.
        scales: The `scales` of the last iterate there.
        check_guess: Whether to refuse an initial guess at which a coefficient is undefined.
    """

    bounds_error = False

    def __init__(
        self,
        context: SolveContext,
        data: ProblemData,
        coefficients: Coefficients,
        coarser: "ReactionDiffusionDiscretization | None" = None,
        scales: list[float] | None = None,
        *,
        check_guess: bool = False,
    ) -> None:
        super().__init__(context, data, coefficients.materials)
        space, dirichlet = self.space, self._dirichlet
        self._norm = f"the residual in the dual norm of {context.scheme._title}"
        self._check_guess, self._is_first, self._is_destroyed = check_guess, coarser is None, False
        self._fields = fields = QuadratureFields(space)
        self._fixed = fixed, values = dirichlet.at_nodes(space)
        self._dual = DualNorm(fields, fixed, dirichlet, context.method, reactive=True)
        self._loads = data.expand(space.degree)
        robin, fixing_sides = None, dirichlet.sides
        self._robin: RobinOperator | None = None
        if data.has_robin:
            data.check_given("dirichlet", values)
            robin, earlier = data.outflows(space.degree), coarser._robin if coarser else None
            self._robin = RobinOperator(space, robin, fixing_sides, earlier)
            fixing_sides = np.union1d(fixing_sides, robin.active)
        self._nullspace: NeumannNullspace | None = None
        if not coefficients.reactions and self._dual.is_floating.any():
            self._nullspace = NeumannNullspace(space, fixing_sides)
            self._loads = self._nullspace.enforce_compatibility(self._loads)
        # Multigrid and the user's method are for definite matrices, which the Jacobian need not be.
        method = LinearMethod("direct", context.method.precision, symmetric=False)
        self._residual = DiscreteResidual(fields, coefficients, self._loads, fixed, method, robin)
        self._estimator = ResidualEstimator(
            self._residual,
            self._dual,
            dirichlet,
            values,
            is_regularized=self.is_regularized,
            has_nullspace=self._nullspace is not None and self._nullspace.exists,
        )
        self._stepper = Stepper(self._residual, self._dual, context)
        self._stepper.seeks_stable = coarser is None or coarser._stepper.seeks_stable
        self._may_yield = any(map(has_yield_stress, coefficients.materials.nonlinear))
        if scales is None:
            scales = self._scales_from_data(fields.load(self._residual.load), values)
        self._scales = scales
        self._rest: float = coarser._rest if coarser else rest_roundoff(self._materials, scales)
        self._control = ErrorControl(
            context.tolerance,
            self._residual,
            self._stepper,
            self._dual,
            (data, self._loads, dirichlet),
        )
        self._control.amplification = coarser._control.amplification if coarser else 1.0
        self._start_range: tuple[float, ...] = coarser._start_range if coarser else ()
        self._pole_steps: int = coarser._pole_steps if coarser else 0
        self._linearized: tuple[Linearized, float] | None = None

    @property
    def entries(self) -> list[DataEntry]:
        return self._data.entries + self._residual.coefficients.entries

    def solve_linearized(
        self, iterate: ReactionIterate | None, epsilon: float
    ) -> Iterator[ReactionIterate]:
        """The initial guess, or one step of the scheme, with its bound."""
        before = self._dual.operator.iterations + self._residual.iterations
        with np.errstate(all="ignore"):
            new = self._start(epsilon) if iterate is None else self._advance(iterate, epsilon)
        work = self._dual.operator.iterations + self._residual.iterations - before
        yield replace(new, errors=replace(new.errors, linear_iterations=work))

    def tighten(self, iterate: ReactionIterate) -> ReactionIterate:
        """The iterate, with the coefficients' features resolved along it and its error checked."""
        if self._is_destroyed:
            return iterate
        values = iterate.values
        tolerance = self._context.tolerance
        work = iterate.errors.linear_iterations
        with np.errstate(all="ignore"):
            if self._subdivide(values):
                iterate = self._estimate_iterate(values, iterate.epsilon)
            if tolerance.is_met(iterate.errors) or tolerance == Tolerance():
                iterate = self._checked(iterate)
        return replace(iterate, errors=replace(iterate.errors, linear_iterations=work))

    def with_quantities(self, iterate: ReactionIterate, goal: Goal) -> ReactionIterate:
        energy, residual = self._energy_bound(iterate), self._residual
        caveat = iterate.error_bound.caveat or energy.caveat
        sampled = residual.evaluate(iterate.values)
        approximation = self._approximation(
            iterate,
            energy.terms,
            lifting=energy.lifting,
            certificate=None if caveat else energy.certificate,
            caveat=caveat,
            outflows=lambda sides: self._dual.patches.outflows(self._flux(iterate), sides),
        )
        solve = ReactionAdjoint(residual, self._dual, sampled, energy)
        adjoints = {name: solve(each) for name, each in goal.functionals(approximation).items()}
        errors = goal.enclose(approximation, adjoints, iterate.errors)
        return replace(iterate, errors=errors, energy=energy)

    def indicators(self, iterate: ReactionIterate) -> np.ndarray:
        return super().indicators(iterate) if iterate.indicators is None else iterate.indicators

    def estimate(self, u: fem.Function) -> Estimate:
        """The bound for any function on this mesh, whatever its boundary values are."""
        try:
            self._residual.coefficients.check(self._fields, values := self.space.interpolate(u))
            with np.errstate(all="ignore"):
                self._subdivide(values)
                iterate = self._estimate_iterate(values, 0.0)
        finally:
            self.destroy()
        return self._public_estimate(iterate)

    def diagnose_failure(self) -> str:
        return self._fault(self._linearized[0].values).rstrip(".") if self._linearized else ""

    def diagnose_solution(self, iterate: ReactionIterate) -> str:
        return self._fault(iterate.values)

    def output(self, iterate: ReactionIterate) -> tuple[fem.Function, fem.Function, Estimate]:
        """The divergence of the flux is the projection of f − r(u)."""
        flux = flux_function(self._dual.patches, self._flux(iterate))
        return self._function(iterate), flux, self._public_estimate(iterate)

    def destroy(self) -> None:
        self._linearized, self._is_destroyed = None, True
        self._dual.operator.destroy()
        self._residual.destroy()

    def _on_finer_mesh(
        self, iterate: ReactionIterate, transfer: Transfer, context: SolveContext
    ) -> Self:
        data = self._data.refined(transfer)
        coefficients = self._residual.coefficients.refined(transfer)
        if context.degree != self.degree:
            coefficients = coefficients.on_space(Lagrange(cells_of(data.domain), context.degree))
        return type(self)(context, data, coefficients, self, iterate.scales)

    def _flux(self, iterate: ReactionIterate) -> np.ndarray:
        self._regularize(iterate.epsilon)
        residual = self._residual.functional(self._residual.evaluate(iterate.values))
        return conservative_flux(self._dual.patches, self._dual.energy, residual)

    def _public_estimate(self, iterate: ReactionIterate) -> Estimate:
        found = self._make_estimate(iterate.error_bound, iterate.errors, None)
        bound = self._energy_bound(iterate).bound() if found.guaranteed else None
        return replace(found, energy_bound=bound)

    def _energy_bound(self, iterate: ReactionIterate) -> EnergyBound:
        self._regularize(iterate.epsilon)
        if iterate.energy is not None:
            return iterate.energy
        step = iterate.direction if isinstance(self._context.scheme, Newton) else None
        given = self._data, self._loads, self._dirichlet
        return EnergyBound(self._residual, self._dual, given, iterate.values, step)

    def _fault(self, values: np.ndarray) -> str:
        if self._robin is None:
            return ""
        return self._data.describe_robin_fault(self._robin.nodal(values), values, self._start_range)

    def _balanced(self, values: np.ndarray) -> np.ndarray:
        """The function plus the constant that balances the load, if only Robin terms fix that."""
        if self._robin is None or self._residual.coefficients.reactions:
            return values
        return self._robin.balanced(values, self._fields.load(self._residual.load))

    def _start(self, epsilon: float) -> ReactionIterate:
        values = shifted = self._initial_values()
        if self._is_first:
            # A user's initial guess chooses the branch, stable or not.
            self._stepper.seeks_stable &= self._guess is None
            self._residual.coefficients = self._residual.coefficients.with_poles(values)
        if not global_any(self._comm, values):
            # At u = 0 a product such as k(x) u would hide its factor.
            shifted = values + 1e-3
        self._subdivide(shifted)
        return self._estimate_iterate(values, epsilon)

    def _initial_values(self) -> np.ndarray:
        """The initial guess, shifted if only the Robin conditions fix its level."""
        fields = self._fields
        values = with_dirichlet_values(self._guess, self._fixed, fields, self._dual)
        if self._robin is not None and self._is_first:
            if self._residual.coefficients.reactions:
                self._data.check_start(self._robin.nodal(values))
            else:
                values = balanced_initial_guess(
                    self._data, self._robin, values, fields.load(self._residual.load)
                )
                self._residual.robin = self._robin.terms
            self._start_range = global_min_max(self._comm, self._robin.nodal(values))
        if self._check_guess:
            self._residual.coefficients.check(fields, values)
        return values

    def _advance(self, iterate: ReactionIterate, epsilon: float) -> ReactionIterate:
        stepper, self._scales = self._stepper, self._scales_from_iterate(iterate, epsilon)
        linearized, last_epsilon = self._linearized or (None, epsilon)
        if linearized is None or linearized.values is not iterate.values or last_epsilon != epsilon:
            self._regularize(epsilon)
            linearized = stepper.linearize(iterate.values)
        falls = global_any(self._comm, linearized.sampled.slope < 0)
        if falls:
            self.advice = _FALLING
        may_restart = falls and self._is_first and stepper.seeks_stable
        try:
            new = self._estimate_iterate(self._balanced(stepper.advance(linearized)), epsilon)
            if not may_restart or (
                stepper.count < _MAX_STABLE_STEPS
                and np.isfinite(new.errors.bound + new.errors.size)
            ):
                return new
        except ArithmeticError:
            if not may_restart:
                raise
        # The iterates diverge, so any solution is unstable.
        stepper.seeks_stable, stepper.count = False, 0
        return self._start(epsilon)

    def _regularize(self, epsilon: float) -> None:
        self._residual.laws = self._materials.regularized(epsilon, self._scales)

    def _subdivide(self, values: np.ndarray) -> bool:
        """Search the coefficients for features along a function. Returns whether samples change."""
        before = self._residual.coefficients
        self._residual.coefficients = after = before.subdivided(self._fields, values)
        if self._robin is not None and self._data.has_user_robin:
            trials = global_min_max(self._comm, self._robin.nodal(values))
            terms = self._data.outflows(self.degree, trials).along(self._robin.traces(values))
            self._residual.robin = self._robin.terms = terms
            return True
        return any(term.subdivision for term in (*before.terms, *after.terms))

    def _estimate_iterate(self, values: np.ndarray, epsilon: float) -> ReactionIterate:
        self._regularize(epsilon)
        linearized = self._stepper.linearize(values)
        self._linearized = linearized, epsilon
        bound, errors = self._estimator.bound(linearized)
        errors = replace(errors, roundoff=max(errors.roundoff, self._rest))
        errors, direction = self._control.with_step(errors, linearized), linearized.direction
        iterate = ReactionIterate(values, bound, errors, self._scales, epsilon, self, direction)
        if not self._may_yield:
            return iterate
        gaps, of_mesh = (
            self._estimator.jumps.weights * squares
            for squares in duality_gaps(self._residual, self._dual, linearized)
        )
        return replace(
            iterate,
            errors=with_reference(errors, global_sum(self._comm, of_mesh) ** 0.5),
            indicators=np.maximum(of_mesh, bound.squares),
            gap=global_sum(self._comm, gaps) ** 0.5,
        )

    def _checked(self, iterate: ReactionIterate) -> ReactionIterate:
        """The iterate, with an objection and indicators if its error may exceed the tolerance."""
        allowed, extent = self._control.allowed(iterate.values)
        overshoot = self._residual.coefficients.overshoot(iterate.values)
        if overshoot > max(0.01 * allowed, 1e-6 * extent):
            return self._nearer_to_poles(iterate)
        errors = self._control.check_gap(iterate.errors, iterate.gap or 0.0)
        if errors.objection or max(errors.size, errors.bound) < self._rest:
            return replace(iterate, errors=errors)
        assert self._linearized is not None
        errors, indicators = self._control.check_resolution(iterate.errors, self._linearized[0])
        if indicators is not None:
            return replace(iterate, errors=errors, indicators=indicators)
        errors, weights = self._control.check(
            iterate.errors, self._linearized[0], self._estimator.jumps.weights, iterate.gap
        )
        indicators = None if weights is None else np.sqrt(iterate.error_bound.squares) * weights
        return replace(iterate, errors=errors, indicators=indicators)

    def _nearer_to_poles(self, iterate: ReactionIterate) -> ReactionIterate:
        """Estimate an iterate that passes a limit anew, with the limits nearer to their poles."""
        coefficients, values = self._residual.coefficients, iterate.values
        poles, low = coefficients.poles, global_min_max(self._comm, values)[0]
        if self._pole_steps >= _MAX_POLE_STEPS:
            place = poles.places[0 if low < poles.limits[0] else 1]
            cause = f"u reaches a pole of a coefficient, at {place:.6g}"
            return replace(iterate, errors=with_objection(iterate.errors, np.inf, cause))
        # A pole that moves with x may be far from the place where u has passed the limit.
        poles = Poles() if poles.moves else poles.nearer(_POLE_FACTOR, poles.limits)
        self._residual.coefficients = replace(coefficients, poles=poles)
        self._pole_steps += 1
        self._subdivide(values)
        iterate = self._estimate_iterate(values, iterate.epsilon)
        if self._context.tolerance == Tolerance():
            # No finer mesh will follow, so only another step can bring u back within the limit.
            errors = replace(iterate.errors, linearization=iterate.errors.bound)
            return replace(iterate, errors=errors)
        return self._checked(iterate) if self._context.tolerance.is_met(iterate.errors) else iterate
