"""What a run asks of an equation."""

from typing import Any, Protocol

from dolfinx import fem

from adaptreg.control.components import StepEstimate
from adaptreg.control.loop import NonlinearSolveTarget
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.supermesh import Supermesh


class Stage(Protocol):
    """A problem on one mesh, with its current state. All methods are collective.

    Attributes:
        norm: What its estimate measures, in words.
    """

    domain: Domain
    degree: int
    dofs: int
    norm: str

    def begin_step(self, time: float, end: float) -> NonlinearSolveTarget[Any]:
        """See `TimeStepTarget`."""

    def is_admissible(self, iterate: Any) -> bool:
        """See `TimeStepTarget`."""

    def estimate_step(self, iterate: Any) -> StepEstimate:
        """The estimate of the posed step, if it ends at this iterate."""

    def accept(self, iterate: Any) -> None:
        """See `TimeStepTarget`."""

    def diagnose_failure(self) -> str:
        """See `TimeStepTarget`."""

    def transfer_from(self, old: Any, supermesh: Supermesh) -> None:
        """Go on from the state of a stage on another mesh."""

    def state_dict(self) -> dict[str, Any]:
        """The state after a step, as it can be saved."""

    def load_state_dict(self, kept: dict[str, Any], result: Any, *, same_data: bool) -> None:
        """Go on from what `state_dict` gave for a `result` on this mesh."""

    def fingerprint(self, times: list[float]) -> dict[str, list[float]]:
        """By argument, numbers that tell a problem from others, before its first step."""

    def fields(self) -> dict[str, Any]:
        """The current state, as fields of a `Snapshot`."""

    def flux(self) -> fem.Function:
        """The conservative flux of the last step, or zero before the first."""

    def extras(self, time: float, bound: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """Further fields of the `Result` and of its `Estimate`."""

    def destroy(self) -> None:
        """Free the matrices and their factors. No step can follow."""
