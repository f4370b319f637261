"""Pictures show the right numbers, from all ranks."""

import dataclasses
import sys
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from PIL import Image

import adaptreg as ar
from adaptreg.plot import _history, _rendering

import meshes
import runs

pytestmark = pytest.mark.two_ranks
IS_FIRST = MPI.COMM_WORLD.rank == 0
rainy = cache(runs.rainy)


@cache
def solved(dim):
    owners = [0, 1] * 9 if dim == 2 else None
    return ar.solve(runs.stationary(dim, owners=owners), rtol=(0.01, 0.04, 0.2)[dim - 1])


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def grids(scene, array):
    return [grid for grid in scene.meshes if array in grid.array_names]


def assert_is_colourful(path):
    pixels = np.asarray(Image.open(path).convert("RGB"), dtype=int)
    assert np.mean(np.ptp(pixels, axis=2) > 30) > 0.1


@pytest.mark.parametrize(("dim", "element"), [(2, ("P", 3)), (2, ("CR", 1)), (3, ("P", 2))])
def test_a_function_is_shown_at_its_degree_between_the_vertices(dim, element):
    def formula(x):
        return (x[0] - x[1] + x[2]) ** element[1]

    scene = ar.plot.solution(interpolated(meshes.box(dim, 1).mesh, element, formula))
    assert (scene is not None) == IS_FIRST
    if IS_FIRST:
        (grid,) = grids(scene, "values")
        centres = grid.point_data_to_cell_data().cell_centers()
        assert centres["values"] == pytest.approx(formula(centres.points.T), abs=0.02)
        assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx((1, 3)[dim - 2])


def test_the_flux_has_its_size_and_direction():
    result = solved(2)
    flux = interpolated(result.domain.mesh, ("RT", 2), lambda x: np.array([1 + x[1], 0 * x[0]]))
    scene = ar.plot.flux(dataclasses.replace(result, flux=flux))
    if IS_FIRST:
        (grid,), (arrows,) = grids(scene, "values"), grids(scene, "GlyphVector")
        assert grid["values"] == pytest.approx(1 + grid.points[:, 1])
        assert np.all(arrows["GlyphVector"][:, 0] > 1e6 * np.abs(arrows["GlyphVector"][:, 1]))


