"""The published cases, with default settings."""

from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

from launching import LONG, ROOT
from meshes import column, nodal

DATA = ROOT.parent / "shared" / "data"


def run(case, **options):
    result = ar.evolve(case.problem, case.t_end, **({"dt": case.dt} | options))
    assert result.converged
    assert all(abs(then.error) <= 1e-10 * then.moved for then in result.balance.history)
    return result


def stored(result):
    return fem.assemble_scalar(fem.form(result.water_content * ufl.dx))


@pytest.mark.parametrize(
    ("initial", "up", "solves"), [(-1, 1, 150), (-1, -1, 150), (-100, 1, 250), (-100, -1, 250)]
)
def test_injection_fills_the_soil_in_few_solves(initial, up, solves):
    result = run(ar.gallery.injection(initial=initial, up=up))
    print(f"from {initial}, up = {up}: {len(result.history)} solves")
    assert len(result.history) <= solves
    assert len({row.epsilon for row in result.history}) > 2
    assert result.water_content.x.array.max() <= 1 + 1e-6
    gain = stored(result) - (initial / -0.2) ** -2.239
    assert result.balance.inflow["inlet"] == pytest.approx(gain, rel=1e-10)


def test_the_layered_case_takes_few_solves():
    assert len(run(ar.gallery.layered()).history) <= 300


def test_one_long_step_from_a_jump_converges():
    result = run(ar.gallery.strictly_unsaturated())
    assert {row.dt for row in result.history} == {1.0}
    assert result.u.x.array.max() < 0


@pytest.mark.parametrize("soil", ["silt loam", "clay"])
def test_the_trench_keeps_its_nine_steps_whatever_the_scheme(soil):
    case = ar.gallery.trench(soil)
    newton = run(case)
    assert len({row.time for row in newton.history}) == 9
    assert soil == "clay" or len(newton.history) <= 39
    for scheme in ["picard", "m-scheme", ar.schemes.LScheme(0.03501)] * (soil == "silt loam"):
        other = run(case, linearization=scheme)
        assert len(other.history) <= 274
        assert other.balance.storage_change == pytest.approx(newton.balance.storage_change, 0.01)


@pytest.mark.parametrize(("soil", "gain"), [("new mexico", 4.113), ("haverkamp", 2.368)])
def test_celias_columns_gain_what_finite_volumes_give(soil, gain):
    result = run(ar.gallery.celia(soil))
    assert result.balance.storage_change == pytest.approx(gain, rel=0.01)
    path = DATA / f"celia_{soil.replace(' ', '')}_profile_computed.csv"
    if path.exists():
        depths, _, expected = np.loadtxt(path, delimiter=",", skiprows=1).T
        z, theta = nodal(result.water_content)
        found = np.interp(z.max() - depths, z[:, 0], theta)
        assert np.trapezoid(np.abs(found - expected), depths) < 0.02 * gain


@pytest.mark.parametrize(
    ("soil", "gain"),
    [
        pytest.param("sand", 1.036, marks=LONG),
        pytest.param("loam", 0.665, marks=LONG),
        ("clay loam", 0.0895),
    ],
)
def test_millers_columns_gain_what_finite_volumes_give(soil, gain):
    assert run(ar.gallery.miller(soil)).balance.storage_change == pytest.approx(gain, rel=0.01)


def test_water_perches_on_the_clay():
    result = run(ar.gallery.perched_water())
    assert result.balance.storage_change == pytest.approx(1.5, rel=1e-10)
    x, head = nodal(result.u)
    assert head[np.isclose(x, [2.5, 2]).all(axis=1)] > 0
    assert head[x[:, 1] < 1].max() < -100


@pytest.mark.skipif(not DATA.exists(), reason="needs the measurements")
def test_vauclins_water_table_is_within_six_centimetres():
    measured = np.loadtxt(DATA / "vauclin_1979_water_table.csv", delimiter=",", skiprows=1)
    result, misses = run(ar.gallery.vauclin(), times=[2, 3, 4, 8]), []
    for snapshot in result.snapshots:
        x, head = (array.reshape(41, 61, -1) for array in nodal(snapshot.u))
        dry = np.argmax(head[..., 0] < 0, axis=0), np.arange(61), 0
        below = head[dry[0] - 1, dry[1], 0]
        table = 5 * (dry[0] - 1 + below / (below - head[dry]))
        _, places, heights = 100 * measured[measured[:, 0] == snapshot.time].T
        misses += list(np.interp(places, x[0, :, 0], table) - heights)
    assert len(misses) == 15
    assert np.abs(misses).max() < 6, misses


