"""The cheap estimators of Rappaport (2024), Section 3.4.3. They steer, and bound nothing."""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import fixed_kernel, inlined
from adaptreg.common.mpi import accumulate, global_sum, global_sums
from adaptreg.problems.richards.curves import KAPPA, POTENTIAL
from adaptreg.problems.richards.edge_mesh import EdgeMesh
from adaptreg.problems.richards.iteration import LinearizedFlows
from adaptreg.problems.richards.nodal_system import (
    EquationTerms,
    NodalSystem,
    NodeEquation,
    StepData,
    node_equation,
    record_type,
    records,
)
from adaptreg.problems.richards.soil_tables import CurveTables

# How far the water may lie from θ(h): a share of θ_s − θ_r, and of what roots can still take.
_MISMATCH, _ROOT_MISMATCH = 1e-3, 0.1
# How far it may lie outside [θ_r, θ_s]. Newton's method gets the last digits almost for free.
_OVERSHOOT, _NEWTON_OVERSHOOT = 5e-7, 1e-9
# A side's facet, its normal, its share of the jump there, and the factor of an inflow through it.
_SIDE = record_type("facet", "x y z share stretch", "is_neumann")


class _Geometry(NamedTuple):
    """The arrays of the mesh that the kernels need for the norms.

    Attributes:
        cell_edges: The `CELL_EDGE` records.
        sides: (n, dim + 1), the `_SIDE` records.
        masses: (n, dim + 1, dim + 1), the mass matrices of the sides' Raviart–Thomas functions.
        volumes: (n,), the cells' straight volumes over their mean weights.
        lengths: (nodes,), the squared norm of a flux that carries a unit away from an owned node.
    """

    cell_edges: np.ndarray
    sides: np.ndarray
    masses: np.ndarray
    volumes: np.ndarray
    lengths: np.ndarray


class CellFlux(NamedTuple):
    """The `vectors` (n, 3) that move the same water as some flows, and their `jumps` (facets,)."""

    vectors: np.ndarray
    jumps: np.ndarray


