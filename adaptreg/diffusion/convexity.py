"""Look for a place where a user's potential is not convex."""

import numpy as np

from adaptreg.diffusion.materials import Nonlinear
from adaptreg.domain.cells import describe_point
from adaptreg.errors import InputError
from adaptreg.parallel import together

_GRADIENTS = np.geomspace(1e-10, 1e10, 8001)
_MOST_PLACES = 256


def check_convex(name: str, material: Nonlinear, convexity: float) -> None:
    """Refuse a potential whose samples are not convex, or less so than claimed. Collective."""
    cells, varies = material.cells, material.pointwise.varies
    chosen = (
        material.where[:: 1 + len(material.where) // _MOST_PLACES] if varies else material.where[:1]
    )
    places, s = cells.midpoints()[chosen], _GRADIENTS
    phi, slope, curvature = material.pointwise.evaluate(s, places)
    with np.errstate(invalid="ignore", over="ignore"), together(cells.comm):
        # The user's formula may cancel, so its round-off is that of its terms at s = 1.
        noise = 1e-9 * np.abs(slope) + 1e-13 * np.maximum(s, 0.01) * np.abs(slope[:, [len(s) // 2]])
        rise, chord = np.diff(slope) + noise[:, 1:], np.diff(phi) / np.diff(s)
        jumps = np.abs(2 * chord - slope[:, 1:] - slope[:, :-1]) > rise + 0.01 * slope[:, 1:]
        overflow = np.maximum.accumulate(np.abs(np.nan_to_num(phi)) > 1e100, axis=1)[:, :-1]
        finite = np.isfinite(phi + slope)[:, :-1]
        faults = {
            "is not finite": ~finite & (s[:-1] <= 1),
            "is not convex: its slope falls": (rise < 0) | (curvature < -noise / s)[:, :-1],
            "is not convex in the gradient: it decreases": (slope < -noise)[:, :-1],
            "is not convex: it jumps": jumps & (s[:-1] > 1e-3),
            f"has a curvature below convexity={convexity:g}": rise < convexity * np.diff(s),
        }
        for fault, found in faults.items():
            for row, column in np.argwhere(found & ~overflow)[:1]:
                at = f" and x = {describe_point(places[row, : cells.dim])}" if varies else ""
                raise InputError(f"{name}: phi {fault} near s = {s[column]:.3g}{at}.")
