"""The energy norm of a scheme's linearization at an iterate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptreg.common.mpi import global_max, global_min_max, global_sum
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.problems.reaction_diffusion.coefficients import Coefficients, CoefficientValues
from adaptreg.schemes import Linearization, Newton

# The norm is (∫ L v² + ∇v·A∇v)^½.
# Where A depends on the iterate, it is at least these shares of its mean on the cell, and of the
# largest such mean.
_CELL_FLOOR, _MESH_FLOOR = 0.05, 1e-8
# On a floating component, L is at least this share of A over the squared diameter.
_REACTION_FLOOR = 1e-6
# The reaction's slopes are sampled at this many values of u.
_TRIALS = 9


@dataclass(frozen=True)
class ReactionSlopes:
    """The `Slopes` of the reaction at a function, along which the coefficients are `sampled`.

    `maximum` and `chord` sample the function's range, widened by a tenth at each end.
    """

    coefficients: Coefficients
    fields: QuadratureFields
    dof_values: np.ndarray
    sampled: CoefficientValues

    @property
    def tangent(self) -> np.ndarray:
        """∂r/∂u."""
        return self.sampled.slope / self.fields.weights

    @cached_property
    def maximum(self) -> float:
        """The largest ∂r/∂u. Collective."""
        found = [self._at(value)[1].max(initial=0) for value in self._trials]
        return global_max(self.fields.cells.comm, [*found, self.tangent.max(initial=0)])

    @cached_property
    def chord(self) -> np.ndarray:
        """At each point, the largest slope of a chord from there. Collective."""
        u, chord = self.fields.values(self.dof_values), self.tangent
        for value in self._trials:
            slope = (self._at(value)[0] - self.sampled.reaction / self.fields.weights) / (value - u)
            distinct = np.abs(value - u) > 1e-6 * (abs(value) + np.ptp(self._trials))
            chord = np.where(distinct & (slope > chord) & np.isfinite(slope), slope, chord)
        return chord

    @cached_property
    def _trials(self) -> np.ndarray:
        low, high = global_min_max(self.fields.cells.comm, self.dof_values)
        return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _TRIALS)

    def _at(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        return self.coefficients.reaction(self.fields, np.full_like(self.dof_values, value))[:2]


def linearization_norm(
    scheme: Linearization, slopes: ReactionSlopes, norm: DualNorm
) -> tuple[EnergyNorm, np.ndarray]:
    """The scheme's energy norm, and its A without the `_CELL_FLOOR`. Collective."""
    coefficients, sampled, fields = slopes.coefficients, slopes.sampled, slopes.fields
    cells, weights = fields.cells, fields.weights
    reaction = np.maximum(np.broadcast_to(scheme._slope(slopes), fields.shape), 0.0)
    diffusion = (sampled.tangent if isinstance(scheme, Newton) else sampled.secant).copy()
    regular, unit = diffusion.copy(), np.eye(cells.dim)
    varying = [term.where for term in coefficients.diffusivities if term.varies]
    for where in [*varying, *(material.where for material in coefficients.materials.nonlinear)]:
        least = _least_eigenvalues(diffusion[where]) / weights[where]
        units = weights[where, :, None, None] * unit
        means = np.maximum(least, 0) @ fields.rule.weights
        scale = global_max(cells.comm, means)
        scale = scale or global_max(cells.comm, reaction.max(axis=1) * cells.diameters**2)
        floor = _MESH_FLOOR * scale or 1.0
        regular[where] += np.maximum(floor - least, 0)[..., None, None] * units
        floors = np.maximum(floor, _CELL_FLOOR * means)[:, None]
        diffusion[where] += np.maximum(floors - least, 0)[..., None, None] * units
    reaction = reaction * weights
    if norm.is_floating.any():
        components, volumes = norm.components, norm.components.totals(cells.measures)
        wanted = components.totals(fields.integrals(np.einsum("cqii->cq", diffusion)))
        wanted *= _REACTION_FLOOR / global_sum(cells.comm, cells.volumes) ** (2 / cells.dim)
        if (robin := sampled.robin) is not None:
            slopes_on_sides = robin.squares(np.ones((len(robin.least), 1)))
            wanted -= components.totals(slopes_on_sides, robin.terms.cell_indices)
        lacking = np.maximum(wanted - components.totals(fields.integrals(reaction)), 0)
        reaction = (
            reaction + (norm.is_floating * lacking / volumes)[components.of_cells, None] * weights
        )
    more = coefficients.variations, sampled.robin, not coefficients.is_linear
    return EnergyNorm(fields, diffusion, reaction, *more), regular


def newton_norm(
    coefficients: Coefficients, fields: QuadratureFields, sampled: CoefficientValues, norm: DualNorm
) -> tuple[EnergyNorm, np.ndarray]:
    """The `linearization_norm` of Newton's method. Collective."""
    return linearization_norm(
        Newton(), ReactionSlopes(coefficients, fields, np.zeros(0), sampled), norm
    )


def _least_eigenvalues(tensors: np.ndarray) -> np.ndarray:
    if tensors.shape[-1] != 2:
        return np.linalg.eigvalsh(tensors)[..., 0]
    a, b, d = tensors[..., 0, 0], tensors[..., 0, 1], tensors[..., 1, 1]
    return (a + d) / 2 - np.hypot((a - d) / 2, b)
