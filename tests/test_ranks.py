"""Run the tests marked `ranks` again under mpiexec."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def launch(ranks, *arguments, cwd=ROOT):
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    assert launcher, "mpiexec is not on the PATH"
    # Open MPI refuses root, and more ranks than cores, unless it is told otherwise.
    allowed = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    run = subprocess.run(command, cwd=cwd, env=os.environ | allowed, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-6000:]
    return run.stdout


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_marked_tests_pass_on_several_ranks(ranks):
    output = launch(ranks, "-m", "pytest", "-q", "-m", "ranks", "-p", "no:cacheprovider")
    assert output.count(" passed") == ranks


def test_the_main_demo_prints_once_on_two_ranks(tmp_path):
    assert launch(2, ROOT / "demos" / "cable.py", cwd=tmp_path).count("Guaranteed") == 1
    assert (tmp_path / "output" / "cable.png").exists()
