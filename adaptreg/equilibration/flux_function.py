"""An equilibrated flux as a DOLFINx function on the true cells."""

from math import factorial

import basix.ufl
import numpy as np
from dolfinx import fem

from adaptreg.common.compatibility import named_copy
from adaptreg.common.jit import chunks, for_each_chunk, multiply_by_kind, scatter_products
from adaptreg.common.mpi import global_any
from adaptreg.equilibration import orientation
from adaptreg.equilibration.axis_correction import divided_by_radius
from adaptreg.equilibration.fluxes import PatchFluxes
from adaptreg.mesh.simplex import CELL_TYPES, polynomials


def flux_function(
    patches: PatchFluxes, coefficients: np.ndarray, like: fem.Function | None = None
) -> fem.Function:
    """The function with these `coefficients`. Collective.

    Its space is discontinuous if inner facets have Dirichlet values, since the normal flux jumps
    there. Given an earlier result as `like`, it reuses that function's space and communicator.
    """
    cells, oriented = patches.cells, patches.orientations
    if cells.mapping.axis is not None:
        weighted, coefficients = coefficients, np.empty_like(coefficients)
        for rows in chunks(cells.count, 1024):
            modes = patches.reference_modes(weighted, rows)
            coefficients[rows] = divided_by_radius(
                cells, patches.degree, oriented.kinds[rows], rows, modes
            )
    if global_any(cells.comm, ~np.isin(patches.dirichlet_sides, cells.exterior)):
        return _discontinuous_function(patches, coefficients, like)
    flux = fem.Function(patches.function_space, name="flux") if like is None else named_copy(like)
    matrices = orientation.to_dofs(cells.dim, patches.degree)
    values, cell_dofs = flux.x.array, flux.function_space.dofmap.list

    def convert(chunk: slice) -> None:
        kinds = oriented.signed_kinds(chunk)
        scatter_products(matrices, kinds, coefficients[chunk], cell_dofs[chunk], values)

    for_each_chunk(convert, cells.count)
    flux.x.scatter_forward()
    return flux


def _discontinuous_function(
    patches: PatchFluxes, coefficients: np.ndarray, like: fem.Function | None
) -> fem.Function:
    cells, dim, degree = patches.cells, patches.cells.dim, patches.degree + 1
    family, shape = ("Lagrange", (1,)) if dim == 1 else ("RT", None)
    element = basix.ufl.element(family, CELL_TYPES[dim], degree, discontinuous=True, shape=shape)
    scalar, modes = element.basix_element, orientation.to_modes(dim, patches.degree)
    modes = modes.reshape(len(modes), -1, dim, modes.shape[2])
    values = np.einsum("qm,kmib->kiqb", polynomials(degree, scalar.points), modes)
    matrices = (
        factorial(dim)
        * scalar.interpolation_matrix
        @ values.reshape(len(modes), -1, modes.shape[3])
    )
    flux = (
        fem.Function(fem.functionspace(cells.mesh, element), name="flux")
        if like is None
        else named_copy(like)
    )
    dofs = multiply_by_kind(matrices, patches.orientations.kinds, coefficients)
    flux.x.array[flux.function_space.dofmap.list[: cells.count]] = cells.handedness[:, None] * dofs
    flux.x.scatter_forward()
    return flux
