"""Read a mesh file with its names, and check its cells."""

import io
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import combinations
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dolfinx_mesh
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, warn
from adaptreg.common.paths import existing_file
from adaptreg.io.formats.raw_mesh import MeshFileError, RawMesh, incomplete, is_simplex, without_bom
from adaptreg.mesh.domain import Domain, Parts, build_mesh, cells_of, parts_of
from adaptreg.mesh.geometry import describe_point

_ROUND_OFF = 4 * np.finfo(float).eps
_CURVED = (
    "has curved cells of higher order. They are straightened: only their corners are kept, and "
    "bounds hold for the domain that the straight cells make up."
)
_FORMATS = {".msh": "Gmsh", ".xdmf": "XDMF", ".xmf": "XDMF", ".vtu": "VTU", ".inp": "Abaqus"}


@dataclass(frozen=True)
class CheckedMesh:
    """A mesh. Each part is an array of the points of its cells or facets."""

    points: np.ndarray
    cells: np.ndarray
    regions: Parts
    boundaries: Parts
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


def checked_mesh(raw: RawMesh) -> CheckedMesh:
    """The cells of the highest dimension, with their points and parts."""
    dim = max((block.dim for block in raw.blocks if len(block)), default=0)
    if dim == 0:
        raise MeshFileError("has no cells. Generate the mesh before saving it.")
    blocks = [block for block in raw.blocks if block.dim == dim and len(block)]
    if others := [block for block in blocks if not is_simplex(block)]:
        kinds = {block.type.lower().removeprefix("vtk_lagrange_") for block in others}
        names = sorted({"quadrilateral" if kind.startswith("quad") else kind for kind in kinds})
        raise MeshFileError(
            f"has {sum(map(len, others)):,} {' and '.join(names)} cells. Mesh with intervals, "
            "triangles or tetrahedra only."
        )
    cells = np.vstack([block.data[:, : dim + 1] for block in blocks]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= len(raw.points):
        raise MeshFileError("has cells on nodes that it does not define. Export it again.")
    # Some formats repeat a cell for each group that it is in.
    cells = cells[np.sort(distinct(cells)[0])]
    used = np.unique(cells)
    numbers = np.full(len(raw.points), -1, dtype=np.int64)
    numbers[used] = np.arange(len(used))
    points, cells = _flatten(raw.points[used].astype(np.float64), dim), numbers[cells]
    _check_volumes(points[cells])
    outside = _outer_facets(points, cells)

    def parts(of: int) -> Parts:
        empty = np.zeros((0, of + 1), dtype=np.int64)
        listed = {
            part: numbers[np.vstack([empty, *pieces]).astype(np.int64)]
            for part, pieces in raw.groups[of].items()
        }
        return {part: rows[(rows >= 0).all(axis=1)] for part, rows in listed.items()}

    regions, boundaries = parts(dim), parts(dim - 1)
    for name, nodes in raw.node_sets.items():
        facets = outside[np.isin(outside, numbers[nodes]).all(axis=1)]
        # Programs also list the nodes of each region, under its name.
        is_region = name in regions and np.isin(regions[name], numbers[nodes]).all()
        if len(facets) and not is_region:
            boundaries.setdefault(name, facets)
    straightened = any(block.data.shape[1] > dim + 1 for block in blocks)
    return CheckedMesh(points, cells, regions, boundaries, raw.warnings + [_CURVED] * straightened)


def distinct(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each set of corners, and how many rows have it."""
    corners = np.sort(simplices, axis=1)
    order = np.lexsort(corners.T)
    starts = np.flatnonzero(np.diff(corners[order], axis=0, prepend=-1).any(axis=1))
    return order[starts], np.diff(starts, append=len(order))


def _flatten(points: np.ndarray, dim: int) -> np.ndarray:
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
    return np.ascontiguousarray(points[:, np.sort(by_extent[:dim])])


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


def _outer_facets(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The corners of the facets that have one cell. None may have three."""
    dim = cells.shape[1] - 1
    facets = cells[:, list(combinations(range(dim + 1), dim))].reshape(-1, dim)
    first, counts = distinct(facets)
    if counts.max() > 2:
        place = describe_point(points[facets[first[counts.argmax()]]].mean(axis=0))
        raise MeshFileError(f"has cells that overlap or branch at {place}. Mesh the domain again.")
    return facets[first[counts == 1]]


def read_mesh(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """Read a Gmsh, XDMF, VTU or Abaqus file of intervals, triangles or tetrahedra.

    Its groups of cells become regions and its groups of facets boundaries, by name and by number.
    A flat mesh loses the coordinates that do not vary. Cells of higher order are straightened,
    with a warning.

    Raises:
        InputError: If the file is damaged, has other cells or a cell without volume, is a surface
            in space, or claims more than 100 million nodes or cells.

    Note:
        Collective. Rank 0 reads the file.
    """
    checked = None
    with collective_errors(comm):
        if comm.rank == 0:
            checked = _parse(existing_file(path))
    outline = comm.bcast(checked and checked.emptied())
    checked = checked or outline
    for warning in checked.warnings:
        warn(comm, f"{str(path)!r} {warning}")
    mesh = build_mesh(comm, checked.points, checked.cells)
    domain = Domain(mesh)
    cells, (regions, boundaries) = cells_of(domain), parts_of(domain)
    for part, rows in checked.regions.items():
        found = _find(mesh, cells.dim, rows)
        regions[part] = found[found < cells.count]
    for part, rows in checked.boundaries.items():
        boundaries[part] = cells.sides_of(_find(mesh, cells.dim - 1, rows))
    return domain


def _find(mesh: dolfinx_mesh.Mesh, dim: int, rows: np.ndarray) -> np.ndarray:
    """This rank's entities among those that rank 0 gives by their points."""
    local, values = distribute_entity_data(mesh, dim, rows, np.ones(len(rows), np.int32))
    mesh.topology.create_connectivity(dim, 0)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities = adjacencylist(local.astype(np.int32))
    return np.array(dolfinx_mesh.meshtags_from_entities(mesh, dim, entities, values).indices)


def _parse(path: Path) -> CheckedMesh:
    kind = _FORMATS.get(path.suffix.lower())
    try:
        data = without_bom(path.read_bytes())
        if kind is None and not data.lstrip().startswith((b"$MeshFormat", b"$Comments")):
            raise MeshFileError(f"is no mesh file of a known kind: {', '.join(_FORMATS)}.")
        kind = kind or "Gmsh"
        # The parsers take long to import, and meshio prints remarks on data that is not used.
        with redirect_stderr(io.StringIO()):
            parser = import_module(f"adaptreg.io.formats.{kind.lower()}")
            return checked_mesh(parser.read(path, data))
    except MeshFileError as refusal:
        raise InputError(f"path: {str(path)!r} {refusal}") from None
    except (PermissionError, ImportError) as error:
        raise InputError(f"path: cannot read {str(path)!r} ({error}).") from error
    except Exception as error:
        # Parsers meet a damaged file with any exception, and the other ranks must hear of it.
        cause = incomplete(kind or "mesh", f"{type(error).__name__}, {str(error)[:200]}")
        raise InputError(f"path: {str(path)!r} {cause}") from error
