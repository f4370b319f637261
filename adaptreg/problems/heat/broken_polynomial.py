"""A function in H¹ by its cellwise modes, whichever mesh or degree it comes from."""

from dataclasses import dataclass, replace

import numpy as np

from adaptreg.estimators.boundary import Lifting
from adaptreg.estimators.energy_norm import Weights
from adaptreg.fem.quadrature_fields import Functional, times
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.simplex import mode_count, padded
from adaptreg.mesh.supermesh import Overlay


@dataclass(frozen=True)
class Profile:
    """The modes of its `values` and `gradients`, and bounds on the rms of what each leaves."""

    values: np.ndarray
    gradients: np.ndarray
    value_rest: np.ndarray
    gradient_rest: np.ndarray

    @classmethod
    def of(cls, space: Lagrange, unknowns: np.ndarray) -> "Profile":
        """A function in the space."""
        return cls(
            space.modes(unknowns), space.gradients(unknowns), *np.zeros((2, space.cells.count))
        )

    @classmethod
    def lifted(cls, space: Lagrange, lifting: Lifting | None = None) -> "Profile":
        """A lifting, or zero."""
        count, dim = space.cells.count, space.cells.dim
        if lifting is None or not lifting.values.any():
            return cls(np.zeros((count, 1)), np.zeros((count, 1, dim)), *np.zeros((2, count)))
        values, gradients = (
            np.zeros((count, *own.shape[1:])) for own in (lifting.values, lifting.gradients)
        )
        values[lifting.where], gradients[lifting.where] = lifting.values, lifting.gradients
        return cls(values, gradients, *np.zeros((2, count)))

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(
            _sum(self.values, other.values),
            _sum(self.gradients, other.gradients),
            self.value_rest + other.value_rest,
            self.gradient_rest + other.gradient_rest,
        )

    def __sub__(self, other: "Profile") -> "Profile":
        return self + other * -1.0

    def __mul__(self, factor: float) -> "Profile":
        rests = abs(factor) * self.value_rest, abs(factor) * self.gradient_rest
        return Profile(factor * self.values, factor * self.gradients, *rests)

    def exists(self) -> bool:
        """Whether it is not zero on this rank."""
        return bool(self.values.any() or self.value_rest.any())

    def mean_squares(self) -> np.ndarray:
        """A bound on the mean of its square on each cell."""
        return (np.linalg.norm(self.values, axis=1) + self.value_rest) ** 2

    def energies(self, weights: Weights) -> np.ndarray:
        """A bound on ∫∇v·A∇v on each cell."""
        gradient, rest = self._gradient(weights)
        return (np.sqrt(weights.flux_squares(gradient)) + rest) ** 2

    def as_rate(self, functional: Functional, weights: Weights) -> Functional:
        """The functional less ∫ this v."""
        dropped = np.linalg.norm(self.values[:, _resolved(weights) :], axis=1)
        rest = functional.source_rest + self.value_rest + dropped
        return replace(
            functional, source=functional.source - weights.samples.of(self.values), source_rest=rest
        )

    def as_state(self, functional: Functional, weights: Weights) -> Functional:
        """The functional less ∫ A∇this·∇v."""
        flux, rest = self._gradient(weights)
        return replace(
            functional, flux=functional.flux + flux, flux_rest=functional.flux_rest + rest
        )

    def moved(self, overlay: Overlay, degree: int) -> "Profile":
        """The same function on another mesh, resolved up to a `degree`. It must have no rests."""
        degree *= self.exists()
        (values, first), (gradients, second) = (
            overlay.project(own, degree) for own in (self.values, self.gradients)
        )
        return Profile(values, gradients, first, second)

    def _gradient(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """The samples of A∇v, and the weighted norm of what they miss."""
        samples = weights.samples
        rest = self.gradient_rest + np.linalg.norm(
            self.gradients[:, _resolved(weights) :], axis=(1, 2)
        )
        flux = times(weights.diffusion, samples.of(self.gradients))
        return flux, rest * np.sqrt(weights.most_diffusion * samples.cells.volumes)


def _resolved(weights: Weights) -> int:
    return mode_count(weights.samples.cells.dim, weights.samples.degree)


def _sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    short, long = sorted((first, second), key=lambda modes: modes.shape[1])
    return long + padded(short, long.shape[1])
