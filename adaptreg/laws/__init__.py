"""Constitutive laws A(g) = φ′(|g|) g/|g|, each given by its convex potential φ.

A law states φ in UFL or as a table, with its regularization. Its flux, its tangent and, unless it
has a closed form, its conjugate are derived from that.
"""

from adaptreg.laws._formulas import (
    Bingham,
    Exponential,
    Kink,
    Linear,
    MeanCurvature,
    Potential,
    Power,
)
from adaptreg.laws._tables import Tabulated

__all__ = [
    "Bingham",
    "Exponential",
    "Kink",
    "Linear",
    "MeanCurvature",
    "Potential",
    "Power",
    "Tabulated",
]
