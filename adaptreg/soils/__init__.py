"""Soils for `Richards`: how much water they hold and conduct at each pressure head."""

from adaptreg.soils._curves import Curves
from adaptreg.soils._formulas import BrooksCorey, Gardner, Haverkamp, VanGenuchten
from adaptreg.soils._stress import Feddes
from adaptreg.soils._usda import usda

__all__ = ["BrooksCorey", "Curves", "Feddes", "Gardner", "Haverkamp", "VanGenuchten", "usda"]
