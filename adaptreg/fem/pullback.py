"""Pull expanded data back to the straight cells: a source, an inflow or a drift."""

import numpy as np

from adaptreg.common.jit import chunks
from adaptreg.common.mpi import global_any
from adaptreg.fem.expansions import EXTRA_DEGREES, Expansion, VectorExpansion
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import Rule, barycentric, padded, polynomials, quadrature

# A varying weight moves part of a remainder into lower degrees. That part gets this factor.
_SPILL = 3.0


def as_density(
    cells: Cells, datum: Expansion, degree: int, sides: np.ndarray | None = None
) -> Expansion:
    """The `datum` times the weight of all cells or of `sides`, for u of a `degree`. Collective."""
    mapping, dim = cells.mapping, datum.dim
    if not mapping or not global_any(cells.comm, datum.modes.any() or datum.peak.any()):
        return datum
    where = np.arange(cells.count) if sides is None else sides
    rows = np.flatnonzero(mapping.is_mapped[where if sides is None else cells.split(sides)[0]])
    # The stretch of a curved side is no polynomial.
    is_root = sides is not None and mapping.degree > 1
    highest, rule = _resolution(datum, degree, np.inf if is_root else mapping.weight_degree)
    hats, table = barycentric(rule.points), polynomials(highest, rule.points)
    rms, peak, error = (
        np.zeros(len(where)) + part for part in (datum.rms, datum.peak, datum.error)
    )
    if datum.degree == 0 and sides is None and highest == mapping.weight_degree and not peak.any():
        # On nearly straight cells the higher modes are too small to be worth a richer flux.
        is_bent = mapping.axis is not None or global_any(cells.comm, mapping.is_strongly_curved)
        modes, rms, peak = mapping.times_weight(datum.modes, highest if is_bent else degree)
        return Expansion(dim, modes, rms, peak, datum.caveat)
    modes = padded(datum.modes, table.shape[1])
    smooth = rule.projector(EXTRA_DEGREES).T @ polynomials(EXTRA_DEGREES, rule.points).T
    for some in (rows[chunk] for chunk in chunks(len(rows), 1 + 2**16 // len(hats))):
        weights = cells.weights(where[some], hats, on_sides=sides is not None)
        modes[some], left, most = _fitted(weights * (modes[some] @ table.T), rule, table)
        mean, largest = weights @ rule.weights, weights.max(axis=1)
        spill = _SPILL * np.abs(weights - mean[:, None]).max(axis=1)
        error[some] *= largest
        error[some] += rms[some] * np.abs(weights - weights @ smooth).max(axis=1)
        rms[some] = left + (mean + spill) * rms[some]
        peak[some] = most + (mean + spill) * peak[some]
    return Expansion(dim, modes, rms, peak, datum.caveat, error)


def as_flux(cells: Cells, drift: VectorExpansion, degree: int) -> VectorExpansion:
    """The Piola pullback of a `drift`. Near an axis, the modes and the tails keep the factor r."""
    mapping, dim, axis = cells.mapping, cells.dim, cells.mapping.axis
    if not mapping:
        return drift
    highest, rule = _resolution(drift, degree, mapping.weight_degree if axis is None else np.inf)
    hats, table = barycentric(rule.points), polynomials(highest, rule.points)
    modes, rows = padded(drift.modes, table.shape[1]), np.flatnonzero(mapping.is_mapped)
    tails = np.zeros((3, cells.count, dim))
    for number, part in enumerate(drift.components):
        for row, tail in enumerate((part.rms, part.peak, part.error)):
            tails[row, :, number] = tail
    for some in (rows[chunk] for chunk in chunks(len(rows), 1 + 2**15 // len(hats))):
        at = mapping.at(some, hats)
        values, factors = at.pulled_flux(table @ modes[some]), np.abs(at.cofactors)
        found = [
            weighted_fit(cells, some, values[..., i], rule, degree, highest) for i in range(dim)
        ]
        if axis is not None:
            radii = axis.at(some, rule.points) / axis.radii[some].max(axis=1, keepdims=True)
            factors /= np.where(axis.is_near[some, None], radii, 1.0)[..., None, None]
        tails[:, some] = np.einsum("mij,kmj->kmi", factors.max(axis=1), tails[:, some])
        modes[some], left, most = (np.stack(parts, axis=-1) for parts in zip(*found, strict=True))
        tails[:2, some] += left, most
    rms, peak, error = tails.transpose(0, 2, 1)
    parts = [
        Expansion(dim, modes[..., i], rms[i], peak[i], drift.caveat, error[i]) for i in range(dim)
    ]
    return VectorExpansion(modes, parts)


def weighted_fit(
    cells: Cells, where: np.ndarray, values: np.ndarray, rule: Rule, degree: int, highest: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The modes of `values` (where, q) up to the `highest` degree, and the rest's rms and peak.

    Near an axis the values must have the factor r. The modes are then those of r times a
    polynomial of the lower `degree`, and the remainder is scaled by (max r)/r.
    """
    modes, rms, peak = _fitted(values, rule, polynomials(highest, rule.points))
    axis = cells.mapping.axis
    if axis is not None and len(near := np.flatnonzero(axis.is_near[where])):
        quotients = values[near] / axis.at(where[near], rule.points)
        lower, *tails = _fitted(quotients, rule, polynomials(degree, rule.points))
        modes[near] = padded(axis.times_radius(lower, where[near], degree), modes.shape[1])
        rms[near], peak[near] = tails * axis.radii[where[near]].max(axis=1)
    return modes, rms, peak


def _resolution(datum: Expansion | VectorExpansion, degree: int, added: float) -> tuple[int, Rule]:
    highest = int(max(datum.degree, min(datum.degree + added, degree + EXTRA_DEGREES)))
    dim = datum.dim if isinstance(datum, Expansion) else len(datum.components)
    return highest, quadrature(dim, 2 * max(highest, EXTRA_DEGREES) + 4)


def _fitted(
    values: np.ndarray, rule: Rule, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    modes = values * rule.weights @ table
    missed = np.abs(values - modes @ table.T)
    # What is left of a polynomial is round-off.
    missed *= missed.max(axis=1, keepdims=True) > 1e-12 * np.abs(values).max(axis=1, keepdims=True)
    return modes, np.sqrt(missed**2 @ rule.weights), missed.max(axis=1)
