"""The adjoint problem of a quantity, with the matrix and the factors of the last linear solve."""

import numpy as np

from adaptreg.common.mpi import global_sum
from adaptreg.estimators.oscillation import data_oscillation
from adaptreg.fem.expansions import Loads
from adaptreg.fem.spaces import Lagrange
from adaptreg.materials.duality_gap import GAP
from adaptreg.mesh.simplex import added
from adaptreg.mesh.small_matrices import inverted
from adaptreg.problems.diffusion.energy import weighted_squares
from adaptreg.problems.diffusion.equilibration import DiffusionFluxes, FluxProblem, FluxState
from adaptreg.problems.diffusion.inexact import InexactLinearSolve
from adaptreg.problems.diffusion.linearization import LinearSystem, NewtonSolver
from adaptreg.quantities.approximation import Adjoint, AdjointFlux, OutputFunctional
from adaptreg.quantities.integrals import inner

# The algebraic error that an iterative solve aims at, and the one that is accepted, as shares of
# the adjoint solution's whole error.
_AIM, _ALLOWED = 0.1, 0.4


class AdjointSolve:
    """Solves for one `functional` with the matrix of a `system`. All methods are collective.

    Args:
        accuracy: The relative error that the solution is expected to have.

    Attributes:
        problem: The equilibration problem for the latest solution.
        flux: The equilibrated flux, if the caller has computed it along with others, or None.
    """

    def __init__(
        self,
        functional: OutputFunctional,
        space: Lagrange,
        solvers: tuple[NewtonSolver, InexactLinearSolve],
        system: LinearSystem,
        accuracy: float,
    ) -> None:
        self._functional, self._space, (self._newton, linear_solve) = functional, space, solvers
        self._loads, self._error = Loads.of_source(functional.source), 0.0
        lift = np.zeros(space.num_local) if functional.lift is None else functional.lift
        load = space.load_of(self._loads, functional.drift, space.degree)
        self._system = self._newton.adjoint(system, load, lift, functional.sides)
        self._solutions = linear_solve.solutions(
            self._system, lambda size: _AIM * (self._error or accuracy * size)
        )
        self._advance()

    def finish(self, fluxes: DiffusionFluxes, *, is_linear: bool) -> Adjoint:
        """The solution, once its algebraic error is small beside the whole."""
        while True:
            update = self.problem.update
            gradient = self._space.gradients(update.values)
            found = self.flux or fluxes.equilibrate([self.problem], update.tangents)[0]
            if is_linear:
                found = fluxes.sharpened(self.problem, gradient, found, update.tangents)
            adjoint = self._estimated(fluxes, gradient, found)
            total = global_sum(self._space.cells.comm, adjoint.squares)
            self._error = max(total**0.5, 1e-11 * adjoint.size)
            if self._algebraic <= _ALLOWED * self._error or not self._advance():
                self._solutions.close()
                return adjoint

    def _advance(self) -> bool:
        if (solution := next(self._solutions, None)) is None:
            return False
        update = solution.update(self._newton, self._system)
        self.problem = FluxProblem(update, self._loads, self._functional.drift)
        self.flux: FluxState | None = None
        self._algebraic = solution.bounds.upper if solution.bounds else 0.0
        return True

    def _estimated(
        self, fluxes: DiffusionFluxes, gradient: np.ndarray, found: FluxState
    ) -> Adjoint:
        (update, loads, drift), (flux, states), functional = self.problem, found, self._functional
        cells, robin, patches = self._space.cells, self._newton.robin, fluxes.patches
        modes = patches.modes(flux)
        oscillation = data_oscillation(cells, patches.degree, np.full(cells.count, 2.0), loads)
        if drift is not None:
            modes = added(modes, drift.modes)
            oscillation = oscillation + drift.tail_norm(drift.degree, np.array(2.0))
        with np.errstate(all="ignore"):
            inverses = inverted(update.tangents)
            if fluxes.materials.nonlinear or fluxes.materials.is_quadratic:
                axis, stress = cells.mapping.axis, update.linearized
                stress = stress if axis is None else axis.divisible(stress)
                squares = weighted_squares(added(modes, stress), inverses, cells.volumes)
            else:
                # The linearized flux is a projection, which hides how the conductivity varies.
                gaps = fluxes.materials.means(gradient, modes, 2 * patches.degree + 4)[:, GAP]
                squares = 2 * gaps * cells.volumes
            squares += oscillation**2 * np.einsum("cii->c", inverses) / cells.dim * cells.volumes
        square = inner(update.linearized, gradient) @ cells.volumes
        if robin is not None and update.robin is not None:
            outflow, measures = update.robin.values.sum(axis=0), robin.terms.measures
            traces = functional.shifted(robin.traces(update.values, is_change=True), robin.sides)
            square += inner(outflow, traces) @ measures
            excess = added(states[0].carried.sum(axis=0), -outflow)
            on_sides = inner(excess, excess) / (
                update.robin.slopes.sum(axis=0) + states[0].conductances
            )
            np.add.at(squares, robin.terms.cell_indices, on_sides * measures)
        carried = AdjointFlux(flux, [state.carried for state in states], functional.source)
        size = abs(global_sum(cells.comm, square)) ** 0.5
        return Adjoint(
            functional, update.values, size, np.abs(np.nan_to_num(squares, posinf=0.0)), carried
        )
