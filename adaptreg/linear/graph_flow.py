"""A flow of little energy through a weighted graph, from given supplies to the ground.

Nodes are merged along their strong edges, level by level. The flow is found by a direct solve on
the coarsest graph. On the way back, each edge takes its share of the flow between two groups, and
a tree inside each group carries what is then left. So the balances are exact whatever the weights,
and the work is linear in the edges.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap
from petsc4py import PETSc

from adaptreg.common.halo import fetch, global_offset
from adaptreg.common.jit import kernel
from adaptreg.common.mpi import accumulate, global_max, global_sum, with_ghosts
from adaptreg.linear.direct import DirectSolver
from adaptreg.linear.matrices import coo_matrix

# A node pairs up only along an edge with this share of its strongest one's conductance.
_STRONG = 0.3
# The coarsest graph has about this many times the square root of the number of nodes.
_COARSEST = 10.0


class _Aggregation(NamedTuple):
    """How a graph with edges `ends` (edges, 2) becomes a smaller one.

    Attributes:
        groups: (nodes,), the node that each becomes.
        links: (nodes − groups, 2), the nodes that are not roots and the edge by which each
            joined its group, in that order.
        into: (edges,), the edge that each becomes, or -1.
        shares: (edges,), its signed share of that one's flow.
    """

    ends: np.ndarray
    groups: np.ndarray
    links: np.ndarray
    into: np.ndarray
    shares: np.ndarray


class GraphFlow:
    """The flows of one graph, of which each rank holds some edges. All methods are collective.

    Args:
        comm: The ranks.
        index_map: The nodes. Flow passes freely between a node and its ghosts.
        ends: (edges, 2), local nodes. Edges may repeat.
        conductances: (edges,), positive. The energy is the sum of flow² / conductance.
        grounded: Owned nodes that take up any flow, at least one in each connected component.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        index_map: IndexMap,
        ends: np.ndarray,
        conductances: np.ndarray,
        grounded: np.ndarray,
    ) -> None:
        self._comm, self._index_map = comm, index_map
        size, owned = index_map.size_local + index_map.num_ghosts, index_map.size_local
        strengths = _strengths(ends, conductances, size)
        self._used = used = np.flatnonzero(strengths).astype(np.int32)
        numbers = np.cumsum(strengths > 0, dtype=np.int32) - 1
        groups, count, self._aggregations = np.arange(len(used), dtype=np.int32), len(used), []
        if count < size:
            ends = numbers[ends]
        last_groups, links = groups, np.zeros((0, 2), dtype=np.int32)
        coarsest_size = _COARSEST * count / max(global_sum(comm, count), 1) ** 0.5
        while True:
            merged, conductances, into, shares = _coarsen_edges(
                ends, conductances, last_groups, count
            )
            # Without links, as on the largest graph, its edges' ends are not needed again.
            kept = ends if len(links) else ends[:0].copy()
            self._aggregations.append(_Aggregation(kept, last_groups, links, into, shares))
            ends = merged
            if count <= coarsest_size or not len(ends):
                break
            last_groups, links = _aggregate(ends, conductances, count)
            groups, count = last_groups[groups], count - len(links)
        self._groups, self._count, self._coarse = groups, count, (ends, conductances)
        first = global_offset(comm, count)
        global_groups = np.zeros(size)
        global_groups[used] = groups + first
        self._ghosts, self._grounded = used[used >= owned], grounded[strengths[grounded] > 0]
        outer = np.concatenate([self._ghosts, self._grounded])
        owners = with_ghosts(index_map, global_groups[:owned])[self._ghosts].astype(np.int64)
        # Edges to a ghost's owner and to the ground, which is -1, are never merged.
        self._outer = groups[numbers[outer]], owners, strengths[outer]
        self._outer_nodes = outer
        starts = np.concatenate([ends[:, 0], self._outer[0]]) + first
        stops = np.concatenate([ends[:, 1] + first, owners, np.full(len(self._grounded), -1)])
        weights = np.concatenate([conductances, strengths[outer]])
        self._matrix = _laplacian(comm, count, starts, stops, weights)
        self._solver = DirectSolver(self._matrix)

    def solve(self, supplies: np.ndarray) -> np.ndarray:
        """The flow along each edge, whose net outflows are the sums of the local `supplies`."""
        (ends, conductances), (inner, owners, strengths) = self._coarse, self._outer
        flows, outer = np.zeros(len(ends)), np.zeros(len(inner))
        left, scale = supplies, None
        # Iterative refinement removes the round-off of a high contrast.
        for _ in range(4):
            imbalance = np.bincount(self._groups, left[self._used], minlength=self._count)
            imbalance = imbalance - _outflows(ends, flows, self._count)
            size = global_max(self._comm, np.abs(imbalance))
            scale = scale or size
            if size <= 1e-13 * scale:
                break
            potentials = self._solver.solve(imbalance)
            outer_potentials = np.append(
                fetch(self._comm, potentials, owners), np.zeros(len(self._grounded))
            )
            flows += conductances * (potentials[ends[:, 0]] - potentials[ends[:, 1]])
            outer += strengths * (potentials[inner] - outer_potentials)
            scale = max(scale, global_max(self._comm, np.abs(flows)))
            left = self._moved(supplies, outer)
        by_level = [left[self._used]]
        for aggregation in self._aggregations[:-1]:
            by_level.append(np.bincount(aggregation.groups, by_level[-1]).astype(float))
        for aggregation in reversed(self._aggregations):
            flows = _prolong_flows(aggregation, flows, by_level.pop())
        return flows

    def destroy(self) -> None:
        """Free the coarsest graph's factors."""
        self._solver.destroy()
        self._matrix.destroy()

    def _moved(self, supplies: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """The supplies after the `outer` flows have left for the ground and the ghosts' owners."""
        left, owned = supplies.copy(), self._index_map.size_local
        left[self._outer_nodes] -= outer
        if self._comm.size > 1:
            arriving = accumulate(self._index_map, self._ghosts, outer[: len(self._ghosts)])
            left[:owned] += arriving[:owned]
        return left


def _laplacian(
    comm: MPI.Comm, owned: int, starts: np.ndarray, stops: np.ndarray, weights: np.ndarray
) -> PETSc.Mat:
    """The weighted graph Laplacian. An edge that stops at -1 leads to the ground."""
    rows = np.concatenate([starts, stops, starts, stops])
    columns = np.concatenate([starts, stops, stops, starts])
    matrix = coo_matrix(comm, (owned, None), rows, columns)
    matrix.setValuesCOO(np.concatenate([weights, weights, -weights, -weights]))
    return matrix


@kernel
def _strengths(ends: np.ndarray, conductances: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros(count)
    for e in range(len(conductances)):
        sums[ends[e, 0]] += conductances[e]
        sums[ends[e, 1]] += conductances[e]
    return sums


@kernel
def _outflows(ends: np.ndarray, flows: np.ndarray, count: int) -> np.ndarray:
    net = np.zeros(count)
    for e in range(len(flows)):
        net[ends[e, 0]] += flows[e]
        net[ends[e, 1]] -= flows[e]
    return net


@kernel
def _prolong_flows(
    aggregation: _Aggregation, coarse: np.ndarray, supplies: np.ndarray
) -> np.ndarray:
    """The flows on the finer graph, from the `coarse` ones and the finer graph's `supplies`."""
    ends, _, links, into, shares = aggregation
    flows = np.zeros(len(into))
    for e in range(len(into)):
        if into[e] >= 0:
            flows[e] = shares[e] * coarse[into[e]]
    if len(links):
        net = _outflows(ends, flows, len(supplies))
        for k in range(len(links) - 1, -1, -1):
            node, e = links[k, 0], links[k, 1]
            left = supplies[node] - net[node]
            flows[e] = left if ends[e, 0] == node else -left
            net[ends[e, 0] + ends[e, 1] - node] -= left
    return flows


@kernel
def _sorted_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Counting sort of the `keys` that are not negative: each key's start, and their order."""
    starts = np.zeros(count + 2, dtype=np.int64)
    for key in keys:
        starts[key + 2] += key >= 0
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    order = np.empty(starts[-1], dtype=np.int32)
    for place in range(len(keys)):
        if keys[place] >= 0:
            order[starts[keys[place] + 1]] = place
            starts[keys[place] + 1] += 1
    return starts, order


@kernel
def _aggregate(
    ends: np.ndarray, conductances: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `groups` and `links` of an `_Aggregation`.

    Each node pairs with an ungrouped neighbour, or else joins the group of its strongest neighbour.
    """
    tips = ends.ravel()
    starts, order = _sorted_by(tips, count)
    groups, links = np.full(count, -1, dtype=np.int32), np.empty((count, 2), dtype=np.int32)
    found = linked = 0
    for node in range(count):
        if groups[node] >= 0:
            continue
        strongest = single = -1
        for k in range(starts[node], starts[node + 1]):
            tip = order[k]
            if strongest < 0 or conductances[tip >> 1] > conductances[strongest >> 1]:
                strongest = tip
            if groups[tips[tip ^ 1]] < 0 and (
                single < 0 or conductances[tip >> 1] > conductances[single >> 1]
            ):
                single = tip
        if single >= 0 and conductances[single >> 1] >= _STRONG * conductances[strongest >> 1]:
            strongest = single
        other = tips[strongest ^ 1] if strongest >= 0 else node
        if groups[other] < 0:
            groups[other], found = found, found + 1
        if other != node:
            groups[node], links[linked, 0], links[linked, 1] = groups[other], node, strongest >> 1
            linked += 1
    return groups, links[:linked].copy()


@kernel
def _coarsen_edges(
    ends: np.ndarray, conductances: np.ndarray, groups: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The edges between the `count` groups, their conductances, `into` and `shares`."""
    lows = np.empty(len(ends), dtype=np.int32)
    for e in range(len(ends)):
        a, b = groups[ends[e, 0]], groups[ends[e, 1]]
        lows[e] = min(a, b) if a != b else -1
    _, order = _sorted_by(lows, count)
    merged, sums = np.empty((len(order), 2), dtype=np.int32), np.empty(len(order))
    into, latest = np.full(len(ends), -1, dtype=np.int32), np.full(count, -1, dtype=np.int32)
    found = 0
    for e in order:
        high = groups[ends[e, 0]] + groups[ends[e, 1]] - lows[e]
        if latest[high] < 0 or merged[latest[high], 0] != lows[e]:
            merged[found, 0], merged[found, 1], latest[high] = lows[e], high, found
            sums[found], found = 0.0, found + 1
        into[e] = latest[high]
        sums[into[e]] += conductances[e]
    shares = np.zeros(len(ends))
    for e in range(len(ends)):
        if into[e] >= 0:
            sign = 1.0 if groups[ends[e, 0]] == lows[e] else -1.0
            shares[e] = sign * conductances[e] / sums[into[e]]
    return merged[:found].copy(), sums[:found].copy(), into, shares
