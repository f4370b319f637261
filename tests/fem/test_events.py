"""Pulses, series inside functions, and data that a callback changes."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

import meshes
import oracles

VALVE = ar.TimeSeries([0, 0.3, 0.3 + 1e-6, 0.7, 0.7 + 1e-6], [0, 5e5, 0, 5e5, 0])
WIDTH = ar.TimeSeries([0, 0.5], [0, 1e-6])
SOIL = ar.soils.VanGenuchten(0.078, 0.43, 3.6, 1.56, 0.25)
# Each adds 1 between the times 0 and 1.
JUMPS = {
    "ufl": lambda x, t: ufl.conditional(ufl.And(t >= 0.4567, t < 0.4567 + 1e-6), 1e6, 0),
    "periodic": lambda x, t: ufl.conditional(ufl.sin(8 * np.pi * t) > np.cos(1e-3), 1e3 * np.pi, 0),
    "if": lambda x, t: 1e6 if 0.4567 <= t < 0.4567 + 1e-6 else 0.0,
    "modulo": lambda x, t: 2.5e5 * (0.1 < t % 0.25 < 0.1 + 1e-6),
    "floor": lambda x, t: 1e3 * (math.floor(1e3 * t) == 456),
    "series in numpy": lambda x, t: VALVE(t) * np.ones(x.shape[1]),
    "series in ufl": lambda x, t: VALVE(t) * ufl.sin(np.pi * x[0]) * np.pi / 2,
    "shifted series in numpy": lambda x, t: VALVE(t - 0.1) * np.ones(x.shape[1]),
    "shifted series in ufl": lambda x, t: VALVE(t - 0.1) * ufl.exp(x[0]) / (np.e - 1),
    "series as a width": lambda x, t: ufl.conditional(ufl.And(t > 0.6, t < 0.6 + WIDTH(t)), 1e6, 0),
    "product": VALVE * (lambda x: 2 * x[0]),
    "sum": np.float64(0.25) * VALVE + (VALVE * (lambda x: x[0])) + VALVE / 4,
}
PULSES = {
    "ufl": lambda x, t: ufl.exp(-(((t - 0.4567) / 1e-6) ** 2)) / (1e-6 * np.pi**0.5),
    "hat": lambda x, t: 1e5 * ufl.max_value(0, 1 - abs(t - 0.4567) / 1e-5),
    "ramps": lambda x, t: sum(
        c * ufl.max_value(t - 0.4567 - 0.002 * i, 0) / 0.002**2 for i, c in enumerate((1, -2, 1))
    ),
    "flash": lambda x, t: (
        ufl.exp(-(((t - 0.4567) / 1e-4) ** 2) - ((x[0] - 0.3) / 1e-3) ** 2) / (1e-7 * np.pi)
    ),
    "numpy": lambda x, t: math.exp(-(((t - 0.4567) / 2e-4) ** 2)) / (2e-4 * np.pi**0.5),
}


def heat(result):
    return oracles.assembled(result.u * ufl.dx)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.ranks] * (n in ("if", "series in ufl"))) for n in JUMPS],
)
def test_steps_land_on_the_jumps_of_a_function(name):
    result = ar.evolve(ar.Heat(meshes.box(1, 2), initial=0, source=JUMPS[name]), 1.0, dt=0.5)
    assert heat(result) == pytest.approx(1, abs=1e-5)
    assert result.estimate.guaranteed


@pytest.mark.parametrize("name", PULSES)
def test_steps_follow_a_smooth_pulse(name):
    problem = ar.Richards(
        meshes.box(1, 4), SOIL, initial=-1, source=lambda x, t: 0.01 * PULSES[name](x, t)
    )
    assert ar.evolve(problem, 1.0).balance.source == pytest.approx(0.01, rel=0.01)


def test_a_fixed_step_across_a_pulse_is_not_guaranteed_but_gives_the_soil_its_water():
    problem = ar.Heat(meshes.box(1, 2), initial=0, source=PULSES["ufl"])
    assert "too fast" in ar.evolve(problem, 1.0, dt=0.5).estimate.caveat
    problem = ar.Richards(
        meshes.box(1, 4), SOIL, initial=-1, source=lambda x, t: 0.01 * PULSES["numpy"](x, t)
    )
    assert ar.evolve(problem, 1.0, dt=0.25).balance.source == pytest.approx(0.01, rel=0.01)


def test_a_moving_spot_that_crosses_a_window_is_found():
    def source(x, t):
        inside = ufl.And(abs(x[0] - t) < 0.002, abs(x[0] - 0.4567) < 0.002)
        return ufl.conditional(inside, 1 / 0.004**2, 0)

    problem = ar.Heat(meshes.box(1, 8), initial=0, source=source)
    assert heat(ar.evolve(problem, 1.0)) == pytest.approx(1, rel=0.02)
    assert "too fast" in ar.evolve(problem, 1.0, dt=0.25).estimate.caveat


def test_a_series_in_a_function_is_followed_on_refined_meshes():
    source = JUMPS["series in ufl"]
    result = ar.evolve(ar.Heat(meshes.box(1, 2), initial=0, source=source), 1.0, refine="adaptive")
    assert result.history[-1].level > 0
    assert heat(result) == pytest.approx(1, abs=1e-5)


def test_a_short_pulse_heats_a_rod():
    def source(x, t):
        return ufl.sin(np.pi * x[0]) * ufl.conditional(abs(t - 0.46) < 0.0025, 200, 0)

    problem = ar.Heat(meshes.box(1, 16), initial=0, diffusivity=0.1, source=source, dirichlet=0)
    result = ar.evolve(problem, 1.0, refine="adaptive")
    assert result.u.x.array.max() == pytest.approx(np.exp(-0.054 * np.pi**2), rel=0.02)


def test_the_interval_of_a_numpy_functions_samples_is_printed():
    result = ar.evolve(ar.Heat(meshes.box(1, 2), initial=0, source=JUMPS["if"]), 1.0, dt=0.5)
    assert "source every 0.00049 in time" in repr(result)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["constant", "function", "numpy"])
def test_a_source_that_a_callback_switches_on_is_honoured(kind):
    rod = meshes.box(1, 2)
    constant, function = (
        fem.Constant(rod.mesh, 0.0),
        fem.Function(fem.functionspace(rod.mesh, ("P", 1))),
    )

    def switch_on(row):
        constant.value, function.x.array[:] = 1.0, 1.0

    sources = {
        "constant": constant,
        "function": function,
        "numpy": lambda x: constant.value * np.ones(x.shape[1]),
    }
    result = ar.evolve(
        ar.Heat(rod, initial=1, source=sources[kind]), 1.0, dt=0.1, callback=switch_on
    )
    assert heat(result) == pytest.approx(1.9)


@pytest.mark.ranks
def test_a_callback_on_one_rank_leaves_no_other_waiting():
    rod, rows = meshes.box(1, 2), []
    problem = ar.Heat(rod, initial=0, source=lambda x: np.ones(x.shape[1]))
    result = ar.evolve(problem, 1.0, dt=0.5, callback=None if rod.mesh.comm.rank else rows.append)
    assert heat(result) == pytest.approx(1)


def test_a_small_numpy_spot_that_a_callback_switches_on_is_honoured():
    power = [0.0]

    def source(x):
        return power[0] * (np.hypot(x[0] - 0.43, x[1] - 0.55) < 0.01) / (np.pi * 0.01**2)

    def switch_on(row):
        power[0] = 1.0

    problem = ar.Heat(meshes.box(2, 4), initial=0, source=source)
    assert heat(ar.evolve(problem, 1.0, dt=0.1, callback=switch_on)) == pytest.approx(0.9, rel=0.01)


@pytest.mark.two_ranks
def test_a_change_that_a_run_cannot_follow_is_refused():
    rod = meshes.box(1, 4)
    c = fem.Constant(rod.mesh, 1.0)

    def double(row):
        c.value = 2 * c.value

    with pytest.raises(ar.InputError, match="callback has changed diffusivity"):
        ar.evolve(ar.Heat(rod, initial=1, diffusivity=c), 1.0, callback=double)
    with pytest.raises(ar.InputError, match=r"changed source.*TimeSeries"):
        ar.evolve(ar.Heat(rod, initial=1, source=c), 1.0, refine="adaptive", callback=double)
    with pytest.raises(ar.InputError, match=r"changed source.*between two solves"):
        ar.solve(ar.Diffusion(rod, ar.laws.Linear(), source=c, dirichlet=0), callback=double)


def test_boundary_values_that_begin_to_jump_later_end_the_guarantee():
    values = {"left": ar.TimeSeries([0, 0.5], [0, 1]), "bottom": 0}
    problem = ar.Heat(ar.box((0, 0), (1, 1), 3), initial=0, dirichlet=values)
    assert ar.evolve(problem, 0.5, dt=0.25).estimate.guaranteed
    assert "jump" in ar.evolve(problem, 1, dt=0.25).estimate.caveat


def test_a_series_that_starts_at_zero_does_not_hide_a_crossing():
    valve, width = ar.TimeSeries([0, 0.1], [0, 1]), 1e-4

    def source(x, t):
        spot = ufl.exp(-(((x[0] - 0.1 - 0.8 * t) / width) ** 2))
        return valve(t) * spot * ufl.conditional(abs(x[0] - 0.5123) < width, 1.0, 0.0)

    result = ar.evolve(ar.Heat(ar.box(0, 1, 4), initial=0, source=source), 1, dt=0.1)
    assert not result.estimate.guaranteed
