"""Cellwise linear functions that are continuous at the midpoints of the facets."""

from functools import cache, cached_property
from itertools import combinations
from typing import Any

import basix.ufl
import numpy as np

from adaptreg.domain.cells import Cells
from adaptreg.domain.lagrange import Lagrange
from adaptreg.domain.simplex import CELL_TYPES
from adaptreg.errors import InputError
from adaptreg.parallel import accumulate, global_indices


class CrouzeixRaviart(Lagrange):
    """The space. A cell's unknown i is the mean on its side i."""

    def __init__(self, cells: Cells, degree: int = 1) -> None:
        if degree != 1:
            raise InputError(f"degree must be 1 with element='crouzeix-raviart', not {degree}.")
        if cells.dim == 1:
            raise InputError(
                "element='crouzeix-raviart' needs triangles or tetrahedra. On intervals it is the "
                "same space as element='lagrange'."
            )
        super().__init__(cells, 1, _element(cells.dim))

    def traces(self, values: np.ndarray) -> np.ndarray:
        """(sides, dim): the function at the vertices of each side, from within its cell."""
        means, dim = values[self.unknowns], self.cells.dim
        at_vertices = means.sum(axis=1, keepdims=True) - dim * means
        return at_vertices[:, _vertices_of_sides(dim)].reshape(-1, dim)

    def jumps(self, values: np.ndarray) -> np.ndarray:
        """Likewise its jump across each side, in any order, or 0 on the boundary. Collective."""
        cells, facets = self.cells, self.unknowns.ravel()
        traces = np.take_along_axis(self.traces(values), self._agreed_order, axis=1)
        sums = [accumulate(self.index_map, facets, own)[facets] for own in traces.T]
        jumps = 2 * traces - np.column_stack(sums)
        jumps[cells.exterior] = 0.0
        return jumps

    @cached_property
    def side_diameters(self) -> np.ndarray:
        """The longest edge of each side."""
        cells = self.cells
        corners = cells.mesh.geometry.x[cells.nodes[:, _vertices_of_sides(cells.dim)]]
        edges = [corners[:, :, a] - corners[:, :, b] for a, b in combinations(range(cells.dim), 2)]
        return np.linalg.norm(edges, axis=-1).max(axis=0).ravel()

    @cached_property
    def _agreed_order(self) -> np.ndarray:
        cells = self.cells
        numbers = global_indices(cells.mesh.topology.index_map(0))[cells.entities(0)]
        return np.argsort(numbers[:, _vertices_of_sides(cells.dim)].reshape(-1, cells.dim), axis=1)


@cache
def _element(dim: int) -> Any:
    return basix.ufl.element("CR", CELL_TYPES[dim], 1)


def _vertices_of_sides(dim: int) -> np.ndarray:
    return np.array([np.delete(np.arange(dim + 1), side) for side in range(dim + 1)])
