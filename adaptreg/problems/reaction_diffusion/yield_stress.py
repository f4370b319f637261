"""The error in the law of a yield-stress fluid, which the norm of the residual cannot see.

Where the iterate is rigid, the tangent in that norm grows without bound as ε falls. So any residual
there looks small, even if the stress exceeds the yield stress and the fluid should flow.
"""

from dataclasses import replace

import numpy as np

from adaptreg.common.mpi import global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.fem.quadrature_fields import apply_tensors, dot
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.probing import yield_stresses
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.problems.reaction_diffusion.steps import Linearized

# Until the yield surface has settled on a new mesh, most of the discretization error is Newton's.
_MESH_SHARE = 0.25


def duality_gaps(
    residual: DiscreteResidual, dual: DualNorm, linearized: Linearized
) -> tuple[np.ndarray, np.ndarray]:
    """Twice the gap of the unregularized laws at an equilibrated stress. Collective.

    `linearized` is the latest result of `Stepper.linearize`.

    Returns:
        The gaps (n,), and an estimate of the mesh's part of them, which neither a smaller ε nor
        another step removes.
    """
    (values, sampled, direction), fields = linearized, residual.fields
    materials, degree = residual.coefficients.materials, dual.patches.degree
    rest = dual.energy.subtracted(residual.functional(sampled), direction)
    flux = dual.patches.modes(dual.equilibrate(rest, dual.energy)[0].coefficients)
    slopes = fields.gradients(values)
    drift = sampled.flux - apply_tensors(sampled.secant, slopes)
    flux += fields.modes(drift, degree + 1)
    where = np.sort(np.concatenate([material.where for material in materials]))
    gradient, gaps = fields.space.gradients(values)[where], np.zeros(fields.cells.count)
    # The stress may exceed the yield stress only in a thin layer at a wall.
    gaps[where] = materials.accurate_means(gradient, flux[where], where)[:, GAP]
    gaps = 2 * fields.cells.volumes * gaps.clip(0)
    # In a rigid zone, the regularization's part is the work of the stress that it leaves out.
    inner = 2 * fields.integrals(np.abs(dot(sampled.defect, slopes)))
    # The linearization's part is the flow that its stress would drive beyond the iterate's.
    stresses = drift - rest.flux, sampled.flux - drift + sampled.defect
    excess = np.subtract(*np.linalg.norm(stresses, axis=3)).clip(0)
    squares = fields.integrals(excess**2 / fields.weights)
    for material in materials.nonlinear:
        viscosity = material.min_slopes(degree)
        inner[material.where] += squares[material.where] / np.where(viscosity, viscosity, np.inf)
    return gaps, (gaps - inner).clip(0)


def with_reference(errors: ErrorComponents, of_mesh: float) -> ErrorComponents:
    """The `errors`, such that ε stops falling at the mesh's part of the gap."""
    # The iteration is still judged in the residual's norm, beside which the gap can be huge.
    outer = max(errors.regularization, _MESH_SHARE * errors.discretization, errors.roundoff, 1e-150)
    return replace(
        errors,
        reference_error=max(of_mesh, errors.discretization),
        worst_linearization=max(errors.worst_linearization, errors.linearization / outer),
    )


def rest_roundoff(materials: MaterialMap, scales: list[float]) -> float:
    """The energy norm of gradients that are round-off beside the data's `scales`. Collective."""
    pairs = zip(materials.nonlinear, scales, strict=True)
    work = sum(s * yield_stresses(m) @ materials.cells.measures[m.where] for m, s in pairs)
    return (1e-16 * global_sum(materials.cells.comm, work)) ** 0.5
