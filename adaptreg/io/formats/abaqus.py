"""Abaqus input files.

NumPy parses the tables. meshio's reader is not used: it knows no heat-transfer elements and no
surfaces, keeps only the last table of nodes, and gives sets to the wrong elements.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import meshio
import numpy as np

from adaptreg.io.formats.raw_mesh import (
    SIMPLICES,
    MeshFileError,
    RawMesh,
    check_declared_count,
    decoded,
    incomplete,
    is_simplex,
    without_bom,
)

# The families of elements, and their shapes by the number that follows.
_SHAPES = {
    r"T[23]D|DC1D|R2D|DCC1D": {2: "line", 3: "line3"},
    r"B[23]": {1: "line", 2: "line3", 3: "line"},
    r"CPS|CPEG?|D?CAX|[AD]C2D|DCC2D|DS|S|STRI|M3D|R3D|SFM3D": {
        **{3: "triangle", 6: "triangle6", 65: "triangle6"},
        **{4: "quad", 8: "quad8", 9: "quad9"},
    },
    r"[AD]?C3D|DCC3D": {4: "tetra", 10: "tetra10", 6: "wedge", 8: "hexahedron", 20: "hexahedron20"},
}
_NODES = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4, "wedge": 6, "hexahedron": 8}
# The corners of the faces S1, S2 and so on, by the element's dimension.
_FACES = {
    1: [[0], [1]],
    2: [[0, 1], [1, 2], [2, 0]],
    3: [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
}
_DEEPEST_INCLUDE = 8


@dataclass
class _Sets:
    """Sets of labels. Their names ignore case, and keep their first spelling."""

    members: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, name: str | None, labels: np.ndarray) -> None:
        if name:
            name = self._spelling(name) or name
            self.members[name] = np.append(self.members.get(name, labels[:0]), labels)

    def labels(self, words: list[str]) -> np.ndarray:
        """The labels that the words are or name, perhaps after the name of the instance."""
        found = [np.array([word for word in words if word.isdigit()], dtype=np.int64)]
        for word in (word for word in words if not word.isdigit()):
            local = word.partition(".")[2].strip('"')
            if name := self._spelling(word) or self._spelling(local):
                found.append(self.members[name])
            elif local.isdigit():
                found.append(np.array([int(local)]))
            else:
                raise MeshFileError(f"uses the set {word!r} before it defines it.")
        return np.concatenate(found)

    def _spelling(self, name: str) -> str | None:
        return next((known for known in self.members if known.lower() == name.lower()), None)


def read(path: Path, data: bytes) -> RawMesh:
    """The mesh of one part. Element sets, surfaces and node sets give the names."""
    cards = list(_cards(_expanded(path, data)))
    _check_assembly(cards)
    nodes, elements, faces = [], [], []
    node_sets, element_sets = _Sets(), _Sets()
    for keyword, options, body in cards:
        if keyword == "NODE" and body:
            text = re.sub(r"[ \t,]+$", "", body.upper().replace("D", "E"), flags=re.MULTILINE)
            table = np.loadtxt(text.split("\n"), delimiter=",", ndmin=2)[:, :4]
            nodes.append(np.pad(table, ((0, 0), (0, 4 - table.shape[1]))))
            node_sets.add(options.get("NSET"), table[:, 0].astype(np.int64))
        elif keyword == "ELEMENT" and body:
            elements.append(_elements(options["TYPE"].upper(), body))
            element_sets.add(options.get("ELSET"), elements[-1][1][:, 0])
        elif keyword in ("NSET", "ELSET"):
            sets = node_sets if keyword == "NSET" else element_sets
            labels = _generated(body) if "GENERATE" in options else sets.labels(_words(body))
            sets.add(options[keyword], labels)
        elif keyword == "SURFACE":
            lines = [_words(line) for line in body.split("\n")]
            kind = options.get("TYPE", "ELEMENT").upper()
            if kind == "NODE":
                node_sets.add(options["NAME"], node_sets.labels([line[0] for line in lines]))
            elif kind == "ELEMENT":
                for face in {"".join(line[1:2]).upper() for line in lines}:
                    owners = [line[0] for line in lines if "".join(line[1:2]).upper() == face]
                    faces.append((options["NAME"], face, element_sets.labels(owners)))
    if not nodes or not elements:
        raise incomplete("Abaqus", "it has no *NODE or no *ELEMENT table")

    table = np.vstack(nodes)
    raw, names = RawMesh(table[:, 1:] + _shift(cards)), table[:, 0].astype(np.int64)
    known = np.concatenate([rows[:, 0] for _, rows in elements])
    for labels in element_sets.members.values():
        _positions(labels, known, "element")
    for kind, rows in elements:
        raw.blocks.append(block := meshio.CellBlock(kind, _positions(rows[:, 1:], names, "node")))
        for name, labels in element_sets.members.items():
            # Abaqus/CAE starts the names of its own sets with an underscore.
            if not name.startswith("_"):
                raw.group(name, block, np.isin(rows[:, 0], labels))
        for name, face, labels in faces:
            _add_faces(raw, name, face, block, np.isin(rows[:, 0], labels))
    for name, labels in node_sets.members.items():
        if not name.startswith("_"):
            raw.node_sets[name] = _positions(labels, names, "node")
    return raw


def _expanded(path: Path, data: bytes, depth: int = 0) -> str:
    """The text without comments and blank lines, and with the files that it includes."""

    def included(card: re.Match[str]) -> str:
        other = path.parent / card[1].strip().strip('"')
        if not other.is_file() or depth == _DEEPEST_INCLUDE:
            raise MeshFileError(f"includes {str(other)!r}, which is missing or includes itself.")
        return _expanded(other, without_bom(other.read_bytes()), depth + 1).strip()

    text = re.sub(r"\r\n?", "\n", decoded(data))
    text = re.sub(r"(?m)^[ \t]*(\*\*.*)?(\n|\Z)", "", text)
    return re.sub(r"(?im)^\s*\*INCLUDE\s*,\s*INPUT\s*=(.*)", included, text)


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword, with its options and the lines below it."""
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        head, _, body = card.partition("\n")
        while head.rstrip().endswith(",") and "=" in body.partition("\n")[0]:
            more, _, body = body.partition("\n")
            head += more
        keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', head) or [""]
        pairs = (option.partition("=") for option in options)
        named = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield " ".join(keyword.upper().split()), named, body.strip()


