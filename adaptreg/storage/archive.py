"""Write and read named values in one file.

A value is None, a number, text, an array that all ranks have, a `Function`, a `Domain`, a
`Cellwise` array, one of the `records` such as a `Result`, or a list, tuple or dict of values.
"""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from mpi4py import MPI

from dolfinx import fem

from adaptreg.domain.parts import Domain
from adaptreg.errors import InputError
from adaptreg.result import Result
from adaptreg.storage.container import damaged, read_bundle, write_bundle
from adaptreg.storage.packing import pack
from adaptreg.storage.unpacking import LOADED, unpack


def write(path: str | PathLike[str], values: Mapping[str, Any], comm: MPI.Comm) -> None:
    """Replace the file in one step. `load` opens the value named "result". Collective."""
    write_bundle(path, pack(dict(values), comm), comm)


def read(
    path: str | PathLike[str], comm: MPI.Comm, *, onto: Domain | None = None, name: str = "path"
) -> dict[str, Any]:
    """The values in a file. Collective.

    With `onto`, what was on that domain's mesh comes back on that very mesh, and what was on a
    mesh cut from it comes back as if a solve had just cut it. Any other mesh is an error about
    the argument of this `name`.
    """
    bundle = read_bundle(path, comm)
    try:
        return dict(unpack(bundle, comm, onto, name))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def adopted[T](value: T, domain: Domain, name: str, *, loaded: bool = False) -> T:
    """A loaded `Result` or `Function`, as `read` gives it `onto` a domain. Collective.

    Anything else is returned as it is, unless it is to be treated as if it were `loaded`.
    """
    u = value.u if isinstance(value, Result) else value
    if not isinstance(u, fem.Function):
        return value
    mesh, comm = u.function_space.mesh, domain.mesh.comm
    if mesh is domain.mesh or not (loaded or mesh in LOADED):
        return value
    if MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"{name} was loaded on other ranks than the problem's. Pass load its comm."
        )
    return unpack(pack(value, comm), comm, domain, name)
