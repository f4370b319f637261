"""A reaction–diffusion problem on one mesh."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import anywhere, extremes, total
from adaptreg.control.components import Errors
from adaptreg.estimators.bound import Certificate, away_from, describe_jump
from adaptreg.estimators.boundary import Lifting
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import Weights
from adaptreg.estimators.riesz import Operator
from adaptreg.fem.data import Conditions
from adaptreg.fem.dirichlet import Dirichlet
from adaptreg.fem.nullspace import Floating
from adaptreg.fem.projection import expand_inflows, expand_sources
from adaptreg.fem.quadrature_fields import Functional, Samples
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.direct import LinearSolveError
from adaptreg.linear.line_search import minimize_along
from adaptreg.linear.solver import Method
from adaptreg.materials.probing import from_data, from_iterate
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.transfer import Ancestry, Transfer
from adaptreg.problems.diffusion.discretization import Heritage
from adaptreg.problems.diffusion.start import way_to
from adaptreg.problems.reaction_diffusion.coefficients import Model, Response, linearize
from adaptreg.problems.reaction_diffusion.problem import ReactionDiffusion
from adaptreg.schemes import Newton

# The lengths at which Newton's unsymmetric step is tried, before the symmetric one takes over.
_LENGTHS = (1.0, 0.5, 0.25, 0.1)
# A symmetric step is stretched at most this much, since a reaction may be monotone only nearby.
_LONGEST = 4.0


@dataclass(frozen=True)
class State:
    """An iterate: its `values`, its bound, and the gradients that its `epsilon` was relative to."""

    level: "Level"
    values: np.ndarray
    certificate: Certificate
    errors: Errors
    scales: list[float]
    epsilon: float


@dataclass(frozen=True)
class _Point:
    """The linearization at some `values`. The `direction` is the symmetric scheme's step."""

    values: np.ndarray
    epsilon: float
    response: Response
    regular: np.ndarray
    direction: np.ndarray


