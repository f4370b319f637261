"""Soil curves as tables that kernels can read, with the Kirchhoff potential Φ = ∫ κ dh.

The tables are monotone cubics for the logarithms of S, κ and |Φ|. Their argument is
ξ = x/√(1 + (x/20)²), with x the logarithm of the suction over the soil's length. That resolves a
clay, whose κ is still 0.98 at a relative suction of 10⁻²², and keeps the digits of a dry sand.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from adaptreg.common.jit import inlined, kernel, subkernel
from adaptreg.mesh.simplex import quadrature
from adaptreg.soils._soil import Soil
from adaptreg.soils._stress import stress_knots

WETTEST, DRIEST = -460.0, 30.0
"""The range of x."""

_KNEE, _INTERVALS = 20.0, 4096
_FIRST, _LAST = (x / np.sqrt(1 + (x / _KNEE) ** 2) for x in (WETTEST, DRIEST))
_DENSITY = _INTERVALS / (_LAST - _FIRST)
# Differences between knots that are smaller than this share of the values are round-off.
_RESOLVED = 1e-9
_MAX_TABLES = 8
# Roots leave this saturation in a soil that would be empty above the wilting point.
_EMPTY = 1e-7


class CurveTables(NamedTuple):
    """The curves of all soils at one ε.

    Attributes:
        cubics: (soils, intervals, 3, 4), for S, κ and Φ, with the highest power first.
        entries: (soils,), the air-entry head, above which each is saturated.
        lengths: (soils,), the length by which the suction is scaled.
        scales: (soils,), Φ over the exponential of its cubic.
        tops: (soils,), Φ at the entry head.
        floor: What is added to κ.
        stress: (knots, 3): heads, the roots' stress factor α there, and the rising part of α.
    """

    cubics: np.ndarray
    entries: np.ndarray
    lengths: np.ndarray
    scales: np.ndarray
    tops: np.ndarray
    floor: float
    stress: np.ndarray


class SoilTables:
    """The tables of some soils and of the roots' `stress`, for each ε that is asked for."""

    def __init__(self, soils: list[Soil], stress: Callable[[Any], Any] | None = None) -> None:
        self.soils, self._stress = soils, stress
        self._known: dict[float, CurveTables] = {}

    def at(self, epsilon: float) -> CurveTables:
        """The tables for one ε. The last few are cached."""
        if epsilon not in self._known:
            if len(self._known) == _MAX_TABLES:
                del self._known[next(filter(None, self._known))]
            self._known[epsilon] = self._tabulate(epsilon)
        return self._known[epsilon]

    def max_capacities(self) -> np.ndarray:
        """The largest dθ/dh of each soil."""
        tables, x = self.at(0.0), _logarithms(np.arange(_INTERVALS))
        first = tables.cubics[:, :, 0]
        slopes = -first[..., 2] * np.exp(first[..., 3] - x) * _DENSITY * _stretch(x)
        ranges = np.array([soil.theta_s - soil.theta_r for soil in self.soils])
        return slopes[:, x > -12].max(axis=1) * ranges / tables.lengths

    def _tabulate(self, epsilon: float) -> CurveTables:
        cubics = np.empty((len(self.soils), _INTERVALS, 3, 4))
        numbers = [_tabulate(soil, epsilon, cubics[i]) for i, soil in enumerate(self.soils)]
        entries, lengths, scales, tops = np.array(numbers, dtype=float).T.copy()
        heads, factors = np.zeros((2, 1))
        if self._stress is not None:
            heads, factors = stress_knots(self._stress, lengths.max(), epsilon)
        rising = np.cumsum(np.diff(factors, prepend=0).clip(0))
        stress = np.column_stack([heads, factors, rising])
        return CurveTables(cubics, entries, lengths, scales, tops, float(epsilon), stress)


@inlined
def look_up(
    tables: CurveTables, soil: int, head: float
) -> tuple[float, float, float, float, float]:
    """The saturation S, dS/dh, the relative conductivity κ, dκ/dh and Φ, at one head."""
    floor, suction = tables.floor, tables.entries[soil] - head
    x = np.log(suction / tables.lengths[soil]) if suction > 0 else WETTEST
    if x <= WETTEST:
        return 1.0, 0.0, 1.0 + floor, 0.0, tables.tops[soil] - suction + floor * head
    x = min(x, DRIEST)
    shrink = 1 / np.sqrt(1 + (x / _KNEE) ** 2)
    position = (x * shrink - _FIRST) * _DENSITY
    interval = max(0, min(int(position), _INTERVALS - 1))
    t, chain = position - interval, -_DENSITY * shrink**3 / suction
    saturation, capacity = _exponential(tables.cubics, soil, interval, 0, t)
    kappa, dkappa = _exponential(tables.cubics, soil, interval, 1, t)
    potential = tables.scales[soil] * _exponential(tables.cubics, soil, interval, 2, t)[0]
    return saturation, capacity * chain, kappa + floor, dkappa * chain, potential + floor * head


