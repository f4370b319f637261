"""Rain, evaporation and ponds, each by itself in the balance, and a start from θ."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
import ufl

import adaptreg as ar

from meshes import column, nodal
from oracles import assembled

LOAM, SAND = ar.soils.usda("loam"), ar.soils.usda("sand")


def run(problem, t_end, **options):
    result = ar.evolve(problem, t_end, **options)
    assert all(abs(then.error) <= 1e-10 * then.moved for then in result.balance.history)
    return result


def stormy(domain, **data):
    rain = ar.TimeSeries([0, 0.1], [150, 0])
    return ar.Richards(domain, LOAM, initial=-200, rain=rain, free_drainage="bottom", **data)


def test_rain_and_evaporation_act_as_their_difference_but_are_counted_apart():
    rain, demand = ar.TimeSeries([0, 1, 2], [2, 0.1, 0]), 0.5
    data = {"initial": -100, "driest_head": -1e4, "free_drainage": "bottom"}
    apart = run(ar.Richards(column(50, 25), LOAM, rain=rain, evaporation=demand, **data), 9.0)
    net = run(ar.Richards(column(50, 25), LOAM, rain=rain - demand, **data), 9.0)
    assert nodal(apart.u)[1] == pytest.approx(nodal(net.u)[1], rel=1e-6)
    assert apart.balance.infiltration == pytest.approx(2.1)
    assert net.balance.infiltration == pytest.approx(1.5)
    assert 1 < apart.balance.evaporation < 0.8 * 4.5
    for balance in (apart.balance, net.balance):
        assert balance.inflow["top"] == pytest.approx(balance.infiltration - balance.evaporation)


@pytest.mark.parametrize(
    ("rain", "evaporation", "wetted"),
    [({"drip": 1}, 0.1, 5), (1, {"top": 0.1}, 10), ({"drip": 1}, {"top": 0.1}, 5)],
)
def test_the_weather_shares_its_sides_and_leaves_the_rest_to_dirichlet(rain, evaporation, wetted):
    parts = {"top": lambda x: x[1] > 9.9, "drip": lambda x: (x[1] > 9.9) & (x[0] < 5)}
    domain = ar.Domain(ar.box((0, 0), (10, 10), 4).mesh, boundaries=parts)
    problem = ar.Richards(
        domain, LOAM, initial=-30, rain=rain, evaporation=evaporation, dirichlet=-30
    )
    balance = run(problem, 0.1, dt=0.1).balance
    assert (balance.infiltration, balance.evaporation) == pytest.approx((0.1 * wetted, 0.1))


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "area"), [(1, 1), (2, 6), (3, 6)])
def test_a_pond_fills_to_its_depth_and_soaks_in_after_the_rain(dim, area):
    domain = ar.box([0] * dim, [(60,), (6, 60), (2, 3, 60)][dim - 1], [1] * (dim - 1) + [15])
    result = run(stormy(domain, ponding=3), 1.0, times=[0.1, 0.13], rtol=0.05)
    full, falling, last = *(s.balance for s in result.snapshots), result.balance
    assert full.ponded == pytest.approx(3 * area)
    assert 0 < falling.ponded < full.ponded
    assert last.ponded == 0
    assert last.runoff == pytest.approx(full.runoff)
    assert last.infiltration == pytest.approx(full.infiltration + 3 * area)
    for then in (full, falling, last):
        assert then.infiltration + then.runoff + then.ponded == pytest.approx(15 * area)
    assert assembled(result.water_content * ufl.dx) == pytest.approx(
        60 * area * LOAM.water_content(-200) + last.storage_change
    )


def test_a_pond_on_saturated_soil_falls_as_in_a_permeameter():
    problem = ar.Richards(
        column(10, 5), LOAM, initial=lambda x: 2 * x[0], rain=0, ponding=50, dirichlet={"bottom": 0}
    )
    history = run(problem, 0.3, rtol=0.003).balance.history
    assert history[0].ponded == 20
    assert 20 - history[-1].ponded == pytest.approx(30 - 30 * np.exp(-0.03 * LOAM.k_s), rel=0.003)


def test_water_that_rises_through_the_surface_is_exfiltration():
    problem = ar.Richards(column(10, 5), LOAM, initial=0, evaporation=1, dirichlet={"bottom": 15})
    balance = run(problem, 1.0, dt=0.5).balance
    found = balance.infiltration, balance.exfiltration, balance.runoff, balance.evaporation
    assert found == pytest.approx((0, LOAM.k_s / 2 - 1, LOAM.k_s / 2 - 1, 1), abs=1e-3)


@pytest.mark.two_ranks
def test_a_pond_outlasts_a_checkpoint_and_changes_of_the_mesh(folder):
    problem, options = stormy(column(60, 15), ponding=3), {"dt": 0.02, "probes": {"top": 60}}
    ar.evolve(problem, 0.12, checkpoint=folder / "pond.npz", **options)
    resumed = run(problem, 0.2, checkpoint=folder / "pond.npz", **options)
    unbroken = run(problem, 0.2, **options)
    assert 0 < resumed.balance.ponded == pytest.approx(unbroken.balance.ponded)
    assert resumed.probes["top"].u == pytest.approx(unbroken.probes["top"].u)
    adaptive = run(problem, 0.15, refine="adaptive", rtol=0.2)
    balance = adaptive.balance
    assert adaptive.history[-1].level > 2
    assert balance.infiltration + balance.runoff + balance.ponded == pytest.approx(15, rel=1e-9)
    with pytest.raises(ar.InputError, match="differs in: up, source or boundary"):
        ar.evolve(stormy(problem.domain, ponding=2), 0.2, dt=0.02, checkpoint=folder / "pond.npz")


@pytest.mark.two_ranks
def test_the_balance_is_a_table_by_date(folder):
    rain = ar.TimeSeries(pd.Series([1.0, 0, 3], pd.date_range("2024-02-28", periods=3)))
    result = run(ar.Richards(ar.box(0, 50, 10), LOAM, initial=-100, rain=rain), 3.0, dt=0.5)
    ar.save(result, folder / "run.npz")
    table = ar.load(folder / "run.npz").balance.to_frame()
    assert table.equals(result.balance.to_frame())
    assert table.index[[0, -1]].tolist() == [pd.Timestamp("2024-02-28"), pd.Timestamp("2024-03-02")]
    assert table["time"].tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3]
    assert table.loc["2024-03-01 12:00", "inflow top"] == pytest.approx(2.5)
    # The histories are plain tuples of records, however they are kept.
    assert json.loads(json.dumps(dataclasses.asdict(result.balance)))["history"][2]["time"] == 1
    assert type(result.history) is tuple


@pytest.mark.two_ranks
def test_a_start_from_the_water_content_has_that_water():
    soils, content = {"lower": SAND, "upper": LOAM}, lambda x: 0.1 + 0.002 * x[0]
    problem = ar.Richards(column(100, 10), soils, initial_water_content=content)
    result = run(problem, 1e-6, dt=1e-6, times=[0], certify=True)
    first = result.snapshots[0]
    assert assembled(first.water_content * ufl.dx) == pytest.approx(20, rel=1e-6)
    assert first.at([20, 80]) == pytest.approx([SAND.head(0.14), LOAM.head(0.26)])
    assert result.estimate.guaranteed


def test_a_head_that_looks_like_a_water_content_gets_a_warning(warns):
    with warns("looks like a water content"):
        ar.Richards(column(1, 2), LOAM, initial={"lower": -1, "upper": 0.25})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "either initial"),
        ({"initial": -1, "initial_water_content": 0.2}, "either initial"),
        ({"initial_water_content": 0.05}, "above theta_r = 0.078"),
        ({"initial_water_content": 25}, "not in percent"),
        ({"initial": -1, "evaporation": -0.1}, "evaporation must not be negative"),
        ({"initial": -1, "evaporation": ar.TimeSeries([0, 5], [1, -99])}, "-99 in row 1"),
        ({"initial": -1, "evaporation": lambda x, t: 0.5 - t}, "must not be negative.* at t = "),
        ({"initial": -1, "rain": 1, "ponding": -1}, "ponding must be at least 0"),
        ({"initial": -1, "ponding": 1}, "ponding needs a surface"),
        ({"initial": -1, "rain": pd.Series([1.0])}, "Pass ar.TimeSeries"),
    ],
)
def test_bad_data_are_refused_with_their_cause(data, message):
    with pytest.raises(ar.InputError, match=message):
        ar.evolve(ar.Richards(column(100, 4), LOAM, **data), 1.0, dt=0.5)


def test_the_code_for_a_missing_value_in_the_rain_gets_a_warning(warns):
    with warns("-999.9 in row 1, which looks like the code"):
        ar.Richards(column(1, 2), LOAM, initial=-1, rain=ar.TimeSeries([0, 1], [3, -9999]) / 10)
