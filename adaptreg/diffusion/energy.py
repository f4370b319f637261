"""The discrete, regularized energy of a medium: its residual, its matrix and its fluxes."""

from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from adaptreg.diffusion.forms import Forms
from adaptreg.diffusion.gap import GAP
from adaptreg.diffusion.materials import TANGENT, Nonlinear
from adaptreg.diffusion.medium import Medium
from adaptreg.domain.lagrange import Lagrange
from adaptreg.domain.templates import ModalSpace, create_matrix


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
