"""The typical gradient of a law that has none of its own, so that ε can be relative to it."""

import numpy as np

from adaptreg.diffusion.materials import Nonlinear
from adaptreg.parallel import largest, total

_GRADIENTS = np.geomspace(1e-60, 1e60, 1201)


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
