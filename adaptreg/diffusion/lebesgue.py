"""Means of |v|^q over simplices, for an exponent that no quadrature integrates exactly."""

from functools import cache

import numpy as np

from adaptreg.compiled import chunks
from adaptreg.domain.simplex import composite, polynomials

# By dimension, into how many parts each edge is cut. More would cost more than they sharpen.
_DIVISIONS = (1, 12, 2, 2)


def linear_powers(modes: np.ndarray, dim: int, exponent: float) -> np.ndarray:
    """An upper bound on the mean of |v|^exponent, for linear fields with `modes` (n, m, k).

    On each part of a subdivision, Hölder's inequality bounds it by the two even powers beside it,
    which are polynomials.
    """
    if modes.shape[1] == 1:
        return np.einsum("cmi,cmi->c", modes, modes) ** (exponent / 2)
    upper = int(np.ceil(exponent / 2))
    share, means = exponent / 2 - upper + 1, np.empty(len(modes))
    table, weights = _pieces(dim, 2 * upper)
    for chunk in chunks(len(modes), 2**17 // len(table)):
        squares = sum((own @ table.T) ** 2 for own in np.moveaxis(modes[chunk], 2, 0))
        below, above = (squares**power @ weights for power in (upper - 1, upper))
        means[chunk] = (below ** (1 - share) * above**share).mean(axis=1)
    return means


@cache
def _pieces(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The linear polynomials at the points of a composite rule, and its weights by part."""
    rule, parts = composite(dim, degree, _DIVISIONS[dim]), _DIVISIONS[dim] ** dim
    weights = parts * rule.weights.reshape(parts, -1)[:1].T
    return polynomials(1, rule.points), np.kron(np.eye(parts), weights)
