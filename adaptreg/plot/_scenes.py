"""Functions and meshes in two and three dimensions, with pyvista. Only rank 0 imports this."""

import io
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib import colormaps
from PIL import Image

from adaptreg.io.entities import distinct
from adaptreg.plot._flat import INDICATOR_COLOURS, indicator_range
from adaptreg.plot._samples import GatheredCells, GatheredFunction, Lines, sides_of

_KINDS = {2: pyvista.CellType.LINE, 3: pyvista.CellType.TRIANGLE, 4: pyvista.CellType.TETRA}
_BAR = {
    "vertical": True,
    "position_x": 0.85,
    "position_y": 0.1,
    "height": 0.75,
    "width": 0.05,
    "fmt": "%.4g",
}
_VIEW = (1, -1.6, 1)
_ARROWS_ACROSS = {2: 24, 3: 8}


class Scene(pyvista.Plotter):
    """A plotter that notebooks show as a picture, and that `show` still opens in a window."""

    off_screen: bool

    def __init__(self) -> None:
        super().__init__(window_size=[960, 720])

    def picture(self) -> Image.Image:
        """What the camera sees, drawn without a window."""
        window, shown = self.render_window, self.render_window.GetShowWindow()
        was_off, self.off_screen = self.off_screen, True
        window.SetShowWindow(False)
        try:
            return Image.fromarray(self.screenshot())
        finally:
            window.Finalize()
            window.SetShowWindow(shown)
            self.off_screen = was_off

    def save(self, path: Path) -> None:
        """Write the `picture`."""
        self.picture().save(path)

    def _repr_png_(self) -> bytes:
        self.picture().save(stream := io.BytesIO(), "png")
        return stream.getvalue()


def function(field: GatheredFunction, limits: Any = None, caption: str = "") -> Scene:
    """The values, or the length of a vector, in colour."""
    samples = field.sampled()
    grid = _grid(samples.points, samples.subcells)
    grid.point_data["values"] = samples.values
    scene = _coloured(grid, field, limits, cmap="viridis")
    if caption:
        scene.add_text(caption, position="upper_edge", font_size=12)
    return scene


def add_lines(scene: Scene, lines: Lines) -> Scene:
    """The scene with these lines. In a solid they lie on the three cuts."""
    samples, (_, count, interfaces) = lines.function.sampled(), lines
    grid = _grid(samples.points, samples.subcells)
    style: dict[str, Any] = {"lighting": False, "reset_camera": False}
    cuts = _cuts(grid)

    def shown(part: Any) -> Any:
        return part.slice_orthogonal(**cuts).combine() if lines.function.dim == 3 else part

    def draw(segments: Any, color: str, width: float) -> None:
        scene.add_mesh(segments, color=color, line_width=width, **style)
        # A segment that is shorter than a pixel is not drawn, but its ends are.
        scene.add_mesh(segments, color=color, style="points", point_size=width, **style)

    low, high = samples.values.min(), samples.values.max()
    if count and high - low > 1e-12 * max(abs(low), abs(high)):
        grid.point_data["level"] = samples.values
        levels = low + (high - low) * (np.arange(count) + 0.5) / count
        if (surface := shown(grid)).n_cells and (drawn := surface.contour(levels, "level")).n_cells:
            draw(drawn, "white", 1.5)
    if len(interfaces) and (drawn := shown(_cells(interfaces))).n_cells:
        draw(drawn, "orangered", 2.5)
    return scene


def flux(field: GatheredFunction) -> Scene:
    """The length in colour, under evenly spread arrows."""
    scene, midpoints = function(field), field.corners.mean(axis=1)
    lowest = field.corners.min(axis=(0, 1))
    spacing = np.ptp(field.corners, axis=(0, 1)).max() / _ARROWS_ACROSS[field.dim]
    boxes, within = np.divmod(midpoints - lowest, spacing)
    central = np.argsort(np.linalg.norm(within - spacing / 2, axis=1))
    chosen = central[np.unique(boxes[central], axis=0, return_index=True)[1]]
    vectors = field.at_midpoints()[chosen]
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    # A singularity must not shrink all the other arrows.
    if usual := np.quantile(lengths, 0.9) or lengths.max():
        vectors = 0.9 * spacing * vectors / np.maximum(lengths, usual)
        tails = pyvista.PolyData(_in_space(midpoints[chosen] - vectors / 2 - lowest))
        tails["arrows"] = _in_space(vectors)
        arrow = pyvista.Arrow(tip_length=0.35, tip_radius=0.15, shaft_radius=0.04)
        arrows = tails.glyph(orient="arrows", scale="arrows", geom=arrow)
        # Glyphs have single precision, so they are made near the origin.
        arrows.points = arrows.points.astype(float) + _in_space(lowest[None])
        colour = "white" if field.dim == 2 else "orangered"
        scene.add_mesh(arrows, color=colour, lighting=field.dim == 3, reset_camera=False)
    return scene


def indicators(field: GatheredFunction) -> Scene:
    """A value for each cell, on a logarithmic scale."""
    grid, errors = _cells(field.cells.outlines()), field.at_midpoints()[:, 0]
    limits = indicator_range(errors)
    grid.cell_data["values"] = np.maximum(errors, limits[0])
    scene = _coloured(grid, field, limits, cmap=INDICATOR_COLOURS, log_scale=True, **_edges(grid))
    return _outlined(scene, grid)


