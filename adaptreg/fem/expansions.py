"""Expand data in polynomials on cells and sides, and bound what the polynomials miss."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from adaptreg.common.jit import chunks, for_each_chunk
from adaptreg.common.mpi import collective_errors, global_any, global_max
from adaptreg.fem.coefficients import Sampler
from adaptreg.fem.corner_jumps import MARGIN, corner_sampler
from adaptreg.fem.data import DataEntry
from adaptreg.fem.subdivision import Subdivision, subdivide
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    Rule,
    added,
    composite_quadrature,
    degree_of,
    mode_count,
    padded,
    polynomials,
    quadrature,
    to_bernstein,
    with_corners,
)
from adaptreg.mesh.subcells import extrapolated_misfits

# Data are resolved this many degrees past the solution, and known polynomials up to the limit.
EXTRA_DEGREES, _POLYNOMIAL_LIMIT = 3, 8
# With fixed rules, a cell is subdivided if its polynomial misses this share of the datum.
_UNRESOLVED = 1e-3
# By dimension, the divisions of each edge of such a cell.
_DIVISIONS = (1, 512, 8, 3)
# The inset of the corners for fixed rules and for data that can be enclosed.
_FIXED_INSET = 0.01
type LoadModes = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The modes of a source, the sides with an inflow, and the modes of that inflow."""


@dataclass(frozen=True)
class Expansion:
    """A datum's projection onto polynomials on some cells or sides, and the size of the remainder.

    Attributes:
        dim: The dimension of the cells or sides.
        modes: (n, modes), the projection.
        rms: (n,), the root mean square of the remainder.
        peak: (n,), the largest sampled absolute value of the remainder.
        caveat: Why a feature of the datum may have been missed, or "".
        error: An estimate of the mean quadrature error in the modes.
    """

    dim: int
    modes: np.ndarray
    rms: np.ndarray
    peak: np.ndarray
    caveat: str = ""
    error: np.ndarray | float = 0.0

    @classmethod
    def zero(cls, dim: int, count: int, degree: int = 0) -> Self:
        """The function 0 on `count` cells or sides."""
        return cls(
            dim, np.zeros((count, mode_count(dim, degree))), np.zeros(count), np.zeros(count)
        )

    @property
    def degree(self) -> int:
        """The degree of the modes."""
        return degree_of(self.dim, self.modes.shape[1])

    def up_to(self, degree: int) -> np.ndarray:
        """The modes of the projection onto this degree."""
        return self.modes[:, : mode_count(self.dim, degree)]

    def plus(self, factor: float, other: "Expansion") -> "Expansion":
        """Its sum with `factor` times another."""
        modes, size = added(self.modes, factor * other.modes), abs(factor)
        rest, peak = self.rms + size * other.rms, self.peak + size * other.peak
        caveat, error = self.caveat or other.caveat, self.error + size * other.error
        if self.degree != other.degree:
            # The remainder of the one with the lower degree is not orthogonal to the higher modes.
            coarse = self.rms if self.degree < other.degree else size * other.rms
            higher = modes[:, min(self.modes.shape[1], other.modes.shape[1]) :]
            rest = np.sqrt(rest**2 + 2 * coarse * np.linalg.norm(higher, axis=1))
            error = error + coarse
        return Expansion(self.dim, modes, rest, peak, caveat, error)

    def times(self, factors: np.ndarray) -> "Expansion":
        """Its product with a factor on each cell or side, which must not be negative."""
        tails = self.rms * factors, self.peak * factors
        modes = self.modes * factors[:, None]
        return Expansion(self.dim, modes, *tails, self.caveat, self.error * factors)

    def tail_norm(self, degree: int, exponent: np.ndarray) -> np.ndarray:
        """A bound on (mean |f − Πf|^q)^(1/q), with Π onto `degree` and q = `exponent`."""
        cut = mode_count(self.dim, degree)
        dropped = self.modes[:, cut:]
        rms = np.hypot(self.rms, np.sqrt(np.einsum("cm,cm->c", dropped, dropped)))
        if np.all(exponent <= 2) or self.dim == 0:
            return rms
        # A polynomial lies between its least and its largest Bernstein coefficient.
        peak = self.peak + np.abs(dropped @ to_bernstein(self.dim, self.degree)[cut:]).max(axis=1)
        share = np.minimum(1.0, 2 / exponent)
        return rms**share * peak ** (1 - share)


