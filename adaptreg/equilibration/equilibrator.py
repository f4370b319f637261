"""Flux equilibration for any DOLFINx script."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.common.errors import InputError, check_count
from adaptreg.common.jit import with_serial_blas
from adaptreg.common.mpi import collective_errors, global_max, warn
from adaptreg.equilibration import orientation
from adaptreg.equilibration.flux_function import flux_function
from adaptreg.equilibration.fluxes import ROUND_OFF, EquilibratedFlux, PatchFluxes
from adaptreg.equilibration.patch_problems import CellPolynomials
from adaptreg.fem.bcs import Neumann, parse_bcs
from adaptreg.fem.coefficients import Field, as_field, estimated_degree
from adaptreg.fem.data import DataEntry, region_entries, without
from adaptreg.fem.projection import mean_tensors, project, project_sum
from adaptreg.mesh.domain import Domain, Part, as_domain, boundary, cells_of
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.simplex import Rule, barycentric, mode_count, quadrature

# Imbalances, relative to the flux: above the first a warning, above the second an error.
_IMBALANCES = 1e-8, 1e-4
# On curved cells no quadrature is exact, so the user's quadrature leaves larger imbalances.
_CURVED_IMBALANCES = 1e-6, 3e-3
# The degree that a finer quadrature adds, for data that are not polynomials.
_FINER = 8


class Equilibrator:
    """Turns the flux of a Galerkin solution into a conservative Raviart–Thomas function.

    It solves one small problem on the patch of cells around each vertex (Destuynder and Métivet
    1999, Braess and Schöberl 2008). Build it once for a mesh, and call it as often as needed. For a
    body of revolution, give the flux and the source without the factor 2πr.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        degree: The polynomial degree of the flux's divergence, usually that of the solution.
        dirichlet: The name or tag of the Dirichlet boundary, or a list of them. The normal flux is
            unconstrained there. By default it is the whole boundary; an empty list means none.

    Note:
        Construction and calls are collective.
    """

    def __init__(
        self, domain: Domain | Mesh, degree: int, *, dirichlet: Iterable[Part] | Part | None = None
    ) -> None:
        self._domain = as_domain(domain)
        self._cells = cells = cells_of(self._domain)
        self._degree = check_count("degree", degree)
        dirichlet_sides = cells.surface
        if dirichlet is not None:
            single = isinstance(dirichlet, str) or not isinstance(dirichlet, Iterable)
            names: Any = [dirichlet] if single else dirichlet
            parts = [boundary(self._domain, part, "dirichlet") for part in names]
            dirichlet_sides = without(dirichlet_sides, [without(dirichlet_sides, parts)])
        self._all_dirichlet = dirichlet is None
        self._neumann_sides = without(cells.surface, [dirichlet_sides])
        self._fluxes = PatchFluxes(cells, self._degree, dirichlet_sides)
        self._finer = False
        self._last_flux: Field | None = None
        self._last_source: _CachedSource | None = None

    @with_serial_blas
    def __call__(
        self, flux: Any, source: Any, *, neumann: Any = None, weight: Any = None
    ) -> fem.Function:
        """Compute a flux σ that approximates `flux` and whose divergence is the projected `source`.

        Args:
            flux: A UFL vector such as `-grad(u_h)`. With `source` and `neumann` it must satisfy
                the discrete equation for every continuous, piecewise linear test function.
            source: The source term: a number, a UFL expression or a function of x, or a dict of
                them by region.
            neumann: The inflow −σ·n outside `dirichlet`, or a dict of inflows by boundary. The
                default is 0.
            weight: A positive scalar or tensor W such as the conductivity, or a dict of them by
                region. σ approximates `flux` in the norm ‖W^-½ ·‖, with the mean of W on each cell.

        Returns:
            σ, as a Raviart–Thomas function. On intervals it is a vector-valued Lagrange function.

        Raises:
            InputError: If `flux` is not Galerkin-orthogonal. A small imbalance, as from an
                iterative solver, is repaired instead, with a warning.
        """
        cells = self._cells
        if neumann is not None and self._all_dirichlet:
            raise InputError(
                "neumann is given, but the normal flux is free on all the boundary. Build the "
                "Equilibrator with dirichlet=[the other parts], or dirichlet=[] for none."
            )
        field = as_field(flux, "flux", cells, ((cells.dim,),))
        if self._last_flux is not None and _same(field.value, self._last_flux.value):
            field = self._last_flux
        self._last_flux = field
        sources = region_entries(self._domain, source, "source")
        inflows = [bc.datum for bc in parse_bcs(self._domain, {Neumann: neumann})]
        weights = (
            None
            if weight is None and not cells.mapping
            else self._weights(1 if weight is None else weight)
        )
        result = self._equilibrate(field, sources, inflows, weights)
        fields = [field, *(entry.field for entry in sources + inflows)]
        if result.imbalance > ROUND_OFF and (
            cells.mapping.degree > 1 or any(f.degree is None for f in fields)
        ):
            # The user's quadrature is unknown. Try both UFL's estimated degree and a higher one.
            self._finer = not self._finer
            other = self._equilibrate(field, sources, inflows, weights)
            if other.imbalance < result.imbalance:
                result = other
            else:
                self._finer = not self._finer
        if result.imbalance > ROUND_OFF:
            result = self._repair(result, field, weights)
        return flux_function(self._fluxes, result.coefficients)

    def _projection(self, field: Field, codim: int = 0) -> tuple[Rule, int]:
        """The quadrature and the degree with which to project a field on cells or on sides.

        The rule is exact for a polynomial. Otherwise it is FFCx's for the field times a test
        function.
        """
        mapping, dim, degree = self._cells.mapping, self._cells.dim - codim, self._degree
        if field.degree is not None and mapping.degree == 1:
            exact = field.degree + mapping.weight_degree
            return quadrature(dim, exact + min(exact, degree)), min(exact, degree)
        guess = (
            estimated_degree(field.value) if field.is_ufl else (degree + 2) * callable(field.value)
        )
        if mapping.degree == 1:
            guess = max(guess + mapping.weight_degree, degree)
        else:
            # A flux is tested with a gradient. UFL adds the degree of the measure.
            measure = mapping.weight_degree - codim * (mapping.degree - 1)
            guess = max(guess - len(field.shape) + measure, degree)
        order = min(guess + degree + _FINER * self._finer, 30)
        return quadrature(dim, order, as_ffcx=True), degree

    def _polynomials(self, field: Field) -> CellPolynomials:
        rule, degree = self._projection(field)
        sample = field.sampler(rule.points)
        numbers = np.arange(self._fluxes.cells.count, dtype=np.int32)
        mapping, hats = self._cells.mapping, barycentric(rule.points)

        def read(rows: np.ndarray | slice) -> np.ndarray:
            values = sample(numbers[rows])
            return mapping.at(numbers[rows], hats).pulled_flux(values) if mapping else values

        return CellPolynomials(read, orientation.from_values(rule, degree))

    def _means(self, field: Field) -> np.ndarray:
        entry = DataEntry(field, np.arange(self._cells.count))
        return project(entry, self._projection(field)[0], 0)

    def _equilibrate(
        self,
        field: Field,
        sources: list[DataEntry],
        inflows: list[DataEntry],
        weights: np.ndarray | None,
    ) -> EquilibratedFlux:
        cells = self._cells
        sides = self._neumann_sides if inflows else cells.exterior[:0]
        inflows = [replace(entry, where=np.intersect1d(entry.where, sides)) for entry in inflows]
        shape = len(sides), mode_count(cells.dim - 1, self._degree)
        inflow = project_sum(
            inflows, shape, lambda datum: self._projection(datum, 1), sides, density=True
        )
        flux, source = self._polynomials(field), self._source(sources)
        result = self._fluxes.equilibrate(flux, source, (sides, inflow), weights)
        if not np.isfinite(result.imbalance):
            # This raises a more specific error if the flux itself is not finite.
            self._means(field)
            raise InputError("flux or source is too large for double precision.")
        return result

    def _source(self, sources: list[DataEntry]) -> CellPolynomials:
        """The projected source, kept for the next call unless it can change unnoticed."""
        cells, last = self._cells, self._last_source
        key = [(entry.field.name, _fingerprint(entry.field), self._finer) for entry in sources]
        if last is None or any(mark is None for _, mark, _ in key) or not _same(key, last.key):
            degree = max((self._projection(entry.field)[1] for entry in sources), default=0)
            shape = cells.count, mode_count(cells.dim, degree)
            modes = project_sum(sources, shape, self._projection, density=True)
            self._last_source = last = _CachedSource(key, modes)
        return CellPolynomials.of_modes(cells.dim, last.modes)

    def _weights(self, weight: Any) -> np.ndarray:
        cells, dim = self._cells, self._cells.dim
        weights = np.full((cells.count, dim, dim), np.nan)
        for entry in region_entries(self._domain, weight, "weight", ((), (dim, dim))):
            degree = entry.field.degree
            rule = quadrature(dim, 2 * self._degree if degree is None else degree)
            weights[entry.where] = mean_tensors(entry, rule)[0][:, 0]
        with collective_errors(cells.comm):
            if np.isnan(weights[:, 0, 0]).any():
                raise InputError("weight does not cover every cell. Give one for each region.")
        return weights * cells.mapping.mean_weights[:, None, None] if cells.mapping else weights

    def _repair(
        self, result: EquilibratedFlux, field: Field, weights: np.ndarray | None
    ) -> EquilibratedFlux:
        cells = self._cells
        worst = global_max(cells.comm, np.abs(result.defects))
        here = cells.midpoints()[np.abs(result.defects) == worst][:1, : cells.dim]
        place = describe_point(np.vstack(cells.comm.allgather(here))[0])
        message = (
            f"flux is not Galerkin-orthogonal: its patches are out of balance by "
            f"{result.imbalance:.1e} of the flux, most of all near {place}."
        )
        tolerance, limit = _CURVED_IMBALANCES if cells.mapping.degree > 1 else _IMBALANCES
        if result.imbalance > tolerance and not self._is_round_off(field, worst):
            if result.imbalance > limit and not self._fluxes.is_non_manifold():
                raise InputError(
                    f"{message} Check the flux's sign, that source, neumann and dirichlet are "
                    "those of the solve, and that the solve converged."
                )
            warn(cells.comm, f"{message} A global correction has restored the divergence.")
        repaired = self._fluxes.repair(result, weights)
        if repaired.imbalance > tolerance:
            raise InputError(
                f"{message} Sources and inflows do not add up to zero on a piece of the mesh "
                "without a Dirichlet boundary, so no flux has this divergence."
            )
        return repaired

    def _is_round_off(self, field: Field, defect: float) -> bool:
        """Whether rounding the flux's functions explains the defect, as for a constant u_h."""
        if not field.is_ufl:
            return False
        cells, perturbed = self._cells, {}
        for function in ufl.algorithms.extract_coefficients(field.value):
            perturbed[function] = function.copy()
            perturbed[function].x.array[::2] *= 1 + 1e-13
        other = replace(field, value=ufl.replace(field.value, perturbed))
        change = self._means(other) - self._means(field)
        outflows = np.abs(change).sum(axis=(1, 2)) * cells.diameters ** (cells.dim - 1)
        return defect <= global_max(cells.comm, outflows)


@dataclass(frozen=True)
class _CachedSource:
    key: list[Any]
    modes: np.ndarray


def _fingerprint(field: Field) -> Any:
    """Everything that the field's values depend on, or None if that is not known."""
    if not field.is_ufl:
        return None if callable(field.value) else field.value.tolist()
    if ufl.algorithms.extract_coefficients(field.value):
        return None
    constants = ufl.algorithms.analysis.extract_constants(field.value)
    return [repr(field.value), [constant.value.tolist() for constant in constants]]


def _same(first: Any, second: Any) -> bool:
    return (
        type(first) is type(second) and not isinstance(first, np.ndarray) and bool(first == second)
    )
