"""Steps, snapshots, data that vary in time, and runs that cannot go on."""

import math
from contextlib import nullcontext
from dataclasses import asdict

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

from meshes import WORLD, box, column, nodal

LOAM = ar.soils.usda("loam")


def wet(**options):
    return ar.Richards(column(20, 10), LOAM, **({"initial": -100} | options))


def ends(result):
    return sorted({row.time for row in result.history if row.accepted})


@pytest.mark.ranks
@pytest.mark.parametrize("dt", [None, 0.25])
def test_steps_land_on_the_times_and_on_the_breaks_of_a_series(dt):
    problem = wet(neumann={"top": ar.TimeSeries([0, 0.3, 0.7], [1.0, 0.0, 2.0])})
    result = ar.evolve(problem, 1.0, dt=dt, times=[0.6, 0, 1], rtol=0.1)
    assert {0.3, 0.6, 0.7, 1.0} <= set(ends(result))
    assert dt is None or ends(result) == [0.25, 0.3, 0.5, 0.6, 0.7, 0.75, 1.0]
    assert [s.time for s in result.snapshots] == [0.6, 0, 1]
    gains = [s.balance.storage_change for s in result.snapshots]
    assert gains == pytest.approx([0.3, 0, 0.9], rel=1e-12)
    assert (nodal(result.snapshots[1].u)[1] == -100).all()
    assert WORLD.allgather(result.history) == [result.history] * WORLD.size
    assert {type(value) for value in asdict(result.history[-1]).values()} <= {int, float, bool}
    assert ("Not guaranteed" in str(result)) == (WORLD.rank == 0)


@pytest.mark.parametrize(
    "pulse",
    [
        lambda x, t: ufl.sin(t) ** 2,
        lambda x, t: math.sin(t) ** 2,
        lambda x, t: np.sin(t + 0 * x[0]) ** 2,
    ],
    ids=["ufl", "math", "numpy"],
)
def test_a_function_of_time_is_followed(pulse):
    result = ar.evolve(wet(neumann={"top": pulse}), np.pi, rtol=0.03)
    assert result.balance.inflow["top"] == pytest.approx(np.pi / 2, rel=2e-3)


def test_the_error_of_free_steps_follows_rtol():
    problem = wet(dirichlet={"top": -5})
    profiles = [ar.evolve(problem, 0.1, rtol=rtol).water_content.x.array for rtol in (0.05, 0.0125)]
    exact = ar.evolve(problem, 0.1, dt=1e-4).water_content.x.array
    coarse, fine = (np.abs(p - exact).sum() / np.sum(exact - exact.min()) for p in profiles)
    assert coarse < 0.05
    assert fine < min(0.0125, coarse / 2)


@pytest.mark.ranks
def test_inflow_into_a_full_box_is_named_and_the_run_is_kept():
    full = 20 * (0.43 - LOAM.water_content(-100)) / 5
    with pytest.raises(ar.InputError, match=f"the soil is full at t = {full:.3f}"[:-1]) as caught:
        ar.evolve(wet(neumann={"top": 5}), 1.0, dt=0.1, times=[0.5, 0.9])
    assert isinstance(caught.value, ar.ConvergenceError)
    result = caught.value.result
    assert (result.time, result.converged, len(result.snapshots)) == (pytest.approx(0.7), False, 1)
    assert result.balance.storage_change == pytest.approx(3.5)


