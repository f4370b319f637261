"""The coefficients of a problem, their values along an iterate, and their linearization."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import extremes, largest, together, total
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import Weights
from adaptreg.fem.data import assign
from adaptreg.fem.nonlinear_coefficients import Term, parse_term
from adaptreg.fem.projection import positive_tensors
from adaptreg.fem.quadrature_fields import Samples, times
from adaptreg.fem.spaces import Lagrange
from adaptreg.laws import Linear
from adaptreg.materials.compiled_law import TINY
from adaptreg.materials.material_map import Medium, fill
from adaptreg.mesh.domain import Domain, cells_of, region
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.transfer import Transfer
from adaptreg.schemes import Newton, _Scheme

# Where A depends on the iterate, it is at least these shares of its mean on the cell, and of the
# largest such mean.
_OF_CELL, _OF_MESH = 0.05, 1e-8
# On a piece without a Dirichlet value, L is at least this share of A over the squared diameter.
_FLOATING = 1e-6
_TRIALS = 9


@dataclass(frozen=True)
class Response:
    """The coefficients along a function, as samples.

    Attributes:
        reaction: r.
        slope: ∂r/∂u.
        flux: D∇u + q, with the regularized law.
        excess: By how much the flux with the law itself exceeds that.
        secant: D, or the law's φ′(s)/s, as tensors.
        tangent: The derivative of the flux in ∇u.
        coupling: Its derivative in u.
    """

    reaction: np.ndarray
    slope: np.ndarray
    flux: np.ndarray
    excess: np.ndarray
    secant: np.ndarray
    tangent: np.ndarray
    coupling: np.ndarray


@dataclass(frozen=True)
class Model:
    """The terms of the equation on one mesh. All methods are collective.

    Attributes:
        u: The function that UFL terms read.
        medium: The nonlinear laws.
    """

    u: fem.Function
    medium: Medium
    diffusivities: list[Term]
    reactions: list[Term]
    drifts: list[Term]

    @classmethod
    def parse(
        cls, domain: Domain, space: Lagrange, diffusivity: Any, law: Any, reaction: Any, drift: Any
    ) -> "Model":
        """Read the arguments of `ReactionDiffusion`."""
        cells, u = cells_of(domain), fem.Function(space.space)

        def terms(parts: list[tuple[str, Any, np.ndarray]], *shapes: tuple[int, ...]) -> list[Term]:
            return [parse_term(own, name, cells, where, u, shapes) for name, own, where in parts]

        def summands(given: Any, name: str) -> list[tuple[str, Any, np.ndarray]]:
            if isinstance(given, Mapping):
                return [
                    (f"{name}[{p!r}]", own, region(domain, p, name)) for p, own in given.items()
                ]
            return [] if given is None else assign(domain, given, name)

        if law is None:
            nonlinear, linear = [], assign(domain, diffusivity, "diffusivity")
        else:
            nonlinear, laws = fill(domain, law).nonlinear, assign(domain, law, "law")
            linear = [(n, own.conductivity, w) for n, own, w in laws if isinstance(own, Linear)]
        return cls(
            u,
            Medium(cells, [*nonlinear]),
            terms(linear, (), (cells.dim, cells.dim)),
            terms(summands(reaction, "reaction"), ()),
            terms(summands(drift, "drift"), (cells.dim,), *[()] * (cells.dim == 1)),
        )

    @property
    def is_coupled(self) -> bool:
        """Whether the flux depends on u itself."""
        return any(term.varies for term in (*self.diffusivities, *self.drifts))

    def respond(self, samples: Samples, unknowns: np.ndarray, smoothed: Medium) -> Response:
        """The coefficients along the function with these unknowns, for these regularized laws."""
        (n, q), dim, points = samples.shape, samples.cells.dim, samples.rule.points
        u, gradient = samples.values(unknowns), samples.gradients(unknowns)
        reaction, slope = self.reaction(samples, unknowns)
        (flux, excess, coupling), secant = np.zeros((3, n, q, dim)), np.zeros((n, q, dim, dim))
        for term in self.diffusivities:
            value, rate = term.sample(points, u)
            secant[term.where] = _as_tensors(value, term.shape, dim)
            if term.varies:
                coupling[term.where] = times(
                    _as_tensors(rate, term.shape, dim), gradient[term.where]
                )
        for term in self.drifts:
            value, rate = term.sample(points, u)
            flux[term.where] += value.reshape(len(value), q, dim)
            coupling[term.where] += np.reshape(rate, (len(value), q, dim)) if term.varies else 0.0
        tangent = secant.copy() if smoothed.nonlinear else secant
        for exact, smooth in zip(self.medium.nonlinear, smoothed.nonlinear, strict=True):
            where, places = exact.where, samples.cells.place(points, exact.where)
            s = np.maximum(np.linalg.norm(gradient[where], axis=2), TINY)
            (_, force, curvature), unit = (
                smooth.pointwise.along(s, places),
                gradient[where] / s[..., None],
            )
            secant[where] = _as_tensors(force / s, (), dim)
            along = unit[..., None] * unit[..., None, :]
            tangent[where] = secant[where] + (curvature - force / s)[..., None, None] * along
            if not exact.law._is_smooth:
                excess[where] = (exact.pointwise.along(s, places)[1] - force)[..., None] * unit
        return Response(
            reaction, slope, flux + times(secant, gradient), excess, secant, tangent, coupling
        )

    def reaction(self, samples: Samples, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r and ∂r/∂u along the function with these unknowns."""
        self.u.x.array[:], u = unknowns, samples.values(unknowns)
        reaction, slope = np.zeros((2, *samples.shape))
        for term in self.reactions:
            value, rate = term.sample(samples.rule.points, u)
            reaction[term.where] += value
            slope[term.where] += rate
        return reaction, slope

    def check(self, samples: Samples, unknowns: np.ndarray) -> None:
        """Refuse a start at which a coefficient is undefined, or the diffusivity is negative."""
        self.u.x.array[:], u, cells = unknowns, samples.values(unknowns), samples.cells
        for number, term in enumerate((*self.diffusivities, *self.reactions, *self.drifts)):
            values, diffuses = (
                term.sample(samples.rule.points, u)[0],
                number < len(self.diffusivities),
            )
            with together(cells.comm):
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
                    leeway = term.varies * (1e-12 * np.abs(values).max(initial=0) + 1e-100)
                    unit = np.eye(cells.dim) if term.shape else 1.0
                    positive_tensors(_shaped(term), values + leeway * unit, term.where)

    def refined(self, transfer: Transfer) -> "Model":
        """The same terms on the finer mesh."""
        groups = self.diffusivities, self.reactions, self.drifts
        terms = ([term.refined(transfer) for term in group] for group in groups)
        return Model(transfer.expression(self.u), self.medium.refined(transfer), *terms)


