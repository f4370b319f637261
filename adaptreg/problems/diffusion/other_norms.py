"""Other measures of an iterate's error. docs/linearizations.md proves their bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import anywhere, largest, together, total
from adaptreg.equilibration.fluxes import ROUND_OFF, PatchFluxes, Polynomials
from adaptreg.estimators.bound import Certificate, away_from, missing_flux
from adaptreg.fem.projection import Expansion, apply
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import Medium
from adaptreg.materials.materials import inverted
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import composite, mode_count, padded, polynomials
from adaptreg.problems.diffusion.forms import weighted_squares
from adaptreg.problems.diffusion.linearization import Step

# By dimension, the subdivision of a cell for a flux that is no polynomial there.
_DIVISIONS = (1, 16, 3, 2)


@dataclass(frozen=True)
class Setting:
    """A problem on one mesh, without its forms, matrix and patches.

    Attributes:
        medium: The laws.
        degree: That of the solution.
        data: The source, the sides with an inflow, and the inflow there.
        open_sides: The Dirichlet boundary.
        jumps: The points where its values jump.
    """

    medium: Medium
    degree: int
    data: tuple[Expansion, np.ndarray, Expansion]
    open_sides: np.ndarray
    jumps: np.ndarray


@dataclass(frozen=True)
class Augmentation:
    """The numbers of `Augmented`, with the cells' `squares` and the flux's `coefficients`."""

    numbers: dict[str, float]
    squares: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Measures:
    """What these measures need of one function. All methods are collective.

    Attributes:
        setting: The problem.
        gradient: The modes of the function's gradient.
        certificate: Its bound.
        step: A linearized solve, which need not have led to it.
        is_lifted: Whether, on this rank, the function misses the Dirichlet values.
        is_own: Whether the function is where the `step` ends.
    """

    setting: Setting
    gradient: np.ndarray
    certificate: Certificate
    step: Step
    is_lifted: bool
    is_own: bool

    def augment(self, fluxes: PatchFluxes | None = None) -> Augmentation:
        """Equations (2.39)–(2.42) and (2.48) of Rappaport (2024), with W's mean on each cell."""
        if not self.is_own:
            raise InputError(
                "The augmented estimate belongs to a linearized solve, which a function that you "
                "bring does not have. Pass it to solve as start."
            )
        medium, cells, tangents = self.setting.medium, self._cells, self.step.tangents
        fluxes, softness = fluxes or self._fluxes(), inverted(tangents)
        coefficients = self._equilibrate(fluxes, tangents)
        sigma, xi = fluxes.modes(coefficients), self.step.linearized
        means = medium.careful_means(self.gradient, sigma, np.arange(cells.count))
        nonlinear = medium.integral(means, GAP) ** 0.5
        squares = np.abs(
            weighted_squares(sigma + padded(xi, sigma.shape[1]), softness, cells.volumes)
        )
        linearized = total(cells.comm, squares) ** 0.5
        iteration = total(cells.comm, self._distances(-xi, softness)) ** 0.5
        weight = nonlinear / (linearized + iteration) if linearized + iteration else 1.0
        # Each end of the spectrum from its own matrix, since a small eigenvalue has few digits.
        stiffest, softest = (np.linalg.eigvalsh(own)[:, -1] for own in (tangents, softness))
        with_data = np.sqrt(squares) + self._oscillations() * np.sqrt(softest)
        if len(self.setting.jumps):
            with_data *= np.sqrt(away_from(self.setting.jumps, cells))
        contrasts = _around_vertices(cells, stiffest) * _around_vertices(cells, softest)
        numbers = {
            "nonlinear": nonlinear,
            "linearized": linearized,
            "iteration": iteration,
            "weight": weight,
            "total": (nonlinear + weight * linearized) / 2,
            "bound": (self.certificate.bound + weight * total(cells.comm, with_data**2) ** 0.5) / 2,
            "robustness": largest(cells.comm, contrasts, 1.0) ** 0.5,
        }
        shares = (np.sqrt(self.certificate.squares) + weight * with_data) / 2
        return Augmentation(numbers, shares**2, coefficients)

    def weighted(self) -> tuple[Augmentation, fem.Function]:
        """`augment`, with its flux as a function."""
        fluxes = self._fluxes()
        found = self.augment(fluxes)
        return found, fluxes.function(found.coefficients)

    @cached_property
    def residual_bound(self) -> float:
        """Equation (1.96) of Rappaport (2024), with the data terms and each cell's own α."""
        cells, fluxes, least = self._cells, self._fluxes(), self._least_slopes()
        weights = least[:, None, None] * np.eye(cells.dim)
        sigma = fluxes.modes(self._equilibrate(fluxes, weights))
        distances = np.sqrt(self._distances(sigma, inverted(weights)))
        return total(cells.comm, (distances + self._oscillations() / np.sqrt(least)) ** 2) ** 0.5

    def energy_norm_bound(self) -> float:
        """Equation (1.102) there. The residual does not see wrong boundary values, but E does."""
        residual = self.residual_bound
        if anywhere(self._cells.comm, self.is_lifted):
            return max(residual, self.certificate.bound)
        return residual

    @property
    def _cells(self) -> Cells:
        return self.setting.medium.cells

    def _fluxes(self) -> PatchFluxes:
        return PatchFluxes(self._cells, self.setting.degree, self.setting.open_sides)

    def _equilibrate(self, fluxes: PatchFluxes, weights: np.ndarray) -> np.ndarray:
        (source, sides, inflow), dim, degree = self.setting.data, self._cells.dim, fluxes.degree
        flux = fluxes.equilibrate(
            Polynomials.of_modes(dim, -self.step.orthogonal),
            Polynomials.of_modes(dim, source.up_to(degree)),
            (sides, padded(inflow.modes, mode_count(dim - 1, degree))),
            weights,
        )
        return (fluxes.repair(flux, weights) if flux.imbalance > ROUND_OFF else flux).coefficients

    def _oscillations(self) -> np.ndarray:
        """On each cell, the L² norm of a field that carries what the flux misses of the data."""
        cells, setting = self._cells, self.setting
        sizes = missing_flux(cells, setting.degree, np.full(cells.count, 2.0), *setting.data)
        return sizes * np.sqrt(cells.volumes)

    def _least_slopes(self) -> np.ndarray:
        least = np.empty(self._cells.count)
        for material in self.setting.medium.materials:
            least[material.where] = material.least_slopes(self.setting.degree)
        if anywhere(self._cells.comm, least <= 0):
            raise InputError(
                "The energy norm and its dual need laws whose slope has a positive lower bound. "
                "Power has none, and a Potential needs its convexity. Use estimate.bound."
            )
        return least

    def _distances(self, flux: np.ndarray, softness: np.ndarray) -> np.ndarray:
        """∫ τ·`softness` τ on each cell, for τ = A(∇u) + the field with the modes `flux`."""
        cells, degree = self._cells, self.setting.degree
        squares = np.empty(cells.count)
        for material in self.setting.medium.materials:
            divisions = _DIVISIONS[cells.dim] if degree > 1 or material.varies else 1
            rule = composite(cells.dim, 2 * degree + 2, divisions)
            table, stress = polynomials(degree + 1, rule.points), material.stress(rule)
            with together(cells.comm):
                for chunk in chunks(len(material.where), 2**20 // len(table)):
                    some = material.where[chunk]
                    g, t = (apply(table[:, : v.shape[1]], v[some]) for v in (self.gradient, flux))
                    t = t + stress(g, some)
                    squares[some] = np.einsum("cqi,cqi->cq", t, t @ softness[some]) @ rule.weights
        return np.abs(squares) * cells.volumes


def _around_vertices(cells: Cells, values: np.ndarray) -> np.ndarray:
    """At each owned vertex, the largest of the positive `values` of its cells. Collective."""
    vertices, comm = cells.mesh.topology.index_map(0), cells.comm
    owned, found = vertices.size_local, np.zeros(vertices.size_local + vertices.num_ghosts)
    np.maximum.at(found, cells.entities(0), values[:, None])
    # DOLFINx's vectors can only add what their ghosts hold.
    owners = [vertices.owners == rank for rank in range(comm.size)]
    for ghosts, theirs in comm.alltoall([(vertices.ghosts[o], found[owned:][o]) for o in owners]):
        np.maximum.at(found, ghosts - vertices.local_range[0], theirs)
    return found[:owned]
