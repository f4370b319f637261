"""Enclose a quantity by the duality gaps of perturbed problems.

docs/intervals.md has the proofs. As there, v is the approximation with its flux σ_h, z_h is the
adjoint solution with its flux τ_h, and Γ is a squared bound on the energy error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any, global_max, global_sum
from adaptreg.equilibration.fluxes import ROUND_OFF
from adaptreg.estimators.bound import ErrorBound
from adaptreg.materials.probing import yield_stresses
from adaptreg.mesh.simplex import added
from adaptreg.quantities import integrals
from adaptreg.quantities.approximation import (
    Adjoint,
    Approximation,
    Certificate,
    OutputFunctional,
)
from adaptreg.quantities.integrals import CellIntegrals

# The number of perturbation sizes that are tried at most.
_TRIES = 5
# The search ends once the size is within this factor of the predicted optimum.
_NEAR_BEST = 1.6
# In one try the size grows by at most this factor. It shrinks by this factor if a gap is infinite.
_MAX_CHANGE = 30.0
_NO_FLUX = "the adjoint problem has no equilibrated flux"


class Interval(NamedTuple):
    """An interval around a `value`.

    Attributes:
        widths: (n,), each cell's share of half its width.
        order: The width falls like the energy error to this power.
        scale: What the quantity would be if nothing in it cancelled.
        roundoff: The part of half the width that no finer mesh reduces.
        caveat: Why it is not guaranteed, or "".
    """

    value: float
    lower: float
    upper: float
    widths: np.ndarray
    order: float
    scale: float
    roundoff: float
    caveat: str


def enclose_energy(approximation: Approximation) -> Interval:
    """The least energy, which lies between J(v) − Γ(v)/2 and J(v). Collective."""
    comm, found = approximation.space.cells.comm, approximation.certificate
    if approximation.terms is None:
        raise InputError("Energy: a problem whose diffusivity or drift depends on u has none.")
    if len(approximation.dirichlet.jumps()):
        raise InputError(f"Energy: {approximation.bound.caveat}.")
    gap = approximation.gap if found else approximation.bound
    values, errors = integrals.energy(approximation, 0.01 * gap.bound**2)
    if found:
        errors = errors + integrals.interpolation_errors(approximation, found.flux)
    roundoff = ROUND_OFF * global_sum(comm, np.abs(values)) + approximation.roundoff**2
    energy, margin = global_sum(comm, values), global_sum(comm, errors) + roundoff
    # Without convexity, the solution's energy may also be above that of v.
    lower, upper = energy - gap.bound**2 / 2, energy + gap.bound**2 / 2 * (not found)
    widths = gap.squares / 4 * (1 + (not found)) + errors
    caveat = gap.caveat or approximation.caveat
    ends = (lower + upper) / 2, lower - margin, upper + margin
    return Interval(*ends, widths, 2.0, gap.size**2, roundoff, caveat)


def enclose(approximation: Approximation, adjoint: Adjoint) -> Interval:
    """The interval for the adjoint's functional at the exact solution. Collective."""
    cells, terms, functional = approximation.space.cells, approximation.terms, adjoint.functional
    at_v = _functional_value(approximation, functional)
    is_linear, bound = terms is not None and terms.is_quadratic, approximation.bound
    residual = CellIntegrals(*np.zeros((2, cells.count)))
    if terms is not None:
        residual = integrals.residual(approximation, functional, adjoint.values)
    start, correction = (global_sum(cells.comm, part.values) for part in (at_v, residual))
    start, correction = start + functional.constant, correction + adjoint.residual
    errors, scale = at_v.errors + residual.errors + functional.errors, bound.size * adjoint.size
    roundoff = ROUND_OFF * (global_sum(cells.comm, np.abs(residual.values)) + scale)
    roundoff += approximation.roundoff * adjoint.size + 1e-14 * abs(start)
    roundoff += 1e-14 * functional.removed * global_max(cells.comm, np.abs(approximation.values))
    value, order = start + correction, 2.0
    if functional.lift is not None and functional.caveat:
        value -= _excess_outflow(approximation, functional)
    caveat = functional.caveat or approximation.caveat or _NO_FLUX * (adjoint.flux is None)
    if caveat or adjoint.flux is None:
        widths = np.sqrt(bound.squares * adjoint.squares)
        if not is_linear and bound.bound:
            # An estimate of the linearization error.
            rest = abs(correction) * (functional.lift is None) / bound.bound**2
            widths = widths + (rest + adjoint.size / (bound.size or bound.bound)) * bound.squares
        if functional.lift is not None:
            widths = widths + _in_rigid_zones(approximation, adjoint)
        below = above = global_sum(cells.comm, widths)
    else:
        errors = errors + integrals.interpolation_errors(approximation, adjoint.flux.coefficients)
        gaps = _PerturbedGaps(approximation, functional, adjoint, is_linear)
        (below, above), widths, caveat = gaps.search()
        if not is_linear:
            is_outflow, order = functional.lift is not None, 1.0
            center = _outflow(approximation, functional) if is_outflow else start
            scale = (
                bound.size * (below + above) / 2 / max(bound.bound, approximation.roundoff, 1e-300)
            )
            below, above = below + value - center, above + center - value
        # The middle is as accurate as the corrected value, and within half the width of the truth.
        if np.isfinite(middle := (above - below) / 2):
            value, below, above = value + middle, below + middle, above - middle
    margin = global_sum(cells.comm, errors) + roundoff
    ends = value, value - below - margin, value + above + margin
    caveat = caveat or functional.source.caveat
    return Interval(*ends, widths + errors, order, scale, roundoff, caveat)


