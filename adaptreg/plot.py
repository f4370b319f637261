"""Pictures of a result. They need matplotlib, which the extra `adaptreg[plot]` installs."""

from os import PathLike
from pathlib import Path
from typing import Any

import basix
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.spatial import Delaunay

from adaptreg.domain.lagrange import basis_values
from adaptreg.domain.parts import cells_of
from adaptreg.domain.simplex import CELL_TYPES
from adaptreg.errors import InputError
from adaptreg.parallel import together
from adaptreg.result import Result

__all__ = ["summary"]

_PARTS = ("discretization", "data", "regularization", "linearization", "algebraic")


def summary(result: Result, path: str | PathLike[str] | None = None) -> Figure | None:
    """The solution, the indicators, the error parts by solve, and the bound against the unknowns.

    A result in three dimensions shows only the last two.

    Args:
        result: What to show.
        path: Where to save the picture, in a format that matplotlib knows by the suffix.

    Returns:
        The figure on rank 0, and None on the others.

    Note:
        Collective.
    """
    cells = cells_of(result.domain)
    fields = _gather(result) if cells.dim < 3 else None
    figure = None
    with together(cells.comm):
        if cells.comm.rank == 0:
            figure = Figure(figsize=(10, 4 if fields is None else 8), layout="constrained")
            axes = figure.subplots(1 if fields is None else 2, 2).ravel()
            if fields is not None:
                (_draw_curves if cells.dim == 1 else _draw_maps)(axes[0], axes[1], *fields)
            _draw_history(axes[-2], axes[-1], result)
            if path is not None:
                try:
                    Path(path).parent.mkdir(parents=True, exist_ok=True)
                    figure.savefig(path, dpi=150)
                except (OSError, ValueError) as error:
                    raise InputError(f"path: cannot write {str(path)!r} ({error}).") from error
    return figure


def _gather(result: Result) -> list[np.ndarray] | None:
    """On rank 0: a lattice, its images and u there, and each cell's corners and indicator."""
    cells, space = cells_of(result.domain), result.u.function_space
    degree, own = space.ufl_element().degree, np.arange(cells.count)
    lattice = basix.create_lattice(
        CELL_TYPES[cells.dim], 2 * degree - 1, basix.LatticeType.equispaced, True
    )
    indicators = result.estimate.indicators
    arrays = (
        np.moveaxis(cells.place(lattice, own)[: cells.dim], 0, 2),
        result.u.x.array[space.dofmap.list[own]] @ basis_values(degree, lattice).T,
        cells.mesh.geometry.x[cells.nodes][:, :, : cells.dim],
        indicators.x.array[indicators.function_space.dofmap.list[own, 0]],
    )
    gathered = cells.comm.gather(arrays)
    return gathered and [lattice, *map(np.concatenate, zip(*gathered, strict=True))]


def _draw_curves(
    left: Any,
    right: Any,
    lattice: np.ndarray,
    x: np.ndarray,
    u: np.ndarray,
    corners: np.ndarray,
    errors: np.ndarray,
) -> None:
    order = np.argsort(x.ravel())
    left.plot(x.ravel()[order], u.ravel()[order])
    left.set(title="solution", xlabel="x")
    right.hlines(errors, corners[:, 0, 0], corners[:, 1, 0])
    right.set(title="error indicators", xlabel="x", yscale="log" if errors.min() > 0 else "linear")


def _draw_maps(
    left: Any,
    right: Any,
    lattice: np.ndarray,
    x: np.ndarray,
    u: np.ndarray,
    corners: np.ndarray,
    errors: np.ndarray,
) -> None:
    pieces = Delaunay(lattice).simplices + len(lattice) * np.arange(len(x))[:, None, None]
    image = left.tripcolor(*x.reshape(-1, 2).T, pieces.reshape(-1, 3), u.ravel(), shading="gouraud")
    left.figure.colorbar(image, ax=left)
    left.set(title="solution", aspect="equal")
    top = errors.max() or 1.0
    floor = min(max(errors.min(), 1e-3 * top), 0.5 * top)
    width = min(0.4, 12 / np.sqrt(len(errors)))
    mesh = PolyCollection(
        list(corners),
        array=np.maximum(errors, floor),
        norm=LogNorm(floor, top),
        cmap="YlOrRd",
        edgecolors="k",
        linewidths=width,
    )
    right.add_collection(mesh)
    right.figure.colorbar(mesh, ax=right)
    right.set(
        title="mesh and error indicators",
        aspect="equal",
        xlim=left.get_xlim(),
        ylim=left.get_ylim(),
    )


def _draw_history(left: Any, right: Any, result: Result) -> None:
    history = result.history
    solves = np.arange(1, len(history) + 1)
    bounds = np.array([row.bound for row in history])
    scale = "log" if np.any(bounds > 0) else "linear"
    left.plot(solves, bounds, "k.-", label="bound")
    for name in _PARTS:
        values = np.array([getattr(row, name) for row in history])
        visible = values > 1e-5 * bounds
        if visible.any():
            left.plot(solves, np.where(visible, values, np.nan), ".--", label=name)
    left.set(title="the bound and its parts", xlabel="linearized solve", yscale=scale)
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.legend()
    last = {row.level: row for row in history}.values()
    right.plot([row.dofs for row in last], [row.bound for row in last], "k.-")
    right.set(title="the bound on each mesh", xlabel="unknowns", xscale="log", yscale=scale)
