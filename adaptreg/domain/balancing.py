"""Share the cells of a mesh out evenly again, once refinement has piled them up on some ranks."""

import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh
from dolfinx.mesh import Mesh

from adaptreg.parallel import global_indices, largest, total

# It pays once a rank has this much more than the mean, and at least this many cells more.
_SKEW, _SURPLUS = 1.15, 1000


def is_skewed(mesh: Mesh) -> bool:
    """Whether the other ranks would wait long for the one with the most cells. Collective."""
    comm, count = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_local
    mean = total(comm, count) / comm.size
    return largest(comm, count) > max(_SKEW * mean, mean + _SURPLUS)


def rebalanced(mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """The same mesh in new parts, and the old global number of each own cell. Collective."""
    geometry, dim = mesh.geometry, mesh.topology.dim
    nodes, count = geometry.index_map(), mesh.topology.index_map(dim).size_local
    even = dolfinx_mesh.create_mesh(
        mesh.comm,
        global_indices(nodes)[geometry.dofmaps[0][:count]],
        ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
        np.ascontiguousarray(geometry.x[: nodes.size_local, :dim]),
        dolfinx_mesh.create_cell_partitioner(dolfinx_mesh.GhostMode.none, 2),
    )
    return even, np.array(even.topology.original_cell_index)
