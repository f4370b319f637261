"""Find the cells in which points lie: a user's points, or the cells of a saved mesh."""

from itertools import combinations
from typing import Any, NamedTuple
from zlib import crc32

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from adaptreg.common.compatibility import geometry_dofmap
from adaptreg.common.errors import InputError
from adaptreg.common.halo import global_offset
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import collective_errors, global_any, with_ghosts
from adaptreg.mesh.creation import build_mesh
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.mapping import element_of
from adaptreg.mesh.simplex import barycentric, barycentric_gradients
from adaptreg.mesh.straight import set_straight_cells, straight_mesh
from adaptreg.mesh.transfer import PARENT_CELLS, ParentCells, find_parent_sides

# A vertex is on a side of its parent if it is nearer to it than this share of its cell's height.
_ON_SIDE = 1e-3
# Newton's method inverts the map of a curved cell, and stays within this distance of that cell.
_NEWTON_STEPS, _MARGIN = 12, 0.1


class Located(NamedTuple):
    """The `rows` of the points that this rank has got, their `cells` and reference `points`."""

    rows: np.ndarray
    cells: np.ndarray
    points: np.ndarray


def as_points(cells: Cells, given: Any, name: str) -> tuple[np.ndarray, bool]:
    """A user's points as (n, dim), and whether it is a single one. Collective."""
    dim = cells.dim
    with collective_errors(cells.comm):
        try:
            points = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be coordinates, not {given!r}.") from None
        # On a line, a list of numbers is a list of points.
        is_single = (
            points.size == 1 and points.ndim < 2
            if dim == 1
            else points.ndim == 1 and points.size > 0
        )
        points = points.reshape(1, -1) if is_single else points
        points = points.reshape(-1, dim) if points.ndim == 1 else points
        if points.ndim != 2 or points.shape[1] not in (dim, 3) or points[:, dim:].any():
            raise InputError(
                f"{name} must have the shape ({dim},) or (n, {dim}), not {np.shape(given)}."
            )
        if not np.isfinite(points).all():
            raise InputError(f"{name} must be finite.")
    if len(set(cells.comm.allgather(crc32(points.tobytes())))) > 1:
        raise InputError(f"{name} must be the same on all ranks.")
    return np.ascontiguousarray(points[:, :dim]), is_single


def locate_points(cells: Cells, points: np.ndarray, name: str) -> Located:
    """Give each of the `points` (n, dim), which all ranks have, to one rank. Collective."""
    parents, owners = _containing_cells(cells, points)
    if len(outside := points[owners == cells.comm.size]):
        more = f", and so do {len(outside) - 1} more" * (len(outside) > 1)
        raise InputError(f"{name}: {describe_point(outside[0])} lies outside the domain{more}.")
    rows = np.flatnonzero(owners == cells.comm.rank)
    hats = _coordinates(cells, parents[rows], points[rows, None])[:, 0]
    if cells.mapping.degree > 1:
        hats = hats.clip(0) / hats.clip(0).sum(axis=1, keepdims=True)
    return Located(rows, parents[rows].astype(np.int32), np.ascontiguousarray(hats[:, 1:]))


def simplex_distances(vertices: np.ndarray) -> np.ndarray:
    """The distances from the origin to the simplices with these `vertices` (n, k, dim)."""
    distances = np.linalg.norm(vertices, axis=2).min(axis=1)
    for size in range(2, vertices.shape[1] + 1):
        for first, *others in combinations(range(vertices.shape[1]), size):
            start, edges = vertices[:, first, None], vertices[:, others] - vertices[:, first, None]
            steps = -start @ np.linalg.pinv(edges)
            is_inside = (steps.min(axis=(1, 2)) >= 0) & (steps.sum(axis=(1, 2)) <= 1)
            feet = np.linalg.norm(start + steps @ edges, axis=(1, 2))
            distances = np.where(is_inside, np.minimum(distances, feet), distances)
    return distances


def as_refinement(
    coarse: Cells, points: np.ndarray, cells: np.ndarray
) -> tuple[Mesh, np.ndarray] | None:
    """Rebuild rank 0's `points` and `cells` as a refinement of the `coarse` cells. Collective.

    Returns:
        The mesh, which is the coarse one if no cell is refined, and the row in `cells` of each of
        its owned and ghost cells. None if the cells do not tile the coarse ones.
    """
    comm, (all_points, all_cells) = coarse.comm, coarse.comm.bcast((points, cells))
    element, dim = element_of(coarse.mesh), coarse.dim
    if all_points.shape[1] != dim or all_cells.shape[1] != element.dim:
        return None
    middle = element.tabulate(0, np.full((1, dim), 1 / (dim + 1))).ravel()
    parents, owners = _containing_cells(coarse, middle @ all_points[all_cells])
    local_rows = np.flatnonzero(owners == comm.rank)
    if (owners == comm.size).any():
        return None
    local_parents, nodes = parents[local_rows], all_points[all_cells[local_rows]]
    if global_any(comm, not _tile_parents(coarse, local_parents, nodes)):
        return None

    unrefined = coarse.mesh.geometry.x[geometry_dofmap(coarse.mesh.geometry)[local_parents], :dim]
    if not global_any(comm, unrefined != nodes):
        cell_map = coarse.mesh.topology.index_map(dim)
        rows = with_ghosts(cell_map, local_rows[np.argsort(local_parents)])
        return coarse.mesh, rows.astype(np.int64)
    mesh = build_mesh(comm, points, cells, owners, element.lagrange_variant)
    rows = np.array(mesh.topology.original_cell_index)
    hats = _coordinates(coarse, parents[rows], all_points[all_cells[rows, : dim + 1]])
    if element.degree > 1:
        first = straight_mesh(coarse.mesh).geometry
        set_straight_cells(mesh, hats @ first.x[geometry_dofmap(first)[parents[rows]], :dim])
    heights = np.abs(hats)
    parent_sides = find_parent_sides(heights <= _ON_SIDE * heights.max(axis=1, keepdims=True))
    numbers = parents[rows] + global_offset(comm, coarse.count)
    PARENT_CELLS[mesh] = ParentCells(
        mesh.comm, coarse.mesh.ufl_domain().ufl_id(), numbers, parent_sides
    )
    return mesh, rows


