"""Jumps of a NumPy function between the points of a Gauss rule and the sides of its simplex.

A flat jump that cuts a simplex cuts off a corner, so samples at the corners reveal it.
"""

from contextlib import suppress
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.coefficients import Sampler
from adaptreg.fem.data import DataEntry
from adaptreg.fem.inward_sampling import sample_inwards, towards_middle
from adaptreg.fem.misfits import components, conductivity_misfits, misfit_matrix
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.mesh.simplex import Rule, barycentric, polynomials, with_corners
from adaptreg.mesh.subcells import SubcellQuadrature, Subcells

INSET = 1e-6
"""A corner is sampled this share of the way to the middle, so that a jump on a side is not seen."""
MARGIN = 0.05
"""About the share of a simplex that a jump can cut off unseen by a Gauss rule."""
# The limit at a corner is sampled between these shares of the way to the middle.
_LIMIT_INSETS = 1e-9, 1e-7
# A jump is this many times the misfit at the Gauss points, and the change towards the corner.
_ABRUPT = 10.0
# The jump is located between two of these insets.
_DEPTHS = INSET * 3.0 ** np.arange(11)


class UnseenJumps(NamedTuple):
    """What the corners of a quadrature's subcells show beyond its points.

    Attributes:
        slivers: For each subcell, the share that a jump cuts off unseen by the points, or 0.
        hidden: For each cell, the root mean square of the jumps on those slivers.
        heights: The largest of them.
        misplaced: The `Subdivision.misplaced` of all jumps.
    """

    slivers: np.ndarray
    hidden: np.ndarray
    heights: np.ndarray
    misplaced: np.ndarray

    @classmethod
    def of(cls, entry: DataEntry, found: SubcellQuadrature, degree: int) -> Self:
        """For a rule that is meant for polynomials of this `degree`. Collective."""
        datum, subcells, count = PointwiseDatum(entry), found.subcells, entry.dim + 1
        rule, slivers = with_corners(found.rule, INSET), np.zeros(len(subcells))
        with collective_errors(entry.field.cells.comm):
            values = components(sample_subcells(datum, subcells, found.rule, degree))
            misses = np.abs(values @ misfit_matrix(rule, degree)).max(axis=1)
            heights = corner_jumps(datum, subcells, values, misses).max(axis=1)
            rows = heights > 0
            slivers[rows] = _slivers(datum, subcells[rows], found.rule, degree, heights[rows])
        values = values.sum(axis=1)
        extent, sampled = (found.max(v) + found.max(-v) for v in (values, values[:, :-count]))
        misses = np.where(rows, slivers, MARGIN) * misses[:, -count:].max(axis=1)
        squares, misses = (
            np.bincount(found.owners, subcells.fractions * part, len(found))
            for part in (slivers * heights**2, misses)
        )
        misplaced = misses / np.maximum(sampled, 1e-3 * extent + 1e-300)
        return cls(slivers, np.sqrt(squares), found.max(heights[:, None]), misplaced)


def limit_points(entry: DataEntry, rows: np.ndarray) -> np.ndarray:
    """(m, dim + 1, dim + 1), points as near to the corners in these `rows` as round-off allows."""
    insets = np.clip(1000 * _roundoff(entry, rows), *_LIMIT_INSETS)
    return towards_middle(np.eye(entry.dim + 1), insets[:, None, None])


def sample_subcells(
    datum: PointwiseDatum, subcells: Subcells, rule: Rule, degree: int
) -> np.ndarray:
    """The values (m, q, *shape) at the points of the rule `with_corners`.

    A table may end just short of the boundary, and a formula may cancel near a corner. There the
    projection onto the `degree` stands in, plus any misfit that a sample further inside shows.
    """
    whole, count = with_corners(rule, INSET), len(rule.points)
    with suppress(InputError):
        if np.isfinite(values := datum(subcells.rows, subcells.points(whole))).all():
            return values
    inner = datum(subcells.rows, subcells.points(rule))
    corners, hats = sample_inwards(datum, subcells, barycentric(whole.points[count:]))
    modes = np.einsum("kq,mq...->mk...", rule.projector(degree), inner)
    table = polynomials(degree, hats.reshape(-1, hats.shape[2])[:, 1:])
    table = table.reshape(*hats.shape[:2], -1)
    fitted = np.einsum("ck,mk...->mc...", polynomials(degree, whole.points[count:]), modes)
    with np.errstate(invalid="ignore"):
        misfits = corners - np.einsum("mck,mk...->mc...", table, modes)
    return np.concatenate([inner, fitted + np.where(np.isfinite(misfits), misfits, 0.0)], axis=1)


