"""The straight mesh that underlies a curved one. Refining that mesh keeps the cells nested."""

from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as dolfinx_mesh
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from adaptreg.common.compatibility import coordinate_map, create_geometry, geometry_dofmap
from adaptreg.common.halo import Halo, global_offset
from adaptreg.common.jit import kernel, kernel_array
from adaptreg.common.mpi import global_indices, with_ghosts
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.mapping import element_of, geometry_element

_STRAIGHT: WeakKeyDictionary[Mesh, Mesh] = WeakKeyDictionary()
# The MPI tag with which an `IndexMap` finds the ranks that have its nodes as ghosts.
_TAG = 1201


def straight_mesh(mesh: Mesh) -> Mesh:
    """The mesh of the same cells, placed in the straight cells of the initial mesh. Collective."""
    if coordinate_map(mesh.geometry).degree == 1:
        return mesh
    if mesh not in _STRAIGHT:
        dim = mesh.topology.dim
        nodes = geometry_dofmap(mesh.geometry)[: mesh.topology.index_map(dim).size_local, : dim + 1]
        set_straight_cells(mesh, mesh.geometry.x[nodes, :dim])
    return _STRAIGHT[mesh]


def straight_cells(cells: Cells) -> Cells:
    """The `Cells` of the `straight_mesh`. Collective."""
    return cells if cells.mapping.degree == 1 else Cells(straight_mesh(cells.mesh))


def set_straight_cells(mesh: Mesh, corners: np.ndarray) -> None:
    """Give a curved mesh the `straight_mesh` with these `corners` (n, dim + 1, dim). Collective."""
    element = geometry_element(mesh.topology.dim, 1, int(basix.LagrangeVariant.equispaced))
    _STRAIGHT[mesh] = with_nodes(mesh, element, corners)


def has_straight_mesh(mesh: Mesh) -> bool:
    """Whether the `straight_mesh` of a curved mesh has been set."""
    return mesh in _STRAIGHT


def curved_like(
    straight: Mesh, model: Mesh, matrices: np.ndarray, kinds: np.ndarray, parents: Halo
) -> Mesh:
    """Curve `straight`, a refinement of the straight mesh of `model`, like `model`. Collective.

    `matrices[kinds[c]]` maps the nodes of the parent of cell c, which `parents` locates, to the
    nodes of c.
    """
    element, dim, geometry = element_of(model), model.topology.dim, model.geometry
    owned = geometry_dofmap(geometry)[: model.topology.index_map(dim).size_local]
    nodes = parents.with_ghosts(np.ascontiguousarray(geometry.x[:, :dim]).take(owned, axis=0))
    indices = (np.require(array, np.int32, ["C", "W"]) for array in (kinds, parents.local))
    fill = partial(_interpolate, kernel_array(matrices), *indices, kernel_array(nodes))
    _STRAIGHT[curved := _with_filled_nodes(straight, element, fill)] = straight
    return curved


def with_nodes(mesh: Mesh, element: basix.finite_element.FiniteElement, nodes: np.ndarray) -> Mesh:
    """The same cells, of which the owned ones get these `nodes` (n, nodes, dim). Collective."""
    return _with_filled_nodes(mesh, element, partial(_scatter, kernel_array(nodes)))


def _with_filled_nodes(
    mesh: Mesh,
    element: basix.finite_element.FiniteElement,
    fill: Callable[[np.ndarray, np.ndarray], None],
) -> Mesh:
    dim, (index_map, dofmap) = mesh.topology.dim, _numbering(mesh, element)
    x = np.zeros((index_map.size_local + index_map.num_ghosts, dim))
    fill(dofmap, x)
    if mesh.comm.size > 1:
        x = np.column_stack([with_ghosts(index_map, axis[: index_map.size_local]) for axis in x.T])
    geometry = create_geometry(
        index_map, dofmap, fem.coordinate_element(element), x, global_indices(index_map)
    )
    variant = element.lagrange_variant if element.degree > 2 else basix.LagrangeVariant.unset
    described = basix.ufl.element("P", element.cell_type, element.degree, variant, shape=(dim,))
    return with_geometry(mesh, geometry, described)


