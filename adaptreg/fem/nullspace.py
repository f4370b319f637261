"""The constants on components of the mesh without a Dirichlet value: the null space."""

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.fem.projection import Expansion
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.components import Pieces
from adaptreg.mesh.geometry import describe_point


class Floating:
    """The floating pieces of a mesh. All methods are collective.

    Attributes:
        anchors: One unknown in each, to hold while solving.
        exists: Whether there is any.
    """

    def __init__(self, space: Lagrange, dirichlet_sides: np.ndarray) -> None:
        self._space, cells = space, space.cells
        held = cells.split(dirichlet_sides)[0]
        # Flux passes through facets only, while unknowns also join cells that share a vertex.
        self._basins = Pieces(cells.comm, cells.facet_map, cells.facets)
        self._sealed = self._basins.totals(np.ones(len(held)), held) == 0
        self._pieces = Pieces(cells.comm, space.index_map, space.unknowns)
        self._free = self._pieces.totals(np.ones(len(held)), held) == 0
        self.anchors, self.exists = self._pieces.anchors(self._free), bool(self._sealed.any())

    def balance(self, source: Expansion, sides: np.ndarray, inflow: Expansion) -> None:
        """Refuse data that do not add up to zero, and take quadrature's share out of `source`."""
        cells, basins = self._space.cells, self._basins
        owners, areas = cells.split(sides)[0], cells.areas(sides)

        def integrals(in_cells: np.ndarray, on_sides: np.ndarray) -> np.ndarray:
            return basins.totals(in_cells * cells.volumes) + basins.totals(on_sides * areas, owners)

        net = self._sealed * integrals(source.modes[:, 0], inflow.modes[:, 0])
        size = integrals(*(np.linalg.norm(datum.modes, axis=1) for datum in (source, inflow)))
        uncertain = 0.1 * integrals(source.rms, inflow.rms)
        for basin in np.flatnonzero(np.abs(net) > 1e-9 * size + uncertain)[:1]:
            here = cells.midpoints()[basins.of_cells == basin][:1, : cells.dim]
            place = describe_point(np.vstack(cells.comm.allgather(here))[0])
            piece = f" on the piece of the mesh around {place}" if basins.count > 1 else ""
            raise InputError(
                f"source and neumann are incompatible{piece}: without a Dirichlet boundary their "
                f"integrals must add up to 0, but the imbalance is {net[basin]:.6g} "
                f"({abs(net[basin]) / size[basin]:.2%} of their size). Balance them, or give "
                "a dirichlet value."
            )
        source.modes[:, 0] -= (net / basins.totals(cells.volumes))[basins.of_cells]

    def centred(self, values: np.ndarray) -> np.ndarray:
        """The unknowns of the same function with mean zero on each floating piece."""
        pieces, volumes = self._pieces, self._space.cells.volumes
        means = pieces.totals(self._space.modes(values)[:, 0] * volumes) / pieces.totals(volumes)
        return values - (self._free * means)[pieces.of_nodes]
