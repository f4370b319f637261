"""The choices of `degree="auto"`. docs/algorithm.md gives the reasons."""

from collections.abc import Callable
from enum import IntEnum
from math import log, log10

from adaptreg.control.components import ErrorComponents

MAX_DEGREE = 6
"""At higher degrees, the patch problems and factorizations cost more than the saved unknowns."""
# By dimension: up to these unknowns, a solve costs little more than setting up its mesh.
_CHEAP_DOFS = {1: 2500, 2: 2500, 3: 5000}
# That limit grows by this factor for each digit of `rtol` after the second, as more solves follow.
_PER_DIGIT = 1.5
# Up to these unknowns, the highest degree costs no more than the lowest. In 3D it always costs
# more, since its reference tables take seconds to compute.
_FREE_DOFS = {1: 800, 2: 800, 3: 0}
# The degree that pays where the mesh has to be graded toward corners.
_AT_CORNERS = 4
# The mesh is refined if its cells need to multiply by at most this. Otherwise the degree rises.
_MAX_GROWTH, _MAX_GROWTH_AT_DEGREE_1 = 3.0, 1.5
# What one more degree is expected to divide the error by, where the solution is smooth.
_GAIN = 2.0
SUGGESTION = 'A higher degree is usually much faster: try degree="auto".'


class Smoothness(IntEnum):
    """How smooth a problem's data and laws are. The value is the highest useful first degree."""

    JUMPS = 2  # in a source or a coefficient, inside the cells
    KINKS = 3  # in those or in a law, or several laws that meet
    SMOOTH = MAX_DEGREE


def first_degree(
    dim: int, count_dofs: Callable[[int], int], max_dofs: int, smoothness: Smoothness, rtol: float
) -> int:
    """The highest degree that is cheap on the first mesh and leaves it room to grow, or 1 or 2."""
    if count_dofs(smoothness) <= min(_FREE_DOFS[dim], max_dofs / 8):
        return int(smoothness)
    cheap = min(_CHEAP_DOFS[dim] * _PER_DIGIT ** max(log10(0.01 / rtol), 0), max_dofs / 8)
    degrees = range(min(smoothness, _AT_CORNERS), 1, -1)
    # At degree 1 the relative error is about the cells' size over the domain's.
    is_too_coarse = count_dofs(1) ** (-1 / dim) > rtol and count_dofs(2) <= max_dofs / 8
    return next((p for p in degrees if count_dofs(p) <= cheap), 1 + is_too_coarse)


def next_degree(
    dim: int, degree: int, growth: float, errors: ErrorComponents, smoothness: Smoothness
) -> int:
    """The degree of the next solve on the same cells, or `degree` if they are to be refined.

    Args:
        dim: The dimension.
        degree: The degree of the last solve.
        growth: By what factor the cells would have to multiply to meet the tolerance.
        errors: The error components of the last solve.
        smoothness: The smoothness of the problem.
    """
    # The terms for smooth data fall faster than the error. If they dominate, the data are rough.
    has_rough_data = degree > 1 and errors.data > errors.discretization
    has_kinks = smoothness < Smoothness.SMOOTH
    most = _MAX_GROWTH if degree > 1 else _MAX_GROWTH_AT_DEGREE_1
    if not growth > most or has_rough_data or (has_kinks and degree >= Smoothness.KINKS):
        return degree
    steps = round(log(min(growth, 1e30)) * degree / dim / log(_GAIN))
    return degree + (2 if steps > 1 and not has_kinks else 1)
