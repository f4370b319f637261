"""Read a mesh file, with its names."""

import io
from contextlib import redirect_stderr
from importlib import import_module
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dolfinx_mesh
from dolfinx.graph import adjacencylist
from dolfinx.io import distribute_entity_data

from adaptreg.domain.building import build_mesh
from adaptreg.domain.contents import Contents, contents_of
from adaptreg.domain.formats.listing import Refusal, incomplete, without_mark
from adaptreg.domain.parts import Domain, cells_of, parts_of
from adaptreg.errors import InputError
from adaptreg.files import existing
from adaptreg.parallel import together, warn

_FORMATS = {".msh": "Gmsh", ".xdmf": "XDMF", ".xmf": "XDMF", ".vtu": "VTU", ".inp": "Abaqus"}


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
    contents = None
    with together(comm):
        if comm.rank == 0:
            contents = _parse(existing(path))
    outline = comm.bcast(contents and contents.emptied())
    contents = contents or outline
    for remark in contents.remarks:
        warn(comm, f"{str(path)!r} {remark}")
    mesh = build_mesh(comm, contents.points, contents.cells)
    domain = Domain(mesh)
    cells, (regions, boundaries) = cells_of(domain), parts_of(domain)
    for part, rows in contents.regions.items():
        found = _find(mesh, cells.dim, rows)
        regions[part] = found[found < cells.count]
    for part, rows in contents.boundaries.items():
        boundaries[part] = cells.sides_of(_find(mesh, cells.dim - 1, rows))
    return domain


def _find(mesh: dolfinx_mesh.Mesh, dim: int, rows: np.ndarray) -> np.ndarray:
    """This rank's entities among those that rank 0 gives by their points."""
    local, values = distribute_entity_data(mesh, dim, rows, np.ones(len(rows), np.int32))
    mesh.topology.create_connectivity(dim, 0)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities = adjacencylist(local.astype(np.int32))
    return np.array(dolfinx_mesh.meshtags_from_entities(mesh, dim, entities, values).indices)


def _parse(path: Path) -> Contents:
    kind = _FORMATS.get(path.suffix.lower())
    try:
        data = without_mark(path.read_bytes())
        if kind is None and not data.lstrip().startswith((b"$MeshFormat", b"$Comments")):
            raise Refusal(f"is no mesh file of a known kind: {', '.join(_FORMATS)}.")
        kind = kind or "Gmsh"
        # The parsers take long to import, and meshio prints remarks on data that is not used.
        with redirect_stderr(io.StringIO()):
            parser = import_module(f"adaptreg.domain.formats.{kind.lower()}")
            return contents_of(parser.read(path, data))
    except Refusal as refusal:
        raise InputError(f"path: {str(path)!r} {refusal}") from None
    except (PermissionError, ImportError) as error:
        raise InputError(f"path: cannot read {str(path)!r} ({error}).") from error
    except Exception as error:
        # Parsers meet a damaged file with any exception, and the other ranks must hear of it.
        cause = incomplete(kind or "mesh", f"{type(error).__name__}, {str(error)[:200]}")
        raise InputError(f"path: {str(path)!r} {cause}") from error
