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

from adaptreg.common.jit import collective_cache
from adaptreg.fem.forms import (
    FormTemplate,
    LazyFormTemplate,
    ModalSpace,
    abstract_mesh,
    as_square_matrix,
    cell_measure,
    create_matrix,
    modal_element,
)
from adaptreg.fem.spaces import Lagrange
from adaptreg.materials.base import Material
from adaptreg.materials.duality_gap import GAP
from adaptreg.materials.material_map import MaterialMap
from adaptreg.materials.materials import NEWTON_BLEND, NonlinearMaterial


@dataclass(frozen=True)
class EnergyForms:
    """The forms of one material, for the iterate `u` and its change `increment`.

    Attributes:
        defect: By how much A_ε(∇u) exceeds the flux that the last step predicted.
        stiffening: A stiffness that is added to the tangent, constant on each cell.
        field: Any vector field of the gradients' degree.
        residual: ∫ A_ε(∇u)·∇v.
        matrix: ∫ W∇w·∇v, with W the tangent of the linearization.
        flux: The moments of A_ε(∇u).
        linearized: The moments of A_ε(∇u) + W∇increment.
        tangent: The mean of W.
        dual: The mean of `field`·W⁻¹`field`, as a tensor's first entry.
    """

    u: ufl.Coefficient
    increment: ufl.Coefficient
    defect: ufl.Coefficient
    stiffening: ufl.Coefficient
    field: ufl.Coefficient
    residual: FormTemplate
    matrix: FormTemplate
    flux: FormTemplate
    linearized: FormTemplate
    tangent: FormTemplate
    dual: LazyFormTemplate


def derive_forms(comm: MPI.Comm, material: Material, element: Any) -> EnergyForms:
    """The forms of the material's energy. Collective.

    All share one quadrature, so that the linearized flux is exactly Galerkin-orthogonal.
    """
    key = material.formula and ("forms", material.formula, element)
    return collective_cache(comm, key, lambda: _derive(comm, material, element))


def _derive(comm: MPI.Comm, material: Material, element: Any) -> EnergyForms:
    degree = element.degree
    rule = material.rule(degree)
    dim, dx = rule.points.shape[1], cell_measure(rule)
    mesh = abstract_mesh(dim)
    space = ufl.FunctionSpace(mesh, element)
    u, increment = ufl.Coefficient(space), ufl.Coefficient(space)
    v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
    vectors = ufl.FunctionSpace(mesh, modal_element(dim, degree - 1, dim))
    moments, defect = ufl.TestFunction(vectors), ufl.Coefficient(vectors)
    tensors = ufl.FunctionSpace(mesh, modal_element(dim, 0, dim * dim))
    means, stiffening = ufl.TestFunction(tensors), ufl.Coefficient(tensors)

    gradient = ufl.grad(u)
    flux, tangent = material.flux_and_tangent(gradient, degree)
    if isinstance(material, NonlinearMaterial):
        tangent += as_square_matrix(stiffening, dim)
        tangent += _stabilization(gradient, flux, tangent, defect)

    entries = ufl.as_vector([tangent[i, j] for i in range(dim) for j in range(dim)])
    integrands = (
        ufl.dot(flux, ufl.grad(v)),
        ufl.dot(tangent * ufl.grad(w), ufl.grad(v)),
        ufl.dot(flux, moments),
        ufl.dot(flux + tangent * ufl.grad(increment), moments),
        ufl.dot(entries, means),
    )
    field = ufl.Coefficient(vectors)
    dual = LazyFormTemplate(ufl.dot(field, ufl.inv(tangent) * field) * means[0] * dx)
    templates = (FormTemplate(comm, integrand * dx) for integrand in integrands)
    residual, matrix, plain, linear, mean = templates
    placeholders = u, increment, defect, stiffening, field
    return EnergyForms(*placeholders, residual, matrix, plain, linear, mean, dual)


def _stabilization(gradient: Any, flux: Any, tangent: Any, defect: Any) -> Any:
    """Stiffness along the gradient, where a softening law is asked for less flux than it has.

    There Newton's method overshoots through g = 0. This moves the tangent toward the secant, as
    the primal-dual method of Chan, Golub and Mulet (1999) does, and vanishes with the `defect`.
    """
    length, work = ufl.dot(gradient, gradient), ufl.dot(flux, gradient)
    softening = work - ufl.dot(tangent * gradient, gradient)
    share = ufl.min_value(ufl.max_value(ufl.dot(defect, gradient) / work, 0.0), 2.0)
    stiffness = ufl.conditional(
        ufl.And(softening > 0, work > 0), share * softening / length / length, 0.0
    )
    return stiffness * ufl.outer(gradient, gradient)


