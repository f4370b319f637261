import os
import sys
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

# Idle BLAS threads spin, on the cores that the other processes of the tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_runtest_logreport(report):
    # The other ranks would wait for this one forever.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(
            f"{report.nodeid} on rank {MPI.COMM_WORLD.rank}:\n{report.longreprtext}",
            file=sys.__stderr__,
            flush=True,
        )
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    yield Path(MPI.COMM_WORLD.bcast(tmp_path))
    MPI.COMM_WORLD.barrier()


@pytest.fixture
def warns():
    """Expect a warning on rank 0. On other ranks, and elsewhere, a warning is an error."""
    if MPI.COMM_WORLD.rank > 0:
        return lambda match: nullcontext()
    return lambda match: pytest.warns(RuntimeWarning, match=match)
