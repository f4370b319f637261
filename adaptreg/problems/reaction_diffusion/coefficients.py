"""The coefficients of a problem, their values along an iterate, and their linearization."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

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
from adaptreg.materials.material_map import MaterialMap, assign_laws
from adaptreg.mesh.domain import Domain, cells_of, region
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.transfer import Transfer
from adaptreg.schemes import Linearization, Newton

# Where A depends on the iterate, it is at least these shares of its mean on the cell, and of the
# largest such mean.
_CELL_FLOOR, _MESH_FLOOR = 0.05, 1e-8
# On a piece without a Dirichlet value, L is at least this share of A over the squared diameter.
_REACTION_FLOOR = 1e-6
_TRIALS = 9


@dataclass(frozen=True)
class CoefficientValues:
    """The coefficients along a function, as samples.

    Attributes:
        reaction: r.
        slope: ∂r/∂u.
        flux: D∇u + q, with the regularized law.
        regularization_defect: By how much the flux with the law itself exceeds that.
        secant: D, or the law's φ′(s)/s, as tensors.
        tangent: The derivative of the flux in ∇u.
        coupling: Its derivative in u.
    """

    reaction: np.ndarray
    slope: np.ndarray
    flux: np.ndarray
    regularization_defect: np.ndarray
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
        cls, domain: Domain, space: Lagrange, diffusivity: Any, law: Any, reaction: Any, drift: Any
    ) -> "Coefficients":
        """Read the arguments of `ReactionDiffusion`."""
        cells, u = cells_of(domain), fem.Function(space.function_space)

        def terms(
            parts: list[tuple[str, Any, np.ndarray]], *shapes: tuple[int, ...]
        ) -> list[NonlinearCoefficient]:
            return [
                parse_coefficient(datum, name, cells, where, u, shapes)
                for name, datum, where in parts
            ]

        def summands(given: Any, name: str) -> list[tuple[str, Any, np.ndarray]]:
            if isinstance(given, Mapping):
                return [
                    (f"{name}[{p!r}]", datum, region(domain, p, name)) for p, datum in given.items()
                ]
            return [] if given is None else assign_to_regions(domain, given, name)

        if law is None:
            nonlinear, linear = [], assign_to_regions(domain, diffusivity, "diffusivity")
        else:
            nonlinear = assign_laws(domain, law).nonlinear
            laws = assign_to_regions(domain, law, "law")
            linear = [
                (n, datum.conductivity, w) for n, datum, w in laws if isinstance(datum, Linear)
            ]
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
        self, fields: QuadratureFields, dof_values: np.ndarray, smoothed: MaterialMap
    ) -> CoefficientValues:
        """The coefficients along the function with these unknowns, for these regularized laws."""
        (n, q), dim, points = fields.shape, fields.cells.dim, fields.rule.points
        u, gradient = fields.values(dof_values), fields.gradients(dof_values)
        reaction, slope = self.reaction(fields, dof_values)
        flux, regularization_defect, coupling = np.zeros((3, n, q, dim))
        secant = np.zeros((n, q, dim, dim))
        for term in self.diffusivities:
            value, rate = term.sample(points, u)
            secant[term.where] = _as_tensors(value, term.shape, dim)
            if term.varies:
                coupling[term.where] = apply_tensors(
                    _as_tensors(rate, term.shape, dim), gradient[term.where]
                )
        for term in self.drifts:
            value, rate = term.sample(points, u)
            flux[term.where] += value.reshape(len(value), q, dim)
            coupling[term.where] += np.reshape(rate, (len(value), q, dim)) if term.varies else 0.0
        tangent = secant.copy() if smoothed.nonlinear else secant
        for exact, smooth in zip(self.materials.nonlinear, smoothed.nonlinear, strict=True):
            where, coordinates = exact.where, fields.cells.push_forward(points, exact.where)
            s = np.maximum(np.linalg.norm(gradient[where], axis=2), TINY)
            _, force, curvature = smooth.compiled_law.along(s, coordinates)
            unit = gradient[where] / s[..., None]
            secant[where] = _as_tensors(force / s, (), dim)
            along = unit[..., None] * unit[..., None, :]
            tangent[where] = secant[where] + (curvature - force / s)[..., None, None] * along
            if not exact.law._is_smooth:
                regularization_defect[where] = (
                    exact.compiled_law.along(s, coordinates)[1] - force
                )[..., None] * unit
        return CoefficientValues(
            reaction,
            slope,
            flux + apply_tensors(secant, gradient),
            regularization_defect,
            secant,
            tangent,
            coupling,
        )

    def reaction(
        self, fields: QuadratureFields, dof_values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """r and ∂r/∂u along the function with these unknowns."""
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
                    positive_tensors(_shaped(term), values + margin * unit, term.where)

    def refined(self, transfer: Transfer) -> "Coefficients":
        """The same terms on the finer mesh."""
        groups = self.diffusivities, self.reactions, self.drifts
        terms = ([term.refined(transfer) for term in group] for group in groups)
        return Coefficients(transfer.expression(self.u), self.materials.refined(transfer), *terms)


def _as_tensors(values: Any, shape: tuple[int, ...], dim: int) -> np.ndarray:
    return values if shape else values[..., None, None] * np.eye(dim)


def _shaped(term: NonlinearCoefficient) -> Any:
    return replace(term.field, shape=term.shape)


class ReactionSlopes:
    """The slopes of the reaction that schemes choose from, at the function with these unknowns.

    Those that need a range of u take the function's own, widened by a tenth at each end.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        fields: QuadratureFields,
        dof_values: np.ndarray,
        sampled: CoefficientValues,
    ) -> None:
        self._coefficients, self._fields, self._unknowns = coefficients, fields, dof_values
        self._reaction, self.tangent = sampled.reaction, sampled.slope

    @cached_property
    def maximum(self) -> float:
        """The largest ∂r/∂u. Collective."""
        found = [self._at(value)[1].max(initial=0) for value in self._trials]
        return global_max(self._fields.cells.comm, [*found, self.tangent.max(initial=0)])

    @cached_property
    def chord(self) -> np.ndarray:
        """At each point, the largest slope of a chord from there. Collective."""
        u, chord = self._fields.values(self._unknowns), self.tangent
        for value in self._trials:
            slope = (self._at(value)[0] - self._reaction) / (value - u)
            distinct = np.abs(value - u) > 1e-6 * (abs(value) + np.ptp(self._trials))
            chord = np.where(distinct & (slope > chord) & np.isfinite(slope), slope, chord)
        return chord

    @cached_property
    def _trials(self) -> np.ndarray:
        low, high = global_min_max(self._fields.cells.comm, self._unknowns)
        return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _TRIALS)

    def _at(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        return self._coefficients.reaction(self._fields, np.full_like(self._unknowns, value))


def linearization_norm(
    scheme: Linearization,
    coefficients: Coefficients,
    norm: DualNorm,
    dof_values: np.ndarray,
    sampled: CoefficientValues,
) -> tuple[EnergyNorm, np.ndarray]:
    """The scheme's norm, and a regular A that is nearer to the scheme's own. Collective."""
    fields, cells = norm.fields, norm.fields.cells
    slope = scheme._slope(ReactionSlopes(coefficients, fields, dof_values, sampled))
    reaction = np.maximum(np.broadcast_to(slope, fields.shape), 0.0)
    diffusion = (sampled.tangent if isinstance(scheme, Newton) else sampled.secant).copy()
    regular, unit = diffusion.copy(), np.eye(cells.dim)
    varying = [term.where for term in coefficients.diffusivities if term.varies]
    for where in [*varying, *(material.where for material in coefficients.materials.nonlinear)]:
        least = _least_eigenvalues(diffusion[where])
        means = np.maximum(least, 0) @ fields.rule.weights
        floor = _MESH_FLOOR * global_max(cells.comm, means)
        floor = (
            floor
            or _MESH_FLOOR * global_max(cells.comm, reaction.max(axis=1) * cells.diameters**2)
            or 1.0
        )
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
