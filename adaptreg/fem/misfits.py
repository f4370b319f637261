"""By how much the projection of a datum's samples onto polynomials misses them."""

from functools import cache
from math import prod

import numpy as np

from adaptreg.mesh.simplex import Rule, polynomials


def components(values: np.ndarray) -> np.ndarray:
    """`values` (m, q, ...) as (m, components, q), with 0 for NaN and infinities."""
    flat = values.reshape(*values.shape[:2], prod(values.shape[2:])).transpose(0, 2, 1)
    return flat if np.isfinite(flat).all() else np.nan_to_num(flat, posinf=0.0, neginf=0.0)


@cache
def misfit_matrix(rule: Rule, degree: int) -> np.ndarray:
    """The matrix from values at the rule's points to what their projection misses."""
    return np.eye(len(rule.points)) - (polynomials(degree, rule.points) @ rule.projector(degree)).T


def largest_misfits(values: np.ndarray, rule: Rule, degree: int) -> np.ndarray:
    """For each row of `values` (m, q, ...) at the rule's points, how far a polynomial misses."""
    columns = components(values).transpose(1, 2, 0)
    return np.abs(misfit_matrix(rule, degree).T @ columns).max(axis=(0, 1))
