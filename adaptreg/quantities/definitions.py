"""The quantities that a user can ask for."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import KDTree

from adaptreg.common.errors import InputError, check_number
from adaptreg.common.mpi import accumulate, global_any, global_sum
from adaptreg.fem.data import DataEntry, region_entries
from adaptreg.fem.expansions import EXTRA_DEGREES, Expansion, VectorExpansion, expand_data
from adaptreg.fem.pullback import as_density, weighted_fit
from adaptreg.mesh.domain import Domain, Part, cells_of, dirichlet_part, parts_of
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.locate import as_points, locate_points
from adaptreg.mesh.simplex import barycentric, mode_count, polynomials, quadrature
from adaptreg.quantities.approximation import DiscreteProblem, OutputFunctional
from adaptreg.quantities.point_values import point_functional

_TOUCHING = (
    "it touches another part with a Dirichlet value, so the energy does not bound its outflow"
)


@dataclass(frozen=True, eq=False)
class Quantity(ABC):
    """A number that depends on the solution. Its hooks are collective."""

    _: KW_ONLY
    tol: float | None = None
    # Whether `rtol` is relative to the range of u, and not to the quantity itself.
    _is_level: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.tol is not None:
            check_number(f"{type(self).__name__}: tol", self.tol, above=0)

    def _read(self, domain: Domain) -> list[DataEntry]:
        """Validate the quantity on a domain, and return its data, to be refined with the mesh."""
        return []

    @abstractmethod
    def _functional(
        self, problem: DiscreteProblem, entries: list[DataEntry]
    ) -> OutputFunctional | None:
        """The quantity as a functional, given its data on this mesh, or None for the energy."""


@dataclass(frozen=True, eq=False)
class Outflow(Quantity):
    """The total flux out of the domain through a part of its boundary. An inflow is negative.

    Args:
        boundary: The name or tag of that part. It may also name interior facets or a region, if
            they have a Dirichlet value.
        tol: The absolute tolerance on the half-width of the quantity's interval. If given, it
            replaces `tol` and `rtol` of `solve` for this quantity.
    """

    boundary: Part

    def _read(self, domain: Domain) -> list[DataEntry]:
        dirichlet_part(domain, self.boundary, "Outflow")
        return []

    def _functional(self, problem: DiscreteProblem, entries: list[DataEntry]) -> OutputFunctional:
        space, dirichlet, cells = problem.space, problem.dirichlet, problem.space.cells
        where, on_sides = dirichlet_part(problem.domain, self.boundary, "Outflow")
        sides = cells.sides_at(where, on_sides)
        is_fixed = np.isin(sides, dirichlet.sides)
        in_region = np.isin(cells.split(sides)[0], dirichlet.cells)
        is_allowed = (
            is_fixed | np.isin(sides, cells.exterior)
            if on_sides
            else np.isin(where, dirichlet.cells)
        )
        if global_any(cells.comm, ~is_allowed):
            raise InputError(
                f"Outflow: {self.boundary!r} lies inside the domain and has no Dirichlet value, so "
                "nothing leaves there."
            )
        if on_sides and global_any(cells.comm, in_region):
            raise InputError(
                f"Outflow: {self.boundary!r} bounds a region with a Dirichlet value. Name the "
                "region."
            )
        ours, others = (
            accumulate(space.index_map, space.on_sides(some)[0]) > 0
            for some in (sides[is_fixed], np.setdiff1d(dirichlet.sides, sides))
        )
        if not on_sides:
            ours |= accumulate(space.index_map, space.cell_dofs[where]) > 0
        if touches := global_any(cells.comm, ours & others):
            self._check_finite(problem, ours & others)
        # Two parts that touch share their common dofs, so that their outflows add up.
        lift, source = ours / (1.0 + others), Expansion.zero(cells.dim, cells.count)
        return OutputFunctional(
            source, sides=sides[~in_region], lift=lift, caveat=_TOUCHING * touches
        )

    def _check_finite(self, problem: DiscreteProblem, is_shared: np.ndarray) -> None:
        """Raise if the Dirichlet values jump at a dof that `is_shared` with another part."""
        space, cells, jumps = problem.space, problem.space.cells, problem.dirichlet.jumps()
        if len(jumps):
            shared = space.function_space.tabulate_dof_coordinates()[space.cell_dofs]
            rows, nodes = np.nonzero(is_shared[space.cell_dofs])
            distances, nearest = KDTree(jumps).query(shared[rows, nodes])
            met = jumps[nearest[distances < 0.01 * cells.diameters[rows]][:1], : cells.dim]
            if len(met := np.vstack(cells.comm.allgather(met))):
                raise InputError(
                    f"Outflow: {self.boundary!r} touches a part with another Dirichlet value at "
                    f"{describe_point(met[0])}, so the flow between them is infinite. Leave a gap "
                    "between them, or give one a Convection."
                )


@dataclass(frozen=True, eq=False)
class Mean(Quantity):
    """The mean of the solution u over a region or a boundary.

    The `rtol` of `solve` is relative to the range of u for this quantity.

    Args:
        part: The name or tag of the region or boundary. By default the whole domain.
        tol: The absolute tolerance on the half-width of the quantity's interval. If given, it
            replaces `tol` and `rtol` of `solve` for this quantity.
    """

    part: Part | None = None
    _is_level = True

    def _read(self, domain: Domain) -> list[DataEntry]:
        self._place(domain)
        return []

    def _functional(self, problem: DiscreteProblem, entries: list[DataEntry]) -> OutputFunctional:
        cells, (where, on_sides) = problem.space.cells, self._place(problem.domain)
        if on_sides:
            return _side_mean(cells, where, problem.space.degree)
        source = Expansion.zero(cells.dim, cells.count)
        source.modes[where] = 1 / global_sum(cells.comm, cells.measures[where])
        return OutputFunctional(as_density(cells, source, problem.space.degree), is_mean=True)

    def _place(self, domain: Domain) -> tuple[np.ndarray, bool]:
        if self.part is None:
            return np.arange(cells_of(domain).count), False
        place = dirichlet_part(domain, self.part, "Mean")
        if all(self.part in parts for parts in parts_of(domain)):
            raise InputError(
                f"Mean: {self.part!r} is both a region and a boundary. Give them different names."
            )
        axis, (where, on_sides) = cells_of(domain).mapping.axis, place
        if axis and on_sides and not global_any(domain.mesh.comm, ~np.isin(where, axis.sides)):
            raise InputError(f"Mean: {self.part!r} lies on the axis, and so has no area.")
        return place


@dataclass(frozen=True, eq=False)
class Integral(Quantity):
    """The weighted integral ∫ weight · u of the solution, such as a flow rate or a flux linkage.

    Args:
        weight: A number, a UFL expression or a function of x, or a dict of them by region. The
            weight is 0 on regions that the dict does not name.
        tol: The absolute tolerance on the half-width of the quantity's interval. If given, it
            replaces `tol` and `rtol` of `solve` for this quantity.
    """

    weight: Any = 1

    def _read(self, domain: Domain) -> list[DataEntry]:
        return region_entries(domain, self.weight, "Integral: weight")

    def _functional(self, problem: DiscreteProblem, entries: list[DataEntry]) -> OutputFunctional:
        space = problem.space
        weight = expand_data(space.cells, entries, space.degree)
        return OutputFunctional(as_density(space.cells, weight, space.degree))


@dataclass(frozen=True, eq=False)
class Value(Quantity):
    """The value of the solution u at a point.

    Its interval is guaranteed in one dimension. In two and three dimensions it is guaranteed only
    at interior points around which the law is linear and constant, with no reaction and no varying
    drift, and not in a body of revolution. The `rtol` of `solve` is relative to the range of u for
    this quantity.

    Args:
        point: The coordinates of the point, which must lie in the domain.
        tol: The absolute tolerance on the half-width of the quantity's interval. If given, it
            replaces `tol` and `rtol` of `solve` for this quantity.
    """

    point: Any
    _is_level = True

    def _read(self, domain: Domain) -> list[DataEntry]:
        locate_points(cells_of(domain), self._points(domain), "Value")
        return []

    def _functional(self, problem: DiscreteProblem, entries: list[DataEntry]) -> OutputFunctional:
        points = self._points(problem.domain)
        at = locate_points(problem.space.cells, points, "Value")
        return point_functional(problem, points[0], at)

    def _points(self, domain: Domain) -> np.ndarray:
        points = as_points(cells_of(domain), self.point, "Value: point")[0]
        if len(points) != 1:
            raise InputError(f"Value takes one point, not {len(points)}. Give each its own Value.")
        return points


@dataclass(frozen=True, eq=False)
class Energy(Quantity):
    """The minimum of the problem's energy, from which a capacitance or an inductance follows.

    The energy is J(u) = ∫ φ(|∇u|) − ∫ f u − ∫ g u, for the law's potential φ, the source f and the
    Neumann inflow g, plus the terms of any drift, reaction and Robin condition.

    Args:
        tol: The absolute tolerance on the half-width of the quantity's interval. If given, it
            replaces `tol` and `rtol` of `solve` for this quantity.
    """

    def _functional(self, problem: DiscreteProblem, entries: list[DataEntry]) -> None:
        return None


def _side_mean(cells: Cells, sides: np.ndarray, degree: int) -> OutputFunctional:
    """The mean on some sides, as integrals over their cells. Collective.

    By the divergence theorem, the mean of s v on a side is that of div(s v (x − P))/dim on its
    cell, for the opposite vertex P. The polynomial s stands for the side's weight.
    """
    dim, mapping = cells.dim, cells.mapping
    sides = sides if mapping.axis is None else np.setdiff1d(sides, mapping.axis.sides)
    highest = degree + EXTRA_DEGREES if mapping.degree > 1 else mapping.weight_degree
    (adjacent, opposite), areas = cells.split(sides), cells.areas(sides)
    rule, units = quadrature(dim, 2 * highest + 4), cells.normals(sides) / areas[:, None]
    hats, weights = barycentric(rule.points), np.ones((len(sides), len(rule.weights)))
    if mapping:
        cofactors = mapping.at(adjacent, hats).cofactors
        weights = np.linalg.norm(np.einsum("sqij,si->sqj", cofactors, units), axis=2)
    modes, _, misses = weighted_fit(cells, adjacent, weights, rule, degree, highest)
    # An inner facet has two sides.
    factors = areas / np.where(np.isin(sides, cells.exterior), 1, 2) / cells.volumes[adjacent]
    corners = cells.mesh.geometry.x[cells.nodes[adjacent], :dim]
    spans = hats @ (corners - corners[np.arange(len(sides)), opposite, None])
    amplitudes = modes @ polynomials(highest, rule.points).T * factors[:, None] / dim
    values = amplitudes[..., None] * spans
    field = np.zeros((cells.count, mode_count(dim, highest + 1), dim))
    np.add.at(field, adjacent, rule.projector(highest + 1) @ values)
    source, zeros = cells.divergence(field), np.zeros(cells.count)
    total = global_sum(cells.comm, source[:, 0] @ cells.volumes)
    error = np.bincount(adjacent, misses * factors / total, cells.count).astype(float)
    drift = [Expansion(dim, -field[..., axis] / total, zeros, zeros) for axis in range(dim)]
    return OutputFunctional(
        Expansion(dim, source / total, zeros, zeros, error=error),
        VectorExpansion.of(drift),
        is_mean=True,
    )
