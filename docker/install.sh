#!/bin/sh
# The steps of the Dockerfile. They need no Docker, so CI runs them too.
#
#   install.sh system          the Debian packages for compiling forms and for drawing
#   install.sh python PREFIX   a new environment, with a wheel of this checkout and JupyterLab
#   install.sh home PREFIX     the demos in this folder, and compiled kernels in the caches
#
# PYTHON=/path/to/python picks the interpreter.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)

system() {
    missing=
    for package in gcc libc6-dev libegl1 libgl1 libgl1-mesa-dri libopengl0; do
        dpkg-query --show --showformat '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing="$missing $package"
    done
    if [ -n "$missing" ]; then
        apt-get update --quiet
        # shellcheck disable=SC2086 # One word for each package.
        DEBIAN_FRONTEND=noninteractive apt-get install --quiet --yes --no-install-recommends $missing
    fi
}

environment() {
    python=${PYTHON:-python3} pins=$checkout/constraints.txt scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
    "$python" -m uv --version >/dev/null 2>&1 ||
        "$python" -m pip install --quiet --no-cache-dir --constraint "$pins" uv
    # A copy, since a build leaves files in its source and would ship the stale ones.
    cp -R "$checkout/adaptreg" "$checkout/pyproject.toml" "$checkout/README.md" "$checkout/LICENSE" \
        "$pins" "$scratch"
    "$python" -m uv venv --quiet --python "$python" "$1"
    prefix=$(cd "$1" && pwd)
    cd "$scratch"
    "$python" -m uv build --quiet --python "$python" --wheel
    "$python" -m uv pip install --quiet --python "$prefix" --constraint constraints.txt \
        pip "$(echo dist/*.whl)[binary,notebook]"
}

home() {
    cp -R "$checkout/demos" .
    "$1/bin/python" demos/cable.py
}

case "${1:-}:$#" in
system:1) system ;;
python:2) environment "$2" ;;
home:2) home "$2" ;;
*)
    sed -n '4,6s/^# *//p' "$0" >&2
    exit 2
    ;;
esac
