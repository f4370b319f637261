"""Files for ParaView."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from dolfinx import fem, io

from adaptreg.errors import InputError
from adaptreg.parallel import together


def write_pvd(
    path: str | PathLike[str],
    frames: Mapping[float, tuple[fem.Function, Sequence[fem.Function | None]]],
) -> None:
    """For each time, write u at its own degree and others with one value a cell. Collective."""
    mesh, target = next(iter(frames.values()))[0].function_space.mesh, Path(path)
    target = target if target.suffix else target.with_suffix(".pvd")
    with together(mesh.comm):
        if target.suffix != ".pvd":
            raise InputError(
                f"path must end in '.pvd', which ParaView opens, not {target.suffix!r}."
            )
        try:
            if mesh.comm.rank == 0:
                target.parent.mkdir(parents=True, exist_ok=True)
                target.touch()
        except OSError as error:
            raise InputError(f"path: cannot write {str(target)!r} ({error}).") from error
    with io.VTKFile(mesh.comm, target, "w") as file:
        for time, (u, others) in sorted(frames.items()):
            file.write_function([u, *(_at_midpoints(f) for f in others if f is not None)], time)


def _at_midpoints(function: fem.Function) -> fem.Function:
    space = fem.functionspace(function.function_space.mesh, ("DG", 0, function.ufl_shape))
    cellwise = fem.Function(space, name=function.name)
    cellwise.interpolate(function)
    return cellwise
