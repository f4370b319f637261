"""The guaranteed bound of one step of the heat equation. docs/residuals.md has the proof."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from adaptreg.common.mpi import anywhere, largest
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.time_quadrature import Instants
from adaptreg.linear.solver import Method
from adaptreg.problems.heat.backward_euler import Data, Euler
from adaptreg.problems.heat.broken_polynomial import Profile


@dataclass(frozen=True)
class Frame:
    """The solution `u` at one time, and the `lifting` w that gives it the Dirichlet values."""

    u: Profile
    lifting: Profile


@dataclass
class Integrals:
    """Integrals over a step. All but the drift are squares by cell.

    Attributes:
        discrete: The part of the residual of u + w that the space sees.
        beyond: The rest of it.
        lifting: ‖∂ₜw‖₋₁² + ‖D^½∇w‖².
        bend: ‖D^½∇·‖² of the part of w that is not linear in time.
        drift: See `Measure`.
        resolved: Whether the quadrature has resolved the data.
    """

    discrete: np.ndarray
    beyond: np.ndarray
    lifting: np.ndarray
    bend: np.ndarray
    drift: np.ndarray | float = 0.0
    resolved: bool = True


class Certifier:
    """Integrates the residual's norm over steps on one mesh. All methods are collective."""

    def __init__(self, euler: Euler, method: Method) -> None:
        self._euler, self._comm = euler, euler.space.cells.comm
        self.dual = DualNorm(
            euler.samples, euler.fixed, euler.dirichlet.sides, method, reactive=False
        )
        self.dual.set(euler.weights)

    def integrate(
        self, first: Frame, last: Frame, time: float, end: float, *, nested: bool
    ) -> Integrals:
        """For the solution that is linear between two frames, which are `nested` if on one mesh."""
        euler, weights, dt = self._euler, self._euler.weights, end - time
        sums = Integrals(*np.zeros((4, euler.space.cells.count)))
        before, after = first.u + first.lifting, last.u + last.lifting

        def data(share: float) -> Data:
            return euler.data(time + share * dt if share < 1 else end, time + dt / 2)

        lifted = anywhere(self._comm, first.lifting.exists() or last.lifting.exists())
        if nested and not lifted and not euler.clock.flows:
            # The residual is that at the end, plus a multiple of one that lies in the space.
            residual = ((after - before) * (1 / dt)).as_rate(
                after.as_state(data(1).supply, weights), weights
            )
            measure = self.dual.measure(residual, 0 * data(1).boundary)
            sums.discrete, sums.beyond = (
                (after - before).energies(weights) * dt / 3,
                measure.beyond * dt,
            )
            sums.drift = measure.drift * dt
            return sums

        instants = Instants.gauss(2)
        if euler.clock.flows:
            # The Dirichlet values are differentiated in time, so they must be smooth.
            size = largest(self._comm, np.abs(last.u.values[:, 0]))
            instants = Instants.resolving(
                self._comm, lambda share: self._numbers(data(share)), [0.0, size], [0.5, 0.05]
            )
        bends = [self._bend(data(0), data(share), data(1), share) for share in instants.points]
        bent = anywhere(self._comm, [bend.exists() for bend in bends])
        slopes = instants.derivative if bent else np.zeros((len(bends), 1))
        for share, weight, bend, row in zip(
            instants.points, dt * instants.weights, bends, slopes, strict=True
        ):
            turn = reduce(add, (own * factor for own, factor in zip(bends, row, strict=False)))
            residual = (before * (1 - share) + after * share + bend).as_state(
                data(share).supply, weights
            )
            measure = self.dual.measure(
                ((after - before + turn) * (1 / dt)).as_rate(residual, weights)
            )
            sums.discrete += weight * measure.discrete
            sums.beyond += weight * measure.beyond
            sums.drift = sums.drift + weight * measure.drift
            if not (lifted or bent):
                continue
            sums.bend += weight * bend.energies(weights)
            sums.lifting += weight * (
                first.lifting * (1 - share) + last.lifting * share + bend
            ).energies(weights)
            if anywhere(self._comm, (rate := last.lifting - first.lifting + turn).exists()):
                measure = self.dual.measure(
                    (rate * (1 / dt)).as_rate(euler.samples.nothing(), weights)
                )
                sums.lifting += weight * (measure.discrete + measure.beyond)
        sums.resolved = instants.resolved
        return sums

    def _numbers(self, data: Data) -> list[np.ndarray]:
        return [self._euler.samples.load(data.supply), data.boundary]

    def _bend(self, first: Data, now: Data, last: Data, share: float) -> Profile:
        """A function with the boundary values by which the data differ from linear ones."""
        nodal = now.boundary - first.boundary - share * (last.boundary - first.boundary)
        bend = now.lifting - first.lifting - (last.lifting - first.lifting) * share
        if largest(self._comm, np.abs(nodal)) > 1e-14 * largest(self._comm, np.abs(now.boundary)):
            bend += Profile.of(self._euler.space, self._euler.extension(nodal))
        return bend
