"""The estimates of time steps, and their sum."""

from dataclasses import dataclass, field
from math import hypot

import numpy as np

_PARTS = ("regularization", "linearization", "algebraic")


@dataclass(frozen=True, kw_only=True)
class Charge:
    """What one step adds to the estimate. All but `jump` are squares.

    Attributes:
        squares: Each of this rank's cells' share of it all.
        spatial: Their share of the part that a finer mesh reduces.
        temporal: The part that a shorter step reduces.
        residual: The main term of the bound, on all ranks.
        aside: A term that is summed by itself.
        closing: More of that, if the run ends here.
        jump: A term that adds up without squares.
        size: The solution's own norm in the step.
        last_size: More of that, if the run ends here.
        noise: What round-off alone would add.
        inner: The parts that the inner loops have left, by name.
        caveat: Why it is no guaranteed bound, or "".
    """

    squares: np.ndarray
    spatial: np.ndarray
    temporal: float
    residual: float
    aside: float = 0.0
    closing: float = 0.0
    jump: float = 0.0
    size: float
    last_size: float = 0.0
    noise: float
    inner: dict[str, float] = field(default_factory=dict)
    caveat: str = ""


@dataclass
class Tally:
    """The sums of the `Charge`s of a run so far, and the `closing` and `last_size` of the last."""

    spatial: float = 0.0
    temporal: float = 0.0
    residual: float = 0.0
    aside: float = 0.0
    closing: float = 0.0
    jump: float = 0.0
    size: float = 0.0
    last_size: float = 0.0
    noise: float = 0.0
    inner: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_PARTS, 0.0))
    caveat: str = ""

    def add(self, charge: Charge, spatial: float) -> None:
        """Count a step, whose `spatial` part adds up to this on all ranks."""
        for name in ("temporal", "residual", "aside", "jump", "size", "noise"):
            setattr(self, name, getattr(self, name) + getattr(charge, name))
        self.inner = {name: own + charge.inner.get(name, 0.0) for name, own in self.inner.items()}
        self.spatial, self.caveat = self.spatial + spatial, self.caveat or charge.caveat
        self.closing, self.last_size = charge.closing, charge.last_size

    @property
    def bound(self) -> float:
        """The estimate."""
        return self.residual**0.5 + self.jump + (self.aside + self.closing) ** 0.5

    @property
    def norm(self) -> float:
        """The size of the solution."""
        return (self.size + self.last_size) ** 0.5

    def parts(self) -> dict[str, float]:
        """The estimate and its parts by name."""
        spatial, temporal, gap = self.spatial**0.5, self.temporal**0.5, self.residual**0.5
        return {
            "bound": self.bound,
            "gap": gap,
            "data": max(self.bound**2 - gap**2, 0.0) ** 0.5,
            "discretization": hypot(spatial, temporal),
            "spatial": spatial,
            "temporal": temporal,
        } | {name: own**0.5 for name, own in self.inner.items()}