def _as_tensors(values: Any, shape: tuple[int, ...], dim: int) -> np.ndarray:
    return values if shape else values[..., None, None] * np.eye(dim)


def _shaped(term: Term) -> Any:
    return replace(term.field, shape=term.shape)


class Slopes:
    """The slopes of the reaction that schemes choose from, at the function with these unknowns.

    Those that need a range of u take the function's own, widened by a tenth at each end.
    """

    def __init__(
        self, model: Model, samples: Samples, unknowns: np.ndarray, response: Response
    ) -> None:
        self._model, self._samples, self._unknowns = model, samples, unknowns
        self._reaction, self.tangent = response.reaction, response.slope

    @cached_property
    def steepest(self) -> float:
        """The largest ∂r/∂u. Collective."""
        found = [self._at(value)[1].max(initial=0) for value in self._trials]
        return largest(self._samples.cells.comm, [*found, self.tangent.max(initial=0)])

    @cached_property
    def chord(self) -> np.ndarray:
        """At each point, the largest slope of a chord from there. Collective."""
        u, chord = self._samples.values(self._unknowns), self.tangent
        for value in self._trials:
            slope = (self._at(value)[0] - self._reaction) / (value - u)
            distinct = np.abs(value - u) > 1e-6 * (abs(value) + np.ptp(self._trials))
            chord = np.where(distinct & (slope > chord) & np.isfinite(slope), slope, chord)
        return chord

    @cached_property
    def _trials(self) -> np.ndarray:
        low, high = extremes(self._samples.cells.comm, self._unknowns)
        return np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _TRIALS)

    def _at(self, value: float) -> tuple[np.ndarray, np.ndarray]:
        return self._model.reaction(self._samples, np.full_like(self._unknowns, value))


def linearize(
    scheme: _Scheme, model: Model, norm: DualNorm, unknowns: np.ndarray, response: Response
) -> tuple[Weights, np.ndarray]:
    """The scheme's norm, and a regular A that is nearer to the scheme's own. Collective."""
    samples, cells = norm.samples, norm.samples.cells
    slope = scheme._slope(Slopes(model, samples, unknowns, response))
    reaction = np.maximum(np.broadcast_to(slope, samples.shape), 0.0)
    diffusion = (response.tangent if isinstance(scheme, Newton) else response.secant).copy()
    regular, unit = diffusion.copy(), np.eye(cells.dim)
    varying = [term.where for term in model.diffusivities if term.varies]
    for where in [*varying, *(material.where for material in model.medium.nonlinear)]:
        least = _least_eigenvalues(diffusion[where])
        means = np.maximum(least, 0) @ samples.rule.weights
        floor = _OF_MESH * largest(cells.comm, means)
        floor = (
            floor
            or _OF_MESH * largest(cells.comm, reaction.max(axis=1) * cells.diameters**2)
            or 1.0
        )
        regular[where] += np.maximum(floor - least, 0)[..., None, None] * unit
        floors = np.maximum(floor, _OF_CELL * means)[:, None]
        diffusion[where] += np.maximum(floors - least, 0)[..., None, None] * unit
    if norm.floats.any():
        pieces, volumes = norm.pieces, norm.pieces.totals(cells.volumes)
        wanted = pieces.totals(samples.integrals(np.einsum("cqii->cq", diffusion)))
        wanted *= _FLOATING / total(cells.comm, cells.volumes) ** (2 / cells.dim)
        lacking = np.maximum(wanted - pieces.totals(samples.integrals(reaction)), 0)
        reaction = reaction + (norm.floats * lacking / volumes)[pieces.of_cells, None]
    return Weights(samples, diffusion, reaction), regular


def _least_eigenvalues(tensors: np.ndarray) -> np.ndarray:
    if tensors.shape[-1] != 2:
        return np.linalg.eigvalsh(tensors)[..., 0]
    a, b, d = tensors[..., 0, 0], tensors[..., 0, 1], tensors[..., 1, 1]
    return (a + d) / 2 - np.hypot((a - d) / 2, b)