class Level:
    """One mesh of a run. All methods are collective.

    The solve that gives an iterate's step also bounds its residual, so each iterate is measured
    in the norm of its own linearization.

    Attributes:
        ancestry: Where the mesh lies in the problem's, unless it is that.
        start: The unknowns that the first step starts from, if any are given.
    """

    space_type, offset = Lagrange, 0.0

    def __init__(
        self,
        domain: Domain,
        model: Model,
        conditions: Conditions,
        space: Lagrange,
        heritage: Heritage,
    ) -> None:
        self.domain, self.space, self.heritage = domain, space, heritage
        self.ancestry: Ancestry | None = None
        self.start: np.ndarray | None = None
        self.dofs: int = space.index_map.size_global
        self.norm = f"the residual in the dual norm of {heritage.scheme._title}"
        self.is_regularized = not all(own.law._is_smooth for own in model.medium.nonlinear)
        self._model, self._conditions, cells = model, conditions, space.cells
        self._comm, self._samples = cells.comm, Samples(space)
        self._dirichlet = dirichlet = Dirichlet(cells, conditions.dirichlet)
        self._fixed, self._jumps = dirichlet.at_nodes(space), dirichlet.jumps()
        self._dual = DualNorm(
            self._samples, self._fixed[0], dirichlet.sides, heritage.method, reactive=True
        )
        sides, source = (
            conditions.inflow_sides,
            expand_sources(cells, conditions.sources, space.degree),
        )
        inflow = expand_inflows(cells, conditions.inflows, sides, space.degree)
        if not model.reactions and self._dual.floats.any():
            Floating(space, dirichlet.sides).balance(source, sides, inflow)
        self._data = self._samples.functional(source, sides, inflow)
        if heritage.scales is None:
            force = total(cells.comm, np.abs(self._samples.load(self._data)[: space.owned]))
            bottom, top = extremes(cells.comm, self._fixed[1])
            heritage.scales = [
                from_data(m, force, max(top - bottom, 0.0)) for m in model.medium.nonlinear
            ]
        self._scales, self._operators = heritage.scales, [self._dual.operator]
        self._point: _Point | None = None

    @classmethod
    def first(
        cls, problem: ReactionDiffusion, heritage: Heritage, u: fem.Function | None, name: str
    ) -> "Level":
        """The problem on its own mesh, or on that of `u` if a solve cut that from it."""
        domain, conditions = problem.domain, problem._conditions
        space = Lagrange(cells_of(domain), heritage.degree)
        model = Model.parse(domain, space, *problem._coefficients)
        if transfer := way_to(domain, u, name):
            model, conditions = model.refined(transfer), conditions.refined(transfer)
            domain, space = transfer.domain, Lagrange(cells_of(transfer.domain), heritage.degree)
        level = cls(domain, model, conditions, space, heritage)
        level.ancestry = transfer.ancestry if transfer else None
        return level

    def measure(self, values: np.ndarray) -> State:
        """The bound for the function with these unknowns, whatever its boundary values are."""
        self._model.check(self._samples, values)
        with np.errstate(all="ignore"):
            return self._assess(values, 0.0)

    def step(self, state: State | None, epsilon: float) -> Iterator[State]:
        """The start, or one step of the scheme, with its bound."""
        before = sum(operator.iterations for operator in self._operators)
        with np.errstate(all="ignore"):
            values = self._first() if state is None else self._advance(state, epsilon)
            new = self._assess(values, epsilon)
        work = sum(operator.iterations for operator in self._operators) - before
        yield replace(new, errors=replace(new.errors, linear_iterations=work))

    def tighten(self, state: State) -> State:
        """The bound has no sharper form."""
        return state

    def solution(self, state: State) -> fem.Function:
        """The iterate as a DOLFINx function."""
        u = fem.Function(self.space.space, name="u")
        u.x.array[:] = state.values
        return u

    def flux(self, state: State) -> fem.Function:
        """A flux whose divergence is the projection of f − r(u)."""
        return self._dual.conservative(self._residual(self._respond(state.values, state.epsilon)))

    def refined(self, state: State, transfer: Transfer, space: Lagrange) -> "Level":
        """The problem on a finer mesh, starting from this iterate."""
        self.heritage.scales, own = state.scales, transfer.ancestry
        model, conditions = self._model.refined(transfer), self._conditions.refined(transfer)
        finer = Level(transfer.domain, model, conditions, space, self.heritage)
        finer.ancestry = own if self.ancestry is None else self.ancestry.then(own)
        finer.start = transfer.values(self.space.space, state.values, space.space)
        return finer

    def release(self) -> None:
        """Free the matrices and their solvers. No step can follow."""
        self._point = None
        while self._operators:
            self._operators.pop().release()

    def _first(self) -> np.ndarray:
        """The given start with the Dirichlet values, or else their harmonic extension."""
        (fixed, wanted), samples, dim = self._fixed, self._samples, self.space.cells.dim
        size = self.space.owned + self.space.index_map.num_ghosts
        values = np.zeros(size) if self.start is None else self.start.copy()
        bottom, top = extremes(self._comm, wanted)
        if self.start is None and top >= bottom:
            values[:] = (top + bottom) / 2
        values[fixed] = wanted
        if self.start is None and top > bottom:
            tiny = np.full(
                samples.shape, 1e-9 / total(self._comm, samples.cells.volumes) ** (2 / dim)
            )
            unit = Weights(samples, np.broadcast_to(np.eye(dim), (len(tiny), 1, dim, dim)), tiny)
            self._dual.set(unit)
            values += self._dual.riesz(samples.nothing().less(0.0, samples.gradients(values)))
        if self.ancestry is None:
            self._model.check(samples, values)
        return values

    def _advance(self, state: State, epsilon: float) -> np.ndarray:
        u, point, self._scales = state.values, self._point, state.scales
        if state.epsilon != epsilon:
            pairs, gradient = (
                zip(self._model.medium.nonlinear, state.scales, strict=True),
                self.space.gradients(u),
            )
            self._scales = [from_iterate(own, gradient, scale) for own, scale in pairs]
        if point is None or point.values is not u or point.epsilon != epsilon:
            point = self._linearized(u, epsilon)
        guarded = self.heritage.criteria.safeguards
        unsymmetric = self._model.is_coupled or anywhere(self._comm, point.response.slope < 0)
        if isinstance(self.heritage.scheme, Newton) and unsymmetric:
            found = self._by_newton(point, guarded=guarded)
            if found is not None:
                return found

        def slope(length: float) -> float:
            values = u + min(length, _LONGEST) * point.direction
            value = -self._product(self._load(values, epsilon), point.direction)
            return 0.0 if length >= _LONGEST and value < 0 else value

        first = -total(self._comm, self._dual.weights.squares(point.direction))
        return (
            u + (min(minimize_along(slope, first), _LONGEST) if guarded else 1.0) * point.direction
        )

    def _by_newton(self, point: _Point, *, guarded: bool) -> np.ndarray | None:
        """The end of Newton's step, shortened until the residual falls, or None if it does not."""
        response, load = point.response, self._samples.load(self._residual(point.response))
        # This keeps what makes a floating piece regular.
        slope = self._dual.weights.reaction + np.minimum(response.slope, 0)
        self._jacobian.set(slope, point.regular, response.coupling)
        try:
            direction = self._jacobian.solve(load)
        except LinearSolveError:
            return None
        before = self._product(load, point.direction)
        for length in _LENGTHS:
            values = point.values + length * direction
            if not guarded:
                return values
            load = self._load(values, point.epsilon)
            if not np.isfinite(self._product(load, load)):
                continue
            if self._product(load, self._dual.operator.solve(load)) <= (1 - length / 4) * before:
                return values
        return None

    @cached_property
    def _jacobian(self) -> Operator:
        method = self.heritage.method
        # Multigrid and the user's method are for definite matrices, which this need not be.
        self._operators.append(
            Operator(self._samples, self._fixed[0], Method("direct", method.guard, False))
        )
        return self._operators[-1]

    def _linearized(self, values: np.ndarray, epsilon: float) -> _Point:
        response = self._respond(values, epsilon)
        if anywhere(self._comm, not all(np.isfinite(own).all() for own in vars(response).values())):
            raise ArithmeticError("a coefficient is not finite at an iterate")
        weights, regular = linearize(
            self.heritage.scheme, self._model, self._dual, values, response
        )
        self._dual.set(weights)
        self._point = _Point(
            values, epsilon, response, regular, self._dual.riesz(self._residual(response))
        )
        return self._point

    def _assess(self, values: np.ndarray, epsilon: float) -> State:
        point, cells = self._linearized(values, epsilon), self.space.cells
        weights, excess = self._dual.weights, point.response.excess
        residual = self._residual(point.response).less(0.0, excess)
        measure = self._dual.measure(residual, None if self.is_regularized else point.direction)
        lifting = Lifting.of(self._dirichlet, self.space, values[self.space.unknowns])
        focus = away_from(self._jumps, cells) if len(self._jumps) else 1.0
        parts = [measure.discrete, measure.beyond * focus, lifting.squares(weights) * focus]
        discrete, beyond, data = (total(self._comm, part) for part in parts)
        regularization = total(self._comm, weights.flux_squares(excess))
        size = total(self._comm, weights.squares(values)) ** 0.5
        rounded = (
            weights.most_diffusion * (values[self.space.unknowns[:, 0]] / cells.diameters) ** 2
        )
        rounded = rounded * cells.volumes + weights.flux_squares(point.response.flux)
        bound, gap = (discrete + beyond + data) ** 0.5, (discrete + beyond) ** 0.5
        errors = Errors(
            bound=bound,
            gap=gap,
            data=data**0.5,
            discretization=beyond**0.5,
            regularization=regularization**0.5,
            linearization=total(self._comm, weights.squares(point.direction)) ** 0.5,
            algebraic=0.0,
            size=size,
            noise=1e-12 * (size + total(self._comm, rounded) ** 0.5),
        )
        caveat = describe_jump(self._jumps, cells.dim) or self._dual.caveat
        certificate = Certificate(np.sum(parts, axis=0), bound, gap, errors.data, size, caveat)
        return State(self, values, certificate, errors, self._scales, epsilon)

    def _respond(self, values: np.ndarray, epsilon: float) -> Response:
        smoothed = self._model.medium.regularized(epsilon, self._scales)
        return self._model.respond(self._samples, values, smoothed)

    def _residual(self, response: Response) -> Functional:
        return self._data.less(response.reaction, response.flux)

    def _load(self, values: np.ndarray, epsilon: float) -> np.ndarray:
        return self._samples.load(self._residual(self._respond(values, epsilon)))

    def _product(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self._comm, first[: self.space.owned] @ second[: self.space.owned])