class Loads(NamedTuple):
    """The `source` on all cells, and the `inflow` on the sorted `sides` that have one."""

    source: Expansion
    sides: np.ndarray
    inflow: Expansion

    @classmethod
    def of_source(cls, source: Expansion) -> "Loads":
        """A source without any inflow."""
        return cls(source, np.zeros(0, dtype=int), Expansion.zero(source.dim - 1, 0))

    @property
    def caveat(self) -> str:
        """The caveat of the source or of the inflow, or ""."""
        return self.source.caveat or self.inflow.caveat

    def up_to(self, degree: int) -> LoadModes:
        """The projections onto this degree."""
        return self.source.up_to(degree), self.sides, self.inflow.up_to(degree)


class VectorExpansion(NamedTuple):
    """A vector datum on all cells: its `modes` (n, modes, dim), and its `components`."""

    modes: np.ndarray
    components: list[Expansion]

    @classmethod
    def of(cls, parts: list[Expansion]) -> "VectorExpansion":
        """The vector with the components `parts`."""
        size = max(part.modes.shape[1] for part in parts)
        return cls(np.stack([padded(part.modes, size) for part in parts], axis=2), parts)

    @property
    def caveat(self) -> str:
        """The first caveat of any component, or ""."""
        return next((part.caveat for part in self.components if part.caveat), "")

    @property
    def degree(self) -> int:
        """The degree of the modes."""
        return max(part.degree for part in self.components)

    def tail_norm(self, degree: int, exponent: np.ndarray) -> np.ndarray:
        """The Euclidean norm of the components' `Expansion.tail_norm`."""
        return np.sqrt(sum(part.tail_norm(degree, exponent) ** 2 for part in self.components))


def expand_vectors(cells: Cells, by_axis: list[list[DataEntry]], degree: int) -> VectorExpansion:
    """`expand_data` for the entries of each component. Collective."""
    return VectorExpansion.of([expand_data(cells, entries, degree) for entries in by_axis])


def with_inflow(loads: LoadModes, sides: np.ndarray, inflow: np.ndarray) -> LoadModes:
    """The `loads` with a further `inflow`, by its modes on distinct `sides`."""
    source, before, given = loads
    both = np.union1d(before, sides)
    total = np.zeros((len(both), max(given.shape[1], inflow.shape[1])))
    for some, modes in ((before, given), (sides, inflow)):
        total[np.searchsorted(both, some), : modes.shape[1]] += modes
    return source, both, total


def expand_data(
    cells: Cells,
    entries: list[DataEntry],
    degree: int,
    sides: np.ndarray | None = None,
    *,
    fixed_rules: bool = False,
) -> Expansion:
    """The sum of `entries` on all cells or sorted `sides`, resolved beyond `degree`. Collective.

    With `fixed_rules` there is no search for features. A checkpoint's fingerprint uses this option,
    so its values must never change.
    """
    dim, count = (cells.dim, cells.count) if sides is None else (cells.dim - 1, len(sides))
    degrees = [_exact_degree(entry) for entry in entries]
    highest = max((degree + EXTRA_DEGREES if d is None else d for d in degrees), default=0)
    total, error = Expansion.zero(dim, count, highest), np.zeros(count)
    if None not in degrees:
        total = replace(total, rms=(nothing := np.broadcast_to(0.0, count)), peak=nothing)
    for entry, exact_degree in zip(entries, degrees, strict=True):
        rows = entry.rows_among(sides)
        if exact_degree is None:
            part = _expand(entry, highest, fixed_rules)
            if len(entries) == 1 and np.array_equal(rows, np.arange(count)):
                return part
            total.rms[rows] += part.rms
            total.peak[rows] += part.peak
            error[rows] += part.error
            total = replace(total, error=error)
        else:
            part = _sample(entry, entry.where, quadrature(dim, 2 * exact_degree), exact_degree)
        for chunk in chunks(len(rows)):
            total.modes[rows[chunk], : part.modes.shape[1]] += part.modes[chunk]
        total = replace(total, caveat=total.caveat or part.caveat)
    return total


