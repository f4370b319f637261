"""The guaranteed bounds, against residuals and errors that are computed from exact solutions."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

from duals import GRID, Riesz, dual_square, gauss, integral, on_grid
from meshes import box, column, nodal


def run(case, steps, **options):
    times = np.linspace(0, case.t_end, steps + 1)
    return ar.evolve(case.problem, case.t_end, dt=times[1], times=times, certify=True, **options)


def potential_of(head, alpha):
    """Of a Gardner soil."""
    potential = head.copy()
    potential.x.array[:] = np.exp(alpha * np.minimum(head.x.array, 0)) / alpha + np.maximum(
        head.x.array, 0
    )
    return potential


def gap(water, potential):
    """G for the soil of `saturating`."""
    primal = 0.4 * np.where(potential < 1, potential**2 / 2, potential - 0.5)
    return primal + water**2 / 0.8 - water * potential


@pytest.mark.parametrize("options", [{}, {"refine": "adaptive", "rtol": 0.02}])
def test_both_bounds_hold_where_the_soil_saturates(options):
    result = run(ar.gallery.saturating(16), 20, **options)
    residual = mismatch = error = 0.0
    for before, after in pairwise(result.snapshots):
        waters = [on_grid(snapshot.water_content)[0] for snapshot in (before, after)]
        potentials = [on_grid(potential_of(snapshot.u, 1)) for snapshot in (before, after)]
        for share, t, weight in gauss(before.time, after.time):
            exact, water = (
                0.2 + 7.2 * t * GRID * (1 - GRID),
                (1 - share) * waters[0] + share * waters[1],
            )
            potential, slope = (1 - share) * potentials[0] + share * potentials[1]
            rate = 2.88 * GRID * (1 - GRID) * (exact < 1) - (waters[1] - waters[0]) / 0.04
            flux = (
                7.2 * t * (1 - 2 * GRID) + np.minimum(exact, 1) - slope - np.minimum(potential, 1)
            )
            residual += weight * dual_square(rate, -flux)
            mismatch += weight * 2 / 0.8 * np.mean(gap(water, potential))
            error += weight * np.mean(
                gap(0.4 * np.minimum(exact, 1), potential) + 2 * gap(water, exact)
            )
    error += dual_square(0.4 * np.minimum(0.2 + 5.76 * GRID * (1 - GRID), 1) - waters[1])
    assert result.u.x.array.max() > 0.5
    assert result.estimate.guaranteed
    print(f"bound over residual: {result.estimate.bound / (residual + mismatch) ** 0.5:.3f}")
    print(f"solution_bound over error: {result.estimate.solution_bound / error**0.5:.0f}")
    assert 1 <= result.estimate.bound / (residual + mismatch) ** 0.5 < 1.5
    assert error**0.5 < result.estimate.solution_bound < 20 * result.estimate.bound


@pytest.mark.ranks
def test_tracys_residual_is_bounded_and_its_error_is_located():
    case = ar.gallery.tracy(8)
    result, grid = run(case, 5), case.problem.domain.mesh
    (before, after), dx = result.snapshots[-2:], ufl.dx(degree=6)
    share, fields = (
        fem.Constant(grid, 0.0),
        [potential_of(snapshot.u, 2) for snapshot in (before, after)],
    )
    potential = (1 - share) * fields[0] + share * fields[1]
    rate, flux = (
        (after.water_content - before.water_content) / 0.01,
        ufl.grad(potential) + ufl.as_vector([0, 2 * potential]),
    )
    riesz = Riesz(
        case.problem.domain,
        4,
        lambda w, v: ufl.dot(ufl.grad(w), ufl.grad(v)) * dx,
        lambda v: (rate * v + ufl.dot(flux, ufl.grad(v))) * dx,
    )
    residual = 0.0
    for share.value, _, weight in gauss(0.04, 0.05):
        residual += weight * riesz()
    assert 1 <= result.history[-1].bound / residual**0.5 < 2

    exact = ufl.exp(2 * case.exact(ufl.SpatialCoordinate(grid), 0.05)) / 2
    density = ufl.grad(exact - fields[1]) ** 2
    error = 0.01 * integral(density * dx)
    print(f"Tracy, bound over the error in ∇Φ: {result.history[-1].bound / error**0.5:.3f}")
    assert 1 <= result.history[-1].bound / error**0.5 < 2
    # The cells with the largest indicators hold most of the error.
    assert (
        integral(
            ufl.conditional(after.indicators > 0.5 * nodal(after.indicators)[1].max(), density, 0)
            * dx
        )
        > 50 * error
    )
    assert result.estimate.solution_bound > 0.3 * 2 * integral((exact - fields[1]) ** 2 * dx) ** 0.5


def test_regularization_and_an_unfinished_iteration_are_counted():
    """A column at steady drainage has no error but that of ε."""
    soil = ar.soils.Gardner(0, 0.4, 1, 1)
    problem = ar.Richards(column(1, 4), soil, initial=-1, rain=np.exp(-1), free_drainage="bottom")
    exact, rounded = (
        ar.evolve(problem, 1.0, dt=1.0, certify=True, criteria=criteria).estimate
        for criteria in (ar.Criteria(epsilon=0), ar.Criteria(epsilon=0.1, gamma_reg=1e30))
    )
    assert exact.guaranteed
    assert exact.solution_bound is None
    assert exact.bound < 1e-5 < 1e-3 < rounded.bound


@pytest.mark.two_ranks
def test_a_mesh_that_follows_a_front_loses_no_water():
    layers = {"left": ar.soils.usda("sand", "m"), "right": ar.soils.usda("loamy sand", "m")}
    problem = ar.Richards(box(2, 4, 1), layers, initial=-0.5, rain=3.0)
    result = ar.evolve(problem, 0.03, refine="adaptive", rtol=0.3, times=[0], certify=True)
    gain = integral(result.water_content * ufl.dx) - integral(
        result.snapshots[0].water_content * ufl.dx
    )
    assert result.converged
    assert result.estimate.guaranteed
    assert result.history[-1].level > 1
    assert gain == pytest.approx(sum(result.balance.inflow.values()), rel=1e-10)
    assert gain + result.balance.runoff == pytest.approx(0.09, rel=1e-10)
    assert result.estimate.solution_bound is None


def test_initial_heads_that_are_not_resolved_end_the_guarantee_in_the_first_step():
    def initial(x):
        return -50 + 40 * ufl.sin(1e9 * x[0])

    with pytest.warns(RuntimeWarning, match="initial"):
        problem = ar.Richards(
            ar.box(0, 1, 4), ar.soils.usda("loam"), initial=initial, dirichlet=-50
        )
    result = ar.evolve(problem, 1e-3, dt=1e-3, certify=True)
    assert "initial" in result.estimate.caveat
