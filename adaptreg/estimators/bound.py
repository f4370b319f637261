"""What all estimators share: a bound's record, Dirichlet jumps, and data oscillation."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from adaptreg.common.mpi import global_max
from adaptreg.fem.projection import Expansion
from adaptreg.mesh.geometry import Cells, describe_point

# The first zero of the Bessel function J₁, rounded down.
_BESSEL_ZERO = 3.8317


@dataclass(frozen=True)
class ErrorBound:
    """A bound on the energy error of one function.

    Attributes:
        squares: (n,), each cell's share of the squared bound.
        bound: The root of their sum.
        gap: The bound without the data terms.
        data: What they add, in the sense bound² = gap² + data².
        size: √(2∫φ(|∇u|)).
        caveat: Why the bound is not guaranteed, or "".
    """

    squares: np.ndarray
    bound: float
    gap: float
    data: float
    size: float
    caveat: str


def describe_jump(jumps: np.ndarray, dim: int) -> str:
    """Why nothing is guaranteed if the Dirichlet values jump at these points, or ""."""
    if not len(jumps):
        return ""
    return (
        f"the Dirichlet values jump at {describe_point(jumps[0, :dim])}, so the energy is infinite"
    )


def away_from(jumps: np.ndarray, cells: Cells) -> np.ndarray:
    """Weights that fade toward the jumps, so that the rest can reach a tolerance. Collective."""
    distances = KDTree(jumps).query(cells.midpoints())[0]
    return np.minimum(1.0, distances / (0.25 * global_max(cells.comm, distances))) ** 2


def poincare_factor(dim: int, exponents: np.ndarray | float = 2.0) -> np.ndarray:
    """C in min_c ‖v − c‖ ≤ C h ‖∇v‖ on a simplex of diameter h, in the norms of these exponents.

    Laugesen and Siudeja (2010) for triangles, Payne and Weinberger (1960) for convex cells, and
    Ferone, Nitsch and Trombetti (2012) for exponents other than 2.
    """
    return np.where(exponents == 2, 1 / (_BESSEL_ZERO if dim == 2 else np.pi), 0.5)


def data_oscillation(
    cells: Cells,
    degree: int,
    exponents: np.ndarray,
    source: Expansion,
    sides: np.ndarray,
    inflow: Expansion,
) -> np.ndarray:
    """On each cell, the size of a field ρ that carries the data above `degree`.

    The size is (mean |ρ|^q)^(1/q), with q dual to the cell's exponent.
    """
    factors, duals = poincare_factor(cells.dim, exponents), exponents / (exponents - 1)
    sizes = factors * source.remainder(degree, duals)
    adjacent = cells.split(sides)[0]
    c, p = factors[adjacent], exponents[adjacent]
    traces = (
        (c**p + p / cells.dim * c ** (p - 1)) ** (1 / p)
        * cells.areas(sides)
        / cells.volumes[adjacent]
    )
    np.add.at(sizes, adjacent, traces * inflow.remainder(degree, duals[adjacent]))
    return sizes * cells.diameters
