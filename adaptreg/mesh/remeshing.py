"""Refine the initial mesh anew, to cell sizes that follow from the errors on another mesh."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from adaptreg.common.halo import overlapping
from adaptreg.common.mpi import global_any, global_max, global_sum
from adaptreg.mesh.domain import Domain, cells_of, without_parts
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.refinement import is_imbalanced, is_refinable, refine
from adaptreg.mesh.transfer import ParentCells, Transfer

# A cell is refined, which halves it, if it is this much larger than its target size.
_MAX_OVERSIZE = 1.35
# A fine zone is widened by this many cell sizes, so that a moving front stays in it for a while.
_MARGIN = 4.0
# In one remeshing no cell shrinks or grows by more than this.
_MAX_CHANGE = 4.0


def cell_sizes(cells: Cells) -> np.ndarray:
    """The edge of a cube of each cell's volume."""
    return cells.volumes ** (1 / cells.dim)


def target_sizes(cells: Cells, degree: int, squares: np.ndarray, target: float) -> np.ndarray:
    """The cell sizes at which all cells have equal squared errors, of sum `target`. Collective."""
    powers = squares ** (cells.dim / (2 * degree + cells.dim))
    children = powers * (global_sum(cells.comm, powers) / target) ** (cells.dim / (2 * degree))
    limits = _MAX_CHANGE**-cells.dim, _MAX_CHANGE**cells.dim
    return cell_sizes(cells) / children.clip(*limits) ** (1 / cells.dim)


def remesh(
    root: Domain, old: Cells, sizes: np.ndarray, max_cells: float
) -> tuple[Transfer | None, bool]:
    """The transfer from the `root` to a mesh with these `sizes` near the `old` cells. Collective.

    The new cells are shared out among the ranks, if that pays.

    Returns:
        The transfer, or None if the root stays as it is, and whether `max_cells` was limiting.
    """
    midpoints, radii = old.midpoints(), 0.5 * old.diameters + _MARGIN * sizes
    # The root's cells are refined where they are, so their ranks need the old cells nearby.
    reach = radii[:, None] + 0.5 * global_max(old.comm, cells_of(root).diameters)
    middle = midpoints[:, : old.dim]
    near = overlapping(old.comm, root.mesh.geometry.x[:, : old.dim], middle - reach, middle + reach)
    midpoints, radii, sizes = (
        near.with_ghosts(rows)[near.local] for rows in (midpoints, radii, sizes)
    )

    @cache
    def finer_than(size_class: int) -> tuple[np.ndarray, KDTree]:
        rows = np.flatnonzero(_MAX_OVERSIZE * sizes < 2.0 ** (size_class / 8))
        return rows, KDTree(midpoints[rows], balanced_tree=False)

    domain, capped = without_parts(root, root.mesh), False
    parent_cells: ParentCells | None = None
    while True:
        cells = cells_of(domain)
        size_classes = np.rint(8 * np.log2(cell_sizes(cells))).astype(int)
        centres = cells.midpoints()
        marked = np.zeros(cells.count, dtype=bool)
        for size_class in np.unique(size_classes):
            (rows, tree), here = finer_than(size_class), size_classes == size_class
            if len(rows):
                distances, nearest = tree.query(centres[here])
                marked[here] = distances < 0.5 * cells.diameters[here] + radii[rows[nearest]]
        marked &= is_refinable(cells)
        if not global_any(cells.comm, marked):
            break
        transfer = refine(domain, np.flatnonzero(marked))
        if capped := global_sum(cells.comm, cells_of(transfer.domain).count) > max_cells:
            break
        domain, last = transfer.domain, transfer.parent_cells
        parent_cells = last if parent_cells is None else parent_cells.compose(last)
    if parent_cells is None:
        return None, capped
    if is_imbalanced(domain.mesh):
        transfer = refine(domain, np.zeros(0, dtype=np.int64), balance=True)
        domain, parent_cells = transfer.domain, parent_cells.compose(transfer.parent_cells)
    return Transfer(root, domain, parent_cells), capped
