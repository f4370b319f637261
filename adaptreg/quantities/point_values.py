"""The value at a point, as a functional that the energy norm bounds wherever that is possible.

docs/intervals.md, §1 and §5, derives the functionals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb, pi, prod
from typing import Any, Self

import numpy as np
import ufl

from adaptreg.common.mpi import global_any, global_min_max, global_sum
from adaptreg.fem.coefficients import Field, Sampler
from adaptreg.fem.data import DataEntry
from adaptreg.fem.expansions import Expansion, VectorExpansion, expand_data, expand_values
from adaptreg.fem.subdivision import Subdivision
from adaptreg.materials.linear import LinearMaterial
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.locate import Located, simplex_distances
from adaptreg.mesh.simplex import added, polynomials, quadrature
from adaptreg.mesh.subcells import SubcellQuadrature, Subcells
from adaptreg.quantities.approximation import DiscreteProblem, OutputFunctional
from adaptreg.quantities.integrals import rms, weighted

# The averaging kernel is (1 − ρ²) to this power, where ρ is the distance divided by the radius.
_POWER = 4
# A ball is of no use if its radius is below this share of the distance to the farthest boundary.
_MIN_RADIUS = 1e-6
_UNBOUNDED = (
    "the energy bounds a value at a point only inside a linear, uniform material without a reaction"
)
_REVOLVED = "in a body of revolution the energy does not bound a value at a point"


type _Profile = Callable[[Any, Callable[[Any], Any]], Any]
"""A function of ρ², given the logarithm of UFL or of NumPy."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _RadialField(Field):
    """A profile within a ball, and 0 beyond. NumPy samples it, so that nothing is compiled."""

    at: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, profile: _Profile, cells: Cells, center: np.ndarray, metric: np.ndarray) -> Self:
        y = ufl.as_matrix(metric) * (ufl.SpatialCoordinate(cells.mesh) - ufl.as_vector(center))
        value = ufl.conditional((square := ufl.dot(y, y)) < 1, profile(square, ufl.ln), 0.0)

        def at(x: np.ndarray) -> np.ndarray:
            y = np.tensordot(metric, x[: cells.dim] - center[:, None, None], 1)
            square = np.einsum("icq,icq->cq", y, y)
            values, inside = np.zeros_like(square), square < 1
            values[inside] = profile(square[inside], np.log)
            return values

        return cls("The kernel of Value", cells, value, (), at=at)

    def sampler(self, points: np.ndarray) -> Sampler:
        return lambda some: self.at(self.cells.push_forward(points, some))


def point_functional(problem: DiscreteProblem, point: np.ndarray, at: Located) -> OutputFunctional:
    """The value at a `point` (dim,), which has been located `at` a cell. Collective."""
    cells, degree = problem.space.cells, problem.space.degree
    axis = cells.mapping.axis
    if cells.dim == 1 and not (axis and global_any(cells.comm, axis.is_near[at.cells])):
        return _on_an_interval(cells, at, degree)
    if axis is None and (ball := _uniform_ball(problem, point, at)) is not None:
        return _mean_value(problem, point, at, ball)
    # This gives the value of the projection onto the space's degree.
    source = Expansion.zero(cells.dim, cells.count, degree)
    source.modes[at.cells] = polynomials(degree, at.points) / cells.volumes[at.cells, None]
    return OutputFunctional(source, is_mean=True, caveat=_REVOLVED if axis else _UNBOUNDED)


def _on_an_interval(cells: Cells, at: Located, degree: int) -> OutputFunctional:
    """v(ξ₀) = ∫ v + ∫ ρ v′ on the reference cell, with ρ = ξ before ξ₀ and ξ − 1 after it."""
    # The lifting of Dirichlet values may have so many degrees more.
    degree, hats = degree + 5, np.array([0.0, 1.0])
    subcells = SubcellQuadrature(
        Subcells.whole(at.cells, 1).cut(hats - at.points), quadrature(1, 2 * degree + 2)
    )
    xi, rho = subcells.points[..., 1], Expansion.zero(1, cells.count, degree)
    values = (xi - (xi > at.points.sum())) * -np.sign(cells.jacobians[at.cells].sum())
    part = expand_values(
        Subdivision(subcells, np.zeros(len(subcells)), hats[:0]), values, degree, is_smooth=True
    )
    rho.modes[at.cells], rho.rms[at.cells], rho.peak[at.cells] = part.modes, part.rms, part.peak
    source = Expansion.zero(1, cells.count)
    source.modes[at.cells, 0] = 1 / cells.volumes[at.cells]
    return OutputFunctional(source, VectorExpansion.of([rho]), is_mean=True)


