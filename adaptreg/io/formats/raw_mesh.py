"""The unchecked contents of a mesh file, whatever its format."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from scipy.special import cosdg, sindg

from adaptreg.io.reference_cells import CORNERS, SHAPES, VTK_ORDER, NodeOrder
from adaptreg.mesh.domain import Part

MAX_ITEMS = 100_000_000
"""The most nodes or cells that a file may claim."""

# The arrays of tags that meshio, OpenGeoSys, Gmsh, DOLFINx and others write, best first.
_TAGS = (
    *("gmsh:physical", "materialids", "cellentityids", "cell_tags", "facet_tags", "name_to_read"),
    *("medit:ref", "subdomains", "boundaries", "markers", "tags", "material", "region"),
)
_WITHOUT_BUBBLES = {("triangle", 7): 6, **{("tetrahedron", n): 10 for n in (11, 14, 15)}}
_DEEPEST_INCLUDE = 8
_NOT_TAGS = re.compile(r"gmsh:geometrical|vtk.*|bulk_.*_ids|global.*ids?")


class MeshFileError(Exception):
    """A file cannot be used. The message is a predicate that follows the file's name."""


@dataclass(frozen=True)
class Block:
    """Cells of one shape.

    Attributes:
        nodes: The points of each cell, with its corners first.
        layout: The nodes' reference coordinates, if they are known.
    """

    shape: str
    nodes: np.ndarray
    layout: np.ndarray | None

    @classmethod
    def of(cls, shape: str, nodes: np.ndarray, order: NodeOrder | None = VTK_ORDER) -> "Block":
        """Cells whose `nodes` are in a format's `order`, or with None in one that is not known."""
        if nodes.shape[1] < len(CORNERS[shape]):
            raise MeshFileError(f"has {shape} cells with only {nodes.shape[1]} nodes.")
        # These add bubbles to a quadratic cell, which leave its edges as they are.
        count = _WITHOUT_BUBBLES.get((shape, nodes.shape[1])) or int(nodes.shape[1])
        layout = (order or NodeOrder({})).layout(shape, count)
        return cls(shape, nodes[:, :count].astype(np.int64), layout)

    @property
    def dim(self) -> int:
        return CORNERS[self.shape].shape[1]

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : len(CORNERS[self.shape])]

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, chosen: Any) -> "Block":
        return replace(self, nodes=self.nodes[chosen])

    def straightened(self) -> "Block":
        """The cells with their corners only."""
        return Block.of(self.shape, self.corners)

    def facet(self, corners: list[int]) -> "Block":
        """The facet with these local `corners`, in each cell."""
        return Block.of(SHAPES[self.dim - 1, len(corners)], self.nodes[:, corners])


