"""UFL forms that are analysed and compiled once, and then bound to any mesh."""

from functools import cache
from math import factorial, sqrt
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem
from petsc4py import PETSc

from adaptreg.common.jit import jit_with_retry
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import CELL_TYPES, Rule, mode_count

_SUBDOMAIN = 1


@cache
def abstract_mesh(dim: int) -> ufl.Mesh:
    """The UFL mesh that templates are written on."""
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,)))


@cache
def modal_element(dim: int, degree: int, components: int) -> Any:
    """A discontinuous element whose dofs are the modes, up to one factor."""
    return basix.ufl.element(
        "DG",
        CELL_TYPES[dim],
        degree,
        lagrange_variant=basix.LagrangeVariant.legendre,
        shape=(components,),
    )


def cell_measure(rule: Rule) -> ufl.Measure:
    """The cells that a template will be bound to, with this quadrature."""
    dim = rule.points.shape[1]
    metadata = {
        "quadrature_rule": "custom",
        "quadrature_points": rule.points,
        "quadrature_weights": rule.weights / factorial(dim),
    }
    return ufl.Measure("dx", abstract_mesh(dim), _SUBDOMAIN, metadata)


def as_square_matrix(entries: Any, dim: int) -> Any:
    """The UFL matrix whose rows are in the vector `entries`."""
    return ufl.as_matrix([[entries[i * dim + j] for j in range(dim)] for i in range(dim)])


class FormTemplate:
    """A form on the abstract mesh. Building it is collective."""

    def __init__(self, comm: MPI.Comm, form: ufl.Form) -> None:
        self._compiled = jit_with_retry(comm, lambda: fem.compile_form(comm, form))

    def bind(self, spaces: list[Any], cells: np.ndarray, values: dict[Any, Any]) -> fem.Form:
        """The form on some `cells`, with `values` for its coefficients and constants."""
        subdomains = {fem.IntegralType.cell: [(_SUBDOMAIN, cells.astype(np.int32, copy=False))]}
        return fem.create_form(self._compiled, spaces, spaces[0].mesh, subdomains, values, values)


class LazyFormTemplate:
    """A form that few runs need, and that is compiled when it is first bound."""

    def __init__(self, form: ufl.Form) -> None:
        self._form = form
        self._template: FormTemplate | None = None

    def bind(self, spaces: list[Any], cells: np.ndarray, values: dict[Any, Any]) -> fem.Form:
        """See `FormTemplate`. Collective."""
        comm = spaces[0].mesh.comm
        # Some ranks may have built it on a smaller communicator.
        if comm.allreduce(self._template is None, MPI.LOR) or self._template is None:
            self._template = FormTemplate(comm, self._form)
        return self._template.bind(spaces, cells, values)


def create_matrix(forms: list[fem.Form]) -> PETSc.Mat:
    """An empty matrix with room for the sum of the `forms`. Collective."""
    pattern = fem.create_sparsity_pattern(forms[0])
    for form in forms[1:]:
        fem.build_sparsity_pattern(pattern, form)
    pattern.finalize()
    return cpp.la.petsc.create_matrix(forms[0].mesh.comm, pattern)


class ModalSpace:
    """Discontinuous polynomials, through which modes go into forms and come out of them."""

    def __init__(self, cells: Cells, degree: int, components: int) -> None:
        self._cells = cells
        self.space = fem.functionspace(cells.mesh, modal_element(cells.dim, degree, components))
        self._shape = (cells.count, mode_count(cells.dim, degree), components)
        self._rows = self.space.dofmap.list[: cells.count]
        # Basix's polynomials have norm 1 on the reference cell, ours have mean square 1.
        self._factor = sqrt(factorial(cells.dim))

    def project(self, forms: list[fem.Form]) -> np.ndarray:
        """The modes (n, modes, components) of what the `forms` multiply their test function by."""
        index_map = self.space.dofmap.index_map
        moments = np.zeros((index_map.size_local + index_map.num_ghosts, self._shape[2]))
        for form in forms:
            fem.assemble_vector(moments.ravel(), form)
        modes = moments.take(self._rows, axis=0)
        modes /= self._factor * self._cells.volumes[:, None, None]
        return modes

    def fill(
        self, function: fem.Function, modes: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> None:
        """Give a function of this space these `modes` on some `cells`."""
        function.x.array.reshape(-1, self._shape[2])[self._rows[cells]] = modes / self._factor