@subkernel
def stress_at(
    stress: np.ndarray, head: float, saturation: float, capacity: float
) -> tuple[float, float, float]:
    """α, its rising part and the slope of that, from the table of a `CurveTables`, S and dS/dh."""
    factor, rising, slope = _tabulated_stress(stress, head)
    if saturation >= 2 * _EMPTY:
        return factor, rising, slope
    share = max(saturation / _EMPTY - 1, 0.0)
    return factor * share, rising * share, slope * share + (share > 0) * rising * capacity / _EMPTY


def stress_factors(tables: CurveTables, heads: np.ndarray, saturations: Any) -> np.ndarray:
    """The α of `stress_at`, for arrays."""
    return np.interp(heads, *tables.stress.T[:2]) * np.clip(saturations / _EMPTY - 1, 0, 1)


@subkernel
def _tabulated_stress(stress: np.ndarray, head: float) -> tuple[float, float, float]:
    low, high = 0, len(stress) - 1
    if not stress[low, 0] <= head < stress[high, 0]:
        end = low if head < stress[low, 0] else high
        return stress[end, 1], stress[end, 2], 0.0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if stress[middle, 0] <= head else (low, middle)
    slope = (stress[high, 1] - stress[low, 1]) / (stress[high, 0] - stress[low, 0])
    rising, distance = max(slope, 0.0), head - stress[low, 0]
    return stress[low, 1] + slope * distance, stress[low, 2] + rising * distance, rising


@subkernel
def max_drying(tables: CurveTables, soil: int, head: float) -> float:
    """The x that one move may reach: ten times the suction, or where κS is ½ (κS)².

    A linearization can ask for negative water, and in saturated soil it knows no storage at all.
    """
    saturation, _, kappa, _, _ = look_up(tables, soil, head)
    log_value = 2 * np.log(saturation * max(kappa - tables.floor, 1e-100)) - np.log(2.0)
    x = _logarithm(float(_last_above(tables.cubics, soil, 1.0, 1.0, log_value)))
    suction = (tables.entries[soil] - head) / tables.lengths[soil]
    tenfold = np.log(10 * suction) if suction > 0 else WETTEST
    return min(max(min(x, 0.0), tenfold), DRIEST)


@subkernel
def head_with(tables: CurveTables, soil: int, curve: int, value: float) -> float:
    """Nearly the head at which S (curve 0), or κ without its floor (curve 1), has this value."""
    if value >= 1:
        return tables.entries[soil]
    cubics, log_value = tables.cubics, np.log(value)
    interval = min(_last_above(cubics, soil, 1.0 - curve, 1.0 * curve, log_value), _INTERVALS - 2)
    above, below = cubics[soil, interval, curve, 3], cubics[soil, interval + 1, curve, 3]
    position = interval + (
        min((above - log_value) / (above - below), 1.0) if above > below else 0.0
    )
    return tables.entries[soil] - tables.lengths[soil] * np.exp(_logarithm(position))


@subkernel
def _last_above(
    cubics: np.ndarray, soil: int, first: float, second: float, log_value: float
) -> int:
    """The last knot at which the logarithm of S^first κ^second is at least `log_value`."""
    low, high = 0, _INTERVALS
    while high - low > 1:
        middle = (low + high) // 2
        if first * cubics[soil, middle, 0, 3] + second * cubics[soil, middle, 1, 3] >= log_value:
            low = middle
        else:
            high = middle
    return low


@inlined
def _exponential(
    cubics: np.ndarray, soil: int, interval: int, curve: int, t: float
) -> tuple[float, float]:
    a, b = cubics[soil, interval, curve, 0], cubics[soil, interval, curve, 1]
    c, d = cubics[soil, interval, curve, 2], cubics[soil, interval, curve, 3]
    value = np.exp(((a * t + b) * t + c) * t + d)
    return value, value * ((3 * a * t + 2 * b) * t + c)


def _tabulate(soil: Soil, epsilon: float, cubics: np.ndarray) -> tuple[float, float, float, float]:
    """Fill one soil's `cubics`, and return its entry head, length, scale and top."""
    (suction, tails, x, weights), length = _knots(), soil._length
    with np.errstate(all="ignore"):
        if epsilon:
            entry, curves = soil._rounded(length * suction, min(epsilon, 0.5))
        else:
            entry, curves = soil._entry_head, soil._unsaturated(length * suction)
    logs = np.log(np.minimum.accumulate(np.fmin(np.fmax(curves, 0), 1), axis=1) + tails)
    logs[:, 0] = 0.0
    for curve in (0, 1):
        _fill_cubics(logs[curve], cubics, curve)
    integrals = np.einsum("iq,iq->i", np.exp(cubics[:, 1] @ x), weights)
    # Φ counts from the dry end, which keeps its digits there, unless κ hardly decays.
    potential, sign = np.cumsum(np.append(integrals[-1], integrals[::-1]))[::-1], 1.0
    if potential[0] > 1e4:
        potential, sign = np.cumsum(np.append(suction[0], integrals)), -1.0
    _fill_cubics(np.log(potential), cubics, 2)
    return entry, length, sign * length, sign * length * np.exp(cubics[0, 2, 3])


