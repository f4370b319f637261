"""Split the duality gap into the errors of discretization, regularization and linearization."""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from adaptreg.common.mpi import global_max, global_sum
from adaptreg.control.criteria import Criteria
from adaptreg.estimators.bound import ErrorBound
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.materials import inverted
from adaptreg.mesh.simplex import degree_of
from adaptreg.problems.diffusion.forms import weighted_squares

_COMPONENTS = ("discretization", "regularization", "linearization")
# Local criteria count each cell's error as at least this share of the mean cell's.
_LOCAL_FLOOR = 0.03


class FluxModes(NamedTuple):
    """The modes of the fluxes at one iterate.

    They are A, A_ε, the linearized Aᵏ, its Galerkin-orthogonal correction Bᵏ, and σ ≈ −Bᵏ.
    """

    exact: np.ndarray
    regularized: np.ndarray
    linearized: np.ndarray
    balanced: np.ndarray
    equilibrated: np.ndarray


@dataclass(frozen=True)
class GapSplitting:
    """One iterate's `gradient` and `fluxes`, for an ε with these `scales`. Collective.

    The `weights` are those of `DirichletJumps`.
    """

    materials: MaterialMap
    gradient: np.ndarray
    fluxes: FluxModes
    epsilon: float
    scales: list[float]
    weights: np.ndarray | float

    def components(
        self, criteria: Criteria, bound: ErrorBound, tangents: np.ndarray
    ) -> dict[str, float]:
        """The three errors and the ratios of local criteria, as fields of `ErrorComponents`."""
        cells, fluxes, is_nonlinear = self.materials.cells, self.fluxes, self.materials.nonlinear
        is_exact, zeros = fluxes.balanced is fluxes.linearized, np.zeros(cells.count)
        squares, errors = [bound.squares, zeros, zeros], [bound.gap, 0.0, 0.0]
        is_first_order = is_nonlinear and criteria.split == "first-order"
        if is_nonlinear and (criteria.local or not is_first_order):
            squares = self._second_order()
        elif not (is_nonlinear or is_exact):
            squares[0] = self._discretization()
        if is_first_order:
            errors = self._first_order()
        elif is_nonlinear or not is_exact:
            errors = [global_sum(cells.comm, by_cell) ** 0.5 for by_cell in squares]
            errors[0] = min(errors[0], bound.gap)
        found = dict(zip(_COMPONENTS, errors, strict=True))
        if criteria.local:
            with np.errstate(all="ignore"):
                change = fluxes.balanced - fluxes.linearized
                algebraic = weighted_squares(change, inverted(tangents), cells.volumes)
            found |= local_ratios(cells.comm, [*squares, algebraic], exponent=2)
        return found

    def _second_order(self) -> list[np.ndarray]:
        """On each cell, the squared gaps that each difference between two fluxes would cause alone.

        They are 2∫G(∇u, t) for t = σ + Bᵏ − A and for t = −A_ε, and the same with the regularized
        G_ε for t = −Aᵏ. The last is the gap of the discrete, regularized problem.
        """
        materials, gradient, fluxes = self.materials, self.gradient, self.fluxes
        degree = degree_of(materials.cells.dim, gradient.shape[1]) + 1
        constant = degree == 1 and not any(material.varies for material in materials.nonlinear)

        def relative(change: np.ndarray, *, base_only: bool) -> np.ndarray:
            laws = materials.regularized(self.epsilon, self.scales, base_only=base_only)
            means = laws.means(gradient, change, 0 if constant else 2 * degree, relative=True)
            return 2 * means[:, GAP] * materials.cells.volumes * self.weights

        return [
            self._discretization(),
            relative(0 * gradient, base_only=True) if self.epsilon else np.zeros(len(gradient)),
            relative(fluxes.regularized - fluxes.linearized, base_only=False),
        ]

    def _discretization(self) -> np.ndarray:
        """The first of `_second_order`, which is the only one if all laws are linear."""
        cells, fluxes = self.materials.cells, self.fluxes
        flux = _sum(fluxes.equilibrated, fluxes.balanced - fluxes.exact)
        means = self.materials.means(self.gradient, flux, 2 * degree_of(cells.dim, flux.shape[1]))
        return 2 * means[:, GAP] * cells.volumes * self.weights

    def _first_order(self) -> list[float]:
        """Equations (1.80) and (1.94) of Rappaport (2024), times √2.

        The dual energy ∫φ*(|t|) is taken at t = σ + A − Aᵏ, σ + A_ε − Aᵏ and σ. The errors are the
        roots of its successive differences, starting from −∫φ(|∇u|) + ∇u·σ. Here σ is without the
        flux of the algebraic error.
        """
        materials, cells, fluxes = self.materials, self.materials.cells, self.fluxes
        sigma = _sum(fluxes.equilibrated, fluxes.balanced - fluxes.linearized)
        degree, energies = 2 * degree_of(cells.dim, sigma.shape[1]), [0.0]
        for flux in (fluxes.exact, fluxes.regularized, fluxes.linearized):
            change = flux - fluxes.linearized
            work = np.einsum("cmi,cmi,c", self.gradient, change, cells.volumes)
            gap = materials.integral(materials.means(self.gradient, _sum(sigma, change), degree))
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


def _sum(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    modes = longer.copy()
    modes[:, : shorter.shape[1]] += shorter
    return modes
