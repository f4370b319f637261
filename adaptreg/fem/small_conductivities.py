"""Subcells that resolve the peaks of 1/Λ, where a conductivity Λ nearly vanishes.

docs/data.md, §3, describes the search.
"""

from itertools import combinations

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.fem.corner_jumps import limit_points
from adaptreg.fem.data import DataEntry
from adaptreg.fem.inward_sampling import sample_inwards, towards_middle
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.mesh.simplex import barycentric, quadrature
from adaptreg.mesh.subcells import Subcells

# A subcell is cut if Λ changes on it by the first factor. The second may defeat its rule.
_STEEP, _TOO_STEEP = 2.5, 10.0
# The change is a jump if log Λ has no larger slope. That is measured over a _STEP of the way from
# each sample to the subcell's middle.
_FLAT, _STEP = 0.3, 1e-3
# Of a cell's integral of 1/Λ, one subcell may hide the first share. Rules of two orders may differ
# by the second.
_NEGLIGIBLE, _TOLERATED, _ORDERS = 1e-7, 1e-4, (8, 15)
# Subcells below these shares of their cell are kept: those at a pole of 1/Λ, and all others.
_POLE_FRACTION, _MIN_FRACTION = 1e-6, 1e-13
# Where Λ vanishes like a lower power of the distance, a flux can pass, so the tail of 1/Λ counts.
_POLE_POWER = 0.999
_MAX_CUTS_PER_CELL = 512
# If a table ends this share of a subcell short, further cuts would put Gauss points beyond its end.
_MAX_SHIFT = 1e-3


def resolve_reciprocal(
    entry: DataEntry, active: Subcells, budget: int, suspects: np.ndarray | bool = True
) -> tuple[Subcells, np.ndarray]:
    """Cut those `suspects` on which the entry is steep, at most `budget` times. Collective.

    Returns:
        Subcells that fill the same space, and the rows on which a peak remains unresolved.
    """
    datum, count, dim = PointwiseDatum(entry), len(entry.where), entry.dim
    pairs = np.array([*combinations(range(dim + 1), 2)])
    cuts, done = np.zeros(count), [active[:0]]
    integrals, hidden = np.zeros((2, count, entry.field.shape[0] if entry.field.shape else 1))
    with collective_errors(entry.field.cells.comm), np.errstate(all="ignore"):
        while len(active):
            wanted = _sample_points(entry, active.rows)
            values, hats = sample_inwards(datum, active, wanted)
            logs = _logarithms(values)
            ranges = (logs.max(axis=0) - (least := logs.min(axis=0))).max(axis=1)
            is_steep, suspects = (ranges > np.log(_STEEP)) & suspects, True
            if not (is_steep.any() or cuts.any()):
                return active, np.zeros(0, dtype=int)
            rows, fractions = active.rows, active.fractions
            typical = fractions[:, None] * np.exp(-np.median(logs, axis=0))
            peaks, totals = fractions[:, None] * np.exp(-least), integrals.copy()
            np.add.at(totals, rows, typical)
            is_steep &= (peaks > _NEGLIGIBLE * totals[rows]).any(axis=1)
            moved = _log_eigenvalues(datum, active[is_steep], towards_middle(hats[is_steep], _STEP))
            changes = np.zeros(len(active))
            changes[is_steep] = np.abs(moved - logs[:, is_steep]).max(axis=(0, 2))
            is_steep &= changes > _FLAT * _STEP
            at_pole = changes > _POLE_POWER * np.log(_STEP / ((dim + 1) * wanted[:, 0, 1]))
            at_pole &= (shifts := np.abs(hats - wanted).max(axis=(1, 2))) == 0
            at_corners = _log_eigenvalues(datum, active[at_pole], np.eye(dim + 1))
            at_pole[at_pole] = ~np.isfinite(at_corners).all(axis=(0, 2))
            is_cut = is_steep & (fractions > np.where(at_pole, _POLE_FRACTION, _MIN_FRACTION))
            is_cut &= (cuts[rows] < _MAX_CUTS_PER_CELL) & (cuts.sum() < budget)
            is_cut &= shifts < _MAX_SHIFT
            is_open = is_steep & ~is_cut & ~at_pole & (ranges > np.log(_TOO_STEEP))
            np.add.at(hidden, rows[is_open], _quadrature_errors(datum, active[is_open]))
            np.add.at(integrals, rows[~is_cut], typical[~is_cut])
            np.add.at(cuts, rows[is_cut], 1)
            done.append(active[~is_cut])
            active = active[is_cut]
            active = active.bisected(pairs[_edges_to_cut(active, logs[:, is_cut], pairs)])
    return Subcells.joined(done), np.flatnonzero((hidden > _TOLERATED * integrals).any(axis=1))


def _quadrature_errors(datum: PointwiseDatum, subcells: Subcells) -> np.ndarray:
    """(m, eigenvalues), how far two rules differ on each subcell's part of the mean of 1/Λ."""
    low, high = (
        np.tensordot(
            rule.weights, np.exp(-_log_eigenvalues(datum, subcells, barycentric(rule.points))), 1
        )
        for rule in (quadrature(datum.entry.dim, order) for order in _ORDERS)
    )
    return subcells.fractions[:, None] * np.abs(high - low)


def _edges_to_cut(subcells: Subcells, logs: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The steepest of the edges with these `pairs` of ends, or a long one if the peak is inside."""
    lengths = np.abs(np.diff(subcells.corners[:, pairs], axis=2)).sum(axis=(2, 3))
    changes = np.abs(logs[pairs[:, 0]] - logs[pairs[:, 1]]).max(axis=2).T
    changes = np.nan_to_num(changes, posinf=50.0)
    return (changes + lengths / lengths.max(axis=1, keepdims=True)).argmax(axis=1)


def _log_eigenvalues(datum: PointwiseDatum, subcells: Subcells, hats: np.ndarray) -> np.ndarray:
    """(q, m, eigenvalues), at the barycentric points `hats` of each subcell."""
    return _logarithms(datum(subcells.rows, hats @ subcells.corners))


def _logarithms(values: np.ndarray) -> np.ndarray:
    """(q, m, eigenvalues), of scalars or tensors `values` (m, q, ...)."""
    values = np.ascontiguousarray(values.swapaxes(0, 1))
    if values.ndim == 2:
        return np.log(values)[..., None]
    return np.log(np.linalg.eigvalsh(np.nan_to_num(values)))


def _sample_points(entry: DataEntry, rows: np.ndarray) -> np.ndarray:
    """(m, q, dim + 1), the `limit_points`, a few others, and the middle."""
    inner = barycentric(np.vstack([quadrature(entry.dim, order).points for order in (2, 1)]))
    return np.hstack([limit_points(entry, rows), np.tile(inner, (len(rows), 1, 1))])
