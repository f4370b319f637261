"""A transient run as an animated GIF."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from adaptreg.common.errors import InputError, check_choice, check_number
from adaptreg.common.paths import as_path
from adaptreg.plot._figures import Figure, Target, comm_of, draw_on_root
from adaptreg.plot._flat import draw_function
from adaptreg.plot._rendering import scenes
from adaptreg.plot._samples import GatheredFunction, gathered
from adaptreg.result import Result, snapshots_of


@dataclass(frozen=True, repr=False)
class Animation:
    """The bytes of a GIF, which notebooks play."""

    gif: bytes

    def save(self, path: Path) -> None:
        """Write the GIF to a file."""
        as_path(path).write_bytes(self.gif)

    def _repr_html_(self) -> str:
        return f'<img src="data:image/gif;base64,{base64.b64encode(self.gif).decode()}">'


def animation(
    result: Result, path: Target = None, *, field: str = "u", fps: float = 5
) -> Animation | None:
    """A GIF of the snapshots and the end of a run, on one scale.

    Args:
        result: From `evolve`, with the `times` that are to be the frames.
        path: Where to save it, with the suffix ".gif".
        field: "u" or "water_content".
        fps: The frames per second.
    """
    comm, snapshots = comm_of(result), snapshots_of(result)
    check_choice("field", field, ("u",) if result.water_content is None else ("u", "water_content"))
    delay = 1000 / check_number("fps", fps, at_least=0.01, at_most=50)
    if len(snapshots) < 2:
        raise InputError("result has no snapshots. Give evolve the times that the film is to show.")
    if path is not None and as_path(path).suffix.lower() != ".gif":
        raise InputError(f"path must end in '.gif', not {as_path(path).suffix!r}.")
    functions = [gathered(getattr(snapshot, field)) for snapshot in snapshots]
    module = scenes(comm) if functions[0].dim > 1 else None

    def still(function: GatheredFunction, limits: tuple[float, float], caption: str) -> Image.Image:
        if module is not None:
            scene = module.function(function, limits, caption)
            picture = scene.picture()
            scene.close()
            return picture
        figure, margin = Figure(), 0.05 * (limits[1] - limits[0]) or 1.0
        draw_function(axes := figure.subplots(), function)
        axes.set(title=caption, ylim=(limits[0] - margin, limits[1] + margin))
        return Image.open(io.BytesIO(figure._repr_png_())).convert("RGB")

    def draw() -> Animation:
        ends = [np.quantile(function.sampled().values, [0, 1]) for function in functions]
        limits, stream = (np.min(ends), np.max(ends)), io.BytesIO()
        pairs = zip(functions, snapshots, strict=True)
        stills = (
            still(function, limits, f"t = {snapshot.time:.4g}") for function, snapshot in pairs
        )
        next(stills).save(
            stream, "gif", save_all=True, append_images=stills, duration=delay, loop=0
        )
        return Animation(stream.getvalue())

    return draw_on_root(comm, draw, path)
