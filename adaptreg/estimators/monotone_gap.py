"""The duality gap of monotone terms: Robin conditions and reactions.

Where the exact term is b(u), the equilibrated flux balances a polynomial t. The gap is the Bregman
distance from u to a function z for which b(z) has the mean of t. The remainder b(z) − t counts as
data oscillation. docs/robin.md, §2 and §3, has the proof.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.common.roots import increasing_roots
from adaptreg.equilibration.fluxes import PatchFluxes
from adaptreg.estimators.oscillation import oscillation_factors
from adaptreg.fem.expansions import LoadModes
from adaptreg.fem.monotone_terms import LinearizedTerms, MonotoneSum, MonotoneTerm
from adaptreg.materials.material_map import MaterialMap
from adaptreg.mesh.simplex import padded

# In the choice of z the squared oscillation has this weight, since it also multiplies the gap.
_OSCILLATION_WEIGHT = 10.0
# Any z is valid, so the search for the best one may be cut short.
_POINT_ITERATIONS = 40
# An upper sum with so many steps exceeds a quadratic's Bregman distance by an eighth.
_STEPS = 8


class TermState(NamedTuple):
    """Some `terms` at a function and at a flux, by modes on their cells or sides.

    Attributes:
        u: (where, modes), the function.
        carried: (terms, where, modes), the t of each term.
        conductivities: (where,), about the least slope of the law. They affect sharpness only.
    """

    terms: MonotoneSum
    u: np.ndarray
    carried: np.ndarray
    conductivities: np.ndarray

    def moved(self, change: np.ndarray) -> "TermState":
        """The same after adding a function with these modes on all cells."""
        change = self.terms.restricted(change)
        size = max(change.shape[1], self.u.shape[1])
        return self._replace(u=padded(self.u, size) + padded(change, size))

    @property
    def conductances(self) -> np.ndarray:
        """(where,), the slope of b at which a misfit adds as much to the gap as to oscillation."""
        cells, terms = self.terms.cells, self.terms
        factors = oscillation_factors(cells, terms.where, 2.0, on_sides=terms.on_sides)
        costs = _OSCILLATION_WEIGHT * factors**2 * cells.volumes[terms.cell_indices]
        return self.conductivities * terms.measures / costs


def with_outflow_of(
    state: TermState,
    linearized: LinearizedTerms,
    patches: PatchFluxes,
    flux: np.ndarray,
    loads: LoadModes | None = None,
) -> TermState:
    """The `state` of Robin terms, with the outflow of a `flux` beyond its `loads` added to t."""
    sides, carried = state.terms.where, state.carried
    is_changed, axis = np.isin(sides, patches.outlets), patches.cells.mapping.axis
    rows = np.flatnonzero(is_changed if axis is None else is_changed | axis.are_near(sides))
    excess = patches.outflows(flux, sides[rows])
    if loads is not None:
        excess += padded(loads[2][np.searchsorted(loads[1], sides[rows])], excess.shape[1])
    total = padded(carried.sum(axis=0), excess.shape[1])
    total[rows] += excess
    return state._replace(carried=linearized.with_total(carried, total))


def least_conductivities(
    materials: MaterialMap, tangents: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The `conductivities` of a `TermState` on these `cells`, given the mean `tangents` of all."""
    least = np.nan_to_num(np.einsum("cii->ci", tangents[cells]).min(axis=1)).clip(1e-100, 1e100)
    # The oscillation term uses the law's least slope, which may be far below the tangent.
    return least * np.where(materials.is_linear_on(cells), 1.0, 0.01)


class TermGaps(NamedTuple):
    """On each cell: twice the gap of the terms, and the size of a flux for their remainders."""

    squares: np.ndarray
    oscillation: np.ndarray


