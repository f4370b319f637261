"""A diffusion problem on one mesh: what all elements have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from dolfinx import fem

from adaptreg.common.mpi import global_min_max
from adaptreg.control.components import Gains
from adaptreg.control.inexact_newton import ForcingTerm
from adaptreg.estimators.monotone_gap import TermState
from adaptreg.fem.nullspace import NeumannNullspace
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.robin_operator import RobinOperator
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.probing import flux_limit, max_slope
from adaptreg.materials.tangents import Blend
from adaptreg.mesh.simplex import CellModes
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import SolveContext, StationaryDiscretization
from adaptreg.problems.diffusion.energy import DiscreteEnergy
from adaptreg.problems.diffusion.linearization import LinearSystem, NewtonSolver, NewtonUpdate
from adaptreg.problems.stationary import NodalIterate, StationaryBase, balanced_initial_guess
from adaptreg.result import Estimate, ExtraNorms


@dataclass(frozen=True)
class DiffusionIterate(NodalIterate):
    """An iterate of `Diffusion`.

    Attributes:
        update: The linearized solve that led to it.
        flux: Its equilibrated flux, as coefficients, or for Crouzeix–Raviart elements as modes.
        states: What that flux carries through the Robin sides.
        means: The cellwise means of its duality gap, if `tighten` can reuse them.
    """

    discretization: "StationaryDiscretization[DiffusionIterate]"
    update: NewtonUpdate
    flux: np.ndarray
    states: tuple[TermState, ...] = ()
    means: np.ndarray | None = None


class DiffusionDiscretization(StationaryBase[DiffusionIterate]):
    """Sets up the linearized solves. A subclass estimates their error. All methods are collective.

    Args:
        coarser: The previous discretization, whose offset and forcing term are taken over.
        scales: The `scales` of the last iterate there.
        trials: The range of that iterate on the Robin sides.
    """

    def __init__(
        self,
        context: SolveContext,
        data: ProblemData,
        materials: MaterialMap,
        coarser: "DiffusionDiscretization | None" = None,
        scales: list[float] | None = None,
        trials: tuple[float, ...] = (),
    ) -> None:
        super().__init__(context, data, materials := materials.subdivided(context.degree))
        space, degree = self.space, self._data_degree
        self._loads, self._drift = (loads := data.expand(degree)), data.expand_drift(degree)
        self._robin: RobinOperator | None = None
        fixing_sides = self._dirichlet.sides
        if data.has_robin:
            terms, earlier = data.outflows(degree, trials), coarser._robin if coarser else None
            self._robin = RobinOperator(space, terms, fixing_sides, earlier)
            fixing_sides = np.union1d(fixing_sides, terms.active)
        fixed, values = self._dirichlet_dofs()
        if coarser is None:
            bottom, top = global_min_max(self._comm, values)
            self._offset = (top + bottom) / 2 if top >= bottom else 0.0
            self._forcing_term = ForcingTerm(context.criteria, context.tolerance)
            self._min_roundoff, self._gains_dofs = 0.0, 0
            self._gains: Gains | None = None
        else:
            self._offset, self._gains = coarser._offset, coarser._gains
            self._gains_dofs = coarser._gains_dofs
            self._forcing_term, self._min_roundoff = coarser._forcing_term, coarser._min_roundoff
        self._nullspace: NeumannNullspace | None = None
        may_float = coarser is None or coarser._nullspace is not None
        if may_float and (nullspace := NeumannNullspace(space, fixing_sides)).exists:
            self._nullspace = nullspace
            self._loads = loads = nullspace.enforce_compatibility(loads)
        load = space.load_of(loads, self._drift, degree)
        if coarser is None and self._robin is not None:
            self._offset = self._robin.offset = self._initial_offset(self._robin, load, values)
        self._fixed = fixed, values - self._offset
        self._scales = self._first_scales(load, values) if scales is None else scales
        pairs = zip(materials.nonlinear, self._scales, strict=True)
        blends = [context.scheme._blend(partial(max_slope, *pair)) for pair in pairs]
        self._energy = energy = DiscreteEnergy(
            space, materials, [Blend(*map(float, b)) for b in blends]
        )
        pinned = self._nullspace.pinned_dofs if self._nullspace else fixed[:0]
        self._newton = NewtonSolver(
            space, energy, load, self._fixed, pinned, context.method, self._robin
        )
        self._predicted_flux: np.ndarray | None = None
        self._last_values: np.ndarray | None = None
        self._prepare()

    def output(self, iterate: DiffusionIterate) -> tuple[fem.Function, fem.Function, Estimate]:
        u, norms = self._function(iterate), self._extra_norms(iterate)
        if self._nullspace:
            u.x.array[:] = self._nullspace.remove_mean(u.x.array)
        found = self._make_estimate(iterate.error_bound, iterate.errors, norms)
        return u, self._flux_function(iterate), found

    def diagnose_failure(self) -> str:
        if self._last_values is not None and (fault := self._fault(self._last_values)):
            return fault.rstrip(".")
        for material in self._materials.nonlinear:
            if (limit := flux_limit(material)) < np.inf:
                return (
                    f"phi grows only linearly, so no flux can exceed {limit:.6g}, and the bound is "
                    "infinite wherever an approximate flux does. Add a term that grows faster than "
                    "linearly, such as 1e-3 * s**2"
                )
        return ""

    def diagnose_solution(self, iterate: DiffusionIterate) -> str:
        return self._fault(iterate.values)

    def destroy(self) -> None:
        self._newton.destroy()

    @property
    @abstractmethod
    def _data_degree(self) -> int:
        """The degree onto which the load and the equilibrated flux project the data."""

    @abstractmethod
    def _dirichlet_dofs(self) -> tuple[np.ndarray, np.ndarray]:
        """The local Dirichlet dofs, and their values."""

    @abstractmethod
    def _prepare(self) -> None:
        """Set up the estimator."""

    @abstractmethod
    def _flux_modes(self, iterate: DiffusionIterate) -> CellModes:
        """The modes of the equilibrated flux."""

    @abstractmethod
    def _flux_function(self, iterate: DiffusionIterate) -> fem.Function:
        """The equilibrated flux as a DOLFINx function."""

    def _extra_norms(self, iterate: DiffusionIterate) -> ExtraNorms | None:
        return None

    def _on_finer_mesh(
        self, iterate: DiffusionIterate, transfer: Transfer, context: SolveContext
    ) -> Self:
        data, materials = self._data.refined(transfer), self._materials.refined(transfer)
        finer = type(self)(
            context, data, materials, self, iterate.scales, self._trials(iterate.values)
        )
        if materials.nonlinear:
            modes = self._flux_modes(iterate)[:]
            finer._predicted_flux = -transfer.modes(modes, context.degree - 1)
        return finer

    @property
    def _is_linear(self) -> bool:
        return not self._materials.nonlinear and (
            self._robin is None or self._robin.terms.is_linear
        )

    def _trials(self, values: np.ndarray) -> tuple[float, ...]:
        """The range of a function on the Robin sides, if their features may depend on it."""
        if self._robin is None or not self._data.has_user_robin:
            return ()
        return global_min_max(self._comm, self._robin.nodal(values))

    def _fault(self, values: np.ndarray) -> str:
        if self._robin is None:
            return ""
        return self._data.describe_robin_fault(
            self._robin.nodal(values), values + self._offset, [self._offset]
        )

    def _initial_offset(self, robin: RobinOperator, load: np.ndarray, values: np.ndarray) -> float:
        """The middle of the Dirichlet `values`, or else a constant that balances the load."""
        self._data.check_given("dirichlet", values)
        bottom, top = global_min_max(self._comm, values)
        levels = balanced_initial_guess(
            self._data, robin, np.full(self.space.num_local, self._offset), load
        )
        if top < bottom:
            bottom, top = global_min_max(self._comm, levels)
        return (bottom + top) / 2

    def _first_scales(self, load: np.ndarray, values: np.ndarray) -> list[float]:
        """The first `scales`: the smaller of those for Robin data as Neumann and as Dirichlet."""
        if (robin := self._robin) is None or not self._materials.nonlinear:
            return self._scales_from_data(load, values)
        terms = robin.terms.linearize(robin.traces(np.zeros(self.space.num_local)))
        outflow, slope = terms.values.sum(axis=0), terms.slopes.sum(axis=0)
        ambient = self._offset - (outflow[:, 0] / np.maximum(slope, 1e-100)).clip(-1e100, 1e100)
        as_inflow = self._scales_from_data(load - robin.load(outflow), values)
        return list(map(min, as_inflow, self._scales_from_data(load, np.append(values, ambient))))

    def _linearize(
        self, iterate: DiffusionIterate | None, epsilon: float
    ) -> tuple[LinearSystem, list[float]]:
        """The linear system at an iterate or at the initial guess, and the `scales` of its ε."""
        if iterate is None:
            u = np.zeros(self.space.num_local) if self._guess is None else self._guess
            scales, predicted = self._scales, self._predicted_flux
        else:
            u, predicted = iterate.values, iterate.update.linearized
            scales = self._scales_from_iterate(iterate, epsilon)
        self._energy.regularize(epsilon, scales)
        self._last_values = u
        is_damped = not self._is_linear and self._context.criteria.safeguards
        self._iterations_before = self._newton.solver.iterations
        self._float32_before = self._context.method.precision.float32_cycles
        return self._newton.linearize(u, predicted, is_damped=is_damped), scales

    def _solver_statistics(self) -> dict[str, Any]:
        """The work for the last linear system, as fields of `ErrorComponents`."""
        solver, precision = self._newton.solver, self._context.method.precision
        return {
            "linear_iterations": solver.iterations - self._iterations_before + solver.is_direct,
            "float32_iterations": precision.float32_cycles - self._float32_before,
            "float32_failed": bool(precision.has_failed),
        }

    def _roundoff_gradient(self, values: np.ndarray) -> np.ndarray:
        """The modes of a gradient of the size that the round-off of these dof values causes."""
        cells = self._cells
        gradient = np.zeros((cells.count, 1, cells.dim))
        gradient[:, 0, 0] = 1e-13 * np.abs(values[self.space.cell_dofs[:, 0]]) / cells.diameters
        return gradient

    def _floored(self, roundoff: float) -> float:
        """At least the run's first `roundoff`, which is a floor for a solution that vanishes."""
        roundoff = max(roundoff, self._min_roundoff)
        if not self._min_roundoff and self._context.criteria.safeguards and np.isfinite(roundoff):
            self._min_roundoff = roundoff
        return roundoff