@cache
def _knots() -> tuple[np.ndarray, ...]:
    """The relative suctions, the tails of S and κ there, and the powers and weights for ∫ κ dh."""
    knots, rule = np.arange(_INTERVALS + 1.0), quadrature(1, 7)
    suction, x = np.exp(_logarithms(knots)), _logarithms(knots[:-1, None] + rule.points[:, 0])
    # Tails far below any real water content keep a curve that underflows invertible.
    tails = np.array([1e-30 * (1 + suction) ** -0.5, 1e-36 * (1 + suction) ** -3])
    weights = np.exp(x) / (_DENSITY * _stretch(x)) * rule.weights
    return suction, tails, np.vander(rule.points[:, 0], 4).T, weights


@kernel
def _fill_cubics(values: np.ndarray, cubics: np.ndarray, curve: int) -> None:
    """The monotone cubics of Fritsch and Butland (1984) through monotone `values`.

    SciPy's PCHIP has the same, but would take most of the set-up of a short run.
    """
    rises, last = np.diff(values), len(values) - 2
    slopes = np.zeros(len(values))
    for knot in range(1, last + 1):
        if rises[knot - 1] * rises[knot] > 0:
            slopes[knot] = 2 * rises[knot - 1] * rises[knot] / (rises[knot - 1] + rises[knot])
    for end, near, far in ((0, 0, 1), (last + 1, last, last - 1)):
        slope = (3 * rises[near] - rises[far]) / 2
        slopes[end] = slope if slope * rises[near] > 0 else 0.0
    for knot in range(last + 1):
        bend = slopes[knot] + slopes[knot + 1] - 2 * rises[knot]
        cubics[knot, curve, 0], cubics[knot, curve, 1] = bend, rises[knot] - slopes[knot] - bend
        cubics[knot, curve, 2], cubics[knot, curve, 3] = slopes[knot], values[knot]


def _logarithms(positions: np.ndarray) -> np.ndarray:
    xi = _FIRST + positions / _DENSITY
    return xi / np.sqrt(1 - (xi / _KNEE) ** 2)


_logarithm = subkernel(_logarithms)


def _stretch(x: np.ndarray) -> np.ndarray:
    """dξ/dx."""
    return (1 + (x / _KNEE) ** 2) ** -1.5


class Kirchhoff:
    """S and κ against Φ, interpolated in logarithms between the knots of one soil's `tables`.

    Attributes:
        top: Φ at the entry head. Above it, Φ grows like the head.
    """

    def __init__(self, tables: CurveTables, soil: int) -> None:
        self.top, self._scale = float(tables.tops[soil]), float(tables.scales[soil])
        self._entry, self._length = float(tables.entries[soil]), float(tables.lengths[soil])
        self._saturation, self._kappa, logs = tables.cubics[soil, ::-1, :, 3].T
        self._keys = np.sign(self._scale) * logs

    def saturation(self, potential: np.ndarray) -> np.ndarray:
        """S(Φ)."""
        return np.exp(np.interp(self._key(potential), self._keys, self._saturation))

    def kappa(self, potential: np.ndarray) -> np.ndarray:
        """κ(Φ)."""
        return np.exp(np.interp(self._key(potential), self._keys, self._kappa))

    def head(self, potential: np.ndarray) -> np.ndarray:
        """h(Φ)."""
        x = np.interp(self._key(potential), self._keys, _logarithms(np.arange(_INTERVALS))[::-1])
        above = potential - self.top
        return self._entry + np.where(above >= 0, above, -self._length * np.exp(x))

    def potential(self, saturation: np.ndarray) -> np.ndarray:
        """A Φ at which the soil has this S."""
        keys = np.interp(np.log(np.maximum(saturation, 1e-300)), self._saturation, self._keys)
        return self._scale * np.exp(np.sign(self._scale) * keys)

    def steepness(self) -> float:
        """sup dκ/dS × sup dκ/dΦ, or infinity if either still grows where the digits end."""
        product, kappa = 1.01, np.exp(self._kappa)
        for along in (
            np.exp(self._saturation),
            self._scale * np.exp(np.sign(self._scale) * self._keys),
        ):
            resolved = np.diff(along) > _RESOLVED * np.abs(along[1:])
            slopes = np.diff(kappa)[resolved] / np.diff(along)[resolved]
            if max(slopes[0], slopes[-1]) > 1.002 * slopes[100:-100].max():
                return np.inf
            product *= slopes.max()
        return float(product)

    def _key(self, potential: np.ndarray) -> np.ndarray:
        ratio = np.minimum(potential, self.top) / self._scale
        return np.sign(self._scale) * np.log(np.maximum(ratio, 1e-300))
