"""The water balance of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Balance:
    """Volumes of water from time 0 to `time`. In two dimensions they are areas, in one lengths.

    Attributes:
        storage_change: What the soil has gained.
        inflow: By boundary name, what the conditions given there have let in, less what they let
            out. No water is counted twice, and "other" stands for a boundary without a name.
        source: What the sources have added.
        runoff: What was refused or given up where it rains. It is not part of `inflow`.
        moved: The water that has crossed the boundary, come from a source or changed its place.
        history: The balance at time 0 and after each step. Only a result's balance has one.
    """

    time: float = 0.0
    storage_change: float = 0.0
    inflow: Mapping[str | int, float]
    source: float = 0.0
    runoff: float = 0.0
    moved: float = 0.0
    history: Sequence["Balance"] = field(default=(), repr=False)

    @property
    def error(self) -> float:
        """The storage change, less the inflows and the source."""
        return self.storage_change - sum(self.inflow.values()) - self.source

    def _summary(self) -> str:
        terms = [f"{amount:+.6g} through {name}" for name, amount in self.inflow.items() if amount]
        terms += [f"{self.source:+.6g} from sources"] * bool(self.source)
        runoff = f" Runoff: {self.runoff:.6g}." * bool(self.runoff)
        return (
            f"The soil has gained {self.storage_change:.6g} of water"
            f"{': ' * bool(terms)}{', '.join(terms)}.{runoff} Unaccounted for: {self.error:.0e}."
        )
