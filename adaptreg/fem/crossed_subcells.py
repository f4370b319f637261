"""The error of the Gauss rules on subcells that a jump or kink of a conductivity crosses.

docs/data.md, §3, gives the estimate.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.fem.data import DataEntry
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.scanning import largest_misfits
from adaptreg.mesh.simplex import with_corners
from adaptreg.mesh.subcells import SubcellQuadrature

# By dimension, the share of a subcell that its rule may put on the wrong side of a jump. It is
# smaller where many subcells lie along the jump, since their errors have both signs.
_MISPLACED = (0.0, 0.5, 0.15, 0.1)
# A corner is sampled the first share of the way to the middle. If the conductivity halves from
# there to the second, it vanishes at the corner.
_INSETS = 1e-6, 1e-9
# A misfit below this share of the conductivity is round-off.
_ROUNDOFF = 1e-12


@dataclass(frozen=True)
class CrossedSubcells:
    """Those subcells of a quadrature on which no polynomial fits the conductivity.

    Attributes:
        quadrature: Their rule's points, and their corners.
        values: (k, q, *shape), the conductivity there.
        shares: (k,), the share of its cell that each may misplace.
        rows: The index of each of their cells among those of the whole quadrature.
        count: The number of all those cells.
    """

    quadrature: SubcellQuadrature
    values: np.ndarray
    shares: np.ndarray
    rows: np.ndarray
    count: int

    @classmethod
    def of(cls, entry: DataEntry, whole: SubcellQuadrature, degree: int) -> Self:
        """For a rule that is meant for polynomials of this `degree`. Collective."""
        datum, subcells, corners = PointwiseDatum(entry), whole.subcells, entry.dim + 1
        rule, nearer = (with_corners(whole.rule, inset) for inset in _INSETS)
        with collective_errors(entry.field.cells.comm), np.errstate(all="ignore"):
            values = datum(subcells.rows, subcells.points(rule))
            roundoff = _ROUNDOFF * np.abs(values).max(axis=tuple(range(1, values.ndim)))
            misfits = largest_misfits(values, rule, degree) - roundoff
            rough = misfits > 0
            subcells, values, misfits = subcells[rough], values[rough], misfits[rough]
            least = _least_eigenvalues(values)
            limits = _least_eigenvalues(datum(subcells.rows, subcells.points(nearer)[:, :corners]))
        # The subcells at a pole of the reciprocal have no finite range.
        kept = (least > 0).all(axis=1) & (limits > least[:, :corners] / 2).all(axis=1)
        found, values = SubcellQuadrature(subcells[kept], rule), values[kept]
        # This is near 1 at a jump, and small where the conductivity is smooth.
        roughness = misfits[kept] / np.maximum(largest_misfits(values, rule, 1), misfits[kept])
        shares = _MISPLACED[entry.dim] * roughness * found.subcells.fractions
        return cls(found, values, shares, np.searchsorted(whole.rows, found.rows), len(whole))

    def evaluate(self, modes: np.ndarray) -> np.ndarray:
        """The values (k, q, ...) of polynomials that have these `modes` on all the cells."""
        return self.quadrature.evaluate(modes[self.rows])

    def errors(self, integrand: np.ndarray) -> np.ndarray:
        """(count, ...), the estimated error in each cell's mean of an `integrand` (k, q, ...)."""
        errors = np.zeros((self.count, *integrand.shape[2:]))
        by_subcell = (self.shares * np.ptp(integrand, axis=1).T).T
        np.add.at(errors, self.rows[self.quadrature.owners], by_subcell)
        return errors


def _least_eigenvalues(values: np.ndarray) -> np.ndarray:
    """(k, q), with 0 where the `values` (k, q, *shape) are not finite."""
    values = np.where(np.isfinite(values), values, 0.0)
    return values if values.ndim == 2 else np.linalg.eigvalsh(values)[..., 0]
