"""Diffusion with Lagrange elements: inexact linear solves, patch fluxes and the duality gap."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import hypot

import numpy as np
from dolfinx import fem

from adaptreg.common.allocator import release_freed_blocks
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any, global_sum
from adaptreg.control.components import Gains
from adaptreg.control.criteria import NEAR_ZERO, Tolerance
from adaptreg.control.loop import AdaptiveLoop, Breakdown
from adaptreg.equilibration.flux_function import flux_function
from adaptreg.equilibration.fluxes import FluxModes, PatchFluxes, flux_degree
from adaptreg.estimators.bound import ErrorBound
from adaptreg.estimators.energy_estimator import EnergyEstimator
from adaptreg.estimators.monotone_gap import TermState
from adaptreg.fem.dirichlet import DirichletLifting
from adaptreg.linear.error_bounds import BoundedIterate
from adaptreg.materials.duality_gap import ENERGY
from adaptreg.materials.material_map import FEW_CELLS
from adaptreg.materials.probing import has_yield_stress
from adaptreg.mesh.small_matrices import inverted
from adaptreg.problems.diffusion.adjoint import AdjointSolve
from adaptreg.problems.diffusion.discretization import DiffusionDiscretization, DiffusionIterate
from adaptreg.problems.diffusion.energy import weighted_squares
from adaptreg.problems.diffusion.equilibration import DiffusionFluxes, FluxProblem, FluxState
from adaptreg.problems.diffusion.inexact import InexactLinearSolve
from adaptreg.problems.diffusion.linearization import LinearSystem, NewtonUpdate
from adaptreg.problems.diffusion.other_norms import DiffusionNorms
from adaptreg.problems.diffusion.sharpening import sharpen
from adaptreg.problems.diffusion.splitting import GapSplitting
from adaptreg.quantities.approximation import Certificate, EnergyTerms
from adaptreg.quantities.goal import Goal
from adaptreg.result import ConvergenceError, Estimate

# The size of a yield-stress fluid at rest is this share of its size under twice the load.
_REST_SIZE = 0.5
# Sharpening lowers the gap of a fluid at rest by up to this factor.
_SHARPENING_GAIN = 15.0
# The `Gains` of `tighten` are measured again once the dofs have grown by this factor.
_STALE = 24


class ConformingDiffusion(DiffusionDiscretization):
    """Bounds the energy error by the duality gap to a patch flux. All methods are collective."""

    _norm = "the energy error"
    # The last linear system, if adjoint problems will need it.
    _system: LinearSystem | None = None
    _adjoints: dict[str, AdjointSolve]

    def solve_linearized(
        self, iterate: DiffusionIterate | None, epsilon: float
    ) -> Iterator[DiffusionIterate]:
        self._system = None
        system, scales = self._linearize(iterate, epsilon)
        self._system = system if (goal := self._context.goal) else None
        forcing_term, order = self._forcing_term, self.space.degree / self._cells.dim
        forcing_term.begin(self.dofs**-order, is_linear=self._is_linear)
        for solution in self._linear_solve.solutions(system, forcing_term.linear_tolerance):
            update = solution.update(self._newton, system)
            if goal and self._is_linear and not self._adjoints:
                # The matrix is final, so the fluxes of all solves can share the patches' factors.
                before, self._adjoints = self._newton.solver.iterations, self._start_adjoints(goal)
                self._iterations_before += self._newton.solver.iterations - before
            iterate = self._estimate_iterate(update, solution.bounds, epsilon, scales)
            forcing_term.update(iterate.errors, epsilon)
            yield iterate

    def tighten(self, iterate: DiffusionIterate) -> DiffusionIterate:
        """The same iterate, with a sharpened flux and sharp data terms."""
        gradient, errors, flux = self.space.gradients(iterate.values), iterate.errors, iterate.flux
        if self._may_be_rigid and not global_any(self._comm, iterate.values):
            return iterate
        states = self._resampled(iterate)
        if errors.gap > errors.roundoff:
            self._energy.regularize(iterate.epsilon, iterate.scales)
            weights = self._weights(iterate.update, iterate.values)
            problem = FluxProblem(iterate.update, self._loads, self._drift)
            flux, states = self._fluxes.sharpened(
                problem, gradient, FluxState(flux, states), weights
            )
        bound = iterate.error_bound
        is_changed = flux is not iterate.flux or states is not iterate.states
        if is_changed or not self._materials.is_quadratic or errors.data:
            modes, plain = self._modes(flux), iterate.means if flux is iterate.flux else None
            bound = self._estimator.bound(gradient, modes, self._lifting, None, states, plain=plain)
            bound = self._with_slip(bound, states)
        changes = {"discretization": min(errors.discretization, bound.gap), "gains": Gains()}
        tight = bound.components(**vars(errors) | changes)
        pairs = ((getattr(tight, name), getattr(errors, name)) for name in Gains._fields)
        gains = Gains(*(min(new / old, 1.0) if 0 < old < np.inf else 1.0 for new, old in pairs))
        self._gains, self._gains_dofs = gains, self.dofs
        return replace(
            iterate, flux=flux, states=states, error_bound=bound, errors=tight, means=None
        )

    def with_quantities(self, iterate: DiffusionIterate, goal: Goal) -> DiffusionIterate:
        solves, self._adjoints = self._adjoints or self._start_adjoints(goal), {}
        adjoints = {
            name: s.finish(self._fluxes, is_linear=self._is_linear) for name, s in solves.items()
        }
        caveat = self._estimator.jumps.caveat
        found = Certificate(self._estimator, self._patches, iterate.flux, iterate.states)
        approximation = self._approximation(
            iterate,
            EnergyTerms(self._materials, self._drift, [state.terms for state in iterate.states]),
            lifting=self._lifting,
            certificate=None if caveat else found,
            caveat=caveat,
            outflows=partial(self._patches.outflows, iterate.flux),
        )
        return replace(iterate, errors=goal.enclose(approximation, adjoints, iterate.errors))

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
        values, flux = self.space.interpolate(u) - self._offset, self._flux_modes(iterate)
        states = self._resampled(iterate)
        if fault := self._fault(iterate.values):
            raise InputError(fault)
        if self._robin is not None:
            self._data.check_start(np.append(self._robin.nodal(values), self._offset))
            states = (states[0]._replace(u=self._robin.traces(values)),)
        gradient, lifting = self.space.gradients(values), self._lift(values)
        bound = self._estimator.bound(gradient, flux, lifting, None, states)
        if not bound.data <= 0.2 * bound.gap:
            # Wrong boundary values are lifted best by the whole difference to our own iterate.
            whole = self._lifting.plus(self.space, iterate.values - values)
            other = self._estimator.bound(gradient, flux, whole, None, states)
            bound = other if other.bound < bound.bound else bound
        is_lifted = len(lifting.where) > 0
        norms = DiffusionNorms(
            self.domain, self._estimator, gradient, bound, iterate.update, is_lifted, False
        )
        errors = bound.components(discretization=bound.gap, roundoff=0.0)
        return self._make_estimate(bound, errors, norms)

    def destroy(self) -> None:
        super().destroy()
        self._linear_solve.destroy()
        self._system, self._adjoints = None, {}

    @property
    def _data_degree(self) -> int:
        return self.space.degree

    def _dirichlet_dofs(self) -> tuple[np.ndarray, np.ndarray]:
        return self._dirichlet.at_nodes(self.space)

    def _prepare(self) -> None:
        (fixed, values), space, materials = self._fixed, self.space, self._materials
        self._linear_solve = InexactLinearSolve(space, self._energy, self._newton)
        self._may_yield = any(map(has_yield_stress, materials.nonlinear))
        self._may_be_rigid = self._may_yield and not (self._robin or global_any(self._comm, values))
        self._q = None if self._drift is None else self._drift.modes
        loads, dirichlet = self._loads, self._dirichlet
        is_large = global_sum(self._comm, self._cells.count) > FEW_CELLS
        self._may_reuse_gains = is_large or not self.is_regularized
        enough = max(loads.source.degree + 1, loads.inflow.degree)
        degree = flux_degree(self._cells, space.degree, enough)
        self._patches = PatchFluxes(self._cells, degree, dirichlet.sides, dirichlet.cells)
        self._fluxes = DiffusionFluxes(materials, self._patches, self._robin)
        self._adjoints = {}
        self._estimator = EnergyEstimator(
            materials, degree, loads, dirichlet, space.degree, self._drift
        )
        boundary = np.zeros(space.num_local)
        boundary[fixed] = values
        self._lifting = self._lift(boundary)

    def _lift(self, values: np.ndarray) -> DirichletLifting:
        return self._dirichlet.lifting(self.space, values[self.space.cell_dofs], self._offset)

    def _modes(self, flux: np.ndarray) -> FluxModes:
        """The modes of σ + q, which approximates −A(∇u), for the coefficients of σ."""
        return FluxModes(self._patches, flux, self._q)

    def _flux_modes(self, iterate: DiffusionIterate) -> FluxModes:
        return self._modes(iterate.flux)

    def _flux_function(self, iterate: DiffusionIterate) -> fem.Function:
        return flux_function(self._patches, iterate.flux)

    def _extra_norms(self, iterate: DiffusionIterate) -> DiffusionNorms:
        gradient, is_lifted = self.space.gradients(iterate.values), len(self._lifting.where) > 0
        bound, update = iterate.error_bound, iterate.update
        return DiffusionNorms(
            self.domain, self._estimator, gradient, bound, update, is_lifted, True
        )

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
        values, weights = update.values, self._weights(update, update.values)
        roundoff = hypot(self._floored(self._roundoff(update)), self._robin_roundoff(values))
        flux, states = self._equilibrate(update, weights)
        release_freed_blocks(self._cells.count)
        gradient, modes = self.space.gradients(values), self._modes(flux)
        splitting = GapSplitting(
            self._materials, self._energy, update, gradient, modes, eps, states
        )
        means = splitting.means()
        bound = self._estimator.bound(gradient, modes, self._lifting, means, states)
        bound = self._with_slip(bound, states)
        if at_rest := self._at_rest(flux, bound, weights):
            (flux, bound), values = at_rest, 0 * values
            parts = {"discretization": bound.gap}
        else:
            jump_weights = self._estimator.jumps.weights
            parts = splitting.components(self._context.criteria, bound, means, jump_weights)
            if solve is not None:
                parts["algebraic"], parts["algebraic_lower"] = solve.upper, solve.lower
                parts["remainder"] = solve.remainder.norm
        gains = (
            self._gains if self.dofs < _STALE * self._gains_dofs and self._may_reuse_gains else None
        )
        errors = bound.components(
            roundoff=roundoff, gains=gains, **parts, **self._solver_statistics()
        )
        is_kept = self._cells.mapping and self._materials.is_piecewise_constant
        kept = means if is_kept else None
        return DiffusionIterate(
            values, bound, errors, scales, eps, self, update, flux, states, kept
        )

    def _equilibrate(self, update: NewtonUpdate, weights: np.ndarray) -> FluxState:
        """The flux of an update. Adjoint solutions that have no flux yet get theirs too."""
        waiting = [solve for solve in self._adjoints.values() if solve.flux is None]
        problems = [FluxProblem(update, self._loads, self._drift), *(s.problem for s in waiting)]
        found, *others = self._fluxes.equilibrate(problems, weights)
        for solve, flux in zip(waiting, others, strict=True):
            solve.flux = flux
        return found

    def _start_adjoints(self, goal: Goal) -> dict[str, AdjointSolve]:
        assert self._system is not None
        terms = EnergyTerms(
            self._materials, self._drift, [self._robin.terms] if self._robin else []
        )
        accuracy = max(self.dofs ** (-self.degree / self._cells.dim), 1e-10)
        return {
            name: AdjointSolve(
                each, self.space, (self._newton, self._linear_solve), self._system, accuracy
            )
            for name, each in goal.functionals(self._discrete_problem(terms)).items()
        }

    def _resampled(self, iterate: DiffusionIterate) -> tuple[TermState, ...]:
        """The iterate's `states`, with a user's inflow searched for features over its range."""
        if not self._data.has_user_robin:
            return iterate.states
        terms = self._data.outflows(self.degree, self._trials(iterate.values))
        return (iterate.states[0]._replace(terms=terms),)

    def _with_slip(self, bound: ErrorBound, states: tuple[TermState, ...]) -> ErrorBound:
        """Add the work on the Robin sides to the `size`, since plug flow with slip has ∇u = 0."""
        if not (self._may_yield and states):
            return bound
        terms = states[0].terms.linearize(states[0].u, with_matrices=False)
        slopes, squares = terms.slopes.sum(axis=0), (terms.values.sum(axis=0) ** 2).sum(axis=1)
        work = np.where(terms.least > 0, squares / np.maximum(slopes, 1e-150), 0.0)
        slip = global_sum(self._comm, work @ states[0].terms.measures) ** 0.5
        return replace(bound, size=hypot(bound.size, slip))

    def _at_rest(
        self, flux: np.ndarray, moving: ErrorBound, weights: np.ndarray
    ) -> tuple[np.ndarray, ErrorBound] | None:
        """A flux and a bound with which u = 0 meets the tolerance, given those of an iterate.

        Below its yield stress nothing moves, which no regularized solution ever shows. Since 0 has
        no size, the tolerance is relative to that of the flow under twice the load.
        """
        if not self._may_be_rigid:
            return None
        materials = self._materials
        zero = np.zeros((self._cells.count, 1, self._cells.dim))
        modes = self._modes(flux)[:]
        gap, doubled = (
            materials.integral(materials.means(zero, k * modes, 2 * self._patches.degree + 2))
            ** 0.5
            for k in (1, 2)
        )
        size = _REST_SIZE * doubled
        goal = self._context.goal
        target = NEAR_ZERO * goal.rtol * size if goal else self._context.tolerance.of(size)
        if gap > min(moving.bound, _SHARPENING_GAIN * target):
            return None
        if gap > 0:
            flux = sharpen(
                materials, self._patches, zero, flux, weights, drift=self._q, globally=True
            )
        bound = self._estimator.bound(zero, self._modes(flux), self._lifting)
        return (flux, replace(bound, size=size)) if bound.bound <= target else None

    def _robin_roundoff(self, values: np.ndarray) -> float:
        """The round-off of the Robin terms. It is not `_floored`, since their slope may drop."""
        if (robin := self._robin) is None:
            return 0.0
        traces = robin.traces(values)
        squares = robin.terms.sample(traces, with_hidden=False).squares(1e-13 * traces)
        return global_sum(self._comm, squares[np.isfinite(squares)]) ** 0.5

    def _roundoff(self, update: NewtonUpdate) -> float:
        gradient, materials = self._roundoff_gradient(update.values), self._materials
        energies = materials.means(gradient, np.broadcast_to(0.0, gradient.shape), 0)
        energies[:, ENERGY] = np.abs(energies[:, ENERGY]) * self._estimator.jumps.weights
        square = materials.integral(energies, ENERGY)
        if self._q is not None:
            with np.errstate(all="ignore"):
                squares = weighted_squares(
                    1e-13 * self._q, inverted(update.tangents), self._cells.volumes
                )
            square += global_sum(self._comm, squares[np.isfinite(squares)])
        return square**0.5
