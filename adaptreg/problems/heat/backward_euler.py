"""The data of the heat equation at any time, and the linear solves of backward Euler."""

from dataclasses import dataclass

import numpy as np

from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.estimators.riesz import EllipticOperator
from adaptreg.fem.bcs import ProblemData
from adaptreg.fem.data import DataEntry
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import cells_of
from adaptreg.problems.base import SolveContext
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial


@dataclass(frozen=True)
class HeatData:
    """The data at one time.

    Attributes:
        load: The source and the inflow.
        boundary: The Dirichlet values at their nodes, and zeros elsewhere.
        lifting: The lifting of what those miss between the nodes.
        misses: See `DirichletBoundary.misses`.
    """

    load: Functional
    boundary: np.ndarray
    lifting: BrokenPolynomial
    misses: np.ndarray | None


class BackwardEuler:
    """The data and the matrix on one mesh. All methods are collective.

    Attributes:
        energy: The norm ‖D^½∇v‖.
        fixed: The local Dirichlet dofs.
    """

    def __init__(
        self, data: ProblemData, clock: Clock, diffusivity: list[DataEntry], context: SolveContext
    ) -> None:
        self.space = space = Lagrange(cells_of(data.domain), context.degree)
        self.fields, self.clock, self._problem_data = QuadratureFields(space), clock, data
        self.energy = EnergyNorm.of_conductivity(self.fields, diffusivity)
        self._diffusivity = diffusivity
        self.dirichlet = data.dirichlet_boundary()
        self.fixed = self.dirichlet.at_nodes(space)[0]
        self.operator, self._dt = EllipticOperator(self.fields, self.fixed, context.method), -1.0
        self._data: dict[tuple[float, ...], HeatData] = {}

    def data(self, time: float, within: float) -> HeatData:
        """The data at this time, in a step that contains the time `within`."""
        key, space = self.clock.set(time, within), self.space
        if key not in self._data:
            boundary = np.zeros(space.num_local)
            boundary[self.fixed] = self.dirichlet.at_nodes(space)[1]
            lifting = self.dirichlet.lifting(space, boundary[space.cell_dofs])
            load = self.fields.functional(self._problem_data.expand(space.degree))
            w = BrokenPolynomial.of_lifting(space.cells, lifting)
            self._data[key] = HeatData(load, boundary, w, self.dirichlet.misses(space.degree, key))
        return self._data[key]

    def fingerprint(self, times: list[float]) -> dict[str, list[float]]:
        """Sums over the data at these times, by quadrature rules that the saved format fixes."""
        fields, space, checksums = self.fields, self.space, self.space.cells.checksums
        loads, values = [], []
        for time in times:
            values += checksums(self.data(time, time).boundary[space.cell_dofs])
            load = fields.functional(self._problem_data.expand(space.degree, fixed_rules=True))
            loads += checksums(fields.load(load)[space.cell_dofs])
        return {
            "diffusivity": checksums(
                EnergyNorm(fields, fields.conductivity(self._diffusivity)).means
            ),
            "source or neumann": loads,
            "the Dirichlet boundary": space.cells.side_checksums(self.dirichlet.sides),
            "dirichlet": values,
        }

    def prune_cache(self, time: float, within: float) -> None:
        """Forget the data at all other times."""
        key = self.clock.set(time, within)
        self._data = {known: data for known, data in self._data.items() if known == key}

    def step(
        self, before: BrokenPolynomial, dt: float, data: HeatData, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """The dof values after a step of length `dt`, or for dt = 0 those of the L² projection."""
        if abs(dt - self._dt) > 1e-12 * dt:
            self._dt = dt
            self.operator.set(np.ones((self.space.cells.count, 1)), dt * self.energy.diffusion)
        values = data.boundary.copy() if guess is None else guess.copy()
        values[self.fixed] = data.boundary[self.fixed]
        start = BrokenPolynomial.of(self.space, values)
        load = dt * self.fields.load(start.minus_stiffness(data.load, self.energy))
        return values + self.operator.solve(load + self.space.load((before - start).values))

    def extension(self, boundary: np.ndarray) -> np.ndarray:
        """The function with these Dirichlet values that has the least norm in the last matrix."""
        start, zero = BrokenPolynomial.of(self.space, boundary), self.fields.source_functional()
        load = self._dt * self.fields.load(start.minus_stiffness(zero, self.energy))
        return boundary + self.operator.solve(load - self.space.load(start.values))
