"""Subdivide the cells on which one quadrature rule would miss a part of a datum.

docs/data.md describes the method.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from adaptreg.common.mpi import collective_errors, global_any, global_sum
from adaptreg.fem.corner_jumps import UnseenJumps
from adaptreg.fem.crossed_subcells import CrossedSubcells
from adaptreg.fem.data import DataEntry
from adaptreg.fem.enclosure import BAND, CORNERS, HIGH, LOW, ROUGH, Enclosure, enclose
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.scanning import first_samples, subdivide_by_samples
from adaptreg.fem.small_conductivities import resolve_reciprocal
from adaptreg.fem.tape import Op
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.simplex import Rule, polynomials, quadrature
from adaptreg.mesh.subcells import SubcellQuadrature, Subcells

# A subcell is smooth if its ROUGH is below this share of the datum's scale.
_MAX_ROUGH = 1e-7
# One subcell may leave unresolved this share of its cell's misfit, by dimension, or this share of
# the cell's distance from the datum's mean.
_NEGLIGIBLE, _TAIL = (0.0, 1e-4, 0.03, 0.1), (0.0, 1e-7, 1e-5, 1e-3)
# By dimension, the share of a subcell that may lie on the wrong side of a straight cut. It grows
# with the number of subcells, from the first of these counts to the second.
_MAX_BAND, _MANY = (0.0, 1e-6, 0.03, 0.06), (1000, 12_000)
# Subcells below these shares of their cell are kept: those around a pole, and all others.
_POLE_FRACTION, _MIN_FRACTION = 1e-6, 1e-45
# A narrow peak may look like a pole. So up to this many subcells of a cell are cut further, until
# their edge is this share of the coordinates.
_MAX_AT_POLE, _POLE_EDGE = 512, 1e-10
# The most subcells on all ranks: a fixed number, and more for each cell.
_BUDGET, _BUDGET_PER_CELL = 60_000, 4


@dataclass(frozen=True)
class Subdivision:
    """A quadrature for those rows of an entry that need one.

    Attributes:
        hidden: For each of these rows, a bound on the root mean square of what it does not resolve.
        lows: For all rows, a lower bound on the enclosed function, or −∞.
        caveat: Why a feature may have been missed, or "". It is the same on all ranks.
        is_used: Whether any rank has such a row.
        misplaced: For each of these rows, the mean error of straight cuts, over the datum's range.
        crossed: For a conductivity, the subcells that a jump or kink still crosses.
        heights: For each of these rows, the height of what is `hidden`, if that is known.
    """

    quadrature: SubcellQuadrature
    hidden: np.ndarray
    lows: np.ndarray
    caveat: str = ""
    is_used: bool = True
    misplaced: np.ndarray | float = 0.0
    crossed: CrossedSubcells | None = None
    heights: np.ndarray | float = 0.0

    def sample(self, entry: DataEntry) -> np.ndarray:
        """The values (m, q, *shape) of the entry, which must be finite. Collective."""
        field, subcells = entry.field, self.quadrature.subcells
        if isinstance(field.value, np.ndarray):
            return np.broadcast_to(
                field.value.copy(), (*self.quadrature.weights.shape, *field.shape)
            )
        datum = PointwiseDatum(entry)
        with collective_errors(entry.field.cells.comm):
            values = datum(subcells.rows, self.quadrature.points)
            entry.field.check_finite(values, entry.cell_indices[subcells.rows])
        return values


def subcell_rule(dim: int, degree: int) -> Rule:
    """The rule whose samples `subdivide` compares with polynomials of this degree."""
    return quadrature(dim, max(2 * degree + 2, 8))


def subdivide(
    entry: DataEntry,
    degree: int,
    *,
    relative: bool = False,
    misfits: np.ndarray | None = None,
    within: Subcells | None = None,
) -> Subdivision | None:
    """Subcells that resolve the entry, or None if no rank needs any. Collective.

    Args:
        entry: The datum.
        degree: The degree of the polynomials that the caller fits to its samples on each cell.
        relative: Whether it is a conductivity, whose small values matter as much as its large.
        misfits: By how much those polynomials miss the samples, if the caller knows.
        within: Subcells that fill all its cells, if these are to be cut further.
    """
    field, comm = entry.field, entry.field.cells.comm
    # An affine conductivity has no feature, but its reciprocal may have one.
    if entry.dim == 0 or (field.degree is not None and field.degree <= (0 if relative else 1)):
        return None
    rule, lows = subcell_rule(entry.dim, degree), np.full(len(entry.where), -np.inf)
    if field.is_black_box:
        entry.features.is_relative = relative
        subcells, caveat = _sampled_subcells(entry, rule, degree, misfits, within)
        if subcells is None:
            return None
        found = SubcellQuadrature(subcells, rule)
        slivers, hidden, heights, misplaced = UnseenJumps.of(entry, found, degree)
        if not relative:
            return Subdivision(found, hidden, lows, caveat, True, misplaced, heights=heights)
        jumps = CrossedSubcells.of(entry, found, degree, slivers)
        return Subdivision(found, np.zeros(len(found)), lows, caveat, True, misplaced, jumps)
    suspects, key = np.arange(len(entry.where)), None
    if not (relative or field.shape) and field.tape.shape_constants is not None:
        key = field.tape.numbers()[field.tape.shape_constants].tobytes()
        if key in entry.suspects:
            if not global_any(comm, len(entry.suspects[key])):
                return None
            suspects = np.flatnonzero(np.isin(entry.where, entry.suspects[key]))
    datum = PointwiseDatum(replace(entry, field=field.scalar(logarithm=relative)))
    cells = Subcells.whole(np.arange(len(entry.where)), entry.dim)
    whole = _enclose(datum, cells[suspects])
    if key is not None:
        entry.suspects.clear()
        entry.suspects[key] = entry.where[suspects[whole.has_rough]]
    lows[suspects], rough = whole.rows[:, 0, LOW], whole.rows[:, 0, ROUGH]
    mean, scale = (0.0, 1.0) if relative or not global_any(comm, rough) else datum.spread()
    if not global_any(comm, len(suspects := suspects[rough > _MAX_ROUGH * scale])):
        if not relative:
            return None
        return Subdivision(SubcellQuadrature(cells[:0], rule), np.zeros(0), lows, is_used=False)
    misfits = np.zeros(len(cells))
    misfits[suspects] = _misfits(datum, cells[suspects], rule, degree)
    start = cells[suspects] if within is None else within.of_rows(suspects)
    subcells, rows, is_open, misplaced = _by_enclosure(datum, start, mean, scale, misfits)
    lows[suspects] = np.inf
    np.minimum.at(lows, subcells.rows, rows[:, LOW])
    rough = np.where(rows[:, ROUGH] > _MAX_ROUGH * scale, rows[:, ROUGH], 0.0)
    finite = np.where(np.isfinite(rough), rough, 0.0).clip(0, 1e100)
    hidden = np.sqrt(np.bincount(subcells.rows, subcells.fractions * finite**2, len(cells)))
    missed = np.bincount(subcells.rows[is_open], (subcells.fractions * rough)[is_open], len(cells))
    highs = np.full(len(cells), -np.inf)
    np.maximum.at(highs, subcells.rows, rows[:, HIGH])
    unresolved = np.flatnonzero(missed > np.maximum(misfits, 100 * _MAX_ROUGH * scale))
    if relative:
        # What is negligible in the logarithm need not be so in the reciprocal.
        subcells, peaked = resolve_reciprocal(entry, subcells, _budget(len(cells)), rough > 0)
        unresolved = np.union1d(unresolved, peaked)
    found, caveat = SubcellQuadrature(subcells, rule), _caveat(entry, unresolved)
    ranges = highs[found.rows].clip(-1e100, 1e100) - lows[found.rows].clip(-1e100, 1e100)
    misplaced = np.nan_to_num(misplaced[found.rows] / ranges.clip(1e-300))
    crossed = CrossedSubcells.of(entry, found, degree) if relative else None
    return Subdivision(found, hidden[found.rows], lows, caveat, True, misplaced, crossed)


def joint_subdivision(
    entries: Iterable[DataEntry], degree: int, order: int
) -> tuple[Subdivision, list[np.ndarray]]:
    """A quadrature of this `order` on all rows, for entries that share them. Collective.

    Returns:
        The subdivision, and the `hidden` of each entry on all rows.
    """
    subcells, hidden, caveat = None, [], ""
    misplaced: np.ndarray | float = 0.0
    for entry in entries:
        found = subdivide(entry, degree, within=subcells)
        subcells = subcells or Subcells.whole(np.arange(len(entry.where)), entry.dim)
        hidden.append(np.zeros(len(entry.where)))
        if found is not None:
            finer, caveat = found.quadrature, caveat or found.caveat
            subcells = subcells.replaced_by(finer.subcells)
            hidden[-1][finer.rows] = found.hidden
            misplaced = misplaced + np.zeros(len(entry.where))
            misplaced[finer.rows] += found.misplaced
    assert subcells is not None
    joint = SubcellQuadrature(subcells, quadrature(entry.dim, order))
    return Subdivision(joint, np.max(hidden, axis=0), np.zeros(0), caveat, True, misplaced), hidden


def _budget(cell_count: float) -> int:
    return _BUDGET + _BUDGET_PER_CELL * int(cell_count)


def _sampled_subcells(
    entry: DataEntry,
    rule: Rule,
    degree: int,
    misfits: np.ndarray | None,
    within: Subcells | None,
) -> tuple[Subcells | None, str]:
    """The subcells of a NumPy function, and the caveat. None if no rank has either."""
    comm, budget = entry.field.cells.comm, _budget(len(entry.where))
    may_be_steep = np.ones(len(entry.where), dtype=bool)
    if misfits is None and entry.field.unknown is None:
        misfits, is_nearly_constant = first_samples(entry, rule, degree)
        may_be_steep &= ~is_nearly_constant
    found = subdivide_by_samples(entry, rule, degree, misfits, budget, within)
    if not entry.features.is_relative:
        return found, ""
    cells = Subcells.whole(np.flatnonzero(may_be_steep), entry.dim)
    cells = cells if found is None else cells.replaced_by(found)
    cells, unresolved = resolve_reciprocal(entry, cells, budget)
    cells, caveat = cells.without_whole_cells(), _caveat(entry, unresolved)
    return cells if caveat or global_any(comm, len(cells)) else None, caveat


def _by_enclosure(
    datum: PointwiseDatum, active: Subcells, mean: float, scale: float, misfits: np.ndarray
) -> tuple[Subcells, np.ndarray, np.ndarray, np.ndarray]:
    """The subcells, the rows of their enclosures, those left unresolved, and `misplaced`."""
    dim, comm = datum.entry.dim, datum.entry.field.cells.comm
    budget = _budget(global_sum(comm, len(misfits)))
    allowed = np.maximum(_NEGLIGIBLE[dim] * misfits, _MAX_ROUGH * scale)
    squares, misplaced = np.zeros((2, len(misfits)))
    done: list[tuple[Subcells, np.ndarray]] = []
    while True:
        rows, switch, level, edges, _ = _enclose(datum, active)
        rows, fractions, levels = rows[:, 0], active.fractions, level[:, CORNERS:]
        count = global_sum(comm, len(active) + sum(len(part) for part, _ in done))
        if count > budget or not global_any(comm, len(active)):
            break
        has_switch, rough = switch >= 0, rows[:, ROUGH]
        is_done = _is_smooth(rows, scale) | (fractions < _MIN_FRACTION)
        at_pole = np.isinf(rough) & ~has_switch & (fractions < _POLE_FRACTION)
        is_done[at_pole] |= _stays_at_pole(datum.entry, active[at_pole], edges[at_pole])
        crosses = has_switch & (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0) & ~is_done
        is_flat = crosses & (level[:, BAND] == 0)
        # Where a comparison is nearly affine and both of its branches are smooth, one cut will do.
        band = _MAX_BAND[dim] * np.clip(count, *_MANY) / _MANY[0]
        is_last = has_switch & ~is_done & (level[:, BAND] > 0)
        is_last &= 2 * dim * level[:, BAND] <= band * np.ptp(levels, axis=1)
        for sign in (-1, 1) if is_last.any() else ():
            branch = _enclose(datum, active[is_last], switch[is_last], sign).rows[:, 0]
            is_last[is_last] = _is_smooth(branch, scale)
        # As a peak is found, the tails around it become negligible.
        found = (
            np.maximum(rows[:, LOW] - mean, mean - rows[:, HIGH]).clip(0, 1e100) ** 2 * fractions
        )
        tails = _TAIL[dim] * np.sqrt(squares + np.bincount(active.rows, found, len(squares)))
        is_small = np.sqrt(fractions) * rough <= np.maximum(allowed, tails)[active.rows]
        is_done |= is_small & ~is_flat & ~is_last
        squares += np.bincount(active.rows, found * (is_done | is_last), len(squares))
        parts = Subcells(np.flatnonzero(is_last), active.corners[is_last]).cut(levels[is_last])
        rows[is_last, ROUGH] = 0.0
        shares = 2 * dim * level[is_last, BAND] / np.ptp(levels[is_last], axis=1)
        jumps = np.nan_to_num(rows[is_last, HIGH] - rows[is_last, LOW]).clip(0, 1e100)
        np.add.at(misplaced, active.rows[is_last], shares * fractions[is_last] * jumps)
        done.append((Subcells(active.rows[parts.rows], parts.corners), rows[parts.rows]))
        done.append((active[is_done], rows[is_done]))
        rest = ~(is_done | is_flat | is_last)
        parts = active[is_flat].cut(levels[is_flat])
        active = Subcells.joined([parts[parts.fractions > 0], active[rest].bisected(edges[rest])])
    subcells = Subcells.joined([*(part for part, _ in done), active])
    is_open = np.arange(len(subcells)) >= len(subcells) - len(active)
    return subcells, np.concatenate([*(part for _, part in done), rows]), is_open, misplaced


def _stays_at_pole(entry: DataEntry, subcells: Subcells, edges: np.ndarray) -> np.ndarray:
    """Which subcells with an infinite enclosure are not worth a cut along these `edges`."""
    vertices = entry.vertices(subcells.rows)
    ends = np.take_along_axis(subcells.corners @ vertices, edges[..., None], axis=1)
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    is_short = lengths < _POLE_EDGE * np.abs(vertices).max(axis=(1, 2))
    if Op.EXP not in entry.field.tape.operations[:, 0]:
        # Nothing overflows, and a mesh has its vertices at the singularities.
        is_short |= subcells.corners.max(axis=(1, 2)) == 1
    return is_short | (np.bincount(subcells.rows)[subcells.rows] > _MAX_AT_POLE)


def _enclose(
    datum: PointwiseDatum, subcells: Subcells, switch: np.ndarray | None = None, sign: int = 0
) -> Enclosure:
    assert datum.tape is not None
    return enclose(datum.tape, datum.inputs(subcells), datum.tape.outputs, switch, sign)


def _is_smooth(rows: np.ndarray, scale: float) -> np.ndarray:
    return rows[:, ROUGH] <= _MAX_ROUGH * scale


def _misfits(datum: PointwiseDatum, cells: Subcells, rule: Rule, degree: int) -> np.ndarray:
    """How far the samples on each cell lie from a polynomial, but no more than from their median.

    The median keeps a single sample on a narrow peak from loosening the tolerances.
    """
    values = np.nan_to_num(datum(cells.rows, cells.points(rule)), posinf=0.0, neginf=0.0)
    misses = values - values @ rule.projector(degree).T @ polynomials(degree, rule.points).T
    spread = np.median(np.abs(values - np.median(values, axis=1, keepdims=True)), axis=1)
    return np.minimum(np.abs(misses) @ rule.weights, spread)


def _caveat(entry: DataEntry, rows: np.ndarray) -> str:
    cells = entry.field.cells
    points = np.vstack(cells.comm.allgather(entry.vertices(rows[:1]).mean(axis=1)))
    if len(points) == 0:
        return ""
    place = describe_point(points[0, : cells.dim])
    return f"{entry.field.name} has a feature near {place} that is too fine for its quadrature"
