"""Split the gap into the errors of discretization, regularization and linearization."""

from dataclasses import dataclass

import numpy as np

from adaptreg.diffusion.medium import Medium
from adaptreg.domain.simplex import degree_of
from adaptreg.parallel import total


@dataclass(frozen=True)
class Fluxes:
    """The modes of the fluxes at one iterate: A, A_ε, the linearized Aᵏ, and σ ≈ −Aᵏ."""

    exact: np.ndarray
    regularized: np.ndarray
    linearized: np.ndarray
    equilibrated: np.ndarray


def second_order(
    medium: Medium, gradient: np.ndarray, fluxes: Fluxes, epsilon: float, scales: list[float]
) -> tuple[float, float, float]:
    """The gaps that each difference between two fluxes would cause alone. Collective.

    They are (2∫G(∇u, t))^½ for t = σ + Aᵏ − A and for t = −A_ε, and the same with the
    regularized G_ε for t = −Aᵏ. The last is the gap of the discrete, regularized problem.
    """
    degree = degree_of(medium.cells.dim, gradient.shape[1]) + 1
    constant = degree == 1 and not any(material.pointwise.varies for material in medium.nonlinear)

    def relative(law: Medium, change: np.ndarray) -> float:
        means = law.means(gradient, change, 0 if constant else 2 * degree, relative=True)
        return medium.integral(means) ** 0.5

    flux = _sum(fluxes.equilibrated, fluxes.linearized - fluxes.exact)
    anchored = medium.regularized(epsilon, scales, anchor_only=True)
    return (
        medium.integral(medium.means(gradient, flux, 2 * degree + 2)) ** 0.5,
        relative(anchored, 0 * gradient) if epsilon else 0.0,
        relative(medium.regularized(epsilon, scales), fluxes.regularized - fluxes.linearized),
    )


def first_order(medium: Medium, gradient: np.ndarray, fluxes: Fluxes) -> tuple[float, float, float]:
    """Equations (1.80) and (1.94) of Rappaport (2024), times √2. Collective.

    The dual energy ∫φ*(|t|) is taken at t = σ + A − Aᵏ, σ + A_ε − Aᵏ and σ. The parts are the
    roots of its successive differences, starting from −∫φ(|∇u|) + ∇u·σ.
    """
    cells, sigma = medium.cells, fluxes.equilibrated
    degree = 2 * degree_of(cells.dim, sigma.shape[1])
    levels = [0.0]
    for flux in (fluxes.exact, fluxes.regularized, fluxes.linearized):
        change = flux - fluxes.linearized
        work = 2 * total(cells.comm, np.einsum("cmi,cmi,c", gradient, change, cells.volumes))
        levels.append(medium.integral(medium.means(gradient, _sum(sigma, change), degree)) - work)
    discretization, regularization, linearization = np.abs(np.diff(levels)) ** 0.5
    return discretization, regularization, linearization


def _sum(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    modes = longer.copy()
    modes[:, : shorter.shape[1]] += shorter
    return modes
