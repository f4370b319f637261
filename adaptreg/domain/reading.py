"""Read a Gmsh file, with its physical groups."""

from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import ufl
from dolfinx import io
from dolfinx import mesh as dolfinx_mesh
from dolfinx.graph import adjacencylist

from adaptreg.domain.parts import Domain, Part, cells_of, parts_of
from adaptreg.domain.simplex import CELL_TYPES
from adaptreg.errors import InputError
from adaptreg.parallel import together

_SIMPLICES = ("vertex", "line", "triangle", "tetra")
_Groups = dict[Part, np.ndarray]


@dataclass(frozen=True)
class _Contents:
    """A mesh file. Each group is an array of the points of its cells or facets."""

    points: np.ndarray
    cells: np.ndarray
    regions: _Groups = field(default_factory=dict)
    boundaries: _Groups = field(default_factory=dict)

    def emptied(self) -> "_Contents":
        return replace(
            self,
            points=self.points[:0],
            cells=self.cells[:0],
            regions={part: rows[:0] for part, rows in self.regions.items()},
            boundaries={part: rows[:0] for part, rows in self.boundaries.items()},
        )


def read_mesh(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Read a Gmsh file (2.2 or 4.1, ASCII or binary) of intervals, triangles or tetrahedra.

    Physical groups become regions and boundaries, by name and by number. A flat mesh loses the
    coordinates that do not vary.

    Note:
        Collective. Rank 0 reads the file.
    """
    contents = None
    with together(comm):
        if comm.rank == 0:
            contents = _parse(path)
    outline = comm.bcast(contents and contents.emptied())
    contents = contents or outline
    dim = contents.points.shape[1]
    element = basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,))
    # Ghost cells let users integrate over interior facets.
    partitioner = dolfinx_mesh.create_cell_partitioner(dolfinx_mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx_mesh.create_mesh(
        comm, contents.cells, ufl.Mesh(element), contents.points, partitioner
    )
    domain = Domain(mesh)
    cells, (regions, boundaries) = cells_of(domain), parts_of(domain)
    for part, rows in contents.regions.items():
        found = _find(mesh, dim, rows)
        regions[part] = found[found < cells.count]
    for part, rows in contents.boundaries.items():
        boundaries[part] = cells.sides_of(_find(mesh, dim - 1, rows))
    return domain


def _find(mesh: dolfinx_mesh.Mesh, dim: int, rows: np.ndarray) -> np.ndarray:
    """This rank's entities among those that rank 0 gives by their points."""
    local, values = io.distribute_entity_data(mesh, dim, rows, np.ones(len(rows), np.int32))
    mesh.topology.create_connectivity(dim, 0)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities = adjacencylist(local.astype(np.int32))
    return np.array(dolfinx_mesh.meshtags_from_entities(mesh, dim, entities, values).indices)


def _parse(path: Any) -> _Contents:
    if not isinstance(path, str | PathLike):
        raise InputError(f"path must be the name of a Gmsh file, not {type(path).__name__}.")
    name = repr(str(path))
    if not Path(path).is_file():
        raise InputError(f"path: there is no file {name}.")
    try:
        file = meshio.gmsh.read(path)
    except Exception as error:
        raise InputError(
            f"path: {name} is not a complete Gmsh file ({type(error).__name__}: {error}). "
            "Save it in format 2.2 or 4.1, without Mesh.SaveAll."
        ) from error
    dim = max((block.dim for block in file.cells), default=0)
    if dim == 0:
        raise InputError(f"path: {name} has no cells. Generate the mesh before saving it.")
    others = {block.type for block in file.cells if block.dim == dim} - {_SIMPLICES[dim]}
    if others:
        kinds = ", ".join(sorted(others)).replace("quad", "quadrilateral")
        raise InputError(
            f"path: {name} has {kinds} cells. Mesh with intervals, triangles or tetrahedra of "
            "first order."
        )
    # Format 2.2 repeats a cell for each group that it is in.
    cells = np.vstack([block.data for block in file.cells if block.dim == dim])
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used = np.unique(cells)
    numbers = np.full(len(file.points), -1, dtype=np.int64)
    numbers[used] = np.arange(len(used))
    groups = [
        {
            part: numbers[rows][(numbers[rows] >= 0).all(axis=1)]
            for part, rows in _groups(file, group_dim).items()
        }
        for group_dim in (dim, dim - 1)
    ]
    return _Contents(_flatten(file.points[used], dim, name), numbers[cells], *groups)


def _groups(file: meshio.Mesh, dim: int) -> _Groups:
    blocks = [(i, b.data) for i, b in enumerate(file.cells) if b.type == _SIMPLICES[dim]]
    physical = file.cell_data.get("gmsh:physical")
    if not blocks or not physical:
        return {}
    rows = np.vstack([data for _, data in blocks])
    tags = np.concatenate([physical[i] for i, _ in blocks])
    groups: _Groups = {int(tag): rows[tags == tag] for tag in np.unique(tags[tags != 0])}
    for name, (tag, group_dim) in file.field_data.items():
        if group_dim == dim:
            # In format 4.1 the tags give only an entity's first group, the sets give all.
            if name in file.cell_sets:
                members = file.cell_sets[name]
                groups[int(tag)] = np.vstack([data[members[i]] for i, data in blocks])
            groups[name] = groups.setdefault(int(tag), rows[:0])
    return groups


def _flatten(points: np.ndarray, dim: int, name: str) -> np.ndarray:
    if not np.isfinite(points).all():
        raise InputError(f"path: {name} has coordinates that are not finite.")
    extents = np.ptp(points, axis=0)
    by_extent = np.argsort(-extents, kind="stable")
    if np.any(extents[by_extent[dim:]] > 1e-10 * extents.max()):
        raise InputError(
            f"path: {name} is a curve or surface that does not lie along the axes. If it bounds "
            "a body, put the body in a physical group and mesh it too."
        )
    return np.ascontiguousarray(points[:, np.sort(by_extent[:dim])], dtype=np.float64)
