"""The optimal-step V-cycle of Miraçi, Papež and Vohralík, as in Rappaport (2024, Algorithm 9).

It does not smooth on the way down. Each step on the way up has the length that lowers the energy
error most, so the squared error falls by exactly the sum of the steps' squared energy norms.

Every level is scaled to a unit diagonal, and the residual to a largest entry of 1. So neither the
units nor the contrast of a problem can leave the range of float32.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from adaptreg.common.jit import kernel
from adaptreg.common.mpi import global_max, global_sum
from adaptreg.linear.multigrid.csr import Prolongation, UnitDiagonal


@dataclass(frozen=True)
class SmoothedLevel:
    """A scaled level above the coarsest.

    Attributes:
        matrix: Its matrix, without the rows `unsmoothed`.
        unsmoothed: The unknowns that are not smoothed.
        prolongation: From the level below.
        steps: How often it is smoothed.
    """

    matrix: UnitDiagonal
    unsmoothed: np.ndarray
    prolongation: Prolongation
    steps: int

    @property
    def size(self) -> int:
        """The number of owned unknowns."""
        return len(self.matrix.starts) - 1

    def in_precision(self, dtype: type) -> "SmoothedLevel":
        """The level with values of this type."""
        matrix = self.matrix.in_precision(dtype)
        prolongation = self.prolongation.in_precision(dtype)
        return replace(self, matrix=matrix, prolongation=prolongation)


@dataclass(frozen=True)
class CycleOperators:
    """All that a cycle reads.

    Attributes:
        scales: The inverse square roots of the matrix's diagonal.
        top: The level of the finite element space, or None if its dofs are the vertex values.
        grids: The levels of the linear functions above the coarsest, finest first.
        positions: See `Hierarchy`.
        coarse_size: The number of owned unknowns on the coarsest level.
        solve_coarse: Gives a scaled correction there that has the optimal length, in float64.
    """

    scales: np.ndarray
    top: SmoothedLevel | None
    grids: list[SmoothedLevel]
    positions: np.ndarray
    coarse_size: int
    solve_coarse: Callable[[np.ndarray], np.ndarray]


class VCycle:
    """The cycle with matrices and vectors of one `dtype`. Calling it is collective."""

    def __init__(self, comm: MPI.Comm, levels: CycleOperators, dtype: type) -> None:
        self._comm, self._levels = comm, levels
        self.grids, self._top = levels.grids, levels.top
        if dtype != np.float64:
            self.grids = [grid.in_precision(dtype) for grid in levels.grids]
            self._top = levels.top and levels.top.in_precision(dtype)
        ends = np.cumsum([levels.coarse_size, *(grid.size for grid in reversed(self.grids))])
        self._all_loads, self._all_corrections = np.empty((2, ends[-1]), dtype)
        self._loads = np.split(self._all_loads, ends[:-1])[::-1]
        self._corrections = np.split(self._all_corrections, ends[:-1])[::-1]
        self._work: np.ndarray = np.empty((2, len(levels.scales)), dtype)
        self._top_vectors: np.ndarray = np.empty(
            (2, len(levels.scales) if levels.top else 0), dtype
        )

    def __call__(self, residual: np.ndarray, out: np.ndarray) -> float:
        """Put the correction into `out`, and return a lower bound on the error before it."""
        scales, positions = self._levels.scales, self._levels.positions
        size = global_max(self._comm, _largest_product(residual, scales))
        if not 0 < size < np.inf:
            out[:] = size
            return size
        self._all_loads.fill(0)
        if self._top is None:
            _scatter(residual, scales, 1 / size, positions, self._all_loads)
            decrease = self._on_vertices()
            _gather(self._all_corrections, positions, scales, size, out)
        else:
            load, correction = self._top_vectors
            linear = np.zeros(len(positions), self._work.dtype)
            load[:] = residual * scales / size
            self._top.prolongation.restrict(load, linear)
            self._all_loads[positions] = linear
            decrease = self._on_vertices()
            decrease += self._post_smooth(
                self._top, self._all_corrections[positions], load, correction
            )
            np.multiply(correction, scales * size, out)
        return size * max(decrease, 0.0) ** 0.5

    def _on_vertices(self) -> float:
        """Run the cycle on the linear levels. Returns the decrease of the squared error."""
        loads, corrections = self._loads, self._corrections
        for level, grid in enumerate(self.grids):
            grid.prolongation.restrict(loads[level], loads[level + 1])
        corrections[-1][:] = coarse = self._levels.solve_coarse(loads[-1].astype(float))
        decrease = global_sum(self._comm, coarse @ loads[-1])
        for level, grid in reversed(list(enumerate(self.grids))):
            decrease += self._post_smooth(
                grid, corrections[level + 1], loads[level], corrections[level]
            )
        return decrease

    def _post_smooth(
        self, grid: SmoothedLevel, coarse: np.ndarray, residual: np.ndarray, x: np.ndarray
    ) -> float:
        """Interpolate into `x` and smooth it by conjugate gradients, overwriting `residual`.

        Returns the decrease of the squared error. The unit diagonal makes this a Jacobi smoother.
        """
        (direction, product), number = self._work[:, : grid.size], x.dtype.type
        grid.prolongation.multiply(coarse, x)
        grid.matrix.multiply(x, product)
        residual -= product
        residual[grid.unsmoothed] = 0
        direction[:] = residual
        decrease, square = 0.0, self._comm.allreduce(float(residual @ residual))
        for left in reversed(range(grid.steps)):
            grid.matrix.multiply(direction, product)
            energy = self._comm.allreduce(float(direction @ product))
            if not energy > 1e-30:
                break
            length = square / energy
            decrease += length * square
            _advance(number(length), direction, product, x, residual)
            if left:
                before, square = square, self._comm.allreduce(float(residual @ residual))
                _conjugate(number(square / before), residual, direction)
        return decrease


@kernel
def _advance(
    length: float, direction: np.ndarray, product: np.ndarray, x: np.ndarray, residual: np.ndarray
) -> None:
    for i in range(len(x)):
        x[i] += length * direction[i]
        residual[i] -= length * product[i]


@kernel
def _conjugate(share: float, residual: np.ndarray, direction: np.ndarray) -> None:
    for i in range(len(direction)):
        direction[i] = residual[i] + share * direction[i]


@kernel
def _largest_product(values: np.ndarray, scales: np.ndarray) -> float:
    found = 0.0
    for i in range(len(values)):
        found = max(found, abs(values[i] * scales[i]))
    return found


@kernel
def _scatter(
    values: np.ndarray, scales: np.ndarray, factor: float, positions: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(values)):
        out[positions[i]] = values[i] * scales[i] * factor


@kernel
def _gather(
    values: np.ndarray, positions: np.ndarray, scales: np.ndarray, factor: float, out: np.ndarray
) -> None:
    for i in range(len(out)):
        out[i] = values[positions[i]] * scales[i] * factor
