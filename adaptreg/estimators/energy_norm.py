"""The energy norm |||v|||² = ∫ L v² + ∇v·A∇v of a linear reaction–diffusion operator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from adaptreg.fem.dirichlet import DirichletLifting
from adaptreg.fem.quadrature_fields import QuadratureFields, apply_tensors, dot


@dataclass(frozen=True, eq=False)
class EnergyNorm:
    """The norm, by its coefficients at quadrature points.

    Attributes:
        fields: The space and its quadrature.
        diffusion: (n, q or 1, dim, dim), A, which is symmetric and positive definite.
        reaction: (n, q), L, which is not negative, or None for 0.
    """

    fields: QuadratureFields
    diffusion: np.ndarray
    reaction: np.ndarray | None = None

    @cached_property
    def inverses(self) -> np.ndarray:
        """A⁻¹."""
        return np.linalg.inv(self.diffusion)

    @cached_property
    def means(self) -> np.ndarray:
        """(n, dim, dim), the mean of A."""
        if self.diffusion.shape[1] == 1:
            return self.diffusion[:, 0]
        return self.fields.modes(self.diffusion, 0)[:, 0]

    @cached_property
    def min_diffusion(self) -> np.ndarray:
        """(n,), a lower bound on the eigenvalues of A, by Gershgorin's theorem for A⁻¹."""
        return 1 / np.abs(self.inverses).sum(axis=3).max(axis=(1, 2))

    @cached_property
    def max_diffusion(self) -> np.ndarray:
        """(n,), an upper bound on them."""
        return np.abs(self.diffusion).sum(axis=3).max(axis=(1, 2))

    @cached_property
    def min_reaction(self) -> np.ndarray:
        """(n,), the least L."""
        return np.zeros(len(self.diffusion)) if self.reaction is None else self.reaction.min(axis=1)

    def apply(self, dof_values: np.ndarray) -> tuple[np.ndarray | float, np.ndarray]:
        """L v and A∇v, for a function v in the space."""
        flux = apply_tensors(self.diffusion, self.fields.gradients(dof_values))
        source = 0.0 if self.reaction is None else self.reaction * self.fields.values(dof_values)
        return source, flux

    def squares(self, dof_values: np.ndarray) -> np.ndarray:
        """(n,), |||v|||² on each cell."""
        gradient = self.fields.gradients(dof_values)
        density = dot(gradient, apply_tensors(self.diffusion, gradient))
        if self.reaction is not None:
            density += self.reaction * self.fields.values(dof_values) ** 2
        return self.fields.integrals(density)

    def lifting_squares(self, lifting: DirichletLifting, first_mode: int = 0) -> np.ndarray:
        """(n,), a bound on |||w|||² on each cell, for the modes of w and ∇w from `first_mode`."""
        where, squares = lifting.where, np.zeros(self.fields.cells.count)
        values, gradients = lifting.values[:, first_mode:], lifting.gradients[:, first_mode:]
        squares[where] = self.max_diffusion[where] * (gradients**2).sum(axis=(1, 2))
        if self.reaction is not None:
            squares[where] += self.reaction[where].max(axis=1) * (values**2).sum(axis=1)
        return squares * self.fields.cells.volumes

    def flux_squares(self, flux: np.ndarray, where: np.ndarray | slice = slice(None)) -> np.ndarray:
        """‖A^-½ flux‖² on each of the cells `where`."""
        return self.fields.integrals(dot(flux, apply_tensors(self.inverses[where], flux)), where)

    def source_squares(self, source: np.ndarray, where: np.ndarray) -> np.ndarray:
        """‖L^-½ source‖² on each of the cells `where`, on which L is positive."""
        assert self.reaction is not None
        return self.fields.integrals(source**2 / self.reaction[where], where)

    def equals(self, other: "EnergyNorm") -> bool:
        """Whether both are the same on this rank."""
        same = np.array_equal(np.asarray(self.reaction), np.asarray(other.reaction))
        return same and np.array_equal(self.diffusion, other.diffusion)
