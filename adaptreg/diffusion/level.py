"""A diffusion problem on one mesh, as the controller sees it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from adaptreg.control.criteria import Criteria
from adaptreg.control.history import Errors
from adaptreg.diffusion import scales, split
from adaptreg.diffusion.bound import Bound, Certificate
from adaptreg.diffusion.energy import Energy
from adaptreg.diffusion.floating import Floating
from adaptreg.diffusion.forms import Forms, derive_forms
from adaptreg.diffusion.gap import ENERGY
from adaptreg.diffusion.medium import Medium
from adaptreg.diffusion.newton import Newton, Step
from adaptreg.diffusion.sharpening import sharpen
from adaptreg.domain.data import Conditions
from adaptreg.domain.dirichlet import Dirichlet
from adaptreg.domain.lagrange import Lagrange
from adaptreg.domain.loads import expand_inflows, expand_sources
from adaptreg.domain.parts import Domain, cells_of
from adaptreg.domain.simplex import mode_count, padded
from adaptreg.domain.transfer import Ancestry, Transfer
from adaptreg.equilibration.fluxes import ROUND_OFF, PatchFluxes, Polynomials
from adaptreg.parallel import anywhere, largest, total


@dataclass(frozen=True)
class State:
    """An iterate.

    Attributes:
        level: Its mesh.
        step: The step that led to it. Its values are the unknowns less the level's offset.
        coefficients: Its equilibrated flux.
        certificate: Its bound.
        errors: The parts of that.
        scales: The gradients that its ε was relative to.
        epsilon: Its ε.
    """

    level: "Level"
    step: Step
    coefficients: np.ndarray
    certificate: Certificate
    errors: Errors
    scales: list[float]
    epsilon: float


@dataclass
class Heritage:
    """What the meshes of one run share. The first fills in what is None.

    Attributes:
        offset: The middle of the Dirichlet values. The solver works with u less this, which
            keeps the digits of small differences between large values.
        floats: Whether some piece of the mesh has no Dirichlet value.
        noise: The round-off of the first iterate, which is a floor for a solution that vanishes.
    """

    degree: int
    criteria: Criteria
    forms: list[Forms] | None = None
    offset: float | None = None
    scales: list[float] | None = None
    floats: bool = True
    noise: float = 0.0


class Level:
    """One mesh of a run. All methods are collective.

    Attributes:
        ancestry: Where the mesh lies in the problem's, unless it is that.
        start: The unknowns that the first step starts from, less the offset.
    """

    def __init__(
        self,
        domain: Domain,
        medium: Medium,
        conditions: Conditions,
        space: Lagrange,
        heritage: Heritage,
    ) -> None:
        self.domain, self.space, self.heritage = domain, space, heritage
        self.ancestry: Ancestry | None = None
        self._predicted: np.ndarray | None = None
        self._medium, self._conditions = medium, conditions
        self._cells = cells = cells_of(domain)
        self.dofs: int = space.index_map.size_global
        self.is_regularized = not all(material.law._is_smooth for material in medium.nonlinear)
        degree, sides = space.degree, conditions.inflow_sides
        self._dirichlet = dirichlet = Dirichlet(cells, conditions.dirichlet)
        source = expand_sources(cells, conditions.sources, degree)
        inflow = expand_inflows(cells, conditions.inflows, sides, degree)
        fixed, values = dirichlet.at_nodes(space)
        top, bottom = largest(cells.comm, values, -np.inf), -largest(cells.comm, -values, -np.inf)
        if heritage.offset is None:
            heritage.offset = (top + bottom) / 2 if top >= bottom else 0.0
        self.offset, wanted = heritage.offset, values - heritage.offset
        rigid = any(material.law._rounds_origin for material in medium.nonlinear)
        self._may_rest = rigid and not anywhere(cells.comm, wanted)
        self._floating = Floating(space, dirichlet.sides) if heritage.floats else None
        if self._floating and self._floating.exists:
            self._floating.balance(source, sides, inflow)
        else:
            self._floating, heritage.floats = None, False
        load = (space.load(source.modes) + space.side_load(sides, inflow.modes))[: space.owned]
        if heritage.scales is None:
            force, drop = total(cells.comm, np.abs(load)), max(top - bottom, 0.0)
            heritage.scales = [
                scales.from_data(material, force, drop) for material in medium.nonlinear
            ]
        if heritage.forms is None:
            heritage.forms = [
                derive_forms(cells.comm, material, degree) for material in medium.materials
            ]
        self._scales = heritage.scales
        self._energy = Energy(space, medium, heritage.forms)
        anchors = self._floating.anchors if self._floating else fixed[:0]
        self._newton = Newton(space, self._energy, load, (fixed, wanted), anchors)
        self.fluxes = PatchFluxes(cells, degree, dirichlet.sides)
        self._source = Polynomials.of_modes(cells.dim, source.up_to(degree))
        self._inflow = sides, padded(inflow.modes, mode_count(cells.dim - 1, degree))
        self.bound = Bound(medium, degree, source, sides, inflow, dirichlet.jumps())
        self.start = np.zeros(space.owned + space.index_map.num_ghosts)
        self.start[fixed] = wanted
        self.lifting = dirichlet.lifting(space, self.start, self.offset)
        self.start[fixed] = 0.0

    def step(self, state: State | None, epsilon: float) -> Iterator[State]:
        """One damped Newton step."""
        u, relative_to = (
            (self.start, self._scales) if state is None else (state.step.values, state.scales)
        )
        if state is not None and state.epsilon != epsilon:
            gradient = self.space.gradients(u)
            relative_to = [
                scales.from_iterate(material, gradient, scale)
                for material, scale in zip(self._medium.nonlinear, relative_to, strict=True)
            ]
        self._energy.regularize(epsilon, relative_to)
        guarded = self._medium.nonlinear and self.heritage.criteria.safeguards
        law = self._medium.regularized(epsilon, relative_to) if guarded else None
        step = self._newton.step(
            u, law, self._predicted if state is None else state.step.linearized
        )
        yield self._assess(step, epsilon, relative_to)

    def tighten(self, state: State) -> State:
        """The same iterate, with a sharpened flux and sharp data terms."""
        gradient, errors = self.space.gradients(state.step.values), state.errors
        coefficients = state.coefficients
        if errors.gap > errors.noise:
            coefficients = sharpen(
                self._medium, self.fluxes, gradient, coefficients, state.step.tangents
            )
        certificate = self.bound.certify(
            gradient, self.fluxes.modes(coefficients), self.lifting, careful=True
        )
        errors = replace(
            errors,
            bound=certificate.bound,
            gap=certificate.gap,
            data=certificate.data,
            size=certificate.size,
            discretization=min(errors.discretization, certificate.gap),
        )
        return replace(state, coefficients=coefficients, certificate=certificate, errors=errors)

    def solution(self, state: State) -> fem.Function:
        """The iterate as a DOLFINx function."""
        u = fem.Function(self.space.space, name="u")
        u.x.array[:] = state.step.values + self.offset
        if self._floating:
            u.x.array[:] = self._floating.centred(u.x.array)
        return u

    def certify_foreign(self, values: np.ndarray, state: State) -> Certificate:
        """Bound the error of any function with these unknowns, through the `state`'s flux."""
        space, flux = self.space, self.fluxes.modes(state.coefficients)
        gradient = space.gradients(values)
        lifting = self._dirichlet.lifting(space, values - self.offset, self.offset)
        near = self.bound.certify(gradient, flux, lifting, careful=True)
        if near.data <= 0.2 * near.gap:
            return near
        # Wrong boundary values are mended best by going all the way to the solver's own iterate.
        where, own = self.lifting
        lift = padded(space.gradients(state.step.values) - gradient, own.shape[1])
        lift[where] += own
        far = self.bound.certify(gradient, flux, (np.arange(len(lift)), lift), careful=True)
        return min(near, far, key=lambda certificate: certificate.bound)

    def refined(self, state: State, transfer: Transfer, space: Lagrange) -> "Level":
        """The problem on a finer mesh, starting from this iterate."""
        self.heritage.scales = state.scales
        medium, conditions = self._medium.refined(transfer), self._conditions.refined(transfer)
        finer = Level(transfer.domain, medium, conditions, space, self.heritage)
        own = transfer.ancestry
        finer.ancestry = own if self.ancestry is None else self.ancestry.then(own)
        finer.start = transfer.values(self.space.space, state.step.values, space.space)
        if medium.nonlinear:
            flux = self.fluxes.modes(state.coefficients)
            finer._predicted = -transfer.modes(flux, space.degree - 1)
        return finer

    def release(self) -> None:
        """Free the matrix and its factors. No step can follow."""
        self._newton.release()

    def _assess(self, step: Step, epsilon: float, relative_to: list[float]) -> State:
        cells, medium, energy = self._cells, self._medium, self._energy
        values, linearized, tangents = step.values, step.linearized, step.tangents
        flux = self.fluxes.equilibrate(
            Polynomials.of_modes(cells.dim, -linearized), self._source, self._inflow, tangents
        )
        if flux.imbalance > ROUND_OFF:
            flux = self.fluxes.repair(flux, tangents)
        gradient, modes = self.space.gradients(values), self.fluxes.modes(flux.coefficients)
        certificate = self.bound.certify(gradient, modes, self.lifting, careful=False)
        noise, at_rest = max(self._noise(values), self.heritage.noise), False
        if not self.heritage.noise and self.heritage.criteria.safeguards and np.isfinite(noise):
            self.heritage.noise = noise
        if self._may_rest and certificate.bound > 0.5 * certificate.size:
            # Below its yield stress nothing moves, which no regularized solution ever shows.
            still = self.bound.certify(0 * gradient, modes, self.lifting, careful=False)
            if at_rest := still.gap == 0:
                values, noise, certificate = 0 * values, 1e-7 * certificate.size, still
        parts = certificate.gap, 0.0, 0.0
        if medium.nonlinear and not at_rest:
            exact = regularized = energy.flux(values)
            if epsilon > 0:
                energy.regularize(0.0, relative_to)
                exact = energy.flux(values)
                energy.regularize(epsilon, relative_to)
            fluxes = split.Fluxes(exact, regularized, linearized, modes)
            if self.heritage.criteria.split == "first-order":
                parts = split.first_order(medium, gradient, fluxes)
            else:
                parts = split.second_order(medium, gradient, fluxes, epsilon, relative_to)
                parts = min(parts[0], certificate.gap), *parts[1:]
        errors = Errors(
            bound=certificate.bound,
            gap=certificate.gap,
            data=certificate.data,
            discretization=parts[0],
            regularization=parts[1],
            linearization=parts[2],
            algebraic=0.0,
            size=certificate.size,
            noise=noise,
        )
        return State(
            self,
            replace(step, values=values),
            flux.coefficients,
            certificate,
            errors,
            relative_to,
            epsilon,
        )

    def _noise(self, values: np.ndarray) -> float:
        """The size of a function that differs from zero by the round-off of these values."""
        cells = self._cells
        gradient = np.zeros((cells.count, 1, cells.dim))
        gradient[:, 0, 0] = 1e-13 * np.abs(values[self.space.unknowns[:, 0]]) / cells.diameters
        return (
            self._medium.integral(np.abs(self._medium.means(gradient, 0 * gradient, 0)), ENERGY)
            ** 0.5
        )
