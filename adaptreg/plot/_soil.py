"""Profiles, probes and the water balance of a run in time."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from adaptreg.common.errors import InputError
from adaptreg.fem.dates import Calendar
from adaptreg.plot._figures import Figure, Target, add_legend, comm_of, draw_on_root, plain
from adaptreg.plot._history import chart
from adaptreg.plot._samples import GatheredFunction, gathered
from adaptreg.result import Result, snapshots_of

_MAX_LABELS, _ROWS = 10, 600
_LOSSES = ("evaporation", "transpiration", "runoff", "ponded")


def profiles(result: Result, path: Target = None, *, at: Any = None) -> Figure | None:
    """The solution and any water content against the height, for each snapshot and the end.

    The height is the last coordinate.

    Args:
        result: What to draw.
        path: Where to save the picture.
        at: In two and three dimensions, the other coordinates of the vertical line. By default
            it passes through the middle of the mesh.
    """
    comm, snapshots = comm_of(result), snapshots_of(result)
    columns = [[gathered(f) for f in (s.u, s.water_content) if f is not None] for s in snapshots]

    def draw() -> Figure:
        place = _place(at, columns[0][0].corners)
        figure = Figure(1.5 + 3.5 * len(columns[0]), 5)
        panels = figure.subplots(1, len(columns[0]), sharey=True, squeeze=False)[0]
        colours, lines = colormaps["viridis"](np.linspace(0, 0.85, len(snapshots))[::-1]), {}
        labelled = np.linspace(0, len(snapshots) - 1, _MAX_LABELS).round()
        for number, functions in enumerate(columns):
            for axes, function in zip(panels, functions, strict=True):
                (line,) = axes.plot(*_along_vertical(function, place), color=colours[number])
                axes.set(xlabel=plain(function.name))
            if number in labelled:
                lines[f"t = {snapshots[number].time:g}"] = line
        panels[0].set(ylabel="height")
        panels[0].locator_params(axis="x", nbins=4)
        if result.water_content is not None:
            _use_symlog_if_needed(panels[0], "x")
        if len(place):
            figure.suptitle(_describe_place(place))
        if result.time is not None:
            add_legend(panels[-1], lines, loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    return draw_on_root(comm, draw, path)


def depth_time(result: Result, path: Target = None, *, at: Any = None) -> Figure | None:
    """The water content, or else the solution, in colour over time and height.

    It has a column for each snapshot, so ask `evolve` for many `times`. `at` is as for `profiles`.
    """
    comm, snapshots = comm_of(result), snapshots_of(result)
    if len(snapshots) < 2:
        raise InputError("result has no snapshots. Give evolve many times, such as range(365).")
    functions = [gathered(s.u if s.water_content is None else s.water_content) for s in snapshots]

    def draw() -> Figure:
        place = _place(at, functions[0].corners)
        lines = [_along_vertical(function, place) for function in functions]
        edges = np.linspace(np.nanmin(lines[0][1]), np.nanmax(lines[0][1]), _ROWS + 1)
        heights = (edges[1:] + edges[:-1]) / 2
        # A gap in the line has no value, and takes the height of the point below it.
        columns = [np.interp(heights, np.fmax.accumulate(z), values) for values, z in lines]
        times = np.array([snapshot.time for snapshot in snapshots])
        bounds = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
        figure = Figure(9, 4.4)
        axes, is_soil = figure.subplots(), result.water_content is not None
        colours: Any = {"cmap": "YlGnBu" if is_soil else "viridis", "rasterized": True}
        image = axes.pcolormesh(
            _time_axis(axes, result, bounds), edges, np.transpose(columns), **colours
        )
        figure.colorbar(image, label="water content" if is_soil else plain(functions[0].name))
        axes.set(ylabel="height", title=_describe_place(place))
        return figure

    return draw_on_root(comm, draw, path)


def probes(result: Result, path: Target = None) -> Figure | None:
    """The solution, any water content and the flux's components at the probes, against time."""

    def draw() -> Figure:
        if not result.probes:
            raise InputError("result has no probes. Give evolve probes={name: point}.")
        dim, is_soil = result.domain.mesh.topology.dim, result.water_content is not None
        labels = ["head", "water content"] if is_soil else [plain(result.u.name)]
        labels += [f"flux along {axis}" for axis in "xyz"[:dim]] if dim > 1 else ["flux"]
        figure, lines = Figure(9, 0.6 + 2 * len(labels)), {}
        panels = figure.subplots(len(labels), sharex=True)
        for name, probe in result.probes.items():
            columns = [probe.u, *[probe.water_content] * is_soil, *probe.flux.T]
            for axes, values, label in zip(panels, columns, labels, strict=True):
                (lines[name],) = axes.plot(
                    _time_axis(axes, result, probe.time), values, linewidth=1
                )
                axes.set(ylabel=label)
                axes.grid(visible=True, alpha=0.3)
                axes.label_outer()
        if is_soil:
            _use_symlog_if_needed(panels[0], "y")
        add_legend(panels[0], lines, loc="upper left", bbox_to_anchor=(1, 1))
        return figure

    return draw_on_root(comm_of(result), draw, path)


