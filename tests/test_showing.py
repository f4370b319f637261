"""What a run shows of itself: progress, logs, tables, and files for ParaView."""

import dataclasses
import logging
import sys
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import adaptreg as ar
from adaptreg.drivers import progress
from adaptreg.mesh.refinement import refine
from adaptreg.result import Snapshot

import runs

pytestmark = pytest.mark.two_ranks
IS_FIRST = MPI.COMM_WORLD.rank == 0


def test_time_steps_are_logged_on_rank_0_and_a_pipe_stays_quiet(caplog, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with caplog.at_level(logging.INFO, "adaptreg"):
        result = runs.rainy()
    lines = [record.getMessage() for record in caplog.records if record.name == "adaptreg"]
    assert len(lines) == len(result.history) * IS_FIRST
    assert all(line.startswith("t = 0.3") and "dt 1.00e-01" in line for line in lines[-1:])
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("asked", "lines"), [(None, 3), (True, 10), (False, 0)])
def test_a_terminal_sees_a_long_run_about_once_a_second(asked, lines, capsys, monkeypatch):
    row, now = runs.rainy().history[-1], [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    report = progress.reporter(MPI.COMM_WORLD, asked, None, t_end=0.6) or (lambda row: None)
    for now[0] in 0.5 * np.arange(1, 11):
        report(row)
    shown = capsys.readouterr().err.splitlines()
    assert len(shown) == lines * IS_FIRST
    assert all(line.startswith("0:00:05  t = 0.3 (50%)") for line in shown[-1:])


def test_the_html_table_has_the_printed_numbers_and_names_stay_text():
    result = runs.rainy()
    page, lines = ElementTree.fromstring(result._repr_html_()), repr(result).splitlines()
    table = [[cell.text for cell in row] for row in page.iter("tr")]
    assert table == [line.split() for line in lines[:-2]]
    assert [paragraph.text for paragraph in page.iter("p")] == lines[-2:]
    assert runs.ODD_NAME in lines[-2]


def frames(path):
    """What VTK's own reader finds at each time, without the ghost cells."""
    import pyvista

    reader = pyvista.get_reader(path)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        grid = reader.read()[0]
        yield time, grid.extract_cells(grid.cell_data["vtkGhostType"] == 0)


def test_paraview_gets_each_snapshot_on_its_own_mesh(folder):
    result = runs.rainy(2)
    transfer, middle = refine(result.domain), result.snapshots[1]
    finer = Snapshot(1 / 7, transfer.function(middle.u), transfer.function(middle.water_content))
    result = dataclasses.replace(result, snapshots=(finer, *result.snapshots))
    result.write(folder / "a & b.1.pvd")
    if IS_FIRST:
        found = dict(frames(folder / "a & b.1.pvd"))
        assert list(found) == pytest.approx([0, 0.1, 1 / 7, 0.2, 0.3], rel=1e-14)
        assert [grid.n_cells for grid in found.values()] == [32, 32, 128, 32, 32]
        water = np.array([grid.cell_data["water_content"].mean() for grid in found.values()])
        gains = [result.balance.history[step].storage_change for step in (0, 1, 1, 2, 3)]
        assert water - water[0] == pytest.approx(gains)
        assert np.all(found[0].point_data["head"] == -0.5)
        assert {"flux", "indicators"} <= set(found[0.3].cell_data)


@pytest.mark.parametrize("element", [("P", 3), ("CR", 1)])
def test_paraview_gets_the_values_of_any_element_also_from_a_rank_without_cells(folder, element):
    result = ar.solve(runs.stationary(owners=[0] * 18), refine=None)
    u = fem.Function(fem.functionspace(result.domain.mesh, element), name="u")
    u.interpolate(lambda x: (x[0] + 2 * x[1]) ** element[1])
    dataclasses.replace(result, u=u).write(folder / "u")
    if IS_FIRST:
        ((_, grid),) = frames(folder / "u.pvd")
        assert grid.n_cells == 18
        assert grid["u"] == pytest.approx((grid.points @ [1, 2, 0]) ** element[1])
