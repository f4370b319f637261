"""How large a flux must be to carry the part of the data that polynomials miss."""

import numpy as np

from adaptreg.domain.cells import Cells
from adaptreg.domain.loads import Expansion

# The first zero of the Bessel function J₁, rounded down.
_BESSEL_ZERO = 3.8317


def poincare_factor(dim: int, exponents: np.ndarray | float = 2.0) -> np.ndarray:
    """C in min_c ‖v − c‖ ≤ C h ‖∇v‖ on a simplex of diameter h, in the norms of these exponents.

    Laugesen and Siudeja (2010) for triangles, Payne and Weinberger (1960) for convex cells, and
    Ferone, Nitsch and Trombetti (2012) for exponents other than 2.
    """
    return np.where(exponents == 2, 1 / (_BESSEL_ZERO if dim == 2 else np.pi), 0.5)


def missing_flux(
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
    owners = cells.split(sides)[0]
    c, p = factors[owners], exponents[owners]
    traces = (
        (c**p + p / cells.dim * c ** (p - 1)) ** (1 / p)
        * cells.areas(sides)
        / cells.volumes[owners]
    )
    np.add.at(sizes, owners, traces * inflow.remainder(degree, duals[owners]))
    return sizes * cells.diameters
