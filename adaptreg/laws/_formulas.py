"""Laws given by one formula."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from math import exp, factorial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants, extract_type

from adaptreg.common.errors import InputError, check_number
from adaptreg.fem.forms import abstract_mesh
from adaptreg.laws._law import Formula, ramp


@dataclass(frozen=True)
class Linear:
    """A(g) = K g.

    Args:
        conductivity: K, a positive number or a symmetric positive definite matrix. It may vary
            in space, as any datum does.
    """

    conductivity: Any = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.conductivity, int | float | np.number):
            check_number("Linear: conductivity", self.conductivity, above=0)


@dataclass(frozen=True)
class _BetweenTwoSlopes(Formula):
    a_min: float
    a_max: float
    _is_smooth = True

    def __post_init__(self) -> None:
        least = check_number(f"{type(self).__name__}: a_min", self.a_min, above=0)
        check_number(f"{type(self).__name__}: a_max", self.a_max, at_least=least)

    def _convexity(self) -> list[tuple[float, float]]:
        return [(self.a_min, 0.0)]


class MeanCurvature(_BetweenTwoSlopes):
    """A(g) = a g with a = a_min + (a_max − a_min)/√(1 + |g|²).

    Args:
        a_min: The least slope φ″, which is its limit for large gradients. It must be positive.
        a_max: The largest slope, which is that at g = 0.
    """

    def _potential(self, x: Any, s: Any, eps: Any) -> Any:
        return self.a_min * s**2 / 2 + (self.a_max - self.a_min) * s**2 / (1 + ufl.sqrt(1 + s**2))


class Exponential(_BetweenTwoSlopes):
    """A(g) = a g with a = a_min + (a_max − a_min)(1 − exp(−1.5|g|²))/(1 + 2 exp(−1.5)).

    Args:
        a_min: The least slope φ″, which is that at g = 0. It must be positive.
        a_max: The largest slope.
    """

    def _potential(self, x: Any, s: Any, eps: Any) -> Any:
        y = 1.5 * s**2
        series = sum((-y) ** k / factorial(k) for k in range(2, 9))
        rise = ufl.conditional(y < 0.03, series, y - 1 + ufl.exp(-y)) / 3
        return self.a_min * s**2 / 2 + (self.a_max - self.a_min) * rise / (1 + 2 * exp(-1.5))

    def _convexity(self) -> list[tuple[float, float]]:
        rise = (self.a_max - self.a_min) / (1 + 2 * exp(-1.5))
        return [(self.a_min + rise * (1 - exp(-1.5 * t**2)), t) for t in (0.0, 0.01, 0.1, 1.0)]


@dataclass(frozen=True)
class Kink(Formula):
    """A law that is piecewise linear, with one kink.

    Args:
        threshold: The length s of the gradient up to which φ′(s) = s.
        slope: The slope of φ′ beyond the threshold.
    """

    threshold: float
    slope: float

    def __post_init__(self) -> None:
        check_number("Kink: threshold", self.threshold, above=0)
        check_number("Kink: slope", self.slope, above=0)

    @property
    def _scale(self) -> float:
        return self.threshold

    def _potential(self, x: Any, s: Any, eps: Any) -> Any:
        # Segment by segment, all terms are positive, so that no digits are lost.
        below, beyond = ufl.min_value(s, self.threshold), ramp(s - self.threshold)
        phi = below * (s - below / 2) + self.slope * beyond**2 / 2
        if eps is None:
            return phi
        # The ramp max(z, 0) becomes (z + √(z² + ε²))/2 (Févotte, Rappaport and Vohralík 2024).
        # This is the integral of the difference, less its slope at s = 0.
        sign, _, reach, first = self._distances(s, eps)
        rounding = ((s - self.threshold) / reach + sign * ufl.ln(reach / eps)) / 2 - s / first
        return phi + (self.slope - 1) * eps**2 / 2 * rounding

    def _derivatives(self, x: Any, s: Any, eps: Any) -> tuple[Any, Any]:
        slope = ufl.min_value(s, self.threshold) + self.slope * ramp(s - self.threshold)
        curvature = ufl.conditional(s > self.threshold, self.slope, 1.0)
        if eps is None:
            return slope, curvature
        (sign, root, reach, first), height = self._distances(s, eps), (self.slope - 1) * eps**2 / 2
        return slope + height * (1 / reach - 1 / first), curvature - height * sign / (root * reach)

    def _distances(self, s: Any, eps: Any) -> tuple[Any, Any, Any, Any]:
        """For z = s − threshold: its sign, √(z² + ε²), |z| plus that, and the same at s = 0."""
        z, sign = s - self.threshold, ufl.conditional(s > self.threshold, 1.0, -1.0)
        root, first = ufl.sqrt(z**2 + eps**2), self.threshold + ufl.sqrt(self.threshold**2 + eps**2)
        return sign, root, sign * z + root, first

    def _inverse(self, r: Any) -> Any:
        return ufl.min_value(r, self.threshold) + ramp(r - self.threshold) / self.slope

    def _convexity(self) -> list[tuple[float, float]]:
        return (
            [(self.slope, 0.0)] if self.slope <= 1 else [(1.0, 0.0), (self.slope, self.threshold)]
        )


@dataclass(frozen=True)
class Power(Formula):
    """φ(s) = sᵖ/p, the p-Laplacian.

    Args:
        p: The exponent, above 1. The solver's defaults are tested for 1.1 ≤ p ≤ 12.
    """

    p: float
    _scale = None
    _has_kinks = False
    _rounds_origin = True

    def __post_init__(self) -> None:
        check_number("Power: p", self.p, above=1)

    @property
    def _exponent(self) -> float:
        return float(self.p)

    def _potential(self, x: Any, s: Any, eps: Any) -> Any:
        return s**2 * s ** (self.p - 2) / self.p

    def _derivatives(self, x: Any, s: Any, eps: Any) -> tuple[Any, Any]:
        # Written out, so that all three share one power.
        return s * s ** (self.p - 2), (self.p - 1) * s ** (self.p - 2)

    def _inverse(self, r: Any) -> Any:
        return r ** (1 / (self.p - 1))

    def _bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        q = self.p / (self.p - 1)
        if q <= 2:
            return 2 ** (2 - q) * size**q / q
        return (q - 1) / 2 * (dual_gradient ** (self.p - 1) + size) ** (q - 2) * size**2


@dataclass(frozen=True)
class Bingham(Formula):
    """φ(s) = μs²/2 + τs, a Bingham fluid. It is rigid where the stress is below τ.

    Args:
        viscosity: μ, which must be positive.
        yield_stress: τ, which may be zero.
    """

    viscosity: float
    yield_stress: float
    _scale = None
    _rounds_origin = True

    def __post_init__(self) -> None:
        check_number("Bingham: viscosity", self.viscosity, above=0)
        check_number("Bingham: yield_stress", self.yield_stress, at_least=0)

    def _potential(self, x: Any, s: Any, eps: Any) -> Any:
        return self.viscosity * s**2 / 2 + self.yield_stress * s

    def _inverse(self, r: Any) -> Any:
        return ramp(r - self.yield_stress) / self.viscosity

    def _convexity(self) -> list[tuple[float, float]]:
        return [(self.viscosity, 0.0)]


@dataclass(frozen=True)
class Potential(Formula):
    """Your own convex potential.

    Args:
        phi: `phi(x, s, eps)` in UFL, for the gradient's length s ≥ 0. `eps` has the unit of s.
            Use it to round off kinks; the law itself is the limit eps → 0.
        convexity: A lower bound on φ″. Without it only polynomial data are guaranteed.
    """

    phi: Callable[[Any, Any, Any], Any]
    _: KW_ONLY
    convexity: float | None = None
    _scale = None
    _rounds_origin = True

    def __post_init__(self) -> None:
        if not callable(self.phi):
            raise InputError(f"Potential: phi must be a function of (x, s, eps), not {self.phi!r}.")
        if self.convexity is not None:
            check_number("Potential: convexity", self.convexity, at_least=0)

    def _potential(self, x: Any, s: Any, eps: Any) -> Any:
        place = ufl.SpatialCoordinate(abstract_mesh(len(x)))
        try:
            # Not quite zero, since phi may divide by eps.
            phi = ufl.as_ufl(self.phi(place, s, 1e-40 if eps is None else eps))
        except Exception as error:
            raise InputError(
                f"Potential: phi(x, s, eps) must return a UFL expression ({error})."
            ) from error
        functions = ufl.algorithms.extract_coefficients(phi)
        if phi.ufl_shape or any(isinstance(function, fem.Function) for function in functions):
            raise InputError("Potential: phi must be a scalar without any Function. Use regions.")
        if extract_type(phi, ufl.classes.Derivative):
            phi = ufl.algorithms.expand_derivatives(phi)
        # The compiled law knows a point and nothing else of a mesh.
        values = dict.fromkeys(extract_type(phi, ufl.geometry.GeometricQuantity), x)
        for quantity in values:
            if not isinstance(quantity, ufl.SpatialCoordinate) or quantity.ufl_shape != x.ufl_shape:
                raise InputError(
                    f"Potential: phi uses a mesh's {type(quantity).__name__}, but a law may depend "
                    "on the place alone. Use the x that phi gets, or regions."
                )
        for c in extract_constants(phi):
            if isinstance(c, fem.Constant) and c not in extract_constants(s):
                values[c] = ufl.as_tensor(c.value.tolist()) if c.ufl_shape else float(c.value)
        return ufl.replace(phi, values)

    @property
    def _has_kinks(self) -> bool:
        s, eps = (ufl.Constant(abstract_mesh(3)) for _ in range(2))
        try:
            phi = ufl.as_ufl(self.phi(ufl.SpatialCoordinate(abstract_mesh(3)), s, eps))
        except Exception:
            # It was written for another dimension.
            return True
        switches = (
            ufl.classes.Conditional,
            ufl.classes.Abs,
            ufl.classes.MaxValue,
            ufl.classes.MinValue,
        )
        return eps in extract_constants(phi) or any(extract_type(phi, kind) for kind in switches)

    def _convexity(self) -> list[tuple[float, float]]:
        return [(self.convexity, 0.0)] if self.convexity else []
