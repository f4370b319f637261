"""The parents of a refined mesh, and the exact transfer of parts and functions to it."""

from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from adaptreg.common.compatibility import coordinate_map, geometry_dofmap
from adaptreg.common.halo import Halo, fetch, global_offset
from adaptreg.common.jit import kernel, map_rows, multiply_by_kind
from adaptreg.common.mpi import accumulate, global_indices, with_ghosts
from adaptreg.mesh.domain import Domain, cells_of, parts_of, without_parts
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import barycentric, degree_of, polynomials, quadrature
from adaptreg.mesh.straight import straight_cells, straight_mesh


@dataclass(frozen=True)
class ParentVertices:
    """For each owned vertex, the edge that it has bisected. It keeps no earlier mesh alive.

    Attributes:
        generations: (vertices,), 0 in the initial mesh, else one more than the parents' largest.
        parents: (vertices, 2), the global numbers of the edge's ends, or twice its own.
    """

    generations: np.ndarray
    parents: np.ndarray


_PARENT_VERTICES: WeakKeyDictionary[Mesh, ParentVertices] = WeakKeyDictionary()


def parent_vertices_of(cells: Cells) -> ParentVertices:
    """The recorded `ParentVertices`, or the trivial ones of an initial mesh. Collective."""
    if (mesh := straight_mesh(cells.mesh)) in _PARENT_VERTICES:
        return _PARENT_VERTICES[mesh]
    numbers = np.arange(*cells.mesh.topology.index_map(0).local_range)
    return ParentVertices(np.zeros(len(numbers), np.int16), np.column_stack([numbers, numbers]))


def record_parent_vertices(coarse: Cells, fine: Cells, parents: Halo, ends: np.ndarray) -> None:
    """Note the parent vertices of a mesh that was refined from another. Collective.

    Args:
        coarse: The mesh before.
        fine: The mesh after.
        parents: The coarse cell that holds each fine one.
        ends: (n, dim + 1, 2), the vertices of that cell between which each fine vertex lies.
    """
    comm, before = fine.comm, parent_vertices_of(coarse)
    old_map, new_map = (cells.mesh.topology.index_map(0) for cells in (coarse, fine))
    corners = np.empty(new_map.size_local + new_map.num_ghosts, dtype=np.int64)
    corners[fine.entities(0).ravel()] = np.arange(fine.count * (fine.dim + 1))
    cells, local_sides = fine.split(corners[: new_map.size_local])
    vertices = parents.with_ghosts(global_indices(old_map)[coarse.entities(0)])
    edges = vertices[parents.local[cells, None], ends[cells, local_sides]]
    kept = edges[:, 0] == edges[:, 1]
    # The new owner of each old vertex tells the old one its number.
    inherited = Halo(comm, old_map.size_local, edges[kept, 0])
    numbers = np.zeros(old_map.size_local + inherited.count, dtype=np.int64)
    numbers[inherited.local] = np.arange(*new_map.local_range)[kept]
    renumbered, others = np.split(numbers, [old_map.size_local])
    inherited.add(others, renumbered)
    generations = fetch(comm, before.generations, edges).max(axis=1) + ~kept
    edges[kept] = inherited.with_ghosts(before.parents)[inherited.local]
    _PARENT_VERTICES[fine.mesh] = ParentVertices(generations, fetch(comm, renumbered, edges))


@dataclass(frozen=True)
class ParentCells:
    """Where the cells of a fine mesh lie in a coarse one. It keeps neither mesh alive.

    Attributes:
        comm: The fine mesh's communicator.
        root: The `ufl_id` of the coarse mesh.
        parents: (n,), the global number of the coarse cell that holds each cell.
        parent_sides: (n, dim + 1), the side of that cell on which each side lies, or -1.
    """

    comm: MPI.Comm
    root: int
    parents: np.ndarray
    parent_sides: np.ndarray

    def compose(self, later: "ParentCells") -> "ParentCells":
        """The parents across this refinement and a `later` one. Collective."""
        halo = Halo(later.comm, len(self.parents), later.parents)
        parent_sides = halo.with_ghosts(self.parent_sides)[halo.local[:, None], later.parent_sides]
        parent_sides[later.parent_sides < 0] = -1
        parents = halo.with_ghosts(self.parents)[halo.local]
        return ParentCells(later.comm, self.root, parents, parent_sides)


