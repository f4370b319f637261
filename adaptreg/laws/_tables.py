"""A law that is given by a table, and is kept as one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError, check_number
from adaptreg.common.jit import chunks
from adaptreg.laws._law import Law

# The spacing of a regularized table's points, over their distance from the nearest kink.
_SPACING = 0.25
# Below this share of a kink's gradient, its rounding would be lost in round-off.
_MIN_WIDTH = 1e-12
# The data terms try about this many bounds on the convexity.
_CONVEXITIES = 12


@dataclass(frozen=True)
class Tabulated(Law):
    """φ′ is linear between the origin and the given points, and keeps its last slope.

    Args:
        gradients: Increasing values of |∇u|, such as a steel's flux densities B.
        fluxes: The increasing values of |A| there, such as its field strengths H.
    """

    gradients: Sequence[float]
    fluxes: Sequence[float]

    def __post_init__(self) -> None:
        columns = {name: _column(name, getattr(self, name)) for name in ("gradients", "fluxes")}
        lengths = [len(column) for column in columns.values()]
        if lengths[0] != lengths[1]:
            raise InputError(f"Tabulated: {lengths[0]} gradients do not match {lengths[1]} fluxes.")
        first = int(all(column[:1] == (0.0,) for column in columns.values()))
        if lengths[0] == first:
            raise InputError("Tabulated: gradients and fluxes need a point besides the origin.")
        for name, column in columns.items():
            for i, (before, after) in enumerate(pairwise((0.0, *column[first:])), start=first):
                if after <= before:
                    raise InputError(
                        f"Tabulated: {name} must increase from the origin, but {name}[{i}] = "
                        f"{after:g} follows {before:g}. Remove or correct that point."
                    )
            object.__setattr__(self, name, column)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, the flux and the slope at the start of each segment."""
        gradients, fluxes = np.union1d(0.0, self.gradients), np.union1d(0.0, self.fluxes)
        return gradients[:-1], fluxes[:-1], np.diff(fluxes) / np.diff(gradients)

    @property
    def _scale(self) -> float:
        return next(gradient for gradient in self.gradients if gradient > 0)

    def _pieces(self, eps: float) -> np.ndarray:
        """(pieces, 6): where each starts, φ_ε there, and the coefficients of the cubic φ′_ε.

        Each kink is rounded off like that of a `Kink`, with ε in proportion to its gradient. The
        sum over all kinks is taken once, at enough points for Hermite's interpolation.
        """
        (starts, fluxes, slopes), share = self._table, eps / self._scale
        if share < _MIN_WIDTH or len(starts) == 1:
            return _cubic_pieces(starts, fluxes, slopes, np.zeros((2, len(starts))))
        s, kinks = _graded_points(starts[1:], share), starts[1:]
        segments = np.searchsorted(kinks, s)
        curvature = slopes[segments]
        flux = fluxes[segments] + curvature * (s - starts[segments])
        widths = share * kinks
        heights, first = np.diff(slopes) * widths**2 / 2, kinks + np.hypot(kinks, widths)
        for chunk in chunks(len(s), 1 + 2**15 // len(kinks)):
            z = s[chunk, None] - kinks
            root = np.sqrt(z**2 + widths**2)
            reach = np.abs(z) + root
            flux[chunk] += (1 / reach - 1 / first) @ heights
            curvature[chunk] -= (np.where(z > 0, 1.0, -1.0) / (root * reach)) @ heights
        flux[0], steps = 0.0, np.diff(s)
        before, after = (np.diff(flux) / steps - end for end in (curvature[:-1], curvature[1:]))
        higher = np.array([(2 * before + after) / steps, -(before + after) / steps**2])
        return _cubic_pieces(s, flux, curvature, np.pad(higher, ((0, 0), (0, 1))))

    def _inverse_pieces(self) -> np.ndarray:
        """The `_pieces` of the conjugate of the unregularized law, whose derivative is (φ′)⁻¹."""
        starts, fluxes, slopes = self._table
        return _cubic_pieces(fluxes, starts, 1 / slopes, np.zeros((2, len(starts))))

    def _convexity(self) -> list[tuple[float, float]]:
        starts, _, slopes = self._table
        least = np.minimum.accumulate(slopes[::-1])[::-1]
        firsts = np.searchsorted(least, np.geomspace(least[0], least[-1], _CONVEXITIES))
        firsts = np.unique(firsts.clip(max=len(least) - 1))
        return list(zip(least[firsts].tolist(), starts[firsts].tolist(), strict=True))


def _graded_points(kinks: np.ndarray, share: float) -> np.ndarray:
    """Points from 0 to far beyond the `kinks`, which are rounded over this `share` of each."""
    middles = (kinks[1:] + kinks[:-1]) / 2
    ends = np.append(0.0, middles), np.append(middles, 1e6 * max(share, 1.0) * kinks[-1])
    low, high = (np.arcsinh((end / kinks - 1) / share) for end in ends)
    counts = np.ceil((high - low) / _SPACING).astype(int)
    owners = np.repeat(np.arange(len(kinks)), counts)
    along = (np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]) / counts[owners]
    points = kinks[owners] * (1 + share * np.sinh(low[owners] + along * (high - low)[owners]))
    return np.unique(np.append(0.0, points[1:]))


def _cubic_pieces(
    starts: np.ndarray, fluxes: np.ndarray, slopes: np.ndarray, higher: np.ndarray
) -> np.ndarray:
    coefficients = np.array([fluxes, slopes, *higher])
    powers = np.arange(1, 5)[:, None]
    integrals = (coefficients[:, :-1] * np.diff(starts) ** powers / powers).sum(axis=0)
    return np.array([starts, np.append(0.0, np.cumsum(integrals)), *coefficients]).T.copy()


def _column(name: str, values: Any) -> tuple[float, ...]:
    if isinstance(values, str) or np.ndim(values) != 1:
        raise InputError(f"Tabulated: {name} must be a list of numbers, not {values!r}.")
    return tuple(check_number(f"Tabulated: {name}[{i}]", v) for i, v in enumerate(values))
