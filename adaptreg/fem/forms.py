"""UFL objects that do not depend on a mesh, and DOLFINx functions from modes."""

from functools import cache
from math import factorial, sqrt
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import CELL_TYPES, degree_of


@cache
def abstract_mesh(dim: int) -> ufl.Mesh:
    """The UFL mesh on which forms and laws are written once for all meshes."""
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,)))


@cache
def modal_element(dim: int, degree: int, components: int) -> Any:
    """A discontinuous element whose dofs are the modes over √(dim!)."""
    return basix.ufl.element(
        "DG",
        CELL_TYPES[dim],
        degree,
        lagrange_variant=basix.LagrangeVariant.legendre,
        shape=(components,),
    )


def modal_function(cells: Cells, modes: np.ndarray) -> fem.Function:
    """The discontinuous function with these `modes` (n, modes, components). Collective."""
    element = modal_element(cells.dim, degree_of(cells.dim, modes.shape[1]), modes.shape[2])
    function = fem.Function(fem.functionspace(cells.mesh, element))
    rows = function.function_space.dofmap.list[: cells.count]
    function.x.array.reshape(-1, modes.shape[2])[rows] = modes / sqrt(factorial(cells.dim))
    function.x.scatter_forward()
    return function
