"""The plain DOLFINx programs that whole runs are compared with."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, assemble_matrix, create_matrix
from petsc4py import PETSc

SLOPE = 1e4
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# For each mesh, the ε of each Newton step. With one step less on the last, the error is 8% larger.
SCHEDULE = {
    64: [0.5, 0.25, 0.125, 0.06, 0.03, 0.015, 0.015],
    128: [0.008, 0.008],
    256: [0.004, 0.004],
    512: [0.004, 0.004],
}


def zero_on_the_boundary(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    return [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(space, topology.dim - 1, facets), space)
    ]


def poisson(grid):
    """The seconds for one Poisson solve, with its assembly."""
    start, space = time.perf_counter(), fem.functionspace(grid, ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=zero_on_the_boundary(space),
        petsc_options_prefix="unit_",
        petsc_options=MUMPS,
    ).solve()
    return time.perf_counter() - start


def exact_gradient(grid):
    x = ufl.SpatialCoordinate(grid)
    return ufl.grad(10 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1))


def stress(g):
    s = ufl.sqrt(g**2)
    return ufl.conditional(s > 1, SLOPE - (SLOPE - 1) / s, 1.0) * g


def energy_error(u):
    """Of a solution on the kink square."""
    g, exact = ufl.grad(u), exact_gradient(u.function_space.mesh)

    def phi(g):
        return g**2 / 2 + (SLOPE - 1) / 2 * ufl.max_value(ufl.sqrt(g**2) - 1, 0) ** 2

    density = phi(g) - phi(exact) - ufl.dot(stress(exact), g - exact)
    return (2 * fem.assemble_scalar(fem.form(density * ufl.dx(degree=8)))) ** 0.5


def newton_step(u, residual, held, solver):
    """One step, shortened to where the energy's slope along it is small."""
    right, direction = solver.getOperators()[0].createVecs()
    right.array[:] = residual()
    held.set(right.array)
    solver.solve(right, direction)
    start, first = u.x.array.copy(), right.dot(direction)
    low, high, length = 0.0, 1.0, 1.0
    for _ in range(8):
        u.x.array[:] = start + length * direction.array
        slope = residual() @ direction.array / first
        if abs(slope) < 0.2 or (length == 1 and slope > 0):
            break
        low, high = (length, high) if slope > 0 else (low, length)
        length = (low + high) / 2


def kink_square(schedule=SCHEDULE):
    """Damped Newton steps with Cholesky factors, on nested meshes, with a fixed schedule for ε."""
    last = None
    for n, epsilons in schedule.items():
        grid = mesh.create_unit_square(MPI.COMM_SELF, n, n)
        space, eps = fem.functionspace(grid, ("P", 1)), fem.Constant(grid, 0.0)
        u, v = fem.Function(space), ufl.TestFunction(space)
        i, j = np.rint(space.tabulate_dof_coordinates()[:, :2] * n).astype(int).T
        if last is not None:
            u.x.array[:] = (last[i // 2, j // 2] + last[(i + 1) // 2, (j + 1) // 2]) / 2
        s = ufl.sqrt(ufl.grad(u) ** 2 + 1e-12)
        ramp = (s + ufl.sqrt((s - 1) ** 2 + eps**2) - ufl.sqrt(1 + eps**2)) / 2
        inner = ufl.dot((1 + (SLOPE - 1) * ramp / s) * ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=0)
        load = fem.Function(space)
        exact = ufl.dot(stress(exact_gradient(grid)), ufl.grad(v)) * ufl.dx(degree=6)
        fem.assemble_vector(load.x.array, fem.form(exact))
        held, inner_form = zero_on_the_boundary(space), fem.form(inner)
        tangent = fem.form(ufl.derivative(inner, u))
        matrix, solver = create_matrix(tangent), PETSc.KSP().create(grid.comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("cholesky")
        solver.getPC().setFactorSolverType("mumps")
        for eps.value in epsilons:
            matrix.zeroEntries()
            assemble_matrix(matrix, tangent, bcs=held).assemble()
            newton_step(
                u,
                lambda form=inner_form, b=load: b.x.array - fem.assemble_vector(form).array,
                held[0],
                solver,
            )
        last = np.empty((n + 1, n + 1))
        last[i, j] = u.x.array
    return u
