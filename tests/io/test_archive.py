"""What is saved comes back whole, on any number of ranks."""

import dataclasses
import json
import zipfile

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar
from adaptreg.io import archive, pieces
from adaptreg.mesh.domain import cells_of, parts_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.refinement import refine
from adaptreg.mesh.transfer import transfer_to
from adaptreg.result import Snapshot

import meshes
import oracles
import runs
from version_1 import FOLDER as VERSION_1

pytestmark = pytest.mark.two_ranks
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def by_place(comm, places, rows):
    """The rows of all ranks, sorted by the points that they belong to."""
    places, rows = (np.concatenate(comm.allgather(array)) for array in (places, rows))
    return rows[np.lexsort(places.T)]


def cell_values(function):
    """The function's values at the same points of every cell."""
    space = function.function_space
    if space.element.needs_dof_transformations:
        broken = ("DG", space.ufl_element().degree, function.ufl_shape)
        nodal = fem.Function(fem.functionspace(space.mesh, broken))
        nodal.interpolate(function)
        return cell_values(nodal)
    cells = cells_of(ar.Domain(space.mesh))
    rows = function.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[: cells.count]]
    return by_place(cells.comm, cells.midpoints(), rows)


def places_of_parts(domain):
    cells, found = cells_of(domain), []
    locators = (lambda members: cells.midpoints()[members], cells.side_midpoints)
    for parts, locate in zip(parts_of(domain), locators, strict=True):
        found += [
            (k, by_place(cells.comm, locate(v), locate(v)).tolist()) for k, v in parts.items()
        ]
    return found


def assert_same(first, second):
    assert type(first) is type(second) or isinstance(first, np.generic)
    if isinstance(first, fem.Function):
        assert (first.name, first.ufl_element()) == (second.name, second.ufl_element())
        values = cell_values(first)
        # Only a flux is evaluated, which the numbering can change by round-off.
        noise = (
            1e-12 * np.abs(values).max() * first.function_space.element.needs_dof_transformations
        )
        np.testing.assert_allclose(cell_values(second), values, rtol=0, atol=noise)
    elif isinstance(first, ar.Domain):
        assert places_of_parts(first) == places_of_parts(second)
    elif isinstance(first, Cellwise):
        cells = [cells_of(ar.Domain(cellwise.mesh)) for cellwise in (first, second)]
        rows = (
            by_place(c.comm, c.midpoints(), cellwise.values)
            for c, cellwise in zip(cells, (first, second), strict=True)
        )
        np.testing.assert_equal(*rows)
    elif isinstance(first, dict):
        assert_same(list(first.items()), list(second.items()))
    elif dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            if not field.name.startswith("_"):
                assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple | list):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_equal(first, second)


def assert_travels(result, folder):
    """From all ranks to one, and back."""
    ar.save(result, folder / "shared")
    alone = ar.load(folder / "shared", SELF)
    assert_same(result, alone)
    if WORLD.rank == 0:
        ar.save(alone, folder / "alone")
    back = ar.load(folder / "alone")
    assert_same(result, back)
    assert repr(back) == repr(result)
    assert back.u.function_space.mesh is back.flux.function_space.mesh is back.domain.mesh
    return back


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 2), (3, 1)])
def test_a_solve_comes_back_whole(folder, dim, degree):
    result = ar.solve(runs.stationary(dim), degree=degree, rtol=(0.001, 0.01, 0.1)[dim - 1])
    assert result.history[-1].level > 0
    assert_travels(result, folder)


