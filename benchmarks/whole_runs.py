"""What a whole certified solve costs. Each measure runs in a process of its own.

    python benchmarks/whole_runs.py [quick | measure ...]

The unit is one DOLFINx Poisson solve, with assembly and MUMPS, on the run's last mesh. Each
process first solves a small problem, so that the compile caches are warm. Kernels use one core,
as the unit does.
"""

import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import _degrees
import _scripts
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import adaptreg as ar

SMALL = (
    "import adaptreg as ar\nar.solve(ar.gallery.kink_l_shape(1).problem, rtol=1e-9, max_dofs=1200)"
)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def solve(make, **options):
    """The result, the seconds with the first mesh, and the resources used beyond a small run's.

    These are the peak bytes, and the seconds that the operating system took.
    """
    ar.solve(make(4).problem, linear_solver="multigrid", precision="mixed", rtol=1e-9, max_dofs=999)
    before = resource.getrusage(resource.RUSAGE_SELF)
    result, seconds = timed(
        lambda: ar.solve(make(options.pop("n", 4)).problem, rtol=1e-9, **options)
    )
    after = resource.getrusage(resource.RUSAGE_SELF)
    peak = 1024 * (after.ru_maxrss - before.ru_maxrss)
    return result, seconds, peak, after.ru_stime - before.ru_stime


def units(result, seconds):
    _scripts.poisson(ar.gallery.sine(2).problem.domain.mesh)
    unit = _scripts.poisson(result.domain.mesh)
    return f"{result.history[-1].dofs:,} unknowns in {seconds:.1f} s, {seconds / unit:.1f} units"


def square():
    result, seconds, *_ = solve(ar.gallery.kink_square, n=64, refine="uniform", max_dofs=513**2)
    _scripts.kink_square({4: [1.0]})
    u, plain = timed(_scripts.kink_square)
    return (
        f"{units(result, seconds)}, error {_scripts.energy_error(result.u):.3f}. "
        f"The script takes {plain:.1f} s, with the error {_scripts.energy_error(u):.3f}"
    )


def l_shape(max_dofs):
    return units(*solve(ar.gallery.kink_l_shape, max_dofs=max_dofs)[:2])


def peer(shape, rtol, degrees):
    import _ngsolve

    ours, degree = _degrees.best(ar.gallery.unit_load(shape).problem, rtol, degrees)
    tries = [(_ngsolve.seconds(shape, order, rtol), order) for order in degrees]
    order = min(tries)[1]
    theirs = min(min(tries)[0], *(_ngsolve.seconds(shape, order, rtol) for _ in range(2)))
    return (
        f"{ours:.2f} s at degree {degree}, NGSolve {theirs:.2f} s at {order}: {ours / theirs:.2f}"
    )


def table(points):
    """The seconds for the first run of a process with a table of so many points."""
    gradients = np.linspace(0, 2, points + 1)[1:]
    law = ar.laws.Tabulated(gradients, gradients + gradients**5)
    problem = ar.Diffusion(
        ar.gallery.unit_load("l-shape").problem.domain, law, source=9, dirichlet=0
    )
    return timed(ar.solve, problem, degree=2, rtol=3e-3)[1]


def kink_seconds():
    """The seconds of the kink square, which are the same work on any number of cores."""
    return solve(ar.gallery.kink_square, n=64, refine="uniform", max_dofs=513**2)[1]


def sized(shape, dofs, n):
    result, seconds, peak, system = solve(
        lambda n: ar.gallery.unit_load(shape, n), n=n, refine="uniform", max_dofs=dofs
    )
    dofs = result.history[-1].dofs
    return (
        f"{dofs:,} unknowns, each {1e6 * seconds / dofs:.1f} µs and {peak / dofs:,.0f} bytes, "
        f"or {1e6 * (seconds - system) / dofs:.1f} µs without the system's time"
    )


def small():
    command = [sys.executable, "-W", "ignore", "-c", SMALL]
    return f"{min(timed(subprocess.run, command, check=True)[1] for _ in range(3)):.1f} s"