class AveragingEstimator:
    """L² norms of cellwise constant fluxes, which have the cells' mean weights.

    All methods are collective.
    """

    def __init__(self, graph: EdgeMesh, dirichlet_sides: np.ndarray) -> None:
        self._cells = cells = graph.space.cells
        self._comm, width, weights = cells.comm, cells.dim + 1, cells.mapping.mean_weights
        self._facets = np.arange(cells.facet_map.size_local + cells.facet_map.num_ghosts)
        normals = np.zeros((3, cells.count * width))
        normals[: cells.dim] = cells.normals(np.arange(normals.shape[1])).T / weights.repeat(width)
        sides = records(_SIDE, normals.shape[1], cells.facets.ravel(), *normals, 0.5)
        sides["share"][cells.exterior] = sides["share"][dirichlet_sides] = 0.0
        neumann = np.setdiff1d(cells.surface, dirichlet_sides)
        sides["is_neumann"][neumann] = True
        sides["stretch"][neumann] = cells.areas(neumann) / cells.vertex_measures(neumann).sum(
            axis=1
        )
        # The Raviart–Thomas function of side i is (x − x_i)/(dim × volume).
        x = cells.mesh.geometry.x[cells.nodes][:, :, : cells.dim]
        x = x - x.mean(axis=1, keepdims=True)
        spread = np.einsum("cvi,cvi->c", x, x) / (width * (width + 1))
        masses = np.ascontiguousarray(x @ x.transpose(0, 2, 1) + spread[:, None, None])
        masses *= (weights / (cells.dim**2 * cells.volumes))[:, None, None]
        straight = graph.into_nodes(graph.space.cell_dofs, np.repeat(cells.volumes / width, width))
        lengths = straight ** (2 / cells.dim) / graph.by_node(graph.volumes)
        lengths[graph.space.num_owned :] = 0.0
        self._geometry = _Geometry(
            graph.cell_edges, sides.reshape(-1, width), masses, cells.volumes / weights, lengths
        )

    def cell_flux(self, flows: np.ndarray) -> CellFlux:
        """The cellwise constant flux of the `flows` (edges,), which must be a contiguous array."""
        flux = CellFlux(np.empty((self._cells.count, 3)), np.empty(len(self._facets)))
        _fill_cell_flux(self._geometry, flows, flux)
        if self._comm.size > 1:
            flux.jumps[:] = accumulate(self._cells.facet_map, self._facets, flux.jumps)
        return flux

    def distance(self, flows: np.ndarray, imbalances: np.ndarray) -> float:
        """The norm of some `flows` and of a flux that carries the nodes' `imbalances` away."""
        vectors, geometry = self.cell_flux(flows).vectors, self._geometry
        squares = np.einsum("ci,ci,c->", vectors, vectors, geometry.volumes)
        return global_sum(self._comm, squares + imbalances**2 @ geometry.lengths) ** 0.5

    def assess(
        self,
        equations: tuple[NodalSystem, CurveTables, StepData, EquationTerms],
        linearized: LinearizedFlows,
        flux: CellFlux,
        after: np.ndarray,
    ) -> tuple[float, float, float, float, bool]:
        """Complete the `linearized` rates, and fill the water and the pond `after` (2, nodes).

        Returns:
            The discretization and linearization errors, the flux's norm, that of the terms that
            cancel in it, and whether the water is within its bounds and near θ(h).
        """
        sums = _iterate_sums(*equations, linearized, self._geometry, flux, after, np.empty(4))
        jumps, lag, size, terms, faults = global_sums(self._comm, sums)
        return jumps**0.5, lag**0.5, size**0.5, terms**0.5, faults == 0

    def step_squares(
        self, flux: CellFlux, before: np.ndarray, sides: np.ndarray, inflows: np.ndarray, dt: float
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """By cell the squared estimate of a step and its spatial part, and the sums of both parts.

        `before` are the last step's vectors. Without the `inflows` through some `sides`, it would
        not see a front that is still within the first cell.
        """
        squares = np.empty((2, self._cells.count))
        entering = np.bincount(sides, inflows, self._geometry.sides.size).astype(float, copy=False)
        sums = _step_sums(self._geometry, flux, before, entering, dt, squares, np.empty(4))
        spatial, temporal = global_sums(self._comm, sums)
        return squares[0], squares[1], spatial, temporal


@fixed_kernel
def _fill_cell_flux(geometry: _Geometry, flows: np.ndarray, flux: CellFlux) -> None:
    vectors, jumps = flux
    vectors[:], jumps[:] = 0.0, 0.0
    for part in geometry.cell_edges:
        vectors[part.cell, 0] += part.x * flows[part.edge]
        vectors[part.cell, 1] += part.y * flows[part.edge]
        vectors[part.cell, 2] += part.z * flows[part.edge]
    for cell in range(len(vectors)):
        for local in range(geometry.sides.shape[1]):
            jumps[geometry.sides[cell, local].facet] += _outflow(geometry, vectors, cell, local)


@fixed_kernel
def _iterate_sums(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    linearized: LinearizedFlows,
    geometry: _Geometry,
    flux: CellFlux,
    after: np.ndarray,
    halves: np.ndarray,
) -> tuple[float, float, float, float, float]:
    """`halves` is work space for the outflows of one cell."""
    jumps = lag = size = magnitudes = faults = 0.0
    vectors, per_time = flux.vectors, 1 / step.dt
    for cell in range(len(vectors)):
        for local in range(geometry.sides.shape[1]):
            side = geometry.sides[cell, local]
            halves[local] = side.share * flux.jumps[side.facet]
        jumps += _mass_product(geometry, cell, halves)
        square = vectors[cell, 0] ** 2 + vectors[cell, 1] ** 2 + vectors[cell, 2] ** 2
        size += square * geometry.volumes[cell]
    x = y = z = 0.0
    for index, part in enumerate(geometry.cell_edges):
        change = terms.flows[part.edge, 0] - linearized.edges[part.edge]
        x, y, z = x + part.x * change, y + part.y * change, z + part.z * change
        if (
            index + 1 == len(geometry.cell_edges)
            or geometry.cell_edges[index + 1].cell != part.cell
        ):
            lag += (x * x + y * y + z * z) * geometry.volumes[part.cell]
            x = y = z = 0.0
    for index in range(len(terms.values)):
        node, value, rate = system.nodes[index], terms.values[index], linearized.rates[index]
        equation = node_equation(system, tables, step, terms, index)
        after[1, index] = node.pond_area * max(value.head, 0.0)
        rate.ponding = (after[1, index] - step.pond[index]) * per_time
        lost = rate.drained + rate.excess + rate.leak + rate.uptake
        rate.gain = step.dt * (step.load[index].total - rate.outflow - lost - rate.ponding)
        after[0, index] = water = step.water[index] + rate.gain
        lost -= equation.drained + value.excess + value.leak + equation.uptake
        lag += ((water - equation.stored) * per_time + lost) ** 2 * geometry.lengths[index]
        magnitude = abs(water) * per_time + step.load[index].uptake
        for slot in range(node.start, node.stop):
            magnitude += system.slots[slot].conductance * abs(terms.curves[slot, POTENTIAL])
            magnitude += system.slots[slot].descent * terms.curves[slot, KAPPA]
        magnitudes += magnitude**2 * geometry.lengths[index]
        faults += _is_faulty(system, step, terms, linearized, index, equation, water)
    return jumps, lag, size, magnitudes, faults


@inlined
def _is_faulty(
    system: NodalSystem,
    step: StepData,
    terms: EquationTerms,
    linearized: LinearizedFlows,
    index: int,
    equation: NodeEquation,
    water: float,
) -> bool:
    """Whether a node's `water` is out of bounds or far from θ(h), or its rates from theirs."""
    node, value, rate = system.nodes[index], terms.values[index], linearized.rates[index]
    overshoot = (_OVERSHOOT if system.is_frozen else _NEWTON_OVERSHOOT) * node.volume
    if water < -overshoot or (water > node.pores + overshoot and node.elastic == 0):
        return True
    if abs(rate.excess - value.excess) * step.dt > overshoot + 1e-9 * abs(rate.excess) * step.dt:
        return True
    mismatch = abs(water - equation.stored)
    if rate.uptake > 0:
        # Roots cannot give back what they have taken below the wilting point.
        left = _ROOT_MISMATCH * equation.uptake
        if (mismatch - overshoot) * equation.uptake_slope > left * equation.capacity:
            return True
        if (abs(rate.uptake - equation.uptake) - _ROOT_MISMATCH * left) * step.dt > overshoot:
            return True
    pending = 0.0 if value.is_active else abs(equation.residual) * equation.capacity
    return (mismatch - _MISMATCH * node.pores) * equation.slope + pending > 0


@fixed_kernel
def _step_sums(
    geometry: _Geometry,
    flux: CellFlux,
    before: np.ndarray,
    entering: np.ndarray,
    dt: float,
    squares: np.ndarray,
    halves: np.ndarray,
) -> tuple[float, float]:
    width, vectors, spatial, temporal = geometry.sides.shape[1], flux.vectors, 0.0, 0.0
    for cell in range(len(vectors)):
        for local in range(width):
            side = geometry.sides[cell, local]
            halves[local] = side.share * flux.jumps[side.facet]
            if side.is_neumann:
                inflow = side.stretch * entering[cell * width + local]
                halves[local] = _outflow(geometry, vectors, cell, local) + inflow
        in_space, in_time = dt * _mass_product(geometry, cell, halves), 0.0
        for axis in range(3):
            in_time += (vectors[cell, axis] - before[cell, axis]) ** 2
        in_time *= geometry.volumes[cell] * dt / 3
        squares[0, cell], squares[1, cell] = in_space + in_time, in_space
        spatial, temporal = spatial + in_space, temporal + in_time
    return spatial, temporal


@inlined
def _outflow(geometry: _Geometry, vectors: np.ndarray, cell: int, local: int) -> float:
    side = geometry.sides[cell, local]
    return side.x * vectors[cell, 0] + side.y * vectors[cell, 1] + side.z * vectors[cell, 2]


@inlined
def _mass_product(geometry: _Geometry, cell: int, outflows: np.ndarray) -> float:
    """The squared norm of the lowest Raviart–Thomas field with these `outflows`, as in (3.26)."""
    total = 0.0
    for i in range(geometry.masses.shape[1]):
        total += geometry.masses[cell, i, i] * outflows[i] ** 2
        for j in range(i):
            total += 2 * geometry.masses[cell, i, j] * outflows[i] * outflows[j]
    return total
