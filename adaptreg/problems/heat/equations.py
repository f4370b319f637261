"""The heat equation on one mesh: its data at any time, and its operator at any function."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.fem.data import DataEntry
from adaptreg.fem.monotone_terms import MonotoneSum
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.projection import project
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.checksums import Checksums
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.simplex import quadrature
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial
from adaptreg.problems.heat.capacity import Capacity


class HeatCoefficients(NamedTuple):
    """The entries of c and of D, and the function `u` at which D is evaluated if it needs one."""

    capacity: list[DataEntry]
    diffusivity: list[DataEntry]
    u: fem.Function | None


@dataclass(frozen=True)
class HeatData:
    """The data at one time.

    Attributes:
        load: The source and the inflow.
        boundary: The Dirichlet values at their nodes, and zeros elsewhere.
        lifting: The lifting of their interpolation error.
        misses: See `DirichletBoundary.misses`.
        robin: The Robin terms, or None.
    """

    load: Functional
    boundary: np.ndarray
    lifting: BrokenPolynomial
    misses: np.ndarray | None
    robin: MonotoneSum | None


class HeatEquations:
    """The terms of the equation in one space. All methods are collective.

    Attributes:
        fixed: The local Dirichlet dofs.
        energy: The norm ‖D^½∇v‖. If D depends on u, `update_diffusivity` sets it.
        is_quasilinear: Whether D depends on u.
        trials: The range of u, within which the features of a user's inflow are sought.
    """

    energy: EnergyNorm

    def __init__(
        self, data: ProblemData, clock: Clock, coefficients: HeatCoefficients, degree: int
    ) -> None:
        self.space = space = Lagrange(cells_of(data.domain), degree)
        self.fields, self.clock, self.problem_data = QuadratureFields(space), clock, data
        self._coefficients, self.is_quasilinear = coefficients, coefficients.u is not None
        self.capacity = Capacity(self.fields, coefficients.capacity)
        if not self.is_quasilinear:
            self.energy = EnergyNorm.of_conductivity(self.fields, coefficients.diffusivity)
        self.dirichlet = data.dirichlet_boundary()
        self.fixed = self.dirichlet.at_nodes(space)[0]
        self.trials: tuple[float, ...] = ()
        self._data: dict[tuple[float, ...], HeatData] = {}

    def data(self, time: float, within: float) -> HeatData:
        """The data at this time, in a step that contains the time `within`."""
        key, space, given = self.clock.set(time, within), self.space, self.problem_data
        if key not in self._data:
            boundary = np.zeros(space.num_local)
            boundary[self.fixed] = self.dirichlet.at_nodes(space)[1]
            given.check_given("dirichlet", boundary[self.fixed])
            lifting = self.dirichlet.lifting(space, boundary[space.cell_dofs])
            self._data[key] = HeatData(
                self.fields.functional(given.expand(space.degree)),
                boundary,
                BrokenPolynomial.of_lifting(space.cells, lifting),
                self.dirichlet.misses(space.degree, key),
                given.outflows(space.degree, self.trials) if given.has_robin else None,
            )
        return self._data[key]

    def is_linear(self, data: HeatData) -> bool:
        """Whether the equation with these data is linear in u."""
        return not self.is_quasilinear and (data.robin is None or data.robin.is_linear)

    def prune_cache(self, time: float, within: float) -> None:
        """Forget the data at all other times."""
        key = self.clock.set(time, within)
        self._data = {known: data for known, data in self._data.items() if known == key}

    def set_trials(self, low: float, high: float) -> None:
        """Set the `trials`, and drop the data that were built for the old ones."""
        self.trials, self._data = (low, high), {}

    def update_diffusivity(self, values: np.ndarray) -> None:
        """Set `energy` for the function with these dof values.

        Raises:
            InputError: If D is not positive there.
        """
        if (u := self._coefficients.u) is not None:
            u.x.array[:] = values
            self.energy = EnergyNorm.of_conductivity(self.fields, self._coefficients.diffusivity)

    def operator_at(
        self, data: HeatData, u: BrokenPolynomial, values: np.ndarray | None
    ) -> tuple[Functional, EnergyNorm]:
        """The residual of u without the term c ∂ₜu, and the norm of the linearization there.

        D is evaluated at the dof `values`, which are those of u without its lifting.

        Raises:
            ArithmeticError: If D is not positive there.
        """
        try:
            if values is not None:
                self.update_diffusivity(values)
        except InputError as error:
            raise ArithmeticError(
                f"at the temperatures reached, {str(error).rstrip('.')}"
            ) from None
        residual = u.minus_stiffness(data.load, self.energy)
        if data.robin is None:
            return residual, self.energy
        sampled = data.robin.sample(data.robin.restricted(u.values))
        outflow = sampled.expansion(self.space.degree)
        return residual.minus_outflow(data.robin.where, outflow), self.energy.with_boundary(sampled)

    def fingerprint(self, times: list[float], checksums: Checksums) -> dict[str, list[float]]:
        """Checksums of the data at these times, by quadrature rules that the saved format fixes."""
        fields, space, cells = self.fields, self.space, self.space.cells
        capacity, diffusivity, u = self._coefficients
        loads, values, robin = [], [], []
        for time in times:
            values += checksums(self.data(time, time).boundary[space.cell_dofs])
            load = fields.functional(self.problem_data.expand(space.degree, fixed_rules=True))
            loads += checksums(fields.load(load)[space.cell_dofs])
            robin += self.problem_data.robin_fingerprint(checksums)
        found = {
            "source or neumann": loads,
            "the Dirichlet boundary": checksums.of_sides(self.dirichlet.sides),
            "dirichlet": values,
        }
        if u is None:
            found["diffusivity"] = checksums(
                EnergyNorm(fields, fields.conductivity(diffusivity)).means
            )
        else:
            # A key of its own, since D depends on the initial values, which a restart may change.
            found["diffusivity(x, u)"] = checksums(self.energy.means)
        # Files without these keys have the defaults.
        given = (entry.field.value for entry in capacity)
        if not all(isinstance(value, np.ndarray) and value == 1 for value in given):
            means = np.empty(cells.count)
            for entry in capacity:
                means[entry.where] = project(entry, quadrature(cells.dim, 4), 0)[:, 0]
            found["capacity"] = checksums(means)
        return found | ({"robin": robin} if robin else {})