def _containing_cells(cells: Cells, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the cell in which it lies deepest, and that cell's rank or `comm.size`."""
    comm, tree, tolerance = cells.comm, cells.tree, cells.tolerance
    parents, depths = np.zeros(len(points), dtype=np.int64), np.full(len(points), -np.inf)
    for chunk in chunks(len(points) if cells.count else 0, 100_000):
        found = geometry.compute_collisions_points(
            tree, np.pad(points[chunk], ((0, 0), (0, 3 - cells.dim)))
        )
        point_rows = np.repeat(np.arange(chunk.start, chunk.stop), np.diff(found.offsets))
        candidates = found.array
        hats = _coordinates(cells, candidates, points[point_rows, None])[:, 0]
        slopes = np.linalg.norm(
            barycentric_gradients(cells.dim) @ cells.inverses[candidates], axis=2
        )
        least = np.where((hats > -tolerance * slopes).all(axis=1), hats.min(axis=1), -np.inf)
        np.maximum.at(depths, point_rows, least)
        best = least == depths[point_rows]
        parents[point_rows[best]] = candidates[best]
    deepest = depths.copy()
    comm.Allreduce(MPI.IN_PLACE, deepest, MPI.MAX)
    is_here = (depths == deepest) & (depths > -np.inf)
    owners = np.where(is_here, comm.rank, comm.size).astype(np.int32)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    return parents, owners


def _coordinates(coarse: Cells, parents: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates (n, points, dim + 1) of `points` (n, points, dim)."""
    corners = coarse.mesh.geometry.x[coarse.nodes[parents], : coarse.dim]
    # From the nearest corner, since cells at a singularity may be below the round-off of the rest.
    nearest = np.abs(corners - points[:, :1]).sum(axis=2).argmin(axis=1)
    offsets = points - corners[np.arange(len(parents)), nearest, None]
    slopes = barycentric_gradients(coarse.dim) @ coarse.inverses[parents]
    hats = np.eye(coarse.dim + 1)[nearest, None] + offsets @ slopes.transpose(0, 2, 1)
    if len(rows := np.flatnonzero(np.isin(parents, coarse.mapping.curved))):
        hats[rows] = _inverted(coarse, parents[rows], points[rows], slopes[rows])
    return hats


def _inverted(
    cells: Cells, where: np.ndarray, points: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """`_coordinates` in curved cells, by Newton's method. Far outside they are extrapolated."""
    hats = np.full((*points.shape[:2], cells.dim + 1), 1 / (cells.dim + 1))
    for _ in range(_NEWTON_STEPS):
        # Outside the cell, its map may fold.
        near = hats.clip(-_MARGIN, 1 + _MARGIN)
        near /= near.sum(axis=2, keepdims=True)
        misses = points - cells.mapping.positions(where, near)[..., : cells.dim]
        jacobians = cells.mapping.at(where, near).jacobians
        hats = near + np.linalg.solve(jacobians, misses[..., None])[..., 0] @ slopes.swapaxes(1, 2)
    return hats


def _tile_parents(coarse: Cells, parents: np.ndarray, nodes: np.ndarray) -> bool:
    """Whether the cells with these `nodes` stay within their parents and leave no gap."""
    coordinates = _coordinates(coarse, parents, nodes[:, : coarse.dim + 1])
    hats = barycentric(element_of(coarse.mesh).points) @ coordinates
    misses = np.abs(coarse.mapping.positions(parents, hats)[..., : coarse.dim] - nodes)
    shares = np.abs(np.linalg.det(coordinates))
    covered = np.bincount(parents, shares, minlength=coarse.count)
    reach = np.abs(coarse.mesh.geometry.x[coarse.nodes]).max(axis=(1, 2))
    roundoff = 1e-9 + 1e-14 * reach * np.abs(coarse.inverses).max(axis=(1, 2))
    inside = coordinates.min(axis=(1, 2)) >= -roundoff[parents]
    inside &= misses.max(axis=(1, 2)) <= 1e-9 * reach[parents]
    return bool(inside.all() and np.all(np.abs(covered - 1) <= roundoff))