@pytest.mark.parametrize(("dim", "sizes"), [(2, (8, 16)), pytest.param(3, (8, 16), marks=LONG)])
def test_tracys_solution_is_approached_at_second_order(dim, sizes):
    errors = []
    for n in sizes:
        case = ar.gallery.tracy(n, dim)
        u = run(case, dt=case.t_end * 4 / n**2).u
        mesh = u.function_space.mesh
        exact = case.exact(ufl.SpatialCoordinate(mesh), case.t_end)
        # In the Kirchhoff potential, since the head has boundary layers that these meshes miss.
        error = (ufl.exp(2 * u) - ufl.exp(2 * exact)) ** 2 * ufl.dx(degree=4)
        errors.append(fem.assemble_scalar(fem.form(error)) ** 0.5)
    assert np.log2(errors[0] / errors[1]) > 1.8, errors


SOILS = [
    *("sand", "loamy sand", "sandy loam", "loam", "silt", "silt loam", "sandy clay loam"),
    *("clay loam", "silty clay loam", "sandy clay", "silty clay", "clay"),
]


each_usda_run = pytest.mark.parametrize(
    ("name", "initial", "top"), list(product(SOILS, (-100, -1000, -15000), ("ponding", "rain")))
)


@each_usda_run
def test_no_head_undershoots_ahead_of_a_front(name, initial, top):
    soil = ar.soils.usda(name)
    wetting = {"dirichlet": {"top": 2.0}} if top == "ponding" else {"rain": 2 * soil.k_s}
    problem = ar.Richards(
        column(100, 100), soil, initial=initial, free_drainage="bottom", **wetting
    )
    # The time that the front needs to pass about half of the column.
    end = 40 * (soil.theta_s - soil.water_content(initial)) / soil.k_s
    result = run(ar.gallery.TimeCase(problem, end), times=end * np.geomspace(1e-5, 1, 30))
    assert min(s.u.x.array.min() for s in result.snapshots) >= initial * (1 + 1e-6)
    assert max(s.water_content.x.array.max() for s in result.snapshots) <= soil.theta_s + 1e-6
    assert result.balance.inflow["top"] >= 0.99 * soil.k_s * end


@each_usda_run
def test_roots_last_through_a_wetting_a_drought_and_a_storm(name, initial, top):
    soil, stress = ar.soils.usda(name), ar.soils.Feddes(-10, -25, -400, -8000)
    wet = 20 * (soil.theta_s - soil.water_content(initial)) / soil.k_s
    rain = ar.TimeSeries([0, wet, wet + 300], [2 * soil.k_s, 0, 2 * soil.k_s])
    problem = ar.Richards(
        column(100, 100),
        soil,
        initial=initial,
        rain=rain,
        ponding=2.0 * (top == "ponding"),
        roots=ar.Roots(0.5, lambda x: np.maximum(np.asarray(x[0]) - 50, 0), stress),
        free_drainage="bottom",
    )
    result = run(ar.gallery.TimeCase(problem, 1.5 * wet + 300), times=[wet + 299, wet + 300])
    before, driest = result.snapshots
    assert 0 <= driest.balance.transpiration - before.balance.transpiration < 0.1
    assert driest.balance.transpiration > 1
    assert driest.u.x.array.min() >= min(initial, -8000) * 1.02
    balance, fallen = result.balance, 3 * soil.k_s * wet
    assert balance.infiltration + balance.runoff + balance.ponded == pytest.approx(fallen, rel=1e-8)


def weather(name, columns):
    days, *rates = np.loadtxt(DATA / name, delimiter=",", skiprows=1).T
    return [ar.TimeSeries(days, rate, holds="until") for rate in rates[:columns]]


@pytest.mark.skipif(not DATA.exists(), reason="needs the weather")
def test_de_bilt_drains_as_hydrus_does_on_a_fine_grid():
    result = run(ar.gallery.de_bilt(*weather("debilt_1980_84.csv", 2)))
    assert -result.balance.inflow["bottom"] == pytest.approx(209.4, rel=0.005)
    assert len(result.history) < 13_000


@pytest.mark.skipif(not DATA.exists(), reason="needs the weather")
def test_chojnice_transpires_and_drains_as_in_hydrus():
    balance = run(ar.gallery.chojnice(*weather("chojnice_sandy_loam.csv", 3))).balance
    found = balance.transpiration, -balance.inflow["bottom"], balance.inflow["top"]
    assert found == pytest.approx((3.133, 2.184, 5.137), rel=0.03)
