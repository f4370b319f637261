"""One mesh with Crouzeix–Raviart elements: the adaptive inexact Newton method of Ern and Vohralík.

Its flux is explicit. So a whole assessment is cheap enough to steer the linear solver by itself.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import accumulate
from adaptreg.control.components import Errors
from adaptreg.control.criteria import allowed_algebraic
from adaptreg.equilibration.orientation import flux_element
from adaptreg.equilibration.residual_lifting import Lifting
from adaptreg.fem.forms import ModalSpace
from adaptreg.fem.spaces import CrouzeixRaviart
from adaptreg.linear.error_bounds import Progress
from adaptreg.linear.krylov import Krylov, times
from adaptreg.problems.diffusion.discretization import Discrete, State
from adaptreg.problems.diffusion.linearization import System
from adaptreg.problems.diffusion.lq_estimator import ConstantFluxes, FluxBound, boundary_rule

# No assessment pays while the algebraic error is this many times the one last allowed.
_FAR = 1.3


class Nonconforming(Discrete):
    """The flux error and the jumps are bounded in L^q. All methods are collective."""

    norm = "the flux error plus the nonconformity"
    space_type = CrouzeixRaviart
    space: CrouzeixRaviart
    _data_degree = 0

    def step(self, state: State | None, epsilon: float) -> Iterator[State]:
        system, scales = self._linearize(state, epsilon)
        found = self._newton.solver.iterate(lambda k: self._iterate(k, system, epsilon, scales))
        if found is None:
            direction = self._newton.solver.exactly(system.load)
            yield self._assess(system, direction, None, epsilon, scales)
        else:
            yield replace(found, errors=replace(found.errors, **self._work()))

    def flux(self, state: State) -> fem.Function:
        cells = self._cells
        modal = ModalSpace(cells, 1, cells.dim)
        broken = fem.Function(modal.space)
        modal.fill(broken, state.coefficients)
        broken.x.scatter_forward()
        flux = fem.Function(fem.functionspace(cells.mesh, flux_element(cells.dim, 0)), name="flux")
        flux.interpolate(broken)
        flux.x.scatter_forward()
        return flux

    def release(self) -> None:
        super().release()
        if self._lifting is not None:
            self._lifting.destroy()

    def _fixed_values(self) -> tuple[np.ndarray, np.ndarray]:
        space, rule = self.space, boundary_rule(self._cells.dim)
        self._boundary = samples = self._dirichlet.on_sides(rule.points)
        # The mean as a correction, so that a constant stays exact.
        means = samples[:, 0] + (samples - samples[:, :1]) @ rule.weights
        unknowns = space.unknowns.ravel()[self._dirichlet.sides]
        fixed = np.flatnonzero(accumulate(space.index_map, unknowns))
        return fixed, accumulate(space.index_map, unknowns, means)[fixed]

    def _prepare(self) -> None:
        self._lifting: Lifting | None = None
        wanted = self._boundary - self.offset
        self._bound = FluxBound(self.space, self._medium, self._data, self._dirichlet, wanted)

    def _flux_modes(self, state: State) -> np.ndarray:
        return state.coefficients

    def _iterate(
        self, krylov: Krylov, system: System, epsilon: float, scales: list[float]
    ) -> State:
        """The first iterate that the solver shows whose algebraic error is allowed.

        Its whole residual is lifted. That needs no iterations ahead, which would be thrown away.
        """
        heritage, progress = self.heritage, Progress(krylov.matrix, system.load)
        found: State | None = None
        allowed = np.inf

        def watch(x: np.ndarray, residual: np.ndarray) -> bool:
            nonlocal found, allowed
            if progress.has_stalled(x, residual):
                return True
            if self._bound.norm(remainder := self._lift(residual)) > _FAR * allowed:
                return False
            state = self._assess(system, x, remainder, epsilon, scales)
            allowed = allowed_algebraic(heritage.criteria, heritage.goal, state.errors, epsilon)
            if not state.errors.algebraic > allowed:
                found = state
            return found is not None

        x = krylov.run(system.load, watch)
        if found is not None:
            return found
        remainder = self._lift(system.load - times(krylov.matrix, x))
        return self._assess(system, x, remainder, epsilon, scales)

    def _lift(self, residual: np.ndarray) -> np.ndarray:
        if self._lifting is None:
            unweighted = np.tile(np.eye(self._cells.dim), (self._cells.count, 1, 1))
            self._lifting = Lifting(self.space, self._newton.held, unweighted)
        return self._lifting(residual)

    def _assess(
        self,
        system: System,
        direction: np.ndarray,
        remainder: np.ndarray | None,
        epsilon: float,
        scales: list[float],
    ) -> State:
        """The iterate in this `direction`, given the lifting of its residual, if it has one."""
        step = self._newton.advance(system, direction)
        if remainder is None:
            remainder = np.zeros_like(step.linearized)
        fluxes = ConstantFluxes(self._energy.flux(step.values), step.linearized, remainder)
        with np.errstate(over="ignore", invalid="ignore"):
            certificate, parts = self._bound.certify(
                step.values, fluxes, local=self.heritage.criteria.local
            )
            rounded = self._rounded_gradient(step.values)
            noise = self._bound.norm(rounded) + self._bound.norm(rounded @ step.tangents)
        errors = Errors(
            bound=certificate.bound,
            gap=certificate.gap,
            data=certificate.data,
            size=certificate.size,
            noise=self._floored(noise),
            **parts,
            **self._work(),
        )
        flux = self._bound.equilibrated(fluxes)
        return State(self, step, flux, certificate, errors, scales, epsilon)
