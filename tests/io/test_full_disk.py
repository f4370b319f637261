"""No write destroys the old file or fails silently."""

import resource
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

import pytest

import adaptreg as ar

import meshes
import runs

pytestmark = pytest.mark.two_ranks
WORLD = MPI.COMM_WORLD
rainy = cache(runs.rainy)
WRITERS = {"u.npz": ar.save, "u.pvd": ar.Result.write, "u.svg": ar.plot.history}


@contextmanager
def full_disk(ranks=range(WORLD.size)):
    """The same errors come from a limit on the size of files."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if WORLD.rank in ranks:
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    WORLD.barrier()
    found = {path.name: path.read_bytes() for path in folder.iterdir()}
    WORLD.barrier()
    return found


@pytest.mark.parametrize("name", WRITERS)
def test_a_write_to_a_full_disk_raises_and_keeps_the_old_files(name, folder):
    WRITERS[name](rainy(1), folder / name)
    before, result = contents(folder), rainy(2)
    WRITERS[name](result, folder.parent / "compiled" / name)
    # Each rank writes its own piece for ParaView.
    ranks = [WORLD.size - 1 if name == "u.pvd" else 0]
    with pytest.raises(ar.InputError, match=f"cannot write .*{name}"), full_disk(ranks):
        WRITERS[name](result, folder / name)
    assert contents(folder) == before


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_replaced_keeps_its_permissions(name, folder):
    WRITERS[name](rainy(1), folder / name)
    paths = [folder / name for name in contents(folder)]
    for path in paths:
        path.chmod(0o640)
    WORLD.barrier()
    WRITERS[name](rainy(1), folder / name)
    assert {folder / name for name in contents(folder)} == set(paths)
    assert {path.stat().st_mode & 0o777 for path in paths} == {0o640}


def test_a_run_outlives_its_checkpoint(folder, warns):
    problem = ar.Heat(meshes.box(1, 8), initial=lambda x: x[0] * (1 - x[0]), dirichlet=0.0)
    expected = ar.evolve(problem, 0.1, dt=0.02)
    ar.evolve(problem, 0.04, dt=0.02, checkpoint=folder / "run.npz")
    before = contents(folder)
    with warns("checkpoint: cannot write.*unharmed"), full_disk():
        result = ar.evolve(problem, 0.1, dt=0.02, checkpoint=folder / "run.npz")
    assert result.converged
    assert result.estimate.bound == pytest.approx(expected.estimate.bound)
    assert contents(folder) == before
