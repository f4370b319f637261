"""Tell the user how a long run is going."""

import logging
import sys
from collections.abc import Callable
from datetime import timedelta
from time import monotonic

from mpi4py import MPI

from adaptreg.common.errors import InputError
from adaptreg.control.components import Row
from adaptreg.control.time_history import TimeRow

_LOGGER = logging.getLogger("adaptreg")
# By default a run prints nothing for the first seconds. Its lines are then at least _PAUSE seconds
# apart, and at least _PAUSE_SHARE of the elapsed time.
_QUIET_SECONDS, _PAUSE, _PAUSE_SHARE = 3.0, 1.0, 0.05


def reporter[R: Row](
    comm: MPI.Comm,
    progress: bool | None,
    callback: Callable[[R], object] | None,
    t_end: float | None = None,
) -> Callable[[R], None] | None:
    """What to do with each row: pass it to the `callback`, log it or print it. None for nothing."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one history row, not {callback!r}.")
    started, due = monotonic(), 0.0 if progress else _QUIET_SECONDS
    logs = comm.rank == 0 and _LOGGER.isEnabledFor(logging.INFO)
    prints = comm.rank == 0 and (_is_interactive() if progress is None else progress)
    if callback is None and not (logs or prints):
        return None

    def report(row: R) -> None:
        nonlocal due
        if logs:
            _LOGGER.info(_describe(row, t_end))
        if prints and (elapsed := monotonic() - started) >= due:
            due = 0.0 if progress else elapsed + max(_PAUSE, _PAUSE_SHARE * elapsed)
            line = f"{timedelta(seconds=int(elapsed))}  {_describe(row, t_end)}"
            print(line, file=sys.stderr, flush=True)
        if callback is not None:
            callback(row)

    return report


def _describe(row: Row, t_end: float | None) -> str:
    if not isinstance(row, TimeRow):
        degree = f" of degree {row.degree}" * (row.degree > 1)
        return f"mesh {row.level}: {row.dofs:,} unknowns{degree}, bound {row.bound:.3e}"
    share = f" ({row.time / t_end:.0%})" if t_end else ""
    return (
        f"t = {row.time:.6g}{share}: dt {row.dt:.2e}, {row.dofs:,} unknowns, "
        f"estimate {row.bound:.3e}{'' if row.accepted else ', rejected'}"
    )


def _is_interactive() -> bool:
    """Whether the standard error goes to a terminal or a notebook."""
    stream = sys.stderr
    return stream is not None and (
        type(stream).__module__.startswith("ipykernel") or stream.isatty()
    )
