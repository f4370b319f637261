"""The bound on the residual of a reaction–diffusion problem. docs/residuals.md has the proof."""

from dataclasses import replace
from functools import partial

import numpy as np

from adaptreg.common.mpi import global_any, global_min_max, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.estimators.bound import DirichletJumps, ErrorBound, miss_caveat, miss_energies
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.problems.reaction_diffusion.steps import Linearized

_NEAR_POLE = "u comes so near a pole that the coefficient was continued linearly there"


class ResidualEstimator:
    """Bounds the dual norm of the residual of functions on one mesh. All methods are collective.

    Args:
        residual: The discrete equations.
        dual: The dual norm.
        dirichlet: The Dirichlet boundary.
        boundary_values: The values at the local Dirichlet dofs.
        is_regularized: Whether the steps are computed with regularized laws.
        has_nullspace: Whether the equations fix u only up to a constant on some component.

    Attributes:
        jumps: The weights and the caveat for Dirichlet values that jump.
    """

    def __init__(
        self,
        residual: DiscreteResidual,
        dual: DualNorm,
        dirichlet: DirichletBoundary,
        boundary_values: np.ndarray,
        *,
        is_regularized: bool,
        has_nullspace: bool,
    ) -> None:
        self._residual, self._dual, self._fields = residual, dual, residual.fields
        self._dirichlet, self._boundary_values = dirichlet, boundary_values
        self._is_regularized = is_regularized
        # The small L of a floating component magnifies the round-off of the residual's mean.
        self._precision = 1e-10 if has_nullspace else 1e-12
        cells = residual.fields.cells
        exponents = np.full(cells.count, 2.0)
        for material in residual.coefficients.materials:
            exponents[material.where] = material.exponent
        self.jumps = DirichletJumps(cells, dirichlet.jumps(), exponents)

    def bound(self, linearized: Linearized) -> tuple[ErrorBound, ErrorComponents]:
        """The bound and its components, for the latest result of `Stepper.linearize`."""
        values, sampled, direction = linearized
        space, cells, energy = self._fields.space, self._fields.cells, self._dual.energy
        total, weights = partial(global_sum, cells.comm), self.jumps.weights
        cell_values = values[space.cell_dofs]
        residual = self._residual.functional(sampled).minus(0.0, sampled.defect)
        tail = sampled.drift_tail * np.sqrt(cells.volumes / energy.min_diffusion)
        if energy.variations:
            tail += energy.flux_tail(self._fields.gradients(values))
        split = self._dual.split(
            replace(residual, flux_tail=tail), None if self._is_regularized else direction
        )
        lifting = energy.lifting_squares(self._dirichlet.lifting(space, cell_values))
        misses = self._dirichlet.misses(space.degree)
        missed = 0.0 if misses is None else miss_energies(cells, misses) * energy.max_diffusion
        squares = [
            split.galerkin_part,
            split.orthogonal_part * weights,
            (lifting + missed) * weights,
        ]
        galerkin, orthogonal, data = map(total, squares)
        caveat = self.jumps.caveat or self._dual.caveat
        if isinstance(missed, np.ndarray):
            caveat = caveat or miss_caveat(cells, missed, galerkin + orthogonal + data)
        if self._residual.coefficients.overshoot(values) > 0:
            caveat = caveat or _NEAR_POLE
        inside = energy.with_boundary(None).squares(values - self._reference_value(values))
        size = total(inside * weights) ** 0.5
        norms = (galerkin + orthogonal + data) ** 0.5, (galerkin + orthogonal) ** 0.5, data**0.5
        bound = ErrorBound(np.sum(squares, axis=0), *norms, size, caveat)
        rounded = energy.max_diffusion * (cell_values[:, 0] / cells.diameters) ** 2 * cells.volumes
        rounded += energy.flux_squares(sampled.flux) + energy.squares(values)
        return bound, bound.components(
            discretization=orthogonal**0.5,
            regularization=total(energy.flux_squares(sampled.defect) * weights) ** 0.5,
            linearization=total(energy.squares(direction)) ** 0.5,
            roundoff=self._precision * total(rounded * weights) ** 0.5,
        )

    def _reference_value(self, values: np.ndarray) -> float:
        """What the size of u is measured from: the middle Dirichlet value, or else its mean."""
        fields, comm = self._fields, self._fields.cells.comm
        bottom, top = global_min_max(comm, self._boundary_values)
        if top >= bottom:
            return (top + bottom) / 2
        weights = self._dual.energy.reaction
        assert weights is not None
        weights = weights if global_any(comm, weights) else np.ones(fields.shape)
        moment, mass = (fields.integrals(weights * v) for v in (fields.values(values), 1.0))
        return global_sum(comm, moment) / global_sum(comm, mass)
