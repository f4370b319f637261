"""The speed and memory of `Equilibrator`, beside NGSolve's `PatchwiseSolve` and beside MUMPS.

    python benchmarks/equilibration.py [ngsolve] [share] [parallel] [scaling]

Every measurement runs in a process of its own, on one core unless it is about more. A time is
taken with warm compiler caches, and a repeated call is the least of 15. The problem is Poisson's
equation with u = sin 2πx sin 2πy (sin 2πz) on a mesh whose inner vertices are moved at random.
"""

import gc
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

# Dimension, degree, and cells along an edge: enough for NGSolve to take a few seconds.
COMPARED = [(2, 1, 256), (2, 2, 160), (2, 3, 112), (3, 1, 12), (3, 2, 7)]


def timed(work, repeats=1):
    """The least time of `work`, and what it returns."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return min(times), value


class Poisson:
    def __init__(self, dim, degree, n, alone=False):
        from mpi4py import MPI

        import ufl
        from dolfinx import fem, mesh

        self.degree = degree
        self.mesh = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](
            MPI.COMM_SELF if alone else MPI.COMM_WORLD, *[n] * dim
        )
        x = self.mesh.geometry.x[:, :dim]
        # A function of the position, so that all ranks move a vertex alike.
        x += (
            np.sin(1e4 * x @ np.random.default_rng(0).random((dim, dim)))
            * (0.4 / dim / n)
            * (np.abs(x - 0.5) < 0.5 - 1e-9)
        )
        self.space = fem.functionspace(self.mesh, ("P", degree))
        self.u = fem.Function(self.space)
        waves = [ufl.sin(2 * np.pi * xi) for xi in ufl.SpatialCoordinate(self.mesh)]
        self.source, self.flux = 4 * dim * np.pi**2 * ufl.product(waves), -ufl.grad(self.u)
        self.cells = self.mesh.topology.index_map(dim).size_global

    def solve(self):
        """The time of assembly and MUMPS's Cholesky solve."""
        import ufl
        from dolfinx import fem
        from dolfinx.fem.petsc import LinearProblem

        v, w = ufl.TestFunction(self.space), ufl.TrialFunction(self.space)
        fixed = fem.locate_dofs_geometrical(
            self.space,
            lambda x: (np.abs(x[: self.mesh.topology.dim] - 0.5) > 0.5 - 1e-9).any(axis=0),
        )
        problem = LinearProblem(
            ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx,
            self.source * v * ufl.dx,
            u=self.u,
            bcs=[fem.dirichletbc(0.0, fixed, self.space)],
            petsc_options_prefix="poisson_",
            petsc_options={
                "ksp_type": "preonly",
                "pc_type": "cholesky",
                "pc_factor_mat_solver_type": "mumps",
            },
        )
        return timed(problem.solve)[0]


def ours(dim, degree, n, arrays=None):
    import adaptreg as ar
    from adaptreg.common.compatibility import geometry_dofmap

    small = Poisson(dim, degree, 8)
    small.solve()
    ar.Equilibrator(small.mesh, degree)(small.flux, small.source)
    import ufl
    from dolfinx import fem

    poisson = Poisson(dim, degree, n)
    solve, comm = poisson.solve(), poisson.mesh.comm
    gc.collect()
    before = resident_bytes()
    setup, equilibrator = timed(lambda: ar.Equilibrator(poisson.mesh, degree))
    first = timed(lambda: equilibrator(poisson.flux, poisson.source))[0]
    repeated, sigma = timed(
        lambda: (equilibrator(poisson.flux, poisson.source), comm.barrier())[0], 15
    )
    held = resident_bytes() - before
    gap = comm.allreduce(fem.assemble_scalar(fem.form((sigma - poisson.flux) ** 2 * ufl.dx))) ** 0.5
    if arrays:
        geometry = poisson.mesh.geometry
        np.savez(arrays, points=geometry.x, cells=geometry_dofmap(geometry))
    measured = {"solve": solve, "first": setup + first, "repeated": repeated, "held": held}
    return {"cells": poisson.cells, "gap": gap, **measured} if comm.rank == 0 else None


def caller(*case, alone=False):
    """A function that equilibrates once more, and the number of cells."""
    import adaptreg as ar

    poisson = Poisson(*case, alone)
    poisson.solve()
    equilibrator = ar.Equilibrator(poisson.mesh, poisson.degree)
    return lambda: equilibrator(poisson.flux, poisson.source), poisson.cells


def paired(first, second):
    """The median ratio of two times taken in turns, since a shared machine's speed drifts."""
    return float(np.median([first() / second() for _ in range(21)]))


def two_threads(*case):
    call = caller(*case)[0]

    def with_threads(count):
        os.environ["OMP_NUM_THREADS"] = str(count)
        return timed(call)[0]

    return paired(lambda: with_threads(1), lambda: with_threads(2))


def two_ranks(*case):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    shared, alone = caller(*case)[0], caller(*case, alone=True)[0]

    def on_rank_0():
        elapsed, request = timed(alone if comm.rank == 0 else int)[0], comm.Ibarrier()
        # A blocking barrier would spin, and take from the rank that works.
        while not request.Test():
            time.sleep(1e-3)
        comm.barrier()
        return elapsed

    ratio = paired(on_rank_0, lambda: timed(lambda: (shared(), comm.barrier()))[0])
    return ratio if comm.rank == 0 else None


