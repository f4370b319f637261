"""The unchecked contents of a mesh file, whatever its format."""

import codecs
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import meshio
import numpy as np

from adaptreg.mesh.domain import Part

MAX_ITEMS = 100_000_000
"""The most nodes or cells that a file may claim, and the highest number of a Gmsh node."""

SIMPLICES = ("vertex", "line", "triangle", "tetra")
# The arrays of tags that meshio, OpenGeoSys, Gmsh, DOLFINx and others write, best first.
_TAGS = (
    *("gmsh:physical", "materialids", "cellentityids", "cell_tags", "facet_tags", "name_to_read"),
    *("medit:ref", "subdomains", "boundaries", "markers", "tags", "material", "region"),
)
_NOT_TAGS = re.compile(r"gmsh:geometrical|vtk.*|bulk_.*_ids|global.*ids?")


class MeshFileError(Exception):
    """A file cannot be used. The message goes on from the file's name."""


@dataclass
class RawMesh:
    """Points, cells of all dimensions, and groups of them.

    Attributes:
        blocks: The cells, by meshio's names and with their corners first.
        groups: For each dimension and part, some arrays of its simplices' corners.
        node_sets: Points, which stand for the boundary's facets between them.
        warnings: What to warn of. Each goes on from the file's name.
    """

    points: np.ndarray
    blocks: list[meshio.CellBlock] = field(default_factory=list)
    groups: list[dict[Part, list[np.ndarray]]] = field(default_factory=lambda: [{}, {}, {}, {}])
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def group(self, part: Part, block: meshio.CellBlock, chosen: Any = slice(None)) -> None:
        """Put the `chosen` cells of a block into a part."""
        rows = block.data[chosen, : block.dim + 1]
        if is_simplex(block) and len(rows):
            self.groups[block.dim].setdefault(part, []).append(rows)

    def tag(self, block: meshio.CellBlock, tags: np.ndarray, *, untagged: int | None) -> None:
        """Put each cell of a block into the part with its number."""
        for tag in np.unique(tags[tags != untagged]):
            self.group(int(tag), block, tags == tag)

    def name(self, name: str, dim: int, tag: int) -> None:
        """Give a name to a numbered part. Several may share it."""
        groups = self.groups[dim]
        groups.setdefault(name, []).extend(groups.setdefault(tag, []))

    def tag_by_arrays(
        self, blocks: Sequence[meshio.CellBlock], arrays: Mapping[str, Sequence[np.ndarray]]
    ) -> None:
        """Find the parts in named `arrays`, which have a piece for each of the `blocks`."""
        whole = {
            name: [piece.ravel() for piece in pieces]
            for name, pieces in arrays.items()
            if not _NOT_TAGS.fullmatch(name.lower())
            and all(piece.size == len(block) for piece, block in zip(pieces, blocks, strict=True))
            and all(np.all(piece == np.round(piece)) for piece in pieces)
        }
        known = [name for usual in _TAGS for name in whole if name.lower() == usual]
        integers = [name for name in whole if whole[name][0].dtype.kind in "iu"]
        for name in [*known, *integers][:1]:
            for block, tags in zip(blocks, whole[name], strict=True):
                self.tag(block, tags, untagged=0 if name == "gmsh:physical" else None)
        for name in (name for name in integers if name not in known):
            values = np.concatenate(whole[name])
            # meshio keeps its sets as one array, whose name joins theirs.
            sets = name.split("#" if "#" in name else "-")
            if len(sets) > 1 and values.min() >= -1 and values.max() == len(sets) - 1:
                labels = dict(enumerate(sets))
            else:
                labels = {1: name} if np.isin(values, (0, 1)).all() else {}
            for block, tags in zip(blocks, whole[name], strict=True):
                for tag, label in labels.items():
                    self.group(label, block, tags == tag)


def is_simplex(block: meshio.CellBlock) -> bool:
    """Whether the cells are simplices, of any order."""
    kind = block.type.lower().removeprefix("vtk_lagrange_")
    return kind.startswith((*SIMPLICES, "curve"))


def check_declared_count(count: int, what: str) -> None:
    """Refuse a header's `count` before anything of that size is allocated."""
    if count > MAX_ITEMS:
        raise MeshFileError(f"claims {count:,} {what}, and the limit is {MAX_ITEMS:,}.")


def incomplete(kind: str, cause: str) -> MeshFileError:
    """The error for a file that is cut short or damaged."""
    return MeshFileError(
        f"is not a complete {kind} file: {cause}. It may be truncated. Copy or export it again."
    )


def without_bom(data: bytes) -> bytes:
    """A file's bytes, as UTF-8 if they start with a byte-order mark."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decoded(data: bytes) -> str:
    """Text in UTF-8 or else in Windows' Western code page, with accents as keyboards type them."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFC", text)
