#!/bin/sh
# JupyterLab, behind the random token that it prints, or behind JUPYTER_TOKEN.
set -eu
# An empty token would let anyone in.
[ -n "${JUPYTER_TOKEN:-}" ] || unset JUPYTER_TOKEN
exec jupyter lab --no-browser --ip "${LAB_ADDRESS:-127.0.0.1}" "$@"
