"""The guaranteed bound of one step of Richards' equation. docs/residuals.md has the proof."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from adaptreg.common.mpi import global_any, global_max, global_sum
from adaptreg.common.roots import increasing_roots
from adaptreg.control.components import StepEstimate
from adaptreg.estimators.bound import DirichletJumps, miss_caveat, miss_energies
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.time_quadrature import UNRESOLVED, TimeQuadrature
from adaptreg.fem.bcs import Dirichlet, Neumann
from adaptreg.fem.expansions import Expansion, expand_values
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields, apply_tensors
from adaptreg.fem.spaces import gradients
from adaptreg.fem.subdivision import subdivide
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.simplex import barycentric, degree_of, polynomials, quadrature
from adaptreg.problems.richards.curves import KAPPA, POTENTIAL, SATURATION, curve_by_cell, curves_at
from adaptreg.problems.richards.leakage import Leakage
from adaptreg.problems.richards.nodal_conditions import NodalConditions
from adaptreg.problems.richards.soil_tables import Kirchhoff, stress_factors
from adaptreg.problems.richards.state import InitialData, RichardsState

# Past this exponent the bound on the solution is of no use.
_MAX_GROWTH = 30.0
# The size of a solution counts this share of the flux that gravity alone would drive.
_GRAVITY_SHARE = 0.1
type _Curve = Callable[[Kirchhoff, np.ndarray], np.ndarray]


class _Data(NamedTuple):
    """The sources and inflows, the potential `uptake`, and the nodes' Dirichlet `heads` or NaN."""

    load: Functional
    uptake: Functional | None
    heads: np.ndarray


