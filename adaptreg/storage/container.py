"""The file: a ZIP archive of a JSON index and NumPy arrays. docs/files.md defines the format."""

import json
import zipfile
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from adaptreg.errors import InputError
from adaptreg.files import existing, replacing
from adaptreg.parallel import together
from adaptreg.storage.schema import FORMAT, VERSION

_INDEX = "index.json"


@dataclass(frozen=True)
class Bundle:
    """The `index`, which all ranks have, and the `arrays` that it names, which rank 0 has."""

    index: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_bundle(path: Any, bundle: Bundle, comm: MPI.Comm) -> None:
    """Replace the file in one step. It is there on all ranks afterwards. Collective."""
    with together(comm):
        if comm.rank == 0:
            index = json.dumps({"format": FORMAT, "version": VERSION} | bundle.index)
            with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_INDEX), index, zipfile.ZIP_DEFLATED)
                for name, array in bundle.arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)


def read_bundle(path: Any, comm: MPI.Comm) -> Bundle:
    """The contents of a file, with their checksums verified. Collective."""
    bundle = Bundle({}, {})
    with together(comm):
        if comm.rank == 0:
            bundle = _read(path)
    return Bundle(comm.bcast(bundle.index), bundle.arrays)


def damaged(path: Any, error: Exception) -> InputError:
    """The error for a file of ours that cannot be made sense of."""
    return InputError(
        f"path: {str(path)!r} is truncated or damaged ({type(error).__name__}: {error}). "
        "Copy or save it again."
    )


def _read(path: Any) -> Bundle:
    file, name = existing(path), repr(str(path))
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
        raise damaged(path, error) from error
