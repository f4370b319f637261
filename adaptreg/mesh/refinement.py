"""Mark cells, refine them, and rebalance the ranks."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh

from adaptreg.common.compatibility import (
    cell_partitioner,
    coordinate_map,
    create_geometry,
    geometry_dofmap,
)
from adaptreg.common.halo import Halo, fetch, global_offset
from adaptreg.common.mpi import accumulate, global_indices, global_max, global_sum
from adaptreg.mesh.domain import Domain, cells_of, without_parts
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.mapping import element_of
from adaptreg.mesh.simplex import barycentric
from adaptreg.mesh.straight import curved_like, straight_mesh, with_geometry
from adaptreg.mesh.transfer import (
    ParentCells,
    Transfer,
    find_parent_sides,
    positions_in,
    record_parent_vertices,
)

# Cells that differ only by round-off are marked together, so that the partition has no effect.
_TIE, _INTERVALS = 1e-6, 512
# Rebalancing pays once a rank has this multiple of the mean, and this many cells more than it.
_MAX_IMBALANCE, _MIN_IMBALANCE_CELLS = 1.15, 1000


def mark_bulk(comm: MPI.Comm, squares: np.ndarray, fraction: float) -> np.ndarray:
    """The fewest cells, over all ranks, that hold `fraction` of the squared indicators.

    Dörfler's (1996) criterion. A search finds the threshold, so nothing is gathered.
    """
    ordered = np.sort(squares)
    tails = np.append(np.cumsum(ordered[::-1])[::-1], 0.0)
    wanted = fraction * global_sum(comm, tails[0]) * (1 - _TIE)
    high = global_max(comm, ordered)
    low = 1e-30 * high
    # Each pass narrows the threshold down to one of many intervals, with one reduction.
    while np.inf > high > low * (1 + 1e-3 * _TIE) > 0:
        trials = np.geomspace(low, high, _INTERVALS + 1)
        sums = comm.allreduce(tails[np.searchsorted(ordered, trials[1:-1])])
        enough = np.count_nonzero(sums >= wanted)
        low, high = trials[enough], trials[enough + 1]
    return np.flatnonzero(squares >= low * (1 - _TIE))


def refine(coarse: Domain, marked: np.ndarray | None = None, *, balance: bool = False) -> Transfer:
    """Refine the `marked` cells of this rank, or all cells uniformly. Collective.

    Children stay on their parent's rank, unless they are to `balance` the ranks.
    """
    old = cells_of(coarse)
    if old.mapping.degree > 1:
        return onto_curved(coarse, refine(straight_domain(coarse), marked, balance=balance))
    mesh, parents = _refine_mesh(old, marked)
    parents += global_offset(old.comm, old.count)
    if balance and is_imbalanced(mesh):
        mesh, origins = _repartitioned(mesh)
        parents = fetch(old.comm, parents, origins)
    halo = Halo(old.comm, old.count, parents)
    # New vertices are midpoints of edges, so that twice their coordinates are whole numbers.
    halves = np.rint(2 * positions_in(old, mesh, halo))
    digits = old.dim * (old.dim + 1)
    codes = halves.reshape(-1, digits) @ 3.0 ** np.arange(digits)
    # A table of all codes is faster than sorting them.
    examples = np.full(3**digits, -1)
    examples[codes := codes.astype(np.int32)] = np.arange(len(codes))
    first, kinds = examples[examples >= 0], (np.cumsum(examples >= 0) - 1)[codes]
    shapes = barycentric(halves[first] / 2)
    fine = without_parts(coarse, mesh)
    parent_sides = find_parent_sides(shapes == 0)[kinds]
    parent_cells = ParentCells(mesh.comm, old.mesh.ufl_domain().ufl_id(), parents, parent_sides)
    ends = np.stack([shapes.argmax(axis=2), old.dim - shapes[..., ::-1].argmax(axis=2)], axis=2)
    record_parent_vertices(old, cells_of(fine), halo, ends.astype(np.int8)[kinds])
    return Transfer(coarse, fine, parent_cells, (shapes[:, :, 1:], kinds))


def straight_domain(domain: Domain) -> Domain:
    """The domain on the `straight_mesh`, which is cheaper to refine. Collective."""
    return domain if cells_of(domain).mapping.degree == 1 else Domain(straight_mesh(domain.mesh))


def onto_curved(coarse: Domain, transfer: Transfer) -> Transfer:
    """The refinement of `coarse` that matches a `transfer` of its straight domain. Collective."""
    cells = cells_of(coarse)
    if cells.mapping.degree == 1:
        return transfer
    element, (shapes, kinds) = element_of(coarse.mesh), transfer.positions()
    points = (barycentric(element.points) @ shapes).reshape(-1, cells.dim)
    matrices = element.tabulate(0, points).reshape(-1, element.dim, element.dim)
    # A node that stays where it is keeps all its digits.
    matrices = np.where(np.abs(matrices - np.rint(matrices)) < 1e-15, np.rint(matrices), matrices)
    mesh = curved_like(transfer.domain.mesh, coarse.mesh, matrices, kinds, transfer.halo)
    parents = replace(transfer.parent_cells, root=coarse.mesh.ufl_domain().ufl_id())
    return Transfer(coarse, without_parts(coarse, mesh), parents, (shapes, kinds))


def is_refinable(cells: Cells) -> np.ndarray:
    """Which cells are far enough above the round-off of their coordinates to be refined.

    Collective.
    """
    geometry = straight_mesh(cells.mesh).geometry
    first_nodes = geometry_dofmap(geometry)[: cells.count, 0]
    reach = np.maximum.reduce(np.abs(geometry.x.T, order="C"))[first_nodes]
    return cells.diameters > np.maximum(1e-11 * reach, 1e-60)


def _refine_mesh(cells: Cells, marked: np.ndarray | None) -> tuple[dolfinx_mesh.Mesh, np.ndarray]:
    mesh, dim = cells.mesh, cells.dim
    mesh.topology.create_entities(1)
    if marked is None and dim > 1:
        fine = _with_flat_geometry(dolfinx_mesh.uniform_refine(mesh, partitioner=None))
        parents = np.arange(cells.count * 2**dim) // 2**dim
    else:
        edges = None
        if marked is not None:
            marked_edges = marked if dim == 1 else cells.entities(1)[marked]
            counts = accumulate(mesh.topology.index_map(1), marked_edges)
            edges = np.flatnonzero(counts).astype(np.int32)
        option = dolfinx_mesh.RefinementOption.parent_cell
        fine, found, _ = dolfinx_mesh.refine(mesh, edges, partitioner=None, option=option)
        parents = np.asarray(found, dtype=np.int64)
    # The parents are listed in the order in which the children were made, not numbered.
    index_map = fine.topology.index_map(dim)
    made = fine.topology.original_cell_index[: index_map.size_local] - index_map.local_range[0]
    return fine, parents[made]


def _with_flat_geometry(mesh: dolfinx_mesh.Mesh) -> dolfinx_mesh.Mesh:
    """Restore the geometric dimension, which DOLFINx 0.11's `uniform_refine` sets to 3."""
    old, dim = mesh.geometry, mesh.topology.dim
    x = np.ascontiguousarray(old.x[:, :dim])
    geometry = create_geometry(
        old.index_map(), geometry_dofmap(old), coordinate_map(old), x, old.input_global_indices
    )
    return with_geometry(mesh, geometry, mesh.ufl_domain().ufl_coordinate_element())


def is_imbalanced(mesh: Mesh) -> bool:
    """Whether the other ranks would wait long for the one with the most cells. Collective."""
    comm, count = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local
    mean = global_sum(comm, count) / comm.size
    return global_max(comm, count) > max(_MAX_IMBALANCE * mean, mean + _MIN_IMBALANCE_CELLS)


def _repartitioned(mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """The same mesh, repartitioned, and the old global number of each owned cell. Collective."""
    geometry, dim = mesh.geometry, mesh.topology.dim
    nodes, count = geometry.index_map(), mesh.topology.index_map(dim).size_local
    even = dolfinx_mesh.create_mesh(
        mesh.comm,
        global_indices(nodes)[geometry_dofmap(geometry)[:count]],
        ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
        np.ascontiguousarray(geometry.x[: nodes.size_local, :dim]),
        cell_partitioner(dolfinx_mesh.GhostMode.none),
    )
    return even, np.array(even.topology.original_cell_index)
