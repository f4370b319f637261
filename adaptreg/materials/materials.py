"""A law on its cells: its energy for the solver, and its gap for the bound."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from math import prod
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from adaptreg.common.jit import chunks, for_each_chunk
from adaptreg.common.mpi import collective_errors, global_any
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry
from adaptreg.fem.forms import ModalSpace, abstract_mesh, as_square_matrix, modal_element
from adaptreg.fem.projection import (
    Tensors,
    contract,
    mean_tensors,
    positive_tensors,
    tensor_sampler,
)
from adaptreg.fem.quadrature_fields import dot
from adaptreg.fem.subdivision import Subdivision, subdivide
from adaptreg.laws._law import Law
from adaptreg.materials import duality_gap
from adaptreg.materials.base import FluxFunction
from adaptreg.materials.compiled_law import TINY, CompiledLaw
from adaptreg.materials.duality_gap import GapDerivatives, GapFields
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import Rule, padded, quadrature
from adaptreg.mesh.transfer import Transfer

NEWTON_BLEND = (1.0, 0.0, 0.0)
"""The blend of Newton's method."""
_TRIAL_GRADIENTS = np.geomspace(1e-6, 1e6, 5) * 0.9


@dataclass(frozen=True)
class NonlinearMaterial:
    """An isotropic law with a potential."""

    law: Law
    compiled_law: CompiledLaw
    cells: Cells
    where: np.ndarray
    subdivision: Subdivision | None = None

    @property
    def entries(self) -> list[DataEntry]:
        return []

    def subdivided(self, degree: int) -> "NonlinearMaterial":
        """Features in space are sought in the product of the fluxes at a few gradients."""
        if not self.varies:
            return self
        cells, x = self.cells, ufl.SpatialCoordinate(self.cells.mesh)
        slopes = self.compiled_law.evaluate(_TRIAL_GRADIENTS, cells.midpoints()[self.where[:64]])[1]
        fluxes = [
            self.law._derivatives(x, fem.Constant(cells.mesh, s), None, self.law._parameters())[0]
            for s, column in zip(_TRIAL_GRADIENTS, slopes.T, strict=True)
            if not global_any(cells.comm, ~((column > 1e-60) & (column < 1e60)))
        ]
        entry = DataEntry(as_field(prod(fluxes), "the Potential", cells), self.where)
        return replace(self, subdivision=subdivide(entry, degree + 3, relative=True))

    def subcell_flux(self, gradient: np.ndarray) -> np.ndarray:
        s = np.maximum(np.linalg.norm(gradient, axis=2), TINY)
        return (self.compiled_law.along(s, self._subcell_points)[1] / s)[..., None] * gradient

    def subcell_means(self, gradient: np.ndarray, flux: np.ndarray, relative: bool) -> np.ndarray:
        dim, x = self.cells.dim, self._subcell_points.reshape(3, -1, 1)
        g, t = (np.ascontiguousarray(v.reshape(-1, 1, dim)) for v in (gradient, flux))
        fields, means = (
            GapFields(g, t, np.ones((1, 1)), np.ones(1), relative),
            np.empty((len(g), 4)),
        )
        rows, nothing = (
            np.arange(len(g), dtype=np.int32),
            GapDerivatives(*np.zeros((2, 0, dim, dim))),
        )
        duality_gap.integrate(
            self.compiled_law.pointers, self.exponent, fields, rows, x, means, nothing
        )
        return means.reshape(*gradient.shape[:2], 4)

    @property
    def _subcell_points(self) -> np.ndarray:
        assert self.subdivision is not None
        subcells = self.subdivision.quadrature
        corners = self.cells.mesh.geometry.x[self.cells.nodes[self.where[subcells.subcells.rows]]]
        return np.ascontiguousarray((subcells.points @ corners).transpose(2, 0, 1))

    @property
    def exponent(self) -> float:
        return self.law._exponent

    @property
    def formula(self) -> Hashable | None:
        return self.law._formula() and (self.law._formula(), self.cells.dim)

    @property
    def varies(self) -> bool:
        return self.compiled_law.varies

    def flux_at(self, gradient: np.ndarray, rule: Rule) -> np.ndarray:
        coordinates = self.cells.push_forward(rule.points, self.where)
        secants = self.compiled_law.secants(np.linalg.norm(gradient, axis=1), coordinates)
        return secants[:, :, None] * gradient[:, None]

    def flux_function(self, rule: Rule) -> FluxFunction:
        def at(gradients: np.ndarray, cells: np.ndarray) -> np.ndarray:
            s = np.maximum(np.linalg.norm(gradients, axis=2), TINY)
            slopes = self.compiled_law.along(s, self.cells.push_forward(rule.points, cells))[1]
            return (slopes / s)[:, :, None] * gradients

        return at

    def min_slopes(self, degree: int) -> np.ndarray:
        slopes = [beta for beta, start in self.law._convexity() if start == 0]
        return np.full(len(self.where), max(slopes, default=0.0))

    @property
    def constants(self) -> ufl.Constant:
        """The placeholder of ε, of the least length of a gradient, and of the parameters."""
        return _constants(self.cells.dim, 2 + len(self.law._parameters()))

    @property
    def blend(self) -> ufl.Constant:
        """The placeholder of a scheme's `_blend`, through which all share their compiled forms."""
        return _blend(self.cells.dim)

    def flux_and_tangent(self, gradient: Any, degree: int) -> tuple[Any, Any]:
        """The flux, and the W that a scheme's `blend` makes of the tangent and the secant."""
        (eps, floor, *parameters), dim = self.constants, self.cells.dim
        # The floor keeps A(g) = φ′(s) g/s defined at g = 0.
        s = ufl.sqrt(ufl.dot(gradient, gradient) + floor**2)
        x = ufl.SpatialCoordinate(abstract_mesh(dim))
        slope, curvature = self.law._derivatives(x, s, eps, parameters)
        along, identity = ufl.outer(gradient / s, gradient / s), ufl.Identity(dim)
        secant = slope / s
        tangent = secant * (identity - along) + curvature * along
        newton, picard, zarantonello = self.blend
        return secant * gradient, newton * tangent + (picard * secant + zarantonello) * identity

    def values(self, epsilon: float, scale: float) -> list[float]:
        """The values of `constants`, for an `epsilon` relative to the gradient `scale`."""
        floor = max(epsilon, 1e-15) if self.law._rounds_origin else 1e-7
        return [max(epsilon, 1e-30) * scale, floor * scale, *self.law._parameters()]

    def rule(self, degree: int) -> Rule:
        constant = degree == 1 and not self.compiled_law.varies
        return quadrature(self.cells.dim, 0 if constant else 2 * degree)

    def coefficients(self, degree: int) -> dict[Any, Any]:
        values = {self.constants: self.values(1.0, 1.0), self.blend: NEWTON_BLEND}
        return {key: fem.Constant(self.cells.mesh, np.array(v)) for key, v in values.items()}

    def integrate(
        self,
        fields: GapFields,
        rule: Rule,
        rows: np.ndarray,
        cells: np.ndarray,
        means: np.ndarray,
        derivatives: GapDerivatives,
    ) -> None:
        def work(chunk: slice) -> None:
            x, law = np.zeros((3, 0, 0)), self.compiled_law.pointers
            if self.varies:
                x = np.ascontiguousarray(self.cells.push_forward(rule.points, cells[chunk]))
            duality_gap.integrate(law, self.exponent, fields, rows[chunk], x, means, derivatives)

        for_each_chunk(work, len(rows))

    def bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        return self.law._bregman_bound(size, dual_gradient)

    def refined(self, transfer: Transfer) -> "NonlinearMaterial":
        cells, where = cells_of(transfer.domain), transfer.cells(self.where)
        return replace(self, cells=cells, where=where, subdivision=None)


