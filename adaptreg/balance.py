"""The water balance of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from adaptreg.control.packed_records import unpacking


@unpacking("history")
@dataclass(frozen=True, kw_only=True)
class Balance:
    """Volumes of water from time 0 to `time`. In two dimensions they are areas, in one lengths.

    On a boundary with rain or evaporation, `inflow` is `infiltration` minus `evaporation` and
    `exfiltration`. These three are None if the result comes from a file that lacks them.

    Attributes:
        time: The end of the period.
        storage_change: The increase of the water stored in the soil.
        inflow: By boundary name, the net inflow through the conditions that are given there. No
            water is counted twice. "other" stands for a boundary without a name.
        source: The water that the sources have added.
        runoff: The water that has run off where it rains, because it did not infiltrate or came
            out of the soil. It is not part of `inflow`.
        moved: The water that has crossed the boundary, come from a source or changed its place.
        history: The balance at time 0 and after each step. Only a result's balance has one.
        infiltration: The rain that has neither run off nor still stands in a pond.
        exfiltration: The water that has left the soil there, into a pond or the runoff.
        evaporation: The actual evaporation. That from a pond also counts as infiltration.
        transpiration: The water that the roots have taken up.
        ponded: The water that stands on the surface at this time.
        date: The date of `time` as ISO text, if the problem has a `TimeSeries` with dates.
    """

    time: float = 0.0
    storage_change: float = 0.0
    inflow: Mapping[str | int, float]
    source: float = 0.0
    runoff: float = 0.0
    moved: float = 0.0
    history: Sequence["Balance"] = field(default=(), repr=False)
    infiltration: float | None = None
    exfiltration: float | None = None
    evaporation: float | None = None
    transpiration: float = 0.0
    ponded: float = 0.0
    date: str | None = None

    @property
    def error(self) -> float:
        """The mass balance error: storage change − inflows − source + transpiration."""
        return self.storage_change - sum(self.inflow.values()) - self.source + self.transpiration

    def to_frame(self) -> Any:
        """The `history` as a pandas table, with a row for time 0 and one for each step.

        Its index has the dates, or else the times. Each boundary has a column "inflow <name>".
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError(
                "to_frame needs pandas. Install adaptreg with its extra [tables]."
            ) from error
        steps = self.history or [self]
        names = [f.name for f in fields(self) if f.name not in ("inflow", "history", "date")]
        columns = {name: [getattr(step, name) for step in steps] for name in [*names, "error"]}
        for label in self.inflow:
            # A tag's number must not take the column of a name with the same digits.
            name = (
                label if isinstance(label, str) or str(label) not in self.inflow else f"tag {label}"
            )
            columns[f"inflow {name}"] = [step.inflow.get(label, 0.0) for step in steps]
        index = pandas.Index(columns["time"])
        if self.date is not None:
            index = pandas.DatetimeIndex(
                np.array([s.date for s in steps], "datetime64[ms]"), name="date"
            )
        return pandas.DataFrame(columns, index, dtype=float)


def describe_balance(balance: Balance) -> str:
    """The balance in words, for a printed result."""
    terms = [f"{amount:+.6g} through {name}" for name, amount in balance.inflow.items() if amount]
    terms += [f"{balance.source:+.6g} from sources"] * bool(balance.source)
    terms += [f"{-balance.transpiration:+.6g} by transpiration"] * bool(balance.transpiration)
    names = ("infiltration", "exfiltration", "evaporation", "runoff", "ponded")
    parts = "".join(
        f" {name.capitalize()}: {amount:.6g}."
        for name in names
        if (amount := getattr(balance, name) or 0.0) > 1e-12 * balance.moved
    )
    return (
        f"The soil has gained {balance.storage_change:.6g} of water"
        f"{': ' * bool(terms)}{', '.join(terms)}.{parts} Unaccounted for: {balance.error:.0e}."
    )
