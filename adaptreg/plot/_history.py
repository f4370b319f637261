"""How a run went."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatter, MaxNLocator

from adaptreg.control.time_steps import TimeRow
from adaptreg.plot._figures import Figure, Target, comm_of, draw_on_root
from adaptreg.result import Result, time_rows

_COMPONENTS = ("discretization", "data", "regularization", "linearization", "algebraic")
_MAX_MARKERS = 100


class _Counts(LogFormatter):
    """Whole numbers, at those ticks that have room for a label."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:,.0f}"


def history(result: Result, path: Target = None) -> Figure | None:
    """The bound and its parts after each linearized solve, or in time after each step."""
    return chart(draw_history, result, path)


def convergence(result: Result, path: Target = None) -> Figure | None:
    """The last bound on each mesh against its unknowns, with the slope that they have."""
    return chart(draw_convergence, result, path)


def chart(draw: Callable[[Any, Result], None], result: Result, path: Target) -> Figure | None:
    """A figure with one pair of axes, on which rank 0 draws."""

    def framed() -> Figure:
        figure = Figure()
        draw(figure.subplots(), result)
        return figure

    return draw_on_root(comm_of(result), framed, path)


def draw_history(axes: Any, result: Result) -> None:
    """See `history`."""
    if result.time is None:
        rows = result.history
        positions: list[float] = list(range(1, len(rows) + 1))
        axes.set(xlabel="linearized solve", title=f"the {_word(result)} and its parts")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        rows = steps = _steps(result)
        positions = [row.time for row in steps]
        axes.set(xlabel="time", title=f"each step's {_word(result)} and its parts")
    bounds, marker = np.array([row.bound for row in rows]), "." * (len(rows) <= _MAX_MARKERS)
    axes.plot(positions, bounds, f"k{marker}-", label=_word(result))
    for colour, name in enumerate(_COMPONENTS):
        values = np.array([getattr(row, name) for row in rows])
        if (visible := values > 1e-5 * bounds).any():
            shown = np.where(visible, values, np.nan)
            axes.plot(positions, shown, f"{marker}--", color=f"C{colour}", label=name)
    axes.set(yscale="log" if np.any(bounds > 0) else "linear")
    axes.legend()


def draw_convergence(axes: Any, result: Result) -> None:
    """See `convergence`."""
    last = {row.level: row for row in result.history if row.accepted}.values()
    dofs, bounds = np.array([(row.dofs, row.bound) for row in last]).reshape(-1, 2).T
    axes.plot(dofs, bounds, "k.-")
    axes.set(title=f"the {_word(result)} on each mesh", xlabel="unknowns")
    if np.any(bounds > 0):
        axes.set(xscale="log", yscale="log")
        axes.xaxis.set_minor_formatter(_Counts(minor_thresholds=(1, 0.4)))
        axes.xaxis.set_major_formatter(_Counts())
    later = slice(len(dofs) // 2, None)
    if result.time is None and len(dofs) > 2 and np.all(bounds > 0):
        slope, offset = np.polyfit(np.log(dofs[later]), np.log(bounds[later]), 1)
        fitted = 0.8 * np.exp(offset) * dofs[later] ** slope
        axes.plot(dofs[later], fitted, ":", color="gray", label=f"slope {slope:.2f}")
        axes.legend()


def draw_steps(axes: Any, result: Result) -> None:
    """The length of each step in time."""
    rows = _steps(result)
    axes.set(title="the length of the steps", xlabel="time")
    if lengths := [row.dt for row in rows]:
        axes.set(yscale="log", ylim=(min(lengths) / 2, 2 * max(lengths)))
        times = [rows[0].time - lengths[0], *(row.time for row in rows)]
        axes.stairs(lengths, times, baseline=None, color="k")


def _steps(result: Result) -> list[TimeRow]:
    return list({row.time: row for row in time_rows(result) if row.accepted}.values())


def _word(result: Result) -> str:
    return "bound" if result.estimate.guaranteed else "estimate"
