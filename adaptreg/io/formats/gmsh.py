"""Gmsh's formats 2 and 4.

meshio parses the nodes and the elements. The groups are read here, since meshio fails on partly
tagged files, keeps one number for each entity, and one dimension for each name.
"""

import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np

from adaptreg.io.formats.raw_mesh import (
    MeshFileError,
    RawMesh,
    check_declared_count,
    decoded,
    incomplete,
)

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(r'\s*([0-3])\s+(\d+)\s+"?(.*?)"?\s*')
_Take = Callable[[str, int], np.ndarray]


def read(path: Path, data: bytes) -> RawMesh:
    """The mesh with its physical groups."""
    sections = _sections(data)
    version, mode, width = sections["MeshFormat"].decode("latin-1").split()[:3]
    if version[0] not in "24":
        raise MeshFileError(f"has Gmsh's format {version}. Save it in format 2.2 or 4.1.")
    if version == "4" and len(sections["Nodes"].partition(b"\n")[0].split()) == 2:
        version, sections["MeshFormat"] = "4.0", sections["MeshFormat"].replace(b"4", b"4.0", 1)

    def numbers(section: str) -> _Take:
        return _reader(sections[section], int(width) if mode == "1" else None)

    if version[0] == "2":
        claimed = _check_headers_2(sections, binary=mode == "1")
    else:
        claimed = _check_headers_4(numbers("Nodes"), numbers("Elements"), old=version == "4.0")
    with TemporaryDirectory() as folder:
        bare = Path(folder, "bare.msh")
        with bare.open("wb") as stream:
            for name in (b"MeshFormat", b"Nodes", b"Elements"):
                stream.writelines([b"$%b\n" % name, sections[name.decode()], b"$End%b\n" % name])
        file = meshio.gmsh.read(bare)
    if (found := sum(map(len, file.cells))) != claimed:
        raise incomplete("Gmsh", f"it claims {claimed:,} elements and has {found:,}")

    raw = RawMesh(file.points, file.cells)
    if version[0] == "2":
        for block, tags in zip(file.cells, file.cell_data.get("gmsh:physical", ()), strict=False):
            raw.tag(block, tags, untagged=0)
    elif "Entities" in sections:
        physical = _entities(numbers("Entities"), old=version == "4.0")
        for block, entity in zip(file.cells, file.cell_data["gmsh:geometrical"], strict=True):
            for tag in physical.get((block.dim, int(entity[0])), ()):
                raw.group(tag, block)
    names = decoded(sections.get("PhysicalNames", b"")).strip().split("\n")[1:]
    if names and not any(raw.groups):
        raw.warnings.append(
            "names groups but puts nothing in them, as Mesh.SaveAll does in format 2.2. The names "
            "are left out. Save it in format 4.1 to keep them."
        )
        return raw
    for line in names:
        if named := _NAME.fullmatch(line):
            raw.name(named[3], int(named[1]), int(named[2]))
        elif line.strip():
            raise incomplete("Gmsh", f"{line.strip()!r} is not a dimension, a number and a name")
    return raw


def _sections(data: bytes) -> dict[str, bytes]:
    """What stands between each $Name and its $EndName."""
    sections, position = {}, 0
    while opening := _OPENING.search(data, position):
        name, position = opening[1].decode(), data.find(b"$End" + opening[1], opening.end())
        if position < 0:
            raise incomplete("Gmsh", f"its ${name} has no end")
        sections[name] = data[opening.end() : position]
        position += 1
    if "PartitionedEntities" in sections:
        raise MeshFileError(
            "is partitioned. Save it in one piece: the ranks share it out themselves."
        )
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections:
            raise incomplete("Gmsh", f"it has no ${name}, so the mesh may not have been generated")
    return sections


def _reader(section: bytes, width: int | None) -> _Take:
    """Takes the next few of "int", "size" or "double", from text if sizes have no `width`."""
    text = np.fromstring(section, sep=" ") if width is None else None
    types, position = {"int": "i4", "size": f"u{width}", "double": "f8"}, 0

    def take(kind: str, count: int) -> np.ndarray:
        nonlocal position
        step = 1 if text is not None else np.dtype(types[kind]).itemsize
        start, position = position, position + count * step
        if not start <= position <= len(section if text is None else text):
            raise incomplete("Gmsh", "a section is shorter than its header claims")
        if text is not None:
            return text[start:position]
        return np.frombuffer(section, types[kind], count, start)

    return take


def _check_headers_2(sections: dict[str, bytes], *, binary: bool) -> int:
    """The number of elements, if the counts are within the limit and true."""
    counts = {name: int(sections[name].split(maxsplit=1)[0]) for name in ("Nodes", "Elements")}
    for name, count in counts.items():
        check_declared_count(count, name.lower())
    if not binary:
        for name, count in counts.items():
            lines = list(filter(bytes.strip, sections[name].splitlines()))
            if len(lines) != count + 1:
                cause = f"it claims {count:,} {name.lower()} and has {len(lines) - 1:,}"
                raise incomplete("Gmsh", cause)
            sections[name] = b"\n".join([*lines, b""])
        _check_numbers(np.fromstring(sections["Nodes"], sep=" ")[1::4])
    return counts["Elements"]


def _check_headers_4(nodes: _Take, elements: _Take, *, old: bool) -> int:
    """Likewise for format 4.1, or the `old` 4.0."""
    blocks, count = map(int, nodes("size", 4)[:2])
    claimed = int(elements("size", 2)[1])
    check_declared_count(count, "nodes")
    check_declared_count(claimed, "elements")
    if not old:
        numbers = [np.zeros(0)]
        for _ in range(blocks):
            if nodes("int", 3)[2]:
                raise MeshFileError("has parametric nodes. Save it with Mesh.SaveParametric = 0.")
            numbers.append(nodes("size", int(nodes("size", 1)[0])))
            nodes("double", 3 * len(numbers[-1]))
        if (found := sum(map(len, numbers))) != count:
            raise incomplete("Gmsh", f"it claims {count:,} nodes and has {found:,}")
        _check_numbers(np.concatenate(numbers))
    return claimed


def _check_numbers(numbers: np.ndarray) -> None:
    """meshio allocates a table up to the highest number of a node."""
    if len(numbers) == 0:
        raise MeshFileError("has no cells. Generate the mesh before saving it.")
    check_declared_count(int(numbers.max()), "as the number of a node")
    if numbers.min() < 1 or len(np.unique(numbers)) < len(numbers):
        raise MeshFileError("has nodes whose numbers are not positive and distinct. Renumber them.")


def _entities(take: _Take, *, old: bool) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and number."""
    physical = {}
    for dim, count in enumerate(take("size", 4)):
        for _ in range(int(count)):
            entity = int(take("int", 1)[0])
            take("double", 6 if dim or old else 3)
            # A sign gives the entity's orientation in the group.
            physical[dim, entity] = [abs(int(tag)) for tag in take("int", int(take("size", 1)[0]))]
            if dim:
                take("int", int(take("size", 1)[0]))
    return physical
