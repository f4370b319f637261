"""The choices of `degree="auto"`. docs/solving.md gives the reasons."""

from collections.abc import Callable
from math import log

from adaptreg.control.components import ErrorComponents

MAX_DEGREE = 6
"""Beyond it, the patch problems and the factors cost more than the unknowns that are saved."""
# By dimension: up to these unknowns, a solve costs little more than setting up its mesh.
_CHEAP_DOFS = {1: 3100, 2: 3100, 3: 5000}
# Up to these, the highest degree costs no more than the lowest.
_FREE_DOFS = 800
# The degrees that pay where the mesh has to be graded: toward corners, and toward kinks.
_AT_CORNERS, _AT_KINKS = 4, 3
# Cells are cut if that is predicted to multiply them by at most this. Otherwise the degree rises.
_MAX_GROWTH = 3.0
# What one more degree is expected to divide the error by, where the solution is smooth.
_GAIN = 2.0
SUGGESTION = 'A higher degree is usually much faster: try degree="auto".'


def first_degree(dim: int, count_dofs: Callable[[int], int], max_dofs: int, has_kinks: bool) -> int:
    """The highest degree that is cheap on the first mesh and leaves it room to grow, or 1."""
    if not has_kinks and count_dofs(MAX_DEGREE) <= min(_FREE_DOFS, max_dofs / 8):
        return MAX_DEGREE
    degrees = range(_AT_KINKS if has_kinks else _AT_CORNERS, 1, -1)
    return next((p for p in degrees if count_dofs(p) <= min(_CHEAP_DOFS[dim], max_dofs / 8)), 1)


def next_degree(
    dim: int, degree: int, growth: float, errors: ErrorComponents, has_kinks: bool
) -> int:
    """The degree of the next solve on the same cells, or `degree` if they are to be cut.

    Args:
        dim: The dimension.
        degree: That of the last solve.
        growth: By what factor the cells would have to multiply to meet the tolerance.
        errors: Those of the last solve.
        has_kinks: Whether a law has a kink, or several laws meet.
    """
    # The terms for smooth data fall faster than the error. If they dominate, the data are rough.
    has_rough_data = degree > 1 and errors.data > errors.discretization
    if not growth > _MAX_GROWTH or has_rough_data or (has_kinks and degree >= _AT_KINKS):
        return degree
    steps = round(log(min(growth, 1e30)) * degree / dim / log(_GAIN))
    return degree + (2 if steps > 1 and not has_kinks else 1)