def with_geometry(
    mesh: Mesh, geometry: dolfinx_mesh.Geometry, element: ufl.AbstractFiniteElement
) -> Mesh:
    """The mesh of the same topology and another geometry. Collective."""
    rebuilt = cpp.mesh.Mesh_float64(mesh.comm, mesh.topology._cpp_object, geometry._cpp_object)
    return dolfinx_mesh.Mesh(rebuilt, ufl.Mesh(element))


def _numbering(
    mesh: Mesh, element: basix.finite_element.FiniteElement
) -> tuple[IndexMap, np.ndarray]:
    """The index map of the nodes, entity by entity, and the nodes of each owned and ghost cell.

    Building a DOLFINx dofmap would take as long as the refinement itself. A face may have at most
    one inner node.
    """
    topology, comm, dim = mesh.topology, mesh.comm, mesh.topology.dim
    sizes = {d: len(dofs[0]) for d, dofs in enumerate(element.entity_dofs) if dofs[0]}
    for d in sizes:
        topology.create_entities(d)
        topology.create_connectivity(dim, d)
    maps = {d: topology.index_map(d) for d in sizes}
    owned = sum(size * maps[d].size_local for d, size in sizes.items())
    ghosts: list[np.ndarray] = []
    offset, first, owners = global_offset(comm, owned), 0, []
    vertices = global_indices(maps[0])[topology.connectivity(dim, 0).array].reshape(-1, dim + 1)
    dofmap = np.empty((len(vertices), element.dim), dtype=np.int32)
    for d, size in sizes.items():
        count, within = maps[d].size_local, np.arange(size, dtype=np.int32)
        starts = first + size * np.arange(count, dtype=np.int32)
        if comm.size > 1:
            numbers = with_ghosts(maps[d], 1.0 * offset + starts)[count:].astype(np.int64)
            later = owned + sum(map(len, ghosts)) + size * np.arange(len(numbers), dtype=np.int32)
            ghosts.append((numbers[:, None] + within).ravel())
            owners.append(np.repeat(maps[d].owners, size))
            starts = np.append(starts, later)
        dofs = np.array(element.entity_dofs[d], dtype=np.int32)
        ends = np.array(basix.topology(element.cell_type)[d], dtype=np.int32)
        ends = ends[:, [0, -1 if d == 1 < dim else 0]].copy()
        entities = np.array(topology.connectivity(dim, d).array).reshape(-1, len(dofs))
        _number_nodes(entities, starts.astype(np.int32), vertices, ends, dofs, dofmap)
        first += size * count
    all_ghosts = np.concatenate([np.zeros(0, np.int64), *ghosts])
    all_owners = np.concatenate([np.zeros(0, np.int32), *owners])
    return IndexMap(comm, owned, all_ghosts, all_owners, _TAG), dofmap


@kernel
def _number_nodes(
    entities: np.ndarray,
    starts: np.ndarray,
    vertices: np.ndarray,
    ends: np.ndarray,
    dofs: np.ndarray,
    dofmap: np.ndarray,
) -> None:
    """Fill the `dofmap` for one dimension. An edge's nodes start at its lower global vertex."""
    size = dofs.shape[1]
    for c in range(len(entities)):
        for e in range(len(dofs)):
            is_reversed = vertices[c, ends[e, 0]] > vertices[c, ends[e, 1]]
            for k in range(size):
                step = size - 1 - k if is_reversed else k
                dofmap[c, dofs[e, k]] = starts[entities[c, e]] + step


@kernel
def _interpolate(
    matrices: np.ndarray,
    kinds: np.ndarray,
    parents: np.ndarray,
    nodes: np.ndarray,
    dofmap: np.ndarray,
    x: np.ndarray,
) -> None:
    is_known = np.zeros(len(x), dtype=np.bool_)
    for c in range(len(kinds)):
        for i in range(dofmap.shape[1]):
            node = dofmap[c, i]
            if not is_known[node]:
                is_known[node] = True
                for axis in range(x.shape[1]):
                    total = 0.0
                    for j in range(dofmap.shape[1]):
                        total += matrices[kinds[c], i, j] * nodes[parents[c], j, axis]
                    x[node, axis] = total


@kernel
def _scatter(nodes: np.ndarray, dofmap: np.ndarray, x: np.ndarray) -> None:
    for c in range(len(nodes)):
        for node in range(nodes.shape[1]):
            for axis in range(nodes.shape[2]):
                x[dofmap[c, node], axis] = nodes[c, node, axis]
