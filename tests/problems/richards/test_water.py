"""Small cases with known answers, many of them faults that were reported against other codes."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.optimize import brentq
from scipy.special import erfc

import adaptreg as ar

from meshes import WORLD, box, box_arrays, build, column, nodal, with_faces

LOAM, SAND, CLAY = (ar.soils.usda(name) for name in ("loam", "sand", "clay"))
UNIT_LOAM, UNIT_SAND = (ar.soils.usda(name, length="m") for name in ("loam", "sand"))


def run(problem, t_end, **options):
    result = ar.evolve(problem, t_end, **options)
    assert abs(result.balance.error) <= 1e-10 * result.balance.moved + 1e-300
    return result


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def water(state):
    return integral(state.water_content * ufl.dx)


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_two_layers_at_rest_stay_at_rest(dim):
    soils = {"left": UNIT_SAND, "right": UNIT_LOAM}
    problem = ar.Richards(
        box(dim, 4, seed=1), soils, initial=lambda x: np.subtract(0.3, x[dim - 1])
    )
    x, head = nodal(ar.evolve(problem, 100.0).u)
    assert head == pytest.approx(0.3 - x[:, -1], abs=1e-9)


@pytest.mark.ranks
def test_a_closed_box_keeps_its_water_and_comes_to_rest():
    domain = column(50, 20)
    problem = ar.Richards(
        domain, {"lower": LOAM, "upper": SAND}, initial={"lower": -80, "upper": 0}
    )
    result = run(problem, 100.0, times=[0], rtol=0.05)
    assert water(result) == pytest.approx(25 * (0.43 + LOAM.water_content(-80)), rel=1e-8)
    assert water(result.snapshots[0]) == pytest.approx(water(result), rel=1e-12)
    z, head = nodal(result.u)
    assert np.ptp(head + z[:, 0]) < 0.01


@pytest.mark.parametrize("soil", [SAND, CLAY], ids=["sand", "clay"])
def test_steady_rain_over_free_drainage_sets_the_conductivity(soil):
    rate = 0.2 * soil.k_s
    problem = ar.Richards(column(40, 20), soil, initial=-200, rain=rate, free_drainage=["bottom"])
    result = run(problem, 200 / rate, rtol=0.05)
    assert soil.k_s * soil.relative_conductivity(result.u.x.array) == pytest.approx(rate, rel=1e-5)
    assert result.balance.runoff == 0
    assert result.balance.inflow["top"] == pytest.approx(200)


@pytest.mark.ranks
@pytest.mark.parametrize("dt", [None, 0.5])
def test_heavy_rain_fills_the_pores_and_the_rest_runs_off(dt):
    problem = ar.Richards(column(30, 15), LOAM, initial=-100, rain=100)
    result = run(problem, 2.0, dt=dt, times=np.linspace(0, 2, 5), rtol=0.05)
    room = 30 * (0.43 - LOAM.water_content(-100))
    assert max(nodal(s.water_content)[1].max() for s in result.snapshots) <= 0.43 + 1e-6
    assert result.balance.storage_change == pytest.approx(room, rel=1e-6)
    assert result.balance.runoff == pytest.approx(200 - room, rel=1e-6)


def test_evaporation_is_met_at_first_and_then_limited_by_the_soil():
    problem = ar.Richards(column(30, 30), LOAM, initial=-30, rain=-0.5, driest_head=-1e4)
    result = run(problem, 30.0, times=[0.5], rtol=0.05)
    assert result.snapshots[0].balance.inflow["top"] == pytest.approx(-0.25)
    assert -10 < result.balance.inflow["top"] < -1
    assert nodal(result.u)[1][-1] == -1e4
    assert result.balance.runoff == 0


def test_a_dam_reaches_charnys_discharge_through_a_seepage_face():
    # A coarse soil, since the formula leaves out the capillary fringe.
    soil, high, low = ar.soils.VanGenuchten(0.05, 0.4, 200, 3, 1.0), 1.0, 0.25
    domain = ar.Domain(
        build(*box_arrays(2, 16)),
        boundaries={
            "lake": lambda x: x[0] < 1e-9,
            "river": lambda x: (x[0] > 1 - 1e-9) & (x[1] < low),
            "face": lambda x: (x[0] > 1 - 1e-9) & (x[1] > low),
        },
    )
    levels = {"lake": lambda x: np.subtract(high, x[1]), "river": lambda x: np.subtract(low, x[1])}
    problem = ar.Richards(domain, soil, initial=levels["river"], dirichlet=levels, seepage="face")
    result = run(problem, 20.0, dt=1.0)
    *_, before, after = result.balance.history
    rates = {name: after.inflow[name] - before.inflow[name] for name in after.inflow}
    assert rates["lake"] == pytest.approx((high**2 - low**2) / 2, rel=0.03)
    assert sum(rates.values()) == pytest.approx(0, abs=1e-4)
    assert rates["face"] < -0.05
    x, head = nodal(result.u)
    assert head[(x[:, 0] == 1) & (x[:, 1] > low)].max() == 0


def test_units_change_neither_the_answer_nor_the_steps():
    results = []
    for length, time, metre, day in (("cm", "day", 100, 1), ("m", "s", 1, 86400)):
        soil = ar.soils.usda("silt loam", length, time)
        rain = ar.TimeSeries([0, 0.2 * day], np.array([0.3, -0.005]) * metre / day)
        problem = ar.Richards(
            column(0.5 * metre, 25), soil, initial=-5 * metre, rain=rain, free_drainage="bottom"
        )
        results.append(run(problem, day, rtol=0.03))
    small, large = results
    assert [row.time for row in small.history] == pytest.approx(
        [row.time / 86400 for row in large.history], rel=1e-6
    )
    assert small.u.x.array == pytest.approx(100 * large.u.x.array, rel=1e-6)
    assert small.balance.runoff == pytest.approx(100 * large.balance.runoff, rel=1e-6)
    assert small.balance.runoff > 0


def test_a_tiny_conductivity_still_moves_water():
    gains = []
    for k_s in (1.0, 1e-9):
        soil = ar.soils.BrooksCorey(0.05, 0.4, -0.2, 0.5, k_s)
        problem = ar.Richards(column(1, 20), soil, initial=-3, dirichlet={"top": 0})
        gains.append(run(problem, 0.02 / k_s, rtol=0.05).balance.storage_change)
    assert gains[1] == pytest.approx(gains[0], rel=1e-6)
    assert gains[0] > 0.02


def test_thousands_of_steps_exhaust_neither_communicators_nor_memory():
    rain = ar.TimeSeries(np.arange(3000.0), np.resize([0.1, 0.11], 3000))
    problem = ar.Richards(column(10, 2), LOAM, initial=-50, rain=rain, free_drainage="bottom")

    def watch(row):
        if row.time == 2900:
            tracemalloc.start()

    result = run(problem, 3000.0, dt=1.0, times=np.arange(2500), callback=watch)
    kept = tracemalloc.take_snapshot().filter_traces([tracemalloc.Filter(True, "*/richards/*")])
    tracemalloc.stop()
    assert len(result.snapshots) == 2500
    assert result.balance.inflow["top"] == pytest.approx(315)
    assert sum(trace.size for trace in kept.traces) < 100 * 2000


def test_specific_storage_gives_terzaghis_consolidation():
    soil = ar.soils.Gardner(0.1, 0.4, 1.0, 2.0)
    problem = ar.Richards(
        column(1, 40), soil, initial=2, dirichlet={"top": 1}, specific_storage=0.01, up=0
    )
    waves = np.pi * (np.arange(50) + 0.5)
    drained = 1 - np.sum(2 / waves**2 * np.exp(-(waves**2) * 200 * 1e-3))
    assert run(problem, 1e-3).balance.storage_change == pytest.approx(-0.01 * drained, rel=0.01)


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_a_tensor_conducts_as_darcy_says(dim):
    k_s, slope = np.eye(dim) + 0.4, np.arange(1.0, dim + 1)

    def head(x):
        return np.add(1, slope @ x[:dim])

    soil = ar.soils.Gardner(0.1, 0.4, 1.0, k_s)
    result = run(ar.Richards(box(dim, 3, seed=2), soil, initial=1, dirichlet=head), 1.0, dt=1.0)
    expected = fem.Constant(result.domain.mesh, -k_s @ (slope + np.eye(dim)[-1]))
    assert integral((result.flux - expected) ** 2 * ufl.dx) < 1e-12


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("dim", "n", "owners"), [(1, 8, None), (2, 6, None), (2, 2, 0), (3, 3, None)]
)
def test_the_flux_carries_the_water_of_each_cell(dim, n, owners):
    points, cells = box_arrays(dim, n, seed=3)
    domain = with_faces(build(points, cells, owners=owners if owners is None else [0] * len(cells)))
    bottom, top = f"{'xyz'[dim - 1]}0", f"{'xyz'[dim - 1]}1"
    problem = ar.Richards(
        domain,
        {"left": UNIT_SAND, "right": UNIT_LOAM},
        initial=-1,
        source=0.01,
        rain=3.0,
        free_drainage=bottom,
    )
    result = run(problem, 0.04, dt=0.01, times=[0.03])
    before, mesh = result.snapshots[0], domain.mesh
    gain = (result.water_content - before.water_content) / 0.01
    assert integral((gain + ufl.div(result.flux) - 0.01) ** 2 * ufl.dx) < 1e-18 * integral(
        gain**2 * ufl.dx
    )
    for name in (top, bottom):
        entered = -0.01 * integral(ufl.dot(result.flux, ufl.FacetNormal(mesh)) * domain.ds(name))
        expected = result.balance.inflow[name] - before.balance.inflow[name]
        assert entered == pytest.approx(expected, rel=1e-8, abs=1e-14)
    assert nodal(result.water_content)[1].min() >= 0.045


@pytest.mark.ranks
def test_ranks_do_not_change_a_run():
    def infiltrate(comm):
        problem = ar.Richards(box(2, 8, seed=4, comm=comm), UNIT_LOAM, initial=-10, rain=1.0)
        return ar.evolve(problem, 0.1, rtol=0.1)

    shared, alone = infiltrate(WORLD), infiltrate(MPI.COMM_SELF)
    assert len(shared.history) == len(alone.history)
    assert nodal(shared.water_content)[1] == pytest.approx(nodal(alone.water_content)[1], rel=1e-6)
    assert shared.estimate.bound == pytest.approx(alone.estimate.bound, rel=1e-6)


def test_rain_ponds_at_the_time_of_the_closed_form():
    # A Gardner soil has a linear equation, and on a deep column a closed form.
    def surface(t):
        return 1 - (1 + 2 * t) * erfc(t**0.5) + 2 * (t / np.pi) ** 0.5 * np.exp(-t)

    ponding = 4 * 0.3 * brentq(lambda t: 3 * surface(t) - 1, 1e-9, 1)
    soil = ar.soils.Gardner(0.1, 0.4, 1.0, 1.0)
    result = run(
        ar.Richards(column(2, 100), soil, initial=-12, rain=3.0), 1.2 * ponding, dt=ponding / 100
    )
    first = next(then.time for then in result.balance.history if then.runoff > 0)
    assert first == pytest.approx(ponding, rel=0.02)
