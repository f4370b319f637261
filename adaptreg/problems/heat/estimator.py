"""The guaranteed bound of one step of the heat equation. docs/residuals.md has the proof."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from adaptreg.common.mpi import global_any, global_max
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.time_quadrature import TimeQuadrature
from adaptreg.linear.solver import LinearMethod
from adaptreg.problems.heat.backward_euler import BackwardEuler, HeatData
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial


@dataclass(frozen=True)
class HeatState:
    """The solution `u` at one time, and the `lifting` w that gives it the Dirichlet values."""

    u: BrokenPolynomial
    lifting: BrokenPolynomial


@dataclass
class StepIntegrals:
    """Integrals over a step. All but the drift are squares by cell.

    Attributes:
        galerkin_part: The part of the residual of u + w that the space sees.
        orthogonal_part: The rest of it.
        lifting: ‖∂ₜw‖₋₁² + ‖D^½∇w‖².
        deviation: ‖D^½∇·‖² of the part of w that is not linear in time.
        mean_defect: See `DualNormSplit`.
        resolved: Whether the quadrature has resolved the data.
    """

    galerkin_part: np.ndarray
    orthogonal_part: np.ndarray
    lifting: np.ndarray
    deviation: np.ndarray
    mean_defect: np.ndarray | float = 0.0
    resolved: bool = True


class HeatEstimator:
    """Integrates the residual's norm over steps on one mesh. All methods are collective."""

    def __init__(self, euler: BackwardEuler, method: LinearMethod) -> None:
        self._euler, self._comm = euler, euler.space.cells.comm
        self.dual = DualNorm(
            euler.fields, euler.fixed, euler.dirichlet.sides, method, reactive=False
        )
        self.dual.set(euler.energy)

    def integrate(
        self, first: HeatState, last: HeatState, time: float, end: float, *, same_mesh: bool
    ) -> StepIntegrals:
        """For the solution that is linear between two frames, which are `same_mesh` if on one mesh."""
        euler, energy, dt = self._euler, self._euler.energy, end - time
        sums = StepIntegrals(*np.zeros((4, euler.space.cells.count)))
        before, after = first.u + first.lifting, last.u + last.lifting

        def data(share: float) -> HeatData:
            return euler.data(time + share * dt if share < 1 else end, time + dt / 2)

        lifted = global_any(self._comm, first.lifting.is_nonzero() or last.lifting.is_nonzero())
        if same_mesh and not lifted and not euler.clock.is_time_dependent:
            # The residual is that at the end, plus a multiple of one that lies in the space.
            residual = ((after - before) * (1 / dt)).minus_mass(
                after.minus_stiffness(data(1).load, energy), energy
            )
            split = self.dual.split(residual, 0 * data(1).boundary)
            sums.galerkin_part = (after - before).energies(energy) * dt / 3
            sums.orthogonal_part = split.orthogonal_part * dt
            sums.mean_defect = split.mean_defect * dt
            return sums

        time_rule = TimeQuadrature.gauss(2)
        if euler.clock.is_time_dependent:
            # The Dirichlet values are differentiated in time, so they must be smooth.
            size = global_max(self._comm, np.abs(last.u.values[:, 0]))
            time_rule = TimeQuadrature.resolving(
                self._comm, lambda share: self._data_arrays(data(share)), [0.0, size], [0.5, 0.05]
            )
        deviations = [
            self._deviation(data(0), data(share), data(1), share) for share in time_rule.points
        ]
        deviates = global_any(self._comm, [deviation.is_nonzero() for deviation in deviations])
        slopes = time_rule.derivative if deviates else np.zeros((len(deviations), 1))
        for share, weight, deviation, row in zip(
            time_rule.points, dt * time_rule.weights, deviations, slopes, strict=True
        ):
            deviation_rate = reduce(
                add, (function * factor for function, factor in zip(deviations, row, strict=False))
            )
            residual = (before * (1 - share) + after * share + deviation).minus_stiffness(
                data(share).load, energy
            )
            split = self.dual.split(
                ((after - before + deviation_rate) * (1 / dt)).minus_mass(residual, energy)
            )
            sums.galerkin_part += weight * split.galerkin_part
            sums.orthogonal_part += weight * split.orthogonal_part
            sums.mean_defect = sums.mean_defect + weight * split.mean_defect
            if not (lifted or deviates):
                continue
            sums.deviation += weight * deviation.energies(energy)
            sums.lifting += weight * (
                first.lifting * (1 - share) + last.lifting * share + deviation
            ).energies(energy)
            if global_any(
                self._comm, (rate := last.lifting - first.lifting + deviation_rate).is_nonzero()
            ):
                split = self.dual.split(
                    (rate * (1 / dt)).minus_mass(euler.fields.zero_functional(), energy)
                )
                sums.lifting += weight * (split.galerkin_part + split.orthogonal_part)
        sums.resolved = time_rule.resolved
        return sums

    def _data_arrays(self, data: HeatData) -> list[np.ndarray]:
        return [self._euler.fields.load(data.load), data.boundary]

    def _deviation(
        self, first: HeatData, now: HeatData, last: HeatData, share: float
    ) -> BrokenPolynomial:
        """A function with the boundary values by which the data differ from linear ones."""
        nodal = now.boundary - first.boundary - share * (last.boundary - first.boundary)
        deviation = now.lifting - first.lifting - (last.lifting - first.lifting) * share
        if global_max(self._comm, np.abs(nodal)) > 1e-14 * global_max(
            self._comm, np.abs(now.boundary)
        ):
            deviation += BrokenPolynomial.of(self._euler.space, self._euler.extension(nodal))
        return deviation
