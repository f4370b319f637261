"""Abaqus input files.

NumPy parses the tables. meshio's reader is not used: it knows no heat-transfer elements and no
surfaces, keeps only the last table of nodes, and gives sets to the wrong elements.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from adaptreg.io.formats.abaqus_syntax import Card, read_cards, spelled_out
from adaptreg.io.formats.raw_mesh import (
    Block,
    MeshFileError,
    RawMesh,
    cartesian,
    check_declared_count,
    incomplete,
    positions,
)
from adaptreg.io.reference_cells import FACETS, VTK_ORDER, indices

# The families of elements, and their shapes and numbers of nodes by the number that follows.
_FAMILIES = {
    r"T[23]D|DC1D|R2D|DCC1D|RAX": {2: ("interval", 2), 3: ("interval", 3)},
    r"B[23]|D?SAX|MAX": {1: ("interval", 2), 2: ("interval", 3), 3: ("interval", 2)},
    r"CPS|CPEG?|(?:[AD]|DC)?CG?AX|[AD]C2D|DCC2D|DS|S|STRI|M3D|R3D|SFM3D": {
        **{n: ("triangle", n) for n in (3, 6)},
        **{n: ("quadrilateral", n) for n in (4, 8, 9)},
        65: ("triangle", 6),
    },
    r"[AD]?C3D|DCC3D|SC": {
        **{n: ("tetrahedron", n) for n in (4, 10)},
        **{n: ("pyramid", n) for n in (5, 13)},
        **{n: ("prism", n) for n in (6, 15)},
        **{n: ("hexahedron", n) for n in (8, 20, 27)},
    },
}
# These fill no space.
_DISCRETE = ("MASS", "ROTARYI", "HEATCAP", "SPRING", "DASHPOT", "CONN", "DCOUP", "GAP", "DGAP")
_ORDER = VTK_ORDER.changed(
    hexahedron="01 12 23 30 45 56 67 74 04 15 26 37 01234567 0123 4567 0154 1265 2376 3047"
)
# The corners of the faces S1, S2 and so on.
_FACES = FACETS | {
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_NONE = np.zeros(0, dtype=np.int64)


@dataclass
class _Scope:
    """An instance or the assembly. Labels and the names of sets are local to it.

    Attributes:
        labels: For "node" and "element", their labels and their numbers in the whole model.
        sets: For "node" and "element", the numbers in each set, by its name in upper case.
        surfaces: Likewise, each face with its elements.
        spellings: How each name was first written.
    """

    name: str
    labels: dict[str, np.ndarray] = field(
        default_factory=lambda: dict.fromkeys(("node", "element"), _NONE.reshape(2, 0))
    )
    sets: dict[str, dict[str, np.ndarray]] = field(
        default_factory=lambda: {"node": {}, "element": {}}
    )
    surfaces: dict[str, list[tuple[str, np.ndarray]]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)

    def key(self, name: str) -> str:
        self.spellings.setdefault(name.upper(), name)
        return name.upper()

    def define(self, what: str, labels: np.ndarray, first: int, name: str | None) -> None:
        numbers = first + np.arange(len(labels))
        self.labels[what] = np.hstack([self.labels[what], [labels.astype(np.int64), numbers]])
        self.add(what, name, numbers)

    def add(self, what: str, name: str | None, numbers: np.ndarray) -> None:
        if name:
            key = self.key(name)
            self.sets[what][key] = np.append(self.sets[what].get(key, _NONE), numbers)

    def numbers(self, what: str, labels: np.ndarray) -> np.ndarray:
        return self.labels[what][1][positions(labels, self.labels[what][0], what)]


class _Model:
    """The nodes and elements of all instances, and their scopes."""

    def __init__(self) -> None:
        self.raw = RawMesh(np.zeros((0, 3)))
        self.assembly = _Scope("Assembly")
        self.instances: dict[str, _Scope] = {}

    def build(self, scope: _Scope, cards: list[Card]) -> None:
        """Add the cards of a scope. Sets may stand before the nodes and elements in them."""
        for card in (card for card in cards if card.keyword == "NODE" and card.body):
            if (system := card.options.get("SYSTEM", "R")[:1].upper()) not in ("R", "C", "S"):
                raise MeshFileError(f"has *NODE with SYSTEM={system}. Use R, C or S.")
            table = card.table(4)
            scope.define("node", table[:, 0], len(self.raw.points), card.options.get("NSET"))
            self.raw.points = np.vstack([self.raw.points, cartesian(table[:, 1:], system)])
        for card in (card for card in cards if card.keyword == "ELEMENT" and card.body):
            self._add_elements(scope, card)
        for card in cards:
            if card.keyword in ("NSET", "ELSET"):
                self._add_set(scope, card)
        for card in (card for card in cards if card.keyword == "SURFACE"):
            self._add_surface(scope, card)

    def blocks(self, elements: np.ndarray) -> list[Block]:
        """The elements with these numbers."""
        chosen = np.zeros(sum(map(len, self.raw.blocks)), dtype=bool)
        chosen[elements] = True
        masks = np.split(chosen, np.cumsum([len(block) for block in self.raw.blocks]))
        return [
            block[mask] for block, mask in zip(self.raw.blocks, masks, strict=False) if mask.any()
        ]

    def _add_elements(self, scope: _Scope, card: Card) -> None:
        kind = card.required("TYPE").upper().replace(" ", "")
        if kind.startswith(_DISCRETE):
            labels = np.array([int(row[0]) for row in card.rows()])
            block = Block.of("vertex", np.zeros((len(labels), 1)))
        else:
            shape, rows = _elements(kind, card)
            labels, block = rows[:, 0], Block.of(shape, scope.numbers("node", rows[:, 1:]), _ORDER)
            self.raw.axisymmetric |= "AX" in kind and block.dim == 2
        scope.define("element", labels, sum(map(len, self.raw.blocks)), card.options.get("ELSET"))
        self.raw.blocks.append(block)

    def _add_set(self, scope: _Scope, card: Card) -> None:
        what, source = "node" if card.keyword == "NSET" else "element", scope
        if name := card.options.get("INSTANCE"):
            if name.upper() not in self.instances:
                raise MeshFileError(f"uses the instance {name!r}, which it does not define.")
            source = self.instances[name.upper()]
        if what == "node" and "ELSET" in card.options:
            blocks = self.blocks(self._members(source, "element", [card.options["ELSET"]]))
            numbers = np.concatenate(
                [_NONE, *(block.nodes.ravel() for block in blocks if block.dim)]
            )
        elif "GENERATE" in card.options:
            # A range may span labels that are not in use.
            labels, source = _generated(card), self._holder(source, what)
            numbers = source.numbers(what, labels[np.isin(labels, source.labels[what][0])])
        else:
            numbers = self._members(source, what, [w for row in card.rows() for w in row if w])
        scope.add(what, card.required(card.keyword), numbers)

    def _add_surface(self, scope: _Scope, card: Card) -> None:
        written, rows = card.options.get("TYPE", "ELEMENT"), card.rows()
        kind = spelled_out(written, ("ELEMENT", "NODE", "SEGMENTS", "CYLINDER", "REVOLUTION"))
        if kind is None:
            raise MeshFileError(f"has *SURFACE with TYPE={written}, which is not supported.")
        if kind == "NODE":
            nodes = self._members(scope, "node", [row[0] for row in rows])
            scope.add("node", card.required("NAME"), nodes)
        elif kind == "ELEMENT":
            faces = scope.surfaces.setdefault(scope.key(card.required("NAME")), [])
            for face in sorted({"".join(row[1:2]).upper() for row in rows}):
                owners = [row[0] for row in rows if "".join(row[1:2]).upper() == face]
                faces.append((face, self._members(scope, "element", owners)))

    def _holder(self, scope: _Scope, what: str) -> _Scope:
        """The scope of bare labels. An assembly that has none means those of its only instance."""
        if scope.labels[what].size == 0 and len(self.instances) == 1:
            return next(iter(self.instances.values()))
        return scope

    def _members(self, scope: _Scope, what: str, words: list[str]) -> np.ndarray:
        """The numbers for labels and names of sets, each perhaps after the name of an instance."""
        found = [_NONE]
        labels: dict[int, tuple[_Scope, list[int]]] = {}
        for word in words:
            source, key = scope, word.replace('"', "").upper()
            if key not in scope.sets[what]:
                qualified = key.removeprefix(f"{self.assembly.name.upper()}.")
                instance, _, local = qualified.rpartition(".")
                source, key = self.instances.get(instance) or self._holder(scope, what), local
            if key in source.sets[what]:
                found.append(source.sets[what][key])
            elif key.isdigit():
                labels.setdefault(id(source), (source, []))[1].append(int(key))
            else:
                raise MeshFileError(f"uses the set {word!r} before it defines it.")
        found += [source.numbers(what, np.array(listed)) for source, listed in labels.values()]
        return np.concatenate(found)


def read(path: Path, data: bytes) -> RawMesh:
    """The mesh of all instances. Element sets, surfaces and node sets give the names."""
    model = _Model()
    outside, parts, instances = _sections(list(read_cards(path, data)))
    for opening, *cards in instances:
        scope, first = _Scope(opening.options.get("NAME", "")), len(model.raw.points)
        if opening.keyword == "INSTANCE":
            if (part := opening.required("PART")).upper() not in parts:
                raise MeshFileError(
                    f"has an instance of the part {part!r}, which it does not define."
                )
            cards = parts[part.upper()][1:] + cards
        model.build(scope, cards)
        model.instances[scope.name.upper()] = scope
        model.raw.points[first:] = _placed(model.raw.points[first:], opening)
    for card in outside:
        if card.keyword == "ASSEMBLY":
            model.assembly.name = card.options.get("NAME", "Assembly")
    model.build(model.assembly, outside)
    if not model.raw.blocks:
        raise incomplete("Abaqus", "it has no *ELEMENT table")
    _name_parts(model)
    return model.raw


def _sections(cards: list[Card]) -> tuple[list[Card], dict[str, list[Card]], list[list[Card]]]:
    """The cards outside parts and instances, those of each part, and those of each instance."""
    keywords = [card.keyword for card in cards]
    for opening in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(opening) != keywords.count(f"END {opening}"):
            raise incomplete("Abaqus", f"its *{opening} has no end")
    outside: list[Card] = []
    instances: list[list[Card]] = []
    parts: dict[str, list[Card]] = {}
    section = outside
    for card in cards:
        if card.keyword == "PART":
            parts[card.options.get("NAME", "").upper()] = section = []
        elif card.keyword == "INSTANCE":
            instances.append(section := [])
        elif card.keyword in ("END PART", "END INSTANCE"):
            section = outside
        section.append(card)
    return outside, parts, instances or list(parts.values())


def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """The points after an instance's translation, and then its rotation about an axis."""
    if not instance.body:
        return points
    shift, *rotations = instance.table(7)
    points = points + shift[:3]
    for row in (row for row in rotations if row[6]):
        axis = (row[3:6] - row[:3]) / np.linalg.norm(row[3:6] - row[:3])
        points = row[:3] + Rotation.from_rotvec(row[6] * axis, degrees=True).apply(points - row[:3])
    return points


