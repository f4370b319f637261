"""Run the tests marked `ranks` and `two_ranks` again under mpiexec."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from launching import IS_LONG, LONG, ROOT, run

ON_TWO_RANKS = "ranks or two_ranks" if IS_LONG else "two_ranks and not (ranks or slow_on_ranks)"
ON_THREE_RANKS = "ranks" if IS_LONG else "ranks and not slow_on_ranks"


def assert_pass(ranks, marks, *files):
    launcher = shutil.which(
        "mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    )
    assert launcher, "mpiexec is not on the PATH"
    tests = ("-m", "pytest", "-q", "-m", marks, "-p", "no:cacheprovider", *files)
    assert run(launcher, "-n", ranks, sys.executable, *tests, cwd=ROOT).count(" passed") == ranks


# Each test in there has its own limit.
@pytest.mark.timeout(7200)
@pytest.mark.parametrize(("ranks", "marks"), [(2, ON_TWO_RANKS), (3, ON_THREE_RANKS)])
def test_the_marked_tests_pass_on_several_ranks(ranks, marks):
    assert_pass(ranks, marks)


@LONG
@pytest.mark.parametrize("ranks", [4, 8])
def test_rebalancing_works_on_many_ranks(ranks):
    assert_pass(ranks, "ranks", "tests/mesh/test_balancing.py")
