"""A reaction–diffusion problem on one mesh."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_any, global_min_max, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.estimators.bound import ErrorBound, away_from, describe_jump
from adaptreg.estimators.boundary import Lifting
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.fem.data import ProblemData
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.nullspace import NeumannNullspace
from adaptreg.fem.projection import expand_inflows, expand_sources
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.direct import LinearSolveError
from adaptreg.linear.line_search import minimize_along
from adaptreg.linear.solver import LinearMethod
from adaptreg.materials.probing import scale_from_data, scale_from_iterate
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.transfer import ParentCells, Transfer
from adaptreg.problems.diffusion.discretization import Heritage
from adaptreg.problems.diffusion.start import way_to
from adaptreg.problems.reaction_diffusion.coefficients import (
    Coefficients,
    CoefficientValues,
    linearization_norm,
)
from adaptreg.problems.reaction_diffusion.problem import ReactionDiffusion
from adaptreg.schemes import Newton

# The lengths at which Newton's unsymmetric step is tried, before the symmetric one takes over.
_LENGTHS = (1.0, 0.5, 0.25, 0.1)
# A symmetric step is stretched at most this much, since a reaction may be monotone only nearby.
_MAX_LENGTH = 4.0


@dataclass(frozen=True)
class ReactionIterate:
    """An iterate: its `values`, its bound, and the gradients that its `epsilon` was relative to."""

    level: "ReactionDiffusionDiscretization"
    values: np.ndarray
    error_bound: ErrorBound
    errors: ErrorComponents
    scales: list[float]
    epsilon: float


@dataclass(frozen=True)
class _Linearized:
    """The linearization at some `values`. The `direction` is the symmetric scheme's step."""

    values: np.ndarray
    epsilon: float
    sampled: CoefficientValues
    regular: np.ndarray
    direction: np.ndarray


