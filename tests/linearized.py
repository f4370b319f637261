"""The matrices and dual norms of linearized problems, without the library's formulas."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from adaptreg.common.compatibility import geometry_dofmap

from duals import Riesz


class Dual:
    """Dual norms on the mesh of u_h, from below, by elements of degree 4."""

    def __init__(self, u):
        self.u, grid = u, u.function_space.mesh
        rule = basix.ufl.quadrature_element("triangle", (2,), degree=12)
        self.field = fem.Function(fem.functionspace(grid, rule))
        self.weights = fem.Function(fem.functionspace(grid, ("DG", 0, (2, 2))))
        self.riesz = Riesz(
            grid,
            4,
            lambda w, v: ufl.dot(self.weights * ufl.grad(w), ufl.grad(v)) * ufl.dx,
            lambda v: ufl.dot(self.field, ufl.grad(v)) * ufl.dx(degree=12),
        )
        points = rule.custom_quadrature()[0]
        corners = grid.geometry.x[geometry_dofmap(grid.geometry)][:, :, :2]
        edges = corners[:, 1:] - corners[:, :1]
        slopes = u.function_space.element.basix_element.tabulate(1, points)[1:, :, :, 0]
        pulled = np.einsum("iqn,cn->cqi", slopes, u.x.array[u.function_space.dofmap.list])
        self.x = corners[:, :1] + points @ edges
        self.gradient = pulled @ np.linalg.inv(edges).transpose(0, 2, 1)

    def __call__(self, field, weights=None):
        """That of v ↦ ∫ field·∇v, for values at the points `x` and one matrix a cell."""
        self.field.x.array.reshape(-1, 2)[self.field.function_space.dofmap.list] = field
        rows = self.weights.function_space.dofmap.list[:, 0]
        self.weights.x.array.reshape(-1, 2, 2)[rows] = np.eye(2) if weights is None else weights
        return self.riesz() ** 0.5


def matrices(curve, gradient, damping):
    """Equation (2.17) of Rappaport (2024), for one gradient a cell."""
    s = np.maximum(np.linalg.norm(gradient, axis=1), 1e-9)[:, None, None]
    secant = curve.slope(s) / s
    curvature = (curve.slope(1.0001 * s) - curve.slope(0.9999 * s)) / (0.0002 * s)
    along = gradient[:, :, None] * gradient[:, None] / s**2
    return secant * np.eye(2) + damping * (curvature - secant) * along


def robustness(u, weights):
    """Equation (2.48), vertex by vertex."""
    space, spectra = u.function_space, np.linalg.eigvalsh(weights)
    patches = (
        spectra[(space.dofmap.list == vertex).any(axis=1)]
        for vertex in range(space.dofmap.index_map.size_local)
    )
    return space.mesh.comm.allreduce(max(p.max() / p.min() for p in patches), MPI.MAX) ** 0.5