class DiscreteEnergy:
    """The forms of all materials, bound to one mesh. All methods are collective.

    Functions are passed as the arrays of their local dof values, ghosts included.

    Attributes:
        is_newton: Whether the matrix is the energy's second derivative.
        is_constant: Whether a scheme has made it the same at all iterates.
    """

    def __init__(self, space: Lagrange, materials: MaterialMap, forms: list[EnergyForms]) -> None:
        self.is_newton, self.is_constant = True, False
        self._blends: list[fem.Constant] = []
        cells, plain = space.cells, space.function_space
        self._space, self._u, self._increment = space, fem.Function(plain), fem.Function(plain)
        self._vectors = ModalSpace(cells, space.degree - 1, cells.dim)
        self._tensors = ModalSpace(cells, 0, cells.dim**2)
        self._defect = fem.Function(self._vectors.space)
        self._stiffening = fem.Function(self._tensors.space)
        self._constants: list[tuple[NonlinearMaterial, fem.Constant]] = []
        self._materials = materials
        self._unbound: list[tuple[EnergyForms, np.ndarray, dict[Any, Any]]] = []
        arguments = {
            "residual": [plain],
            "matrix": [plain, plain],
            "flux": [self._vectors.space],
            "linearized": [self._vectors.space],
            "tangent": [self._tensors.space],
        }
        self._forms: dict[str, list[fem.Form]] = {name: [] for name in arguments}
        for material, templates in zip(materials, forms, strict=True):
            values = material.coefficients(space.degree) | {
                templates.u: self._u,
                templates.increment: self._increment,
                templates.defect: self._defect,
                templates.stiffening: self._stiffening,
            }
            if isinstance(material, NonlinearMaterial):
                self._constants.append((material, values[material.constants]))
                self._blends.append(values[material.blend])
                self._unbound.append((templates, material.where, values))
            for name, spaces in arguments.items():
                self._forms[name].append(
                    getattr(templates, name).bind(spaces, material.where, values)
                )
        self._sum = la.vector(space.index_map)
        self.matrix: PETSc.Mat = create_matrix(self._forms["matrix"])

    def regularize(self, epsilon: float, scales: list[float]) -> None:
        """Set ε, relative to one gradient for each nonlinear material."""
        for (material, constants), scale in zip(self._constants, scales, strict=True):
            constants.value[:] = material.values(epsilon, scale)

    def blend(self, blends: list[tuple[float, float, float]]) -> None:
        """Set the linearization, by a scheme's `_blend` for each nonlinear material."""
        for constant, blend in zip(self._blends, blends, strict=True):
            constant.value[:] = blend
        self.is_newton = all(blend == NEWTON_BLEND for blend in blends)
        self.is_constant = bool(blends) and not any(any(blend[:2]) for blend in blends)

    def curvatures(self, u: np.ndarray) -> np.ndarray:
        """The `tangents` of Newton's method, whatever the linearization is."""
        blends = [tuple(constant.value) for constant in self._blends]
        self.blend([NEWTON_BLEND] * len(blends))
        curvatures = self.tangents(u)
        self.blend(blends)
        return curvatures

    def residual(self, u: np.ndarray) -> np.ndarray:
        """∫ A_ε(∇u)·∇v for the owned basis functions v."""
        self._u.x.array[:], self._sum.array[:] = u, 0.0
        for form in self._forms["residual"]:
            fem.assemble_vector(self._sum.array, form)
        self._sum.scatter_reverse(la.InsertMode.add)
        return self._sum.array[: self._space.num_owned].copy()

    def stabilize(self, defect: np.ndarray, stiffening: np.ndarray) -> None:
        """Set the forms' `defect`, as modes, and their `stiffening` (n, dim, dim)."""
        self._vectors.fill(self._defect, defect)
        entries = self._space.cells.dim**2
        self._tensors.fill(self._stiffening, stiffening.reshape(len(stiffening), 1, entries))

    def linearize(self, u: np.ndarray) -> None:
        """Fill `matrix` at u, without boundary conditions."""
        self._u.x.array[:] = u
        self.matrix.zeroEntries()
        for form in self._forms["matrix"]:
            petsc.assemble_matrix(self.matrix, form)
        self.matrix.assemble()

    def flux(self, u: np.ndarray, increment: np.ndarray | None = None) -> np.ndarray:
        """The modes of A_ε(∇u), or of its linearization at u after an `increment`."""
        self._u.x.array[:] = u
        if increment is not None:
            self._increment.x.array[:] = increment
        return self._vectors.project(self._forms["flux" if increment is None else "linearized"])

    def tangents(self, u: np.ndarray) -> np.ndarray:
        """The mean (n, dim, dim) of the linearization's tangent at u."""
        self._u.x.array[:] = u
        dim = self._space.cells.dim
        return self._tensors.project(self._forms["tangent"]).reshape(-1, dim, dim)

    def dual_squares(
        self, u: np.ndarray, field: np.ndarray, inverse_tangents: np.ndarray
    ) -> np.ndarray:
        """∫ τ·W⁻¹τ on each cell, in the quadrature of the matrix at u.

        Args:
            u: The dof values.
            field: The modes of τ.
            inverse_tangents: The inverses of `tangents`.
        """
        cells, degree = self._space.cells, self._space.degree
        squares = weighted_squares(field, inverse_tangents, cells.volumes)
        for material in self._materials if degree > 1 else []:
            if material.varies and not isinstance(material, NonlinearMaterial):
                means = MaterialMap(cells, [material]).means(0 * field, field, 4 * degree)
                where = material.where
                squares[where] = 2 * means[where, GAP] * cells.volumes[where]
        if degree > 1 and self._unbound:
            function, forms = self._dual
            self._u.x.array[:] = u
            self._vectors.fill(function, field)
            nonlinear_squares = self._tensors.project(forms)[:, 0, 0] * cells.volumes
            for material in self._materials.nonlinear:
                squares[material.where] = nonlinear_squares[material.where]
        return np.abs(squares)

    @cached_property
    def _dual(self) -> tuple[fem.Function, list[fem.Form]]:
        function = fem.Function(self._vectors.space)
        return function, [
            templates.dual.bind([self._tensors.space], where, values | {templates.field: function})
            for templates, where, values in self._unbound
        ]


def weighted_squares(field: np.ndarray, weights: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """∫ τ·Wτ on each cell, for the modes `field` and one matrix of `weights` a cell."""
    return np.einsum("cmi,cij,cmj->c", field, weights, field) * volumes
