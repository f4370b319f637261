"""Make a picture on rank 0, and what all matplotlib figures share."""

import io
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

from mpi4py import MPI

from matplotlib import figure

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors
from adaptreg.common.paths import as_path, atomic_write
from adaptreg.result import Result

Target = str | PathLike[str] | None


class Figure(figure.Figure):
    """A figure that notebooks show without pyplot, which would keep it alive."""

    def __init__(self, width: float = 6.4, height: float = 4.4) -> None:
        super().__init__(figsize=(width, height), layout="constrained")
        self._hidden: list[Any] = []

    def draw(self, renderer: Any) -> None:
        """Draw it, without those labels of ticks that would overlap others."""
        for label in self._hidden:
            label.set_visible(True)
        if (engine := self.get_layout_engine()) is not None:
            engine.execute(self)
        axes = (axis for panel in self.axes for axis in (panel.xaxis, panel.yaxis))
        self._hidden = [label for axis in axes for label in _crowded(axis, renderer)]
        for label in self._hidden:
            label.set_visible(False)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


def _crowded(axis: Any, renderer: Any) -> list[Any]:
    """The labels that lack room beside those before them. Major ticks come first."""
    (low, high), kept, crowded = sorted(axis.get_view_interval()), list[Any](), []
    for label in axis.get_ticklabels(which="major") + axis.get_ticklabels(which="minor"):
        if label.get_text() and low <= label.get_position()[axis.axis_name == "y"] <= high:
            box = label.get_window_extent(renderer).expanded(1.15, 1)
            if box.count_overlaps(kept):
                crowded.append(label)
            else:
                kept.append(box)
    return crowded


class _Saveable(Protocol):
    def save(self, path: Path) -> None: ...


def draw_on_root[T: _Saveable | Figure](
    comm: MPI.Comm, draw: Callable[[], T], path: Target
) -> T | None:
    """What `draw` makes on rank 0, saved if there is a `path`. Collective."""
    picture, failure = None, None
    with collective_errors(comm):
        try:
            if comm.rank == 0:
                picture = draw()
                if path is not None:
                    _save(picture, as_path(path))
                elif isinstance(picture, Figure):
                    picture.draw_without_rendering()
        except InputError:
            raise
        except Exception as error:
            failure = error
    if cause := comm.bcast(failure and repr(failure)):
        raise RuntimeError(f"The picture could not be drawn: {cause}") from failure
    return picture


def _save(picture: _Saveable | Figure, path: Path) -> None:
    with atomic_write(path if path.suffix else path.with_suffix(".png")) as draft:
        if isinstance(picture, Figure):
            picture.savefig(draft, dpi=150)
        else:
            picture.save(draft)


def comm_of(result: Result) -> MPI.Comm:
    """The ranks of an argument that must be a result."""
    if not isinstance(result, Result):
        raise InputError(f"result must be a Result, not {type(result).__name__}.")
    return result.domain.mesh.comm


def plain(text: object) -> str:
    """A user's name, so that matplotlib does not take it for a formula."""
    return str(text).replace("$", r"\$")


def add_legend(axes: Any, lines: Mapping[str, Any], **options: Any) -> None:
    """A legend that also lists names that begin with an underscore."""
    legend = axes.legend(list(lines.values()), ["name"] * len(lines), **options)
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set_text(plain(name))
