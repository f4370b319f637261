"""What a quantity costs, and what refining for it saves.

python benchmarks/quantities.py [added | benchmarks | sensor ...]
"""

import os
import sys
import time
import warnings

from mpi4py import MPI

import _scripts
import numpy as np
from dolfinx import mesh

import adaptreg as ar

WORLD = MPI.COMM_WORLD


def least_seconds(*runs, repeats=15):
    """The runs take turns, since the machine's speed drifts."""

    def seconds(run):
        start = time.perf_counter()
        run()
        return time.perf_counter() - start

    return np.min([[seconds(run) for run in runs] for _ in range(repeats)], axis=0)


def added():
    """The time on one mesh with a quantity, over that without."""
    plate, outflow = ar.gallery.nafems_t4, ar.Outflow("cooled")
    square, cube = (lambda n, s=s: ar.gallery.unit_load(s, n) for s in ("square", "cube"))
    for make, n, degree, quantity, solver in (
        (square, 256, 1, ar.Integral(), "auto"),
        (square, 256, 1, ar.Integral(), "multigrid"),
        (square, 64, 3, ar.Value((0.3, 0.4)), "auto"),
        (square, 64, 3, ar.Energy(), "auto"),
        (plate, 64, 1, outflow, "auto"),
        (plate, 16, 4, outflow, "auto"),
        (plate, 32, 2, ar.Mean("cooled"), "auto"),
        (cube, 12, 2, ar.Mean(), "auto"),
    ):

        def run(wanted, make=make, n=n, degree=degree, solver=solver):
            options = {"degree": degree, "refine": None, "linear_solver": solver}
            return ar.solve(make(n).problem, quantities=wanted, **options)

        plain, enclosed = least_seconds(lambda: run(None), lambda q=quantity: run({"q": q}))
        name, dofs = type(quantity).__name__, run(None).history[-1].dofs
        print(f"{name}, {dofs:,} unknowns of degree {degree}, {solver}: {enclosed / plain:.2f}")


def benchmarks():
    """The time to ±1e-6 of the quantity, in Poisson solves on 256²."""
    for make, quantity in (
        (ar.gallery.iso_10211, ar.Outflow("top")),
        (ar.gallery.nafems_t4, ar.Outflow("cooled")),
        (ar.gallery.nafems_t4, ar.Mean(tol=33e-6)),
    ):

        def run(make=make, quantity=quantity):
            result = ar.solve(make().problem, degree="auto", rtol=1e-6, quantities={"q": quantity})
            assert result.converged

        (ours,) = least_seconds(run)
        unit = min(_scripts.poisson(mesh.create_unit_square(WORLD, 256, 256)) for _ in range(3))
        print(f"{make.__name__}, {type(quantity).__name__}: {ours:.2f} s, {ours / unit:.2f} units")


def sensor():
    """The unknowns with which refining for the energy encloses a small mean as narrowly."""
    domain = ar.Domain(
        ar.gallery.unit_load("l-shape", 16).problem.domain.mesh,
        regions={"sensor": lambda x: (abs(x[0] + 0.72) < 0.03) & (abs(x[1] - 0.72) < 0.03)},
    )
    problem, wanted = (
        ar.Diffusion(domain, ar.laws.Linear(), source=1, dirichlet=0),
        ar.Mean("sensor"),
    )
    for degree, rtol in ((1, 3e-4), (2, 1e-6)):
        ours = ar.solve(problem, degree=degree, rtol=rtol, quantities={"q": wanted})
        plain, dofs = None, ours.history[-1].dofs
        for factor in 2 ** np.arange(0, 4.1, 0.25):
            plain = ar.solve(problem, degree=degree, rtol=1e-12, max_dofs=int(factor * dofs))
            found = ar.estimate(problem, plain.u, quantities={"q": wanted}).quantities["q"]
            if found.upper - found.lower <= ours.quantities["q"].upper - ours.quantities["q"].lower:
                break
        print(f"degree {degree}: {dofs:,} unknowns, against {plain.history[-1].dofs:,}")


if __name__ == "__main__":
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    warnings.simplefilter("ignore")
    for measure in (added, benchmarks, sensor):
        if not sys.argv[1:] or measure.__name__ in sys.argv:
            measure()
