"""The curves at the nodes, the flows along the edges, and the variable that Newton's method uses.

docs/richards.md derives the scheme.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel, subkernel
from adaptreg.problems.richards.soil_tables import (
    DRIEST,
    WETTEST,
    CurveTables,
    head_with,
    look_up,
    max_drying,
)

SATURATION, CAPACITY, KAPPA, DKAPPA, POTENTIAL = range(5)
"""The columns of the curves: S, dS/dh, κ, dκ/dh and Φ."""

# A κ this near to 1 counts as 1. Unsaturated clay would pass on no pressure, however wet it is.
_SATURATED = 1e-8


class Slots(NamedTuple):
    """The soils that meet at each node. Node i has the slots `starts[i]` to `starts[i + 1]`."""

    starts: np.ndarray
    soils: np.ndarray


class Edges(NamedTuple):
    """The pairs of slots of one soil between which water flows.

    Attributes:
        slots: (edges, 2).
        nodes: (edges, 2).
        drops: (edges,), how far the first end lies above the second.
        obtuse: (edges,), whether the transmissibility is negative.
    """

    slots: np.ndarray
    nodes: np.ndarray
    drops: np.ndarray
    obtuse: np.ndarray


@kernel
def curves_at(tables: CurveTables, slots: Slots, heads: np.ndarray) -> np.ndarray:
    """The curves (slots, 5)."""
    curves = np.empty((len(slots.soils), 5))
    for node in range(len(heads)):
        for slot in range(slots.starts[node], slots.starts[node + 1]):
            values = look_up(tables, slots.soils[slot], heads[node])
            for column in range(5):
                curves[slot, column] = values[column]
    return curves


@kernel
def flows_along(
    tables: CurveTables,
    slots: Slots,
    edges: Edges,
    heads: np.ndarray,
    curves: np.ndarray,
    frozen: bool,
) -> np.ndarray:
    """(3, edges): the flow for a transmissibility of 1, and its derivatives in the two heads.

    With `frozen`, the derivatives are those for a fixed conductivity.
    """
    flows = np.empty((3, len(edges.drops)))
    for edge in range(len(edges.drops)):
        drop = edges.drops[edge]
        fall = heads[edges.nodes[edge, 0]] - heads[edges.nodes[edge, 1]] + drop
        up, sign = (0, 1.0) if fall >= 0 else (1, -1.0)
        source, sink, fall = edges.slots[edge, up], edges.slots[edge, 1 - up], sign * fall
        head, soil, drop = heads[edges.nodes[edge, up]], slots.soils[source], sign * drop
        top = tables.tops[soil] + tables.floor * tables.entries[soil]
        unsaturated = min(curves[source, POTENTIAL], top) - curves[sink, POTENTIAL]
        if drop <= 0:
            flow, d_source, d_sink = _upward_flow(curves, source, sink, fall, -drop)
        elif unsaturated > 1e-9 * abs(curves[sink, POTENTIAL]):
            flow, d_source, d_sink = _wetting_flow(curves, source, sink, unsaturated, drop)
        else:
            flow, d_source, d_sink = _draining_flow(tables, soil, curves, source, sink, head, drop)
        resolved = abs(flow) > 1e-9 * abs(curves[sink, POTENTIAL])
        if edges.obtuse[edge] and resolved:
            flow, d_source, d_sink = _limited_flow(
                flow, d_source, d_sink, fall, curves[sink, KAPPA], curves[sink, DKAPPA]
            )
        if frozen:
            d_source = flow / fall if resolved and fall > 0 else -d_sink
            d_sink = -d_source
        flows[0, edge] = sign * flow
        flows[1 + up, edge], flows[2 - up, edge] = sign * d_source, sign * d_sink
    return flows


@subkernel
def _upward_flow(
    curves: np.ndarray, source: int, sink: int, fall: float, climb: float
) -> tuple[float, float, float]:
    """Level or upward flow: the `fall` in total head times the mean of κ between the heads."""
    wet, dry = curves[source, KAPPA], curves[sink, KAPPA]
    difference = curves[source, POTENTIAL] - curves[sink, POTENTIAL]
    if climb == 0:
        return difference, wet, -dry
    mean, share = min(max(difference / (fall + climb), dry), wet), climb / (fall + climb)
    return mean * fall, wet + share * (mean - wet), -dry - share * (mean - dry)


@subkernel
def _wetting_flow(
    curves: np.ndarray, source: int, sink: int, unsaturated: float, drop: float
) -> tuple[float, float, float]:
    """Down into drier soil: ΔΦ + κ drop at the source, less what makes κ the mean of both ends.

    That correction is damped so as to stay below the `unsaturated` part of ΔΦ.
    """
    wet, dry = curves[source, KAPPA], curves[sink, KAPPA]
    difference = curves[source, POTENTIAL] - curves[sink, POTENTIAL]
    central = drop * max(wet - dry, 0.0) / 2
    kept = unsaturated / (unsaturated + central)
    lost, weight = (1 - kept) ** 2, drop * kept**2 / 2
    d_source = (drop - weight) * curves[source, DKAPPA]
    d_source += wet * (1 - lost * (difference <= unsaturated))
    d_sink = weight * curves[sink, DKAPPA] - dry * (1 - lost)
    return difference + wet * drop - kept * central, d_source, d_sink


@subkernel
def _draining_flow(
    tables: CurveTables,
    soil: int,
    curves: np.ndarray,
    source: int,
    sink: int,
    head: float,
    drop: float,
) -> tuple[float, float, float]:
    """Down into wetter soil: linear in the sink's Φ, from κ drop at equal heads to 0 at rest."""
    kappa, dkappa = curves[source, KAPPA], curves[source, DKAPPA]
    potential = curves[source, POTENTIAL]
    _, _, resting, resting_slope, resting_potential = look_up(tables, soil, head + drop)
    if abs(resting_potential - potential) > 1e-7 * abs(potential):
        mean, mean_slope = (resting_potential - potential) / drop, (resting - kappa) / drop
    else:
        mean, mean_slope = (kappa + resting) / 2, (dkappa + resting_slope) / 2
    beta, difference = kappa / mean, resting_potential - curves[sink, POTENTIAL]
    d_source = (dkappa - beta * mean_slope) / mean * difference + beta * resting
    return beta * difference, d_source, -beta * curves[sink, KAPPA]


