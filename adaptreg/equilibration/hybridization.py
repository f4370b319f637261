"""One problem on the whole mesh in place of the patch problems, by hybridization."""

import numpy as np

from adaptreg.common.mpi import accumulate, with_ghosts
from adaptreg.equilibration.condensation import Condensed
from adaptreg.equilibration.correction import facet_matrix
from adaptreg.linear.direct import DirectSolver
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.geometry import Cells

# Iterative refinement removes the round-off of very stretched cells.
_SOLVES = 3


def solve_globally(
    cells: Cells, facets: np.ndarray, is_free: np.ndarray, condensed: Condensed
) -> np.ndarray:
    """The facet coefficients (n, dim + 1, per_facet) of the best divergence-free field.

    They minimize the sum of ½ xᵀS x − g·x over the cells, with no net outflow from any. A
    multiplier on each facet makes them agree there (Arnold and Brezzi 1985). Collective.

    Args:
        cells: The mesh.
        facets: (n, dim + 1), the facet on each side, in the sorted order of `condensed`.
        is_free: (n, dim + 1), the sides on the Dirichlet boundary. Nothing crosses the rest of it.
        condensed: S, and g as the load of every vertex.
    """
    width, facet_map = cells.dim + 1, cells.facet_map
    per_facet = (condensed.loads.shape[2] - 1) // cells.dim
    shape, size = (cells.count, width, per_facet), width * per_facet
    saddle, (rows, columns) = np.zeros((cells.count, size + 1, size + 1)), np.tril_indices(size)
    saddle[:, rows, columns] = saddle[:, columns, rows] = condensed.blocks
    saddle[:, size, :size:per_facet] = saddle[:, :size:per_facet, size] = saddle[:, :1, 0]
    inverses = np.linalg.inv(saddle)[:, :size, :size]
    # Vertex 1 touches side 0, and vertex 0 all the others.
    loads = np.hstack([condensed.loads[:, 1, :per_facet], condensed.loads[:, 0, :-1]])

    is_fixed = np.repeat(accumulate(facet_map, facets[is_free])[:, None] > 0, per_facet, axis=1)
    components = ConnectedComponents(cells.comm, facet_map, cells.facets)
    is_floating = components.without(np.flatnonzero(is_free.any(axis=1)))
    is_fixed[components.pinned_dofs(is_floating), 0] = True
    matrix = facet_matrix(cells, facets, inverses, is_fixed)

    def mismatch(x: np.ndarray) -> np.ndarray:
        return np.column_stack([accumulate(facet_map, facets, x[..., k]) for k in range(per_facet)])

    solver, x = DirectSolver(matrix, cells.dim), (inverses @ loads[..., None]).reshape(shape)
    try:
        for _ in range(_SOLVES):
            load = (mismatch(x) * ~is_fixed)[: facet_map.size_local]
            found = solver.solve(load.ravel()).reshape(load.shape)
            multipliers = np.column_stack([with_ghosts(facet_map, column) for column in found.T])
            x -= (inverses @ multipliers[facets].reshape(-1, size, 1)).reshape(shape)
    finally:
        solver.destroy()
        matrix.destroy()
    shares = ~is_free / accumulate(facet_map, facets)[facets]
    return x - shares[..., None] * mismatch(x)[facets]