def test_the_indicators_of_all_ranks_are_shown():
    scene = ar.plot.indicators(solved(2))
    if IS_FIRST:
        shown = np.linalg.norm(grids(scene, "values")[0]["values"])
        assert shown == pytest.approx(solved(2).estimate.bound, rel=1e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_pictures_of_fields_are_saved_without_a_display(folder, dim):
    # Drawing is slow, and only rank 0 does it.
    names = ("flux", "indicators", "mesh") if MPI.COMM_WORLD.size == 1 else ("mesh",)
    for name in names:
        picture = getattr(ar.plot, name)(solved(dim), folder / f"{name}.png")
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        if IS_FIRST and dim > 1:
            assert_is_colourful(folder / f"{name}.png")
            picture.close()


def test_the_charts_have_the_numbers_of_the_history():
    rows = solved(2).history
    parts, meshwise = ar.plot.history(solved(2)), ar.plot.convergence(solved(2))
    if IS_FIRST:
        lines = {line.get_label(): line.get_ydata() for line in parts.axes[0].lines}
        assert list(lines["bound"]) == [row.bound for row in rows]
        assert list(lines["discretization"]) == [row.discretization for row in rows]
        points = meshwise.axes[0].lines[0].get_xydata()
        assert dict(points) == {row.dofs: row.bound for row in rows}


@pytest.mark.parametrize(("dim", "at"), [(1, None), (2, 0.3), (2, 0.0), (3, (0.5, 1.0))])
def test_a_profile_follows_the_function_along_the_vertical(dim, at):
    u = interpolated(solved(dim).domain.mesh, ("P", 2), lambda x: x[:dim].sum(axis=0) ** 2)
    figure = ar.plot.profiles(dataclasses.replace(solved(dim), u=u), at=at)
    if IS_FIRST:
        values, z = figure.axes[0].lines[0].get_data()
        assert values == pytest.approx((np.sum(at or 0) + z) ** 2)
        assert (z[0], np.abs(np.diff(z)).sum()) == pytest.approx((0, 1))


def test_a_run_in_time_has_profiles_a_balance_and_a_summary(folder):
    result = rainy()
    profiles, balance = ar.plot.profiles(result), ar.plot.balance(result, folder / "balance.svg")
    summary = ar.plot.summary(result)
    if IS_FIRST:
        water = [np.trapezoid(*line.get_data()) for line in profiles.axes[1].lines]
        gains = [step.storage_change for step in result.balance.history]
        assert np.array(water) - water[0] == pytest.approx(gains)
        gained, rain, _ = balance.axes[0].lines
        assert list(gained.get_ydata()) == gains
        assert rain.get_ydata() == pytest.approx([0, 0.01, 0.02, 0.03])
        assert "in through _drain" in (folder / "balance.svg").read_text()
        assert list(summary.axes[2].lines[0].get_xdata()) == pytest.approx([0.1, 0.2, 0.3])


@pytest.mark.parametrize(("decades", "scale"), [(1, "linear"), (5, "symlog")])
def test_heads_of_many_decades_get_a_logarithmic_scale(decades, scale):
    head = interpolated(rainy().domain.mesh, ("P", 1), lambda x: -(10 ** (decades * x[0])))
    figure = ar.plot.profiles(dataclasses.replace(rainy(), u=head, snapshots=()))
    assert not IS_FIRST or figure.axes[0].get_xscale() == scale


@pytest.mark.parametrize("dim", [1, 2])
def test_an_animation_has_a_frame_for_each_time(folder, dim):
    result = dataclasses.replace(rainy(dim), snapshots=rainy(dim).snapshots[:1])
    ar.plot.animation(result, folder / "run.gif", field="water_content", fps=4)
    with Image.open(folder / "run.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (2, 250)


def test_bad_arguments_are_named_on_all_ranks(folder):
    for call, message in (
        (lambda: ar.plot.solution("run.npz"), "must be a Result"),
        (lambda: ar.plot.history(solved(2).u), "must be a Result"),
        (lambda: ar.plot.balance(solved(2)), "no water balance"),
        (lambda: ar.plot.animation(solved(2)), "no snapshots"),
        (lambda: ar.plot.animation(rainy(), folder / "run.mp4"), "gif"),
        (lambda: ar.plot.animation(rainy(), field="theta"), "'water_content'"),
        (lambda: ar.plot.profiles(solved(2), at=7), "misses the mesh"),
        (lambda: ar.plot.profiles(solved(2), at=(0, 0)), "a number x"),
        (lambda: ar.plot.history(solved(2), folder / "chart.xyz"), "cannot write"),
    ):
        with pytest.raises(ar.InputError, match=message):
            call()
    assert list(folder.iterdir()) == []


def test_a_failure_while_drawing_reaches_all_ranks(monkeypatch):
    monkeypatch.setattr(_history, "draw_history", lambda *_: 1 / 0)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        ar.plot.history(solved(2))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have OpenGL")
def test_without_opengl_pyvista_is_refused_and_matplotlib_works(monkeypatch):
    monkeypatch.setattr(_rendering, "_obstacle", _rendering._obstacle.__wrapped__)
    monkeypatch.setattr(_rendering, "_PROBE", "import os; os.kill(os.getpid(), 9)")
    with pytest.raises(ImportError, match="libegl1"):
        ar.plot.solution(solved(2))
    assert (ar.plot.history(solved(2)) is not None) == IS_FIRST


def test_probes_and_the_water_content_are_drawn_against_dates():
    rain = ar.TimeSeries(["2024-05-01", "2024-05-02"], [3, 0])
    problem = ar.Richards(ar.box(0, 20, 10), ar.soils.usda("loam"), initial=-100, rain=rain)
    result = ar.evolve(problem, 2, dt=0.5, times=[0, 1], probes={runs.ODD_NAME: 15})
    lines, image = ar.plot.probes(result), ar.plot.depth_time(result)
    middles = np.arange(0.5, 600) / 30
    expected = [s.at(middles, "water_content") for s in (*result.snapshots, result)]
    if IS_FIRST:
        dates, contents = lines.axes[1].lines[0].get_data()
        assert dates[-1] == np.datetime64("2024-05-03")
        assert contents.tolist() == result.probes[runs.ODD_NAME].water_content.tolist()
        assert lines._repr_png_()
        assert (
            pytest.approx(np.array(expected))
            == np.array(image.axes[0].collections[0].get_array()).T
        )
    with pytest.raises(ar.InputError, match="no probes"):
        ar.plot.probes(rainy())


@pytest.mark.parametrize("dim", [2, 3])
def test_contour_lines_lie_on_their_levels_over_the_length_of_the_gradient(dim):
    u = interpolated(meshes.box(dim, 2, seed=1).mesh, ("P", 2), lambda x: x[0] ** 2)
    if scene := ar.plot.gradient(u, contours=4):
        coloured, (lines,) = grids(scene, "values")[0], grids(scene, "level")
        assert coloured["values"] == pytest.approx(2 * coloured.points[:, 0], abs=0.02)
        assert np.unique(lines["level"].round(9)) == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])
        assert lines.points[:, 0] ** 2 == pytest.approx(lines["level"], abs=0.02)
        scene.close()


def test_regions_are_outlined():
    halves = {"left": lambda x: x[0] < 0.5 + 1e-9, "right": lambda x: x[0] > 0.5 - 1e-9}
    domain = ar.Domain(meshes.box(2, 4).mesh, regions=halves)
    result = ar.solve(ar.Diffusion(domain, ar.laws.Linear(), source=1, dirichlet=0), rtol=0.2)
    if scene := ar.plot.solution(result, regions=True):
        outline = scene.meshes[-1]
        assert outline.points[:, 0] == pytest.approx(0.5)
        assert np.ptp(outline.points[:, 1]) == pytest.approx(1)
        scene.close()
    with pytest.raises(ar.InputError, match="regions needs a Result"):
        ar.plot.solution(result.u, regions=True)


@pytest.mark.parametrize("limits", [(10_200, 19_000), (11_000, 95_000), (3, 1e9)])
def test_the_labels_of_an_axis_never_overlap(limits):
    if figure := ar.plot.summary(solved(1)):
        axes = next(axes for axes in figure.axes if axes.get_xlabel() == "unknowns")
        axes.set_xlim(limits)
        figure.draw_without_rendering()
        boxes = [
            label.get_window_extent()
            for label in axes.get_xticklabels(which="both")
            if label.get_text() and limits[0] <= label.get_position()[0] <= limits[1]
        ]
        assert len(boxes) > 1
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
