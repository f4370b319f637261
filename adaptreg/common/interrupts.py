"""Defer Ctrl-C to a point at which all ranks can end the run together."""

import signal
import threading
from collections.abc import Callable
from typing import Self

from mpi4py import MPI

from adaptreg.common.mpi import global_sums


class Interrupted(Exception):
    """Raised on all ranks once one has been interrupted."""


class Interrupts:
    """Records the first Ctrl-C in its block. A second one raises `KeyboardInterrupt` at once."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._requested, self._installed = comm, False, False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            self._installed = True
            signal.signal(signal.SIGINT, self._request)
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def is_requested(self) -> bool:
        """Whether any rank has been interrupted. Collective."""
        return global_sums(self._comm, [self._requested])[0] > 0

    def catching[R](self, report: Callable[[R], object]) -> Callable[[R], None]:
        """Wrap the callback `report`, so that a `KeyboardInterrupt` from it counts as Ctrl-C."""

        def caught(row: R) -> None:
            try:
                report(row)
            except KeyboardInterrupt:
                self._request()

        return caught

    def polling[R](self, report: Callable[[R], object] | None) -> Callable[[R], None]:
        """Like `catching`, but the function is collective and raises `Interrupted` after Ctrl-C."""

        def poll(row: R) -> None:
            if report is not None:
                self.catching(report)(row)
            if self.is_requested():
                raise Interrupted

        return poll

    def _request(self, *signal_arguments: object) -> None:
        if self._requested and signal_arguments:
            raise KeyboardInterrupt
        self._requested = True
