"""Search a NumPy function for features, on a grid whose spacing does not depend on the mesh."""

from functools import cache

import numpy as np
from scipy.spatial import KDTree

from adaptreg.common.jit import chunks
from adaptreg.common.mpi import collective_errors, global_any, global_max, global_sum
from adaptreg.fem.corner_jumps import (
    INSET,
    corner_jumps,
    corner_sampler,
    sample_subcells,
    shows_jump,
)
from adaptreg.fem.data import DataEntry, Features
from adaptreg.fem.inward_sampling import sample_inwards
from adaptreg.fem.misfits import components, largest_misfits
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.tape import monomials
from adaptreg.mesh.simplex import Rule, barycentric, polynomials, with_corners
from adaptreg.mesh.small_matrices import eigenvalue_means, least_eigenvalues, relative_to_mean
from adaptreg.mesh.subcells import Subcells, longest_edges

# By dimension, the spacing of the grid on a unit cube, and its steps along the edge of a subcell.
_SPACING, _STEPS = (0.0, 2.0**-15, 3e-3, 0.03), (0, 8, 8, 4)
# Samples are smooth if a polynomial misses them by less than this share of their range.
_MAX_MISFIT = 1e-3
# By dimension, the share of a cell's variation that one subcell across a jump may hold.
_NEGLIGIBLE = (0.0, 1e-9, 1 / 128, 1 / 32)
# A conductivity whose smooth samples lie within this factor cannot vanish at a corner.
_NEARLY_CONSTANT = 1.2


