"""Gmsh's formats 2 and 4.

NumPy parses the tables. meshio's reader is not used: it fails on partly tagged files, parametric
nodes and quadratic prisms, and keeps one number for each entity and one dimension for each name.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from adaptreg.io.formats.raw_mesh import (
    Block,
    MeshFileError,
    RawMesh,
    check_declared_count,
    decoded,
    incomplete,
    positions,
    record_starts,
)
from adaptreg.io.reference_cells import NodeOrder

_MESH_SECTIONS = ("PhysicalNames", "Entities", "Nodes", "ParametricNodes", "Elements")
_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_NAME = re.compile(r'\s*([0-3])\s+(\d+)\s+"?(.*?)"?\s*')
_Take = Callable[[str, int], np.ndarray]
_ORDER = NodeOrder(
    {
        "interval": "01",
        "triangle": "01 12 20 012",
        "quadrilateral": "01 12 23 30 0123",
        "tetrahedron": "01 12 20 30 32 31 021 013 032 312 0123",
        "pyramid": "01 03 04 12 14 23 24 34 014 304 124 234 0321 01234",
        "prism": "01 02 03 12 14 25 34 35 45 021 345 0143 0352 1254 012345",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 01234567",
    }
)
# The types of each shape, as "type:nodes".
_LISTED = {
    "vertex": "15:1",
    "interval": "1:2 8:3 26:4 27:5 28:6 62:7 63:8 64:9 65:10 66:11",
    "triangle": "2:3 9:6 20:9 21:10 22:12 23:15 25:21 42:28 43:36 44:45 45:55 46:66",
    "quadrilateral": "3:4 16:8 10:9 39:12 36:16 37:25 38:36 47:49 48:64 49:81 50:100 51:121",
    "tetrahedron": "4:4 11:10 137:16 29:20 30:35 31:56 71:84 72:120 73:165 74:220 75:286",
    "pyramid": "7:5 19:13 14:14 125:21 118:30 119:55",
    "prism": "6:6 18:15 13:18 111:24 90:40 91:75",
    "hexahedron": "5:8 17:20 12:27 99:32 92:64 93:125 94:216 95:343 96:512 97:729 98:1000",
}
_TYPES = {
    int(number): (shape, int(count))
    for shape, listed in _LISTED.items()
    for number, count in re.findall(r"(\d+):(\d+)", listed)
}


def read(path: Path, data: bytes) -> RawMesh:
    """The mesh with its physical groups."""
    sections = _sections(data)
    header, _, one = sections["MeshFormat"].lstrip().partition(b"\n")
    version, mode, width = header.decode("latin-1").split()[:3]
    if version[0] not in "24":
        raise MeshFileError(f"has Gmsh's format {version}. Save it in format 2.2 or 4.1.")
    if mode == "1" and np.frombuffer(one, "i4", 1)[0] != 1:
        raise MeshFileError("is binary with another byte order. Save it with Mesh.Binary = 0.")

    def numbers(section: str) -> _Take:
        return _reader(sections[section], int(width) if mode == "1" else None)

    if version[0] == "2":
        labels, points = _nodes_2(sections, binary=mode == "1")
        raw = RawMesh(points)
        for kind, tags, rows in _elements_2(sections["Elements"], binary=mode == "1"):
            raw.blocks.append(Block.of(_type(kind)[0], positions(rows, labels), _ORDER))
            raw.tag(raw.blocks[-1], tags, untagged=0)
    else:
        # Some programs write "4" for 4.1.
        is_long = mode == "0" and len(sections["Nodes"].partition(b"\n")[0].split()) == 4
        old = version in ("4", "4.0") and not is_long
        labels, points = _nodes_4(numbers("Nodes"), old=old, binary=mode == "1")
        raw = RawMesh(points)
        physical = _entities(numbers("Entities"), old=old) if "Entities" in sections else {}
        tables = list(_elements_4(numbers("Elements"), old=old))
        # One search serves all entities, of which there may be thousands.
        found = positions(np.concatenate([labels[:0], *(t[2].ravel() for t in tables)]), labels)
        ends = np.cumsum([rows.size for _, _, rows in tables], dtype=int)
        for (kind, entity, rows), nodes in zip(tables, np.split(found, ends), strict=False):
            raw.blocks.append(Block.of(_type(kind)[0], nodes.reshape(rows.shape), _ORDER))
            for tag in physical.get((raw.blocks[-1].dim, entity), ()):
                raw.group(tag, raw.blocks[-1])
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
    if data[:100].lstrip().startswith(b"$NOD"):
        raise MeshFileError("has Gmsh's format 1. Save it in format 2.2 or 4.1.")
    sections, position = {}, 0
    while opening := _OPENING.search(data, position):
        name, position = opening[1].decode(), data.find(b"$End" + opening[1], opening.end())
        if position < 0:
            raise incomplete("Gmsh", f"its ${name} has no end")
        if name in sections and name in _MESH_SECTIONS:
            raise MeshFileError(f"has several ${name} sections. Open it in Gmsh and save it again.")
        sections[name] = data[opening.end() : position]
        position += 1
    if "PartitionedEntities" in sections:
        raise MeshFileError(
            "is partitioned. Save it in one piece: the ranks share it out themselves."
        )
    for name in ("MeshFormat", "Nodes", "Elements"):
        if name not in sections and f"Parametric{name}" not in sections:
            raise incomplete("Gmsh", f"it has no ${name}, so the mesh may not have been generated")
    return sections


def _reader(section: bytes, width: int | None) -> _Take:
    """A function that reads the next numbers of a kind: "int", "size", "double" or "byte".

    `width` is the number of bytes of a "size" in a binary file, and None for a text file.
    """
    text = np.fromstring(section, sep=" ") if width is None else None
    types, position = {"int": "i4", "size": f"u{width}", "double": "f8", "byte": "u1"}, 0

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


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise MeshFileError(
            f"has elements of Gmsh's type {number}, which is not supported. Mesh with order 1, 2 "
            "or 3, and with Mesh.SecondOrderIncomplete = 0."
        )
    return _TYPES[number]


def _check_count(claimed: int, found: int, what: str) -> None:
    if claimed != found:
        raise incomplete("Gmsh", f"it claims {claimed:,} {what} and has {found:,}")


def _counted(section: bytes, what: str) -> tuple[int, bytes]:
    """The count that opens a section of format 2, and what follows."""
    count, _, body = section.lstrip().partition(b"\n")
    check_declared_count(int(count), what)
    return int(count), body


def _nodes_2(sections: dict[str, bytes], *, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the coordinates."""
    parametric = "Nodes" not in sections
    count, body = _counted(sections["ParametricNodes" if parametric else "Nodes"], "nodes")
    if binary and parametric:
        raise MeshFileError("has binary parametric nodes. Save it with Mesh.SaveParametric = 0.")
    if binary:
        _check_count(count, len(body) // 28, "nodes")
        return _labelled(_reader(body, 8), count, 3, binary=True)
    if parametric:
        body = b" ".join(word for line in body.splitlines() for word in line.split()[:4])
    table = np.fromstring(body, sep=" ") if body.strip() else np.zeros(0)
    _check_count(count, len(table) // 4, "nodes")
    return table[::4].astype(np.int64), table.reshape(-1, 4)[:, 1:]


def _labelled(
    take: _Take, count: int, width: int, *, binary: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that each have their label before `width` coordinates."""
    if binary:
        table = take("byte", count * (4 + 8 * width)).view([("n", "i4"), ("x", "f8", width)])
        return table["n"].astype(np.int64), table["x"][:, :3]
    table = take("double", count * (1 + width)).reshape(count, 1 + width)
    return table[:, 0].astype(np.int64), table[:, 1:4]


def _elements_2(section: bytes, *, binary: bool) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each type, with the physical tags and the nodes of its elements."""
    count, body = _counted(section, "elements")

    def length(numbers: Any, at: int) -> int:
        if binary:
            return 3 + numbers[at + 1] * (1 + numbers[at + 2] + _type(numbers[at])[1])
        return 3 + numbers[at + 2] + _type(numbers[at + 1])[1]

    if binary:
        numbers = np.frombuffer(body, "i4", len(body) // 4).astype(np.int64)
    else:
        numbers = np.fromstring(body, np.int64, sep=" ") if body.strip() else np.zeros(0, int)
    starts = record_starts(numbers, length, "Gmsh")
    kinds, tags = numbers[starts + (not binary)], numbers[starts + 2]
    if binary:
        # A header stands before a run of elements, each of which opens with its label.
        runs, sizes = numbers[starts + 1], np.diff(starts, append=len(numbers)) - 3
        header = np.repeat(np.arange(len(runs)), runs)
        within = np.arange(len(header)) - (np.cumsum(runs) - runs)[header]
        starts = starts[header] + 1 + within * (sizes[header] // runs[header])
        kinds, tags = kinds[header], tags[header]
    _check_count(count, len(starts), "elements")
    for kind in np.unique(kinds).tolist():
        first, skipped = starts[kinds == kind] + 3, tags[kinds == kind]
        nodes = numbers[(first + skipped)[:, None] + np.arange(_type(kind)[1])]
        yield kind, np.where(skipped > 0, np.abs(numbers[first]), 0), nodes


def _nodes_4(take: _Take, *, old: bool, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the coordinates, in format 4.1 or the `old` 4.0."""
    blocks, claimed = map(int, take("size", 2 if old else 4)[:2])
    check_declared_count(claimed, "nodes")
    tables = [(np.zeros(0, np.int64), np.zeros((0, 3)))]
    for _ in range(blocks):
        header, count = take("int", 3), int(take("size", 1)[0])
        width = 3 + int(header[1 if old else 0] * header[2])
        if old:
            tables.append(_labelled(take, count, width, binary=binary))
        else:
            labels = take("size", count).astype(np.int64)
            tables.append((labels, take("double", count * width).reshape(-1, width)[:, :3]))
    labels, points = map(np.concatenate, zip(*tables, strict=True))
    _check_count(claimed, len(labels), "nodes")
    return labels, points


def _elements_4(take: _Take, *, old: bool) -> Iterator[tuple[int, int, np.ndarray]]:
    """The type, the entity and the nodes of each block of elements."""
    blocks, claimed = map(int, take("size", 2 if old else 4)[:2])
    check_declared_count(claimed, "elements")
    found = 0
    for _ in range(blocks):
        header, count = take("int", 3).astype(int).tolist(), int(take("size", 1)[0])
        width, found = 1 + _type(header[2])[1], found + count
        rows = take("int" if old else "size", count * width).reshape(count, width)
        yield header[2], header[0 if old else 1], rows[:, 1:].astype(np.int64)
    _check_count(claimed, found, "elements")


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
