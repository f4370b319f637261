"""Move a node along the graph of its primary variable w and its excess. See `NodeEquation`."""

import numpy as np

from adaptreg.common.jit import inlined, subkernel
from adaptreg.problems.richards.curves import CAPACITY, DKAPPA, KAPPA, POTENTIAL, SATURATION
from adaptreg.problems.richards.nodal_system import (
    EquationTerms,
    NodalSystem,
    NodeEquation,
    StepData,
)
from adaptreg.problems.richards.soil_tables import (
    DRIEST,
    WETTEST,
    CurveTables,
    look_up,
    max_drying,
    stress_at,
)

# A κ this near to 1 counts as 1. Unsaturated clay would pass on no pressure, however wet it is.
_SATURATED = 1e-8
# While the suction changes by less than this share, Newton's method in h inverts w.
_MODERATE, _NEWTON_STEPS = 0.3, 3
# Curves that change by less than this share follow their tangents, to its square.
_TANGENT = 1e-4


@inlined
def set_head(
    system: NodalSystem, tables: CurveTables, terms: EquationTerms, index: int, head: float
) -> None:
    """Give a node this head, and its curves there."""
    node, value, curves = system.nodes[index], terms.values[index], terms.curves
    value.head, value.has_moved = head, True
    for slot in range(node.start, node.stop):
        found = look_up(tables, system.slots[slot].soil, head)
        for column in range(5):
            curves[slot, column] = found[column]


@inlined
def move(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    index: int,
    equation: NodeEquation,
    change: float,
    is_nonlinear: bool,
) -> None:
    """Add `change` to a node's w + excess, and set its head and its excess accordingly.

    w(h) is inverted if `is_nonlinear`, and otherwise replaced by its tangent from the `equation`.
    """
    value, load, shift = terms.values[index], step.load[index], equation.shift
    head = value.head
    if load.upper < np.inf:
        total, bound = value.excess + change, load.upper
        to_upper, to_lower = equation.slope * (bound - head), equation.slope * (load.lower - head)
        if load.lower == bound:
            value.excess, value.is_active = total, True
            return
        if is_nonlinear:
            here = _primary(system, tables, step, terms, index, shift)[0]
            to_upper = _primary_at(system, tables, step, terms, index, shift, bound)[0] - here
            to_lower = _primary_at(system, tables, step, terms, index, shift, load.lower)[0] - here
        value.excess, value.is_active = total - to_upper, True
        if value.excess < 0:
            value.excess, bound = min(max(total - to_lower, -load.evaporation), 0.0), load.lower
            value.is_active = -load.evaporation < value.excess < 0
        change = total - value.excess
        _set_head(system, tables, terms, index, bound if value.is_active else head)
        if value.is_active:
            return
    if change == 0:
        return
    guess = head + change / equation.slope
    start = _primary(system, tables, step, terms, index, shift)[0]
    set_head(system, tables, terms, index, guess)
    if is_nonlinear and not _is_inverted(
        system, tables, step, terms, index, shift, head, start + change
    ):
        _search(system, tables, step, terms, index, shift, (head, guess, start, change))


@inlined
def _is_inverted(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    index: int,
    shift: float,
    old: float,
    target: float,
) -> bool:
    """Whether a few cheap steps from the node's head lead to w = `target`, near the `old` head."""
    node, value, curves = system.nodes[index], terms.values[index], terms.curves
    nearest, top = abs(old) if node.pond_area > 0 else np.inf, -np.inf
    for slot in range(node.start, node.stop):
        entry = tables.entries[system.slots[slot].soil]
        nearest, top = min(nearest, abs(old - entry)), max(top, entry)
    top = 0.0 if node.pond_area > 0 else top
    if abs(value.head - old) <= 1e-5 * nearest or min(old, value.head) >= top:
        return True
    for _ in range(_NEWTON_STEPS):
        found, slope = _primary(system, tables, step, terms, index, shift)
        change = (target - found) / slope
        if not abs(value.head + change - old) < _MODERATE * nearest:
            return False
        is_small = abs(change) <= _TANGENT * nearest
        for slot in range(node.start, node.stop):
            is_small &= abs(change) * curves[slot, CAPACITY] <= _TANGENT * curves[slot, SATURATION]
            is_small &= abs(change) * curves[slot, DKAPPA] <= _TANGENT * curves[slot, KAPPA]
        if is_small:
            value.head += change
            for slot in range(node.start, node.stop):
                curves[slot, POTENTIAL] += change * curves[slot, KAPPA]
                curves[slot, KAPPA] += change * curves[slot, DKAPPA]
                curves[slot, SATURATION] += change * curves[slot, CAPACITY]
            return True
        _set_head(system, tables, terms, index, value.head + change)
    return False


