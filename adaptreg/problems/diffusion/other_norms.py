"""Other measures of an iterate's error. docs/linearizations.md proves their bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import collective_errors, global_any, global_max, global_sum
from adaptreg.equilibration.fluxes import ROUND_OFF, CellPolynomials, PatchFluxes
from adaptreg.estimators.bound import ErrorBound, away_from, data_oscillation
from adaptreg.fem.projection import Expansion, contract
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.materials import inverted
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import composite_quadrature, mode_count, padded, polynomials
from adaptreg.problems.diffusion.forms import weighted_squares
from adaptreg.problems.diffusion.linearization import NewtonUpdate

# By dimension, the subdivision of a cell for a flux that is no polynomial there.
_DIVISIONS = (1, 16, 3, 2)


@dataclass(frozen=True)
class EstimatorData:
    """A problem on one mesh, without its forms, matrix and patches.

    Attributes:
        materials: The laws.
        degree: That of the solution.
        data: The source, the sides with an inflow, and the inflow there.
        dirichlet_sides: The Dirichlet boundary.
        jumps: The points where its values jump.
    """

    materials: MaterialMap
    degree: int
    data: tuple[Expansion, np.ndarray, Expansion]
    dirichlet_sides: np.ndarray
    jumps: np.ndarray


@dataclass(frozen=True)
class AugmentedTerms:
    """The numbers of `Augmented`, with the cells' `squares` and the flux's `coefficients`."""

    numbers: dict[str, float]
    squares: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class DiffusionNorms:
    """What these measures need of one function. All methods are collective.

    Attributes:
        setting: The problem.
        gradient: The modes of the function's gradient.
        error_bound: Its bound.
        update: A linearized solve, which need not have led to it.
        is_lifted: Whether, on this rank, the function misses the Dirichlet values.
        is_iterate: Whether the function is where the `update` ends.
    """

    setting: EstimatorData
    gradient: np.ndarray
    error_bound: ErrorBound
    update: NewtonUpdate
    is_lifted: bool
    is_iterate: bool

    def augment(self, fluxes: PatchFluxes | None = None) -> AugmentedTerms:
        """Equations (2.39)–(2.42) and (2.48) of Rappaport (2024), with W's mean on each cell."""
        if not self.is_iterate:
            raise InputError(
                "The augmented estimate belongs to a linearized solve, which a function that you "
                "bring does not have. Pass it to solve as start."
            )
        materials, cells, tangents = self.setting.materials, self._cells, self.update.tangents
        fluxes, inverse_tangents = fluxes or self._fluxes(), inverted(tangents)
        coefficients = self._equilibrate(fluxes, tangents)
        sigma, xi = fluxes.modes(coefficients), self.update.linearized
        means = materials.accurate_means(self.gradient, sigma, np.arange(cells.count))
        nonlinear = materials.integral(means, GAP) ** 0.5
        squares = np.abs(
            weighted_squares(sigma + padded(xi, sigma.shape[1]), inverse_tangents, cells.volumes)
        )
        linearized = global_sum(cells.comm, squares) ** 0.5
        iteration = global_sum(cells.comm, self._distances(-xi, inverse_tangents)) ** 0.5
        weight = nonlinear / (linearized + iteration) if linearized + iteration else 1.0
        # Each end of the spectrum from its own matrix, since a small eigenvalue has few digits.
        max_eigenvalues, max_inverse_eigenvalues = (
            np.linalg.eigvalsh(matrices)[:, -1] for matrices in (tangents, inverse_tangents)
        )
        with_data = np.sqrt(squares) + self._oscillations() * np.sqrt(max_inverse_eigenvalues)
        if len(self.setting.jumps):
            with_data *= np.sqrt(away_from(self.setting.jumps, cells))
        contrasts = _patch_maxima(cells, max_eigenvalues) * _patch_maxima(
            cells, max_inverse_eigenvalues
        )
        numbers = {
            "nonlinear": nonlinear,
            "linearized": linearized,
            "iteration": iteration,
            "weight": weight,
            "total": (nonlinear + weight * linearized) / 2,
            "bound": (self.error_bound.bound + weight * global_sum(cells.comm, with_data**2) ** 0.5)
            / 2,
            "robustness": global_max(cells.comm, contrasts, 1.0) ** 0.5,
        }
        shares = (np.sqrt(self.error_bound.squares) + weight * with_data) / 2
        return AugmentedTerms(numbers, shares**2, coefficients)

    def weighted(self) -> tuple[AugmentedTerms, fem.Function]:
        """`augment`, with its flux as a function."""
        fluxes = self._fluxes()
        found = self.augment(fluxes)
        return found, fluxes.function(found.coefficients)

    @cached_property
    def residual_bound(self) -> float:
        """Equation (1.96) of Rappaport (2024), with the data terms and each cell's own α."""
        cells, fluxes, least = self._cells, self._fluxes(), self._min_slopes()
        weights = least[:, None, None] * np.eye(cells.dim)
        sigma = fluxes.modes(self._equilibrate(fluxes, weights))
        distances = np.sqrt(self._distances(sigma, inverted(weights)))
        return (
            global_sum(cells.comm, (distances + self._oscillations() / np.sqrt(least)) ** 2) ** 0.5
        )

    def energy_norm_bound(self) -> float:
        """Equation (1.102) there. The residual does not see wrong boundary values, but E does."""
        residual = self.residual_bound
        if global_any(self._cells.comm, self.is_lifted):
            return max(residual, self.error_bound.bound)
        return residual

    @property
    def _cells(self) -> Cells:
        return self.setting.materials.cells

    def _fluxes(self) -> PatchFluxes:
        return PatchFluxes(self._cells, self.setting.degree, self.setting.dirichlet_sides)

    def _equilibrate(self, fluxes: PatchFluxes, weights: np.ndarray) -> np.ndarray:
        (source, sides, inflow), dim, degree = self.setting.data, self._cells.dim, fluxes.degree
        flux = fluxes.equilibrate(
            CellPolynomials.of_modes(dim, -self.update.orthogonal),
            CellPolynomials.of_modes(dim, source.up_to(degree)),
            (sides, padded(inflow.modes, mode_count(dim - 1, degree))),
            weights,
        )
        return (fluxes.repair(flux, weights) if flux.imbalance > ROUND_OFF else flux).coefficients

    def _oscillations(self) -> np.ndarray:
        """On each cell, the L² norm of a field that carries what the flux misses of the data."""
        cells, setting = self._cells, self.setting
        sizes = data_oscillation(cells, setting.degree, np.full(cells.count, 2.0), *setting.data)
        return sizes * np.sqrt(cells.volumes)

    def _min_slopes(self) -> np.ndarray:
        least = np.empty(self._cells.count)
        for material in self.setting.materials:
            least[material.where] = material.min_slopes(self.setting.degree)
        if global_any(self._cells.comm, least <= 0):
            raise InputError(
                "The energy norm and its dual need laws whose slope has a positive lower bound. "
                "Power has none, and a Potential needs its convexity. Use estimate.bound."
            )
        return least

    def _distances(self, flux: np.ndarray, inverse_tangents: np.ndarray) -> np.ndarray:
        """∫ τ·`inverse_tangents` τ on each cell, for τ = A(∇u) + the field with the modes `flux`."""
        cells, degree = self._cells, self.setting.degree
        squares = np.empty(cells.count)
        for material in self.setting.materials:
            divisions = _DIVISIONS[cells.dim] if degree > 1 or material.varies else 1
            rule = composite_quadrature(cells.dim, 2 * degree + 2, divisions)
            table, stress = polynomials(degree + 1, rule.points), material.flux_function(rule)
            with collective_errors(cells.comm):
                for chunk in chunks(len(material.where), 2**20 // len(table)):
                    some = material.where[chunk]
                    g, t = (
                        contract(table[:, : v.shape[1]], v[some]) for v in (self.gradient, flux)
                    )
                    t = t + stress(g, some)
                    squares[some] = (
                        np.einsum("cqi,cqi->cq", t, t @ inverse_tangents[some]) @ rule.weights
                    )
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
