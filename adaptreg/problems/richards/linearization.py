"""The linearized solves within one time step of Richards' equation."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from adaptreg.common.mpi import global_any, global_indices, global_max, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.linear.solver import LinearMethod, LinearSolver
from adaptreg.problems.richards.averaging_estimator import AveragingEstimator
from adaptreg.problems.richards.edge_mesh import EdgeMesh
from adaptreg.problems.richards.equations import Evaluation, NodalUnknowns, StepEquations
from adaptreg.problems.richards.kernels import KAPPA, KAPPA_SLOPE, POTENTIAL, SATURATION
from adaptreg.problems.richards.soil_tables import CurveTables
from adaptreg.schemes import Linearization, Newton

_RTOL = 1e-9
# Keeps the matrix regular where saturated soil is enclosed, and its pressure has no fixed level.
_SHIFT = 1e-12
# How far the water may lie from θ(h), as a share of θ_s − θ_r.
_MISMATCH = 1e-3
# How far it may lie outside [θ_r, θ_s]. Newton's method gets the last digits almost for free.
_OVERSHOOT, _NEWTON_OVERSHOOT = 5e-7, 1e-9
# Sweeps go on while one raises some saturation by this much.
_MIN_ADVANCE, _MAX_SWEEPS = 0.02, 20


class Jacobian:
    """One matrix and its solver for all steps on a network. All methods are collective."""

    def __init__(self, edge_mesh: EdgeMesh, method: LinearMethod) -> None:
        self._edge_mesh, space = edge_mesh, edge_mesh.space
        numbers = global_indices(space.index_map).astype(PETSc.IntType)
        (first, second), owned = numbers[edge_mesh.edges.nodes.T], numbers[: space.num_owned]
        sizes = space.num_owned, space.index_map.size_global
        self._matrix = PETSc.Mat().create(space.cells.comm)
        self._matrix.setSizes((sizes, sizes))
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            np.concatenate([first, first, second, second, owned]),
            np.concatenate([first, second, first, second, owned]),
        )
        if method.solver == "auto" and not method.precision.is_mixed:
            # Fronts and gravity defeat multigrid's smoothers, so it runs only on request.
            method = LinearMethod("direct", method.precision, symmetric=False)
        self.solver = LinearSolver(method, space, self._matrix, np.zeros(0, dtype=np.int32))

    def solve(self, slopes: np.ndarray, diagonal: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Solve at all local nodes. `slopes` (2, edges) are the flows' derivatives at both ends."""
        edge_mesh, owned = self._edge_mesh, self._edge_mesh.space.num_owned
        entries = (slopes * edge_mesh.transmissibilities).ravel()
        self._matrix.setValuesCOO(np.concatenate([entries, -entries, diagonal[:owned]]))
        return edge_mesh.with_ghosts(self.solver.solve_to_rtol(load[:owned], _RTOL))

    def destroy(self) -> None:
        """Free the matrix and its factors."""
        self.solver.destroy()
        self._matrix.destroy()


@dataclass(frozen=True)
class LinearizedFluxes:
    """The linearized flows of an iterate, which balance exactly.

    Attributes:
        flux: (n, dim), what passes between the nodes.
        kappa: (slots,), the conductivity that drains.
        excess: (nodes,), what the limits refuse.
        gain: (nodes,), the water that all this leaves at each node in the step.
    """

    flux: np.ndarray
    kappa: np.ndarray
    excess: np.ndarray
    gain: np.ndarray


@dataclass(frozen=True)
class RichardsIterate:
    """The `evaluation` after a solve, its `fluxes`, and its `errors`."""

    evaluation: Evaluation
    fluxes: LinearizedFluxes
    errors: ErrorComponents
    is_admissible: bool


@dataclass(frozen=True)
class StepContext:
    """What all steps on one mesh share. `maximum` is the largest capacity of each node."""

    jacobian: Jacobian
    averaging: AveragingEstimator
    scheme: Linearization
    maximum: np.ndarray
    safeguards: bool


