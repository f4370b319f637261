"""Estimate the error itself, by Newton's method in the space of the next degree.

A small residual need not mean a small error. docs/reaction.md describes the check.
"""

from dataclasses import dataclass

import numpy as np

from adaptreg.common.mpi import global_any, global_min_max, global_sum
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.simplex import mode_count
from adaptreg.problems.reaction_diffusion.coefficients import CoefficientValues
from adaptreg.problems.reaction_diffusion.norms import newton_norm
from adaptreg.problems.reaction_diffusion.residual import DiscreteResidual

# Near a regular solution, Newton's second step is at most this share of the first. At a fold or
# on an exponential it is at least a half.
_MAX_CONTRACTION = 0.4
# Where the second step differs from the first by less than this share, so many more are assumed.
_REPEATS, STEPS_AHEAD = 0.05, 50
# The Jacobian's inverse may differ by this share between the two spaces.
_MAX_CHANGE = 0.3


@dataclass(frozen=True)
class ErrorEstimate:
    """The size of two Newton steps, and of a third for the regularization.

    Attributes:
        rms: Their root mean square, with the second counted twice for those that would follow.
        energy: The same in the energy norm.
        contracts: Whether the second is so much shorter that a solution seems to be near.
        is_conditioned: Whether the Jacobian is regular enough for the steps to be trusted.
        repeats: Whether most of `rms` is for steps that repeat themselves.
        needs_smaller_epsilon: Whether most of it is the effect of the regularization.
    """

    rms: float
    energy: float
    contracts: bool = True
    is_conditioned: bool = True
    repeats: bool = False
    needs_smaller_epsilon: bool = False


def probe_load(space: Lagrange) -> np.ndarray:
    """A load without symmetry, so that it excites any mode that is nearly singular. Collective."""
    cells = space.cells
    along = cells.midpoints() @ [[1], [0.618], [0.382]]
    low, high = global_min_max(cells.comm, along)
    return space.load(1 + np.sin(5 * (along - low) / (high - low or 1.0)))


class Correction:
    """Newton's steps from one function. All methods are collective.

    Args:
        residual: The equations in the richer space.
        dual: A dual norm on the same mesh, for its floating components.
        values: The function's dof values in that space.
        boundary: The Dirichlet values at the `fixed` dofs of that space.

    Raises:
        ArithmeticError: Here or later, if a coefficient is undefined or the Jacobian is singular.
    """

    def __init__(
        self, residual: DiscreteResidual, dual: DualNorm, values: np.ndarray, boundary: np.ndarray
    ) -> None:
        self._residual, self._dual, self._fields = residual, dual, residual.fields
        self._sampled = sampled = residual.evaluate(values)
        self._values, self._boundary = values, boundary
        if not residual.is_finite(sampled):
            raise ArithmeticError("a coefficient is not finite")
        self._goal = np.zeros_like(values)

    def estimate(
        self, weights: np.ndarray | float, coarse_response: np.ndarray | None
    ) -> ErrorEstimate:
        """Take two Newton steps, and estimate the error from their sizes.

        Args:
            weights: The `weights` of `DirichletJumps`.
            coarse_response: If the Jacobian may be nearly singular, its solution for the
                `probe_load` in the function's own space.
        """
        residual = self._residual
        fields = self._fields
        comm = self._fields.cells.comm
        rms = self._residual.rms
        (jacobian, norm, diffusion), sampled = self._jacobian(self._sampled), self._sampled
        lift = np.zeros_like(self._values)
        lift[residual.fixed] = self._boundary - self._values[residual.fixed]
        symmetric = EnergyNorm(fields, diffusion, sampled.slope, boundary=sampled.robin)
        load = symmetric.subtracted(residual.functional(sampled), lift)
        load = load.minus(0.0, sampled.coupling * fields.values(lift)[..., None])
        self._goal = first = lift + jacobian.solve(fields.load(load))

        def energy(step: np.ndarray) -> float:
            return global_sum(comm, norm.squares(step) * weights) ** 0.5

        after = residual.evaluate(self._values + first)
        if not residual.is_finite(after):
            # The step has left the range of u on which a coefficient such as √u is defined.
            return ErrorEstimate(2 * rms(first), 2 * energy(first))
        jacobian, is_conditioned = self._jacobian(after)[0], True
        second = jacobian.solve(residual.vector(after))
        if coarse_response is not None:
            response = jacobian.solve(probe_load(fields.space))
            is_conditioned = rms(response - coarse_response) <= _MAX_CHANGE * rms(response)
            if not is_conditioned:
                self._goal = response
        mean, total = (size(first + second) + size(second) for size in (rms, energy))
        # Where a step repeats itself, as on an exponential, many more would follow.
        repeats = np.abs(second - first) < _REPEATS * np.abs(first)
        ahead = STEPS_AHEAD * rms(second * repeats)
        contracts = rms(second) <= _MAX_CONTRACTION * rms(first)
        shift, is_slow, mean = np.zeros_like(first), ahead > mean, mean + ahead
        if global_any(comm, sampled.defect):
            # The steps lead to the regularized solution. A drift may magnify its error too.
            shift = jacobian.solve(
                fields.load(fields.source_functional().minus(0.0, sampled.defect))
            )
        return ErrorEstimate(
            rms=mean + rms(shift),
            energy=total + energy(shift),
            contracts=contracts,
            is_conditioned=is_conditioned,
            repeats=is_slow,
            needs_smaller_epsilon=rms(shift) > mean,
        )

    def adjoint_weights(self) -> np.ndarray:
        """(n,), how much a residual on each cell adds to the error that `estimate` has found.

        It is the energy of the highest degree of the adjoint solution (Becker and Rannacher 2001).
        """
        space, cells = self._fields.space, self._fields.cells
        jacobian, norm, _ = self._jacobian(self._sampled, transposed=True)
        adjoint = jacobian.solve(space.load(space.modes(self._goal)))
        values = space.modes(adjoint)[:, mode_count(cells.dim, space.degree - 1) :]
        gradients = space.gradients(adjoint)[:, mode_count(cells.dim, space.degree - 2) :]
        assert norm.reaction is not None
        squares = norm.max_diffusion * (gradients**2).sum(axis=(1, 2))
        return np.sqrt(
            (squares + norm.reaction.max(axis=1) * (values**2).sum(axis=1)) * cells.volumes
        )

    def _jacobian(
        self, sampled: CoefficientValues, *, transposed: bool = False
    ) -> tuple[EllipticOperator, EnergyNorm, np.ndarray]:
        norm, diffusion = newton_norm(
            self._residual.coefficients, self._fields, sampled, self._dual
        )
        jacobian = self._residual.jacobian(sampled, norm, diffusion, transposed=transposed)
        return jacobian, norm, diffusion
