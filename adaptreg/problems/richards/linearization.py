"""The linearized solves within one time step of Richards' equation."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from adaptreg.common.mpi import anywhere, global_indices, largest, total
from adaptreg.control.components import Errors
from adaptreg.linear.solver import Method, Solver
from adaptreg.problems.richards.averaging_estimator import Estimators
from adaptreg.problems.richards.edge_mesh import Network
from adaptreg.problems.richards.equations import Equations, Point, Position
from adaptreg.problems.richards.kernels import KAPPA, POTENTIAL, RISE, SATURATION
from adaptreg.problems.richards.soil_tables import Tables
from adaptreg.schemes import Newton, _Scheme

_REDUCTION = 1e-9
# Keeps the matrix regular where saturated soil is enclosed, and its pressure has no fixed level.
_SHIFT = 1e-12
# How far the water may lie from θ(h), as a share of θ_s − θ_r.
_MISMATCH = 1e-3
# How far it may lie outside [θ_r, θ_s]. Newton's method gets the last digits almost for free.
_SPILL, _NEWTON_SPILL = 5e-7, 1e-9
# Sweeps go on while one raises some saturation by this much.
_ADVANCING, _MOST_SWEEPS = 0.02, 20


class Jacobian:
    """One matrix and its solver for all steps on a network. All methods are collective."""

    def __init__(self, network: Network, method: Method) -> None:
        self._network, space = network, network.space
        numbers = global_indices(space.index_map).astype(PETSc.IntType)
        (first, second), own = numbers[network.edges.nodes.T], numbers[: space.owned]
        sizes = space.owned, space.index_map.size_global
        self._matrix = PETSc.Mat().create(space.cells.comm)
        self._matrix.setSizes((sizes, sizes))
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(
            np.concatenate([first, first, second, second, own]),
            np.concatenate([first, second, first, second, own]),
        )
        if method.solver == "auto" and not method.guard.is_mixed:
            # Fronts and gravity defeat multigrid's smoothers, so it runs only on request.
            method = Method("direct", method.guard, symmetric=False)
        self.solver = Solver(method, space, self._matrix, np.zeros(0, dtype=np.int32))

    def solve(self, slopes: np.ndarray, diagonal: np.ndarray, load: np.ndarray) -> np.ndarray:
        """Solve at all local nodes. `slopes` (2, edges) are the flows' derivatives at both ends."""
        network, owned = self._network, self._network.space.owned
        entries = (slopes * network.transmissibilities).ravel()
        self._matrix.setValuesCOO(np.concatenate([entries, -entries, diagonal[:owned]]))
        return network.with_ghosts(self.solver.tightly(load[:owned], _REDUCTION))

    def release(self) -> None:
        """Free the matrix and its factors."""
        self.solver.destroy()
        self._matrix.destroy()


@dataclass(frozen=True)
class Passage:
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
class Iterate:
    """The `point` after a solve, its `passage`, and its `errors`."""

    point: Point
    passage: Passage
    errors: Errors
    settled: bool


@dataclass(frozen=True)
class Tools:
    """What all steps on one mesh share. `steepest` is the largest capacity of each node."""

    jacobian: Jacobian
    estimators: Estimators
    scheme: _Scheme
    steepest: np.ndarray
    safeguards: bool