@subkernel
def _limited_flow(
    flow: float, d_source: float, d_sink: float, fall: float, kappa: float, dkappa: float
) -> tuple[float, float, float]:
    """A negative transmissibility draws on the sink, so a dry sink must stop the flow."""
    share = kappa * fall / flow
    if not 0 <= share < 1:
        return flow, d_source, d_sink
    weight, lost = 2 * (1 - share), share**2
    return (
        flow * share * (2 - share),
        weight * kappa + lost * d_source,
        weight * (dkappa * fall - kappa) + lost * d_sink,
    )


@kernel
def primary_variable(
    tables: CurveTables, slots: Slots, weights: np.ndarray, nodes: np.ndarray, heads: np.ndarray
) -> np.ndarray:
    """w at these `nodes`, for `heads` (nodes,).

    w sums S, κ, Φ, the head above the entry head and the head over a node's slots, with `weights`
    (slots, 5).
    """
    values = np.empty(len(nodes))
    for row in range(len(nodes)):
        values[row] = _primary_variable(tables, slots, weights, nodes[row], heads[row])[0]
    return values


@subkernel
def _primary_variable(
    tables: CurveTables, slots: Slots, weights: np.ndarray, node: int, head: float
) -> tuple[float, float]:
    value = slope = 0.0
    for slot in range(slots.starts[node], slots.starts[node + 1]):
        soil = slots.soils[slot]
        saturation, capacity, kappa, dkappa, potential = look_up(tables, soil, head)
        value += weights[slot, 0] * saturation + weights[slot, 1] * kappa
        value += weights[slot, 2] * potential + weights[slot, 4] * head
        slope += weights[slot, 0] * capacity + weights[slot, 1] * dkappa + weights[slot, 2] * kappa
        slope += weights[slot, 4]
        if head >= tables.entries[soil]:
            value += weights[slot, 3] * (head - tables.entries[soil])
            slope += weights[slot, 3]
    return value, slope


