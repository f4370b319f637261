"""Multigrid in float32 beside float64, and beside CG with GAMG.

    python benchmarks/multigrid.py [unknowns]

The problem is Poisson's equation with u = sin 2πx sin 2πy and linear elements, on a square that is
refined uniformly to about so many unknowns (4 million by default). All solvers get the same
assembled system. Times are CPU seconds on one core, the least of several runs that take turns.
"""

import os
import sys
import time
from functools import partial

os.environ["OMP_NUM_THREADS"] = "1"

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import adaptreg as ar
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.krylov import matvec
from adaptreg.linear.multigrid.preconditioner import MixedPrecisionMonitor, Multigrid
from adaptreg.linear.solver import LinearSolver, choose_linear_method
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.refinement import refine

# The algebraic error at which multigrid stops, as a share of the discretization error.
SHARE = 0.1
# ‖∇u‖² of the exact solution.
ENERGY = 2 * np.pi**2


class Poisson:
    """The linear system, on a mesh that knows its descent."""

    def __init__(self, unknowns):
        levels = max(int(np.log2(unknowns**0.5 / 15)), 1)
        case = ar.gallery.sine(round(unknowns**0.5 / 2**levels), comm=MPI.COMM_SELF)
        domain = case.problem.domain
        for _ in range(levels):
            domain = refine(domain).domain
        self.space = Lagrange(cells_of(domain), 1)
        square, plain = domain.mesh, self.space.function_space
        square.topology.create_connectivity(1, 2)
        self.constrained_dofs = fem.locate_dofs_topological(
            plain, 1, mesh.exterior_facet_indices(square.topology)
        )
        w, v = ufl.TrialFunction(plain), ufl.TestFunction(plain)
        self.matrix = petsc.assemble_matrix(fem.form(ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx))
        self.matrix.assemble()
        self.matrix.zeroRowsColumns(self.constrained_dofs)
        source = 8 * np.pi**2 * case.exact(ufl.SpatialCoordinate(square))
        self.load = fem.assemble_vector(fem.form(source * v * ufl.dx(degree=6))).array.copy()
        self.load[self.constrained_dofs] = 0.0

    def distance(self, x, y):
        return ((x - y) @ matvec(self.matrix, x - y)) ** 0.5


def race(repeats, **runs):
    """The least time of each run, and what it returns."""
    least, values = dict.fromkeys(runs, np.inf), {}
    for _ in range(repeats):
        for name, run in runs.items():
            start = time.process_time()
            values[name] = run()
            least[name] = min(least[name], time.process_time() - start)
    return least, values


def cycle_times(system):
    multigrid = Multigrid(system.space, system.constrained_dofs, MixedPrecisionMonitor(mixed=False))
    multigrid.update(system.matrix)
    arguments = system.load, np.empty_like(system.load)
    least, _ = race(
        15,
        float64=partial(multigrid.cycle(np.float64), *arguments),
        float32=partial(multigrid.cycle(np.float32), *arguments),
    )
    multigrid.destroy_levels()
    return least


def with_gamg(system):
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    system.matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp.setOperators(system.matrix)
    ksp.setType("cg")
    ksp.getPC().setType("gamg")
    ksp.setTolerances(rtol=1e-8)
    x, load = system.matrix.createVecs()
    load.array[:] = system.load
    ksp.solve(load, x)
    assert ksp.getConvergedReason() > 0
    found = x.array.copy(), ksp.getIterationNumber()
    for constrained_dofs in (ksp, x, load):
        constrained_dofs.destroy()
    return found


def with_multigrid(system, precision, share):
    method = choose_linear_method(MPI.COMM_SELF, "multigrid", precision)
    solver = LinearSolver(method, system.space, system.matrix, system.constrained_dofs)
    x = solver.solve_to_stagnation(system.load, share)
    solver.destroy()
    return x, solver.iterations


def measure(unknowns):
    """The lines of the report."""
    system = Poisson(unknowns)
    cycles = cycle_times(system)
    exact, _ = with_multigrid(system, "double", 1e-10)
    # By Galerkin orthogonality. Beside the discretization error, the quadrature's is negligible.
    discretization = (ENERGY - exact @ system.load) ** 0.5
    share = SHARE * discretization / ENERGY**0.5
    runs = {
        "CG with GAMG, rtol 1e-8": partial(with_gamg, system),
        "multigrid, double": partial(with_multigrid, system, "double", share),
        "multigrid, mixed": partial(with_multigrid, system, "mixed", share),
    }
    # The system's time for fresh pages can double a single run of multigrid.
    least, values = race(5, **runs)
    lines = [
        f"{len(exact):,} unknowns. A cycle takes {cycles['float64']:.3f} s in float64 and "
        f"{cycles['float32']:.3f} s in float32, a ratio of "
        f"{cycles['float64'] / cycles['float32']:.2f}.\n",
        "| Solver | Iterations | Algebraic / discretization error | Set-up and solve, s | Gain |",
        "|---|---|---|---|---|",
    ]
    for name, (x, iterations) in values.items():
        left, gain = (
            system.distance(x, exact) / discretization,
            least[next(iter(runs))] / least[name],
        )
        lines.append(f"| {name} | {iterations} | {left:.0e} | {least[name]:.2f} | {gain:.1f} |")
    return lines


if __name__ == "__main__":
    # A small run compiles the kernels.
    measure(4_000)
    print(*measure(float(sys.argv[1]) if len(sys.argv) > 1 else 4e6), sep="\n")
