"""Functions as values at points of each cell, gathered on rank 0."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import Delaunay

from adaptreg.common.compatibility import geometry_dofmap, named_copy
from adaptreg.common.mpi import gather_rows
from adaptreg.mesh import outline
from adaptreg.mesh.domain import Domain, cells_of, parts_of
from adaptreg.mesh.mapping import element_of
from adaptreg.mesh.simplex import CELL_TYPES

# Cells are cut finely enough to show a polynomial's shape, as long as the pieces stay few.
_MAX_SUBCELLS, _MAX_DIVISIONS = 200_000, 12


@dataclass(frozen=True)
class LatticeValues:
    """A function on small simplices, on which it is nearly linear. Cells share no points.

    Attributes:
        points: (n, dim).
        subcells: (m, dim + 1), rows of the points.
        values: (n,), the function or its length.
    """

    points: np.ndarray
    subcells: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class GatheredCells:
    """The cells of all ranks, by their `nodes` (cells, nodes, dim). Only rank 0 has any."""

    nodes: np.ndarray
    element: Any

    @classmethod
    def of(cls, mesh: Mesh) -> "GatheredCells":
        """Gather the cells of a mesh. Collective."""
        dim = mesh.topology.dim
        owned = geometry_dofmap(mesh.geometry)[: mesh.topology.index_map(dim).size_local]
        return cls(gather_rows(mesh.comm, mesh.geometry.x[owned, :dim]), element_of(mesh))

    @property
    def corners(self) -> np.ndarray:
        """(cells, dim + 1, dim)."""
        return self.nodes[:, : self.nodes.shape[2] + 1]

    def at(self, points: np.ndarray) -> np.ndarray:
        """(cells, q, dim), the images of reference `points`."""
        return self.element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0] @ self.nodes

    def outlines(self) -> np.ndarray:
        """The `corners`, or for curved triangles (cells, 3k, 2) points along sides 2, 0 and 1."""
        if self.element.degree == 1 or self.nodes.shape[2] != 2:
            return self.corners
        count = int(np.clip(_MAX_SUBCELLS // (5 * len(self.nodes)), 1, _MAX_DIVISIONS))
        hats, along = np.eye(3), np.arange(count)[:, None] / count
        points = hats[:, None] * (1 - along) + np.roll(hats, -1, axis=0)[:, None] * along
        return self.at(points.reshape(-1, 3)[:, 1:])


@dataclass(frozen=True)
class GatheredFunction:
    """A function on the cells of all ranks. Only rank 0 has any.

    Attributes:
        coefficients: (cells, basis functions, components), for the basix `element`.
        shows_gradient: Whether it is `sampled` as the length of its gradient.
    """

    name: str
    cells: GatheredCells
    coefficients: np.ndarray
    element: Any
    shows_gradient: bool = False

    @property
    def corners(self) -> np.ndarray:
        """The corners of its cells."""
        return self.cells.corners

    @property
    def dim(self) -> int:
        """The dimension of the mesh."""
        return self.corners.shape[2]

    def basis(self, points: np.ndarray) -> np.ndarray:
        """The basis (q, basis functions) at reference `points`."""
        return self.element.tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]

    def at_midpoints(self) -> np.ndarray:
        """The values (cells, components) at the midpoints."""
        return (self.basis(np.full((1, self.dim), 1 / (self.dim + 1))) @ self.coefficients)[:, 0]

    def sampled(self) -> LatticeValues:
        """The values on a lattice in each cell."""
        dim, count = self.dim, len(self.corners)
        degree = max(self.element.degree, self.cells.element.degree)
        affordable = min(int((_MAX_SUBCELLS / count) ** (1 / dim)), _MAX_DIVISIONS)
        cuts = max(degree, affordable) if degree > 1 else 1
        lattice = basix.create_lattice(CELL_TYPES[dim], cuts, basix.LatticeType.equispaced, True)
        if dim == 1:
            lattice, subcells = np.sort(lattice, axis=0), np.arange(cuts)[:, None] + [0, 1]
        else:
            subcells = Delaunay(lattice).simplices
        if self.shows_gradient:
            values = self._gradient_lengths(lattice)
        else:
            values = self.basis(lattice) @ self.coefficients
        return LatticeValues(
            self.cells.at(lattice).reshape(-1, dim),
            (subcells + len(lattice) * np.arange(count)[:, None, None]).reshape(-1, dim + 1),
            (values[..., 0] if values.shape[2] == 1 else np.linalg.norm(values, axis=2)).ravel(),
        )

    def _gradient_lengths(self, points: np.ndarray) -> np.ndarray:
        """(cells, q, 1), the length of the gradient."""
        transposes, pulled = (
            np.einsum("iqb,cbj->cqij", element.tabulate(1, points)[1:, ..., 0], nodal)
            for element, nodal in (
                (self.cells.element, self.cells.nodes),
                (self.element, self.coefficients),
            )
        )
        return np.linalg.norm(np.linalg.solve(transposes, pulled), axis=2)


class Lines(NamedTuple):
    """The lines to draw: a number of `contours` of a `function`, and `interfaces` (m, dim, dim)."""

    function: GatheredFunction
    contours: int
    interfaces: np.ndarray


def gathered_interfaces(domain: Domain) -> np.ndarray:
    """On rank 0, the sides (m, dim, dim) between regions, with curves in pieces. Collective."""
    cells = cells_of(domain)
    sides, hats = outline.interfaces(cells, parts_of(domain)[0].values()), np.eye(cells.dim)
    if cells.dim == 2 and cells.mapping.degree > 1:
        along = np.linspace(0, 1, _MAX_DIVISIONS + 1).repeat(2)[1:-1]
        hats = np.column_stack([1 - along, along])
    x = cells.mapping.positions(sides, hats, True)[..., : cells.dim]
    return gather_rows(cells.comm, x.reshape(-1, cells.dim, cells.dim))


def sides_of(corners: np.ndarray) -> np.ndarray:
    """The corners (cells, dim + 1, dim, dim) of the side opposite each of the `corners`."""
    return np.stack([np.delete(corners, i, axis=1) for i in range(corners.shape[1])], axis=1)


def gathered(function: fem.Function) -> GatheredFunction:
    """The function on rank 0. Collective."""
    fresh, element = named_copy(function), function.function_space.element.basix_element
    fresh.x.scatter_forward()
    mesh = function.function_space.mesh
    if element.map_type != basix.MapType.identity:
        broken = ("DG", element.embedded_superdegree, function.ufl_shape)
        fresh, mapped = fem.Function(fem.functionspace(mesh, broken)), fresh
        fresh.interpolate(mapped)
    space, count = fresh.function_space, mesh.topology.index_map(mesh.topology.dim).size_local
    rows = fresh.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[:count]]
    name = function.name.replace("_", " ")
    return GatheredFunction(
        name,
        GatheredCells.of(mesh),
        gather_rows(mesh.comm, rows),
        space.element.basix_element,
    )