def richards():
    """One iteration, beside DOLFINx's assembly and LU solve of Newton's system on that mesh."""
    case = ar.gallery.injection()
    h = ar.evolve(case.problem, case.t_end, dt=case.dt).u
    space = h.function_space
    h.x.array[:] -= 1
    v, saturation = ufl.TestFunction(space), ufl.conditional(h < -0.2, (h / -0.2) ** -2.239, 1.0)
    flux = saturation**3.893 * (ufl.grad(h) + ufl.as_vector([0, 1]))
    form = saturation * v * ufl.dx(scheme="vertex", degree=1) + ufl.dot(flux, ufl.grad(v)) * ufl.dx(
        degree=2
    )
    step = LinearProblem(
        ufl.derivative(form, h),
        form,
        u=fem.Function(space),
        petsc_options_prefix="richards_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    )
    ratios = []
    for _ in range(9):
        result, seconds = timed(ar.evolve, case.problem, case.t_end, dt=case.dt)
        ratios.append(seconds / sum(timed(step.solve)[1] for _ in result.history))
    return f"{statistics.median(ratios):.2f} times assembly and solve"


def alone(name, ranks=1, threads=1):
    """What a measure gives in a new process."""
    paths = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=paths), "-n", str(ranks)] * (ranks > 1)
    done = subprocess.run(
        [*launcher, sys.executable, __file__, "--alone", name],
        # Ranks get the environment of a user who has set nothing.
        env=os.environ | ({} if ranks > 1 else {"OMP_NUM_THREADS": str(threads)}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout.strip()


def tables():
    short, long = (min(float(alone(f"table-{n}")) for _ in range(2)) for n in (8, 150))
    return f"{short:.2f} s with 8 points, {long:.2f} s with 150: {long / short:.2f}"


def cores(repeats, run="kink-seconds"):
    ways = {}, {"ranks": 2}, {"threads": 2}
    runs = [[float(alone(run, **way)) for way in ways] for _ in range(repeats)]
    one, ranks, threads = np.min(runs, axis=0)
    return f"{one:.3g} alone. 2 ranks gain {one / ranks:.2f}, and 2 threads {one / threads:.2f}"


def growth():
    """The small run is short enough to be noisy, so it is repeated before and after the large."""
    *first, large = (alone(name) for name in ["size-1e5"] * 3 + ["size-4e6"])
    lines = *first, *(alone("size-1e5") for _ in range(3)), large
    *small, last = np.array([re.findall(r"(\S+) µs", line) for line in lines], dtype=float)
    whole, own = last / np.median(small, axis=0) - 1
    return f"{large}. That is {whole:.0%} and {own:.0%} more than for 1e5"


def l_shape_microseconds():
    """For each unknown, since the last mesh depends on the number of ranks."""
    result, seconds, *_ = solve(ar.gallery.kink_l_shape, max_dofs=1_500_000)
    return 1e6 * seconds / result.history[-1].dofs


def auto(names):
    return "".join(f"\n  {line}" for line in _degrees.ratios(names))


PARTS = {
    "table-8": lambda: table(8),
    "table-150": lambda: table(150),
    "kink-seconds": kink_seconds,
    "l-shape-microseconds": l_shape_microseconds,
    "size-4e6": lambda: sized("square", 4_300_000, 8),
}
BOTH = {
    "peer-l-shape": lambda: peer("l-shape", 1e-4, range(3, 9)),
    "peer-cube": lambda: peer("cube", 2e-3, (6, 7, 5, 4)),
    "square": square,
    "tables": tables,
    "size-1e5": lambda: sized("square", 110_000, 5),
    "size-1e6": lambda: sized("square", 1_100_000, 8),
}
QUICK = BOTH | {
    "some-auto": lambda: auto(("sine", "l-shape", "cable", "mean_curvature", "bingham_pipe")),
    "small-l-shape": lambda: l_shape(500_000),
    "small-cube": lambda: sized("cube", 300_000, 8),
    "cores-once": lambda: cores(1),
}
FULL = BOTH | {
    "auto": lambda: auto(_degrees.CASES),
    "l-shape": lambda: l_shape(1_500_000),
    "cube": lambda: sized("cube", 1_200_000, 13),
    "growth": growth,
    "cores": lambda: cores(3),
    "l-shape-cores": lambda: cores(1, "l-shape-microseconds"),
    "small": small,
    "richards": richards,
}

if __name__ == "__main__" and sys.argv[1:2] == ["--alone"]:
    warnings.simplefilter("ignore")
    outcome = (PARTS | QUICK | FULL)[sys.argv[2]]()
    if MPI.COMM_WORLD.rank == 0:
        print(outcome)
elif __name__ == "__main__":
    for name in QUICK if sys.argv[1:] == ["quick"] else sys.argv[1:] or FULL:
        # These start processes of their own, which a process under MPI cannot.
        is_outer = name in ("tables", "growth") or "cores" in name
        print(f"{name}: {(QUICK | FULL)[name]() if is_outer else alone(name)}", flush=True)
