"""The flows along the edges. docs/soil_method.md describes them."""

import numpy as np

from adaptreg.common.jit import inlined, subkernel
from adaptreg.problems.richards.curves import DKAPPA, KAPPA, POTENTIAL
from adaptreg.problems.richards.nodal_system import EquationTerms, NodalSystem
from adaptreg.problems.richards.soil_tables import CurveTables, look_up


@inlined
def update_flows(system: NodalSystem, tables: CurveTables, terms: EquationTerms) -> None:
    """Recompute the flows at nodes whose head has changed, and this rank's part of their sums."""
    values, flows = terms.values, terms.flows
    for node in range(len(values)):
        values[node].outflow = values[node].diagonal = 0.0
    for index in range(len(system.edges)):
        edge = system.edges[index]
        first, second = values[edge.first], values[edge.second]
        if first.has_moved or second.has_moved:
            flows[index, 0], flows[index, 1], flows[index, 2] = _flow(system, tables, terms, index)
        first.outflow += edge.transmissibility * flows[index, 0]
        second.outflow -= edge.transmissibility * flows[index, 0]
        first.diagonal += edge.transmissibility * flows[index, 1]
        second.diagonal -= edge.transmissibility * flows[index, 2]
    for node in range(len(values)):
        values[node].has_moved = False


@inlined
def _flow(
    system: NodalSystem, tables: CurveTables, terms: EquationTerms, index: int
) -> tuple[float, float, float]:
    """The flow for a transmissibility of 1, and its derivatives in the two heads."""
    edge, curves = system.edges[index], terms.curves
    head, other = terms.values[edge.first].head, terms.values[edge.second].head
    source, sink, drop = edge.first_slot, edge.second_slot, edge.drop
    fall, soil = head - other + drop, system.slots[source].soil
    sign = -1.0 if fall < 0 else 1.0
    if sign < 0:
        source, sink, head, drop, fall = sink, source, other, -drop, -fall
    top = tables.tops[soil] + tables.floor * tables.entries[soil]
    unsaturated = min(curves[source, POTENTIAL], top) - curves[sink, POTENTIAL]
    if drop <= 0:
        flow, d_source, d_sink = _upward_flow(curves, source, sink, fall, -drop)
    elif unsaturated > 1e-9 * abs(curves[sink, POTENTIAL]):
        flow, d_source, d_sink = _wetting_flow(curves, source, sink, unsaturated, drop)
    else:
        flow, d_source, d_sink = _draining_flow(tables, soil, curves, source, sink, head, drop)
    resolved = abs(flow) > 1e-9 * abs(curves[sink, POTENTIAL])
    if edge.is_obtuse and resolved:
        flow, d_source, d_sink = _limited_flow(
            flow, d_source, d_sink, fall, curves[sink, KAPPA], curves[sink, DKAPPA]
        )
    if system.is_frozen:
        d_source = flow / fall if resolved and fall > 0 else -d_sink
        d_sink = -d_source
    return (-flow, -d_sink, -d_source) if sign < 0 else (flow, d_source, d_sink)


@inlined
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


@inlined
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


@inlined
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
    """Limit the flow by the sink's κ, since a negative transmissibility takes water from there."""
    share = kappa * fall / flow
    if not 0 <= share < 1:
        return flow, d_source, d_sink
    weight, lost = 2 * (1 - share), share**2
    return (
        flow * share * (2 - share),
        weight * kappa + lost * d_source,
        weight * (dkappa * fall - kappa) + lost * d_sink,
    )
