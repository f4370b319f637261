"""The guaranteed bound of one step of the heat equation. docs/residuals.md has the proof."""

from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import numpy as np

from adaptreg.common.mpi import global_any, global_max, global_min_max
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.time_quadrature import TimeQuadrature
from adaptreg.fem.quadrature_fields import Functional
from adaptreg.linear.solver import LinearMethod
from adaptreg.problems.heat.backward_euler import BackwardEuler, HeatData
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial


class HeatState(NamedTuple):
    """The solution `u` at one time, and the `lifting` w that gives it the Dirichlet values."""

    u: BrokenPolynomial
    lifting: BrokenPolynomial


@dataclass
class StepIntegrals:
    """Integrals over a step. The first four are squares by cell.

    Attributes:
        galerkin_part: Of the residual of u + w. See `DualNormSplit`.
        orthogonal_part: Likewise.
        lifting: ‖∂ₜw‖₋₁² + ‖D^½∇w‖².
        deviation: ‖D^½∇·‖² of the part of w that is not linear in time.
        mean_defect: That of the residual.
        resolved: Whether the quadrature has resolved the data.
        misses: The largest `HeatData.misses` in the step.
    """

    galerkin_part: np.ndarray
    orthogonal_part: np.ndarray
    lifting: np.ndarray
    deviation: np.ndarray
    mean_defect: np.ndarray | float = 0.0
    resolved: bool = True
    misses: np.ndarray | None = None


class HeatEstimator:
    """Integrates the residual's dual norm over steps on one mesh. All methods are collective."""

    def __init__(self, euler: BackwardEuler, method: LinearMethod) -> None:
        self._euler, self._comm, sides = euler, euler.space.cells.comm, euler.dirichlet.sides
        self.dual = DualNorm(euler.fields, euler.fixed, sides, method, reactive=False)
        self.dual.set(euler.energy)

    def integrate(
        self, first: HeatState, last: HeatState, time: float, end: float, *, same_mesh: bool
    ) -> StepIntegrals:
        """For the solution that is linear in time between two states, of one mesh or of two."""
        euler, energy, comm, dt = self._euler, self._euler.energy, self._comm, end - time
        sums = StepIntegrals(*np.zeros((4, euler.space.cells.count)))
        before, after = first.u + first.lifting, last.u + last.lifting

        def data(s: float) -> HeatData:
            return euler.data(time + s * dt if s < 1 else end, time + dt / 2)

        def residual(u: BrokenPolynomial, change: BrokenPolynomial, s: float) -> Functional:
            return (change * (1 / dt)).minus_mass(u.minus_stiffness(data(s).load, energy), energy)

        is_lifted = global_any(comm, first.lifting.is_nonzero() or last.lifting.is_nonzero())
        if same_mesh and not is_lifted and not euler.clock.is_time_dependent:
            # The residual is that at the end, plus a multiple of one that lies in the space.
            split = self.dual.split(residual(after, after - before, 1), 0 * data(1).boundary)
            sums.galerkin_part = (after - before).energies(energy) * dt / 3
            sums.orthogonal_part = split.orthogonal_part * dt
            sums.mean_defect, sums.misses = split.mean_defect * dt, data(1).misses
            return sums
        rule = TimeQuadrature.gauss(2)
        if euler.clock.is_time_dependent:
            # The Dirichlet values are differentiated in time, so they must be smooth.
            low, high = global_min_max(comm, last.u.values[:, 0])
            size = high - low + 1e-6 * abs(high)
            parts = euler.clock.events.parts(time, end)
            rule = TimeQuadrature.resolving(
                comm, lambda s: self._as_arrays(data(s)), [0.0, size], [0.5, 0.05], parts
            )
        if misses := [m for s in (*rule.points, 1) if (m := data(s).misses) is not None]:
            sums.misses = np.max(misses, axis=0)
        deviations = [self._deviation(data(0), data(s), data(1), s) for s in rule.points]
        deviates = global_any(comm, [deviation.is_nonzero() for deviation in deviations])
        derivative = rule.derivative if deviates else np.zeros((len(deviations), 1))
        by_point = zip(rule.points, dt * rule.weights, deviations, derivative, strict=True)
        for s, weight, deviation, row in by_point:
            rate = reduce(add, map(mul, deviations, row))
            u = before * (1 - s) + after * s + deviation
            split = self.dual.split(residual(u, after - before + rate, s))
            sums.galerkin_part += weight * split.galerkin_part
            sums.orthogonal_part += weight * split.orthogonal_part
            sums.mean_defect = sums.mean_defect + weight * split.mean_defect
            if not (is_lifted or deviates):
                continue
            w = first.lifting * (1 - s) + last.lifting * s + deviation
            sums.deviation += weight * deviation.energies(energy)
            sums.lifting += weight * w.energies(energy)
            if global_any(comm, (change := last.lifting - first.lifting + rate).is_nonzero()):
                zero = euler.fields.source_functional()
                split = self.dual.split((change * (1 / dt)).minus_mass(zero, energy))
                sums.lifting += weight * (split.galerkin_part + split.orthogonal_part)
        sums.resolved = rule.resolved
        return sums

    def _as_arrays(self, data: HeatData) -> list[np.ndarray]:
        return [self._euler.fields.load(data.load), data.boundary]

    def _deviation(
        self, first: HeatData, now: HeatData, last: HeatData, s: float
    ) -> BrokenPolynomial:
        """Lifts what the Dirichlet values at the fraction `s` of a step differ from linear ones."""
        nodal = now.boundary - first.boundary - s * (last.boundary - first.boundary)
        deviation = now.lifting - first.lifting - (last.lifting - first.lifting) * s
        size = global_max(self._comm, np.abs(now.boundary))
        if global_max(self._comm, np.abs(nodal)) > 1e-14 * size:
            deviation += BrokenPolynomial.of(self._euler.space, self._euler.extension(nodal))
        return deviation
