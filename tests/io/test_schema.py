"""The schema covers what is saved, and the kept files of version 1 open whole and go on."""

import dataclasses
import json
import shutil
import zipfile

from mpi4py import MPI

import numpy as np
import pytest
import ufl

import adaptreg as ar
from adaptreg.io.schema import RECORDS

import oracles
import version_1

pytestmark = pytest.mark.two_ranks
WORLD = MPI.COMM_WORLD


def content(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("index.json"))["content"]


def assert_contains(new, old):
    """Every value of an old index is in the new one, which may have more fields."""
    if isinstance(old, dict):
        for key in old:
            assert_contains(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_contains(*pair)
    else:
        assert new == old


def keys(value):
    """The nested keys of a checkpoint."""
    return {key: keys(inner) for key, inner in value.items()} if isinstance(value, dict) else None


def resumed(name, problem, folder, **options):
    """The kept checkpoint, continued from t = 0.02 to 0.04."""
    if WORLD.rank == 0:
        shutil.copy(version_1.FOLDER / name, folder)
    kept, rows = ar.load(folder / name), []
    result = ar.evolve(problem, 0.04, checkpoint=folder / name, callback=rows.append, **options)
    assert result.converged
    assert result.history == (*kept.history, *rows)
    assert rows[0].time - rows[0].dt == pytest.approx(0.02)
    assert result.estimate.guaranteed
    assert result.estimate.bound > kept.estimate.bound
    assert_contains(keys(result.continuation), keys(kept.continuation))
    return result


@pytest.mark.parametrize("name", RECORDS)
def test_the_schema_lists_every_field_of_a_record(name):
    kind, saved = RECORDS[name]
    assert saved == [field.name for field in dataclasses.fields(kind) if field.init]


@pytest.mark.parametrize("path", sorted(version_1.FOLDER.iterdir()), ids=lambda path: path.name)
def test_a_kept_file_loses_nothing_when_it_is_saved_again(path, folder):
    ar.save(ar.load(path), folder / "again")
    assert_contains(content(folder / "again"), content(path))


def test_a_kept_solid_of_degree_3_has_its_exact_solution_and_flux():
    result = ar.load(version_1.FOLDER / "solid_degree_3.npz")
    exact = version_1.cubic(ufl.SpatialCoordinate(result.domain.mesh))
    assert oracles.norm(result.u - exact) < 1e-12
    assert oracles.norm(result.flux + 2 * ufl.grad(exact)) < 1e-11


def test_the_rows_of_a_kept_result_get_its_degree():
    assert {row.degree for row in ar.load(version_1.FOLDER / "solid_degree_3.npz").history} == {3}


def test_a_kept_certified_run_with_two_soils_goes_on(folder):
    result = resumed("two_soils.npz", version_1.two_soils(), folder, **version_1.SOILS_OPTIONS)
    balance = result.balance
    assert balance.inflow["top"] + balance.runoff == pytest.approx(0.03 * 10 + 0.01 * 20)
    assert balance.source == pytest.approx(0.04 * 0.01 * 20)
    assert abs(balance.error) < 1e-12
    first = 16 * ar.soils.usda("sand").water_content(-30) + 4 * ar.soils.usda("loam").water_content(
        -30
    )
    gain = oracles.assembled(result.water_content * ufl.dx) - first
    assert gain == pytest.approx(balance.storage_change, rel=1e-4)


def test_a_kept_run_with_a_boundary_named_other_goes_on(folder):
    result = resumed("other.npz", version_1.boundary_named_other(), folder, dt=0.01, certify=True)
    assert result.balance.inflow == pytest.approx({"other": 0.04 * 3 * 0.1, "top": 0.04 * 0.2})


def test_a_kept_adaptive_run_of_degree_2_goes_on(folder):
    result = resumed("heat_degree_2.npz", version_1.heat(), folder, **version_1.HEAT_OPTIONS)
    square = oracles.integrate(
        result.u, lambda x, u, _: (u - version_1.decaying(np.moveaxis(x, -1, 0), 0.04)) ** 2
    )
    assert square**0.5 < result.estimate.bound < 0.05


def test_a_kept_run_with_several_series_ends_as_an_unbroken_one(folder):
    result = resumed("heat_series.npz", version_1.heat_with_series(), folder, dt=0.01)
    unbroken = ar.evolve(version_1.heat_with_series(), 0.04, dt=0.01)
    assert oracles.norm(result.u) == pytest.approx(oracles.norm(unbroken.u), rel=1e-9)
    assert result.estimate.bound == pytest.approx(unbroken.estimate.bound, rel=1e-6)
