"""What the stationary problems share on one mesh: a space, expanded data, and laws."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_min_max, global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.control.degrees import Smoothness
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.data import DataEntry
from adaptreg.fem.expansions import Loads
from adaptreg.fem.nullspace import NeumannNullspace
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.robin_operator import RobinOperator
from adaptreg.fem.scanning import describe_sampling
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.tape import Op
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.probing import scale_from_data, scale_from_iterate
from adaptreg.mesh.domain import cells_of, polygon_remark
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import SolveContext, StationaryDiscretization
from adaptreg.quantities.approximation import Approximation, DiscreteProblem, EnergyTerms
from adaptreg.result import Estimate, ExtraNorms, estimate_of

# If no constant balances the load, features are sought this far above the initial guess.
_FAR = 1e6


@dataclass(frozen=True)
class NodalIterate:
    """An iterate in a finite element space. A subclass adds its `discretization`.

    Attributes:
        values: Its local dof values, minus the discretization's offset.
        scales: For each nonlinear law, the gradient that `epsilon` is relative to.
    """

    values: np.ndarray
    error_bound: ErrorBound
    errors: ErrorComponents
    scales: list[float]
    epsilon: float


def smoothness_of(
    materials: MaterialMap, coefficients: list[DataEntry], data: ProblemData
) -> Smoothness:
    """The smoothness that laws, coefficients and data suggest. NumPy functions count as smooth."""
    fields = [entry.field for entry in chain(coefficients, data.sources, *data.drifts)]
    operations = {op for field in fields if field.is_ufl for op in field.tape.operations[:, 0]}
    if Op.STEP in operations:
        return Smoothness.JUMPS
    laws = [material.law for material in materials.nonlinear]
    regions = len(laws) + len({entry.field for material in materials for entry in material.entries})
    if Op.KINK in operations or regions > 1 or any(law._has_kinks for law in laws):
        return Smoothness.KINKS
    return Smoothness.SMOOTH


def balanced_initial_guess(
    data: ProblemData, robin: RobinOperator, values: np.ndarray, load: np.ndarray
) -> np.ndarray:
    """The dof `values`, shifted so that the Robin outflow balances the `load`. Collective.

    A user's inflow is checked at the shifted values, and `robin.terms` is rebuilt with a quadrature
    that resolves its features there.

    Raises:
        InputError: If no shift balances the load.
    """
    comm, degree, failure = robin.space.cells.comm, robin.space.degree, None
    trials = global_min_max(comm, robin.nodal(values))
    # Features may show only at the level that is found, or if none is, far from the start.
    for _ in range(1 + data.has_user_robin):
        if data.has_user_robin and trials[0] <= trials[1]:
            robin.terms = data.outflows(degree, trials)
        try:
            moved, failure = robin.balanced(values, load), None
            trials = global_min_max(comm, robin.nodal(moved))
        except ArithmeticError as error:
            failure, trials = error, (trials[0], trials[1] + _FAR)
    if failure is not None:
        data.check_start(np.array([trials[0], trials[0] + 2]))
        raise InputError(f"There is no solution: {failure}.")
    data.check_start(robin.nodal(moved))
    return moved


class StationaryBase[T: NodalIterate](StationaryDiscretization[T]):
    """A scalar problem with laws, sources and boundary conditions. All methods are collective."""

    _space_type: type[Lagrange] = Lagrange
    # What is subtracted from u, to keep the digits of small differences between large values.
    _offset = 0.0
    _norm: str
    _loads: Loads
    _nullspace: NeumannNullspace | None

    def __init__(self, context: SolveContext, data: ProblemData, materials: MaterialMap) -> None:
        self.domain, self._context, self._data = data.domain, context, data
        self._materials, self._cells, self._comm = materials, materials.cells, materials.cells.comm
        self.space = self._space_type(self._cells, context.degree)
        self.dofs, self.degree = self.space.num_global, context.degree
        self.is_regularized = not all(material.law._is_smooth for material in materials.nonlinear)
        self._dirichlet = data.dirichlet_boundary()
        self._guess: np.ndarray | None = None

    @property
    def entries(self) -> list[DataEntry]:
        return self._data.entries + [e for material in self._materials for e in material.entries]

    def set_initial_guess(self, u: fem.Function) -> None:
        self._guess = self.space.interpolate(u) - self._offset

    def indicators(self, iterate: T) -> np.ndarray:
        return iterate.error_bound.squares

    def dofs_after(self, transfer: Transfer | None) -> int:
        cells = self._cells if transfer is None else cells_of(transfer.domain)
        return self.space.count_dofs(cells, self.space.degree, refined=transfer is None)

    def refined(self, iterate: T, transfer: Transfer, degree: int) -> Self:
        finer = self._on_finer_mesh(iterate, transfer, replace(self._context, degree=degree))
        coarse_space, fine_space = self.space.function_space, finer.space.function_space
        finer._guess = transfer.values(coarse_space, iterate.values, fine_space)
        return finer

    @abstractmethod
    def _on_finer_mesh(self, iterate: T, transfer: Transfer, context: SolveContext) -> Self:
        """`refined`, without the initial guess."""

    def _discrete_problem(self, terms: EnergyTerms | None) -> DiscreteProblem:
        return DiscreteProblem(
            domain=self.domain,
            space=self.space,
            dirichlet=self._dirichlet,
            loads=self._loads,
            terms=terms,
            nullspace=self._nullspace,
        )

    def _approximation(self, iterate: T, terms: EnergyTerms | None, **given: Any) -> Approximation:
        """The `Approximation` of an iterate, `given` the fields that depend on the problem."""
        return Approximation(
            values=iterate.values,
            offset=self._offset,
            bound=iterate.error_bound,
            roundoff=iterate.errors.roundoff,
            **vars(self._discrete_problem(terms)) | given,
        )

    def _function(self, iterate: T) -> fem.Function:
        u = fem.Function(self.space.function_space, name="u")
        u.x.array[:] = iterate.values + self._offset
        return u

    def _make_estimate(
        self, bound: ErrorBound, errors: ErrorComponents, more: ExtraNorms | None
    ) -> Estimate:
        sampling = describe_sampling(self.entries)
        return estimate_of(
            self.domain,
            self._norm,
            bound,
            errors,
            more,
            bounds_error=self.bounds_error,
            sampling=sampling,
            geometry=polygon_remark(self._data.root or self.domain),
            quantities=errors.quantities,
        )

    def _scales_from_data(self, load: np.ndarray, dirichlet_values: np.ndarray) -> list[float]:
        """The first `NodalIterate.scales`, from the load vector and the Dirichlet values."""
        total = global_sum(self._comm, np.abs(load[: self.space.num_owned]))
        bottom, top = global_min_max(self._comm, dirichlet_values)
        drop = max(top - bottom, 0.0)
        return [scale_from_data(material, total, drop) for material in self._materials.nonlinear]

    def _scales_from_iterate(self, iterate: T, epsilon: float) -> list[float]:
        """The next `scales`. They change only when ε does."""
        if iterate.epsilon == epsilon:
            return iterate.scales
        gradient = self.space.gradients(iterate.values)
        pairs = zip(self._materials.nonlinear, iterate.scales, strict=True)
        return [scale_from_iterate(material, gradient, scale) for material, scale in pairs]
