"""Sample a law for its gradient scale (the unit of ε), slopes, yield stress and convexity."""

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import (
    collective_errors,
    global_any,
    global_max,
    global_min_max,
    global_sum,
)
from adaptreg.materials.nonlinear import NonlinearMaterial
from adaptreg.mesh.geometry import describe_point

_GRADIENTS = np.geomspace(1e-60, 1e60, 1201)
# Multiples of the gradient scale. A law without a scale of its own may have no largest slope.
_WIDE, _NEAR = np.geomspace(1e-6, 1e6, 2401), np.geomspace(0.25, 4.0, 41)
# A law has a yield stress if its flux is the same at both of these gradients.
_NEAR_ZERO = np.array([1e-30, 1e-20])
_MAX_POINTS = 256
_TRIAL_GRADIENTS = np.geomspace(1e-10, 1e10, 8001)


def scale_from_data(material: NonlinearMaterial, load: float, drop: float) -> float:
    """A typical gradient, unless the law has a scale of its own. Collective.

    It is the larger of two: the gradient whose flux carries the total `load` through the boundary,
    and the one that changes u by `drop` across the domain.
    """
    if material.law._scale is not None:
        return material.law._scale
    cells = material.cells
    surface = global_sum(cells.comm, cells.vertex_measures(cells.surface).ravel())
    volume = global_sum(cells.comm, cells.volumes)
    coordinates = cells.midpoints(material.where[:1])
    slopes = material.compiled_law.evaluate(_GRADIENTS, coordinates)[1]
    # The flux counts from the yield stress, below which the gradient is 0.
    candidates = [
        _GRADIENTS[np.argmax(slope - slope[0] >= load / surface)] for slope in slopes if load > 0
    ]
    return max(global_max(cells.comm, candidates), drop / volume ** (1 / cells.dim)) or 1.0


def max_slope(material: NonlinearMaterial, scale: float) -> float:
    """The largest φ″ and φ′(s)/s, for a law with this gradient scale. Collective."""
    s = scale * (_NEAR if material.law._scale is None else _WIDE)
    _, slopes, curvatures = material.compiled_law.evaluate(s, _sample_points(material))
    values = np.fmax(slopes / s, curvatures)
    return global_max(material.cells.comm, values[np.isfinite(values)]) or 1.0


def flux_limit(material: NonlinearMaterial) -> float:
    """The largest flux of a law whose potential grows linearly, or else ∞. Collective."""
    x = _sample_points(material)
    lower, higher = material.compiled_law.evaluate(np.array([1e20, 1e30]), x)[1].T
    return global_min_max(material.cells.comm, higher[higher < 1.01 * lower])[0]


def has_yield_stress(material: NonlinearMaterial) -> bool:
    """Whether the law's flux does not tend to 0 with the gradient, somewhere. Collective."""
    x = _sample_points(material)
    lower, higher = material.compiled_law.evaluate(_NEAR_ZERO, x)[1].T
    return global_any(material.cells.comm, (lower > 0) & (lower > (1 - 1e-6) * higher))


def yield_stresses(material: NonlinearMaterial) -> np.ndarray:
    """The law's flux at a vanishing gradient, on each of its cells. Collective."""
    if not has_yield_stress(material):
        return np.zeros(len(material.where))
    x = material.cells.midpoints(material.where)
    return material.compiled_law.evaluate(_NEAR_ZERO[:1], x)[1][:, 0]


def scale_from_iterate(material: NonlinearMaterial, gradient: np.ndarray, before: float) -> float:
    """The root mean square of the `gradient`. Collective.

    The scale `before` is kept if the gradient vanishes, or if the law has a scale of its own.
    """
    if material.law._scale is not None:
        return before
    comm, modes = material.cells.comm, gradient[material.where]
    volumes = material.cells.volumes[material.where]
    square = global_sum(comm, np.einsum("cmi,cmi,c", modes, modes, volumes))
    rms = (square / global_sum(comm, volumes)) ** 0.5
    return rms if 0 < rms < np.inf else before


def check_convex(name: str, material: NonlinearMaterial, convexity: float) -> None:
    """Refuse a potential whose samples are not convex, or less so than claimed. Collective."""
    cells, varies = material.cells, material.varies
    coordinates, s = _sample_points(material), _TRIAL_GRADIENTS
    phi, slope, curvature = material.compiled_law.evaluate(s, coordinates)
    with np.errstate(invalid="ignore", over="ignore"), collective_errors(cells.comm):
        # The user's formula may cancel, so its round-off is that of its terms at s = 1.
        at_one = np.abs(slope[:, [len(s) // 2]])
        roundoff = 1e-9 * np.abs(slope) + 1e-13 * np.maximum(s, 0.01) * at_one
        rise, chord = np.diff(slope) + roundoff[:, 1:], np.diff(phi) / np.diff(s)
        allowance = 0.01 * slope[:, 1:] + 1e-14 * np.abs(phi[:, 1:]) / np.diff(s)
        jumps = np.abs(2 * chord - slope[:, 1:] - slope[:, :-1]) > rise + allowance
        overflow = np.maximum.accumulate(np.abs(np.nan_to_num(phi)) > 1e100, axis=1)[:, :-1]
        finite = np.isfinite(phi + slope)[:, :-1]
        faults = {
            "is not finite": ~finite & (s[:-1] <= 1),
            "is not convex: its slope falls": (rise < 0) | (curvature < -roundoff / s)[:, :-1],
            "is not convex in the gradient: it decreases": (slope < -roundoff)[:, :-1],
            "is not convex: it jumps": jumps & (s[:-1] > 1e-3),
            f"has a curvature below convexity={convexity:g}": rise < convexity * np.diff(s),
        }
        for fault, found in faults.items():
            for row, column in np.argwhere(found & ~overflow)[:1]:
                at = f" and x = {describe_point(coordinates[row, : cells.dim])}" if varies else ""
                raise InputError(f"{name}: phi {fault} near s = {s[column]:.3g}{at}.")


def _sample_points(material: NonlinearMaterial) -> np.ndarray:
    """The midpoints of at most `_MAX_POINTS` of its cells, or of one if the law is uniform."""
    where = material.where
    chosen = where[:: 1 + len(where) // _MAX_POINTS] if material.varies else where[:1]
    return material.cells.midpoints(chosen)
