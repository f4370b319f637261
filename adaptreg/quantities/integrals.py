"""Integrals of an approximation, by cell, with estimates of the error of their quadrature.

The width of an interval is a product of two errors, so a quadrature error that is harmless to the
energy bound may exceed it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, global_sum
from adaptreg.fem.expansions import Expansion, VectorExpansion
from adaptreg.fem.monotone_terms import MonotoneSum, MonotoneTerm
from adaptreg.materials.duality_gap import ENERGY
from adaptreg.materials.material_map import DIVISIONS, FEW_CELLS, MaterialMap
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import added, composite_quadrature, degree_of, mode_count, quadrature
from adaptreg.quantities.approximation import Approximation, OutputFunctional

# The largest value of a polynomial is taken as this many times its root mean square.
_PEAK = 2.0
# Gauss's rule in u is applied on ever more intervals, up to so many.
_MAX_INTERVALS = 256


class CellIntegrals(NamedTuple):
    """By cell, the `values` of an integral and bounds on their `errors`."""

    values: np.ndarray
    errors: np.ndarray

    @classmethod
    def total(cls, *parts: "CellIntegrals") -> "CellIntegrals":
        """The sum of the `parts`, with an allowance for its round-off."""
        values, errors = np.sum(parts, axis=0)
        return cls(values, errors + 1e-14 * np.abs([part.values for part in parts]).sum(axis=0))

    def __neg__(self) -> "CellIntegrals":
        return CellIntegrals(-self.values, self.errors)


def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of the product of two fields on each cell or side, from their modes."""
    size, indices = min(first.shape[1], second.shape[1]), "cmi"[: first.ndim]
    return np.einsum(f"{indices},{indices}->c", first[:, :size], second[:, :size])


def rms(modes: np.ndarray) -> np.ndarray:
    """The root mean square of a field on each cell or side."""
    return np.sqrt(inner(modes, modes))


def weighted(
    cells: Cells, datum: Expansion, modes: np.ndarray, sides: np.ndarray | None = None
) -> CellIntegrals:
    """∫ datum v for the `modes` of v, on all cells or on some `sides`."""
    errors = datum.rms * rms(modes[:, datum.modes.shape[1] :]) + _PEAK * datum.error * rms(modes)
    return _by_cell(cells, sides, inner(datum.modes, modes), errors)


def of_drift(
    approximation: Approximation, drift: VectorExpansion | None, test: np.ndarray | None = None
) -> CellIntegrals:
    """∫ drift·∇v, or the same for another function with the gradient `test`."""
    cells, (where, _, lift) = approximation.space.cells, approximation.lifting
    gradient, found = approximation.gradient if test is None else test, np.zeros((2, cells.count))
    for axis, part in enumerate(drift.components if drift else ()):
        found += weighted(cells, part, gradient[..., axis])
        if test is None:
            found[0, where] += inner(part.modes[where], lift[..., axis]) * cells.volumes[where]
            found[1, where] += part.rms[where] * rms(lift[..., axis]) * cells.volumes[where]
    return CellIntegrals(*found)


def _of_loads(
    approximation: Approximation, modes: np.ndarray, functional: OutputFunctional | None = None
) -> CellIntegrals:
    """∫ f z + ∫ g z for the `modes` of z, with z − 1 on the sides of an outflow."""
    cells, (source, sides, inflow) = approximation.space.cells, approximation.loads
    traces = cells.traces(modes[cells.split(sides)[0]], sides)
    traces = functional.shifted(traces, sides) if functional else traces
    return CellIntegrals.total(
        weighted(cells, source, modes), weighted(cells, inflow, traces, sides)
    )


