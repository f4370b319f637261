"""Which edge each vertex of a refined mesh once halved: all that multigrid needs of the past."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh

from adaptreg.domain.cells import Cells
from adaptreg.domain.halo import Halo, fetch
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


def record(coarse: Cells, fine: Cells, parents: Halo, ends: np.ndarray) -> None:
    """Note the lineage of a mesh that was cut from another. Collective.

    Args:
        coarse: The mesh before.
        fine: The mesh after.
        parents: The coarse cell that holds each fine one.
        ends: (n, dim + 1, 2), the vertices of that cell between which each fine vertex lies.
    """
    comm, before = fine.comm, lineage_of(coarse)
    old_map, new_map = (cells.mesh.topology.index_map(0) for cells in (coarse, fine))
    corners = np.empty(new_map.size_local + new_map.num_ghosts, dtype=np.int64)
    corners[fine.entities(0).ravel()] = np.arange(fine.count * (fine.dim + 1))
    cells, places = fine.split(corners[: new_map.size_local])
    vertices = parents.extended(global_indices(old_map)[coarse.entities(0)])
    edges = vertices[parents.local[cells, None], ends[cells, places]]
    kept = edges[:, 0] == edges[:, 1]
    # The new owner of each old vertex tells the old one its number.
    survivors = Halo(comm, old_map.size_local, edges[kept, 0])
    numbers = np.zeros(old_map.size_local + survivors.count, dtype=np.int64)
    numbers[survivors.local] = np.arange(*new_map.local_range)[kept]
    renumbered, others = np.split(numbers, [old_map.size_local])
    survivors.add(others, renumbered)
    generations = fetch(comm, before.generations, edges).max(axis=1) + ~kept
    edges[kept] = survivors.extended(before.parents)[survivors.local]
    _LINEAGES[fine.mesh] = Lineage(generations, fetch(comm, renumbered, edges))
