"""Turn an algebraic residual into a field and an outflow through the Robin sides.

The field τ and the outflow t give r(v) = ∫ τ·∇v + ∫ t v for every discrete v. See docs/robin.md,
§4, where t is called θ.
"""

import numpy as np

from adaptreg.common.mpi import accumulate, with_ghosts
from adaptreg.equilibration.residual_lifting import ResidualLifting
from adaptreg.fem.monotone_terms import LinearizedTerms
from adaptreg.fem.robin_operator import RobinOperator


class RobinLifting:
    """Lifts the residuals of one linearized problem. All methods are collective.

    Args:
        robin: The Robin terms.
        linearized: Their part of the matrix.
        constrained_dofs: As for a `ResidualLifting`.
        tangents: (n, dim, dim), the mean tangents.
        inverses: Their inverses.
    """

    def __init__(
        self,
        robin: RobinOperator,
        linearized: LinearizedTerms,
        constrained_dofs: np.ndarray,
        tangents: np.ndarray,
        inverses: np.ndarray,
    ) -> None:
        self._robin, self._constrained, space = robin, constrained_dofs, robin.space
        self._is_stiff = stiff = (
            space.cells.biot_numbers(robin.sides, linearized.least, tangents) > 1
        )
        self._least, self._slopes = linearized.least[stiff], linearized.matrix[:, :, 0]
        self._dofs, self._tables = space.on_sides(robin.sides[stiff])
        weights = np.outer(self._least * robin.terms.measures[stiff], np.ones(self._dofs.shape[1]))
        sums = accumulate(space.index_map, self._dofs, weights)
        self._shares, grounded = weights / sums[self._dofs], np.flatnonzero(sums)
        if robin.components is not None:
            self._has_no_stiff_side = robin.is_anchored & (robin.totals(1.0 * stiff) == 0)
            grounded = np.union1d(grounded, robin.components.pinned_dofs(self._has_no_stiff_side))
        self._grounded = space.owned(np.union1d(grounded, constrained_dofs))
        self._inside = ResidualLifting(space, self._grounded, inverses)

    def __call__(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The modes of τ and of t, and on each side a bound on ∫ t²/b′, for the Robin slope b′."""
        robin, space, stiff = self._robin, self._robin.space, self._is_stiff
        outflow, squares = np.zeros(self._slopes.shape), np.zeros(len(stiff))
        if robin.components is not None and self._has_no_stiff_side.any():
            # The outflow of the constant that balances the residual.
            slopes = np.where(self._has_no_stiff_side, robin.totals(self._slopes[:, 0]), np.inf)
            components = robin.components.of_cells[robin.terms.cell_indices]
            shifts = (robin.sums(residual) / slopes)[components]
            outflow, squares = shifts[:, None] * self._slopes, shifts**2 * self._slopes[:, 0]
            residual = residual - robin.load(outflow)
        inner = residual.copy()
        inner[self._grounded] = 0.0
        field = self._inside(inner)
        rest = residual - space.flux_load(field)[: space.num_owned]
        rest[self._constrained] = 0.0
        moments = self._shares * with_ghosts(space.index_map, rest)[self._dofs]
        modes = np.linalg.solve(self._tables.transpose(0, 2, 1), moments[..., None])[..., 0]
        outflow[stiff] = modes / robin.terms.measures[stiff, None]
        squares[stiff] = (outflow[stiff] ** 2).sum(axis=1) / self._least
        return field, outflow, squares * robin.terms.measures

    def destroy(self) -> None:
        """Free what PETSc holds."""
        self._inside.destroy()
