"""The water balance after each step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import nan

import numpy as np

from adaptreg.balance import Balance
from adaptreg.common.jit import fixed_kernel
from adaptreg.common.mpi import global_sum, global_sums
from adaptreg.control.packed_records import PackedRecords
from adaptreg.fem.dates import Calendar
from adaptreg.mesh.domain import Part
from adaptreg.problems.richards.nodal_conditions import NodalConditions, NodalLoad
from adaptreg.problems.richards.nodal_system import NodalSystem, StepData

# A row holds these, then the inflow of each label. All but the first two are sums over the steps.
_COLUMNS = (
    *("time", "ponded", "storage_change", "source", "runoff", "moved"),
    *("infiltration", "exfiltration", "evaporation", "transpiration"),
)
_COUNT = len(_COLUMNS)


class WaterBalance:
    """The cumulative water balance of a run, with a row for each step. Collective.

    It begins with the initial `pond` (nodes,), or continues an `earlier` history.
    """

    def __init__(
        self, conditions: NodalConditions, pond: np.ndarray, earlier: Sequence[Balance] = ()
    ) -> None:
        graph, bcs, last = conditions.graph, conditions.data.bcs, earlier[-1:]
        names = [*conditions.data.domain.boundaries, *(bc.label for bc in bcs)]
        labels = list(dict.fromkeys([*names, *(label for b in last for label in b.inflow)]))
        self._comm = graph.space.cells.comm
        self._columns = np.array([_COUNT + labels.index(bc.label) for bc in bcs], dtype=int)
        self._history = PackedRecords(
            _COUNT + len(labels), partial(_unpacked, labels, conditions.clock.calendar)
        )
        self._totals = np.zeros(_COUNT + len(labels))
        for balance in earlier:
            numbers = [getattr(balance, name) for name in _COLUMNS]
            numbers += [balance.inflow.get(label, 0.0) for label in labels]
            self._history.append(nan if number is None else number for number in numbers)
            self._totals[:] = numbers
        ponded = global_sum(self._comm, pond[: graph.space.num_owned])
        # A pond on what is no longer a surface has run off.
        self._totals[_COLUMNS.index("runoff")] += sum(
            b.ponded - ponded for b in last if b.ponded > ponded * (1 + 1e-9)
        )
        self._totals[1] = ponded
        if not earlier:
            self._history.append(self._totals.tolist())
        elif last[0].infiltration is None:
            weather = {bc.label for bc in bcs if bc.is_weather}
            steps = np.diff(
                [[b.inflow.get(label, 0.0) for label in weather] for b in earlier], axis=0
            )
            self._totals[6:9] = steps.clip(0).sum(), 0.0, (-steps).clip(0).sum()

    def add(
        self,
        time: float,
        system: NodalSystem,
        step: StepData,
        rates: np.ndarray,
        pond: np.ndarray,
        boundary: tuple[np.ndarray, np.ndarray],
        load: NodalLoad,
    ) -> None:
        """Add the `step` to this `time`, with its `RATE` records and the `pond` after it.

        `boundary` has the `CORNER` records and their inflows.
        """
        changes = np.zeros(len(self._totals))
        _fill_changes(system, step, rates, pond, *boundary, self._columns, load.sources, changes)
        self._totals[:2] = time, 0.0
        self._totals += global_sums(self._comm, changes.tolist())
        self._history.append(self._totals.tolist())

    def continue_from(self, other: "WaterBalance") -> None:
        """Take over the sums and the history from another mesh of the same run."""
        self._totals, self._history = other._totals.copy(), other._history.copy()

    def latest(self) -> Balance:
        """The balance after the last step, without its history."""
        return self._history[-1]

    def with_history(self) -> Balance:
        """The balance after the last step, with its history."""
        return replace(self.latest(), history=self._history.copy())


def _unpacked(labels: list[Part], calendar: Calendar | None, rows: np.ndarray) -> list[Balance]:
    dates = (
        [None] * len(rows) if calendar is None else calendar.dates(rows[:, 0]).astype(str).tolist()
    )
    # NaN stands for what an older file has not recorded.
    numbers = np.where(np.isnan(rows), np.array(None), rows).tolist()
    return [
        Balance(
            **dict(zip(_COLUMNS, row, strict=False)),
            inflow=dict(zip(labels, row[_COUNT:], strict=True)),
            date=date,
        )
        for row, date in zip(numbers, dates, strict=True)
    ]


@fixed_kernel
def _fill_changes(
    system: NodalSystem,
    step: StepData,
    rates: np.ndarray,
    pond: np.ndarray,
    corners: np.ndarray,
    inflows: np.ndarray,
    columns: np.ndarray,
    sources: tuple[float, float],
    changes: np.ndarray,
) -> None:
    ponded = gained = shifted = runoff = soaked = emerged = evaporated = transpired = 0.0
    crossing = sources[1]
    for index, corner in enumerate(corners):
        changes[columns[corner.condition]] += step.dt * inflows[index]
        crossing += abs(inflows[index])
    for index, node in enumerate(system.nodes):
        if not node.is_owned:
            break
        rate, load = rates[index], step.load[index]
        ponded, transpired = ponded + pond[index], transpired + rate.uptake
        gained, shifted = gained + rate.gain, shifted + abs(rate.gain)
        lost = node.runoff_share * max(rate.excess, 0.0)
        unmet = min(max(-rate.excess, 0.0), load.evaporation) * (load.lower < load.upper)
        entering = load.rain + load.evaporation - lost - rate.ponding
        runoff, evaporated = runoff + lost, evaporated + load.evaporation - unmet
        soaked, emerged = soaked + max(entering, 0.0), emerged + max(-entering, 0.0)
    moved = (step.dt * (crossing + transpired) + shifted) / 2
    changes[1], changes[2], changes[5] = ponded, gained, moved
    changes[3], changes[4] = step.dt * sources[0], step.dt * runoff
    for column, total in enumerate((soaked, emerged, evaporated, transpired)):
        changes[6 + column] = step.dt * total
