"""The connected components of a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from adaptreg.common.mpi import global_indices, with_ghosts


class ConnectedComponents:
    """The sets of cells that are connected through shared nodes, which are dofs or facets.

    Args:
        comm: The mesh's communicator.
        index_map: How the nodes are spread over the ranks.
        nodes: (cells, k), the nodes of each of this rank's cells.
        is_connected: Whether the mesh is known to be connected.

    Attributes:
        count: The number of components on all ranks together.
        of_nodes: The component of each local node.
        of_cells: The component of each cell.
    """

    def __init__(
        self, comm: MPI.Comm, index_map: IndexMap, nodes: np.ndarray, *, is_connected: bool = False
    ) -> None:
        self._comm, self._index_map = comm, index_map
        owned = index_map.size_local
        if is_connected:
            self.count, self.of_nodes = 1, np.zeros(owned + index_map.num_ghosts, dtype=np.int32)
            self.of_cells = np.zeros(len(nodes), dtype=np.int32)
            return
        firsts = np.repeat(nodes[:, 0], nodes.shape[1] - 1)
        found, labels = _components(owned + index_map.num_ghosts, firsts, nodes[:, 1:].ravel())
        counts = comm.allgather(found)
        labels = labels + sum(counts[: comm.rank])
        owners = with_ghosts(index_map, labels[:owned]).astype(np.int64)
        links = np.unique(np.column_stack([labels[owned:], owners[owned:]]), axis=0)
        self.count, merged = _components(sum(counts), *np.vstack(comm.allgather(links)).T)
        self.of_nodes = merged[labels]
        self.of_cells = self.of_nodes[nodes[:, 0]]

    def totals(self, values: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum on each component of `values`, which belong to `cells`. Collective."""
        local = np.bincount(self.of_cells[cells], values, minlength=self.count)
        return self._comm.allreduce(local.astype(float))

    def without(self, cells: np.ndarray) -> np.ndarray:
        """Which components have none of the `cells` of any rank. Collective."""
        return self.totals(np.ones(len(cells)), cells) == 0

    def pinned_dofs(self, chosen: np.ndarray) -> np.ndarray:
        """The local copies of one node in each `chosen` component. Collective."""
        numbers = global_indices(self._index_map)
        least = np.full(self.count, np.iinfo(np.int64).max)
        np.minimum.at(least, self.of_nodes, numbers)
        self._comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return np.flatnonzero(chosen[self.of_nodes] & (numbers == least[self.of_nodes]))


def _components(size: int, starts: np.ndarray, ends: np.ndarray) -> tuple[int, np.ndarray]:
    graph = coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(size, size))
    return connected_components(graph, directed=False)
