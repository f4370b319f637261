"""The sides on boundaries and interfaces: their angles, and whether they approximate a curve."""

from collections.abc import Iterable

import basix
import numpy as np

from adaptreg.common.mpi import accumulate, global_any, global_indices, global_sum, warn
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.simplex import CELL_TYPES, barycentric, quadrature

# Between these angles, in radians, a turn from one side to the next may be that of a curve.
_FLAT, _SHARP = 1e-4, 0.87
# Rounded coordinates may explain a turn below the first angle, and a chamfer one above the second.
_SLIGHT, _CHAMFER = 0.02, 0.7
# This many gentle turns look like a curve, even with flat vertices between them.
_MANY_TURNS = 8
# A surface looks curved if it turns gently at this many edges.
_BENDS_IN_3D = 6
# A centred curvature gives way to a one-sided one if it changes this many times as much.
_BIAS = 4.0
# Ratios of a side's length to both neighbours': above the first it may be straight, and above the
# second it is taken to be.
_DOUBTFUL, _LONG = 1.6, 3.0


def interfaces(cells: Cells, regions: Iterable[np.ndarray]) -> np.ndarray:
    """The sides inside the domain across which one of the `regions` ends. Collective."""
    is_end = np.zeros(cells.facets.shape, dtype=bool)
    for where in regions:
        is_end |= (accumulate(cells.facet_map, cells.facets[where]) == 1)[cells.facets]
    is_end.flat[cells.exterior] = False
    return np.flatnonzero(is_end)


def straight_sides(cells: Cells, sides: np.ndarray) -> np.ndarray:
    """Those of the `sides` that do not bulge."""
    if cells.mapping.degree == 1 or cells.dim == 1:
        return sides
    hats = barycentric(quadrature(cells.dim - 1, 5).points)
    offsets = (
        cells.mapping.positions(sides, hats, on_sides=True) - cells.side_vertices(sides)[:, :1]
    )
    normals = units(cells.normals(sides))[..., None]
    bulges = np.abs(offsets[..., : cells.dim] @ normals).max(axis=(1, 2))
    return sides[16 * bulges < _FLAT * cells.areas(sides) ** (1 / (cells.dim - 1))]


def looks_like_a_curve(cells: Cells, sides: np.ndarray) -> bool:
    """Whether the straight ones of these `sides` turn gently at many places. Collective."""
    sides = straight_sides(cells, sides)
    if cells.dim == 1 or not global_any(cells.comm, len(sides)):
        return False
    if cells.dim == 3:
        return _gentle_edges(cells, sides) >= _BENDS_IN_3D
    lines = _Polylines(cells, sides)
    is_flat = lines.is_smooth & (np.abs(lines.turns) <= _FLAT)
    onward = np.where(is_flat, lines.ahead, np.arange(len(is_flat)))
    for _ in range(len(onward).bit_length()):
        onward = onward[onward]
    if lines.has_left_turns(lines.ahead, 3, _SLIGHT, _SHARP):
        return True
    return lines.has_left_turns(onward[lines.ahead], _MANY_TURNS, _FLAT, _CHAMFER)


def curvatures(cells: Cells, sides: np.ndarray) -> np.ndarray:
    """(sides, 2), the curvature at both ends of each side, positive if it bulges to the right.

    Each is the curvature of a circle through three vertices. The smoothest stencil is chosen, as in
    ENO schemes, so that a line stays straight where an arc begins. Collective.
    """
    lines = _Polylines(cells, sides)
    ahead, reverse, turns, spans = lines.ahead, lines.reverse, lines.turns, lines.spans
    behind, lengths = reverse[ahead[reverse]], np.linalg.norm(spans, axis=1)
    is_turning = lines.is_smooth & (np.abs(turns) > _FLAT)
    # Fewer than three turns in a row are corners.
    is_inner = is_turning & is_turning[ahead] & is_turning[behind]
    is_corner = ~lines.is_smooth | (is_turning & ~(is_inner | is_inner[ahead] | is_inner[behind]))
    chords = np.linalg.norm(spans + spans[ahead], axis=1).clip(1e-300)
    at_end = np.where(is_corner, np.nan, is_turning * 2 * np.sin(turns) / chords)
    # A side is straight if it is the tangent of the arcs that it joins.
    misses = np.abs(np.sin(turns) - at_end[ahead] * lengths[ahead] / 2)
    is_tangent = (misses < 0.02 * np.abs(turns)) & (2 * lengths > lengths[ahead]) & ~is_corner
    ratios = lengths / np.maximum(lengths[ahead], lengths[behind])
    is_straight = (at_end == 0) | (ratios > _LONG) | is_tangent & (is_tangent | is_corner)[reverse]
    is_straight |= is_straight[reverse]
    at_end[is_straight | is_straight[ahead]] = np.nan
    at_start = -at_end[reverse]
    pairs = np.array([[at_start, at_end], [at_start, at_start], [at_end, at_end]])
    changes = np.abs(
        [(at_end - at_start) / _BIAS, at_start - at_start[behind], at_end - at_end[ahead]]
    )
    changes[np.isnan(pairs).any(axis=1)] = np.inf
    best = np.nan_to_num(changes, nan=1e300, posinf=np.inf).argmin(axis=0)
    found = np.nan_to_num(pairs[best, :, np.arange(len(best))])
    for place in lines.midpoints[(ratios > _DOUBTFUL) & found.any(axis=1)][:1]:
        warn(
            cells.comm,
            f"curved has bent the side at {describe_point(place)}, which is much longer than its "
            "neighbours. If it is straight, put a vertex in its middle, or give projections.",
        )
    return found[lines.ours]


