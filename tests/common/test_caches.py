"""Compiled code is shared among jobs, is never stale, and outlives damage."""

import fcntl
import os
import shutil
import sys
import time
from threading import Timer

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, jit

from adaptreg.common import kernel_cache
from adaptreg.common.form_cache import jit_with_retry

import meshes
from launching import ROOT, run


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Compiles ∫x into an empty cache, from which nothing has been loaded."""
    form = ufl.SpatialCoordinate(meshes.box(1, 1).mesh)[0] * ufl.dx
    options = jit.get_options({"cache_dir": tmp_path / "cache", "timeout": 1})
    fem.form(form, jit_options={"cache_dir": tmp_path / "first"})
    shutil.copytree(tmp_path / "first", tmp_path / "cache")
    monkeypatch.setattr(jit, "get_options", lambda priority_options=None: dict(options))
    return lambda: fem.assemble_scalar(fem.form(form))


@pytest.mark.parametrize(
    "damage",
    [
        {".so": None, ".cached": None, ".c": "old"},
        {".c": None},
        {".so": None},
        {".so": "empty"},
    ],
    ids=["killed job", "cleared lock", "lost library", "truncated library"],
)
def test_a_ruined_cache_of_forms_heals(build, damage, tmp_path):
    for path in (path for path in (tmp_path / "cache").iterdir() if path.suffix in damage):
        match damage[path.suffix]:
            case "old":
                os.utime(path, (0, 0))
            case "empty":
                path.write_bytes(b"")
            case None:
                path.unlink()
    assert jit_with_retry(MPI.COMM_WORLD, build) == pytest.approx(0.5)
    assert build() == pytest.approx(0.5)


def test_a_slow_compilation_of_another_job_is_waited_for(build, tmp_path):
    (source,), (ready,) = (list(tmp_path.glob(f"cache/*{end}")) for end in (".c", ".cached"))
    os.utime(source, (0, 0))
    ready.unlink()
    with (tmp_path / "cache/adaptreg.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        Timer(2, lambda: (ready.touch(), fcntl.flock(lock, fcntl.LOCK_UN))).start()
        start = time.time()
        assert jit_with_retry(MPI.COMM_WORLD, build) == pytest.approx(0.5)
    assert time.time() - start > 1.9
    assert source.stat().st_mtime == 0


def test_a_kernel_follows_the_modules_that_it_imports_and_outlives_a_damaged_cache(tmp_path):
    package, cache = tmp_path / "adaptreg", tmp_path / "cache"
    (package / "common").mkdir(parents=True)
    for name in ("jit.py", "kernel_cache.py"):
        shutil.copy(ROOT / "adaptreg/common" / name, package / "common")
    (package / "__init__.py").touch()
    (package / "middle.py").write_text("from adaptreg.far import (\n    FACTOR,\n)")
    (package / "near.py").write_text(
        "from adaptreg.common.jit import kernel\nfrom adaptreg.middle import FACTOR\n"
        "@kernel\ndef scaled(x): return FACTOR * x"
    )

    def value_and_hits(factor):
        (package / "far.py").write_text(f"FACTOR = {factor}")
        code = "from adaptreg.near import scaled as f; print(f(1), len(f.stats.cache_hits))"
        return run(sys.executable, "-B", "-c", code, cwd=tmp_path, NUMBA_CACHE_DIR=cache).strip()

    assert [value_and_hits(factor) for factor in (2, 2, 3)] == ["2 0", "2 1", "3 0"]
    assert not list(package.rglob("*.nb?"))
    for path in cache.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert [value_and_hits(3), value_and_hits(3)] == ["3 0", "3 1"]


def test_the_digest_sees_every_import_of_the_package():
    """It reads those of one form only."""
    for path in (ROOT / "adaptreg").rglob("*.py"):
        lines = path.read_text().splitlines()
        assert not [line for line in lines if line.startswith(("import adaptreg", "from ."))]
    cholesky = ROOT / "adaptreg/equilibration/cholesky.py"
    assert ROOT / "adaptreg/common/simd.py" in kernel_cache._read(cholesky)[1]