def test_a_run_in_time_comes_back_whole_with_snapshots_on_other_meshes(folder):
    result = runs.rainy(2)
    finer = refine(result.domain).function(result.u)
    result = dataclasses.replace(result, snapshots=(*result.snapshots, Snapshot(0.3, finer)))
    back = assert_travels(result, folder)
    assert back.balance == result.balance
    assert len(back.balance.history) == 4
    assert [s.u.function_space.mesh is back.domain.mesh for s in back.snapshots] == [1, 1, 1, 0]


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [2, 3])
def test_functions_arrays_and_plain_values_come_back_onto_another_partition(folder, dim):
    points, cells = meshes.box_arrays(dim, 2, seed=1)
    # On three ranks, the last has no cells.
    mesh = meshes.build(points, cells, owners=np.arange(len(cells)) % 2)
    random, functions = np.random.default_rng(WORLD.rank), []
    for element in (("P", 4), ("CR", 1), ("DG", 1, (dim,)), ("RT", 1), ("RT", 3)):
        functions.append(function := fem.Function(fem.functionspace(mesh, element), name="é"))
        function.x.array[:] = random.normal(size=function.x.array.shape)
        function.x.scatter_forward()
    plain = {"dt": 0.1 + 0.2, 3: [np.inf, np.nan, None, ("a", True)], "table": np.eye(2, dtype=int)}
    midpoints = Cellwise(mesh, cells_of(ar.Domain(mesh)).midpoints())
    archive.write(folder / "state", {"plain": plain, "f": functions, "x": midpoints}, WORLD)

    domain = ar.Domain(meshes.build(points, cells[::-1], ghosted=True))
    back = archive.read(folder / "state", WORLD, onto=domain)
    assert_same(plain, back["plain"])
    assert_same(functions, back["f"])
    assert all(function.function_space.mesh is domain.mesh for function in back["f"])
    assert np.array_equal(back["x"].values, cells_of(domain).midpoints())
    for function in back["f"]:
        ghosted = function.x.array.copy()
        function.x.scatter_forward()
        assert np.array_equal(ghosted, function.x.array)
    again = archive.read(folder / "state", WORLD, onto=ar.Domain(mesh))
    for first, second in zip(functions, again["f"], strict=True):
        assert np.array_equal(first.x.array, second.x.array)
    with pytest.raises(ar.InputError, match="holds no result"):
        ar.load(folder / "state")


@pytest.mark.parametrize(("dim", "degree", "rtol"), [(1, 2, 0.001), (2, 1, 0.04), (3, 1, 0.1)])
def test_a_loaded_result_goes_on_like_the_one_that_was_saved(folder, dim, degree, rtol):
    problem = runs.stationary(dim, comm=SELF)
    first = ar.solve(problem, degree=degree, rtol=rtol)
    assert first.history[-1].level > 0
    expected = ar.solve(problem, degree=degree, start=first, refine=None)
    if WORLD.rank == 0:
        ar.save(first, folder / "first")
    problem = runs.stationary(dim, ghosted=True)
    start = archive.onto_domain(ar.load(folder / "first"), problem.domain, "start")
    found = ar.solve(problem, degree=degree, start=start, refine=None)
    assert [row.dofs for row in found.history] == [row.dofs for row in expected.history]
    assert found.estimate.bound == pytest.approx(expected.estimate.bound, rel=1e-7)
    assert places_of_parts(found.domain) == places_of_parts(first.domain)
    assert ar.solve(problem, degree=degree, start=start, rtol=0.8 * rtol).converged


def test_cells_far_below_round_off_find_their_parents(folder):
    domain = fine = meshes.box(2, 2)
    for _ in range(70):
        cells = cells_of(fine)
        at_origin = (cells.mesh.geometry.x[cells.nodes] == 0).all(axis=2).any(axis=1)
        fine = refine(fine, np.flatnonzero(at_origin)).domain
    archive.write(folder / "corner", {"domain": fine}, WORLD)
    mesh = archive.read(folder / "corner", WORLD, onto=domain)["domain"].mesh
    assert places_of_parts(transfer_to(domain, mesh).domain) == places_of_parts(fine)


def test_a_mesh_that_was_not_cut_from_the_problems_is_refused():
    loaded = ar.load(VERSION_1 / "solve.npz")
    points, cells = meshes.box_arrays(2, 3, seed=3)
    others = [(points * 1.001, cells), (points, cells[1:]), meshes.box_arrays(2, 3)]
    for arrays in [*others, meshes.box_arrays(1, 3)]:
        with pytest.raises(ar.InputError, match="start lives on another mesh"):
            archive.onto_domain(loaded, ar.Domain(meshes.build(*arrays)), "start")


