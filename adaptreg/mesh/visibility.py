"""The part of the boundary that is seen from far above."""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from adaptreg.common.mpi import global_min_max
from adaptreg.mesh.geometry import Cells


def visible_sides(cells: Cells, up: np.ndarray) -> np.ndarray:
    """The sides that face `up` and have no ceiling over their midpoints. Collective."""
    sides, dim = cells.surface, cells.dim
    cosines, corners = (
        cells.normals(sides) @ up / cells.areas(sides),
        cells.side_vertices(sides)[..., :dim],
    )
    floors, middles = sides[cosines > 1e-6], corners[cosines > 1e-6].mean(axis=1)
    is_high = (corners @ up).max(axis=1) > global_min_max(cells.comm, middles @ up)[0]
    ceilings = np.concatenate(cells.comm.allgather(corners[is_high & (cosines < -1e-6)]))
    if len(ceilings) == 0 or len(floors) == 0:
        return floors
    # With a coordinate that is 1 for all, barycentric coordinates solve a square system.
    plane = null_space(up[None])
    points, simplices = (
        np.concatenate([x @ plane, np.ones((*x.shape[:-1], 1))], axis=-1)
        for x in (middles, ceilings)
    )
    centres = simplices.mean(axis=1)
    radii = np.linalg.norm(simplices - centres[:, None], axis=2).max(axis=1)
    near = KDTree(points).query_ball_point(centres, 1.01 * radii)
    above, below = (
        np.repeat(np.arange(len(near)), list(map(len, near))),
        np.concatenate(near).astype(int),
    )
    hats = np.linalg.solve(simplices[above].swapaxes(1, 2), points[below, :, None])[..., 0]
    heights = (hats * (ceilings[above] @ up)).sum(axis=1) - middles[below] @ up
    return np.delete(floors, below[(hats.min(axis=1) > -1e-9) & (heights > 0)])
