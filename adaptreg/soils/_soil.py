"""What a soil has to state."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptreg.common.errors import InputError, check_number

Pair = tuple[np.ndarray, np.ndarray]


class Soil(ABC):
    """θ = θ_r + (θ_s − θ_r) S(h) and K = k_s κ(h), where S and κ rise from 0 to 1."""

    theta_r: float
    theta_s: float
    k_s: Any

    def __post_init__(self) -> None:
        name = type(self).__name__
        driest = check_number(f"{name}: theta_r", self.theta_r, at_least=0)
        wettest = check_number(f"{name}: theta_s", self.theta_s, above=0, at_most=1)
        if driest >= wettest:
            raise InputError(
                f"{name}: theta_r ({driest:g}) must be less than theta_s ({wettest:g}), since the "
                "residual water content lies below the saturated one."
            )
        if isinstance(self.k_s, int | float | np.number):
            check_number(f"{name}: k_s", self.k_s, above=0)

    def water_content(self, head: ArrayLike) -> np.ndarray:
        """θ at these pressure heads."""
        return self.theta_r + (self.theta_s - self.theta_r) * self._at(head)[0]

    def relative_conductivity(self, head: ArrayLike) -> np.ndarray:
        """K/k_s at these pressure heads."""
        return self._at(head)[1]

    def head(self, water_content: ArrayLike) -> np.ndarray:
        """The pressure heads at these water contents. At θ_s it is the air-entry head.

        Raises:
            InputError: Unless θ_r < θ ≤ θ_s.
        """
        theta = np.asarray(water_content, dtype=float)
        for wrong in theta[~((self.theta_r < theta) & (theta <= self.theta_s * (1 + 1e-12)))][:1]:
            hint = " Give it as a fraction, not in percent." if wrong > 1 else ""
            raise InputError(
                f"The water content must lie above theta_r = {self.theta_r:g} and at most at "
                f"theta_s = {self.theta_s:g}, not at {wrong:g}.{hint}"
            )
        saturation = ((theta - self.theta_r) / (self.theta_s - self.theta_r)).ravel()
        wanted, rows = np.unique(saturation, return_inverse=True)
        with np.errstate(all="ignore"):
            suctions = np.where(wanted < 1, self._suction(wanted.clip(max=1)), 0.0)
        return (self._entry_head - suctions[rows]).reshape(theta.shape)[()]

    def _suction(self, saturation: np.ndarray) -> np.ndarray:
        """The inverse of S, by bisection in the logarithm."""
        wet, dry = np.full((2, len(saturation)), [[-100.0], [600.0]])
        for _ in range(62):
            middle = (wet + dry) / 2
            is_wet = self._unsaturated(self._length * np.exp(middle))[0] > saturation
            wet, dry = np.where(is_wet, middle, wet), np.where(is_wet, dry, middle)
        return self._length * np.exp(wet)

    @property
    def _entry_head(self) -> float:
        """The air-entry head, above which the soil is saturated."""
        return 0.0

    @property
    @abstractmethod
    def _length(self) -> float:
        """A typical suction, at which the soil has begun to drain."""

    @abstractmethod
    def _unsaturated(self, suction: np.ndarray) -> Pair:
        """S and κ at heads this far below `_entry_head`."""

    def _rounded(self, suction: np.ndarray, epsilon: float) -> tuple[float, Pair]:
        """The entry head of the curves rounded off by ε, and S and κ this far below it."""
        return self._entry_head, self._unsaturated(suction)

    def _at(self, head: ArrayLike) -> Pair:
        suction = self._entry_head - np.asarray(head, dtype=float)
        with np.errstate(all="ignore"):
            curves = self._unsaturated(np.where(suction <= 0, self._length, suction).ravel())
        saturation, conductivity = (
            np.where(suction <= 0, 1.0, curve.reshape(suction.shape))[()] for curve in curves
        )
        return saturation, conductivity
