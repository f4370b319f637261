"""Charts of a run's history and convergence."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatter, MaxNLocator

from adaptreg.control.components import QuantityRow
from adaptreg.control.time_history import TimeRow
from adaptreg.plot._figures import Figure, Target, comm_of, draw_on_root
from adaptreg.printing import COMPONENTS
from adaptreg.result import Result, time_rows

_MAX_MARKERS = 100


class _Counts(LogFormatter):
    """Whole numbers, at those ticks that have room for a label."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:,.0f}"


def history(result: Result, path: Target = None) -> Figure | None:
    """The bound and its parts after each linearized solve, or in time after each step."""
    return chart(draw_history, result, path)


def convergence(result: Result, path: Target = None) -> Figure | None:
    """The last bound on each mesh against the number of unknowns, with the fitted slope.

    Each quantity gets a chart beside it, of its interval on each mesh.
    """

    def draw() -> Figure:
        count = 1 + len(result.quantities)
        columns, rows = min(count, 2), (count + 1) // 2
        figure = Figure(5.4 * columns, 4 * rows) if result.quantities else Figure()
        draw_convergence(figure.add_subplot(rows, columns, 1), result)
        for number, name in enumerate(result.quantities, 2):
            draw_intervals(figure.add_subplot(rows, columns, number), result, name)
        return figure

    return draw_on_root(comm_of(result), draw, path)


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
        axes.set(xlabel="linearized solve", title=f"the {_bound_label(result)} and its parts")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        rows = steps = _steps(result)
        positions = [row.time for row in steps]
        axes.set(xlabel="time", title=f"each step's {_bound_label(result)} and its parts")
    bounds, marker = np.array([row.bound for row in rows]), "." * (len(rows) <= _MAX_MARKERS)
    axes.plot(positions, bounds, f"k{marker}-", label=_bound_label(result))
    for colour, name in enumerate(COMPONENTS):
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
    axes.set(title=f"the {_bound_label(result)} on each mesh", xlabel="unknowns")
    if np.any(bounds > 0):
        axes.set(yscale="log")
        _format_dofs_axis(axes)
    later = slice(len(dofs) // 2, None)
    if result.time is None and len(dofs) > 2 and np.all(bounds > 0):
        slope, offset = np.polyfit(np.log(dofs[later]), np.log(bounds[later]), 1)
        fitted = 0.8 * np.exp(offset) * dofs[later] ** slope
        axes.plot(dofs[later], fitted, ":", color="gray", label=f"slope {slope:.2f}")
        axes.legend()


def draw_intervals(axes: Any, result: Result, name: str) -> None:
    """A quantity's intervals, from its last value. The scale is linear within the narrowest."""
    rows = [row for row in result.history if isinstance(row, QuantityRow) and row.quantities]
    found, last = [row.quantities[name] for row in rows], result.quantities[name]
    dofs, ends = [row.dofs for row in rows], np.array([(q.lower, q.value, q.upper) for q in found])
    lower, values, upper = np.where(np.isfinite(ends), ends, np.nan).T - last.value
    axes.fill_between(dofs, lower, upper, color="C0", alpha=0.15, linewidth=0)
    axes.vlines(
        dofs,
        lower,
        upper,
        color="C0",
        label=f"{'guaranteed' if last.guaranteed else 'estimated'} interval",
    )
    axes.plot(dofs, values, "k.-", label="value")
    if len(widths := (upper - lower)[upper > lower]):
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(widths.min() / 2)))
        axes.set_ylim(-2 * widths.max(), 2 * widths.max())
    _format_dofs_axis(axes)
    axes.set(xlabel="unknowns", ylabel="difference from the last value")
    axes.set_title(f"{name} = {repr(last).partition(',')[0]}", parse_math=False)
    axes.legend()


def draw_steps(axes: Any, result: Result) -> None:
    """The length of each step in time."""
    rows = _steps(result)
    axes.set(title="the length of the steps", xlabel="time")
    if lengths := [row.dt for row in rows]:
        axes.set(yscale="log", ylim=(min(lengths) / 2, 2 * max(lengths)))
        times = [rows[0].time - lengths[0], *(row.time for row in rows)]
        axes.stairs(lengths, times, baseline=None, color="k")


def _format_dofs_axis(axes: Any) -> None:
    axes.set(xscale="log")
    axes.xaxis.set_minor_formatter(_Counts(minor_thresholds=(1, 0.4)))
    axes.xaxis.set_major_formatter(_Counts())


def _steps(result: Result) -> list[TimeRow]:
    return list({row.time: row for row in time_rows(result) if row.accepted}.values())


def _bound_label(result: Result) -> str:
    return "bound" if result.estimate.guaranteed else "estimate"
