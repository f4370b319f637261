"""A mesh with named parts."""

from collections.abc import Callable, Hashable, Mapping
from numbers import Integral
from types import MappingProxyType
from typing import Any
from weakref import WeakSet

import numpy as np
import ufl
from dolfinx.mesh import Mesh, MeshTags

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import collective_errors, global_any, warn
from adaptreg.mesh import curving, outline
from adaptreg.mesh.ears import EarSplit, find_ears
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.parts import (
    Part,
    Parts,
    Selector,
    add_named_parts,
    find_part,
    list_parts,
    names_then_tags,
    parts_by_tag,
)
from adaptreg.mesh.straight import has_straight_mesh

# The meshes that the library has made for bodies of revolution.
_SECTIONS: WeakSet[Mesh] = WeakSet()


class Domain:
    """A DOLFINx simplex mesh with named regions and boundaries.

    Regions and boundaries are called parts. They may overlap, and refined meshes inherit them.
    Wherever an argument asks for a part, it takes the part's name or its tag number.

    Args:
        mesh: A mesh of intervals, triangles or tetrahedra. Its cells may be curved, with a geometry
            of higher order.
        regions: For each region's name, a number in `cell_tags` or a predicate. A predicate gets
            the midpoints of the cells as a (3, n) array, and returns n booleans.
        boundaries: For each boundary's name, a number in `facet_tags` or a predicate, which gets
            the midpoints of the exterior facets.
        cell_tags: DOLFINx `MeshTags` on the cells.
        facet_tags: DOLFINx `MeshTags` on the facets.
        axisymmetric: Whether the mesh is the section of a body of revolution, with the radius x[0].
            Volumes, areas, flows and balances then refer to the whole body. The default is False,
            unless the mesh belongs to an axisymmetric domain that `box`, `read_mesh` or a
            refinement has made.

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
            for tag, entities in parts_by_tag(cell_tags, "cell_tags", mesh, cells.dim).items()
        }
        self._boundaries: Parts = {
            tag: cells.sides_of(entities)
            for tag, entities in parts_by_tag(facet_tags, "facet_tags", mesh, cells.dim - 1).items()
        }
        with collective_errors(mesh.comm):
            if regions is not None:
                everything = np.arange(cells.count, dtype=np.int32)
                add_named_parts(self._regions, "regions", regions, everything, cells.midpoints())
            if boundaries is not None:
                midpoints = cells.side_midpoints(cells.exterior)
                add_named_parts(
                    self._boundaries, "boundaries", boundaries, cells.exterior, midpoints
                )
        self._subdomains: dict[str, list[tuple[int, np.ndarray]]] = {}
        self._derived: dict[Hashable, Any] = {}

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self._cells.mesh

    @property
    def axisymmetric(self) -> bool:
        """Whether the mesh is the section of a body of revolution."""
        return self._cells.mapping.axis is not None

    def curved(self, projections: Mapping[Part, Any] | Any = None) -> "Domain":
        """A domain with the same parts and cubic cells, whose facets follow curves or surfaces.

        Args:
            projections: A dict from boundaries to functions. Each function maps a (3, n) array of
                points to the nearest points on the true shape. A region as a key stands for its
                interface with the rest of the domain. A single function applies to the whole
                boundary. In two dimensions the argument may be omitted: smooth curves are then
                fitted through the vertices of all boundaries and interfaces, and corners and
                straight lines are kept.

        Raises:
            InputError: If a curved cell would be folded.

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
        """For each region's name, the local indices of its cells that this rank owns."""
        return MappingProxyType({k: v for k, v in self._regions.items() if isinstance(k, str)})

    @property
    def boundaries(self) -> Mapping[str, np.ndarray]:
        """For each boundary's name, the local indices of its facets on this rank's cells."""
        facets = self._cells.facets.ravel()
        return MappingProxyType(
            {k: np.unique(facets[v]) for k, v in self._boundaries.items() if isinstance(k, str)}
        )

    def dx(self, part: Part | None = None) -> ufl.Measure:
        """The UFL measure of the region `part`, or of all cells. It has no factor 2πr."""
        if "dx" not in self._subdomains:
            self._subdomains["dx"] = list(enumerate(self._regions.values()))
        return self._measure("dx", self._regions, "region", part)

    def ds(self, part: Part | None = None) -> ufl.Measure:
        """The UFL measure of the boundary `part`, or of all the boundary. It has no factor 2πr."""
        if "ds" not in self._subdomains:
            # On intervals, DOLFINx's own ds includes the cuts between ranks.
            parts = [*self._boundaries.values(), self._cells.exterior]
            self._subdomains["ds"] = list(enumerate(map(self._integration_entities, parts)))
        measure = self._measure("ds", self._boundaries, "boundary", part)
        return measure(len(self._boundaries)) if part is None else measure

    def __repr__(self) -> str:
        topology, degree = self.mesh.topology, self._cells.mapping.degree
        order, axis = f" of order {degree}" * (degree > 1), ", axisymmetric" * self.axisymmetric
        regions, boundaries = map(names_then_tags, (self._regions, self._boundaries))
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
        """The name for messages, the sides and the projection of one argument of `curved`."""
        name, cells = "curved" if part is None else f"curved[{part!r}]", self._cells
        if not callable(projection):
            raise InputError(f"{name} must be a function of points (3, n), not {projection!r}.")
        if part is None:
            return name, cells.surface, projection
        where, on_sides = dirichlet_part(self, part, "curved")
        if not on_sides:
            where = outline.interfaces(cells, [where])
            if not global_any(cells.comm, len(where)):
                raise InputError(f"{name}: that region meets no other. Name a boundary.")
        return name, where, projection

    def _measure(self, symbol: str, parts: Parts, kind: str, part: Part | None) -> ufl.Measure:
        measure = ufl.Measure(symbol, domain=self.mesh, subdomain_data=self._subdomains[symbol])
        if part is None:
            return measure
        find_part(parts, kind, part, symbol)
        return measure(list(parts).index(part))

    def _integration_entities(self, sides: np.ndarray) -> np.ndarray:
        """The exterior `sides` as the (cell, local facet) pairs that DOLFINx integrates over."""
        cells, local_sides = self._cells.split(np.intersect1d(sides, self._cells.exterior))
        local_sides = 1 - local_sides if self._cells.dim == 1 else local_sides
        return np.column_stack([cells, local_sides]).astype(np.int32).ravel()


