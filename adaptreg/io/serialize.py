"""Convert between a nested value on all ranks and an index with arrays on rank 0."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from weakref import WeakSet

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.common.communicators import check_communicators
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import warn
from adaptreg.io.distribution import (
    MeshGather,
    SpaceGather,
    SpaceScatter,
    describe_element,
    orientations,
)
from adaptreg.io.pieces import DistributedArray, RowScatter, on_root
from adaptreg.io.schema import RECORDS, Bundle, completed
from adaptreg.mesh.creation import build_mesh
from adaptreg.mesh.domain import Domain, cells_of, new_domain, parts_of
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.locate import as_refinement
from adaptreg.mesh.mapping import element_of
from adaptreg.mesh.simplex import degree_of, mode_count

type StoredArray = np.ndarray | DistributedArray

LOADED: WeakSet[Mesh] = WeakSet()
"""The meshes that have come from files."""


def serialize(value: Any, comm: MPI.Comm) -> Bundle:
    """The bundle of a `value` that has the same structure on all ranks. Collective."""
    index, arrays = encode(value, comm)
    whole = {
        name: array.whole() if isinstance(array, DistributedArray) else array
        for name, array in arrays.items()
    }
    return Bundle(index, whole)


def encode(value: Any, comm: MPI.Comm) -> tuple[dict[str, Any], dict[str, StoredArray]]:
    """Like `serialize`, but the arrays stay distributed. Collective."""
    serializer = _Serializer(comm)
    content = serializer.encode(value)
    index = {"version": serializer.version, "content": content, **serializer.tables}
    return index, serializer.arrays


def _members_per_cell(mesh: Mesh) -> dict[str, int]:
    """For each kind of part by its saved key: a region lists cells, and a boundary their sides."""
    return {"regions": 1, "boundaries": mesh.topology.dim + 1}


class _Serializer:
    """Stores each mesh, domain, space and function once, and refers to it by its number."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.arrays: dict[str, StoredArray] = {}
        self.tables: dict[str, list] = {"meshes": [], "domains": [], "spaces": [], "functions": []}
        self._comm, self.version = comm, 1
        self._known: dict[Any, tuple[int, Any]] = {}

    def encode(self, value: Any) -> Any:
        """The JSON form of a value."""
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"type": "float", "text": repr(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        for saved_name, record in RECORDS.items():
            if type(value) is record.kind:
                self.version = 2 if saved_name == "Probe" else self.version
                stored = {name: self.encode(getattr(value, name)) for name in record.fields}
                return {"type": "record", "class": saved_name, "fields": stored}
        if isinstance(value, list):
            return list(map(self.encode, value))
        if isinstance(value, Sequence):
            return {"type": "tuple", "items": list(map(self.encode, value))}
        if isinstance(value, Mapping):
            return {
                "type": "dict",
                "items": [list(map(self.encode, pair)) for pair in value.items()],
            }
        if isinstance(value, np.ndarray):
            return {"type": "array", "values": self._array(value)}
        if isinstance(value, Cellwise):
            mesh, cells = self._mesh(value.mesh)
            return {
                "type": "cellwise",
                "mesh": mesh,
                "values": self._array(cells.rows(value.values)),
            }
        if isinstance(value, fem.Function):
            return {"type": "function", "number": self._function(value)}
        if isinstance(value, Domain):
            return {"type": "domain", "number": self._domain(value)}
        raise InputError(f"A {type(value).__name__} cannot be saved.")

    def _array(self, array: StoredArray) -> str:
        self.arrays[name := str(len(self.arrays))] = array
        return name

    def _add(self, key: Any, table: str, entry: dict[str, Any], kept: Any) -> None:
        """Append an entry to a table. `kept` holds the object, so that its id is not reused."""
        self._known[key] = len(self.tables[table]), kept
        self.tables[table].append(entry)

    def _mesh(self, mesh: Mesh) -> tuple[int, MeshGather]:
        if (key := id(mesh._cpp_object)) not in self._known:
            if MPI.Comm.Compare(mesh.comm, self._comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise InputError("All that is saved in one file must be on the same ranks.")
            points, corners = (cells := MeshGather(mesh)).geometry()
            entry = {"points": self._array(points), "cells": self._array(corners)}
            if (element := element_of(mesh)).degree > 1:
                entry["lagrange_variant"], self.version = element.lagrange_variant.name, 2
            self._add(key, "meshes", entry, cells)
        return self._known[key]

    def _domain(self, domain: Domain) -> int:
        if id(domain) not in self._known:
            mesh, cells = self._mesh(domain.mesh)
            widths = _members_per_cell(domain.mesh)
            entry: dict[str, Any] = {
                kind: [[part, self._array(cells.members(parts[part], width))] for part in parts]
                for (kind, width), parts in zip(widths.items(), parts_of(domain), strict=True)
            }
            if domain.axisymmetric:
                entry["axisymmetric"], self.version = True, 2
            self._add(id(domain), "domains", {"mesh": mesh, **entry}, domain)
        return self._known[id(domain)][0]

    def _space(self, space: fem.FunctionSpace) -> tuple[int, SpaceGather]:
        if id(space) not in self._known:
            (mesh, cells), element = self._mesh(space.mesh), describe_element(space)
            gathering = SpaceGather(space, cells)
            oriented = space.element.needs_dof_transformations
            entry = {
                "mesh": mesh,
                "element": element,
                "unknowns": self._array(gathering.cell_dofs),
                "orientations": self._array(cells.rows(orientations(space.mesh)))
                if oriented
                else None,
            }
            self._add(id(space), "spaces", entry, gathering)
        return self._known[id(space)]

    def _function(self, function: fem.Function) -> int:
        if id(function) not in self._known:
            space, gathering = self._space(function.function_space)
            values = self._array(gathering.values(function))
            entry = {"space": space, "name": function.name, "values": values}
            self._add(id(function), "functions", entry, function)
        return self._known[id(function)][0]


def deserialize(bundle: Bundle, comm: MPI.Comm, onto: Domain | None = None, name: str = "") -> Any:
    """The value in a bundle. Collective.

    With `onto`, each mesh must be that domain's or refined from it, and is partitioned like it. If
    one is not, the error calls the value by this `name`.
    """
    deserializer = _Deserializer(bundle, comm, onto, name)
    value = deserializer.decode(bundle.index["content"])
    if deserializer.unknown:
        warn(
            comm,
            f"Left out what a newer adaptreg saved: {', '.join(sorted(deserializer.unknown))}.",
        )
    return value


class _Deserializer:
    def __init__(self, bundle: Bundle, comm: MPI.Comm, onto: Domain | None, name: str) -> None:
        self._index, self._arrays, self._comm = bundle.index, bundle.arrays, comm
        self._onto, self._name = onto, name
        self._made: dict[tuple[str, int], Any] = {}
        self.unknown: set[str] = set()

    def decode(self, node: Any) -> Any:
        """The value of a JSON form."""
        if isinstance(node, list):
            return list(map(self.decode, node))
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "float":
                return float(node["text"])
            case "tuple":
                return tuple(map(self.decode, node["items"]))
            case "dict":
                return dict(map(self.decode, node["items"]))
            case "record":
                (kind, known), stored = RECORDS[node["class"]], node["fields"]
                self.unknown |= {f"{kind.__name__}.{name}" for name in stored.keys() - known}
                values = {name: self.decode(stored[name]) for name in stored if name in known}
                return kind(**completed(kind, values))
            case "array":
                return self._comm.bcast(on_root(self._comm, lambda: self._arrays[node["values"]]))
            case "cellwise":
                mesh, cells, _ = self._get("meshes", node["mesh"], self._mesh)
                count = mesh.topology.index_map(mesh.topology.dim).size_local
                return Cellwise(mesh, cells.rows(lambda: self._arrays[node["values"]])[:count])
            case "function":
                return self._get("functions", node["number"], self._function)
            case "domain":
                return self._get("domains", node["number"], self._domain)
        raise KeyError(node["type"])

    def _get[T](self, table: str, number: int, make: Callable[[dict[str, Any]], T]) -> T:
        if (table, number) not in self._made:
            self._made[table, number] = make(self._index[table][number])
        return self._made[table, number]

    def _mesh(self, entry: dict[str, Any]) -> tuple[Mesh, RowScatter, int]:
        """The mesh, the scatter to its owned and ghost cells, and how many there are in all."""

        def checked() -> tuple[np.ndarray, np.ndarray]:
            points, cells = self._arrays[entry["points"]], self._arrays[entry["cells"]]
            dim, width = points.shape[1], cells.shape[1]
            expected = mode_count(dim, degree_of(dim, max(width, 2)))
            if width != expected or cells.max() >= len(points):
                raise ValueError("cells and points do not match")
            return points, cells.astype(np.int64)

        check_communicators(self._comm)
        arrays = on_root(self._comm, checked)
        dim, count, width = self._comm.bcast(arrays and (arrays[0].shape[1], *arrays[1].shape))
        points, cells = arrays or (np.zeros((0, dim)), np.zeros((0, width), dtype=np.int64))
        if self._onto is None:
            variant = basix.LagrangeVariant[entry.get("lagrange_variant", "equispaced")]
            LOADED.add(mesh := build_mesh(self._comm, points, cells, variant=variant))
            rows = np.array(mesh.topology.original_cell_index)
        elif found := as_refinement(cells_of(self._onto), points, cells):
            mesh, rows = found
        else:
            raise InputError(
                f"{self._name} lives on another mesh than the problem, and one that was not cut "
                "from it. State the problem on the mesh of the saved run, or on its result.domain."
            )
        return mesh, RowScatter(self._comm, rows), count

    def _domain(self, entry: dict[str, Any]) -> Domain:
        mesh, cells, count = self._get("meshes", entry["mesh"], self._mesh)
        domain = new_domain(mesh, axisymmetric=entry.get("axisymmetric", False))
        widths = _members_per_cell(mesh)

        def members(name: str, width: int) -> np.ndarray:
            def marks() -> np.ndarray:
                chosen = np.zeros(count * width, dtype=bool)
                chosen[self._arrays[name]] = True
                return chosen.reshape(count, width)

            found = np.flatnonzero(cells.rows(marks)[: cells_of(domain).count])
            return found.astype(np.int32) if width == 1 else found

        for (kind, width), parts in zip(widths.items(), parts_of(domain), strict=True):
            parts.update({part: members(name, width) for part, name in entry[kind]})
        return domain

    def _space(self, entry: dict[str, Any]) -> SpaceScatter:
        mesh, cells, _ = self._get("meshes", entry["mesh"], self._mesh)
        cell_dofs = cells.rows(lambda: self._arrays[entry["unknowns"]])
        oriented = entry["orientations"]
        stored = oriented and cells.rows(lambda: self._arrays[oriented])
        return SpaceScatter(mesh, entry["element"], cell_dofs, stored)

    def _function(self, entry: dict[str, Any]) -> fem.Function:
        space = self._get("spaces", entry["space"], self._space)
        return space.function(entry["name"], lambda: self._arrays[entry["values"]])
