"""Static condensation: reduce each cell to its facet unknowns, once for all its vertices.

The patch problem of vertex a minimizes ½ xᵀS x − gₐ·x over a cell's facet coefficients x, given
their net outflow. S is the Schur complement of the bubbles in the weighted mass matrix.
"""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import kernel, subkernel
from adaptreg.common.simd import WIDTH, cursor, load, splat, store, workspace
from adaptreg.equilibration.cholesky import eliminate, entry, row_start, substitute_back
from adaptreg.equilibration.rt_basis import Sizes, TargetOperator


class SortedGeometry(NamedTuple):
    """Sorted frames: `kinds` and `volumes` (n,), `jacobians` and `inverses` (n, dim, dim)."""

    kinds: np.ndarray
    volumes: np.ndarray
    jacobians: np.ndarray
    inverses: np.ndarray


class CellSamples(NamedTuple):
    """`values` (n, q, components), and `projectors` (permutations, modes, q) to sorted modes."""

    values: np.ndarray
    projectors: np.ndarray


class Condensed(NamedTuple):
    """The condensed cells: the input of the patch problems, and what `expand` needs afterwards.

    Attributes:
        blocks: (n, entries), the lower triangle of S.
        loads: (n, dim + 1, dim × per_facet + 1). For each vertex, gₐ on the facets that touch it
            and the wanted outflow. The patches overwrite gₐ with their solution.
        couplings: (n, facets × bubbles), minus the derivatives of the bubbles' coefficients in x.
        inner: (n, bubbles + divergence + 1), the bubbles' coefficients for x = 0, the
            divergence coefficients and the integral of the source.
    """

    blocks: np.ndarray
    loads: np.ndarray
    couplings: np.ndarray
    inner: np.ndarray

    @classmethod
    def empty(cls, sizes: Sizes, count: int) -> "Condensed":
        """Uninitialized arrays for `count` cells."""
        dim, bubbles, per_facet, facets, divergence = sizes
        return cls(
            np.empty((count, facets * (facets + 1) // 2)),
            np.empty((count, dim + 1, dim * per_facet + 1)),
            np.empty((count, facets * bubbles)),
            np.empty((count, bubbles + divergence + 1)),
        )

    def rows(self, some: slice) -> "Condensed":
        """A view of some cells."""
        return Condensed(*(array[some] for array in self))


@kernel
def condense(
    sizes: Sizes,
    masses: np.ndarray,
    operator: TargetOperator,
    geometry: SortedGeometry,
    weights: np.ndarray,
    flux: CellSamples,
    source: CellSamples,
    out: Condensed,
) -> None:
    """Fill `out` for the norm ‖W^-½ ·‖, with `weights` W of shape (n or 1, dim, dim)."""
    dim, count = sizes.dim, len(geometry.kinds)
    flux_entries = flux.projectors.shape[1] * dim
    modes = workspace(flux_entries + source.projectors.shape[1])
    targets = workspace(len(operator.starts) - 1)
    frame, metric = workspace(2 * dim * dim + 1), workspace(row_start(2 * dim))
    mass = workspace(masses.shape[1] + sizes.bubbles)
    loads = workspace(out.loads.shape[1] * out.loads.shape[2])
    full = np.zeros(0, dtype=np.int64)
    for first in range(0, count, WIDTH):
        lanes = min(WIDTH, count - first)
        _gather_frames(geometry, weights, first, lanes, frame, metric)
        _gather_modes(flux, geometry.kinds, first, lanes, modes, 0)
        _gather_modes(source, geometry.kinds, first, lanes, modes, flux_entries)
        _pull_back(dim, frame, flux_entries, modes, targets)
        _apply(operator, modes, targets)
        # The Schur complement of W is −JᵀW⁻¹J.
        eliminate(metric, full, dim, 2 * dim, 2 * dim)
        _weighted_mass(sizes, masses, frame, metric, mass)
        eliminate(mass, full, sizes.bubbles, sizes.bubbles + sizes.facets, _total(sizes))
        _vertex_loads(sizes, mass, targets, loads)
        _bubble_responses(sizes, mass, full, targets)
        _scatter(sizes, mass, targets, loads, first, lanes, out)


@kernel
def expand(sizes: Sizes, cells: Condensed, out: np.ndarray, defects: np.ndarray) -> None:
    """Add the patches' solutions to the coefficients `out` (n, total).

    `defects` (n, 2) gets the source's integral minus the outflow, and the sum of the absolute
    values of these terms.
    """
    dim, bubbles, per_facet, facets, divergence = sizes
    loads, couplings, inner = cells.loads, cells.couplings, cells.inner
    for c in range(len(out)):
        for a in range(dim + 1):
            for side in range(dim):
                start = bubbles + (side + (side >= a)) * per_facet
                for k in range(per_facet):
                    out[c, start + k] += loads[c, a, side * per_facet + k]
        for b in range(bubbles):
            value = inner[c, b]
            for f in range(facets):
                value -= couplings[c, f * bubbles + b] * out[c, bubbles + f]
            out[c, b] = value
        for k in range(divergence):
            out[c, bubbles + facets + k] = inner[c, bubbles + k]
        defect = inner[c, bubbles + divergence]
        size = abs(defect)
        for side in range(dim + 1):
            defect -= out[c, bubbles + side * per_facet]
            size += abs(out[c, bubbles + side * per_facet])
        defects[c, 0], defects[c, 1] = defect, size


@subkernel
def _total(sizes: Sizes) -> int:
    return sizes.bubbles + sizes.facets + sizes.divergence


@subkernel
def _gather_frames(
    geometry: SortedGeometry,
    weights: np.ndarray,
    first: int,
    lanes: int,
    frame: np.ndarray,
    metric: np.ndarray,
) -> None:
    """`frame` gets J⁻¹, |K| and 1/|K|. `metric` gets the symmetric [[W, J], [Jᵀ, 0]]."""
    _, volumes, jacobians, inverses = geometry
    dim = jacobians.shape[1]
    for i in range(row_start(2 * dim)):
        store(metric, i, splat(0.0))
    for lane in range(lanes):
        c = first + lane
        w = min(c, len(weights) - 1)
        frame[dim * dim, lane], frame[dim * dim + 1, lane] = volumes[c], 1 / volumes[c]
        for i in range(dim):
            for j in range(dim):
                frame[i * dim + j, lane] = inverses[c, i, j]
                metric[row_start(dim + j) + i, lane] = jacobians[c, i, j]
                metric[entry(i, j), lane] = weights[w, i, j]


@subkernel
def _gather_modes(
    samples: CellSamples, kinds: np.ndarray, first: int, lanes: int, modes: np.ndarray, start: int
) -> None:
    """Project the samples of a batch of cells onto sorted modes, into `modes` from `start` on."""
    values, projectors = samples
    (_, count, points), components = projectors.shape, values.shape[2]
    for lane in range(lanes):
        given = cursor(values, (first + lane) * points * components)
        out = cursor(modes, start * WIDTH + lane)
        for m in range(count):
            row = cursor(projectors, (kinds[first + lane] * count + m) * points)
            for i in range(components):
                value = 0.0
                for q in range(points):
                    value += row[q] * given[q * components + i]
                out[WIDTH * (m * components + i)] = value


@subkernel
def _pull_back(
    dim: int, frame: np.ndarray, flux_entries: int, modes: np.ndarray, scratch: np.ndarray
) -> None:
    """Turn the modes of τ and f into those of |K| J⁻¹τ and |K| f."""
    for start in range(0, flux_entries, dim):
        for i in range(dim):
            store(scratch, i, load(modes, start + i))
        for i in range(dim):
            value = splat(0.0)
            for j in range(dim):
                value += load(frame, i * dim + j) * load(scratch, j)
            store(modes, start + i, value)
    for m in range(len(modes)):
        store(modes, m, load(modes, m) * load(frame, dim * dim))


@subkernel
def _apply(operator: TargetOperator, modes: np.ndarray, targets: np.ndarray) -> None:
    starts, columns, values = operator
    for row in range(len(starts) - 1):
        value = splat(0.0)
        for k in range(starts[row], starts[row + 1]):
            value += splat(values[k]) * load(modes, columns[k])
        store(targets, row, value)


@subkernel
def _weighted_mass(
    sizes: Sizes, masses: np.ndarray, frame: np.ndarray, metric: np.ndarray, mass: np.ndarray
) -> None:
    """Combine the reference mass matrices with the entries of JᵀW⁻¹J / |K|."""
    dim = sizes.dim
    # The factors overwrite the top of the metric, which is no longer needed.
    for i in range(dim):
        for j in range(i + 1):
            factor = load(metric, entry(dim + i, dim + j)) * load(frame, dim * dim + 1)
            store(metric, row_start(i) + j, 0 - factor)
    pairs, entries = masses.shape
    table = cursor(masses, 0)
    for k in range(entries):
        value = splat(0.0)
        for pair in range(pairs):
            value += load(metric, pair) * table[pair * entries + k]
        store(mass, k, value)


@subkernel
def _vertex_loads(sizes: Sizes, mass: np.ndarray, targets: np.ndarray, loads: np.ndarray) -> None:
    """Fill `loads` with gₐ and the wanted outflow of each vertex, as in `Condensed.loads`."""
    dim, bubbles, per_facet, facets, divergence = sizes
    known, position = facets + divergence, 0
    for a in range(dim + 1):
        for f in range(facets):
            if not a * per_facet <= f < (a + 1) * per_facet:
                value = splat(0.0)
                for k in range(known):
                    value += load(mass, entry(bubbles + f, bubbles + k)) * load(
                        targets, a * (known + 1) + k
                    )
                store(loads, position, value)
                position += 1
        store(loads, position, load(targets, a * (known + 1) + known))
        position += 1


@subkernel
def _bubble_responses(
    sizes: Sizes, mass: np.ndarray, envelope: np.ndarray, targets: np.ndarray
) -> None:
    """Solve for the bubbles: in each facet row of `mass`, and for the summed target."""
    dim, bubbles, _, facets, divergence = sizes
    known, spare = facets + divergence, row_start(_total(sizes))
    summed = (dim + 1) * (known + 1)
    if bubbles == 0:
        return
    for b in range(bubbles):
        value = splat(0.0)
        for k in range(known):
            value += load(mass, row_start(bubbles + k) + b) * load(targets, summed + k)
        store(mass, spare + b, value)
    substitute_back(mass, envelope, bubbles, spare)
    for b in range(bubbles):
        position = summed + known + 1 + b
        store(targets, position, load(targets, position) + load(mass, spare + b))
    for f in range(facets):
        substitute_back(mass, envelope, bubbles, row_start(bubbles + f))


@subkernel
def _scatter(
    sizes: Sizes,
    mass: np.ndarray,
    targets: np.ndarray,
    loads: np.ndarray,
    first: int,
    lanes: int,
    out: Condensed,
) -> None:
    dim, bubbles, _, facets, divergence = sizes
    blocks, vertex_loads, couplings, inner = out
    last = (dim + 2) * (facets + divergence + 1)
    for f in range(facets):
        row = row_start(bubbles + f)
        _copy_out(mass, row + bubbles, f + 1, blocks, row_start(f), first, lanes)
        _copy_out(mass, row, bubbles, couplings, f * bubbles, first, lanes)
    _copy_out(loads, 0, len(loads), vertex_loads, 0, first, lanes)
    _copy_out(targets, last, bubbles + divergence, inner, 0, first, lanes)
    _copy_out(targets, last - 1, 1, inner, bubbles + divergence, first, lanes)


@subkernel
def _copy_out(
    source: np.ndarray,
    start: int,
    count: int,
    target: np.ndarray,
    column: int,
    first: int,
    lanes: int,
) -> None:
    """Copy `count` entries of each lane into that cell's row of `target`, from `column` on."""
    stride = target.strides[0] // 8
    for k in range(count):
        values = cursor(source, (start + k) * WIDTH)
        out = cursor(target, first * stride + column + k)
        for lane in range(lanes):
            out[lane * stride] = values[lane]
