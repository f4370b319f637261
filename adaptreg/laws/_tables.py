"""Laws whose flux is piecewise linear."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import ufl

from adaptreg.common.errors import InputError, check_number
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
    def _scale(self) -> float:
        return self._table()[0][0]

    def _parameters(self) -> Sequence[float]:
        kinks, slopes = self._table()
        return (*kinks, *slopes)

    def _potential(self, x: Any, s: Any, eps: Any, parameters: Sequence[Any]) -> Any:
        kinks, slopes = _halves(parameters)
        # Segment by segment, all terms are positive, so that no digits are lost.
        terms = [
            slope * inside * (s - start - inside / 2)
            for slope, start, inside in zip(slopes, [0.0, *kinks], _segments(s, kinks), strict=True)
        ]
        for kink, rise, width in _roundings(parameters, eps):
            sign, _, reach = _distances(s - kink, width)
            # The integral of (z + √(z² + ε²))/2 − max(z, 0), less its slope at s = 0.
            rounding = ((s - kink) / reach + sign * ufl.ln(reach / width)) / 2
            terms.append(rise * width**2 / 2 * (rounding - s / _distances(-kink, width)[2]))
        return _sum(terms)

    def _inverse(self, r: Any, parameters: Sequence[Any]) -> Any:
        kinks, slopes = _halves(parameters)
        rises = [
            k * (end - start)
            for k, (start, end) in zip(slopes, pairwise([0.0, *kinks]), strict=False)
        ]
        fluxes = [_sum(rises[: i + 1]) for i in range(len(rises))]
        return _sum([inside / k for k, inside in zip(slopes, _segments(r, fluxes), strict=True)])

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

    def _derivatives(self, x: Any, s: Any, eps: Any, parameters: Sequence[Any]) -> tuple[Any, Any]:
        # Written out, because UFL takes minutes to differentiate a long table twice.
        kinks, slopes = _halves(parameters)
        first = [k * inside for k, inside in zip(slopes, _segments(s, kinks), strict=True)]
        past = [1.0, *(ufl.conditional(s > kink, 1.0, 0.0) for kink in kinks), 0.0]
        second = [k * (a - b) for k, (a, b) in zip(slopes, pairwise(past), strict=True)]
        for kink, rise, width in _roundings(parameters, eps):
            (sign, root, reach), height = _distances(s - kink, width), rise * width**2 / 2
            first.append(height * (1 / reach - 1 / _distances(-kink, width)[2]))
            second.append(-height * sign / (root * reach))
        return _sum(first), _sum(second)


def _halves(parameters: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
    return parameters[: len(parameters) // 2], parameters[len(parameters) // 2 :]


def _segments(s: Any, kinks: Sequence[Any]) -> list[Any]:
    """How much of [0, s] lies before, between and after the `kinks`."""
    inner = [ufl.conditional(s > b, b - a, ramp(s - a)) for a, b in pairwise([0.0, *kinks])]
    return [*inner, ramp(s - kinks[-1])]


def _roundings(parameters: Sequence[Any], eps: Any) -> list[tuple[Any, Any, Any]]:
    """Each kink's gradient, change of slope and width, or nothing if `eps` is None."""
    kinks, slopes = _halves(parameters)
    rises = [] if eps is None else [after - before for before, after in pairwise(slopes)]
    return [(kink, rise, eps * kink / kinks[0]) for kink, rise in zip(kinks, rises, strict=False)]


def _distances(z: Any, width: Any) -> tuple[Any, Any, Any]:
    """The sign of z, √(z² + ε²), and |z| plus that."""
    sign, root = ufl.conditional(z > 0, 1.0, -1.0), ufl.sqrt(z * z + width * width)
    return sign, root, sign * z + root


def _sum(terms: list[Any]) -> Any:
    """A balanced sum, since UFL recurses through a long chain."""
    half = 1 << (len(terms) - 1).bit_length() >> 1
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]


def _column(name: str, values: Any) -> tuple[float, ...]:
    if isinstance(values, str) or np.ndim(values) != 1:
        raise InputError(f"Tabulated: {name} must be a list of numbers, not {values!r}.")
    return tuple(check_number(f"Tabulated: {name}[{i}]", v) for i, v in enumerate(values))
