"""The coefficients of a problem, and their values along an iterate."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, global_max, global_min_max
from adaptreg.estimators.subcell_variation import SubcellVariation
from adaptreg.fem.data import DataEntry, assign_to_regions
from adaptreg.fem.monotone_terms import SampledTerms
from adaptreg.fem.nonlinear_coefficients import (
    CoefficientSamples,
    NonlinearCoefficient,
    parse_coefficient,
)
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.projection import positive_tensors
from adaptreg.fem.quadrature_fields import QuadratureFields, apply_tensors
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.subdivision import subdivide
from adaptreg.laws import Linear
from adaptreg.materials.compiled_law import TINY
from adaptreg.materials.material_map import Laws, MaterialMap, assign_laws
from adaptreg.mesh.domain import Domain, cells_of, region
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.mapping import PointMap
from adaptreg.mesh.simplex import quadrature
from adaptreg.mesh.small_matrices import least_eigenvalues
from adaptreg.mesh.subcells import Subcells
from adaptreg.mesh.transfer import Transfer

# The first limit lies this share of the way from a pole to the initial guess.
_POLE_MARGIN = 0.05
type _ByRegion = list[tuple[str, Any, np.ndarray]]


class CoefficientValues(NamedTuple):
    """The coefficients along a function, at quadrature points and pulled back.

    Attributes:
        reaction: r.
        slope: ∂r/∂u.
        flux: D∇u + q, with the regularized law.
        defect: The flux of the unregularized law, minus that of the regularized one.
        secant: D, or the law's φ′(s)/s, as tensors.
        tangent: The derivative of the flux in ∇u.
        coupling: The derivative of the flux in u.
        reaction_tail: (n,), the root mean square of what the samples of r miss.
        drift_tail: (n,), the same for q.
        robin: The Robin terms, if there are any.
    """

    reaction: np.ndarray
    slope: np.ndarray
    flux: np.ndarray
    defect: np.ndarray
    secant: np.ndarray
    tangent: np.ndarray
    coupling: np.ndarray
    reaction_tail: np.ndarray
    drift_tail: np.ndarray
    robin: SampledTerms | None = None

    def pulled_back(self, at: PointMap) -> "CoefficientValues":
        """The same values, pulled back to the straight cells."""
        largest, secant = at.weights.max(axis=1), at.pulled_tensor(self.secant)
        return CoefficientValues(
            at.weights * self.reaction,
            at.weights * self.slope,
            at.pulled_flux(self.flux),
            at.pulled_flux(self.defect),
            secant,
            secant if self.tangent is self.secant else at.pulled_tensor(self.tangent),
            at.pulled_flux(self.coupling),
            largest * self.reaction_tail,
            np.linalg.norm(at.cofactors, axis=(2, 3)).max(axis=1) * self.drift_tail,
        )


class Poles(NamedTuple):
    """The `places` of the nearest poles below and above the initial guess, or ∓∞, and `limits`.

    Each limit is a value of u just before its pole. Beyond it the coefficients are continued
    linearly, so that no iterate can reach the branch behind the pole. If a pole `moves` with x,
    the nearest place counts.
    """

    places: tuple[float, float] = (-np.inf, np.inf)
    limits: tuple[float, float] = (-np.inf, np.inf)
    moves: bool = False

    def nearer(self, share: float, to: tuple[float, float]) -> "Poles":
        """With limits at this `share` of the way from the poles `to` two values."""
        low, high = (
            p + share * (u - p) if np.isfinite(p) else p
            for p, u in zip(self.places, to, strict=True)
        )
        return self._replace(limits=(low, high))


@dataclass(frozen=True)
class Coefficients:
    """The terms of the equation on one mesh. All methods are collective.

    Attributes:
        u: The function at which terms written in UFL are evaluated.
        materials: The nonlinear laws.
        variations: How the diffusivities vary within their subdivided cells.
    """

    u: fem.Function
    materials: MaterialMap
    diffusivities: list[NonlinearCoefficient]
    reactions: list[NonlinearCoefficient]
    drifts: list[NonlinearCoefficient]
    poles: Poles = field(default_factory=Poles)
    variations: tuple[SubcellVariation, ...] = ()

    @classmethod
    def parse(
        cls,
        domain: Domain,
        space: Lagrange,
        law: Laws | None,
        diffusivity: Any,
        reaction: Any,
        drift: Any,
    ) -> "Coefficients":
        """Read these arguments of `ReactionDiffusion`, for the functions of a `space`."""
        cells, u = cells_of(domain), fem.Function(space.function_space)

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
    def terms(self) -> list[NonlinearCoefficient]:
        """The diffusivities, reactions and drifts."""
        return [*self.diffusivities, *self.reactions, *self.drifts]

    @property
    def entries(self) -> list[DataEntry]:
        """The data entries of the `terms`."""
        return [term.entry for term in self.terms]

    @property
    def caveat(self) -> str:
        """Why a feature of a coefficient may have been missed, or ""."""
        subdivisions = [term.subdivision for term in self.terms if term.subdivision]
        if any(m.subdivision and m.subdivision.is_used for m in self.materials):
            return "the Potential changes within a cell, faster than the quadrature resolves"
        return next((found.caveat for found in subdivisions if found.caveat), "")

    @property
    def is_coupled(self) -> bool:
        """Whether the flux depends on u itself."""
        return any(term.varies for term in (*self.diffusivities, *self.drifts))

    @property
    def is_linear(self) -> bool:
        """Whether the laws, the diffusivities and the reactions are known to be linear."""
        varies = self.materials.nonlinear or any(term.varies for term in self.diffusivities)
        return not varies and all(term.is_linear for term in self.reactions)

    def evaluate(
        self, fields: QuadratureFields, dof_values: np.ndarray, regularized: MaterialMap
    ) -> CoefficientValues:
        """The coefficients along the function with these dof values, for these regularized laws."""
        (n, q), dim, points = fields.shape, fields.cells.dim, fields.rule.points
        u, gradient = fields.values(dof_values), fields.gradients(dof_values)
        gradient = gradient if fields.point_map is None else fields.point_map.gradient(gradient)
        reaction, slope, reaction_tail = self.reaction(fields, dof_values)
        drift_tail = np.zeros(n)
        flux, defect, coupling = np.zeros((3, n, q, dim))
        secant = np.zeros((n, q, dim, dim))
        for term in self.diffusivities:
            value, rate, _ = self._sample(term, fields, u)
            secant[term.where] = _as_tensors(value, term.shape, dim)
            if term.varies:
                rate = _as_tensors(rate, term.shape, dim)
                coupling[term.where] = apply_tensors(rate, gradient[term.where])
        for term in self.drifts:
            value, rate, tail = self._sample(term, fields, u)
            drift_tail[term.where] += tail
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
        found = CoefficientValues(
            reaction, slope, flux, defect, secant, tangent, coupling, reaction_tail, drift_tail
        )
        return found if fields.point_map is None else found.pulled_back(fields.point_map)

    def reaction(
        self, fields: QuadratureFields, dof_values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The true r, ∂r/∂u and the tail of r, along the function with these dof values."""
        self.u.x.array[:], u = dof_values, fields.values(dof_values)
        (reaction, slope), tails = np.zeros((2, *fields.shape)), np.zeros(fields.cells.count)
        for term in self.reactions:
            value, rate, tail = self._sample(term, fields, u)
            tails[term.where] += tail
            reaction[term.where] += value
            slope[term.where] += rate
        return reaction, slope, tails

    def check(self, fields: QuadratureFields, dof_values: np.ndarray) -> None:
        """Refuse a start at which a coefficient is undefined, or the diffusivity is negative."""
        self.u.x.array[:], u, cells = dof_values, fields.values(dof_values), fields.cells
        for number, term in enumerate(self.terms):
            values = term.sample(fields, u).value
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
                    shifted = values + _positivity_margin(term, values, cells.dim)
                    positive_tensors(term.field, shifted, term.where)

    def overshoot(self, dof_values: np.ndarray) -> float:
        """How far a function goes beyond the `limits` of the poles."""
        low, high = self.poles.limits
        if np.isinf(low) and np.isinf(high):
            return 0.0
        beyond = np.maximum(low - dof_values, dof_values - high)
        return global_max(self.materials.cells.comm, beyond)

    def with_poles(self, dof_values: np.ndarray) -> "Coefficients":
        """The same terms with the `poles` on both sides of a start."""
        low, high = global_min_max(self.materials.cells.comm, dof_values)
        poles = np.hstack(
            [np.zeros((2, 0)), *(term.poles(self.u, low, high) for term in self.terms)]
        )
        places = poles[0].max(initial=-np.inf), poles[1].min(initial=np.inf)
        moves = any(
            np.ptp(side[np.isfinite(side)]) > 1e-4 * abs(place - start)
            for side, place, start in zip(poles, places, (low, high), strict=True)
            if np.isfinite(place)
        )
        return replace(self, poles=Poles(places, moves=moves).nearer(_POLE_MARGIN, (low, high)))

    def subdivided(self, fields: QuadratureFields, dof_values: np.ndarray) -> "Coefficients":
        """The same terms, with the subdivisions that they need along a function."""
        self.u.x.array[:] = dof_values.clip(*self.poles.limits)
        reactions, drifts = (
            [replace(term, subdivision=subdivide(term.entry, fields.degree)) for term in terms]
            for terms in (self.reactions, self.drifts)
        )
        # A diffusivity may vanish for some u, so only its changes in space are compared with it.
        extremes = np.array(global_min_max(fields.cells.comm, self.u.x.array))
        self.u.x.array[:] = extremes @ [0.382, 0.618]
        pairs = [_subdivided_diffusivity(term, fields) for term in self.diffusivities]
        return replace(
            self,
            materials=self.materials.subdivided(fields.space.degree),
            diffusivities=[term for term, _ in pairs],
            reactions=reactions,
            drifts=drifts,
            variations=tuple(variation for _, variation in pairs if variation),
        )

    def on_space(self, space: Lagrange) -> "Coefficients":
        """The same terms for the functions of another space on this mesh."""
        u = fem.Function(space.function_space)
        diffusivities, reactions, drifts = (
            [term.with_unknown(self.u, u) for term in group]
            for group in (self.diffusivities, self.reactions, self.drifts)
        )
        return replace(self, u=u, diffusivities=diffusivities, reactions=reactions, drifts=drifts)

    def refined(self, transfer: Transfer) -> "Coefficients":
        """The same terms on the finer mesh."""
        materials = self.materials.refined(transfer)
        diffusivities, reactions, drifts = (
            [term.refined(transfer) for term in group]
            for group in (self.diffusivities, self.reactions, self.drifts)
        )
        u = transfer.expression(self.u)
        return Coefficients(u, materials, diffusivities, reactions, drifts, self.poles)

    def _sample(
        self, term: NonlinearCoefficient, fields: QuadratureFields, u: np.ndarray
    ) -> CoefficientSamples:
        """The term along `self.u`, whose samples are `u`, and continued beyond the limits."""
        value, slope, tail = term.sample(fields, u)
        for limit, sign in zip(self.poles.limits, (-1, 1), strict=True):
            if not (term.varies and np.isfinite(limit)):
                continue
            excess = (u[term.where] - limit).reshape(*value.shape[:2], *[1] * len(term.shape))
            if global_any(fields.cells.comm, is_beyond := sign * excess > 0):
                current, self.u.x.array[:] = self.u.x.array.copy(), limit
                edge, self.u.x.array[:] = term.sample(fields, np.full_like(u, limit)), current
                if term.subdivision is not None:
                    # Its projections have mixed in values from beyond the pole.
                    rows = term.subdivision.quadrature.rows
                    is_beyond[rows] = is_beyond[rows].any(axis=1, keepdims=True)
                    tail = np.where(is_beyond.any(axis=1).ravel(), edge.tail, tail)
                value = np.where(is_beyond, edge.value + edge.slope * excess, value)
                slope = np.where(is_beyond, edge.slope, slope)
        return CoefficientSamples(value, slope, tail)


