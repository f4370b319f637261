"""Read and add to entries of a distributed array that are known by their global numbers.

Unlike an `IndexMap`, this holds no communicator of its own, so a hierarchy can have hundreds.
"""

from mpi4py import MPI

import numpy as np


class Halo:
    """The ghost entries among some global `numbers`. All methods are collective.

    Args:
        comm: The ranks, which own consecutive ranges of numbers in their order.
        owned: How many entries this rank owns.
        numbers: Global numbers, of any shape.

    Attributes:
        local: The index of each of the `numbers` in an array of the owned entries and then the
            ghosts.
        count: The number of ghosts.
    """

    def __init__(self, comm: MPI.Comm, owned: int, numbers: np.ndarray) -> None:
        self.comm, self.local, self.count = comm, numbers, 0
        if comm.size == 1:
            return
        starts = np.cumsum([0, *comm.allgather(owned)])
        self.local = numbers - numbers.dtype.type(starts[comm.rank])
        foreign = (self.local < 0) | (self.local >= owned)
        wanted, places = np.unique(numbers[foreign], return_inverse=True)
        self.local[foreign], self.count = owned + places, len(wanted)
        self._asked = np.diff(np.searchsorted(wanted, starts))
        self._given = np.array(comm.alltoall(self._asked.tolist()))
        self._rows = send_rows(comm, wanted, self._asked, self._given) - starts[comm.rank]

    def ghosts(self, owned: np.ndarray) -> np.ndarray:
        """The ghost entries of the distributed array of which this rank has the part `owned`."""
        if self.comm.size == 1:
            return owned[:0]
        return send_rows(self.comm, owned[self._rows], self._given, self._asked)

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        """The `owned` entries followed by the ghosts, as `local` indexes them."""
        return owned if self.comm.size == 1 else np.concatenate([owned, self.ghosts(owned)])

    def add(self, ghosts: np.ndarray, owned: np.ndarray) -> None:
        """Add the values `ghosts` to the array `owned` on the ranks that own those entries."""
        if self.comm.size > 1:
            np.add.at(owned, self._rows, send_rows(self.comm, ghosts, self._asked, self._given))


def fetch(comm: MPI.Comm, owned: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The entries with these global `numbers` of a distributed array. Collective."""
    halo = Halo(comm, len(owned), numbers)
    return halo.with_ghosts(owned)[halo.local]


def overlapping(comm: MPI.Comm, points: np.ndarray, low: np.ndarray, high: np.ndarray) -> Halo:
    """The boxes of all ranks that meet the bounding box of this rank's `points`. Collective.

    `low` and `high` are the corners (n, dim) of this rank's boxes. Serially all are taken.
    """
    if comm.size == 1:
        return Halo(comm, len(low), np.arange(len(low)))
    bounds = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
    offset = global_offset(comm, len(low))
    sent = [
        offset + np.flatnonzero(((low <= top) & (high >= bottom)).all(axis=1))
        for bottom, top in comm.allgather(bounds)
    ]
    return Halo(comm, len(low), np.concatenate(comm.alltoall(sent)))


def global_offset(comm: MPI.Comm, owned: int) -> int:
    """The global number of this rank's first entry. Collective."""
    return sum(comm.allgather(owned)[: comm.rank])


def send_rows(
    comm: MPI.Comm, rows: np.ndarray, outgoing: np.ndarray, incoming: np.ndarray
) -> np.ndarray:
    """Send `outgoing[r]` of the `rows` to each rank r, and receive `incoming[r]`. Collective."""
    width = int(np.prod(rows.shape[1:]))
    received = np.empty((incoming.sum(), *rows.shape[1:]), dtype=rows.dtype)
    comm.Alltoallv([np.ascontiguousarray(rows), outgoing * width], [received, incoming * width])
    return received