def growth():
    (large, many), (small, few) = caller(2, 1, 1000), caller(2, 1, 224)
    return paired(
        lambda: timed(large)[0] / many,
        lambda: timed(lambda: [small() for _ in range(20)])[0] / (20 * few),
    )


def theirs(dim, degree, arrays):
    """The hybridized Raviart–Thomas patch problems of NGSolve's tutorial."""
    import netgen.meshing
    import ngsolve as ng

    ng.SetNumThreads(1)
    points, cells = (np.load(arrays)[name] for name in ("points", "cells"))
    sides = np.sort(np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)]), axis=1)
    facets, counts = np.unique(sides, axis=0, return_counts=True)
    built = netgen.meshing.Mesh(dim=dim)
    built.AddPoints(points)
    for own_dim, rows in ((dim, cells), (dim - 1, facets[counts == 1])):
        built.AddElements(
            dim=own_dim,
            index=built.AddRegion("all", dim=own_dim),
            data=rows.astype(np.int32),
            base=0,
        )
    mesh = ng.Mesh(built)
    source = (
        4 * dim * np.pi**2 * np.prod([ng.sin(2 * np.pi * xi) for xi in (ng.x, ng.y, ng.z)[:dim]])
    )
    space = ng.H1(mesh, order=degree, dirichlet="all")
    (w, v), u = space.TnT(), ng.GridFunction(space)
    matrix = ng.BilinearForm(ng.grad(w) * ng.grad(v) * ng.dx).Assemble().mat
    u.vec.data = matrix.Inverse(space.FreeDofs()) * ng.LinearForm(source * v * ng.dx).Assemble().vec
    flux = ng.GridFunction(ng.Discontinuous(ng.HDiv(mesh, order=degree, RT=True)))

    def set_up():
        mixed = (
            flux.space
            * ng.L2(mesh, order=degree)
            * ng.FacetFESpace(mesh, order=degree, dirichlet="all")
        )
        (sigma, p, trace), (tau, q, test) = mixed.TnT()
        normal, ds = ng.specialcf.normal(dim), ng.dx(element_boundary=True)
        form = (sigma * tau + ng.div(sigma) * q + ng.div(tau) * p - 1e-10 * p * q) * ng.dx
        form -= (sigma * normal * test + tau * normal * trace) * ds
        load = (source - ng.div(flux)) * q * ng.dx + flux * normal * test * ds
        return form, load, ng.GridFunction(mixed)

    flux.Set(-ng.grad(u))
    setup, (form, load, correction) = timed(set_up)
    call = timed(lambda: ng.PatchwiseSolve(form, load, correction))[0]
    gap = ng.Integrate(correction.components[0] ** 2, mesh, order=2 * degree + 2) ** 0.5
    return {"first": setup + call, "repeated": call, "gap": gap}


def resident_bytes():
    import ctypes

    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def measure(function, *arguments, ranks=1):
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] * (ranks > 1)
    command = [*launcher, sys.executable, __file__, json.dumps([function.__name__, *arguments])]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.run(
        command, env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    return json.loads(output.splitlines()[-1])


def ngsolve():
    print("| dim | p | cells | NGSolve, µs/cell | repeated | ratio | first | ratio | gap ratio |")
    for dim, degree, n in COMPARED:
        with tempfile.TemporaryDirectory() as folder:
            a = measure(ours, dim, degree, n, f"{folder}/mesh.npz")
            b = measure(theirs, dim, degree, f"{folder}/mesh.npz")
        unit = 1e6 / a["cells"]
        print(
            f"| {dim} | {degree} | {a['cells']:,} | {b['repeated'] * unit:.0f} "
            f"| {a['repeated'] * unit:.2f} | {b['repeated'] / a['repeated']:.0f} "
            f"| {a['first'] * unit:.2f} | {b['first'] / a['first']:.0f} "
            f"| {a['gap'] / b['gap']:.4f} |"
        )


def share():
    print("| degree | assembly and MUMPS, s | flux, s | share | share of a first call |")
    for degree in (1, 2, 3, 4):
        a = measure(ours, 2, degree, round(1117 / degree))
        shares = [f"{a[call] / (a[call] + a['solve']):.1%}" for call in ("repeated", "first")]
        print(f"| {degree} | {a['solve']:.1f} | {a['repeated']:.2f} | {' | '.join(shares)} |")


def parallel():
    print("| dim | degree | 2 ranks | 2 threads |")
    for case in ((2, 1, 400), (2, 3, 200), (3, 1, 20)):
        ranks, threads = measure(two_ranks, *case, ranks=2), measure(two_threads, *case)
        print(f"| {case[0]} | {case[1]} | {ranks:.2f} | {threads:.2f} |")


def scaling():
    print(f"Time a cell at 2,000,000 cells ÷ at 100,352: {measure(growth):.2f}")
    a = measure(ours, 2, 1, 400)
    print(f"Bytes held a triangle: {a['held'] / a['cells']:.0f}")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("["):
        name, *arguments = json.loads(sys.argv[1])
        if figures := globals()[name](*arguments):
            print(json.dumps(figures))
    else:
        for table in (ngsolve, share, parallel, scaling):
            if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
                table()
                print(flush=True)
