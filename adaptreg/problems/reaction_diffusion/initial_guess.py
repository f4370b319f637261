"""The function from which the iteration on one mesh starts."""

import numpy as np

from adaptreg.common.mpi import global_min_max, global_sum
from adaptreg.estimators.dual_norm import DualNorm
from adaptreg.estimators.energy_norm import EnergyNorm
from adaptreg.fem.quadrature_fields import QuadratureFields


def with_dirichlet_values(
    guess: np.ndarray | None,
    dirichlet: tuple[np.ndarray, np.ndarray],
    fields: QuadratureFields,
    dual: DualNorm,
) -> np.ndarray:
    """The `guess` with the `dirichlet` values at their dofs, or else their harmonic extension.

    That is found with the solver of `dual`, whose norm it replaces. Collective.
    """
    (fixed, boundary), cells = dirichlet, fields.cells
    values = np.zeros(fields.space.num_local) if guess is None else guess.copy()
    bottom, top = global_min_max(cells.comm, boundary)
    if guess is None and top >= bottom:
        values[:] = (top + bottom) / 2
    values[fixed] = boundary
    if guess is None and top > bottom:
        dim, volume = cells.dim, global_sum(cells.comm, cells.volumes)
        identity = np.broadcast_to(np.eye(dim), (cells.count, 1, dim, dim))
        dual.set(EnergyNorm(fields, identity, np.full(fields.shape, 1e-9 / volume ** (2 / dim))))
        values += dual.riesz(fields.source_functional().minus(0.0, fields.gradients(values)))
    return values
