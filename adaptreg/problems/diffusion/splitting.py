"""Split the duality gap into the errors of discretization, regularization and linearization."""

from dataclasses import dataclass
from math import hypot

from mpi4py import MPI

import numpy as np

from adaptreg.common.mpi import global_max, global_sum
from adaptreg.control.criteria import Criteria
from adaptreg.estimators.bound import ErrorBound
from adaptreg.estimators.monotone_gap import TermState, monotone_gaps
from adaptreg.materials.duality_gap import DISCRETIZATION, GAP, LINEARIZATION, REGULARIZATION
from adaptreg.materials.material_map import MaterialMap, Split
from adaptreg.mesh.simplex import CellModes, added, degree_of
from adaptreg.mesh.small_matrices import inverted
from adaptreg.problems.diffusion.energy import DiscreteEnergy, weighted_squares
from adaptreg.problems.diffusion.linearization import NewtonUpdate

_COMPONENTS = ("discretization", "regularization", "linearization")
# Local criteria count each cell's error as at least this share of the mean cell's.
_LOCAL_FLOOR = 0.03


@dataclass(frozen=True)
class GapSplitting:
    """The gap of one iterate, and its parts. All methods are collective.

    The fluxes are A, A_ε, the linearized Aᵏ, its Galerkin-orthogonal correction Bᵏ, and σ ≈ −Bᵏ.

    Attributes:
        materials: The laws.
        energy: The regularized laws.
        update: The solve that has led to the iterate.
        gradient: The modes of its gradient.
        equilibrated: The modes of σ.
        epsilon: Its regularization.
        states: The states of its Robin terms.
    """

    materials: MaterialMap
    energy: DiscreteEnergy
    update: NewtonUpdate
    gradient: np.ndarray
    equilibrated: CellModes
    epsilon: float
    states: tuple[TermState, ...]

    def means(self) -> np.ndarray:
        """The cellwise means of the gap G and of its three parts, from one pass over the cells.

        The parts are G(∇u, t) for t = σ + Bᵏ − A and for t = −A_ε, and the regularized G_ε for
        t = −Aᵏ. The last is the gap of the discrete, regularized problem.
        """
        materials, update, split = self.materials, self.update, None
        # Only then can a step be damped, so that the flux lags in linear materials too.
        is_nonlinear = materials.nonlinear or not all(s.terms.is_linear for s in self.states)
        if is_nonlinear or update.balanced is not None:
            linear = self.energy.linear_flux(self.gradient) if is_nonlinear else update.linearized
            split = Split(self.energy.laws, update.linearized, update.orthogonal, linear)
        degree = 2 * degree_of(materials.cells.dim, self.equilibrated.shape[1])
        return materials.means(self.gradient, self.equilibrated, degree, split=split)

    def components(
        self, criteria: Criteria, bound: ErrorBound, means: np.ndarray, weights: np.ndarray | float
    ) -> dict[str, float]:
        """The three errors and the ratios of local criteria, as fields of `ErrorComponents`.

        The `weights` of the `means` are those of `DirichletJumps`.
        """
        cells, update = self.materials.cells, self.update
        is_regularized = self.epsilon and self.materials.nonlinear

        with np.errstate(all="ignore"):
            on_sides = self._robin_squares()

        def squares(column: int) -> np.ndarray:
            if column < means.shape[1] and (column != REGULARIZATION or is_regularized):
                inside = 2 * means[:, column] * cells.volumes
            elif column == DISCRETIZATION and not on_sides:
                return bound.squares
            else:
                inside = (
                    2 * means[:, GAP] * cells.volumes
                    if column == DISCRETIZATION
                    else np.zeros(cells.count)
                )
            return (inside + on_sides.get(column, 0.0)) * weights

        columns = DISCRETIZATION, REGULARIZATION, LINEARIZATION
        errors = [global_sum(cells.comm, squares(column)) ** 0.5 for column in columns]
        errors[0] = min(errors[0], bound.gap)
        if self.materials.nonlinear and criteria.split == "first-order":
            robin = (global_sum(cells.comm, on_sides.get(column, 0.0)) ** 0.5 for column in columns)
            errors = list(map(hypot, self._first_order(), robin))
        found = dict(zip(_COMPONENTS, errors, strict=True))
        if criteria.local:
            with np.errstate(all="ignore"):
                change = update.orthogonal - update.linearized
                algebraic = weighted_squares(change, inverted(update.tangents), cells.volumes)
            found |= local_ratios(cells.comm, [*map(squares, columns), algebraic], exponent=2)
        return found

    def _robin_squares(self) -> dict[int, np.ndarray]:
        """By column and by cell, what the Robin terms add to the squares of the parts."""
        if not self.states or (linearized := self.update.robin) is None:
            return {}
        (state,), balanced = self.states, self.update.balanced_outflow
        terms, solved = state.terms, linearized.values
        if terms.is_linear and balanced is None and not self.materials.nonlinear:
            return {}
        now = terms.linearize(state.u, with_matrices=False)
        before = solved if balanced is None else linearized.with_total(solved, balanced)
        carried = state.carried.copy()
        carried[..., : solved.shape[2]] += now.values - before
        gaps = monotone_gaps([state._replace(carried=carried)], self.materials.exponents).squares
        # The gap for the lag of the linearization, in a quadratic model. Its mean cannot oscillate.
        springs = np.outer(state.conductances, np.where(np.arange(solved.shape[2]), 1.0, 1e-20))
        lags = (now.values - solved) ** 2 / (now.slopes[..., None] + springs)
        lags = np.bincount(terms.cell_indices, lags.sum(axis=(0, 2)) * terms.measures, len(gaps))
        return {
            DISCRETIZATION: np.where(np.isfinite(gaps), gaps, 0.0),
            LINEARIZATION: lags.clip(0, 1e300),
        }

    def _first_order(self) -> list[float]:
        """Equations (1.80) and (1.94) of Rappaport (2024), times √2.

        The dual energy ∫φ*(|t|) is taken at t = σ + A − Aᵏ, σ + A_ε − Aᵏ and σ. The errors are the
        roots of its successive differences, starting from −∫φ(|∇u|) + ∇u·σ. Here σ is without the
        flux of the algebraic error.
        """
        materials, cells, linearized = self.materials, self.materials.cells, self.update.linearized
        sigma = added(self.equilibrated[:], self.update.orthogonal - linearized)
        degree, energies = 2 * degree_of(cells.dim, sigma.shape[1]), [0.0]
        regularized = self.energy.flux(self.gradient)
        exact = self.energy.flux(self.gradient, materials) if self.epsilon else regularized
        for flux in (exact, regularized, linearized):
            change = flux - linearized
            work = np.einsum("cmi,cmi,c", self.gradient, change, cells.volumes)
            gap = materials.integral(materials.means(self.gradient, added(sigma, change), degree))
            energies.append(gap - 2 * global_sum(cells.comm, work))
        return list(np.abs(np.diff(energies)) ** 0.5)


def local_ratios(comm: MPI.Comm, powers: list[np.ndarray], *, exponent: float) -> dict[str, float]:
    """The `worst_` fields of `ErrorComponents`, from each cell's four errors to this `exponent`."""
    discretization, regularization, linearization, algebraic = powers
    outer = np.maximum(discretization, regularization)
    mean = global_sum(comm, outer) / global_sum(comm, len(outer))
    outer = np.maximum(outer, _LOCAL_FLOOR**exponent * mean)
    with np.errstate(all="ignore"):
        ratios = linearization / outer, algebraic / np.maximum(outer, linearization)
    worst = [global_max(comm, ratio[np.isfinite(ratio)]) ** (1 / exponent) for ratio in ratios]
    return {"worst_linearization": worst[0], "worst_algebraic": worst[1]}
