"""The guaranteed bound of one step of Richards' equation. docs/residuals.md has the proof."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptreg.common.mpi import global_any, global_max, global_sum
from adaptreg.control.components import StepEstimate
from adaptreg.estimators.bound import away_from, describe_jump
from adaptreg.estimators.boundary import Lifting
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.time_quadrature import UNRESOLVED, TimeQuadrature
from adaptreg.fem.projection import Expansion
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields, apply_tensors
from adaptreg.fem.spaces import gradients
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.simplex import barycentric, hat_modes, padded, polynomials, quadrature
from adaptreg.problems.richards import kernels
from adaptreg.problems.richards.bcs import NodalConditions
from adaptreg.problems.richards.kernels import KAPPA, POTENTIAL, SATURATION
from adaptreg.problems.richards.problem import Richards
from adaptreg.problems.richards.soil_tables import Kirchhoff
from adaptreg.problems.richards.state import RichardsState, curve_by_cell

# Past this exponent the bound on the solution is of no use.
_MAX_GROWTH = 30.0
# The size of a solution counts this share of the flux that gravity alone would drive.
_GRAVITY_SHARE = 0.1


class RichardsEstimator:
    """Measures the water and the Kirchhoff potential, each linear in cells and in steps.

    All methods are collective.

    Args:
        horizon: The T in the bound.

    Attributes:
        data_changed: Whether an earlier part of the run had other data.
    """

    def __init__(
        self,
        problem: Richards,
        water: RichardsState,
        conditions: NodalConditions,
        method: LinearMethod,
        horizon: float,
    ) -> None:
        self._problem, self._conditions, self.horizon = problem, conditions, horizon
        self.data_changed = False
        self._edge_mesh = edge_mesh = water.edge_mesh
        self._cells, self._soil = edge_mesh.space.cells, edge_mesh.soil
        self._comm, self._fields = self._cells.comm, QuadratureFields(edge_mesh.space)
        self._energy = EnergyNorm(self._fields, self._fields.conductivity(problem._conductivities))
        self._fixed = conditions.dirichlet.at_nodes(edge_mesh.space)[0]
        self.dual = DualNorm(
            self._fields, self._fixed, conditions.dirichlet.sides, method, reactive=False
        )
        self.dual.set(self._energy)
        self._tables = edge_mesh.soil.soil_tables.at(0.0)
        soils = edge_mesh.soil.soil_tables.soils
        self._curves = [Kirchhoff(self._tables, number) for number in range(len(soils))]
        self._ranges = np.array([soil.theta_s - soil.theta_r for soil in soils])[
            self._soil.indices, None
        ]
        self._hats = barycentric(self._fields.rule.points).T
        self._data: dict[tuple[float, ...], tuple[Functional, np.ndarray]] = {}

    def estimate_step(
        self,
        before: RichardsState,
        after: RichardsState,
        excess: np.ndarray,
        time: float,
        end: float,
    ) -> StepEstimate:
        """The bound of a step in which the boundary refused this `excess`."""
        energy, dt, comm, middle = self._energy, end - time, self._comm, (time + end) / 2
        contents = [self.contents(water) for water in (before, after)]
        potentials = [self._potentials(water.unknowns.head) for water in (before, after)]
        self._data = (
            {} if self._conditions.clock.is_time_dependent or len(self._data) > 1 else self._data
        )
        rate, time_rule = (contents[1] - contents[0]) @ self._hats / dt, TimeQuadrature.gauss(3)
        if self._conditions.clock.is_time_dependent:
            time_rule = TimeQuadrature.resolving(
                comm, lambda share: self._numbers(time + share * dt, middle), [0.0, 0.0], [0.5, 0.5]
            )

        def at(share: float, load: Functional | None = None) -> tuple[Functional, np.ndarray]:
            data, heads = self._at(time + share * dt, middle)
            free = (1 - share) * potentials[0] + share * potentials[1]
            potential = np.where(
                np.isnan(heads)[self._edge_mesh.nodes], free, self._potentials(np.nan_to_num(heads))
            )
            water = (1 - share) * contents[0] + share * contents[1]
            residual, gap = self._residual(load or data, potential, water, excess)
            return residual.minus(rate, 0.0), 2 * gap / self.horizon

        # The scheme has solved this. What is left of it is the error in space.
        final_residual, gap = at(1.0, self._at(middle, middle)[0])
        spatial_riesz, end_gaps = self.dual.riesz(final_residual), dt * (at(0.0)[1] + gap) / 2
        (galerkin_part, orthogonal_part, gaps), size = np.zeros((3, self._cells.count)), 0.0
        temporal = 0.0
        for share, weight in zip(time_rule.points, dt * time_rule.weights, strict=True):
            residual, gap = at(share)
            split = self.dual.split(residual)
            galerkin_part += weight * (
                split.galerkin_part + self._mean_defect_squares(split.mean_defect)
            )
            orthogonal_part = orthogonal_part + weight * split.orthogonal_part
            gaps = gaps + weight * gap
            size += weight * global_sum(comm, energy.flux_squares(residual.flux))
            temporal += weight * global_sum(comm, energy.squares(split.riesz - spatial_riesz))
        caveat = self.dual.caveat or UNRESOLVED * (not time_rule.resolved)
        key = self._conditions.clock.set(end, middle)
        if len(tears := self._conditions.dirichlet.jumps_at(key)):
            caveat = describe_jump(tears, self._cells.dim)
            orthogonal_part = orthogonal_part * away_from(tears, self._cells)
        if energy.diffusion.shape[1] > 1 and global_any(comm, self._conditions.drainage):
            caveat = "k_s varies within cells, and free drainage takes its mean"
        rounded = (
            energy.max_diffusion
            * (potentials[1][self._edge_mesh.corners[:, 0]] / self._cells.diameters) ** 2
        )
        # Soil at rest has no flux, but an error.
        kappa = after.curves[self._edge_mesh.corners, KAPPA].mean(axis=1)
        gravity_flux = energy.means @ self._soil.up @ self._soil.up * kappa**2 * self._cells.volumes
        size += _GRAVITY_SHARE**2 * dt * global_sum(comm, gravity_flux)
        return StepEstimate(
            squares=galerkin_part + orthogonal_part + gaps,
            spatial=orthogonal_part
            + np.minimum(gaps, end_gaps)
            + dt * energy.squares(spatial_riesz),
            temporal=temporal + global_sum(comm, np.maximum(gaps - end_gaps, 0)),
            residual=global_sum(comm, galerkin_part + orthogonal_part + gaps),
            size=size,
            roundoff=1e-14 * size + 1e-20 * dt * global_sum(comm, rounded * self._cells.volumes),
            caveat=caveat,
        )

    def contents(self, water: RichardsState) -> np.ndarray:
        """(n, dim + 1), the water above θ_r at the corners, within what the soil can hold."""
        values = (water.by_slot() / self._edge_mesh.volumes)[self._edge_mesh.corners]
        return values.clip(0, np.where(self._soil.storages[:, None] > 0, np.inf, self._ranges))

    def initial_jump(self, water: RichardsState) -> np.ndarray:
        """By cell, the squared term for the first state's distance from the initial water."""
        fields, heads = self._fields, np.empty(self._fields.shape)
        for entry in self._problem._initial:
            heads[entry.where] = entry.field.sampler(fields.rule.points)(entry.where)
        above = np.maximum(heads - self._tables.entries[self._soil.indices, None], 0)
        exact = self._ranges * curve_by_cell(self._tables, self._soil.indices, heads, SATURATION)
        exact += self._soil.storages[:, None] * above
        return self._jump(
            fields.zero_functional().minus(self.contents(water) @ self._hats - exact, 0.0)
        )

    def jump(self, water: RichardsState, earlier: Expansion) -> np.ndarray:
        """Likewise for the distance of a state from the `earlier` water on another mesh."""
        return self._jump(
            self._fields.functional(earlier).minus(self.contents(water) @ self._hats, 0.0)
        )

    def amplification(self, time: float) -> float | None:
        """The factor from the bound to one on the solution at this time, if one is known."""
        tables, kinds = self._tables, {opening.kind for opening in self._conditions.openings}
        alike = all(
            np.all(array == array[:1]) for array in (tables.cubics, tables.entries, tables.scales)
        )
        if (
            self.data_changed
            or not alike
            or self.dual.is_floating.any()
            or not kinds <= {"dirichlet", "neumann"}
        ):
            return None
        up = self._soil.up
        gravity_flux = global_max(self._comm, self._energy.diffusion @ up @ up / self._ranges)
        growth = gravity_flux and gravity_flux * self._curves[0].steepness() * time
        return (
            float(np.exp(growth) * np.sqrt(self.horizon + time)) if growth < _MAX_GROWTH else None
        )

    def _jump(self, change: Functional) -> np.ndarray:
        split = self.dual.split(change)
        squares = (
            split.galerkin_part
            + split.orthogonal_part
            + self._mean_defect_squares(split.mean_defect)
        )
        return squares / self.horizon

    def _mean_defect_squares(self, mean_defect: np.ndarray) -> np.ndarray | float:
        """The squared norm of an error in a floating piece's water, spread over its cells."""
        if not len(mean_defect):
            return 0.0
        components, cells = self.dual.components, self._cells
        stiffness = (
            components.totals(np.einsum("cii->c", self._energy.means) * cells.volumes) / cells.dim
        )
        densities = np.zeros(components.count)
        densities[self.dual.is_floating] = mean_defect**2
        densities *= components.totals(cells.volumes) ** (2 / cells.dim) / stiffness
        return densities[components.of_cells] * cells.volumes

    def _residual(
        self, load: Functional, potential: np.ndarray, contents: np.ndarray, excess: np.ndarray
    ) -> tuple[Functional, np.ndarray]:
        """The residual without its storage term, and each cell's gap between the two fields."""
        fields, cells, soil = self._fields, self._cells, self._soil
        corners, touching = potential[self._edge_mesh.corners], self._conditions.dirichlet.touching
        lifting = Lifting.of(
            self._conditions.dirichlet,
            fields.space,
            corners,
            lambda heads: np.where(
                np.isnan(heads),
                np.nan,
                curve_by_cell(
                    self._tables, soil.indices[touching], np.nan_to_num(heads), POTENTIAL
                ),
            ),
        )
        values, slopes = corners @ self._hats, gradients(corners, cells.inverses)
        values[touching] += lifting.values @ polynomials(lifting.degree, fields.rule.points).T
        kappa = self._by_soil(Kirchhoff.kappa, values, soil.indices)
        water = contents @ self._hats
        drive = slopes + kappa[..., None] * soil.up
        drive[touching] += fields.evaluate(lifting.gradients)
        flux = apply_tensors(self._energy.diffusion, drive)
        tops = self._tables.tops[soil.indices, None]
        storages = soil.storages[:, None]
        stored = self._ranges * self._by_soil(Kirchhoff.saturation, values, soil.indices)
        stored += storages * np.maximum(values - tops, 0)
        implied = self._by_soil(Kirchhoff.potential, water / self._ranges, soil.indices)
        implied += np.maximum(water - self._ranges, 0) / np.where(storages > 0, storages, np.inf)
        residual = replace(
            load,
            flux=flux,
            inflow=self._inflow(load.inflow, potential, excess),
            flux_tail=np.sqrt(lifting.above_degree(fields.degree).squares(self._energy)),
        )
        return residual, fields.integrals(np.abs((stored - water) * (values - implied)))

    def _inflow(self, offered: Expansion, potential: np.ndarray, excess: np.ndarray) -> Expansion:
        """What is `offered`, less what the soil refuses and what drains."""
        conditions, dim = self._conditions, self._cells.dim
        rule = quadrature(dim - 1, 10)
        values = potential[conditions.slots] @ barycentric(rule.points).T
        kappa = self._by_soil(
            Kirchhoff.kappa, values, self._edge_mesh.slots.soils[conditions.slots[:, 0]]
        )
        moments = (
            kappa * conditions.side_drainage[:, None] * rule.weights @ barycentric(rule.points)
        )
        lost = conditions.as_modes(moments + conditions.refusals(excess))[1]
        drained = kappa * (conditions.side_drainage / self._cells.areas(conditions.sides))[:, None]
        missed = drained - drained @ rule.projector(1).T @ polynomials(1, rule.points).T
        rms = offered.rms + conditions.by_neumann_side(np.sqrt(missed**2 @ rule.weights))[1]
        size = max(offered.modes.shape[1], hat_modes(dim - 1).shape[0])
        return replace(offered, modes=padded(offered.modes, size) - padded(lost, size), rms=rms)

    def _at(self, time: float, within: float) -> tuple[Functional, np.ndarray]:
        """Set the clock. Returns the sources and inflows, and the nodes' Dirichlet heads or NaN."""
        key, conditions = self._conditions.clock.set(time, within), self._conditions
        if key not in self._data:
            heads = np.full(self._edge_mesh.size, np.nan)
            heads[self._fixed] = conditions.dirichlet.at_nodes(self._edge_mesh.space)[1]
            inflows = [
                soil_curves.entry
                for soil_curves in conditions.openings
                if soil_curves.kind != "dirichlet"
            ]
            self._data[key] = self._fields.data(self._problem._sources, inflows), heads
        return self._data[key]

    def _numbers(self, time: float, within: float) -> list[np.ndarray]:
        load, heads = self._at(time, within)
        return [self._fields.load(load), np.nan_to_num(heads)]

    def _potentials(self, heads: np.ndarray) -> np.ndarray:
        return kernels.curves_at(self._tables, self._edge_mesh.slots, heads)[:, POTENTIAL]

    def _by_soil(
        self,
        curve: Callable[[Kirchhoff, np.ndarray], np.ndarray],
        values: np.ndarray,
        soils: np.ndarray,
    ) -> np.ndarray:
        found = np.empty_like(values)
        for number, soil_curves in enumerate(self._curves):
            found[soils == number] = curve(soil_curves, values[soils == number])
        return found
