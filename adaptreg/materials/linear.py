"""Linear laws on their cells: the conductivity for the solver, the gap for the bound."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import chunks, kernel_array, rows_of
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.data import DataEntry
from adaptreg.fem.projection import (
    Tensors,
    contract,
    mean_tensors,
    positive_tensors,
    tensor_sampler,
)
from adaptreg.fem.quadrature_fields import apply_tensors, dot
from adaptreg.fem.subdivision import Subdivision, subdivide
from adaptreg.materials.base import FluxFunction, Integrator, IterateFluxes
from adaptreg.materials.duality_gap import (
    DISCRETIZATION,
    DUAL_GRADIENT,
    ENERGY,
    GAP,
    LINEARIZATION,
    MISMATCH,
    GapDerivatives,
    mapped_quadratic_means,
    quadratic_means,
)
from adaptreg.materials.point_values import CellPoints
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import Rule, barycentric, padded, polynomials, quadrature
from adaptreg.mesh.small_matrices import inverted
from adaptreg.mesh.transfer import Transfer


class LinearMaterial:
    """Linear laws with a conductivity K. The gap is ½|K^-½ (t + K g)|².

    For `bregman_bound`, it reports the reciprocal of K's least eigenvalue as `DUAL_GRADIENT`.

    Args:
        cells: The mesh.
        entries: Conductivities that are constant on each cell, or a single one that is not.
        is_mapped: Whether some of their cells may be curved or revolved.

    Attributes:
        is_sampled: Whether the conductivity itself `varies`, and not only its pullback.
    """

    exponent = 2.0

    def __init__(self, cells: Cells, entries: list[DataEntry], *, is_mapped: bool) -> None:
        self._cells, self.entries, self._is_mapped = cells, entries, is_mapped
        self.subdivision: Subdivision | None = None
        self.where = np.sort(np.concatenate([entry.where for entry in entries]))
        self.is_sampled, dim = entries[0].field.degree != 0, cells.dim
        self.varies, count = self.is_sampled or is_mapped, 0 if self.is_sampled else len(self.where)
        self._tensors, self._least = np.empty((count, 1, dim, dim)), np.empty((count, 1))
        self._subcell_tensors = self._tensors[:0].copy(), self._tensors[:0].copy()
        self._known_least = np.full(len(self.where) * self.is_sampled, np.inf)
        if len(entries) == 1 and isinstance(entries[0].field.value, np.ndarray):
            # One number or matrix for all cells takes no memory.
            first = mean_tensors(replace(entries[0], where=self.where[:1]), quadrature(dim, 0))
            self._tensors, self._least = (np.broadcast_to(v, (count, *v.shape[1:])) for v in first)
        elif not self.is_sampled:
            for entry in entries:
                rows = np.searchsorted(self.where, entry.where)
                self._tensors[rows], self._least[rows] = mean_tensors(entry, quadrature(dim, 0))
        self._inverses = inverted(self._tensors)

    def subdivided(self, degree: int) -> "LinearMaterial":
        entry = self.entries[0]
        if not self.is_sampled or (found := subdivide(entry, degree + 3, relative=True)) is None:
            return self
        material, subcells, values = copy(self), found.quadrature, found.sample(entry)
        with collective_errors(self._cells.comm):
            tensors, least = positive_tensors(
                entry.field, values, self.where[subcells.subcells.rows]
            )
        material.subdivision, material._subcell_tensors = found, (tensors, inverted(tensors))
        # A scalar's enclosure is that of its logarithm. It is 0 where it has failed.
        lows = np.zeros(len(self.where)) if entry.field.shape else np.exp(found.lows)
        material._known_least = np.where(lows > 0, lows, np.inf)
        rows = subcells.rows
        material._known_least[rows] = np.minimum(material._known_least[rows], -subcells.max(-least))
        if found.crossed is not None:
            crossed = found.crossed.quadrature.subcells.rows
            np.minimum.at(material._known_least, crossed, found.crossed.least)
        return material

    def subcell_flux(self, gradient: np.ndarray) -> np.ndarray:
        return np.einsum("mqij,mqj->mqi", self._subcell_tensors[0], gradient)

    def subcell_means(self, gradient: np.ndarray, flux: np.ndarray) -> np.ndarray:
        assert self.subdivision is not None
        stress, rows = self.subcell_flux(gradient), self.subdivision.quadrature.subcells.rows
        flux = flux + stress
        mismatch = np.einsum("mqij,mqj->mqi", self._subcell_tensors[1], flux)
        pairs = (flux, mismatch), (gradient, stress), (mismatch, mismatch)
        gap, energy, square = (np.abs(dot(*pair)) for pair in pairs)
        resistivity = np.broadcast_to(1 / self._known_least[rows, None], gap.shape)
        return np.stack([gap / 2, energy / 2, np.sqrt(square), resistivity], axis=2)

    def crossed_gaps(self, gradient: np.ndarray, flux: np.ndarray) -> np.ndarray:
        assert self.subdivision is not None
        assert self.subdivision.crossed is not None
        tensors = self.subdivision.crossed.values
        if tensors.ndim == 2:
            tensors = tensors[..., None, None] * np.eye(self._cells.dim)
        flux = flux + np.einsum("kqij,kqj->kqi", tensors, gradient)
        return np.einsum("kqi,kqij,kqj->kq", flux, inverted(tensors), flux) / 2

    def flux_function(self, rule: Rule) -> FluxFunction:
        sample = self._sampler(rule)
        return lambda gradients, cells: (sample(cells)[0] @ gradients[..., None])[..., 0]

    def min_slopes(self, degree: int) -> np.ndarray:
        sample = self._sampler(quadrature(self._cells.dim, 2 * degree + 4))
        least = np.empty(len(self.where))
        with collective_errors(self._cells.comm):
            for chunk in chunks(len(self.where)):
                least[chunk] = sample(self.where[chunk])[1].min(axis=1)
        return least

    def tensors(self, degree: int) -> tuple[Rule, np.ndarray]:
        """The solver's quadrature for a degree, and K (cells, q or 1, dim, dim) there. Collective.

        A varying K is replaced by its projection, which gives the same stiffness matrix.
        """
        cells, dim, k_degree = self._cells, self._cells.dim, 2 * degree - 2
        if not self.varies:
            return quadrature(dim, k_degree), self._tensors
        if not self.is_sampled:
            rule = quadrature(dim, 2 * degree)
            values = self._sampler(rule)(self.where)[0]
            return rule, values if degree > 1 else contract(rule.weights[None], values)
        rule = quadrature(dim, 2 * k_degree + 4)
        sample, projector = self._sampler(rule), rule.projector(k_degree)
        modes = np.empty((len(self.where), len(projector), dim, dim))
        with collective_errors(cells.comm):
            for chunk in chunks(len(self.where)):
                modes[chunk] = contract(projector, sample(self.where[chunk])[0])
        if self.subdivision is not None:
            subcells, values = self.subdivision.quadrature, self._subcell_tensors[0]
            if self._is_mapped:
                at = cells.mapping.at(self.where[subcells.subcells.rows], subcells.points)
                values = at.pulled_tensor(values)
            modes[subcells.rows] = subcells.project(values, k_degree)
        rule = quadrature(dim, 2 * k_degree)
        return rule, contract(polynomials(k_degree, rule.points), modes)

    def integrator(self, rule: Rule, degree: int) -> Integrator:
        sample, table = self._sampler(rule), polynomials(degree, rule.points)

        def integrate(
            cells: np.ndarray,
            g: np.ndarray,
            t: np.ndarray,
            fluxes: IterateFluxes | None,
            derivatives: GapDerivatives,
        ) -> np.ndarray:
            if self.is_sampled or (self.varies and len(derivatives.first)):
                tensors, least = sample(cells)
                gaps = _QuadraticGap(tensors, inverted(tensors), table, rule.weights)
            else:
                rows, points = self._rows(cells), None
                if self._is_mapped:
                    points = CellPoints(table, rule.weights, np.zeros((0, 0, 3)))
                    points = points.mapped(self._cells.mapping, rule, cells)
                gaps = _QuadraticGap(
                    self._tensors[rows], self._inverses[rows], None, rule.weights, points
                )
                least = self._least[rows]
            means = np.zeros((len(cells), 7))
            means[:, [GAP, ENERGY]] = gaps.means(g, t)
            means[:, DUAL_GRADIENT] = 1 / least.min(axis=1)
            weights = self._cells.mapping.mean_weights[cells] if self._is_mapped else 1.0
            means[:, MISMATCH] = np.sqrt(2 / weights * means[:, GAP] * means[:, DUAL_GRADIENT])
            if fluxes is not None:
                shifted = t + padded(fluxes.balanced - fluxes.linear, t.shape[1])
                means[:, DISCRETIZATION] = gaps.means(g, shifted)[:, GAP]
                if fluxes.linear is not fluxes.linearized:
                    lag = fluxes.linear - fluxes.linearized
                    means[:, LINEARIZATION] = gaps.means(0 * g, lag)[:, GAP]
            if len(derivatives.first):
                gaps.differentiate(g, t, derivatives)
            return means

        return integrate

    def bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        return dual_gradient * size**2 / 2

    def refined(self, transfer: Transfer) -> "LinearMaterial":
        entries = [entry.refined(transfer) for entry in self.entries]
        return LinearMaterial(cells_of(transfer.domain), entries, is_mapped=self._is_mapped)

    def _rows(self, cells: np.ndarray) -> np.ndarray | slice:
        """The positions of increasing `cells` in `where`."""
        return rows_of(cells if len(self.where) == self._cells.count else self._positions[cells])

    @cached_property
    def _positions(self) -> np.ndarray:
        positions = np.zeros(self._cells.count, dtype=np.int32)
        positions[self.where] = np.arange(len(self.where))
        return positions

    def _sampler(self, rule: Rule) -> Callable[[np.ndarray], Tensors]:
        """From some cells to K pulled back, at the rule's points or once in each. Collective.

        The least eigenvalues are those of K itself.
        """
        varying = tensor_sampler(self.entries[0].field, rule.points) if self.is_sampled else None

        def sample(cells: np.ndarray) -> Tensors:
            rows = self._rows(cells)
            if varying is None:
                tensors, least = self._tensors[rows], self._least[rows]
            else:
                tensors, least = varying(cells)
                least = np.minimum(least, self._known_least[rows, None])
            if self._is_mapped:
                point_map = self._cells.mapping.at(cells, barycentric(rule.points))
                tensors = point_map.pulled_tensor(tensors)
            return tensors, least

        return sample


def linear_materials(cells: Cells, entries: list[DataEntry]) -> list[LinearMaterial]:
    """The material with these `entries`, split into straight and curved cells if that is faster."""
    mapping = cells.mapping
    if mapping.degree == 1 or mapping.axis is not None or entries[0].field.degree != 0:
        return [LinearMaterial(cells, entries, is_mapped=bool(mapping))]
    return [
        LinearMaterial(
            cells,
            [replace(e, where=e.where[mapping.is_mapped[e.where] == is_mapped]) for e in entries],
            is_mapped=is_mapped,
        )
        for is_mapped in (False, True)
    ]


class _QuadraticGap(NamedTuple):
    """K and K⁻¹ on some cells: constant, or at the points of a `table` with these `weights`.

    Constant ones are not pulled back. On mapped cells they come with their `points` for that.
    """

    tensors: np.ndarray
    inverses: np.ndarray
    table: np.ndarray | None
    weights: np.ndarray
    points: CellPoints | None = None

    def means(self, g: np.ndarray, t: np.ndarray) -> np.ndarray:
        """(cells, 2), the means of the gap and of the potential, for the modes of g and t."""
        if self.table is None:
            arrays = map(kernel_array, (self.tensors, self.inverses, g, t))
            return (
                mapped_quadratic_means(self.points, *arrays)
                if self.points
                else quadratic_means(*arrays)
            )
        g, t = (contract(self.table[:, : v.shape[1]], v) for v in (g, t))
        stress = apply_tensors(self.tensors, g)
        pairs = (t + stress, apply_tensors(self.inverses, t + stress)), (g, stress)
        return np.abs(np.column_stack([dot(*pair) @ self.weights for pair in pairs])) / 2

    def differentiate(self, g: np.ndarray, t: np.ndarray, out: GapDerivatives) -> None:
        """Fill `out` with g + K⁻¹t and K⁻¹."""
        size = out.first.shape[1]
        if self.table is None:
            dual, out.second[:] = apply_tensors(self.inverses, t), self.inverses[:, 0]
        else:
            values = apply_tensors(self.inverses, contract(self.table[:, : t.shape[1]], t))
            dual = contract(self.table.T * self.weights, values)
            out.second[:] = np.einsum("q,cqij->cij", self.weights, self.inverses)
        out.first[:] = padded(g, size) + padded(dual, size)
