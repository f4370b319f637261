"""The package installs into clean environments outside the checkout, and works there."""

import os
import platform
import re
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection

import pytest

from launching import ROOT, run

UV = (sys.executable, "-m", "uv", "--quiet")
CLEAN = dict.fromkeys(["PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "MPI4PY_LIBMPI", "NUMBA_CACHE_DIR"])
has_binary = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"),
    reason="DOLFINx has a wheel for Linux x86-64 only",
)
# −u″ = 1 on n cells has the energy error 1/(n √12).
SOLVE = """
import sys
import adaptreg as ar
from dolfinx import mesh
from mpi4py import MPI
assert ar.__file__.startswith(sys.prefix)
line = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
problem = ar.Diffusion(line, ar.laws.Linear(), source=1, dirichlet=0)
print(ar.solve(problem, refine=None).estimate.bound * 8 * 12**0.5)
"""


def test_without_dolfinx_the_import_says_how_to_get_it():
    command = [sys.executable, "-S", "-E", "-c", "import adaptreg"]
    message = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    assert re.search(r"ImportError: adaptreg needs DOLFINx.*\[binary\].*conda-forge", message)


@pytest.mark.parametrize(
    ("version", "scalar", "message"),
    [
        ("0.9.0", "float64", r"ImportError.*needs DOLFINx 0\.10 or.*has DOLFINx 0\.9\.0"),
        ("0.11.0", "complex128", "ImportError.*needs a real build.*is complex128"),
        ("0.12.0.dev0", "float64", r"RuntimeWarning.*tested with DOLFINx.*0\.12\.0\.dev0"),
    ],
)
def test_an_unsuitable_dolfinx_is_named(version, scalar, message, tmp_path):
    source = f"from numpy import {scalar} as default_scalar_type\n__version__ = {version!r}"
    (tmp_path / "dolfinx.py").write_text(source)
    with pytest.raises(AssertionError, match=message):
        run(sys.executable, "-W", "error", "-c", "import adaptreg", cwd=ROOT, PYTHONPATH=tmp_path)


@has_binary
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no clone")
def test_two_jobs_solve_on_cold_caches_after_an_install_from_git(tmp_path):
    commit = run("git", "rev-parse", "HEAD", cwd=ROOT).strip()
    python, wanted = tmp_path / "env/bin/python", f"adaptreg[binary] @ git+{ROOT.as_uri()}@{commit}"
    run(*UV, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    shutil.copy(ROOT / "constraints.txt", tmp_path)
    run(*UV, "pip", "install", "--python", python, "-c", "constraints.txt", wanted, cwd=tmp_path)

    def job(_):
        return run(python, "-c", SOLVE, cwd=tmp_path, XDG_CACHE_HOME=tmp_path / "cache", **CLEAN)

    with ThreadPoolExecutor(2) as pool:
        assert list(map(float, pool.map(job, range(2)))) == pytest.approx([1, 1], rel=1e-6)
    assert list(tmp_path.glob("cache/fenics/*.so"))
    with pytest.raises(AssertionError, match=r"ImportError: adaptreg\.plot needs.*\[plot\]"):
        run(python, "-c", "import adaptreg; adaptreg.plot", cwd=tmp_path, **CLEAN)


@has_binary
def test_the_steps_of_the_docker_image_give_a_wheel_demos_mpirun_and_a_locked_lab(tmp_path):
    script, prefix = ROOT / "docker" / "install.sh", tmp_path / "env"
    run("sh", script, "python", prefix, cwd=tmp_path, PYTHON=sys.executable, **CLEAN)
    (package,) = prefix.glob("lib/*/site-packages/adaptreg")
    for path in [*(ROOT / "adaptreg").rglob("*.py"), ROOT / "adaptreg" / "py.typed"]:
        assert (package / path.relative_to(ROOT / "adaptreg")).exists()

    inside = CLEAN | {"PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    assert "Guaranteed" in run("sh", script, "home", prefix, cwd=tmp_path, **inside)
    shutil.rmtree(tmp_path / "output")
    printed = run("mpirun", "-n", 2, "python", "demos/cable.py", cwd=tmp_path, **inside)
    assert printed.count("Guaranteed") == 1
    assert (tmp_path / "output" / "cable.png").exists()
    assert statuses_of_the_lab(tmp_path, inside["PATH"]) == {"stranger": 403, "owner": 200}


def statuses_of_the_lab(home, path):
    """How JupyterLab answers a request for the notebook, without and with its token."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["sh", ROOT / "docker" / "lab.sh", f"--port={port}", "--allow-root"]
    variables = {"HOME": str(home), "PATH": path, "JUPYTER_TOKEN": ""}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=home, env=variables, text=True, **pipes) as lab:
        try:
            address = re.compile(r"http://127\.0\.0\.1:(\d+)/lab(\S*)")
            port, query = next(filter(None, map(address.search, lab.stdout))).groups()
            return {"stranger": status(int(port), ""), "owner": status(int(port), query)}
        finally:
            lab.kill()


def status(port, query):
    # The server prints its address just before it listens.
    for _ in range(300):
        connection = HTTPConnection("127.0.0.1", port, timeout=60)
        with closing(connection), suppress(ConnectionRefusedError):
            connection.request("GET", f"/api/contents/demos/tour.ipynb{query}")
            return connection.getresponse().status
        time.sleep(0.1)
    raise TimeoutError("JupyterLab does not listen.")