class RichardsEstimator:
    """Bounds the residual of the water and the Kirchhoff potential, linear in space and time.

    All methods are collective.

    Args:
        horizon: The time T in the bound, which is the `t_end` of the run that began at time 0.

    Attributes:
        data_changed: Whether an earlier part of the run had other data.
    """

    def __init__(self, conditions: NodalConditions, method: LinearMethod, horizon: float) -> None:
        graph = conditions.graph
        self._graph, self._conditions, self.horizon = graph, conditions, horizon
        self._cells, self._soil, self.data_changed = graph.space.cells, graph.soil, False
        self._comm, self._fields = self._cells.comm, QuadratureFields(graph.space)
        self._energy = EnergyNorm.of_conductivity(self._fields, graph.soil.k_s)
        self._fixed = conditions.dirichlet.at_nodes(graph.space)[0]
        self.dual = DualNorm(
            self._fields, self._fixed, conditions.dirichlet, method, reactive=False
        )
        self.dual.set(self._energy)
        self._tables, soils = graph.soil.tables.at(0.0), graph.soil.tables.soils
        self._curves = [Kirchhoff(self._tables, index) for index in range(len(soils))]
        self._ranges = np.array([s.theta_s - s.theta_r for s in soils])[graph.soil.indices, None]
        self._hats = barycentric(self._fields.rule.points).T
        at, up = self._fields.point_map, graph.soil.up
        # The gradient of the height, and up·k_s up at the points.
        self._up = up if at is None else at.pulled_gradient(up)
        self._gravity = np.einsum("...ij,...i,...j", self._energy.diffusion, self._up, self._up)
        self._side_rule = quadrature(self._cells.dim - 1, 10)
        self._drainage = conditions.drainage_at(barycentric(self._side_rule.points))
        self._data: dict[tuple[float, ...], _Data] = {}

    def estimate_step(
        self, states: Sequence[RichardsState], refused: np.ndarray, time: float, end: float
    ) -> StepEstimate:
        """The bound of the step between two `states`, with this water `refused` at each corner."""
        energy, cells, graph, clock = self._energy, self._cells, self._graph, self._conditions.clock
        dt, middle, total = end - time, (time + end) / 2, partial(global_sum, self._comm)
        contents = [self.contents(state) for state in states]
        potentials = [self._potentials(state.head) for state in states]
        self._data = {} if clock.is_time_dependent or len(self._data) > 1 else self._data
        rate, rule = self._density(contents[1] - contents[0]) / dt, TimeQuadrature.gauss(3)
        if clock.is_time_dependent:
            parts = clock.events.parts(time, end)
            rule = TimeQuadrature.resolving(
                self._comm,
                lambda s: self._as_arrays(time + s * dt, middle, states[1].head),
                [0.0] * 4,
                [0.5] * 4,
                parts,
            )

        def at(s: float, load: _Data | None = None) -> tuple[Functional, np.ndarray]:
            heads = (data := self._data_at(time + s * dt, middle)).heads
            free = (1 - s) * potentials[0] + s * potentials[1]
            fixed = self._potentials(np.nan_to_num(heads))
            potential = np.where(np.isnan(heads)[graph.nodes], free, fixed)
            water = (1 - s) * contents[0] + s * contents[1]
            residual, gap = self._residual(load or data, potential, water, refused)
            leakage = self._conditions.leakage(middle if load else time + s * dt, middle)
            if leakage is not None:
                outflow = leakage.expansion(self._heads(leakage, potential, states[1].head))
                residual = residual.minus_outflow(leakage.terms.where, outflow)
            return residual.minus(rate, 0.0), 2 * gap / self.horizon

        # The scheme has solved this. What is left of it is the error in space.
        solved, gap = at(1.0, self._data_at(middle, middle))
        in_space, end_gaps = self.dual.riesz(solved), dt * (at(0.0)[1] + gap) / 2
        (galerkin, orthogonal, gaps, sizes), temporal = np.zeros((4, cells.count)), 0.0
        for s, weight in zip(rule.points, dt * rule.weights, strict=True):
            residual, gap = at(s)
            split = self.dual.split(residual)
            galerkin += weight * (split.galerkin_part + self._mean_squares(split.mean_defect))
            orthogonal, gaps = orthogonal + weight * split.orthogonal_part, gaps + weight * gap
            sizes += weight * energy.flux_squares(residual.flux)
            temporal += weight * total(energy.squares(split.riesz - in_space))
        dirichlet, key = self._conditions.dirichlet, clock.set(end, middle)
        jumps = DirichletJumps(cells, dirichlet.jumps(key))
        orthogonal, size = orthogonal * jumps.weights, total(sizes * jumps.weights)
        caveat = jumps.caveat or self.dual.caveat or UNRESOLVED * (not rule.resolved)
        if (misses := dirichlet.misses(1, key, self._kirchhoff)) is not None:
            missed = miss_energies(cells, misses) * energy.max_diffusion * dt
            orthogonal = orthogonal + missed * jumps.weights
            caveat = caveat or miss_caveat(cells, missed, total(galerkin + orthogonal + gaps))
        if any(entry.field.degree != 0 for entry in self._soil.k_s) and global_any(
            self._comm, self._conditions.drainage
        ):
            caveat = "k_s varies within cells, and free drainage takes its mean"
        rounded = energy.max_diffusion * (potentials[1][graph.corners[:, 0]] / cells.diameters) ** 2
        # Soil at rest has no flux, but an error.
        kappa = states[1].terms.curves[graph.corners, KAPPA].mean(axis=1)
        size += (
            _GRAVITY_SHARE**2 * dt * total(self._gravity.mean(axis=1) * kappa**2 * cells.volumes)
        )
        return StepEstimate(
            squares=galerkin + orthogonal + gaps,
            spatial=orthogonal + np.minimum(gaps, end_gaps) + dt * energy.squares(in_space),
            temporal=temporal + total(np.maximum(gaps - end_gaps, 0)),
            residual=total(galerkin + orthogonal + gaps),
            size=size,
            roundoff=1e-14 * size + 1e-20 * dt * total(rounded * cells.volumes),
            caveat=caveat,
        )

    def contents(self, state: RichardsState) -> np.ndarray:
        """(n, dim + 1), the water above θ_r at the corners, within what the soil can hold."""
        values = (state.by_slot / self._graph.volumes)[self._graph.corners]
        return values.clip(0, np.where(self._soil.storages[:, None] > 0, np.inf, self._ranges))

    def first_jump(self, state: RichardsState, initial: InitialData) -> np.ndarray:
        """By cell, the squared term for the first state's distance from the initial water."""
        fields, exact = self._fields, self._fields.source_functional()
        for entry in initial.entries:
            values = entry.field.sampler(fields.rule.points)(entry.where)
            exact.source[entry.where] = self._water(initial, values, entry.where)
            if found := subdivide(entry, fields.degree):
                rows = entry.where[found.quadrature.rows]
                water = self._water(initial, found.sample(entry), rows[found.quadrature.owners])
                # What a subdivision hides of the head is at most the pore space in water.
                slope = 1.0 if initial.is_content else self._soil.tables.max_capacities().max()
                hidden = np.minimum(found.hidden * slope, 1.0)
                part = expand_values(replace(found, hidden=hidden), water, fields.degree)
                exact.source[rows], exact.source_tail[rows] = fields.evaluate(part.modes), part.rms
                exact = replace(exact, caveat=exact.caveat or found.caveat)
        if mapping := self._cells.mapping:
            tail = exact.source_tail * mapping.weight_range[1]
            exact = replace(exact, source=exact.source * fields.weights, source_tail=tail)
        return self._jump(exact.minus(self._density(self.contents(state)), 0.0))

    def jump(self, state: RichardsState, earlier: Expansion) -> np.ndarray:
        """By cell, the squared term for a state's distance from the water on the `earlier` mesh."""
        water = self._density(self.contents(state))
        return self._jump(self._fields.source_functional(earlier).minus(water, 0.0))

    def amplification(self, time: float) -> float | None:
        """The factor from the bound to one on the solution at this time, if one is known."""
        tables = self._tables
        is_uniform = all(np.all(a == a[:1]) for a in (tables.cubics, tables.entries, tables.scales))
        is_plain = all(isinstance(bc, Dirichlet | Neumann) for bc in self._conditions.data.bcs)
        is_plain &= self._conditions.roots is None
        if self.data_changed or self.dual.is_floating.any() or not (is_uniform and is_plain):
            return None
        gravity = global_max(self._comm, self._gravity / self._fields.weights / self._ranges)
        growth = gravity and gravity * self._curves[0].steepness() * time
        if not growth < _MAX_GROWTH:
            return None
        return float(np.exp(growth) * np.sqrt(self.horizon + time))

    def _density(self, corners: np.ndarray) -> np.ndarray:
        """The samples of a linear function with these values at the corners, pulled back."""
        return corners @ self._hats * self._fields.weights

    def _water(self, initial: InitialData, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The water above θ_r that goes with `values` (cells, q) of the `initial` data."""
        if initial.is_content:
            return values - self._graph.residual_contents[self._graph.corners[cells, :1]]
        soils, heads = self._soil.indices[cells], values
        above = np.maximum(heads - self._tables.entries[soils, None], 0)
        water = self._ranges[cells] * curve_by_cell(self._tables, soils, heads, SATURATION)
        return water + self._soil.storages[cells, None] * above

    def _jump(self, change: Functional) -> np.ndarray:
        split = self.dual.split(change)
        squares = split.galerkin_part + split.orthogonal_part
        return (squares + self._mean_squares(split.mean_defect)) / self.horizon

    def _mean_squares(self, mean_defect: np.ndarray) -> np.ndarray | float:
        """The squared norm of an error in a floating component's water, spread over its cells."""
        if not len(mean_defect):
            return 0.0
        components, cells = self.dual.components, self._cells
        traces = np.einsum("cii->c", self._energy.means)
        stiffness = components.totals(traces * cells.volumes) / cells.dim
        densities = np.zeros(components.count)
        densities[self.dual.is_floating] = mean_defect**2
        densities *= components.totals(cells.volumes) ** (2 / cells.dim) / stiffness
        return densities[components.of_cells] * cells.measures

    def _residual(
        self, data: _Data, potential: np.ndarray, contents: np.ndarray, refused: np.ndarray
    ) -> tuple[Functional, np.ndarray]:
        """The residual without its storage term, and each cell's gap between the two fields."""
        fields, cells, soil = self._fields, self._cells, self._soil
        corners, dirichlet = potential[self._graph.corners], self._conditions.dirichlet
        lifting = dirichlet.lifting(fields.space, corners, transform=self._kirchhoff)
        table = polynomials(degree_of(cells.dim, lifting.values.shape[1]), fields.rule.points)
        values, slopes = corners @ self._hats, gradients(corners, cells.inverses)
        values[lifting.where] += lifting.values @ table.T
        kappa = self._by_soil(Kirchhoff.kappa, values, soil.indices)
        water = contents @ self._hats
        drive = slopes + kappa[..., None] * self._up
        drive[lifting.where] += fields.evaluate(lifting.gradients)
        flux = apply_tensors(self._energy.diffusion, drive)
        tops, storages = self._tables.tops[soil.indices, None], soil.storages[:, None]
        stored = self._ranges * self._by_soil(Kirchhoff.saturation, values, soil.indices)
        stored += storages * np.maximum(values - tops, 0)
        implied = self._by_soil(Kirchhoff.potential, water / self._ranges, soil.indices)
        implied += np.maximum(water - self._ranges, 0) / np.where(storages > 0, storages, np.inf)
        tail = np.sqrt(self._energy.lifting_squares(lifting, fields.num_modes))
        tail += self._energy.flux_tail(drive)
        residual = replace(data.load, flux=flux, flux_tail=tail)
        residual = residual.minus_outflow(*self._lost(potential, refused))
        if data.uptake is not None:
            heads = self._by_soil(Kirchhoff.head, values, soil.indices)
            stress = stress_factors(self._tables, heads, stored / self._ranges)
            residual = replace(
                residual.minus(stress * data.uptake.source, 0.0),
                source_tail=residual.source_tail + stress.max(axis=1) * data.uptake.source_tail,
                caveat=residual.caveat or data.uptake.caveat,
            )
        return residual, fields.integrals(
            np.abs((stored - water) * (values - implied)) * fields.weights
        )

    def _kirchhoff(self, heads: np.ndarray) -> np.ndarray:
        """The potentials of Dirichlet `heads`, on the cells that touch that boundary."""
        soils = self._soil.indices[self._conditions.dirichlet.touching]
        found = curve_by_cell(self._tables, soils, np.nan_to_num(heads), POTENTIAL)
        return np.where(np.isnan(heads), np.nan, found)

    def _heads(
        self, leakage: Leakage, potential: np.ndarray, guess: np.ndarray
    ) -> list[np.ndarray]:
        """The heads that have this `potential`, at the points of each Robin term."""
        found, slots = [], self._graph.slots
        for term, rows in zip(leakage.terms.terms, leakage.rows_by_term, strict=True):
            corners = self._conditions.slots[rows][term.quadrature.owners]
            hats = term.quadrature.points
            wanted, start = (
                np.einsum("mqv,mv->mq", hats, v[corners])
                for v in (potential, guess[self._graph.nodes])
            )
            found.append(self._inverted(slots.soils[corners[:, 0]], wanted, start))
        return found

    def _inverted(self, soils: np.ndarray, potential: np.ndarray, guess: np.ndarray) -> np.ndarray:
        def excess(change: np.ndarray) -> tuple[np.ndarray, ...]:
            value, slope = (
                curve_by_cell(self._tables, soils, guess + change, k) for k in (POTENTIAL, KAPPA)
            )
            return value - potential, slope, 1e-12 * np.abs(potential)

        return guess + increasing_roots(excess, 1e-4 * np.abs(guess) + 1e-10)[0]

    def _lost(self, potential: np.ndarray, refused: np.ndarray) -> tuple[np.ndarray, Expansion]:
        """The sides without a Dirichlet value, with the refused water and the free drainage."""
        conditions, dim, rule = self._conditions, self._cells.dim, self._side_rule
        hats, soils = barycentric(rule.points), self._graph.slots.soils[conditions.slots[:, 0]]
        kappa = self._by_soil(Kirchhoff.kappa, potential[conditions.slots] @ hats.T, soils)
        drained = kappa * self._drainage
        moments = drained * rule.weights @ hats * self._cells.areas(conditions.sides)[:, None]
        sides, lost = conditions.as_modes(moments + refused.reshape(moments.shape))
        missed = drained - drained @ rule.projector(1).T @ polynomials(1, rule.points).T
        rms = conditions.by_neumann_side(np.sqrt(missed**2 @ rule.weights))[1]
        return sides, Expansion(dim - 1, lost, rms, rms)

    def _data_at(self, time: float, within: float) -> _Data:
        """Set the clock, and return the data at that time."""
        key = self._conditions.clock.set(time, within)
        conditions = self._conditions
        fields = self._fields
        if key not in self._data:
            heads, roots = np.full(self._graph.size, np.nan), conditions.roots
            heads[self._fixed] = conditions.dirichlet.at_nodes(self._graph.space)[1]
            uptake = None if roots is None else fields.source_functional(roots.expansion(key))
            self._data[key] = _Data(fields.functional(conditions.data.expand(1)), uptake, heads)
        return self._data[key]

    def _as_arrays(self, time: float, within: float, head: np.ndarray) -> list[np.ndarray]:
        load, uptake, heads = self._data_at(time, within)
        leakage = self._conditions.leakage(time, within)
        leaks = np.zeros(1) if leakage is None else leakage(head)[0].ravel()
        taken = np.zeros(1) if uptake is None else self._fields.load(uptake)
        return [self._fields.load(load), np.nan_to_num(heads), leaks, taken]

    def _potentials(self, heads: np.ndarray) -> np.ndarray:
        return curves_at(self._tables, self._graph.slots, np.array(heads))[:, POTENTIAL]

    def _by_soil(self, curve: _Curve, values: np.ndarray, soils: np.ndarray) -> np.ndarray:
        found = np.empty_like(values)
        for number, soil_curves in enumerate(self._curves):
            found[soils == number] = curve(soil_curves, values[soils == number])
        return found
