#!/bin/sh
# Run the quick tests on conda-forge's build of one version of DOLFINx, such as 0.10.
set -eu
cd "$(dirname "$0")/.."
prefix=$PWD/build/conda-$1
if ! conda=$(command -v micromamba || command -v mamba || command -v conda); then
    echo "This needs micromamba, mamba or conda on the PATH." >&2
    exit 1
fi
if [ ! -e "$prefix/ready" ]; then
    "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
        python=3.12 pip "fenics-dolfinx=$1" 'petsc=*=real*' mpich
    "$prefix/bin/python" -m pip install --quiet --editable '.[plot,tables]' \
        hypothesis meshio pytest pytest-timeout pytest-xdist
    touch "$prefix/ready"
fi
PATH=$prefix/bin:$PATH
python -m pytest --numprocesses 2 --dist worksteal \
    tests/common tests/drivers tests/io tests/mesh tests/plot tests/problems/heat
mpiexec -n 2 python -m pytest -q -m "ranks or two_ranks" tests/drivers tests/mesh/test_balancing.py
