"""The adjoint problem of a quantity, with the transpose of the true Jacobian."""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.common.mpi import global_any, global_sum
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.fem.quadrature_fields import Functional, apply_tensors, dot
from adaptreg.problems.reaction_diffusion.coefficients import CoefficientValues
from adaptreg.problems.reaction_diffusion.energy_bound import EnergyBound
from adaptreg.problems.reaction_diffusion.norms import newton_norm
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual
from adaptreg.quantities.approximation import Adjoint, OutputFunctional


@dataclass(frozen=True)
class ReactionAdjoint:
    """Solves adjoint problems at the iterate where the coefficients are `sampled`. Collective.

    Attributes:
        energy: The iterate's energy bound.
    """

    residual: DiscreteResidual
    dual: DualNorm
    sampled: CoefficientValues
    energy: EnergyBound

    def __call__(self, functional: OutputFunctional) -> Adjoint:
        """The solution for one quantity."""
        residual, fields, sampled = self.residual, self.residual.fields, self.sampled
        space, comm, robin = fields.space, fields.cells.comm, sampled.robin
        norm, diffusion = newton_norm(residual.coefficients, fields, sampled, self.dual)
        load = fields.source_functional(functional.source)
        if (drift := functional.drift) is not None:
            tail = drift.tail_norm(fields.degree, np.array(2.0))
            load = replace(
                load, flux_tail=tail * np.sqrt(fields.cells.volumes / norm.min_diffusion)
            )
            load = load.minus(0.0, fields.evaluate(drift.modes))

        def left_by(z: np.ndarray) -> Functional:
            gradient = fields.gradients(z)
            source = sampled.slope * fields.values(z) + dot(sampled.coupling, gradient)
            rest = load.minus(source, apply_tensors(diffusion, gradient))
            if robin is None:
                return rest
            traces = functional.restricted(robin.terms, space.modes(z))
            return rest.minus_outflow(robin.terms.where, robin.expansion(space.degree, traces))

        # The matrix of the dual norm has its factors already.
        is_other = residual.coefficients.is_coupled or global_any(
            comm,
            (sampled.slope < 0).any()
            or not (norm.equals(self.dual.energy) and np.array_equal(diffusion, norm.diffusion)),
        )
        operator = self.dual.operator
        if is_other:
            operator = residual.jacobian(sampled, norm, diffusion, transposed=True)
        z = np.zeros(space.num_local) if functional.lift is None else functional.lift
        step, stability = operator.solve(vector := fields.load(left_by(z))), 1.0
        if is_other and (dual_square := space.dot(vector, self.dual.operator.solve(vector))) > 0:
            # An operator that is near singular magnifies a residual, as it does this load.
            stability = max(global_sum(comm, self.dual.energy.squares(step)) / dual_square, 1.0)
        z = z + step
        rest, square = left_by(z), norm.with_boundary(None).squares(z).sum()
        if robin is not None:
            square += robin.squares(functional.restricted(robin.terms, space.modes(z))).sum()
        squares = stability * self.dual.split(rest, 0 * z).orthogonal_part
        flux = self.energy.adjoint_flux(functional, z, replace(load, flux=rest.flux))
        tested = self._tested(functional, z, diffusion) if residual.coefficients.is_coupled else 0.0
        return Adjoint(functional, z, global_sum(comm, square) ** 0.5, squares, flux, tested)

    def _tested(self, functional: OutputFunctional, z: np.ndarray, diffusion: np.ndarray) -> float:
        """The iterate's residual tested with z, including its Dirichlet lifting to first order."""
        fields = self.residual.fields
        sampled = self.sampled
        where, lift, slopes = self.energy.lifting
        cells, left = fields.cells, self.residual.functional(sampled)
        inflow = (
            np.isin(left.sides, functional.sides)
            * left.inflow.modes[:, 0]
            @ cells.areas(left.sides)
        )
        w, gradient = fields.evaluate(lift), fields.gradients(z)[where]
        flux = apply_tensors(diffusion[where], fields.evaluate(slopes))
        flux += sampled.coupling[where] * w[..., None]
        change = dot(flux, gradient) + sampled.slope[where] * w * fields.values(z)[where]
        lost = global_sum(cells.comm, inflow + fields.integrals(change, where).sum())
        return fields.space.dot(fields.load(left), z) - lost
