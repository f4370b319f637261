"""Laws and errors in plain NumPy, written without the library's formulas."""

from dataclasses import dataclass
from itertools import permutations, product

import basix
import numpy as np
import ufl
from dolfinx import fem

from adaptreg.common.compatibility import geometry_dofmap


@dataclass(frozen=True)
class Curve:
    """φ and φ′ as functions of an array of lengths."""

    phi: object
    slope: object

    def flux(self, g):
        s = np.linalg.norm(g, axis=-1, keepdims=True)
        return self.slope(s) * g / np.maximum(s, 1e-300)

    def bregman(self, a, b, stress=None):
        stress = self.flux(b) if stress is None else stress
        lengths = [np.linalg.norm(g.astype(np.longdouble), axis=-1) for g in (a, b)]
        return (self.phi(lengths[0]) - self.phi(lengths[1]) - np.sum(stress * (a - b), -1)).astype(
            float
        )

    def inverse(self, r):
        low, high = np.full(np.shape(r), -200.0), np.full(np.shape(r), 50.0)
        for _ in range(58):
            middle = (low + high) / 2
            with np.errstate(over="ignore"):
                above = self.slope(np.exp(middle)) > r
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return np.exp(low)


def linear(k=1.0):
    return Curve(lambda s: k * s**2 / 2, lambda s: k * s)


def kink(threshold, slope):
    return tabulated([threshold, 2 * threshold], [threshold, threshold * (1 + slope)])


def tabulated(gradients, fluxes):
    x, y = np.array([0.0, *gradients]), np.array([0.0, *fluxes])
    areas = np.concatenate([[0.0], np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2)])

    def segment(s):
        return np.clip(np.searchsorted(x, s.astype(float)) - 1, 0, len(x) - 2)

    def slope(s):
        i = segment(s)
        return y[i] + (s - x[i]) * (np.diff(y) / np.diff(x))[i]

    def phi(s):
        i = segment(s)
        return areas[i] + (s - x[i]) * (y[i] + slope(s)) / 2

    return Curve(phi, slope)


def mean_curvature(a, b):
    return Curve(
        lambda s: a * s**2 / 2 + (b - a) * np.expm1(np.log1p(s**2) / 2),
        lambda s: s * (a + (b - a) / np.sqrt(1 + s**2)),
    )


def exponential(a, b):
    c = (b - a) / (1 + 2 * np.exp(-1.5))
    return Curve(
        lambda s: a * s**2 / 2 + c * (s**2 / 2 + np.expm1(-1.5 * s**2) / 3),
        lambda s: s * (a - c * np.expm1(-1.5 * s**2)),
    )


def power(p):
    return Curve(lambda s: s**p / p, lambda s: s ** (p - 1))


def bingham(viscosity, yield_stress):
    return Curve(
        lambda s: viscosity * s**2 / 2 + yield_stress * s, lambda s: viscosity * s + yield_stress
    )


def fine_rule(dim, divisions, degree=6):
    """A Gauss rule on each simplex of a regular subdivision, with weights that add up to 1."""
    cell = [basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron][dim - 1]
    points, weights = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)
    hats, pieces = np.column_stack([1 - points.sum(axis=1), points]), []
    for corner, axes in product(product(range(divisions), repeat=dim), permutations(range(dim))):
        path = np.cumsum([corner, *np.eye(dim)[list(axes)]], axis=0) / divisions
        corners = -np.diff(path, axis=1, append=0)
        if corners.min() > -1e-12:
            pieces.append(hats @ corners)
    return np.vstack(pieces), np.tile(weights, len(pieces)) / weights.sum() / len(pieces)


def integrate(u, density, divisions=2, degree=6):
    """∫ density(x, u, ∇u) for arrays (cells, points, dim) and (cells, points)."""
    mesh, dim = u.function_space.mesh, u.function_space.mesh.topology.dim
    points, weights = fine_rule(dim, divisions, degree)
    table = u.function_space.element.basix_element.tabulate(1, points)[..., 0]
    result, count = 0.0, mesh.topology.index_map(dim).size_local
    for cells in np.array_split(np.arange(count), 1 + count * len(points) // 2**18):
        corners = mesh.geometry.x[geometry_dofmap(mesh.geometry)[cells]][:, :, :dim]
        edges, nodal = (
            corners[:, 1:] - corners[:, :1],
            u.x.array[u.function_space.dofmap.list[cells]],
        )
        pulled = np.stack([(nodal - nodal[:, :1]) @ slopes.T for slopes in table[1:]], axis=-1)
        gradient = pulled @ np.linalg.inv(edges).transpose(0, 2, 1)
        values = density(corners[:, :1] + points @ edges, nodal @ table[0].T, gradient)
        result += np.abs(np.linalg.det(edges)) @ values @ weights / np.prod(range(1, dim + 1))
    return mesh.comm.allreduce(result)


def integrate_faces(u, density, divisions=2, degree=6):
    """∫ density(x, u, outward normal) over the boundary of the unit box."""
    mesh, dim = u.function_space.mesh, u.function_space.mesh.topology.dim
    points, weights = fine_rule(dim - 1, divisions, degree) if dim > 1 else (np.zeros((1, 0)), [1])
    count, result = mesh.topology.index_map(dim).size_local, 0.0
    corners = mesh.geometry.x[geometry_dofmap(mesh.geometry)[:count]][:, :, :dim]
    nodal, on_face = (
        u.x.array[u.function_space.dofmap.list[:count]],
        np.c_[1 - points.sum(1), points],
    )
    for opposite, axis, end in product(range(dim + 1), range(dim), (0, 1)):
        hats = np.insert(on_face, opposite, 0, axis=1)
        table = u.function_space.element.basix_element.tabulate(0, hats[:, 1:].copy())[0, ..., 0]
        others = np.delete(corners, opposite, axis=1)
        cells = np.isclose(others[..., axis], end).all(axis=1)
        edges = others[cells, 1:] - others[cells, :1]
        areas = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / max(dim - 1, 1)
        normal = (2 * end - 1) * np.eye(dim)[axis]
        result += areas @ density(hats @ corners[cells], nodal[cells] @ table.T, normal) @ weights
    return mesh.comm.allreduce(result)


def monotone_bregman(b, v, u):
    """The integral of b − b(u) from u to v."""
    points, weights = fine_rule(1, 4, 7)
    return sum(w * (b(u + s * (v - u)) - b(u)) for (s,), w in zip(points, weights, strict=True)) * (
        v - u
    )


def energy_error(u, curve, gradient, **rule):
    """E = (2∫B(∇u_h, ∇u))^½, for the exact `gradient` as a function of points."""
    return (2 * integrate(u, lambda x, _, g: curve.bregman(g, gradient(x)), **rule)) ** 0.5


def bubble_gradient(x):
    """The gradient of 10x(x − 1)y(y − 1)."""
    return 10 * (2 * x - 1) * (x * (x - 1))[..., ::-1]


def assembled(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def norm(expression, measure=ufl.dx):
    return assembled(ufl.inner(expression, expression) * measure) ** 0.5
