"""Keep a result for later."""

from os import PathLike

from mpi4py import MPI

from adaptreg.errors import InputError
from adaptreg.result import Result
from adaptreg.storage import archive


def save(result: Result, path: str | PathLike[str]) -> None:
    """Write all of a result to one file, which later releases and any number of ranks can `load`.

    A file that is there already is replaced only once the new one is complete.

    Note:
        Collective. Rank 0 writes the file.
    """
    if not isinstance(result, Result):
        raise InputError(
            f"result must be a Result, not {type(result).__name__}. Call save(result, path)."
        )
    archive.write(path, {"result": result}, result.domain.mesh.comm)


def load(path: str | PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Result:
    """Read a result that `save` has written. The file holds only data, and runs no code.

    Raises:
        InputError: If the file is of another kind, damaged, or of a newer format.

    Note:
        Collective. Rank 0 reads the file.
    """
    result = archive.read(path, comm).get("result")
    if not isinstance(result, Result):
        raise InputError(f"path: {str(path)!r} holds no result.")
    return result
