"""Laws whose flux is piecewise linear."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import ufl

from adaptreg.errors import InputError, check_number
from adaptreg.laws._law import Law, ramp


class _PiecewiseLinear(Law):
    """φ′ is linear between kinks. Each ramp max(z, 0) is regularized to (z + √(z² + ε²))/2.

    This is the smoothing of Févotte, Rappaport and Vohralík (2024), with ε in proportion to
    each kink's gradient.
    """

    @abstractmethod
    def _table(self) -> tuple[Sequence[float], Sequence[float]]:
        """The gradients at the kinks, and the slopes before, between and after them."""

    @property
    def _scale(self) -> float:  # type: ignore[override]
        return self._table()[0][0]

    def _parameters(self) -> Sequence[float]:
        kinks, slopes = self._table()
        return (*kinks, *slopes)

    def _potential(self, x: Any, s: Any, eps: Any, parameters: Sequence[Any]) -> Any:
        kinks, slopes = parameters[: len(parameters) // 2], parameters[len(parameters) // 2 :]
        # Segment by segment, all terms are positive, so that no digits are lost.
        phi = slopes[-1] * ramp(s - kinks[-1]) ** 2 / 2
        for (start, end), slope in zip(pairwise([0.0, *kinks]), slopes, strict=False):
            inside = ufl.conditional(s > end, end - start, ramp(s - start))
            phi += slope * inside * (s - start - inside / 2)
        for kink, (before, after) in zip(kinks, pairwise(slopes), strict=True):
            if eps is not None:
                width = eps * kink / kinks[0]
                offset = width**2 / (2 * (ufl.sqrt(kink**2 + width**2) + kink))
                phi += (after - before) * (_rounding(s - kink, width) - offset * s)
        return phi

    def _inverse(self, r: Any, parameters: Sequence[Any]) -> Any:
        kinks, slopes = parameters[: len(parameters) // 2], parameters[len(parameters) // 2 :]
        s, flux = r / slopes[0], 0.0
        for (start, end), (before, after) in zip(
            pairwise([0.0, *kinks]), pairwise(slopes), strict=True
        ):
            flux += before * (end - start)
            s = ufl.conditional(r > flux, end + (r - flux) / after, s)
        return s

    def _convexity(self) -> list[tuple[float, float]]:
        kinks, slopes = self._table()
        pairs = {min(slopes[i:]): t for i, t in reversed(list(enumerate([0.0, *kinks])))}
        return list(pairs.items())


@dataclass(frozen=True)
class Kink(_PiecewiseLinear):
    """φ′(s) = s up to the `threshold`, and it goes on with this `slope`."""

    threshold: float
    slope: float

    def __post_init__(self) -> None:
        check_number("Kink: threshold", self.threshold, above=0)
        check_number("Kink: slope", self.slope, above=0)

    def _table(self) -> tuple[Sequence[float], Sequence[float]]:
        return [self.threshold], [1.0, self.slope]


@dataclass(frozen=True)
class Tabulated(_PiecewiseLinear):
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

    def _table(self) -> tuple[Sequence[float], Sequence[float]]:
        gradients, fluxes = np.union1d(0.0, self.gradients), np.union1d(0.0, self.fluxes)
        slopes = (np.diff(fluxes) / np.diff(gradients)).tolist()
        # A single point is a kink with the same slope on both sides.
        return (gradients[1:-1].tolist(), slopes) if slopes[1:] else ([gradients[1]], 2 * slopes)


def _rounding(z: Any, width: Any) -> Any:
    """The integral of (z + √(z² + ε²))/2 − max(z, 0), written without cancellation."""
    sign = ufl.conditional(z > 0, 1.0, -1.0)
    reach = sign * z + ufl.sqrt(z**2 + width**2)
    return width**2 / 4 * (z / reach + sign * ufl.ln(reach / width))


def _column(name: str, values: Any) -> tuple[float, ...]:
    if isinstance(values, str) or np.ndim(values) != 1:
        raise InputError(f"Tabulated: {name} must be a list of numbers, not {values!r}.")
    return tuple(check_number(f"Tabulated: {name}[{i}]", v) for i, v in enumerate(values))
