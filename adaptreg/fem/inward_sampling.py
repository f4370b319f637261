"""Sample a function next to a boundary at which it has no value, as a table that ends short."""

from contextlib import suppress

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.mesh.subcells import Subcells

# A point moves by these shares of its way to the subcell's middle, until the function has a value.
_SHIFTS = (0.0, *(1e-6 * 3.0 ** np.arange(11)))
# An error does not say which point caused it, so a failed call is halved this many times.
_HALVINGS = 5


def sample_inwards(
    datum: PointwiseDatum, subcells: Subcells, hats: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sample each subcell at the barycentric points `hats`, or further inside where that fails.

    A sample fails if the function raises an error or gives NaN.

    Returns:
        The values (m, q, *shape), with NaN if no shift helps, and their points (m, q, dim + 1).
    """
    hats = np.broadcast_to(hats, (len(subcells), *hats.shape[-2:]))
    with suppress(InputError):
        values = datum(subcells.rows, hats @ subcells.corners)
        if not np.isnan(values).any():
            return values, hats
    values, moved = np.empty((*hats.shape[:2], *datum.entry.field.shape)), hats.copy()
    rows, columns = np.indices(hats.shape[:2]).reshape(2, -1)
    for shift in _SHIFTS:
        moved[rows, columns] = towards_middle(hats[rows, columns], shift)
        points = moved[rows, columns, None] @ subcells.corners[rows]
        found = _sample_by_halves(datum, subcells.rows[rows], points, _HALVINGS)
        values[rows, columns] = found[:, 0]
        failed = np.isnan(found).any(axis=tuple(range(1, found.ndim)))
        rows, columns = rows[failed], columns[failed]
    return values, moved


def towards_middle(hats: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
    """Barycentric points, moved by these `shares` of their way to the middle of the simplex."""
    return hats + shares * (1 / hats.shape[-1] - hats)


def _sample_by_halves(
    datum: PointwiseDatum, rows: np.ndarray, points: np.ndarray, halvings: int
) -> np.ndarray:
    """The values at one point in each row, with NaN for all those of a call that fails."""
    with suppress(InputError):
        return datum(rows, points)
    if not halvings or len(rows) == 1:
        return np.full((len(rows), 1, *datum.entry.field.shape), np.nan)
    halves = zip(np.array_split(rows, 2), np.array_split(points, 2), strict=True)
    return np.concatenate([_sample_by_halves(datum, *half, halvings - 1) for half in halves])
