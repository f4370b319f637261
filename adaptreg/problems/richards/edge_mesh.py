"""The mesh as a graph: water is stored at the nodes and flows along the edges."""

from itertools import combinations

import numpy as np
from dolfinx import la

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import accumulate, global_any
from adaptreg.fem.data import DataEntry
from adaptreg.fem.projection import mean_tensors, project_sum
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.simplex import barycentric, barycentric_gradients, quadrature
from adaptreg.problems.richards.curves import Slots
from adaptreg.problems.richards.nodal_system import CELL_EDGE, EDGE, records
from adaptreg.problems.richards.soil_tables import SoilTables


class SoilParameters:
    """The soils on the cells of a mesh. Building it is collective.

    Attributes:
        tables: The soils' curves.
        k_s: For each soil, its saturated conductivity and its cells.
        up: (dim,), of length 1, or 0 without gravity.
        indices: (n,), each cell's soil.
        conductivities: (n, dim, dim), the mean of k_s.
        pulled_conductivities: The same for k_s pulled back to the straight cell.
        storages: (n,), the mean specific storage.
    """

    def __init__(
        self, tables: SoilTables, k_s: list[DataEntry], storage: list[DataEntry], up: np.ndarray
    ) -> None:
        self.tables, self.k_s, self.up, cells = tables, k_s, up, k_s[0].field.cells
        self.indices, rule = np.empty(cells.count, dtype=np.int64), quadrature(cells.dim, 2)
        self.conductivities = np.empty((cells.count, cells.dim, cells.dim))
        for index, entry in enumerate(k_s):
            self.indices[entry.where] = index
            self.conductivities[entry.where] = mean_tensors(entry, rule)[0][:, 0]
        self.pulled_conductivities = self.conductivities
        if cells.mapping:
            finer = quadrature(cells.dim, cells.mapping.weight_degree + 2)
            at = cells.mapping.at(np.arange(cells.count), barycentric(finer.points))
            pulled = at.pulled_tensor(self.conductivities[:, None])
            self.pulled_conductivities = np.einsum("q,cqij->cij", finer.weights, pulled)
        self.storages = project_sum(storage, (cells.count, 1), lambda field: (rule, 0))[:, 0]
        if global_any(cells.comm, self.storages < 0):
            raise InputError("specific_storage must not be negative.")


