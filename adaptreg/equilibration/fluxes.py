"""Equilibrated fluxes as arrays of Raviart–Thomas coefficients: compute, repair, evaluate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem

from adaptreg.common.jit import for_each_chunk, multiply_by_kind, take_rows
from adaptreg.common.mpi import global_any, global_max, global_sum
from adaptreg.equilibration import orientation
from adaptreg.equilibration.axis_correction import vanish_on_axis
from adaptreg.equilibration.correction import GlobalCorrection
from adaptreg.equilibration.patch_problems import (
    CellPolynomials,
    PatchData,
    PatchProblems,
    zero_coefficients,
)
from adaptreg.equilibration.rt_basis import raviart_thomas_basis
from adaptreg.fem.expansions import LoadModes
from adaptreg.linear.direct import LinearSolveError
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import mode_count, padded
from adaptreg.mesh.small_matrices import transformed

ROUND_OFF = 1e-11
"""An imbalance below this, relative to the fluxes, needs no repair."""
# The normal flux on a Robin side is left free where the Biot number exceeds _STIFF × degree². The
# patches are rebuilt only once some side has crossed that threshold by the factor _HYSTERESIS.
_STIFF, _HYSTERESIS = 2.0, 2.0


def flux_degree(cells: Cells, degree: int, highest: int) -> int:
    """The degree of the flux's divergence for a solution of this `degree`. Collective.

    A Raviart–Thomas field carries the top degree of its divergence along all edges alike, which
    inflates the bound on long ones. So stretched meshes get two more degrees, up to `highest`.
    In a body of revolution the factor r needs one more degree, even beyond `highest`.
    """
    least = degree + (cells.mapping.axis is not None)
    return max(least, min(degree + 2, highest)) if cells.is_stretched else least


@dataclass(frozen=True)
class EquilibratedFlux:
    """A Raviart–Thomas field.

    Attributes:
        coefficients: (n, coefficients), in the basis of `rt_basis`.
        defects: (n,), each cell's source less its outflow.
        imbalance: The norm of the defects, relative to the fluxes.
    """

    coefficients: np.ndarray
    defects: np.ndarray
    imbalance: float


class PatchFluxes:
    """Equilibrates fluxes on one mesh, at one degree. All methods are collective.

    Args:
        cells: The mesh.
        degree: The degree of the flux's divergence.
        dirichlet_sides: Where the normal flux is free. A facet inside the domain must have both of
            its sides among them.
        dirichlet_cells: The cells on which `equilibrate_modes` leaves the divergence free.

    Attributes:
        free_sides: The `dirichlet_sides`, and those that `free_stiff_sides` has freed.
        outlets: The sides through which a `repair` may pass flux, among them all free ones.
    """

    def __init__(
        self,
        cells: Cells,
        degree: int,
        dirichlet_sides: np.ndarray,
        dirichlet_cells: np.ndarray | None = None,
    ) -> None:
        self.cells, self.degree, self.dirichlet_sides = cells, degree, dirichlet_sides
        self.free_sides = self.outlets = dirichlet_sides
        self.dirichlet_cells = dirichlet_cells
        self._tables = raviart_thomas_basis(cells.dim, degree)
        self.orientations = orientation.CellOrientations(cells)
        self._is_stiff = np.zeros(0, dtype=bool)

    def free_stiff_sides(
        self, sides: np.ndarray, slopes: np.ndarray, weights: np.ndarray, *, is_anchored: bool
    ) -> None:
        """Free the normal flux where a Robin condition acts like a Dirichlet value.

        Args:
            sides: The Robin sides, the same in each call.
            slopes: The least derivative of the outflow on each.
            weights: (n, dim, dim), the conductivities.
            is_anchored: Whether some connected component has only Robin terms to fix its level.
                A `repair` must then be able to pass flux through these sides.
        """
        comm, was_stiff = self.cells.comm, self._is_stiff if len(self._is_stiff) else False
        ratios = self.cells.biot_numbers(sides, slopes, weights) / (_STIFF * self.degree**2)
        if global_any(comm, np.where(was_stiff, ratios < 1 / _HYSTERESIS, ratios > _HYSTERESIS)):
            self._is_stiff = ratios > 1
            self.free_sides = np.union1d(self.dirichlet_sides, sides[self._is_stiff])
            vars(self).pop("_problems", None)
        is_outlet = is_anchored & (slopes > 1e-3 * global_max(comm, slopes))
        self.outlets = np.union1d(self.free_sides, sides[is_outlet])

    def equilibrate(
        self,
        flux: CellPolynomials,
        source: CellPolynomials,
        inflow: tuple[np.ndarray, np.ndarray] | None = None,
        weights: np.ndarray | None = None,
    ) -> EquilibratedFlux:
        """The sum of the patch fluxes. It has defects unless `flux` is Galerkin-orthogonal.

        Args:
            flux: The field to approximate, of at most this degree.
            source: The divergence, of at most this degree.
            inflow: Distinct Neumann sides, and the modes of −σ·n on them.
            weights: (n, dim, dim), the W of the norm ‖W^-½ ·‖ in which it is approximated.
        """
        return self._solve_patches([PatchData(flux, source, weights, inflow)])[0]

    def equilibrate_modes(
        self, problems: list[tuple[np.ndarray, LoadModes]], weights: np.ndarray
    ) -> list[EquilibratedFlux]:
        """Like `equilibrate`, for several pairs of a flux's modes and its loads at once.

        On a stretched mesh, a global solve then brings each result nearer to its flux.
        """
        found = self._solve_patches([self._of_modes(*pair, weights) for pair in problems])
        if self.cells.is_stretched:
            size = mode_count(self.cells.dim, self.degree)
            for (target, _), flux in zip(problems, found, strict=True):
                rest = padded(target, size) - self.modes(flux.coefficients)[:, :size]
                flux.coefficients[:] += self.solenoidal_part(rest, weights, globally=True)
        return found

    def equilibrate_and_repair(
        self, flux: np.ndarray, loads: LoadModes, weights: np.ndarray
    ) -> np.ndarray:
        """The coefficients of one flux from `equilibrate_modes`, repaired if necessary."""
        return self.repaired(self.equilibrate_modes([(flux, loads)], weights)[0], weights)

    def repaired(self, flux: EquilibratedFlux, weights: np.ndarray) -> np.ndarray:
        """The coefficients of a flux, after a `repair` if its imbalance exceeds round-off."""
        return (self.repair(flux, weights) if flux.imbalance > ROUND_OFF else flux).coefficients

    def solenoidal_part(
        self, target: np.ndarray, weights: np.ndarray, *, globally: bool = False
    ) -> np.ndarray:
        """The coefficients of a divergence-free field that approximates the modes `target`.

        It is the sum of the best approximations on all patches. With `globally` it is the best one
        on the whole mesh, or zero if that solve fails.
        """
        dim = self.cells.dim
        zero = CellPolynomials.of_modes(dim, np.broadcast_to(0.0, (len(target), 1)))
        data = PatchData(CellPolynomials.of_modes(dim, target), zero, weights, split=False)
        if not globally:
            return self._solve_patches([data])[0].coefficients
        try:
            coefficients, defects = self._problems.solve_on_whole_mesh(data)
        except LinearSolveError:
            return zero_coefficients(self.cells, self.degree)
        return self.repaired(self._with_imbalance(coefficients, defects), weights)

    def repair(self, flux: EquilibratedFlux, weights: np.ndarray | None = None) -> EquilibratedFlux:
        """The flux plus a `GlobalCorrection` that removes its defects.

        On a connected component without `outlets`, the sum of the defects remains.
        """
        conductivities = np.ones(self.cells.count)
        if weights is not None:
            # A correction should avoid poor conductors, but its own solve must stay accurate.
            traces = np.einsum("cii->c", weights)
            conductivities = np.maximum(traces / global_max(self.cells.comm, traces), 1e-10)
        correction = GlobalCorrection(self.cells, self.outlets, conductivities)
        try:
            outflows = correction.outflows(flux.defects)
            incompatible = correction.incompatible_part(flux.defects)
        finally:
            correction.destroy()
        share = self._flux_norm(incompatible) / self._flux_norm(flux.defects)
        coefficients = flux.coefficients + self._lowest_order(outflows)
        return EquilibratedFlux(coefficients, incompatible, share * flux.imbalance)

    def is_non_manifold(self) -> bool:
        """Whether the mesh touches itself at a vertex or an edge, where patches cannot balance."""
        vertex_count = self.cells.mesh.topology.index_map(0).size_local
        return global_any(self.cells.comm, self._problems.count > vertex_count)

    def _lowest_order(self, outflows: np.ndarray) -> np.ndarray:
        """The coefficients of the lowest-order field with these `outflows` (n, dim + 1)."""
        coefficients = zero_coefficients(self.cells, self.degree)
        net = coefficients[:, self._tables.facet_range][:, :: self._tables.sizes.per_facet]
        net[:] = self.orientations.sort(outflows)
        return coefficients

    def modes(self, coefficients: np.ndarray) -> np.ndarray:
        """The field's modes (n, modes of degree + 1, dim)."""
        by_rows = FluxModes(self, coefficients)
        modes = np.empty(by_rows.shape)
        for_each_chunk(lambda chunk: np.copyto(modes[chunk], by_rows[chunk]), len(modes))
        return modes

    def modes_on(self, coefficients: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """The field's modes on the cells `rows`."""
        cells, pulled = self.cells, self.reference_modes(coefficients, rows)
        pulled = pulled.reshape(len(pulled), pulled.shape[1] // cells.dim, cells.dim)
        return transformed(
            pulled, take_rows(cells.jacobians, rows) / cells.volumes[rows, None, None], True
        )

    def reference_modes(self, coefficients: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """The modes (rows, modes × dim) on the reference cell, corrected to vanish on an axis."""
        matrices = orientation.to_modes(self.cells.dim, self.degree)
        modes = multiply_by_kind(
            matrices, self.orientations.kinds[rows], take_rows(coefficients, rows)
        )
        if (axis := self.cells.mapping.axis) is not None:
            vanish_on_axis(axis, self.degree, rows, modes)
        return modes

    def outflows(self, coefficients: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The modes (sides, modes) of the field's outward normal component."""
        cells, size = self.cells, mode_count(self.cells.dim - 1, self.degree)
        normals = cells.normals(sides) / cells.areas(sides)[:, None]
        modes = self.modes_on(coefficients, cells.split(sides)[0]) @ normals[..., None]
        return cells.traces(modes[..., 0], sides)[:, :size]

    @cached_property
    def _problems(self) -> PatchProblems:
        return PatchProblems(self.cells, self.degree, self.orientations, self.free_sides)

    @cached_property
    def function_space(self) -> fem.FunctionSpace:
        """The DOLFINx space of the equilibrated fluxes."""
        element = orientation.flux_element(self.cells.dim, self.degree)
        return fem.functionspace(self.cells.mesh, element)

    def _flux_norm(self, outflows: np.ndarray) -> float:
        """The L² norm of a field that carries each cell's outflow."""
        cells = self.cells
        weighted = outflows if cells.dim == 2 else outflows * cells.volumes ** (1 / cells.dim - 0.5)
        return global_sum(self.cells.comm, np.einsum("c,c", weighted, weighted)) ** 0.5

    def _of_modes(self, flux: np.ndarray, loads: LoadModes, weights: np.ndarray) -> PatchData:
        (source, sides, inflow), dim = loads, self.cells.dim
        if self.dirichlet_cells is not None and len(rows := self.dirichlet_cells):
            source = padded(source, mode_count(dim, self.degree))
            source[rows] = padded(self.cells.divergence(flux[rows], rows), source.shape[1])
        is_given = ~np.isin(sides, self.free_sides)
        inflow = padded(inflow[is_given], mode_count(dim - 1, self.degree))
        target, divergence = (CellPolynomials.of_modes(dim, modes) for modes in (flux, source))
        return PatchData(target, divergence, weights, (sides[is_given], inflow))

    def _solve_patches(self, problems: list[PatchData]) -> list[EquilibratedFlux]:
        return [self._with_imbalance(*solution) for solution in self._problems.solve(problems)]

    def _with_imbalance(self, coefficients: np.ndarray, defects: np.ndarray) -> EquilibratedFlux:
        scale = self._flux_norm(defects[:, 1])
        imbalance = self._flux_norm(defects[:, 0]) / scale if scale else 0.0
        return EquilibratedFlux(coefficients, defects[:, 0], imbalance)


@dataclass(frozen=True)
class FluxModes:
    """The modes of a flux with these `coefficients`, computed on indexing to save memory.

    The modes of a `drift` are added, up to the flux's degree.
    """

    patches: PatchFluxes
    coefficients: np.ndarray
    drift: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """(n, modes of degree + 1, dim)."""
        dim = self.patches.cells.dim
        return len(self.coefficients), mode_count(dim, self.patches.degree + 1), dim

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        modes = self.patches.modes_on(self.coefficients, rows)
        if self.drift is not None:
            modes[:, : self.drift.shape[1]] += self.drift[rows, : modes.shape[1]]
        return modes
