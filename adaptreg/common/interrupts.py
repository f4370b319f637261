"""Ctrl-C ends a run where all ranks can end it together."""

import signal
import threading
from collections.abc import Callable
from typing import Any, Self

from mpi4py import MPI

from adaptreg.common.mpi import anywhere


class Interrupted(Exception):
    """Raised on all ranks once one has been interrupted."""


class Interrupts:
    """Notes the first Ctrl-C inside its block. A second one raises `KeyboardInterrupt` at once."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._noted, self._installed = comm, False, False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._installed = True
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def is_asked(self) -> bool:
        """Whether any rank has been interrupted. Collective."""
        return anywhere(self._comm, self._noted)

    def guard(self, report: Callable[[Any], object]) -> Callable[[Any], None]:
        """The same function, with a `KeyboardInterrupt` from it counted as Ctrl-C."""

        def guarded(row: Any) -> None:
            try:
                report(row)
            except KeyboardInterrupt:
                self._note()

        return guarded

    def halting(self, report: Callable[[Any], object]) -> Callable[[Any], None]:
        """Like `guard`, but the function is collective, and raises `Interrupted` if asked."""

        def halt(row: Any) -> None:
            self.guard(report)(row)
            if self.is_asked():
                raise Interrupted

        return halt

    def _note(self, *details: object) -> None:
        if self._noted and details:
            raise KeyboardInterrupt
        self._noted = True