def _functional_value(approximation: Approximation, functional: OutputFunctional) -> CellIntegrals:
    """Q(v), without the constant."""
    cells, modes = approximation.space.cells, approximation.modes
    values, errors = integrals.weighted(cells, functional.source, modes)
    if functional.is_mean:
        # The weights add up to 1 exactly, so their errors see only the variation of v.
        level = np.full((cells.count, 1), -global_sum(cells.comm, values))
        errors = 2 * integrals.weighted(cells, functional.source, added(modes, level)).errors
    drift = integrals.of_drift(approximation, functional.drift)
    return CellIntegrals.total(CellIntegrals(values, errors), -drift)


def _outflow(approximation: Approximation, functional: OutputFunctional) -> float:
    """The outflow of the equilibrated flux through the functional's sides."""
    found, sides = approximation.certificate, functional.sides
    assert found is not None
    cells = found.patches.cells
    return global_sum(
        cells.comm, found.patches.outflows(found.flux, sides)[:, 0] @ cells.areas(sides)
    )


def _excess_outflow(approximation: Approximation, functional: OutputFunctional) -> float:
    """The outflow that the `lift` counts in excess, where it cannot jump from 1 to 0."""
    assert functional.lift is not None
    space, sides = approximation.space, approximation.dirichlet.sides
    sides = sides[~np.isin(space.cells.split(sides)[0], approximation.dirichlet.cells)]
    dofs, tables = space.on_sides(sides)
    excess = functional.shifted((tables @ functional.lift[dofs][..., None])[..., 0], sides)
    means = integrals.inner(approximation.outflows(sides), excess)
    return global_sum(space.cells.comm, means @ space.cells.areas(sides))


def _in_rigid_zones(approximation: Approximation, adjoint: Adjoint) -> np.ndarray:
    """(n,), how far an outflow is undetermined, since any stress below the yield stress will do."""
    space, terms = approximation.space, approximation.terms
    strengths = np.zeros(space.cells.count)
    for material in terms.materials.nonlinear if terms else []:
        strengths[material.where] = yield_stresses(material) * space.cells.measures[material.where]
    gradients = approximation.gradient, space.gradients(adjoint.values)
    work, dual_work = (strengths * np.linalg.norm(g, axis=(1, 2)) for g in gradients)
    # A cell may be rigid if its plastic work is no more than its share of the error.
    return 2 * dual_work * (work <= approximation.bound.squares + approximation.roundoff**2)


