"""Stress curves: the share of the potential uptake that roots get at each pressure head."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, fields
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaptreg.common.errors import InputError, check_number
from adaptreg.soils._curves import evaluate_curve

# A user's curve is interpolated to this accuracy. A jump becomes a ramp of this relative width.
_ACCURACY, _NARROWEST = 1e-6, 1e-3
# The knots of each rounded corner.
_CORNER = np.linspace(0, 1, 9)


@dataclass(frozen=True)
class Feddes:
    """The stress factor of Feddes et al. (1978), which is linear between four falling heads.

    Args:
        saturated: Above this head, roots lack air and take nothing.
        wet: From here to `dry` they take the potential rate.
        dry: Below this they take less.
        wilting: Below this they take nothing.
    """

    saturated: float
    wet: float
    dry: float
    wilting: float

    def __post_init__(self) -> None:
        heads = {
            f.name: check_number(f"Feddes: {f.name}", getattr(self, f.name)) for f in fields(self)
        }
        for (first, high), (second, low) in pairwise(heads.items()):
            if low > high or (low == high and second != "dry"):
                raise InputError(
                    f"Feddes: {second} ({low:g}) must lie below {first} ({high:g}). They are "
                    "pressure heads, which are negative in unsaturated soil."
                )

    def __call__(self, head: ArrayLike) -> np.ndarray:
        """The factor at these pressure heads."""
        return np.interp(np.asarray(head, dtype=float), astuple(self)[::-1], [0, 1, 1, 0])


def stress_knots(stress: Callable[[Any], Any], length: float, epsilon: float) -> np.ndarray:
    """(2, knots), increasing heads and the factors between which a curve is linear.

    `length` is a typical suction. Feddes's kinks are rounded off within the share `epsilon` of each
    ramp, so that 0 and 1 stay exact.
    """
    if not isinstance(stress, Feddes):
        return _sampled(stress, length)
    shares, factors = np.array([[0.0, 1.0]] * 2)
    if width := min(epsilon, 0.25):
        shares, factors = width * _CORNER, width * _CORNER**2 / (2 - 2 * width)
        shares, factors = (np.append(half, 1 - half[::-1]) for half in (shares, factors))
    drying = stress.wilting + shares * (stress.dry - stress.wilting)
    wetting = stress.wet + shares * (stress.saturated - stress.wet)
    return np.array([np.append(drying, wetting), np.append(factors, factors[::-1])])


def _sampled(stress: Callable[[Any], Any], length: float) -> np.ndarray:
    def factors_at(heads: np.ndarray) -> np.ndarray:
        factors = evaluate_curve(stress, "Roots: stress", heads)
        for index in np.flatnonzero(~_is_share(factors))[:1]:
            raise InputError(
                f"Roots: stress must lie between 0 and 1, but is {factors[index]:.4g} at "
                f"h = {heads[index]:.4g}."
            )
        return factors.clip(0, 1)

    wet = length * np.geomspace(1e-6, 1e3, 100)
    # A formula for suctions may fail in saturated soil. Its value at 0 then holds there.
    wet = wet if _is_share(evaluate_curve(stress, "Roots: stress", wet)).all() else wet[:0]
    heads = np.concatenate([-length * np.geomspace(1e12, 1e-6, 2000), [-0.0], wet])
    factors = factors_at(heads)
    for _ in range(20):
        middles = (heads[1:] + heads[:-1]) / 2
        found, widths = factors_at(middles), np.diff(heads) / (np.abs(middles) + 1e-3 * length)
        misses = np.abs(found - (factors[1:] + factors[:-1]) / 2)
        is_jump = (np.abs(np.diff(factors)) > 0.1) & (widths < _NARROWEST)
        is_open = (misses > _ACCURACY) & ~is_jump
        if len(rows := np.flatnonzero(is_open)) == 0 or len(heads) > 100_000:
            break
        heads = np.insert(heads, rows + 1, middles[rows])
        factors = np.insert(factors, rows + 1, found[rows])
    return np.array([heads, factors])


def _is_share(values: np.ndarray) -> np.ndarray:
    return np.abs(values - 0.5) <= 0.5 + 1e-12