def balance(result: Result, path: Target = None) -> Figure | None:
    """The water that the soil has gained, and where it has come from, against time."""
    return chart(_draw_balance, result, path)


def _draw_balance(axes: Any, result: Result) -> None:
    if result.balance is None:
        raise InputError("result has no water balance. Only a run of Richards has one.")
    steps, floor = result.balance.history, 1e-12 * result.balance.moved
    times = _time_axis(axes, result, np.array([step.time for step in steps]))
    terms = {
        f"in through {name}": [s.inflow[name] for s in steps] for name in result.balance.inflow
    }
    terms["from sources"] = [s.source for s in steps]
    terms |= {name: [getattr(s, name) or 0.0 for s in steps] for name in _LOSSES}
    gained = axes.plot(times, [s.storage_change for s in steps], color="0.75", linewidth=5)
    lines = {
        name: axes.plot(times, amounts, "--" if name in _LOSSES else "-")[0]
        for name, amounts in terms.items()
        if np.abs(amounts).max() > floor
    }
    add_legend(axes, {"gained by the soil": gained[0]} | lines)
    title = f"water balance, with {max(abs(s.error) for s in steps):.0e} unaccounted for"
    axes.set(title=title, ylabel="water since time 0")
    axes.grid(alpha=0.3)


def _time_axis(axes: Any, result: Result, times: np.ndarray) -> np.ndarray:
    """Label the first axis, and return the `times` as dates if the run has any."""
    if (saved := (result.continuation or {}).get("calendar")) is None:
        axes.set(xlabel="time")
        return times
    axes.xaxis.set_major_locator(locator := AutoDateLocator())
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return Calendar(*saved).dates(times)


def _describe_place(place: np.ndarray) -> str:
    return ", ".join(f"{axis} = {x:g}" for axis, x in zip("xy", place, strict=False))


def _use_symlog_if_needed(axes: Any, axis: str) -> None:
    """A logarithmic scale, if the suction of dry soil would hide all other heads."""
    sizes = np.abs(np.concatenate([line.get_data()[axis == "y"] for line in axes.lines]))
    if len(sizes := sizes[sizes > 0]) and sizes.max() > 100 * (small := np.quantile(sizes, 0.1)):
        linear = 10 ** np.ceil(np.log10(max(small, 1e-6 * sizes.max())))
        getattr(axes, f"set_{axis}scale")("symlog", linthresh=linear)
        axes.autoscale_view()


def _place(at: Any, corners: np.ndarray) -> np.ndarray:
    across = corners[..., :-1]
    if at is None:
        return (across.min(axis=(0, 1)) + across.max(axis=(0, 1))) / 2
    try:
        return np.array(at, dtype=float).reshape(across.shape[2])
    except (TypeError, ValueError):
        wanted = ("None on intervals", "a number x", "a pair (x, y)")[across.shape[2]]
        raise InputError(f"at must be {wanted}, not {at!r}.") from None


def _along_vertical(function: GatheredFunction, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the heights on the line through `place`, with a gap where it leaves."""
    corners = function.corners
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    # On the line, a cell's barycentric coordinates are start + rate (z − z of its first corner).
    start = np.einsum("ci,cij->cj", place - corners[:, 0, :-1], inverses[:, :-1])
    start = np.column_stack([1 - start.sum(axis=1), start])
    rate = np.column_stack([-inverses[:, -1].sum(axis=1), inverses[:, -1]])
    heights = np.ptp(corners[..., -1], axis=1)
    upright = np.abs(rate) * heights[:, None] < 1e-9
    crossings = -start / np.where(upright, 1, rate)
    low = np.where(~upright & (rate > 0), crossings, -np.inf).max(axis=1)
    high = np.where(~upright & (rate < 0), crossings, np.inf).min(axis=1)
    cut = np.flatnonzero((high - low > 1e-6 * heights) & (~upright | (start > -1e-9)).all(axis=1))
    if len(cut) == 0:
        raise InputError(f"at: the vertical line through {place.tolist()} misses the mesh.")
    cut = cut[np.argsort(low[cut] + corners[cut, 0, -1])]
    rises = np.linspace(low[cut], high[cut], max(4 * function.element.degree - 2, 2), axis=1)
    points = start[cut, None, 1:] + rises[..., None] * rate[cut, None, 1:]
    basis = function.basis(points.reshape(-1, function.dim)).reshape(*rises.shape, -1)
    values = np.einsum("cqi,ci->cq", basis, function.coefficients[cut, :, 0])
    z, slack = rises + corners[cut, :1, -1], 1e-6 * heights[cut]
    # A line along a facet is in the cells on both sides, of which one will do.
    ahead = z[:, -1] > np.append(-np.inf, np.maximum.accumulate(z[:-1, -1])) + slack
    values, z, slack = values[ahead], z[ahead], slack[ahead]
    gaps = (1 + np.flatnonzero(z[1:, 0] > z[:-1, -1] + slack[1:])) * z.shape[1]
    return np.insert(values.ravel(), gaps, np.nan), np.insert(z.ravel(), gaps, np.nan)
