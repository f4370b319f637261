"""Lower the gap by adding divergence-free fields, which keeps the flux equilibrated.

Patch fluxes are poor where a steep law acts as a constraint, and where materials alternate around
a vertex. Nonlinear CG on the gap improves them, preconditioned by the patch problems.
"""

from collections.abc import Callable

import numpy as np

from adaptreg.common.jit import for_each_chunk
from adaptreg.common.mpi import global_max, global_sum
from adaptreg.equilibration.fluxes import FluxModes, PatchFluxes
from adaptreg.fem.quadrature_fields import apply_tensors
from adaptreg.materials.material_map import MaterialMap
from adaptreg.mesh.small_matrices import inverted

_MAX_ITERATIONS = 30
# A step must take this share off the squared gap, or it is the last. The first gains the most.
_MIN_GAIN, _MIN_FIRST_GAIN = 0.01, 0.08
# Below this contrast in the tangent, patch fluxes are within a few percent of the best.
_MIN_CONTRAST = 2.0
# The share of the tangent's inverse that keeps the gap's Hessian definite in a rigid zone.
_DAMPING = 0.1
# The patches overlap, and the best step is usually this share of the sum of their fields.
_DAMPED_SUM = 0.55


def sharpen(
    materials: MaterialMap,
    patches: PatchFluxes,
    gradient: np.ndarray,
    coefficients: np.ndarray,
    tangents: np.ndarray,
    *,
    drift: np.ndarray | None = None,
    globally: bool = False,
) -> np.ndarray:
    """The coefficients of a flux with the same data and a smaller gap. Collective.

    Its steps come from the patches, or `globally` from one problem on the whole mesh.
    """
    cells, degree = materials.cells, 2 * patches.degree + 2
    with np.errstate(all="ignore"):
        inverses = inverted(tangents)
    top, inverse_top = (
        global_max(cells.comm, np.einsum("cii->c", t)) for t in (tangents, inverses)
    )
    if top * inverse_top < _MIN_CONTRAST * cells.dim**2 and not globally:
        return coefficients
    globally = globally or cells.is_stretched

    def gap_after(length: float) -> float:
        np.add(coefficients, np.multiply(direction, length, out=trial), out=trial)
        return materials.integral(
            materials.means(gradient, FluxModes(patches, trial, drift), degree)
        )

    direction, last_slope, last_power = np.zeros(0), np.zeros(0), np.inf
    for count in range(_MAX_ITERATIONS):
        gap, (slope, weights) = materials.derivatives(
            gradient, FluxModes(patches, coefficients, drift), degree
        )
        with np.errstate(all="ignore"):
            weights = inverted(weights + _DAMPING * inverses)
        singular = ~np.isfinite(np.einsum("cij->c", weights))
        weights[singular] = tangents[singular]
        descent = patches.solenoidal_part(_target(slope, weights), weights, globally=globally)
        descent *= 1.0 if globally else _DAMPED_SUM
        power, *last = _products(patches, descent, [slope, *[last_slope] * bool(count)])
        if not power < 0:
            break
        # Polak and Ribière's formula.
        along, beta = power, (power - sum(last)) / last_power
        if beta > 0:
            along += beta * _products(patches, direction, [slope])[0]
            descent += beta * direction
        direction, last_slope, last_power, trial = descent, slope, power, np.empty_like(descent)
        length, lower = _parabolic_search(gap_after, gap, along)
        if length:
            coefficients = np.add(coefficients, np.multiply(direction, length, trial), out=trial)
        if lower > (1 - (_MIN_GAIN if count else _MIN_FIRST_GAIN)) * gap:
            break
    return coefficients


def _target(slope: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Newton's step on the gap, without the constraint that it is divergence-free."""
    target = apply_tensors(weights[:, None], slope)
    return np.negative(target, out=target)


def _products(patches: PatchFluxes, field: np.ndarray, slopes: list[np.ndarray]) -> list[float]:
    """The derivatives of the squared gap along a `field`, for each of the gap's `slopes`."""
    cells, local = patches.cells, np.empty((len(slopes), patches.cells.count))

    def work(chunk: slice) -> None:
        modes = patches.modes_on(field, chunk)[:, : slopes[0].shape[1]]
        for products, slope in zip(local, slopes, strict=True):
            products[chunk] = np.einsum("cmi,cmi->c", slope[chunk], modes)

    for_each_chunk(work, cells.count)
    return [2 * global_sum(cells.comm, products @ cells.volumes) for products in local]


def _parabolic_search(
    value: Callable[[float], float], first: float, slope: float
) -> tuple[float, float]:
    """The best length found and its value, given the `first` value and `slope` at length 0."""
    best, length = (0.0, first), 1.0
    for _ in range(6 if slope < 0 else 0):
        found = value(length)
        if found < best[1]:
            best = length, found
        c = (found - first - slope * length) / length**2
        vertex = np.inf if c <= 0 else -slope / (2 * c) if c < np.inf else 0.0
        if best[0] and abs(vertex - length) < 0.25 * length:
            break
        length = min(max(vertex, 0.1 * length), 4 * length)
    return best
