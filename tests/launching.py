"""Other processes, for the tests that start them."""

import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
IS_LONG = bool(os.environ.get("ADAPTREG_LONG"))
LONG = pytest.mark.skipif(not IS_LONG, reason="run by `make long`")
MPI_SETTINGS = {
    # Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def run(*command, cwd, **variables):
    """What a command prints. It must succeed. A variable that is None is removed."""
    settings = os.environ | MPI_SETTINGS | variables
    done = subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env={name: str(value) for name, value in settings.items() if value is not None},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done.stdout
