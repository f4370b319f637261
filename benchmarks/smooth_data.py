"""What the search for features costs on smooth data, which have none.

    python benchmarks/smooth_data.py

The calls of the search are timed inside each run, on one core. The ratio is the run's time over
what is left without them.
"""

import os
import sys
import time
from contextlib import ExitStack
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import adaptreg as ar
from adaptreg.fem import projection
from adaptreg.fem.misfits import largest_misfits
from adaptreg.fem.time_data import Clock

WORLD, LINEAR, REPEATS = MPI.COMM_WORLD, ar.laws.Linear(), 5


def poisson(xp, dim=2, **options):
    def source(x):
        return xp.sin(np.pi * x[0]) * xp.exp(x[1]) * xp.cos(x[dim - 1])

    box = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](WORLD, *[8 // (dim - 1)] * dim)
    problem = ar.Diffusion(box, LINEAR, source=source, dirichlet=lambda x: xp.sin(x[0]) / 9)
    return lambda: ar.solve(problem, **options)


def conductivity(coefficient):
    law = ar.laws.Linear(coefficient)
    problem = ar.Diffusion(mesh.create_unit_square(WORLD, 8, 8), law, source=1, dirichlet=0)
    return lambda: ar.solve(problem, rtol=0.02)


def gallery(case, **options):
    return lambda: ar.solve(case.problem, **options)


def heat(xp):
    def source(x, t):
        return xp.cos(5 * t) * xp.sin(np.pi * x[0]) * xp.sin(np.pi * x[1])

    problem = ar.Heat(mesh.create_unit_square(WORLD, 16, 16), initial=0, source=source, dirichlet=0)
    return lambda: ar.evolve(problem, 1.0, rtol=0.03)


def soil(xp):
    problem = ar.Richards(
        mesh.create_interval(WORLD, 100, [0, 100]),
        ar.soils.usda("loam"),
        initial=-100,
        rain=lambda x, t: 1 + xp.sin(t),
        source=lambda x, t: -0.005 * xp.exp((x[0] - 100) / 20) * (1 + xp.cos(t)),
    )
    return lambda: ar.evolve(problem, 10.0)


RUNS = {
    "Poisson, UFL": lambda: poisson(ufl),
    "Poisson, NumPy": lambda: poisson(np),
    "Poisson at degree 3 to 10⁻⁴, UFL": lambda: poisson(ufl, degree=3, rtol=1e-4),
    "Poisson at degree 3 to 10⁻⁴, NumPy": lambda: poisson(np, degree=3, rtol=1e-4),
    "Poisson in 3D at degree 2, UFL": lambda: poisson(ufl, 3, degree=2, rtol=0.02),
    "Poisson in 3D at degree 2, NumPy": lambda: poisson(np, 3, degree=2, rtol=0.02),
    "an affine conductivity": lambda: conductivity(lambda x: 1 + x[0]),
    "a conductivity that varies, UFL": lambda: conductivity(lambda x: 2 + ufl.sin(3 * x[0] * x[1])),
    "a conductivity that varies, NumPy": lambda: conductivity(
        lambda x: 2 + np.sin(3 * x[0] * x[1])
    ),
    "mean curvature": lambda: gallery(ar.gallery.mean_curvature(), rtol=0.02),
    "semilinear": lambda: gallery(ar.gallery.semilinear(), rtol=0.03),
    "heat, UFL": lambda: heat(ufl),
    "heat, NumPy": lambda: heat(np),
    "soil column, UFL": lambda: soil(ufl),
    "soil column, NumPy": lambda: soil(np),
}


def seconds(run):
    """The time of a run, and that of its searches."""
    spent = []

    def timed(search):
        def call(*arguments, **options):
            start = time.perf_counter()
            found = search(*arguments, **options)
            spent.append(time.perf_counter() - start)
            return found

        return call

    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("adaptreg.") and hasattr(module, "subdivide"):
                stack.enter_context(patch.object(module, "subdivide", timed(module.subdivide)))
        stack.enter_context(patch.object(projection, "largest_misfits", timed(largest_misfits)))
        stack.enter_context(patch.object(Clock, "prepare", timed(Clock.prepare)))
        start = time.perf_counter()
        run()
        return time.perf_counter() - start, sum(spent)


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print("| Run | Seconds | Of these, the search | Ratio |\n|---|---|---|---|")
    for label, make in RUNS.items():
        if sys.argv[1:] and not any(word in label for word in sys.argv[1:]):
            continue
        (run := make())()
        whole, search = np.median([seconds(run) for _ in range(REPEATS)], axis=0)
        ratio = whole / (whole - search)
        print(f"| {label} | {whole:.2f} | {search:.3f} | {ratio:.2f} |", flush=True)
