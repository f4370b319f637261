"""The error in the law of a yield-stress fluid, which the norm of the residual cannot see.

Where the iterate is rigid, the tangent in that norm grows without bound as ε falls. So any residual
there looks small, even if the stress exceeds the yield stress and the fluid should flow.
"""

import numpy as np

from adaptreg.common.mpi import global_sum
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.fem.quadrature_fields import apply_tensors
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.probing import yield_stresses
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.problems.reaction_diffusion.steps import Linearized


def duality_gaps(residual: DiscreteResidual, dual: DualNorm, linearized: Linearized) -> np.ndarray:
    """(n,), twice the gap of the unregularized laws at an equilibrated stress. Collective.

    `linearized` is the latest result of `Stepper.linearize`.
    """
    (values, sampled, direction), fields = linearized, residual.fields
    materials, degree = residual.coefficients.materials, dual.patches.degree
    rest = dual.energy.subtracted(residual.functional(sampled), direction)
    flux = dual.patches.modes(dual.equilibrate(rest, dual.energy)[0].coefficients)
    drift = sampled.flux - apply_tensors(sampled.secant, fields.gradients(values))
    flux += fields.modes(drift, degree + 1)
    where = np.sort(np.concatenate([material.where for material in materials]))
    gradient, gaps = fields.space.gradients(values)[where], np.zeros(fields.cells.count)
    gaps[where] = materials.means(gradient, flux[where], 2 * degree + 2, where=where)[:, GAP]
    return 2 * fields.cells.volumes * gaps.clip(0)


def rest_roundoff(materials: MaterialMap, scales: list[float]) -> float:
    """The energy norm of gradients that are round-off beside the data's `scales`. Collective."""
    pairs = zip(materials.nonlinear, scales, strict=True)
    work = sum(s * yield_stresses(m) @ materials.cells.measures[m.where] for m, s in pairs)
    return (1e-16 * global_sum(materials.cells.comm, work)) ** 0.5
