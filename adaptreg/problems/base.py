"""The protocols through which the drivers know a problem.

Problem classes are public, so their hooks begin with an underscore. All methods are collective.
docs/code.md says how to add a problem.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from dolfinx import fem

from adaptreg.balance import Balance
from adaptreg.common.errors import InputError
from adaptreg.control.components import StepEstimate
from adaptreg.control.criteria import Criteria, Tolerance
from adaptreg.control.degrees import MAX_DEGREE, Smoothness
from adaptreg.control.loop import Iterate, NonlinearSolveTarget
from adaptreg.control.time_steps import SteppedProblem
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.data import DataEntry
from adaptreg.fem.point_evaluation import PointSampler
from adaptreg.fem.time_data import Clock
from adaptreg.linear.solver import LinearMethod
from adaptreg.mesh.checksums import Checksums
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.supermesh import Supermesh
from adaptreg.mesh.transfer import Transfer
from adaptreg.quantities.goal import Goal
from adaptreg.result import Estimate, Result, Snapshot
from adaptreg.schemes import Linearization, Newton


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """The options of `solve` or `evolve` that a kind of problem supports.

    Attributes:
        schemes: The supported linearizations.
        transient: Whether it is for `evolve` rather than for `solve`.
        elements: The values of `element`.
        augmented_elements: The elements for which the augmented estimate can mark cells.
        max_degree: The highest degree that `degree="auto"` may choose for Lagrange elements.
        max_time_degree: The highest `time_degree`.
        symmetric: Whether its matrices are symmetric.
        damping: Whether Newton's method takes a `damping`.
        min_iterations: After how many iterations a slow scheme is checked for stagnation.
        newton_falls_back: Whether Newton's method may take the steps of such a scheme.
        certify_by_default: Whether `evolve` computes a guaranteed bound unless told otherwise.
        certify_to_refine: Whether adaptive meshes need that bound.
    """

    schemes: tuple[type[Linearization], ...]
    transient: bool = False
    elements: tuple[str, ...] = ("lagrange",)
    augmented_elements: tuple[str, ...] = ()
    max_degree: int = MAX_DEGREE
    max_time_degree: int = 0
    symmetric: bool = True
    damping: bool = False
    min_iterations: int = 40
    newton_falls_back: bool = False
    certify_by_default: bool = False
    certify_to_refine: bool = False


@dataclass(frozen=True)
class SolveContext:
    """The checked options of one run. The last three are for `evolve`.

    The `degree` may rise up to `max_degree`, which is 0 if the user has fixed it. With a
    `goal`, the `tolerance` is empty.
    """

    degree: int
    criteria: Criteria
    tolerance: Tolerance = field(default_factory=Tolerance)
    method: LinearMethod = field(default_factory=LinearMethod)
    scheme: Linearization = field(default_factory=Newton)
    element: str = "lagrange"
    max_degree: int = 0
    goal: Goal | None = None
    certify: bool = False
    t_end: float = 0.0
    time_degree: int = 0


class Problem(Protocol):
    """The statement of a problem on its first mesh."""

    domain: Domain
    _capabilities: ClassVar[Capabilities]


class StationaryIterate(Iterate, Protocol):
    """An iterate of `solve`."""

    @property
    def discretization(self) -> "StationaryDiscretization[Self]":
        """The discretization that the iterate belongs to."""

    @property
    def error_bound(self) -> ErrorBound:
        """The bound on its error, with each cell's share."""

    @property
    def epsilon(self) -> float:
        """The regularization that it was computed with."""


