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
        errors: (k, 3), the estimated quadrature error of the `means`.
        caveat: Why they may be too small, or "".
    """

    where: np.ndarray
    is_mean: np.ndarray
    means: np.ndarray
    maxima: np.ndarray
    errors: np.ndarray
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
        hidden, mean = subdivision.hidden[owners, None], modes[owners, :1]
        ratios, to_mean, lowest, highest = _ratios(approximation, mean, values, hidden)
        is_steep = (quadrature.max(-lowest) > -_STEEP)[owners, None]
        through_mean = to_mean[..., FLUX] * quadrature.max(highest)[owners, None]
        ratios[..., FLUX] = np.where(is_steep, through_mean, ratios[..., FLUX])
        maxima, errors = quadrature.max(ratios), np.zeros((len(quadrature), 3))
        if (crossed := subdivision.crossed) is not None and len(crossed.rows):
            mean = modes[crossed.rows[crossed.quadrature.owners], :1]
            ratios, integrands = _ratios(crossed.evaluate(modes), mean, crossed.values, 0.0)[:2]
            errors = crossed.errors(integrands)
            np.maximum.at(maxima[:, FLUX], crossed.rows, crossed.quadrature.max(ratios[..., FLUX]))
        where, means = cells[quadrature.rows], quadrature.mean(to_mean)
        return cls(where, is_mean, means, maxima, errors, subdivision.caveat)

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
        largest = _largest_squares(fields, apply_tensors(roots, vectors))
        by_mean = self.means[rows, ratio] * largest
        if (axis := fields.cells.mapping.axis) is not None:
            # No polynomial is close to the square root of the radius there.
            by_mean[axis.is_near[where]] = np.inf
        bounds = np.minimum(by_maximum, by_mean) + self.errors[rows, ratio] * largest
        return bounds * fields.cells.volumes[where]


def _ratios(
    approximation: np.ndarray, mean: np.ndarray, values: np.ndarray, hidden: np.ndarray | float
) -> tuple[np.ndarray, ...]:
    """The ratios (m, q, 3) for the forms with A and with its mean Ā, and the extremes of A/Ā."""
    mean = np.broadcast_to(mean, values.shape)
    least, largest = _eigenvalues(approximation, values)
    lowest, highest = _eigenvalues(approximation, mean)
    below, above = _eigenvalues(mean, values)
    tail = np.maximum((least - 1) ** 2 / least, (largest - 1) ** 2 / largest) + hidden**2
    ratios = np.stack([largest, 1 / least, tail], axis=2)
    return ratios, np.stack([above, 1 / below, tail * highest], axis=2), lowest, highest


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
