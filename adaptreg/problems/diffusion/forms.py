"""The regularized energy in UFL, and the assembly of its residual, matrix and fluxes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from adaptreg.common.jit import remembered
from adaptreg.fem.forms import (
    LazyTemplate,
    ModalSpace,
    Template,
    abstract_mesh,
    create_matrix,
    measure,
    modal_element,
)
from adaptreg.fem.spaces import Lagrange
from adaptreg.materials.base import Material
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import Medium
from adaptreg.materials.materials import TANGENT, Nonlinear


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


class Energy:
    """The forms of all materials, bound to one mesh. All methods are collective.

    Functions are passed as the arrays of their local unknowns, ghosts included.

    Attributes:
        is_newton: Whether the matrix is the energy's second derivative.
        is_constant: Whether a scheme has made it the same at all iterates.
    """

    def __init__(self, space: Lagrange, medium: Medium, forms: list[Forms]) -> None:
        self.is_newton, self.is_constant = True, False
        self._blends: list[fem.Constant] = []
        cells, plain = space.cells, space.space
        self._space, self._u, self._step = space, fem.Function(plain), fem.Function(plain)
        self._vectors = ModalSpace(cells, space.degree - 1, cells.dim)
        self._tensors = ModalSpace(cells, 0, cells.dim**2)
        self._excess = fem.Function(self._vectors.space)
        self._extra = fem.Function(self._tensors.space)
        self._numbers: list[tuple[Nonlinear, fem.Constant]] = []
        self._medium = medium
        self._unbound: list[tuple[Forms, np.ndarray, dict[Any, Any]]] = []
        arguments = {
            "residual": [plain],
            "matrix": [plain, plain],
            "flux": [self._vectors.space],
            "linearized": [self._vectors.space],
            "tangent": [self._tensors.space],
        }
        self._forms: dict[str, list[fem.Form]] = {name: [] for name in arguments}
        for material, own in zip(medium.materials, forms, strict=True):
            values = material.coefficients(space.degree) | {
                own.u: self._u,
                own.step: self._step,
                own.excess: self._excess,
                own.extra: self._extra,
            }
            if isinstance(material, Nonlinear):
                self._numbers.append((material, values[material.numbers]))
                self._blends.append(values[material.blend])
                self._unbound.append((own, material.where, values))
            for name, spaces in arguments.items():
                self._forms[name].append(getattr(own, name).bind(spaces, material.where, values))
        self._sum = la.vector(space.index_map)
        self.matrix: PETSc.Mat = create_matrix(self._forms["matrix"])

    def regularize(self, epsilon: float, scales: list[float]) -> None:
        """Set ε, relative to one gradient for each nonlinear material."""
        for (material, numbers), scale in zip(self._numbers, scales, strict=True):
            numbers.value[:] = material.values(epsilon, scale)

    def blend(self, blends: list[tuple[float, float, float]]) -> None:
        """Set the linearization, by a scheme's `_blend` for each nonlinear material."""
        for constant, blend in zip(self._blends, blends, strict=True):
            constant.value[:] = blend
        self.is_newton = all(blend == TANGENT for blend in blends)
        self.is_constant = bool(blends) and not any(any(blend[:2]) for blend in blends)

    def curvatures(self, u: np.ndarray) -> np.ndarray:
        """The `tangents` of Newton's method, whatever the linearization is."""
        blends = [tuple(constant.value) for constant in self._blends]
        self.blend([TANGENT] * len(blends))
        curvatures = self.tangents(u)
        self.blend(blends)
        return curvatures

    def residual(self, u: np.ndarray) -> np.ndarray:
        """∫ A_ε(∇u)·∇v for the owned basis functions v."""
        self._u.x.array[:], self._sum.array[:] = u, 0.0
        for form in self._forms["residual"]:
            fem.assemble_vector(self._sum.array, form)
        self._sum.scatter_reverse(la.InsertMode.add)
        return self._sum.array[: self._space.owned].copy()

    def restrain(self, excess: np.ndarray, extra: np.ndarray) -> None:
        """Set the `excess` (modes) and the `extra` stiffness (n, dim, dim) of the forms."""
        self._vectors.fill(self._excess, excess)
        self._tensors.fill(self._extra, extra.reshape(len(extra), 1, self._space.cells.dim**2))

    def linearize(self, u: np.ndarray) -> None:
        """Fill `matrix` at u, without boundary conditions."""
        self._u.x.array[:] = u
        self.matrix.zeroEntries()
        for form in self._forms["matrix"]:
            petsc.assemble_matrix(self.matrix, form)
        self.matrix.assemble()

    def flux(self, u: np.ndarray, step: np.ndarray | None = None) -> np.ndarray:
        """The modes of A_ε(∇u), or of its linearization at u after a `step`."""
        self._u.x.array[:] = u
        if step is not None:
            self._step.x.array[:] = step
        return self._vectors.project(self._forms["flux" if step is None else "linearized"])

    def tangents(self, u: np.ndarray) -> np.ndarray:
        """The mean (n, dim, dim) of the linearization's tangent at u."""
        self._u.x.array[:] = u
        dim = self._space.cells.dim
        return self._tensors.project(self._forms["tangent"]).reshape(-1, dim, dim)

    def dual_squares(self, u: np.ndarray, field: np.ndarray, softness: np.ndarray) -> np.ndarray:
        """∫ τ·W⁻¹τ on each cell, in the quadrature of the matrix at u.

        Args:
            u: The unknowns.
            field: The modes of τ.
            softness: The inverses of `tangents`.
        """
        cells, degree = self._space.cells, self._space.degree
        squares = weighted_squares(field, softness, cells.volumes)
        for material in self._medium.materials if degree > 1 else []:
            if material.varies and not isinstance(material, Nonlinear):
                means = Medium(cells, [material]).means(0 * field, field, 4 * degree)
                where = material.where
                squares[where] = 2 * means[where, GAP] * cells.volumes[where]
        if degree > 1 and self._unbound:
            function, forms = self._dual
            self._u.x.array[:] = u
            self._vectors.fill(function, field)
            own = self._tensors.project(forms)[:, 0, 0] * cells.volumes
            for material in self._medium.nonlinear:
                squares[material.where] = own[material.where]
        return np.abs(squares)

    @cached_property
    def _dual(self) -> tuple[fem.Function, list[fem.Form]]:
        function = fem.Function(self._vectors.space)
        return function, [
            own.dual.bind([self._tensors.space], where, values | {own.field: function})
            for own, where, values in self._unbound
        ]


def weighted_squares(field: np.ndarray, weights: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """∫ τ·Wτ on each cell, for the modes `field` and one matrix of `weights` a cell."""
    return np.einsum("cmi,cij,cmj->c", field, weights, field) * volumes
