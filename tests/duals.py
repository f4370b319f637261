"""Dual norms by plain DOLFINx solves on a much finer space, which approach them from below."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import adaptreg as ar
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.refinement import refine

from meshes import nodal


def finer(domain, *functions, times=2, grading=0):
    """A domain that is cut uniformly, then more at its boundary, with the same functions on it."""
    for count in range(times + grading):
        cells = cells_of(domain)
        transfer = refine(domain, None if count < times else cells.split(cells.exterior)[0])
        domain, functions = transfer.domain, [transfer.function(f) for f in functions]
    return domain, *functions


def integral(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


def zero_bcs(space, domain, parts=None):
    """Zero on these parts of the boundary, by default on all of it."""
    dim = domain.mesh.topology.dim
    domain.mesh.topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(domain.mesh.topology)
    if parts is not None:
        facets = np.concatenate([facets[:0], *(domain.boundaries[part] for part in parts)])
    return [fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, facets), space)]


class Riesz:
    """The squared norm of `residual(v)`, dual to `energy(w, v)`. Both give UFL forms."""

    def __init__(self, domain, degree, energy, residual, parts=None):
        domain = domain if isinstance(domain, ar.Domain) else ar.Domain(domain)
        space = fem.functionspace(domain.mesh, ("P", degree))
        w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.problem = LinearProblem(
            energy(w, v),
            residual(v),
            bcs=zero_bcs(space, domain, parts),
            petsc_options_prefix="riesz_",
            petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        )

    def __call__(self):
        return self.problem.solve().x.petsc_vec.dot(self.problem.b)


GRID = (np.arange(2**13) + 0.5) / 2**13


def on_grid(function):
    """A linear Lagrange function on the unit interval at the midpoints `GRID`, with its slopes."""
    x, values = nodal(function)
    slopes = np.diff(values) / np.diff(x[:, 0])
    return np.array([np.interp(GRID, x[:, 0], values), slopes[np.searchsorted(x[:, 0], GRID) - 1]])


def dual_square(source, flux=0.0):
    """The squared norm in H⁻¹(0, 1) of v ↦ ∫ source v − flux v′, given at `GRID`."""
    return np.var((np.cumsum(source) - source / 2) / len(GRID) + flux)


def gauss(start, end, count=4):
    """The share, the time and the weight of each point in a step."""
    points, weights = np.polynomial.legendre.leggauss(count)
    shares = (points + 1) / 2
    return zip(shares, start + shares * (end - start), weights * (end - start) / 2, strict=True)
