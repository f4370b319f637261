"""The Raviart–Thomas basis on the reference cell, split into three kinds of functions.

A field on a cell K is σ = J σ̂ / |K|. Its *coefficients* are, in this order:

- bubbles: of functions without divergence or normal trace;
- facets: the moments ∫ σ·n q of the outward flux on each side, q an orthonormal polynomial;
- divergence: the moments ∫ q div σ for all q but the constant.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array

from adaptreg.fem.expansions import Loads
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    barycentric,
    barycentric_gradients,
    mode_count,
    on_side,
    padded,
    polynomial_gradients,
    polynomials,
    quadrature,
)


class Sizes(NamedTuple):
    """How many coefficients of each kind a cell has."""

    dim: int
    bubbles: int
    per_facet: int
    facets: int
    divergence: int


class TargetOperator(NamedTuple):
    """A sparse matrix from the modes of (τ̂, |K| f) to the targets of a cell's patch problems.

    For each vertex, then for their sum, it gives the facet coefficients of the target, its
    divergence coefficients minus the wanted ones, and the wanted net outflow. Last come the
    bubbles of the summed target and the summed wanted divergence.
    """

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class RaviartThomasBasis:
    """The tables for one dimension and degree.

    Attributes:
        basis: (coefficients, modes of degree + 1, dim).
        masses: (pairs, entries), the symmetric mass matrix that goes with each entry of the
            lower triangle of a cell's metric.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        self._rule = quadrature(dim, 2 * degree + 2)
        self._table = polynomials(degree + 1, self._rule.points)
        self._projector = self._rule.projector(degree + 1)
        span, facets, divergence = self._span(), self._facet_moments(), self._divergence_moments()
        bubbles = null_space(np.vstack([facets, divergence]) @ span.T).T @ span
        flat = np.linalg.solve(span @ np.vstack([bubbles, facets, divergence]).T, span)
        self.basis = flat.reshape(len(flat), -1, dim)
        per_facet = mode_count(dim - 1, degree)
        self.sizes = Sizes(dim, len(bubbles), per_facet, len(facets), len(divergence))
        self.facet_range = slice(len(bubbles), len(bubbles) + len(facets))
        canonical = np.vstack([facets, np.eye(flat.shape[1])[: dim * mode_count(dim, degree - 1)]])
        self._interpolation = np.linalg.solve(canonical @ flat.T, canonical)
        products = np.einsum("ami,bmj->ijab", self.basis, self.basis)
        products[np.triu_indices(dim, 1)[::-1]] += products[np.triu_indices(dim, 1)]
        self.masses = np.ascontiguousarray(
            products[np.tril_indices(dim)][:, *np.tril_indices(len(flat))]
        )
        self._targets: dict[tuple[int, int, bool], TargetOperator] = {}

    def targets(self, flux_modes: int, source_modes: int, *, split: bool) -> TargetOperator:
        """The operator for a flux τ and a source f with these numbers of modes.

        With `split`, the patch of vertex a approximates the interpolant of ψₐτ under the divergence
        constraint Π(ψₐf + ∇ψₐ·τ), ψₐ being its hat function (Braess and Schöberl 2008). Otherwise
        each patch approximates τ itself by a divergence-free field.
        """
        key = flux_modes, source_modes, split
        if key not in self._targets:
            blocks = self._vertex_targets(*key)
            whole = np.sum(blocks, axis=0) if split else blocks[0]
            first, last = self.facet_range.start, self.facet_range.stop
            count = len(self.basis)
            rows = [
                part
                for b in (*blocks, whole)
                for part in (b[first:last], b[last:count] - b[count + 1 :], b[count : count + 1])
            ]
            matrix = np.vstack([*rows, whole[:first], whole[count + 1 :]])
            sparse = csr_array(np.where(np.abs(matrix) > 1e-13, matrix, 0.0))
            self._targets[key] = TargetOperator(
                sparse.indptr.astype(np.uint32), sparse.indices.astype(np.uint32), sparse.data
            )
        return self._targets[key]

    def _vertex_targets(self, flux_modes: int, source_modes: int, split: bool) -> list[np.ndarray]:
        """For each vertex, the target's coefficients on top of the wanted divergence's modes."""
        dim, count = self.dim, mode_count(self.dim, self.degree)
        blocks = []
        for hat, slope in zip(
            barycentric(self._rule.points).T, barycentric_gradients(dim), strict=True
        ):
            times_hat = self._projector @ ((hat[:, None] if split else 1.0) * self._table)
            target = self._interpolation @ np.kron(times_hat[:, :flux_modes], np.eye(dim))
            wanted = np.hstack(
                [np.kron(np.eye(count, flux_modes), slope), times_hat[:count, :source_modes]]
            )
            blocks.append(np.vstack([np.pad(target, ((0, 0), (0, source_modes))), split * wanted]))
        return blocks

    def _span(self) -> np.ndarray:
        """Orthonormal rows of modes that span (P_p)ᵈ + x P_p."""
        dim, lower = self.dim, mode_count(self.dim, self.degree)
        top = self._table[:, mode_count(dim, self.degree - 1) : lower]
        extra = np.einsum("mq,qk,qi->kmi", self._projector, top, self._rule.points)
        extra[:, :lower] = 0.0
        extra = np.linalg.qr(extra.reshape(len(extra), -1).T)[0].T
        return np.vstack([np.eye(lower * dim, extra.shape[1]), extra])

    def _facet_moments(self) -> np.ndarray:
        rule = quadrature(self.dim - 1, 2 * self.degree + 2)
        return np.vstack(
            [
                np.kron(
                    rule.projector(self.degree)
                    @ polynomials(self.degree + 1, on_side(rule.points, side)),
                    -self.dim * slope,
                )
                for side, slope in enumerate(barycentric_gradients(self.dim))
            ]
        )

    def _divergence_moments(self) -> np.ndarray:
        slopes = polynomial_gradients(self.degree + 1, self._rule.points)
        moments = np.einsum("kq,iqm->kmi", self._rule.projector(self.degree)[1:], slopes)
        return moments.reshape(len(moments), -1)


