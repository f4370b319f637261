"""From a nested value on all ranks to an index and arrays on rank 0."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.domain.cells import Cellwise
from adaptreg.domain.parts import Domain, parts_of
from adaptreg.errors import InputError
from adaptreg.storage.container import Bundle
from adaptreg.storage.layout import Gathering
from adaptreg.storage.schema import RECORDS
from adaptreg.storage.spaces import SpaceGathering, describe_element, orientations


def pack(value: Any, comm: MPI.Comm) -> Bundle:
    """The bundle of a `value` that has the same structure on all ranks. Collective."""
    packer = _Packer(comm)
    return Bundle({"content": packer.encode(value), **packer.tables}, packer.arrays)


class _Packer:
    """Stores each mesh, domain, space and function once, and refers to it by its number."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.tables: dict[str, list] = {"meshes": [], "domains": [], "spaces": [], "functions": []}
        self._comm = comm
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

    def _array(self, array: np.ndarray) -> str:
        self.arrays[name := str(len(self.arrays))] = array
        return name

    def _indices(self, array: np.ndarray) -> str:
        return self._array(array.astype(np.min_scalar_type(array.max(initial=0))))

    def _add(self, key: Any, table: str, entry: dict[str, Any], kept: Any) -> None:
        """List an entry. What is `kept` must keep the ids in the `key` from being reused."""
        self._known[key] = len(self.tables[table]), kept
        self.tables[table].append(entry)

    def _mesh(self, mesh: Mesh) -> tuple[int, Gathering]:
        if (key := id(mesh._cpp_object)) not in self._known:
            if MPI.Comm.Compare(mesh.comm, self._comm) not in (MPI.IDENT, MPI.CONGRUENT):
                raise InputError("All that is saved in one file must be on the same ranks.")
            points, corners = (cells := Gathering(mesh)).geometry()
            entry = {"points": self._array(points), "cells": self._indices(corners)}
            self._add(key, "meshes", entry, cells)
        return self._known[key]

    def _domain(self, domain: Domain) -> int:
        if id(domain) not in self._known:
            mesh, cells = self._mesh(domain.mesh)
            widths = {"regions": 1, "boundaries": domain.mesh.topology.dim + 1}
            entry = {
                kind: [[part, self._indices(cells.members(parts[part], width))] for part in parts]
                for (kind, width), parts in zip(widths.items(), parts_of(domain), strict=True)
            }
            self._add(id(domain), "domains", {"mesh": mesh, **entry}, domain)
        return self._known[id(domain)][0]

    def _space(self, space: fem.FunctionSpace) -> tuple[int, SpaceGathering]:
        if id(space) not in self._known:
            (mesh, cells), element = self._mesh(space.mesh), describe_element(space)
            gathering, turned = (
                SpaceGathering(space, cells),
                space.element.needs_dof_transformations,
            )
            entry = {
                "mesh": mesh,
                "element": element,
                "unknowns": self._indices(gathering.unknowns),
                "orientations": self._array(cells.rows(orientations(space.mesh)))
                if turned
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
