"""From an index and rank 0's arrays back to a nested value on all ranks."""

from typing import Any
from weakref import WeakSet

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.domain.building import build_mesh
from adaptreg.domain.cells import Cellwise
from adaptreg.domain.parts import Domain, cells_of, parts_of
from adaptreg.errors import InputError
from adaptreg.parallel import warn
from adaptreg.storage.container import Bundle
from adaptreg.storage.layout import Scattering, on_root
from adaptreg.storage.nesting import nested
from adaptreg.storage.schema import RECORDS
from adaptreg.storage.spaces import SpaceScattering

LOADED: WeakSet[Mesh] = WeakSet()
"""The meshes that have come from files."""


def unpack(bundle: Bundle, comm: MPI.Comm, onto: Domain | None = None, name: str = "") -> Any:
    """The value in a bundle. Collective.

    With `onto`, each mesh must be that domain's or cut from it, and is shared out like it. If one
    is not, the error calls the value by this `name`.
    """
    unpacker = _Unpacker(bundle, comm, onto, name)
    value = unpacker.decode(bundle.index["content"])
    if unpacker.unknown:
        warn(comm, f"Left out what a newer adaptreg saved: {', '.join(sorted(unpacker.unknown))}.")
    return value


class _Unpacker:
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
                return kind(**{name: self.decode(stored[name]) for name in stored if name in known})
            case "array":
                return self._comm.bcast(on_root(self._comm, lambda: self._arrays[node["values"]]))
            case "cellwise":
                mesh, cells, _ = self._get("meshes", node["mesh"])
                count = mesh.topology.index_map(mesh.topology.dim).size_local
                return Cellwise(mesh, cells.rows(lambda: self._arrays[node["values"]])[:count])
            case "function":
                return self._get("functions", node["number"])
            case "domain":
                return self._get("domains", node["number"])
        raise KeyError(node["type"])

    def _get(self, table: str, number: int) -> Any:
        if (table, number) not in self._made:
            make = {
                "meshes": self._mesh,
                "domains": self._domain,
                "spaces": self._space,
                "functions": self._function,
            }[table]
            self._made[table, number] = make(self._index[table][number])
        return self._made[table, number]

    def _mesh(self, entry: dict[str, Any]) -> tuple[Mesh, Scattering, int]:
        """The mesh, the way to its own and ghost cells, and how many there are in all."""

        def checked() -> tuple[np.ndarray, np.ndarray]:
            points, cells = self._arrays[entry["points"]], self._arrays[entry["cells"]]
            if cells.shape[1] != points.shape[1] + 1 or cells.max() >= len(points):
                raise ValueError("cells and points do not match")
            return points, cells.astype(np.int64)

        arrays = on_root(self._comm, checked)
        dim, count = self._comm.bcast(arrays and (arrays[0].shape[1], len(arrays[1])))
        points, cells = arrays or (np.zeros((0, dim)), np.zeros((0, dim + 1), dtype=np.int64))
        if self._onto is None:
            LOADED.add(mesh := build_mesh(self._comm, points, cells))
            rows = np.array(mesh.topology.original_cell_index)
        elif found := nested(cells_of(self._onto), points, cells):
            mesh, rows = found
        else:
            raise InputError(
                f"{self._name} lives on another mesh than the problem, and one that was not cut "
                "from it. State the problem on the mesh of the saved run, or on its result.domain."
            )
        return mesh, Scattering(self._comm, rows), count

    def _domain(self, entry: dict[str, Any]) -> Domain:
        mesh, cells, count = self._get("meshes", entry["mesh"])
        domain, widths = Domain(mesh), {"regions": 1, "boundaries": mesh.topology.dim + 1}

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

    def _space(self, entry: dict[str, Any]) -> SpaceScattering:
        mesh, cells, _ = self._get("meshes", entry["mesh"])
        unknowns, turned = (
            cells.rows(lambda: self._arrays[entry["unknowns"]]),
            entry["orientations"],
        )
        stored = turned and cells.rows(lambda: self._arrays[turned])
        return SpaceScattering(mesh, entry["element"], unknowns, stored)

    def _function(self, entry: dict[str, Any]) -> fem.Function:
        space = self._get("spaces", entry["space"])
        return space.function(entry["name"], lambda: self._arrays[entry["values"]])
