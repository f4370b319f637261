"""Assemble the terms c w v, (c w)·∇v and (c∇w)·∇v of a matrix, for coefficients in arrays.

UFL states each term once, on an abstract mesh. DOLFINx gets its compiled kernel, and the
coefficient as the array that it would otherwise pack from a function.
"""

from functools import cache
from math import factorial, prod, sqrt
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from adaptreg.common.compatibility import topological_dimension
from adaptreg.common.form_cache import jit_with_retry
from adaptreg.common.jit import chunks, collective_cache, kernel_array
from adaptreg.fem.forms import abstract_mesh, modal_element
from adaptreg.fem.spaces import Lagrange, gradient_modes
from adaptreg.mesh.simplex import CELL_TYPES, Rule, quadrature

# From this degree on, FFCx's quadrature of a constant conductivity would take most of a solve.
_TENSOR_DEGREE = 3


def create_matrix(space: Lagrange) -> PETSc.Mat:
    """An empty matrix with room for a term on every cell. Collective."""
    # The pattern needs no kernel.
    return petsc.create_matrix(_form(space, 0, np.arange(space.cells.count)))


class MatrixTerm:
    """One term on some cells. All methods are collective.

    Args:
        space: The trial and test functions.
        order: The number of derivatives in the term, which is also the rank of its coefficient.
        given_by: The degree of the coefficient's modes, or the quadrature that it has values for.
        where: The cells, by default all.
        transposed: Whether w and v change places.
    """

    def __init__(
        self,
        space: Lagrange,
        order: int,
        given_by: int | Rule,
        where: np.ndarray | None = None,
        *,
        transposed: bool = False,
    ) -> None:
        self._space, self._key = space, (space.element, order, given_by, transposed)
        self._where = np.arange(space.cells.count, dtype=np.int32) if where is None else where
        self._is_tensor = order == 2 and given_by == 0 and space.degree >= _TENSOR_DEGREE
        # Basix's polynomials have norm 1 on the reference cell, ours have mean square 1.
        self._factor = 1.0 if isinstance(given_by, Rule) else 1 / sqrt(factorial(space.cells.dim))

    def add_to(self, matrix: PETSc.Mat, coefficient: np.ndarray) -> None:
        """Add the term for a `coefficient` (cells, modes or points, ...)."""
        if self._is_tensor:
            self._add_products(matrix, coefficient[:, 0])
            return
        comm, key = self._space.cells.comm, self._key
        address = collective_cache(comm, key, lambda: _compile(comm, *key))
        packed = coefficient if self._factor == 1 else self._factor * coefficient
        packed = kernel_array(packed).reshape(len(packed), prod(packed.shape[1:]))
        form, integral = _form(self._space, address, self._where), (fem.IntegralType.cell, 0)
        petsc.assemble_matrix(matrix, form, constants=np.zeros(0), coeffs={integral: packed})

    def _add_products(self, matrix: PETSc.Mat, tensors: np.ndarray) -> None:
        """The tensor representation of Kirby and Logg (2006), for constant `tensors`."""
        space, table = self._space, _reference_stiffness(self._space.element)
        for chunk in chunks(len(tensors), 1 + 2**18 // table.shape[1]):
            some = self._where[chunk]
            inverses, dofs = space.cells.inverses[some], space.cell_dofs[some]
            pulled = inverses @ tensors[chunk] @ inverses.transpose(0, 2, 1)
            local = (pulled.reshape(len(some), -1) * space.cells.volumes[some, None]) @ table
            matrix.setValuesLocalRCV(dofs, dofs, local, PETSc.InsertMode.ADD_VALUES)


def add_on_sides(
    matrix: PETSc.Mat, space: Lagrange, sides: np.ndarray, products: np.ndarray
) -> None:
    """Add ∫ c w v on some `sides`, given the means (sides, k, k) of c times pairs of modes."""
    if len(sides):
        dofs, tables = space.on_sides(sides)
        local = tables.transpose(0, 2, 1) @ products @ tables
        local = local.reshape(len(sides), -1) * space.cells.areas(sides)[:, None]
        matrix.setValuesLocalRCV(dofs, dofs, local, PETSc.InsertMode.ADD_VALUES)


def _form(space: Lagrange, address: int, where: np.ndarray) -> fem.Form:
    """The form with the kernel at this `address`, on these cells."""
    spaces, mesh = [space.function_space._cpp_object] * 2, space.cells.mesh._cpp_object
    integral = 0, address, where.astype(np.int32, copy=False), np.zeros(0, dtype=np.int8)
    integrals = {fem.IntegralType.cell: [integral]}
    return fem.Form(fem.form_cpp_class(np.float64)(spaces, integrals, [], [], False, [], mesh))


def _compile(
    comm: MPI.Comm, element: Any, order: int, given_by: int | Rule, transposed: bool
) -> int:
    mesh = abstract_mesh(dim := topological_dimension(element.cell))
    space = ufl.FunctionSpace(mesh, element)
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    w, v = (v, w) if transposed else (w, v)
    if isinstance(given_by, Rule):
        rule, weights = given_by, given_by.weights / factorial(dim)
        values = basix.ufl.quadrature_element(
            CELL_TYPES[dim], (dim**order,), points=rule.points, weights=weights
        )
    else:
        rule = quadrature(dim, given_by + 2 * element.degree - order)
        values, weights = modal_element(dim, given_by, dim**order), rule.weights / factorial(dim)
    c = ufl.Coefficient(ufl.FunctionSpace(mesh, values))
    if order == 2:
        tensor = ufl.as_matrix([[c[i * dim + j] for j in range(dim)] for i in range(dim)])
        integrand = ufl.dot(tensor * ufl.grad(w), ufl.grad(v))
    else:
        integrand = ufl.dot(c * w, ufl.grad(v)) if order else c[0] * w * v
    custom = {"quadrature_points": rule.points, "quadrature_weights": weights}
    form = integrand * ufl.dx(mesh, metadata={"quadrature_rule": "custom"} | custom)
    compiled = jit_with_retry(comm, lambda: fem.compile_form(comm, form))
    kernel = compiled.ufcx_form.form_integrals[0].tabulate_tensor_float64
    return int(compiled.module.ffi.cast("uintptr_t", kernel))


@cache
def _reference_stiffness(element: Any) -> np.ndarray:
    """(dim², nodes²): the means of ∂ₐφᵢ ∂ᵦφⱼ on the reference cell."""
    slopes = gradient_modes(element)
    products = np.einsum("ima,jmb->abij", slopes, slopes, optimize=True)
    return np.ascontiguousarray(products).reshape(slopes.shape[2] ** 2, -1)
