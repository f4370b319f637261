"""The linear problem (L w, v) + (A∇w + b w, ∇v) = load, for sampled coefficients."""

from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix

from adaptreg.common.mpi import with_ghosts
from adaptreg.fem.forms import (
    LazyFormTemplate,
    ModalSpace,
    abstract_mesh,
    as_square_matrix,
    cell_measure,
    create_matrix,
    modal_element,
)
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.spaces import lagrange_element
from adaptreg.linear.solver import LinearMethod, LinearSolver
from adaptreg.mesh.simplex import padded, quadrature

# An iterative solve goes this far, since equilibration needs Galerkin orthogonality.
_RTOL = 1e-12


class EllipticOperator:
    """A matrix and its solver. Solutions are zero at the local `constrained_dofs`.

    All methods are collective.
    """

    def __init__(
        self, fields: QuadratureFields, constrained_dofs: np.ndarray, method: LinearMethod
    ) -> None:
        self._space, self._method = fields.space, method
        self._constrained_dofs = fields.space.owned(constrained_dofs)
        self._terms = [_Term(fields, order) for order in (0, 2, 1)] + [_Term(fields, 1, True)]
        self._matrix = create_matrix([self._terms[1].form])
        self._solver: LinearSolver | None = None
        self.iterations = 0

    def set(
        self,
        reaction: np.ndarray | None,
        diffusion: np.ndarray,
        drift: np.ndarray | None = None,
        *,
        transposed: bool = False,
    ) -> None:
        """Assemble for L (n, q), A (n, q or 1, dim, dim) and b (n, q, dim), or for the adjoint."""
        self._matrix.zeroEntries()
        drifts = (None, drift) if transposed else (drift, None)
        for term, values in zip(self._terms, (reaction, diffusion, *drifts), strict=True):
            if values is not None:
                assemble_matrix(self._matrix, term.filled(values))
        self._matrix.assemble()
        self._matrix.zeroRowsColumnsLocal(self._constrained_dofs)

    def solve(self, load: np.ndarray) -> np.ndarray:
        """The solution at all local dofs."""
        space, owned_load = self._space, load[: self._space.num_owned].copy()
        owned_load[self._constrained_dofs] = 0.0
        if self._solver is None:
            self._solver = LinearSolver(self._method, space, self._matrix, self._constrained_dofs)
        before, found = self._solver.iterations, self._solver.solve_to_rtol(owned_load, _RTOL)
        self.iterations += self._solver.iterations - before + self._solver.is_direct
        found[self._constrained_dofs] = 0.0
        return with_ghosts(space.index_map, found)

    def destroy(self) -> None:
        """Free the matrix and its solver."""
        if self._solver is not None:
            self._solver.destroy()
        self._solver = None
        self._matrix.destroy()


class _Term:
    """The term with this many derivatives. Its coefficient needs the degree 2p less as many."""

    def __init__(self, fields: QuadratureFields, order: int, transposed: bool = False) -> None:
        self._fields, self._order, self._transposed = fields, order, transposed
        self._degree, self._width = 2 * fields.space.degree - order, fields.cells.dim**order

    @cached_property
    def form(self) -> fem.Form:
        space, cells = self._fields.space, self._fields.cells
        self._modal = ModalSpace(cells, self._degree, self._width)
        self._coefficient = fem.Function(self._modal.space)
        template, placeholder = _template(cells.dim, space.degree, self._order, self._transposed)
        return template.bind(
            [space.function_space] * 2, np.arange(cells.count), {placeholder: self._coefficient}
        )

    def filled(self, values: np.ndarray) -> fem.Form:
        form, values = self.form, values.reshape(*values.shape[:2], self._width)
        modes = values if values.shape[1] == 1 else self._fields.modes(values, self._degree)
        self._modal.fill(self._coefficient, padded(modes, self._modal.space.dofmap.list.shape[1]))
        return form


@cache
def _template(dim: int, degree: int, order: int, transposed: bool) -> tuple[LazyFormTemplate, Any]:
    mesh, modal_degree = abstract_mesh(dim), 2 * degree - order
    space = ufl.FunctionSpace(mesh, lagrange_element(dim, degree))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    w, v = (v, w) if transposed else (w, v)
    c = ufl.Coefficient(ufl.FunctionSpace(mesh, modal_element(dim, modal_degree, dim**order)))
    if order == 0:
        integrand = c[0] * w * v
    elif order == 1:
        integrand = ufl.dot(c * w, ufl.grad(v))
    else:
        integrand = ufl.dot(as_square_matrix(c, dim) * ufl.grad(w), ufl.grad(v))
    return LazyFormTemplate(integrand * cell_measure(quadrature(dim, 2 * modal_degree))), c
