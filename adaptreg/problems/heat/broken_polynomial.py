"""A function in H¹ by its cellwise modes, whichever mesh or degree it comes from."""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.estimators.boundary import Lifting
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.fem.quadrature_fields import Functional, apply_tensors
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.simplex import mode_count, padded
from adaptreg.mesh.supermesh import Supermesh


@dataclass(frozen=True)
class BrokenPolynomial:
    """The modes of its `values` and `gradients`, and bounds on the rms of what each leaves."""

    values: np.ndarray
    gradients: np.ndarray
    value_tail: np.ndarray
    gradient_tail: np.ndarray

    @classmethod
    def of(cls, space: Lagrange, dof_values: np.ndarray) -> "BrokenPolynomial":
        """A function in the space."""
        return cls(
            space.modes(dof_values), space.gradients(dof_values), *np.zeros((2, space.cells.count))
        )

    @classmethod
    def lifted(cls, space: Lagrange, lifting: Lifting | None = None) -> "BrokenPolynomial":
        """A lifting, or zero."""
        count, dim = space.cells.count, space.cells.dim
        if lifting is None or not lifting.values.any():
            return cls(np.zeros((count, 1)), np.zeros((count, 1, dim)), *np.zeros((2, count)))
        values, gradients = (
            np.zeros((count, *modes.shape[1:])) for modes in (lifting.values, lifting.gradients)
        )
        values[lifting.where], gradients[lifting.where] = lifting.values, lifting.gradients
        return cls(values, gradients, *np.zeros((2, count)))

    def __add__(self, other: "BrokenPolynomial") -> "BrokenPolynomial":
        return BrokenPolynomial(
            _sum(self.values, other.values),
            _sum(self.gradients, other.gradients),
            self.value_tail + other.value_tail,
            self.gradient_tail + other.gradient_tail,
        )

    def __sub__(self, other: "BrokenPolynomial") -> "BrokenPolynomial":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "BrokenPolynomial":
        tails = abs(factor) * self.value_tail, abs(factor) * self.gradient_tail
        return BrokenPolynomial(factor * self.values, factor * self.gradients, *tails)

    def is_nonzero(self) -> bool:
        """Whether it is not zero on this rank."""
        return bool(self.values.any() or self.value_tail.any())

    def mean_squares(self) -> np.ndarray:
        """A bound on the mean of its square on each cell."""
        return (np.linalg.norm(self.values, axis=1) + self.value_tail) ** 2

    def energies(self, energy: EnergyNorm) -> np.ndarray:
        """A bound on ∫∇v·A∇v on each cell."""
        gradient, tail = self._gradient(energy)
        return (np.sqrt(energy.flux_squares(gradient)) + tail) ** 2

    def minus_mass(self, functional: Functional, energy: EnergyNorm) -> Functional:
        """The functional less ∫ this v."""
        dropped = np.linalg.norm(self.values[:, _resolved(energy) :], axis=1)
        tail = functional.source_tail + self.value_tail + dropped
        return replace(
            functional,
            source=functional.source - energy.fields.evaluate(self.values),
            source_tail=tail,
        )

    def minus_stiffness(self, functional: Functional, energy: EnergyNorm) -> Functional:
        """The functional less ∫ A∇this·∇v."""
        flux, tail = self._gradient(energy)
        return replace(
            functional, flux=functional.flux + flux, flux_tail=functional.flux_tail + tail
        )

    def projected(self, supermesh: Supermesh, degree: int) -> "BrokenPolynomial":
        """The same function on another mesh, resolved up to a `degree`. It must have no rests."""
        degree *= self.is_nonzero()
        (values, first), (gradients, second) = (
            supermesh.project(modes, degree) for modes in (self.values, self.gradients)
        )
        return BrokenPolynomial(values, gradients, first, second)

    def _gradient(self, energy: EnergyNorm) -> tuple[np.ndarray, np.ndarray]:
        """The samples of A∇v, and the weighted norm of what they miss."""
        fields = energy.fields
        tail = self.gradient_tail + np.linalg.norm(
            self.gradients[:, _resolved(energy) :], axis=(1, 2)
        )
        flux = apply_tensors(energy.diffusion, fields.evaluate(self.gradients))
        return flux, tail * np.sqrt(energy.max_diffusion * fields.cells.volumes)


def _resolved(energy: EnergyNorm) -> int:
    return mode_count(energy.fields.cells.dim, energy.fields.degree)


def _sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    short, long = sorted((first, second), key=lambda modes: modes.shape[1])
    return long + padded(short, long.shape[1])