def units(vectors: np.ndarray) -> np.ndarray:
    """The `vectors`, normalized along the last axis."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300)


class _Polylines:
    """The `sides` of all ranks in two dimensions, as edges, once in each direction. Collective.

    Attributes:
        ours: The edge of each of this rank's sides.
        ahead: The edge that follows each with the least turn.
        reverse: The same edge in the other direction.
        turns: The angle to the left at the end of each.
        is_smooth: Whether that turn is not sharp, and the least on the way back too.
    """

    def __init__(self, cells: Cells, sides: np.ndarray) -> None:
        adjacent, local_sides = cells.split(sides)
        vertices = global_indices(cells.mesh.topology.index_map(0))[cells.entities(0)[adjacent]]
        ours = vertices[np.arange(3) != local_sides[:, None]].reshape(-1, 2)
        ends, x = map(np.concatenate, map(cells.comm.allgather, (ours, cells.side_vertices(sides))))
        edges, first = np.unique(np.vstack([ends, ends[:, ::-1]]), axis=0, return_index=True)
        x, digits = np.vstack([x, x[:, ::-1]])[first, :, :2], np.array([edges.max() + 1, 1])
        self.spans, self.midpoints = x[:, 1] - x[:, 0], x.mean(axis=1)
        self.ours = np.searchsorted(edges @ digits, ours @ digits)
        self.reverse = np.searchsorted(edges @ digits, edges @ digits[::-1])
        starts, stops = np.searchsorted(edges[:, 0], [edges[:, 1], edges[:, 1] + 1])
        options = np.minimum(
            starts[:, None] + np.arange((stops - starts).max()), stops[:, None] - 1
        )
        directions = self.spans @ [1, 1j]
        turns = np.angle(directions[options] / directions[:, None])
        best = np.arange(len(edges)), np.abs(turns).argmin(axis=1)
        self.ahead, self.turns = options[best], turns[best]
        is_mutual = self.ahead[self.reverse[self.ahead]] == self.reverse
        self.is_smooth = is_mutual & (np.abs(self.turns) < _SHARP)

    def has_left_turns(self, following: np.ndarray, count: int, least: float, most: float) -> bool:
        """Whether `count` edges in a row end in a left turn between these angles."""
        is_turn = in_row = self.is_smooth & (self.turns > least) & (self.turns < most)
        for _ in range(count - 1):
            in_row = is_turn & in_row[following]
        return bool(in_row.any())


def _gentle_edges(cells: Cells, sides: np.ndarray) -> float:
    """The number of edges at which two of these faces meet at a gentle angle. Collective."""
    adjacent, local_sides = cells.split(sides)
    corners = np.array(basix.topology(CELL_TYPES[3])[1])
    local = np.array([np.flatnonzero((corners != i).all(axis=1)) for i in range(4)])[local_sides]
    x = cells.mesh.geometry.x[cells.nodes[adjacent[:, None, None], corners[local]]]
    outward = x[:, :, 0] - cells.side_vertices(sides).mean(axis=1, keepdims=True)
    tangents = units(x[:, :, 1] - x[:, :, 0])
    outward = units(outward - tangents * (outward * tangents).sum(axis=2, keepdims=True))
    edges = cells.entities(1)[adjacent[:, None], local]
    shares = np.where(np.isin(sides, cells.exterior), 1.0, 0.5)[:, None] + 0 * edges

    def sums(values: np.ndarray) -> np.ndarray:
        return accumulate(cells.mesh.topology.index_map(1), edges, shares * values)[edges]

    chords = np.linalg.norm([sums(outward[..., axis]) for axis in range(3)], axis=0)
    turns = 2 * np.arcsin((chords / 2).clip(0, 1))
    is_gentle = (sums(np.ones(1)) == 2) & (turns > _SLIGHT) & (turns < _CHAMFER)
    return global_sum(cells.comm, shares * is_gentle) / 2