class ReactionDiffusionDiscretization:
    """One mesh of a run. All methods are collective.

    The solve that gives an iterate's step also bounds its residual, so each iterate is measured
    in the norm of its own linearization.

    Attributes:
        parent_cells: Where the mesh lies in the problem's, unless it is that.
        start: The unknowns that the first step starts from, if any are given.
    """

    space_type, offset = Lagrange, 0.0

    def __init__(
        self,
        domain: Domain,
        coefficients: Coefficients,
        conditions: ProblemData,
        space: Lagrange,
        heritage: Heritage,
    ) -> None:
        self.domain, self.space, self.heritage = domain, space, heritage
        self.parent_cells: ParentCells | None = None
        self.start: np.ndarray | None = None
        self.dofs: int = space.index_map.size_global
        self.norm = f"the residual in the dual norm of {heritage.scheme._title}"
        self.is_regularized = not all(
            array.law._is_smooth for array in coefficients.materials.nonlinear
        )
        self._coefficients, self._conditions, cells = coefficients, conditions, space.cells
        self._comm, self._fields = cells.comm, QuadratureFields(space)
        self._dirichlet = dirichlet = DirichletBoundary(cells, conditions.dirichlet)
        self._fixed, self._jumps = dirichlet.at_nodes(space), dirichlet.jumps()
        self._dual = DualNorm(
            self._fields, self._fixed[0], dirichlet.sides, heritage.method, reactive=True
        )
        sides = conditions.inflow_sides
        source = expand_sources(cells, conditions.sources, space.degree)
        inflow = expand_inflows(cells, conditions.inflows, sides, space.degree)
        if not coefficients.reactions and self._dual.is_floating.any():
            NeumannNullspace(space, dirichlet.sides).enforce_compatibility(source, sides, inflow)
        self._data = self._fields.functional(source, sides, inflow)
        if heritage.scales is None:
            force = global_sum(cells.comm, np.abs(self._fields.load(self._data)[: space.num_owned]))
            bottom, top = global_min_max(cells.comm, self._fixed[1])
            heritage.scales = [
                scale_from_data(m, force, max(top - bottom, 0.0))
                for m in coefficients.materials.nonlinear
            ]
        self._scales, self._operators = heritage.scales, [self._dual.operator]
        self._linearized: _Linearized | None = None

    @classmethod
    def first(
        cls, problem: ReactionDiffusion, heritage: Heritage, u: fem.Function | None, name: str
    ) -> "ReactionDiffusionDiscretization":
        """The problem on its own mesh, or on that of `u` if a solve cut that from it."""
        domain, conditions = problem.domain, problem._conditions
        space = Lagrange(cells_of(domain), heritage.degree)
        coefficients = Coefficients.parse(domain, space, *problem._coefficients)
        if transfer := way_to(domain, u, name):
            coefficients, conditions = coefficients.refined(transfer), conditions.refined(transfer)
            domain, space = transfer.domain, Lagrange(cells_of(transfer.domain), heritage.degree)
        level = cls(domain, coefficients, conditions, space, heritage)
        level.parent_cells = transfer.parent_cells if transfer else None
        return level

    def split(self, values: np.ndarray) -> ReactionIterate:
        """The bound for the function with these unknowns, whatever its boundary values are."""
        self._coefficients.check(self._fields, values)
        with np.errstate(all="ignore"):
            return self._estimate_iterate(values, 0.0)

    def solve_linearized(
        self, iterate: ReactionIterate | None, epsilon: float
    ) -> Iterator[ReactionIterate]:
        """The start, or one step of the scheme, with its bound."""
        before = sum(operator.iterations for operator in self._operators)
        with np.errstate(all="ignore"):
            values = self._initial_values() if iterate is None else self._advance(iterate, epsilon)
            new = self._estimate_iterate(values, epsilon)
        work = sum(operator.iterations for operator in self._operators) - before
        yield replace(new, errors=replace(new.errors, linear_iterations=work))

    def tighten(self, iterate: ReactionIterate) -> ReactionIterate:
        """The bound has no sharper form."""
        return iterate

    def solution(self, iterate: ReactionIterate) -> fem.Function:
        """The iterate as a DOLFINx function."""
        u = fem.Function(self.space.function_space, name="u")
        u.x.array[:] = iterate.values
        return u

    def flux(self, iterate: ReactionIterate) -> fem.Function:
        """A flux whose divergence is the projection of f − r(u)."""
        return self._dual.conservative(
            self._residual(self._evaluate(iterate.values, iterate.epsilon))
        )

    def refined(
        self, iterate: ReactionIterate, transfer: Transfer, space: Lagrange
    ) -> "ReactionDiffusionDiscretization":
        """The problem on a finer mesh, starting from this iterate."""
        self.heritage.scales, array = iterate.scales, transfer.parent_cells
        coefficients = self._coefficients.refined(transfer)
        conditions = self._conditions.refined(transfer)
        finer = ReactionDiffusionDiscretization(
            transfer.domain, coefficients, conditions, space, self.heritage
        )
        finer.parent_cells = (
            array if self.parent_cells is None else self.parent_cells.compose(array)
        )
        finer.start = transfer.values(
            self.space.function_space, iterate.values, space.function_space
        )
        return finer

    def destroy(self) -> None:
        """Free the matrices and their solvers. No step can follow."""
        self._linearized = None
        while self._operators:
            self._operators.pop().destroy()

    def _initial_values(self) -> np.ndarray:
        """The given start with the Dirichlet values, or else their harmonic extension."""
        (fixed, wanted), fields, dim = self._fixed, self._fields, self.space.cells.dim
        size = self.space.num_owned + self.space.index_map.num_ghosts
        values = np.zeros(size) if self.start is None else self.start.copy()
        bottom, top = global_min_max(self._comm, wanted)
        if self.start is None and top >= bottom:
            values[:] = (top + bottom) / 2
        values[fixed] = wanted
        if self.start is None and top > bottom:
            tiny = np.full(
                fields.shape, 1e-9 / global_sum(self._comm, fields.cells.volumes) ** (2 / dim)
            )
            unit = EnergyNorm(fields, np.broadcast_to(np.eye(dim), (len(tiny), 1, dim, dim)), tiny)
            self._dual.set(unit)
            values += self._dual.riesz(
                fields.zero_functional().minus(0.0, fields.gradients(values))
            )
        if self.parent_cells is None:
            self._coefficients.check(fields, values)
        return values

    def _advance(self, iterate: ReactionIterate, epsilon: float) -> np.ndarray:
        u, linearized, self._scales = iterate.values, self._linearized, iterate.scales
        if iterate.epsilon != epsilon:
            pairs = zip(self._coefficients.materials.nonlinear, iterate.scales, strict=True)
            gradient = self.space.gradients(u)
            self._scales = [scale_from_iterate(array, gradient, scale) for array, scale in pairs]
        if linearized is None or linearized.values is not u or linearized.epsilon != epsilon:
            linearized = self._linearize(u, epsilon)
        is_damped = self.heritage.criteria.safeguards
        unsymmetric = self._coefficients.is_coupled or global_any(
            self._comm, linearized.sampled.slope < 0
        )
        if isinstance(self.heritage.scheme, Newton) and unsymmetric:
            found = self._newton_update(linearized, is_damped=is_damped)
            if found is not None:
                return found

        def slope(length: float) -> float:
            values = u + min(length, _MAX_LENGTH) * linearized.direction
            value = -self._product(self._load(values, epsilon), linearized.direction)
            return 0.0 if length >= _MAX_LENGTH and value < 0 else value

        first = -global_sum(self._comm, self._dual.energy.squares(linearized.direction))
        return (
            u
            + (min(minimize_along(slope, first), _MAX_LENGTH) if is_damped else 1.0)
            * linearized.direction
        )

    def _newton_update(self, linearized: _Linearized, *, is_damped: bool) -> np.ndarray | None:
        """The end of Newton's step, shortened until the residual falls, or None if it does not."""
        sampled, load = linearized.sampled, self._fields.load(self._residual(linearized.sampled))
        # This keeps what makes a floating piece regular.
        slope = self._dual.energy.reaction + np.minimum(sampled.slope, 0)
        self._jacobian.set(slope, linearized.regular, sampled.coupling)
        try:
            direction = self._jacobian.solve(load)
        except LinearSolveError:
            return None
        before = self._product(load, linearized.direction)
        for length in _LENGTHS:
            values = linearized.values + length * direction
            if not is_damped:
                return values
            load = self._load(values, linearized.epsilon)
            if not np.isfinite(self._product(load, load)):
                continue
            if self._product(load, self._dual.operator.solve(load)) <= (1 - length / 4) * before:
                return values
        return None

    @cached_property
    def _jacobian(self) -> EllipticOperator:
        method = self.heritage.method
        # Multigrid and the user's method are for definite matrices, which this need not be.
        self._operators.append(
            EllipticOperator(
                self._fields, self._fixed[0], LinearMethod("direct", method.precision, False)
            )
        )
        return self._operators[-1]

    def _linearize(self, values: np.ndarray, epsilon: float) -> _Linearized:
        sampled = self._evaluate(values, epsilon)
        if global_any(
            self._comm, not all(np.isfinite(array).all() for array in vars(sampled).values())
        ):
            raise ArithmeticError("a coefficient is not finite at an iterate")
        energy, regular = linearization_norm(
            self.heritage.scheme, self._coefficients, self._dual, values, sampled
        )
        self._dual.set(energy)
        self._linearized = _Linearized(
            values, epsilon, sampled, regular, self._dual.riesz(self._residual(sampled))
        )
        return self._linearized

    def _estimate_iterate(self, values: np.ndarray, epsilon: float) -> ReactionIterate:
        linearized, cells = self._linearize(values, epsilon), self.space.cells
        energy = self._dual.energy
        regularization_defect = linearized.sampled.regularization_defect
        residual = self._residual(linearized.sampled).minus(0.0, regularization_defect)
        split = self._dual.split(residual, None if self.is_regularized else linearized.direction)
        lifting = Lifting.of(self._dirichlet, self.space, values[self.space.cell_dofs])
        focus = away_from(self._jumps, cells) if len(self._jumps) else 1.0
        parts = [
            split.galerkin_part,
            split.orthogonal_part * focus,
            lifting.squares(energy) * focus,
        ]
        galerkin_part, orthogonal_part, data = (global_sum(self._comm, part) for part in parts)
        regularization = global_sum(self._comm, energy.flux_squares(regularization_defect))
        size = global_sum(self._comm, energy.squares(values)) ** 0.5
        rounded = energy.max_diffusion * (values[self.space.cell_dofs[:, 0]] / cells.diameters) ** 2
        rounded = rounded * cells.volumes + energy.flux_squares(linearized.sampled.flux)
        bound = (galerkin_part + orthogonal_part + data) ** 0.5
        gap = (galerkin_part + orthogonal_part) ** 0.5
        errors = ErrorComponents(
            bound=bound,
            gap=gap,
            data=data**0.5,
            discretization=orthogonal_part**0.5,
            regularization=regularization**0.5,
            linearization=global_sum(self._comm, energy.squares(linearized.direction)) ** 0.5,
            algebraic=0.0,
            size=size,
            roundoff=1e-12 * (size + global_sum(self._comm, rounded) ** 0.5),
        )
        caveat = describe_jump(self._jumps, cells.dim) or self._dual.caveat
        error_bound = ErrorBound(np.sum(parts, axis=0), bound, gap, errors.data, size, caveat)
        return ReactionIterate(self, values, error_bound, errors, self._scales, epsilon)

    def _evaluate(self, values: np.ndarray, epsilon: float) -> CoefficientValues:
        smoothed = self._coefficients.materials.regularized(epsilon, self._scales)
        return self._coefficients.evaluate(self._fields, values, smoothed)

    def _residual(self, sampled: CoefficientValues) -> Functional:
        return self._data.minus(sampled.reaction, sampled.flux)

    def _load(self, values: np.ndarray, epsilon: float) -> np.ndarray:
        return self._fields.load(self._residual(self._evaluate(values, epsilon)))

    def _product(self, first: np.ndarray, second: np.ndarray) -> float:
        return global_sum(
            self._comm, first[: self.space.num_owned] @ second[: self.space.num_owned]
        )
