"""An interval, a rectangle or a cuboid, with named sides."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from adaptreg.common.errors import InputError, check_count
from adaptreg.mesh.domain import Domain, cells_of, new_domain, parts_of
from adaptreg.mesh.parts import Selector

# The names at both ends of each axis, by dimension.
_NAMES = {
    1: [(0, "bottom", "top"), (0, "left", "right")],
    2: [(0, "left", "right"), (1, "bottom", "top")],
    3: [(0, "left", "right"), (1, "front", "back"), (2, "bottom", "top")],
}


def box(
    lower: Any,
    upper: Any,
    cells: Any,
    *,
    regions: Mapping[str, Selector] | None = None,
    axisymmetric: bool = False,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """A uniform simplex mesh of an interval, a rectangle or a cuboid, with named boundaries.

    The boundaries are "left" and "right" along the first axis, "bottom" and "top" along the last,
    and in three dimensions "front" and "back" along the second. The ends of an interval have both
    pairs of names.

    Args:
        lower: The corner with the least coordinates, as a number or as one to three numbers.
        upper: The opposite corner.
        cells: The number of divisions, as one count for all axes or as one for each axis.
        regions: For each region's name, a predicate. It gets the midpoints of the cells as a (3, n)
            array, and returns n booleans.
        axisymmetric: Whether the mesh is the section of a body of revolution, with the radius x[0].
            The body is then a cylinder or a tube.
        comm: The MPI communicator over which the mesh is distributed.

    Returns:
        The `Domain`.

    Note:
        Collective.
    """
    low, high = _corner(lower, "lower"), _corner(upper, "upper")
    if len(low) != len(high) or not (low < high).all():
        raise InputError(
            f"upper must exceed lower along each axis, but they are {upper} and {lower}."
        )
    dim = len(low)
    if np.ndim(cells) and len(cells) != dim:
        raise InputError(f"cells must be one count, or {dim} of them, not {cells!r}.")
    counts = [check_count("cells", n) for n in (cells if np.ndim(cells) else [cells] * dim)]
    if dim == 1:
        made = mesh.create_interval(comm, counts[0], [low[0], high[0]])
    else:
        made = (mesh.create_rectangle, mesh.create_box)[dim - 2](comm, [low, high], counts)
    domain = new_domain(made, regions=regions, axisymmetric=axisymmetric)
    arrays = cells_of(domain)
    normals = arrays.normals(arrays.exterior) / arrays.areas(arrays.exterior)[:, None]
    for axis, *names in _NAMES[dim]:
        for sign, name in zip((-1, 1), names, strict=True):
            parts_of(domain)[1][name] = arrays.exterior[sign * normals[:, axis] > 0.5]
    return domain


def _corner(given: Any, name: str) -> np.ndarray:
    try:
        corner = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        corner = np.zeros(0)
    if corner.ndim != 1 or len(corner) not in _NAMES or not np.isfinite(corner).all():
        raise InputError(f"{name} must be one to three finite coordinates, not {given!r}.")
    return corner
