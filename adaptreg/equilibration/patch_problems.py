"""Set up and solve all patch problems of a mesh: condense the cells, solve, and expand."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import chunks, for_each_chunk, kernel_array, rows_of, thread_count
from adaptreg.common.mpi import global_indices
from adaptreg.equilibration import orientation
from adaptreg.equilibration.condensation import (
    CellSamples,
    Condensed,
    SortedGeometry,
    condense,
    expand,
)
from adaptreg.equilibration.hybridization import solve_globally
from adaptreg.equilibration.patch_solver import solve_patches
from adaptreg.equilibration.patches import DIRICHLET, NEUMANN, PatchExchange, plan_sweep
from adaptreg.equilibration.rt_basis import raviart_thomas_basis
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import degree_of

# A block of condensed cells has about this many numbers, and at least enough cells to fill batches.
_BLOCK_ENTRIES, _MIN_BLOCK = 2**19, 1024
# The block grows with the number of threads, up to this factor.
_MAX_BLOCKS = 8


@dataclass(frozen=True)
class CellPolynomials:
    """A field that is a polynomial on each cell.

    Attributes:
        read: Gives values at points, or modes, as (cells, q, ...) for a slice or array of cells.
        projectors: (permutations, modes, q), from these to sorted modes.
    """

    read: Callable[[np.ndarray | slice], np.ndarray]
    projectors: np.ndarray

    @classmethod
    def of_modes(cls, dim: int, modes: np.ndarray) -> "CellPolynomials":
        """The field with these `modes` (n, modes, ...)."""
        return cls(modes.__getitem__, orientation.from_modes(dim, degree_of(dim, modes.shape[1])))

    def samples(self, cells: np.ndarray | slice) -> CellSamples:
        """The field on some cells, in the form that `condense` takes."""
        values = kernel_array(self.read(cells))
        return CellSamples(
            values.reshape(*values.shape[:2], np.prod(values.shape[2:], dtype=int)), self.projectors
        )


class PatchData(NamedTuple):
    """The arguments of `PatchFluxes.equilibrate`. For `split`, see `RaviartThomasBasis.targets`."""

    flux: CellPolynomials
    source: CellPolynomials
    weights: np.ndarray | None
    inflow: tuple[np.ndarray, np.ndarray] | None = None
    split: bool = True


class _Unknowns(NamedTuple):
    """One problem's arrays: its result, the cells in the window, and those sent to other ranks."""

    coefficients: np.ndarray
    defects: np.ndarray
    condensed: Condensed
    shared: Condensed


def zero_coefficients(cells: Cells, degree: int) -> np.ndarray:
    """The coefficients of the zero flux."""
    # Pages from np.zeros fault twice when they are read before they are written.
    coefficients = np.empty((cells.count, len(raviart_thomas_basis(cells.dim, degree).basis)))
    for_each_chunk(lambda chunk: coefficients[chunk].fill(0.0), cells.count, 2**16)
    return coefficients


