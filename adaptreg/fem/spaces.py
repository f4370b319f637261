"""Lagrange and Crouzeix–Raviart spaces, with conversions between dofs and cellwise modes."""

from functools import cache, cached_property
from itertools import combinations
from math import comb
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from adaptreg.common.compatibility import named_copy, topological_dimension
from adaptreg.common.errors import InputError
from adaptreg.common.jit import for_each_chunk, kernel_array
from adaptreg.common.mpi import accumulate, average, global_indices, global_sum
from adaptreg.fem.expansions import Loads, VectorExpansion
from adaptreg.fem.projection import contract
from adaptreg.mesh.domain import Domain, derived
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    CELL_TYPES,
    barycentric,
    degree_of,
    mode_count,
    on_side,
    padded,
    quadrature,
    vertices_of_sides,
)
from adaptreg.mesh.small_matrices import transformed


class Lagrange:
    """Continuous polynomials of one degree, or those of another `element` with point values.

    Attributes:
        cell_dofs: (n, nodes), the dofs of each owned cell.
        num_owned: How many dofs this rank owns. With the ghosts after them they are `num_local`.
    """

    def __init__(self, cells: Cells, degree: int, element: Any = None) -> None:
        self.cells, self.degree = cells, degree
        self.element = lagrange_element(cells.dim, degree) if element is None else element
        self.function_space = fem.functionspace(cells.mesh, self.element)
        self.index_map = self.function_space.dofmap.index_map
        self.cell_dofs = self.function_space.dofmap.list[: cells.count]
        self.num_owned: int = self.index_map.size_local
        self.num_local: int = self.num_owned + self.index_map.num_ghosts
        self.num_global: int = self.index_map.size_global

    @staticmethod
    def count_dofs(cells: Cells, degree: int, *, refined: bool = False) -> int:
        """The dofs on all ranks, on these cells or after one uniform refinement. Collective."""
        # A uniform refinement has the nodes of twice the degree.
        counts = [comb(degree * (1 + refined) - 1, dim) for dim in range(cells.dim + 1)]
        return sum(n * cells.count_entities(dim) for dim, n in enumerate(counts) if n)

    def owned(self, dofs: np.ndarray) -> np.ndarray:
        """Those of the local `dofs` that this rank owns."""
        return dofs[dofs < self.num_owned].astype(np.int32)

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The Euclidean product of two vectors of dof values. Collective."""
        return global_sum(self.cells.comm, first[: self.num_owned] @ second[: self.num_owned])

    def interpolate(self, u: fem.Function) -> np.ndarray:
        """The dof values of the interpolant of `u`, whose ghost values may be stale. Collective."""
        fresh, interpolant = u.copy(), fem.Function(self.function_space)
        fresh.x.scatter_forward()
        interpolant.interpolate(fresh)
        interpolant.x.scatter_forward()
        return interpolant.x.array.copy()

    def modes(self, values: np.ndarray) -> np.ndarray:
        """The modes (n, modes) of the function with these dof values."""
        return values[self.cell_dofs] @ _value_modes(self.element).T

    def gradients(self, values: np.ndarray) -> np.ndarray:
        """The modes (n, modes, dim) of the gradient of the function with these dof values."""
        cells = self.cells
        modes = np.empty((cells.count, *gradient_modes(self.element).shape[1:]))

        def fill(chunk: slice) -> None:
            modes[chunk] = gradients(
                values[self.cell_dofs[chunk]], cells.inverses[chunk], self.element
            )

        for_each_chunk(fill, cells.count)
        return modes

    def load(self, modes: np.ndarray) -> np.ndarray:
        """The integrals of a function with these `modes` against the basis. Collective."""
        table = _value_modes(self.element)[: modes.shape[1]]
        return self.assemble(modes[:, : len(table)] @ table * self.cells.volumes[:, None])

    def flux_load(self, modes: np.ndarray) -> np.ndarray:
        """The integrals of a vector field against the basis's gradients. Collective."""
        cells, table = self.cells, gradient_modes(self.element)
        local = np.empty(self.cell_dofs.shape)

        def fill(chunk: slice) -> None:
            fields = kernel_array(modes[chunk])
            pulled = transformed(fields, cells.inverses[chunk], True).reshape(len(fields), -1)
            local[chunk] = pulled @ table.reshape(len(table), -1).T * cells.volumes[chunk, None]

        for_each_chunk(fill, cells.count)
        return self.assemble(local)

    def load_of(self, loads: Loads, drift: VectorExpansion | None, degree: int) -> np.ndarray:
        """The owned load vector, for data that are projected onto this degree. Collective."""
        source, sides, inflow = loads.up_to(degree)
        load = self.load(source) + self.side_load(sides, inflow)
        if drift is not None:
            load -= self.flux_load(padded(drift.modes, mode_count(self.cells.dim, degree - 1)))
        return load[: self.num_owned]

    def from_cells(self, nodal: np.ndarray) -> np.ndarray:
        """The dof values of the function with these values (n, nodes) on each cell. Collective."""
        return average(self.index_map, self.cell_dofs, nodal)

    def assemble(self, local: np.ndarray) -> np.ndarray:
        """The sums over all cells of their `local` values (n, nodes). Collective."""
        return accumulate(self.index_map, self.cell_dofs, local)

    def side_load(self, sides: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """Like `load`, for a function with these `modes` on some `sides`. Collective."""
        adjacent, local_sides = self.cells.split(sides)
        tables = _side_value_modes(self.element)[:, : modes.shape[1]]
        local = np.einsum("sm,smi->si", modes[:, : tables.shape[1]], tables[local_sides])
        return accumulate(
            self.index_map, self.cell_dofs[adjacent], local * self.cells.areas(sides)[:, None]
        )

    def on_sides(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The dofs (sides, k) on each side, and the matrices (sides, k, k) from these to modes."""
        adjacent, local_sides = self.cells.split(sides)
        nodes, tables = _side_nodes(self.element)
        return self.cell_dofs[adjacent[:, None], nodes[local_sides]], tables[local_sides]

    @cached_property
    def masses(self) -> np.ndarray:
        """The integral of each basis function."""
        return self.load(np.ones((self.cells.count, 1)))


def new_function(domain: Domain, element: Any, name: str) -> fem.Function:
    """A zero function. Those of one `element` share a space and a communicator. Collective."""
    template = derived(
        domain,
        (element, name),
        lambda: fem.Function(fem.functionspace(domain.mesh, element), name=name),
    )
    return named_copy(template)


@cache
def lagrange_element(dim: int, degree: int) -> Any:
    """The scalar UFL Lagrange element on the simplex of this dimension."""
    return basix.ufl.element("Lagrange", CELL_TYPES[dim], degree)


def gradients(nodal: np.ndarray, inverses: np.ndarray, element: Any = None) -> np.ndarray:
    """The gradient's modes (n, modes, dim) from each cell's `nodal` values (n, nodes)."""
    dim = inverses.shape[1]
    if element is None:
        element = lagrange_element(dim, degree_of(dim, nodal.shape[1]))
    table = gradient_modes(element)
    # Differences keep the digits of a gradient that is small beside the values.
    pulled = (nodal - nodal[:, :1]) @ table.reshape(len(table), -1)
    pulled = pulled.reshape(len(nodal), *table.shape[1:])
    return transformed(pulled, kernel_array(inverses), False)


def nodal_modes(dim: int, nodal: np.ndarray) -> np.ndarray:
    """The modes (n, modes) from each cell's `nodal` values (n, nodes)."""
    return nodal @ _value_modes(lagrange_element(dim, degree_of(dim, nodal.shape[1]))).T


def basis_values(degree: int, points: np.ndarray) -> np.ndarray:
    """The nodal basis at reference `points`, as (q, nodes)."""
    return _tabulated(lagrange_element(points.shape[1], degree), points)


@cache
def gradient_modes(element: Any) -> np.ndarray:
    """(nodes, modes, dim): the modes of the basis's gradients on the reference cell."""
    rule = quadrature(topological_dimension(element.cell), 2 * element.degree - 2)
    slopes = element.basix_element.tabulate(1, rule.points)[1:, :, :, 0]
    return np.ascontiguousarray(
        contract(rule.projector(element.degree - 1), slopes.transpose(2, 1, 0))
    )


def _tabulated(element: Any, points: np.ndarray) -> np.ndarray:
    return element.basix_element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


@cache
def _side_value_modes(element: Any) -> np.ndarray:
    """(sides, modes, nodes): the modes of the basis on each side."""
    dim = topological_dimension(element.cell)
    rule = quadrature(dim - 1, 2 * element.degree)
    values = [_tabulated(element, on_side(rule.points, i)) for i in range(dim + 1)]
    tables = rule.projector(element.degree) @ np.array(values)
    # Round-off would pass a share of a huge outflow to the nodes off the side.
    return tables * (np.abs(tables).max(axis=1, keepdims=True) > 1e-10)


@cache
def _side_nodes(element: Any) -> tuple[np.ndarray, np.ndarray]:
    """The nodes (sides, k) of a Lagrange element on each side, and their `_side_value_modes`."""
    hats = barycentric(np.array(element.basix_element.points))
    nodes = np.array([np.flatnonzero(np.abs(hat) < 1e-12) for hat in hats.T])
    return nodes, np.take_along_axis(_side_value_modes(element), nodes[:, None], axis=2)


@cache
def _value_modes(element: Any) -> np.ndarray:
    rule = quadrature(topological_dimension(element.cell), 2 * element.degree)
    return rule.projector(element.degree) @ _tabulated(element, rule.points)


class CrouzeixRaviart(Lagrange):
    """Linear functions, continuous at facet midpoints. A cell's dof i is the mean on its side i."""

    def __init__(self, cells: Cells, degree: int = 1) -> None:
        if degree != 1:
            raise InputError(f"degree must be 1 with element='crouzeix-raviart', not {degree}.")
        if cells.dim == 1:
            raise InputError(
                "element='crouzeix-raviart' needs triangles or tetrahedra. On intervals it is the "
                "same space as element='lagrange'."
            )
        super().__init__(cells, 1, _crouzeix_raviart_element(cells.dim))

    @staticmethod
    def count_dofs(cells: Cells, degree: int, *, refined: bool = False) -> int:
        facets, volumes = (cells.count_entities(dim) for dim in (cells.dim - 1, cells.dim))
        # Uniform refinement puts 3 new facets inside a triangle, and 8 inside a tetrahedron.
        return 2 ** (cells.dim - 1) * facets + (cells.dim**2 - 1) * volumes if refined else facets

    def traces(self, values: np.ndarray) -> np.ndarray:
        """(sides, dim): the function at the vertices of each side, from within its cell."""
        means, dim = values[self.cell_dofs], self.cells.dim
        at_vertices = means.sum(axis=1, keepdims=True) - dim * means
        return at_vertices[:, vertices_of_sides(dim)].reshape(-1, dim)

    def jumps(self, values: np.ndarray) -> np.ndarray:
        """(sides, dim), the jump at each side's vertices, or 0 on the boundary. Collective.

        The vertices are ordered by their global numbers.
        """
        cells, facets = self.cells, self.cell_dofs.ravel()
        traces = np.take_along_axis(self.traces(values), self._global_order, axis=1)
        sums = [accumulate(self.index_map, facets, column)[facets] for column in traces.T]
        jumps = 2 * traces - np.column_stack(sums)
        jumps[cells.exterior] = 0.0
        return jumps

    @cached_property
    def side_diameters(self) -> np.ndarray:
        """The longest edge of each side."""
        cells = self.cells
        corners = cells.mesh.geometry.x[cells.nodes[:, vertices_of_sides(cells.dim)]]
        edges = [corners[:, :, a] - corners[:, :, b] for a, b in combinations(range(cells.dim), 2)]
        return np.linalg.norm(edges, axis=-1).max(axis=0).ravel()

    @cached_property
    def _global_order(self) -> np.ndarray:
        cells = self.cells
        numbers = global_indices(cells.mesh.topology.index_map(0))[cells.entities(0)]
        return np.argsort(numbers[:, vertices_of_sides(cells.dim)].reshape(-1, cells.dim), axis=1)


@cache
def _crouzeix_raviart_element(dim: int) -> Any:
    return basix.ufl.element("CR", CELL_TYPES[dim], 1)