class LinearMaterial:
    """Linear laws with a conductivity K. The gap is ½|K^-½ (t + K g)|².

    For `bregman_bound`, it reports the reciprocal of K's least eigenvalue as `DUAL_GRADIENT`.

    Args:
        cells: The mesh.
        entries: Conductivities that are constant on each cell, or a single one that is not.
    """

    exponent = 2.0

    def __init__(self, cells: Cells, entries: list[DataEntry]) -> None:
        self._cells, self.entries = cells, entries
        self.subdivision: Subdivision | None = None
        self.where = np.sort(np.concatenate([entry.where for entry in entries]))
        self.varies = entries[0].field.degree != 0
        dim = cells.dim
        self.formula = ("quadratic", dim, self.varies)
        self._tensors = np.empty((0 if self.varies else len(self.where), 1, dim, dim))
        self._least = np.empty((len(self._tensors), 1))
        self._subcell_tensors = self._tensors, self._tensors
        self._known_least = np.full(len(self.where) * self.varies, np.inf)
        for entry in [] if self.varies else entries:
            rows = np.searchsorted(self.where, entry.where)
            self._tensors[rows], self._least[rows] = mean_tensors(entry, quadrature(dim, 0))
        self._inverses = inverted(self._tensors)

    def subdivided(self, degree: int) -> "LinearMaterial":
        entry = self.entries[0]
        if not self.varies or (found := subdivide(entry, degree + 3, relative=True)) is None:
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
        return material

    def subcell_flux(self, gradient: np.ndarray) -> np.ndarray:
        return np.einsum("mqij,mqj->mqi", self._subcell_tensors[0], gradient)

    def subcell_means(self, gradient: np.ndarray, flux: np.ndarray, relative: bool) -> np.ndarray:
        assert self.subdivision is not None
        stress, rows = self.subcell_flux(gradient), self.subdivision.quadrature.subcells.rows
        flux = flux if relative else flux + stress
        mismatch = np.einsum("mqij,mqj->mqi", self._subcell_tensors[1], flux)
        pairs = (flux, mismatch), (gradient, stress), (mismatch, mismatch)
        gap, energy, square = (np.abs(dot(*pair)) for pair in pairs)
        resistivity = np.broadcast_to(1 / self._known_least[rows, None], gap.shape)
        return np.stack([gap / 2, energy / 2, np.sqrt(square), resistivity], axis=2)

    def flux_at(self, gradient: np.ndarray, rule: Rule) -> np.ndarray:
        sample = self._sampler(rule)
        with collective_errors(self._cells.comm):
            tensors = sample(self.where)[0]
        return np.einsum("cqij,cj->cqi", tensors, gradient)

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

    def flux_and_tangent(self, gradient: Any, degree: int) -> tuple[Any, Any]:
        dim = self._cells.dim
        entries = _conductivity(dim, (2 * degree - 2) * self.varies)
        conductivity = as_square_matrix(entries, dim)
        return conductivity * gradient, conductivity

    def rule(self, degree: int) -> Rule:
        return quadrature(self._cells.dim, (2 * degree - 2) * (1 + self.varies))

    def coefficients(self, degree: int) -> dict[Any, Any]:
        # The forms see K through its projection, which gives them the same integrals.
        cells, dim, k_degree = self._cells, self._cells.dim, (2 * degree - 2) * self.varies
        modes = self._tensors
        if self.varies:
            rule = quadrature(dim, 2 * k_degree + 4)
            sample, projector = self._sampler(rule), rule.projector(k_degree)
            modes = np.empty((len(self.where), len(projector), dim, dim))
            with collective_errors(cells.comm):
                for chunk in chunks(len(self.where)):
                    modes[chunk] = contract(projector, sample(self.where[chunk])[0])
        if self.subdivision is not None:
            subcells = self.subdivision.quadrature
            modes[subcells.rows] = subcells.project(self._subcell_tensors[0], k_degree)
        space = ModalSpace(cells, k_degree, dim * dim)
        function = fem.Function(space.space)
        space.fill(function, modes.reshape(*modes.shape[:2], dim * dim), self.where)
        return {_conductivity(dim, k_degree): function}

    def integrate(
        self,
        fields: GapFields,
        rule: Rule,
        rows: np.ndarray,
        cells: np.ndarray,
        means: np.ndarray,
        derivatives: GapDerivatives,
    ) -> None:
        sample = self._sampler(rule)

        def work(chunk: slice) -> None:
            g, t = fields.gradient[rows[chunk]], fields.flux[rows[chunk]]
            if not self.varies:
                local_rows = np.searchsorted(self.where, cells[chunk])
                tensors, inverses = self._tensors[local_rows, 0], self._inverses[local_rows, 0]
                least = self._least[local_rows]
                stress, weights = g @ tensors, None
                t = padded(t, max(t.shape[1], g.shape[1]))
                t[:, : g.shape[1]] += 0.0 if fields.relative else stress
                mismatch = t @ inverses
            else:
                tensors, least = sample(cells[chunk])
                inverses, weights = inverted(tensors), rule.weights
                g, t = (contract(fields.table[:, : v.shape[1]], v) for v in (g, t))
                stress = np.einsum("cqij,cqj->cqi", tensors, g)
                t += 0.0 if fields.relative else stress
                mismatch = np.einsum("cqij,cqj->cqi", inverses, t)
            squares, resistivity = _mean(t, mismatch, weights), 1 / least.min(axis=1)
            energy, distance = _mean(g, stress, weights) / 2, np.sqrt(squares * resistivity)
            means[rows[chunk]] = np.column_stack([squares / 2, energy, distance, resistivity])
            if len(derivatives.first):
                if weights is not None:
                    mismatch = contract(fields.table.T * weights, mismatch)
                    inverses = np.einsum("q,cqij->cij", weights, inverses)
                derivatives.first[rows[chunk]] = padded(mismatch, derivatives.first.shape[1])
                derivatives.second[rows[chunk]] = inverses

        with collective_errors(self._cells.comm):
            for_each_chunk(work, len(rows))

    def bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        return dual_gradient * size**2 / 2

    def refined(self, transfer: Transfer) -> "LinearMaterial":
        return LinearMaterial(
            cells_of(transfer.domain), [e.refined(transfer) for e in self.entries]
        )

    def _sampler(self, rule: Rule) -> Callable[[np.ndarray], Tensors]:
        """From some cells to K, at the rule's points or once in each cell. Collective."""
        varying = tensor_sampler(self.entries[0].field, rule.points) if self.varies else None

        def sample(cells: np.ndarray) -> Tensors:
            rows = np.searchsorted(self.where, cells)
            if varying is None:
                return self._tensors[rows], self._least[rows]
            tensors, least = varying(cells)
            return tensors, np.minimum(least, self._known_least[rows, None])

        return sample


