"""The constants on components of the mesh without a Dirichlet value: the null space."""

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.fem.projection import Expansion
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.geometry import describe_point


class NeumannNullspace:
    """The floating pieces of a mesh. All methods are collective.

    Attributes:
        pinned_dofs: One unknown in each, to hold while solving.
        exists: Whether there is any.
    """

    def __init__(self, space: Lagrange, dirichlet_sides: np.ndarray) -> None:
        self._space, cells = space, space.cells
        dirichlet_cells = cells.split(dirichlet_sides)[0]
        # Flux passes through facets only, while unknowns also join cells that share a vertex.
        self._by_facets = ConnectedComponents(cells.comm, cells.facet_map, cells.facets)
        self._is_floating = (
            self._by_facets.totals(np.ones(len(dirichlet_cells)), dirichlet_cells) == 0
        )
        self._components = ConnectedComponents(cells.comm, space.index_map, space.cell_dofs)
        self._is_unpinned = (
            self._components.totals(np.ones(len(dirichlet_cells)), dirichlet_cells) == 0
        )
        self.pinned_dofs = self._components.pinned_dofs(self._is_unpinned)
        self.exists = bool(self._is_floating.any())

    def enforce_compatibility(
        self, source: Expansion, sides: np.ndarray, inflow: Expansion
    ) -> None:
        """Refuse data that do not add up to zero, and take quadrature's share out of `source`."""
        cells, by_facets = self._space.cells, self._by_facets
        adjacent, areas = cells.split(sides)[0], cells.areas(sides)

        def integrals(in_cells: np.ndarray, on_sides: np.ndarray) -> np.ndarray:
            return by_facets.totals(in_cells * cells.volumes) + by_facets.totals(
                on_sides * areas, adjacent
            )

        net = self._is_floating * integrals(source.modes[:, 0], inflow.modes[:, 0])
        size = integrals(*(np.linalg.norm(datum.modes, axis=1) for datum in (source, inflow)))
        uncertain = 0.1 * integrals(source.rms, inflow.rms)
        for component in np.flatnonzero(np.abs(net) > 1e-9 * size + uncertain)[:1]:
            here = cells.midpoints()[by_facets.of_cells == component][:1, : cells.dim]
            place = describe_point(np.vstack(cells.comm.allgather(here))[0])
            piece = f" on the piece of the mesh around {place}" if by_facets.count > 1 else ""
            raise InputError(
                f"source and neumann are incompatible{piece}: without a Dirichlet boundary their "
                f"integrals must add up to 0, but the imbalance is {net[component]:.6g} "
                f"({abs(net[component]) / size[component]:.2%} of their size). Balance them, or give "
                "a dirichlet value."
            )
        source.modes[:, 0] -= (net / by_facets.totals(cells.volumes))[by_facets.of_cells]

    def remove_mean(self, values: np.ndarray) -> np.ndarray:
        """The unknowns of the same function with mean zero on each floating piece."""
        components, volumes = self._components, self._space.cells.volumes
        means = components.totals(self._space.modes(values)[:, 0] * volumes) / components.totals(
            volumes
        )
        return values - (self._is_unpinned * means)[components.of_nodes]
