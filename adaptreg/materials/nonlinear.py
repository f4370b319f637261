"""An isotropic law on its cells: its flux and tangent for the solver, its gap for the bound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np
import ufl
from dolfinx import fem

from adaptreg.common.jit import for_each_chunk, kernel_array, rows_of
from adaptreg.common.mpi import global_any
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry
from adaptreg.fem.subdivision import Subdivision, subdivide
from adaptreg.laws._law import Formula, Law
from adaptreg.materials import duality_gap, tangents
from adaptreg.materials.base import FluxFunction, Integrator, IterateFluxes
from adaptreg.materials.compiled_law import TINY, CompiledLaw
from adaptreg.materials.duality_gap import GAP, GapDerivatives, GapSplit
from adaptreg.materials.point_values import CellPoints
from adaptreg.materials.tangents import Blend
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import Rule, degree_of, polynomials, quadrature
from adaptreg.mesh.subcells import SubcellQuadrature
from adaptreg.mesh.transfer import Transfer

_NO_MODES = np.zeros((0, 0, 0))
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
        """Features in space are sought in the geometric mean of the fluxes at a few gradients."""
        if not (self.varies and isinstance(self.law, Formula)):
            return self
        cells, x = self.cells, ufl.SpatialCoordinate(self.cells.mesh)
        slopes = self.compiled_law.evaluate(_TRIAL_GRADIENTS, cells.midpoints(self.where[:64]))[1]
        fluxes = [
            self.law._derivatives(x, fem.Constant(cells.mesh, s), None)[0]
            for s, column in zip(_TRIAL_GRADIENTS, slopes.T, strict=True)
            if not global_any(cells.comm, ~((column > 1e-60) & (column < 1e60)))
        ]
        mean = prod(fluxes) ** (1 / max(len(fluxes), 1))
        entry = DataEntry(as_field(mean, "the Potential", cells), self.where)
        return replace(self, subdivision=subdivide(entry, degree + 3, relative=True))

    def subcell_flux(self, gradient: np.ndarray) -> np.ndarray:
        assert self.subdivision is not None
        return self._flux(gradient, self._positions(self.subdivision.quadrature))

    def subcell_means(self, gradient: np.ndarray, flux: np.ndarray) -> np.ndarray:
        assert self.subdivision is not None
        return self._point_means(self.subdivision.quadrature, gradient, flux)

    def crossed_gaps(self, gradient: np.ndarray, flux: np.ndarray) -> np.ndarray:
        assert self.subdivision is not None
        assert self.subdivision.crossed is not None
        return self._point_means(self.subdivision.crossed.quadrature, gradient, flux)[..., GAP]

    def _point_means(
        self, subcells: SubcellQuadrature, gradient: np.ndarray, flux: np.ndarray
    ) -> np.ndarray:
        coordinates = self._positions(subcells).reshape(3, -1).T[:, None].copy()
        points = CellPoints(np.ones((1, 1)), np.ones(1), coordinates)
        g, t = (kernel_array(v.reshape(-1, 1, self.cells.dim)) for v in (gradient, flux))
        law, nothing = self.compiled_law.routines, GapDerivatives(_NO_MODES, _NO_MODES)
        whole = GapSplit(law, points, _NO_MODES, _NO_MODES)
        means = duality_gap.integrate(law, self.exponent, points, g, t, whole, nothing)
        return means[:, :4].reshape(*gradient.shape[:2], 4)

    def _positions(self, subcells: SubcellQuadrature) -> np.ndarray:
        x = self.cells.mapping.positions(self.where[subcells.subcells.rows], subcells.points)
        return np.ascontiguousarray(x.transpose(2, 0, 1))

    @property
    def exponent(self) -> float:
        return self.law._exponent

    @property
    def varies(self) -> bool:
        return self.compiled_law.varies

    def flux_function(self, rule: Rule) -> FluxFunction:
        def at(gradients: np.ndarray, cells: np.ndarray) -> np.ndarray:
            return self._flux(gradients, self.cells.push_forward(rule.points, cells))

        return at

    def _flux(self, gradients: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """A(g) for `gradients` (n, q, dim) at `coordinates` (3, n, q)."""
        s = np.maximum(np.linalg.norm(gradients, axis=2), TINY)
        return (self.compiled_law.along(s, coordinates)[1] / s)[..., None] * gradients

    def min_slopes(self, degree: int) -> np.ndarray:
        slopes = [beta for beta, start in self.law._convexity() if start == 0]
        return np.full(len(self.where), max(slopes, default=0.0))

    def regularized(self, epsilon: float, scale: float) -> "NonlinearMaterial":
        """The material for an `epsilon` that is relative to the gradient `scale`."""
        # The floor keeps A(g) = φ′(s) g/s defined at g = 0.
        floor = max(epsilon, 1e-15) if self.law._rounds_origin else 1e-7
        law = self.compiled_law.regularized(max(epsilon, 1e-30) * scale, floor * scale)
        return replace(self, compiled_law=law)

    def rule(self, degree: int) -> Rule:
        """The quadrature of the solver, for a solution of this degree."""
        return quadrature(self.cells.dim, 0 if degree == 1 and not self.varies else 2 * degree)

    def linearize(
        self,
        gradient: np.ndarray,
        flux: np.ndarray,
        blend: Blend | None = None,
        predicted: np.ndarray | None = None,
    ) -> np.ndarray:
        """Fill this material's rows of `flux`, as `tangents.linearize` does.

        Returns:
            The matrices W (cells, q, dim, dim), which have no rows without a `blend`.
        """
        dim, degree = self.cells.dim, degree_of(self.cells.dim, gradient.shape[1])
        rule, law = self.rule(degree + 1), self.compiled_law.routines
        values = np.empty((len(self.where) if blend else 0, len(rule.weights), dim, dim))
        table = polynomials(degree, rule.points)

        def work(chunk: slice) -> None:
            for part in self._parts(cells := self.where[chunk]):
                rows, points = rows_of(cells[part]), self._points(rule, table, cells[part])
                wanted = _NO_MODES if predicted is None else np.ascontiguousarray(predicted[rows])
                found = values[chunk][part] if blend else values
                flux[rows] = tangents.linearize(
                    law, points, gradient[rows], wanted, blend or Blend(), found
                )
                if blend and not isinstance(part, slice):
                    values[chunk][part] = found

        for_each_chunk(work, len(self.where))
        return values

    def integrator(self, rule: Rule, degree: int) -> Integrator:
        table, law = polynomials(degree, rule.points), self.compiled_law.routines

        def integrate(
            cells: np.ndarray,
            g: np.ndarray,
            t: np.ndarray,
            fluxes: IterateFluxes | None,
            derivatives: GapDerivatives,
        ) -> np.ndarray:
            if len(parts := self._parts(cells)) > 1:
                means = np.empty((len(cells), 7))
                for part in parts:
                    some = fluxes and IterateFluxes(fluxes[0], *(f[part] for f in fluxes[1:]))
                    found = GapDerivatives(*(d[part] if len(d) else d for d in derivatives))
                    means[part] = integrate(cells[part], g[part], t[part], some, found)
                    if len(found.first):
                        derivatives.first[part], derivatives.second[part] = found
                return means
            points = self._points(rule, table, cells)
            split = GapSplit(law, points, _NO_MODES, _NO_MODES)
            if fluxes is not None:
                assert isinstance(fluxes.material, NonlinearMaterial)
                lower = degree_of(self.cells.dim, g.shape[1])
                inner, smooth = self.rule(lower + 1), fluxes.material.compiled_law.routines
                inner_points = self._points(inner, polynomials(lower, inner.points), cells)
                split = GapSplit(smooth, inner_points, fluxes.linearized, fluxes.balanced)
            return duality_gap.integrate(law, self.exponent, points, g, t, split, derivatives)

        return integrate

    def _parts(self, cells: np.ndarray) -> Sequence[np.ndarray | slice]:
        """The rows of the straight and of the mapped `cells`, so that the former skip the map."""
        is_mapped = self.cells.mapping.is_mapped[cells] if self.cells.mapping else cells[:0]
        if is_mapped.all() or not is_mapped.any():
            return [slice(None)]
        return [np.flatnonzero(~is_mapped), np.flatnonzero(is_mapped)]

    def _points(self, rule: Rule, table: np.ndarray, cells: np.ndarray) -> CellPoints:
        mapping = self.cells.mapping
        coordinates = np.zeros((0, len(rule.weights), 3))
        if self.varies:
            coordinates = self.cells.push_forward(rule.points, cells).transpose(1, 2, 0).copy()
        points = CellPoints(table, rule.weights, coordinates)
        return points.mapped(mapping, rule, cells) if mapping.is_mapped[cells[:1]].any() else points

    def bregman_bound(self, size: np.ndarray, dual_gradient: np.ndarray) -> np.ndarray:
        return self.law._bregman_bound(size, dual_gradient)

    def refined(self, transfer: Transfer) -> "NonlinearMaterial":
        cells, where = cells_of(transfer.domain), transfer.cells(self.where)
        return replace(self, cells=cells, where=where, subdivision=None)