class PatchProblems:
    """The vertex patches of a mesh and their local problems. All methods are collective.

    A solution is a pair: the flux's coefficients, and the `defects` (n, 2) of `expand`.

    Args:
        cells: The mesh.
        degree: The degree of the flux's divergence.
        orientations: The sorted frames of the cells.
        free_sides: Where the normal flux is free. On the rest of the boundary it is given.

    Attributes:
        count: The number of patches that this rank solves.
    """

    def __init__(
        self,
        cells: Cells,
        degree: int,
        orientations: orientation.CellOrientations,
        free_sides: np.ndarray,
    ) -> None:
        self._cells, self._degree, self._orientations = cells, degree, orientations
        self._free_sides, self._tables = free_sides, raviart_thomas_basis(cells.dim, degree)
        self._identity = np.eye(cells.dim)[None]
        facets = global_indices(cells.facet_map)[cells.facets]
        facets.flat[cells.exterior], facets.flat[free_sides] = NEUMANN, DIRICHLET
        vertex_map, sort = cells.mesh.topology.index_map(0), orientations.sort
        exchange = PatchExchange(cells.comm, vertex_map, sort(cells.entities(0)), sort(facets))
        per_cell = sum(array.size for array in Condensed.empty(self._tables.sizes, 1))
        block = max(_BLOCK_ENTRIES // per_cell, _MIN_BLOCK) * min(thread_count(), _MAX_BLOCKS)
        owned = vertex_map.size_local, cells.count
        self._sweep = plan_sweep(exchange.vertices, exchange.facets, *owned, block)
        del exchange.vertices, exchange.facets
        self._exchange, self.count = exchange, len(self._sweep.patches.table)

    def solve(self, problems: list[PatchData]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each problem, the sum of its patch solutions. All must have the same weights."""
        sizes, count = self._tables.sizes, self._cells.count
        exchange, (patches, starts, finished, block, window) = self._exchange, self._sweep
        # The problems have loads of their own, and share the rest.
        size, none = window + exchange.count, Condensed.empty(sizes, 0)
        matrices, couplings = (np.empty((size, a.shape[1])) for a in (none.blocks, none.couplings))
        loads, inner = (
            np.empty((len(problems), size, *a.shape[1:])) for a in (none.loads, none.inner)
        )
        parts = [
            _Unknowns(
                zero_coefficients(self._cells, self._degree),
                np.empty((count, 2)),
                Condensed(matrices, loads[number], couplings, inner[number]),
                Condensed.empty(sizes, len(exchange.cells)),
            )
            for number in range(len(problems))
        ]
        # The cells that other ranks need are condensed once more, ahead of the sweep.
        for data, part in zip(problems, parts, strict=True):
            self._condense(data, exchange.cells, part.shared, part.coefficients)
            exchange.send_corners(part.shared, part.condensed.rows(slice(window, None)))

        def in_window(part: _Unknowns, cells: slice) -> Condensed:
            first = cells.start % max(window, 1)
            return part.condensed.rows(slice(first, first + cells.stop - cells.start))

        def solve_batch(table: np.ndarray, chunk: slice) -> None:
            solve_patches(sizes, patches._replace(table=table[chunk]), matrices, loads)

        def finish(cells: slice, chunk: slice) -> None:
            for part in parts:
                some = in_window(part, cells).rows(chunk)
                expand(sizes, some, part.coefficients[cells][chunk], part.defects[cells][chunk])

        blocks, done = chunks(count, block) or [slice(0, 0)], 0
        for number, cells in enumerate(blocks):
            sent = slice(*np.searchsorted(exchange.cells, [cells.start, cells.stop]))
            for data, part in zip(problems, parts, strict=True):
                current = in_window(part, cells)
                self._condense(data, np.arange(cells.start, cells.stop), current, part.coefficients)
                is_kept = ~exchange.is_sent[sent, :, None]
                current.loads[exchange.cells[sent] - cells.start] *= is_kept
            table = patches.table[starts[number] : starts[number + 1]]
            # Each chunk allocates a workspace, so there are only enough to keep threads busy.
            batch = max(len(table) // (2 * thread_count() - 1), 16)
            for_each_chunk(partial(solve_batch, table), len(table), batch)
            for ready in blocks[done : finished[number]]:
                for_each_chunk(partial(finish, ready), ready.stop - ready.start, block)
            done = finished[number]
        for coefficients, defects, condensed, shared in parts:
            exchange.return_solutions(shared, condensed.rows(slice(window, None)))
            rows, left = coefficients[exchange.cells], defects[exchange.cells]
            expand(sizes, shared, rows, left)
            coefficients[exchange.cells], defects[exchange.cells] = rows, left
        return [(part.coefficients, part.defects) for part in parts]

    def solve_on_whole_mesh(self, data: PatchData) -> tuple[np.ndarray, np.ndarray]:
        """The best divergence-free approximation of a flux, for `data` that are not `split`.

        Raises:
            LinearSolveError: If the factorization fails.
        """
        cells, sizes, sort = self._cells, self._tables.sizes, self._orientations.sort
        condensed = Condensed.empty(sizes, cells.count)
        coefficients = zero_coefficients(cells, self._degree)
        self._condense(data, np.arange(cells.count), condensed, coefficients)
        is_free = np.zeros(cells.facets.shape, dtype=bool)
        is_free.flat[self._free_sides] = True
        x = solve_globally(cells, sort(cells.facets), sort(is_free), condensed)
        condensed.loads[:] = 0.0
        coefficients[:, self._tables.facet_range] = x.reshape(len(x), sizes.facets)
        defects = np.empty((cells.count, 2))
        expand(sizes, condensed, coefficients, defects)
        return coefficients, defects

    def _condense(
        self, data: PatchData, cells: np.ndarray, out: Condensed, coefficients: np.ndarray
    ) -> None:
        """Fill `out` for these sorted `cells`, and set their inflow among the `coefficients`."""
        tables, (flux, source, weights, inflow, split) = self._tables, data
        targets = tables.targets(flux.projectors.shape[1], source.projectors.shape[1], split=split)
        oriented = self._orientations

        def work(chunk: slice) -> None:
            rows = rows_of(cells[chunk])
            w = self._identity if weights is None else kernel_array(weights[rows])
            frames = oriented.kinds[rows], self._cells.volumes[rows], *oriented.maps(rows)[:2]
            samples, geometry = (flux.samples(rows), source.samples(rows)), SortedGeometry(*frames)
            condense(tables.sizes, tables.masses, targets, geometry, w, *samples, out.rows(chunk))

        for_each_chunk(work, len(cells), self._sweep.block // 2)
        if inflow is not None and len(inflow[0]) and len(cells):
            adjacent = self._cells.split(inflow[0])[0]
            rows = np.searchsorted(cells, adjacent).clip(max=len(cells) - 1)
            if (here := cells[rows] == adjacent).any():
                self._impose_inflow(inflow[0][here], inflow[1][here], rows[here], out, coefficients)

    def _impose_inflow(
        self,
        sides: np.ndarray,
        inflow: np.ndarray,
        rows: np.ndarray,
        cells: Condensed,
        coefficients: np.ndarray,
    ) -> None:
        """Give each vertex its share of the inflow, and move that into its load in these `rows`."""
        dim, bubbles, per_facet, facets, _ = self._tables.sizes
        adjacent, local_sides = self._cells.split(sides)
        kinds = self._orientations.kinds[adjacent]
        matrices = orientation.from_side_modes(dim, self._degree)[kinds, local_sides]
        shares = -np.einsum("sakm,sm,s->sak", matrices, inflow, self._cells.areas(sides))
        sorted_sides = self._orientations.sorted_index(adjacent, local_sides)
        columns = sorted_sides[:, None] * per_facet + np.arange(per_facet)
        coefficients[adjacent[:, None], bubbles + columns] = shares.sum(axis=1)
        by_side = np.arange(facets).reshape(dim + 1, -1)
        touching = np.array([np.delete(by_side, a, 0).ravel() for a in range(dim + 1)])
        i, j = touching[None, :, :, None], columns[:, None, None, :]
        high, low = np.maximum(i, j), np.minimum(i, j)
        blocks = cells.blocks[rows[:, None, None, None], high * (high + 1) // 2 + low]
        moved = np.concatenate([np.einsum("saik,sak->sai", blocks, shares), shares[:, :, :1]], 2)
        np.subtract.at(cells.loads, rows, moved)