class Step:
    """The `equations` of one step, solved from the position `start`. All methods are collective."""

    is_regularized = True

    def __init__(self, equations: Equations, tools: Tools, start: Position, tables: Tables) -> None:
        self._first_tables = tables
        self._equations, self._tools, self._start = equations, tools, equations.admissible(start)
        self._network = network = equations.network
        self._comm, self._shapes = network.space.cells.comm, network.ground.shapes
        self._curved = tools.safeguards and isinstance(tools.scheme, Newton)
        self.dofs: int = network.space.index_map.size_global

    def step(self, iterate: Iterate | None, epsilon: float) -> Iterator[Iterate]:
        """One linearized solve."""
        equations, tables = self._equations, self._shapes.at(epsilon)
        with np.errstate(all="ignore"):
            point = iterate.point if iterate else equations.at(self._start, self._first_tables)
            if point.tables.floor != epsilon:
                point = equations.rebased(point, tables)
            if self._curved:
                point = self._swept(point)
            solver = self._tools.jacobian.solver
            before, (changes, passage) = solver.iterations, self._solve(point)
            point = equations.at(equations.moved(point, changes, curved=self._curved), tables)
            assessed = self._assess(point, passage, solver.iterations - before + solver.is_direct)
        yield assessed

    def tighten(self, iterate: Iterate) -> Iterate:
        """The estimate has no sharper form."""
        return iterate

    def _swept(self, point: Point) -> Point:
        """Nonlinear Jacobi sweeps, while they advance a front.

        Dry soil passes nothing on, so that a solve, like a sweep, wets only one more node.
        """
        equations = self._equations
        for _ in range(_MOST_SWEEPS):
            before = point.curves[:, SATURATION]
            point = equations.at(equations.moved(point, -point.residual, curved=True), point.tables)
            if not anywhere(self._comm, point.curves[:, SATURATION] > before + _ADVANCING):
                break
        return point

    def _solve(self, point: Point) -> tuple[np.ndarray, Passage]:
        """The change of w + excess, and the flows that go with it."""
        equations, network, tools, dt = (
            self._equations,
            self._network,
            self._tools,
            self._equations.dt,
        )
        held, rise = point.position.held, point.curves[:, RISE] * (not equations.frozen)
        yielding = np.where(held, 0.0, 1 / point.slope)
        volumes = network.by_node(network.volumes)
        capacities = SimpleNamespace(
            tangent=point.capacity / volumes, steepest=tools.steepest / volumes
        )
        own = tools.scheme._slope(capacities) * volumes / dt
        own = (own + network.by_node(equations.drains * rise)) * yielding + held + _SHIFT
        slopes = point.flows[1:] * yielding[network.edges.nodes.T]
        changes = tools.jacobian.solve(slopes, own, -point.residual)
        flows = point.flows[0] + (slopes * changes[network.edges.nodes.T]).sum(axis=0)
        kappa = point.curves[:, KAPPA] + rise * (yielding * changes)[network.nodes]
        excess = point.position.excess + held * changes
        lost = network.outflows(flows) + network.by_node(equations.drains * kappa) + excess
        return changes, Passage(
            network.fluxes(flows), kappa, excess, dt * (equations.supply.load - lost)
        )

    def _assess(self, point: Point, passage: Passage, work: int) -> Iterate:
        equations, network, estimators = self._equations, self._network, self._tools.estimators
        dt, water = equations.dt, equations.water + passage.gain
        regularized, exact, regularization = network.fluxes(point.flows[0]), point, 0.0
        if point.tables.floor:
            exact = equations.rebased(point, self._shapes.at(0.0))
            regularization = hypot(
                estimators.norm(network.fluxes(exact.flows[0]) - regularized),
                estimators.nodal((exact.stored - point.stored) / dt),
            )
        drained = network.by_node(equations.drains * (passage.kappa - point.curves[:, KAPPA]))
        unmatched = (water - point.stored) / dt + passage.excess - point.position.excess + drained
        linearization = hypot(
            estimators.norm(regularized - passage.flux), estimators.nodal(unmatched)
        )
        squares = estimators.roughness(passage.flux)
        discretization, size = total(self._comm, squares) ** 0.5, estimators.norm(passage.flux)
        if point.tables.floor:
            # A norm of the flux does not see dry soil, where the floor can be all of κ.
            swamped = largest(self._comm, point.tables.floor / exact.curves[:, KAPPA])
            regularization = max(regularization, size * min(swamped, 1.0))
        terms = network.conductances * np.abs(point.curves[:, POTENTIAL])
        terms += network.descents * point.curves[:, KAPPA]
        noise = 1e-7 * size + 1e-13 * estimators.nodal(network.by_node(terms) + np.abs(water) / dt)
        root, bound = dt**0.5, hypot(discretization, regularization, linearization)
        errors = Errors(
            bound=root * bound,
            gap=root * bound,
            data=0.0,
            discretization=root * discretization,
            regularization=root * regularization,
            linearization=root * linearization,
            algebraic=0.0,
            size=root * size,
            noise=root * noise,
            linear_iterations=work,
        )
        return Iterate(point, passage, errors, self._is_settled(point, passage))

    def _is_settled(self, point: Point, passage: Passage) -> bool:
        equations, network = self._equations, self._network
        water = equations.water + passage.gain
        pores = network.by_node(network.pores)
        spill = (_SPILL if equations.frozen else _NEWTON_SPILL) * network.by_node(network.volumes)
        overfull = (water > pores + spill) & (network.by_node(network.elastic) == 0)
        refused = np.abs(passage.excess - point.position.excess) * equations.dt
        pending = np.abs(point.residual) * point.capacity / point.slope * ~point.position.held
        faults = (
            overfull
            | (water < -spill)
            | (refused > spill + 1e-9 * np.abs(passage.excess) * equations.dt)
        )
        faults |= np.abs(water - point.stored) + pending > _MISMATCH * pores
        return not anywhere(self._comm, faults)
