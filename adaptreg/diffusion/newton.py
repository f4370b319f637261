"""One safeguarded Newton step on the regularized energy."""

from dataclasses import dataclass

import numpy as np

from adaptreg.diffusion.energy import Energy
from adaptreg.diffusion.gap import Slopes
from adaptreg.diffusion.medium import Medium
from adaptreg.domain.lagrange import Lagrange
from adaptreg.linear.direct import DirectSolver
from adaptreg.linear.line_search import minimize_along
from adaptreg.parallel import anywhere, total, with_ghosts


@dataclass(frozen=True)
class Step:
    """Where a step ends.

    Attributes:
        values: The new unknowns.
        linearized: The modes of the linearized flux Aᵏ after the full step, damped or not.
        tangents: (n, dim, dim), the mean tangent of the linearization.
    """

    values: np.ndarray
    linearized: np.ndarray
    tangents: np.ndarray


class Newton:
    """Minimizes energy − load·u with some unknowns fixed. All methods are collective.

    Args:
        space: The unknowns.
        energy: The forms.
        load: The owned entries of the load vector.
        fixed: The local Dirichlet unknowns, and their values.
        anchors: Further unknowns that stay as they are.
    """

    def __init__(
        self,
        space: Lagrange,
        energy: Energy,
        load: np.ndarray,
        fixed: tuple[np.ndarray, np.ndarray],
        anchors: np.ndarray,
    ) -> None:
        self._space, self._energy, self._load, self._fixed = space, energy, load, fixed
        held = np.union1d(fixed[0], anchors)
        self._held = held[held < space.owned].astype(np.int32)
        self._solver = DirectSolver(energy.matrix)

    def step(self, u: np.ndarray, law: Medium | None, predicted: np.ndarray | None) -> Step:
        """Step from u.

        Args:
            u: The unknowns.
            law: The regularized medium, or None for a plain, full step.
            predicted: The modes of the flux that the last step or the last mesh asks for.
        """
        energy = self._energy
        if law is not None and predicted is not None:
            self._restrain(u, law, predicted)
        energy.linearize(u)
        # The part of the step that sets the boundary values is never damped.
        lift, (fixed, wanted) = np.zeros_like(u), self._fixed
        lift[fixed] = wanted - u[fixed]
        pull = self._times_matrix(lift) if anywhere(self._space.cells.comm, lift) else None
        energy.matrix.zeroRowsColumnsLocal(self._held)
        if pull is not None:
            lift -= self._solve(pull)
        direction = self._solve(self._load - energy.residual(u))
        linearized, tangents = energy.flux(u, lift + direction), energy.tangents(u)
        length = 1.0 if law is None else self._step_length(u + lift, direction)
        return Step(u + lift + length * direction, linearized, tangents)

    def release(self) -> None:
        """Free the matrix and its factors. No step can follow."""
        self._solver.destroy()
        self._energy.matrix.destroy()

    def _restrain(self, u: np.ndarray, law: Medium, predicted: np.ndarray) -> None:
        """Stiffen the cells whose tangent is far softer than the secant to the `predicted` flux.

        One such cell overshoots, and the line search then holds back all the others. With the
        excess y of the flux and the matching change d of the gradient, the tangent W gains
        the multiple of y yᵀ that makes d·W d = d·y. It vanishes as Newton's method converges.
        """
        energy, degree = self._energy, self._space.degree
        excess = energy.flux(u) - predicted
        slopes = Slopes(np.zeros_like(excess), np.zeros((len(excess), *2 * excess.shape[2:])))
        energy.restrain(0 * excess, slopes.second)
        tangents, change = energy.tangents(u), slopes.first
        law.means(
            self._space.gradients(u),
            excess,
            2 * degree * (degree > 1),
            relative=True,
            slopes=slopes,
        )
        secant, tangent = (np.einsum("cmi,cmi->c", y, change) for y in (excess, change @ tangents))
        with np.errstate(all="ignore"):
            factors = np.where(
                (secant > tangent) & (tangent > 0), (1 - tangent / secant) / secant, 0
            )
        energy.restrain(excess, factors[:, None, None] * excess.transpose(0, 2, 1) @ excess)

    def _solve(self, load: np.ndarray) -> np.ndarray:
        load[self._held] = 0.0
        return with_ghosts(self._space.index_map, self._solver.solve(load))

    def _times_matrix(self, values: np.ndarray) -> np.ndarray:
        vector, product = self._energy.matrix.createVecs()
        vector.array[:] = values[: self._space.owned]
        self._energy.matrix.mult(vector, product)
        result = product.array.copy()
        vector.destroy()
        product.destroy()
        return result

    def _step_length(self, u: np.ndarray, direction: np.ndarray) -> float:
        def slope(length: float) -> float:
            with np.errstate(all="ignore"):
                residual = self._energy.residual(u + length * direction) - self._load
                return total(self._space.cells.comm, residual * direction[: self._space.owned])

        return minimize_along(slope, slope(0.0))