def _exact_degree(entry: DataEntry) -> int | None:
    degree = entry.field.degree
    return None if degree is None or degree > _POLYNOMIAL_LIMIT else degree


def expand_values(
    subdivision: Subdivision, values: np.ndarray, degree: int, *, is_smooth: bool = False
) -> Expansion:
    """The expansion, on the subdivided cells, of a function with these `values` (m, q)."""
    subcells, hidden = subdivision.quadrature, subdivision.hidden
    missed = np.abs(values - subcells.evaluate(modes := subcells.project(values, degree)))
    rms, peak = np.sqrt(subcells.mean(missed**2)) + hidden, subcells.max(missed) + hidden
    unseen = subdivision.misplaced, hidden, subdivision.heights
    error = subcells.errors(values, degree, *unseen, is_smooth=is_smooth)
    return Expansion(subcells.rule.points.shape[1], modes, rms, peak, subdivision.caveat, error)


def _expand(entry: DataEntry, degree: int, fixed_rules: bool) -> Expansion:
    comm, dim, finer = entry.field.cells.comm, entry.dim, None
    # Only an enclosure can prove smoothness. The modes of a spline, for example, decay slowly.
    is_smooth = not entry.field.is_black_box
    rule = quadrature(dim, 2 * degree + 2)
    if fixed_rules or is_smooth:
        part = _sample(entry, entry.where, with_corners(rule, _FIXED_INSET), degree)
    else:
        rule, sample = corner_sampler(entry, rule, degree)
        part = _sample(entry, entry.where, rule, degree, sample)
    sizes = np.sqrt(np.einsum("cm,cm->c", part.modes, part.modes))
    if fixed_rules:
        rows = part.peak > _UNRESOLVED * np.maximum(sizes, _UNRESOLVED * global_max(comm, sizes))
        if global_any(comm, rows):
            rule = with_corners(
                composite_quadrature(dim, 2 * degree, _DIVISIONS[dim]), _FIXED_INSET
            )
            finer = _sample(entry, entry.where[rows], rule, degree)
    elif found := subdivide(entry, degree, misfits=part.peak):
        finer = expand_values(found, found.sample(entry), degree, is_smooth=is_smooth)
        rows = found.quadrature.rows
    error = extrapolated_misfits(part.rms, np.sqrt(np.abs(sizes**2 - part.modes[:, 0] ** 2)))
    error = error if is_smooth else part.rms + MARGIN * part.peak
    if finer is not None:
        error[rows] = finer.error
        part.modes[rows], part.rms[rows], part.peak[rows] = finer.modes, finer.rms, finer.peak
        part = replace(part, caveat=finer.caveat)
    # What is left of a polynomial is round-off.
    exact = part.peak <= 1e-12 * sizes
    part.rms[exact] = part.peak[exact] = error[exact] = 0.0
    return replace(part, error=error)


def _sample(
    entry: DataEntry, where: np.ndarray, rule: Rule, degree: int, sampler: Sampler | None = None
) -> Expansion:
    field, sample = entry.field, sampler or entry.sampler(rule.points)
    projector, table = rule.projector(degree), polynomials(degree, rule.points)
    part = Expansion.zero(rule.points.shape[1], len(where), degree)

    def work(chunk: slice) -> None:
        values = sample(where[chunk])
        field.check_finite(values, replace(entry, where=where[chunk]).cell_indices)
        part.modes[chunk] = values @ projector.T
        # By columns, since NumPy reduces short rows slowly.
        missed = table @ part.modes[chunk].T
        missed = np.abs(np.subtract(missed, values.T, out=missed), out=missed)
        part.peak[chunk] = missed.max(axis=0)
        part.rms[chunk] = np.sqrt(rule.weights @ np.square(missed, out=missed))

    # Sampling sides writes their normals, and the user's own function need not be safe in threads.
    is_safe, size = field.is_ufl and not entry.on_sides, max(1, 2**16 // len(rule.weights))
    with collective_errors(field.cells.comm):
        for_each_chunk(work, len(where), size, threaded=is_safe)
    return part
