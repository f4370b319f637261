"""Discontinuous Galerkin in time with Radau's quadrature, as collocation at Radau's points.

The polynomial through the last state and the stages is the Radau reconstruction of the
discontinuous solution (Akrivis, Makridakis and Nochetto 2010). Degree 0 is backward Euler.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import Legendre, Polynomial, chebyshev

# The stages are solved for to this share of their size.
_RTOL, _MAX_TERMS = 1e-11, 40


class Radau:
    """The method of one degree, on the interval from 0 to 1.

    Attributes:
        nodes: 0, and the times of the stages, of which the last is 1.
        weights: The quadrature weights of the stages.
        shift: A γ for which the matrix γM + dt K solves the stages in few iterations.
        jump: The factors of the nodes' values in the jump of the discontinuous solution at 0.
        jump_square: ∫ℓ₀², where ℓ₀ is the Lagrange basis polynomial of the node 0.
    """

    def __init__(self, degree: int) -> None:
        radau = Legendre.basis(degree + 1, [0, 1]) - Legendre.basis(degree, [0, 1])
        self.degree, self.nodes = degree, np.array([0.0, *np.sort(radau.roots().real)[:-1], 1.0])
        self._basis = [
            Polynomial(c) for c in np.linalg.inv(np.vander(self.nodes, increasing=True)).T
        ]
        self.weights = np.array([p.integ()(1.0) for p in self._basis[1:]]) if degree else np.ones(1)
        self.jump = np.array([p.coef[-1] for p in self._basis]) / self._basis[0].coef[-1]
        self.jump_square = float((self._basis[0] ** 2).integ()(1.0))
        rates = np.array([self.slopes(s)[1:] for s in self.nodes[1:]])
        self.shift = float(np.abs(np.linalg.det(rates)) ** (1 / len(rates)))
        self._series = _chebyshev_series(rates / self.shift - np.eye(len(rates)))

    def values(self, s: float) -> np.ndarray:
        """The values at s of the nodes' Lagrange basis polynomials."""
        return np.array([p(s) for p in self._basis])

    def slopes(self, s: float) -> np.ndarray:
        """The derivatives at s of the nodes' Lagrange basis polynomials."""
        return np.array([p.deriv()(s) for p in self._basis])

    def solve(self, first: np.ndarray, smoothed: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The stages X (stages, dofs) with (D ⊗ M/γ + dt K/γ) X = P `first`.

        D holds the `slopes` at the stages, P = M + dt K/γ, and `smoothed` applies T = P⁻¹M. Then X
        is a rational function of T, whose spectrum lies in [0, 1], and a Chebyshev series sums it.
        So one real, definite matrix serves all stages, with any linear solver.
        """
        before, now, total = first, first, self._series[0] @ first
        for number, coefficient in enumerate(self._series[1:]):
            mapped = 2 * np.array([smoothed(stage) for stage in now]) - now
            before, now = now, 2 * mapped - before if number else mapped
            total += coefficient @ now
        return total


@cache
def radau(degree: int) -> Radau:
    """The cached `Radau` of a degree."""
    return Radau(degree)


def _chebyshev_series(matrix: np.ndarray) -> np.ndarray:
    """The coefficients (terms, stages, stages) of (1 + τ matrix)⁻¹ for τ in [0, 1]."""
    points = chebyshev.chebpts1(_MAX_TERMS)
    values = np.linalg.inv(np.eye(len(matrix)) + (1 + points[:, None, None]) / 2 * matrix)
    series = chebyshev.chebfit(points, values.reshape(len(points), -1), len(points) - 1)
    count = np.flatnonzero(np.abs(series).max(axis=1) > _RTOL)[-1] + 1
    return series[:count].reshape(count, *matrix.shape) if len(matrix) > 1 else np.ones((1, 1, 1))
