"""The error of the Gauss rules on subcells that a jump or kink of a conductivity crosses.

docs/data.md, §3, gives the estimate.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.fem.corner_jumps import INSET, corner_limits, sample_subcells
from adaptreg.fem.data import DataEntry
from adaptreg.fem.misfits import conductivity_misfits, largest_misfits
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.mesh.simplex import with_corners
from adaptreg.mesh.small_matrices import least_eigenvalues
from adaptreg.mesh.subcells import SubcellQuadrature

# By dimension, the share of a subcell that its rule may put on the wrong side of a jump. It is
# smaller where many subcells lie along the jump, since their errors have both signs.
_MISPLACED = (0.0, 0.5, 0.15, 0.1)
# A sliver below this share of its subcell counts with its own share instead.
_THIN = 0.01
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
    def of(
        cls,
        entry: DataEntry,
        whole: SubcellQuadrature,
        degree: int,
        slivers: np.ndarray | float = 0.0,
    ) -> Self:
        """For a rule of this `degree` of fit, and any `UnseenJumps.slivers`. Collective."""
        datum, subcells, corners = PointwiseDatum(entry), whole.subcells, entry.dim + 1
        rule = with_corners(whole.rule, INSET)
        with collective_errors(entry.field.cells.comm), np.errstate(all="ignore"):
            # Where a corner has no value, the mean stands in, since it is positive.
            values = sample_subcells(datum, subcells, whole.rule, 0)
            roundoff = _ROUNDOFF * np.abs(values).max(axis=tuple(range(1, values.ndim)))
            rough = largest_misfits(values, rule, degree) > roundoff
            subcells, values = subcells[rough], values[rough]
            least = least_eigenvalues(values)
            limits = least_eigenvalues(corner_limits(datum, subcells, values[:, -corners:]))
        # At a pole of the reciprocal, the conductivity goes on falling and the range is infinite.
        kept = (least > 0).all(axis=1) & (limits > least[:, -corners:] / 2).all(axis=1)
        found, values = SubcellQuadrature(subcells[kept], rule), values[kept]
        slivers = np.broadcast_to(slivers, rough.shape)[rough][kept]
        slivers = np.where(slivers < _THIN, slivers, 0.0)
        misses = conductivity_misfits(values, rule, [degree, 1])
        # Beside a thin sliver, another jump may still pass between the Gauss points.
        misses[:, :, slivers > 0, -corners:] = 0.0
        high, low = misses.max(axis=3)
        # This is near 1 at a jump, and small where the conductivity is smooth.
        roughness = (high / np.maximum(low, high).clip(1e-300)).max(axis=0)
        shares = np.maximum(slivers, _MISPLACED[entry.dim] * roughness)
        shares *= found.subcells.fractions
        return cls(found, values, shares, np.searchsorted(whole.rows, found.rows), len(whole))

    @property
    def least(self) -> np.ndarray:
        """(k,), the least eigenvalue on each subcell."""
        return least_eigenvalues(self.values).min(axis=1)

    def evaluate(self, modes: np.ndarray) -> np.ndarray:
        """The values (k, q, ...) of polynomials that have these `modes` on all the cells."""
        return self.quadrature.evaluate(modes[self.rows])

    def errors(self, integrand: np.ndarray) -> np.ndarray:
        """(count, ...), the estimated error in each cell's mean of an `integrand` (k, q, ...)."""
        errors = np.zeros((self.count, *integrand.shape[2:]))
        by_subcell = (self.shares * np.ptp(integrand, axis=1).T).T
        np.add.at(errors, self.rows[self.quadrature.owners], by_subcell)
        return errors
