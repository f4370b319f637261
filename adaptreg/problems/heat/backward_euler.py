"""The data of the heat equation at any time, and the linear solves of backward Euler."""

from dataclasses import dataclass

import numpy as np

from adaptreg.estimators.boundary import Lifting
from adaptreg.estimators.energy_norm import Weights
from adaptreg.estimators.riesz import Operator
from adaptreg.fem.dirichlet import Dirichlet
from adaptreg.fem.quadrature_fields import Functional, Samples
from adaptreg.fem.spaces import Lagrange
from adaptreg.linear.solver import Method
from adaptreg.problems.heat.broken_polynomial import Profile
from adaptreg.problems.heat.problem import Heat


@dataclass(frozen=True)
class Data:
    """The data at one time.

    Attributes:
        supply: The source and the inflow.
        boundary: The Dirichlet values at their nodes, and zeros elsewhere.
        lifting: What those miss between the nodes.
    """

    supply: Functional
    boundary: np.ndarray
    lifting: Profile


class Euler:
    """The problem on one mesh. All methods are collective.

    Attributes:
        weights: The norm ‖D^½∇v‖.
        fixed: The local Dirichlet unknowns.
    """

    def __init__(self, problem: Heat, space: Lagrange, method: Method) -> None:
        self.space, self.samples, self.clock = space, Samples(space), problem._clock
        self._conditions = problem._conditions
        self.weights = Weights(self.samples, self.samples.conductivity(problem._diffusivity))
        self.dirichlet = Dirichlet(space.cells, self._conditions.dirichlet)
        self.fixed = self.dirichlet.at_nodes(space)[0]
        self.operator, self._dt = Operator(self.samples, self.fixed, method), -1.0
        self._data: dict[tuple[float, ...], Data] = {}

    def data(self, time: float, within: float) -> Data:
        """The data at this time, in a step that contains the time `within`."""
        key, space = self.clock.set(time, within), self.space
        if key not in self._data:
            boundary = np.zeros(space.owned + space.index_map.num_ghosts)
            boundary[self.fixed] = self.dirichlet.at_nodes(space)[1]
            lifting = Profile.lifted(
                space, Lifting.of(self.dirichlet, space, boundary[space.unknowns])
            )
            supply = self.samples.data(self._conditions.sources, self._conditions.inflows)
            self._data[key] = Data(supply, boundary, lifting)
        return self._data[key]

    def keep_only(self, time: float, within: float) -> None:
        """Forget the data at all other times."""
        key = self.clock.set(time, within)
        self._data = {known: data for known, data in self._data.items() if known == key}

    def step(
        self, before: Profile, dt: float, data: Data, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """The unknowns after a step of length `dt`, or for dt = 0 those of the L² projection."""
        if abs(dt - self._dt) > 1e-12 * dt:
            self._dt = dt
            self.operator.set(np.ones((self.space.cells.count, 1)), dt * self.weights.diffusion)
        values = data.boundary.copy() if guess is None else guess.copy()
        values[self.fixed] = data.boundary[self.fixed]
        start = Profile.of(self.space, values)
        load = dt * self.samples.load(start.as_state(data.supply, self.weights))
        return values + self.operator.solve(load + self.space.load((before - start).values))

    def extension(self, boundary: np.ndarray) -> np.ndarray:
        """The function with these Dirichlet values that has the least norm in the last matrix."""
        start, nothing = Profile.of(self.space, boundary), self.samples.nothing()
        load = self._dt * self.samples.load(start.as_state(nothing, self.weights))
        return boundary + self.operator.solve(load - self.space.load(start.values))
