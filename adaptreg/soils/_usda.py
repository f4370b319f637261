"""The twelve USDA texture classes."""

from adaptreg.common.errors import check_choice
from adaptreg.fem.dates import SECONDS
from adaptreg.soils._formulas import VanGenuchten

# θ_r, θ_s, α in 1/cm, n, and k_s in cm/day: the means of Carsel and Parrish (1988).
_CLASSES = {
    "sand": (0.045, 0.43, 0.145, 2.68, 712.8),
    "loamy sand": (0.057, 0.41, 0.125, 2.28, 350.2),
    "sandy loam": (0.065, 0.41, 0.075, 1.89, 106.1),
    "loam": (0.078, 0.43, 0.036, 1.56, 24.96),
    "silt": (0.034, 0.46, 0.016, 1.37, 6.0),
    "silt loam": (0.067, 0.45, 0.02, 1.41, 10.8),
    "sandy clay loam": (0.1, 0.39, 0.059, 1.48, 31.44),
    "clay loam": (0.095, 0.41, 0.019, 1.31, 6.24),
    "silty clay loam": (0.089, 0.43, 0.01, 1.23, 1.68),
    "sandy clay": (0.1, 0.38, 0.027, 1.23, 2.88),
    "silty clay": (0.07, 0.36, 0.005, 1.09, 0.48),
    "clay": (0.068, 0.38, 0.008, 1.09, 4.8),
}
_CENTIMETRES = {"mm": 0.1, "cm": 1.0, "m": 100.0}


def usda(name: str, length: str = "cm", time: str = "day") -> VanGenuchten:
    """The mean soil of a USDA texture class, after Carsel and Parrish (1988).

    Args:
        name: The class, such as "sandy loam".
        length: The unit of heads and coordinates: "mm", "cm" or "m".
        time: The unit of time: "s", "min", "h", "day" or "year".
    """
    if isinstance(name, str) and (plain := name.strip().lower().replace("_", " ")) in _CLASSES:
        name = plain
    check_choice("usda: name", name, _CLASSES)
    check_choice("usda: length", length, _CENTIMETRES)
    check_choice("usda: time", time, SECONDS)
    (theta_r, theta_s, alpha, n, k_s), size = _CLASSES[name], _CENTIMETRES[length]
    return VanGenuchten(
        theta_r, theta_s, alpha * size, n, k_s * (SECONDS[time] / SECONDS["day"]) / size
    )
