"""The arrays on which the kernels of a time step work, and the equation of one node.

A kernel sees one rank. Where a field is a *partial sum*, the ranks add it up before the next kernel
reads it.
"""

from typing import Any, NamedTuple

import numpy as np

from adaptreg.common.jit import inlined
from adaptreg.problems.richards.curves import CAPACITY, DKAPPA, KAPPA, SATURATION
from adaptreg.problems.richards.soil_tables import CurveTables, stress_at


def record_type(indices: str = "", numbers: str = "", flags: str = "") -> np.dtype:
    """A record dtype with integer, float and boolean fields, each given as names between spaces."""
    groups = (indices, np.uint32), (numbers, float), (flags, bool)
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


def records(kind: np.dtype, count: int, *columns: Any) -> np.ndarray:
    """An array of records whose first fields are these `columns`. The others are 0."""
    array = np.zeros(count, kind)
    for name, column in zip(kind.names or (), columns, strict=False):
        array[name] = column
    return array


NODE = record_type("start stop", "volume pores elastic pond_area intake runoff_share", "is_owned")
"""A node: its range of slots, sums over them, and the surface data of `NodalConditions`."""
SLOT = record_type("soil", "pores elastic conductance descent drainage")
"""One soil at one node, see `EdgeMesh`. The `drainage` is the free drainage for κ = 1."""
EDGE = record_type("first second first_slot second_slot", "drop transmissibility", "is_obtuse")
"""An edge: its nodes and slots, how far the first lies above the second, and −∫ k_s ∇φ_i·∇φ_j.

It `is_obtuse` if that is negative once all ranks have added their parts.
"""
CELL_EDGE = record_type("cell edge", "x y z")
"""What a unit flow along an edge adds to the constant flux on a cell."""
LOAD = record_type(numbers="total rain evaporation uptake upper lower")
"""The rates at a node, and the bounds on its head, which are infinite where there are none.

`total` is that of the sources and given inflows, and `rain` the weather's net part of it.
`evaporation` and `uptake` are potential rates. A Dirichlet value is both bounds.
"""
VALUE = record_type(
    numbers="head excess outflow diagonal leak leak_slope", flags="is_active has_moved"
)
"""The unknown of a node is its `head`, or its `excess` where a bound on the head `is_active`.

The excess is the part of the load that the soil does not take, and so a Lagrange multiplier. It is
positive only at the upper bound. It is negative only at or below the lower one, where it cancels
evaporation. `outflow` along the edges and its derivative in the head, the `diagonal`, are partial
sums. `leak` is the outflow of Robin terms.
"""
RATE = record_type(numbers="change excess outflow drained leak uptake ponding gain")
"""The `change` of a node's head in a linear solve, and the linearized rates, which balance exactly.

`outflow` is a partial sum. `ponding` goes into a pond. The `gain` of the soil is that of the step.
"""


class NodalSystem(NamedTuple):
    """What all steps on one mesh share. If it `is_frozen`, derivatives hold κ fixed."""

    nodes: np.ndarray
    slots: np.ndarray
    edges: np.ndarray
    is_frozen: bool


class StepData(NamedTuple):
    """A step of length `dt`: its `LOAD` records, and the nodes' `water` and `pond` at its start."""

    load: np.ndarray
    water: np.ndarray
    pond: np.ndarray
    dt: float


class EquationTerms(NamedTuple):
    """The terms of the equations at some unknowns.

    Attributes:
        values: The `VALUE` records.
        curves: (slots, 5), see `curves`.
        flows: (edges, 3), each for a transmissibility of 1, and its derivatives in the two heads.
    """

    values: np.ndarray
    curves: np.ndarray
    flows: np.ndarray

    def copy(self) -> "EquationTerms":
        """Terms that a kernel may change."""
        # NumPy copies records with padding field by field.
        values = np.frombuffer(bytearray(self.values.tobytes()), VALUE)
        return EquationTerms(values, self.curves.copy(), self.flows.copy())


class NodeEquation(NamedTuple):
    """(stored + pond − both at the start)/dt + outflows + drainage + uptake + excess = load.

    The node's own part of the left side is nearly w(h) = a S + b κ + c Φ + d h, plus the pond and
    the rising part of the uptake. This primary variable is the saturation in dry soil, the
    conductivity in nearly saturated clay, the head just above a capillary fringe, and the Kirchhoff
    potential elsewhere (after Brenner and Cancès 2017).

    Attributes:
        residual: The left side less the right one.
        slope: dw/dh.
        shift: The d in w.
        stored: The water above θ_r that goes with the head.
        capacity: Its derivative.
        drained: The free drainage.
        uptake: The uptake by the roots.
        uptake_slope: The derivative of its rising part.
    """

    residual: float
    slope: float
    shift: float
    stored: float
    capacity: float
    drained: float
    uptake: float
    uptake_slope: float


@inlined
def node_equation(
    system: NodalSystem, tables: CurveTables, step: StepData, terms: EquationTerms, index: int
) -> NodeEquation:
    """Evaluate the equation of the node `index`."""
    node, value, load, curves = (
        system.nodes[index],
        terms.values[index],
        step.load[index],
        terms.curves,
    )
    stored = capacity = drained = conducting = uptake = uptake_slope = 0.0
    for number in range(node.start, node.stop):
        slot = system.slots[number]
        above = value.head - tables.entries[slot.soil]
        stored += slot.pores * curves[number, SATURATION] + slot.elastic * max(above, 0.0)
        capacity += slot.pores * curves[number, CAPACITY] + slot.elastic * (above >= 0)
        drained += slot.drainage * curves[number, KAPPA]
        conducting += (slot.descent + slot.drainage) * curves[number, DKAPPA]
        conducting += slot.conductance * curves[number, KAPPA]
    if load.uptake > 0:
        factor, _, rising = stress_at(
            tables.stress, value.head, stored / node.pores, capacity / node.pores
        )
        uptake, uptake_slope = load.uptake * factor, load.uptake * rising
    shift, rate = max(value.diagonal - conducting, 0.0) + value.leak_slope, 1 / step.dt
    slope = (capacity + node.pond_area * (value.head >= 0)) * rate + conducting + shift
    ponded = node.pond_area * max(value.head, 0.0) - step.pond[index]
    residual = (stored - step.water[index] + ponded) * rate + value.outflow
    residual += drained + value.leak + uptake + value.excess - load.total
    return NodeEquation(
        residual, slope + uptake_slope, shift, stored, capacity, drained, uptake, uptake_slope
    )