def mesh(cells: GatheredCells, parts: Mapping[str, np.ndarray]) -> Scene:
    """The `cells`. Each of the `parts` marks cells (n,) or sides (n, dim + 1).

    Of parts that overlap, the later is in front. A solid is cut open at its nearest corner.
    """
    corners, outlines = cells.corners, cells.outlines()
    scene, dim, legend = Scene(), corners.shape[2], []
    colours, sides = np.full((len(corners), dim + 1, 3), 0.85), sides_of(corners)
    for (name, marked), colour in zip(parts.items(), cycle(colormaps["tab10"](range(10))[:, :3])):
        legend.append((_plain(name), colour, "rectangle"))
        if marked.ndim == 1:
            colours[marked] = 0.4 + 0.6 * colour
        elif dim == 3:
            colours[marked] = colour
        else:
            segments = np.stack([outlines, np.roll(outlines, -1, axis=1)], axis=2)
            is_on = np.repeat(np.roll(marked, 1, axis=1), outlines.shape[1] // 3, axis=1)
            scene.add_mesh(_cells(segments[is_on]), color=colour, line_width=6, lighting=False)
    if dim == 2:
        grid, colours = _cells(outlines), colours[:, 0]
    else:
        middle = (corners.min(axis=(0, 1)) + corners.max(axis=(0, 1))) / 2
        kept = ((corners.mean(axis=1) - middle) * _VIEW < 0).any(axis=1) | (len(corners) < 50)
        faces = _shared(sides[kept].reshape(-1, 3, 3))
        outer, counts = distinct(faces[1])
        outer = outer[counts == 1]
        grid, colours = _grid(faces[0], faces[1][outer]), colours[kept].reshape(-1, 3)[outer]
    scene.add_mesh(grid, scalars=colours, rgb=True, lighting=dim == 3, ambient=0.2, **_edges(grid))
    if legend:
        box = scene.add_legend(legend, size=(0.2, min(0.04 * len(legend), 0.9)), bcolor="white")
        box.SetPosition(0.79, 0.95 - box.GetPosition2()[1])
    return _framed(_outlined(scene, grid), grid, dim)


def _coloured(grid: Any, field: GatheredFunction, limits: Any, **options: Any) -> Scene:
    """A flat grid, or three cuts through a solid one."""
    scene, shown = Scene(), grid
    if field.dim == 3:
        shown = grid.slice_orthogonal(**_cuts(grid)).combine()
        surface = _cells(field.corners).extract_surface(algorithm="dataset_surface")
        scene.add_mesh(surface, color="gray", opacity=0.08)
        if (creases := surface.extract_feature_edges(feature_angle=30)).n_cells:
            scene.add_mesh(creases, color="gray")
    limits = np.array(limits or grid.get_data_range("values"))
    if "log_scale" not in options:
        limits[np.abs(limits) < 1e-5 * np.ptp(limits)] = 0
        if abs(limits.sum()) < 1e-5 * np.ptp(limits):
            # Otherwise the middle label would show round-off in place of 0.
            limits[0] = -limits[1]
    bar = _BAR | {"title": _plain(field.name) + "\n ", "title_font_size": 18, "label_font_size": 16}
    if shown.n_cells:
        scene.add_mesh(
            shown, scalars="values", clim=limits, lighting=False, scalar_bar_args=bar, **options
        )
    return _framed(scene, grid, field.dim)


def _cuts(grid: Any) -> dict[str, float]:
    """The positions of the three cuts: just off the middle, since many meshes have facets there."""
    return dict(zip("xyz", grid.center + 1e-4 * np.ptp(grid.points, axis=0), strict=True))


def _edges(grid: Any) -> dict[str, Any]:
    """The style of the edges, fainter on finer meshes. VTK draws those of polygons wrongly."""
    opacity = float(np.clip(30 / grid.n_cells**0.5, 0.1, 0.6))
    return {"show_edges": not isinstance(grid, pyvista.PolyData), "edge_opacity": opacity}


def _outlined(scene: Scene, grid: Any) -> Scene:
    """The scene with the lines that `_edges` leaves out."""
    if not (edges := _edges(grid))["show_edges"]:
        lines, opacity = grid.extract_all_edges(), edges["edge_opacity"]
        scene.add_mesh(lines, color="black", opacity=opacity, lighting=False, reset_camera=False)
    return scene


def _framed(scene: Scene, grid: Any, dim: int) -> Scene:
    """Fill the picture, but for a margin on the right."""
    if dim == 2:
        width, height, _ = np.ptp(grid.points, axis=0)
        scene.view_xy()
        scene.enable_parallel_projection()
        scene.camera.parallel_scale = max(0.57 * height, 0.5 * width)
    else:
        scene.view_vector(_VIEW, viewup=(0, 0, 1))
        scene.camera.zoom(0.9)
        scene.add_axes()
    scene.camera.SetWindowCenter(0.2, 0)
    return scene


def _cells(corners: np.ndarray) -> Any:
    """A grid of the simplices, or of the flat polygons, with these `corners`."""
    points, simplices = _shared(corners)
    if simplices.shape[1] > points.shape[1] + 1:
        return pyvista.PolyData.from_regular_faces(_in_space(points), simplices)
    if simplices.shape[1] == 4:
        # The normals of their faces must agree, or every edge counts as a crease.
        turned = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        simplices[turned] = simplices[turned][:, [1, 0, 2, 3]]
    return _grid(points, simplices)


def _shared(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points, numbers = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    return points, numbers.reshape(corners.shape[:2])


def _grid(points: np.ndarray, simplices: np.ndarray) -> Any:
    return pyvista.UnstructuredGrid({_KINDS[simplices.shape[1]]: simplices}, _in_space(points))


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _plain(text: str) -> str:
    """A user's name, so that VTK takes it neither for a formula nor for a table."""
    return text.replace("$", r"\$").replace("|", "¦")
