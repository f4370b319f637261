"""Make a DOLFINx mesh from arrays."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh
from dolfinx.graph import adjacencylist

from adaptreg.domain.simplex import CELL_TYPES


def build_mesh(
    comm: MPI.Comm, points: np.ndarray, cells: np.ndarray, owners: np.ndarray | None = None
) -> dolfinx_mesh.Mesh:
    """The mesh of rank 0's `points` and `cells`. Other ranks give arrays without rows. Collective.

    With `owners`, each cell goes to that rank and there are no ghost cells.
    """
    dim = points.shape[1]
    element = basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,))

    def as_told(*_: Any) -> Any:
        return adjacencylist(np.array(owners, np.int32)[: len(cells), None])._cpp_object

    # Ghost cells let users integrate over interior facets.
    balanced = dolfinx_mesh.create_cell_partitioner(dolfinx_mesh.GhostMode.shared_facet, 2)
    partitioner = balanced if owners is None else as_told
    return dolfinx_mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
