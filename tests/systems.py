"""Linear systems on refined meshes, with their solutions from SciPy's direct solver."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from scipy import sparse
from scipy.sparse.linalg import splu

from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.multigrid.preconditioner import Multigrid
from adaptreg.linear.multigrid.vcycle import VCycle
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.refinement import refine


def uniform(domain, times):
    for _ in range(times):
        domain = refine(domain).domain
    return domain


def graded(domain, times):
    """Cut the cells at the origin so many times."""
    for _ in range(times):
        cells = cells_of(domain)
        at_origin = (np.abs(domain.mesh.geometry.x[cells.nodes]).max(axis=2) == 0).any(axis=1)
        domain = refine(domain, np.flatnonzero(at_origin)).domain
    return domain


def round_the_coarsest_level(monkeypatch):
    """Let float32 cycles solve on the coarsest level in float32 too, as Rappaport (2024) does."""
    cycle = Multigrid.cycle

    def rounded(self, dtype):
        if dtype == np.float64:
            return cycle(self, dtype)
        matrix = sparse.csr_array(self._coarse._matrix.getValuesCSR()[::-1])
        scales = sparse.diags_array(matrix.diagonal() ** -0.5)
        factors = splu((scales @ matrix @ scales).astype(dtype).tocsc())
        levels = replace(self._levels, solve_coarse=lambda load: factors.solve(load.astype(dtype)))
        return VCycle(self._comm, levels, dtype)

    monkeypatch.setattr(Multigrid, "cycle", rounded)


class Exact:
    """A distributed system, gathered on every rank and solved there."""

    def __init__(self, matrix, load):
        self.comm, self.matrix, self.load = matrix.comm.tompi4py(), matrix, load
        self._rows = sparse.csr_array(
            matrix.getValuesCSR()[::-1], shape=(len(load), matrix.size[1])
        )
        self._whole = sparse.vstack(self.comm.allgather(self._rows), format="csc")
        factors, whole_load = splu(self._whole), self._gathered(load)
        self._solution = factors.solve(whole_load)
        # A high contrast takes digits, which residuals in extended precision bring back.
        for _ in range(2):
            product = self._whole.astype(np.longdouble) @ self._solution.astype(np.longdouble)
            self._solution += factors.solve((whole_load - product).astype(float))

    def residual(self, x):
        return self.load - self._rows @ self._gathered(x)

    def error(self, x):
        """The distance to the solution, in the energy norm."""
        difference = self._gathered(x + 0 * self.load) - self._solution
        return (difference @ (self._whole @ difference)) ** 0.5

    def _gathered(self, owned):
        return np.concatenate(self.comm.allgather(owned))


class System(Exact):
    """−div(c∇u) = f with u = 0 on the boundary, for NumPy functions c and f."""

    def __init__(
        self, domain, degree=1, conductivity=lambda x: 1 + x[0], source=lambda x: 1 + x[1]
    ):
        self.space, grid = Lagrange(cells_of(domain), degree), domain.mesh
        plain, dim = self.space.function_space, grid.topology.dim
        c, f = (fem.Function(fem.functionspace(grid, ("DG", 0))) for _ in range(2))
        c.interpolate(conductivity)
        f.interpolate(source)
        w, v = ufl.TrialFunction(plain), ufl.TestFunction(plain)
        matrix = petsc.assemble_matrix(fem.form(c * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx))
        matrix.assemble()
        grid.topology.create_connectivity(dim - 1, dim)
        constrained_dofs = fem.locate_dofs_topological(
            plain, dim - 1, mesh.exterior_facet_indices(grid.topology)
        )
        self.constrained_dofs = constrained_dofs[constrained_dofs < self.space.num_owned]
        matrix.zeroRowsColumnsLocal(self.constrained_dofs)
        load = fem.assemble_vector(fem.form(f * v * ufl.dx))
        load.scatter_reverse(la.InsertMode.add)
        load.array[self.constrained_dofs] = 0.0
        super().__init__(matrix, load.array[: self.space.num_owned].copy())
