"""A reaction–diffusion problem on one mesh."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_any, global_min_max, global_sum
from adaptreg.estimators.bound import DirichletJumps, ErrorBound
from adaptreg.estimators.dual_norm import DualNorm, conservative_flux
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.fem.bcs import ProblemData
from adaptreg.fem.nullspace import NeumannNullspace
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields
from adaptreg.linear.direct import LinearSolveError
from adaptreg.linear.line_search import minimize_along
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import SolveContext, StationaryDiscretization
from adaptreg.problems.reaction_diffusion.coefficients import (
    Coefficients,
    CoefficientValues,
    ReactionSlopes,
    linearization_norm,
)
from adaptreg.problems.stationary import NodalIterate, StationaryBase
from adaptreg.result import Estimate, estimate_of
from adaptreg.schemes import Newton

# The lengths at which Newton's unsymmetric step is tried, before the symmetric one takes over.
_LENGTHS = (1.0, 0.5, 0.25, 0.1)
# A symmetric step is stretched at most this much, since a reaction may be monotone only nearby.
_MAX_LENGTH = 4.0


@dataclass(frozen=True)
class ReactionIterate(NodalIterate):
    """An iterate of `ReactionDiffusion`."""

    discretization: "StationaryDiscretization[ReactionIterate]"


class _Linearized(NamedTuple):
    """The linearization at some dof `values`. The `direction` is the symmetric scheme's step."""

    values: np.ndarray
    epsilon: float
    sampled: CoefficientValues
    diffusion: np.ndarray
    direction: np.ndarray