@subkernel
def _search(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    index: int,
    shift: float,
    task: tuple[float, float, float, float],
) -> None:
    """Invert w as far as `max_drying` allows, by Newton's method in x within a bracket.

    x is the logarithm of the relative suction, as in `soil_tables`.
    The `task` is the old head, a guess of the new one, the old w and its change.
    """
    (head, guess, start, change), node = task, system.nodes[index]
    target, soil, gravity = start + change, system.slots[node.start].soil, 0.0
    for number in range(node.start, node.stop):
        slot = system.slots[number]
        soil = slot.soil if tables.entries[slot.soil] > tables.entries[soil] else soil
        gravity += slot.descent + slot.drainage
    top, length = tables.entries[soil], tables.lengths[soil]
    # w is linear above the entry head, but for a kink where a pond begins.
    for kink in (0.0 if node.pond_area > 0 else top, top):
        full, slope = _primary_at(system, tables, step, terms, index, shift, kink)
        if target >= full - _SATURATED * gravity * (kink == top):
            if target > full and slope > 0:
                _set_head(system, tables, terms, index, kink + (target - full) / slope)
            return
    wet = dry = np.log((top - head) / length) if head < top else WETTEST
    if change < 0:
        dry = max_drying(tables, soil, head)
        limit = top - length * np.exp(dry)
        if _primary_at(system, tables, step, terms, index, shift, limit)[0] >= target:
            return
    else:
        wet, dry = WETTEST, dry if head < top else DRIEST
    x = np.log((top - guess) / length) if guess < top else dry - 1
    for _ in range(80):
        if not wet < x < dry:
            # The bracket is hundreds wide, and the root is most often near its dry end.
            x = np.sinh((np.arcsinh(wet) + np.arcsinh(dry)) / 2)
        suction = length * np.exp(x)
        value, slope = _primary_at(system, tables, step, terms, index, shift, top - suction)
        if abs(value - target) <= max(1e-7 * min(abs(change), abs(target)), 4e-16 * abs(target)):
            break
        wet, dry = (x, dry) if value > target else (wet, x)
        x += (value - target) / (slope * suction)


@inlined
def _primary(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    index: int,
    shift: float,
) -> tuple[float, float]:
    """w and dw/dh, at the node's head."""
    node, head, curves = system.nodes[index], terms.values[index].head, terms.curves
    stored, capacity = node.pond_area * max(head, 0.0), node.pond_area * (head >= 0)
    value, slope, uptake = shift * head, shift, step.load[index].uptake
    for number in range(node.start, node.stop):
        slot = system.slots[number]
        above, gravity = head - tables.entries[slot.soil], slot.descent + slot.drainage
        stored += slot.pores * curves[number, SATURATION] + slot.elastic * max(above, 0.0)
        capacity += slot.pores * curves[number, CAPACITY] + slot.elastic * (above >= 0)
        value += gravity * curves[number, KAPPA] + slot.conductance * curves[number, POTENTIAL]
        slope += gravity * curves[number, DKAPPA] + slot.conductance * curves[number, KAPPA]
    if uptake > 0:
        _, rising, rising_slope = stress_at(
            tables.stress, head, stored / node.pores, capacity / node.pores
        )
        value, slope = value + uptake * rising, slope + uptake * rising_slope
    rate = 1 / step.dt
    return value + stored * rate, slope + capacity * rate


@subkernel
def _primary_at(
    system: NodalSystem,
    tables: CurveTables,
    step: StepData,
    terms: EquationTerms,
    index: int,
    shift: float,
    head: float,
) -> tuple[float, float]:
    """Set the node's head, and return w and dw/dh there."""
    _set_head(system, tables, terms, index, head)
    return _primary(system, tables, step, terms, index, shift)


@subkernel
def _set_head(
    system: NodalSystem, tables: CurveTables, terms: EquationTerms, index: int, head: float
) -> None:
    """`set_head` for the rare cases, which are not worth a copy of its code."""
    set_head(system, tables, terms, index, head)
