"""Terms ∫ b(x, u) v whose b is nondecreasing in u: Robin outflows, and reactions."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.fem.data import DataEntry
from adaptreg.fem.expansions import Expansion
from adaptreg.fem.subdivision import Subdivision
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    degree_of,
    mode_count,
    padded,
    polynomials,
    quadrature,
)
from adaptreg.mesh.subcells import SubcellQuadrature, Subcells, longest_edges

# Near kinks in u: the most subcells that are added, and the most bisections for each dimension.
_EXTRA_SUBCELLS, _BISECTIONS = 4000, 16
# Outside the range of the samples of u, b is resolved if its slope is at most the first multiple of
# its slope inside, or if its change is at most the second multiple of its change inside.
_STEEPER, _NEGLIGIBLE = 3.0, 0.05

type PointFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From u at the points (m, q) of a quadrature to b and ∂b/∂u there."""


@dataclass(frozen=True)
class MonotoneTerm:
    """One b on some cells or sides. No method is collective, and b may raise an `InputError`.

    Attributes:
        name: What messages call it.
        where: Its cells or sides, which the `quadrature` fills in this order.
        chord_share: A lower bound on the slope of any chord of b from u, over the slope at u.
        is_uniform: Whether b is linear in u, and the same all over each cell or side.
        hidden: From u at the points to a bound (where,) on the root mean square of what they miss.
        caveat: Why a feature of b may have been missed, or "".
        is_active: (where,), false where b is known to vanish for all u.
        misplaced: The `misplaced` of its `Subdivision`.
        potential: From u at the points to the χ of the energy, unless that is ∫b from 0.
        function_on: If b may have a kink in u, from any quadrature to the `function` there.
    """

    name: str
    where: np.ndarray
    quadrature: SubcellQuadrature
    function: PointFunction
    chord_share: float = 0.0
    is_uniform: bool = False
    hidden: Callable[[np.ndarray], np.ndarray | float] = lambda u: 0.0
    caveat: str = ""
    is_active: np.ndarray | bool = True
    misplaced: np.ndarray | float = 0.0
    potential: Callable[[np.ndarray], np.ndarray] | None = None
    function_on: Callable[[SubcellQuadrature], PointFunction] | None = None

    @classmethod
    def of_user(
        cls,
        entry: DataEntry,
        subdivision: Subdivision,
        function_on: Callable[[SubcellQuadrature], PointFunction],
        *,
        is_linear: bool,
    ) -> "MonotoneTerm":
        """The term for a user's b, of which only its linearity may be known."""
        return cls(
            entry.field.name,
            entry.where,
            subdivision.quadrature,
            function_on(subdivision.quadrature),
            chord_share=float(is_linear),
            hidden=lambda u: subdivision.hidden,
            caveat=subdivision.caveat,
            misplaced=subdivision.misplaced,
            function_on=None if is_linear or entry.dim == 0 else function_on,
        )

    @property
    def is_linear(self) -> bool:
        """Whether b is linear in u."""
        return self.chord_share == 1

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """b and its slope at the values `u`. A negative slope is replaced by 0."""
        with np.errstate(all="ignore"):
            value, slope = self.function(u)
        return value, np.broadcast_to(np.maximum(slope, 0.0), value.shape)

    def pulled_back(self, cells: Cells, *, on_sides: bool) -> "MonotoneTerm":
        """The term times the weight of its cells or sides."""
        adjacent = cells.split(self.where)[0] if on_sides else self.where
        if not cells.mapping.is_mapped[adjacent].any():
            return self

        def weights_on(subcells: SubcellQuadrature) -> np.ndarray:
            return cells.weights(self.where[subcells.subcells.rows], subcells.points, on_sides)

        def times(weights: np.ndarray, function: PointFunction) -> PointFunction:
            return lambda u: (weights * (found := function(u))[0], weights * found[1])

        weights = weights_on(self.quadrature)
        potential, function_on = self.potential, self.function_on
        largest = self.quadrature.max(weights)
        return replace(
            self,
            function=times(weights, self.function),
            is_uniform=False,
            hidden=lambda u: largest * self.hidden(u),
            potential=potential and (lambda u: weights * potential(u)),
            function_on=function_on and (lambda some: times(weights_on(some), function_on(some))),
        )

    def along(self, u: np.ndarray) -> "MonotoneTerm":
        """The term on subcells that resolve the kinks of b along the function with the modes `u`.

        A discrete solution can stay just short of a steep kink at the quadrature points, and cross
        it between them.
        """
        if self.function_on is None or len(u) == 0:
            return self
        rule, active, done = self.quadrature.rule, self.quadrature.subcells, []
        left = len(active) + _EXTRA_SUBCELLS
        for _ in range(_BISECTIONS * rule.points.shape[1]):
            some = SubcellQuadrature(active, rule)
            missed = _beyond_samples(self.function_on(some), some, u[some.rows])
            # As the budget runs out, the worst come first.
            worst = np.argsort(-missed)[: min(np.count_nonzero(missed), left // 4)]
            if len(worst) == 0:
                break
            done.append(some.subcells[np.delete(np.arange(len(missed)), worst)])
            active, left = some.subcells[worst], left - len(worst)
            active = active.bisected(longest_edges(active.corners)[0])
        if not done:
            return self
        finer = SubcellQuadrature(Subcells.joined([*done, active]), rule)
        return replace(self, quadrature=finer, function=self.function_on(finer))


class LinearizedTerms(NamedTuple):
    """The terms of a `MonotoneSum`, linearized at one function, on the `where` of that sum.

    Attributes:
        values: (terms, where, modes), the projection of each b.
        matrices: For each term, its rows and there the matrices of v ↦ Π(∂b/∂u v) in the modes.
        slopes: (terms, where), the mean of each ∂b/∂u. It is positive wherever the term holds.
        least: (where,), a lower bound on their sum.
    """

    values: np.ndarray
    matrices: list[tuple[np.ndarray, np.ndarray]]
    slopes: np.ndarray
    least: np.ndarray

    def after(self, change: np.ndarray) -> np.ndarray:
        """The linearized `values` after a `change` of the modes of u."""
        values = self.values.copy()
        for of_term, (rows, matrices) in zip(values, self.matrices, strict=True):
            of_term[rows] += (matrices @ change[rows, :, None])[..., 0]
        return values

    @property
    def matrix(self) -> np.ndarray:
        """(where, modes, modes), the sum of the `matrices`."""
        total = np.zeros((*self.values.shape[1:], self.values.shape[2]))
        for rows, matrices in self.matrices:
            total[rows] += matrices
        return total

    def with_total(self, values: np.ndarray, total: np.ndarray) -> np.ndarray:
        """The `values` of the terms, changed in proportion to their slopes to have this `total`."""
        values = np.array([padded(modes, total.shape[1]) for modes in values])
        shares = self.slopes / self.slopes.sum(axis=0)
        return values + shares[..., None] * (total - values.sum(axis=0))

    def steepened(self, factors: np.ndarray, added: np.ndarray) -> "LinearizedTerms":
        """The terms with their slopes times `factors` (where,), and `added` to the slopes' sum."""
        unit, counts = np.eye(self.values.shape[2]), (self.slopes > 0).sum(axis=0)
        matrices = [
            (rows, factors[rows, None, None] * some + (added / counts)[rows, None, None] * unit)
            for rows, some in self.matrices
        ]
        slopes = factors * self.slopes + added / counts * (self.slopes > 0)
        return LinearizedTerms(self.values, matrices, slopes, factors * self.least + added)


class MonotoneSum:
    """Several terms on straight cells, or on their sides. All methods are collective.

    A function is given by its modes (where, modes) on these.

    Attributes:
        where: The sorted cells or sides that have a term.
        rows: For each term, the indices in `where` of its cells or sides.
    """

    def __init__(self, cells: Cells, terms: list[MonotoneTerm], *, on_sides: bool) -> None:
        self.cells, self.on_sides, self.dim = cells, on_sides, cells.dim - on_sides
        self.terms = [term.pulled_back(cells, on_sides=on_sides) for term in terms]
        self.where = np.unique(np.concatenate([cells.exterior[:0], *(t.where for t in terms)]))
        self.rows = [np.searchsorted(self.where, term.where) for term in terms]
        self.is_linear = all(term.is_linear for term in terms)
        self.caveat = next((term.caveat for term in terms if term.caveat), "")

    def __bool__(self) -> bool:
        return bool(self.terms)

    @cached_property
    def cell_indices(self) -> np.ndarray:
        """Its cells, or the cell of each of its sides."""
        return self.cells.split(self.where)[0] if self.on_sides else self.where

    @cached_property
    def measures(self) -> np.ndarray:
        """The straight volumes or areas of `where`."""
        return self.cells.areas(self.where) if self.on_sides else self.cells.volumes[self.where]

    @property
    def active(self) -> np.ndarray:
        """The cells or sides on which a term may depend on u. Some may be repeated."""
        parts = (
            term.where[np.broadcast_to(term.is_active, len(term.where))] for term in self.terms
        )
        return np.concatenate([self.where[:0], *parts])

    def restricted(self, modes: np.ndarray) -> np.ndarray:
        """The modes on `where` of a function with these `modes` on all cells."""
        if self.on_sides:
            return self.cells.traces(modes[self.cell_indices], self.where)
        return modes[self.where]

    def along(self, u: np.ndarray) -> "MonotoneSum":
        """The same sum, with `MonotoneTerm.along` applied to each term."""
        finer = copy(self)
        with collective_errors(self.cells.comm):
            finer.terms = [t.along(u[rows]) for t, rows in zip(self.terms, self.rows, strict=True)]
        return finer

    def values(self, u: np.ndarray, change: np.ndarray | None = None) -> np.ndarray:
        """(terms, where, modes): each b(u) + ∂b/∂u `change`, projected onto the degree of u."""
        values, degree = np.zeros((len(self.terms), *u.shape)), degree_of(self.dim, u.shape[1])
        with collective_errors(self.cells.comm), np.errstate(all="ignore"):
            for of_term, term, rows in zip(values, self.terms, self.rows, strict=True):
                value, slope = term(term.quadrature.evaluate(u[rows]))
                if change is not None:
                    value = value + slope * term.quadrature.evaluate(change[rows])
                of_term[rows] = term.quadrature.project(value, degree)
        return values

    def sample(self, u: np.ndarray, *, with_hidden: bool = True) -> "SampledTerms":
        """The terms and their slopes at the quadrature points, for the modes `u`."""
        values, slopes, hidden = [], [], np.zeros(len(u))
        with collective_errors(self.cells.comm), np.errstate(all="ignore"):
            for term, rows in zip(self.terms, self.rows, strict=True):
                value, slope = term(at_points := term.quadrature.evaluate(u[rows]))
                values.append(value)
                slopes.append(slope)
                if with_hidden:
                    hidden[rows] += term.hidden(at_points)
        return SampledTerms(self, values, slopes, hidden)

    def linearize(self, u: np.ndarray, *, with_matrices: bool = True) -> LinearizedTerms:
        """The terms linearized at u, and projected onto the degree of u."""
        sampled, degree = self.sample(u, with_hidden=False), degree_of(self.dim, u.shape[1])
        values, slopes = np.zeros((len(self.terms), *u.shape)), np.zeros((len(self.terms), len(u)))
        with np.errstate(all="ignore"):
            for number, (term, rows) in enumerate(zip(self.terms, self.rows, strict=True)):
                values[number, rows] = term.quadrature.project(sampled.values[number], degree)
                slopes[number, rows] = term.quadrature.mean(sampled.slopes[number]).clip(1e-300)
            matrices = sampled.matrices(degree) if with_matrices else []
        return LinearizedTerms(values, matrices, slopes, sampled.least)


@dataclass(frozen=True, eq=False)
class SampledTerms:
    """Each b and its slope s at the points of its quadrature. No method is collective.

    Attributes:
        hidden: (where,), the root mean square of what the points miss of the sum.
    """

    terms: MonotoneSum
    values: list[np.ndarray]
    slopes: list[np.ndarray]
    hidden: np.ndarray

    @cached_property
    def least(self) -> np.ndarray:
        """(where,), a lower bound on the sum of the slopes."""
        return self._sum([-term.quadrature.max(-s) for term, _, s in self._parts(self.slopes)])

    def with_chords(self) -> "SampledTerms":
        """The same samples, with each slope replaced by a lower bound for all chords from u."""
        return replace(self, slopes=[t.chord_share * s for t, _, s in self._parts(self.slopes)])

    def matrices(self, degree: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The `LinearizedTerms.matrices` for polynomials of this degree."""
        found, dim = [], self.terms.dim
        for term, rows, slope in self._parts(self.slopes):
            if term.is_uniform:
                found.append((rows, slope[:, :1, None] * np.eye(mode_count(dim, degree))))
            else:
                modes = term.quadrature.project(slope, 2 * degree)
                found.append((rows, np.tensordot(modes, _products(dim, degree), 1)))
        return found

    def matrix(self, degree: int) -> np.ndarray:
        """(where, modes, modes), the sum of the `matrices`."""
        return self._sum([matrices for _, matrices in self.matrices(degree)])

    def squares(self, v: np.ndarray) -> np.ndarray:
        """(where,), ∫ s v² for the modes of v."""
        parts = self._parts(self.slopes)
        means = [t.quadrature.mean(s * t.quadrature.evaluate(v[rows]) ** 2) for t, rows, s in parts]
        return self._sum(means) * self.terms.measures

    def expansion(self, degree: int, v: np.ndarray | None = None) -> Expansion:
        """The expansion of the sum of the b or, given the modes of `v`, of the sum of the s v."""
        modes, misses = [], []
        for term, rows, values in self._parts(self.values if v is None else self.slopes):
            values = values if v is None else values * term.quadrature.evaluate(v[rows])
            modes.append(term.quadrature.project(values, degree))
            missed = values - term.quadrature.evaluate(modes[-1])
            misses.append(np.sqrt(term.quadrature.mean(missed**2)))
        rms = self._sum(misses) + self.hidden * (v is None)
        return Expansion(self.terms.dim, self._sum(modes), rms, rms, self.terms.caveat)

    def _parts(self, arrays: list[np.ndarray]) -> Iterator[tuple[MonotoneTerm, np.ndarray, Any]]:
        return zip(self.terms.terms, self.terms.rows, arrays, strict=True)

    def _sum(self, arrays: list[np.ndarray]) -> np.ndarray:
        total = np.zeros((len(self.terms.where), *arrays[0].shape[1:]))
        for _, rows, part in self._parts(arrays):
            total[rows] += part
        return total


def _beyond_samples(
    function: PointFunction, subcells: SubcellQuadrature, modes: np.ndarray
) -> np.ndarray:
    """(m,), a bound on the energy of b outside the samples' range of u, or 0 if b is resolved."""
    u, (low, high) = subcells.evaluate(modes), subcells.ranges(modes)[..., None]
    least, most = u.min(axis=1, keepdims=True), u.max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        b = [function(np.broadcast_to(v, u.shape))[0] for v in (low, least, most, high)]
        within, missed = b[2] - b[1], np.zeros(u.shape)
        for rise, run in ((b[1] - b[0], least - low), (b[3] - b[2], high - most)):
            allowed = within * np.maximum(_STEEPER * run / (most - least), _NEGLIGIBLE)
            missed += np.where(rise > allowed + 1e-10 * np.abs(b[1]), rise * run, 0.0)
    # Differences of the size of round-off say nothing.
    missed = np.where(high - low > 1e-12 * np.abs(high), missed, 0.0)
    return np.nan_to_num(missed).max(axis=1).clip(0) * subcells.subcells.fractions


@cache
def _products(dim: int, degree: int) -> np.ndarray:
    """(modes of twice the degree, modes, modes), the means of products of three polynomials."""
    rule = quadrature(dim, 4 * degree)
    table = polynomials(degree, rule.points)
    return np.tensordot(rule.projector(2 * degree), table[:, :, None] * table[:, None], 1)
