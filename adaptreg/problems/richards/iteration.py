"""The kernels of one linearized solve. They change their `EquationTerms` in place."""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import fixed_kernel
from adaptreg.linear.coo_systems import CooEntries
from adaptreg.problems.richards.curves import CAPACITY, DKAPPA, KAPPA, SATURATION
from adaptreg.problems.richards.edge_flows import update_flows
from adaptreg.problems.richards.nodal_system import (
    EquationTerms,
    NodalSystem,
    StepData,
    node_equation,
)
from adaptreg.problems.richards.primary_variable import move, set_head
from adaptreg.problems.richards.soil_tables import CurveTables

# Keeps the matrix regular where saturated soil is enclosed, and its pressure has no fixed level.
_SHIFT = 1e-12
# A sweep leaves alone a node whose suction it would change by less than this share.
_MIN_CHANGE = 0.02
# A step starts from the last one's trend where that changes the suction by a share between these.
_MIN_TREND, _MAX_TREND = 1e-4, 0.3


class Capacities(NamedTuple):
    """A scheme takes the storage's derivative as this `share` of the true one, plus `added`."""

    share: float
    added: np.ndarray


class LinearizedFlows(NamedTuple):
    """The linearized terms after a linear solve.

    Attributes:
        rates: (nodes,), the `RATE` records.
        kappa: (slots,), the relative conductivity κ.
        edges: (edges,), the flows for a transmissibility of 1.
    """

    rates: np.ndarray
    kappa: np.ndarray
    edges: np.ndarray


@fixed_kernel
def extrapolate(
    system: NodalSystem, tables: CurveTables, terms: EquationTerms, gain: np.ndarray, factor: float
) -> None:
    """Move the heads for `factor` times the last step's `gain`, where that changes them little."""
    for index in range(len(gain)):
        node, value = system.nodes[index], terms.values[index]
        capacity, suction = 0.0, np.inf
        for slot in range(node.start, node.stop):
            capacity += system.slots[slot].pores * terms.curves[slot, CAPACITY]
            suction = min(suction, tables.entries[system.slots[slot].soil] - value.head)
        change = factor * gain[index] / capacity
        if not value.is_active and _MIN_TREND * suction < abs(change) < _MAX_TREND * suction:
            value.head, value.has_moved = value.head + change, True


@fixed_kernel
def constrain(step: StepData, terms: EquationTerms) -> None:
    """Project the unknowns onto the step's bounds. `renew` must be called afterwards."""
    for index in range(len(terms.values)):
        value, load = terms.values[index], step.load[index]
        is_fixed = load.lower == load.upper
        head = load.upper if is_fixed else min(value.head, load.upper)
        lowest = -np.inf if is_fixed else -load.evaporation * (head <= load.lower)
        highest = np.inf if head == load.upper else lowest * (head < load.lower)
        value.excess = min(max(value.excess, lowest), highest)
        value.is_active = lowest < highest
        value.has_moved |= head != value.head
        value.head = head


@fixed_kernel
def renew(system: NodalSystem, tables: CurveTables, terms: EquationTerms) -> None:
    """Evaluate the terms at the nodes whose head has changed."""
    for index in range(len(terms.values)):
        if terms.values[index].has_moved:
            set_head(system, tables, terms, index, terms.values[index].head)
    update_flows(system, tables, terms)


@fixed_kernel
def sweep(system: NodalSystem, tables: CurveTables, step: StepData, terms: EquationTerms) -> float:
    """One nonlinear Jacobi sweep. Returns the largest rise of a saturation."""
    advance = 0.0
    for index in range(len(terms.values)):
        equation, slot = (
            node_equation(system, tables, step, terms, index),
            system.nodes[index].start,
        )
        distance = abs(terms.values[index].head - tables.entries[system.slots[slot].soil])
        is_far = abs(equation.residual) > _MIN_CHANGE * distance * equation.slope
        if is_far or step.load[index].upper < np.inf:
            before = terms.curves[slot, SATURATION]
            move(system, tables, step, terms, index, equation, -equation.residual, True)
            advance = max(advance, terms.curves[slot, SATURATION] - before)
    update_flows(system, tables, terms)
    return advance


@fixed_kernel
def assemble(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    capacities: Capacities,
    linear: CooEntries,
    rates: np.ndarray,
) -> None:
    """Fill the `linear` system for the change of w + excess. Each rate's `change` gets dh/dw.

    Its entries are four for each edge, by rows, and then one for each owned node.
    """
    edges, entries, positions = system.edges, linear.entries, linear.positions
    entries[:] = 0.0
    for index in range(len(rates)):
        node, value = system.nodes[index], terms.values[index]
        equation = node_equation(system, tables, step, terms, index)
        rates[index].change = dh_dw = 0.0 if value.is_active else 1 / equation.slope
        storage = capacities.share * equation.capacity + capacities.added[index]
        slope = (storage + node.pond_area * (value.head >= 0)) / step.dt
        slope += value.leak_slope + equation.uptake_slope
        for slot in range(node.start, node.start if system.is_frozen else node.stop):
            slope += system.slots[slot].drainage * terms.curves[slot, DKAPPA]
        if node.is_owned:
            entries[positions[4 * len(edges) + index]] = slope * dh_dw + value.is_active + _SHIFT
            linear.vector[linear.order[index]] = -equation.residual
    for index in range(len(edges)):
        edge, flows = edges[index], terms.flows
        first = edge.transmissibility * flows[index, 1] * rates[edge.first].change
        second = edge.transmissibility * flows[index, 2] * rates[edge.second].change
        for entry, slope in enumerate((first, second, -first, -second)):
            entries[positions[4 * index + entry]] += slope


@fixed_kernel
def advance(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    linear: CooEntries,
    is_nonlinear: bool,
    linearized: LinearizedFlows,
) -> None:
    """Store the `linearized` flows of the `linear` system's solution, then update the unknowns."""
    rates = linearized.rates
    for index in range(len(rates)):
        node, value, rate = system.nodes[index], terms.values[index], rates[index]
        equation = node_equation(system, tables, step, terms, index)
        change = linear.vector[linear.order[index]]
        rate.change *= change
        rate.excess = value.excess + value.is_active * change
        rate.leak = value.leak + value.leak_slope * rate.change
        uptake = equation.uptake + equation.uptake_slope * rate.change
        rate.uptake = min(max(uptake, 0.0), step.load[index].uptake)
        rate.outflow = rate.drained = 0.0
        for slot in range(node.start, node.stop):
            rise = 0.0 if system.is_frozen else terms.curves[slot, DKAPPA] * rate.change
            linearized.kappa[slot] = terms.curves[slot, KAPPA] + rise
            rate.drained += system.slots[slot].drainage * linearized.kappa[slot]
        move(system, tables, step, terms, index, equation, change, is_nonlinear)
    for index in range(len(system.edges)):
        edge, flows = system.edges[index], terms.flows
        first, second = rates[edge.first], rates[edge.second]
        flow = flows[index, 0] + flows[index, 1] * first.change + flows[index, 2] * second.change
        linearized.edges[index] = flow
        first.outflow += edge.transmissibility * flow
        second.outflow -= edge.transmissibility * flow
    update_flows(system, tables, terms)
