"""The times at which a residual is measured within a step."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from adaptreg.domain.simplex import quadrature
from adaptreg.parallel import largest

_COUNTS = (3, 5, 9, 17)
# The points should, and must, foretell the data at both ends to these shares of their range.
_WANTED, _NEEDED = 0.005, 0.05

UNRESOLVED = "the data change too fast within a step. Give jumps in time as a TimeSeries"


@dataclass(frozen=True)
class Instants:
    """Gauss's `points` in (0, 1) and their `weights`, and whether they resolve the data.

    The weights add up to more than 1 by the estimated error of the quadrature.
    """

    points: np.ndarray
    weights: np.ndarray
    resolved: bool = True

    @classmethod
    def gauss(cls, count: int) -> "Instants":
        """This many points."""
        rule = quadrature(1, 2 * count - 1)
        return cls(rule.points[:, 0], rule.weights)

    @classmethod
    def resolving(cls, comm: MPI.Comm, data: Callable[[float], list[np.ndarray]]) -> "Instants":
        """Enough points for some arrays, as functions of the share of the step. Collective."""
        ends = [data(0.0), data(1.0)]
        for count in _COUNTS:
            instants, miss = cls.gauss(count), 0.0
            inner = [data(point) for point in instants.points]
            for values in map(np.array, zip(*ends, *inner, strict=True)):
                errors = np.abs(instants.extrapolation([0.0, 1.0]) @ values[2:] - values[:2])
                extent = largest(comm, np.ptp(values, axis=0)) + 1e-7 * largest(
                    comm, np.abs(values)
                )
                miss = max(miss, largest(comm, errors) / (extent or 1.0))
            if miss <= _WANTED:
                break
        return cls(instants.points, instants.weights * (1 + 2 * miss), miss <= _NEEDED)

    def extrapolation(self, places: list[float]) -> np.ndarray:
        """The matrix from values at the points to those of their polynomial at other `places`."""
        return BarycentricInterpolator(self.points, np.eye(len(self.points)), rng=0)(places)

    def derivative(self) -> np.ndarray:
        """The matrix to the derivative at the points, for a polynomial that is 0 at both ends."""
        nodes = np.concatenate([self.points, [0.0, 1.0]])
        return BarycentricInterpolator(nodes, np.eye(len(nodes))[:, :-2], rng=0).derivative(
            self.points
        )
