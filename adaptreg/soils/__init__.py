"""Soils for `Richards`: how much water they hold and conduct at each pressure head h.

The water content is θ = θ_r + (θ_s − θ_r) S(h), with the effective saturation S. The hydraulic
conductivity is K = k_s κ(h), with the relative conductivity κ.
"""

from adaptreg.soils._curves import Curves
from adaptreg.soils._formulas import BrooksCorey, Gardner, Haverkamp, VanGenuchten
from adaptreg.soils._stress import Feddes
from adaptreg.soils._usda import usda

__all__ = ["BrooksCorey", "Curves", "Feddes", "Gardner", "Haverkamp", "VanGenuchten", "usda"]
