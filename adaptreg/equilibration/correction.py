"""A global flux of lowest order, which removes the defects that unbalanced patches leave."""

import numpy as np
from petsc4py import PETSc

from adaptreg.common.mpi import accumulate, global_indices, global_max, with_ghosts
from adaptreg.linear.direct import DirectSolver, LinearSolveError
from adaptreg.linear.matrices import coo_matrix
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.geometry import Cells


class GlobalCorrection:
    """Finds the lowest-order Raviart–Thomas field of least norm with given net outflows.

    It is c(x − x_K) − ∇v on each cell, for a Crouzeix–Raviart function v (Marini 1985).
    The cell matrices are written out because basix has no such element on intervals.

    All methods are collective.

    Args:
        cells: The mesh.
        dirichlet_sides: Where flux may leave.
        weights: (n,), a factor W for ∇v, which makes the norm ‖W^-½ ·‖.
    """

    def __init__(self, cells: Cells, dirichlet_sides: np.ndarray, weights: np.ndarray) -> None:
        self._cells, width = cells, cells.dim + 1
        normals = cells.normals(np.arange(cells.count * width)).reshape(-1, width, cells.dim)
        self._stiffness = normals @ normals.transpose(0, 2, 1)
        self._stiffness *= (weights / cells.volumes)[:, None, None]
        self._components = ConnectedComponents(cells.comm, cells.facet_map, cells.facets)
        self._is_floating = self._components.without(dirichlet_sides // width)
        self._fixed = accumulate(cells.facet_map, cells.facets.ravel()[dirichlet_sides]) > 0
        self._fixed[self._components.pinned_dofs(self._is_floating)] = True
        self._matrix = facet_matrix(cells, cells.facets, self._stiffness, self._fixed[:, None])
        self._solver = DirectSolver(self._matrix, cells.dim)

    def outflows(self, net: np.ndarray) -> np.ndarray:
        """The flux (n, dim + 1) out of each side, for `net` without its `incompatible_part`."""
        cells, owned = self._cells, self._cells.facet_map.size_local
        compatible = net - self.incompatible_part(net)
        fluxes = np.repeat(compatible[:, None] / (cells.dim + 1), cells.dim + 1, 1)
        # Iterative refinement removes the round-off of a high contrast.
        scale = global_max(cells.comm, np.abs(fluxes))
        for _ in range(6):
            mismatch = np.where(self._fixed, 0.0, accumulate(cells.facet_map, cells.facets, fluxes))
            if global_max(cells.comm, np.abs(mismatch)) <= 1e-13 * scale:
                return fluxes
            v = with_ghosts(cells.facet_map, self._solver.solve(mismatch[:owned]))[cells.facets]
            change = np.einsum("cij,cj->ci", self._stiffness, v - v[:, :1])
            fluxes -= change - change.mean(axis=1, keepdims=True)
            scale = max(scale, global_max(cells.comm, np.abs(fluxes)))
        raise LinearSolveError("the global flux correction did not converge")

    def incompatible_part(self, net: np.ndarray) -> np.ndarray:
        """The part of `net` that cannot leave a floating component, spread evenly over it."""
        volumes, totals = self._cells.volumes, self._components.totals
        density = self._is_floating * totals(net) / totals(volumes)
        return density[self._components.of_cells] * volumes

    def destroy(self) -> None:
        """Free the matrix and its factors. Collective."""
        self._solver.destroy()
        self._matrix.destroy()


def facet_matrix(
    cells: Cells, facets: np.ndarray, blocks: np.ndarray, is_fixed: np.ndarray
) -> PETSc.Mat:
    """The sum of the cells' `blocks`, for k unknowns on each of their `facets`. Collective.

    Where an unknown `is_fixed` (facets, k), its row and column are those of the identity.
    """
    (_, k), index_map, owned = is_fixed.shape, cells.facet_map, cells.facet_map.size_local
    numbers = (global_indices(index_map)[:, None] * k + np.arange(k)).astype(PETSc.IntType)
    # PETSc skips negative indices.
    free = np.where(is_fixed, -1, numbers)[facets].reshape(blocks.shape[:2])
    fixed = numbers[:owned][is_fixed[:owned]]
    rows, columns = np.broadcast_arrays(free[:, :, None], free[:, None, :])
    size = owned * k, index_map.size_global * k
    matrix = coo_matrix(cells.comm, size, np.append(rows, fixed), np.append(columns, fixed))
    matrix.setValuesCOO(np.append(blocks, np.ones(len(fixed))))
    return matrix
