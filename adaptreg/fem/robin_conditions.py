"""The inflows that depend on u: convection and radiation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True, eq=False)
class RobinCondition(ABC):
    """An inflow from a `coefficient`, which is not negative, and an `ambient` value."""

    coefficient: Any
    ambient: Any
    # A lower bound on the slope of any chord of the outflow from u, over its slope at u.
    _chord_share: ClassVar[float] = 0.0
    # Whether u is an absolute temperature, and so is not negative.
    _is_absolute: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def _outflow(
        u: np.ndarray, c: np.ndarray, ambient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The negative inflow, which must not fall as u rises, and its derivative in u."""

    @staticmethod
    @abstractmethod
    def _potential(u: np.ndarray, c: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        """Its term in the energy, whose derivative is the outflow."""


class Convection(RobinCondition):
    """The inflow coefficient × (ambient − u), for the `robin` argument of a problem.

    Both arguments are data, like a `source`. For `evolve` they may depend on time.

    Args:
        coefficient: The heat transfer coefficient, or the conductance of a leaky bed. It must not
            be negative.
        ambient: The temperature or the head outside the domain.
    """

    _chord_share = 1.0

    @staticmethod
    def _outflow(
        u: np.ndarray, c: np.ndarray, ambient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return c * (u - ambient), c

    @staticmethod
    def _potential(u: np.ndarray, c: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return c * (u - ambient) ** 2 / 2


class Radiation(RobinCondition):
    """The inflow coefficient × (ambient⁴ − u⁴), for the `robin` argument of a problem.

    All temperatures of the problem must be absolute, such as kelvins. Both arguments are data, like
    a `source`. For `evolve` they may depend on time.

    Args:
        coefficient: The emissivity times the Stefan–Boltzmann constant. It must not be negative.
        ambient: The temperature of the surroundings. It must not be negative.
    """

    # The least of (1 + t⁴)/(4 + 4t) for t > 0 is 0.176.
    _is_absolute, _chord_share = True, 0.17

    @staticmethod
    def _outflow(
        u: np.ndarray, c: np.ndarray, ambient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # With |u|³u for u⁴ it rises everywhere, also where an iterate undershoots 0.
        cube = c * np.abs(u) ** 3
        return cube * u - c * ambient**4, 4 * cube

    @staticmethod
    def _potential(u: np.ndarray, c: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return c * (np.abs(u) ** 5 / 5 - ambient**4 * u)