def _uniform_ball(
    problem: DiscreteProblem, point: np.ndarray, at: Located
) -> tuple[np.ndarray, float] | None:
    """K^-½ and the largest radius, in its metric, of a ball in which −div K∇u = f, or None."""
    if problem.terms is None:
        return None
    (materials, drift, sums), cells = problem.terms, problem.space.cells
    comm, dim, dirichlet = cells.comm, cells.dim, problem.dirichlet
    constants = np.full((cells.count, dim + 1, dim), np.nan)
    for material in materials:
        if isinstance(material, LinearMaterial) and not material.varies:
            constants[material.where, :dim] = material.tensors(1)[1][:, 0]
    constants[:, dim] = 0.0 if drift is None else drift.modes[:, 0]
    if drift is not None:
        constants[drift.tail_norm(0, np.array(2.0)) > 1e-13 * rms(drift.modes)] = np.nan
    for where in (dirichlet.cells, *(terms.where for terms in sums if not terms.on_sides)):
        constants[where] = np.nan
    if np.isnan(here := _shared(cells, constants[at.cells])).any():
        return None
    values, vectors = np.linalg.eigh(here[:dim])
    metric = vectors / np.sqrt(values) @ vectors.T

    def distances(vertices: np.ndarray) -> np.ndarray:
        return simplex_distances((vertices[..., :dim] - point) @ metric)

    sides = np.union1d(cells.exterior, dirichlet.sides)
    radius, farthest = global_min_max(comm, distances(cells.side_vertices(sides)))
    sizes = np.abs(here).max(axis=1, keepdims=True)
    is_other = ~(np.abs(constants - here) <= 1e-13 * sizes).all(axis=(1, 2))
    others = _in_reach(cells, np.flatnonzero(is_other), point, metric / (radius or 1.0))
    nearest = global_min_max(comm, distances(cells.mesh.geometry.x[cells.nodes[others]]))[0]
    radius = min(radius, nearest)
    return (metric, radius) if radius > _MIN_RADIUS * farthest else None


def _mean_value(
    problem: DiscreteProblem, point: np.ndarray, at: Located, ball: tuple[np.ndarray, float]
) -> OutputFunctional:
    """u(x₀) = ∫ k u + ∫ H f, for a radial kernel k and the H with −div K∇H = δ − k."""
    (metric, radius), cells, f = ball, problem.space.cells, problem.loads.source
    comm, dim, degree = cells.comm, cells.dim, problem.space.degree
    near = _in_reach(cells, np.arange(cells.count, dtype=np.int32), point, metric / radius)

    def expanded(profile: _Profile) -> Expansion:
        field = _RadialField.of(profile, cells, point, metric / radius)
        return expand_data(cells, [DataEntry(field, near)], degree)

    kernel = expanded(lambda square, log: prod([1 - square] * _POWER))
    mass = global_sum(comm, kernel.modes[:, 0] @ cells.volumes)
    kernel = kernel.times(np.full(cells.count, 1 / mass))
    # The share of k within ρ is the sum of these times ρ^(dim + 2j).
    j = np.arange(_POWER + 1)
    shares = np.array([comb(_POWER, i) for i in j]) * (-1.0) ** j / (dim + 2 * j)
    shares /= shares.sum()
    level = _shared(cells, np.sum(f.modes[at.cells] * polynomials(f.degree, at.points), axis=1))
    constant = level * radius**2 / (2 * dim) * (shares * (dim + 2 * j) / (dim + 2 * j + 2)).sum()
    rest, errors = added(f.modes, np.full((cells.count, 1), -level)), np.zeros(cells.count)
    if global_any(comm, rms(rest[near]) + f.rms[near] > 1e-13 * abs(level)):

        def profile(square: Any, log: Callable[[Any], Any]) -> Any:
            # No quadrature point may fall on the pole.
            pole = -log(square + 1e-24) / 2 if dim == 2 else (square + 1e-24) ** -0.5 - 1
            pairs = enumerate(shares.tolist(), 1)
            return pole - sum(share * (1 - square**i) / (2 * i) for i, share in pairs)

        green = expanded(profile)
        values, errors = weighted(cells, green, rest)
        errors += (
            f.rms * green.tail_norm(f.degree, np.array(2.0)) + f.error * rms(green.modes) * 2
        ) * cells.volumes
        factor = radius ** (2 - dim) * np.linalg.det(metric) / (2 * (dim - 1) * pi)
        constant, errors = constant + factor * global_sum(comm, values), factor * errors
        kernel = replace(kernel, caveat=kernel.caveat or green.caveat)
    return OutputFunctional(kernel, constant=float(constant), errors=errors, is_mean=True)


def _in_reach(cells: Cells, among: np.ndarray, point: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Those `among` the cells that may come within the distance 1 of a `point`, in the `metric`."""
    distances = np.linalg.norm((cells.midpoints(among)[:, : cells.dim] - point) @ metric, axis=1)
    return among[distances < 1 + np.linalg.norm(metric, 2) * cells.diameters[among]]


def _shared(cells: Cells, rows: np.ndarray) -> np.ndarray:
    """The single row that one rank holds, on all ranks. Collective."""
    return np.concatenate(cells.comm.allgather(rows))[0]
