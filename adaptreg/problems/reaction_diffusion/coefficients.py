"""The coefficients of a problem, their values along an iterate, and their linearization."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_max, global_min_max, global_sum
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.fem.data import assign_to_regions
from adaptreg.fem.nonlinear_coefficients import NonlinearCoefficient, parse_coefficient
from adaptreg.fem.projection import positive_tensors
from adaptreg.fem.quadrature_fields import QuadratureFields, apply_tensors
from adaptreg.fem.spaces import Lagrange
from adaptreg.laws import Linear
from adaptreg.materials.compiled_law import TINY
from adaptreg.materials.material_map import Laws, MaterialMap, assign_laws
from adaptreg.mesh.domain import Domain, cells_of, region
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.transfer import Transfer
from adaptreg.schemes import Linearization, Newton

# Where A depends on the iterate, it is at least these shares of its mean on the cell, and of the
# largest such mean.
_CELL_FLOOR, _MESH_FLOOR = 0.05, 1e-8
# On a floating component, L is at least this share of A over the squared diameter.
_REACTION_FLOOR = 1e-6
_TRIALS = 9
type _ByRegion = list[tuple[str, Any, np.ndarray]]


class CoefficientValues(NamedTuple):
    """The coefficients along a function, at quadrature points.

    Attributes:
        reaction: r.
        slope: ∂r/∂u.
        flux: D∇u + q, with the regularized law.
        defect: By how much the flux with the law itself exceeds that.
        secant: D, or the law's φ′(s)/s, as tensors.
        tangent: The derivative of the flux in ∇u.
        coupling: Its derivative in u.
    """

    reaction: np.ndarray
    slope: np.ndarray
    flux: np.ndarray
    defect: np.ndarray
    secant: np.ndarray
    tangent: np.ndarray
    coupling: np.ndarray


@dataclass(frozen=True)
class Coefficients:
    """The terms of the equation on one mesh. All methods are collective.

    Attributes:
        u: The function that UFL terms read.
        materials: The nonlinear laws.
    """

    u: fem.Function
    materials: MaterialMap
    diffusivities: list[NonlinearCoefficient]
    reactions: list[NonlinearCoefficient]
    drifts: list[NonlinearCoefficient]

    @classmethod
    def parse(
        cls, domain: Domain, space: Lagrange, law: Laws | None, *given: Any
    ) -> "Coefficients":
        """Read the `law`, and the `given` diffusivity, reaction and drift."""
        cells, u = cells_of(domain), fem.Function(space.function_space)
        diffusivity, reaction, drift = given

        def terms(parts: _ByRegion, *shapes: tuple[int, ...]) -> list[NonlinearCoefficient]:
            return [parse_coefficient(c, name, cells, where, u, shapes) for name, c, where in parts]

        def summands(given: Any, name: str) -> _ByRegion:
            if isinstance(given, Mapping):
                return [(f"{name}[{p!r}]", c, region(domain, p, name)) for p, c in given.items()]
            return [] if given is None else assign_to_regions(domain, given, name)

        if law is None:
            nonlinear, linear = [], assign_to_regions(domain, diffusivity, "diffusivity")
        else:
            nonlinear = assign_laws(domain, law).nonlinear
            laws = assign_to_regions(domain, law, "law")
            linear = [(name, k.conductivity, w) for name, k, w in laws if isinstance(k, Linear)]
        return cls(
            u,
            MaterialMap(cells, [*nonlinear]),
            terms(linear, (), (cells.dim, cells.dim)),
            terms(summands(reaction, "reaction"), ()),
            terms(summands(drift, "drift"), (cells.dim,), *[()] * (cells.dim == 1)),
        )

    @property
    def is_coupled(self) -> bool:
        """Whether the flux depends on u itself."""
        return any(term.varies for term in (*self.diffusivities, *self.drifts))

    def evaluate(
        self, fields: QuadratureFields, dof_values: np.ndarray, regularized: MaterialMap
    ) -> CoefficientValues:
        """The coefficients along the function with these dof values, for these regularized laws."""
        (n, q), dim, points = fields.shape, fields.cells.dim, fields.rule.points
        u, gradient = fields.values(dof_values), fields.gradients(dof_values)
        reaction, slope = self.reaction(fields, dof_values)
        flux, defect, coupling = np.zeros((3, n, q, dim))
        secant = np.zeros((n, q, dim, dim))
        for term in self.diffusivities:
            value, rate = term.sample(points, u)
            secant[term.where] = _as_tensors(value, term.shape, dim)
            if term.varies:
                rate = _as_tensors(rate, term.shape, dim)
                coupling[term.where] = apply_tensors(rate, gradient[term.where])
        for term in self.drifts:
            value, rate = term.sample(points, u)
            flux[term.where] += value.reshape(len(value), q, dim)
            coupling[term.where] += np.reshape(rate, (len(value), q, dim)) if term.varies else 0.0
        tangent = secant.copy() if regularized.nonlinear else secant
        for exact, smooth in zip(self.materials.nonlinear, regularized.nonlinear, strict=True):
            where, coordinates = exact.where, fields.cells.push_forward(points, exact.where)
            s = np.maximum(np.linalg.norm(gradient[where], axis=2), TINY)
            _, stress, curvature = smooth.compiled_law.along(s, coordinates)
            unit = gradient[where] / s[..., None]
            secant[where] = _as_tensors(stress / s, (), dim)
            along = unit[..., None] * unit[..., None, :]
            tangent[where] = secant[where] + (curvature - stress / s)[..., None, None] * along
            if not exact.law._is_smooth:
                exact_stress = exact.compiled_law.along(s, coordinates)[1]
                defect[where] = (exact_stress - stress)[..., None] * unit
        flux += apply_tensors(secant, gradient)
        return CoefficientValues(reaction, slope, flux, defect, secant, tangent, coupling)

    def reaction(
        self, fields: QuadratureFields, dof_values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """r and ∂r/∂u along the function with these dof values."""
        self.u.x.array[:], u = dof_values, fields.values(dof_values)
        reaction, slope = np.zeros((2, *fields.shape))
        for term in self.reactions:
            value, rate = term.sample(fields.rule.points, u)
            reaction[term.where] += value
            slope[term.where] += rate
        return reaction, slope

    def check(self, fields: QuadratureFields, dof_values: np.ndarray) -> None:
        """Refuse a start at which a coefficient is undefined, or the diffusivity is negative."""
        self.u.x.array[:], u, cells = dof_values, fields.values(dof_values), fields.cells
        for number, term in enumerate((*self.diffusivities, *self.reactions, *self.drifts)):
            values = term.sample(fields.rule.points, u)[0]
            diffuses = number < len(self.diffusivities)
            with collective_errors(cells.comm):
                for row, point in np.argwhere(~np.isfinite(values))[:1, :2]:
                    place = describe_point(cells.midpoints()[term.where[row], : cells.dim])
                    start = (
                        f" at the start, where u = {u[term.where[row], point]:.6g}. Pass a start "
                        "at which it is defined"
                    )
                    raise InputError(
                        f"{term.field.name} is not finite near {place}{start * term.varies}."
                    )
                if diffuses:
                    # A diffusivity that depends on u may vanish.
                    margin = term.varies * (1e-12 * np.abs(values).max(initial=0) + 1e-100)
                    unit = np.eye(cells.dim) if term.shape else 1.0
                    positive_tensors(
                        replace(term.field, shape=term.shape), values + margin * unit, term.where
                    )

    def refined(self, transfer: Transfer) -> "Coefficients":
        """The same terms on the finer mesh."""
        groups = self.diffusivities, self.reactions, self.drifts
        terms = ([term.refined(transfer) for term in group] for group in groups)
        return Coefficients(transfer.expression(self.u), self.materials.refined(transfer), *terms)


def _as_tensors(values: Any, shape: tuple[int, ...], dim: int) -> np.ndarray:
    return values if shape else values[..., None, None] * np.eye(dim)


@dataclass(frozen=True)
class ReactionSlopes:
    """The `Slopes` of the reaction at a function, along which the coefficients are `sampled`.

    Those that need a range of u take the function's own, widened by a tenth at each end.
    """

    coefficients: Coefficients
    fields: QuadratureFields
    dof_values: np.ndarray
    sampled: CoefficientValues

    @property
    def tangent(self) -> np.ndarray:
        """∂r/∂u."""
        return self.sampled.slope

    @cached_property
    def maximum(self) -> float:
        """The largest ∂r/∂u. Collective."""
        found = [self._at(value)[1].max(initial=0) for value in self._trials]
        return global_max(self.fields.cells.comm, [*found, self.tangent.max(initial=0)])

    @cached_property
    def chord(self) -> np.ndarray:
        """At each point, the largest slope of a chord from there. Collective."""
        u, chord = self.fields.values(self.dof_values), self.tangent
        for value in self._trials:
            slope = (self._at(value)[0] - self.sampled.reaction) / (value - u)
            distinct = np.abs(value - u) > 1e-6 * (abs(value) + np.ptp(self._trials))
            chord = np.where(distinct & (slope > chord) & np.isfinite(slope), slope, chord)
        return chord

    @cached_property
    def _trials(self) -> np.ndarray:
        low, high = global_min_max(self.fields.cells.comm, self.dof_values)
        return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _TRIALS)

    def _at(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        return self.coefficients.reaction(self.fields, np.full_like(self.dof_values, value))


def linearization_norm(
    scheme: Linearization, slopes: ReactionSlopes, norm: DualNorm
) -> tuple[EnergyNorm, np.ndarray]:
    """The scheme's energy norm, and a definite A that is nearer to the scheme's own. Collective."""
    coefficients, sampled, fields = slopes.coefficients, slopes.sampled, norm.fields
    cells = fields.cells
    reaction = np.maximum(np.broadcast_to(scheme._slope(slopes), fields.shape), 0.0)
    diffusion = (sampled.tangent if isinstance(scheme, Newton) else sampled.secant).copy()
    regular, unit = diffusion.copy(), np.eye(cells.dim)
    varying = [term.where for term in coefficients.diffusivities if term.varies]
    for where in [*varying, *(material.where for material in coefficients.materials.nonlinear)]:
        least = _least_eigenvalues(diffusion[where])
        means = np.maximum(least, 0) @ fields.rule.weights
        scale = global_max(cells.comm, means)
        scale = scale or global_max(cells.comm, reaction.max(axis=1) * cells.diameters**2)
        floor = _MESH_FLOOR * scale or 1.0
        regular[where] += np.maximum(floor - least, 0)[..., None, None] * unit
        floors = np.maximum(floor, _CELL_FLOOR * means)[:, None]
        diffusion[where] += np.maximum(floors - least, 0)[..., None, None] * unit
    if norm.is_floating.any():
        components, volumes = norm.components, norm.components.totals(cells.volumes)
        wanted = components.totals(fields.integrals(np.einsum("cqii->cq", diffusion)))
        wanted *= _REACTION_FLOOR / global_sum(cells.comm, cells.volumes) ** (2 / cells.dim)
        lacking = np.maximum(wanted - components.totals(fields.integrals(reaction)), 0)
        reaction = reaction + (norm.is_floating * lacking / volumes)[components.of_cells, None]
    return EnergyNorm(fields, diffusion, reaction), regular


def _least_eigenvalues(tensors: np.ndarray) -> np.ndarray:
    if tensors.shape[-1] != 2:
        return np.linalg.eigvalsh(tensors)[..., 0]
    a, b, d = tensors[..., 0, 0], tensors[..., 0, 1], tensors[..., 1, 1]
    return (a + d) / 2 - np.hypot((a - d) / 2, b)
