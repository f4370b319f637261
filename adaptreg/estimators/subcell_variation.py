"""How far a conductivity K is from its polynomial approximation A on a subdivided cell.

docs/data.md, §3, derives the bounds.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from adaptreg.fem.quadrature_fields import QuadratureFields, apply_tensors
from adaptreg.fem.subdivision import Subdivision
from adaptreg.mesh.mapping import PointMap
from adaptreg.mesh.simplex import to_bernstein
from adaptreg.mesh.small_matrices import congruent, inverted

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
        means: (k, 3), the mean of each ratio, if it is taken relative to the mean of A.
        maxima: (k, 3), the largest value of each ratio.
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
        tail += subdivision.hidden[owners, None] ** 2
        lowest, highest = _eigenvalues(approximation, mean)
        below, above = _eigenvalues(mean, values)
        means = quadrature.mean(np.stack([above, 1 / below, tail * highest], 2))
        is_steep = (quadrature.max(-lowest) > -_STEEP)[owners, None]
        largest = np.where(is_steep, above * quadrature.max(highest)[owners, None], largest)
        maxima = quadrature.max(np.stack([largest, 1 / least, tail], 2))
        margins = 1 + np.reshape(subdivision.relative_errors, (-1, 1))
        where = cells[quadrature.rows]
        return cls(where, is_mean, margins * means, maxima, subdivision.caveat)

    def integrals(
        self,
        fields: QuadratureFields,
        diffusion: np.ndarray,
        density: np.ndarray,
        vectors: np.ndarray,
        ratio: int,
        rows: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """A bound on the integral of one of the ratios times a `density` (rows, q).

        That is the quadratic form of the `vectors` with A, or with A⁻¹ for `FLUX`. `diffusion` is
        A on all cells, pulled back.
        """
        where = self.where[rows]
        by_maximum = self.maxima[rows, ratio] * (density @ fields.rule.weights)
        means = _means(fields, diffusion[where], where)
        roots = np.linalg.cholesky(inverted(means) if ratio == FLUX else means).swapaxes(2, 3)
        by_mean = self.means[rows, ratio] * _largest_squares(fields, apply_tensors(roots, vectors))
        if (axis := fields.cells.mapping.axis) is not None:
            # No polynomial is close to the square root of the radius there.
            by_mean[axis.is_near[where]] = np.inf
        return np.minimum(by_maximum, by_mean) * fields.cells.volumes[where]


def _means(fields: QuadratureFields, tensors: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The means of the true tensors on the cells `where`, pulled back as the `tensors` are."""
    if fields.point_map is None:
        return fields.modes(tensors, 0)
    at = PointMap(*(part[where] for part in fields.point_map))
    return at.pulled_tensor(fields.modes(congruent(at.jacobians, tensors, at.weights), 0))


def _largest_squares(fields: QuadratureFields, vectors: np.ndarray) -> np.ndarray:
    """(n,), a bound on |vectors|² on each closed cell, from their Bernstein coefficients."""
    modes = fields.modes(vectors, fields.degree)
    # The coefficients of a higher degree lie nearer to the values.
    table = to_bernstein(fields.cells.dim, max(fields.degree, _BERNSTEIN_DEGREE))[: modes.shape[1]]
    return (np.concatenate([table.T @ modes, vectors], axis=1) ** 2).sum(axis=2).max(axis=1)


def _eigenvalues(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the largest eigenvalue of `first` over the positive `second` (m, q, ...)."""
    if second.ndim == 2:
        return first / second, first / second
    inverse = np.linalg.inv(np.linalg.cholesky(second))
    eigenvalues = np.linalg.eigvalsh(inverse @ first @ inverse.swapaxes(2, 3))
    return eigenvalues[..., 0], eigenvalues[..., -1]
