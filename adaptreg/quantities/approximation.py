"""The data of an iterate and of its adjoint solutions, from which quantities are enclosed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from adaptreg.equilibration.fluxes import FluxModes, PatchFluxes
from adaptreg.estimators.bound import ErrorBound
from adaptreg.estimators.energy_estimator import EnergyEstimator
from adaptreg.estimators.monotone_gap import TermState
from adaptreg.fem.dirichlet import DirichletBoundary, DirichletLifting
from adaptreg.fem.expansions import Expansion, Loads, VectorExpansion
from adaptreg.fem.monotone_terms import MonotoneSum
from adaptreg.fem.nullspace import NeumannNullspace
from adaptreg.fem.spaces import Lagrange
from adaptreg.materials.material_map import MaterialMap
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.simplex import added


@dataclass(frozen=True)
class OutputFunctional:
    """Q(v) = ∫ source v − ∫ drift·∇v + `constant`, or else the outflow through some `sides`.

    These are also the data of the adjoint problem.

    Attributes:
        lift: For an outflow, dof values that are 1 on its Dirichlet sides, and otherwise 0.
        errors: (n,), bounds on what each cell adds to the error of the `constant`.
        removed: The L¹ norm of the means subtracted from the source on floating components.
        is_mean: Whether Q(1) = 1 is known exactly.
        caveat: Why the error of Q cannot be bounded by that in the energy, or "".
    """

    source: Expansion
    drift: VectorExpansion | None = None
    constant: float = 0.0
    sides: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    lift: np.ndarray | None = None
    errors: np.ndarray | float = 0.0
    removed: float = 0.0
    is_mean: bool = False
    caveat: str = ""

    def shifted(self, traces: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The modes `traces` on some `sides`, minus 1 on those of the outflow."""
        return added(traces, -1.0 * np.isin(sides, self.sides)[:, None])

    def restricted(self, terms: MonotoneSum, modes: np.ndarray) -> np.ndarray:
        """An adjoint solution's `modes` where some `terms` act, `shifted` if that is on sides."""
        modes = terms.restricted(modes)
        return self.shifted(modes, terms.where) if terms.on_sides else modes


class Certificate(NamedTuple):
    """An equilibrated `flux`, by its coefficients, with all that a duality gap needs of it."""

    estimator: EnergyEstimator
    patches: PatchFluxes
    flux: np.ndarray
    states: Sequence[TermState]

    @property
    def modes(self) -> FluxModes:
        """The modes of the flux plus the drift."""
        drift = self.estimator.drift
        return FluxModes(self.patches, self.flux, None if drift is None else drift.modes)


class AdjointFlux(NamedTuple):
    """The `coefficients` of a flux for this `source`, and its `TermState.carried` by state."""

    coefficients: np.ndarray
    carried: list[np.ndarray]
    source: Expansion


class Adjoint(NamedTuple):
    """The solution z_h of the linearized adjoint problem of a `functional`, by its dof `values`.

    Attributes:
        size: Its energy norm.
        squares: (n,), estimates of its squared error in that norm.
        flux: Its equilibrated flux, if the iterate has a `Certificate`.
        residual: The iterate's residual tested with z_h, if the problem has no `EnergyTerms`.
    """

    functional: OutputFunctional
    values: np.ndarray
    size: float
    squares: np.ndarray
    flux: AdjointFlux | None
    residual: float = 0.0


class EnergyTerms(NamedTuple):
    """The terms of the energy J besides the loads. The `sums` need not be monotone."""

    materials: MaterialMap
    drift: VectorExpansion | None
    sums: Sequence[MonotoneSum]

    @property
    def is_quadratic(self) -> bool:
        """Whether the problem is linear."""
        return not self.materials.nonlinear and all(terms.is_linear for terms in self.sums)


@dataclass(frozen=True, kw_only=True)
class DiscreteProblem:
    """A problem on one mesh, as far as the functionals depend on it.

    Attributes:
        terms: None if the equation has no energy.
        nullspace: The floating components, if there are any. The solution has mean 0 on them.
    """

    domain: Domain
    space: Lagrange
    dirichlet: DirichletBoundary
    loads: Loads
    terms: EnergyTerms | None
    nullspace: NeumannNullspace | None


@dataclass(frozen=True, kw_only=True)
class Approximation(DiscreteProblem):
    """The function v = `offset` + `values` + `lifting`, which has the exact Dirichlet values.

    Attributes:
        bound: The bound on the iterate's error, or on its residual.
        roundoff: The part of `bound` that round-off alone would cause.
        certificate: None if no proof bounds the energy error. Then `caveat` says why.
        outflows: From sides to the modes of a conservative flux through them. It is collective.
    """

    values: np.ndarray
    offset: float
    lifting: DirichletLifting
    bound: ErrorBound
    roundoff: float
    certificate: Certificate | None
    caveat: str
    outflows: Callable[[np.ndarray], np.ndarray]

    @cached_property
    def modes(self) -> np.ndarray:
        """The modes of v."""
        modes = self.space.modes(self.values)
        modes[:, 0] += self.offset
        if len(where := self.lifting.where):
            modes = added(modes, np.zeros((len(modes), self.lifting.values.shape[1])))
            modes[where] += self.lifting.values
        return modes

    @cached_property
    def gradient(self) -> np.ndarray:
        """The modes of ∇v without the lifting."""
        return self.space.gradients(self.values)

    @cached_property
    def gap(self) -> ErrorBound:
        """The bound on the energy error of v itself. Collective."""
        found = self.certificate
        assert found is not None
        return found.estimator.lifted_bound(self.gradient, found.modes, self.lifting, found.states)
