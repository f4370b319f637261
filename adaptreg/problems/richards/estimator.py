"""The guaranteed bound of one step of Richards' equation. docs/residuals.md has the proof."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from adaptreg.common.mpi import anywhere, largest, total
from adaptreg.control.components import Charge
from adaptreg.estimators.bound import away_from, describe_jump
from adaptreg.estimators.boundary import Lifting
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import Weights
from adaptreg.estimators.time_quadrature import UNRESOLVED, Instants
from adaptreg.fem.projection import Expansion
from adaptreg.fem.quadrature_fields import Functional, Samples, times
from adaptreg.fem.spaces import gradients
from adaptreg.linear.solver import Method
from adaptreg.mesh.simplex import barycentric, hat_modes, padded, polynomials, quadrature
from adaptreg.problems.richards import kernels
from adaptreg.problems.richards.bcs import Forcing
from adaptreg.problems.richards.kernels import KAPPA, POTENTIAL, SATURATION
from adaptreg.problems.richards.problem import Richards
from adaptreg.problems.richards.soil_tables import Kirchhoff
from adaptreg.problems.richards.state import Water, curve_by_cell

# Past this exponent the bound on the solution is of no use.
_MOST_GROWTH = 30.0
# The size of a solution counts this share of the flux that gravity alone would drive.
_OF_GRAVITY = 0.1


class Certifier:
    """Measures the water and the Kirchhoff potential, each linear in cells and in steps.

    All methods are collective.

    Args:
        horizon: The T in the bound.

    Attributes:
        is_patched: Whether an earlier part of the run had other data.
    """

    def __init__(
        self, problem: Richards, water: Water, forcing: Forcing, method: Method, horizon: float
    ) -> None:
        self._problem, self._forcing, self.horizon = problem, forcing, horizon
        self.is_patched = False
        self._network = network = water.network
        self._cells, self._ground = network.space.cells, network.ground
        self._comm, self._samples = self._cells.comm, Samples(network.space)
        self._weights = Weights(self._samples, self._samples.conductivity(problem._conductivities))
        self._fixed = forcing.dirichlet.at_nodes(network.space)[0]
        self.dual = DualNorm(
            self._samples, self._fixed, forcing.dirichlet.sides, method, reactive=False
        )
        self.dual.set(self._weights)
        self._tables, soils = network.ground.shapes.at(0.0), network.ground.shapes.soils
        self._curves = [Kirchhoff(self._tables, number) for number in range(len(soils))]
        self._ranges = np.array([soil.theta_s - soil.theta_r for soil in soils])[
            self._ground.numbers, None
        ]
        self._hats = barycentric(self._samples.rule.points).T
        self._data: dict[tuple[float, ...], tuple[Functional, np.ndarray]] = {}

    def charge(
        self, before: Water, after: Water, excess: np.ndarray, time: float, end: float
    ) -> Charge:
        """The bound of a step in which the boundary refused this `excess`."""
        weights, dt, comm, middle = self._weights, end - time, self._comm, (time + end) / 2
        contents = [self.contents(water) for water in (before, after)]
        potentials = [self._potentials(water.position.head) for water in (before, after)]
        self._data = {} if self._forcing.clock.flows or len(self._data) > 1 else self._data
        rate, instants = (contents[1] - contents[0]) @ self._hats / dt, Instants.gauss(3)
        if self._forcing.clock.flows:
            instants = Instants.resolving(
                comm, lambda share: self._numbers(time + share * dt, middle), [0.0, 0.0], [0.5, 0.5]
            )

        def at(share: float, supply: Functional | None = None) -> tuple[Functional, np.ndarray]:
            own, heads = self._at(time + share * dt, middle)
            free = (1 - share) * potentials[0] + share * potentials[1]
            potential = np.where(
                np.isnan(heads)[self._network.nodes], free, self._potentials(np.nan_to_num(heads))
            )
            water = (1 - share) * contents[0] + share * contents[1]
            residual, gap = self._residual(supply or own, potential, water, excess)
            return residual.less(rate, 0.0), 2 * gap / self.horizon

        # The scheme has solved this. What is left of it is the error in space.
        solved, gap = at(1.0, self._at(middle, middle)[0])
        left, end_gaps = self.dual.riesz(solved), dt * (at(0.0)[1] + gap) / 2
        (discrete, beyond, gaps), size, temporal = np.zeros((3, self._cells.count)), 0.0, 0.0
        for share, weight in zip(instants.points, dt * instants.weights, strict=True):
            residual, gap = at(share)
            measure = self.dual.measure(residual)
            discrete += weight * (measure.discrete + self._drift_squares(measure.drift))
            beyond, gaps = beyond + weight * measure.beyond, gaps + weight * gap
            size += weight * total(comm, weights.flux_squares(residual.flux))
            temporal += weight * total(comm, weights.squares(measure.riesz - left))
        caveat = self.dual.caveat or UNRESOLVED * (not instants.resolved)
        key = self._forcing.clock.set(end, middle)
        if len(tears := self._forcing.dirichlet.jumps_at(key)):
            caveat, beyond = (
                describe_jump(tears, self._cells.dim),
                beyond * away_from(tears, self._cells),
            )
        if weights.diffusion.shape[1] > 1 and anywhere(comm, self._forcing.drains):
            caveat = "k_s varies within cells, and free drainage takes its mean"
        rounded = (
            weights.most_diffusion
            * (potentials[1][self._network.corners[:, 0]] / self._cells.diameters) ** 2
        )
        # Soil at rest has no flux, but an error.
        kappa = after.curves[self._network.corners, KAPPA].mean(axis=1)
        pull = weights.means @ self._ground.up @ self._ground.up * kappa**2 * self._cells.volumes
        size += _OF_GRAVITY**2 * dt * total(comm, pull)
        return Charge(
            squares=discrete + beyond + gaps,
            spatial=beyond + np.minimum(gaps, end_gaps) + dt * weights.squares(left),
            temporal=temporal + total(comm, np.maximum(gaps - end_gaps, 0)),
            residual=total(comm, discrete + beyond + gaps),
            size=size,
            noise=1e-14 * size + 1e-20 * dt * total(comm, rounded * self._cells.volumes),
            caveat=caveat,
        )

    def contents(self, water: Water) -> np.ndarray:
        """(n, dim + 1), the water above θ_r at the corners, within what the soil can hold."""
        values = (water.by_slot() / self._network.volumes)[self._network.corners]
        return values.clip(0, np.where(self._ground.storages[:, None] > 0, np.inf, self._ranges))

    def initial_jump(self, water: Water) -> np.ndarray:
        """By cell, the squared term for the first state's distance from the initial water."""
        samples, heads = self._samples, np.empty(self._samples.shape)
        for entry in self._problem._initial:
            heads[entry.where] = entry.field.sampler(samples.rule.points)(entry.where)
        above = np.maximum(heads - self._tables.entries[self._ground.numbers, None], 0)
        exact = self._ranges * curve_by_cell(self._tables, self._ground.numbers, heads, SATURATION)
        exact += self._ground.storages[:, None] * above
        return self._jump(samples.nothing().less(self.contents(water) @ self._hats - exact, 0.0))

    def jump(self, water: Water, earlier: Expansion) -> np.ndarray:
        """Likewise for the distance of a state from the `earlier` water on another mesh."""
        return self._jump(
            self._samples.functional(earlier).less(self.contents(water) @ self._hats, 0.0)
        )

    def amplification(self, time: float) -> float | None:
        """The factor from the bound to one on the solution at this time, if one is known."""
        tables, kinds = self._tables, {opening.kind for opening in self._forcing.openings}
        alike = all(
            np.all(own == own[:1]) for own in (tables.cubics, tables.entries, tables.scales)
        )
        if (
            self.is_patched
            or not alike
            or self.dual.floats.any()
            or not kinds <= {"dirichlet", "neumann"}
        ):
            return None
        up = self._ground.up
        pull = largest(self._comm, self._weights.diffusion @ up @ up / self._ranges)
        growth = pull and pull * self._curves[0].steepness() * time
        return (
            float(np.exp(growth) * np.sqrt(self.horizon + time)) if growth < _MOST_GROWTH else None
        )

    def _jump(self, change: Functional) -> np.ndarray:
        measure = self.dual.measure(change)
        squares = measure.discrete + measure.beyond + self._drift_squares(measure.drift)
        return squares / self.horizon

    def _drift_squares(self, drift: np.ndarray) -> np.ndarray | float:
        """The squared norm of an error in a floating piece's water, spread over its cells."""
        if not len(drift):
            return 0.0
        pieces, cells = self.dual.pieces, self._cells
        stiffness = (
            pieces.totals(np.einsum("cii->c", self._weights.means) * cells.volumes) / cells.dim
        )
        densities = np.zeros(pieces.count)
        densities[self.dual.floats] = drift**2
        densities *= pieces.totals(cells.volumes) ** (2 / cells.dim) / stiffness
        return densities[pieces.of_cells] * cells.volumes

    def _residual(
        self, supply: Functional, potential: np.ndarray, contents: np.ndarray, excess: np.ndarray
    ) -> tuple[Functional, np.ndarray]:
        """The residual without its storage term, and each cell's gap between the two fields."""
        samples, cells, ground = self._samples, self._cells, self._ground
        corners, touching = potential[self._network.corners], self._forcing.dirichlet.touching
        lifting = Lifting.of(
            self._forcing.dirichlet,
            samples.space,
            corners,
            lambda heads: np.where(
                np.isnan(heads),
                np.nan,
                curve_by_cell(
                    self._tables, ground.numbers[touching], np.nan_to_num(heads), POTENTIAL
                ),
            ),
        )
        values, slopes = corners @ self._hats, gradients(corners, cells.inverses)
        values[touching] += lifting.values @ polynomials(lifting.degree, samples.rule.points).T
        kappa, water = self._by_soil(Kirchhoff.kappa, values, ground.numbers), contents @ self._hats
        drive = slopes + kappa[..., None] * ground.up
        drive[touching] += samples.of(lifting.gradients)
        flux = times(self._weights.diffusion, drive)
        tops, storages = self._tables.tops[ground.numbers, None], ground.storages[:, None]
        stored = self._ranges * self._by_soil(Kirchhoff.saturation, values, ground.numbers)
        stored += storages * np.maximum(values - tops, 0)
        implied = self._by_soil(Kirchhoff.potential, water / self._ranges, ground.numbers)
        implied += np.maximum(water - self._ranges, 0) / np.where(storages > 0, storages, np.inf)
        residual = replace(
            supply,
            flux=flux,
            inflow=self._inflow(supply.inflow, potential, excess),
            flux_rest=np.sqrt(lifting.beyond(samples.degree).squares(self._weights)),
        )
        return residual, samples.integrals(np.abs((stored - water) * (values - implied)))

    def _inflow(self, offered: Expansion, potential: np.ndarray, excess: np.ndarray) -> Expansion:
        """What is `offered`, less what the soil refuses and what drains."""
        forcing, dim = self._forcing, self._cells.dim
        rule = quadrature(dim - 1, 10)
        values = potential[forcing.slots] @ barycentric(rule.points).T
        kappa = self._by_soil(
            Kirchhoff.kappa, values, self._network.slots.soils[forcing.slots[:, 0]]
        )
        moments = kappa * forcing.falls[:, None] * rule.weights @ barycentric(rule.points)
        lost = forcing.as_modes(moments + forcing.refusals(excess))[1]
        drained = kappa * (forcing.falls / self._cells.areas(forcing.sides))[:, None]
        missed = drained - drained @ rule.projector(1).T @ polynomials(1, rule.points).T
        rms = offered.rms + forcing.by_closed_side(np.sqrt(missed**2 @ rule.weights))[1]
        size = max(offered.modes.shape[1], hat_modes(dim - 1).shape[0])
        return replace(offered, modes=padded(offered.modes, size) - padded(lost, size), rms=rms)

    def _at(self, time: float, within: float) -> tuple[Functional, np.ndarray]:
        """Set the clock. Returns the sources and inflows, and the nodes' Dirichlet heads or NaN."""
        key, forcing = self._forcing.clock.set(time, within), self._forcing
        if key not in self._data:
            heads = np.full(self._network.size, np.nan)
            heads[self._fixed] = forcing.dirichlet.at_nodes(self._network.space)[1]
            inflows = [own.entry for own in forcing.openings if own.kind != "dirichlet"]
            self._data[key] = self._samples.data(self._problem._sources, inflows), heads
        return self._data[key]

    def _numbers(self, time: float, within: float) -> list[np.ndarray]:
        supply, heads = self._at(time, within)
        return [self._samples.load(supply), np.nan_to_num(heads)]

    def _potentials(self, heads: np.ndarray) -> np.ndarray:
        return kernels.curves_at(self._tables, self._network.slots, heads)[:, POTENTIAL]

    def _by_soil(
        self,
        curve: Callable[[Kirchhoff, np.ndarray], np.ndarray],
        values: np.ndarray,
        soils: np.ndarray,
    ) -> np.ndarray:
        found = np.empty_like(values)
        for number, own in enumerate(self._curves):
            found[soils == number] = curve(own, values[soils == number])
        return found
