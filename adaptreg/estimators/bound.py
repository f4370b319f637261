"""The record of an error bound, and the terms for Dirichlet values that are not resolved."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from adaptreg.common.mpi import global_max, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.mesh.geometry import Cells, describe_point

# A bound is guaranteed only while the estimate for missed Dirichlet values is below this share.
_MAX_ESTIMATED_SHARE = 1e-3


@dataclass(frozen=True)
class ErrorBound:
    """A bound on the error of one function.

    Attributes:
        squares: (n,), each cell's share of the squared bound.
        bound: The square root of their sum over all ranks.
        gap: The bound without the data terms.
        data: What the data terms add: bound² = gap² + data².
        size: The size of the function, which `rtol` is relative to.
        caveat: Why the bound is not guaranteed, or "".
    """

    squares: np.ndarray
    bound: float
    gap: float
    data: float
    size: float
    caveat: str

    def components(self, **others: Any) -> ErrorComponents:
        """This bound together with the `others` of the `ErrorComponents`."""
        shared = {name: getattr(self, name) for name in ("bound", "gap", "data", "size")}
        return ErrorComponents(**others | shared)


class DirichletJumps:
    """The treatment of Dirichlet values that jump, which makes the energy infinite.

    Args:
        cells: The mesh.
        points: Where the values jump.
        exponents: The power of the gradient in each cell's energy.

    Attributes:
        caveat: Why nothing is guaranteed, or "" if there is no jump.
        weights: Factors for the squared indicators and the squared size of the solution. They
            vanish at the jumps, so that the rest of the domain can reach a tolerance.

    Note:
        Collective.
    """

    def __init__(
        self, cells: Cells, points: np.ndarray, exponents: np.ndarray | float = 2.0
    ) -> None:
        self.caveat = ""
        self.weights: np.ndarray | float = 1.0
        if len(points):
            point = describe_point(points[0, : cells.dim])
            self.caveat = f"the Dirichlet values jump at {point}, so the energy is infinite"
            distances = KDTree(points).query(cells.midpoints())[0]
            radius = 0.25 * global_max(cells.comm, distances)
            self.weights = np.minimum(1.0, distances / radius) ** np.maximum(exponents, 2.0)


def miss_energies(cells: Cells, misses: np.ndarray) -> np.ndarray:
    """(n,), an estimate of ∫|∇w|² for a lifting w of unresolved features of the Dirichlet values.

    `misses` are their heights, from `DirichletBoundary.misses`. In two dimensions the harmonic
    extension of a Gaussian peak has about its squared height as energy, at any width. This takes
    four times that.
    """
    return 4 * misses**2 * cells.diameters ** (cells.dim - 2)


def miss_caveat(cells: Cells, estimated: np.ndarray, total: float) -> str:
    """A caveat if the `estimated` terms are a notable part of a squared bound `total`, or ""."""
    if global_sum(cells.comm, estimated) <= _MAX_ESTIMATED_SHARE * total:
        return ""
    worst = cells.midpoints(estimated == global_max(cells.comm, estimated))[:1, : cells.dim]
    point = describe_point(np.vstack([*cells.comm.allgather(worst), np.zeros(cells.dim)])[0])
    return f"the Dirichlet values have a feature near {point} that the mesh does not resolve"