class StationaryDiscretization[T: Iterate](NonlinearSolveTarget[T], Protocol):
    """A stationary problem on the mesh `domain`.

    Attributes:
        advice: Sentences for the user whose iteration has broken down.
        bounds_error: Whether its bound is on the error of the solution, and not on a residual.
    """

    domain: Domain
    advice: str = ""
    bounds_error: bool = True

    @property
    def entries(self) -> list[DataEntry]:
        """The problem's data and coefficients on this mesh."""
        return []

    def diagnose_failure(self) -> str:
        """What in the problem's statement may have made the iteration break down, or ""."""
        return ""

    def diagnose_solution(self, iterate: T) -> str:
        """Sentences on why the problem's statement does not hold at this solution, or ""."""
        return ""

    def set_initial_guess(self, u: fem.Function) -> None:
        """Start from this function on the same mesh."""

    def indicators(self, iterate: T) -> np.ndarray:
        """(n,), the squared indicators by which cells are marked."""

    def with_quantities(self, iterate: T, goal: Goal) -> T:
        """The latest iterate, tightened, with the quantities of the `goal` among its errors."""
        raise InputError("quantities need a Diffusion or a ReactionDiffusion.")

    def dofs_after(self, transfer: Transfer | None) -> int:
        """The number of dofs on the finer mesh. A `transfer` of None means uniform refinement."""

    def refined(self, iterate: T, transfer: Transfer, degree: int) -> Self:
        """The problem on the finer mesh and at this `degree`, starting from this iterate."""

    def output(self, iterate: T) -> tuple[fem.Function, fem.Function, Estimate]:
        """The `u`, the `flux` and the `estimate` of a `Result`."""

    def destroy(self) -> None:
        """Free the matrices and solvers. `tighten`, `refined` and `output` must still work."""


class StationaryProblem[T: StationaryIterate](Problem, Protocol):
    """A problem for `solve` and `estimate`. A `transfer` leads to a refinement of its domain."""

    def _smoothness(self) -> Smoothness:
        """The expected smoothness of the solution, from which `degree="auto"` chooses."""
        return Smoothness.SMOOTH

    def _discretize(
        self, context: SolveContext, transfer: Transfer | None
    ) -> StationaryDiscretization[T]:
        """The problem on its own mesh, or on the finer one."""

    def _estimate(
        self, u: fem.Function, context: SolveContext, transfer: Transfer | None
    ) -> Estimate:
        """The bound on the error of any Lagrange function on that mesh."""


class TransientDiscretization[T: Iterate](SteppedProblem[T], Protocol):
    """A transient problem on the mesh `domain`, with its current state.

    Attributes:
        norm: What its estimate measures, in words.
        bounds_error: Whether that is the error of the solution, and not a residual.
    """

    domain: Domain
    dofs: int
    norm: str
    bounds_error: bool = True

    @property
    def step_error(self) -> Callable[[T, float], float] | None:
        """A relative error that chooses the steps in place of the estimate, if it has one.

        It takes the arguments of `TimeStepTarget.error_ratio`.
        """
        return None

    def check_state(self) -> None:
        """Raise `NoSolution` if the problem's statement does not hold at the current state."""

    def estimate_step(self, iterate: T) -> StepEstimate:
        """The estimate of the current step, if it ends at this iterate."""

    def transfer_from(self, old: Self, supermesh: Supermesh) -> None:
        """Take the current state from another mesh."""

    def state_dict(self) -> Mapping[str, Any]:
        """The state after a step, for a checkpoint. `io.schema` fixes its keys."""

    def load_state_dict(self, saved: Mapping[str, Any], result: Result, *, same_data: bool) -> None:
        """Restore the state of a `result` on this mesh, whose problem may have had other data."""

    def fingerprint(self, times: list[float], checksums: Checksums) -> dict[str, list[float]]:
        """Checksums by argument name, which identify the problem. Called before the first step."""

    def snapshot(self, time: float) -> Snapshot:
        """The current state, without flux and indicators."""

    def flux(self) -> fem.Function:
        """The conservative flux of the last step, or zero before the first."""

    def probe(self, points: PointSampler) -> np.ndarray:
        """This rank's part of u, the flux and any water content, as the columns of an array."""
        state = self.snapshot(0.0)
        functions = state.u, self.flux(), state.water_content
        return np.column_stack([points.values(f) for f in functions if f is not None])

    def balance(self) -> Balance | None:
        """The water balance with its history, if it keeps one."""
        return None

    def solution_bound(self, time: float, bound: float) -> float | None:
        """The bound on the solution that follows from a guaranteed `bound`, if one is known."""
        return None

    def destroy(self) -> None:
        """Free the matrices and solvers. It may be called twice."""


class TransientProblem[T: Iterate](Problem, Protocol):
    """A problem for `evolve`, whose data follow the `_clock`.

    Attributes:
        _fixed_entries: The coefficients, which must not change during a run.
        _entries: All other data.
    """

    _clock: Clock
    _fixed_entries: Sequence[DataEntry] = ()
    _entries: Sequence[DataEntry] = ()

    def _discretize(
        self, context: SolveContext, transfer: Transfer | None
    ) -> TransientDiscretization[T]:
        """The problem in its initial state, on its own mesh or on the finer one."""
