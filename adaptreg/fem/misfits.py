"""By how much the projection of a datum's samples onto polynomials misses them."""

from functools import cache
from math import prod

import numpy as np

from adaptreg.mesh.simplex import Rule, polynomials
from adaptreg.mesh.small_matrices import eigenvalue_means, least_eigenvalues, relative_to_mean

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


def conductivity_misfits(values: np.ndarray, rule: Rule, degrees: list[int]) -> np.ndarray:
    """(degrees, k, m, q), how far polynomials miss k scalars of a conductivity, beyond round-off.

    In a tensor's entries, a large eigenvalue hides the changes of the rest. So its scalars are the
    `eigenvalue_means`, and the entries `relative_to_mean`.
    """
    values = np.where(np.isfinite(values), values, 0.0)
    if values.ndim == 2:
        scalars, noise = values[None], 10 * _ROUNDOFF * np.abs(values[None])
    else:
        rows, columns = np.triu_indices(values.shape[2])
        entries = np.moveaxis(relative_to_mean(values)[..., rows, columns], 2, 0)
        scalars = np.array([*eigenvalue_means(values), *entries])
        floor = _ROUNDOFF * np.abs(values).max(axis=(2, 3))
        sizes = np.abs(scalars)
        # An entry near 0 has the round-off of the diagonal, which is near 1.
        sizes[-len(entries) :] += 1
        noise = sizes * floor / np.maximum(least_eigenvalues(values), floor + 1e-300)
    misses = np.abs([scalars @ misfit_matrix(rule, degree) for degree in degrees])
    return (misses - noise.max(axis=2, keepdims=True)).clip(0.0)
