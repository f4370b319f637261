"""The cycle contracts, proves its lower bound, and survives float32."""

from itertools import islice

import numpy as np
import pytest

import adaptreg as ar
from adaptreg.linear.multigrid.preconditioner import MixedPrecisionMonitor, Multigrid, is_factored

import meshes
from launching import LONG
from systems import System, graded, round_the_coarsest_level, uniform


def cycled(system, multigrid, dtype=None):
    """The plain iteration of Rappaport (2024): each iterate's error, and its lower bound."""
    multigrid.update(system.matrix)
    x, correction = np.zeros((2, len(system.load)))
    while True:
        bound = multigrid.cycle(dtype or multigrid.precision.dtype)(system.residual(x), correction)
        multigrid.precision.record(bound)
        yield system.error(x), bound
        x += correction


def history(system, count, dtype):
    multigrid = Multigrid(system.space, system.constrained_dofs, MixedPrecisionMonitor(mixed=False))
    errors, bounds = np.array([*islice(cycled(system, multigrid, dtype), count)]).T
    multigrid.destroy_levels()
    return errors, bounds


def cycles_to(system, precision, reduction, dtype=None, most=200):
    """How many cycles lower the true error by this factor, or `most`."""
    multigrid = Multigrid(system.space, system.constrained_dofs, precision)
    errors = (error for error, _ in islice(cycled(system, multigrid, dtype), most))
    goal = reduction * system.error(0.0)
    count = next((n for n, error in enumerate(errors) if error <= goal), most)
    multigrid.destroy_levels()
    return count


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 3), (3, 1)])
def test_a_cycle_lowers_the_squared_error_by_its_squared_bound(dim, degree):
    system = System(graded(meshes.box(dim, 2, seed=1), 6 if dim < 3 else 3), degree)
    errors, bounds = history(system, 6, np.float64)
    assert -np.diff(errors**2) == pytest.approx(bounds[:-1] ** 2, rel=1e-6)
    assert (errors[1:] < 0.5 * errors[:-1]).all()


def test_fifty_small_levels_cost_no_more_than_their_unknowns():
    system = System(graded(uniform(meshes.box(2, 2), 3), 50))
    multigrid = Multigrid(system.space, system.constrained_dofs, MixedPrecisionMonitor(mixed=False))
    errors = [error for error, _ in islice(cycled(system, multigrid), 6)]
    sizes = [grid.size for grid in multigrid.cycle(np.float64).grids]
    assert len(sizes) >= 50
    # Levels that held all their vertices would hold 35 times the unknowns.
    assert sum(sizes) < 6 * len(system.load)
    assert errors[5] < 1e-3 * errors[0]


def test_a_large_first_mesh_is_solved_by_algebraic_multigrid():
    system = System(meshes.box(3, 18))
    assert not is_factored(len(system.load), 3)
    errors, bounds = history(system, 5, np.float64)
    assert (bounds <= errors).all()
    assert errors[-1] < 0.02 * errors[0]


def test_a_float32_cycle_stores_float32():
    system = System(uniform(meshes.box(2, 2), 3))
    multigrid = Multigrid(system.space, system.constrained_dofs, MixedPrecisionMonitor(mixed=True))
    multigrid.update(system.matrix)
    for grid in multigrid.cycle(np.float32).grids:
        assert grid.matrix.values.dtype == grid.prolongation.values.dtype == np.float32
    single, double = np.empty((2, len(system.load)))
    multigrid.cycle(np.float32)(system.load, single)
    multigrid.cycle(np.float64)(system.load, double)
    assert 1e-9 < np.linalg.norm(single - double) / np.linalg.norm(double) < 1e-4


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_on_the_sine_mixed_precision_takes_as_many_cycles_as_double(unit):
    def sine(x):
        return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1])

    system = System(
        uniform(meshes.box(2, 8), 3), conductivity=lambda x: unit + 0 * x[0], source=sine
    )
    precision = MixedPrecisionMonitor(mixed=True)
    count = cycles_to(system, precision, 1e-12)
    print(count, precision.float32_cycles)
    assert count == cycles_to(system, MixedPrecisionMonitor(mixed=False), 1e-12) < 30
    assert precision.float32_cycles >= 0.8 * (count - 1)
    assert not precision.has_failed


def test_on_the_skyscraper_the_guard_saves_what_float32_loses(monkeypatch):
    def blocks(x):
        return np.where((np.floor(9 * x[:2]) % 2 == 0).all(axis=0), 1e7 * np.floor(9 * x[0] + 1), 1)

    system = System(uniform(meshes.box(2, 9), 4), conductivity=blocks)
    double = cycles_to(system, MixedPrecisionMonitor(mixed=False), 1e-6)
    assert cycles_to(system, MixedPrecisionMonitor(mixed=False), 1e-6, np.float32) == double
    round_the_coarsest_level(monkeypatch)
    precision = MixedPrecisionMonitor(mixed=True)
    guarded = cycles_to(system, precision, 1e-6)
    unguarded = cycles_to(system, MixedPrecisionMonitor(mixed=False), 1e-6, np.float32, most=40)
    print(double, guarded, unguarded, precision.float32_cycles, precision.has_failed)
    assert unguarded == 40
    assert precision.has_failed
    assert precision.float32_cycles == 4
    assert guarded <= double + 4


@pytest.mark.filterwarnings("ignore:The bound .* misses the tolerance")
@pytest.mark.parametrize("dofs", [8_000, pytest.param(1_400_000, marks=LONG)])
def test_the_adaptive_l_shape_takes_at_most_five_cycles_a_solve(dofs):
    problem = ar.gallery.unit_load("l-shape").problem
    result = ar.solve(problem, linear_solver="multigrid", rtol=1e-9, max_dofs=dofs)
    print([(row.dofs, row.linear_iterations) for row in result.history])
    assert result.history[-1].dofs > dofs / 2
    assert 2 <= max(row.linear_iterations for row in result.history) <= 5
    assert result.history[-1].algebraic < 0.1 * result.estimate.bound


@pytest.mark.filterwarnings("ignore:The bound .* misses the tolerance")
@pytest.mark.parametrize("n", [128, pytest.param(512, marks=LONG)])
def test_on_the_kink_square_the_cycles_do_not_grow_with_the_mesh(n):
    problem = ar.gallery.kink_square(16).problem
    result = ar.solve(problem, linear_solver="multigrid", refine="uniform", max_dofs=(n + 1) ** 2)
    print([(row.dofs, row.linear_iterations) for row in result.history])
    second = max(row.linear_iterations for row in result.history if row.level == 1)
    assert result.history[-1].dofs == (n + 1) ** 2
    assert max(row.linear_iterations for row in result.history) <= second + 1 <= 5
