"""Gather and scatter cells and dofs, in a file order that does not depend on the ranks."""

from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.common.compatibility import geometry_dofmap, named_copy
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import with_ghosts
from adaptreg.io.pieces import DistributedArray, FileOrder, RowScatter, sent_to


class MeshGather:
    """Puts a mesh's cells in the order in which they were made. Collective, as are its methods.

    Attributes:
        count: How many cells this rank owns.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, topology = mesh, mesh.comm, mesh.topology
        self.count: int = topology.index_map(topology.dim).size_local
        made = np.asarray(topology.original_cell_index[: self.count])
        # A submesh may not know how its cells were made.
        made = made if len(made) == self.count else np.zeros(self.count, dtype=np.int64)
        self.order = FileOrder(self.comm, made)

    def rows(self, rows: np.ndarray) -> DistributedArray:
        """The array over all cells, from `rows` with one for each cell of this rank."""
        return DistributedArray(self.order, rows[: self.count])

    def members(self, members: np.ndarray, width: int) -> DistributedArray:
        """The file's numbers for some cells, with `width` 1, or for sides, with `width` dim + 1."""
        cells, sides = np.divmod(np.unique(members).astype(np.int64), width)
        numbers = self.order.places[cells] * width + sides
        return DistributedArray(FileOrder(self.comm, numbers), numbers).narrowed()

    def geometry(self) -> tuple[DistributedArray, DistributedArray]:
        """The points, and each cell's nodes among them."""
        geometry, dim = self.mesh.geometry, self.mesh.topology.dim
        index_map = geometry.index_map()
        owned, nodes = index_map.size_local, geometry_dofmap(geometry)[: self.count]
        order = FileOrder(self.comm, np.asarray(geometry.input_global_indices[:owned]))
        corners = self.rows(with_ghosts(index_map, order.places)[nodes])
        return DistributedArray(order, geometry.x[:owned, :dim]), corners.narrowed()


def describe_element(space: fem.FunctionSpace) -> dict[str, Any]:
    """The arguments that make the space's element again."""
    element = space.ufl_element()
    if not element.is_mixed and element.element_family not in (None, basix.ElementFamily.custom):
        description = {
            "family": element.element_family.name,
            "degree": space.element.basix_element.degree,
            "lagrange_variant": element.lagrange_variant.name,
            "discontinuous": element.discontinuous,
            "shape": list(element.reference_value_shape) if element.sub_elements else None,
        }
        if _element(description, space.mesh) == element:
            return description
    raise InputError(f"A function of the element {element} cannot be saved. Interpolate it.")


def orientations(mesh: Mesh) -> np.ndarray:
    """The cell permutation info of DOLFINx, which depends on the partition. Collective."""
    mesh.topology.create_entity_permutations()
    return np.array(mesh.topology.get_cell_permutation_info())


class SpaceGather:
    """Numbers the dofs of a space as they first appear in the cells. Collective.

    Attributes:
        cell_dofs: These numbers for each cell.
    """

    def __init__(self, space: fem.FunctionSpace, cells: MeshGather) -> None:
        index_map, local = space.dofmap.index_map, space.dofmap.list[: cells.count]
        owned, width = index_map.size_local, local.shape[1]
        first = np.full(owned + index_map.num_ghosts, np.iinfo(np.int64).max)
        np.minimum.at(first, local, cells.order.places[:, None] * width + np.arange(width))
        ghosts = np.column_stack([index_map.ghosts, first[owned:]])
        dofs, seen = np.concatenate(sent_to(cells.comm, index_map.owners, ghosts)).T
        np.minimum.at(first, dofs - index_map.local_range[0], seen)
        self._order, self._block = FileOrder(cells.comm, first[:owned]), space.dofmap.bs
        self.cell_dofs = cells.rows(with_ghosts(index_map, self._order.places)[local]).narrowed()

    def values(self, function: fem.Function) -> DistributedArray:
        """A row for each dof. Collective."""
        return DistributedArray(self._order, function.x.array.reshape(-1, self._block))


class SpaceScatter:
    """Makes the functions of a space from rank 0's arrays. Collective.

    Args:
        cell_dofs: The stored numbers of the dofs of each owned and ghost cell.
        stored: The `orientations` that these cells had, if the values depend on them.
    """

    def __init__(
        self, mesh: Mesh, element: dict[str, Any], cell_dofs: np.ndarray, stored: np.ndarray | None
    ) -> None:
        self._space = space = fem.functionspace(mesh, _element(element, mesh))
        self._template, self._stored = fem.Function(space), stored
        wanted = np.zeros(len(self._template.x.array) // space.dofmap.bs, dtype=np.int64)
        wanted[space.dofmap.list] = cell_dofs
        self._scattering = RowScatter(mesh.comm, wanted if stored is None else cell_dofs)

    def function(self, name: str, values: Callable[[], np.ndarray]) -> fem.Function:
        """The function with these `values`, which only rank 0 asks for."""
        # Copies share one communicator, so there may be thousands.
        function, rows = named_copy(self._template), self._scattering.rows(values)
        function.name = name
        if self._stored is None:
            function.x.array[:] = rows.ravel()
        else:
            blocks = function.x.array.reshape(-1, self._space.dofmap.bs)
            blocks[self._space.dofmap.list] = self._reoriented(rows, self._stored)
            function.x.scatter_forward()
        return function

    def _reoriented(self, rows: np.ndarray, stored: np.ndarray) -> np.ndarray:
        """Each cell's coefficients for its present orientation: T_new⁻ᵀ T_oldᵀ times them."""
        element, size = self._space.element, rows.shape[1]
        pairs = np.column_stack([stored, orientations(self._space.mesh)]).astype(np.uint32)
        for old, new in np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0):
            matrix = np.eye(size)
            element.Tt_apply(matrix.ravel(), np.array([old]), size)
            element.Tt_inv_apply(matrix.ravel(), np.array([new]), size)
            # Changes of sign and order then lose no bit.
            matrix = np.where(np.abs(matrix - np.rint(matrix)) < 1e-12, np.rint(matrix), matrix)
            chosen = (pairs == (old, new)).all(axis=1)
            rows[chosen] = matrix @ rows[chosen]
        return rows


def _element(description: dict[str, Any], mesh: Mesh) -> Any:
    return basix.ufl.element(
        basix.ElementFamily[description["family"]],
        mesh.basix_cell(),
        description["degree"],
        basix.LagrangeVariant[description["lagrange_variant"]],
        discontinuous=description["discontinuous"],
        shape=description["shape"] and tuple(description["shape"]),
    )
