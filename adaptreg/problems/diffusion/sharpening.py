"""Lower the gap by adding fields without divergence, which keeps the flux equilibrated.

Patch fluxes are poor where a steep law acts as a constraint, and where materials alternate around
a vertex. Nonlinear CG on the gap improves them, preconditioned by the patch problems.
"""

from collections.abc import Callable

import numpy as np

from adaptreg.common.mpi import global_max, global_sum
from adaptreg.equilibration.fluxes import PatchFluxes
from adaptreg.materials.linear import inverted
from adaptreg.materials.material_map import MaterialMap

_MAX_ITERATIONS = 30
# A step must take this share off the squared gap, or it is the last. The first gains the most.
_MIN_GAIN, _MIN_FIRST_GAIN = 0.03, 0.08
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

    def dot(slope: np.ndarray, field: np.ndarray) -> float:
        local = np.einsum("cmi,cmi,c", slope, field[:, : slope.shape[1]], cells.volumes)
        return 2 * global_sum(cells.comm, local)

    def gap_after(length: float) -> float:
        return materials.integral(materials.means(gradient, modes + length * search, degree))

    modes = patches.modes(coefficients)
    direction, search = np.zeros_like(coefficients), np.zeros_like(modes)
    last_slope, last_power = np.zeros_like(gradient), np.inf
    for count in range(_MAX_ITERATIONS):
        gap, (slope, hessian) = materials.derivatives(gradient, modes, degree)
        with np.errstate(all="ignore"):
            weights = inverted(hessian + _DAMPING * inverses)
        singular = ~np.isfinite(weights).all(axis=(1, 2))
        weights[singular] = tangents[singular]
        descent = patches.circulation(-slope @ weights, weights, globally=globally)
        descent *= 1.0 if globally else _DAMPED_SUM
        field = patches.modes(descent)
        power = dot(slope, field)
        if not power < 0:
            break
        # Polak and Ribière's formula.
        beta = max(0.0, (power - dot(last_slope, field)) / last_power)
        direction, search = descent + beta * direction, field + beta * search
        last_slope, last_power = slope, power
        length, lower = _parabolic_search(gap_after, gap, dot(slope, search))
        if length:
            coefficients, modes = coefficients + length * direction, modes + length * search
        if lower > (1 - (_MIN_GAIN if count else _MIN_FIRST_GAIN)) * gap:
            break
    return coefficients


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
