"""Create a DOLFINx mesh from arrays."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh
from dolfinx.graph import adjacencylist

from adaptreg.common.compatibility import cell_partitioner
from adaptreg.mesh.simplex import CELL_TYPES, degree_of


def build_mesh(
    comm: MPI.Comm,
    points: np.ndarray,
    cells: np.ndarray,
    owners: np.ndarray | None = None,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced,
) -> dolfinx_mesh.Mesh:
    """The simplex mesh with these nodes and cells. Collective.

    Args:
        comm: The ranks that share the mesh.
        points: (n, dim), this rank's nodes, which are numbered through the ranks in order. A rank
            may give none.
        cells: (m, nodes), the global node numbers of any of the cells, in the order of DOLFINx.
        owners: The rank that gets each of the `cells`. The mesh then has no ghost cells. By default
            a graph partitioner chooses.
        variant: The placement of the nodes in cells of order 3 and higher.
    """
    dim, degree = points.shape[1], degree_of(points.shape[1], cells.shape[1])
    # Up to degree 2 the variants are the same, and forms are compiled once for the default.
    variant = variant if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", CELL_TYPES[dim], degree, variant, shape=(dim,))

    def by_owner(*_: Any) -> Any:
        return adjacencylist(np.array(owners, np.int32)[: len(cells), None])._cpp_object

    # Ghost cells let users integrate over interior facets.
    balanced = cell_partitioner(dolfinx_mesh.GhostMode.shared_facet)
    partitioner = balanced if owners is None else by_owner
    return dolfinx_mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
