"""Lend corners to the rank that owns their vertex, and get the solutions back."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from adaptreg.domain.halo import send_rows
from adaptreg.equilibration.condensation import Condensed


class Exchange:
    """The traffic for patches that cross ranks.

    A borrowed corner becomes one more cell after the rank's own, with only that vertex in use.

    Attributes:
        vertices: (own + borrowed cells, dim + 1).
        facets: Likewise.
    """

    def __init__(
        self, comm: MPI.Comm, vertex_map: IndexMap, vertices: np.ndarray, facets: np.ndarray
    ) -> None:
        self._comm, self._own, owned = comm, len(vertices), vertex_map.size_local
        self.vertices, self.facets = vertices, facets
        if comm.size == 1:
            return
        cells, places = np.nonzero(vertices >= owned)
        ghosts = vertices[cells, places] - owned
        by_owner = np.argsort(vertex_map.owners[ghosts], kind="stable")
        self._cells, self._places, ghosts = cells[by_owner], places[by_owner], ghosts[by_owner]
        self._lent = np.bincount(vertex_map.owners[ghosts], minlength=comm.size)
        self._borrowed = np.array(comm.alltoall(self._lent.tolist()))
        notes = np.column_stack([vertex_map.ghosts[ghosts], self._places, facets[self._cells]])
        notes = send_rows(self._comm, notes, self._lent, self._borrowed)
        self._rows, self._borrowed_places = self._own + np.arange(len(notes)), notes[:, 1].copy()
        self.vertices = np.vstack([vertices, np.full((len(notes), vertices.shape[1]), owned)])
        self.vertices[self._rows, self._borrowed_places] = notes[:, 0] - vertex_map.local_range[0]
        self.facets = np.vstack([facets, notes[:, 2:]])

    def lend(self, cells: Condensed) -> None:
        """Fill the rows of the borrowed corners. Collective."""
        if self._comm.size > 1:
            rows = np.hstack([cells.blocks[self._cells], cells.loads[self._cells, self._places]])
            rows, split = (
                send_rows(self._comm, rows, self._lent, self._borrowed),
                cells.blocks.shape[1],
            )
            cells.blocks[self._own :] = rows[:, :split]
            cells.loads[self._rows, self._borrowed_places] = rows[:, split:]

    def collect(self, cells: Condensed) -> None:
        """Fetch the solutions of the lent corners. Collective."""
        if self._comm.size > 1:
            rows = cells.loads[self._rows, self._borrowed_places]
            cells.loads[self._cells, self._places] = send_rows(
                self._comm, rows, self._borrowed, self._lent
            )
