"""Linearizations, with their parameters. Pass one as `linearization=`, or just its name.

At the iterate uᵏ, each scheme replaces a reaction or storage term r(u) by r(uᵏ) + L (u − uᵏ). For
`Diffusion`, it replaces the flux A(∇u) by A(∇uᵏ) + W∇(u − uᵏ). The schemes differ in their choice
of L and W. All but Newton's method freeze the conductivity, so the linear problem is symmetric.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from adaptreg.common.errors import check_number

__all__ = ["JagerKacur", "LScheme", "MScheme", "Newton", "Picard", "Zarantonello"]


class Slopes(Protocol):
    """The slopes of a reaction or storage term r at the iterate uᵏ, from which L is chosen."""

    @property
    def tangent(self) -> np.ndarray:
        """r′(uᵏ)."""

    @property
    def maximum(self) -> np.ndarray | float:
        """The largest r′."""

    @property
    def chord(self) -> np.ndarray:
        """The largest slope of a chord from uᵏ."""


@dataclass(frozen=True)
class Linearization:
    """What a problem asks of a scheme. `_title` names it in a sentence."""

    _title: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_number(f"{type(self).__name__}: {name}", value, above=0)

    def _slope(self, slopes: Slopes) -> np.ndarray | float:
        """The coefficient L."""
        return slopes.tangent

    def _blend(self, max_slope: Callable[[], float]) -> tuple[float, float, float]:
        """The weights in W of a law's tangent, its secant and the identity.

        `max_slope` returns the largest slope of the law.
        """
        return 0.0, 1.0, 0.0


@dataclass(frozen=True)
class Newton(Linearization):
    """Newton's method: "newton".

    Args:
        damping: For `Diffusion`, the θ of Harnist, Mitra, Rappaport and Vohralík: W is θ times the
            tangent plus 1 − θ times the secant. 0 gives Picard's method.
    """

    _title = "Newton's linearization"
    damping: float = 1.0

    def __post_init__(self) -> None:
        check_number("Newton: damping", self.damping, at_least=0, at_most=1)

    def __repr__(self) -> str:
        # Checkpoints identify the scheme by this text, so it must not change.
        return "Newton()" if self.damping == 1 else f"Newton(damping={self.damping!r})"

    def _blend(self, max_slope: Callable[[], float]) -> tuple[float, float, float]:
        return self.damping, 1 - self.damping, 0.0


@dataclass(frozen=True)
class Picard(Linearization):
    """L = r′(uᵏ): "picard". This is Kačanov's method, and Celia's modified Picard method."""

    _title = "Picard's linearization"


@dataclass(frozen=True)
class Zarantonello(Linearization):
    """A constant conductivity in place of the law's, in all iterations: "zarantonello".

    Args:
        conductivity: That constant. By default each nonlinear law gets its largest slope. Linear
            laws keep their conductivity.
    """

    _title = "Zarantonello's linearization"
    conductivity: float | None = None

    def _blend(self, max_slope: Callable[[], float]) -> tuple[float, float, float]:
        return 0.0, 0.0, self.conductivity or max_slope()


@dataclass(frozen=True)
class JagerKacur(Linearization):
    """L is the steepest chord of r from uᵏ: "jager-kacur"."""

    _title = "Jäger and Kačur's linearization"

    def _slope(self, slopes: Slopes) -> np.ndarray | float:
        return slopes.chord


@dataclass(frozen=True)
class LScheme(Linearization):
    """The L-scheme, which has a constant L: "l-scheme".

    Args:
        L: By default the largest r′. Convergence needs at least half of that.
    """

    _title = "the L-scheme"
    L: float | None = None

    def _slope(self, slopes: Slopes) -> np.ndarray | float:
        return slopes.maximum if self.L is None else self.L


@dataclass(frozen=True)
class MScheme(Linearization):
    """The modified L-scheme, which has L = r′(uᵏ) + M: "m-scheme".

    Args:
        M: By default a tenth of the largest r′. Mitra and Pop (2019) write Mτ for it.
    """

    _title = "the M-scheme"
    M: float | None = None

    def _slope(self, slopes: Slopes) -> np.ndarray | float:
        return slopes.tangent + (0.1 * slopes.maximum if self.M is None else self.M)


BY_NAME: dict[str, type[Linearization]] = {
    "newton": Newton,
    "picard": Picard,
    "zarantonello": Zarantonello,
    "jager-kacur": JagerKacur,
    "l-scheme": LScheme,
    "m-scheme": MScheme,
}
