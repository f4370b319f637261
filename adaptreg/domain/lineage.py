"""Which edge each vertex of a refined mesh once halved: all that multigrid needs of the past."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from adaptreg.domain.cells import Cells
from adaptreg.domain.halo import fetch
from adaptreg.parallel import global_indices


@dataclass(frozen=True)
class Lineage:
    """The descent of the vertices that a rank owns. It keeps no earlier mesh alive.

    Attributes:
        generations: (vertices,), 0 in the first mesh, else one more than the younger parent's.
        parents: (vertices, 2), the global numbers of the edge's ends, or twice its own.
    """

    generations: np.ndarray
    parents: np.ndarray


_LINEAGES: WeakKeyDictionary[Mesh, Lineage] = WeakKeyDictionary()


def lineage_of(cells: Cells) -> Lineage:
    """What `record` has noted, or else the lineage of a first mesh."""
    if cells.mesh in _LINEAGES:
        return _LINEAGES[cells.mesh]
    numbers = np.arange(*cells.mesh.topology.index_map(0).local_range)
    return Lineage(np.zeros(len(numbers), np.int16), np.column_stack([numbers, numbers]))


def record(coarse: Cells, fine: Cells, parents: np.ndarray, ends: np.ndarray) -> None:
    """Note the lineage of a mesh that was cut from another on the same ranks. Collective.

    Args:
        coarse: The mesh before.
        fine: The mesh after.
        parents: (n,), the coarse cell that holds each fine one.
        ends: (n, dim + 1, 2), the vertices of that cell between which each fine vertex lies.
    """
    comm, before = fine.comm, lineage_of(coarse)
    old_map, new_map = (cells.mesh.topology.index_map(0) for cells in (coarse, fine))
    corners = np.empty(new_map.size_local + new_map.num_ghosts, dtype=np.int64)
    corners[fine.entities(0).ravel()] = np.arange(fine.count * (fine.dim + 1))
    cells, places = fine.split(corners)
    edges = coarse.entities(0)[parents[cells, None], ends[cells, places]]
    kept = edges[:, 0] == edges[:, 1]
    renumbered = np.empty(old_map.size_local + old_map.num_ghosts, dtype=np.int64)
    renumbered[edges[kept, 0]] = global_indices(new_map)[kept]
    edges, kept = global_indices(old_map)[edges[: new_map.size_local]], kept[: new_map.size_local]
    generations = fetch(comm, before.generations, edges).max(axis=1) + ~kept
    edges[kept] = fetch(comm, before.parents, edges[kept, 0])
    _LINEAGES[fine.mesh] = Lineage(
        generations, fetch(comm, renumbered[: old_map.size_local], edges)
    )