def _generated(card: Card) -> np.ndarray:
    labels = [_NONE]
    for first, last, step in card.table(3).astype(np.int64).tolist() if card.body else ():
        check_declared_count((last - first) // (step or 1), "members in a set")
        labels.append(np.arange(first, max(first, last) + 1, step or 1))
    return np.concatenate(labels)


def _elements(kind: str, card: Card) -> tuple[str, np.ndarray]:
    """The shape of the elements, and for each its label and its nodes, corners first."""
    for family, shapes in _FAMILIES.items():
        if (found := re.match(rf"(?:{family})(\d+)", kind)) and int(found[1]) in shapes:
            shape, count = shapes[int(found[1])]
            if shape == "interval":
                # The middle node is the second, and a beam's orientation may follow.
                return shape, card.table(4).astype(np.int64)[:, [0, 1, count]]
            numbers = np.fromstring(card.body.replace(",", " "), np.int64, sep=" ")
            if len(numbers) % (1 + count):
                raise MeshFileError(f"has a {kind} element that does not have its {count} nodes.")
            return shape, numbers.reshape(-1, 1 + count)
    raise MeshFileError(f"has elements of type {kind}, which is not supported.")


@dataclass(frozen=True)
class _Set:
    """What a name stands for in one scope.

    Of several sets with one name, that with the lowest `precedence` keeps it without a prefix.
    """

    scope: _Scope
    key: str
    is_region: bool
    precedence: tuple[bool, bool]
    blocks: list[Block] = field(default_factory=list)
    free: list[Block] = field(default_factory=list)
    nodes: np.ndarray | None = None


def _name_parts(model: _Model) -> None:
    """Name the sets. Where scopes share a name, it is prefixed as in "Part-1-1.Set-1"."""
    raw = model.raw
    by_name: dict[tuple[str, bool], list[_Set]] = {}
    for scope in (model.assembly, *model.instances.values()):
        for found in _sets(model, scope):
            by_name.setdefault((found.key, found.is_region), []).append(found)
    for same in by_name.values():
        for found in same:
            name = found.scope.spellings[found.key]
            if any(
                other.precedence <= found.precedence and other.scope is not found.scope
                for other in same
            ):
                name = f"{found.scope.name}.{name}"
            for block in found.blocks:
                raw.group(name, block)
            for block in found.free:
                raw.free_facets.setdefault(name, []).append(block.corners)
            if found.nodes is not None:
                raw.node_sets[name] = found.nodes
    for scope in model.instances.values() if len(model.instances) > 1 else ():
        if (scope.name.upper(), True) not in by_name:
            for block in model.blocks(scope.labels["element"][1]):
                if block.dim == raw.dim:
                    raw.group(scope.name, block)


def _sets(model: _Model, scope: _Scope) -> Iterator[_Set]:
    dim, is_local = model.raw.dim, scope is not model.assembly
    # Abaqus/CAE starts the names of its own sets with an underscore.
    for key in (key for key in scope.spellings if not key.startswith("_")):
        blocks, free = model.blocks(scope.sets["element"].get(key, _NONE)), []
        nodes = scope.sets["node"].get(key)
        if cells := [block for block in blocks if block.dim == dim]:
            # Abaqus/CAE writes both a node set and an element set under one name: for a region its
            # elements and their nodes, and for an edge or a face its nodes and adjacent elements.
            if nodes is not None and all(np.isin(block.corners, nodes).all() for block in cells):
                nodes = None
            yield _Set(scope, key, True, (nodes is not None, is_local), cells)
        facets = [block for block in blocks if block.dim == dim - 1]
        for face, elements in scope.surfaces.get(key, ()):
            for block in model.blocks(elements):
                if block.dim == dim and not face:
                    free += [block.facet(corners) for corners in indices(_FACES[block.shape])]
                elif block.dim:
                    facets.append(_face(block, face))
        if facets or free or nodes is not None:
            yield _Set(scope, key, False, (False, is_local), facets, free, nodes)


def _face(block: Block, face: str) -> Block:
    if face in ("", "SPOS", "SNEG"):
        return block
    faces, number = indices(_FACES[block.shape]), re.fullmatch(r"(?:S|E|END)([1-6])", face)
    if not number or int(number[1]) > len(faces):
        raise MeshFileError(f"has a *SURFACE on the face {face}, which a {block.shape} lacks.")
    return block.facet(faces[int(number[1]) - 1])
