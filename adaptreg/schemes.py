"""Linearizations, with their parameters. Pass one as `linearization=`, or just its name.

All replace a reaction or storage r(u) by r(uᵏ) + L (u − uᵏ), each with its own L. All but Newton's
method freeze the conductivity, which keeps the linear problem symmetric. For `Diffusion` they
replace A(∇u) by A(∇uᵏ) + W∇(u − uᵏ), each with its own W.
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
        """W's multiples of a law's tangent, secant and the identity, given its largest slope."""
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
        # Checkpoints know their scheme by this text.
        return "Newton()" if self.damping == 1 else f"Newton(damping={self.damping!r})"

    def _blend(self, max_slope: Callable[[], float]) -> tuple[float, float, float]:
        return self.damping, 1 - self.damping, 0.0


@dataclass(frozen=True)
class Picard(Linearization):
    """L = r′(uᵏ): "picard". This is Kačanov's method, and Celia's modified Picard method."""

    _title = "Picard's linearization"


@dataclass(frozen=True)
class Zarantonello(Linearization):
    """One constant `conductivity` in place of the law's, for all steps: "zarantonello".

    By default each nonlinear law gets its steepest slope. Linear laws keep their conductivity.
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
    """A constant L, by default the largest r′: "l-scheme". It needs L ≥ half of that."""

    _title = "the L-scheme"
    L: float | None = None

    def _slope(self, slopes: Slopes) -> np.ndarray | float:
        return slopes.maximum if self.L is None else self.L


@dataclass(frozen=True)
class MScheme(Linearization):
    """L = r′(uᵏ) + M, by default with a tenth of the largest r′ as M: "m-scheme".

    Mitra and Pop (2019) write Mτ for this M.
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
