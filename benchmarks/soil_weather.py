"""Soil columns under years of daily weather, and the many short runs of a calibration.

    python benchmarks/soil_weather.py [table.csv]

The table has a header, and a row of day, rain and potential evaporation in cm for each day. Without
one, the demos' synthetic year is repeated. A unit is one DOLFINx Poisson solve with MUMPS on 256².
"""

import os
import sys
import time
import tracemalloc
from pathlib import Path
from unittest.mock import patch

os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import numpy as np
from _scripts import poisson
from dolfinx import mesh
from numba.core import event

import adaptreg as ar
from adaptreg.control.time_steps import TimeStepper

if len(sys.argv) > 1:
    RATES = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=(1, 2))
else:
    DEMO = Path(__file__).parent.parent / "demos" / "weather.csv"
    RATES = np.loadtxt(DEMO, delimiter=",", skiprows=2, usecols=(1, 2)) / 10


def weather(rates, days):
    return [ar.TimeSeries(np.arange(days), np.resize(column, days)) for column in rates.T]


def timed(work, *arguments, **options):
    start = time.perf_counter()
    found = work(*arguments, **options)
    return time.perf_counter() - start, found


def five_years():
    case = ar.gallery.de_bilt(*weather(RATES, 1827))
    grid, runs = mesh.create_unit_square(MPI.COMM_WORLD, 256, 256), []
    for _ in range(6):
        seconds, result = timed(ar.evolve, case.problem, case.t_end)
        probed = timed(ar.evolve, case.problem, case.t_end, probes={"a": -10, "b": -100})[0]
        runs.append([seconds, seconds / poisson(grid), probed / seconds])
    seconds, units, probed = np.median(runs[1:], axis=0)
    print(
        f"five years: {seconds:.2f} s, {units:.1f} units, {len(result.history):,} solves, drainage "
        f"{-result.balance.inflow['bottom']:.2f}; with two probes {probed:.2f} times as long"
    )


def growth():
    """The same year is repeated, so that only the length of the run differs."""
    problems = {n: ar.gallery.de_bilt(*weather(RATES[:365], 365 * n)).problem for n in (1, 10)}
    times, sizes = {n: [] for n in problems}, {}
    for n in (1, 10) * 5:
        runs = [timed(ar.evolve, problems[n], 365 * n) for _ in range(10 // n)]
        steps = len(runs[0][1].balance.history) - 1
        times[n].append(np.mean([seconds for seconds, _ in runs]) / steps)
    for n, problem in problems.items():
        tracemalloc.start()
        result = ar.evolve(problem, 365 * n)
        sizes[n] = tracemalloc.get_traced_memory()[0] / (len(result.balance.history) - 1)
        tracemalloc.stop()
    print(
        f"for each step, ten years over one: time {np.median(np.divide(times[10], times[1])):.2f}, "
        f"memory {sizes[10] / sizes[1]:.2f} ({sizes[10]:.0f} bytes)"
    )


def calibration(days):
    """Set-up lasts from stating the soil until the first time step begins."""
    column, (rain, evaporation) = ar.box(-200, 0, 200), weather(RATES, days)

    def run(alpha, n, k_s):
        soil = ar.soils.VanGenuchten(0.05, 0.4, alpha, n, k_s)
        surface = {"rain": rain, "evaporation": evaporation, "free_drainage": "bottom"}
        return ar.evolve(ar.Richards(column, soil, initial=-100, **surface), days)

    def timed_step(*arguments):
        steps.append((time.perf_counter(), timed(advance, *arguments)[0]))

    def seconds(soil):
        steps.clear()
        start = time.perf_counter()
        whole = timed(run, *soil)[0]
        return whole, steps[0][0] - start, whole - sum(step for _, step in steps)

    soils = np.random.default_rng(0).uniform([0.01, 1.3, 5], [0.05, 2, 50], (200, 3))
    run(*soils[0])
    advance, steps = TimeStepper._advance, []
    with (
        event.install_recorder("numba:compile") as compilations,
        patch.object(TimeStepper, "_advance", timed_step),
    ):
        whole, setup, outside = np.mean([seconds(soil) for soil in soils], axis=0)
    print(
        f"200 runs of {days} days: {1e3 * whole:.0f} ms each, of which set-up {setup / whole:.0%}, "
        f"and all outside the steps {outside / whole:.0%}; {len(compilations.buffer)} compilations"
    )


if __name__ == "__main__":
    five_years()
    growth()
    for days in (10, 30, 100):
        calibration(days)