def residual(
    approximation: Approximation, functional: OutputFunctional, values: np.ndarray
) -> CellIntegrals:
    """The residual of v, tested with the adjoint solution of these dof `values`. Collective."""
    assert approximation.terms is not None
    (materials, drift, sums), space = approximation.terms, approximation.space
    modes, test = space.modes(values), space.gradients(values)
    # A central difference of the potential is exact for a linear law.
    step = 1e-4 if materials.nonlinear else 1.0

    def derivatives(gradient: np.ndarray, where: np.ndarray | None, extra: int) -> np.ndarray:
        change = test if where is None else test[where]
        with np.errstate(all="ignore"):
            lengths = np.nan_to_num(step * rms(gradient) / rms(change), posinf=0.0)
            ends = (added(gradient, sign * lengths[:, None, None] * change) for sign in (1, -1))
            above, below = (_potentials(materials, end, where, extra) for end in ends)
            return np.where(lengths > 0, (above - below) / (2 * lengths), 0.0)

    parts = [_of_loads(approximation, modes, functional), -of_drift(approximation, drift, test)]
    parts.append(-_of_materials(approximation, materials, derivatives))
    for terms in sums:
        z = functional.restricted(terms, modes)
        parts.append(-_of_terms(approximation, terms, lambda term, at: (term(at)[0], 0.0), z))
    return CellIntegrals.total(*parts)


def energy(approximation: Approximation, accuracy: float) -> CellIntegrals:
    """J(v), with integrals in u to about this `accuracy`. Collective."""
    assert approximation.terms is not None
    (materials, drift, sums), cells = approximation.terms, approximation.space.cells
    density = accuracy / global_sum(cells.comm, cells.volumes)

    parts = [-_of_loads(approximation, approximation.modes), of_drift(approximation, drift)]
    parts.append(_of_materials(approximation, materials, partial(_potentials, materials)))
    for terms in sums:
        ones = np.ones((len(terms.where), 1))
        parts.append(
            _of_terms(
                approximation, terms, lambda term, at: _antiderivative(term, at, density), ones
            )
        )
    return CellIntegrals.total(*parts)


def interpolation_errors(approximation: Approximation, flux: np.ndarray) -> np.ndarray:
    """(n,), an estimate of ∫ |u_D − v| |`flux`·n| on the Dirichlet sides. Collective.

    The two highest degrees of the lifting serve as an estimate of its truncation error.
    """
    assert approximation.certificate is not None
    space, (where, lift, _) = approximation.space, approximation.lifting
    cells, sides = space.cells, approximation.dirichlet.sides
    misses = approximation.dirichlet.misses(space.degree)
    adjacent = cells.split(sides)[0]
    heights = np.zeros(len(sides)) if misses is None else misses[adjacent]
    rows = np.flatnonzero(np.isin(adjacent, where))
    traces = cells.traces(lift[np.searchsorted(where, adjacent[rows])], sides[rows])
    lower = mode_count(cells.dim - 1, max(degree_of(cells.dim, lift.shape[1]) - 2, 0))
    heights[rows] += rms(traces[:, lower:])
    sides, heights = sides[heights > 0], heights[heights > 0]
    products = heights * rms(approximation.certificate.patches.outflows(flux, sides))
    return _by_cell(cells, sides, products, products).errors


def _by_cell(
    cells: Cells, sides: np.ndarray | None, means: np.ndarray, errors: np.ndarray
) -> CellIntegrals:
    if sides is None:
        return CellIntegrals(means * cells.volumes, errors * cells.volumes)
    adjacent, areas = cells.split(sides)[0], cells.areas(sides)
    parts = (np.bincount(adjacent, part * areas, cells.count) for part in (means, errors))
    return CellIntegrals(*(part.astype(float) for part in parts))


def _potentials(
    materials: MaterialMap, gradient: np.ndarray, where: np.ndarray | None, extra: int
) -> np.ndarray:
    """The means of the potential, by a rule of twice the gradient's degree plus `extra`."""
    cells = materials.cells
    # Among few cells, the errors of two rules may well agree by chance.
    is_few = not materials.is_quadratic and global_sum(cells.comm, cells.count) <= FEW_CELLS
    degree = 2 * degree_of(cells.dim, gradient.shape[1]) + extra
    rule = composite_quadrature(cells.dim, degree, DIVISIONS[cells.dim] if is_few else 1)
    return materials.means(gradient, np.zeros_like(gradient[:, :1]), rule, where=where)[:, ENERGY]


