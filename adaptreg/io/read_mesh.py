"""Read a mesh file into a domain with its names."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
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
from adaptreg.io.formats.raw_mesh import MeshFileError, RawMesh, without_bom
from adaptreg.mesh.creation import build_mesh
from adaptreg.mesh.domain import Domain, cells_of, new_domain, parts_of

# The modules in `formats`, and their suffixes.
_SUFFIXES = {
    "gmsh": ".msh",
    "xdmf": ".xdmf .xmf",
    "vtu": ".vtu",
    "legacy_vtk": ".vtk",
    "abaqus": ".inp",
    "nastran": ".bdf .nas .fem",
    "medit": ".mesh .meshb",
    "tetgen": ".ele .node",
    "med": ".med",
    "exodus": ".e .exo .ex2 .exii .g .gen",
}
_FORMATS = {suffix: module for module, listed in _SUFFIXES.items() for suffix in listed.split()}


def read_mesh(
    path: str | PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    curved: bool = True,
    axisymmetric: bool | None = None,
    glue: bool = False,
) -> Domain:
    """Read a Gmsh, XDMF, VTK, Abaqus, Nastran, Medit, Triangle, TetGen, MED or Exodus file.

    Its groups of cells become regions and its groups of facets boundaries, by name and by number.
    Quadrilaterals, pyramids, prisms and hexahedra are split into simplices. A flat mesh loses the
    coordinates that do not vary.

    Args:
        path: The file. Its suffix gives the format.
        comm: The ranks that share the mesh.
        curved: Whether cells of higher order keep their shape. Otherwise only their corners count.
        axisymmetric: Whether `x[0]` is the radius of a body of revolution. By default it is if the
            file has axisymmetric elements.
        glue: Whether to merge nodes that coincide, which joins blocks that were meshed apart.

    Returns:
        The distributed mesh, with its regions and boundaries.

    Raises:
        InputError: If the file is damaged, has hanging nodes or a cell without volume, is a
            surface in space, or claims more than 100 million nodes or cells.

    Note:
        Collective. Rank 0 reads the file.
    """
    # SciPy's spatial search takes long to import.
    from adaptreg.io.checked_mesh import checked_mesh

    for name, flag in {"curved": curved, "axisymmetric": axisymmetric, "glue": glue}.items():
        if not isinstance(flag, bool | np.bool_) and (name, flag) != ("axisymmetric", None):
            raise InputError(f"{name} must be True or False, not {flag!r}.")
    checked = None
    with collective_errors(comm):
        if comm.rank == 0:
            with _as_input_errors(path):
                raw = _parse(existing_file(path))
                checked = checked_mesh(raw, curved=curved, axisymmetric=axisymmetric, glue=glue)
    outline = comm.bcast(checked and checked.emptied())
    checked = checked or outline
    for warning in checked.warnings:
        warn(comm, f"{str(path)!r} {warning}")
    mesh = build_mesh(comm, checked.points, checked.cells)
    domain = new_domain(mesh, axisymmetric=checked.axisymmetric)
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


def _parse(path: Path) -> RawMesh:
    data = without_bom(path.read_bytes())
    if b"\n" not in data and b"\0" not in data:
        data = data.replace(b"\r", b"\n")
    is_gmsh = data[:200].lstrip().startswith((b"$MeshFormat", b"$Comments"))
    module = "gmsh" if is_gmsh else _FORMATS.get(path.suffix.lower())
    if module is None:
        raise MeshFileError(f"is no mesh file of a known kind: {', '.join(_FORMATS)}.")
    return import_module(f"adaptreg.io.formats.{module}").read(path, data)


@contextmanager
def _as_input_errors(path: str | PathLike[str]) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MeshFileError as refusal:
        raise InputError(f"path: {str(path)!r} {refusal}") from None
    except (PermissionError, ImportError) as error:
        raise InputError(f"path: cannot read {str(path)!r} ({error}).") from error
    except Exception as error:
        # Parsers meet a damaged file with any exception, and the other ranks must hear of it.
        raise InputError(
            f"path: {str(path)!r} cannot be read ({type(error).__name__}, {str(error)[:200]}). "
            "It is damaged, or uses a part of its format that is not supported."
        ) from error
