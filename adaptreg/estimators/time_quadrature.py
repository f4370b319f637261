"""Quadrature in time, for the residual within a step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from adaptreg.common.mpi import global_max
from adaptreg.mesh.simplex import quadrature

_COUNTS = (5, 9, 17, 33)
# The points should extrapolate the data at both ends to this share of their range.
_RTOL = 0.005
# A step may span at most this many time scales of the data per quadrature point.
_SCALES_PER_POINT = 2.5

UNRESOLVED = "the data change too fast within a step. Take shorter steps, or leave out dt"


@dataclass(frozen=True)
class TimeQuadrature:
    """Gauss's `points` in (0, 1) and their `weights`, and whether they resolve the data.

    The weights add up to more than 1 by the estimated error of the quadrature.
    """

    points: np.ndarray
    weights: np.ndarray
    resolved: bool = True

    @classmethod
    def gauss(cls, count: int) -> "TimeQuadrature":
        """The Gauss rule with this many points."""
        rule = quadrature(1, 2 * count - 1)
        return cls(rule.points[:, 0], rule.weights)

    @classmethod
    def resolving(
        cls,
        comm: MPI.Comm,
        data: Callable[[float], list[np.ndarray]],
        scales: list[float],
        limits: list[float],
        parts: float,
        least: int = 3,
    ) -> "TimeQuadrature":
        """The first of a few Gauss rules that resolves the data of a step. Collective.

        A rule's error is estimated by extrapolating the data from its points to both ends.

        Args:
            comm: The communicator.
            data: Maps a fraction of the step to a list of arrays.
            scales: For each array, a magnitude beside which tiny changes are ignored.
            limits: For each array, the largest error relative to its range that is `resolved`.
            parts: The length of the step, in units of the data's time scale.
            least: The smallest number of points.
        """
        ends = [data(0.0), data(1.0)]
        for count in (least, *(count for count in _COUNTS if count > least)):
            time_rule, misses = cls.gauss(count), []
            inner = [data(point) for point in time_rule.points]
            for scale, *samples in zip(scales, *ends, *inner, strict=True):
                values = np.array(samples)
                errors = np.abs(time_rule.extrapolation @ values[2:] - values[:2])
                spread = np.ptp(values, axis=0) + 1e-7 * np.abs(values[0])
                extent = global_max(comm, spread) + 1e-5 * scale
                misses.append(global_max(comm, errors) / (extent or 1.0))
            if max(misses) <= _RTOL and parts <= _SCALES_PER_POINT * count:
                break
        resolved = (
            bool(np.all(np.less_equal(misses, limits))) and parts <= _SCALES_PER_POINT * count
        )
        return cls(time_rule.points, time_rule.weights * (1 + 2 * min(max(misses), 1)), resolved)

    @property
    def extrapolation(self) -> np.ndarray:
        """The matrix from values at the points to those of their polynomial at 0 and at 1."""
        return _matrices(len(self.points))[0]

    @property
    def derivative(self) -> np.ndarray:
        """The matrix to the derivative at the points, for a polynomial that is 0 at both ends."""
        return _matrices(len(self.points))[1]


@cache
def _matrices(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, ends = TimeQuadrature.gauss(count).points, [0.0, 1.0]
    # A seed, since SciPy shuffles the points, and all ranks must get the same digits.
    plain = BarycentricInterpolator(points, np.eye(count), rng=0)
    pinned = BarycentricInterpolator([*points, *ends], np.eye(count + 2, count), rng=0)
    return plain(ends), pinned.derivative(points)