def _check_assembly(cards: list[tuple[str, dict[str, str], str]]) -> None:
    keywords = [keyword for keyword, _, _ in cards]
    for opening in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(opening) != keywords.count(f"END {opening}"):
            raise incomplete("Abaqus", f"its *{opening} has no end")
        if keywords.count(opening) > 1:
            raise MeshFileError(f"has more than one *{opening}. Merge them into one part.")
    for keyword, options, body in cards:
        moves = keyword in ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
        turns = (keyword == "SYSTEM" and body) or (keyword == "INSTANCE" and "\n" in body)
        if moves or turns or (keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R"):
            raise MeshFileError(
                f"generates or turns nodes with *{keyword}. Export the finished mesh."
            )


def _shift(cards: list[tuple[str, dict[str, str], str]]) -> np.ndarray:
    """How far the assembly moves the part."""
    words = [word for keyword, _, body in cards if keyword == "INSTANCE" for word in _words(body)]
    return np.pad(np.array(words, dtype=float), (0, 3 - len(words)))


def _words(text: str) -> list[str]:
    return [word for piece in re.split(r"[,\n]", text) if (word := piece.strip().strip('"'))]


def _generated(body: str) -> np.ndarray:
    labels = []
    for line in body.split("\n"):
        first, last, step = [*map(int, _words(line)), 1][:3]
        check_declared_count((last - first) // step, "members in a set")
        labels.append(np.arange(first, last + 1, step))
    return np.concatenate(labels)


def _elements(name: str, body: str) -> tuple[str, np.ndarray]:
    """The shape of the elements, and for each its label and its nodes, corners first."""
    for family, shapes in _SHAPES.items():
        if (found := re.match(rf"(?:{family})(\d+)", name)) and int(found[1]) in shapes:
            kind = shapes[int(found[1])]
            numbers = np.fromstring(body.replace(",", " "), np.int64, sep=" ")
            width = 1 + (_NODES.get(kind) or int(re.sub(r"\D", "", kind)))
            if len(numbers) % width:
                raise incomplete("Abaqus", f"a {name} element lacks some of its nodes")
            rows = numbers.reshape(-1, width)
            return kind, rows[:, [0, 1, 3, 2]] if kind == "line3" else rows
    raise MeshFileError(f"has elements of type {name}. Mesh with lines, triangles or tetrahedra.")


def _positions(labels: np.ndarray, known: np.ndarray, what: str) -> np.ndarray:
    order = np.argsort(known)
    if np.any(np.diff(known[order]) == 0):
        raise MeshFileError(f"has two {what}s with one number. Renumber them.")
    found = order[np.minimum(np.searchsorted(known, labels, sorter=order), len(known) - 1)]
    if len(missing := labels[known[found] != labels]):
        raise incomplete("Abaqus", f"it uses the {what} {missing[0]}, which it does not define")
    return found


def _add_faces(
    raw: RawMesh, name: str, face: str, block: meshio.CellBlock, chosen: np.ndarray
) -> None:
    """Add one `face` of the `chosen` elements to a part."""
    if not is_simplex(block) or not chosen.any():
        return
    if face in ("SPOS", "SNEG"):
        raw.group(name, block, chosen)
    elif face:
        corners = block.data[chosen][:, _FACES[block.dim][int(face.lstrip("SEND")) - 1]]
        raw.group(name, meshio.CellBlock(SIMPLICES[block.dim - 1], corners))
    else:
        raise MeshFileError(
            f"has the surface {name!r} without faces. Give each row one, such as S1."
        )
