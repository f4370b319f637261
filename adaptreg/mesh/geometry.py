"""The geometry and the sides of a rank's owned cells, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial

import numpy as np
from dolfinx.geometry import BoundingBoxTree, bb_tree
from dolfinx.mesh import CellType, Mesh

from adaptreg.common.compatibility import coordinate_map, geometric_dimension, geometry_dofmap
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import (
    accumulate,
    collective_errors,
    global_max,
    global_min_max,
    global_sum,
)
from adaptreg.mesh.mapping import GeometryMap
from adaptreg.mesh.simplex import (
    barycentric,
    barycentric_gradients,
    degree_of,
    derivative_modes,
    hat_modes,
    quadrature,
    trace_modes,
    vertices_of_sides,
)
from adaptreg.mesh.small_matrices import affine_maps

# A mesh is stretched if this fraction of its cells exceeds this aspect ratio.
_STRETCHED_SHARE, _MAX_ASPECT = 0.1, 12.0
# A point of the true shape may lie outside the curved cells by this share of their extent.
_OFF_CURVE = 1e-5


@dataclass(frozen=True)
class Cellwise:
    """An array with a row for each cell of the `mesh` that this rank owns. It can be saved."""

    mesh: Mesh
    values: np.ndarray


class Cells:
    """The cells that this rank owns. Side i of cell c has the number c (dim + 1) + i.

    Jacobians, volumes, areas and normals are those of the straight cells. Positions, `weights`
    and `measures` follow the `mapping`.

    Attributes:
        nodes: (n, dim + 1), the row of each vertex in the mesh's coordinates.
        jacobians: (n, dim, dim), of the map from the reference cell.
        inverses: (n, dim, dim), their inverses.
        volumes: (n,).
        facets: (n, dim + 1), the facet on each side.
        exterior: The sides on the boundary.
    """

    def __init__(self, mesh: Mesh, *, axisymmetric: bool = False) -> None:
        _check_mesh(mesh, axisymmetric)
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.count: int = mesh.topology.index_map(self.dim).size_local
        self.nodes = np.ascontiguousarray(
            geometry_dofmap(mesh.geometry)[: self.count, : self.dim + 1]
        )
        self.jacobians, self.inverses, determinants = affine_maps(mesh.geometry.x, self.nodes)
        self.volumes = np.abs(determinants) / factorial(self.dim)
        with collective_errors(self.comm):
            for flat in self.nodes[~(self.volumes > 0)][:1]:
                raise InputError(
                    f"mesh: the cell at {describe_point(mesh.geometry.x[flat].mean(axis=0))} has "
                    "no volume. Remove it, or mesh the domain again."
                )
        facets = self.entities(self.dim - 1)
        # DOLFINx numbers an interval's facets like its vertices, not opposite them.
        self.facets = np.ascontiguousarray(facets[:, ::-1]) if self.dim == 1 else facets
        self.facet_map = mesh.topology.index_map(self.dim - 1)
        self.exterior = np.flatnonzero((accumulate(self.facet_map, self.facets) == 1)[self.facets])
        self.mapping = GeometryMap(self, axisymmetric=axisymmetric)

    @property
    def surface(self) -> np.ndarray:
        """The `exterior` sides that bound the body, which those on its axis do not."""
        axis = self.mapping.axis
        return self.exterior if axis is None else np.setdiff1d(self.exterior, axis.sides)

    @property
    def handedness(self) -> np.ndarray:
        """(n,), the sign of the determinant of the map from the reference cell to the true one."""
        return np.sign(np.linalg.det(self.jacobians)) * np.where(self.mapping.is_reflected, -1, 1)

    def entities(self, dim: int) -> np.ndarray:
        """The vertices, edges or facets of each cell, in DOLFINx's order."""
        topology = self.mesh.topology
        topology.create_entities(dim)
        topology.create_connectivity(self.dim, dim)
        width = len(list(combinations(range(self.dim + 1), dim + 1)))
        return topology.connectivity(self.dim, dim).array.reshape(-1, width)[: self.count]

    def count_entities(self, dim: int) -> int:
        """The number of vertices, edges, facets or cells on all ranks. Collective."""
        self.mesh.topology.create_entities(dim)
        return self.mesh.topology.index_map(dim).size_global

    def split(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each side, and the side's local index in it."""
        return np.divmod(sides, self.dim + 1)

    def sides_of(self, facets: np.ndarray) -> np.ndarray:
        """The sides on the `facets` that any rank names. Collective."""
        return np.flatnonzero((accumulate(self.facet_map, facets) > 0)[self.facets])

    def sides_at(self, where: np.ndarray, on_sides: bool) -> np.ndarray:
        """The sides `where`, or all sides on the facets of the cells `where`. Collective."""
        return where if on_sides else self.sides_of(self.facets[where])

    def push_forward(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The images (3, cells, q) of reference `points`."""
        if len(self.mapping.curved):
            return self.mapping.positions(cells, barycentric(points)).transpose(2, 0, 1)
        corners = self.mesh.geometry.x[self.nodes[cells]]
        return corners.transpose(2, 0, 1) @ barycentric(points).T

    def midpoints(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The midpoints (n, 3) of the `cells`."""
        if len(self.mapping.curved):
            middle = np.full((1, self.dim + 1), 1 / (self.dim + 1))
            return self.mapping.positions(np.arange(self.count)[cells], middle)[:, 0]
        return self.mesh.geometry.x[self.nodes[cells]].mean(axis=1)

    def side_midpoints(self, sides: np.ndarray) -> np.ndarray:
        """The midpoints (sides, 3) of the `sides`."""
        if len(self.mapping.curved):
            return self.mapping.positions(sides, np.full((1, self.dim), 1 / self.dim), True)[:, 0]
        return self.side_vertices(sides).mean(axis=1)

    def side_vertices(self, sides: np.ndarray) -> np.ndarray:
        """The vertices (sides, dim, 3) of the `sides`."""
        cells, local_sides = self.split(sides)
        vertices = vertices_of_sides(self.dim)[local_sides]
        return self.mesh.geometry.x[self.nodes[cells[:, None], vertices]]

    def divergence(self, modes: np.ndarray, where: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The modes of the divergence of a vector field on the cells `where`."""
        pulled = modes @ self.inverses[where].transpose(0, 2, 1)
        table = derivative_modes(self.dim, degree_of(self.dim, modes.shape[1]))
        return pulled.reshape(len(modes), len(table)) @ table

    def traces(self, modes: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The modes on the `sides` of a polynomial with these `modes` on the cell of each."""
        tables = trace_modes(self.dim, degree_of(self.dim, modes.shape[1]))
        found = np.empty((len(sides), tables.shape[1]))
        for local_side, table in enumerate(tables):
            rows = sides % (self.dim + 1) == local_side
            found[rows] = modes[rows] @ table.T
        return found

    def normals(self, sides: np.ndarray) -> np.ndarray:
        """The outward normals (sides, dim), each with the area of its side as its length."""
        cells, local_sides = self.split(sides)
        slopes = np.einsum(
            "si,sij->sj", barycentric_gradients(self.dim)[local_sides], self.inverses[cells]
        )
        return -self.dim * self.volumes[cells, None] * slopes

    def areas(self, sides: np.ndarray) -> np.ndarray:
        """The measure of each of the `sides`."""
        return np.linalg.norm(self.normals(sides), axis=1)

    def weighted_normals(self, sides: np.ndarray, hats: np.ndarray) -> np.ndarray:
        """(sides, q, dim), the true outward normals at the points `hats`, of length `weights`."""
        units = self.normals(sides) / self.areas(sides)[:, None]
        if self.mapping:
            return self.mapping.normals(sides, hats, units)
        return np.repeat(units[:, None], hats.shape[-2], axis=1)

    def weights(self, where: np.ndarray, hats: np.ndarray, on_sides: bool = False) -> np.ndarray:
        """(m, q), the true measure over the straight one, at points of cells or of sides."""
        if not self.mapping:
            return np.ones((len(where), hats.shape[-2]))
        if on_sides:
            return np.linalg.norm(self.weighted_normals(where, hats), axis=2)
        return self.mapping.at(where, hats).weights

    @cached_property
    def measures(self) -> np.ndarray:
        """(n,), the true volumes."""
        return self.volumes * self.mapping.mean_weights if self.mapping else self.volumes

    def integrals(self, modes: np.ndarray) -> np.ndarray:
        """(n,), the true integral over each cell of the function with these `modes`."""
        if not self.mapping:
            return modes[:, 0] * self.volumes
        weights = self.mapping.weight_modes[:, : modes.shape[1]]
        return np.einsum("cm,cm,c->c", weights, modes[:, : weights.shape[1]], self.volumes)

    def vertex_measures(self, sides: np.ndarray | None = None) -> np.ndarray:
        """The true integrals of the barycentric coordinates over each cell, or over `sides`."""
        if sides is not None:
            rule = quadrature(self.dim - 1, 2 * self.mapping.weight_degree + 1)
            hats = barycentric(rule.points)
            return (
                self.weights(sides, hats, True) * rule.weights @ hats * self.areas(sides)[:, None]
            )
        if not self.mapping:
            return np.repeat(self.volumes[:, None] / (self.dim + 1), self.dim + 1, axis=1)
        linear = self.mapping.weight_modes[:, : self.dim + 1]
        return linear @ hat_modes(self.dim) * self.volumes[:, None]

    def biot_numbers(
        self, sides: np.ndarray, slopes: np.ndarray, tensors: np.ndarray
    ) -> np.ndarray:
        """On each side, the Robin coefficient × the cell's height ÷ its normal conductivity."""
        adjacent, normals = self.split(sides)[0], self.normals(sides)
        across = np.einsum("si,sij,sj->s", normals, tensors[adjacent], normals)
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                slopes * self.dim * self.volumes[adjacent] * self.areas(sides) / across
            )

    @cached_property
    def diameters(self) -> np.ndarray:
        """The longest edge of each cell."""
        corners = [0.0, *self.jacobians.transpose(2, 0, 1)]
        squares = [np.einsum("ci,ci->c", b - a, b - a) for a, b in combinations(corners, 2)]
        return np.sqrt(np.max(squares, axis=0))

    @cached_property
    def tolerance(self) -> float:
        """How far outside a point may lie and still count as on the boundary. Collective."""
        x = self.mesh.geometry.x
        low, high = np.transpose([global_min_max(self.comm, axis) for axis in x.T])
        share = _OFF_CURVE if self.mapping.degree > 1 else 1e-9
        return float(share * np.max(high - low) + 1e-14 * np.abs([low, high]).max())

    @cached_property
    def tree(self) -> BoundingBoxTree:
        """The bounding box tree of the cells, padded by the `tolerance`. Collective."""
        owned, padding = np.arange(self.count, dtype=np.int32), self.tolerance
        if self.mapping.degree > 1:
            # A curved side bulges beyond its nodes.
            padding += global_max(self.comm, np.linalg.norm(self.mapping.displacements, axis=1))
        return bb_tree(self.mesh, self.dim, padding=padding, entities=owned)

    @cached_property
    def is_stretched(self) -> bool:
        """Whether a considerable fraction of the cells has a high aspect ratio. Collective."""
        # The rows of the inverse are the gradients of all barycentric coordinates but the first.
        rows, first = self.inverses, np.einsum("cvi->ci", self.inverses)
        steepest = np.einsum("ci,ci->c", first, first)
        for v in range(self.dim):
            np.maximum(steepest, np.einsum("ci,ci->c", rows[:, v], rows[:, v]), out=steepest)
        is_thin = steepest * self.diameters**2 > _MAX_ASPECT**2
        return global_sum(self.comm, is_thin - _STRETCHED_SHARE) > 0


def describe_point(point: np.ndarray) -> str:
    """A point as messages show it."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"


def _check_mesh(mesh: Mesh, axisymmetric: bool) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(
            f"domain must be a Domain or a DOLFINx mesh, not {type(mesh).__name__}. "
            "Use read_mesh for a file."
        )
    cell_type, dim = mesh.topology.cell_type, mesh.topology.dim
    if cell_type not in (CellType.interval, CellType.triangle, CellType.tetrahedron):
        raise InputError(
            f"mesh has {cell_type.name} cells. Mesh with intervals, triangles or tetrahedra, or "
            "let read_mesh split the cells of a file."
        )
    if dim == 3 and (order := coordinate_map(mesh.geometry).degree) > 3:
        raise InputError(f"mesh has tetrahedra of order {order}. Use order 3 at most.")
    if axisymmetric and dim == 3:
        raise InputError("axisymmetric needs a section of the body, but the mesh has tetrahedra.")
    # Not geometry.dim, which is 3 for every mesh from DOLFINx 0.11's uniform_refine.
    if (coordinates := geometric_dimension(mesh.ufl_domain())) != dim:
        raise InputError(
            f"mesh has cells of dimension {dim} in {coordinates} coordinates. "
            f"Curves and surfaces are not supported: give a flat mesh {dim} coordinates."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"mesh has {mesh.geometry.x.dtype} coordinates. Create it in float64.")