class _PerturbedGaps:
    """The gaps of v + α z_h to σ_h + β τ_h, for the data with which that flux is equilibrated."""

    def __init__(
        self,
        approximation: Approximation,
        functional: OutputFunctional,
        adjoint: Adjoint,
        is_linear: bool,
    ) -> None:
        self._approximation, self._functional, self._adjoint = approximation, functional, adjoint
        self._is_linear, space = is_linear, approximation.space
        self._modes, self._gradient = space.modes(adjoint.values), space.gradients(adjoint.values)

    def search(self) -> tuple[list[float], np.ndarray, str]:
        """The distances from the center to both ends, the cells' shares, and a caveat."""
        approximation, adjoint = self._approximation, self._adjoint
        comm, bound = approximation.space.cells.comm, approximation.bound
        gap = approximation.gap if global_any(comm, len(approximation.lifting.where)) else bound
        error = max(gap.bound, approximation.roundoff)
        adjoint_error = max(global_sum(comm, adjoint.squares) ** 0.5, 1e-12 * adjoint.size)
        rate = adjoint_error if self._is_linear else np.hypot(adjoint.size, adjoint_error)
        if error == 0 or rate == 0:
            return [0.0, 0.0], 0 * gap.squares, gap.caveat
        distances, bounds = _least_distances(self._gap, error, error / rate)
        distances = [distance / (1 + self._is_linear) for distance in distances]
        shares = bounds[0].squares + bounds[1].squares
        if not (self._is_linear and np.isfinite(sum(distances))):
            # The norm of z_h is most of these gaps, and no finer mesh reduces it.
            shares = gap.squares / error**2 + adjoint.squares / rate**2
        total = global_sum(comm, shares) or 1.0
        with np.errstate(invalid="ignore"):
            widths = shares / total * sum(distances) / 2
        return distances, widths, bounds[0].caveat or bounds[1].caveat

    def _gap(self, size: float) -> ErrorBound:
        """The gap that bounds the quantity from above, or for a negative `size` from below."""
        approximation, functional, flux = self._approximation, self._functional, self._adjoint.flux
        assert approximation.certificate is not None
        assert flux is not None
        estimator, patches, coefficients, states = approximation.certificate
        alpha, beta = (0.0, size) if functional.lift is None else (-size, 0.0)
        alpha, beta = (size, size) if self._is_linear else (alpha, beta)
        if beta:
            estimator = estimator.perturbed(beta, flux.source, functional.drift)
        states = [
            state._replace(
                u=added(state.u, alpha * functional.restricted(state.terms, self._modes)),
                carried=np.array(
                    [added(t, beta * more) for t, more in zip(state.carried, carried, strict=True)]
                ),
            )
            for state, carried in zip(states, flux.carried, strict=True)
        ]
        moved = Certificate(estimator, patches, coefficients + beta * flux.coefficients, states)
        gradient = approximation.gradient + alpha * self._gradient
        return estimator.lifted_bound(gradient, moved.modes, approximation.lifting, states)


def _least_distances(
    gap: Callable[[float], ErrorBound], error: float, size: float
) -> tuple[list[float], list[ErrorBound]]:
    """For both signs, the least Γ(∓s)/2s found in a search from s = `size`, and its gap.

    If Γ is a parabola with Γ(0) = `error`², then at the best s the mean of both gaps is 2 `error`².
    """
    distances, low, high = [np.inf, np.inf], 0.0, np.inf
    best: list[ErrorBound] = []
    for _ in range(_TRIES):
        with np.errstate(all="ignore"):
            found = [gap(sign * size) for sign in (-1, 1)]
        squares, best = [b.bound**2 if b.bound < 1e150 else np.inf for b in found], best or found
        for side, square in enumerate(squares):
            if square / (2 * size) < distances[side]:
                distances[side], best[side] = square / (2 * size), found[side]
        excess = max(sum(squares) / 2 / error**2 - 1, _MAX_CHANGE**-2)
        if 1 / _NEAR_BEST < (factor := excess**-0.5 or 1 / _MAX_CHANGE) < _NEAR_BEST:
            break
        low, high = (size, high) if factor > 1 else (low, size)
        size = size * factor if low * 1.2 < size * factor < high / 1.2 else (low * high) ** 0.5
    return distances, best