def _of_materials(
    approximation: Approximation,
    materials: MaterialMap,
    means: Callable[[np.ndarray, np.ndarray | None, int], np.ndarray],
) -> CellIntegrals:
    """The integrals of a function of ∇v, whose `means` take the arguments of `_potentials`."""
    where, _, lift = approximation.lifting
    gradient, cells = approximation.gradient, materials.cells
    is_exact = not materials.varies and (not materials.nonlinear or approximation.space.degree == 1)
    by_rule = np.array([means(gradient, None, extra) for extra in ((0,) if is_exact else (10, 6))])
    found = np.array([by_rule[0], 2 * np.ptp(by_rule, axis=0)])
    if global_any(cells.comm, len(where)):
        extras = (0,) if materials.is_quadratic else (10, 6)
        by_rule = np.array([means(added(gradient[where], lift), where, k) for k in extras])
        found[:, where] = by_rule[0], 2 * np.ptp(by_rule, axis=0)
    # Subdivided cells have one rule only.
    for material in materials:
        if (subdivision := material.subdivision) is not None:
            subcells, rows = subdivision.quadrature, material.where[subdivision.quadrature.rows]
            ones = np.ones((*subcells.weights.shape, cells.dim))
            fluxes = material.subcell_flux(ones).sum(axis=2)
            errors = subcells.errors(fluxes, approximation.space.degree + 3, subdivision.misplaced)
            found[1, rows] += _PEAK * errors / subcells.mean(fluxes) * np.abs(found[0, rows])
    return _by_cell(cells, None, *found)


def _of_terms(
    approximation: Approximation,
    terms: MonotoneSum,
    function: Callable[[MonotoneTerm, np.ndarray], tuple[np.ndarray, np.ndarray | float]],
    test: np.ndarray,
) -> CellIntegrals:
    """∫ `function`(term, v) `test` for all `terms`. The function also gives its own error."""
    u = terms.restricted(approximation.modes)
    cells, found, terms = terms.cells, np.zeros((2, len(u))), terms.along(u)
    # The rules of the terms have at least twice this degree.
    degree = approximation.space.degree + (2 if terms.dim == 3 else 3)
    with collective_errors(cells.comm):
        for term, rows in zip(terms.terms, terms.rows, strict=True):
            subcells, at_points = term.quadrature, term.quadrature.evaluate(u[rows])
            values, errors = function(term, at_points)
            found[0, rows] += subcells.mean(values * subcells.evaluate(test[rows]))
            errors = subcells.mean(errors + 0 * values)
            if not term.is_uniform:
                errors += subcells.errors(values, degree, term.misplaced, term.hidden(at_points))
            found[1, rows] += _PEAK * errors * rms(test[rows])
    if terms.on_sides:
        return _by_cell(cells, terms.where, *found)
    everywhere = np.zeros((2, cells.count))
    everywhere[:, terms.where] = found
    return _by_cell(cells, None, *everywhere)


def _antiderivative(
    term: MonotoneTerm, u: np.ndarray, accuracy: float
) -> tuple[np.ndarray, np.ndarray | float]:
    """The integral of b in u, from 0 unless the term states its own, and its error."""
    if term.potential is not None:
        return term.potential(u), 0.0

    def on(intervals: int) -> np.ndarray:
        rule = composite_quadrature(1, 9, intervals) if intervals else quadrature(1, 5)
        pairs = zip(rule.points[:, 0], rule.weights, strict=True)
        return u * sum(weight * term(share * u)[0] for share, weight in pairs)

    last, now, intervals = on(0), on(1), 1
    while np.abs(now - last).max(initial=0) > accuracy and intervals < _MAX_INTERVALS:
        last, now = now, on(intervals := 4 * intervals)
    if not np.isfinite(now).all():
        raise InputError(
            f"Energy needs the integral of {term.name} from u = 0, but it is not finite on the way."
        )
    return now, np.abs(now - last)
