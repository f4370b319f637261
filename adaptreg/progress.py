"""Tell the user how a long run is going."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from adaptreg.control.history import Row

_LOGGER = logging.getLogger("adaptreg")
# A run that is over by then, in seconds, shows nothing unless it is asked to.
_PATIENCE = 3.0


def reporter(
    comm: MPI.Comm, progress: bool | None, callback: Callable[[Any], object] | None
) -> Callable[[Row], None]:
    """What to do with each row: pass it to the `callback`, log it, and perhaps print it."""
    started = time.monotonic()

    def report(row: Row) -> None:
        if comm.rank == 0:
            line = f"mesh {row.level}: {row.dofs:,} unknowns, bound {row.bound:.3e}"
            _LOGGER.info(line)
            waiting = time.monotonic() - started > _PATIENCE and sys.stderr.isatty()
            if progress or (progress is None and waiting):
                print(line, file=sys.stderr, flush=True)
        if callback is not None:
            callback(row)

    return report
