"""Checkpoints, going on from a result, and Ctrl-C."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

from meshes import WORLD, box, column, nodal
from version_1 import FOLDER as VERSION_1


def rain(rate=30):
    series = ar.TimeSeries([0, 0.05], [rate, -0.5])
    return ar.Richards(column(20, 8), ar.soils.usda("loam"), initial=-100, rain=series)


def heat():
    return ar.Heat(box(1, 4), initial=lambda x: np.sin(3 * x[0]), dirichlet={"x0": lambda x, t: t})


RUNS = {
    "richards": (rain, {"rtol": 0.1}),
    "adaptive richards": (rain, {"rtol": 0.3, "refine": "adaptive", "certify": True}),
    "adaptive heat": (heat, {"rtol": 0.1, "refine": "adaptive"}),
}


def interrupt(row):
    if row.time > 0.03 and WORLD.rank == WORLD.size - 1:
        raise KeyboardInterrupt


def assert_same(found, expected):
    assert [row.time for row in found.history] == pytest.approx(
        [row.time for row in expected.history]
    )
    assert found.converged
    assert found.estimate.bound == pytest.approx(expected.estimate.bound)
    for one, other in zip(found.snapshots, expected.snapshots, strict=True):
        assert nodal(one.u)[1] == pytest.approx(nodal(other.u)[1], rel=1e-6, abs=1e-9)
    if expected.balance is not None:
        assert found.balance.inflow == pytest.approx(expected.balance.inflow)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.two_ranks] * ("heat" in n)) for n in RUNS]
)
def test_an_interrupted_run_goes_on_from_its_file_as_an_unbroken_one(name, folder, warns):
    (make, options), path = RUNS[name], folder / "run.npz"
    options = options | {"times": [0.01, 0.1]}
    with warns("Interrupted"):
        part = ar.evolve(make(), 0.1, checkpoint=path, callback=interrupt, **options)
    assert not part.converged
    assert 0.01 < part.time < 0.1
    assert "STOPPED" in repr(part)
    unbroken, rows = ar.evolve(make(), 0.1, **options), []
    assert_same(ar.evolve(make(), 0.1, start=ar.load(path), **options), unbroken)
    assert_same(ar.evolve(make(), 0.1, checkpoint=path, callback=rows.append, **options), unbroken)
    assert len(rows) == len(unbroken.history) - len(part.history)
    assert_same(ar.evolve(make(), 0.1, checkpoint=path, callback=pytest.fail, **options), unbroken)


@pytest.mark.parametrize("name", ["adaptive heat", "adaptive richards"])
def test_a_checkpoint_of_version_1_still_goes_on(name, tmp_path):
    (make, options), kept = RUNS[name], VERSION_1 / f"{name.split()[1]}_checkpoint.npz"
    rows, path = [], shutil.copy(kept, tmp_path)
    result = ar.evolve(make(), 0.04, checkpoint=path, callback=rows.append, **options)
    assert result.converged
    assert result.estimate.guaranteed
    assert result.history[: -len(rows)] == ar.load(kept).history
    assert rows[0].time - rows[0].dt == pytest.approx(0.02)


def test_a_killed_run_ends_as_an_unbroken_one(tmp_path):
    script = (
        "from test_checkpoint import *\n"
        "def kill(row):\n"
        "    time.sleep(0.03)\n"
        "    row.time > 0.06 and os.kill(os.getpid(), signal.SIGKILL)\n"
        "import time\n"
        f"ar.evolve(rain(), 0.1, rtol=0.1, checkpoint={str(tmp_path / 'run.npz')!r}, callback=kill)"
    )
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    job = subprocess.run([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": paths})
    assert job.returncode == -signal.SIGKILL
    assert ar.load(tmp_path / "run.npz").time > 0
    assert_same(
        ar.evolve(rain(), 0.1, rtol=0.1, checkpoint=tmp_path / "run.npz"),
        ar.evolve(rain(), 0.1, rtol=0.1),
    )


@pytest.mark.ranks
def test_a_run_goes_on_with_other_data_but_no_foreign_checkpoint_is_touched(folder):
    first = ar.evolve(rain(), 0.02, dt=0.01, checkpoint=folder / "run.npz")
    later = ar.evolve(rain(10), 0.04, dt=0.01, start=first)
    assert later.balance.inflow["top"] + later.balance.runoff == pytest.approx(0.8)
    with pytest.raises(
        ar.InputError, match=r"checkpoint comes from a run that differs in: .*TimeSeries"
    ):
        ar.evolve(rain(10), 0.04, dt=0.01, checkpoint=folder / "run.npz")
    assert ar.load(folder / "run.npz").time == 0.02
    sand = ar.Richards(first.domain, ar.soils.usda("sand"), initial=-100)
    with pytest.raises(ar.InputError, match="start comes from a run that differs in: soil"):
        ar.evolve(sand, 0.04, start=first)
    with pytest.raises(ar.InputError, match="already at t"):
        ar.evolve(rain(), 0.01, start=ar.load(folder / "run.npz"))


@pytest.mark.ranks
def test_ctrl_c_hands_back_the_best_solution_so_far(warns):
    def press(row):
        if row.level == 1 and WORLD.rank == 0:
            signal.raise_signal(signal.SIGINT)

    problem = ar.gallery.unit_load().problem
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with warns("Interrupted"):
        result = ar.solve(problem, rtol=1e-3, callback=press)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert not result.converged
    assert result.estimate.guaranteed
    assert len(result.history) == 2


@pytest.mark.two_ranks
@pytest.mark.parametrize("kind", ["pulse", "called series"])
def test_a_checkpoint_notices_a_change_in_a_short_pulse(folder, kind):
    def problem(height):
        series = ar.TimeSeries([0, 0.5, 0.501], [0, height, 0])

        def source(x, t):
            pulse = ufl.conditional(ufl.And(t > 0.5, t < 0.501), height, 0)
            return x[0] * (pulse if kind == "pulse" else series(t))

        return ar.Heat(ar.box(0, 1, 4), initial=0, source=source, dirichlet=0)

    first = ar.evolve(problem(1), 1, dt=0.5, checkpoint=folder / "run.npz")
    again = ar.evolve(problem(1), 1, dt=0.5, checkpoint=folder / "run.npz")
    assert again.history == first.history
    with pytest.raises(ar.InputError, match="differs in"):
        ar.evolve(problem(100), 1, dt=0.5, checkpoint=folder / "run.npz")


@pytest.mark.parametrize("other", [([0, 0.5], [5, 0]), ([0, 0.25], [-5, 0])], ids=["time", "sign"])
def test_a_checkpoint_notices_any_change_of_a_series(tmp_path, other):
    def run(*table):
        problem = ar.Heat(ar.box(0, 1, 4), initial=0, source=ar.TimeSeries(*table), dirichlet=0)
        return ar.evolve(problem, 2, dt=1, checkpoint=tmp_path / "run.npz")

    run([0, 0.25], [5, 0])
    with pytest.raises(ar.InputError, match=r"differs in: .*TimeSeries"):
        run(*other)


@pytest.mark.two_ranks
def test_a_checkpoint_refuses_another_start_and_warns_of_output_that_it_lacks(folder, warns):
    rod, options = ar.box(0, 1, 4), {"dt": 0.05, "checkpoint": folder / "run.npz"}
    cool, hot = (
        ar.evolve(ar.Heat(rod, initial=0, source=f, dirichlet=0), 0.1, dt=0.05) for f in (1, 100)
    )
    problem = ar.Heat(rod, initial=0, dirichlet=0)
    first = ar.evolve(problem, 0.2, start=cool, **options)
    assert ar.evolve(problem, 0.2, start=cool, **options).history == first.history
    with pytest.raises(ar.InputError, match="differs in: start"):
        ar.evolve(problem, 0.2, start=hot, **options)
    with warns("no snapshot at t = 0.15, no probe 'middle'"):
        later = ar.evolve(
            problem, 0.3, start=first, times=[0.15], probes={"middle": 0.5}, **options
        )
    assert later.time == 0.3


@pytest.mark.two_ranks
def test_a_start_warns_of_a_past_snapshot_that_it_lacks(warns):
    problem = ar.Heat(ar.box(0, 1, 4), initial=1, dirichlet=0)
    start = ar.evolve(problem, 0.4, dt=0.1, times=[0.3])
    with warns("start is already at t = 0.4, and has no snapshot at t = 0.2"):
        ar.evolve(problem, 0.5, dt=0.1, times=[0.2, 0.3, 0.5], start=start)
    later = ar.evolve(problem, 0.5, dt=0.1, times=[3 * 0.1, 0.7 - 0.3, 0.5], start=start)
    assert [snapshot.time for snapshot in later.snapshots] == pytest.approx([0.3, 0.4, 0.5])


def test_a_time_within_round_off_of_the_last_snapshot_gets_no_second_one():
    problem = ar.Heat(ar.box(0, 1, 4), initial=1, dirichlet=0)
    start = ar.evolve(problem, 0.1 + 0.2, dt=0.1, times=[0.1 + 0.2])
    later = ar.evolve(problem, 0.4, dt=0.1, times=[0.3, 0.4], start=start)
    assert [snapshot.time for snapshot in later.snapshots] == [0.1 + 0.2, 0.4]


def heater(centre, width):
    return {"source": lambda x: ufl.conditional(abs(x[0] - centre) < width / 2, 1 / width, 0)}


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("saved", "given"),
    [
        ({"dirichlet": {"left": 0, "right": 1}}, {"dirichlet": {"left": 1, "right": 0}}),
        (heater(0.5, 0.5), heater(-0.5, 0.5)),
        (heater(0.5, 0.25), heater(0.5, 0.75)),
        ({"diffusivity": np.diag([1.0, 2.0])}, {"diffusivity": np.diag([2.0, 1.0])}),
    ],
    ids=["swapped", "mirrored", "wider", "turned"],
)
def test_a_checkpoint_tells_data_apart_that_have_the_same_moments(folder, saved, given):
    plate = ar.box((-1, -1), (1, 1), (16, 1))
    first, second = (ar.Heat(plate, initial=0, **{"dirichlet": 0} | d) for d in (saved, given))
    ar.evolve(first, 0.1, dt=0.1, checkpoint=folder / "run.npz")
    with pytest.raises(ar.InputError, match="differs in"):
        ar.evolve(second, 0.1, dt=0.1, checkpoint=folder / "run.npz")


@pytest.mark.two_ranks
def test_a_checkpoint_goes_on_after_a_callback_s_changes_only_as_a_start(folder, warns):
    rod, path = ar.box(0, 1, 8), folder / "run.npz"

    def run(t_end, power=10.0, **options):
        source = fem.Constant(rod.mesh, power)

        def switch_off(row):
            source.value = power * (row.time < 0.09)

        problem = ar.Heat(rod, initial=0, source=source, dirichlet=0)
        return ar.evolve(problem, t_end, dt=0.05, callback=switch_off, **options)

    first = run(0.2, checkpoint=path)
    assert run(0.2, checkpoint=path).history == first.history
    with pytest.raises(ar.InputError, match="callback has changed the data"):
        run(0.3, checkpoint=path)
    later = run(0.3, power=0.0, checkpoint=path, start=ar.load(path))
    assert later.at(0.5) == pytest.approx(run(0.3).at(0.5))
    with warns("gone on from a start"):
        run(0.3, power=0.0, checkpoint=path)


def test_a_start_that_differs_by_round_off_is_the_same_start(folder):
    problem = heat()
    warm = ar.evolve(problem, 0.1, dt=0.05)
    options = {"dt": 0.05, "start": warm, "checkpoint": folder / "run.npz"}
    first = ar.evolve(problem, 0.2, **options)
    warm.u.x.array[:] *= 1 + 1e-12
    assert ar.evolve(problem, 0.2, **options).history == first.history