@cache
def raviart_thomas_basis(dim: int, degree: int) -> RaviartThomasBasis:
    """The shared tables for one dimension and degree."""
    return RaviartThomasBasis(dim, degree)


def enrichment(cells: Cells, where: np.ndarray, degree: int, loads: Loads) -> np.ndarray:
    """The modes of fields on the sorted cells `where` that carry the data above `degree`.

    Each has those modes of the source as its divergence, and those of the inflow on the
    loaded sides. No other flux crosses the cell's boundary, so they can be added cell by cell.
    """
    (source, sides, inflow), dim = loads, cells.dim
    higher = max(source.degree, inflow.degree, degree)
    tables = raviart_thomas_basis(dim, higher)
    wanted = padded(source.modes[where], mode_count(dim, higher)) * cells.volumes[where, None]
    wanted[:, : mode_count(dim, degree)] = 0.0
    moments = np.zeros((len(where), dim + 1, tables.sizes.per_facet))
    adjacent, local_sides = cells.split(sides)
    here = np.isin(adjacent, where)
    given = padded(inflow.modes[here], tables.sizes.per_facet) * cells.areas(sides[here])[:, None]
    moments[np.searchsorted(where, adjacent[here]), local_sides[here]] = -given
    moments[:, :, : mode_count(dim - 1, degree)] = 0.0
    coefficients = np.hstack([moments.reshape(len(where), tables.sizes.facets), wanted[:, 1:]])
    pulled = np.tensordot(coefficients, tables.basis[tables.sizes.bubbles :], 1)
    return pulled @ cells.jacobians[where].transpose(0, 2, 1) / cells.volumes[where, None, None]
