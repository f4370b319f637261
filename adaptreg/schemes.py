"""Linearizations, with their parameters. Pass one as `linearization=`, or just its name.

All replace a reaction or storage r(u) by r(uᵏ) + L (u − uᵏ), each with its own L. All but Newton's
method freeze the conductivity, which keeps the linear problem symmetric. For `Diffusion` they
replace A(∇u) by A(∇uᵏ) + W∇(u − uᵏ), each with its own W.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from adaptreg.common.errors import InputError, check_number

__all__ = ["JagerKacur", "LScheme", "MScheme", "Newton", "Picard", "Zarantonello"]


@dataclass(frozen=True)
class Linearization:
    _title: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_number(f"{type(self).__name__}: {name}", value, above=0)

    def _slope(self, slopes: Any) -> Any:
        """L, from the reaction's `tangent` r′(uᵏ), its `maximum` one, and its steepest `chord`."""
        return slopes.tangent

    def _blend(self, max_slope: Callable[[], float]) -> tuple[float, float, float]:
        """W's multiples of a law's tangent, secant and the identity, given its `maximum` slope."""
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

    def _slope(self, slopes: Any) -> Any:
        return slopes.chord


@dataclass(frozen=True)
class LScheme(Linearization):
    """A constant L, by default the largest r′: "l-scheme". It needs L ≥ half of that."""

    _title = "the L-scheme"
    L: float | None = None

    def _slope(self, slopes: Any) -> Any:
        return slopes.maximum if self.L is None else self.L


@dataclass(frozen=True)
class MScheme(Linearization):
    """L = r′(uᵏ) + M, by default with a tenth of the largest r′ as M: "m-scheme".

    Mitra and Pop (2019) write Mτ for this M.
    """

    _title = "the M-scheme"
    M: float | None = None

    def _slope(self, slopes: Any) -> Any:
        return slopes.tangent + (0.1 * slopes.maximum if self.M is None else self.M)


_NAMES: dict[str, type[Linearization]] = {
    "newton": Newton,
    "picard": Picard,
    "zarantonello": Zarantonello,
    "jager-kacur": JagerKacur,
    "l-scheme": LScheme,
    "m-scheme": MScheme,
}


def _choose(
    linearization: Any, problem: str, fitting: tuple[type[Linearization], ...]
) -> Linearization:
    """The scheme that an argument names, if it is among those `fitting` this kind of problem."""
    names = ", ".join(repr(name) for name, kind in _NAMES.items() if kind in fitting)
    scheme = linearization
    if isinstance(linearization, str) and linearization in _NAMES:
        scheme = _NAMES[linearization]()
    if not isinstance(scheme, Linearization):
        raise InputError(
            f"linearization must be one of {names}, or an object from schemes, not "
            f"{linearization!r}."
        )
    if not isinstance(scheme, fitting):
        raise InputError(f"linearization {linearization!r} does not fit {problem}. Use {names}.")
    if isinstance(scheme, Newton) and scheme.damping != 1 and problem != "Diffusion":
        raise InputError(
            f"linearization {linearization!r} does not fit {problem}: only Diffusion takes a "
            f"damping. Use {names}."
        )
    return scheme
