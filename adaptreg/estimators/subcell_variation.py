"""How far a conductivity K is from its polynomial approximation A on a subdivided cell.

docs/data.md, §3, derives the bounds.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.subdivision import Subdivision
from adaptreg.mesh.simplex import to_bernstein

FLUX, ENERGY, TAIL = range(3)
"""The ratios: the largest eigenvalues of A/K, of K/A and of A/K + K/A − 2."""

# A is K's projection if their ratio stays within this factor of 1, and else K's mean.
_MAX_RATIO = 1.5
# Where A falls below this share of its mean, quadrature would miss the peak of 1/A.
_STEEP = 0.5
_BERNSTEIN_DEGREE = 8


@dataclass(frozen=True)
class SubcellVariation:
    """The ratios on some cells.

    Attributes:
        where: (k,), those cells.
        is_mean: (k,), where A is the mean of K.
        means: (k, 3), the mean of each ratio.
        maxima: (k, 3), its largest value.
        caveat: Why they may be too small, or "".
    """

    where: np.ndarray
    is_mean: np.ndarray
    means: np.ndarray
    maxima: np.ndarray
    caveat: str

    @classmethod
    def of(
        cls, subdivision: Subdivision, values: np.ndarray, cells: np.ndarray, degree: int
    ) -> Self:
        """For a positive K with `values` on the subdivision of `cells`, and A of a `degree`."""
        quadrature = subdivision.quadrature
        modes = quadrature.project(values, degree)
        least, largest = _eigenvalues(quadrature.evaluate(modes), values)
        is_mean = (quadrature.max(-least) > -1 / _MAX_RATIO) | (
            quadrature.max(largest) > _MAX_RATIO
        )
        modes[is_mean, 1:] = 0.0
        approximation, owners = quadrature.evaluate(modes), quadrature.owners
        least, largest = _eigenvalues(approximation, values)
        tail = np.maximum((least - 1) ** 2 / least, (largest - 1) ** 2 / largest)
        mean = np.broadcast_to(modes[owners, :1], values.shape)
        lowest, highest = _eigenvalues(approximation, mean)
        is_steep = (quadrature.max(-lowest) > -_STEEP)[owners, None]
        through_mean = _eigenvalues(mean, values)[1] * quadrature.max(highest)[owners, None]
        largest = np.where(is_steep, through_mean, largest)
        ratios = np.stack([largest, 1 / least, tail + subdivision.hidden[owners, None] ** 2], 2)
        where = cells[quadrature.rows]
        return cls(
            where, is_mean, quadrature.mean(ratios), quadrature.max(ratios), subdivision.caveat
        )

    def integrals(
        self,
        fields: QuadratureFields,
        density: np.ndarray,
        vectors: np.ndarray,
        means: np.ndarray,
        ratio: int,
        rows: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """A bound on the integral of one of the ratios times a `density` (rows, q).

        That is a quadratic form of the `vectors`. `means` (rows, dim, dim) are those of A.
        """
        roots = np.linalg.cholesky(np.linalg.inv(means) if ratio == FLUX else means)
        by_maximum = self.maxima[rows, ratio] * (density @ fields.rule.weights)
        by_mean = self.means[rows, ratio] * density.max(axis=1) * _excess(fields, vectors @ roots)
        return np.minimum(by_maximum, by_mean) * fields.cells.volumes[self.where[rows]]


def _excess(fields: QuadratureFields, vectors: np.ndarray) -> np.ndarray:
    """(n,), a bound on the largest |vectors|² on each closed cell, over the largest sample."""
    modes = fields.modes(vectors, fields.degree)
    # The Bernstein coefficients of a higher degree lie nearer to the values.
    table = to_bernstein(fields.cells.dim, max(fields.degree, _BERNSTEIN_DEGREE))[: modes.shape[1]]
    closed, sampled = ((v**2).sum(axis=2).max(axis=1) for v in (table.T @ modes, vectors))
    return np.maximum(closed / sampled.clip(1e-300), 1.0)


def _eigenvalues(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest eigenvalue of `first` over the positive `second` (m, q, ...)."""
    if second.ndim == 2:
        return first / second, first / second
    inverse = np.linalg.inv(np.linalg.cholesky(second))
    eigenvalues = np.linalg.eigvalsh(inverse @ first @ inverse.swapaxes(2, 3))
    return eigenvalues[..., 0], eigenvalues[..., -1]
