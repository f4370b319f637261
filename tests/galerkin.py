"""A linear problem solved by plain DOLFINx, to give the equilibration something to work on."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import exterior_facet_indices

_DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solve(
    domain, degree, source, *, dirichlet=None, inflow=0.0, weight=1.0, dx=ufl.dx, options=_DIRECT
):
    """u_h for −div(weight ∇u) = source, zero on the parts `dirichlet` (default: all)."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    space = fem.functionspace(mesh, ("P", degree))
    mesh.topology.create_connectivity(dim - 1, dim)
    v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
    if dirichlet is None:
        facets = exterior_facet_indices(mesh.topology)
    else:
        facets = np.unique(
            np.concatenate([np.zeros(0, np.int32), *(domain.boundaries[p] for p in dirichlet)])
        )
    fixed = fem.locate_dofs_topological(space, dim - 1, facets)
    if dirichlet == []:
        fixed = fem.locate_dofs_geometrical(space, lambda x: np.abs(x).sum(axis=0) < 1e-12)
    return LinearProblem(
        ufl.dot(weight * ufl.grad(w), ufl.grad(v)) * ufl.dx,
        source * v * dx + inflow * v * domain.ds(),
        bcs=[fem.dirichletbc(0.0, fixed, space)],
        petsc_options_prefix=f"galerkin_{options['pc_type']}_",
        petsc_options=options,
    ).solve()


def values(expression, mesh, points):
    """(own cells, points, ...) at reference points."""
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return fem.Expression(expression, points, mesh.comm).eval(mesh, cells)
