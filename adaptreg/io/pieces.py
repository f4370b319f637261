"""Move arrays to and from rank 0 in pieces, since an MPI message may be limited to 2 GiB."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np

_PIECE_BYTES = 2**26


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T | None:
    """What `work` gives on rank 0. If that fails, all ranks raise a ValueError. Collective."""
    outcome, failure = None, None
    if comm.rank == 0:
        try:
            outcome = work()
        except (LookupError, ValueError, TypeError) as error:
            failure = repr(error)
    if failure := comm.bcast(failure):
        raise ValueError(failure)
    return outcome


def sent_to(comm: MPI.Comm, ranks: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """Send each row to one of the `ranks`. Gives those from each rank, in order. Collective."""
    if comm.size == 1:
        return [rows]
    ends = np.cumsum(np.bincount(ranks, minlength=comm.size))
    return comm.alltoall(np.split(rows[np.argsort(ranks, kind="stable")], ends[:-1]))


class FileOrder:
    """A distributed sort of the rows of all ranks by their `keys`. Collective.

    Attributes:
        places: The position of each row of this rank in that order, from 0.
        local_order: This rank's rows, by their places.
        count: How many rows there are in all.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray) -> None:
        # Each rank sorts one range of the keys.
        span = max(comm.allgather(int(keys.max(initial=0)))) // comm.size + 1
        sorters = keys.astype(np.int64) // span
        received = sent_to(comm, sorters, keys)
        counts = comm.allgather(sum(map(len, received)))
        positions = _sorted_positions(np.concatenate(received))
        askers = np.repeat(np.arange(comm.size), list(map(len, received)))
        answers = np.concatenate(sent_to(comm, askers, positions + sum(counts[: comm.rank])))
        self.comm, self.count = comm, sum(counts)
        self.places = answers[_sorted_positions(sorters)]
        self.local_order = np.argsort(self.places)


class DistributedArray:
    """The `rows` of all ranks as one array, in a file's `order`. Collective."""

    def __init__(self, order: FileOrder, rows: np.ndarray) -> None:
        self._order, self._rows = order, rows
        self.shape = (order.count, *rows.shape[1:])
        self.dtype = np.result_type(*order.comm.allgather(rows.dtype))

    def narrowed(self) -> "DistributedArray":
        """The same indices, in the smallest type that holds them. Collective."""
        largest = max(self._order.comm.allgather(int(self._rows.max(initial=0))))
        return DistributedArray(self._order, self._rows.astype(np.min_scalar_type(largest)))

    def pieces(self) -> Iterator[np.ndarray]:
        """On rank 0 its rows, some at a time, and on the others as many empty ones. Collective."""
        order, (count, *width) = self._order, self.shape
        step = max(1, _PIECE_BYTES // (8 + self.dtype.itemsize * math.prod(width)))
        for start in range(0, count, step):
            ends = np.searchsorted(order.places, [start, start + step], sorter=order.local_order)
            chosen = order.local_order[slice(*ends)]
            parts = order.comm.gather((order.places[chosen] - start, self._rows[chosen])) or []
            piece = np.empty((sum(len(rows) for _, rows in parts), *width), self.dtype)
            for places, rows in parts:
                piece[places] = rows
            yield piece

    def whole(self) -> np.ndarray:
        """On rank 0 all its rows, and on the others none. Collective."""
        return np.concatenate([np.empty((0, *self.shape[1:]), self.dtype), *self.pieces()])


class RowScatter:
    """Hands the rows of rank 0's arrays to the ranks that have asked for them. Collective."""

    def __init__(self, comm: MPI.Comm, wanted: np.ndarray) -> None:
        self._comm, self._wanted, self._total = comm, wanted, sum(comm.allgather(wanted.size))

    def rows(self, array: Callable[[], np.ndarray]) -> Any:
        """This rank's rows of the `array`, which only rank 0 asks for. Collective."""
        whole = on_root(self._comm, array)
        row_bytes = self._comm.bcast(on_root(self._comm, lambda: np.asarray(whole)[:1].nbytes))
        rounds = 1 + self._total * (8 + row_bytes) // _PIECE_BYTES
        parts = np.array_split(self._wanted, rounds)
        return np.concatenate([self._scattered(whole, wanted) for wanted in parts])

    def _scattered(self, whole: Any, wanted: np.ndarray) -> np.ndarray:
        requests = self._comm.gather(wanted) or []
        return self._comm.scatter(on_root(self._comm, lambda: [whole[rows] for rows in requests]))


def _sorted_positions(keys: np.ndarray) -> np.ndarray:
    """The place of each key among them all, when they are sorted."""
    places = np.empty(len(keys), dtype=np.int64)
    places[np.argsort(keys, kind="stable")] = np.arange(len(keys))
    return places