def corner_sampler(entry: DataEntry, rule: Rule, degree: int) -> tuple[Rule, Sampler]:
    """The rule `with_corners`, and a faster `sample_subcells` for whole cells. Collective."""
    whole = with_corners(rule, INSET)
    sampler, datum = entry.sampler(whole.points), PointwiseDatum(entry)

    def sample(where: np.ndarray) -> np.ndarray:
        with suppress(InputError):
            if np.isfinite(values := sampler(where)).all():
                return values
        order = np.argsort(entry.where)
        rows = order[np.searchsorted(entry.where, where, sorter=order)]
        return sample_subcells(datum, Subcells.whole(rows, entry.dim), rule, degree)

    return whole, sample


def corner_limits(
    datum: PointwiseDatum, subcells: Subcells, default: np.ndarray | float
) -> np.ndarray:
    """(m, dim + 1, *shape), the values far nearer to the corners than `INSET`, where it has any."""
    values, _ = sample_inwards(datum, subcells, limit_points(datum.entry, subcells.rows))
    return np.where(np.isfinite(values), values, default)


def corner_jumps(
    datum: PointwiseDatum, subcells: Subcells, values: np.ndarray, misses: np.ndarray
) -> np.ndarray:
    """(m, dim + 1), the height of a jump that only the sample at that corner shows, or 0.

    Args:
        datum: The function.
        subcells: Where it is sampled.
        values: (m, components, q), at the points of a rule `with_corners`.
        misses: (m, q), their distances from a polynomial that fits the Gauss points.
    """
    count = datum.entry.dim + 1
    smooth = misses[:, :-count].max(axis=1) + 1e-13 * np.abs(values[..., 0]).max(axis=1)
    heights = misses[:, -count:] * (misses[:, -count:] > _ABRUPT * smooth[:, None])
    if len(rows := np.flatnonzero(heights.any(axis=1))):
        # Round-off may put the sample on a side of a tiny subcell, where a jump does no harm.
        sizes = subcells[rows].fractions ** (1 / datum.entry.dim)
        heights[rows[INSET * sizes < 30 * _roundoff(datum.entry, subcells.rows[rows])]] = 0.0
        # At a singularity the values go on changing towards the corner.
        changes = components(corner_limits(datum, subcells[rows], 1e300)) - values[rows, :, -count:]
        heights[rows] *= _ABRUPT * np.abs(changes).max(axis=1) < heights[rows]
    return heights


def shows_jump(values: np.ndarray, rule: Rule, degree: int) -> np.ndarray:
    """(m, corners), whether a conductivity jumps between the Gauss points and each later point.

    The `values` (m, q, ...) are sampled at the points of a `rule` that is `with_corners`.
    """
    misses, is_inner = conductivity_misfits(values, rule, [degree])[0], rule.weights != 0
    smooth = misses[..., is_inner].max(axis=2, keepdims=True)
    return (misses[..., ~is_inner] > _ABRUPT * smooth).any(axis=0)


def _slivers(
    datum: PointwiseDatum, subcells: Subcells, rule: Rule, degree: int, heights: np.ndarray
) -> np.ndarray:
    """The share of each subcell that a flat jump of this height cuts off, or rather more."""
    dim, count = datum.entry.dim, len(rule.points)
    rule = reduce(with_corners, _DEPTHS, rule)
    values, _ = sample_inwards(datum, subcells, barycentric(rule.points))
    misses = np.abs(components(values) @ misfit_matrix(rule, degree)[:, count:]).max(axis=1)
    is_beyond = misses > heights[:, None] / 2
    if datum.entry.features.is_relative:
        # A second, lower jump may matter more, if it leads to smaller values.
        is_beyond |= shows_jump(values, rule, degree)
    depths = (np.repeat(_DEPTHS, dim + 1) * is_beyond).max(axis=1)
    # The jump misses the simplex that the points of the next inset span.
    return np.minimum(dim * 3 * depths, MARGIN)


def _roundoff(entry: DataEntry, rows: np.ndarray) -> np.ndarray:
    """The round-off of a position in these `rows`, as a share of their size."""
    vertices = entry.vertices(rows)
    return np.spacing(np.abs(vertices).max(axis=(1, 2))) / np.ptp(vertices, axis=1).max(axis=1)
