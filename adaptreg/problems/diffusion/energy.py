"""The regularized energy on one mesh: its flux, its tangent and its matrix."""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from petsc4py import PETSc

from adaptreg.common.jit import for_each_chunk, rows_of, take_rows
from adaptreg.fem.assembly import MatrixTerm, create_matrix
from adaptreg.fem.projection import contract
from adaptreg.fem.quadrature_fields import apply_tensors
from adaptreg.fem.spaces import Lagrange
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.linear import LinearMaterial
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.tangents import Blend
from adaptreg.mesh.simplex import Rule, degree_of, polynomials
from adaptreg.mesh.small_matrices import inverted


@dataclass(frozen=True)
class Tangent:
    """The tangent W of a linearized flux on the cells `where`.

    Its `values` (cells, q or 1, dim, dim) are given at the points of a `rule`.
    """

    where: np.ndarray
    rule: Rule
    values: np.ndarray

    def apply(self, gradient: np.ndarray, out: np.ndarray) -> None:
        """Add the modes of W g to the rows of `out`, for the modes of g on all cells."""
        table = self._table(gradient)

        def work(chunk: slice) -> None:
            rows, values = rows_of(self.where[chunk]), self.values[chunk]
            if values.shape[1] == 1:
                products = apply_tensors(values, take_rows(gradient, rows))
            else:
                products = apply_tensors(values, contract(table, take_rows(gradient, rows)))
                products = contract(table.T * self.rule.weights, products)
            out[rows] = take_rows(out, rows) + products

        for_each_chunk(work, len(self.where))

    def dual_means(self, field: np.ndarray) -> np.ndarray:
        """The mean of τ·W⁻¹τ on each of its cells, for the modes of τ on all cells."""
        table, means = self._table(field), np.empty(len(self.where))

        def work(chunk: slice) -> None:
            values = contract(table, field[self.where[chunk]])
            with np.errstate(all="ignore"):
                products = apply_tensors(inverted(self.values[chunk]), values)
            means[chunk] = np.einsum("cqi,cqi,q->c", values, products, self.rule.weights)

        for_each_chunk(work, len(self.where))
        return means

    def means(self) -> np.ndarray:
        """The mean (cells, dim, dim) of W."""
        if self.values.shape[1] == 1:
            return self.values[:, 0]
        return np.einsum("q,cqij->cij", self.rule.weights, self.values)

    def _table(self, modes: np.ndarray) -> np.ndarray:
        dim = modes.shape[2]
        return polynomials(degree_of(dim, modes.shape[1]), self.rule.points)


@dataclass(frozen=True)
class LinearizedFlux:
    """The flux near one gradient: its modes there, each material's tangent, and their `means`."""

    flux: np.ndarray
    tangents: list[Tangent]
    means: np.ndarray

    def after(self, change: np.ndarray) -> np.ndarray:
        """The modes of the linearized flux after a `change` of the gradient."""
        flux = self.flux.copy()
        for tangent in self.tangents:
            tangent.apply(change, flux)
        return flux