def inverted(tensors: np.ndarray) -> np.ndarray:
    """The inverses of positive definite `tensors` (..., dim, dim)."""
    if tensors.shape[-1] != 2:
        return np.linalg.inv(tensors)
    # Ten times faster than LAPACK for matrices this small.
    adjugates = tensors[..., ::-1, ::-1] * np.array([[1.0, -1.0], [-1.0, 1.0]])
    determinants = np.einsum("...i,...i", tensors[..., 0, :], adjugates[..., 0, :])
    return adjugates / determinants[..., None, None]


def _mean(first: np.ndarray, second: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The mean of a dot product, from modes or else from values with these `weights`."""
    if weights is None:
        return np.abs(np.einsum("cmi,cmi->c", first, second))
    return np.abs(np.einsum("cqi,cqi->cq", first, second) @ weights)


@cache
def _constants(dim: int, count: int) -> ufl.Constant:
    return ufl.Constant(abstract_mesh(dim), (count,))


@cache
def _blend(dim: int) -> ufl.Constant:
    return ufl.Constant(abstract_mesh(dim), (len(NEWTON_BLEND),))


@cache
def _conductivity(dim: int, degree: int) -> ufl.Coefficient:
    return ufl.Coefficient(
        ufl.FunctionSpace(abstract_mesh(dim), modal_element(dim, degree, dim * dim))
    )
