"""Turn the contents of a mesh file into a checked mesh of simplices with its parts."""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.io.curved_cells import HIGHEST_DEGREE, curved_order, lagrange_cells
from adaptreg.io.entities import among, distinct, is_collapsed
from adaptreg.io.formats.raw_mesh import Block, MeshFileError, RawMesh
from adaptreg.io.gluing import contact_warnings, merged_nodes
from adaptreg.io.splitting import HALVES, SplitBlock, faces, split
from adaptreg.mesh.domain import Parts
from adaptreg.mesh.geometry import describe_point

_ROUND_OFF = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class CheckedMesh:
    """A simplicial mesh. `cells` lists all nodes of each cell, and the parts list only corners."""

    points: np.ndarray
    cells: np.ndarray
    regions: Parts
    boundaries: Parts
    axisymmetric: bool
    warnings: list[str]

    def emptied(self) -> "CheckedMesh":
        """The same names and shapes, without rows."""
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            regions={part: rows[:0] for part, rows in self.regions.items()},
            boundaries={part: rows[:0] for part, rows in self.boundaries.items()},
        )


def checked_mesh(
    raw: RawMesh, *, curved: bool = True, axisymmetric: bool | None = None, glue: bool = False
) -> CheckedMesh:
    """The cells of the highest dimension as simplices, with their points and parts."""
    dim, warnings = raw.dim, list(raw.warnings)
    blocks = _cells(raw, curved=curved)
    used = np.zeros(len(raw.points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    axes = _axes(raw.points[used].astype(np.float64), dim)
    points = raw.points[:, axes].astype(np.float64)
    if raw.axisymmetric and axisymmetric is not None and not axisymmetric:
        warnings.append(
            "has axisymmetric elements, but is read as plane, as axisymmetric=False asks."
        )
    elif raw.axisymmetric and axes[0] != 0:
        raise MeshFileError(
            "has axisymmetric elements whose radius, the coordinate x, is constant."
        )

    merged = np.arange(len(points))
    if glue := glue or raw.repeats_nodes:
        merged = merged_nodes(points, [block.corners for block in blocks])
        blocks = [replace(block, nodes=merged[block.nodes]) for block in blocks]
    blocks = _without_repeats(blocks)
    order = max(curved_order(points, block) for block in blocks)
    points, splits = split(points, blocks)
    cells = np.vstack([piece.simplices for piece in splits])
    _check_volumes(points[cells])
    outer = _outer_facets(points, cells)
    warnings += contact_warnings(points, outer, glued=glue)
    regions, boundaries = _parts(raw, merged, splits, outer[:, :-1])
    if order > HIGHEST_DEGREE:
        warnings.append(
            f"has curved cells of order {order}. They are interpolated by cells of order "
            f"{HIGHEST_DEGREE}, and bounds hold for the domain that those make up."
        )
    if order > 1:
        points, cells = lagrange_cells(points, splits, min(order, HIGHEST_DEGREE))

    kept = np.flatnonzero(np.bincount(cells.ravel()))
    numbers = np.full(len(points), -1, dtype=np.int64)
    numbers[kept] = np.arange(len(kept))

    def renumbered(parts: Parts) -> Parts:
        return {k: numbers[rows][(numbers[rows] >= 0).all(axis=1)] for k, rows in parts.items()}

    return CheckedMesh(
        np.ascontiguousarray(points[kept]),
        np.ascontiguousarray(numbers[cells]),
        renumbered(regions),
        renumbered(boundaries),
        raw.axisymmetric if axisymmetric is None else axisymmetric,
        warnings,
    )


def _cells(raw: RawMesh, *, curved: bool) -> list[Block]:
    """The cells of the highest dimension, in one block for each shape and number of nodes."""
    if raw.dim == 0:
        raise MeshFileError("has no cells. Generate the mesh before saving it.")
    kinds: dict[tuple[str, int], list[Block]] = {}
    for block in raw.blocks:
        if block.dim == raw.dim and len(block):
            if block.nodes.min() < 0 or block.nodes.max() >= len(raw.points):
                raise MeshFileError("has cells on nodes that it does not define. Export it again.")
            kept = block if curved and raw.dim > 1 else block.straightened()
            kinds.setdefault((kept.shape, kept.nodes.shape[1]), []).append(kept)
    return [
        replace(same[0], nodes=np.vstack([block.nodes for block in same]).astype(np.int64))
        for same in kinds.values()
    ]


def _without_repeats(blocks: list[Block]) -> list[Block]:
    """Some formats repeat a cell for each group that it is in, perhaps by its corners only."""
    kept: list[Block] = []
    for block in sorted(blocks, key=lambda block: -block.nodes.shape[1]):
        block = block[np.sort(distinct(block.corners)[0])]
        for earlier in kept:
            if earlier.shape == block.shape:
                block = block[~among(block.corners, earlier.corners)]
        if len(block):
            kept.append(block)
    return kept


def _parts(
    raw: RawMesh, merged: np.ndarray, splits: list[SplitBlock], outer: np.ndarray
) -> tuple[Parts, Parts]:
    """The simplices of each region and the facets of each boundary."""
    dim = raw.dim

    def defined(pieces: list[np.ndarray], count: int) -> np.ndarray:
        rows = np.vstack([np.zeros((0, count), int), *(p for p in pieces if p.shape[1] == count)])
        return merged[rows[((rows >= 0) & (rows < len(merged))).all(axis=1)]]

    def cells(pieces: list[np.ndarray]) -> np.ndarray:
        found = [defined(pieces, dim + 1)]
        for piece in splits:
            corners = piece.block.corners
            if corners.shape[1] > dim + 1 and len(rows := defined(pieces, corners.shape[1])):
                found.append(piece.simplices[among(corners, rows)[piece.parents]])
        return np.vstack(found)

    def facets(pieces: list[np.ndarray]) -> np.ndarray:
        rows = defined(pieces, dim)
        if dim == 3 and len(halves := defined(pieces, 4)[:, HALVES].reshape(-1, 3)):
            simplices = np.vstack([piece.simplices for piece in splits])
            nearby = simplices[np.isin(simplices, halves).sum(axis=1) >= 3]
            rows = np.vstack([rows, halves[among(halves, _sides(nearby)[:, :-1])]])
        return rows[~is_collapsed(rows)]

    regions = {part: cells(pieces) for part, pieces in raw.groups[dim].items()}
    boundaries = {part: facets(pieces) for part, pieces in raw.groups[dim - 1].items()}
    for part, pieces in raw.free_facets.items():
        free = outer[among(outer, facets(pieces))]
        boundaries[part] = np.vstack([boundaries.get(part, outer[:0]), free])
    quadrilaterals = np.vstack([faces(piece.block, 4) for piece in splits])
    for part, listed in raw.node_sets.items():
        nodes = merged[listed]
        found = outer[np.isin(outer, nodes).all(axis=1)]
        if dim == 3:
            # Three corners of a quadrilateral face do not stand for half of it.
            partly = quadrilaterals[~np.isin(quadrilaterals, nodes).all(axis=1)]
            found = found[~among(found, partly[:, HALVES].reshape(-1, 3))]
        # Programs also list the nodes of each region, under its name.
        pieces = raw.groups[dim].get(part, [])
        is_region = pieces and all(np.isin(merged[rows], nodes).all() for rows in pieces)
        if len(found) and not is_region:
            boundaries.setdefault(part, found)
    return regions, boundaries


def _axes(points: np.ndarray, dim: int) -> np.ndarray:
    """The coordinates that vary."""
    if not np.isfinite(points).all():
        raise MeshFileError("has coordinates that are not finite.")
    extents = np.ptp(points, axis=0)
    by_extent = np.argsort(-extents, kind="stable")
    roundoff = 1e-10 * extents.max() + _ROUND_OFF * np.abs(points).max()
    if len(extents) < dim or np.any(extents[by_extent[dim:]] > roundoff):
        raise MeshFileError(
            "is a curve or surface that is bent or does not lie along the axes. If it bounds a "
            "body, put the body in a physical group and mesh it too."
        )
    return np.sort(by_extent[:dim])


def _check_volumes(corners: np.ndarray) -> None:
    """Refuse a cell whose volume the round-off of its coordinates could have made."""
    edges, dim = corners[:, 1:] - corners[:, :1], corners.shape[2]
    widths, reach = np.abs(edges).max(axis=1), np.abs(corners).max(axis=1)
    roundoff = sum(reach[:, i] * np.delete(widths, i, axis=1).prod(axis=1) for i in range(dim))
    flat = np.flatnonzero(np.abs(np.linalg.det(edges)) <= _ROUND_OFF * roundoff)
    if len(flat):
        raise MeshFileError(
            f"has a cell with no volume (zero {('length', 'area', 'volume')[dim - 1]}) at "
            f"{describe_point(corners[flat[0]].mean(axis=0))}. Remove it, or mesh the domain again."
        )


def _sides(cells: np.ndarray) -> np.ndarray:
    """For each facet of each simplex, its corners and then the opposite one."""
    count = cells.shape[1]
    return cells[:, [np.roll(np.arange(count), i) for i in range(count)]].reshape(-1, count)


def _outer_facets(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The `_sides` whose facets have one cell. None may have three."""
    sides = _sides(cells)
    first, counts = distinct(sides[:, :-1])
    if counts.max() > 2 or counts.min() > 1:
        place = describe_point(points[sides[first[counts.argmax()], :-1]].mean(axis=0))
        raise MeshFileError(f"has cells that overlap or branch at {place}. Mesh the domain again.")
    return sides[first[counts == 1]]
