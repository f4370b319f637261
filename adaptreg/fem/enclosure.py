"""Enclose a tape on simplices, by interval and affine arithmetic. docs/data.md derives the rules.

On one simplex, each node has a row of numbers:

- its values lie between LOW and HIGH;
- they lie within BAND of the affine function with the values from CORNERS on at the corners;
- they lie within ROUGH of a *smooth* function. That is one in which no comparison changes, and
  each elementary function is analytic and grows moderately around the range of its argument.

The table t holds these rows. The functions below fill row k from the operands' rows a, b and c.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import for_each_chunk, kernel, subkernel
from adaptreg.fem.intervals import (
    max_curvature,
    max_slope,
    needs_positive,
    times,
    value,
    value_range,
)
from adaptreg.fem.tape import Op, Tape

LOW, HIGH, BAND, ROUGH, _ROUNDING, _CAUSE, CORNERS = range(7)
# A function is smooth on an interval if, at complex numbers within this share of its length, it
# moves by at most this many times its range, or its slope is at most this many times the real one.
_REACH, _MAX_GROWTH, _MAX_STEEPENING = 0.75, 40.0, 10.0
_EPSILON, _HUGE = 2.0**-52, 1e300


class Enclosure(NamedTuple):
    """The enclosures of some nodes of a tape on n simplices.

    Attributes:
        rows: (n, nodes asked for, CORNERS + corners), as the module's docstring describes.
        switch: (n,), the argument of a comparison that makes the last of those nodes rough, or −1.
        level: (n, CORNERS + corners), the row of that argument.
        edge: (n, 2), the corners of the edge whose bisection helps the most.
        has_rough: (n,), whether any node is rough.
    """

    rows: np.ndarray
    switch: np.ndarray
    level: np.ndarray
    edge: np.ndarray
    has_rough: np.ndarray


class Inputs(NamedTuple):
    """Where a tape is enclosed.

    Attributes:
        corners: (n, corners, variables), the variables at the corners of each simplex.
        parameters: (n, parameters).
        spreads: (variables + parameters,), how far each may also lie from those values.
    """

    corners: np.ndarray
    parameters: np.ndarray
    spreads: np.ndarray


def enclose(
    tape: Tape, inputs: Inputs, nodes: list[int], switch: np.ndarray | None = None, sign: int = 0
) -> Enclosure:
    """Enclose these `nodes`. With a `sign` of ±1, the node `switch` (n,) is assumed to have it."""
    (count, corners, _), numbers, wanted = inputs.corners.shape, tape.numbers(), np.array(nodes)
    switch = np.full(count, -1) if switch is None else switch
    rows = np.empty((count, len(nodes), CORNERS + corners))
    level = np.empty((count, CORNERS + corners))
    found = Enclosure(
        rows, np.empty(count, int), level, np.empty((count, 2), int), np.zeros(count, bool)
    )

    def work(chunk: slice) -> None:
        some = Inputs(*map(np.ascontiguousarray, (inputs[0][chunk], inputs[1][chunk], inputs[2])))
        out = Enclosure(*(array[chunk] for array in found))
        _enclose(tape.operations, numbers, some, wanted, switch[chunk], sign, out)

    for_each_chunk(work, count)
    return found


@kernel
def _enclose(
    operations: np.ndarray,
    numbers: np.ndarray,
    inputs: Inputs,
    nodes: np.ndarray,
    switch: np.ndarray,
    sign: int,
    out: Enclosure,
) -> None:
    (count, corners, variables), root = inputs.corners.shape, nodes[-1]
    t = np.zeros((len(operations), CORNERS + corners))
    directions = np.zeros((len(operations), corners * corners))
    # Nodes that are the same on all simplices are done once. The last entry stands for no operand.
    is_fixed = np.append(np.zeros(len(operations), np.bool_), True)
    for n in range(count):
        for k in range(len(operations)):
            if is_fixed[k]:
                continue
            op, a, b, c = operations[k, 0], operations[k, 1], operations[k, 2], operations[k, 3]
            t[k, ROUGH], t[k, _ROUNDING], t[k, _CAUSE] = 0.0, 0.0, -1.0
            if op == Op.PARAMETER:
                middle, spread = inputs.parameters[n, a], inputs.spreads[variables + a]
                _constant(t, k, middle - spread, middle + spread)
            elif op == Op.VARIABLE:
                t[k, LOW], t[k, HIGH], t[k, BAND] = -np.inf, np.inf, inputs.spreads[a]
                for i in range(corners):
                    t[k, CORNERS + i] = inputs.corners[n, i, a]
            else:
                _operate(t, k, op, a, b, c, numbers[k], sign * (a == switch[n]))
                is_fixed[k] = is_fixed[a] and is_fixed[b] and is_fixed[c]
            _tighten(t, k)
            out.has_rough[n] |= t[k, ROUGH] > 0
        for i in range(len(nodes)):
            _copy(t, nodes[i], out.rows[n], i)
        _choose_cut(operations, t, root, directions, out, n)


@subkernel
def _operate(t: np.ndarray, k: int, op: int, a: int, b: int, c: int, q: float, sign: int) -> None:
    if op == Op.NUMBER:
        _constant(t, k, q, q)
    elif op == Op.ADD:
        _add(t, k, a, b)
    elif op == Op.MULTIPLY:
        _multiply(t, k, a, b)
    elif op == Op.STEP or op == Op.KINK:
        _step(t, k, a, q, sign)
    elif op == Op.SELECT or op == Op.MAXIMUM:
        _select(t, k, a, b, c, op == Op.MAXIMUM, q)
    elif op == Op.POWER and t[b, LOW] < t[b, HIGH]:
        _power_of_intervals(t, k, a, b)
    else:
        _function(t, k, op, t[b, LOW] if op == Op.POWER else q, a)


@subkernel
def _choose_cut(
    operations: np.ndarray, t: np.ndarray, root: int, directions: np.ndarray, out: Enclosure, n: int
) -> None:
    """Record where to cut simplex n, from the operation that makes the `root` rough."""
    cause, corners = int(t[root, _CAUSE]), t.shape[1] - CORNERS
    is_switch = cause >= 0 and operations[cause, 0] <= Op.KINK
    argument = operations[cause, 1] if cause >= 0 else root
    _copy(t, argument, out.level, n)
    for column in range(CORNERS, t.shape[1]):
        out.level[n, column] *= abs(t[argument, column]) > _tie(t, argument)
    out.switch[n], edge = argument if is_switch else -1, 1
    if t[root, ROUGH] > 0:
        edge = _steepest_edge(operations, t, argument, is_switch, directions)
    out.edge[n, 0], out.edge[n, 1] = divmod(edge, corners)


@subkernel
def _copy(source: np.ndarray, row: int, target: np.ndarray, target_row: int) -> None:
    for column in range(source.shape[1]):
        target[target_row, column] = source[row, column]


@subkernel
def _width(t: np.ndarray, k: int) -> float:
    return t[k, HIGH] - t[k, LOW]


@subkernel
def _size(t: np.ndarray, k: int) -> float:
    return max(abs(t[k, LOW]), abs(t[k, HIGH]))


@subkernel
def _affine_range(t: np.ndarray, k: int) -> tuple[float, float]:
    low = high = t[k, CORNERS]
    for column in range(CORNERS + 1, t.shape[1]):
        low, high = min(low, t[k, column]), max(high, t[k, column])
    return low, high


@subkernel
def _tie(t: np.ndarray, k: int) -> float:
    """How near 0 an affine function may be by round-off alone."""
    return 4 * t[k, _ROUNDING] if t[k, BAND] == 0 else 0.0


@subkernel
def _constant(t: np.ndarray, k: int, low: float, high: float) -> None:
    """Give a node this range, and the constant in its middle as the affine function."""
    is_finite = np.isfinite(high - low)
    t[k, LOW], t[k, HIGH], t[k, BAND] = low, high, (high - low) / 2 if is_finite else np.inf
    for column in range(CORNERS, t.shape[1]):
        t[k, column] = low + (high - low) / 2 if is_finite else 0.0


@subkernel
def _tighten(t: np.ndarray, k: int) -> None:
    """Tighten the interval, the affine form and the roughness of node k by each other."""
    least, most = _affine_range(t, k)
    band = t[k, BAND] if np.isfinite(t[k, BAND] + most - least) else np.inf
    # What has overflowed is still known to be large.
    low = -np.inf if np.isnan(t[k, LOW]) else min(t[k, LOW], _HUGE)
    high = np.inf if np.isnan(t[k, HIGH]) else max(t[k, HIGH], -_HUGE)
    if band < np.inf:
        low, high = min(max(low, least - band), high), max(min(high, most + band), low)
    t[k, LOW], t[k, HIGH] = low, high
    if band == np.inf or (band > 0 and 2 * band >= high - low):
        _constant(t, k, low, high)
    t[k, _ROUNDING] += _EPSILON * _size(t, k)
    if t[k, BAND] == 0:
        t[k, ROUGH], t[k, _CAUSE] = 0.0, -1.0
    elif not t[k, ROUGH] < (high - low) / 2:
        t[k, ROUGH] = (high - low) / 2


@subkernel
def _add(t: np.ndarray, k: int, a: int, b: int) -> None:
    for column in range(t.shape[1]):
        t[k, column] = t[a, column] + t[b, column]
    t[k, _CAUSE] = t[a, _CAUSE] if t[a, ROUGH] >= t[b, ROUGH] else t[b, _CAUSE]


@subkernel
def _multiply(t: np.ndarray, k: int, a: int, b: int) -> None:
    first, second = times(t[a, LOW], t[b, LOW]), times(t[a, HIGH], t[b, HIGH])
    third, fourth = times(t[a, LOW], t[b, HIGH]), times(t[a, HIGH], t[b, LOW])
    t[k, LOW], t[k, HIGH] = min(first, second, third, fourth), max(first, second, third, fourth)
    (a0, a1), (b0, b1) = _affine_range(t, a), _affine_range(t, b)
    mid_a, mid_b, band_a, band_b = (a0 + a1) / 2, (b0 + b1) / 2, t[a, BAND], t[b, BAND]
    for column in range(CORNERS, t.shape[1]):
        t[k, column] = mid_a * t[b, column] + mid_b * (t[a, column] - mid_a)
    t[k, BAND] = times(abs(mid_a), band_b) + times(abs(mid_b), band_a)
    t[k, BAND] += times((a1 - a0) / 2 + band_a, (b1 - b0) / 2 + band_b)
    size_a, size_b = _size(t, a), _size(t, b)
    by_a, by_b = times(size_b + t[b, ROUGH], t[a, ROUGH]), times(size_a, t[b, ROUGH])
    t[k, ROUGH] = by_a + by_b
    # Of two infinite terms, the cause is the factor that is infinite itself.
    t[k, _CAUSE] = t[a, _CAUSE] if by_a >= by_b and size_b < np.inf else t[b, _CAUSE]
    t[k, _ROUNDING] = times(size_a, t[b, _ROUNDING]) + times(size_b, t[a, _ROUNDING])


@subkernel
def _step(t: np.ndarray, k: int, a: int, if_equal: float, sign: int) -> None:
    tie = _tie(t, a)
    if sign:
        low = high = 1.0 * (sign > 0)
    elif _size(t, a) <= tie:
        low = high = if_equal
    else:
        low, high = 1.0 * (t[a, LOW] >= -tie), 1.0 * (t[a, HIGH] > tie)
        # A smooth function is 0 on a surface at most, but a rough one may stay there.
        if t[a, ROUGH] > 0:
            low, high = if_equal if t[a, LOW] == 0 else low, if_equal if t[a, HIGH] == 0 else high
    _constant(t, k, low, high)
    t[k, ROUGH], t[k, _CAUSE] = np.inf, t[a, _CAUSE] if t[a, ROUGH] >= 0.01 * _width(t, a) else k


@subkernel
def _select(t: np.ndarray, k: int, a: int, b: int, c: int, is_maximum: bool, floor: float) -> None:
    if t[a, LOW] == t[a, HIGH]:
        _copy(t, b if t[a, LOW] else c, t, k)
        return
    low = max(t[b, LOW], t[c, LOW], floor) if is_maximum else min(t[b, LOW], t[c, LOW])
    _constant(t, k, low, max(t[b, HIGH], t[c, HIGH]))
    t[k, ROUGH], t[k, _CAUSE] = np.inf, t[a, _CAUSE]


@subkernel
def _power_of_intervals(t: np.ndarray, k: int, a: int, b: int) -> None:
    a0, a1 = max(t[a, LOW], 0.0), _size(t, a)
    values = a0 ** t[b, LOW], a0 ** t[b, HIGH], a1 ** t[b, LOW], a1 ** t[b, HIGH]
    _constant(t, k, -max(values) if t[a, LOW] < 0 else min(values), max(values))
    t[k, ROUGH] = np.inf


@subkernel
def _function(t: np.ndarray, k: int, op: int, q: float, a: int) -> None:
    low, high, rough = t[a, LOW], t[a, HIGH], t[a, ROUGH]
    if needs_positive(op, q):
        low, high = max(low, 0.0), max(high, 0.0)
    at_low = value(op, q, low)
    if low == high:
        _constant(t, k, at_low, at_low)
        return
    at_high = value(op, q, high)
    t[k, LOW], t[k, HIGH] = value_range(op, q, low, high, at_low, at_high)
    secant, curvature = (
        (at_high - at_low) / (high - low),
        max_curvature(op, q, low, high, _size(t, k)),
    )
    for column in range(CORNERS, t.shape[1]):
        t[k, column] = at_low + secant * (t[a, column] - low)
    t[k, BAND] = abs(secant) * t[a, BAND] + curvature * (high - low) ** 2 / 8
    if op == Op.POWER and q == 2:
        # A parabola lies below its secant.
        t[k, BAND] -= (high - low) ** 2 / 8
        for column in range(CORNERS, t.shape[1]):
            t[k, column] -= (high - low) ** 2 / 8
    reach = _REACH * (high - low)
    slope, real = max_slope(op, q, low, high, reach), max_slope(op, q, low, high, 0.0)
    t[k, ROUGH], t[k, _CAUSE] = times(rough, slope), t[a, _CAUSE]
    is_smooth = slope * reach <= _MAX_GROWTH * _width(t, k) or slope <= _MAX_STEEPENING * real
    if not (is_smooth and slope < np.inf):
        t[k, ROUGH], t[k, _CAUSE] = np.inf, t[a, _CAUSE] if rough >= 0.1 * _width(t, a) else k


@subkernel
def _steepest_edge(
    operations: np.ndarray, t: np.ndarray, node: int, by_band: bool, directions: np.ndarray
) -> int:
    """The edge along which a node varies the most, or is the farthest from affine.

    The edge from corner i to corner j has the number i × corners + j.
    """
    corners, edges = t.shape[1] - CORNERS, directions.shape[1]
    for k in range(node + 1):
        is_affine, largest = t[k, BAND] == 0 or operations[k, 0] <= Op.PARAMETER, 0.0
        for edge in range(edges):
            change = t[k, CORNERS + edge // corners] - t[k, CORNERS + edge % corners]
            directions[k, edge] = abs(change) * is_affine
        for i in range(1, 1 if is_affine else 4):
            weight = min(_influence(operations, t, k, i, by_band), 1e300)
            for edge in range(edges if weight else 0):
                directions[k, edge] += weight * directions[operations[k, i], edge]
        for edge in range(edges):
            largest = max(largest, directions[k, edge])
        for edge in range(edges if largest else 0):
            directions[k, edge] /= largest
    best = 1
    for edge in range(edges):
        best = edge if directions[node, edge] > directions[node, best] else best
    return best


@subkernel
def _influence(operations: np.ndarray, t: np.ndarray, k: int, i: int, by_band: bool) -> float:
    """How much of node k's width, or of its band, comes from its operand i."""
    op, a, first = operations[k, 0], operations[k, i], operations[k, 1]
    if a < 0:
        return 0.0
    if op == Op.SELECT or op == Op.MAXIMUM:
        return 1.0 if i == 1 else t[first, HIGH] if i == 2 else 1 - t[first, LOW]
    share = t[a, BAND] if by_band else _width(t, a)
    if op == Op.MULTIPLY:
        other = operations[k, 3 - i]
        return times(share, _size(t, other)) + times(_width(t, a), _width(t, other))
    return share if op == Op.ADD else 1.0
