"""Solve the patch problems, eight at a time.

Only the net fluxes through the facets are constrained, one balance for each cell. A flow along
the patch's spanning tree meets all balances, and each other facet closes one cycle around
which flux may circulate. The unknowns are these cycles and the facets' higher moments, so the
system is positive definite, and the divergence is exact however it is conditioned.

The workspace is one symmetric matrix with these rows: higher moments, cycles, load, net fluxes.
The higher moments follow the cells breadth first, which keeps their part within a narrow envelope.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel, subkernel
from adaptreg.common.simd import WIDTH, cursor, load, splat, store, workspace
from adaptreg.equilibration.cholesky import (
    eliminate,
    entry,
    row_start,
    substitute_back,
    substitute_forward,
)
from adaptreg.equilibration.patches import Patches
from adaptreg.equilibration.rt_basis import Sizes


class _Layout(NamedTuple):
    """The sizes that fit all patches of a batch, and the row of the load."""

    facets: int
    cycles: int
    higher: int
    load: int


@kernel
def solve_patches(sizes: Sizes, patches: Patches, blocks: np.ndarray, loads: np.ndarray) -> None:
    """Overwrite the `loads` of `Condensed` with each corner's facet coefficients.

    The first axis of `loads` counts problems, which share the `blocks` and so the factors.
    """
    table, count = patches.table, len(patches.table)
    most = _layout(sizes, table, 0, count)
    matrix = workspace(row_start(most.load + 2 + most.facets + sizes.per_facet))
    paths, scratch = workspace(most.facets * (most.cycles + 1)), workspace(most.facets + 1)
    rows = np.empty((3, sizes.dim * sizes.per_facet), dtype=np.int64)
    signs = np.empty(sizes.dim * sizes.per_facet)
    places, envelope = np.empty((WIDTH, most.facets), np.int64), np.empty(most.higher, np.int64)
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        layout = _layout(sizes, table, first, first + lanes)
        for i in range(row_start(layout.load + 1 + layout.facets)):
            store(matrix, i, splat(0.0))
        band = envelope[: layout.higher]
        _order_facets(sizes, patches, first, lanes, places, band)
        for number in range(len(loads)):
            given, is_first = loads[number], number == 0
            _clear_load(layout, paths, matrix)
            _trace_paths(sizes, patches, given, first, lanes, layout, paths)
            corners = blocks, given, is_first
            _assemble(sizes, patches, corners, first, lanes, layout, places, rows, signs, matrix)
            _restrict_to_cycles(layout, paths, 0 if is_first else layout.cycles, scratch, matrix)
            if is_first:
                eliminate(matrix, band, layout.load, layout.load, layout.load + 1)
            else:
                substitute_forward(matrix, band, layout.load)
            substitute_back(matrix, band, layout.load, row_start(layout.load))
            _net_fluxes(layout, paths, matrix, scratch)
            _scatter_solution(sizes, patches, first, lanes, layout, places, matrix, scratch, given)


@subkernel
def _clear_load(layout: _Layout, paths: np.ndarray, matrix: np.ndarray) -> None:
    for i in range(layout.facets * (layout.cycles + 1)):
        store(paths, i, splat(0.0))
    for k in range(layout.load + 1 + layout.facets):
        store(matrix, entry(layout.load, k), splat(0.0))


@subkernel
def _layout(sizes: Sizes, table: np.ndarray, first: int, last: int) -> _Layout:
    facets = cycles = 0
    for patch in range(first, last):
        facets = max(facets, table[patch, 2])
        cycles = max(cycles, table[patch, 2] - table[patch, 3])
    higher = facets * (sizes.per_facet - 1)
    return _Layout(facets, cycles, higher, higher + cycles)


@subkernel
def _trace_paths(
    sizes: Sizes,
    patches: Patches,
    loads: np.ndarray,
    first: int,
    lanes: int,
    layout: _Layout,
    paths: np.ndarray,
) -> None:
    """`paths` (facets × (cycles + 1)) gets the net fluxes of each cycle, then of the tree."""
    corners, corner_sides, table = patches
    width, outflow = layout.cycles + 1, loads.shape[2] - 1
    for lane in range(lanes):
        patch = first + lane
        last, tree = table[patch, 0] + table[patch, 1] - 1, table[patch, 3]
        for cycle in range(table[patch, 2] - tree):
            paths[(tree + cycle) * width + cycle, lane] = 1.0
        for facet in range(tree - 1, -1, -1):
            i = last - (tree - 1 - facet)
            cell, vertex = corners[i] >> 2, corners[i] & 3
            paths[facet * width + width - 1, lane] = loads[cell, vertex, outflow]
            for side in range(sizes.dim):
                other, sign = abs(corner_sides[i, side]) - 1, np.sign(corner_sides[i, side])
                if other >= 0 and other != facet:
                    for k in range(width):
                        paths[facet * width + k, lane] -= sign * paths[other * width + k, lane]


@subkernel
def _order_facets(
    sizes: Sizes, patches: Patches, first: int, lanes: int, places: np.ndarray, envelope: np.ndarray
) -> None:
    """Fill `places` (lanes, facets) with each facet's first row, and the batch's `envelope`."""
    (_, corner_sides, table), higher = patches, sizes.per_facet - 1
    for row in range(len(envelope)):
        envelope[row] = row
    for lane in range(lanes):
        for facet in range(places.shape[1]):
            places[lane, facet] = -1
        start, count = table[first + lane, 0], 0
        for i in range(start, start + table[first + lane, 1]):
            low, high = len(envelope), -1
            for side in range(sizes.dim):
                facet = abs(corner_sides[i, side]) - 1
                if facet >= 0:
                    if places[lane, facet] < 0:
                        places[lane, facet], count = count, count + higher
                    low, high = min(low, places[lane, facet]), max(high, places[lane, facet])
            if high >= 0 and higher:
                envelope[high + higher - 1] = min(envelope[high + higher - 1], low)
    for row in range(len(envelope) - 2, -1, -1):
        envelope[row] = min(envelope[row], envelope[row + 1])


@subkernel
def _assemble(
    sizes: Sizes,
    patches: Patches,
    condensed: tuple,
    first: int,
    lanes: int,
    layout: _Layout,
    places: np.ndarray,
    rows: np.ndarray,
    signs: np.ndarray,
    matrix: np.ndarray,
) -> None:
    """Add the corners of a batch of patches to `matrix`.

    `condensed` holds the blocks, the loads, and whether to add the blocks as well as the loads.
    """
    (corners, corner_sides, table), (blocks, loads, with_blocks) = patches, condensed
    dim, per_facet, width = sizes.dim, sizes.per_facet, rows.shape[1]
    # For each free unknown of a corner: its row in the patch, where that begins, and in the cell.
    row, begin, local = cursor(rows, 0), cursor(rows, width), cursor(rows, 2 * width)
    sign, last = cursor(signs, 0), row_start(layout.load)
    for lane in range(lanes):
        start, out = table[first + lane, 0], cursor(matrix, lane)
        for i in range(start, start + table[first + lane, 1]):
            cell, vertex = corners[i] >> 2, corners[i] & 3
            corner_load = cursor(loads, (cell * (dim + 1) + vertex) * (width + 1))
            used = 0
            for side in range(dim):
                facet = abs(corner_sides[i, side]) - 1
                facing = 1.0 if corner_sides[i, side] > 0 else -1.0
                for k in range(per_facet if facet >= 0 else 0):
                    r = places[lane, facet] + k - 1 if k else layout.load + 1 + facet
                    c, b = (side + (side >= vertex)) * per_facet + k, row_start(r)
                    row[used], begin[used], local[used], sign[used] = r, b, c, facing
                    used += 1
                    out[WIDTH * (last + r if k else b + layout.load)] += (
                        facing * corner_load[side * per_facet + k]
                    )
                    block = cursor(blocks, cell * blocks.shape[1] + row_start(c))
                    for j in range(used if with_blocks else 0):
                        # Of the two places of a symmetric entry, the lower one comes later.
                        out[WIDTH * max(b + row[j], begin[j] + r)] += (
                            facing * sign[j] * block[local[j]]
                        )


@subkernel
def _restrict_to_cycles(
    layout: _Layout, paths: np.ndarray, first: int, scratch: np.ndarray, matrix: np.ndarray
) -> None:
    """Fill the rows of the cycles from the `first` on, and move the tree's flux into the load."""
    facets, cycles, higher, last = layout
    width, net = cycles + 1, last + 1
    for path in range(first, width):
        row, is_load = row_start(higher + path), path == cycles
        sign = splat(-1.0 if is_load else 1.0)
        for f in range(facets):
            store(scratch, f, load(matrix, entry(net + f, last)) if is_load else splat(0.0))
        for f in range(facets):
            share, source = sign * load(paths, f * width + path), row_start(net + f)
            for k in range(higher):
                store(matrix, row + k, load(matrix, row + k) + share * load(matrix, source + k))
            for g in range(facets):
                store(scratch, g, load(scratch, g) + share * load(matrix, entry(net + f, net + g)))
        for cycle in range(min(path + 1, cycles)):
            value = splat(0.0)
            for f in range(facets):
                value += load(scratch, f) * load(paths, f * width + cycle)
            store(matrix, row + higher + cycle, value)


