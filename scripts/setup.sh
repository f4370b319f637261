#!/bin/sh
# Build .venv with the locked versions, on top of an installed DOLFINx if there is one.
# PYTHON=/path/to/python picks the interpreter.
set -eu
cd "$(dirname "$0")/.."

candidates() {
    if [ -n "${PYTHON:-}" ]; then
        echo "$PYTHON"
        return
    fi
    printf '%s\n' python3 python python3.12 python3.13 python3.14
    printf '%s\n' "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python
    uv python find '>=3.12' 2>/dev/null || true
}

# The first candidate that runs the given code without an error. An active .venv is none, since it
# is about to be cleared.
first_that_runs() {
    usable="assert sys.version_info >= (3, 12) and os.path.realpath(sys.prefix) != os.path.realpath('.venv')"
    candidates | while IFS= read -r python; do
        if "$python" -c "import os, sys; $usable; $1" >/dev/null 2>&1; then
            echo "$python"
            break
        fi
    done
}

python=$(first_that_runs "import mpi4py.MPI, dolfinx; assert dolfinx.__version__.startswith(('0.10', '0.11'))")
if [ -n "$python" ]; then
    echo "Using the DOLFINx that $python has."
    "$python" -m venv --clear --system-site-packages .venv
    # If that Python is itself a virtual environment, its packages and its MPI are not inherited.
    "$python" - >"$(echo .venv/lib/python3*/site-packages)/dolfinx-host.pth" <<'PYTHON'
import glob, site, sys
for folder in site.getsitepackages():
    print(f"import site; site.addsitedir({folder!r})")
for library in sorted(glob.glob(f"{sys.prefix}/lib/libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {library!r})")
PYTHON
    launcher=$("$python" -c "import sys; print(sys.prefix)")/bin/mpiexec
    if [ -x "$launcher" ]; then
        # Not a link, since mpiexec looks for its helpers beside the name that it was called by.
        printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" >.venv/bin/mpiexec
        chmod +x .venv/bin/mpiexec
    fi
    # Its NumPy and MPI packages were built together with it, so they stay as they are.
    grep -E '^(hypothesis|meshio|mypy|pytest|pytest-timeout|pytest-xdist|ruff|uv)==' constraints.txt >.venv/constraints.txt
    .venv/bin/python -m pip install --quiet --constraint .venv/constraints.txt --editable '.[test]'
    exit
fi

python=$(first_that_runs "import venv, ensurepip")
if [ -z "$python" ]; then
    echo "adaptreg needs Python 3.12 or newer with venv and pip, and found none on the PATH," >&2
    echo "in pyenv or in uv. Install one, or name it: make PYTHON=/path/to/python" >&2
    exit 1
fi
if [ "$(uname -sm)" != "Linux x86_64" ]; then
    echo "DOLFINx has a binary wheel for Linux x86-64 only. Install DOLFINx 0.11 from" >&2
    echo "conda-forge or Spack, activate that environment, and run make again." >&2
    exit 1
fi
echo "Installing DOLFINx and the other dependencies for $python into .venv."
"$python" -m venv --clear .venv
.venv/bin/python -m pip install --quiet --constraint constraints.txt uv
# uv takes a fraction of pip's time, but does not read pip's settings, such as a mirror.
set -- install --quiet --constraint constraints.txt --editable '.[binary,test]'
.venv/bin/uv pip "$@" --python .venv/bin/python || .venv/bin/python -m pip "$@"
# This shows that the libraries load, and compiles their bytecode, which uv does not.
PYTHONDONTWRITEBYTECODE='' .venv/bin/python -c 'import adaptreg.plot'
