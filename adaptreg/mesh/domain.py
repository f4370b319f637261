"""A mesh with named parts."""

from collections.abc import Callable, Hashable, Mapping
from numbers import Integral
from types import MappingProxyType
from typing import Any
from weakref import WeakSet

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dolfinx_mesh
from dolfinx.graph import adjacencylist
from dolfinx.mesh import Mesh, MeshTags

from adaptreg.common.compatibility import cell_partitioner
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, warn
from adaptreg.mesh import curving, outline
from adaptreg.mesh.ears import EarSplit, find_ears
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.simplex import CELL_TYPES, degree_of
from adaptreg.mesh.straight import has_straight_mesh

Part = str | int
Parts = dict[Part, np.ndarray]
Selector = int | Callable[[np.ndarray], Any]

# The meshes that the library has made for bodies of revolution.
_SECTIONS: WeakSet[Mesh] = WeakSet()


class Domain:
    """A DOLFINx simplex mesh with named regions and boundaries.

    Parts may overlap, and they survive refinement. Wherever a part is asked for, its name or
    its tag number will do.

    Args:
        mesh: Intervals, triangles or tetrahedra. Cells of a higher order are curved.
        regions: For each name, a number in `cell_tags` or a predicate, which gets the cells'
            midpoints as a (3, n) array.
        boundaries: Likewise, with `facet_tags` and the midpoints of the boundary's facets.
        cell_tags: Numbers on the cells.
        facet_tags: Numbers on the facets.
        axisymmetric: Whether the mesh is the section of a body of revolution, with the radius
            x[0]. Volumes, areas, flows and balances are then those of the whole body. By default
            it is if the library has made the mesh for one, as `read_mesh` and refinement do.

    Note:
        Collective. The mesh must not move afterwards.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        regions: Mapping[str, Selector] | None = None,
        boundaries: Mapping[str, Selector] | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        axisymmetric: bool | None = None,
    ) -> None:
        if axisymmetric is None:
            axisymmetric = isinstance(mesh, Mesh) and mesh in _SECTIONS
        if not isinstance(axisymmetric, bool | np.bool_):
            raise InputError(f"axisymmetric must be True or False, not {axisymmetric!r}.")
        self._cells = cells = Cells(mesh, axisymmetric=bool(axisymmetric))
        if cells.mapping:
            with collective_errors(mesh.comm):
                _check_mapping(cells)
        self._regions: Parts = {
            tag: entities[entities < cells.count]
            for tag, entities in _by_tag(cell_tags, "cell_tags", mesh, cells.dim).items()
        }
        self._boundaries: Parts = {
            tag: cells.sides_of(entities)
            for tag, entities in _by_tag(facet_tags, "facet_tags", mesh, cells.dim - 1).items()
        }
        with collective_errors(mesh.comm):
            if regions is not None:
                everything = np.arange(cells.count, dtype=np.int32)
                _add_named(self._regions, "regions", regions, everything, cells.midpoints())
            if boundaries is not None:
                midpoints = cells.side_midpoints(cells.exterior)
                _add_named(self._boundaries, "boundaries", boundaries, cells.exterior, midpoints)
        self._subdomains: dict[str, list[tuple[int, np.ndarray]]] = {}
        self._derived: dict[Hashable, Any] = {}

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self._cells.mesh

    @property
    def axisymmetric(self) -> bool:
        """Whether it stands for a body of revolution."""
        return self._cells.mapping.axis is not None

    def curved(self, projections: Mapping[Part, Any] | Any = None) -> "Domain":
        """A domain with the same parts and cubic cells, whose sides follow curves or surfaces.

        Args:
            projections: By boundary, a function from points (3, n) to the nearest ones on its
                shape. A region stands for its interface with the others, and without a dict the
                function is for the whole boundary. By default, in two dimensions, smooth curves
                go through the vertices of all boundaries and interfaces. They keep corners and
                straight lines.

        Raises:
            InputError: If that folds a cell.

        Note:
            Collective.
        """
        cells, lines = self._cells, self._outline()
        if projections is not None:
            named = (
                projections.items() if isinstance(projections, Mapping) else [(None, projections)]
            )
            shapes = [self._shape(*pair) for pair in named]
            sides = np.concatenate([lines[:0], *(where for _, where, _ in shapes)])
        elif cells.dim == 3:
            raise InputError("curved needs a projection for each surface in three dimensions.")
        else:
            sides = outline.straight_sides(cells, lines)
        if global_any(cells.comm, len(ears := find_ears(cells, sides))):
            split = EarSplit(cells, ears)
            return self._on(split.mesh, split.cells, split.sides).curved(projections)
        if projections is not None:
            return self._on(curving.projected(cells, shapes, lines))
        domain = self
        if cells.dim == 2 and global_any(cells.comm, len(sides)):
            bends = outline.curvatures(cells, sides)
            if global_any(cells.comm, is_bent := bends.any(axis=1)):
                domain = self._on(curving.smoothed(cells, sides[is_bent], bends[is_bent], lines))
        if polygon_remark(domain):
            warn(
                cells.comm,
                "curved has left a polygon, since it keeps a line with a vertex in its middle "
                "straight. Curve the mesh before it is refined, or give projections.",
            )
        return domain

    @property
    def regions(self) -> Mapping[str, np.ndarray]:
        """For each region's name, this rank's cells in it."""
        return MappingProxyType({k: v for k, v in self._regions.items() if isinstance(k, str)})

    @property
    def boundaries(self) -> Mapping[str, np.ndarray]:
        """For each boundary's name, the facets of this rank's cells in it."""
        facets = self._cells.facets.ravel()
        return MappingProxyType(
            {k: np.unique(facets[v]) for k, v in self._boundaries.items() if isinstance(k, str)}
        )

    def dx(self, part: Part | None = None) -> ufl.Measure:
        """The UFL measure of a region, or of all cells. It has no factor 2πr."""
        if "dx" not in self._subdomains:
            self._subdomains["dx"] = list(enumerate(self._regions.values()))
        return self._measure("dx", self._regions, "region", part)

    def ds(self, part: Part | None = None) -> ufl.Measure:
        """The UFL measure of a part of the boundary, or of all of it."""
        if "ds" not in self._subdomains:
            # On intervals, DOLFINx's own ds includes the cuts between ranks.
            parts = [*self._boundaries.values(), self._cells.exterior]
            self._subdomains["ds"] = list(enumerate(map(self._pairs, parts)))
        measure = self._measure("ds", self._boundaries, "boundary", part)
        return measure(len(self._boundaries)) if part is None else measure

    def __repr__(self) -> str:
        topology, degree = self.mesh.topology, self._cells.mapping.degree
        order, axis = f" of order {degree}" * (degree > 1), ", axisymmetric" * self.axisymmetric
        regions, boundaries = map(_shown, (self._regions, self._boundaries))
        return (
            f"Domain({topology.index_map(topology.dim).size_global} {topology.cell_name()} cells"
            f"{order}{axis}, regions={regions}, boundaries={boundaries})"
        )

    def _on(self, mesh: Mesh, cells: Any = np.copy, sides: Any = np.copy) -> "Domain":
        """The same parts on a new `mesh`, given the maps to its `cells` and `sides`. Collective."""
        domain = without_parts(self, mesh)
        domain._regions = {part: cells(where) for part, where in self._regions.items()}
        domain._boundaries = {part: sides(where) for part, where in self._boundaries.items()}
        return domain

    def _outline(self) -> np.ndarray:
        """The sides on the boundary, on named facets and between regions. Collective."""
        between = outline.interfaces(self._cells, self._regions.values())
        return np.unique(
            np.concatenate([self._cells.exterior, between, *self._boundaries.values()])
        )

    def _shape(self, part: Part | None, projection: Any) -> tuple[str, np.ndarray, Any]:
        name, cells = "curved" if part is None else f"curved[{part!r}]", self._cells
        if not callable(projection):
            raise InputError(f"{name} must be a function of points (3, n), not {projection!r}.")
        if part is None:
            return name, cells.surface, projection
        where, on_sides = dirichlet_part(self, part, "curved")
        if not on_sides and not global_any(
            cells.comm, len(where := outline.interfaces(cells, [where]))
        ):
            raise InputError(f"{name}: that region meets no other. Name a boundary.")
        return name, where, projection

    def _measure(self, symbol: str, parts: Parts, kind: str, part: Part | None) -> ufl.Measure:
        measure = ufl.Measure(symbol, domain=self.mesh, subdomain_data=self._subdomains[symbol])
        if part is None:
            return measure
        _find_part(parts, kind, part, symbol)
        return measure(list(parts).index(part))

    def _pairs(self, sides: np.ndarray) -> np.ndarray:
        """The exterior `sides` as the (cell, local facet) pairs that DOLFINx integrates over."""
        cells, local_sides = self._cells.split(np.intersect1d(sides, self._cells.exterior))
        local_sides = 1 - local_sides if self._cells.dim == 1 else local_sides
        return np.column_stack([cells, local_sides]).astype(np.int32).ravel()


def as_domain(domain: Domain | Mesh) -> Domain:
    """Wrap a plain mesh."""
    return domain if isinstance(domain, Domain) else Domain(domain)


def without_parts(domain: Domain, mesh: Mesh) -> Domain:
    """The same body on this `mesh`, without any names. Collective."""
    return new_domain(mesh, axisymmetric=domain.axisymmetric)


def new_domain(mesh: Mesh, *, axisymmetric: bool, regions: Any = None) -> Domain:
    """The domain of a mesh that the library has made, which remembers its axis. Collective."""
    domain = Domain(mesh, regions=regions, axisymmetric=axisymmetric)
    if axisymmetric:
        _SECTIONS.add(mesh)
    return domain


def polygon_remark(domain: Domain) -> str:
    """A sentence if the straight sides look as if they stood for a curve, or "". Collective."""
    cells, shape = domain._cells, ("polygon", "polyhedron")[domain._cells.dim == 3]
    return derived(
        domain, "curve", lambda: outline.looks_like_a_curve(cells, domain._outline())
    ) * (
        f"This is for the {shape} that the straight sides make up. If it stands for a curved "
        "shape, use domain.curved."
    )


def derived[T](domain: Domain, key: Hashable, build: Callable[[], T]) -> T:
    """What `build` makes of the mesh alone. All runs on the domain share it."""
    if key not in domain._derived:
        domain._derived[key] = build()
    return domain._derived[key]


def cells_of(domain: Domain) -> Cells:
    """The arrays behind a domain."""
    return domain._cells


def parts_of(domain: Domain) -> tuple[Parts, Parts]:
    """The cells of every region and the sides of every boundary, which may be added to."""
    return domain._regions, domain._boundaries


def region(domain: Domain, part: Part, argument: str) -> np.ndarray:
    """The cells of the region that `argument` names."""
    return _find_part(domain._regions, "region", part, argument)


def boundary(domain: Domain, part: Part, argument: str, *, inside: bool = False) -> np.ndarray:
    """The sides of the boundary that `argument` names, which may lie `inside`. Collective."""
    sides, cells = _find_part(domain._boundaries, "boundary", part, argument), domain._cells
    if not inside and global_any(cells.comm, ~np.isin(sides, cells.exterior)):
        raise InputError(
            f"{argument}: {part!r} has facets inside the domain. Only a dirichlet value can be "
            "set there."
        )
    if not global_any(cells.comm, len(sides)):
        raise InputError(
            f"{argument}: the boundary {part!r} has no facets. Check its predicate or its tag."
        )
    return sides


def dirichlet_part(domain: Domain, part: Part, argument: str) -> tuple[np.ndarray, bool]:
    """The sides of a boundary or else the cells of a region, and whether they are sides.

    Collective.
    """
    if not isinstance(part, str | Integral) or part not in domain._boundaries | domain._regions:
        raise InputError(
            f"{argument}: there is no boundary {part!r}. Valid names and tags: "
            f"{list_parts(domain._boundaries)}. Regions will do too: {list_parts(domain._regions)}."
        )
    if part in domain._boundaries:
        return boundary(domain, part, argument, inside=True), True
    if not global_any(domain.mesh.comm, len(cells := np.sort(domain._regions[part]))):
        raise InputError(
            f"{argument}: the region {part!r} has no cells. Check its predicate or its tag."
        )
    return cells, False


def list_parts(parts: Parts) -> str:
    """The names and tag numbers, as messages show them."""
    return ", ".join(map(repr, _shown(parts))) or "none"


def _shown(parts: Parts) -> list[Part]:
    """The names, and then the numbers."""
    return sorted(parts, key=lambda part: not isinstance(part, str))


def _check_mapping(cells: Cells) -> None:
    if (axis := cells.mapping.axis) is not None:
        for vertex in cells.mesh.geometry.x[cells.nodes[axis.radii < 0]][:1, : cells.dim]:
            raise InputError(
                f"axisymmetric: the radius x[0] is negative at {describe_point(vertex)}. Mesh only "
                "the half of the section on which it is positive."
            )
        middles = cells.side_midpoints(axis.sides)[:, : cells.dim]
        for place in middles[middles[:, 0] > 1e-6 * cells.areas(axis.sides)][: cells.dim - 1]:
            raise InputError(
                f"axisymmetric: the curved side at {describe_point(place)} has both ends on the "
                "axis. Start from a finer mesh there."
            )
    # A refinement of valid cells is valid.
    if len(cells.mapping.curved) and (axis or not has_straight_mesh(cells.mesh)):
        for place in cells.midpoints(np.flatnonzero(~(cells.mapping.distortion.weight > 0))[:1]):
            raise InputError(
                f"mesh: the curved cell at {describe_point(place[: cells.dim])} is folded"
                f"{', or crosses the axis' * (axis is not None)}. Check its nodes or the "
                "projection, or start from a finer mesh there."
            )


def _find_part(parts: Parts, kind: str, part: Part, argument: str) -> np.ndarray:
    if not isinstance(part, str | Integral) or part not in parts:
        raise InputError(
            f"{argument}: there is no {kind} {part!r}. Valid names and tags: {list_parts(parts)}."
        )
    return parts[part]


def _by_tag(tags: MeshTags | None, argument: str, mesh: Mesh, dim: int) -> Parts:
    if tags is None:
        return {}
    if not isinstance(tags, MeshTags) or tags.dim != dim:
        raise InputError(f"{argument} must be DOLFINx MeshTags of dimension {dim}.")
    index_map = mesh.topology.index_map(dim)
    if global_any(mesh.comm, tags.indices >= index_map.size_local + index_map.num_ghosts):
        raise InputError(f"{argument} belongs to another mesh.")
    numbers = mesh.comm.allreduce(np.unique(tags.values).tolist(), MPI.SUM)
    return {int(number): tags.find(number) for number in sorted(set(numbers))}


def _add_named(
    parts: Parts, argument: str, selectors: Any, candidates: np.ndarray, midpoints: np.ndarray
) -> None:
    if not isinstance(selectors, Mapping) or not all(isinstance(k, str) for k in selectors):
        raise InputError(f"{argument} must be a dict from names to tag numbers or predicates.")
    tags = dict(parts)
    for name, selector in selectors.items():
        label = f"{argument}[{name!r}]"
        if not callable(selector):
            parts[name] = _find_part(tags, "tag", selector, label)
        elif len(candidates) == 0:
            parts[name] = candidates
        else:
            try:
                chosen = np.broadcast_to(selector(midpoints.T.copy()), len(candidates))
            except Exception as error:
                raise InputError(
                    f"{label} must turn a (3, n) array of points into n booleans: {error}"
                ) from error
            parts[name] = candidates[chosen.astype(bool)]


def build_mesh(
    comm: MPI.Comm,
    points: np.ndarray,
    cells: np.ndarray,
    owners: np.ndarray | None = None,
    variant: basix.LagrangeVariant = basix.LagrangeVariant.equispaced,
) -> dolfinx_mesh.Mesh:
    """The mesh of rank 0's `points` and `cells`. Other ranks give arrays without rows. Collective.

    With `owners`, each cell goes to that rank and there are no ghost cells. Cells of a higher order
    have the nodes of this `variant`, in the order of DOLFINx.
    """
    dim, degree = points.shape[1], degree_of(points.shape[1], cells.shape[1])
    # Up to degree 2 the variants are the same, and forms are compiled once for the default.
    variant = variant if degree > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("Lagrange", CELL_TYPES[dim], degree, variant, shape=(dim,))

    def by_owner(*_: Any) -> Any:
        return adjacencylist(np.array(owners, np.int32)[: len(cells), None])._cpp_object

    # Ghost cells let users integrate over interior facets.
    balanced = cell_partitioner(dolfinx_mesh.GhostMode.shared_facet)
    partitioner = balanced if owners is None else by_owner
    return dolfinx_mesh.create_mesh(comm, cells, ufl.Mesh(element), points, partitioner)
