"""The Robin terms in one finite element space, and the level of u that they fix."""

import numpy as np

from adaptreg.common.mpi import global_any
from adaptreg.common.roots import increasing_roots
from adaptreg.fem.monotone_terms import LinearizedTerms, MonotoneSum
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.components import ConnectedComponents

# Where Robin terms alone fix the level, they add at least this share to the matrix's trace.
_LEAST_SHARE = 1e-14
# The constants that are tried as a start where an inflow is undefined.
_LEVELS = np.outer(np.geomspace(1e-3, 1e9, 25), [1, -1]).ravel()


class RobinOperator:
    """The outflow through the Robin sides, for dof values. All methods are collective.

    Args:
        space: The finite element space.
        terms: The outflows.
        dirichlet_sides: The sides with a Dirichlet value.
        coarser: The operator on the previous mesh, which has the same connected components.

    Attributes:
        terms: The outflows. They may be replaced by those of another time.
        sides: The sides of the `terms`.
        offset: A constant that is added to all dof values.
        components: The connected components of the mesh, or None if none is anchored.
        is_anchored: For each component, whether Robin terms alone fix the level of u on it.
    """

    def __init__(
        self,
        space: Lagrange,
        terms: MonotoneSum,
        dirichlet_sides: np.ndarray,
        coarser: "RobinOperator | None" = None,
    ) -> None:
        self.space, self.terms, self.sides, cells = space, terms, terms.where, space.cells
        self.offset: float = coarser.offset if coarser else 0.0
        self._dofs, self._tables = space.on_sides(self.sides)
        self.components: ConnectedComponents | None = None
        self.is_anchored = np.zeros(0, dtype=bool)
        if terms and (coarser is None or coarser.components is not None):
            is_connected = coarser is not None and len(coarser.is_anchored) == 1
            components = ConnectedComponents(
                cells.comm, space.index_map, space.cell_dofs, is_connected=is_connected
            )
            fixed, active = (cells.split(s)[0] for s in (dirichlet_sides, terms.active))
            self.is_anchored = components.without(fixed) & ~components.without(active)
            self.components = components if self.is_anchored.any() else None

    def traces(self, values: np.ndarray, *, is_change: bool = False) -> np.ndarray:
        """The modes on the sides of a function, which has the `offset` unless it `is_change`."""
        modes = (self._tables @ values[self._dofs][..., None])[..., 0]
        modes[:, 0] += 0.0 if is_change else self.offset
        return modes

    def nodal(self, values: np.ndarray) -> np.ndarray:
        """The values of a function, plus the `offset`, at the nodes on the sides."""
        return values[self._dofs] + self.offset

    def load(self, outflows: np.ndarray) -> np.ndarray:
        """The owned integrals against the basis, for the modes (sides, modes) of an outflow."""
        return self.space.side_load(self.sides, outflows)[: self.space.num_owned]

    def power(self, values: np.ndarray, change: np.ndarray) -> float:
        """∫ b(u) `change` on this rank."""
        outflows = self.terms.values(self.traces(values))
        change = self.traces(change, is_change=True)
        return float(np.einsum("tsm,sm,s->", outflows, change, self.terms.measures))

    def totals(self, densities: np.ndarray) -> np.ndarray:
        """The integral of `densities` (sides,) on each of the `components`."""
        assert self.components is not None
        return self.components.totals(densities * self.terms.measures, self.terms.cell_indices)

    def sums(self, load: np.ndarray) -> np.ndarray:
        """The sum of a `load` vector on each of the `components`."""
        assert self.components is not None
        owned, count = self.space.num_owned, self.components.count
        sums = np.bincount(self.components.of_nodes[:owned], load[:owned], count)
        return self.space.cells.comm.allreduce(sums.astype(float))

    def balanced(self, values: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The `values` plus, on each anchored component, the constant that balances the `load`.

        The total outflow from that component then equals the sum of the load on it.

        Raises:
            ArithmeticError: If there is no such constant.
        """
        if self.components is None:
            return values
        traces, supplied, gross = self.traces(values), self.sums(load), self.sums(np.abs(load))
        of_sides = self.components.of_cells[self.terms.cell_indices]

        def imbalance(shifts: np.ndarray) -> tuple[np.ndarray, ...]:
            shifted = traces + np.outer(shifts[of_sides], np.eye(traces.shape[1])[0])
            terms = self.terms.linearize(shifted, with_matrices=False)
            outflow, slope = terms.values[..., 0], terms.slopes.sum(axis=0)
            sizes = np.abs(outflow).sum(axis=0) + slope * np.abs(shifted).sum(axis=1)
            net = np.where(self.is_anchored, self.totals(outflow.sum(axis=0)) - supplied, 0.0)
            return net, self.totals(slope), 1e-14 * (self.totals(sizes) + gross)

        # A user's inflow may be undefined at the start, as a root of u − 293 is at 0.
        first = np.zeros(len(supplied))
        for trial in () if self.terms.is_linear else _LEVELS:
            if not (is_undefined := np.isnan(imbalance(first)[0])).any():
                break
            first[is_undefined] = trial
        shifts = first + increasing_roots(lambda x: imbalance(first + x), np.ones(len(first)))[0]
        net, _, roundoff = imbalance(shifts)
        if not (np.isfinite(net) & (np.abs(net) <= 1e4 * roundoff)).all():
            raise ArithmeticError("at no level of u does robin balance the source and the inflows")
        return values + shifts[self.components.of_nodes]

    def linearize(self, values: np.ndarray, tangents: np.ndarray) -> LinearizedTerms:
        """The terms linearized at u, steep enough for a nonsingular matrix with the `tangents`."""
        found, cells = self.terms.linearize(self.traces(values)), self.space.cells
        if self.components is None:
            return found
        traces = np.einsum("cii->c", tangents) * cells.volumes / cells.diameters**2
        wanted = _LEAST_SHARE * self.space.degree**4 * self.components.totals(traces)
        given, areas = self.totals(found.slopes.sum(axis=0)), self.totals(np.ones(len(self.sides)))
        is_weak = self.is_anchored & (given < wanted)
        if not global_any(cells.comm, is_weak):
            return found
        # Slopes are scaled, so that a zero slope stays zero. If all are zero, a constant is added.
        is_flat = given < 1e-100 * wanted
        of_sides = self.components.of_cells[self.terms.cell_indices]
        with np.errstate(all="ignore"):
            factors = np.where(is_weak & ~is_flat, wanted / given, 1.0)[of_sides]
            added = np.where(is_weak & is_flat, wanted / areas, 0.0)[of_sides]
        return found.steepened(factors, added)
