"""Meshes that follow a wetting front, beside a uniform one.

    python benchmarks/fronts.py

The uniform runs take steps at which their estimates in space and time are about equal, as the
adaptive ones do. The errors are those of the water content at the end, in L¹ and as a share of the
water that has entered. The reference is an adaptive run with a far smaller tolerance.
"""

import time

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, geometry

import adaptreg as ar

POINTS = np.random.default_rng(0).random((400_000, 3)) * [1, 1, 0]


def run(n, **options):
    case, start = ar.gallery.furrow(n), time.perf_counter()
    result = ar.evolve(case.problem, case.t_end, times=[0], **options)
    return result, time.perf_counter() - start


def sampled(result):
    grid = result.domain.mesh
    candidates = geometry.compute_collisions_points(geometry.bb_tree(grid, 2), POINTS)
    found = geometry.compute_colliding_cells(grid, candidates, POINTS)
    return result.water_content.eval(POINTS, found.array[found.offsets[:-1]])


def stored(state):
    return fem.assemble_scalar(fem.form(state.water_content * ufl.dx))


if __name__ == "__main__":
    reference = sampled(run(8, refine="adaptive", rtol=0.015)[0])
    print("| Run | Steps | Unknowns, summed | Estimate | Error | Time, s | Water lost |")
    print("|---|---|---|---|---|---|---|")
    for label, n, options in [
        ("uniform, 128²", 128, {"dt": 0.06 / 60}),
        ("adaptive, `rtol=0.06`", 8, {"refine": "adaptive", "rtol": 0.06}),
        ("uniform, 256²", 256, {"dt": 0.06 / 120}),
        ("adaptive, `rtol=0.035`", 8, {"refine": "adaptive", "rtol": 0.035}),
    ]:
        result, seconds = run(n, **options)
        steps = {row.time: row.dofs for row in result.history if row.accepted}
        entered = result.balance.inflow["furrow"]
        error = np.abs(sampled(result) - reference).mean() / entered
        lost = 1 - (stored(result) - stored(result.snapshots[0])) / entered
        print(
            f"| {label} | {len(steps)} | {sum(steps.values()):,} | {result.estimate.bound:.2e} "
            f"| {error:.2%} | {seconds:.1f} | {abs(lost):.0e} |",
            flush=True,
        )
