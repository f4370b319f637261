"""The history of a run in time."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import cast

import numpy as np

from adaptreg.control.components import BoundComponents, Row, StepComponents
from adaptreg.control.loop import LinearizedSolve
from adaptreg.control.packed_records import PackedRecords


@dataclass(frozen=True, kw_only=True)
class TimeRow(Row):
    """The `Row` of one linearized solve in a time step.

    The last row of a step has that step's share of the estimate.

    Attributes:
        time: The end of the step.
        dt: Its length.
        spatial: In the last row of a step, the part of the estimate that a finer mesh reduces.
        temporal: In that row, the part that a shorter step reduces.
    """

    time: float
    dt: float
    spatial: float = 0.0
    temporal: float = 0.0


_OF_ERRORS = (
    *(part.name for part in fields(BoundComponents) if part.name not in StepComponents._fields),
    *("linear_iterations", "float32_iterations", "float32_failed"),
)
_COLUMNS = (
    *("time", "dt", "level", "dofs", "degree", "epsilon", "accepted"),
    *StepComponents._fields,
    *_OF_ERRORS,
)
_other_parts = attrgetter(*_OF_ERRORS)


def time_history(rows: Iterable[TimeRow] = ()) -> PackedRecords[TimeRow]:
    """A history that begins with these `rows`."""
    history = PackedRecords(len(_COLUMNS), _unpacked)
    for numbers in map(attrgetter(*_COLUMNS), rows):
        history.append(numbers)
    return history


def packed_row(
    solve: LinearizedSolve,
    interval: tuple[float, float],
    level: int,
    accepted: bool,
    of_step: StepComponents | None,
) -> tuple[float, ...]:
    """The numbers of a solve's row. The last solve in an `interval` has the parts `of_step`."""
    (time, end), errors = interval, solve.errors
    parts = of_step or (errors.bound, errors.gap, errors.data, errors.discretization, 0.0, 0.0)
    header = end, end - time, level, solve.dofs, solve.degree, solve.epsilon, accepted
    return header + parts + _other_parts(errors)


def _unpacked(numbers: np.ndarray) -> list[TimeRow]:
    kinds = {part.name: cast(type, part.type) for part in fields(TimeRow)}
    columns = [numbers[:, _COLUMNS.index(name)].astype(kinds[name]).tolist() for name in kinds]
    # The constructor of a frozen class takes several times as long.
    rows = [object.__new__(TimeRow) for _ in range(len(numbers))]
    for row, values in zip(rows, zip(*columns, strict=True), strict=True):
        vars(row).update(zip(kinds, values, strict=True))
    return rows
