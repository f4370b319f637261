"""What a nonlinear law has to state."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import ufl


class Law:
    """What the solver asks of a nonlinear law."""

    # Whether ε rounds off the length of the gradient: s = √(g² + ε²).
    _rounds_origin = False
    _is_smooth = False

    @property
    def _has_kinks(self) -> bool:
        """Whether φ″ jumps or is concentrated somewhere, so that a high degree gains little."""
        return not self._is_smooth

    @property
    def _scale(self) -> float | None:
        """The gradient to which ε is relative, such as that of a kink. None uses the solution's."""
        return 1.0

    @property
    def _exponent(self) -> float:
        """The p of the space W^{1,p} in which data errors are measured."""
        return 2.0

    def _convexity(self) -> list[tuple[float, float]]:
        """Pairs (β, t) such that φ″(s) ≥ β for all s ≥ t."""
        return []

    def _bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        """A bound on the mean Bregman distance of φ* from σ to σ + ρ on a cell.

        Args:
            size: The norm of ρ, in the mean and with the exponent dual to `_exponent`.
            dual_gradient: The norm of A⁻¹(σ), in the mean and with `_exponent`.
        """
        bounds = [size**2 / (2 * beta) + 2 * start * size for beta, start in self._convexity()]
        return np.min(bounds, axis=0) if bounds else np.where(size > 0, np.inf, 0.0)


class Formula(Law, ABC):
    """A law whose potential is stated in UFL."""

    @abstractmethod
    def _potential(self, x: Any, s: Any, eps: Any) -> Any:
        """φ_ε(s). `eps` is a gradient, or None for the law itself."""

    def _derivatives(self, x: Any, s: Any, eps: Any) -> tuple[Any, Any]:
        """φ′_ε(s) and φ″_ε(s)."""
        s = ufl.variable(s)
        slope = ufl.diff(self._potential(x, s, eps), s)
        return slope, ufl.diff(slope, s)

    def _inverse(self, r: Any) -> Any:
        """The s with φ′(s) = r, or None to have it found numerically."""
        return None


def ramp(z: Any) -> Any:
    """max(z, 0), with the slope 0 at z = 0."""
    return ufl.conditional(z > 0, z, 0.0)