class DiscreteEnergy:
    """The materials of a space, with the current ε and scheme. All methods are collective.

    Fluxes and matrix share their quadrature, so the linearized flux is exactly Galerkin-orthogonal.

    Args:
        blends: For each nonlinear material, the `_blend` of the scheme.

    Attributes:
        laws: The regularized materials.
        is_newton: Whether the matrix is the energy's second derivative.
        is_constant: Whether the scheme's matrix is the same at all iterates.
    """

    def __init__(self, space: Lagrange, materials: MaterialMap, blends: list[Blend]) -> None:
        self._space, self._materials, self.laws, self._blends = space, materials, materials, blends
        self.is_newton = all(blend == Blend() for blend in blends)
        self.is_constant = bool(blends) and not any(b.tangent or b.secant for b in blends)
        self._linear = [
            Tangent(material.where, *material.tensors(space.degree))
            for material in materials
            if isinstance(material, LinearMaterial)
        ]
        self.matrix: PETSc.Mat = create_matrix(space)

    def regularize(self, epsilon: float, scales: list[float]) -> None:
        """Set ε, relative to one gradient for each nonlinear material."""
        self.laws = self._materials.regularized(epsilon, scales)

    def flux(self, gradient: np.ndarray, laws: MaterialMap | None = None) -> np.ndarray:
        """The modes of A_ε, or of the flux of other `laws`, for the modes of a `gradient`."""
        flux = self.linear_flux(gradient)
        for material in (laws or self.laws).nonlinear:
            material.linearize(gradient, flux)
        return flux

    def linear_flux(self, gradient: np.ndarray) -> np.ndarray:
        """The modes of the flux in the linear materials, and 0 elsewhere."""
        flux = np.zeros_like(gradient)
        for tangent in self._linear:
            tangent.apply(gradient, flux)
        return flux

    def linearize(
        self, gradient: np.ndarray, predicted: np.ndarray | None, isotropic: float
    ) -> LinearizedFlux:
        """Fill `matrix` at a gradient, and leave it to be assembled. See `tangents.linearize`."""
        blends = [blend._replace(isotropic=isotropic) for blend in self._blends]
        linearized = self._linearized(gradient, blends, predicted)
        self.matrix.zeroEntries()
        for tangent in linearized.tangents:
            given_by = 0 if tangent.values.shape[1] == 1 else tangent.rule
            MatrixTerm(self._space, 2, given_by, tangent.where).add_to(self.matrix, tangent.values)
        return linearized

    def curvatures(self, gradient: np.ndarray) -> np.ndarray:
        """The mean tangents of Newton's method, whatever the linearization is."""
        return self._linearized(gradient, [Blend()] * len(self._blends), None).means

    def dual_squares(
        self, linearized: LinearizedFlux, field: np.ndarray, inverse_means: np.ndarray
    ) -> np.ndarray:
        """∫ τ·W⁻¹τ on each cell, in the quadrature of the matrix.

        Args:
            linearized: The tangents.
            field: The modes of τ.
            inverse_means: The inverses of their `means`.
        """
        cells, degree = self._space.cells, self._space.degree
        squares = weighted_squares(field, inverse_means, cells.volumes)
        materials = [m for m in self._materials if isinstance(m, LinearMaterial)]
        for material, tangent in zip_longest(materials, linearized.tangents) if degree > 1 else []:
            if material is not None and material.is_sampled:
                means = MaterialMap(cells, [material]).means(0 * field, field, 4 * degree)
                squares[tangent.where] = (
                    2 * means[tangent.where, GAP] * cells.volumes[tangent.where]
                )
            elif material is None or material.varies:
                squares[tangent.where] = tangent.dual_means(field) * cells.volumes[tangent.where]
        return np.abs(squares)

    def _linearized(
        self, gradient: np.ndarray, blends: list[Blend], predicted: np.ndarray | None
    ) -> LinearizedFlux:
        flux, tangents = self.linear_flux(gradient), list(self._linear)
        for material, blend in zip(self.laws.nonlinear, blends, strict=True):
            values = material.linearize(gradient, flux, blend, predicted)
            tangents.append(Tangent(material.where, material.rule(self._space.degree), values))
        if len(tangents) == 1:
            return LinearizedFlux(flux, tangents, tangents[0].means())
        means = np.empty((len(flux), *2 * flux.shape[2:]))
        for tangent in tangents:
            means[tangent.where] = tangent.means()
        return LinearizedFlux(flux, tangents, means)


def weighted_squares(field: np.ndarray, weights: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """∫ τ·Wτ on each cell, for the modes `field` and one matrix of `weights` a cell."""
    return np.einsum("cmi,cmi->c", field, apply_tensors(weights[:, None], field)) * volumes