class EdgeMesh:
    """Nodes, slots and edges. All methods are collective.

    A *slot* is one soil at one node. Arrays over nodes and slots include the ghosts and hold the
    sums over all ranks. An edge holds only what this rank's cells give it.

    Attributes:
        corners: (n, dim + 1), the slot at each vertex of each cell.
        nodes: (slots,), the node of each slot.
        shares: (n, dim + 1), the true volume that each cell gives to its corners.
        volumes: (slots,), the lumped volume.
        pores: (slots,), the volume times θ_s − θ_r.
        residual_contents: (slots,), θ_r.
        elastic: (slots,), the volume times the specific storage.
        edges: The `EDGE` records.
        cell_edges: The `CELL_EDGE` records.
        conductances: (slots,), the sum of the positive transmissibilities.
        descents: (slots,), the same, each times the drop along its edge if that leads down.
    """

    def __init__(self, space: Lagrange, soil: SoilParameters) -> None:
        self.space, self.soil, cells = space, soil, space.cells
        self._sum, self._is_shared = la.vector(space.index_map), cells.comm.size > 1
        self.size, width = len(self._sum.array), cells.dim + 1
        soils, cell_dofs = soil.tables.soils, space.cell_dofs.astype(np.int64)
        present = [
            np.flatnonzero(accumulate(space.index_map, cell_dofs[soil.indices == number]))
            for number in range(len(soils))
        ]
        keys = np.sort(np.concatenate([n * len(soils) + i for i, n in enumerate(present)]))
        self.nodes, numbers = np.divmod(keys, len(soils))
        self.slots = Slots(np.searchsorted(self.nodes, np.arange(self.size + 1)), numbers)
        self.corners = np.searchsorted(keys, cell_dofs * len(soils) + soil.indices[:, None])
        self.shares = cells.vertex_measures()
        self.volumes = self.lump(np.ones(self.corners.shape))
        self.pores = self.volumes * np.array([s.theta_s - s.theta_r for s in soils])[numbers]
        self.elastic = self.lump(np.repeat(soil.storages[:, None], width, axis=1))
        self.residual_contents = np.array([s.theta_r for s in soils], dtype=float)[numbers]
        self.is_elastic = bool(self.elastic.any())
        self._connect()

    def lump(self, values: np.ndarray) -> np.ndarray:
        """The integral in each slot of `values` (n, dim + 1) at the corners."""
        return self.into_slots(self.corners, values * self.shares)

    def into_slots(self, slots: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sums over all ranks of `values` in these `slots`."""
        sums = np.bincount(slots.ravel(), values.ravel(), len(self.nodes)).astype(float)
        for number in range(len(self.soil.tables.soils)):
            of_soil = self.slots.soils == number
            sums[of_soil] = self.into_nodes(self.nodes[of_soil], sums[of_soil])[self.nodes[of_soil]]
        return sums

    def into_nodes(self, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sums over all ranks of `values` at these `nodes`."""
        return self._summed(np.bincount(nodes.ravel(), values.ravel(), self.size))

    def by_node(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` (slots,) at each node."""
        return values if len(values) == self.size else np.bincount(self.nodes, values)

    def sum_over_ranks(self, nodal: np.ndarray, *names: str) -> None:
        """Complete those fields of the `nodal` records which hold this rank's part of a sum."""
        for name in names if self._is_shared else ():
            nodal[name] = self._summed(nodal[name])

    def _summed(self, values: np.ndarray) -> np.ndarray:
        if not self._is_shared:
            return values.astype(float, copy=False)
        self._sum.array[:] = values
        self._sum.scatter_reverse(la.InsertMode.add)
        self._sum.scatter_forward()
        return self._sum.array.copy()

    def _connect(self) -> None:
        cells, soil, dim = self.space.cells, self.soil, self.space.cells.dim
        # In this order the pairs are DOLFINx's edges.
        pairs = np.array(list(combinations(range(dim + 1), 2))[::-1])
        slopes = barycentric_gradients(dim) @ cells.inverses
        stiffness = slopes @ soil.pulled_conductivities @ slopes.transpose(0, 2, 1)
        stiffness *= cells.volumes[:, None, None]
        contributions = -stiffness[:, pairs[:, 0], pairs[:, 1]]
        # Right angles transmit nothing, and dropping them makes the matrix sparser.
        scales = np.einsum("cii->ci", stiffness)[:, pairs].min(axis=2)
        adjacent, local_edges = np.nonzero(np.abs(contributions) > 1e-10 * scales)
        contributions = contributions[adjacent, local_edges]
        ends = self.corners[adjacent[:, None], pairs[local_edges]]
        x = cells.mesh.geometry.x[cells.nodes[adjacent[:, None], pairs[local_edges]], :dim]
        spans = (x[:, 1] - x[:, 0]) * np.where(ends[:, :1] < ends[:, 1:], 1.0, -1.0)
        ends.sort(axis=1)
        _, first, edge_of = np.unique(
            ends[:, 0] * len(self.nodes) + ends[:, 1], return_index=True, return_inverse=True
        )
        count, ends = len(first), ends[first]
        local = np.bincount(edge_of, contributions, count).astype(float)
        whole = self._across_ranks(adjacent[first], local_edges[first], local)
        drops = -spans[first] @ soil.up
        drops[np.abs(drops) < 1e-9 * np.linalg.norm(spans[first], axis=1)] = 0.0
        self.edges = records(EDGE, count, *self.nodes[ends].T, *ends.T, drops, local, whole < 0)
        positive = np.where(whole < 0, 0.0, local)[:, None]
        self.conductances = self.into_slots(ends, positive * [1.0, 1.0])
        self.descents = self.into_slots(ends, positive * np.maximum(drops[:, None] * [1, -1], 0))
        vectors = np.zeros((3, len(spans)))
        vectors[:dim] = contributions / cells.volumes[adjacent] * spans.T
        self.cell_edges = records(CELL_EDGE, len(spans), adjacent, edge_of, *vectors)

    def _across_ranks(
        self, adjacent: np.ndarray, local_edges: np.ndarray, local: np.ndarray
    ) -> np.ndarray:
        """The sums over all ranks of values on the edges at these `local_edges` of these cells."""
        cells, whole = self.space.cells, local.copy()
        if cells.comm.size > 1 and cells.dim > 1:
            entities = cells.entities(1)[adjacent, local_edges]
            for number in range(len(self.soil.tables.soils)):
                here = self.soil.indices[adjacent] == number
                sums = accumulate(cells.mesh.topology.index_map(1), entities[here], local[here])
                whole[here] = sums[entities[here]]
        return whole
