"""XDMF, as DOLFINx, meshio and ParaView write it.

pyfive reads the HDF5 arrays, since h5py's own HDF5 library can clash with that of DOLFINx.
"""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import meshio
import numpy as np
import pyfive
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

from adaptreg.io.formats.raw_mesh import MeshFileError, RawMesh, check_declared_count, decoded

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read(path: Path, data: bytes) -> RawMesh:
    """The grids that share the file's points, with the parts that their cell attributes give."""
    declared = re.match(rb"\s*<\?xml[^>]*encoding=.(?!utf)", data, re.IGNORECASE)
    root = ElementTree.fromstring(data.lstrip() if declared else decoded(data).lstrip())
    geometries = list(root.iter("Geometry"))
    if len({"".join(geometry.itertext()).strip() for geometry in geometries}) != 1:
        raise MeshFileError("holds several meshes, or none. Write one mesh and its tags to a file.")
    layout = geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")).upper()
    if layout not in ("X", "XY", "XYZ"):
        raise MeshFileError(f"has a geometry of type {layout}. Write it as XY or XYZ.")
    raw = RawMesh(_array(geometries[0], path).reshape(-1, len(layout)))
    for grid in root.iter("Grid"):
        if (topology := grid.find("Topology")) is not None:
            blocks = _blocks(topology, path)
            ends = np.cumsum([len(block) for block in blocks])
            arrays = {
                attribute.get("Name", ""): np.split(_array(attribute, path), ends[:-1])
                for attribute in grid.findall("Attribute")
                if attribute.get("Center") == "Cell"
            }
            if raw.blocks:
                _add_tags(raw, blocks[0], arrays)
            else:
                raw.tag_by_arrays(blocks, arrays)
            raw.blocks += blocks
    # Here meshio lists the names of Gmsh's groups.
    for information in root.iter("Information"):
        if "<map" in (information.text or ""):
            for entry in ElementTree.fromstring(information.text or ""):
                raw.name(entry.attrib["key"], int(entry.attrib["dim"]), int(entry.text or ""))
    return raw


def _add_tags(raw: RawMesh, block: meshio.CellBlock, arrays: dict[str, list]) -> None:
    """A grid of DOLFINx's `MeshTags`, whose name is that of a part if they have one value."""
    for name, (tags, *_) in arrays.items():
        if tags.size == len(block) and np.all(tags == np.round(tags)):
            raw.tag(block, tags.ravel(), untagged=None)
            if len(np.unique(tags)) == 1 and name != "mesh_tags":
                raw.group(name, block)


def _blocks(topology: Element, path: Path) -> list[meshio.CellBlock]:
    kind = topology.get("TopologyType", topology.get("Type", ""))
    check_declared_count(int(topology.get("NumberOfElements", "0").split()[0]), "cells")
    if kind.lower() not in (*_KINDS, "mixed"):
        raise MeshFileError(f"has a topology of type {kind}. Mesh with triangles or tetrahedra.")
    nodes = _array(topology, path).astype(np.int64) - int(topology.get("BaseOffset", "0"))
    if kind.lower() == "mixed":
        return translate_mixed_cells(nodes.ravel())
    if nodes.ndim == 1:
        nodes = nodes.reshape(int(topology.attrib["NumberOfElements"]), -1)
    return [meshio.CellBlock(_KINDS[kind.lower()], nodes)]


def _array(parent: Element, path: Path) -> np.ndarray:
    """The numbers in the parent's DataItem."""
    (item,) = parent.findall("DataItem")
    shape, text = [int(n) for n in item.attrib["Dimensions"].split()], (item.text or "").strip()
    check_declared_count(max(shape[0], math.prod(shape) // 32), "rows in an array")
    storage = item.get("Format", "XML").upper()
    if storage == "XML":
        whole = "int" in item.get("NumberType", item.get("DataType", "")).lower()
        return np.fromstring(text, np.int64 if whole else np.float64, sep=" ").reshape(shape)
    if storage != "HDF":
        raise MeshFileError(f"keeps its arrays in the format {storage}. Write them as HDF or XML.")
    name, _, dataset = text.rpartition(":")
    if not (path.parent / name).is_file():
        raise MeshFileError(f"keeps its arrays in {name!r}, which is missing. Copy that file too.")
    with pyfive.File(str(path.parent / name)) as file:
        if math.prod(file[dataset].shape) != math.prod(shape):
            raise MeshFileError(f"does not match {name!r}, where {dataset} has another size.")
        return np.array(file[dataset][...]).reshape(shape)
