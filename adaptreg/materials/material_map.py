"""Which material holds on which cell, and integrals over all of them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.jit import for_each_chunk, kernel_array, rows_of, take_rows
from adaptreg.common.mpi import collective_errors, global_any, global_max, global_sum
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry, assign_to_regions
from adaptreg.fem.subdivision import Subdivision
from adaptreg.laws import Linear, Potential
from adaptreg.laws._law import Law
from adaptreg.materials.base import Integrator, IterateFluxes, Material
from adaptreg.materials.compiled_law import compile_law
from adaptreg.materials.duality_gap import (
    DISCRETIZATION,
    DUAL_GRADIENT,
    ENERGY,
    GAP,
    MISMATCH,
    GapDerivatives,
)
from adaptreg.materials.linear import LinearMaterial, linear_materials
from adaptreg.materials.nonlinear import NonlinearMaterial
from adaptreg.materials.probing import check_convex
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.mapping import GeometryMap
from adaptreg.mesh.simplex import (
    CellModes,
    Rule,
    composite_quadrature,
    degree_of,
    mode_count,
    nodal_quadrature,
    quadrature,
)
from adaptreg.mesh.subcells import SubcellQuadrature
from adaptreg.mesh.transfer import Transfer

# A cell is subdivided if two quadratures of its gap differ by this share.
_UNRESOLVED = 0.01
# On at most this many cells, quadrature errors do not average out, so all cells are subdivided.
FEW_CELLS = 500
# By dimension, the number of parts into which such a subdivision cuts each edge.
DIVISIONS = (1, 64, 4, 2)
_BATCH = 2**15
type Laws = Law | Linear | Mapping[Any, Any]
"""One law, or a dict of them by region."""


class MaterialMap:
    """The materials that fill a mesh. All methods are collective."""

    def __init__(self, cells: Cells, materials: list[Material]) -> None:
        self.cells, self._materials = cells, materials
        self.nonlinear = [m for m in materials if isinstance(m, NonlinearMaterial)]

    def __iter__(self) -> Iterator[Material]:
        return iter(self._materials)

    @cached_property
    def indices(self) -> np.ndarray:
        """The index of each cell's material."""
        indices = np.empty(self.cells.count, dtype=np.int32)
        for number, material in enumerate(self):
            indices[material.where] = number
        return indices

    @cached_property
    def exponents(self) -> np.ndarray:
        """The exponent of each cell's norms."""
        exponents = np.array([material.exponent for material in self])
        if np.ptp(exponents) == 0:
            return np.broadcast_to(exponents[0], self.cells.count)
        return exponents[self.indices]

    def is_linear_on(self, cells: np.ndarray) -> np.ndarray:
        """Which of these `cells` have a linear law."""
        return np.array([isinstance(m, LinearMaterial) for m in self])[self.indices[cells]]

    @property
    def is_quadratic(self) -> bool:
        """Whether the gap is a polynomial on each cell, which needs no quadrature."""
        return not (self.nonlinear or self.varies)

    @property
    def is_piecewise_constant(self) -> bool:
        """Whether all laws are linear and cellwise constant, and the domain is not revolved."""
        is_constant = all(isinstance(m, LinearMaterial) and not m.is_sampled for m in self)
        return is_constant and self.cells.mapping.axis is None

    @property
    def varies(self) -> bool:
        """Whether a law, once it is pulled back, changes within cells."""
        return bool(self.cells.mapping) or any(material.varies for material in self)

    def means(
        self,
        gradient: np.ndarray,
        flux: CellModes,
        degree: int | Rule,
        *,
        where: np.ndarray | None = None,
        split: "Split | None" = None,
        derivatives: GapDerivatives | None = None,
    ) -> np.ndarray:
        """The cellwise means of `duality_gap`, with a quadrature of this degree, or with this rule.

        The modes `gradient` and `flux` belong to the sorted cells `where`, by default to all. The
        result has four columns, or `split.columns`. The `derivatives` are filled if given.
        """
        dim = self.cells.dim
        rule = degree if isinstance(degree, Rule) else quadrature(dim, degree)
        highest = degree_of(dim, max(gradient.shape[1], flux.shape[1]))
        means = np.empty((len(gradient), split.columns if split else 4))
        fields = _Fields(gradient, flux, split, derivatives, means)
        for number, material in enumerate(self):
            rows = cells = material.where
            if where is not None:
                rows = np.flatnonzero(self.indices[where] == number)
                cells = where[rows]
            work = partial(fields.fill, material.integrator(rule, highest), number, rows, cells)
            with collective_errors(self.cells.comm):
                for_each_chunk(work, len(rows), 2**17 // (len(rule.weights) + flux.shape[1]) + 8)
            if material.subdivision is not None:
                fields.fill_from_subcells(
                    material, material.subdivision, rows, cells, self.cells.mapping
                )
        return means

    def accurate_means(
        self,
        gradient: np.ndarray,
        flux: CellModes,
        where: np.ndarray,
        plain: np.ndarray | None = None,
    ) -> np.ndarray:
        """Like `means`, with the estimated error of the quadrature added to the gap.

        A kink makes the gap rough inside a cell, and where the bound is sharp even a small
        quadrature error would take it below the true error. If it `is_piecewise_constant`, the
        `plain` means by the rule for straight cells save all but one pass over the curved ones.
        """
        comm, dim = self.cells.comm, self.cells.dim
        degree = 2 * degree_of(dim, max(gradient.shape[1], flux.shape[1]))
        if self.is_quadratic:
            return self.means(gradient, flux, degree, where=where)
        is_exact = np.array([not (m.varies or isinstance(m, NonlinearMaterial)) for m in self])
        inexact = self.batches(np.flatnonzero(~is_exact[self.indices[where]]))
        if plain is not None:
            means, check = plain[:, :4].copy(), plain[:, GAP]
            for rows in inexact:
                means[rows] = self.means(gradient[rows], flux[rows], degree + 2, where=where[rows])
        else:
            means = self.means(gradient, flux, degree + 2, where=where)
            check, rule = means[:, GAP].copy(), nodal_quadrature(dim, degree + 1)
            for rows in inexact:
                found = self.means(gradient[rows], flux[rows], rule, where=where[rows])
                check[rows] = found[:, GAP]
        errors, volumes = np.abs(means[:, GAP] - check), self.cells.volumes[where]
        count = global_sum(comm, len(where))
        typical = global_sum(comm, means[:, GAP] * volumes) / max(count, 1)
        allowed = _UNRESOLVED * np.maximum(means[:, GAP], typical / volumes)
        rows = np.flatnonzero((count <= FEW_CELLS) | (errors > allowed))
        if global_any(comm, len(rows)):
            rule = composite_quadrature(dim, degree + 2, DIVISIONS[dim])
            finer = self.means(gradient[rows], flux[rows], rule, where=where[rows])
            changes = np.abs(finer[:, GAP] - [means[rows, GAP], check[rows]])
            # This assumes only first-order convergence in the size of the subcells.
            means[rows], errors[rows] = finer, changes.max(axis=0) / DIVISIONS[dim]
        if (axis := self.cells.mapping.axis) is not None:
            rows = np.flatnonzero(np.isin(where, axis.graded))
            if global_any(comm, len(rows)):
                rule = axis.graded_rule(degree)
                means[rows] = self.means(gradient[rows], flux[rows], rule, where=where[rows])
        means[:, GAP] += errors
        return means

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        """The `rows` in batches that limit the memory. All ranks get the same number of them."""
        count = ceil(global_max(self.cells.comm, len(rows)) / _BATCH)
        return np.array_split(rows, count) if count else []

    def integral(self, means: np.ndarray, column: int = GAP) -> float:
        """Twice the integral of one column of `means`."""
        local = np.einsum("c,c", means[:, column], self.cells.volumes)
        return 2 * global_sum(self.cells.comm, local)

    def derivatives(
        self, gradient: np.ndarray, flux: CellModes, degree: int
    ) -> tuple[float, GapDerivatives]:
        """Twice the integral of the gap, and its derivatives in the flux."""
        count, dim = self.cells.count, self.cells.dim
        modes = mode_count(dim, degree_of(dim, flux.shape[1]) - 1)
        derivatives = GapDerivatives(np.zeros((count, modes, dim)), np.zeros((count, dim, dim)))
        means = self.means(gradient, flux, degree, derivatives=derivatives)
        return self.integral(means), derivatives

    def data_terms(self, means: np.ndarray, sizes: np.ndarray, where: np.ndarray) -> np.ndarray:
        """How much the mean gap can grow on the cells `where` if the flux moves by `sizes`.

        The `sizes` are norms in the mean over the true cells. See docs/theory.md, §3.
        """
        terms = means[:, MISMATCH] * sizes
        for number, material in enumerate(self):
            rows = np.flatnonzero((self.indices[where] == number) & (sizes > 0))
            terms[rows] += material.bregman_bound(sizes[rows], means[rows, DUAL_GRADIENT])
        return terms * self.cells.mapping.mean_weights[where] if self.cells.mapping else terms

    def regularized(self, epsilon: float, scales: list[float]) -> "MaterialMap":
        """The regularized materials. `scales` has a gradient scale for each nonlinear one."""
        remaining = iter(scales)
        materials = [
            m.regularized(epsilon, next(remaining)) if isinstance(m, NonlinearMaterial) else m
            for m in self
        ]
        return MaterialMap(self.cells, materials)

    def subdivided(self, degree: int) -> "MaterialMap":
        """The materials with their subdivisions, for a solution of this degree."""
        return MaterialMap(self.cells, [material.subdivided(degree) for material in self])

    @property
    def caveat(self) -> str:
        """Why a feature of a law may have been missed, or ""."""
        return next(
            (m.subdivision.caveat for m in self if m.subdivision and m.subdivision.caveat), ""
        )

    def refined(self, transfer: Transfer) -> "MaterialMap":
        """The same materials on the finer mesh."""
        materials = [material.refined(transfer) for material in self]
        return MaterialMap(cells_of(transfer.domain), materials)


class Split(NamedTuple):
    """The `regularized` materials, and the modes of the `IterateFluxes` on all cells."""

    regularized: MaterialMap
    linearized: np.ndarray
    balanced: np.ndarray
    linear: np.ndarray

    @property
    def columns(self) -> int:
        """The number of columns of the means. A linear problem has only `DISCRETIZATION`."""
        return DISCRETIZATION + 1 if self.linear is self.linearized else 7


@dataclass(frozen=True)
class _Fields:
    """The arguments of `MaterialMap.means`, and the `means` to be filled."""

    gradient: np.ndarray
    flux: CellModes
    split: Split | None
    derivatives: GapDerivatives | None
    means: np.ndarray

    def fill(
        self, integrate: Integrator, number: int, rows: np.ndarray, cells: np.ndarray, chunk: slice
    ) -> None:
        """Fill a `chunk` of the `rows`, which are these `cells` of material `number`."""
        some, fluxes, dim = rows_of(rows[chunk]), None, self.gradient.shape[2]
        g, t = (kernel_array(take_rows(modes, some)) for modes in (self.gradient, self.flux))
        if self.split is not None:
            laws, linearized, balanced, linear = self.split
            a_k = take_rows(linearized, some)
            stress = a_k if linear is linearized else linear[some]
            fluxes = IterateFluxes(list(laws)[number], a_k, take_rows(balanced, some), stress)
        count, size = (len(g), self.derivatives.first.shape[1]) if self.derivatives else (0, 0)
        found = GapDerivatives(np.empty((count, size, dim)), np.empty((count, dim, dim)))
        self.means[some] = integrate(cells[chunk], g, t, fluxes, found)[:, : self.means.shape[1]]
        if self.derivatives:
            self.derivatives.first[some], self.derivatives.second[some] = found

    def fill_from_subcells(
        self,
        material: Material,
        subdivision: Subdivision,
        rows: np.ndarray,
        cells: np.ndarray,
        mapping: GeometryMap,
    ) -> None:
        """Recompute the `rows` whose `cells` are subdivided, with the subcell quadrature."""
        subcells = subdivision.quadrature
        _, among, chosen = np.intersect1d(cells, material.where[subcells.rows], True, True)
        if len(chosen) == 0:
            return
        modes, rows = [], rows[among]
        for field in (self.gradient, self.flux):
            modes.append(np.zeros((len(subcells), *field.shape[1:])))
            modes[-1][chosen] = field[rows]

        def mapped(rule: SubcellQuadrature, values: list[np.ndarray]) -> tuple[np.ndarray, ...]:
            """The true gradient and flux, and the weights of the map."""
            if not mapping:
                return *values, np.ones(rule.weights.shape)
            at = mapping.at(material.where[rule.subcells.rows], rule.points)
            return at.gradient(values[0]), at.flux(values[1]), at.weights

        powers = np.array([1, 1, material.exponent, material.exponent])
        gradient, flux, weights = mapped(subcells, [*map(subcells.evaluate, modes)])
        found = subcells.mean(material.subcell_means(gradient, flux) ** powers * weights[..., None])
        found[:, 2:] /= subcells.mean(weights)[:, None]
        if (crossed := subdivision.crossed) is not None and len(crossed.rows):
            gradient, flux, weights = mapped(crossed.quadrature, [*map(crossed.evaluate, modes)])
            found[:, GAP] += crossed.errors(material.crossed_gaps(gradient, flux) * weights)
        found[:, GAP] += subdivision.hidden**2 * found[:, ENERGY]
        if self.split is not None:
            # The part of the gap that only the subcells reveal counts as discretization error.
            self.means[rows, DISCRETIZATION] += (found[chosen, GAP] - self.means[rows, GAP]).clip(0)
        self.means[rows, :4] = found[chosen] ** (1 / powers)


def assign_laws(domain: Domain, law: Laws) -> MaterialMap:
    """The materials of one law, or of a dict of laws by region. Collective."""
    cells = cells_of(domain)
    materials: list[Material] = []
    constant: list[DataEntry] = []
    for name, given, where in assign_to_regions(domain, law, "law"):
        if isinstance(given, Linear):
            shapes = ((), (cells.dim, cells.dim))
            entry = DataEntry(
                as_field(given.conductivity, f"{name}: conductivity", cells, shapes), where
            )
            if entry.field.degree == 0:
                constant.append(entry)
            else:
                materials += linear_materials(cells, [entry])
        elif isinstance(given, Law):
            compiled = compile_law(given, cells.dim)
            materials.append(material := NonlinearMaterial(given, compiled, cells, where))
            if isinstance(given, Potential):
                check_convex(name, material, given.convexity or 0.0)
        else:
            raise InputError(f"{name} must be a law such as laws.Linear(1.0), not {given!r}.")
    if constant:
        materials += linear_materials(cells, constant)
    return MaterialMap(cells, materials)
