"""Find blocks of cells that touch without sharing their nodes, and merge those nodes."""

from itertools import combinations

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from adaptreg.io.formats.raw_mesh import MeshFileError
from adaptreg.mesh.geometry import describe_point

# Distances below this fraction of the nearby cells' sizes count as zero.
_TOLERANCE = 1e-4
_NEIGHBOURS = 8


def merged_nodes(points: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
    """For each point, the first of the `cells`' corners that coincides with it, or else itself."""
    spacing = np.full(len(points), np.inf)
    for corners in cells:
        for i, j in combinations(corners.T, 2):
            lengths = np.linalg.norm(points[i] - points[j], axis=1)
            for ends in (i, j):
                np.minimum.at(spacing, ends, np.where(lengths > 0, lengths, np.inf))
    used = np.flatnonzero(np.isfinite(spacing))
    distances, nearest = KDTree(points[used]).query(points[used], min(_NEIGHBOURS, len(used)))
    close = distances <= _TOLERANCE * np.minimum(spacing[used, None], spacing[used[nearest]])
    pairs = used[np.nonzero(close)[0]], used[nearest[close]]
    graph = coo_array((np.ones(close.sum()), pairs), shape=(len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def contact_warnings(points: np.ndarray, outer: np.ndarray, *, glued: bool) -> list[str]:
    """Warn of blocks that touch, and refuse hanging nodes.

    Args:
        points: The mesh's points.
        outer: For each facet that has one cell, its corners and then the opposite corner.
        glued: Whether coincident nodes have been merged.
    """
    facets = outer[:, :-1]
    first, second = _overlapping(points, outer)
    if len(first) == 0:
        return []
    merged = merged_nodes(points, [outer])
    has_twin = np.bincount(merged)[merged] > 1
    joined = (facets[first, :, None] == facets[second, None]).any(axis=(1, 2))
    # The two sides of a slit also share nodes, at its tip.
    hanging = joined & ~has_twin[np.hstack([facets[first], facets[second]])].any(axis=1)
    place = describe_point(points[facets[first[hanging.argmax()]]].mean(axis=0))
    if glued:
        raise MeshFileError(
            f"has blocks that still do not match at {place} after gluing: their nodes or facets "
            "differ there. Mesh them together, as Gmsh does after `fragment`."
        )
    if hanging.any():
        raise MeshFileError(
            f"does not conform at {place}: it has hanging nodes, or facets that overlap in part. "
            "Mesh the domain so that neighbouring cells share whole facets."
        )
    return [
        f"has cells that touch at {place} without sharing nodes, so nothing flows between them. "
        "Unless that is a slit, join them with read_mesh(..., glue=True)."
    ]


def _overlapping(points: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of facets in which the midpoint of the first lies on the second."""
    x = points[outer]
    midpoints = x[:, :-1].mean(axis=1)
    # The gradients of the barycentric coordinates but the first. The last is normal to the facet.
    gradients = np.linalg.inv(x[:, 1:] - x[:, :1])
    heights = 1 / np.linalg.norm(gradients[..., -1], axis=1)
    nearest = KDTree(midpoints).query(midpoints, min(_NEIGHBOURS, len(outer)))[1]
    first, second = [], []
    for other in nearest.T:
        weights = np.einsum("ni,nij->nj", midpoints - x[other, 0], gradients[other])
        gaps = np.abs(weights[:, -1]) * heights[other]
        found = np.flatnonzero(
            (gaps <= _TOLERANCE * np.minimum(heights, heights[other]))
            & (weights.min(axis=1) >= -_TOLERANCE)
            & (weights.sum(axis=1) <= 1 + _TOLERANCE)
            & (other != np.arange(len(other)))
        )
        first.append(found)
        second.append(other[found])
    return np.concatenate(first), np.concatenate(second)