def scan(entry: DataEntry, share: float = 1.0) -> None:
    """Add to the entry's `features` what a grid with this `share` of the points shows. Collective.

    Subcells of ever smaller size are sampled. Where a cubic misses the samples, there is a feature
    of that size.
    """
    datum, comm, dim = PointwiseDatum(entry), entry.field.cells.comm, entry.dim
    if not (measure := global_sum(comm, entry.measures())):
        return
    entry.features.spacing = spacing = _spacing(entry, share)
    hats = _grid(dim)[0]
    subcells, finest = _cells_with_positions(entry), _STEPS[dim] * spacing
    scale, shift = datum.spread()[1], 0.0
    entry.features.scale = max(entry.features.scale, scale)
    if entry.field.unknown is not None:
        # At u = 0 a product such as k(x) u would hide its factor.
        shift = 1e-3 * (global_max(comm, np.abs(datum.parameters)) or 1.0)
    largest = global_max(comm, longest_edges(subcells.corners[..., -3:])[1], finest)
    for size in finest * 2.0 ** np.arange(np.ceil(np.log2(largest / finest or 1)), -1, -1):
        subcells, lengths = subcells.bisected_to(size)
        large, found = np.flatnonzero(lengths > size / 2), [np.zeros((0, 3))]
        threshold = scale * min(_MAX_MISFIT, 0.1 * size**2 / measure ** (2 / dim))
        with collective_errors(comm):
            for chunk in chunks(len(large), 2**14 // len(hats)):
                some = subcells[large[chunk]]
                x = _images(entry, some, hats)
                values = components(
                    entry.field.call(x)
                    if datum.tape is None
                    else datum(some.rows, hats @ some.corners[..., :-3], shift)
                )
                found.append(x[:, *_rough_samples(entry, values, threshold)].T)
                if entry.features.is_relative and entry.field.shape:
                    for means in eigenvalue_means(tensors := _tensors(entry, values)):
                        found.append(x[:, *_rough_samples(entry, means[:, None], threshold)].T)
                    relative = components(relative_to_mean(tensors))
                    found.append(x[:, *_rough_samples(entry, relative, _MAX_MISFIT)].T)
        if len(points := np.vstack(comm.allgather(np.vstack(found)))):
            entry.features.scanned.append((size, KDTree(points)))


def grid_points(entry: DataEntry, share: float) -> np.ndarray:
    """(3, n, q), this rank's points of the finest grid of a `scan`. Collective."""
    if entry.dim == 0:
        return _images(entry, _cells_with_positions(entry), np.ones((1, 1)))
    subcells, _ = _cells_with_positions(entry).bisected_to(
        _STEPS[entry.dim] * _spacing(entry, share)
    )
    return _images(entry, subcells, _grid(entry.dim)[0])


def describe_sampling(entries: list[DataEntry]) -> str:
    """A sentence on the grids on which these entries have been scanned, or ""."""
    steps: dict[tuple[str, str], float] = {}
    for entry in entries:
        for axis, step in (("space", entry.features.spacing), ("time", entry.features.interval)):
            key = entry.field.name.partition("[")[0], axis
            steps[key] = max(steps.get(key, 0.0), step)
    listed = ", ".join(f"{name} every {s:.2g} in {axis}" for (name, axis), s in steps.items() if s)
    return listed and f"Known through samples alone, which may miss a finer feature: {listed}."


def first_samples(entry: DataEntry, rule: Rule, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's largest misfit, and whether it is a nearly constant scalar there. Collective.

    A misfit is infinite if it is large beside the least value of a conductivity.
    """
    inner, count = len(rule.weights), len(entry.where)
    rule, sample = corner_sampler(entry, rule, degree)
    misfits, is_nearly_constant = np.zeros(count), np.zeros(count, dtype=bool)
    with collective_errors(entry.field.cells.comm):
        for rows in chunks(count, 2**15 // len(rule.weights) + 1):
            found = largest_misfits(values := sample(entry.where[rows]), rule, degree)
            if entry.features.is_relative:
                # By columns, since NumPy reduces short rows slowly.
                columns = np.ascontiguousarray(least_eigenvalues(values).T[:inner])
                found[found > _MAX_MISFIT * (least := columns.min(axis=0))] = np.inf
                if not entry.field.shape:
                    is_nearly_constant[rows] = columns.max(axis=0) <= _NEARLY_CONSTANT * least
            misfits[rows] = found
    return misfits, is_nearly_constant


def subdivide_by_samples(
    entry: DataEntry,
    rule: Rule,
    degree: int,
    misfits: np.ndarray | None,
    budget: int,
    within: Subcells | None,
) -> Subcells | None:
    """Subcells near features and rough samples, if there are any. See `subdivide`. Collective."""
    comm, features, rows = entry.field.cells.comm, entry.features, np.arange(len(entry.where))
    if not features.spacing:
        scan(entry.root or entry)
    if misfits is not None:
        is_suspect = misfits > _MAX_MISFIT**2 * features.scale
        if features.scanned or features.seen:
            is_suspect |= _nearest(features, entry.vertices(rows))[0]
        rows = rows[is_suspect]
    if not global_any(comm, len(rows)):
        return None
    datum = PointwiseDatum(entry)
    cells = Subcells.whole(rows, entry.dim) if within is None else within.of_rows(rows)
    with collective_errors(comm):
        subcells, seen = _by_samples(datum, cells, rule, degree, features.scale, budget)
    seen = np.vstack(comm.allgather(seen))
    sizes = 2 ** np.ceil(np.log2(seen[:, 3]) + 1)
    if len(seen):
        features.seen = [(size, KDTree(seen[sizes == size, :3])) for size in np.unique(sizes)]
    subcells = subcells.without_whole_cells()
    return subcells if global_any(comm, len(subcells)) else None


def _by_samples(
    datum: PointwiseDatum, active: Subcells, rule: Rule, degree: int, scale: float, budget: int
) -> tuple[Subcells, np.ndarray]:
    """The subcells, and for each cell with a jump a point (k, 4) there with its subcell's size.

    Each subcell also samples the point at which its parent was the least smooth, or at which a
    feature was found, if it holds that point. So no subdivision loses what a sample has seen.
    """
    entry, count, whole = datum.entry, len(datum.entry.where), with_corners(rule, INSET)
    inner, corners = slice(1, -entry.dim - 1), slice(-entry.dim - 1, None)
    projector, table = rule.projector(degree).T, polynomials(degree, whole.points).T
    probes, variation, seen = active.corners.mean(axis=1), np.zeros(count), np.zeros((count, 4))
    done, medians, heights = [active[:0]], None, np.zeros(count)
    was_rough = np.zeros(len(active), dtype=bool)
    while len(active):
        vertices = entry.positions(active.rows, active.corners)
        is_near, places = _nearest(entry.features, vertices)
        local = np.linalg.solve(active.corners.transpose(0, 2, 1), probes[..., None])[..., 0]
        rows = np.flatnonzero(is_near & ~(was_rough & (local.min(axis=1) >= 0)))
        local[rows] = _coordinates(places[rows], vertices[rows])
        local[local.min(axis=1) < 0] = 1 / (entry.dim + 1)
        probed, hats = sample_inwards(datum, active, local[:, None])
        values = components(np.hstack([probed, sample_subcells(datum, active, rule, degree)]))
        if medians is None:
            medians = np.zeros((count, values.shape[1], 1))
            medians[active.rows] = np.median(values[..., inner], axis=2, keepdims=True)
        modes = values[..., inner] @ projector
        at_probes = modes @ polynomials(degree, hats[:, 0, 1:])[..., None]
        misses = np.abs(values - np.concatenate([at_probes, modes @ table], axis=2)).max(axis=1)
        misses[:, corners] = jumps = corner_jumps(datum, active, values[..., 1:], misses[:, 1:])
        # A singularity is far larger at a corner than at the Gauss points.
        scales, has_jump = np.array(scale), np.zeros(len(active), dtype=bool)
        if entry.features.is_relative:
            tensors = _tensors(entry, values)
            scales = least_eigenvalues(tensors).min(axis=1).clip(0.0, scale)
            if entry.field.shape:
                has_jump = shows_jump(tensors[:, 1:], whole, degree).any(axis=1)
        values = values[..., : inner.stop]
        misfit = misses.max(axis=1)
        points = np.hstack([hats @ active.corners, active.points(whole)])
        probes = points[np.arange(len(active)), misses.argmax(axis=1)]
        floor = _MAX_MISFIT**2 * scales + 1e-12 * np.abs(values).max(axis=(1, 2))
        is_rough = misfit > _MAX_MISFIT * np.ptp(values, axis=2).max(axis=1) + floor
        deviations = np.abs(values[..., 1:] - medians[active.rows]).max(axis=1)
        shares = deviations @ rule.weights * active.fractions
        total = scales / 4 + (variation + np.bincount(active.rows, shares, count))[active.rows]
        edges, lengths = longest_edges(vertices)
        is_open = is_rough & (active.fractions * misfit > _NEGLIGIBLE[entry.dim] * total)
        # Only a cell that is cut has its corners looked at again.
        is_open |= is_near | ((has_jump | (jumps.max(axis=1) > floor)) & (active.fractions > 0.75))
        is_open &= (active.fractions > 1e-15) & (len(active) + sum(map(len, done)) < budget)
        np.maximum.at(heights, active.rows, misfit * (is_rough & ~is_open))
        kept = np.flatnonzero(is_rough & ~is_open & (misfit == heights[active.rows]))
        places = entry.positions(active.rows[kept], probes[kept, None])[:, 0]
        seen[active.rows[kept]] = np.column_stack([places, lengths[kept]])
        variation += np.bincount(active.rows, shares * ~is_open, count)
        done.append(active[~is_open])
        active, probes = active[is_open].bisected(edges[is_open]), np.tile(probes[is_open], (2, 1))
        was_rough = np.tile(is_rough[is_open], 2)
    return Subcells.joined(done), seen[seen[:, 3] > 0]


def _rough_samples(
    entry: DataEntry, values: np.ndarray, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """The subcells on whose grid a cubic misses the `components`, and the worst point of each."""
    misses = np.abs(values.reshape(-1, values.shape[2]) @ _grid(entry.dim)[1]).reshape(values.shape)
    allowed = np.array(threshold)
    if entry.features.is_relative and _MAX_MISFIT * (sizes := values.max(axis=1)).min() < threshold:
        allowed = (_MAX_MISFIT * sizes.min(axis=1)).clip(0.0, threshold)
    if misses.max() <= allowed.min():
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    misses = (misses - 1e-11 * np.abs(values[..., :1])).max(axis=1)
    rough = np.flatnonzero(misses.max(axis=1) > allowed)
    return rough, misses[rough].argmax(axis=1)


def _tensors(entry: DataEntry, values: np.ndarray) -> np.ndarray:
    """(m, q, *shape), from its `components`."""
    return values.swapaxes(1, 2).reshape(*values.shape[::2], *entry.field.shape)


def _spacing(entry: DataEntry, share: float) -> float:
    measure = global_sum(entry.field.cells.comm, entry.measures())
    return _SPACING[entry.dim] * (measure / share) ** (1 / entry.dim)


def _coordinates(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of `points` (m, 3) in simplices."""
    spans, offsets = vertices[:, 1:] - vertices[:, :1], points - vertices[:, 0]
    return barycentric(
        np.linalg.solve(spans @ spans.transpose(0, 2, 1), spans @ offsets[..., None])[..., 0]
    )


def _nearest(features: Features, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which simplices are near a feature that their samples may miss, and where that feature is."""
    lengths, centres = longest_edges(vertices)[1], vertices.mean(axis=1)
    is_near, places = np.zeros(len(vertices), dtype=bool), centres.copy()
    for size, tree in sorted(features.scanned + features.seen, key=lambda level: level[0]):
        rows = np.flatnonzero((lengths > 4 * size / _STEPS[vertices.shape[1] - 1]) & ~is_near)
        reach = 0.75 * lengths[rows] + size / 2
        distances, found = tree.query(centres[rows], distance_upper_bound=reach.max(initial=0))
        rows, found = rows[distances < reach], found[distances < reach]
        is_near[rows], places[rows] = True, tree.data[found]
    return is_near, places


def _cells_with_positions(entry: DataEntry) -> Subcells:
    """Its cells or sides, with the position of each corner after its barycentric coordinates."""
    cells = Subcells.whole(np.arange(len(entry.where)), entry.dim)
    return Subcells(cells.rows, np.concatenate([cells.corners, entry.vertices(cells.rows)], axis=2))


def _images(entry: DataEntry, located: Subcells, points: np.ndarray) -> np.ndarray:
    """(3, m, q), the positions of the same barycentric `points` in each subcell."""
    if len(entry.field.cells.mapping.curved):
        return entry.positions(located.rows, points @ located.corners[..., :-3]).transpose(2, 0, 1)
    positions = located.corners[..., -3:].transpose(2, 0, 1).reshape(-1, points.shape[1])
    return (positions @ points.T).reshape(3, len(located), len(points))


@cache
def _grid(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric grid on a subcell, and the matrix from values to what a cubic misses.

    It is a lattice strictly inside the subcell, whose gaps are narrower than one of the steps.
    """
    order = _STEPS[dim] - (dim == 1)
    points = (monomials(dim, order)[:, :dim] + 1 / (dim + 1)) / (order + 1)
    table = polynomials(3, points)
    return barycentric(points), np.eye(len(table)) - table @ np.linalg.pinv(table)