class RichardsStep:
    """The `equations` of one step, solved from the position `start`. All methods are collective."""

    is_regularized = True

    def __init__(
        self,
        equations: StepEquations,
        context: StepContext,
        start: NodalUnknowns,
        tables: CurveTables,
    ) -> None:
        self._first_tables = tables
        self._equations, self._context = equations, context
        self._start = equations.admissible(start)
        self._edge_mesh = edge_mesh = equations.edge_mesh
        self._comm = edge_mesh.space.cells.comm
        self._soil_tables = edge_mesh.soil.soil_tables
        self._nonlinear_update = context.safeguards and isinstance(context.scheme, Newton)
        self.dofs: int = edge_mesh.space.index_map.size_global

    def solve_linearized(
        self, iterate: RichardsIterate | None, epsilon: float
    ) -> Iterator[RichardsIterate]:
        """One linearized solve."""
        equations, tables = self._equations, self._soil_tables.at(epsilon)
        with np.errstate(all="ignore"):
            evaluation = (
                iterate.evaluation if iterate else equations.at(self._start, self._first_tables)
            )
            if evaluation.tables.floor != epsilon:
                evaluation = equations.with_tables(evaluation, tables)
            if self._nonlinear_update:
                evaluation = self._jacobi_sweeps(evaluation)
            solver = self._context.jacobian.solver
            before, (changes, fluxes) = solver.iterations, self._solve(evaluation)
            evaluation = equations.at(
                equations.moved(evaluation, changes, nonlinear=self._nonlinear_update), tables
            )
            assessed = self._estimate_iterate(
                evaluation, fluxes, solver.iterations - before + solver.is_direct
            )
        yield assessed

    def tighten(self, iterate: RichardsIterate) -> RichardsIterate:
        """The estimate has no sharper form."""
        return iterate

    def _jacobi_sweeps(self, evaluation: Evaluation) -> Evaluation:
        """Nonlinear Jacobi sweeps, while they advance a front.

        Dry soil passes nothing on, so that a solve, like a sweep, wets only one more node.
        """
        equations = self._equations
        for _ in range(_MAX_SWEEPS):
            before = evaluation.curves[:, SATURATION]
            evaluation = equations.at(
                equations.moved(evaluation, -evaluation.residual, nonlinear=True), evaluation.tables
            )
            if not global_any(self._comm, evaluation.curves[:, SATURATION] > before + _MIN_ADVANCE):
                break
        return evaluation

    def _solve(self, evaluation: Evaluation) -> tuple[np.ndarray, LinearizedFluxes]:
        """The change of w + excess, and the flows that go with it."""
        equations, edge_mesh = self._equations, self._edge_mesh
        context, dt = self._context, self._equations.dt
        active = evaluation.unknowns.active
        kappa_slope = evaluation.curves[:, KAPPA_SLOPE] * (not equations.frozen)
        dh_dw = np.where(active, 0.0, 1 / evaluation.slope)
        volumes = edge_mesh.by_node(edge_mesh.volumes)
        capacities = SimpleNamespace(
            tangent=evaluation.capacity / volumes, maximum=context.maximum / volumes
        )
        diagonal = context.scheme._slope(capacities) * volumes / dt
        diagonal = (
            (diagonal + edge_mesh.by_node(equations.drainage * kappa_slope)) * dh_dw
            + active
            + _SHIFT
        )
        slopes = evaluation.flows[1:] * dh_dw[edge_mesh.edges.nodes.T]
        changes = context.jacobian.solve(slopes, diagonal, -evaluation.residual)
        flows = evaluation.flows[0] + (slopes * changes[edge_mesh.edges.nodes.T]).sum(axis=0)
        kappa = evaluation.curves[:, KAPPA] + kappa_slope * (dh_dw * changes)[edge_mesh.nodes]
        excess = evaluation.unknowns.excess + active * changes
        outflow = edge_mesh.outflows(flows) + edge_mesh.by_node(equations.drainage * kappa) + excess
        return changes, LinearizedFluxes(
            edge_mesh.fluxes(flows), kappa, excess, dt * (equations.load.total - outflow)
        )

    def _estimate_iterate(
        self, evaluation: Evaluation, fluxes: LinearizedFluxes, work: int
    ) -> RichardsIterate:
        equations, edge_mesh, averaging = self._equations, self._edge_mesh, self._context.averaging
        dt, water = equations.dt, equations.water + fluxes.gain
        regularized, exact, regularization = edge_mesh.fluxes(evaluation.flows[0]), evaluation, 0.0
        if evaluation.tables.floor:
            exact = equations.with_tables(evaluation, self._soil_tables.at(0.0))
            regularization = hypot(
                averaging.norm(edge_mesh.fluxes(exact.flows[0]) - regularized),
                averaging.nodal((exact.stored - evaluation.stored) / dt),
            )
        drained = edge_mesh.by_node(
            equations.drainage * (fluxes.kappa - evaluation.curves[:, KAPPA])
        )
        unmatched = (
            (water - evaluation.stored) / dt + fluxes.excess - evaluation.unknowns.excess + drained
        )
        linearization = hypot(averaging.norm(regularized - fluxes.flux), averaging.nodal(unmatched))
        squares = averaging.cell_squares(fluxes.flux)
        discretization, size = global_sum(self._comm, squares) ** 0.5, averaging.norm(fluxes.flux)
        if evaluation.tables.floor:
            # A norm of the flux does not see dry soil, where the floor can be all of κ.
            floor_share = global_max(self._comm, evaluation.tables.floor / exact.curves[:, KAPPA])
            regularization = max(regularization, size * min(floor_share, 1.0))
        terms = edge_mesh.conductances * np.abs(evaluation.curves[:, POTENTIAL])
        terms += edge_mesh.descents * evaluation.curves[:, KAPPA]
        roundoff = 1e-7 * size + 1e-13 * averaging.nodal(
            edge_mesh.by_node(terms) + np.abs(water) / dt
        )
        root, bound = dt**0.5, hypot(discretization, regularization, linearization)
        errors = ErrorComponents(
            bound=root * bound,
            gap=root * bound,
            data=0.0,
            discretization=root * discretization,
            regularization=root * regularization,
            linearization=root * linearization,
            algebraic=0.0,
            size=root * size,
            roundoff=root * roundoff,
            linear_iterations=work,
        )
        return RichardsIterate(evaluation, fluxes, errors, self._is_admissible(evaluation, fluxes))

    def _is_admissible(self, evaluation: Evaluation, fluxes: LinearizedFluxes) -> bool:
        equations, edge_mesh = self._equations, self._edge_mesh
        water = equations.water + fluxes.gain
        pores = edge_mesh.by_node(edge_mesh.pores)
        overshoot = (_OVERSHOOT if equations.frozen else _NEWTON_OVERSHOOT) * edge_mesh.by_node(
            edge_mesh.volumes
        )
        overfull = (water > pores + overshoot) & (edge_mesh.by_node(edge_mesh.elastic) == 0)
        refused = np.abs(fluxes.excess - evaluation.unknowns.excess) * equations.dt
        pending = (
            np.abs(evaluation.residual)
            * evaluation.capacity
            / evaluation.slope
            * ~evaluation.unknowns.active
        )
        faults = (
            overfull
            | (water < -overshoot)
            | (refused > overshoot + 1e-9 * np.abs(fluxes.excess) * equations.dt)
        )
        faults |= np.abs(water - evaluation.stored) + pending > _MISMATCH * pores
        return not global_any(self._comm, faults)
