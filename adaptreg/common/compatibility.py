"""All that differs between DOLFINx 0.10 and 0.11, with their versions of UFL."""

from typing import Any

import dolfinx
import numpy as np
from dolfinx.common import IndexMap
from dolfinx.fem import Function
from dolfinx.mesh import Geometry, GhostMode, create_cell_partitioner

_IS_OLD = dolfinx.__version__.startswith("0.10.")


def geometry_dofmap(geometry: Geometry) -> np.ndarray:
    """The nodes of each owned and ghost cell."""
    return geometry.dofmap if _IS_OLD else geometry.dofmaps[0]


def coordinate_map(geometry: Geometry) -> Any:
    """The coordinate element of the cells."""
    return geometry.cmap if _IS_OLD else geometry.cmaps[0]


def create_geometry(
    index_map: IndexMap, dofmap: np.ndarray, element: Any, x: np.ndarray, input_indices: np.ndarray
) -> Geometry:
    """DOLFINx's function of this name, for a `CoordinateElement`."""
    element = element._cpp_object if _IS_OLD else element
    return dolfinx.mesh.create_geometry(index_map, dofmap, element, x, input_indices)


def cell_partitioner(mode: GhostMode) -> Any:
    """The default graph partitioner, for meshes whose facets have at most two cells."""
    arguments: tuple = (mode,) if _IS_OLD else (mode, 2)
    return create_cell_partitioner(*arguments)


def named_copy(function: Function) -> Function:
    """A copy that keeps the name."""
    copy = function.copy()
    copy.name = function.name
    return copy


def topological_dimension(cell: Any) -> int:
    """That of a UFL cell."""
    return cell.topological_dimension() if _IS_OLD else cell.topological_dimension


def geometric_dimension(domain: Any) -> int:
    """That of a UFL mesh."""
    return domain.geometric_dimension() if _IS_OLD else domain.geometric_dimension
