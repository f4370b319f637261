"""Files for ParaView."""

from os import PathLike
from pathlib import Path

from dolfinx import fem, io

from adaptreg.errors import InputError
from adaptreg.parallel import together


def write_pvd(
    path: str | PathLike[str], u: fem.Function, flux: fem.Function, indicators: fem.Function
) -> None:
    """Write `u` at its own degree, and the others with one value for each cell. Collective."""
    mesh, target = u.function_space.mesh, Path(path)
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
    at_midpoints = fem.Function(fem.functionspace(mesh, ("DG", 0, flux.ufl_shape)), name="flux")
    at_midpoints.interpolate(flux)
    with io.VTKFile(mesh.comm, target, "w") as file:
        file.write_function([u, at_midpoints, indicators])
