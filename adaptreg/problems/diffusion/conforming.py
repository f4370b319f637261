"""Diffusion with Lagrange elements: inexact linear solves, patch fluxes and the duality gap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_any, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.equilibration.fluxes import ROUND_OFF, CellPolynomials, PatchFluxes
from adaptreg.equilibration.residual_lifting import ResidualLifting
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.error_bounds import BoundedIterate, Remainder
from adaptreg.materials.duality_gap import ENERGY
from adaptreg.materials.materials import inverted
from adaptreg.mesh.simplex import mode_count, padded
from adaptreg.problems.diffusion import splitting
from adaptreg.problems.diffusion.discretization import DiffusionDiscretization, DiffusionIterate
from adaptreg.problems.diffusion.energy_estimator import EnergyEstimator
from adaptreg.problems.diffusion.forms import DiscreteEnergy, weighted_squares
from adaptreg.problems.diffusion.linearization import LinearSystem, NewtonSolver, NewtonUpdate
from adaptreg.problems.diffusion.other_norms import DiffusionNorms, EstimatorData
from adaptreg.problems.diffusion.sharpening import sharpen


@dataclass(frozen=True)
class LinearSolution:
    """A solution of the linear system.

    Attributes:
        direction: Its owned unknowns.
        balanced: The modes of a Galerkin-orthogonal field near its linearized flux, or None if
            that flux is one itself.
        bounds: Its algebraic error, or None after a direct solve.
    """

    direction: np.ndarray
    balanced: np.ndarray | None = None
    bounds: BoundedIterate | None = None


class InexactLinearSolve:
    """The linear solves of one mesh. All methods are collective."""

    def __init__(self, space: Lagrange, energy: DiscreteEnergy, newton: NewtonSolver) -> None:
        self._space, self._energy, self._newton = space, energy, newton
        self._lifting: ResidualLifting | None = None

    def solutions(
        self, system: LinearSystem, tolerance: Callable[[float], float]
    ) -> Iterator[LinearSolution]:
        """Ever better solutions, each within the `linear_tolerance` of that moment if it can be."""
        if not self._energy.is_constant:
            self.destroy()
        newton, start = self._newton, None
        while found := newton.solver.solve_with_bounds(
            system.load, lambda residual: self._lift(system, residual), tolerance, start
        ):
            balanced = newton.flux(system, found.ahead) + found.remainder.field
            yield LinearSolution(found.values, balanced, found)
            if found.is_last:
                return
            start = found.ahead
        yield LinearSolution(newton.solver.solve_direct(system.load))

    def destroy(self) -> None:
        """Free the lifting."""
        if self._lifting is not None:
            self._lifting.destroy()
        self._lifting = None

    def _lift(self, system: LinearSystem, residual: np.ndarray) -> Remainder:
        if self._lifting is None:
            with np.errstate(all="ignore"):
                self._inverse_tangents = inverted(system.tangents)
            self._lifting = ResidualLifting(
                self._space, self._newton.constrained_dofs, self._inverse_tangents
            )
        field = self._lifting(residual)
        squares = self._energy.dual_squares(system.u, field, self._inverse_tangents)
        return Remainder(field, global_sum(self._space.cells.comm, squares) ** 0.5)


class ConformingDiffusion(DiffusionDiscretization):
    """The energy error is bounded by the gap to a flux from patches. All methods are collective."""

    norm = "the energy error"

    def solve_linearized(
        self, iterate: DiffusionIterate | None, epsilon: float
    ) -> Iterator[DiffusionIterate]:
        system, relative_to = self._linearize(iterate, epsilon)
        forcing_term, order = self.heritage.forcing_term, self.space.degree / self._cells.dim
        forcing_term.begin(self.dofs**-order, is_linear=not self._materials.nonlinear)
        for solution in self._linear_solve.solutions(system, forcing_term.linear_tolerance):
            update = replace(
                self._newton.advance(system, solution.direction), balanced=solution.balanced
            )
            iterate = self._estimate_iterate(update, solution, epsilon, relative_to)
            forcing_term.update(iterate.errors, epsilon)
            yield iterate

    def tighten(self, iterate: DiffusionIterate) -> DiffusionIterate:
        """The same iterate, with a sharpened flux and sharp data terms."""
        gradient, errors = self.space.gradients(iterate.update.values), iterate.errors
        coefficients = iterate.coefficients
        if errors.gap > errors.roundoff:
            self._energy.regularize(iterate.epsilon, iterate.scales)
            weights = self._weights(iterate.update)
            coefficients = sharpen(self._materials, self.fluxes, gradient, coefficients, weights)
        error_bound = self.bound.certify(
            gradient, self.fluxes.modes(coefficients), self.lifting, accurate=True
        )
        errors = replace(
            errors,
            bound=error_bound.bound,
            gap=error_bound.gap,
            data=error_bound.data,
            size=error_bound.size,
            discretization=min(errors.discretization, error_bound.gap),
        )
        return replace(iterate, coefficients=coefficients, error_bound=error_bound, errors=errors)

    def flux(self, iterate: DiffusionIterate) -> fem.Function:
        return self.fluxes.function(iterate.coefficients)

    def certify_foreign(self, values: np.ndarray, iterate: DiffusionIterate) -> ErrorBound:
        """Bound the error of any function with these unknowns, through the `iterate`'s flux."""
        space, flux = self.space, self.fluxes.modes(iterate.coefficients)
        gradient = space.gradients(values)
        lifting = self._dirichlet.lifting(space, values - self.offset, self.offset)
        near = self.bound.certify(gradient, flux, lifting, accurate=True)
        if near.data <= 0.2 * near.gap:
            return near
        # Wrong boundary values are mended best by going all the way to the solver's own iterate.
        where, lifted = self.lifting
        lift = padded(space.gradients(iterate.update.values) - gradient, lifted.shape[1])
        lift[where] += lifted
        far = self.bound.certify(gradient, flux, (np.arange(len(lift)), lift), accurate=True)
        return min(near, far, key=lambda error_bound: error_bound.bound)

    def measures(self, iterate: DiffusionIterate) -> DiffusionNorms:
        """The other measures of an iterate's error."""
        gradient, is_lifted = self.space.gradients(iterate.update.values), len(self.lifting[0]) > 0
        return DiffusionNorms(
            self._setting, gradient, iterate.error_bound, iterate.update, is_lifted, True
        )

    def foreign_measures(self, values: np.ndarray, iterate: DiffusionIterate) -> DiffusionNorms:
        """Likewise for any function with these unknowns, through the `iterate`'s flux."""
        lifted = self._dirichlet.lifting(self.space, values - self.offset, self.offset)[0]
        gradient, error_bound = self.space.gradients(values), self.certify_foreign(values, iterate)
        return DiffusionNorms(
            self._setting, gradient, error_bound, iterate.update, len(lifted) > 0, False
        )

    def destroy(self) -> None:
        super().destroy()
        self._linear_solve.destroy()

    @property
    def _data_degree(self) -> int:
        return self.space.degree

    def _fixed_values(self) -> tuple[np.ndarray, np.ndarray]:
        return self._dirichlet.at_nodes(self.space)

    def _prepare(self) -> None:
        cells, materials = self._cells, self._materials
        space, dirichlet = self.space, self._dirichlet
        (source, sides, inflow), (fixed, wanted), degree = self._data, self._fixed, space.degree
        self._linear_solve = InexactLinearSolve(space, self._energy, self._newton)
        rigid = any(material.law._rounds_origin for material in materials.nonlinear)
        self._may_be_rigid = rigid and not global_any(cells.comm, wanted)
        self.fluxes = PatchFluxes(cells, degree, dirichlet.sides)
        self._source = CellPolynomials.of_modes(cells.dim, source.up_to(degree))
        self._inflow = sides, padded(inflow.modes, mode_count(cells.dim - 1, degree))
        self._setting = EstimatorData(
            materials, degree, self._data, dirichlet.sides, dirichlet.jumps()
        )
        self.bound = EnergyEstimator(materials, degree, source, sides, inflow, self._setting.jumps)
        boundary = np.zeros_like(self.start)
        boundary[fixed] = wanted
        self.lifting = dirichlet.lifting(space, boundary, self.offset)

    def _flux_modes(self, iterate: DiffusionIterate) -> np.ndarray:
        return self.fluxes.modes(iterate.coefficients)

    def _weights(self, update: NewtonUpdate) -> np.ndarray:
        """The norm in which a flux should be near the linearized one, for the gap to be small."""
        energy = self._energy
        return update.tangents if energy.is_newton else energy.curvatures(update.values)

    def _estimate_iterate(
        self,
        update: NewtonUpdate,
        solution: LinearSolution,
        epsilon: float,
        relative_to: list[float],
    ) -> DiffusionIterate:
        cells, values, tangents = self._cells, update.values, update.tangents
        balanced, weights = update.orthogonal, self._weights(update)
        flux = self.fluxes.equilibrate(
            CellPolynomials.of_modes(cells.dim, -balanced), self._source, self._inflow, weights
        )
        if flux.imbalance > ROUND_OFF:
            flux = self.fluxes.repair(flux, weights)
        gradient, modes = self.space.gradients(values), self.fluxes.modes(flux.coefficients)
        error_bound = self.bound.certify(gradient, modes, self.lifting, accurate=False)
        roundoff, is_rigid = self._floored(self._roundoff(values)), False
        if self._may_be_rigid and error_bound.bound > 0.5 * error_bound.size:
            # Below its yield stress nothing moves, which no regularized solution ever shows.
            zero_bound = self.bound.certify(0 * gradient, modes, self.lifting, accurate=False)
            if is_rigid := zero_bound.gap == 0:
                values, roundoff, error_bound = 0 * values, 1e-7 * error_bound.size, zero_bound
        parts: dict[str, Any] = dict.fromkeys(splitting.COMPONENTS, 0.0)
        if not is_rigid:
            exact, regularized = self._law_fluxes(update, epsilon, relative_to)
            fluxes = splitting.FluxModes(exact, regularized, update.linearized, balanced, modes)
            parts = self._split(gradient, fluxes, tangents, error_bound, epsilon, relative_to)
            if (bounds := solution.bounds) is not None:
                parts["algebraic"], parts["algebraic_lower"] = bounds.upper, bounds.lower
                parts["remainder"] = bounds.remainder.norm
        errors = ErrorComponents(
            bound=error_bound.bound,
            gap=error_bound.gap,
            data=error_bound.data,
            size=error_bound.size,
            roundoff=roundoff,
            **parts,
            **self._solver_statistics(),
        )
        update = replace(update, values=values)
        return DiffusionIterate(
            self, update, flux.coefficients, error_bound, errors, relative_to, epsilon
        )

    def _law_fluxes(
        self, update: NewtonUpdate, epsilon: float, relative_to: list[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The modes of A and of A_ε where the `update` ends."""
        if not self._materials.nonlinear:
            return update.linearized, update.linearized
        exact = regularized = self._energy.flux(update.values)
        if epsilon > 0:
            self._energy.regularize(0.0, relative_to)
            exact = self._energy.flux(update.values)
            self._energy.regularize(epsilon, relative_to)
        return exact, regularized

    def _split(
        self,
        gradient: np.ndarray,
        fluxes: splitting.FluxModes,
        tangents: np.ndarray,
        error_bound: ErrorBound,
        epsilon: float,
        relative_to: list[float],
    ) -> dict[str, float]:
        """The parts of the gap but the algebraic one, and what local criteria ask for."""
        cells, materials, criteria = self._cells, self._materials, self.heritage.criteria
        is_exact, zeros = fluxes.balanced is fluxes.linearized, np.zeros(cells.count)
        squares, parts = [error_bound.squares, zeros, zeros], [error_bound.gap, 0.0, 0.0]
        is_first_order = materials.nonlinear and criteria.split == "first-order"
        if materials.nonlinear and (criteria.local or not is_first_order):
            squares = splitting.second_order(materials, gradient, fluxes, epsilon, relative_to)
        elif not (materials.nonlinear or is_exact):
            squares[0] = splitting.linear_discretization(materials, gradient, fluxes)
        if is_first_order:
            parts = splitting.first_order(materials, gradient, fluxes)
        elif materials.nonlinear or not is_exact:
            parts = [global_sum(cells.comm, cell_squares) ** 0.5 for cell_squares in squares]
            parts[0] = min(parts[0], error_bound.gap)
        found = dict(zip(splitting.COMPONENTS, [*parts, 0.0], strict=True))
        if criteria.local:
            with np.errstate(all="ignore"):
                change = fluxes.balanced - fluxes.linearized
                algebraic = weighted_squares(change, inverted(tangents), cells.volumes)
            found |= splitting.local_ratios(cells.comm, [*squares, algebraic], exponent=2)
        return found

    def _roundoff(self, values: np.ndarray) -> float:
        gradient = self._rounded_gradient(values)
        energies = np.abs(self._materials.means(gradient, 0 * gradient, 0))
        return self._materials.integral(energies, ENERGY) ** 0.5
