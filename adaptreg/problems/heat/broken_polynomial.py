"""A function in H¹ stored by its cellwise modes, so that it may come from any mesh or degree."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, mul
from typing import Self

import numpy as np

from adaptreg.common.mpi import global_any
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.fem.dirichlet import DirichletLifting
from adaptreg.fem.quadrature_fields import Functional, apply_tensors
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import added
from adaptreg.mesh.supermesh import Supermesh


@dataclass(frozen=True)
class BrokenPolynomial:
    """A function w by the modes of its `values` and `gradients`.

    Each `_tail` (n,) bounds the root mean square of what those modes miss on a cell.
    """

    values: np.ndarray
    gradients: np.ndarray
    value_tail: np.ndarray
    gradient_tail: np.ndarray

    @classmethod
    def of(cls, space: Lagrange, dof_values: np.ndarray) -> Self:
        """A function in the space."""
        tails = np.zeros((2, space.cells.count))
        return cls(space.modes(dof_values), space.gradients(dof_values), *tails)

    @classmethod
    def of_lifting(cls, cells: Cells, lifting: DirichletLifting | None = None) -> Self:
        """A Dirichlet lifting on all cells, or zero."""
        tails = np.zeros((2, cells.count))
        if lifting is None or not lifting.values.any():
            return cls(np.zeros((cells.count, 1)), np.zeros((cells.count, 1, cells.dim)), *tails)
        values, gradients = (np.zeros((cells.count, *modes.shape[1:])) for modes in lifting[1:])
        values[lifting.where], gradients[lifting.where] = lifting.values, lifting.gradients
        return cls(values, gradients, *tails)

    def __add__(self, other: Self) -> Self:
        modes = added(self.values, other.values), added(self.gradients, other.gradients)
        tails = self.value_tail + other.value_tail, self.gradient_tail + other.gradient_tail
        return type(self)(*modes, *tails)

    def __sub__(self, other: Self) -> Self:
        return self + other * -1.0

    def __mul__(self, factor: float) -> Self:
        tails = abs(factor) * self.value_tail, abs(factor) * self.gradient_tail
        return type(self)(factor * self.values, factor * self.gradients, *tails)

    def is_nonzero(self) -> bool:
        """Whether it is not zero on this rank."""
        return bool(self.values.any() or self.value_tail.any())

    def mean_squares(self) -> np.ndarray:
        """A bound on the mean of w² on each cell."""
        return (np.linalg.norm(self.values, axis=1) + self.value_tail) ** 2

    def energies(self, energy: EnergyNorm) -> np.ndarray:
        """A bound on ∫∇w·A∇w on each cell, with the norm's Robin terms."""
        gradient, tail = self._gradient(energy)
        return (np.sqrt(energy.gradient_squares(gradient)) + tail) ** 2 + energy.boundary_squares(
            self.values
        )

    def minus_stiffness(self, load: Functional, energy: EnergyNorm) -> Functional:
        """The functional v ↦ load(v) − ∫ A∇w·∇v."""
        gradient, tail = self._gradient(energy)
        flux, tail = apply_tensors(energy.diffusion, gradient), tail + energy.flux_tail(gradient)
        return replace(load, flux=load.flux + flux, flux_tail=load.flux_tail + tail)

    def projected(self, supermesh: Supermesh, degree: int) -> Self:
        """The same function on another mesh, resolved up to a `degree`. It must have no tails."""
        degree *= global_any(supermesh.new.comm, self.is_nonzero())
        values, value_tail = supermesh.project(self.values, degree)
        gradients, gradient_tail = supermesh.project(self.gradients, degree)
        return type(self)(values, gradients, value_tail, gradient_tail)

    def _gradient(self, energy: EnergyNorm) -> tuple[np.ndarray, np.ndarray]:
        """∇w at the quadrature points, and the weighted norm of its tail."""
        fields = energy.fields
        dropped = np.linalg.norm(self.gradients[:, fields.num_modes :], axis=(1, 2))
        tail = (self.gradient_tail + dropped) * np.sqrt(energy.max_diffusion * fields.cells.volumes)
        return fields.evaluate(self.gradients), tail


def combination(
    functions: Iterable[BrokenPolynomial], factors: Iterable[float]
) -> BrokenPolynomial:
    """The sum of the `functions` times the `factors`."""
    return reduce(add, map(mul, functions, factors))
