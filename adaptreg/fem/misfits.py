"""By how much the projection of a datum's samples onto polynomials misses them."""

from functools import cache
from math import prod

import numpy as np

from adaptreg.mesh.simplex import Rule, polynomials
from adaptreg.mesh.small_matrices import eigenvalue_means, least_eigenvalues

# The round-off of a tensor's least eigenvalue, as a share of its entries.
_ROUNDOFF = 1e-14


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


def eigenvalue_misfits(values: np.ndarray, rule: Rule, degree: int) -> np.ndarray:
    """(means, m, q), how far a polynomial misses the `eigenvalue_means`, beyond round-off."""
    if not (means := eigenvalue_means(values)):
        return np.zeros((0, *values.shape[:2]))
    sizes = np.abs(values).max(axis=(2, 3))
    roundoff = _ROUNDOFF * sizes / np.maximum(least_eigenvalues(values), _ROUNDOFF * sizes + 1e-300)
    noise = (means * roundoff).max(axis=2, keepdims=True)
    return (np.abs(means @ misfit_matrix(rule, degree)) - noise).clip(0.0)
