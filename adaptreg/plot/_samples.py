"""Functions as values at points of each cell, gathered on rank 0."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import Delaunay

from adaptreg.common.mpi import gather_rows
from adaptreg.mesh.simplex import CELL_TYPES, barycentric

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

    name: str
    points: np.ndarray
    subcells: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class GatheredFunction:
    """A function on the cells of all ranks. Only rank 0 has any.

    Attributes:
        corners: (cells, dim + 1, dim).
        coefficients: (cells, basis functions, components), for the basix `element`.
    """

    name: str
    corners: np.ndarray
    coefficients: np.ndarray
    element: Any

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
        dim, degree, count = self.dim, self.element.degree, len(self.corners)
        affordable = min(int((_MAX_SUBCELLS / count) ** (1 / dim)), _MAX_DIVISIONS)
        cuts = max(degree, affordable) if degree > 1 else 1
        lattice = basix.create_lattice(CELL_TYPES[dim], cuts, basix.LatticeType.equispaced, True)
        if dim == 1:
            lattice, subcells = np.sort(lattice, axis=0), np.arange(cuts)[:, None] + [0, 1]
        else:
            subcells = Delaunay(lattice).simplices
        values = self.basis(lattice) @ self.coefficients
        return LatticeValues(
            self.name,
            (barycentric(lattice) @ self.corners).reshape(-1, dim),
            (subcells + len(lattice) * np.arange(count)[:, None, None]).reshape(-1, dim + 1),
            (values[..., 0] if values.shape[2] == 1 else np.linalg.norm(values, axis=2)).ravel(),
        )


def corners_of(mesh: Mesh) -> np.ndarray:
    """The corners (cells, dim + 1, dim) of this rank's own cells."""
    dim = mesh.topology.dim
    return mesh.geometry.x[
        mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local], :dim
    ]


def sides_of(corners: np.ndarray) -> np.ndarray:
    """The corners (cells, dim + 1, dim, dim) of the side opposite each of the `corners`."""
    return np.stack([np.delete(corners, i, axis=1) for i in range(corners.shape[1])], axis=1)


def gathered(function: fem.Function) -> GatheredFunction:
    """The function on rank 0. Collective."""
    fresh, element = function.copy(), function.function_space.element.basix_element
    fresh.x.scatter_forward()
    mesh = function.function_space.mesh
    if element.map_type != basix.MapType.identity:
        broken = ("DG", element.embedded_superdegree, function.ufl_shape)
        fresh, mapped = fem.Function(fem.functionspace(mesh, broken)), fresh
        fresh.interpolate(mapped)
    space, corners = fresh.function_space, corners_of(mesh)
    rows = fresh.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: len(corners)]]
    name = function.name.replace("_", " ")
    return GatheredFunction(
        name,
        gather_rows(mesh.comm, corners),
        gather_rows(mesh.comm, rows),
        space.element.basix_element,
    )
