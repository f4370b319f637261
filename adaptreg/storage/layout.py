"""Between the ranks' cells and a file's, whose order does not depend on the ranks."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from adaptreg.gathering import joined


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


class Gathering:
    """Brings a mesh's cells to rank 0, in the order in which they were made. Collective.

    Attributes:
        count: How many cells this rank owns.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, topology = mesh, mesh.comm, mesh.topology
        self.count: int = topology.index_map(topology.dim).size_local
        made = np.asarray(topology.original_cell_index[: self.count])
        # A submesh may not know how its cells were made.
        made = made if len(made) == self.count else np.zeros(self.count, dtype=np.int64)
        self._order = np.argsort(joined(self.comm, made), kind="stable")

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """On rank 0, a row for each of all cells, from one for each cell of this rank."""
        return joined(self.comm, rows[: self.count])[self._order]

    def members(self, members: np.ndarray, width: int = 1) -> np.ndarray:
        """On rank 0, the numbers of some cells, or of sides of which each cell has `width`."""
        chosen = np.zeros(self.count * width, dtype=bool)
        chosen[members] = True
        return np.flatnonzero(self.rows(chosen.reshape(-1, width)))

    def geometry(self) -> tuple[np.ndarray, np.ndarray]:
        """On rank 0, the points and each cell's corners among them."""
        geometry, dim = self.mesh.geometry, self.mesh.topology.dim
        index_map = geometry.index_map()
        owned, nodes = index_map.size_local, geometry.dofmaps[0][: self.count]
        order = np.argsort(joined(self.comm, geometry.input_global_indices[:owned]), kind="stable")
        corners = self.rows(index_map.local_to_global(nodes.ravel()).reshape(nodes.shape))
        return joined(self.comm, geometry.x[:owned, :dim])[order], np.argsort(order)[corners]


class Scattering:
    """Hands the rows of rank 0's arrays to the ranks that have asked for them. Collective."""

    def __init__(self, comm: MPI.Comm, wanted: np.ndarray) -> None:
        self._comm, self._wanted = comm, comm.gather(wanted) or []

    def rows(self, array: Callable[[], np.ndarray]) -> Any:
        """This rank's rows of the `array`, which only rank 0 asks for."""

        def split() -> list[np.ndarray]:
            whole = array()
            return [whole[wanted] for wanted in self._wanted]

        return self._comm.scatter(on_root(self._comm, split))
