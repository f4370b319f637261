"""What a function misses of the Dirichlet values between its nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.spaces import Lagrange, gradients, nodal_modes
from adaptreg.mesh.simplex import degree_of, mode_count


@dataclass(frozen=True)
class Lifting:
    """A continuous function w that is zero but on the cells `where`, where it has these modes."""

    where: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(
        cls,
        dirichlet: DirichletBoundary,
        space: Lagrange,
        nodal: np.ndarray,
        transform: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> "Lifting":
        """The w that gives a function the Dirichlet values, or their `transform`. Collective.

        The function has the values `nodal` (n, nodes) on each cell.
        """
        where = dirichlet.touching
        nodal = dirichlet.mismatch(space.degree, nodal[where], transform=transform)
        return cls(
            where,
            nodal_modes(space.cells.dim, nodal),
            gradients(nodal, space.cells.inverses[where]),
        )

    @property
    def degree(self) -> int:
        """The degree of its values."""
        return degree_of(self.gradients.shape[2], self.values.shape[1])

    def above_degree(self, degree: int) -> "Lifting":
        """What is left without the modes up to a `degree`."""
        first = mode_count(self.gradients.shape[2], degree)
        return Lifting(self.where, self.values[:, first:], self.gradients[:, first:])

    def squares(self, energy: EnergyNorm) -> np.ndarray:
        """(n,), a bound on |||w|||² on each cell."""
        where, volumes = self.where, energy.fields.cells.volumes
        squares = np.zeros(len(volumes))
        squares[where] = energy.max_diffusion[where] * (self.gradients**2).sum(axis=(1, 2))
        if energy.reaction is not None:
            squares[where] += energy.reaction[where].max(axis=1) * (self.values**2).sum(axis=1)
        return squares * volumes
