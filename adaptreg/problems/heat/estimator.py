"""The guaranteed bound of one step of the heat equation. docs/residuals.md has the proof."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adaptreg.common.mpi import global_any, global_max, global_min_max
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.time_quadrature import TimeQuadrature
from adaptreg.fem.quadrature_fields import Functional
from adaptreg.linear.solver import LinearMethod
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial, combination
from adaptreg.problems.heat.equations import HeatData, HeatEquations
from adaptreg.problems.heat.radau import Radau


class HeatState(NamedTuple):
    """The solution `u` at one time, and the `lifting` w that gives it the Dirichlet values.

    It has dof `values` only if it was computed on this mesh.
    """

    u: BrokenPolynomial
    lifting: BrokenPolynomial
    values: np.ndarray | None = None


@dataclass
class StepIntegrals:
    """Time integrals over a step. The first four are squared norms by cell, (n,).

    Attributes:
        galerkin_part: `DualNormSplit.galerkin_part` for the residual of u + w.
        orthogonal_part: `DualNormSplit.orthogonal_part` for that residual.
        lifting: ‖∂ₜw‖₋₁² + ‖D^½∇w‖².
        deviation: ‖D^½∇·‖² of the part of w that is not linear in time.
        mean_defect: `DualNormSplit.mean_defect` for that residual.
        mean_growth: With Robin terms, the integrals of that defect's norm and squared norm instead.
        resolved: Whether the quadrature has resolved the data.
        misses: The largest `HeatData.misses` in the step.
    """

    galerkin_part: np.ndarray
    orthogonal_part: np.ndarray
    lifting: np.ndarray
    deviation: np.ndarray
    mean_defect: np.ndarray | float = 0.0
    mean_growth: tuple[float, float] = (0.0, 0.0)
    resolved: bool = True
    misses: np.ndarray | None = None

    def add_mean_defect(self, defect: np.ndarray, weight: float, *, may_cancel: bool) -> None:
        """Add the `defect` at one quadrature point in time.

        With Robin terms a component may float at some times only. Then defects of opposite sign do
        not cancel, and their norms are added.
        """
        if may_cancel:
            self.mean_defect = self.mean_defect + weight * defect
        else:
            size, (integral, square) = float(np.linalg.norm(defect)), self.mean_growth
            self.mean_growth = integral + weight * size, square + weight * size**2


class HeatEstimator:
    """Integrates the residual's dual norm over steps on one mesh. All methods are collective.

    Args:
        extension: From Dirichlet values to the dof values of a function that has them.
    """

    def __init__(
        self,
        equations: HeatEquations,
        radau: Radau,
        method: LinearMethod,
        extension: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self._equations, self._radau, self._extension = equations, radau, extension
        fields, self._comm = equations.fields, equations.space.cells.comm
        density = equations.capacity.times(np.ones((fields.cells.count, 1)))
        self.dual = DualNorm(
            fields, equations.fixed, equations.dirichlet, method, reactive=False, density=density
        )

    def integrate(self, states: list[HeatState], time: float, end: float) -> StepIntegrals:
        """The integrals for the polynomial in time through the `states` at the nodes of a step."""
        equations, radau, dt = self._equations, self._radau, end - time
        sums = StepIntegrals(*np.zeros((4, equations.space.cells.count)))
        whole, liftings = [s.u + s.lifting for s in states], [s.lifting for s in states]
        # Differences keep the digits of a rate that is small beside the values.
        changes, moves = ([w - some[0] for w in some[1:]] for some in (whole, liftings))

        def data(s: float) -> HeatData:
            return equations.data(time + s * dt if s < 1 else end, time + dt / 2)

        is_lifted = global_any(self._comm, [w.is_nonzero() for w in liftings])
        is_steady = not (is_lifted or equations.clock.is_time_dependent)
        is_plain = is_steady and equations.is_linear(data(1)) and states[0].values is not None
        may_cancel = data(1).robin is None
        if is_plain and radau.degree == 0:
            # The residual is that at the end, plus a multiple of one that lies in the space.
            residual = self._residual(data(1), whole[1], changes[0] * (1 / dt), None)
            split = self.dual.split(residual, 0 * data(1).boundary)
            sums.galerkin_part = changes[0].energies(self.dual.energy) * dt / 3
            sums.orthogonal_part, sums.misses = split.orthogonal_part * dt, data(1).misses
            sums.add_mean_defect(split.mean_defect, dt, may_cancel=may_cancel)
            return sums
        rule = self._rule(data, states[-1], equations.clock.events.parts(time, end))
        if misses := [m for s in (*rule.points, 1) if (m := data(s).misses) is not None]:
            sums.misses = np.max(misses, axis=0)
        at_nodes = [data(s) for s in radau.nodes]
        deviations = [self._deviation(at_nodes, data(s), s) for s in rule.points]
        deviates = global_any(self._comm, [deviation.is_nonzero() for deviation in deviations])
        derivative = rule.derivative if deviates else np.zeros((len(deviations), 1))
        nodal = np.array([state.values for state in states]) if equations.is_quasilinear else None
        by_point = zip(
            rule.points, (dt * rule.weights).tolist(), deviations, derivative, strict=True
        )
        for s, weight, deviation, row in by_point:
            factors, slopes = radau.values(s), radau.slopes(s)[1:] / dt
            u, rate = combination(whole, factors) + deviation, combination(deviations, row / dt)
            values = None if nodal is None else factors @ nodal
            residual = self._residual(data(s), u, combination(changes, slopes) + rate, values)
            split = self.dual.split(residual)
            sums.galerkin_part += weight * split.galerkin_part
            sums.orthogonal_part += weight * split.orthogonal_part
            sums.add_mean_defect(split.mean_defect, weight, may_cancel=may_cancel)
            if is_lifted or deviates:
                w = combination(liftings, factors) + deviation
                sums.lifting += weight * self._lifting_squares(w, combination(moves, slopes) + rate)
                sums.deviation += weight * deviation.energies(self.dual.energy)
        sums.resolved = rule.resolved
        return sums

    def _lifting_squares(self, w: BrokenPolynomial, rate: BrokenPolynomial) -> np.ndarray:
        """By cell, ‖∂ₜw‖₋₁² + ‖D^½∇w‖², in the norm that was set last."""
        squares, equations = w.energies(self.dual.energy), self._equations
        if not global_any(self._comm, rate.is_nonzero()):
            return squares
        split = self.dual.split(
            equations.capacity.subtracted(equations.fields.source_functional(), rate)
        )
        return squares + split.galerkin_part + split.orthogonal_part

    def _residual(
        self, data: HeatData, u: BrokenPolynomial, rate: BrokenPolynomial, nodal: np.ndarray | None
    ) -> Functional:
        """The residual at one time, for which it also sets the norm."""
        if data.robin is not None and not data.robin.is_linear:
            data = replace(data, robin=data.robin.along(data.robin.restricted(u.values)))
        residual, norm = self._equations.operator_at(data, u, nodal)
        self.dual.set(norm.with_boundary(norm.boundary.with_chords()) if norm.boundary else norm)
        return self._equations.capacity.subtracted(residual, rate)

    def _rule(
        self, data: Callable[[float], HeatData], last: HeatState, parts: float
    ) -> TimeQuadrature:
        equations, robin, least = self._equations, data(1).robin, self._radau.degree + 2
        if not equations.clock.is_time_dependent:
            return TimeQuadrature.gauss(least + 2 * (not equations.is_linear(data(1))))

        def as_arrays(s: float) -> list[np.ndarray]:
            now, arrays = data(s), []
            if now.robin is not None:
                terms = now.robin.linearize(
                    now.robin.restricted(last.u.values), with_matrices=False
                )
                arrays = [terms.values.sum(axis=0)[:, 0], terms.slopes.sum(axis=0)]
            return [equations.fields.load(now.load), now.boundary, *arrays]

        # The Dirichlet values are differentiated in time, so they must be smooth.
        low, high = global_min_max(self._comm, last.u.values[:, 0])
        scales, limits = [0.0, high - low + 1e-6 * abs(high)], [0.5, 0.05]
        if robin is not None:
            scales, limits = [*scales, 0.0, 0.0], [*limits, 0.5, 0.5]
        return TimeQuadrature.resolving(self._comm, as_arrays, scales, limits, parts, least + 1)

    def _deviation(self, at_nodes: list[HeatData], now: HeatData, s: float) -> BrokenPolynomial:
        """A lifting of the Dirichlet values' interpolation error in time, at `s` in [0, 1]."""
        (first, *stages), factors = at_nodes, self._radau.values(s)[1:]
        boundaries = [data.boundary - first.boundary for data in (*stages, now)]
        liftings = [data.lifting - first.lifting for data in (*stages, now)]
        nodal = boundaries[-1] - factors @ boundaries[:-1]
        deviation = liftings[-1] - combination(liftings[:-1], factors)
        size = global_max(self._comm, np.abs(now.boundary))
        if global_max(self._comm, np.abs(nodal)) > 1e-14 * size:
            deviation += BrokenPolynomial.of(self._equations.space, self._extension(nodal))
        return deviation