@dataclass
class RawMesh:
    """Points, cells of all dimensions, and groups of them.

    Attributes:
        groups: For each dimension and part, some arrays of its cells' corners.
        free_facets: Likewise, facets that belong to a part only if they lie on the boundary.
        node_sets: Sets of points. Each stands for the boundary facets with all corners in it.
        axisymmetric: Whether the file's elements are those of a body of revolution.
        repeats_nodes: Whether each cell has nodes of its own, so that they must be merged.
        warnings: Messages that follow the file's name, like those of a `MeshFileError`.
    """

    points: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    groups: list[dict[Part, list[np.ndarray]]] = field(default_factory=lambda: [{}, {}, {}, {}])
    free_facets: dict[Part, list[np.ndarray]] = field(default_factory=dict)
    node_sets: dict[Part, np.ndarray] = field(default_factory=dict)
    axisymmetric: bool = False
    repeats_nodes: bool = False
    warnings: list[str] = field(default_factory=list)

    @property
    def dim(self) -> int:
        """The highest dimension of a cell."""
        return max((block.dim for block in self.blocks if len(block)), default=0)

    def group(self, part: Part, block: Block, chosen: Any = slice(None)) -> None:
        """Put the `chosen` cells of a block into a part."""
        if len(rows := block.corners[chosen]):
            self.groups[block.dim].setdefault(part, []).append(rows)

    def tag(self, block: Block, tags: np.ndarray, *, untagged: int | None) -> None:
        """Put each cell of a block into the part with its number."""
        for tag in np.unique(tags[tags != untagged]):
            self.group(int(tag), block, tags == tag)

    def name(self, name: str, dim: int, tag: int) -> None:
        """Give a name to a numbered part. Several may share it."""
        groups = self.groups[dim]
        groups.setdefault(name, []).extend(groups.setdefault(tag, []))

    def tag_by_arrays(
        self, blocks: Sequence[Block], arrays: Mapping[str, Sequence[np.ndarray]]
    ) -> None:
        """Find the parts in named `arrays`, which have a piece for each of the `blocks`."""
        whole = {
            name: [piece.ravel() for piece in pieces]
            for name, pieces in arrays.items()
            if pieces
            and not _NOT_TAGS.fullmatch(name.lower())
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


def positions(labels: np.ndarray, known: np.ndarray, what: str = "node") -> np.ndarray:
    """The index into `known` of each of the `labels` that a file gives its nodes or elements."""
    order = np.argsort(known, kind="stable")
    ordered = known[order]
    if np.any(np.diff(ordered) == 0):
        raise MeshFileError(f"has two {what}s with one number. Renumber them.")
    is_consecutive = len(known) > 0 and ordered[-1] - ordered[0] == len(known) - 1
    found = labels - ordered[0] if is_consecutive else np.searchsorted(ordered, labels)
    found = np.clip(found, 0, len(known) - 1).astype(np.int64)
    if len(missing := labels[ordered[found] != labels] if len(known) else labels.ravel()):
        raise MeshFileError(
            f"uses {what}s that it does not define, such as the {what} {int(missing[0])}."
        )
    return order[found]


def record_starts(numbers: np.ndarray, length: Callable[[Any, int], int], kind: str) -> np.ndarray:
    """Where each record starts. `length` gets the numbers and a start, and reads the header."""
    view, starts, position = np.ascontiguousarray(numbers, np.int64).data, [], 0
    try:
        while position < len(numbers):
            starts.append(position)
            position += max(length(view, position), 1)
    except IndexError:
        position = -1
    if position != len(numbers):
        raise incomplete(kind, "its last cell lacks some of its nodes")
    return np.array(starts, dtype=np.int64)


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
    """The text in UTF-8, or else in Windows-1252, normalized to NFC."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFC", text)


def with_includes(path: Path, data: bytes, include: str, comment: str, depth: int = 0) -> str:
    """A file's text without the `comment` lines, and with the files that it includes.

    Both are patterns. The first group of `include` is the name of the file.
    """

    def included(statement: re.Match[str]) -> str:
        other = named_file(path, re.sub(r"\s*\n\s*", "", statement[1]))
        if depth == _DEEPEST_INCLUDE:
            raise MeshFileError(f"includes {str(other)!r}, which includes itself.")
        text = without_bom(other.read_bytes())
        return with_includes(other, text, include, comment, depth + 1).strip("\n")

    text = re.sub(rf"(?m)^[ \t]*({comment})?(\n|\Z)", "", re.sub(r"\r\n?", "\n", decoded(data)))
    return re.sub(include, included, text, flags=re.IGNORECASE | re.MULTILINE)


def named_file(path: Path, name: str) -> Path:
    """The file that another one, at `path`, refers to."""
    name = name.strip().strip('"')
    for other in (path.parent / name, path.parent / name.replace("\\", "/")):
        if other.is_file():
            return other
    raise MeshFileError(f"needs the file {name!r}, which is missing. Copy that file too.")


def parsed_xml(data: bytes, kind: str) -> ElementTree.Element:
    """The root of an XML file."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding=.(?!utf)", data, re.IGNORECASE)
    try:
        return ElementTree.fromstring(data.lstrip() if declared else decoded(data).lstrip())
    except ElementTree.ParseError as error:
        if str(error).startswith(("no element found", "unclosed")):
            raise incomplete(kind, str(error)) from None
        raise MeshFileError(f"is not well-formed XML: {error}.") from None


def decoded_names(table: np.ndarray, length: int) -> list[str]:
    """The names in an array of characters, each padded to `length`."""
    data = table.tobytes()
    padded = (data[start : start + length] for start in range(0, len(data), length))
    return [decoded(name.partition(b"\0")[0]).strip() for name in padded]


def cartesian(points: np.ndarray, system: str) -> np.ndarray:
    """Points that are (x, y, z) in "R", (r, θ, z) in "C" or (r, θ, latitude) in "S", in degrees."""
    if system == "R":
        return points
    radius, angle, z = points.T
    if system == "S":
        radius, z = radius * cosdg(z), radius * sindg(z)
    return np.column_stack([radius * cosdg(angle), radius * sindg(angle), z])