class ReactionDiffusionDiscretization(StationaryBase[ReactionIterate]):
    """Bounds each iterate's residual in the dual norm of its own linearization.

    So the solve that gives an iterate's step also gives its bound. All methods are collective.

    Args:
        scales: Those of the last iterate on a coarser mesh.
        check_guess: Whether to refuse an initial guess at which a coefficient is undefined.
    """

    def __init__(
        self,
        context: SolveContext,
        data: ProblemData,
        coefficients: Coefficients,
        scales: list[float] | None = None,
        *,
        check_guess: bool = False,
    ) -> None:
        super().__init__(context, data, coefficients.materials)
        space, dirichlet = self.space, self._dirichlet
        self._norm = f"the residual in the dual norm of {context.scheme._title}"
        self._coefficients, self._check_guess = coefficients, check_guess
        self._fields = fields = QuadratureFields(space)
        self._fixed = fixed, values = dirichlet.at_nodes(space)
        self._jumps = DirichletJumps(self._cells, dirichlet.jumps())
        self._dual = DualNorm(fields, fixed, dirichlet.sides, context.method, reactive=True)
        loads = data.expand(space.degree)
        if not coefficients.reactions and self._dual.is_floating.any():
            NeumannNullspace(space, dirichlet.sides).enforce_compatibility(loads)
        self._load = fields.functional(loads)
        if scales is None:
            scales = self._scales_from_data(fields.load(self._load), values)
        self._scales, self._operators = scales, [self._dual.operator]
        self._linearized: _Linearized | None = None

    def solve_linearized(
        self, iterate: ReactionIterate | None, epsilon: float
    ) -> Iterator[ReactionIterate]:
        """The initial guess, or one step of the scheme, with its bound."""
        before = sum(operator.iterations for operator in self._operators)
        with np.errstate(all="ignore"):
            values = self._initial_values() if iterate is None else self._advance(iterate, epsilon)
            new = self._estimate_iterate(values, epsilon)
        work = sum(operator.iterations for operator in self._operators) - before
        yield replace(new, errors=replace(new.errors, linear_iterations=work))

    def estimate(self, u: fem.Function) -> Estimate:
        """The bound for any function on this mesh, whatever its boundary values are."""
        try:
            self._coefficients.check(self._fields, values := self.space.interpolate(u))
            with np.errstate(all="ignore"):
                iterate = self._estimate_iterate(values, 0.0)
        finally:
            self.destroy()
        return estimate_of(self.domain, self._norm, iterate.error_bound, iterate.errors, None)

    def output(self, iterate: ReactionIterate) -> tuple[fem.Function, fem.Function, Estimate]:
        """The divergence of the flux is the projection of f − r(u)."""
        residual = self._residual(self._evaluate(iterate.values, iterate.epsilon))
        flux = conservative_flux(self._dual.patches, self._dual.energy, residual)
        found = estimate_of(self.domain, self._norm, iterate.error_bound, iterate.errors, None)
        return self._function(iterate), flux, found

    def destroy(self) -> None:
        self._linearized = None
        while self._operators:
            self._operators.pop().destroy()

    def _on_finer_mesh(self, iterate: ReactionIterate, transfer: Transfer) -> Self:
        data, coefficients = self._data.refined(transfer), self._coefficients.refined(transfer)
        return type(self)(self._context, data, coefficients, iterate.scales)

    def _initial_values(self) -> np.ndarray:
        """The initial guess with the Dirichlet values, or else their harmonic extension."""
        (fixed, boundary), fields, dim = self._fixed, self._fields, self._cells.dim
        values = np.zeros(self.space.num_local) if self._guess is None else self._guess.copy()
        bottom, top = global_min_max(self._comm, boundary)
        if self._guess is None and top >= bottom:
            values[:] = (top + bottom) / 2
        values[fixed] = boundary
        if self._guess is None and top > bottom:
            volume = global_sum(self._comm, self._cells.volumes)
            identity = np.broadcast_to(np.eye(dim), (self._cells.count, 1, dim, dim))
            reaction = np.full(fields.shape, 1e-9 / volume ** (2 / dim))
            self._dual.set(EnergyNorm(fields, identity, reaction))
            residual = fields.source_functional().minus(0.0, fields.gradients(values))
            values += self._dual.riesz(residual)
        if self._check_guess:
            self._coefficients.check(fields, values)
        return values

    def _advance(self, iterate: ReactionIterate, epsilon: float) -> np.ndarray:
        u, linearized = iterate.values, self._linearized
        self._scales = self._scales_from_iterate(iterate, epsilon)
        if linearized is None or linearized.values is not u or linearized.epsilon != epsilon:
            linearized = self._linearize(u, epsilon)
        direction, slopes = linearized.direction, linearized.sampled.slope
        is_general = self._coefficients.is_coupled or global_any(self._comm, slopes < 0)
        is_newton = isinstance(self._context.scheme, Newton)
        if is_newton and is_general and (found := self._newton_update(linearized)) is not None:
            return found
        if not self._context.criteria.safeguards:
            return u + direction

        def slope(length: float) -> float:
            residual = self._residual_vector(u + min(length, _MAX_LENGTH) * direction, epsilon)
            value = -self.space.dot(residual, direction)
            return 0.0 if length >= _MAX_LENGTH and value < 0 else value

        first = -global_sum(self._comm, self._dual.energy.squares(direction))
        return u + min(minimize_along(slope, first), _MAX_LENGTH) * direction

    def _newton_update(self, linearized: _Linearized) -> np.ndarray | None:
        """The end of Newton's step, shortened until the residual falls, or None if it does not."""
        sampled, dot = linearized.sampled, self.space.dot
        load = self._fields.load(self._residual(sampled))
        # This keeps the reaction that makes the matrix regular on a floating component.
        slope = self._dual.energy.reaction + np.minimum(sampled.slope, 0)
        self._jacobian.set(slope, linearized.diffusion, sampled.coupling)
        try:
            direction = self._jacobian.solve(load)
        except LinearSolveError:
            return None
        before = dot(load, linearized.direction)
        for length in _LENGTHS:
            values = linearized.values + length * direction
            if not self._context.criteria.safeguards:
                return values
            load = self._residual_vector(values, linearized.epsilon)
            if not np.isfinite(dot(load, load)):
                continue
            if dot(load, self._dual.operator.solve(load)) <= (1 - length / 4) * before:
                return values
        return None

    @cached_property
    def _jacobian(self) -> EllipticOperator:
        # Multigrid and the user's method are for definite matrices, which this need not be.
        method = LinearMethod("direct", self._context.method.precision, symmetric=False)
        self._operators.append(EllipticOperator(self._fields, self._fixed[0], method))
        return self._operators[-1]

    def _linearize(self, values: np.ndarray, epsilon: float) -> _Linearized:
        sampled, dual = self._evaluate(values, epsilon), self._dual
        if global_any(self._comm, not all(np.isfinite(array).all() for array in sampled)):
            raise ArithmeticError("a coefficient is not finite at an iterate")
        slopes = ReactionSlopes(self._coefficients, self._fields, values, sampled)
        energy, diffusion = linearization_norm(self._context.scheme, slopes, dual)
        dual.set(energy)
        direction = dual.riesz(self._residual(sampled))
        self._linearized = _Linearized(values, epsilon, sampled, diffusion, direction)
        return self._linearized

    def _estimate_iterate(self, values: np.ndarray, epsilon: float) -> ReactionIterate:
        _, _, sampled, _, direction = self._linearize(values, epsilon)
        energy, cells, cell_values = self._dual.energy, self._cells, values[self.space.cell_dofs]
        total, weights = partial(global_sum, self._comm), self._jumps.weights
        residual = self._residual(sampled).minus(0.0, sampled.defect)
        split = self._dual.split(residual, None if self.is_regularized else direction)
        lifting = energy.lifting_squares(self._dirichlet.lifting(self.space, cell_values))
        squares = [split.galerkin_part, split.orthogonal_part * weights, lifting * weights]
        galerkin, orthogonal, data = map(total, squares)
        size, caveat = total(energy.squares(values)) ** 0.5, self._jumps.caveat or self._dual.caveat
        norms = (galerkin + orthogonal + data) ** 0.5, (galerkin + orthogonal) ** 0.5, data**0.5
        bound = ErrorBound(np.sum(squares, axis=0), *norms, size, caveat)
        rounded = energy.max_diffusion * (cell_values[:, 0] / cells.diameters) ** 2
        rounded = rounded * cells.volumes + energy.flux_squares(sampled.flux)
        errors = bound.components(
            discretization=orthogonal**0.5,
            regularization=total(energy.flux_squares(sampled.defect)) ** 0.5,
            linearization=total(energy.squares(direction)) ** 0.5,
            roundoff=1e-12 * (size + total(rounded) ** 0.5),
        )
        return ReactionIterate(values, bound, errors, self._scales, epsilon, self)

    def _evaluate(self, values: np.ndarray, epsilon: float) -> CoefficientValues:
        regularized = self._materials.regularized(epsilon, self._scales)
        return self._coefficients.evaluate(self._fields, values, regularized)

    def _residual(self, sampled: CoefficientValues) -> Functional:
        return self._load.minus(sampled.reaction, sampled.flux)

    def _residual_vector(self, values: np.ndarray, epsilon: float) -> np.ndarray:
        return self._fields.load(self._residual(self._evaluate(values, epsilon)))
