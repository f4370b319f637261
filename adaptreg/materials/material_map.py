"""Which material holds on which cell, and integrals over all of them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import anywhere, total
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import Entry, assign
from adaptreg.laws import Linear, Potential
from adaptreg.laws._law import Law
from adaptreg.materials.base import Material
from adaptreg.materials.compiled_law import compile_law
from adaptreg.materials.duality_gap import GAP, MISMATCH, REACH, Fields, Slopes
from adaptreg.materials.materials import Nonlinear, Quadratic
from adaptreg.materials.probing import check_convex
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import (
    Rule,
    composite,
    degree_of,
    mode_count,
    nodal,
    polynomials,
    quadrature,
)
from adaptreg.mesh.transfer import Transfer

# A cell is subdivided if two quadratures of its gap differ by this share.
_ROUGH = 0.01
# Among this few cells the errors do not average out, and all are subdivided.
_FEW = 500
_DIVISIONS = (1, 64, 4, 2)


class Medium:
    """The materials that fill a mesh. All methods are collective."""

    def __init__(self, cells: Cells, materials: list[Material]) -> None:
        self.cells, self.materials = cells, materials
        self.nonlinear = [material for material in materials if isinstance(material, Nonlinear)]

    @cached_property
    def numbers(self) -> np.ndarray:
        """Each cell's material."""
        numbers = np.empty(self.cells.count, dtype=np.int32)
        for number, material in enumerate(self.materials):
            numbers[material.where] = number
        return numbers

    @cached_property
    def exponents(self) -> np.ndarray:
        """The exponent of each cell's norms."""
        return np.array([material.exponent for material in self.materials])[self.numbers]

    def means(
        self,
        gradient: np.ndarray,
        flux: np.ndarray,
        degree: int | Rule,
        *,
        where: np.ndarray | None = None,
        relative: bool = False,
        slopes: Slopes | None = None,
    ) -> np.ndarray:
        """The cellwise means of `gap`, with a quadrature of this degree, or with this rule.

        The modes `gradient` and `flux` belong to the cells `where`, by default to all.
        """
        dim = self.cells.dim
        rule = degree if isinstance(degree, Rule) else quadrature(dim, degree)
        table = polynomials(degree_of(dim, max(gradient.shape[1], flux.shape[1])), rule.points)
        gradient, flux = np.ascontiguousarray(gradient), np.ascontiguousarray(flux)
        fields = Fields(gradient, flux, table, rule.weights, relative)
        means = np.empty((len(gradient), 4))
        slopes = slopes or Slopes(*np.zeros((2, 0, dim, dim)))
        for number, material in enumerate(self.materials):
            rows = (
                material.where if where is None else np.flatnonzero(self.numbers[where] == number)
            )
            rows = rows.astype(np.int32, copy=False)
            material.integrate(
                fields, rule, rows, rows if where is None else where[rows], means, slopes
            )
        return means

    def careful_means(
        self, gradient: np.ndarray, flux: np.ndarray, where: np.ndarray
    ) -> np.ndarray:
        """Like `means`, with the estimated error of the quadrature added to the gap.

        A kink makes the gap rough inside a cell, and where the bound is sharp even a small
        quadrature error would take it below the true error.
        """
        comm, dim = self.cells.comm, self.cells.dim
        degree = 2 * degree_of(dim, max(gradient.shape[1], flux.shape[1]))
        if all(isinstance(m, Quadratic) and not m.varies for m in self.materials):
            return self.means(gradient, flux, degree, where=where)
        means = self.means(gradient, flux, degree + 2, where=where)
        check = self.means(gradient, flux, nodal(dim, degree + 1), where=where)[:, GAP]
        errors, volumes = np.abs(means[:, GAP] - check), self.cells.volumes[where]
        count = total(comm, len(where))
        typical = total(comm, means[:, GAP] * volumes) / max(count, 1)
        rough = np.flatnonzero(
            (count <= _FEW) | (errors > _ROUGH * np.maximum(means[:, GAP], typical / volumes))
        )
        if anywhere(comm, len(rough)):
            rule = composite(dim, degree + 2, _DIVISIONS[dim])
            finer = self.means(gradient[rough], flux[rough], rule, where=where[rough])
            changes = np.abs(finer[:, GAP] - [means[rough, GAP], check[rough]])
            # This takes the error to fall in first order only.
            means[rough], errors[rough] = finer, changes.max(axis=0) / _DIVISIONS[dim]
        means[:, GAP] += errors
        return means

    def integral(self, means: np.ndarray, column: int = GAP) -> float:
        """Twice the integral of one column of `means`."""
        return 2 * total(self.cells.comm, np.einsum("c,c", means[:, column], self.cells.volumes))

    def slopes(self, gradient: np.ndarray, flux: np.ndarray, degree: int) -> tuple[float, Slopes]:
        """Twice the integral of the gap, and its derivatives in the flux."""
        count, dim = self.cells.count, self.cells.dim
        modes = mode_count(dim, degree_of(dim, flux.shape[1]) - 1)
        slopes = Slopes(np.zeros((count, modes, dim)), np.zeros((count, dim, dim)))
        return self.integral(self.means(gradient, flux, degree, slopes=slopes)), slopes

    def data_terms(self, means: np.ndarray, sizes: np.ndarray, where: np.ndarray) -> np.ndarray:
        """How much the mean gap can grow on the cells `where` if the flux moves by `sizes`."""
        terms = means[:, MISMATCH] * sizes
        for number, material in enumerate(self.materials):
            rows = np.flatnonzero((self.numbers[where] == number) & (sizes > 0))
            terms[rows] += material.excess(sizes[rows], means[rows, REACH])
        return terms

    def regularized(
        self, epsilon: float, scales: list[float], *, anchor_only: bool = False
    ) -> "Medium":
        """The medium with regularized laws, or with only their anchors regularized."""
        own_scales, materials = iter(scales), []
        for material in self.materials:
            if isinstance(material, Nonlinear):
                numbers = material.values(epsilon, next(own_scales))
                pointwise = material.pointwise.regularized(numbers, anchor_only=anchor_only)
                material = replace(material, pointwise=pointwise)
            materials.append(material)
        return Medium(self.cells, materials)

    def refined(self, transfer: Transfer) -> "Medium":
        """The same materials on the finer mesh."""
        materials = [material.refined(transfer) for material in self.materials]
        return Medium(cells_of(transfer.domain), materials)


def fill(domain: Domain, law: Any) -> Medium:
    """The medium of one law, or of a dict of laws by region. Collective."""
    cells = cells_of(domain)
    materials: list[Material] = []
    constant: list[Entry] = []
    for name, own, where in assign(domain, law, "law"):
        if isinstance(own, Linear):
            shapes = ((), (cells.dim, cells.dim))
            entry = Entry(as_field(own.conductivity, f"{name}: conductivity", cells, shapes), where)
            if entry.field.degree == 0:
                constant.append(entry)
            else:
                materials.append(Quadratic(cells, [entry]))
        elif isinstance(own, Law):
            materials.append(
                material := Nonlinear(own, compile_law(cells.comm, own, cells.dim), cells, where)
            )
            if isinstance(own, Potential):
                check_convex(name, material, own.convexity or 0.0)
        else:
            raise InputError(f"{name} must be a law such as laws.Linear(1.0), not {own!r}.")
    return Medium(cells, [*materials, Quadratic(cells, constant)] if constant else materials)
