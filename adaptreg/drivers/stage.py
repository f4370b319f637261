"""What a run asks of an equation."""

from typing import Any, Protocol

from dolfinx import fem

from adaptreg.control.components import Charge
from adaptreg.control.loop import Discretization
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.supermesh import Overlay


class Stage(Protocol):
    """A problem on one mesh, with its current state. All methods are collective.

    Attributes:
        norm: What its estimate measures, in words.
    """

    domain: Domain
    degree: int
    dofs: int
    norm: str

    def pose(self, time: float, end: float) -> Discretization[Any]:
        """See `Evolution`."""

    def admits(self, iterate: Any) -> bool:
        """See `Evolution`."""

    def charge(self, iterate: Any) -> Charge:
        """The estimate of the posed step, if it ends at this iterate."""

    def accept(self, iterate: Any) -> None:
        """See `Evolution`."""

    def explain(self) -> str:
        """See `Evolution`."""

    def take_over(self, old: Any, overlay: Overlay) -> None:
        """Go on from the state of a stage on another mesh."""

    def keep(self) -> dict[str, Any]:
        """The state after a step, as it can be saved."""

    def resume(self, kept: dict[str, Any], result: Any, *, same_data: bool) -> None:
        """Go on from what `keep` gave for a `result` on this mesh."""

    def identity(self, times: list[float]) -> dict[str, list[float]]:
        """By argument, numbers that tell a problem from others, before its first step."""

    def fields(self) -> dict[str, Any]:
        """The current state, as fields of a `Snapshot`."""

    def flux(self) -> fem.Function:
        """The conservative flux of the last step, or zero before the first."""

    def extras(self, time: float, bound: float) -> tuple[dict[str, Any], dict[str, Any]]:
        """Further fields of the `Result` and of its `Estimate`."""

    def release(self) -> None:
        """Free the matrices and their factors. No step can follow."""
