"""Published problems. Each function returns a `Case`: the problem, and its exact solution."""

from adaptreg.gallery._diffusion import (
    Case,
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
    stiff_cable,
    unit_load,
)

__all__ = [
    "Case",
    "bingham_pipe",
    "cable",
    "exponential",
    "kellogg",
    "kink_l_shape",
    "kink_square",
    "mean_curvature",
    "p_laplacian_l_shape",
    "p_laplacian_square",
    "sine",
    "stiff_cable",
    "unit_load",
]