def monotone_gaps(states: list[TermState], exponents: np.ndarray) -> TermGaps:
    """The sums over all `states`, for cells with norms of these `exponents`. Collective."""
    cells = states[0].terms.cells
    found = TermGaps(*np.zeros((2, cells.count)))
    with collective_errors(cells.comm), np.errstate(all="ignore"):
        for state in states:
            terms, conductances = state.terms, state.conductances
            for term, rows, carried in zip(terms.terms, terms.rows, state.carried, strict=True):
                u = state.u[rows]
                gap, rms, peak = _gap(term.along(u), u, carried[rows], conductances[rows])
                adjacent = terms.cell_indices[rows]
                np.add.at(found.squares, adjacent, 2 * gap * terms.measures[rows])
                if rms.any():
                    e = exponents[adjacent]
                    factors = oscillation_factors(cells, term.where, e, on_sides=terms.on_sides)
                    share = np.minimum(1.0, 2 * (e - 1) / e)
                    np.add.at(
                        found.oscillation, adjacent, factors * rms**share * peak ** (1 - share)
                    )
    return found


def _gap(
    term: MonotoneTerm, u_modes: np.ndarray, t_modes: np.ndarray, conductances: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By cell or side: the mean gap, and the root mean square and the peak of the remainder.

    z solves b(z) − t + k (z − u) = 0 at each point, for the `penalty` k, and is then shifted until
    b(z) has the mean of t. The gap is infinite where no shift achieves that.
    """
    subcells, owners = term.quadrature, term.quadrature.owners
    u, t = subcells.evaluate(u_modes), subcells.evaluate(t_modes)
    value, slope = term(u)
    # For a uniform term, b(z) = t has a polynomial solution, so only a zero slope needs a penalty.
    penalty = conductances[owners, None] * (slope == 0 if term.is_uniform else 1.0)

    def roundoff(z: np.ndarray, value: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return 1e-13 * (np.abs(value) + np.abs(t)) + 1e-14 * slope * (np.abs(z) + np.abs(u))

    def at_points(change: np.ndarray) -> tuple[np.ndarray, ...]:
        value, slope = term(z := u + change)
        return value - t + penalty * change, slope + penalty, roundoff(z, value, slope)

    def in_the_mean(shift: np.ndarray) -> tuple[np.ndarray, ...]:
        value, slope = term(z := near + shift[owners, None] * direction)
        return tuple(map(subcells.mean, (value - t, slope * direction, roundoff(z, value, slope))))

    steps = np.nan_to_num(np.abs(value - t) / (slope + penalty), posinf=0.0)
    near = u + increasing_roots(at_points, steps, 1 if term.is_linear else _POINT_ITERATIONS)[0]
    near = np.where(np.isfinite(term(near)[0]), near, u)
    direction = np.nan_to_num(1 / (term(near)[1] + penalty), posinf=0.0)
    shift = increasing_roots(in_the_mean, subcells.mean(np.abs(value - t)))[0]
    at_z, slope = term(z := near + shift[owners, None] * direction)
    remainder, noise = at_z - t, roundoff(z, at_z, slope)
    is_balanced = np.abs(subcells.mean(remainder)) <= 100 * subcells.mean(noise)
    # Round-off in b(z) is that of a change of z, whose own gap is added.
    remainder = np.where(np.abs(remainder) > 4 * subcells.max(noise)[owners, None], remainder, 0.0)
    gap = subcells.mean(_bregman(term, u, z, at_z, slope) + slope * (1e-14 * z) ** 2)
    hidden, least = term.hidden(z), -term.chord_share * subcells.max(-slope)
    is_stiff = least > conductances
    gap = (np.sqrt(gap) + np.where(is_stiff, hidden / np.sqrt(2 * least), 0.0)) ** 2
    rms, peak = np.sqrt(subcells.mean(remainder**2)), subcells.max(np.abs(remainder))
    is_finite = is_balanced & np.isfinite(gap + peak)
    rms, peak = (np.where(is_finite, norm + hidden * ~is_stiff, 0.0) for norm in (rms, peak))
    return np.where(is_finite, gap, np.inf), rms, peak


def _bregman(
    term: MonotoneTerm, u: np.ndarray, z: np.ndarray, at_z: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """The integral of b − b(z) from z to u, or an upper sum for it."""
    if term.is_linear:
        return slope * (u - z) ** 2 / 2
    rises = (term(z + (u - z) * step / _STEPS)[0] - at_z for step in range(1, _STEPS + 1))
    return sum(map(np.abs, rises)) * np.abs(u - z) / _STEPS
