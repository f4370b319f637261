import os

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem

from adaptreg.common.jit import jit_with_retry, thread_count

import meshes


def test_the_lock_of_a_killed_compilation_is_cleared(tmp_path):
    form = ufl.SpatialCoordinate(meshes.box(1, 1).mesh)[0] * ufl.dx

    def build():
        return fem.form(form, jit_options={"cache_dir": tmp_path, "timeout": 1})

    build()
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0)) if path.suffix == ".c" else path.unlink()
    with pytest.raises(TimeoutError):
        build()
    assert fem.assemble_scalar(jit_with_retry(MPI.COMM_WORLD, build)) == pytest.approx(0.5)


@pytest.mark.ranks
def test_there_are_never_more_threads_than_cores(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "999")
    assert thread_count() <= max(1, os.cpu_count() // MPI.COMM_WORLD.size)