@subkernel
def _net_fluxes(layout: _Layout, paths: np.ndarray, matrix: np.ndarray, net: np.ndarray) -> None:
    """Fill `net` with each facet's net flux: the tree's flow plus that of the solved cycles."""
    width, strengths = layout.cycles + 1, row_start(layout.load) + layout.higher
    for f in range(layout.facets):
        value = load(paths, f * width + layout.cycles)
        for cycle in range(layout.cycles):
            value += load(paths, f * width + cycle) * load(matrix, strengths + cycle)
        store(net, f, value)


@subkernel
def _scatter_solution(
    sizes: Sizes,
    patches: Patches,
    first: int,
    lanes: int,
    layout: _Layout,
    places: np.ndarray,
    matrix: np.ndarray,
    net: np.ndarray,
    loads: np.ndarray,
) -> None:
    corners, corner_sides, table = patches
    per_facet, solution = sizes.per_facet, row_start(layout.load)
    for lane in range(lanes):
        start, moments = table[first + lane, 0], cursor(matrix, solution * WIDTH + lane)
        for i in range(start, start + table[first + lane, 1]):
            cell, vertex = corners[i] >> 2, corners[i] & 3
            corner_load = cursor(loads, (cell * loads.shape[1] + vertex) * loads.shape[2])
            for side in range(sizes.dim):
                # A Neumann side has the sign 0, and reads any facet.
                facet = max(abs(corner_sides[i, side]) - 1, 0)
                sign = float(np.sign(corner_sides[i, side]))
                corner_load[side * per_facet] = sign * net[facet, lane]
                place = max(places[lane, facet], 0)
                for k in range(1, per_facet):
                    corner_load[side * per_facet + k] = sign * moments[WIDTH * (place + k - 1)]
