"""Split the gap into the errors of discretization, regularization and linearization."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from adaptreg.common.mpi import global_max, global_sum
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import MaterialMap
from adaptreg.mesh.simplex import degree_of

COMPONENTS = ("discretization", "regularization", "linearization", "algebraic")
# Local criteria count each cell's error as at least this share of the mean cell's.
_LOCAL_FLOOR = 0.03


@dataclass(frozen=True)
class FluxModes:
    """The modes of the fluxes at one iterate.

    They are A, A_ε, the linearized Aᵏ, that with its algebraic error mended, Bᵏ, and σ ≈ −Bᵏ.
    """

    exact: np.ndarray
    regularized: np.ndarray
    linearized: np.ndarray
    balanced: np.ndarray
    equilibrated: np.ndarray


def second_order(
    materials: MaterialMap,
    gradient: np.ndarray,
    fluxes: FluxModes,
    epsilon: float,
    scales: list[float],
) -> list[np.ndarray]:
    """On each cell, the squared gaps that each difference between two fluxes would cause alone.

    They are 2∫G(∇u, t) for t = σ + Bᵏ − A and for t = −A_ε, and the same with the regularized
    G_ε for t = −Aᵏ. The last is the gap of the discrete, regularized problem. Collective.
    """
    degree = degree_of(materials.cells.dim, gradient.shape[1]) + 1
    constant = degree == 1 and not any(material.varies for material in materials.nonlinear)

    def relative(law: MaterialMap, change: np.ndarray) -> np.ndarray:
        return _squares(law, gradient, change, 0 if constant else 2 * degree, relative=True)

    flux = _sum(fluxes.equilibrated, fluxes.balanced - fluxes.exact)
    anchored = materials.regularized(epsilon, scales, base_only=True)
    return [
        _squares(materials, gradient, flux, 2 * degree + 2, relative=False),
        relative(anchored, 0 * gradient) if epsilon else np.zeros(len(gradient)),
        relative(materials.regularized(epsilon, scales), fluxes.regularized - fluxes.linearized),
    ]


def linear_discretization(
    materials: MaterialMap, gradient: np.ndarray, fluxes: FluxModes
) -> np.ndarray:
    """The first of `second_order`, which is the only one if all laws are linear. Collective."""
    flux = _sum(fluxes.equilibrated, fluxes.balanced - fluxes.exact)
    degree = 2 * degree_of(materials.cells.dim, flux.shape[1])
    return _squares(materials, gradient, flux, degree, relative=False)


def local_ratios(comm: MPI.Comm, parts: list[np.ndarray], *, exponent: float) -> dict[str, float]:
    """The fields of `ErrorComponents` for local criteria, from each cell's parts to this `exponent`."""
    discretization, regularization, linearization, algebraic = parts
    beside = np.maximum(discretization, regularization)
    mean = global_sum(comm, beside) / global_sum(comm, len(beside))
    beside = np.maximum(beside, _LOCAL_FLOOR**exponent * mean)
    with np.errstate(all="ignore"):
        ratios = linearization / beside, algebraic / np.maximum(beside, linearization)
    worst = [global_max(comm, ratio[np.isfinite(ratio)]) ** (1 / exponent) for ratio in ratios]
    return {"worst_linearization": worst[0], "worst_algebraic": worst[1]}


def first_order(materials: MaterialMap, gradient: np.ndarray, fluxes: FluxModes) -> list[float]:
    """Equations (1.80) and (1.94) of Rappaport (2024), times √2. Collective.

    The dual energy ∫φ*(|t|) is taken at t = σ + A − Aᵏ, σ + A_ε − Aᵏ and σ. The parts are the
    roots of its successive differences, starting from −∫φ(|∇u|) + ∇u·σ. Here σ is without the
    flux of the algebraic error.
    """
    cells = materials.cells
    sigma = _sum(fluxes.equilibrated, fluxes.balanced - fluxes.linearized)
    degree = 2 * degree_of(cells.dim, sigma.shape[1])
    energies = [0.0]
    for flux in (fluxes.exact, fluxes.regularized, fluxes.linearized):
        change = flux - fluxes.linearized
        work = 2 * global_sum(cells.comm, np.einsum("cmi,cmi,c", gradient, change, cells.volumes))
        energies.append(
            materials.integral(materials.means(gradient, _sum(sigma, change), degree)) - work
        )
    return list(np.abs(np.diff(energies)) ** 0.5)


def _squares(
    materials: MaterialMap, gradient: np.ndarray, flux: np.ndarray, degree: int, *, relative: bool
) -> np.ndarray:
    means = materials.means(gradient, flux, degree, relative=relative)
    return 2 * means[:, GAP] * materials.cells.volumes


def _sum(longer: np.ndarray, shorter: np.ndarray) -> np.ndarray:
    modes = longer.copy()
    modes[:, : shorter.shape[1]] += shorter
    return modes
