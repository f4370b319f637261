"""The constants on components of the mesh without a Dirichlet value: the null space."""

from dataclasses import replace

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any
from adaptreg.fem.expansions import Expansion, Loads
from adaptreg.fem.pullback import as_density
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.components import ConnectedComponents
from adaptreg.mesh.geometry import describe_point

# Data that balance on the true shape may miss by this share of their size on its curved cells.
_OFF_SHAPE = 1e-4


class NeumannNullspace:
    """The *floating* components, where u has an arbitrary constant. All methods are collective.

    Args:
        space: The finite element space.
        fixing_sides: The sides with a Dirichlet value or a Robin term.

    Attributes:
        pinned_dofs: One dof in each floating component, which a solve must keep fixed.
        exists: Whether there is such a component.
    """

    def __init__(self, space: Lagrange, fixing_sides: np.ndarray) -> None:
        self._space, cells = space, space.cells
        fixing_cells = cells.split(fixing_sides)[0]
        # Flux passes through facets only, while dofs also join cells that share a vertex.
        self._by_facets = ConnectedComponents(cells.comm, cells.facet_map, cells.facets)
        self._by_dofs = ConnectedComponents(cells.comm, space.index_map, space.cell_dofs)
        self._is_closed = self._by_facets.without(fixing_cells)
        self._is_floating = self._by_dofs.without(fixing_cells)
        self.pinned_dofs = self._by_dofs.pinned_dofs(self._is_floating)
        self.exists = bool(self._is_closed.any())

    def enforce_compatibility(self, loads: Loads) -> Loads:
        """Refuse data whose integral is not 0. A small imbalance is subtracted from the source."""
        (source, sides, inflow), cells, components = loads, self._space.cells, self._by_facets
        adjacent, areas, totals = cells.split(sides)[0], cells.areas(sides), components.totals

        def integrals(in_cells: np.ndarray, on_sides: np.ndarray) -> np.ndarray:
            return totals(in_cells * cells.volumes) + totals(on_sides * areas, adjacent)

        net = self._is_closed * integrals(source.modes[:, 0], inflow.modes[:, 0])
        size = integrals(*(np.linalg.norm(datum.modes, axis=1) for datum in (source, inflow)))
        uncertain = 0.1 * integrals(source.rms, inflow.rms)
        share = _OFF_SHAPE if global_any(cells.comm, len(cells.mapping.curved)) else 1e-9
        for index in np.flatnonzero(np.abs(net) > share * size + uncertain)[:1]:
            here = cells.midpoints()[components.of_cells == index][:1, : cells.dim]
            point = describe_point(np.vstack(cells.comm.allgather(here))[0])
            where = f" on the piece of the mesh around {point}" if components.count > 1 else ""
            raise InputError(
                f"source and neumann are incompatible{where}: without a Dirichlet boundary their "
                f"integrals must add up to 0, but the imbalance is {net[index]:.6g} "
                f"({100 * abs(net[index]) / size[index]:.3g}% of their size). Balance them, or "
                "give a dirichlet value or a robin condition."
            )
        means = (net / totals(cells.measures))[components.of_cells, None]
        constant = replace(Expansion.zero(cells.dim, cells.count), modes=means)
        removed = as_density(cells, constant, self._space.degree)
        return loads._replace(source=source.plus(-1.0, removed))

    def without_mean(self, weight: Expansion) -> Expansion:
        """The weight of v ↦ ∫ weight (v − m), with m the mean of v on each floating component."""
        components, cells = self._by_dofs, self._space.cells
        means = components.totals(weight.modes[:, 0] * cells.volumes)
        means = self._is_floating * means / components.totals(cells.measures)
        shifts = means[components.of_cells, None]
        shifts = shifts * cells.mapping.weight_modes if cells.mapping else shifts
        zeros = np.zeros(cells.count)
        return weight.plus(-1.0, Expansion(cells.dim, shifts, zeros, zeros))

    def remove_mean(self, values: np.ndarray) -> np.ndarray:
        """The dof values of the same function with mean zero on each floating component."""
        totals, cells = self._by_dofs.totals, self._space.cells
        means = totals(cells.integrals(self._space.modes(values))) / totals(cells.measures)
        return values - (self._is_floating * means)[self._by_dofs.of_nodes]
