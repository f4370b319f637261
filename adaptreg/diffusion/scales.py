"""The typical gradient of a law, which ε is relative to, and its steepest slope."""

import numpy as np

from adaptreg.diffusion.materials import Nonlinear
from adaptreg.parallel import largest, total

_GRADIENTS = np.geomspace(1e-60, 1e60, 1201)
# Multiples of the typical gradient. A law without one of its own may have no steepest slope.
_WIDE, _NEAR = np.geomspace(1e-6, 1e6, 2401), np.geomspace(0.25, 4.0, 41)
_MOST_PLACES = 256


def from_data(material: Nonlinear, load: float, drop: float) -> float:
    """The gradient that carries the total `load` out, or that spans a `drop` in u. Collective."""
    if material.law._scale is not None:
        return material.law._scale
    cells = material.cells
    surface, volume = (
        total(cells.comm, cells.areas(cells.exterior)),
        total(cells.comm, cells.volumes),
    )
    places = cells.mesh.geometry.x[cells.nodes[material.where[:1]]].mean(axis=1)
    slopes = material.pointwise.evaluate(_GRADIENTS, places)[1]
    # Beyond a yield stress, since anything below it is no scale at all.
    carried = [_GRADIENTS[np.argmax(own - own[0] >= load / surface)] for own in slopes if load > 0]
    return max(largest(cells.comm, carried), drop / volume ** (1 / cells.dim)) or 1.0


def steepest(material: Nonlinear, scale: float) -> float:
    """The largest φ″ and φ′(s)/s, for a law with this typical gradient. Collective."""
    cells, where = material.cells, material.where
    chosen = where[:: 1 + len(where) // _MOST_PLACES] if material.varies else where[:1]
    s = scale * (_NEAR if material.law._scale is None else _WIDE)
    places = cells.mesh.geometry.x[cells.nodes[chosen]].mean(axis=1)
    _, slopes, curvatures = material.pointwise.evaluate(s, places)
    values = np.fmax(slopes / s, curvatures)
    return largest(cells.comm, values[np.isfinite(values)]) or 1.0


def from_iterate(material: Nonlinear, gradient: np.ndarray, before: float) -> float:
    """The root mean square of the `gradient`, unless it vanishes. Collective."""
    if material.law._scale is not None:
        return before
    comm, own, volumes = (
        material.cells.comm,
        gradient[material.where],
        material.cells.volumes[material.where],
    )
    rms = (total(comm, np.einsum("cmi,cmi,c", own, own, volumes)) / total(comm, volumes)) ** 0.5
    return rms if 0 < rms < np.inf else before
