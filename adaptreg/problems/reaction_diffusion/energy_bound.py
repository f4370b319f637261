"""A guaranteed bound on the energy error, for a reaction that does not fall as u rises.

It is then a convex term of an energy, as a Robin condition is. docs/robin.md has the proof.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, global_min_max
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_estimator import EnergyEstimator
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.monotone_gap import TermState, least_conductivities, with_outflow_of
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.fem.data import DataEntry
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.expansions import Expansion, Loads, with_inflow
from adaptreg.fem.monotone_terms import MonotoneSum, MonotoneTerm
from adaptreg.fem.nonlinear_coefficients import NonlinearCoefficient
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.quadrature_fields import Functional, apply_tensors
from adaptreg.fem.subdivision import joint_subdivision
from adaptreg.linear.solver import LinearMethod
from adaptreg.materials.linear import linear_materials
from adaptreg.materials.material_map import MaterialMap
from adaptreg.mesh.simplex import mode_count, padded
from adaptreg.problems.reaction_diffusion.coefficients import Coefficients, CoefficientValues
from adaptreg.problems.reaction_diffusion.norms import newton_norm
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.quantities.approximation import (
    AdjointFlux,
    Certificate,
    EnergyTerms,
    OutputFunctional,
)

# The distances from the range of u, as multiples of it, at which a reaction must not fall: many at
# a few places, and a few at all points.
_FAR, _NEAR = np.geomspace(1e-6, 1e6, 1201), np.array([0.3, 3.0])
_WITHIN = np.linspace(0, 1, 1001)
# What a repair may leave of the flux's imbalance.
_ROUND_OFF = 1e-9


class EnergyBound:
    """The bound for the function with these dof `values`. All methods are collective.

    Its flux comes from Newton's linearization there. If `step` is None, Newton's step is computed.

    Attributes:
        lifting: The function's Dirichlet lifting.
        terms: The terms of the energy, or None if the problem has no energy.
        certificate: None if no proof covers the case. Then `caveat` says why.
    """

    def __init__(
        self,
        residual: DiscreteResidual,
        dual: DualNorm,
        given: tuple[ProblemData, Loads, DirichletBoundary],
        values: np.ndarray,
        step: np.ndarray | None,
    ) -> None:
        self._residual, self._dual, self._values = residual, dual, values
        self._data, self._loads, self._dirichlet = given
        self._fields, self._space = residual.fields, residual.fields.space
        self._cells = self._space.cells
        self.lifting = self._dirichlet.lifting(self._space, values[self._space.cell_dofs])
        self.terms: EnergyTerms | None = None
        self.certificate: Certificate | None = None
        self.caveat = "the diffusivity or the drift depends on u"
        if not residual.coefficients.is_coupled:
            self.caveat = "the reaction is not known to rise with u"
            # The user's table may refuse a value that only this bound asks for, and far from the
            # solution a reaction may overflow.
            with suppress(InputError, ArithmeticError), np.errstate(all="ignore"):
                self._certify(step)

    def bound(self) -> float | None:
        """The bound on the energy error, or None if it is not guaranteed."""
        if (found := self.certificate) is None:
            return None
        gradient = self._space.gradients(self._values)
        with suppress(InputError, ArithmeticError), np.errstate(all="ignore"):
            bound = found.estimator.bound(gradient, found.modes, self.lifting, None, found.states)
            return bound.bound if np.isfinite(bound.bound) and not bound.caveat else None
        return None

    def adjoint_flux(
        self, functional: OutputFunctional, z: np.ndarray, load: Functional
    ) -> AdjointFlux | None:
        """The equilibrated flux of an adjoint solution z, given its `load` less the flux of z."""
        if self.certificate is None:
            return None
        modes, states = self._modes(z), []
        for state in self.certificate.states:
            linearized = state.terms.linearize(state.u)
            linearized = linearized._replace(values=0 * linearized.values)
            carried = linearized.after(functional.restricted(state.terms, modes))
            states.append(state._replace(carried=carried))
        found = self._equilibrated(load, Loads.of_source(functional.source), states)
        return found and AdjointFlux(found[0], [state.carried for state in found[1]], found[2])

    def _certify(self, step: np.ndarray | None) -> None:
        residual, space, cells, values = self._residual, self._space, self._cells, self._values
        coefficients, sampled = residual.coefficients, residual.evaluate(values)
        dirichlet, patches, degree = self._dirichlet, self._dual.patches, self._loads.source.degree
        terms = [_term(residual, r, dirichlet, degree) for r in coefficients.reactions]
        self._reactions = reactions = MonotoneSum(cells, terms, on_sides=False)
        linear = [
            m for term in coefficients.diffusivities for m in linear_materials(cells, [term.entry])
        ]
        materials = MaterialMap(cells, [*coefficients.materials, *linear]).subdivided(space.degree)
        drift = self._data.with_drift([q.entry for q in coefficients.drifts]).expand_drift(
            space.degree
        )
        self.terms = EnergyTerms(materials, drift, list(filter(None, (reactions, residual.robin))))
        limits = coefficients.poles.limits
        if not (_rises_far(coefficients, values) and _rises_near(reactions, values, limits)):
            return
        norm = newton_norm(coefficients, self._fields, sampled, self._dual)[0]
        step = self._newton_step(sampled, norm) if step is None else step
        # Without the floor of a floating component, which the true reaction could not carry.
        self._norm = norm = replace(norm, reaction=np.maximum(sampled.slope, 0.0))
        u, change = self._modes(values), self._modes(step)
        # Each term is integrated as its gap will be, so that a flat one keeps its mean exactly.
        states = [
            TermState(
                terms,
                terms.restricted(u),
                terms.values(terms.restricted(u), terms.restricted(change)),
                least_conductivities(materials, norm.means, terms.cell_indices),
            )
            for terms in self.terms.sums
        ]
        stress = sampled.flux + apply_tensors(norm.diffusion, self._fields.gradients(step))
        self.caveat = "the flux cannot be equilibrated"
        if found := self._equilibrated(residual.load.minus(0.0, stress), self._loads, states):
            loads = self._loads._replace(source=found[2])
            estimator = EnergyEstimator(
                materials, patches.degree, loads, dirichlet, space.degree, drift
            )
            self.certificate, self.caveat = Certificate(estimator, patches, *found[:2]), ""

    def _modes(self, values: np.ndarray) -> np.ndarray:
        size = mode_count(self._cells.dim, self._dual.patches.degree)
        return padded(self._space.modes(values), size)

    def _newton_step(self, sampled: CoefficientValues, norm: EnergyNorm) -> np.ndarray:
        operator = EllipticOperator(self._fields, self._residual.fixed, LinearMethod())
        try:
            operator.set(norm.reaction, norm.diffusion, boundary=norm.boundary)
            return operator.solve(self._residual.vector(sampled))
        finally:
            operator.destroy()

    def _equilibrated(
        self, functional: Functional, loads: Loads, states: list[TermState]
    ) -> tuple[np.ndarray, list[TermState], Expansion] | None:
        """A flux for the `functional` less the terms, their states, and the source left to it."""
        cells, where = self._cells, self._reactions.where
        for terms, _, carried, _ in states:
            total, zeros = carried.sum(axis=0), np.zeros(len(terms.where))
            if terms.on_sides:
                outflow = Expansion(terms.dim, total, zeros, zeros)
                functional = functional.minus_outflow(terms.where, outflow)
            else:
                modes = np.zeros((cells.count, total.shape[1]))
                modes[terms.where] = total
                functional = functional.minus(self._fields.evaluate(modes), 0.0)
        flux, absorbed, _ = self._dual.equilibrate(functional, self._norm)
        if flux.imbalance > _ROUND_OFF:
            absorbed[:, 0] += flux.defects / cells.volumes
        absorbed[self._dirichlet.cells] = 0.0
        if global_any(cells.comm, np.delete(absorbed, where, axis=0)):
            return None
        states = [self._carried_by(flux.coefficients, absorbed, s, loads) for s in states]
        source = replace(loads.source, modes=loads.source.modes.copy())
        source.modes[where, absorbed.shape[1] :] = 0.0
        return flux.coefficients, states, source

    def _carried_by(
        self, flux: np.ndarray, absorbed: np.ndarray, state: TermState, loads: Loads
    ) -> TermState:
        """The state with what the `flux` really carries."""
        where, total, patches = state.terms.where, state.carried.sum(axis=0), self._dual.patches
        linearized = state.terms.linearize(state.u, with_matrices=False)
        if state.terms.on_sides:
            given = with_inflow(loads.up_to(patches.degree), where, -total)
            return with_outflow_of(state, linearized, patches, flux, given)
        # A strong reaction takes the source's higher modes at less cost than a flux would.
        source, size = loads.source.modes[where], absorbed.shape[1]
        taken = np.hstack([total + absorbed[where], source[:, size:]])
        return state._replace(carried=linearized.with_total(state.carried, taken))


def _term(
    residual: DiscreteResidual,
    reaction: NonlinearCoefficient,
    dirichlet: DirichletBoundary,
    source_degree: int,
) -> MonotoneTerm:
    """The reaction outside the regions with a Dirichlet value, and undefined beyond its poles."""
    fields, coefficients, entry = residual.fields, residual.coefficients, reaction.entry
    if global_any(fields.cells.comm, len(dirichlet.cells)):
        where = np.setdiff1d(entry.where, dirichlet.cells)
        entry = DataEntry(entry.field, where, root=entry.root or entry, features=entry.features)
    found, _ = joint_subdivision([entry], fields.degree, 2 * max(fields.degree, source_degree))
    rate = replace(reaction, entry=entry).on_branch(
        coefficients.u, lambda: coefficients.poles.places
    )
    return MonotoneTerm.of_user(entry, found, rate, is_linear=reaction.is_linear)


def _rises_far(coefficients: Coefficients, values: np.ndarray) -> bool:
    """Whether no reaction falls at a few places, for any u between the poles."""
    comm, (bottom, top) = coefficients.materials.cells.comm, coefficients.poles.places
    trials = _trials(global_min_max(comm, values), _WITHIN, _FAR)
    trials, falls = trials[(bottom < trials) & (trials < top)], False
    for reaction in (term for term in coefficients.reactions if term.varies):
        found = reaction.at_sample_points(coefficients.u)[1](trials[None])
        falls |= _falls(found[:, :-1], found[:, 1:])
    return not global_any(comm, falls)


def _rises_near(reactions: MonotoneSum, values: np.ndarray, limits: tuple[float, float]) -> bool:
    """Whether no reaction falls at any point, between a few values around those of u."""
    comm, falls = reactions.cells.comm, False
    trials = _trials(global_min_max(comm, values), _WITHIN[::500], _NEAR).clip(*limits)
    with collective_errors(comm):
        for term in reactions.terms:
            found = (term(np.full(term.quadrature.weights.shape, u))[0] for u in trials)
            falls |= any(_falls(*pair) for pair in pairwise(found))
    return not global_any(comm, falls)


def _trials(extremes: tuple[float, float], within: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    low, high = extremes
    unit = max(high - low, 1e-3 * abs(high)) or 1.0
    return np.concatenate(
        [low - unit * beyond[::-1], low + (high - low) * within, high + unit * beyond]
    )


def _falls(before: np.ndarray, after: np.ndarray) -> bool:
    return bool((after < before - 1e-10 * np.abs(before)).any())