@kernel
def heads_after_change(
    tables: CurveTables,
    slots: Slots,
    weights: np.ndarray,
    heads: np.ndarray,
    slopes: np.ndarray,
    changes: np.ndarray,
) -> np.ndarray:
    """The heads at which w has changed by `changes`, as far as `max_drying` allows.

    `slopes` is dw/dh.
    """
    found = np.empty(len(heads))
    for node in range(len(heads)):
        head, change = heads[node], changes[node]
        guess, nearest, gravity = head + change / slopes[node], np.inf, 0.0
        last = slots.soils[slots.starts[node]]
        for slot in range(slots.starts[node], slots.starts[node + 1]):
            soil = slots.soils[slot]
            nearest = min(nearest, abs(head - tables.entries[soil]))
            gravity = gravity + weights[slot, 1]
            last = soil if tables.entries[soil] > tables.entries[last] else last
        top = tables.entries[last]
        if change == 0 or abs(guess - head) <= 1e-5 * nearest or min(head, guess) >= top:
            found[node] = guess if change else head
            continue
        target = _primary_variable(tables, slots, weights, node, head)[0] + change
        full, slope = _primary_variable(tables, slots, weights, node, top)
        if target >= full - _SATURATED * gravity:
            found[node] = top + (target - full) / slope if target > full and slope > 0 else top
            continue
        wet, dry = WETTEST, DRIEST
        if head < top:
            wet = dry = np.log((top - head) / tables.lengths[last])
        wet, dry = (wet, max_drying(tables, last, head)) if change < 0 else (WETTEST, dry)
        found[node] = _search(tables, slots, weights, node, last, (target, change, guess, wet, dry))
    return found


@subkernel
def _search(
    tables: CurveTables,
    slots: Slots,
    weights: np.ndarray,
    node: int,
    soil: int,
    task: tuple[float, float, float, float, float],
) -> float:
    """Newton's method for w = target, in the x of this soil and between `wet` and `dry`."""
    target, change, guess, wet, dry = task
    top, length = tables.entries[soil], tables.lengths[soil]
    suction = length * np.exp(dry)
    if change < 0 and _primary_variable(tables, slots, weights, node, top - suction)[0] >= target:
        return top - suction
    x = np.log((top - guess) / length) if guess < top else dry - 1
    for _ in range(80):
        if not wet < x < dry:
            # The bracket is hundreds wide, and the root is most often near its dry end.
            x = np.sinh((np.arcsinh(wet) + np.arcsinh(dry)) / 2)
        suction = length * np.exp(x)
        value, slope = _primary_variable(tables, slots, weights, node, top - suction)
        if abs(value - target) <= max(1e-7 * min(abs(change), abs(target)), 4e-16 * abs(target)):
            break
        wet, dry = (x, dry) if value > target else (wet, x)
        x += (value - target) / (slope * suction)
    return top - suction


@kernel
def heads_with_same_kappa(
    old: CurveTables, new: CurveTables, slots: Slots, heads: np.ndarray
) -> np.ndarray:
    """The heads at which each node's first soil has the κ in the `new` tables that it had."""
    found = heads.copy()
    for node in range(len(heads)):
        soil = slots.soils[slots.starts[node]]
        kappa = look_up(old, soil, heads[node])[2] - old.floor
        change = look_up(new, soil, heads[node])[2] - new.floor - kappa
        if kappa > 1e-9 and abs(change) > 1e-6 * kappa:
            found[node] = head_with(new, soil, 1, kappa)
    return found


@kernel
def heads_with(
    tables: CurveTables, slots: Slots, saturations: np.ndarray, heads: np.ndarray
) -> np.ndarray:
    """The `heads`, changed where they are far from the `saturations` of each node's first soil."""
    found = heads.copy()
    for node in range(len(heads)):
        soil, wanted = slots.soils[slots.starts[node]], saturations[slots.starts[node]]
        change = look_up(tables, soil, heads[node])[0] - wanted
        if 0 < wanted < 0.99 and abs(change) > 1e-3 * wanted:
            found[node] = head_with(tables, soil, 0, wanted)
    return found
