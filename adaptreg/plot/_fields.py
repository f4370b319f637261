"""Pictures of functions and meshes: pyvista plotters, or on intervals matplotlib figures."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.common.errors import InputError, check_count
from adaptreg.common.mpi import gather_rows
from adaptreg.mesh.domain import Domain, as_domain, cells_of, parts_of
from adaptreg.plot._figures import Figure, Target, add_legend, comm_of, draw_on_root
from adaptreg.plot._flat import draw_function, draw_indicators
from adaptreg.plot._rendering import scenes
from adaptreg.plot._samples import (
    GatheredCells,
    GatheredFunction,
    Lines,
    gathered,
    gathered_interfaces,
    sides_of,
)
from adaptreg.result import Result, Snapshot

if TYPE_CHECKING:
    from adaptreg.plot._scenes import Scene

type Picture = Figure | Scene | None


def solution(
    result: Result | Snapshot | fem.Function,
    path: Target = None,
    *,
    contours: int = 0,
    regions: bool = False,
) -> Picture:
    """The solution, a snapshot's, or any function such as the water content, at its full degree.

    A three-dimensional domain is shown by three cuts through its middle.

    Args:
        result: What to draw.
        path: Where to save the picture.
        contours: How many evenly spaced contour lines to draw. Of a magnetic vector potential they
            are the field lines.
        regions: Whether to outline the regions of a result's domain.
    """
    lines, comm = _lines(result, contours, regions)
    return _picture(comm, lines.function, "function", draw_function, path, lines)


def gradient(
    result: Result | Snapshot | fem.Function,
    path: Target = None,
    *,
    contours: int = 0,
    regions: bool = False,
) -> Picture:
    """The length of ∇u in colour, which in magnetics is the flux density.

    The arguments are those of `solution`. The `contours` are those of u itself.
    """
    lines, comm = _lines(result, contours, regions)
    if lines.function.coefficients.shape[2] > 1:
        raise InputError("result must be a scalar function, to have a gradient.")
    slope = replace(lines.function, name=f"norm(grad {lines.function.name})", shows_gradient=True)
    return _picture(comm, slope, "function", draw_function, path, lines)


def flux(result: Result, path: Target = None) -> Picture:
    """The magnitude of the flux in colour, and its direction by arrows."""
    return _picture(comm_of(result), gathered(result.flux), "flux", draw_function, path)


def indicators(result: Result, path: Target = None) -> Picture:
    """The error indicators on the mesh, on a logarithmic scale."""
    return _picture(
        comm_of(result), gathered(result.estimate.indicators), "indicators", draw_indicators, path
    )


def mesh(domain: Result | Domain | Mesh, path: Target = None) -> Picture:
    """The cells, with the regions and boundaries in colour: by name, or without names by number."""
    domain = as_domain(domain.domain if isinstance(domain, Result) else domain)
    cells, parts = cells_of(domain), {}
    shapes = {"region": (cells.count,), "boundary": (cells.count, cells.dim + 1)}
    for (kind, shape), members in zip(shapes.items(), parts_of(domain), strict=True):
        for part in [part for part in members if isinstance(part, str)] or members:
            label = part if isinstance(part, str) and part not in parts else f"{kind} {part}"
            marked = np.zeros(shape, dtype=bool)
            marked.flat[members[part]] = True
            if (marked := gather_rows(cells.comm, marked)).any():
                parts[label] = marked
    everything = GatheredCells.of(domain.mesh)
    if cells.dim == 1:
        return draw_on_root(cells.comm, lambda: _intervals(everything.corners, parts), path)
    module = scenes(cells.comm)
    return draw_on_root(cells.comm, lambda: module.mesh(everything, parts), path)


def _lines(result: Any, contours: int, regions: bool) -> tuple[Lines, MPI.Comm]:
    function = result.u if isinstance(result, Result | Snapshot) else result
    if not isinstance(function, fem.Function):
        raise InputError(f"result must be a Result or a Function, not {type(result).__name__}.")
    if regions and not isinstance(result, Result):
        raise InputError("regions needs a Result, since only that knows its domain.")
    count = check_count("contours", contours) if np.ndim(contours) or contours else 0
    interfaces = gathered_interfaces(result.domain) if regions else np.zeros((0, 1, 1))
    return Lines(gathered(function), count, interfaces), function.function_space.mesh.comm


def _picture(
    comm: MPI.Comm,
    field: GatheredFunction,
    scene: str,
    curve: Callable[[Any, GatheredFunction], None],
    path: Target,
    lines: Lines | None = None,
) -> Picture:
    module = scenes(comm) if field.dim > 1 else None

    def draw() -> Any:
        if module is not None:
            drawn = getattr(module, scene)(field)
            has_lines = lines and (lines.contours or len(lines.interfaces))
            return module.add_lines(drawn, lines) if has_lines else drawn
        figure = Figure()
        curve(axes := figure.subplots(), field)
        if lines and len(lines.interfaces):
            upright: Any = {"transform": axes.get_xaxis_transform(), "color": "orangered"}
            axes.vlines(np.unique(lines.interfaces), 0, 1, **upright)
        return figure

    return draw_on_root(comm, draw, path)


def _intervals(corners: np.ndarray, parts: dict[str, np.ndarray]) -> Figure:
    """The length of each cell, since a row of points would show little."""
    figure, lines = Figure(), {}
    axes = figure.subplots()

    def cells(ends: np.ndarray, **style: Any) -> Any:
        return axes.hlines(np.ptp(ends, axis=1), ends[:, 0], ends[:, 1], **style)

    for number, (name, marked) in enumerate(parts.items()):
        if marked.ndim == 1:
            lines[name] = cells(corners[marked, :, 0], color=f"C{number}", linewidth=8, alpha=0.5)
        else:
            upright: Any = {"transform": axes.get_xaxis_transform(), "color": f"C{number}"}
            lines[name] = axes.vlines(sides_of(corners)[marked].ravel(), 0, 1, ls="--", **upright)
    cells(corners[..., 0], color="k")
    axes.plot(corners[..., 0].ravel(), np.ptp(corners, axis=1).repeat(2), "k|")
    axes.set(
        xlabel="x", ylabel="length of the cells", ylim=(0, 1.1 * np.ptp(corners, axis=1).max())
    )
    if lines:
        add_legend(axes, lines)
    return figure
