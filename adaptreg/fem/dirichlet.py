"""Dirichlet values: their interpolation, the lifting of its error, and a search for jumps."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from adaptreg.common.mpi import (
    accumulate,
    average,
    collective_errors,
    global_any,
    global_max,
    global_min_max,
)
from adaptreg.fem.data import DataEntry
from adaptreg.fem.spaces import Lagrange, basis_values, gradients, lagrange_element, nodal_modes
from adaptreg.fem.subdivision import subdivide
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import CELL_TYPES, barycentric, on_side, padded

# By dimension, how many degrees beyond the solution's the boundary values are resolved.
_EXTRA_DEGREES = (0, 0, 5, 3)
# Each edge is searched for jumps on the first number of intervals, and a suspect one on the second.
# The numbers are prime, so that no sample hits a jump at a round coordinate.
_INTERVALS = (31, 1021)


class DirichletLifting(NamedTuple):
    """A continuous w that vanishes off the sorted cells `where`: the modes of w and of ∇w there."""

    where: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def plus(self, space: Lagrange, dof_values: np.ndarray) -> "DirichletLifting":
        """Its sum with a function in the `space`, on all cells."""
        values = padded(space.modes(dof_values), self.values.shape[1])
        slopes = padded(space.gradients(dof_values), self.gradients.shape[1])
        values[self.where] += self.values
        slopes[self.where] += self.gradients
        return DirichletLifting(np.arange(len(values)), values, slopes)


class _Probes(NamedTuple):
    """Points of the boundary: their `rows` of `touching`, reference `points` and `values`."""

    rows: np.ndarray
    points: np.ndarray
    values: np.ndarray


class DirichletBoundary:
    """The Dirichlet values of a problem. Later entries win. All methods are collective.

    Attributes:
        sides: All sides with a Dirichlet value. A facet inside the domain has two.
        cells: The cells of the regions that have one. Their sides are among the `sides`.
        touching: The cells with a vertex on the `sides`.
    """

    def __init__(self, cells: Cells, entries: list[DataEntry]) -> None:
        self._cells, self._entries = cells, entries
        self._last_jumps: tuple[tuple[float, ...], np.ndarray] | None = None
        self._last_probes: tuple[tuple[float, ...], _Probes | None] | None = None
        sides, regions = [e.sides() for e in entries], [e.where for e in entries if not e.on_sides]
        self.sides, self.cells = (
            np.unique(np.concatenate([cells.exterior[:0], *parts])) for parts in (sides, regions)
        )
        self._extra_degree = _EXTRA_DEGREES[max(cells.dim, 2 * bool(regions))]
        self.touching = np.flatnonzero(self._flags(self.sides, 0)[cells.entities(0)].any(axis=1))
        # For each vertex, edge and face of those cells, the entry that holds there, or -1.
        by_dim = []
        for dim in range(cells.dim):
            entities = cells.entities(dim)[self.touching]
            by_dim.append(np.full(entities.shape, -1))
            for number, of_entry in enumerate(sides):
                by_dim[-1][self._flags(of_entry, dim)[entities]] = number
        inside = np.full((len(self.touching), 1), -1)
        for number, entry in enumerate(entries):
            if not entry.on_sides:
                inside[np.searchsorted(self.touching, entry.where)] = number
        self._active_entries = np.hstack([*by_dim, inside])

    def at_nodes(self, space: Lagrange) -> tuple[np.ndarray, np.ndarray]:
        """The local Dirichlet dofs, and their values."""
        values = self._sample(lagrange_element(self._cells.dim, space.degree).basix_element.points)
        known = ~np.isnan(values)
        cell_dofs = space.cell_dofs[self.touching][known]
        fixed = np.flatnonzero(accumulate(space.index_map, cell_dofs))
        return fixed, average(space.index_map, cell_dofs, values[known])[fixed]

    def on_sides(self, points: np.ndarray) -> np.ndarray:
        """The values (sides, q) at inner `points` of the reference facet."""
        width = self._cells.dim + 1
        adjacent, local_sides = self._cells.split(self.sides)
        values = self._sample(np.vstack([on_side(points, i) for i in range(width)]))
        rows = np.searchsorted(self.touching, adjacent)
        return values.reshape(-1, width, len(points))[rows, local_sides]

    def lifting(
        self,
        space: Lagrange,
        cell_values: np.ndarray,
        offset: float = 0.0,
        transform: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    ) -> DirichletLifting:
        """The w for which `offset` + u_h + w has the Dirichlet values, also between the nodes.

        Args:
            space: The space of u_h.
            cell_values: (n, nodes), the values of u_h on each cell.
            offset: A constant that is kept apart from u_h.
            transform: Applied to the Dirichlet values (`touching`, points), which may be NaN.
        """
        cells, nodal = self._cells, cell_values[self.touching]
        degree = space.degree + self._extra_degree
        points = lagrange_element(cells.dim, degree).basix_element.points
        exact = transform(self._sample(points) - offset)
        known, blend = ~np.isnan(exact), _blending(cells.dim, degree)
        mismatch = exact - nodal @ basis_values(space.degree, points).T
        sizes = np.concatenate([exact[known], 0.01 * nodal.ravel()])
        roundoff = 1e-13 * global_max(cells.comm, np.abs(sizes)) + 4 * np.spacing(abs(offset))
        mismatch = np.where(np.abs(mismatch) > roundoff, mismatch, 0.0)
        # Vertices first, then edges, faces and cells: each corrects the remaining mismatch.
        hierarchical = np.zeros_like(mismatch)
        for _ in range((cells.dim + bool(len(self.cells))) * bool(mismatch.any())):
            hierarchical += known * (mismatch - hierarchical @ blend.T)
        w = hierarchical @ blend.T
        values, slopes = nodal_modes(cells.dim, w), gradients(w, cells.inverses[self.touching])
        rows = w.any(axis=1)
        return DirichletLifting(self.touching[rows], values[rows], slopes[rows])

    def misses(
        self,
        degree: int,
        key: tuple[float, ...] = (),
        transform: Callable[[np.ndarray], np.ndarray] = lambda values: values,
    ) -> np.ndarray | None:
        """(n,), on each cell the height of a feature that the `lifting` for this `degree` misses.

        A height below half that of the lifting itself, as at a kink, counts as 0. The result is
        None if the values are smooth on all sides. `key` is from `Clock.set`, and `transform` is as
        for `lifting`.
        """
        cells, coarse, degree = self._cells, degree, degree + self._extra_degree
        if self._last_probes is None or key != self._last_probes[0]:
            self._last_probes = key, self._find_probes(degree)
        if (probes := self._last_probes[1]) is None:
            return None
        nodes = lagrange_element(cells.dim, degree).basix_element.points
        nodal = transform(self._sample(nodes))[probes.rows]
        coarse_nodes = lagrange_element(cells.dim, coarse).basix_element.points
        lifted = (
            np.nan_to_num(nodal)
            @ basis_values(degree, coarse_nodes).T
            @ basis_values(coarse, nodes).T
        )
        heights, nodal = np.abs(np.nan_to_num(nodal - lifted)).max(axis=1), np.nan_to_num(nodal)
        # A cell has at most one probe on each side, and one inside.
        hats = barycentric(probes.points)
        columns = np.where(hats.min(axis=1) > 1e-14, cells.dim + 1, hats.argmin(axis=1))
        exact, misses = np.full((len(self.touching), cells.dim + 2), np.nan), np.zeros(cells.count)
        exact[probes.rows, columns] = probes.values
        exact = transform(exact)[probes.rows, columns]
        errors = np.abs(exact - (nodal * basis_values(degree, probes.points)).sum(axis=1))
        np.maximum.at(
            misses,
            self.touching[probes.rows],
            errors * (errors > heights / 2 + 1e-12 * np.abs(exact)),
        )
        return misses

    def _find_probes(self, degree: int) -> _Probes | None:
        """On each side that is not smooth, the point that is the farthest from a polynomial."""
        cells, parts = self._cells, []
        for entry in self._entries:
            if (found := subdivide(entry, degree)) is None:
                continue
            subcells, values = found.quadrature, found.sample(entry)
            misfits = np.abs(values - subcells.evaluate(subcells.project(values, degree)))
            worst = np.nonzero(misfits == subcells.max(misfits)[subcells.owners, None])
            first = np.unique(subcells.owners[worst[0]], return_index=True)[1]
            worst = worst[0][first], worst[1][first]
            adjacent, hats = entry.cell_indices[subcells.rows], subcells.points[worst]
            if entry.on_sides:
                local_sides, inner = cells.split(entry.where[subcells.rows])[1], hats.ravel()
                hats = np.zeros((len(adjacent), cells.dim + 1))
                hats[np.arange(cells.dim + 1) != local_sides[:, None]] = inner
            parts.append((np.searchsorted(self.touching, adjacent), hats[:, 1:], values[worst]))
        return _Probes(*map(np.concatenate, zip(*parts, strict=True))) if parts else None

    def jumps(self, key: tuple[float, ...] = ()) -> np.ndarray:
        """The points (k, 3) on all ranks where the values jump. `key` is from `Clock.set`."""
        if self._last_jumps is None or key != self._last_jumps[0]:
            self._last_jumps = key, self._find_jumps()
        return self._last_jumps[1]

    def _find_jumps(self) -> np.ndarray:
        # A `TimeSeries` changes its number in place.
        cells, numbers = self._cells, [entry.field.value for entry in self._entries]
        if cells.dim == 1 or all(isinstance(v, np.ndarray) and v == numbers[0] for v in numbers):
            return np.zeros((0, 3))
        ends = np.array(basix.topology(CELL_TYPES[cells.dim])[1])
        hats = np.eye(cells.dim + 1)[ends]
        at_ends = self._sample(np.eye(cells.dim + 1)[:, 1:])[:, ends]
        # A cell on which just one number holds, as inside an electrode, has no jump.
        last = self._active_entries.max(axis=1, keepdims=True)
        is_uniform = ((self._active_entries == last) | (self._active_entries < 0)).all(axis=1)
        is_number = np.array([isinstance(v, np.ndarray) for v in numbers])
        candidates = np.flatnonzero(~(is_uniform & is_number[last[:, 0]]))
        for intervals in _INTERVALS:
            # Short end intervals catch a jump at a vertex.
            near = np.array([0, 3e-4, 3e-2]) / intervals
            along = np.concatenate([near, np.arange(1, intervals) / intervals, 1 - near[::-1]])
            samples = hats[:, :1] * (1 - along[:, None]) + hats[:, 1:] * along[:, None]
            values = self._sample(samples[..., 1:].reshape(-1, cells.dim), candidates)
            values = values.reshape(len(candidates), *samples.shape[:2])
            if intervals == _INTERVALS[0]:
                known = np.concatenate([v[~np.isnan(v)] for v in (values, at_ends)])
                bottom, top = global_min_max(cells.comm, known)
                least = 1e-6 * (top - bottom) + 1e-14 * max(abs(top), abs(bottom))
                discontinuous = self._disagree(at_ends - bottom, ends, least)
            found = _is_jump(np.nan_to_num(np.diff(values, axis=2)), top - bottom, least)
            found[..., [0, -1]] |= discontinuous[candidates]
            rows, edges, positions = np.nonzero(found)
            adjacent = self.touching[candidates[rows]]
            candidates = np.unique(candidates[rows])
            if not global_any(cells.comm, len(candidates)):
                break
        points = cells.mapping.positions(adjacent, samples[edges, positions, None])[:, 0]
        return np.vstack(cells.comm.allgather(points))

    def _disagree(self, values: np.ndarray, ends: np.ndarray, least: float) -> np.ndarray:
        """Which `values` (cells, edges, 2) differ from other cells' at the same vertex."""
        vertices = self._cells.entities(0)[self.touching][:, ends]
        vertex_map, known = self._cells.mesh.topology.index_map(0), ~np.isnan(values)
        sums, counts = (accumulate(vertex_map, vertices[known], v) for v in (values[known], None))
        return np.abs(values - (sums / np.maximum(counts, 1))[vertices]) > least

    def _flags(self, sides: np.ndarray, dim: int) -> np.ndarray:
        """Which local entities of this dimension lie on the `sides` of any rank."""
        cells = self._cells
        adjacent, local_sides = cells.split(sides)
        corners = basix.topology(CELL_TYPES[cells.dim])[dim]
        lies_on = np.array([[i not in entity for entity in corners] for i in range(cells.dim + 1)])
        entities = cells.entities(dim)[adjacent][lies_on[local_sides]]
        return accumulate(cells.mesh.topology.index_map(dim), entities) > 0

    def _sample(self, points: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values (cells, q) at reference `points`, NaN off the Dirichlet boundary.

        The cells are the rows `among` of `touching`.
        """
        active, cells = self._active_entries[among][:, _entities_of(points)], self.touching[among]
        values = np.full(active.shape, np.nan)
        for number, entry in enumerate(self._entries):
            sample, holds = entry.field.sampler(points), active == number
            rows = np.flatnonzero(holds.any(axis=1))
            with collective_errors(self._cells.comm):
                found = np.where(holds[rows], sample(cells[rows]), 0.0)
                entry.field.check_finite(found, cells[rows])
            values[holds] = found[holds[rows]]
        return values


def _is_jump(steps: np.ndarray, extent: float, least: float) -> np.ndarray:
    """Which of the `steps` (..., intervals) between the samples on an edge are jumps."""
    sizes = np.abs(steps)
    beside = np.pad(sizes, ((0, 0), (0, 0), (1, 1)))
    beside = np.maximum(beside[..., :-2], beside[..., 2:])
    # Where one neighbour is much shorter, a kink can look like a jump.
    beside[..., [2, -3]] += 1e-3 * extent
    # The end intervals are a hundredth of the next, and even a cube root gains less there.
    beside[..., [0, -1]] /= 16
    found = sizes > 8 * beside + least
    # On a slope, a small jump shows in the third differences as the pattern 0, 1, -2, 1, 0.
    windows = sliding_window_view(np.diff(steps[..., 3:-3], 2), 5, axis=2)
    height = windows[..., 2] / -2
    misfit = np.abs(windows - height[..., None] * [0, 1, -2, 1, 0]).max(axis=3)
    found[..., 6:-6] |= np.abs(height) > 20 * misfit + least
    return found


def _entities_of(points: np.ndarray) -> np.ndarray:
    """For each reference point, the entity that it is inside of, counted through all dimensions."""
    entities = [e for group in basix.topology(CELL_TYPES[points.shape[1]]) for e in group]
    codes = np.array([sum(2**vertex for vertex in entity) for entity in entities])
    supports = (barycentric(points) > 1e-12) @ 2 ** np.arange(points.shape[1] + 1)
    return np.argmax(supports[:, None] == codes, axis=1)


@cache
def _blending(dim: int, degree: int) -> np.ndarray:
    """(nodes, nodes): each column extends one node's function from its entity into the cell.

    The extension is constant along rays from the opposite entity, times a power of the distance
    from it. On a facet it depends on that facet alone, so neighbours agree.
    """
    element = lagrange_element(dim, degree).basix_element
    hats, blend = barycentric(element.points), np.eye(element.dim)
    topology = basix.topology(CELL_TYPES[dim])[:dim]
    for entities, nodes in zip(topology, element.entity_dofs, strict=False):
        for entity, inside in zip(entities, nodes, strict=True):
            near = hats * np.isin(np.arange(dim + 1), entity)
            share = near.sum(axis=1, keepdims=True)
            feet = (near / np.maximum(share, 1e-14))[:, 1:]
            blend[:, inside] = share ** min(len(entity), 2) * basis_values(degree, feet)[:, inside]
    return blend
