"""The regularized energy in UFL, and the forms that are derived from it."""

from dataclasses import dataclass

from mpi4py import MPI

import ufl

from adaptreg.diffusion.materials import Material
from adaptreg.domain.lagrange import lagrange_element
from adaptreg.domain.templates import Template, abstract_mesh, measure, modal_element


@dataclass(frozen=True)
class Forms:
    """The forms of one material, for the iterate `u` and its change `step`.

    Attributes:
        residual: ∫ A_ε(∇u)·∇v.
        matrix: ∫ W∇w·∇v, with W the tangent of the linearization.
        flux: The moments of A_ε(∇u).
        linearized: The moments of A_ε(∇u) + W∇step.
        tangent: The mean of W.
    """

    u: ufl.Coefficient
    step: ufl.Coefficient
    residual: Template
    matrix: Template
    flux: Template
    linearized: Template
    tangent: Template


def derive_forms(comm: MPI.Comm, material: Material, degree: int) -> Forms:
    """The forms of the material's energy. Collective.

    All share one quadrature, so that the linearized flux is exactly Galerkin-orthogonal.
    """
    rule = material.rule(degree)
    dim, dx = rule.points.shape[1], measure(rule)
    mesh = abstract_mesh(dim)
    space = ufl.FunctionSpace(mesh, lagrange_element(dim, degree))
    u, step = ufl.Coefficient(space), ufl.Coefficient(space)
    v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
    moments = ufl.TestFunction(ufl.FunctionSpace(mesh, modal_element(dim, degree - 1, dim)))
    means = ufl.TestFunction(ufl.FunctionSpace(mesh, modal_element(dim, 0, dim * dim)))

    gradient = ufl.variable(ufl.grad(u))
    flux = ufl.diff(material.density(gradient, degree), gradient)
    tangent = ufl.diff(flux, gradient)

    entries = ufl.as_vector([tangent[i, j] for i in range(dim) for j in range(dim)])
    integrands = (
        ufl.dot(flux, ufl.grad(v)),
        ufl.dot(tangent * ufl.grad(w), ufl.grad(v)),
        ufl.dot(flux, moments),
        ufl.dot(flux + tangent * ufl.grad(step), moments),
        ufl.dot(entries, means),
    )
    return Forms(u, step, *(Template(comm, integrand * dx) for integrand in integrands))
