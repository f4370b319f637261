"""Root uptake, against what the soil holds and against closed forms."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.integrate import solve_ivp

import adaptreg as ar

from duals import GRID, dual_square, gauss, on_grid
from meshes import box_arrays, build, nodal, with_faces
from oracles import assembled

LOAM, FEDDES = ar.soils.usda("loam"), ar.soils.Feddes(-10, -25, -400, -8000)


def run(problem, t_end, **options):
    result = ar.evolve(problem, t_end, **options)
    assert all(abs(then.error) <= 1e-10 * then.moved for then in result.balance.history)
    return result


def pot(dim, n=4, **options):
    return ar.box([0] * dim, [30, 20, 10][3 - dim :], n, **options)


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "area"), [(1, 1), (2, 20), (3, 600)])
def test_wet_soil_transpires_the_potential_rate_of_its_surface(dim, area):
    rate = ar.TimeSeries([0, 0.5], [0.2, 0.1])
    roots = ar.Roots(rate, lambda x: 7 * x[dim - 1] ** 2, FEDDES)
    result = run(ar.Richards(pot(dim, 3), LOAM, initial=-60, roots=roots), 1.0, dt=0.25)
    assert result.balance.transpiration == pytest.approx(0.15 * area, rel=1e-12)
    assert result.balance.storage_change == pytest.approx(-0.15 * area, rel=1e-12)


def test_the_surface_is_that_seen_from_above_unless_one_is_named():
    def transpired(domain, surface=None, **options):
        roots = ar.Roots(0.1, 1, surface=surface)
        problem = ar.Richards(domain, LOAM, initial=-60, roots=roots, **options)
        return 10 * run(problem, 1.0, dt=1.0).balance.transpiration

    assert transpired(pot(2), up=(0.6, 0.8)) == pytest.approx(0.8 * 20 + 0.6 * 10)
    assert transpired(pot(2), "top", up=(0.6, 0.8)) == pytest.approx(20)
    assert transpired(pot(2, axisymmetric=True)) == pytest.approx(400 * np.pi)
    assert transpired(ar.box(0, 10, 4, axisymmetric=True)) == pytest.approx(100 * np.pi)


@pytest.mark.parametrize("name", ["sand", "loam", "clay"])
@pytest.mark.parametrize("dt", [None, 100.0])
def test_a_closed_pot_gives_what_it_holds_above_the_wilting_point(name, dt):
    soil = ar.soils.usda(name)
    problem = ar.Richards(pot(1, 10), soil, initial=-50, roots=ar.Roots(0.5, 1, FEDDES), up=0)
    held = 10 * (soil.water_content(-50) - soil.water_content(-8000))
    assert run(problem, 1000.0, dt=dt).balance.transpiration == pytest.approx(held, rel=1e-5)


@pytest.mark.parametrize(
    "stress",
    [FEDDES, lambda h: 1 / (1 + (h / -800) ** 3), lambda h: np.where(h > -500, 1.0, 0.0)],
    ids=["feddes", "s-shaped", "a jump"],
)
@pytest.mark.parametrize("linearization", ["newton", "picard"])
def test_a_uniform_pot_dries_by_its_ordinary_equation(stress, linearization):
    problem = ar.Richards(pot(1), LOAM, initial=-50, roots=ar.Roots(0.2, 1, stress), up=0)
    result = run(problem, 12.0, dt=0.02, linearization=linearization)
    exact = solve_ivp(
        lambda t, theta: -0.02 * stress(LOAM.head(theta)),
        (0, 12),
        [LOAM.water_content(-50)],
        max_step=0.1,
        rtol=1e-7,
    )
    assert nodal(result.water_content)[1] == pytest.approx(exact.y[0, -1], abs=2e-4)
    assert result.balance.transpiration < 0.95 * 2.4


def test_waterlogged_roots_take_nothing_and_unstressed_ones_stop_at_the_driest_head():
    roots = ar.Roots(0.5, 1, FEDDES)
    logged = ar.Richards(pot(1), LOAM, initial=0, roots=roots, dirichlet={"top": 0})
    assert run(logged, 1.0).balance.transpiration == 0
    plain = ar.Richards(pot(1), LOAM, initial=-50, roots=ar.Roots(0.5, 1), driest_head=-1e4, up=0)
    assert nodal(run(plain, 100.0).u)[1] == pytest.approx(-1e4, rel=1e-3)


@pytest.mark.two_ranks
def test_growing_roots_take_water_only_where_they_are(warns):
    roots = ar.Roots(0.01, lambda x, t: ufl.conditional(x[0] > 100 - 20 * (t - 1), 1, 0), FEDDES)
    soil = ar.soils.VanGenuchten(0.078, 0.43, 0.036, 1.56, 1e-9)
    with warns("density is 0 in the whole domain at times"):
        result = run(ar.Richards(ar.box(0, 100, 20), soil, initial=-60, roots=roots), 3.0, dt=0.25)
    z, head = nodal(result.u)
    assert result.balance.transpiration == pytest.approx(0.02)
    assert head[z[:, 0] < 60] == pytest.approx(-60, rel=1e-4)
    assert head[-1] < head[-4] < head[-7] < -60.01


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "n", "is_alone"), [(1, 8, False), (1, 3, True), (2, 4, False)])
def test_the_divergence_of_each_snapshots_flux_has_the_uptake(dim, n, is_alone):
    points, cells = box_arrays(dim, n, seed=3)
    domain = with_faces(build(points, cells, owners=[0] * len(cells) if is_alone else None))
    height = ufl.SpatialCoordinate(domain.mesh)[dim - 1]
    roots = ar.Roots(0.01, height, ar.soils.Feddes(0, -0.01, -4, -80))
    soil = ar.soils.usda("loam", "m")
    problem = ar.Richards(domain, soil, initial=-1, roots=roots, rain=0.05, evaporation=0.01)
    snapshots = run(problem, 0.3, dt=0.1, times=[0, 0.1, 0.2, 0.3]).snapshots
    assert snapshots[0].flux is None
    for before, after in pairwise(snapshots):
        gain = (after.water_content - before.water_content) / 0.1
        assert assembled((gain + ufl.div(after.flux) + 0.02 * height) ** 2 * ufl.dx) < 1e-20
        assert after.at([0.3, 1][2 - dim :], "flux")[-1] == pytest.approx(-0.04)


def test_the_certified_residual_has_the_uptake():
    stress, soil = ar.soils.Feddes(1, 0.5, -1.2, -3), ar.soils.Gardner(0, 0.4, 1, 1)
    roots = ar.Roots(1.2, lambda x: x[0], stress)
    problem = ar.Richards(ar.box(0, 1, 16), soil, initial=-1, dirichlet=-1, roots=roots)
    result = run(problem, 0.2, dt=0.01, times=np.linspace(0, 0.2, 21), certify=True)
    residual = 0.0
    for before, after in pairwise(result.snapshots):
        waters, potentials = [on_grid(s.water_content)[0] for s in (before, after)], []
        for snapshot in (before, after):
            potential = fem.Function(snapshot.u.function_space)
            potential.x.array[:] = np.exp(snapshot.u.x.array)
            potentials.append(on_grid(potential))
        for share, _, weight in gauss(before.time, after.time):
            potential, slope = (1 - share) * potentials[0] + share * potentials[1]
            source = -2.4 * GRID * stress(np.log(potential)) - (waters[1] - waters[0]) / 0.01
            residual += weight * dual_square(source, slope + potential)
    assert result.balance.transpiration < 0.95 * 0.24
    assert result.estimate.guaranteed
    assert result.estimate.solution_bound is None
    assert 1 <= result.estimate.bound / residual**0.5 < 1.5


@pytest.mark.parametrize(
    ("roots", "message"),
    [
        (lambda: 0.3, "roots must be a Roots"),
        (lambda: ar.Roots(-0.3, 1), "transpiration must not be negative"),
        (lambda: ar.Roots(0.3, lambda x: x[0] - 5), "density must not be negative"),
        (lambda: ar.Roots(0.3, lambda x: np.maximum(-x[0], 0)), "density is 0 in the whole"),
        (lambda: ar.Roots(0.3, 1, 0.5), "stress must be a function"),
        (lambda: ar.Roots(0.3, 1, lambda h: h / -100), "stress must lie between 0 and 1"),
        (lambda: ar.Roots(0.3, 1, ar.soils.Feddes(10, 25, 400, 8000)), "must lie below saturated"),
        (lambda: ar.Roots(0.3, 1, surface="lawn"), "no boundary 'lawn'"),
    ],
)
def test_bad_roots_are_refused_with_their_cause(roots, message):
    with pytest.raises(ar.InputError, match=message):
        ar.evolve(ar.Richards(pot(1), LOAM, initial=-60, roots=roots()), 1.0)


@pytest.mark.parametrize("stress", [FEDDES, None, lambda h: 1 / (1 + (h / -800) ** 3)])
@pytest.mark.parametrize("dt", [None, 1.0])
@pytest.mark.parametrize(
    "soil", [ar.soils.Gardner(0.05, 0.4, 0.05, 10), ar.soils.BrooksCorey(0.05, 0.4, -10, 4, 50)]
)
def test_roots_empty_a_soil_that_holds_nothing_at_the_wilting_point(soil, dt, stress):
    rain, roots = ar.TimeSeries([0, 20, 21], [0, 1, 0]), ar.Roots(0.5, 1, stress)
    result = run(ar.Richards(pot(1, 10), soil, initial=-15, roots=roots, rain=rain), 40.0, dt=dt)
    held = 10 * (soil.water_content(-15) - 0.05)
    assert result.balance.transpiration == pytest.approx(held + 1, rel=1e-6)
    assert stress is not FEDDES or result.u.x.array.min() > -8100


@pytest.mark.two_ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_the_floor_of_a_buried_drain_is_no_surface(dim):
    points, cells = box_arrays(dim, 3)
    is_soil = (np.abs(points[cells].mean(axis=1) - 0.5) > 1 / 6).any(axis=1)
    roots = ar.Roots(1e-3, lambda x: x[dim - 1] > 0.5)
    problem = ar.Richards(build(points, cells[is_soil]), LOAM, initial=-60, roots=roots)
    assert run(problem, 1.0, dt=1.0).balance.transpiration == pytest.approx(1e-3)
