"""From what a file lists to a checked mesh of straight simplices."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from adaptreg.domain.cells import describe_point
from adaptreg.domain.formats.listing import Listing, Refusal, is_simplex
from adaptreg.domain.parts import Parts

_ROUND_OFF = 4 * np.finfo(float).eps
_CURVED = (
    "has curved cells of higher order. They are straightened: only their corners are kept, and "
    "bounds hold for the domain that the straight cells make up."
)


@dataclass(frozen=True)
class Contents:
    """A mesh. Each part is an array of the points of its cells or facets."""

    points: np.ndarray
    cells: np.ndarray
    regions: Parts
    boundaries: Parts
    remarks: list[str]

    def emptied(self) -> "Contents":
        """The same names and shapes, without rows."""
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            regions={part: rows[:0] for part, rows in self.regions.items()},
            boundaries={part: rows[:0] for part, rows in self.boundaries.items()},
        )


def contents_of(listing: Listing) -> Contents:
    """The cells of the highest dimension, with their points and parts."""
    dim = max((block.dim for block in listing.blocks if len(block)), default=0)
    if dim == 0:
        raise Refusal("has no cells. Generate the mesh before saving it.")
    blocks = [block for block in listing.blocks if block.dim == dim and len(block)]
    if others := [block for block in blocks if not is_simplex(block)]:
        kinds = {block.type.lower().removeprefix("vtk_lagrange_") for block in others}
        names = sorted({"quadrilateral" if kind.startswith("quad") else kind for kind in kinds})
        raise Refusal(
            f"has {sum(map(len, others)):,} {' and '.join(names)} cells. Mesh with intervals, "
            "triangles or tetrahedra only."
        )
    cells = np.vstack([block.data[:, : dim + 1] for block in blocks]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= len(listing.points):
        raise Refusal("has cells on nodes that it does not define. Export it again.")
    # Some formats repeat a cell for each group that it is in.
    cells = cells[np.sort(distinct(cells)[0])]
    used = np.unique(cells)
    numbers = np.full(len(listing.points), -1, dtype=np.int64)
    numbers[used] = np.arange(len(used))
    points, cells = _flatten(listing.points[used].astype(np.float64), dim), numbers[cells]
    _check_volumes(points[cells])
    outside = _outer_facets(points, cells)

    def parts(of: int) -> Parts:
        empty = np.zeros((0, of + 1), dtype=np.int64)
        listed = {
            part: numbers[np.vstack([empty, *pieces]).astype(np.int64)]
            for part, pieces in listing.groups[of].items()
        }
        return {part: rows[(rows >= 0).all(axis=1)] for part, rows in listed.items()}

    regions, boundaries = parts(dim), parts(dim - 1)
    for name, nodes in listing.node_sets.items():
        facets = outside[np.isin(outside, numbers[nodes]).all(axis=1)]
        # Programs also list the nodes of each region, under its name.
        is_region = name in regions and np.isin(regions[name], numbers[nodes]).all()
        if len(facets) and not is_region:
            boundaries.setdefault(name, facets)
    straightened = any(block.data.shape[1] > dim + 1 for block in blocks)
    return Contents(points, cells, regions, boundaries, listing.remarks + [_CURVED] * straightened)


def distinct(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each set of corners, and how many rows have it."""
    corners = np.sort(simplices, axis=1)
    order = np.lexsort(corners.T)
    starts = np.flatnonzero(np.diff(corners[order], axis=0, prepend=-1).any(axis=1))
    return order[starts], np.diff(starts, append=len(order))


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise Refusal("has coordinates that are not finite.")
    extents = np.ptp(points, axis=0)
    by_extent = np.argsort(-extents, kind="stable")
    noise = 1e-10 * extents.max() + _ROUND_OFF * np.abs(points).max()
    if len(extents) < dim or np.any(extents[by_extent[dim:]] > noise):
        raise Refusal(
            "is a curve or surface that is bent or does not lie along the axes. If it bounds a "
            "body, put the body in a physical group and mesh it too."
        )
    return np.ascontiguousarray(points[:, np.sort(by_extent[:dim])])


def _check_volumes(corners: np.ndarray) -> None:
    """Refuse a cell whose volume the round-off of its coordinates could have made."""
    edges, dim = corners[:, 1:] - corners[:, :1], corners.shape[2]
    widths, reach = np.abs(edges).max(axis=1), np.abs(corners).max(axis=1)
    noise = sum(reach[:, i] * np.delete(widths, i, axis=1).prod(axis=1) for i in range(dim))
    flat = np.flatnonzero(np.abs(np.linalg.det(edges)) <= _ROUND_OFF * noise)
    if len(flat):
        raise Refusal(
            f"has a cell with no volume (zero {('length', 'area', 'volume')[dim - 1]}) at "
            f"{describe_point(corners[flat[0]].mean(axis=0))}. Remove it, or mesh the domain again."
        )


def _outer_facets(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The corners of the facets that have one cell. None may have three."""
    dim = cells.shape[1] - 1
    facets = cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)
    first, counts = distinct(facets)
    if counts.max() > 2:
        place = describe_point(points[facets[first[counts.argmax()]]].mean(axis=0))
        raise Refusal(f"has cells that overlap or branch at {place}. Mesh the domain again.")
    return facets[first[counts == 1]]
