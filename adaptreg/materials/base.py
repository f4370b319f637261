"""What the solver and the bounds ask of a material."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from adaptreg.fem.data import DataEntry
from adaptreg.fem.subdivision import Subdivision
from adaptreg.materials.duality_gap import GapDerivatives
from adaptreg.mesh.simplex import Rule
from adaptreg.mesh.transfer import Transfer

type FluxFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From gradients (n, q, dim) and their cells (n,) to fluxes."""


class IterateFluxes(NamedTuple):
    """The fluxes that split an iterate's gap into error components, as modes on some cells.

    Attributes:
        material: The regularized material.
        linearized: The linearized flux Aᵏ.
        balanced: Its Galerkin-orthogonal correction Bᵏ.
        linear: The flux K∇u_h, on the cells of a linear material.
    """

    material: "Material"
    linearized: np.ndarray
    balanced: np.ndarray
    linear: np.ndarray


type Integrator = Callable[
    [np.ndarray, np.ndarray, np.ndarray, IterateFluxes | None, GapDerivatives], np.ndarray
]
"""Maps cells, and the modes of g and t on them, to the means (cells, 7) of `duality_gap`."""


class Material(Protocol):
    """One law on the cells `where`."""

    @property
    def where(self) -> np.ndarray:
        """The cells, sorted."""

    @property
    def exponent(self) -> float:
        """The exponent of the norms in the means and `bregman_bound`."""

    @property
    def varies(self) -> bool:
        """Whether the law changes within a cell."""

    @property
    def subdivision(self) -> Subdivision | None:
        """The quadrature for the cells on which one rule would miss a feature of the law."""

    def subdivided(self, degree: int) -> "Material":
        """The same material with its `subdivision`, for a solution of this degree. Collective."""

    def subcell_flux(self, gradient: np.ndarray) -> np.ndarray:
        """The flux A at the points of the `subdivision`, for the `gradient` (m, q, dim) there."""

    def subcell_means(self, gradient: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """(m, q, 4), the first four columns of `duality_gap` at each of those points."""

    def crossed_gaps(self, gradient: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """(k, q), the gap at the points of the subdivision's `crossed` subcells."""

    @property
    def entries(self) -> list[DataEntry]:
        """The user's data that the law depends on."""

    def flux_function(self, rule: Rule) -> FluxFunction:
        """The flux A at the points of a rule. Creating it is collective, and calling it is not."""

    def min_slopes(self, degree: int) -> np.ndarray:
        """On each of its cells, an α with (A(a) − A(b))·(a − b) ≥ α|a − b|². Collective."""

    def integrator(self, rule: Rule, degree: int) -> Integrator:
        """The integrator of the gap, for fields up to a degree. Creating it is collective."""

    def bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        """See `Law._bregman_bound`."""

    def refined(self, transfer: Transfer) -> "Material":
        """The same material on the finer mesh."""