def as_domain(domain: Domain | Mesh) -> Domain:
    """Wrap a plain mesh."""
    return domain if isinstance(domain, Domain) else Domain(domain)


def without_parts(domain: Domain, mesh: Mesh) -> Domain:
    """A domain on this `mesh` that has no parts, and is axisymmetric like `domain`. Collective."""
    return new_domain(mesh, axisymmetric=domain.axisymmetric)


def new_domain(mesh: Mesh, *, axisymmetric: bool, regions: Any = None) -> Domain:
    """The domain of a mesh that the library has made. Collective.

    If it is `axisymmetric`, a later `Domain` of the same mesh is so by default.
    """
    domain = Domain(mesh, regions=regions, axisymmetric=axisymmetric)
    if axisymmetric:
        _SECTIONS.add(mesh)
    return domain


def polygon_remark(domain: Domain) -> str:
    """A remark if the straight sides seem to approximate a curved shape, or "". Collective."""
    cells = domain._cells
    if not derived(domain, "curve", lambda: outline.looks_like_a_curve(cells, domain._outline())):
        return ""
    shape = "polyhedron" if cells.dim == 3 else "polygon"
    return (
        f"This is for the {shape} that the straight sides make up. If it stands for a curved "
        "shape, use domain.curved."
    )


def derived[T](domain: Domain, key: Hashable, build: Callable[[], T]) -> T:
    """The result of `build`, cached on the domain under `key`. It must depend on the mesh alone."""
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
    """The cells of a region. An error names the `argument` that gave the `part`."""
    return find_part(domain._regions, "region", part, argument)


def boundary(domain: Domain, part: Part, argument: str, *, inside: bool = False) -> np.ndarray:
    """The sides of a boundary, which only with `inside` may have interior facets. Collective."""
    sides, cells = find_part(domain._boundaries, "boundary", part, argument), domain._cells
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
