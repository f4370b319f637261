"""The energy norm |||v|||² = ∫ L v² + ∇v·A∇v + ∫_R s v² of a linear operator."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.estimators.oscillation import effective_radii
from adaptreg.estimators.subcell_variation import ENERGY, FLUX, TAIL, SubcellVariation
from adaptreg.fem.data import DataEntry
from adaptreg.fem.dirichlet import DirichletLifting
from adaptreg.fem.monotone_terms import SampledTerms
from adaptreg.fem.projection import positive_tensors
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields, apply_tensors, dot
from adaptreg.fem.subdivision import subdivide
from adaptreg.mesh.axis import Axis
from adaptreg.mesh.simplex import to_bernstein
from adaptreg.mesh.small_matrices import inverted

# A coefficient is bounded on a whole cell through its projection onto at most this degree.
_ENCLOSED_DEGREE = 4


@dataclass(frozen=True, eq=False)
class EnergyNorm:
    """The norm, by its coefficients at quadrature points.

    Attributes:
        fields: The space and its quadrature.
        diffusion: (n, q or 1, dim, dim), A, which is symmetric and positive definite.
        reaction: (n, q), L, which is not negative, or None for 0.
        variations: The cells on which `diffusion` only approximates the true conductivity K. The
            norms below are bounds for K, while the matrix has `diffusion`.
        boundary: Robin terms, whose slopes are s, or None.
        is_floored: Whether L and A are raised to their least samples on each cell. Otherwise they
            may be lower between the outermost points and the facets.
    """

    fields: QuadratureFields
    diffusion: np.ndarray
    reaction: np.ndarray | None = None
    variations: tuple[SubcellVariation, ...] = ()
    boundary: SampledTerms | None = None
    is_floored: bool = False

    @classmethod
    def of_conductivity(cls, fields: QuadratureFields, entries: list[DataEntry]) -> Self:
        """The norm with this K and no reaction. Collective."""
        tensors, variations, degree = fields.conductivity(entries), [], fields.degree - 1
        for entry in entries:
            found = subdivide(entry, fields.degree, relative=True)
            if found is None or not found.is_used:
                continue
            subcells, values = found.quadrature, found.sample(entry)
            parents = entry.where[subcells.subcells.rows]
            with collective_errors(fields.cells.comm):
                whole = positive_tensors(entry.field, values, parents)[0]
            variations.append(variation := SubcellVariation.of(found, values, entry.where, degree))
            modes = subcells.project(whole, degree)
            modes[variation.is_mean, 1:] = 0.0
            tensors[variation.where] = fields.evaluate(modes)
        if fields.point_map is not None:
            tensors = fields.point_map.pulled_tensor(tensors)
        return cls(fields, tensors, None, tuple(variations))

    @property
    def caveat(self) -> str:
        """Why a feature of the conductivity may have been missed, or ""."""
        return next((v.caveat for v in self.variations if v.caveat), "")

    @cached_property
    def inverses(self) -> np.ndarray:
        """A⁻¹."""
        return inverted(self.diffusion)

    @cached_property
    def means(self) -> np.ndarray:
        """(n, dim, dim), the mean of A."""
        if self.diffusion.shape[1] == 1:
            return self.diffusion[:, 0]
        return self.fields.modes(self.diffusion, 0)[:, 0]

    @cached_property
    def min_diffusion(self) -> np.ndarray:
        """(n,), a lower bound on the eigenvalues of A, by Gershgorin's theorem for A⁻¹.

        Near an axis there is none, and this is what takes its place in Poincaré's inequality.
        """
        return 1 / self._times_maxima(self._resistances().max(axis=1), FLUX)

    @cached_property
    def layer_diffusion(self) -> np.ndarray:
        """(n,), like `min_diffusion`, but also for thin layers at the facets. It may be 0."""
        return self.min_diffusion * self._shares_on_closed_cells(1 / self._resistances())

    @cached_property
    def max_diffusion(self) -> np.ndarray:
        """(n,), an upper bound on the eigenvalues of A."""
        return self._times_maxima(np.abs(self.diffusion).sum(axis=3).max(axis=(1, 2)), ENERGY)

    @cached_property
    def min_reaction(self) -> np.ndarray:
        """(n,), the least L, or 0 near an axis."""
        if self.reaction is None:
            return np.zeros(len(self.diffusion))
        axis = self.fields.cells.mapping.axis
        least = self.reaction.min(axis=1) * self._reaction_shares
        return least * (True if axis is None else ~axis.is_near)

    def with_boundary(self, boundary: SampledTerms | None) -> Self:
        """The same norm with other Robin terms. What depends on A alone is computed once."""
        if self.diffusion.shape[1] == 1 or self.fields.cells.mapping:
            _ = self.min_diffusion, self.max_diffusion, self.means
        other = copy(self)
        object.__setattr__(other, "boundary", boundary)
        return other

    def subtracted(self, functional: Functional, dof_values: np.ndarray) -> Functional:
        """The `functional` minus the scalar product with a function in the space."""
        flux = apply_tensors(self.diffusion, self.fields.gradients(dof_values))
        source = 0.0 if self.reaction is None else self.reaction * self.fields.values(dof_values)
        if (boundary := self.boundary) is not None:
            traces = boundary.terms.restricted(self.fields.space.modes(dof_values))
            outflow = boundary.expansion(self.fields.space.degree, traces)
            functional = functional.minus_outflow(boundary.terms.where, outflow)
        return functional.minus(source, flux)

    def boundary_squares(self, modes: np.ndarray) -> np.ndarray | float:
        """(n,), ∫ s v² on the sides of each cell, for the `modes` of v on all cells."""
        if (boundary := self.boundary) is None:
            return 0.0
        squares = boundary.squares(boundary.terms.restricted(modes))
        return np.bincount(boundary.terms.cell_indices, squares, len(modes))

    def squares(self, dof_values: np.ndarray) -> np.ndarray:
        """(n,), |||v|||² on each cell."""
        gradient = self.fields.gradients(dof_values)
        squares = self.gradient_squares(gradient)
        if self.reaction is not None:
            squares += self.fields.integrals(self.reaction * self.fields.values(dof_values) ** 2)
        if self.boundary is not None:
            squares += self.boundary_squares(self.fields.space.modes(dof_values))
        return squares

    def gradient_squares(self, gradient: np.ndarray) -> np.ndarray:
        """(n,), ‖K^½ gradient‖² on each cell."""
        density = dot(gradient, apply_tensors(self.diffusion, gradient))
        return self._integrals(density, gradient, ENERGY)

    def flux_tail(self, gradient: np.ndarray) -> np.ndarray:
        """(n,), ‖K^-½ (K − A) gradient‖ on each cell."""
        squares = np.zeros(self.fields.cells.count)
        for variation in self.variations:
            where = variation.where
            density = dot(some := gradient[where], apply_tensors(self.diffusion[where], some))
            squares[where] = variation.integrals(self.fields, self.diffusion, density, some, TAIL)
        return np.sqrt(squares)

    def lifting_squares(self, lifting: DirichletLifting, first_mode: int = 0) -> np.ndarray:
        """(n,), a bound on |||w|||² on each cell, for the modes of w and ∇w from `first_mode`."""
        where, squares = lifting.where, np.zeros(self.fields.cells.count)
        values, gradients = lifting.values[:, first_mode:], lifting.gradients[:, first_mode:]
        squares[where] = self.max_diffusion[where] * (gradients**2).sum(axis=(1, 2))
        if self.reaction is not None:
            squares[where] += self.reaction[where].max(axis=1) * (values**2).sum(axis=1)
        squares *= self.fields.cells.volumes
        if self.boundary is not None and len(where):
            modes = np.zeros((len(squares), lifting.values.shape[1]))
            modes[where, first_mode:] = values
            squares += self.boundary_squares(modes)
        return squares

    def flux_squares(self, flux: np.ndarray, where: np.ndarray | slice = slice(None)) -> np.ndarray:
        """‖A^-½ flux‖² on each of the cells `where`."""
        density = dot(flux, apply_tensors(self.inverses[where], flux))
        axis = self.fields.cells.mapping.axis
        if axis is not None and len(axis.graded):
            _, rows, among = np.intersect1d(
                np.arange(len(self.diffusion))[where], axis.graded, True, True
            )
            exact = self._graded_means(axis, among, flux[rows])
            plain = density[rows] @ self.fields.rule.weights
            density[rows] *= np.maximum(exact / plain.clip(1e-300), 1)[:, None]
        return self._integrals(density, flux, FLUX, where)

    def source_squares(self, source: np.ndarray, where: np.ndarray) -> np.ndarray:
        """‖L^-½ source‖² on each of the cells `where`, on which L is positive."""
        assert self.reaction is not None
        # The quadrature misses the peak of 1/L at a facet.
        shares = self._reaction_shares[where]
        return self.fields.integrals(source**2 / self.reaction[where], where) / shares

    def equals(self, other: "EnergyNorm") -> bool:
        """Whether both are the same on this rank."""
        same = np.array_equal(np.asarray(self.reaction), np.asarray(other.reaction))
        ours, theirs = (norm.boundary.slopes if norm.boundary else [] for norm in (self, other))
        same = same and len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
        return same and (
            self.diffusion is other.diffusion or np.array_equal(self.diffusion, other.diffusion)
        )

    @cached_property
    def _reaction_shares(self) -> np.ndarray:
        assert self.reaction is not None
        return self._shares_on_closed_cells(self.reaction)

    def _shares_on_closed_cells(self, samples: np.ndarray) -> np.ndarray:
        """(n,), a lower bound on a coefficient on each cell, as a share of its least sample."""
        fields, shares = self.fields, np.ones(len(samples))
        if self.is_floored:
            return shares
        where = np.flatnonzero(np.ptp(samples, axis=1) > 0)
        if len(where):
            samples, degree = samples[where], min(fields.degree, _ENCLOSED_DEGREE)
            modes = fields.modes(samples, degree)
            lows = (modes @ to_bernstein(fields.cells.dim, degree)).min(axis=1)
            lows -= 2 * np.abs(samples - fields.evaluate(modes)).max(axis=1)
            least = samples.min(axis=1).clip(1e-300)
            shares[where] = lows.clip(0, least) / least
        return shares

    def _resistances(self) -> np.ndarray:
        """(n, q or 1), an upper bound on the eigenvalues of A⁻¹, as `min_diffusion` describes."""
        sums, cells = np.abs(self.inverses).sum(axis=3).max(axis=2), self.fields.cells
        if (axis := cells.mapping.axis) is not None:
            radii = effective_radii(cells, np.full(cells.count, 2.0))
            sums = sums * axis.at(slice(None), self.fields.rule.points) / radii[:, None]
        return sums

    def _graded_means(self, axis: Axis, among: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """The means of flux·A⁻¹flux on some `graded` cells, where the usual rule misses 1/r."""
        fields, where = self.fields, axis.graded[among]
        radii = axis.at(where, fields.rule.points)[..., None, None]
        roots = np.linalg.cholesky(radii * self.inverses[where]).swapaxes(2, 3)
        modes = fields.modes(apply_tensors(roots, flux), fields.degree)
        return np.einsum("mai,mai->m", modes, axis.inverse_masses(fields.degree)[among] @ modes)

    def _integrals(
        self,
        density: np.ndarray,
        vectors: np.ndarray,
        ratio: int,
        where: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """Bounds on a density's integrals with K on the sorted cells `where`, given it with A."""
        integrals = self.fields.integrals(density, where)
        for variation in self.variations:
            cells = np.arange(self.fields.cells.count)[where]
            _, rows, among = np.intersect1d(cells, variation.where, True, True)
            integrals[rows] = variation.integrals(
                self.fields, self.diffusion, density[rows], vectors[rows], ratio, among
            )
        return integrals

    def _times_maxima(self, values: np.ndarray, ratio: int) -> np.ndarray:
        for variation in self.variations:
            values[variation.where] *= variation.maxima[:, ratio]
        return values
