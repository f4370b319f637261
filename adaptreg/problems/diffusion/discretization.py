"""A diffusion problem on one mesh: what all elements have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
from dolfinx import fem

from adaptreg import schemes
from adaptreg.common.mpi import global_min_max, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.control.criteria import Criteria, Tolerance
from adaptreg.control.inexact_newton import ForcingTerm
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.data import ProblemData
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.nullspace import NeumannNullspace
from adaptreg.fem.projection import expand_inflows, expand_sources
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import LinearMethod
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.probing import max_slope, scale_from_data, scale_from_iterate
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.transfer import ParentCells, Transfer
from adaptreg.problems.diffusion.forms import DiscreteEnergy, EnergyForms, derive_forms
from adaptreg.problems.diffusion.linearization import LinearSystem, NewtonSolver, NewtonUpdate


@dataclass(frozen=True)
class DiffusionIterate:
    """An iterate.

    Attributes:
        level: Its mesh.
        update: The step that led to it. Its values are the unknowns less the level's offset.
        coefficients: Its equilibrated flux.
        error_bound: Its bound.
        errors: The parts of that.
        scales: The gradients that its ε was relative to.
        epsilon: Its ε.
    """

    level: "DiffusionDiscretization"
    update: NewtonUpdate
    coefficients: np.ndarray
    error_bound: ErrorBound
    errors: ErrorComponents
    scales: list[float]
    epsilon: float


@dataclass
class Heritage:
    """What the meshes of one run share. The first fills in what is None.

    Attributes:
        offset: The middle of the Dirichlet values. The solver works with u less this, which
            keeps the digits of small differences between large values.
        floats: Whether some piece of the mesh has no Dirichlet value.
        roundoff: The round-off of the first iterate, which is a floor for a solution that vanishes.
    """

    degree: int
    criteria: Criteria
    tolerance: Tolerance = field(default_factory=Tolerance)
    method: LinearMethod = field(default_factory=LinearMethod)
    scheme: schemes.Linearization = field(default_factory=schemes.Newton)
    forms: list[EnergyForms] | None = None
    offset: float | None = None
    scales: list[float] | None = None
    floats: bool = True
    roundoff: float = 0.0

    def __post_init__(self) -> None:
        self.forcing_term = ForcingTerm(self.criteria, self.tolerance)


class DiffusionDiscretization(ABC):
    """One mesh of a run. All methods are collective.

    Attributes:
        norm: What its bounds bound, in words.
        space_type: The class of its `space`.
        parent_cells: Where the mesh lies in the problem's, unless it is that.
        start: The unknowns that the first step starts from, less the offset.
    """

    norm: str
    space_type: type[Lagrange] = Lagrange

    def __init__(
        self,
        domain: Domain,
        materials: MaterialMap,
        conditions: ProblemData,
        space: Lagrange,
        heritage: Heritage,
    ) -> None:
        self.domain, self.space, self.heritage = domain, space, heritage
        self.parent_cells: ParentCells | None = None
        self._predicted: np.ndarray | None = None
        self._materials, self._conditions = materials, conditions
        self._cells = cells = cells_of(domain)
        self.dofs: int = space.index_map.size_global
        self.is_regularized = not all(material.law._is_smooth for material in materials.nonlinear)
        degree, sides = self._data_degree, conditions.inflow_sides
        self._dirichlet = dirichlet = DirichletBoundary(cells, conditions.dirichlet)
        source = expand_sources(cells, conditions.sources, degree)
        inflow = expand_inflows(cells, conditions.inflows, sides, degree)
        fixed, values = self._fixed_values()
        bottom, top = global_min_max(cells.comm, values)
        if heritage.offset is None:
            heritage.offset = (top + bottom) / 2 if top >= bottom else 0.0
        self.offset, self._fixed = heritage.offset, (fixed, values - heritage.offset)
        self._floating = NeumannNullspace(space, dirichlet.sides) if heritage.floats else None
        if self._floating and self._floating.exists:
            self._floating.enforce_compatibility(source, sides, inflow)
        else:
            self._floating, heritage.floats = None, False
        load = space.load(source.up_to(degree))
        load = (load + space.side_load(sides, inflow.up_to(degree)))[: space.num_owned]
        if heritage.scales is None:
            force, drop = global_sum(cells.comm, np.abs(load)), max(top - bottom, 0.0)
            heritage.scales = [
                scale_from_data(material, force, drop) for material in materials.nonlinear
            ]
        if heritage.forms is None:
            heritage.forms = [
                derive_forms(cells.comm, material, space.element) for material in materials
            ]
        self._scales, self._data = heritage.scales, (source, sides, inflow)
        self._energy = DiscreteEnergy(space, materials, heritage.forms)
        self._energy.blend(
            [
                heritage.scheme._blend(partial(max_slope, material, scale))
                for material, scale in zip(materials.nonlinear, self._scales, strict=True)
            ]
        )
        pinned_dofs = self._floating.pinned_dofs if self._floating else fixed[:0]
        self._newton = NewtonSolver(
            space, self._energy, load, self._fixed, pinned_dofs, heritage.method
        )
        self.start = np.zeros(space.num_owned + space.index_map.num_ghosts)
        self._prepare()

    @abstractmethod
    def solve_linearized(
        self, iterate: DiffusionIterate | None, epsilon: float
    ) -> Iterator[DiffusionIterate]:
        """One damped step of the linearization, with ever better linear solutions."""

    def tighten(self, iterate: DiffusionIterate) -> DiffusionIterate:
        """The same iterate, with the best bound that is worth its cost."""
        return iterate

    def solution(self, iterate: DiffusionIterate) -> fem.Function:
        """The iterate as a DOLFINx function."""
        u = fem.Function(self.space.function_space, name="u")
        u.x.array[:] = iterate.update.values + self.offset
        if self._floating:
            u.x.array[:] = self._floating.remove_mean(u.x.array)
        return u

    @abstractmethod
    def flux(self, iterate: DiffusionIterate) -> fem.Function:
        """Its equilibrated flux as a DOLFINx function."""

    def refined(self, iterate: DiffusionIterate, transfer: Transfer, space: Lagrange) -> Self:
        """The problem on a finer mesh, starting from this iterate."""
        self.heritage.scales = iterate.scales
        materials = self._materials.refined(transfer)
        conditions = self._conditions.refined(transfer)
        finer = type(self)(transfer.domain, materials, conditions, space, self.heritage)
        own = transfer.parent_cells
        finer.parent_cells = own if self.parent_cells is None else self.parent_cells.compose(own)
        finer.start = transfer.values(
            self.space.function_space, iterate.update.values, space.function_space
        )
        if materials.nonlinear:
            finer._predicted = -transfer.modes(self._flux_modes(iterate), space.degree - 1)
        return finer

    def destroy(self) -> None:
        """Free the matrix and its solver. No step can follow."""
        self._newton.destroy()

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
    def _flux_modes(self, iterate: DiffusionIterate) -> np.ndarray:
        """The modes of the equilibrated flux."""

    def _linearize(
        self, iterate: DiffusionIterate | None, epsilon: float
    ) -> tuple[LinearSystem, list[float]]:
        """The linear system at an iterate, and the gradients that its ε is relative to."""
        u, relative_to = (
            (self.start, self._scales)
            if iterate is None
            else (iterate.update.values, iterate.scales)
        )
        if iterate is not None and iterate.epsilon != epsilon:
            gradient = self.space.gradients(u)
            relative_to = [
                scale_from_iterate(material, gradient, scale)
                for material, scale in zip(self._materials.nonlinear, relative_to, strict=True)
            ]
        self._energy.regularize(epsilon, relative_to)
        guarded = self._materials.nonlinear and self.heritage.criteria.safeguards
        law = self._materials.regularized(epsilon, relative_to) if guarded else None
        self._work_before = (
            self._newton.solver.iterations,
            self.heritage.method.precision.float32_cycles,
        )
        predicted = self._predicted if iterate is None else iterate.update.linearized
        return self._newton.linearize(u, law, predicted), relative_to

    def _solver_statistics(self) -> dict[str, Any]:
        """What the solve of the last linear system has taken, as fields of `ErrorComponents`."""
        precision, (iterations, float32_cycles) = self.heritage.method.precision, self._work_before
        solver = self._newton.solver
        return {
            "linear_iterations": solver.iterations - iterations + solver.is_direct,
            "float32_iterations": precision.float32_cycles - float32_cycles,
            "float32_failed": bool(precision.has_failed),
        }

    def _rounded_gradient(self, values: np.ndarray) -> np.ndarray:
        """The gradient of a function that differs from zero by the round-off of these values."""
        cells = self._cells
        gradient = np.zeros((cells.count, 1, cells.dim))
        gradient[:, 0, 0] = 1e-13 * np.abs(values[self.space.cell_dofs[:, 0]]) / cells.diameters
        return gradient

    def _floored(self, roundoff: float) -> float:
        """The larger of this `roundoff` and the run's first."""
        heritage, roundoff = self.heritage, max(roundoff, self.heritage.roundoff)
        if not heritage.roundoff and heritage.criteria.safeguards and np.isfinite(roundoff):
            heritage.roundoff = roundoff
        return roundoff
