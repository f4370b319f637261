"""What a whole certified solve costs. Each measure runs in a process of its own.

    python benchmarks/whole_runs.py [measure ...]

The unit is one DOLFINx Poisson solve, with assembly and MUMPS, on the run's last mesh. Each
process first solves a small problem, so that the compile caches are warm. Kernels use one core,
as the unit does.
"""

import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import _scripts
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
    """The result, the seconds with the first mesh, and the peak bytes beyond a small run's."""
    ar.solve(make(4).problem, linear_solver="multigrid", precision="mixed", rtol=1e-9, max_dofs=999)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result, seconds = timed(
        lambda: ar.solve(make(options.pop("n", 4)).problem, rtol=1e-9, **options)
    )
    return result, seconds, 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


def units(result, seconds):
    _scripts.poisson(ar.gallery.sine(2).problem.domain.mesh)
    unit = _scripts.poisson(result.domain.mesh)
    return f"{result.history[-1].dofs:,} unknowns in {seconds:.1f} s, {seconds / unit:.1f} units"


def square():
    result, seconds, _ = solve(ar.gallery.kink_square, n=64, refine="uniform", max_dofs=513**2)
    _scripts.kink_square({4: [1.0]})
    u, plain = timed(_scripts.kink_square)
    return (
        f"{units(result, seconds)}, error {_scripts.energy_error(result.u):.3f}. "
        f"The script takes {plain:.1f} s, with the error {_scripts.energy_error(u):.3f}"
    )


def l_shape():
    result, seconds, _ = solve(ar.gallery.kink_l_shape, max_dofs=1_300_000)
    alone = MPI.COMM_WORLD.size == 1
    return units(result, seconds) if alone else f"{result.history[-1].dofs:,} in {seconds:.1f} s"


def sized(shape, dofs, n):
    result, seconds, peak = solve(
        lambda n: ar.gallery.unit_load(shape, n), n=n, refine="uniform", max_dofs=dofs
    )
    dofs = result.history[-1].dofs
    return f"{dofs:,} unknowns, each {1e6 * seconds / dofs:.0f} µs and {peak / dofs:,.0f} bytes"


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


MEASURES = {
    "square": square,
    "l-shape": l_shape,
    "l-shape-2-ranks": l_shape,
    "cube": lambda: sized("cube", 1_200_000, 13),
    "size-1e5": lambda: sized("square", 110_000, 5),
    "size-4e6": lambda: sized("square", 4_300_000, 8),
    "small": small,
    "richards": richards,
}

if __name__ == "__main__" and sys.argv[1:2] == ["--alone"]:
    warnings.simplefilter("ignore")
    outcome = MEASURES[sys.argv[2]]()
    if MPI.COMM_WORLD.rank == 0:
        print(f"{sys.argv[2]}: {outcome}", flush=True)
elif __name__ == "__main__":
    paths = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for name in sys.argv[1:] or MEASURES:
        launcher = [shutil.which("mpiexec", path=paths), "-n", "2"] * name.endswith("ranks")
        command = [*launcher, sys.executable, __file__, "--alone", name]
        subprocess.run(
            command, env=os.environ | {"OMP_NUM_THREADS": "1"}, stdin=subprocess.DEVNULL, check=True
        )
