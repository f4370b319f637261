"""A law on its cells: its energy for the solver, and its gap for the bound."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from adaptreg.common.jit import chunks, in_chunks
from adaptreg.common.mpi import together
from adaptreg.fem.data import Entry
from adaptreg.fem.forms import ModalSpace, abstract_mesh, modal_element
from adaptreg.fem.projection import apply, cell_modes, positive_tensors
from adaptreg.laws._law import Law
from adaptreg.materials import duality_gap
from adaptreg.materials.base import Stress
from adaptreg.materials.compiled_law import TINY, Pointwise
from adaptreg.materials.duality_gap import Fields, Slopes
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import Rule, mode_count, padded, quadrature
from adaptreg.mesh.transfer import Transfer

TANGENT = (1.0, 0.0, 0.0)
"""The blend of Newton's method."""


@dataclass(frozen=True)
class Nonlinear:
    """An isotropic law with a potential."""

    law: Law
    pointwise: Pointwise
    cells: Cells
    where: np.ndarray

    @property
    def exponent(self) -> float:
        return self.law._exponent

    @property
    def formula(self) -> Hashable | None:
        return self.law._formula() and (self.law._formula(), self.cells.dim)

    @property
    def varies(self) -> bool:
        return self.pointwise.varies

    def flux_at(self, gradient: np.ndarray, rule: Rule) -> np.ndarray:
        places = self.cells.place(rule.points, self.where)
        secants = self.pointwise.secants(np.linalg.norm(gradient, axis=1), places)
        return secants[:, :, None] * gradient[:, None]

    def stress(self, rule: Rule) -> Stress:
        def at(gradients: np.ndarray, cells: np.ndarray) -> np.ndarray:
            s = np.maximum(np.linalg.norm(gradients, axis=2), TINY)
            slopes = self.pointwise.along(s, self.cells.place(rule.points, cells))[1]
            return (slopes / s)[:, :, None] * gradients

        return at

    def least_slopes(self, degree: int) -> np.ndarray:
        slopes = [beta for beta, start in self.law._convexity() if start == 0]
        return np.full(len(self.where), max(slopes, default=0.0))

    @property
    def numbers(self) -> ufl.Constant:
        """The placeholder of ε, of the least length of a gradient, and of the parameters."""
        return _numbers(self.cells.dim, 2 + len(self.law._parameters()))

    @property
    def blend(self) -> ufl.Constant:
        """The placeholder of a scheme's `_blend`, through which all share their compiled forms."""
        return _blend(self.cells.dim)

    def response(self, gradient: Any, degree: int) -> tuple[Any, Any]:
        """The flux, and the W that a scheme's `blend` makes of the tangent and the secant."""
        (eps, floor, *parameters), dim = self.numbers, self.cells.dim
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
        """The values of `numbers`, for an `epsilon` relative to the gradient `scale`."""
        floor = max(epsilon, 1e-15) if self.law._rounds_origin else 1e-7
        return [max(epsilon, 1e-30) * scale, floor * scale, *self.law._parameters()]

    def rule(self, degree: int) -> Rule:
        constant = degree == 1 and not self.pointwise.varies
        return quadrature(self.cells.dim, 0 if constant else 2 * degree)

    def coefficients(self, degree: int) -> dict[Any, Any]:
        values = {self.numbers: self.values(1.0, 1.0), self.blend: TANGENT}
        return {key: fem.Constant(self.cells.mesh, np.array(own)) for key, own in values.items()}

    def integrate(
        self,
        fields: Fields,
        rule: Rule,
        rows: np.ndarray,
        cells: np.ndarray,
        means: np.ndarray,
        slopes: Slopes,
    ) -> None:
        def work(chunk: slice) -> None:
            places = np.zeros((3, 0, 0))
            if self.pointwise.varies:
                places = np.ascontiguousarray(self.cells.place(rule.points, cells[chunk]))
            duality_gap.integrate(
                self.pointwise.compiled, self.exponent, fields, rows[chunk], places, means, slopes
            )

        in_chunks(work, len(rows))

    def excess(self, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return self.law._excess(size, reach)

    def refined(self, transfer: Transfer) -> "Nonlinear":
        return replace(self, cells=cells_of(transfer.domain), where=transfer.cells(self.where))


class Quadratic:
    """Linear laws with a conductivity K. The gap is ½|K^-½ (t + K g)|².

    In place of `REACH` it reports the reciprocal of K's least eigenvalue, which `excess` needs.

    Args:
        cells: The mesh.
        entries: Conductivities that are constant on each cell, or a single one that is not.
    """

    exponent = 2.0

    def __init__(self, cells: Cells, entries: list[Entry]) -> None:
        self._cells, self._entries = cells, entries
        self.where = np.sort(np.concatenate([entry.where for entry in entries]))
        self.varies = entries[0].field.degree != 0
        dim = cells.dim
        self.formula = ("quadratic", dim, self.varies)
        self._tensors = np.empty((0 if self.varies else len(self.where), 1, dim, dim))
        self._least = np.empty((len(self._tensors), 1))
        for entry in [] if self.varies else entries:
            values = cell_modes(entry.field, entry.where, quadrature(dim, 0), 0)
            rows = np.searchsorted(self.where, entry.where)
            with together(cells.comm):
                self._tensors[rows], self._least[rows] = positive_tensors(
                    entry.field, values, entry.where
                )
        self._inverses = inverted(self._tensors)

    def flux_at(self, gradient: np.ndarray, rule: Rule) -> np.ndarray:
        sample = self._sampler(rule)
        with together(self._cells.comm):
            tensors = sample(self.where)[0]
        return np.einsum("cqij,cj->cqi", tensors, gradient)

    def stress(self, rule: Rule) -> Stress:
        sample = self._sampler(rule)
        return lambda gradients, cells: (sample(cells)[0] @ gradients[..., None])[..., 0]

    def least_slopes(self, degree: int) -> np.ndarray:
        sample = self._sampler(quadrature(self._cells.dim, 2 * degree + 4))
        least = np.empty(len(self.where))
        with together(self._cells.comm):
            for chunk in chunks(len(self.where)):
                least[chunk] = sample(self.where[chunk])[1].min(axis=1)
        return least

    def response(self, gradient: Any, degree: int) -> tuple[Any, Any]:
        dim = self._cells.dim
        entries = _conductivity(dim, (2 * degree - 2) * self.varies)
        conductivity = ufl.as_matrix(
            [[entries[i * dim + j] for j in range(dim)] for i in range(dim)]
        )
        return conductivity * gradient, conductivity

    def rule(self, degree: int) -> Rule:
        return quadrature(self._cells.dim, (2 * degree - 2) * (1 + self.varies))

    def coefficients(self, degree: int) -> dict[Any, Any]:
        # The forms see K through its projection, which gives them the same integrals.
        cells, dim, own = self._cells, self._cells.dim, (2 * degree - 2) * self.varies
        modes = self._tensors
        if self.varies:
            rule, field = quadrature(dim, 2 * own + 4), self._entries[0].field
            sample, modes = (
                field.sampler(rule.points),
                np.empty((len(self.where), mode_count(dim, own), dim, dim)),
            )
            with together(cells.comm):
                for chunk in chunks(len(self.where)):
                    tensors = positive_tensors(field, sample(self.where[chunk]), self.where[chunk])[
                        0
                    ]
                    modes[chunk] = apply(rule.projector(own), tensors)
        space = ModalSpace(cells, own, dim * dim)
        function = fem.Function(space.space)
        space.fill(function, modes.reshape(*modes.shape[:2], dim * dim), self.where)
        return {_conductivity(dim, own): function}

    def integrate(
        self,
        fields: Fields,
        rule: Rule,
        rows: np.ndarray,
        cells: np.ndarray,
        means: np.ndarray,
        slopes: Slopes,
    ) -> None:
        field = self._entries[0].field
        sample = field.sampler(rule.points) if self.varies else None

        def work(chunk: slice) -> None:
            g, t = fields.gradient[rows[chunk]], fields.flux[rows[chunk]]
            if sample is None:
                own = np.searchsorted(self.where, cells[chunk])
                tensors, inverses, least = (
                    self._tensors[own, 0],
                    self._inverses[own, 0],
                    self._least[own],
                )
                stress, weights = g @ tensors, None
                t = padded(t, max(t.shape[1], g.shape[1]))
                t[:, : g.shape[1]] += 0.0 if fields.relative else stress
                mismatch = t @ inverses
            else:
                tensors, least = positive_tensors(field, sample(cells[chunk]), cells[chunk])
                inverses, weights = inverted(tensors), rule.weights
                g, t = (apply(fields.table[:, : v.shape[1]], v) for v in (g, t))
                stress = np.einsum("cqij,cqj->cqi", tensors, g)
                t += 0.0 if fields.relative else stress
                mismatch = np.einsum("cqij,cqj->cqi", inverses, t)
            squares, softness = _mean(t, mismatch, weights), 1 / least.min(axis=1)
            means[rows[chunk]] = np.column_stack(
                [squares / 2, _mean(g, stress, weights) / 2, np.sqrt(squares * softness), softness]
            )
            if len(slopes.first):
                if weights is not None:
                    mismatch = apply(fields.table.T * weights, mismatch)
                    inverses = np.einsum("q,cqij->cij", weights, inverses)
                slopes.first[rows[chunk]] = padded(mismatch, slopes.first.shape[1])
                slopes.second[rows[chunk]] = inverses

        with together(self._cells.comm):
            in_chunks(work, len(rows))

    def excess(self, size: np.ndarray, reach: np.ndarray) -> np.ndarray:
        return reach * size**2 / 2

    def refined(self, transfer: Transfer) -> "Quadratic":
        return Quadratic(cells_of(transfer.domain), [e.refined(transfer) for e in self._entries])

    def _sampler(self, rule: Rule) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """From some cells to K and its least eigenvalue, at the rule's points or once a cell."""
        field = self._entries[0].field
        sample = field.sampler(rule.points) if self.varies else None

        def on(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if sample is not None:
                return positive_tensors(field, sample(cells), cells)
            rows = np.searchsorted(self.where, cells)
            return self._tensors[rows], self._least[rows]

        return on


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
def _numbers(dim: int, count: int) -> ufl.Constant:
    return ufl.Constant(abstract_mesh(dim), (count,))


@cache
def _blend(dim: int) -> ufl.Constant:
    return ufl.Constant(abstract_mesh(dim), (len(TANGENT),))


@cache
def _conductivity(dim: int, degree: int) -> ufl.Coefficient:
    return ufl.Coefficient(
        ufl.FunctionSpace(abstract_mesh(dim), modal_element(dim, degree, dim * dim))
    )