def _subdivided_diffusivity(
    term: NonlinearCoefficient, fields: QuadratureFields
) -> tuple[NonlinearCoefficient, SubcellVariation | None]:
    relative = not term.varies or _is_positive(term.entry)
    found, cells = subdivide(term.entry, fields.degree, relative=relative), fields.cells
    if found is None or not found.is_used:
        return replace(term, subdivision=None), None
    values = found.sample(term.entry)
    values += _positivity_margin(term, values, cells.dim)
    with collective_errors(cells.comm):
        positive_tensors(term.field, values, term.where[found.quadrature.subcells.rows])
    variation = SubcellVariation.of(found, values, term.where, fields.degree - 1)
    return replace(term, subdivision=found, is_mean=variation.is_mean), variation


def _is_positive(entry: DataEntry) -> bool:
    """Whether a diffusivity is positive definite at a few points of each cell. Collective."""
    datum, comm = PointwiseDatum(entry), entry.field.cells.comm
    cells = Subcells.whole(np.arange(len(entry.where)), entry.dim)
    with collective_errors(comm):
        values = datum(cells.rows, cells.points(quadrature(entry.dim, 2)))
    return not global_any(comm, least_eigenvalues(values) <= 0)


def _positivity_margin(term: NonlinearCoefficient, values: np.ndarray, dim: int) -> np.ndarray:
    """A tiny multiple of the identity for a diffusivity that depends on u, since it may vanish."""
    unit = np.eye(dim) if term.shape else 1.0
    return term.varies * (1e-12 * np.abs(values).max(initial=0) + 1e-100) * unit


def _as_tensors(values: Any, shape: tuple[int, ...], dim: int) -> np.ndarray:
    return values if shape else values[..., None, None] * np.eye(dim)