def find_parent_sides(is_on_side: np.ndarray) -> np.ndarray:
    """`ParentCells.parent_sides`, from whether each vertex lies on each side of the parent.

    `is_on_side` has the shape (n, vertices, sides). The side opposite a vertex lies on a side of
    the parent if all the other vertices do.
    """
    lies = is_on_side.sum(axis=1, keepdims=True) - is_on_side == is_on_side.shape[1] - 1
    return np.where(lies.any(axis=2), lies.argmax(axis=2), -1).astype(np.int8)


PARENT_CELLS: WeakKeyDictionary[Mesh, ParentCells] = WeakKeyDictionary()
"""For each mesh that a solve has made, where it lies in its problem's mesh."""


class Transfer:
    """Moves data from a domain to a refinement of it, which inherits its parts.

    A cell may be on another rank than its parent. All methods are collective.

    Args:
        coarse: The domain with the parts.
        fine: A domain without parts.
        parent_cells: Where the fine cells lie in the coarse ones.
        shapes: The distinct positions (kinds, vertex, dim) in a parent and each cell's kind, if
            they are known to be few.

    Attributes:
        domain: The fine domain.
        halo: Locates the parent of each fine cell.
    """

    def __init__(
        self,
        coarse: Domain,
        fine: Domain,
        parent_cells: ParentCells,
        shapes: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self._source, self.domain, self.parent_cells = coarse, fine, parent_cells
        self._coarse, self._fine, self._shapes = cells_of(coarse), cells_of(fine), shapes
        self.halo = Halo(self._fine.comm, self._coarse.count, parent_cells.parents)
        self._transferred: dict[Any, Any] = {}
        if fine is coarse:
            return
        for before, after, refine_part in zip(
            parts_of(coarse), parts_of(fine), (self.cells, self.sides), strict=True
        ):
            after.update({part: refine_part(members) for part, members in before.items()})

    @classmethod
    def identity(cls, domain: Domain) -> "Transfer":
        """The transfer that cuts no cell."""
        cells = cells_of(domain)
        parents = global_offset(cells.comm, cells.count) + np.arange(cells.count)
        sides = np.tile(np.arange(cells.dim + 1, dtype=np.int8), (cells.count, 1))
        shapes = np.eye(cells.dim + 1)[None, :, 1:], np.zeros(cells.count, np.int32)
        root = domain.mesh.ufl_domain().ufl_id()
        return cls(domain, domain, ParentCells(cells.comm, root, parents, sides), shapes)

    def followed_by(self, later: "Transfer") -> "Transfer":
        """The transfer across this refinement and a `later` one."""
        (shapes, kinds), (inner, inner_kinds) = self.positions(), later.positions()
        # A child may have moved to a rank that numbers the shapes in another way.
        everyone = self._fine.comm.allgather(shapes)
        kinds = kinds + sum(map(len, everyone[: self._fine.comm.rank]))
        pairs = later.of_parents(kinds).astype(np.int64) * len(inner) + inner_kinds
        pairs, kinds = np.unique(pairs, return_inverse=True)
        outer, inner = pairs // max(len(inner), 1), inner[pairs % max(len(inner), 1)]
        parents = self.parent_cells.compose(later.parent_cells)
        positions = barycentric(inner) @ np.concatenate(everyone)[outer], kinds
        return Transfer(self._source, later.domain, parents, positions)

    def of_parents(self, rows: np.ndarray) -> np.ndarray:
        """For each fine cell, its parent's row."""
        return self.halo.with_ghosts(rows)[self.halo.local]

    def at_edge_ends(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each fine vertex, the `rows` of the two ends of the edge that it halves.

        The rows belong to the local vertices. An old vertex is both ends. The last array says
        which vertices are new.
        """
        (shapes, kinds), fine = self.positions(), self._fine
        vertex_map = fine.mesh.topology.index_map(0)
        corners = np.zeros(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int64)
        corners[fine.entities(0).ravel()] = np.arange(fine.count * (fine.dim + 1))
        cells, local = fine.split(corners)
        is_end = barycentric(shapes) > 0.25
        ends = is_end.argmax(axis=2), fine.dim - is_end[..., ::-1].argmax(axis=2)
        first, second = (end[kinds[cells], local] for end in ends)
        vertices, parents = self._coarse.entities(0), self.halo.local[cells]
        old_map = self._coarse.mesh.topology.index_map(0)
        numbers = self.halo.with_ghosts(global_indices(old_map)[vertices])
        both = fetch(fine.comm, rows[: old_map.size_local], numbers[parents, [first, second]])
        return both[0], both[1], first != second

    def cells(self, cells: np.ndarray) -> np.ndarray:
        """The children of coarse `cells`."""
        chosen = np.zeros(self._coarse.count, dtype=bool)
        chosen[cells] = True
        return np.flatnonzero(self.of_parents(chosen)).astype(np.int32)

    def sides(self, sides: np.ndarray) -> np.ndarray:
        """The fine sides that make up coarse `sides`."""
        width, parent_sides = self._coarse.dim + 1, self.parent_cells.parent_sides
        bits = np.zeros(self._coarse.count, dtype=np.uint8)
        np.bitwise_or.at(bits, sides // width, (1 << sides % width).astype(np.uint8))
        children = np.flatnonzero(bits := self.of_parents(bits))
        sides = parent_sides[children]
        inherits = (sides >= 0) & (bits[children, None] >> sides.clip(0) & 1 > 0)
        return (children[:, None] * width + np.arange(width))[inherits]

    def function(self, coarse: fem.Function) -> fem.Function:
        """The same function on the fine mesh."""
        coarse = _as_nodal(coarse)
        space, block = coarse.function_space, coarse.function_space.dofmap.bs
        fine = fem.Function(
            fem.functionspace(self.domain.mesh, space.ufl_element()), name=coarse.name
        )
        for k in range(block):
            fine.x.array[k::block] = self.values(
                space, coarse.x.array[k::block], fine.function_space
            )
        return fine

    def values(
        self, space: fem.FunctionSpace, values: np.ndarray, fine: fem.FunctionSpace
    ) -> np.ndarray:
        """The dof values in the `fine` nodal space of the function with `values` in `space`."""
        shapes, kinds = self.positions()
        element, index_map = space.element.basix_element, fine.dofmap.index_map
        nodes = fine.element.basix_element.points
        points = (barycentric(nodes) @ shapes).reshape(-1, self._fine.dim)
        matrices = element.tabulate(0, points).reshape(-1, len(nodes), element.dim)
        cell_dofs = fine.dofmap.list[: self._fine.count]
        nodal = multiply_by_kind(
            matrices, kinds, self.of_parents(values[space.dofmap.list[: self._coarse.count]])
        )
        if element.family == basix.ElementFamily.CR:
            # The two cells at a facet may disagree.
            counts = np.maximum(accumulate(index_map, cell_dofs), 1)
            return accumulate(index_map, cell_dofs, nodal) / counts
        result = np.zeros(index_map.size_local + index_map.num_ghosts)
        result[cell_dofs] = nodal
        return with_ghosts(index_map, result[: index_map.size_local])

    def modes(self, modes: np.ndarray, degree: int) -> np.ndarray:
        """The projection onto `degree`, on the fine cells, of a vector field with these `modes`."""
        (shapes, kinds), dim = self.positions(), self._fine.dim
        coarse_degree = degree_of(dim, modes.shape[1])
        rule = quadrature(dim, coarse_degree + degree)
        table = polynomials(coarse_degree, (barycentric(rule.points) @ shapes).reshape(-1, dim))
        matrices = rule.projector(degree) @ table.reshape(-1, len(rule.weights), table.shape[1])
        modes = self.of_parents(modes)
        components = [multiply_by_kind(matrices, kinds, modes[:, :, i]) for i in range(dim)]
        return np.stack(components, axis=2)

    def expression(self, coarse: Any) -> Any:
        """The same UFL expression on the fine mesh."""
        mesh = self.domain.mesh
        # In order of creation, because transferring a function is collective.
        for function in ufl.algorithms.extract_coefficients(coarse):
            if function not in self._transferred:
                self._transferred[function] = self.function(function)
        for constant in ufl.algorithms.analysis.extract_constants(coarse):
            self._transferred.setdefault(constant, fem.Constant(mesh, constant.value.copy()))
        for quantity in extract_type(coarse, ufl.geometry.GeometricQuantity):
            self._transferred[quantity] = type(quantity)(mesh)
        return ufl.replace(coarse, self._transferred)

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions (kinds, vertex, dim) in the reference parent, and each cell's kind."""
        coarse, fine = self._coarse, self._fine
        return self._shapes or (positions_in(coarse, fine.mesh, self.halo), np.arange(fine.count))


def record_parent_cells(root: Domain, coarse: Domain, transfer: Transfer) -> None:
    """Record where the mesh of a `transfer` from `coarse` lies in `root`. Collective."""
    parents = transfer.parent_cells
    if coarse.mesh is not root.mesh:
        parents = PARENT_CELLS[coarse.mesh].compose(parents)
    PARENT_CELLS[transfer.domain.mesh] = parents


def is_refinement_of(coarse: Domain, mesh: Mesh) -> bool:
    """Whether a solve has refined the `mesh` from this domain."""
    return mesh in PARENT_CELLS and PARENT_CELLS[mesh].root == coarse.mesh.ufl_domain().ufl_id()


def transfer_to(coarse: Domain, mesh: Mesh) -> Transfer | None:
    """The transfer to a `mesh` that a solve has refined from `coarse`, or else None. Collective."""
    if not is_refinement_of(coarse, mesh):
        return None
    return Transfer(coarse, without_parts(coarse, mesh), PARENT_CELLS[mesh])


def positions_in(coarse: Cells, fine: Mesh, parents: Halo) -> np.ndarray:
    """The vertices (n, vertex, dim) of the `fine` cells on their parents' reference cell."""
    coarse, fine = straight_cells(coarse), straight_mesh(fine)
    origins = parents.with_ghosts(coarse.mesh.geometry.x[coarse.nodes[:, 0]])
    nodes, inverses = geometry_dofmap(fine.geometry), parents.with_ghosts(coarse.inverses)
    return map_rows(partial(_positions, fine.geometry.x, origins, inverses), nodes, parents.local)


@kernel
def _positions(
    x: np.ndarray, origins: np.ndarray, inverses: np.ndarray, nodes: np.ndarray, parents: np.ndarray
) -> np.ndarray:
    dim = inverses.shape[1]
    found = np.zeros((len(parents), dim + 1, dim))
    for c in range(len(parents)):
        for vertex in range(dim + 1):
            for j in range(dim):
                offset = x[nodes[c, vertex], j] - origins[parents[c], j]
                for i in range(dim):
                    found[c, vertex, i] += inverses[parents[c], i, j] * offset
    return found


def _as_nodal(function: fem.Function) -> fem.Function:
    """The function in a space whose dofs are point values."""
    space = function.function_space
    element = space.element.basix_element
    if element.interpolation_is_identity and element.family == basix.ElementFamily.P:
        return function
    # On curved cells a Piola transform is no polynomial.
    extra = 3 * (coordinate_map(space.mesh.geometry).degree > 1)
    broken = ("DG", element.embedded_superdegree + extra, function.ufl_shape)
    nodal = fem.Function(fem.functionspace(space.mesh, broken), name=function.name)
    nodal.interpolate(function)
    return nodal
