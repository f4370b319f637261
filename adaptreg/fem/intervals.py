"""The elementary functions of a tape on an interval [a, b]: their ranges and their derivatives."""

import math

import numpy as np

from adaptreg.common.jit import subkernel
from adaptreg.fem.tape import Op


@subkernel
def times(a: float, b: float) -> float:
    """The product a b, with 0 × ∞ = 0."""
    return 0.0 if a == 0 or b == 0 else a * b


@subkernel
def value(op: int, q: float, x: float) -> float:
    """The function at x. For a power, q is the exponent."""
    if op == Op.POWER:
        return x * x if q == 2 else 1 / x if q == -1 else np.sqrt(x) if q == 0.5 else x**q
    if op == Op.EXP:
        return np.exp(x)
    if op == Op.LN:
        return np.log(x)
    if op == Op.SIN:
        return np.sin(x + q)
    if op == Op.ATAN:
        return np.arctan(x)
    return math.erf(x) if op == Op.ERF else np.tanh(x)


@subkernel
def needs_positive(op: int, q: float) -> bool:
    """Whether the function is undefined below 0."""
    return op == Op.LN or (op == Op.POWER and q != np.floor(q))


@subkernel
def value_range(op: int, q: float, a: float, b: float, at_a: float, at_b: float) -> tuple:
    """The least and the largest value, given those at the ends."""
    low, high = min(at_a, at_b), max(at_a, at_b)
    if op == Op.SIN:
        if not b - a < 2 * np.pi:
            return -1.0, 1.0
        first, last = (a + q) / (2 * np.pi), (b + q) / (2 * np.pi)
        low = -1.0 if np.ceil(first + 0.25) <= last + 0.25 else low
        high = 1.0 if np.ceil(first - 0.25) <= last - 0.25 else high
    elif op == Op.POWER and a <= 0 <= b and a < b:
        is_even = q % 2 == 0 or needs_positive(op, q)
        if q < 0:
            return (low, np.inf) if is_even else (-np.inf, np.inf)
        low = min(low, 0.0) if q > 0 else low
    return low, high


@subkernel
def max_curvature(op: int, q: float, a: float, b: float, size: float) -> float:
    """A bound on |f″|, given a bound `size` on |f|."""
    nearest = max(a, -b, 0.0)
    if op == Op.POWER:
        base = max(abs(a), abs(b)) if q >= 2 else nearest
        return times(abs(q * (q - 1)), 1.0 if q == 2 else base ** (q - 2))
    if op == Op.LN:
        return 1 / nearest**2
    return size if op == Op.EXP or op == Op.SIN else 1.0


@subkernel
def max_slope(op: int, q: float, a: float, b: float, s: float) -> float:
    """A bound on |f′| at complex numbers within s of [a, b], or ∞ if f is not analytic there."""
    nearest = max(a, -b, 0.0)
    clear = max(nearest - s, 0.0)
    if op == Op.POWER:
        if q == 0 or (clear == 0 and (q < 0 or needs_positive(op, q))):
            return np.inf if q else 0.0
        base = max(abs(a), abs(b)) + s if q >= 1 else clear
        return abs(q) * (base if q == 2 else base ** (q - 1))
    if op == Op.EXP:
        return np.exp(b + s)
    if op == Op.LN:
        return 1 / clear
    if op == Op.SIN:
        return np.cosh(s)
    if op == Op.ATAN:
        # 1 + z² is the product of the distances from z to ±i.
        return 1 / max(np.hypot(1.0, nearest) - s, 0.0) ** 2
    if op == Op.ERF:
        return 1.13 * np.exp(s * s - clear * clear)
    # |cosh(x + iy)|² = sinh² x + cos² y.
    return 1 / (np.sinh(clear) ** 2 + (np.cos(s) ** 2 if s < np.pi / 2 else 0.0))