@pytest.mark.ranks
def test_files_of_version_1_still_open():
    solved, evolved = (ar.load(VERSION_1 / name) for name in ("solve.npz", "evolve.npz"))
    assert solved.estimate.guaranteed
    assert oracles.norm(ufl.div(solved.flux) - 8) < 1e-9
    problem = runs.stationary()
    bound = ar.estimate(problem, archive.onto_domain(solved.u, problem.domain, "u")).bound
    assert bound == pytest.approx(solved.history[-1].bound, rel=0.3)
    assert list(solved.domain.boundaries) == ["x0", "x1", "y0", "y1"]
    assert [snapshot.time for snapshot in evolved.snapshots] == [0, 0.1, 0.2]
    assert evolved.history[-1].time == evolved.balance.history[-1].time == 0.3
    assert evolved.balance.inflow[runs.ODD_NAME] == pytest.approx(0.1 * 0.3)
    gain = cell_values(evolved.water_content) - cell_values(evolved.snapshots[0].water_content)
    assert gain.mean() == pytest.approx(evolved.balance.storage_change)


def rewritten(path, change):
    if WORLD.rank == 0:
        with zipfile.ZipFile(VERSION_1 / "solve.npz") as old, zipfile.ZipFile(path, "w") as new:
            index = json.loads(old.read("index.json"))
            change(index)
            for name in old.namelist():
                new.writestr(name, json.dumps(index) if name == "index.json" else old.read(name))
    return path


def test_foreign_damaged_and_newer_files_are_refused_on_all_ranks(folder):
    whole = (VERSION_1 / "solve.npz").read_bytes()
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    if WORLD.rank == 0:
        np.savez(folder / "numpy.npz", x=np.ones(3))
        for name, data in {"text": b"$MeshFormat", "cut": whole[:-30], "bit": flipped}.items():
            (folder / name).write_bytes(data)
    for path, message in (
        (folder / "absent", "no file"),
        (folder / "numpy.npz", "not written by adaptreg"),
        (folder / "text", "not written by adaptreg"),
        (folder / "cut", "truncated or damaged"),
        (folder / "bit", "truncated or damaged"),
        (rewritten(folder / "newer", lambda index: index.update(version=3)), "version 3"),
        (
            rewritten(folder / "a", lambda index: index["functions"][0].update(values="?")),
            "damaged",
        ),
        (rewritten(folder / "b", lambda index: record(index).update({"class": "Path"})), "damaged"),
        (None, "path must be"),
    ):
        with pytest.raises(ar.InputError, match=message):
            ar.load(path)


def record(index):
    return index["content"]["items"][0][1]


def test_fields_of_other_releases_are_defaulted_or_named(folder, warns):
    def change(index):
        del record(index)["fields"]["snapshots"]
        record(index)["fields"]["colour"] = "red"

    with warns(r"Result\.colour"):
        assert ar.load(rewritten(folder / "other", change)).snapshots == ()


def test_a_failed_save_leaves_the_old_file_and_nothing_else(folder, monkeypatch):
    result = ar.load(VERSION_1 / "evolve.npz")
    ar.save(result, folder / "new" / "run")
    before = (folder / "new" / "run").read_bytes()

    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "open", full)
    both = basix.ufl.mixed_element([result.u.ufl_element()] * 2)
    mixed = dataclasses.replace(result, u=fem.Function(fem.functionspace(result.domain.mesh, both)))
    for arguments, message in (
        ((result, folder / "new" / "run"), "No space left"),
        ((mixed, folder / "new" / "run"), "cannot be saved"),
        ((result, folder / "new"), "a folder"),
        ((folder / "new" / "run", result), r"save\(result, path\)"),
    ):
        with pytest.raises(ar.InputError, match=message):
            ar.save(*arguments)
    assert [path.read_bytes() for path in (folder / "new").iterdir()] == [before]


def test_a_result_passes_in_pieces_and_gives_the_same_file(folder, monkeypatch):
    result = ar.solve(runs.stationary(), degree=2, rtol=0.02)
    ar.save(result, folder / "whole.npz")
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 300)
    sizes, original = [], pieces.DistributedArray.pieces

    def measured(array):
        for piece in original(array):
            sizes.append(piece.nbytes)
            yield piece

    monkeypatch.setattr(pieces.DistributedArray, "pieces", measured)
    ar.save(result, folder / "pieces.npz")
    assert (folder / "pieces.npz").read_bytes() == (folder / "whole.npz").read_bytes()
    assert WORLD.allreduce(max(sizes), MPI.MAX) <= 300 < WORLD.allreduce(sum(sizes)) / 20
    assert_same(result, ar.load(folder / "pieces.npz"))
