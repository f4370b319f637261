"""The nested spaces under a finite element space: its linear functions, then their generations."""

from dataclasses import dataclass

import numpy as np

from adaptreg.domain.halo import Halo, fetch
from adaptreg.domain.lagrange import Lagrange
from adaptreg.domain.lineage import Lineage, lineage_of
from adaptreg.domain.simplex import barycentric
from adaptreg.linear.sparse import Rows
from adaptreg.parallel import global_indices, largest


@dataclass(frozen=True)
class Nesting:
    """What multigrid knows of a space.

    Attributes:
        lineage: The descent of the vertices. Generation 0 is the coarsest level.
        held: (vertices,), whether corrections vanish there.
        embedding: From vertex values to unknowns, or None if they are the same.
    """

    lineage: Lineage
    held: np.ndarray
    embedding: Rows | None


def nest(space: Lagrange, held: np.ndarray) -> Nesting:
    """The nesting of a `space` whose corrections vanish at the owned `held`. Collective."""
    cells, is_held = space.cells, np.zeros(space.owned, dtype=bool)
    comm, vertex_map, is_held[held] = cells.comm, cells.mesh.topology.index_map(0), True
    lineage = _with_larger_base(space, lineage_of(cells))
    hats = barycentric(space.space.element.basix_element.points)
    if np.array_equal(hats, np.eye(cells.dim + 1)):
        unknowns = np.empty(vertex_map.size_local + vertex_map.num_ghosts, dtype=np.int32)
        unknowns[cells.entities(0)] = space.unknowns
        unknowns, vertices = unknowns[: space.owned], np.empty(space.owned, dtype=np.int32)
        vertices[unknowns] = np.arange(space.owned)
        parents = fetch(comm, unknowns + space.index_map.local_range[0], lineage.parents[vertices])
        return Nesting(Lineage(lineage.generations[vertices], parents), is_held, None)
    places = np.empty(space.owned + space.index_map.num_ghosts, dtype=np.int64)
    places[space.unknowns.ravel()] = np.arange(space.unknowns.size)
    owners, nodes = np.divmod(places[: space.owned], len(hats))
    columns, weights = global_indices(vertex_map)[cells.entities(0)[owners]], hats[nodes]
    order = np.argsort(columns, axis=1)
    columns, weights = (np.take_along_axis(a, order, axis=1) for a in (columns, weights))
    inside = weights > 1e-12
    halo = Halo(comm, vertex_map.size_local, columns[inside & is_held[:, None]])
    counts = np.bincount(halo.local, minlength=vertex_map.size_local + halo.count)
    halo.add(counts[vertex_map.size_local :], counts)
    held_vertices, columns = counts[: vertex_map.size_local] > 0, columns[inside]
    starts = np.append(0, np.cumsum(inside.sum(axis=1)))
    values = weights[inside] * ~fetch(comm, held_vertices, columns)
    return Nesting(
        lineage, held_vertices, Rows(starts.astype(np.int32), columns.astype(np.int32), values)
    )


def _with_larger_base(space: Lagrange, lineage: Lineage) -> Lineage:
    """Merge the first generations while factoring them costs less than a cycle.

    A finer coarsest level resolves more of the coefficients.
    """
    comm, generations = space.cells.comm, lineage.generations
    counts = np.bincount(generations, minlength=int(largest(comm, generations)) + 1)
    sizes = np.cumsum(comm.allreduce(counts))
    base = max(np.searchsorted(sizes, min(sizes[-1] / 16, 4 * sizes[-1] ** 0.5), "right") - 1, 0)
    return Lineage(np.maximum(generations - int(base), 0), lineage.parents)
