"""The regularized energy in UFL, and the forms that are derived from it."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import ufl

from adaptreg.compiled import remembered
from adaptreg.diffusion.contract import Material
from adaptreg.diffusion.materials import Nonlinear
from adaptreg.domain.templates import LazyTemplate, Template, abstract_mesh, measure, modal_element


@dataclass(frozen=True)
class Forms:
    """The forms of one material, for the iterate `u` and its change `step`.

    Attributes:
        excess: By how much A_ε(∇u) exceeds the flux that the last step predicted.
        extra: A stiffness that is added to the tangent, constant on each cell.
        field: Any vector field of the gradients' degree.
        residual: ∫ A_ε(∇u)·∇v.
        matrix: ∫ W∇w·∇v, with W the tangent of the linearization.
        flux: The moments of A_ε(∇u).
        linearized: The moments of A_ε(∇u) + W∇step.
        tangent: The mean of W.
        dual: The mean of `field`·W⁻¹`field`, as a tensor's first entry.
    """

    u: ufl.Coefficient
    step: ufl.Coefficient
    excess: ufl.Coefficient
    extra: ufl.Coefficient
    field: ufl.Coefficient
    residual: Template
    matrix: Template
    flux: Template
    linearized: Template
    tangent: Template
    dual: LazyTemplate


def derive_forms(comm: MPI.Comm, material: Material, element: Any) -> Forms:
    """The forms of the material's energy. Collective.

    All share one quadrature, so that the linearized flux is exactly Galerkin-orthogonal.
    """
    key = material.formula and ("forms", material.formula, element)
    return remembered(comm, key, lambda: _derive(comm, material, element))


def _derive(comm: MPI.Comm, material: Material, element: Any) -> Forms:
    degree = element.degree
    rule = material.rule(degree)
    dim, dx = rule.points.shape[1], measure(rule)
    mesh = abstract_mesh(dim)
    space = ufl.FunctionSpace(mesh, element)
    u, step = ufl.Coefficient(space), ufl.Coefficient(space)
    v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
    vectors = ufl.FunctionSpace(mesh, modal_element(dim, degree - 1, dim))
    moments, excess = ufl.TestFunction(vectors), ufl.Coefficient(vectors)
    tensors = ufl.FunctionSpace(mesh, modal_element(dim, 0, dim * dim))
    means, extra = ufl.TestFunction(tensors), ufl.Coefficient(tensors)

    gradient = ufl.grad(u)
    flux, tangent = material.response(gradient, degree)
    if isinstance(material, Nonlinear):
        tangent += ufl.as_matrix([[extra[i * dim + j] for j in range(dim)] for i in range(dim)])
        tangent += _restraint(gradient, flux, tangent, excess)

    entries = ufl.as_vector([tangent[i, j] for i in range(dim) for j in range(dim)])
    integrands = (
        ufl.dot(flux, ufl.grad(v)),
        ufl.dot(tangent * ufl.grad(w), ufl.grad(v)),
        ufl.dot(flux, moments),
        ufl.dot(flux + tangent * ufl.grad(step), moments),
        ufl.dot(entries, means),
    )
    field = ufl.Coefficient(vectors)
    dual = LazyTemplate(ufl.dot(field, ufl.inv(tangent) * field) * means[0] * dx)
    residual, matrix, plain, linearized, mean = (Template(comm, own * dx) for own in integrands)
    return Forms(u, step, excess, extra, field, residual, matrix, plain, linearized, mean, dual)


def _restraint(gradient: Any, flux: Any, tangent: Any, excess: Any) -> Any:
    """Stiffness along the gradient, where a softening law is asked for less flux than it has.

    There Newton's method overshoots through g = 0. This moves the tangent toward the secant, as
    the primal-dual method of Chan, Golub and Mulet (1999) does, and vanishes with the `excess`.
    """
    length, work = ufl.dot(gradient, gradient), ufl.dot(flux, gradient)
    softening = work - ufl.dot(tangent * gradient, gradient)
    share = ufl.min_value(ufl.max_value(ufl.dot(excess, gradient) / work, 0.0), 2.0)
    stiffness = ufl.conditional(
        ufl.And(softening > 0, work > 0), share * softening / length / length, 0.0
    )
    return stiffness * ufl.outer(gradient, gradient)
