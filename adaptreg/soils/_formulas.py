"""Soils given by formulas."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BPoly

from adaptreg.common.errors import InputError, check_number
from adaptreg.soils._soil import Pair, Soil


@dataclass(frozen=True)
class VanGenuchten(Soil):
    """S = (1 + |αh|ⁿ)^−m and κ = Sˡ (1 − (1 − S^(1/m))^m)², with m = 1 − 1/n.

    This is van Genuchten's (1980) retention curve with Mualem's conductivity.

    Args:
        theta_r: The residual water content.
        theta_s: The saturated water content.
        alpha: α, an inverse length.
        n: The exponent n, above 1.
        k_s: The saturated conductivity.
        pore_connectivity: Mualem's exponent l.
    """

    theta_r: float
    theta_s: float
    alpha: float
    n: float
    k_s: Any
    _: KW_ONLY
    pore_connectivity: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("VanGenuchten: alpha", self.alpha, above=0)
        n = check_number("VanGenuchten: n", self.n, above=1)
        # Below this the conductivity would rise as the soil dries.
        least = -2 * n / (n - 1)
        check_number("VanGenuchten: pore_connectivity", self.pore_connectivity, above=least)

    @property
    def _length(self) -> float:
        return 1 / self.alpha

    def _unsaturated(self, suction: np.ndarray) -> Pair:
        # In logarithms, which keep their digits both next to saturation and far from it.
        m, power = 1 - 1 / self.n, self.n * np.log(self.alpha * suction)
        dryness = m * np.logaddexp(0, power)
        mualem = np.log(-np.expm1(-m * np.logaddexp(0, -power)))
        return np.exp(-dryness), np.exp(2 * mualem - self.pore_connectivity * dryness)

    def _suction(self, saturation: np.ndarray) -> np.ndarray:
        return np.expm1(-np.log(saturation) / (1 - 1 / self.n)) ** (1 / self.n) / self.alpha

    def _rounded(self, suction: np.ndarray, epsilon: float) -> tuple[float, Pair]:
        """κ becomes a parabola in S above 1 − ε (Rappaport 2024, equation 3.12).

        Unlike the printed one it ends at κ = 1, so that a saturated clay still conducts k_s.
        """
        saturation, conductivity = self._unsaturated(suction)
        m, start = 1 - 1 / self.n, 1 - epsilon
        empty = -np.expm1(np.log1p(-epsilon) / m)
        value = start**self.pore_connectivity * (1 - empty**m) ** 2
        growth = self.pore_connectivity + 2 * empty ** (m - 1) * (1 - empty) / (1 - empty**m)
        rise, share = epsilon * value * growth / start, (saturation - start) / epsilon
        parabola = value + rise * share + (1 - value - rise) * share**2
        return 0.0, (saturation, np.where(share > 0, parabola, conductivity))


@dataclass(frozen=True)
class BrooksCorey(Soil):
    """S = (h/entry_head)^−λ and κ = S^(3 + 2/λ) (Brooks and Corey 1964).

    Args:
        theta_r: The residual water content.
        theta_s: The saturated water content.
        entry_head: The air-entry head, which is negative. Above it the soil is saturated.
        pore_index: The pore-size distribution index λ.
        k_s: The saturated conductivity.
    """

    theta_r: float
    theta_s: float
    entry_head: float
    pore_index: float
    k_s: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_number("BrooksCorey: entry_head", self.entry_head) >= 0:
            raise InputError(
                f"BrooksCorey: entry_head must be negative, not {self.entry_head:g}. It is the "
                "pressure head at which air enters, which is minus the suction."
            )
        check_number("BrooksCorey: pore_index", self.pore_index, above=0)

    @property
    def _entry_head(self) -> float:
        return self.entry_head

    @property
    def _length(self) -> float:
        return -self.entry_head

    def _unsaturated(self, suction: np.ndarray) -> Pair:
        saturation = (1 + suction / self._length) ** -self.pore_index
        return saturation, saturation ** (3 + 2 / self.pore_index)

    def _rounded(self, suction: np.ndarray, epsilon: float) -> tuple[float, Pair]:
        """S becomes a C² quintic within ε|entry_head| of its kink (Rappaport 2024, eq. 3.11)."""
        index, end = self.pore_index, 1 + epsilon
        slopes = np.array([1, -index / end, index * (index + 1) / end**2]) * end**-index
        quintic = BPoly.from_derivatives([-epsilon, epsilon], [[1, 0, 0], slopes])
        beyond = suction / self._length - epsilon
        saturation = np.where(beyond < epsilon, quintic(beyond), (1 + beyond) ** -index)
        return self.entry_head * (1 - epsilon), (saturation, saturation ** (3 + 2 / index))


@dataclass(frozen=True)
class Gardner(Soil):
    """S = κ = exp(αh) (Gardner 1958).

    Args:
        theta_r: The residual water content.
        theta_s: The saturated water content.
        alpha: α, an inverse length.
        k_s: The saturated conductivity.
    """

    theta_r: float
    theta_s: float
    alpha: float
    k_s: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("Gardner: alpha", self.alpha, above=0)

    @property
    def _length(self) -> float:
        return 1 / self.alpha

    def _unsaturated(self, suction: np.ndarray) -> Pair:
        return np.exp(-self.alpha * suction), np.exp(-self.alpha * suction)


@dataclass(frozen=True)
class Haverkamp(Soil):
    """S = a/(a + |h|^β) and κ = b/(b + |h|^γ) (Haverkamp et al. 1977).

    Args:
        theta_r: The residual water content.
        theta_s: The saturated water content.
        a: The constant in S, in the unit of the head to the power β.
        beta: The exponent β.
        b: The constant in κ, in the unit of the head to the power γ.
        gamma: The exponent γ.
        k_s: The saturated conductivity.
    """

    theta_r: float
    theta_s: float
    a: float
    beta: float
    b: float
    gamma: float
    k_s: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("a", "beta", "b", "gamma"):
            check_number(f"Haverkamp: {name}", getattr(self, name), above=0)

    @property
    def _length(self) -> float:
        return self.a ** (1 / self.beta)

    def _unsaturated(self, suction: np.ndarray) -> Pair:
        return self.a / (self.a + suction**self.beta), self.b / (self.b + suction**self.gamma)