def test_pumping_more_than_there_is_ends_with_the_run_so_far():
    with pytest.raises(ar.ConvergenceError, match="has dried out") as caught:
        ar.evolve(wet(neumann={"top": -5}), 10.0, rtol=0.1)
    result = caught.value.result
    assert result.balance.storage_change == pytest.approx(-5 * result.time)
    assert nodal(result.water_content)[1].min() >= LOAM.theta_r - 1e-6
    assert result.time > 0.01


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": float("nan")}, "initial"),
        ({"seepage": ["side"]}, "seepage.*'side'.*'top'"),
        ({"seepage": {"top": 0}}, "list of boundary names"),
        ({"free_drainage": "top"}, "does not face down"),
        ({"specific_storage": -1}, "must not be negative"),
        ({"driest_head": 5}, "driest_head"),
        ({"up": (0, 1)}, "up must be a vector of 1"),
        ({"dirichlet": 0, "neumann": 1}, "both cover"),
        ({"rain": 1, "up": 0}, "no free boundary faces up"),
        ({"source": lambda x, t, z: 0}, "source"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(options, message):
    with pytest.raises(ar.InputError, match=message):
        wet(**options)


@pytest.mark.parametrize(
    ("soil", "message"),
    [
        ({"left": LOAM}, "soil"),
        ("loam", "such as soils.usda"),
        (ar.soils.Gardner(0, 0.4, 1, [[1, 2], [2, 1]]), "k_s.*positive definite"),
    ],
)
def test_bad_soils_are_refused_with_their_cause(soil, message):
    with pytest.raises(ar.InputError, match=message):
        ar.Richards(box(2, 2), soil, initial=-1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t_end": 0}, "t_end must be positive"),
        ({"dt": -1}, "dt must be positive"),
        ({"times": [2]}, "must not pass t_end"),
        ({"times": 0.5}, "list of numbers"),
        ({"degree": 2}, "degree must be 1"),
        ({"linearization": "secant"}, "'l-scheme'"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(options, message):
    with pytest.raises(ar.InputError, match=message):
        ar.evolve(wet(), **({"t_end": 1} | options))


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        ([0, 1], [1], "one value for each time"),
        ([0, 2, 1], [1, 1, 1], "1 follows 2"),
        ([1], [1], "value for the time 0"),
        ([0, 1], [1, np.nan], r"values\[1\] is nan"),
        (["a"], [1], "numbers"),
    ],
)
def test_a_bad_series_is_refused_with_its_cause(times, values, message):
    with pytest.raises(ar.InputError, match=message):
        ar.TimeSeries(times, values)


@pytest.mark.two_ranks
def test_a_run_on_a_fixed_mesh_has_not_converged_if_its_start_misses_the_tolerance(warns):
    problem = ar.Heat(ar.box(0, 1, 8), initial=lambda x: np.sin(np.pi * x[0]), dirichlet=0)
    rough = ar.evolve(problem, 0.1, dt=0.05)
    with warns("error of the earlier run"):
        result = ar.evolve(problem, 0.1001, tol=1e-3, start=rough)
    assert result.estimate.temporal > 1e-3
    assert not result.converged
    assert ar.evolve(problem, 0.11, tol=2 * rough.estimate.temporal, start=rough).converged


@pytest.mark.parametrize("is_interrupted", [False, True])
def test_a_run_that_restarts_keeps_the_snapshots_and_the_probes_of_its_start(is_interrupted, warns):
    switch = ar.TimeSeries(np.arange(40) * 0.05, np.arange(1, 41) % 2)
    problem = ar.Heat(ar.box(0, 1, 8), initial=0, dirichlet=0, source=switch)
    options, times = {"degree": 2, "tol": 3e-3}, [0.05 * k for k in range(1, 13)]

    def interrupt(row):
        if is_interrupted and row.time < times[0]:
            raise KeyboardInterrupt

    result = ar.evolve(problem, times[0], times=times[:1], probes={"middle": 0.5}, **options)
    with warns("Interrupted") if is_interrupted else nullcontext():
        for time in times[1:]:
            result = ar.evolve(
                problem, time, times=[time], start=result, callback=interrupt, **options
            )
            if not result.converged:
                result = ar.evolve(problem, time, times=[time], start=result, **options)
    assert result.continuation["runs"] > 1
    assert [snapshot.time for snapshot in result.snapshots] == times
    assert result.probes["middle"].time[0] < times[0]


def test_a_run_whose_callback_changes_the_data_is_not_repeated():
    rod = ar.box(0, 1, 16)
    heater = fem.Constant(rod.mesh, 1.0)

    def switch_off(row):
        if row.accepted and row.time >= 0.05:
            heater.value = 0.0

    problem = ar.Heat(rod, initial=0, source=heater, dirichlet=0)
    result = ar.evolve(problem, 0.3, times=[0.05], callback=switch_off, degree=2)
    waves = np.pi * np.arange(1, 20, 2)
    exact = 1 / 8 - np.sum(4 * np.sin(waves / 2) * np.exp(-0.05 * waves**2) / waves**3)
    assert result.snapshots[0].at(0.5) == pytest.approx(exact, rel=0.03)
