"""The linear problem (L w, v) + (A∇w + b w, ∇v) + (s w, v)_R = load, for sampled coefficients."""

import numpy as np

from adaptreg.common.mpi import with_ghosts
from adaptreg.fem.assembly import MatrixTerm, add_on_sides, create_matrix
from adaptreg.fem.monotone_terms import SampledTerms
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.linear.solver import LinearMethod, LinearSolver
from adaptreg.mesh.simplex import degree_of

# An iterative solve goes this far, since equilibration needs Galerkin orthogonality.
_RTOL = 1e-12


class EllipticOperator:
    """A matrix and its solver. Solutions are zero at the local `constrained_dofs`.

    All methods are collective.
    """

    def __init__(
        self, fields: QuadratureFields, constrained_dofs: np.ndarray, method: LinearMethod
    ) -> None:
        self._fields, self._space, self._method = fields, fields.space, method
        self._constrained_dofs = fields.space.owned(constrained_dofs)
        self._matrix = create_matrix(fields.space)
        self._solver: LinearSolver | None = None
        self.iterations = 0

    def set(
        self,
        reaction: np.ndarray | None,
        diffusion: np.ndarray | None,
        drift: np.ndarray | None = None,
        *,
        boundary: SampledTerms | None = None,
        mass: np.ndarray | None = None,
        factor: float = 1.0,
        transposed: bool = False,
    ) -> None:
        """Assemble for L (n, q), A (n, q or 1, dim, dim), b (n, q, dim) and the Robin slope s.

        `boundary` gives s, and `transposed` asks for the adjoint. All these terms are multiplied by
        `factor`. The modes of a `mass` coefficient add a mass matrix, without that factor.
        """
        space = self._space
        self._matrix.zeroEntries()
        for order, values in enumerate((reaction, drift, diffusion)):
            if values is not None:
                # The test and trial functions see no more of a coefficient than this degree.
                degree = (2 * self._space.degree - order) * (values.shape[1] > 1)
                modes = self._fields.modes(values, degree) if values.shape[1] > 1 else values
                term = MatrixTerm(self._space, order, degree, transposed=transposed and order == 1)
                term.add_to(self._matrix, factor * modes)
        if mass is not None:
            MatrixTerm(space, 0, degree_of(space.cells.dim, mass.shape[1])).add_to(
                self._matrix, mass
            )
        if boundary is not None:
            products = factor * boundary.matrix(space.degree)
            add_on_sides(self._matrix, space, boundary.terms.where, products)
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
