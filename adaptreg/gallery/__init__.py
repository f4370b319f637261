"""Benchmark problems, most of them published.

Each function returns a `Case` or a `TimeCase`, with the problem and any exact solution. `n` or
`rings` sets the resolution of the mesh, and `comm` gives the ranks that share it.
"""

from adaptreg.gallery._cases import Case, TimeCase
from adaptreg.gallery._diffusion import (
    bingham_pipe,
    cable,
    exponential,
    kellogg,
    kink_l_shape,
    kink_square,
    mean_curvature,
    p_laplacian_l_shape,
    p_laplacian_square,
    sine,
    skyscraper,
    stiff_cable,
    unit_load,
)
from adaptreg.gallery._fields import capacitor, gouy_chapman, magnetized_cylinder
from adaptreg.gallery._heat import iso_10211, nafems_t2, nafems_t3, nafems_t4
from adaptreg.gallery._reaction import porous_medium_step, richards_step, semilinear
from adaptreg.gallery._richards import (
    celia,
    dripper,
    furrow,
    heterogeneous,
    injection,
    layered,
    miller,
    perched_water,
    saturating,
    strictly_unsaturated,
    tracy,
    trench,
    vauclin,
)
from adaptreg.gallery._weather import chojnice, de_bilt

__all__ = [
    "Case",
    "TimeCase",
    "bingham_pipe",
    "cable",
    "capacitor",
    "celia",
    "chojnice",
    "de_bilt",
    "dripper",
    "exponential",
    "furrow",
    "gouy_chapman",
    "heterogeneous",
    "injection",
    "iso_10211",
    "kellogg",
    "kink_l_shape",
    "kink_square",
    "layered",
    "magnetized_cylinder",
    "mean_curvature",
    "miller",
    "nafems_t2",
    "nafems_t3",
    "nafems_t4",
    "p_laplacian_l_shape",
    "p_laplacian_square",
    "perched_water",
    "porous_medium_step",
    "richards_step",
    "saturating",
    "semilinear",
    "sine",
    "skyscraper",
    "stiff_cable",
    "strictly_unsaturated",
    "tracy",
    "trench",
    "unit_load",
    "vauclin",
]
