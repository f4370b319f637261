"""Predict the indicators on a finer mesh, so that it can be marked again without a solve.

Near a vertex, the squared indicators fall like a power of the cells' volume. For a smooth solution
of degree p that *rate* is 1 + 2p/dim, and at a singularity it is lower. Each vertex's rate is
measured between two solves, much as Melenk and Wohlmuth (2001) judge the smoothness of a cell.
"""

import numpy as np

from adaptreg.common.mpi import accumulate, global_sum
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer

# A rate is measured once the cells around a vertex have shrunk by this factor.
_MIN_SHRINKAGE = 1.9
_MIN_RATE = 0.05


class IndicatorPrediction:
    """The squared indicators of a solve, carried to ever finer meshes. All methods are collective.

    Args:
        cells: The mesh.
        squares: (n,), the squared indicators.
        degree: The degree of the solution.
        earlier: The prediction from the last solve at this degree, carried to this mesh.

    Attributes:
        squares: (n,), the predicted squared indicators on the current mesh.
        order: The optimal order of convergence, p/dim, in the number of unknowns.
    """

    def __init__(
        self, cells: Cells, squares: np.ndarray, degree: int, earlier: "IndicatorPrediction | None"
    ) -> None:
        self._cells, self.squares = cells, squares
        self.order = degree / cells.dim
        vertex_map, vertices = cells.mesh.topology.index_map(0), cells.entities(0)
        sums = [
            accumulate(vertex_map, vertices, np.repeat(values, cells.dim + 1))
            for values in (squares, cells.volumes)
        ]
        with np.errstate(all="ignore"):
            # By vertex: its rate or ∞, and the logarithms of both sums around it or NaN.
            self._table = np.column_stack([np.full(len(sums[0]), np.inf), *np.log(sums)])
            if earlier is not None:
                fall, shrinkage = (earlier._table - self._table)[:, 1:].T
                is_measured = (shrinkage > np.log(_MIN_SHRINKAGE)) & np.isfinite(fall)
                rates = np.maximum(fall / shrinkage, _MIN_RATE)
                self._table[:, 0] = np.where(is_measured, rates, earlier._table[:, 0])

    @property
    def rates(self) -> np.ndarray:
        """(n,), the least rate among each cell's vertices."""
        return self._table[self._cells.entities(0), 0].min(axis=1, initial=1 + 2 * self.order)

    def growth(self, reduction: float) -> float:
        """The factor by which the cells must multiply for this `reduction` of the error.

        It assumes a smooth solution, and equal indicators on all cells that are refined.
        """
        comm, rate = self._cells.comm, 1 + 2 * self.order
        shares = (self.squares / (global_sum(comm, self.squares) or 1.0)) ** (1 / rate)
        parts = shares * (global_sum(comm, shares) / reduction**2) ** (1 / (rate - 1))
        return global_sum(comm, np.maximum(parts, 1)) / global_sum(comm, len(parts))

    def refine(self, transfer: Transfer) -> None:
        """Move to a mesh whose new vertices halve edges. Each gets the higher rate of the ends."""
        coarse, self._cells = self._cells, cells_of(transfer.domain)
        self._table, others, is_new = transfer.at_edge_ends(self._table)
        self._table[:, 0], self._table[is_new, 1:] = np.maximum(self._table, others)[:, 0], np.nan
        volumes, squares = transfer.of_parents(np.column_stack([coarse.volumes, self.squares])).T
        self.squares = squares * (self._cells.volumes / volumes) ** self.rates
