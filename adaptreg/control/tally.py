"""The estimates of time steps, summed in squares."""

from math import hypot

import numpy as np

from adaptreg.control.history import Parts, parts_of


class Tally:
    """The estimate of a run so far.

    Attributes:
        squares: Each cell's share of the squared estimate.
        temporal: The part that shorter steps reduce.
    """

    def __init__(self, cells: int) -> None:
        self.squares, self.temporal = np.zeros(cells), 0.0
        self._parts = dict.fromkeys(Parts.__dataclass_fields__, 0.0)

    def add(self, parts: Parts, squares: np.ndarray, temporal: float) -> None:
        """Count a step. `temporal` is a square, which `squares` includes and `parts` does not."""
        self._parts = {name: hypot(self._parts[name], own) for name, own in parts_of(parts).items()}
        self.squares += squares
        self.temporal = hypot(self.temporal, temporal**0.5)

    def parts(self) -> dict[str, float]:
        """The estimate and its parts by name."""
        whole = {
            name: hypot(self._parts[name], self.temporal)
            for name in ("bound", "gap", "discretization")
        }
        return (
            self._parts
            | whole
            | {"spatial": self._parts["discretization"], "temporal": self.temporal}
        )
