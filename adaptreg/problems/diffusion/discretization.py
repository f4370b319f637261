"""A diffusion problem on one mesh: what all elements have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
from dolfinx import fem

from adaptreg import schemes
from adaptreg.common.mpi import extremes, total
from adaptreg.control.components import Errors
from adaptreg.control.criteria import Criteria, Goal
from adaptreg.control.inexact_newton import Forecast
from adaptreg.estimators.bound import Certificate
from adaptreg.fem.data import Conditions
from adaptreg.fem.dirichlet import Dirichlet
from adaptreg.fem.nullspace import Floating
from adaptreg.fem.projection import expand_inflows, expand_sources
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import Method
from adaptreg.materials.material_map import Medium
from adaptreg.materials.probing import from_data, from_iterate, steepest
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.transfer import Ancestry, Transfer
from adaptreg.problems.diffusion.forms import Energy, Forms, derive_forms
from adaptreg.problems.diffusion.linearization import Newton, Step, System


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

    level: "Discrete"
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
    goal: Goal = field(default_factory=Goal)
    method: Method = field(default_factory=Method)
    scheme: schemes._Scheme = field(default_factory=schemes.Newton)
    forms: list[Forms] | None = None
    offset: float | None = None
    scales: list[float] | None = None
    floats: bool = True
    noise: float = 0.0

    def __post_init__(self) -> None:
        self.forecast = Forecast(self.criteria, self.goal)


class Discrete(ABC):
    """One mesh of a run. All methods are collective.

    Attributes:
        norm: What its bounds bound, in words.
        space_type: The class of its `space`.
        ancestry: Where the mesh lies in the problem's, unless it is that.
        start: The unknowns that the first step starts from, less the offset.
    """

    norm: str
    space_type: type[Lagrange] = Lagrange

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
        degree, sides = self._data_degree, conditions.inflow_sides
        self._dirichlet = dirichlet = Dirichlet(cells, conditions.dirichlet)
        source = expand_sources(cells, conditions.sources, degree)
        inflow = expand_inflows(cells, conditions.inflows, sides, degree)
        fixed, values = self._fixed_values()
        bottom, top = extremes(cells.comm, values)
        if heritage.offset is None:
            heritage.offset = (top + bottom) / 2 if top >= bottom else 0.0
        self.offset, self._fixed = heritage.offset, (fixed, values - heritage.offset)
        self._floating = Floating(space, dirichlet.sides) if heritage.floats else None
        if self._floating and self._floating.exists:
            self._floating.balance(source, sides, inflow)
        else:
            self._floating, heritage.floats = None, False
        load = space.load(source.up_to(degree))
        load = (load + space.side_load(sides, inflow.up_to(degree)))[: space.owned]
        if heritage.scales is None:
            force, drop = total(cells.comm, np.abs(load)), max(top - bottom, 0.0)
            heritage.scales = [from_data(material, force, drop) for material in medium.nonlinear]
        if heritage.forms is None:
            heritage.forms = [
                derive_forms(cells.comm, material, space.element) for material in medium.materials
            ]
        self._scales, self._data = heritage.scales, (source, sides, inflow)
        self._energy = Energy(space, medium, heritage.forms)
        self._energy.blend(
            [
                heritage.scheme._blend(partial(steepest, material, scale))
                for material, scale in zip(medium.nonlinear, self._scales, strict=True)
            ]
        )
        anchors = self._floating.anchors if self._floating else fixed[:0]
        self._newton = Newton(space, self._energy, load, self._fixed, anchors, heritage.method)
        self.start = np.zeros(space.owned + space.index_map.num_ghosts)
        self._prepare()

    @abstractmethod
    def step(self, state: State | None, epsilon: float) -> Iterator[State]:
        """One damped step of the linearization, with ever better linear solutions."""

    def tighten(self, state: State) -> State:
        """The same iterate, with the best bound that is worth its cost."""
        return state

    def solution(self, state: State) -> fem.Function:
        """The iterate as a DOLFINx function."""
        u = fem.Function(self.space.space, name="u")
        u.x.array[:] = state.step.values + self.offset
        if self._floating:
            u.x.array[:] = self._floating.centred(u.x.array)
        return u

    @abstractmethod
    def flux(self, state: State) -> fem.Function:
        """Its equilibrated flux as a DOLFINx function."""

    def refined(self, state: State, transfer: Transfer, space: Lagrange) -> Self:
        """The problem on a finer mesh, starting from this iterate."""
        self.heritage.scales = state.scales
        medium, conditions = self._medium.refined(transfer), self._conditions.refined(transfer)
        finer = type(self)(transfer.domain, medium, conditions, space, self.heritage)
        own = transfer.ancestry
        finer.ancestry = own if self.ancestry is None else self.ancestry.then(own)
        finer.start = transfer.values(self.space.space, state.step.values, space.space)
        if medium.nonlinear:
            finer._predicted = -transfer.modes(self._flux_modes(state), space.degree - 1)
        return finer

    def release(self) -> None:
        """Free the matrix and its solver. No step can follow."""
        self._newton.release()

    @property
    @abstractmethod
    def _data_degree(self) -> int:
        """The degree up to which the load and the flux carry the data."""

    @abstractmethod
    def _fixed_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The local Dirichlet unknowns, and their values."""

    @abstractmethod
    def _prepare(self) -> None:
        """Set up what the bound needs."""

    @abstractmethod
    def _flux_modes(self, state: State) -> np.ndarray:
        """The modes of the equilibrated flux."""

    def _linearize(self, state: State | None, epsilon: float) -> tuple[System, list[float]]:
        """The linear system at an iterate, and the gradients that its ε is relative to."""
        u, relative_to = (
            (self.start, self._scales) if state is None else (state.step.values, state.scales)
        )
        if state is not None and state.epsilon != epsilon:
            gradient = self.space.gradients(u)
            relative_to = [
                from_iterate(material, gradient, scale)
                for material, scale in zip(self._medium.nonlinear, relative_to, strict=True)
            ]
        self._energy.regularize(epsilon, relative_to)
        guarded = self._medium.nonlinear and self.heritage.criteria.safeguards
        law = self._medium.regularized(epsilon, relative_to) if guarded else None
        self._work_before = (
            self._newton.solver.iterations,
            self.heritage.method.guard.float32_cycles,
        )
        predicted = self._predicted if state is None else state.step.linearized
        return self._newton.linearize(u, law, predicted), relative_to

    def _work(self) -> dict[str, Any]:
        """What the solve of the last linear system has taken, as fields of `Errors`."""
        guard, (iterations, float32_cycles) = self.heritage.method.guard, self._work_before
        solver = self._newton.solver
        return {
            "linear_iterations": solver.iterations - iterations + solver.is_direct,
            "float32_iterations": guard.float32_cycles - float32_cycles,
            "float32_failed": bool(guard.has_failed),
        }

    def _rounded_gradient(self, values: np.ndarray) -> np.ndarray:
        """The gradient of a function that differs from zero by the round-off of these values."""
        cells = self._cells
        gradient = np.zeros((cells.count, 1, cells.dim))
        gradient[:, 0, 0] = 1e-13 * np.abs(values[self.space.unknowns[:, 0]]) / cells.diameters
        return gradient

    def _floored(self, noise: float) -> float:
        """The larger of this `noise` and the run's first."""
        heritage, noise = self.heritage, max(noise, self.heritage.noise)
        if not heritage.noise and heritage.criteria.safeguards and np.isfinite(noise):
            heritage.noise = noise
        return noise
