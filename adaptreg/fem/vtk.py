"""Files for ParaView."""

import os
import shutil
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix
from dolfinx import fem, io

from adaptreg.common.compatibility import coordinate_map
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.common.paths import as_path, check_target, draft_beside, flush, publish, writing

type _Series = Mapping[float, tuple[fem.Function, Sequence[fem.Function | None]]]


def write_pvd(path: str | PathLike[str], series: _Series) -> None:
    """For each time, write u at its own degree and others with one value a cell. Collective.

    Each time may have its own mesh. No file is replaced before all new ones are complete.
    """
    mesh, target = next(iter(series.values()))[0].function_space.mesh, as_path(path)
    target = target if target.suffix else target.with_suffix(".pvd")
    if target.suffix != ".pvd":
        raise InputError(f"path must end in '.pvd', which ParaView opens, not {target.suffix!r}.")
    comm, folder = mesh.comm, mesh.comm.bcast(draft_beside(target.with_suffix("")))
    # DOLFINx cuts the names of the pieces at their last dot, so that all times would share one.
    draft = folder / f"{target.stem.replace('.', '-dot-')}.pvd"
    try:
        with collective_errors(comm), writing(path):
            if comm.rank == 0:
                check_target(target)
                folder.mkdir(0o700)
        _write_series(comm, draft, series)
        comm.barrier()
        with collective_errors(comm), writing(path):
            if comm.rank == 0:
                for piece in _checked_pieces(draft):
                    publish(piece, target.with_name(piece.name))
                publish(draft, Path(os.path.realpath(target)))
    finally:
        if comm.rank == 0:
            shutil.rmtree(folder, ignore_errors=True)
    comm.barrier()


def _write_series(comm: MPI.Comm, path: Path, series: _Series) -> None:
    # DOLFINx writes the file once more when it is destroyed, so it must not outlive this call.
    file = io.VTKFile(comm, path, "w")
    try:
        for time, (u, others) in sorted(series.items()):
            cellwise = [_broken(other, 0) for other in others if other is not None]
            file.write_function([_nodal(u), *cellwise], time)
        file.close()
    finally:
        del file


def _checked_pieces(file: Path) -> list[Path]:
    """The files that `file` lists, directly or not, checked since DOLFINx ignores failed writes."""
    flush(file)
    with file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - 32, 0))
        if not stream.read().rstrip().endswith(b"</VTKFile>"):
            raise OSError(f"{file.name} is incomplete, so the disk may be full")
    if file.suffix == ".vtu":
        return []
    names = (node.get("file") or node.get("Source") for node in ElementTree.parse(file).iter())
    listed = [file.parent / name for name in names if name]
    return [piece for inner in listed for piece in (*_checked_pieces(inner), inner)]


def _nodal(u: fem.Function) -> fem.Function:
    """`u` as a Lagrange function of at least the geometry's degree, since VTK has no others."""
    element = u.function_space.element.basix_element
    degree = max(element.degree, coordinate_map(u.function_space.mesh.geometry).degree)
    is_nodal = element.family == basix.ElementFamily.P and degree == element.degree
    return u if is_nodal else _broken(u, degree)


def _broken(function: fem.Function, degree: int) -> fem.Function:
    space = fem.functionspace(function.function_space.mesh, ("DG", degree, function.ufl_shape))
    broken = fem.Function(space, name=function.name)
    broken.interpolate(function)
    broken.x.scatter_forward()
    return broken
