"""Diffusion with Lagrange elements: inexact linear solves, patch fluxes and the duality gap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_any, global_sum
from adaptreg.control.components import Gains
from adaptreg.control.criteria import Tolerance
from adaptreg.control.loop import AdaptiveLoop, Breakdown
from adaptreg.equilibration.fluxes import FluxModes, PatchFluxes, flux_degree
from adaptreg.equilibration.residual_lifting import ResidualLifting
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.error_bounds import BoundedIterate, Remainder
from adaptreg.materials.duality_gap import ENERGY
from adaptreg.materials.linear import inverted
from adaptreg.materials.material_map import FEW_CELLS
from adaptreg.materials.probing import has_yield_stress
from adaptreg.mesh.simplex import padded
from adaptreg.problems.diffusion.discretization import DiffusionDiscretization, DiffusionIterate
from adaptreg.problems.diffusion.energy import DiscreteEnergy
from adaptreg.problems.diffusion.energy_estimator import EnergyEstimator
from adaptreg.problems.diffusion.linearization import LinearSystem, NewtonSolver, NewtonUpdate
from adaptreg.problems.diffusion.other_norms import DiffusionNorms
from adaptreg.problems.diffusion.sharpening import sharpen
from adaptreg.problems.diffusion.splitting import GapSplitting
from adaptreg.result import ConvergenceError, Estimate

# A fluid at rest counts with this share of its size under twice the load.
_REST_SIZE = 0.5
# Sharpening lowers the gap of a fluid at rest by up to this factor.
_SHARPENING_GAIN = 15.0
# What tightening gains is measured again once the unknowns have grown by this factor.
_STALE = 24


@dataclass(frozen=True)
class LinearSolution:
    """An exact or inexact solution of a linear system.

    Attributes:
        direction: Its owned dof values.
        balanced: The modes of a Galerkin-orthogonal field near its linearized flux, or None if
            that flux is one itself.
        bounds: Its algebraic error, or None after a direct solve.
    """

    direction: np.ndarray
    balanced: np.ndarray | None = None
    bounds: BoundedIterate | None = None


class InexactLinearSolve:
    """Solves the linear systems of one mesh, with bounds on their error. Collective."""

    def __init__(self, space: Lagrange, energy: DiscreteEnergy, newton: NewtonSolver) -> None:
        self._space, self._energy, self._newton = space, energy, newton
        self._lifting: ResidualLifting | None = None

    def solutions(
        self, system: LinearSystem, tolerance: Callable[[float], float]
    ) -> Iterator[LinearSolution]:
        """Ever better solutions, each within the current `tolerance` if it can be."""
        newton, start = self._newton, None
        while found := newton.solver.solve_with_bounds(
            system.load, lambda residual: self._lift(system, residual), tolerance, start
        ):
            if not self._energy.is_constant:
                # It is seldom needed again, and memory peaks in the estimate that follows.
                self.destroy()
            balanced = newton.flux(system, found.ahead)
            balanced += found.remainder.field
            found = replace(found, remainder=found.remainder._replace(field=np.empty(0)))
            yield LinearSolution(found.values, balanced, found)
            if found.is_last:
                return
            start = found.ahead
        yield LinearSolution(newton.solver.solve_direct(system.load))

    def destroy(self) -> None:
        """Free the lifting."""
        if self._lifting is not None:
            self._lifting.destroy()
        self._lifting, self._inverse_tangents = None, np.empty(0)

    def _lift(self, system: LinearSystem, residual: np.ndarray) -> Remainder:
        if self._lifting is None:
            with np.errstate(all="ignore"):
                self._inverse_tangents = inverted(system.linearized.means)
            dofs = self._newton.constrained_dofs
            self._lifting = ResidualLifting(self._space, dofs, self._inverse_tangents)
        field = self._lifting(residual)
        squares = self._energy.dual_squares(system.linearized, field, self._inverse_tangents)
        return Remainder(field, global_sum(self._space.cells.comm, squares) ** 0.5)


class ConformingDiffusion(DiffusionDiscretization):
    """Bounds the energy error by the duality gap to a patch flux. All methods are collective."""

    _norm = "the energy error"

    def solve_linearized(
        self, iterate: DiffusionIterate | None, epsilon: float
    ) -> Iterator[DiffusionIterate]:
        system, scales = self._linearize(iterate, epsilon)
        forcing_term, order = self._forcing_term, self.space.degree / self._cells.dim
        forcing_term.begin(self.dofs**-order, is_linear=not self._materials.nonlinear)
        for solution in self._linear_solve.solutions(system, forcing_term.linear_tolerance):
            update = self._newton.advance(system, solution.direction)
            update = replace(update, balanced=solution.balanced)
            iterate = self._estimate_iterate(update, solution.bounds, epsilon, scales)
            forcing_term.update(iterate.errors, epsilon)
            yield iterate

    def tighten(self, iterate: DiffusionIterate) -> DiffusionIterate:
        """The same iterate, with a sharpened flux and sharp data terms."""
        gradient, errors, flux = self.space.gradients(iterate.values), iterate.errors, iterate.flux
        if self._may_be_rigid and not global_any(self._comm, iterate.values):
            return iterate
        if errors.gap > errors.roundoff:
            self._energy.regularize(iterate.epsilon, iterate.scales)
            weights = self._weights(iterate.update, iterate.values)
            flux = sharpen(self._materials, self._patches, gradient, flux, weights)
        bound = iterate.error_bound
        if flux is not iterate.flux or not self._materials.is_quadratic or errors.data:
            bound = self._estimator.bound(gradient, FluxModes(self._patches, flux), self._lifting)
        changes = {"discretization": min(errors.discretization, bound.gap), "gains": Gains()}
        tight = bound.components(**vars(errors) | changes)
        pairs = ((getattr(tight, name), getattr(errors, name)) for name in Gains._fields)
        gains = Gains(*(min(new / old, 1.0) if 0 < old < np.inf else 1.0 for new, old in pairs))
        self._gains, self._gains_dofs = gains, self.dofs
        return replace(iterate, flux=flux, error_bound=bound, errors=tight)

    def indicators(self, iterate: DiffusionIterate) -> np.ndarray:
        if self._context.criteria.marking == "augmented":
            return self._extra_norms(iterate).augmented_terms(self._patches).squares
        return super().indicators(iterate)

    def estimate(self, u: fem.Function) -> Estimate:
        """Bound the error of any function on this mesh, with the flux of a solve on it."""
        loop = AdaptiveLoop[DiffusionIterate](self._context.criteria, Tolerance())
        try:
            iterate = loop.solve_on_mesh(self)
        except Breakdown as error:
            if loop.best is None:
                raise ConvergenceError(f"No flux could be computed: {error}.") from error
            iterate = loop.best
        finally:
            self.destroy()
        values, flux = self.space.interpolate(u), self._flux_modes(iterate)
        gradient, lifting = self.space.gradients(values), self._lift(values - self._offset)
        bound = self._estimator.bound(gradient, flux, lifting)
        if not bound.data <= 0.2 * bound.gap:
            # Wrong boundary values are lifted best by the whole difference to our own iterate.
            where, modes = self._lifting
            difference = padded(self.space.gradients(iterate.values) - gradient, modes.shape[1])
            difference[where] += modes
            other = self._estimator.bound(gradient, flux, (np.arange(len(gradient)), difference))
            bound = other if other.bound < bound.bound else bound
        is_lifted = len(lifting[0]) > 0
        norms = DiffusionNorms(self._estimator, gradient, bound, iterate.update, is_lifted, False)
        errors = bound.components(discretization=bound.gap, roundoff=0.0)
        return self._public(bound, errors, norms)

    def destroy(self) -> None:
        super().destroy()
        self._linear_solve.destroy()

    @property
    def _data_degree(self) -> int:
        return self.space.degree

    def _dirichlet_dofs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._dirichlet.at_nodes(self.space)

    def _prepare(self) -> None:
        (fixed, values), space, materials = self._fixed, self.space, self._materials
        self._linear_solve = InexactLinearSolve(space, self._energy, self._newton)
        may_yield = any(map(has_yield_stress, materials.nonlinear))
        self._may_be_rigid = may_yield and not global_any(self._comm, values)
        loads, dirichlet = self._loads, self._dirichlet
        is_large = global_sum(self._comm, self._cells.count) > FEW_CELLS
        self._is_plain_enough = is_large or not self.is_regularized
        enough = max(loads.source.degree + 1, loads.inflow.degree)
        degree = flux_degree(self._cells, space.degree, enough)
        self._patches = PatchFluxes(self._cells, degree, dirichlet.sides)
        self._estimator = EnergyEstimator(materials, degree, loads, dirichlet, space.degree)
        boundary = np.zeros(space.num_local)
        boundary[fixed] = values
        self._lifting = self._lift(boundary)

    def _lift(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells and the gradient of the Dirichlet lifting, for these dof values."""
        lifting = self._dirichlet.lifting(self.space, values[self.space.cell_dofs], self._offset)
        return lifting.where, lifting.gradients

    def _flux_modes(self, iterate: DiffusionIterate) -> FluxModes:
        return FluxModes(self._patches, iterate.flux)

    def _flux_function(self, iterate: DiffusionIterate) -> fem.Function:
        return self._patches.function(iterate.flux)

    def _extra_norms(self, iterate: DiffusionIterate) -> DiffusionNorms:
        gradient, is_lifted = self.space.gradients(iterate.values), len(self._lifting[0]) > 0
        bound, update = iterate.error_bound, iterate.update
        return DiffusionNorms(self._estimator, gradient, bound, update, is_lifted, True)

    def _weights(self, update: NewtonUpdate, values: np.ndarray) -> np.ndarray:
        """The norm in which a flux should be near the linearized one, for the gap to be small."""
        return (
            update.tangents
            if self._energy.is_newton
            else self._energy.curvatures(self.space.gradients(values))
        )

    def _estimate_iterate(
        self, update: NewtonUpdate, solve: BoundedIterate | None, eps: float, scales: list[float]
    ) -> DiffusionIterate:
        values, loads = update.values, self._loads.up_to(self._patches.degree)
        weights, roundoff = self._weights(update, values), self._floored(self._roundoff(values))
        flux = self._patches.equilibrate_and_repair(-update.orthogonal, loads, weights)
        gradient, modes = self.space.gradients(values), FluxModes(self._patches, flux)
        splitting = GapSplitting(self._materials, self._energy, update, gradient, modes, eps)
        means = splitting.means()
        bound = self._estimator.bound(gradient, modes, self._lifting, means)
        if at_rest := self._at_rest(flux, bound, weights):
            (flux, bound), values = at_rest, 0 * values
            parts = {"discretization": bound.gap}
        else:
            fading = self._estimator.jumps.weights
            parts = splitting.components(self._context.criteria, bound, means, fading)
            if solve is not None:
                parts["algebraic"], parts["algebraic_lower"] = solve.upper, solve.lower
                parts["remainder"] = solve.remainder.norm
        gains = (
            self._gains if self.dofs < _STALE * self._gains_dofs and self._is_plain_enough else None
        )
        errors = bound.components(
            roundoff=roundoff, gains=gains, **parts, **self._solver_statistics()
        )
        return DiffusionIterate(values, bound, errors, scales, eps, self, update, flux)

    def _at_rest(
        self, flux: np.ndarray, moving: ErrorBound, weights: np.ndarray
    ) -> tuple[np.ndarray, ErrorBound] | None:
        """A flux and a bound with which u = 0 meets the tolerance, given those of an iterate.

        Below its yield stress nothing moves, which no regularized solution ever shows. Since 0 has
        no size, the tolerance is relative to that of the flow under twice the load.
        """
        if not self._may_be_rigid:
            return None
        materials, zero, modes = (
            self._materials,
            np.zeros((self._cells.count, 1, self._cells.dim)),
            self._patches.modes(flux),
        )
        gap, doubled = (
            materials.integral(materials.means(zero, k * modes, 2 * self._patches.degree + 2))
            ** 0.5
            for k in (1, 2)
        )
        size = _REST_SIZE * doubled
        target = self._context.tolerance.of(size)
        if gap > min(moving.bound, _SHARPENING_GAIN * target):
            return None
        if gap > 0:
            flux = sharpen(materials, self._patches, zero, flux, weights, globally=True)
        bound = self._estimator.bound(zero, self._patches.modes(flux), self._lifting)
        return (flux, replace(bound, size=size)) if bound.bound <= target else None

    def _roundoff(self, values: np.ndarray) -> float:
        gradient = self._roundoff_gradient(values)
        energies = self._materials.means(gradient, np.broadcast_to(0.0, gradient.shape), 0)
        energies[:, ENERGY] = np.abs(energies[:, ENERGY]) * self._estimator.jumps.weights
        return self._materials.integral(energies, ENERGY) ** 0.5
