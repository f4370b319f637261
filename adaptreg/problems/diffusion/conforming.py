"""Diffusion with Lagrange elements: inexact linear solves, patch fluxes and the duality gap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import anywhere, total
from adaptreg.control.components import Errors
from adaptreg.equilibration.fluxes import ROUND_OFF, PatchFluxes, Polynomials
from adaptreg.equilibration.residual_lifting import Lifting
from adaptreg.estimators.bound import Certificate
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.error_bounds import Approximation, Remainder
from adaptreg.materials.duality_gap import ENERGY
from adaptreg.materials.materials import inverted
from adaptreg.mesh.simplex import mode_count, padded
from adaptreg.problems.diffusion import splitting
from adaptreg.problems.diffusion.discretization import Discrete, State
from adaptreg.problems.diffusion.energy_estimator import Bound
from adaptreg.problems.diffusion.forms import Energy, weighted_squares
from adaptreg.problems.diffusion.linearization import Newton, Step, System
from adaptreg.problems.diffusion.other_norms import Measures, Setting
from adaptreg.problems.diffusion.sharpening import sharpen


@dataclass(frozen=True)
class Solved:
    """A solution of the linear system.

    Attributes:
        direction: Its owned unknowns.
        balanced: The modes of a Galerkin-orthogonal field near its linearized flux, or None if
            that flux is one itself.
        bounds: Its algebraic error, or None after a direct solve.
    """

    direction: np.ndarray
    balanced: np.ndarray | None = None
    bounds: Approximation | None = None


class Algebra:
    """The linear solves of one mesh. All methods are collective."""

    def __init__(self, space: Lagrange, energy: Energy, newton: Newton) -> None:
        self._space, self._energy, self._newton = space, energy, newton
        self._lifting: Lifting | None = None

    def solutions(self, system: System, tolerance: Callable[[float], float]) -> Iterator[Solved]:
        """Ever better solutions, each within the `tolerance` of that moment if it can be."""
        if not self._energy.is_constant:
            self.release()
        newton, start = self._newton, None
        while found := newton.solver.approach(
            system.load, lambda residual: self._lift(system, residual), tolerance, start
        ):
            balanced = newton.flux(system, found.ahead) + found.remainder.field
            yield Solved(found.values, balanced, found)
            if found.is_last:
                return
            start = found.ahead
        yield Solved(newton.solver.exactly(system.load))

    def release(self) -> None:
        """Free the lifting."""
        if self._lifting is not None:
            self._lifting.destroy()
        self._lifting = None

    def _lift(self, system: System, residual: np.ndarray) -> Remainder:
        if self._lifting is None:
            with np.errstate(all="ignore"):
                self._softness = inverted(system.tangents)
            self._lifting = Lifting(self._space, self._newton.held, self._softness)
        field = self._lifting(residual)
        squares = self._energy.dual_squares(system.u, field, self._softness)
        return Remainder(field, total(self._space.cells.comm, squares) ** 0.5)


class Level(Discrete):
    """The energy error is bounded by the gap to a flux from patches. All methods are collective."""

    norm = "the energy error"

    def step(self, state: State | None, epsilon: float) -> Iterator[State]:
        system, relative_to = self._linearize(state, epsilon)
        forecast, order = self.heritage.forecast, self.space.degree / self._cells.dim
        forecast.begin(self.dofs**-order, is_linear=not self._medium.nonlinear)
        for solved in self._algebra.solutions(system, forecast.tolerance):
            step = replace(self._newton.advance(system, solved.direction), balanced=solved.balanced)
            state = self._assess(step, solved, epsilon, relative_to)
            forecast.note(state.errors, epsilon)
            yield state

    def tighten(self, state: State) -> State:
        """The same iterate, with a sharpened flux and sharp data terms."""
        gradient, errors = self.space.gradients(state.step.values), state.errors
        coefficients = state.coefficients
        if errors.gap > errors.noise:
            self._energy.regularize(state.epsilon, state.scales)
            weights = self._weights(state.step)
            coefficients = sharpen(self._medium, self.fluxes, gradient, coefficients, weights)
        certificate = self.bound.certify(
            gradient, self.fluxes.modes(coefficients), self.lifting, careful=True
        )
        errors = replace(
            errors,
            bound=certificate.bound,
            gap=certificate.gap,
            data=certificate.data,
            size=certificate.size,
            discretization=min(errors.discretization, certificate.gap),
        )
        return replace(state, coefficients=coefficients, certificate=certificate, errors=errors)

    def flux(self, state: State) -> fem.Function:
        return self.fluxes.function(state.coefficients)

    def certify_foreign(self, values: np.ndarray, state: State) -> Certificate:
        """Bound the error of any function with these unknowns, through the `state`'s flux."""
        space, flux = self.space, self.fluxes.modes(state.coefficients)
        gradient = space.gradients(values)
        lifting = self._dirichlet.lifting(space, values - self.offset, self.offset)
        near = self.bound.certify(gradient, flux, lifting, careful=True)
        if near.data <= 0.2 * near.gap:
            return near
        # Wrong boundary values are mended best by going all the way to the solver's own iterate.
        where, own = self.lifting
        lift = padded(space.gradients(state.step.values) - gradient, own.shape[1])
        lift[where] += own
        far = self.bound.certify(gradient, flux, (np.arange(len(lift)), lift), careful=True)
        return min(near, far, key=lambda certificate: certificate.bound)

    def measures(self, state: State) -> Measures:
        """The other measures of an iterate's error."""
        gradient, is_lifted = self.space.gradients(state.step.values), len(self.lifting[0]) > 0
        return Measures(self._setting, gradient, state.certificate, state.step, is_lifted, True)

    def foreign_measures(self, values: np.ndarray, state: State) -> Measures:
        """Likewise for any function with these unknowns, through the `state`'s flux."""
        lifted = self._dirichlet.lifting(self.space, values - self.offset, self.offset)[0]
        gradient, certificate = self.space.gradients(values), self.certify_foreign(values, state)
        return Measures(self._setting, gradient, certificate, state.step, len(lifted) > 0, False)

    def release(self) -> None:
        super().release()
        self._algebra.release()

    @property
    def _data_degree(self) -> int:
        return self.space.degree

    def _fixed_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._dirichlet.at_nodes(self.space)

    def _prepare(self) -> None:
        cells, medium, space, dirichlet = self._cells, self._medium, self.space, self._dirichlet
        (source, sides, inflow), (fixed, wanted), degree = self._data, self._fixed, space.degree
        self._algebra = Algebra(space, self._energy, self._newton)
        rigid = any(material.law._rounds_origin for material in medium.nonlinear)
        self._may_rest = rigid and not anywhere(cells.comm, wanted)
        self.fluxes = PatchFluxes(cells, degree, dirichlet.sides)
        self._source = Polynomials.of_modes(cells.dim, source.up_to(degree))
        self._inflow = sides, padded(inflow.modes, mode_count(cells.dim - 1, degree))
        self._setting = Setting(medium, degree, self._data, dirichlet.sides, dirichlet.jumps())
        self.bound = Bound(medium, degree, source, sides, inflow, self._setting.jumps)
        boundary = np.zeros_like(self.start)
        boundary[fixed] = wanted
        self.lifting = dirichlet.lifting(space, boundary, self.offset)

    def _flux_modes(self, state: State) -> np.ndarray:
        return self.fluxes.modes(state.coefficients)

    def _weights(self, step: Step) -> np.ndarray:
        """The norm in which a flux should be near the linearized one, for the gap to be small."""
        energy = self._energy
        return step.tangents if energy.is_newton else energy.curvatures(step.values)

    def _assess(
        self, step: Step, solved: Solved, epsilon: float, relative_to: list[float]
    ) -> State:
        cells, values, tangents = self._cells, step.values, step.tangents
        balanced, weights = step.orthogonal, self._weights(step)
        flux = self.fluxes.equilibrate(
            Polynomials.of_modes(cells.dim, -balanced), self._source, self._inflow, weights
        )
        if flux.imbalance > ROUND_OFF:
            flux = self.fluxes.repair(flux, weights)
        gradient, modes = self.space.gradients(values), self.fluxes.modes(flux.coefficients)
        certificate = self.bound.certify(gradient, modes, self.lifting, careful=False)
        noise, at_rest = self._floored(self._noise(values)), False
        if self._may_rest and certificate.bound > 0.5 * certificate.size:
            # Below its yield stress nothing moves, which no regularized solution ever shows.
            still = self.bound.certify(0 * gradient, modes, self.lifting, careful=False)
            if at_rest := still.gap == 0:
                values, noise, certificate = 0 * values, 1e-7 * certificate.size, still
        parts: dict[str, Any] = dict.fromkeys(splitting.NAMES, 0.0)
        if not at_rest:
            exact, regularized = self._fluxes_of(step, epsilon, relative_to)
            fluxes = splitting.Fluxes(exact, regularized, step.linearized, balanced, modes)
            parts = self._split(gradient, fluxes, tangents, certificate, epsilon, relative_to)
            if (bounds := solved.bounds) is not None:
                parts["algebraic"], parts["algebraic_lower"] = bounds.upper, bounds.lower
                parts["remainder"] = bounds.remainder.norm
        errors = Errors(
            bound=certificate.bound,
            gap=certificate.gap,
            data=certificate.data,
            size=certificate.size,
            noise=noise,
            **parts,
            **self._work(),
        )
        step = replace(step, values=values)
        return State(self, step, flux.coefficients, certificate, errors, relative_to, epsilon)

    def _fluxes_of(
        self, step: Step, epsilon: float, relative_to: list[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The modes of A and of A_ε where the `step` ends."""
        if not self._medium.nonlinear:
            return step.linearized, step.linearized
        exact = regularized = self._energy.flux(step.values)
        if epsilon > 0:
            self._energy.regularize(0.0, relative_to)
            exact = self._energy.flux(step.values)
            self._energy.regularize(epsilon, relative_to)
        return exact, regularized

    def _split(
        self,
        gradient: np.ndarray,
        fluxes: splitting.Fluxes,
        tangents: np.ndarray,
        certificate: Certificate,
        epsilon: float,
        relative_to: list[float],
    ) -> dict[str, float]:
        """The parts of the gap but the algebraic one, and what local criteria ask for."""
        cells, medium, criteria = self._cells, self._medium, self.heritage.criteria
        is_exact, nothing = fluxes.balanced is fluxes.linearized, np.zeros(cells.count)
        squares, parts = [certificate.squares, nothing, nothing], [certificate.gap, 0.0, 0.0]
        is_first_order = medium.nonlinear and criteria.split == "first-order"
        if medium.nonlinear and (criteria.local or not is_first_order):
            squares = splitting.second_order(medium, gradient, fluxes, epsilon, relative_to)
        elif not (medium.nonlinear or is_exact):
            squares[0] = splitting.linear_discretization(medium, gradient, fluxes)
        if is_first_order:
            parts = splitting.first_order(medium, gradient, fluxes)
        elif medium.nonlinear or not is_exact:
            parts = [total(cells.comm, own) ** 0.5 for own in squares]
            parts[0] = min(parts[0], certificate.gap)
        found = dict(zip(splitting.NAMES, [*parts, 0.0], strict=True))
        if criteria.local:
            with np.errstate(all="ignore"):
                change = fluxes.balanced - fluxes.linearized
                algebraic = weighted_squares(change, inverted(tangents), cells.volumes)
            found |= splitting.local_excesses(cells.comm, [*squares, algebraic], exponent=2)
        return found

    def _noise(self, values: np.ndarray) -> float:
        gradient = self._rounded_gradient(values)
        energies = np.abs(self._medium.means(gradient, 0 * gradient, 0))
        return self._medium.integral(energies, ENERGY) ** 0.5
