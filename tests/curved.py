"""Curved meshes, and integrals over them in plain NumPy."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh

from adaptreg.common.compatibility import geometry_dofmap

import meshes
import oracles


def bent(points, cells, order, shape, comm=meshes.WORLD, owners=None):
    """The mesh of this order through the images under `shape` of the straight cells' nodes."""
    dim = points.shape[1]
    kind = ("interval", "triangle", "tetrahedron")[dim - 1]
    variant = basix.LagrangeVariant.equispaced if order > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("P", kind, order, variant, shape=(dim,))
    nodes = element.basix_element.points
    x = np.column_stack([1 - nodes.sum(axis=1), nodes]) @ points[cells]
    _, first, numbers = np.unique(x.reshape(-1, dim).round(11), True, True, axis=0)
    x, keep = shape(x.reshape(-1, dim)[first]), slice(None if comm.rank == 0 else 0)
    cells = numbers.reshape(len(cells), -1)
    return mesh.create_mesh(
        comm, cells[keep], ufl.Mesh(element), x[keep], meshes.partitioner(comm, owners)
    )


def _at(u, cells, points):
    """x, the Jacobians, u and its gradient at reference points of some cells."""
    space, dim = u.function_space, points.shape[1]
    geometry = space.mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = space.mesh.geometry.x[geometry_dofmap(space.mesh.geometry)[cells], :dim]
    x, *columns = geometry.tabulate(1, points)[:, None, :, :, 0] @ nodes
    jacobians, nodal = np.stack(columns, axis=-1), u.x.array[space.dofmap.list[cells]]
    table = space.element.basix_element.tabulate(1, points)[..., 0]
    pulled = np.moveaxis((nodal - nodal[:, :1]) @ table[1:].swapaxes(1, 2), 0, -1)
    gradient = np.linalg.solve(jacobians.swapaxes(2, 3), pulled[..., None])[..., 0]
    return x, jacobians, nodal @ table[0].T, gradient


def integrate(u, density, revolved=False, divisions=3, degree=8):
    """∫ density(x, u, ∇u), over the body of revolution if it is `revolved`."""
    topology = u.function_space.mesh.topology
    points, weights = oracles.fine_rule(dim := topology.dim, divisions, degree)
    count, total = topology.index_map(dim).size_local, 0.0
    for cells in np.array_split(np.arange(count), 1 + count * len(points) // 2**17):
        x, jacobians, value, gradient = _at(u, cells, points)
        measure = np.abs(np.linalg.det(jacobians)) * (2 * np.pi * x[..., 0] if revolved else 1)
        total += (measure * density(x, value, gradient) @ weights).sum()
    return u.function_space.mesh.comm.allreduce(total) / np.prod(range(1, dim + 1))


def integrate_on(u, domain, part, density, divisions=20):
    """∫ density(x, u) over a boundary of the `domain`, on which u lives."""
    topology, dim, total = domain.mesh.topology, domain.mesh.topology.dim, 0.0
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    is_chosen = np.isin(facets[: topology.index_map(dim).size_local], domain.boundaries[part])
    points, weights = (
        oracles.fine_rule(dim - 1, divisions, 8) if dim > 1 else (np.zeros((1, 0)), [1])
    )
    for local, vertices in enumerate(basix.topology(domain.mesh.basix_cell())[dim - 1]):
        corners = np.eye(dim + 1)[vertices, 1:]
        spans = corners[1:] - corners[0]
        x, jacobians, value, _ = _at(
            u, np.flatnonzero(is_chosen[:, local]), corners[0] + points @ spans
        )
        tangents = jacobians @ spans.T
        measure = np.sqrt(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)) / max(dim - 1, 1)
        measure = measure * (2 * np.pi * x[..., 0] if domain.axisymmetric else 1)
        total += (measure * density(x, value) @ weights).sum()
    return domain.mesh.comm.allreduce(total)
