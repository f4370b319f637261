"""The residual of a reaction–diffusion problem in one finite element space, and its Jacobian."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from adaptreg.common.mpi import global_any, global_sum
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.fem.expansions import Loads
from adaptreg.fem.monotone_terms import MonotoneSum
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields
from adaptreg.linear.solver import LinearMethod
from adaptreg.materials.material_map import MaterialMap
from adaptreg.problems.reaction_diffusion.coefficients import Coefficients, CoefficientValues


class DiscreteResidual:
    """The equations on the space of some `fields`. All methods are collective.

    Attributes:
        coefficients: The coefficients. Callers may replace their subdivisions or pole limits.
        laws: The nonlinear laws with the current regularization.
        fixed: The local Dirichlet dofs.
        robin: The Robin terms, or None. Callers may replace their subdivisions too.
    """

    def __init__(
        self,
        fields: QuadratureFields,
        coefficients: Coefficients,
        loads: Loads,
        fixed: np.ndarray,
        method: LinearMethod,
        robin: MonotoneSum | None,
    ) -> None:
        self.robin = robin
        self.fields = fields
        self.coefficients = coefficients
        self.fixed = fixed
        self._method = method
        self.laws: MaterialMap = coefficients.materials
        self.load = fields.functional(loads)
        self._assembled: tuple[np.ndarray, ...] = ()

    @cached_property
    def operator(self) -> EllipticOperator:
        """The last `jacobian`."""
        return EllipticOperator(self.fields, self.fixed, self._method)

    @property
    def iterations(self) -> int:
        """The linear iterations with the Jacobian so far."""
        return self.operator.iterations if self._assembled else 0

    def evaluate(self, values: np.ndarray) -> CoefficientValues:
        """The coefficients along the function with these dof values."""
        sampled = self.coefficients.evaluate(self.fields, values, self.laws)
        if self.robin is None:
            return sampled
        traces = self.robin.restricted(self.fields.space.modes(values))
        return sampled._replace(robin=self.robin.sample(traces))

    def is_finite(self, sampled: CoefficientValues) -> bool:
        """Whether all `sampled` coefficients are finite."""
        arrays = *sampled[:-1], *(sampled.robin.values if sampled.robin else ())
        return not global_any(self.fields.cells.comm, not all(np.isfinite(a).all() for a in arrays))

    def functional(self, sampled: CoefficientValues) -> Functional:
        """The residual of the function along which the coefficients are `sampled`."""
        residual, tail = self.load.minus(sampled.reaction, sampled.flux), self.load.source_tail
        if (robin := sampled.robin) is not None:
            outflow = robin.expansion(self.fields.space.degree)
            residual = residual.minus_outflow(robin.terms.where, outflow)
        caveat = residual.caveat or self.coefficients.caveat
        return replace(residual, source_tail=tail + sampled.reaction_tail, caveat=caveat)

    def vector(self, sampled: CoefficientValues) -> np.ndarray:
        """The residual tested with each basis function."""
        return self.fields.load(self.functional(sampled))

    def jacobian(
        self,
        sampled: CoefficientValues,
        norm: EnergyNorm,
        diffusion: np.ndarray,
        *,
        transposed: bool = False,
    ) -> EllipticOperator:
        """Newton's matrix, given the `newton_norm`. It keeps its factors while it is the same."""
        # This keeps the reaction that makes the matrix regular on a floating component.
        terms = norm.reaction + np.minimum(sampled.slope, 0), diffusion, sampled.coupling
        is_coupled = self.coefficients.is_coupled
        slopes = sampled.robin.slopes if sampled.robin else []
        key = (*terms, *slopes, np.array(transposed and is_coupled))
        is_same = len(self._assembled) > 0 and all(map(np.array_equal, key, self._assembled))
        if global_any(self.fields.cells.comm, not is_same):
            self.operator.set(
                *terms[:2],
                terms[2] if is_coupled else None,
                boundary=sampled.robin,
                transposed=bool(key[-1]),
            )
        self._assembled = key
        return self.operator

    def rms(self, values: np.ndarray) -> float:
        """The root mean square of the function with these dof values."""
        cells, modes = self.fields.cells, self.fields.space.modes(values)
        square = global_sum(cells.comm, np.einsum("cm,cm,c", modes, modes, cells.measures))
        return (square / global_sum(cells.comm, cells.measures)) ** 0.5

    def destroy(self) -> None:
        """Free the matrix and its solver."""
        if self._assembled:
            self.operator.destroy()
        self._assembled = ()
