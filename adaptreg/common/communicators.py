"""Notice that MPI's communicators run out, before DOLFINx aborts the program for want of one."""

import gc

from mpi4py import MPI

from adaptreg.common.errors import InputError

# More than one mesh takes at its peak, with its solvers, its result and a picture of that.
_RESERVE = 100


class OutOfCommunicators(InputError):
    """Too few MPI communicators are left for another mesh."""


def check_communicators(comm: MPI.Comm) -> None:
    """Raise `OutOfCommunicators` on all ranks unless there is a reserve. Collective."""
    if _has_reserve(comm):
        return
    # Dropped meshes hold their communicators until their reference cycles are collected.
    gc.collect()
    if not _has_reserve(comm):
        raise OutOfCommunicators(
            "MPI's communicators are about to run out, since each result or snapshot on a mesh of "
            "its own holds several. Keep ar.pack(result), which holds none, in place of each "
            "result, or ask for fewer times."
        )


def _has_reserve(comm: MPI.Comm) -> bool:
    # MPI cannot report how many are left. A duplication fails on all ranks or on none.
    copies: list[MPI.Comm] = []
    handler = comm.Get_errhandler()
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        while len(copies) < _RESERVE:
            copies.append(comm.Dup())
    except MPI.Exception:
        return False
    finally:
        comm.Set_errhandler(handler)
        handler.Free()
        for copy in copies:
            copy.Free()
    return True
