"""What the solver and the bounds ask of a material."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol

import numpy as np

from adaptreg.fem.data import DataEntry
from adaptreg.fem.subdivision import Subdivision
from adaptreg.materials.duality_gap import GapDerivatives, GapFields
from adaptreg.mesh.simplex import Rule
from adaptreg.mesh.transfer import Transfer

type FluxFunction = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From gradients (n, q, dim) and their cells (n,) to fluxes."""


class Material(Protocol):
    """One law on the cells `where`."""

    @property
    def where(self) -> np.ndarray:
        """The cells, sorted."""

    @property
    def exponent(self) -> float:
        """The exponent of the norms in `integrate` and `bregman_bound`."""

    @property
    def formula(self) -> Hashable | None:
        """Equal for materials with the same forms, or None if that is unknown."""

    @property
    def varies(self) -> bool:
        """Whether the law changes within a cell."""

    @property
    def subdivision(self) -> Subdivision | None:
        """The quadrature for the cells on which one rule would miss a feature of the law."""

    def subdivided(self, degree: int) -> "Material":
        """The same material with its `subdivision`, for a solution of this degree. Collective."""

    def subcell_flux(self, gradient: np.ndarray) -> np.ndarray:
        """A at the points of that quadrature, for the `gradient` (m, q, dim) there."""

    def subcell_means(self, gradient: np.ndarray, flux: np.ndarray, relative: bool) -> np.ndarray:
        """(m, q, 4), what `integrate` would give for each of those points alone."""

    def flux_at(self, gradient: np.ndarray, rule: Rule) -> np.ndarray:
        """A(g) as (where, q, dim), for one `gradient` on each of its cells. Collective."""

    @property
    def entries(self) -> list[DataEntry]:
        """The user's data in it."""

    def flux_function(self, rule: Rule) -> FluxFunction:
        """A at the points of a rule. Making it is collective, and calling it is not."""

    def min_slopes(self, degree: int) -> np.ndarray:
        """On each of its cells, an α with (A(a) − A(b))·(a − b) ≥ α|a − b|². Collective."""

    def flux_and_tangent(self, gradient: Any, degree: int) -> tuple[Any, Any]:
        """The regularized flux and the matrix W of its linearization, in UFL."""

    def rule(self, degree: int) -> Rule:
        """The quadrature of the forms."""

    def coefficients(self, degree: int) -> dict[Any, Any]:
        """The values of the placeholders in `flux_and_tangent`. Collective."""

    def integrate(
        self,
        fields: GapFields,
        rule: Rule,
        rows: np.ndarray,
        cells: np.ndarray,
        means: np.ndarray,
        derivatives: GapDerivatives,
    ) -> None:
        """Fill the `rows` of these `cells`, as `duality_gap.integrate` does. Collective."""

    def bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        """See `Law._bregman_bound`."""

    def refined(self, transfer: Transfer) -> "Material":
        """The same material on the finer mesh."""
