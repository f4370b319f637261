"""Solve for the stages of one step of the heat equation."""

import numpy as np

from adaptreg.common.mpi import global_any, global_sum
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.linear.line_search import minimize_along
from adaptreg.linear.solver import LinearMethod
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial, combination
from adaptreg.problems.heat.equations import HeatData, HeatEquations
from adaptreg.problems.heat.radau import Radau

# The iteration ends when its step has this share of the first one's energy norm, or of that of u.
_RTOL, _ROUND_OFF = 1e-7, 1e-13
_MAX_ITERATIONS = 40


class StageSolver:
    """The matrix M + τK, and the iteration with it. All methods are collective.

    It is Newton's method for Robin terms and Picard's for D, with one matrix for all stages.
    """

    def __init__(self, equations: HeatEquations, radau: Radau, method: LinearMethod) -> None:
        self._equations, self._radau, self._space = equations, radau, equations.space
        self.operator = EllipticOperator(equations.fields, equations.fixed, method)
        self._assembled: tuple[float, EnergyNorm | None] = -1.0, None

    def projection(
        self, u: BrokenPolynomial, data: HeatData, guess: np.ndarray | None
    ) -> np.ndarray:
        """The dof values of the function with the Dirichlet values that is nearest to u."""
        self._assemble(0.0, None)
        values = self._with_boundary(guess, data)
        difference = u - BrokenPolynomial.of(self._space, values)
        return values + self.operator.solve(self._equations.capacity.load(difference.values))

    def stages(
        self, before: BrokenPolynomial, dt: float, data: list[HeatData], guess: np.ndarray | None
    ) -> np.ndarray:
        """The dof values (stages, dofs) of a step from `before`, for the `data` at the stages.

        Raises:
            ArithmeticError: If the iteration does not converge.
        """
        equations, radau, robin = self._equations, self._radau, data[0].robin
        values = np.array([self._with_boundary(guess, each) for each in data])
        is_steady = robin is None or all(each is data[0] for each in data)
        is_exact = is_steady and equations.is_linear(data[0])
        tau, allowed = dt / radau.shift, 0.0
        loads, norm = self._residuals(before, dt, data, values)
        for _ in range(_MAX_ITERATIONS):
            self._assemble(tau, norm)
            steps = radau.solve(
                np.array([self.operator.solve(tau * f) for f in loads]), self._smoothed
            )
            if is_exact:
                return values + steps
            work = self._work(loads, steps)
            if not np.isfinite(work):
                break
            allowed = allowed or _RTOL**2 * abs(work) + _ROUND_OFF**2 * self._square(
                values, norm, dt
            )
            if abs(work) <= allowed:
                return values + steps
            values, loads, norm = self._line_search(before, dt, data, values, steps, work)
        raise ArithmeticError("the iteration within the step does not converge")

    def extension(self, boundary: np.ndarray) -> np.ndarray:
        """The function with these Dirichlet values that has the least norm in the last matrix."""
        (tau, norm), fields = self._assembled, self._equations.fields
        load = -self._equations.capacity.load(self._space.modes(boundary))
        if norm is not None:
            load += tau * fields.load(norm.subtracted(fields.source_functional(), boundary))
        return boundary + self.operator.solve(load)

    def _line_search(
        self,
        before: BrokenPolynomial,
        dt: float,
        data: list[HeatData],
        values: np.ndarray,
        steps: np.ndarray,
        work: float,
    ) -> tuple[np.ndarray, np.ndarray, EnergyNorm]:
        """The stages after a line search along the `steps`, with their `_residuals`."""
        found: dict[float, tuple[np.ndarray, EnergyNorm]] = {}

        def slope(length: float) -> float:
            with np.errstate(all="ignore"):
                found[length] = self._residuals(before, dt, data, values + length * steps)
            return -self._work(found[length][0], steps)

        # Picard's step is no descent direction of an energy, and is taken whole.
        robin = data[0].robin
        length = 1.0 if robin is None or robin.is_linear else minimize_along(slope, -work)
        if length not in found:
            slope(length)
        return values + length * steps, *found[length]

    def _residuals(
        self, before: BrokenPolynomial, dt: float, data: list[HeatData], values: np.ndarray
    ) -> tuple[np.ndarray, EnergyNorm]:
        """The residual vectors (stages, dofs), and the energy norm at the middle stage."""
        equations, radau, loads, norms = self._equations, self._radau, [], []
        stages = [BrokenPolynomial.of(self._space, stage) for stage in values]
        changes = [stage - before for stage in stages]
        for s, each, u, nodal in zip(radau.nodes[1:], data, stages, values, strict=True):
            residual, norm = equations.operator_at(each, u, nodal)
            rate = combination(changes, radau.slopes(s)[1:] / dt)
            loads.append(equations.fields.load(residual) - equations.capacity.load(rate.values))
            norms.append(norm)
        return np.array(loads), norms[len(norms) // 2]

    def _assemble(self, tau: float, norm: EnergyNorm | None) -> None:
        last_tau, last = self._assembled
        is_same = abs(tau - last_tau) <= 1e-12 * tau
        is_same = is_same and (norm is last or bool(norm and last and norm.equals(last)))
        if global_any(self._space.cells.comm, not is_same):
            self._assembled, mass = (tau, norm), self._equations.capacity.modes
            diffusion, boundary = (norm.diffusion, norm.boundary) if norm else (None, None)
            self.operator.set(None, diffusion, boundary=boundary, mass=mass, factor=tau)

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        return self.operator.solve(self._equations.capacity.load(self._space.modes(values)))

    def _work(self, loads: np.ndarray, steps: np.ndarray) -> float:
        return float(self._radau.weights @ list(map(self._space.dot, loads, steps)))

    def _square(self, values: np.ndarray, norm: EnergyNorm, dt: float) -> float:
        """About the `_work` of a step as large as these `values`, on the scale of the cells."""
        cells, means = self._space.cells, self._space.modes(values[-1])[:, :1]
        stiffness = self._equations.capacity.largest / dt + norm.max_diffusion / cells.diameters**2
        squares = stiffness * means[:, 0] ** 2 * cells.volumes + norm.boundary_squares(means)
        return global_sum(cells.comm, squares)

    def _with_boundary(self, guess: np.ndarray | None, data: HeatData) -> np.ndarray:
        values = data.boundary.copy() if guess is None else guess.copy()
        values[self._equations.fixed] = data.boundary[self._equations.fixed]
        return values
