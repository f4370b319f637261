"""Save and load values in a ZIP archive of a JSON index and NumPy arrays (see docs/files.md).

A value is None, a number, text, an array that all ranks have, a `Function`, a `Domain`, a
`Cellwise` array, one of the `RECORDS` such as a `Result`, or a list, tuple or dict of values.
"""

import json
import zipfile
from collections import deque
from collections.abc import Iterator, Mapping
from io import BytesIO
from itertools import chain
from os import PathLike
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.common.paths import atomic_write, existing_file
from adaptreg.io.packing import PackedResult
from adaptreg.io.schema import FORMAT, VERSION, Bundle
from adaptreg.io.serialize import LOADED, StoredArray, deserialize, encode, serialize
from adaptreg.mesh.domain import Domain
from adaptreg.result import Result

_INDEX = "index.json"


def save(result: Result, path: str | PathLike[str]) -> None:
    """Write all of a result to one file, which later releases and any number of ranks can `load`.

    Args:
        result: The result of `solve` or `evolve`.
        path: The file. An existing one is replaced only once the new one is complete.

    Note:
        Collective. Rank 0 writes the file.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"result must be a Result, not {type(result).__name__}. Call save(result, path), and "
            "unpack a packed result first."
        )
    write(path, {"result": result}, result.domain.mesh.comm)


def load(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a result that `save` has written. The file holds only data, and runs no code.

    Args:
        path: The file.
        comm: The ranks over which the result is distributed.

    Raises:
        InputError: If the file is of another kind, damaged, or of a newer format.

    Note:
        Collective. Rank 0 reads the file.
    """
    result = read(path, comm).get("result")
    if not isinstance(result, Result):
        raise InputError(f"path: {str(path)!r} holds no result.")
    return result


def write(path: str | PathLike[str], values: Mapping[str, Any], comm: MPI.Comm) -> None:
    """Replace the file in one step. `load` opens the value named "result". Collective."""
    index, arrays = encode(dict(values), comm)
    members = {name: _npy(array) for name, array in arrays.items()}
    with collective_errors(comm):
        try:
            if comm.rank == 0:
                _write(path, json.dumps({"format": FORMAT} | index), members)
        finally:
            # The gathers are collective, so all ranks finish them even if the write has failed.
            deque(chain(*members.values()), maxlen=0)


def read(
    path: str | PathLike[str], comm: MPI.Comm, *, onto: Domain | None = None, name: str = "path"
) -> dict[str, Any]:
    """The values in a file. Collective.

    With `onto`, what was on that domain's mesh comes back on that very mesh, and what was on a
    mesh refined from it comes back as if a solve had just refined it. Any other mesh is an error
    about the argument of this `name`.
    """
    bundle = _read_bundle(path, comm)
    try:
        return dict(deserialize(bundle, comm, onto, name))
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise _damaged(path, error) from error


def onto_domain[T](value: T, domain: Domain, name: str, *, loaded: bool = False) -> T:
    """Move a loaded `Result` or `Function` onto a `domain`, as `read` does with `onto`. Collective.

    A packed result is refused, and anything else is returned as it is. With `loaded`, a value on
    any other mesh counts as loaded.
    """
    if isinstance(value, PackedResult):
        raise InputError(f"{name} is a packed result. Pass {name}.unpack() instead.")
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
    return deserialize(serialize(value, comm), comm, domain, name)


def _read_bundle(path: Any, comm: MPI.Comm) -> Bundle:
    """The contents of a file, with their checksums verified. Collective."""
    bundle = Bundle({}, {})
    with collective_errors(comm):
        if comm.rank == 0:
            bundle = _read(path)
    return Bundle(comm.bcast(bundle.index), bundle.arrays)


def _damaged(path: Any, error: Exception) -> InputError:
    """The error for a file that `save` has written but that cannot be decoded."""
    return InputError(
        f"path: {str(path)!r} is truncated or damaged ({type(error).__name__}: {error}). "
        "Copy or save it again."
    )


def _npy(array: StoredArray) -> Iterator[bytes]:
    """On rank 0 the array in NumPy's format, in pieces. Collective."""
    stream = BytesIO()
    if isinstance(array, np.ndarray):
        np.lib.format.write_array(stream, array, allow_pickle=False)
        yield stream.getvalue()
    else:
        header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
        np.lib.format.write_array_header_1_0(stream, header)
        yield stream.getvalue()
        yield from (piece.tobytes() for piece in array.pieces())


def _write(path: Any, index: str, members: Mapping[str, Iterator[bytes]]) -> None:
    with atomic_write(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_INDEX), index, zipfile.ZIP_DEFLATED)
        for name, pieces in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                member.writelines(pieces)


def _read(path: Any) -> Bundle:
    file, name = existing_file(path), repr(str(path))
    foreign = InputError(f"path: {name} was not written by adaptreg's save. Meshes need read_mesh.")
    try:
        with file.open("rb") as stream:
            if not b"PK".startswith(stream.read(2)):
                raise foreign
        with zipfile.ZipFile(file) as archive:
            index = json.loads(archive.read(_INDEX)) if _INDEX in archive.namelist() else None
            if not isinstance(index, dict) or index.get("format") != FORMAT:
                raise foreign
            if index["version"] > VERSION:
                raise InputError(
                    f"path: {name} has format version {index['version']}, from a newer adaptreg. "
                    f"This one reads up to version {VERSION}. Upgrade it."
                )
            arrays = {}
            for key in (key for key in archive.namelist() if key.endswith(".npy")):
                with archive.open(key) as member:
                    arrays[key[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                    # The checksum is compared at the member's end.
                    member.read()
            return Bundle(index, arrays)
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"path: cannot read {name} ({error}).") from error
    except Exception as error:
        raise _damaged(path, error) from error
