"""Recognize a saved mesh as a refinement of a domain, by its geometry alone."""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from adaptreg.common.halo import global_offset
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import global_any, with_ghosts
from adaptreg.mesh.domain import build_mesh
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import barycentric_gradients
from adaptreg.mesh.transfer import PARENT_CELLS, ParentCells

# A vertex is on a side of its parent if it is nearer to it than this share of its cell's height.
_ON_SIDE = 1e-3


def as_refinement(
    coarse: Cells, points: np.ndarray, cells: np.ndarray
) -> tuple[Mesh, np.ndarray] | None:
    """Rank 0's mesh as a solve would have refined it from the `coarse` cells. Collective.

    Returns:
        The mesh, which is the coarse one if no cell is refined, and the given row of each of its
        owned and ghost cells. None if the cells do not fill the coarse ones.
    """
    comm, (everywhere, all_cells) = coarse.comm, coarse.comm.bcast((points, cells))
    if everywhere.shape[1] != coarse.dim:
        return None
    parents, depths = np.zeros(len(all_cells), dtype=np.int64), np.full(len(all_cells), -np.inf)
    owned_cells = np.arange(coarse.count, dtype=np.int32)
    tree = geometry.bb_tree(coarse.mesh, coarse.dim, padding=0.0, entities=owned_cells)
    for chunk in chunks(len(all_cells) if coarse.count else 0, 100_000):
        _locate(
            coarse, tree, everywhere[all_cells[chunk]].mean(axis=1), parents[chunk], depths[chunk]
        )
    deepest = depths.copy()
    comm.Allreduce(MPI.IN_PLACE, deepest, MPI.MAX)
    owners = np.where(depths == deepest, comm.rank, comm.size).astype(np.int32)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    local_rows = np.flatnonzero(owners == comm.rank)
    if np.isinf(deepest).any():
        return None
    if global_any(
        comm, not _tile_parents(coarse, parents[local_rows], everywhere[all_cells[local_rows]])
    ):
        return None

    unrefined = coarse.mesh.geometry.x[coarse.nodes[parents[local_rows]], : coarse.dim]
    if not global_any(comm, unrefined != everywhere[all_cells[local_rows]]):
        rows = with_ghosts(
            coarse.mesh.topology.index_map(coarse.dim), local_rows[np.argsort(parents[local_rows])]
        )
        return coarse.mesh, rows.astype(np.int64)
    mesh = build_mesh(comm, points, cells, owners)
    rows = np.array(mesh.topology.original_cell_index)
    heights = np.abs(_coordinates(coarse, parents[rows], everywhere[all_cells[rows]]))
    near = heights <= _ON_SIDE * heights.max(axis=1, keepdims=True)
    # The side opposite a vertex lies on the parent's side i if all the other vertices do.
    lies = near.sum(axis=1, keepdims=True) - near == coarse.dim
    parent_sides = np.where(lies.any(axis=2), lies.argmax(axis=2), -1).astype(np.int8)
    numbers = parents[rows] + global_offset(comm, coarse.count)
    PARENT_CELLS[mesh] = ParentCells(
        mesh.comm, coarse.mesh.ufl_domain().ufl_id(), numbers, parent_sides
    )
    return mesh, rows


def _locate(
    coarse: Cells,
    tree: geometry.BoundingBoxTree,
    midpoints: np.ndarray,
    parents: np.ndarray,
    depths: np.ndarray,
) -> None:
    """Note the cell that each midpoint is deepest in, and its least coordinate there."""
    found = geometry.compute_collisions_points(
        tree, np.pad(midpoints, ((0, 0), (0, 3 - coarse.dim)))
    )
    asking, candidates = np.repeat(np.arange(len(midpoints)), np.diff(found.offsets)), found.array
    least = _coordinates(coarse, candidates, midpoints[asking, None])[:, 0].min(axis=1)
    np.maximum.at(depths, asking, least)
    best = least == depths[asking]
    parents[asking[best]] = candidates[best]


def _coordinates(coarse: Cells, parents: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates (n, points, dim + 1) of `points` (n, points, dim)."""
    corners = coarse.mesh.geometry.x[coarse.nodes[parents], : coarse.dim]
    # From the nearest corner, since cells at a singularity may be below the round-off of the rest.
    nearest = np.abs(corners - points[:, :1]).sum(axis=2).argmin(axis=1)
    offsets = points - corners[np.arange(len(parents)), nearest, None]
    slopes = barycentric_gradients(coarse.dim) @ coarse.inverses[parents]
    return np.eye(coarse.dim + 1)[nearest, None] + offsets @ slopes.transpose(0, 2, 1)


def _tile_parents(coarse: Cells, parents: np.ndarray, corners: np.ndarray) -> bool:
    """Whether the cells with these `corners` stay within their parents and leave no gap."""
    coordinates = _coordinates(coarse, parents, corners)
    shares = np.abs(np.linalg.det(coordinates))
    covered = np.bincount(parents, shares, minlength=coarse.count)
    reach = np.abs(coarse.mesh.geometry.x[coarse.nodes]).max(axis=(1, 2))
    roundoff = 1e-9 + 1e-14 * reach * np.abs(coarse.inverses).max(axis=(1, 2))
    inside = coordinates.min(axis=(1, 2)) >= -roundoff[parents]
    return bool(inside.all() and np.all(np.abs(covered - 1) <= roundoff))
