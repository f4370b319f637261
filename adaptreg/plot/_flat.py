"""Functions in one and two dimensions, on matplotlib's axes."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm

from adaptreg.plot._figures import plain
from adaptreg.plot._samples import GatheredFunction

INDICATOR_COLOURS = "YlOrRd"


def draw_function(axes: Any, function: GatheredFunction) -> None:
    """A graph in one dimension, and a colour map in two."""
    samples = function.sampled()
    if function.dim == 1:
        x, subcells = samples.points[:, 0], samples.subcells
        subcells = np.take_along_axis(subcells, np.argsort(x[subcells], axis=1), axis=1)
        order = subcells[np.argsort(x[subcells[:, 0]])].ravel()
        axes.plot(x[order], samples.values[order])
        axes.set(xlabel="x", ylabel=plain(function.name))
    else:
        image = axes.tripcolor(
            *samples.points.T, samples.subcells, samples.values, shading="gouraud"
        )
        axes.figure.colorbar(image, ax=axes)
        axes.set(aspect="equal")


def indicator_range(errors: np.ndarray) -> tuple[float, float]:
    """The ends of a logarithmic scale, of three decades at most."""
    top = errors.max() or 1.0
    return min(max(errors.min(), 1e-3 * top), 0.5 * top), top


def draw_indicators(axes: Any, indicators: GatheredFunction) -> None:
    """A value for each cell, on the mesh."""
    corners, errors = indicators.corners, indicators.at_midpoints()[:, 0]
    if indicators.dim == 1:
        axes.hlines(errors, corners[:, 0, 0], corners[:, 1, 0])
        axes.set(
            title="error indicators", xlabel="x", yscale="log" if errors.min() > 0 else "linear"
        )
        return
    floor, top = indicator_range(errors)
    mesh = PolyCollection(
        list(indicators.cells.outlines()),
        array=np.maximum(errors, floor),
        norm=LogNorm(floor, top),
        cmap=INDICATOR_COLOURS,
        edgecolors="k",
        linewidths=min(0.4, 12 / np.sqrt(len(errors))),
    )
    axes.add_collection(mesh)
    axes.autoscale_view()
    axes.figure.colorbar(mesh, ax=axes)
    axes.set(title="mesh and error indicators", aspect="equal")
