"""Refine the first mesh anew, to the cell sizes that the errors on another mesh call for."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from adaptreg.common.mpi import anywhere, total
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.refinement import is_divisible, refine
from adaptreg.mesh.transfer import Ancestry, Transfer

# A cell is cut if it is this much wider than wanted. Cutting halves it.
_SLACK = 1.35
# Fine cells reach this many of their widths further, so that a front stays among them for a while.
_MARGIN = 4.0
# In one go no cell shrinks or grows by more than this.
_MOST_CHANGE = 4.0


def widths(cells: Cells) -> np.ndarray:
    """The edge of a cube of each cell's volume."""
    return cells.volumes ** (1 / cells.dim)


def wanted_widths(cells: Cells, degree: int, squares: np.ndarray, aim: float) -> np.ndarray:
    """The widths at which all cells have equal squared errors, of sum `aim`. Collective."""
    powers = squares ** (cells.dim / (2 * degree + cells.dim))
    children = powers * (total(cells.comm, powers) / aim) ** (cells.dim / (2 * degree))
    limits = _MOST_CHANGE**-cells.dim, _MOST_CHANGE**cells.dim
    return widths(cells) / children.clip(*limits) ** (1 / cells.dim)


def recut(
    root: Domain, old: Cells, wanted: np.ndarray, most_cells: float
) -> tuple[Transfer | None, bool]:
    """The way to a mesh with the widths `wanted` near the `old` cells. Collective.

    Returns:
        That way, or None for the root itself, and whether it has stopped short of `most_cells`.
    """
    midpoints, reaches = old.midpoints(), 0.5 * old.diameters + _MARGIN * wanted

    @cache
    def finer_than(level: int) -> tuple[np.ndarray, KDTree]:
        rows = np.flatnonzero(_SLACK * wanted < 2.0 ** (level / 8))
        return rows, KDTree(midpoints[rows], balanced_tree=False)

    domain, capped = Domain(root.mesh), False
    ancestry: Ancestry | None = None
    while True:
        cells = cells_of(domain)
        levels, places = np.rint(8 * np.log2(widths(cells))).astype(int), cells.midpoints()
        marked = np.zeros(cells.count, dtype=bool)
        for level in np.unique(levels):
            (rows, tree), here = finer_than(level), levels == level
            if len(rows):
                distances, nearest = tree.query(places[here])
                marked[here] = distances < 0.5 * cells.diameters[here] + reaches[rows[nearest]]
        marked &= is_divisible(cells)
        if not anywhere(cells.comm, marked):
            break
        step = refine(domain, np.flatnonzero(marked))
        if capped := total(cells.comm, cells_of(step.domain).count) > most_cells:
            break
        domain, ancestry = (
            step.domain,
            step.ancestry if ancestry is None else ancestry.then(step.ancestry),
        )
    return None if ancestry is None else Transfer(root, domain, ancestry), capped
