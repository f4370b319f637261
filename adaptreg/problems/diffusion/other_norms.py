"""The augmented estimate, and bounds in other norms. docs/linearizations.md has the proofs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import collective_errors, global_any, global_max, global_sum
from adaptreg.equilibration.flux_function import flux_function
from adaptreg.equilibration.fluxes import PatchFluxes
from adaptreg.estimators.bound import ErrorBound
from adaptreg.estimators.energy_estimator import EnergyEstimator
from adaptreg.estimators.oscillation import data_oscillation
from adaptreg.fem.projection import contract
from adaptreg.materials.duality_gap import GAP
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import composite_quadrature, padded, polynomials
from adaptreg.mesh.small_matrices import inverted
from adaptreg.problems.diffusion.energy import weighted_squares
from adaptreg.problems.diffusion.linearization import NewtonUpdate
from adaptreg.result import Augmented, indicators_of

# By dimension, the subdivision of a cell for a flux that is no polynomial there.
_DIVISIONS = (1, 16, 3, 2)


@dataclass(frozen=True)
class AugmentedTerms:
    """The numbers of `Augmented`, with the cells' `squares` and the coefficients of the `flux`."""

    numbers: dict[str, float]
    squares: np.ndarray
    flux: np.ndarray


@dataclass(frozen=True, eq=False)
class DiffusionNorms:
    """The `ExtraNorms` of one function. It holds no matrix and no patches. Collective.

    Attributes:
        domain: The function's mesh.
        estimator: The estimator, which holds the laws and the data on that mesh.
        gradient: The modes of the function's gradient.
        error_bound: The bound on the function's energy error.
        update: A linearized solve, which need not have led to it.
        is_lifted: Whether, on this rank, the function misses the Dirichlet values.
        is_iterate: Whether the function is the result of the `update`.
    """

    domain: Domain
    estimator: EnergyEstimator
    gradient: np.ndarray
    error_bound: ErrorBound
    update: NewtonUpdate
    is_lifted: bool
    is_iterate: bool

    def augmented(self) -> Augmented:
        """The `augmented_terms` in their public form."""
        terms = self.augmented_terms(patches := self._patches())
        indicators = indicators_of(self.domain, terms.squares)
        return Augmented(
            flux=flux_function(patches, terms.flux), indicators=indicators, **terms.numbers
        )

    def augmented_terms(self, patches: PatchFluxes) -> AugmentedTerms:
        """Equations (2.39)–(2.42) and (2.48) of Rappaport (2024), with W's mean on each cell."""
        if not self.is_iterate:
            raise InputError(
                "The augmented estimate belongs to a linearized solve, which a function that you "
                "bring does not have. Pass it to solve as start."
            )
        materials, cells, tangents = self.estimator.materials, self._cells, self.update.tangents
        coefficients, inverses = self._equilibrate(patches, tangents), inverted(tangents)
        sigma, xi = patches.modes(coefficients), self.update.linearized
        means = materials.accurate_means(self.gradient, sigma, np.arange(cells.count))
        nonlinear = materials.integral(means, GAP) ** 0.5
        mismatch = sigma + padded(xi, sigma.shape[1])
        squares = np.abs(weighted_squares(mismatch, inverses, cells.volumes))
        linearized = global_sum(cells.comm, squares) ** 0.5
        iteration = global_sum(cells.comm, self._distances(-xi, inverses)) ** 0.5
        weight = nonlinear / (linearized + iteration) if linearized + iteration else 1.0
        # Each end of the spectrum from its own matrix, since a small eigenvalue has few digits.
        top, inverse_top = (np.linalg.eigvalsh(w)[:, -1] for w in (tangents, inverses))
        with_data = np.sqrt(squares) + self._oscillations() * np.sqrt(inverse_top)
        with_data *= np.sqrt(self.estimator.jumps.weights)
        linear_bound = global_sum(cells.comm, with_data**2) ** 0.5
        contrasts = _patch_maxima(cells, top) * _patch_maxima(cells, inverse_top)
        numbers = {
            "nonlinear": nonlinear,
            "linearized": linearized,
            "iteration": iteration,
            "weight": weight,
            "total": (nonlinear + weight * linearized) / 2,
            "bound": (self.error_bound.bound + weight * linear_bound) / 2,
            "robustness": global_max(cells.comm, contrasts, 1.0) ** 0.5,
        }
        shares = (np.sqrt(self.error_bound.squares) + weight * with_data) / 2
        return AugmentedTerms(numbers, shares**2, coefficients)

    def residual_bound(self) -> float:
        return self._residual_bound

    @cached_property
    def _residual_bound(self) -> float:
        """Equation (1.96) of Rappaport (2024), with the data terms and each cell's own α."""
        cells, patches, least = self._cells, self._patches(), self._min_slopes()
        weights = least[:, None, None] * np.eye(cells.dim)
        sigma = patches.modes(self._equilibrate(patches, weights))
        distances = np.sqrt(self._distances(sigma, inverted(weights)))
        distances += self._oscillations() / np.sqrt(least)
        return global_sum(cells.comm, distances**2) ** 0.5

    def energy_norm_bound(self) -> float:
        """Equation (1.102) of Rappaport (2024).

        The residual does not measure wrong Dirichlet values, but the bound on the energy does.
        """
        residual = self._residual_bound
        if global_any(self._cells.comm, self.is_lifted):
            return max(residual, self.error_bound.bound)
        return residual

    @property
    def _cells(self) -> Cells:
        return self.estimator.materials.cells

    def _patches(self) -> PatchFluxes:
        dirichlet = self.estimator.dirichlet
        return PatchFluxes(self._cells, self.estimator.degree, dirichlet.sides, dirichlet.cells)

    def _equilibrate(self, patches: PatchFluxes, weights: np.ndarray) -> np.ndarray:
        if self.update.robin is not None or self.estimator.drift is not None or self._cells.mapping:
            raise InputError(
                "The augmented estimate and the bounds in other norms do not cover robin, drift, "
                "curved cells or a body of revolution. Use estimate.bound, and mark by it."
            )
        loads = self.estimator.loads.up_to(patches.degree)
        return patches.equilibrate_and_repair(-self.update.orthogonal, loads, weights)

    def _oscillations(self) -> np.ndarray:
        """On each cell, the L² norm of a flux that equilibrates the data's oscillation."""
        cells, degree, loads = self._cells, self.estimator.degree, self.estimator.loads
        sizes = data_oscillation(cells, degree, np.full(cells.count, 2.0), loads)
        return sizes * np.sqrt(cells.volumes)

    def _min_slopes(self) -> np.ndarray:
        least = np.empty(self._cells.count)
        for material in self.estimator.materials:
            least[material.where] = material.min_slopes(self.estimator.degree)
        if global_any(self._cells.comm, least <= 0):
            raise InputError(
                "The energy norm and its dual need laws whose slope has a positive lower bound. "
                "Power has none, and a Potential needs its convexity. Use estimate.bound."
            )
        return least

    def _distances(self, flux: np.ndarray, inverses: np.ndarray) -> np.ndarray:
        """∫ τ·`inverses` τ on each cell, for τ = A(∇u) + the field with the modes `flux`."""
        cells, degree = self._cells, self.estimator.degree
        squares = np.empty(cells.count)
        for material in self.estimator.materials:
            divisions = _DIVISIONS[cells.dim] if degree > 1 or material.varies else 1
            rule = composite_quadrature(cells.dim, 2 * degree + 2, divisions)
            table, law = polynomials(degree + 1, rule.points), material.flux_function(rule)
            with collective_errors(cells.comm):
                for chunk in chunks(len(material.where), 2**20 // len(table)):
                    some = material.where[chunk]
                    modes = self.gradient[some], flux[some]
                    g, t = (contract(table[:, : v.shape[1]], v) for v in modes)
                    t = t + law(g, some)
                    squares[some] = np.einsum("cqi,cqi->cq", t, t @ inverses[some]) @ rule.weights
            if material.subdivision is not None:
                subcells = material.subdivision.quadrature
                some = material.where[subcells.rows]
                g, t = (subcells.evaluate(v[some]) for v in (self.gradient, flux))
                t += material.subcell_flux(g)
                weighted = t @ inverses[some[subcells.owners]]
                squares[some] = subcells.mean(np.einsum("mqi,mqi->mq", t, weighted))
        return np.abs(squares) * cells.volumes


def _patch_maxima(cells: Cells, values: np.ndarray) -> np.ndarray:
    """At each owned vertex, the largest of the positive `values` of its cells. Collective."""
    vertices, comm = cells.mesh.topology.index_map(0), cells.comm
    owned, found = vertices.size_local, np.zeros(vertices.size_local + vertices.num_ghosts)
    np.maximum.at(found, cells.entities(0), values[:, None])
    # DOLFINx's vectors can only add what their ghosts hold.
    by_owner = [vertices.owners == rank for rank in range(comm.size)]
    for ghosts, theirs in comm.alltoall([(vertices.ghosts[o], found[owned:][o]) for o in by_owner]):
        np.maximum.at(found, ghosts - vertices.local_range[0], theirs)
    return found[:owned]
