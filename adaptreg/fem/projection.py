"""Project data onto polynomials on cells and sides, and sample conductivities as tensors."""

from collections.abc import Callable

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.coefficients import Field
from adaptreg.fem.corner_jumps import corner_sampler
from adaptreg.fem.data import DataEntry
from adaptreg.fem.misfits import largest_misfits
from adaptreg.fem.subdivision import subcell_rule, subdivide
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.simplex import (
    Rule,
    barycentric,
)

type Tensors = tuple[np.ndarray, np.ndarray]
"""Matrices (cells, q, dim, dim), and their least eigenvalues (cells, q)."""


def project(
    entry: DataEntry, rule: Rule, degree: int, *, search: bool = False, density: bool = False
) -> np.ndarray:
    """The modes (where, modes, *shape) of an entry, which must be finite. Collective.

    With `search`, cells are subdivided where the `rule` would miss a feature. With `density`, a
    scalar entry is multiplied by the weight of the geometry's map.
    """
    field, misfits, is_weighted = entry.field, None, density and bool(entry.field.cells.mapping)
    if search and field.is_black_box and entry.dim:
        # One set of samples serves the projection and the search.
        rule, sample = corner_sampler(entry, subcell_rule(entry.dim, degree + 2), degree + 2)
        misfits = np.empty(len(entry.where))
    else:
        sample = entry.sampler(rule.points)
    projector = rule.projector(degree)
    modes = np.empty((len(entry.where), len(projector), *field.shape))
    with collective_errors(field.cells.comm):
        for chunk in chunks(len(modes)):
            values = sample(entry.where[chunk])
            if misfits is not None:
                misfits[chunk] = largest_misfits(values, rule, degree + 2)
            if is_weighted:
                values = values * entry.weights(chunk, barycentric(rule.points))
            modes[chunk] = contract(projector, values)
        field.check_finite(modes, entry.cell_indices)
    if search and (found := subdivide(entry, degree + 2, misfits=misfits)):
        subcells, values = found.quadrature, found.sample(entry)
        if is_weighted:
            values = values * entry.weights(subcells.subcells.rows, subcells.points)
        modes[subcells.rows] = subcells.project(values, degree)
    return modes


def project_sum(
    entries: list[DataEntry],
    shape: tuple[int, int],
    choose: Callable[[Field], tuple[Rule, int]],
    sides: np.ndarray | None = None,
    *,
    density: bool = False,
) -> np.ndarray:
    """The modes, of this `shape`, of the sum of scalar `entries` on all cells or on sorted `sides`.

    `choose` gives the quadrature and the degree for each field. Collective.
    """
    total = np.zeros(shape)
    for entry in entries:
        modes = project(entry, *choose(entry.field), density=density)
        total[entry.rows_among(sides), : modes.shape[1]] += modes
    return total


def contract(matrix: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Multiply the second axis of `arrays` (n, k, ...) by `matrix` (m, k)."""
    width = int(np.prod(arrays.shape[2:]))
    flat = arrays.reshape(len(arrays), arrays.shape[1] * width)
    with np.errstate(invalid="ignore", over="ignore"):
        # The Kronecker product, without the overhead of np.kron.
        wide = matrix.T[:, None, :, None] * np.eye(width)[:, None]
        product = flat @ wide.reshape(flat.shape[1], len(matrix) * width)
    return product.reshape(len(arrays), len(matrix), *arrays.shape[2:])


def positive_tensors(field: Field, values: np.ndarray, cells: np.ndarray) -> Tensors:
    """A field's `values` (cells, q, ...) as tensors, which must be positive definite."""
    field.check_finite(values, cells)
    dim = field.cells.dim
    if field.shape:
        skew = np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3))
        least = np.linalg.eigvalsh(values)[..., 0]
        wrong = (least <= 0) | (skew > 1e-10 * np.abs(values).max(axis=(2, 3)))
    else:
        least, wrong, values = values, values <= 0, values[..., None, None] * np.eye(dim)
    if wrong.any():
        place = describe_point(field.cells.midpoints()[cells[np.argwhere(wrong)[0, 0]], :dim])
        wanted = "symmetric and positive definite" if field.shape else "positive"
        raise InputError(f"{field.name} must be {wanted}, but is not near {place}.")
    return values, least


def mean_tensors(entry: DataEntry, rule: Rule) -> Tensors:
    """The `positive_tensors` of a conductivity's mean on each cell, so with q = 1. Collective."""
    means = project(entry, rule, 0)
    with collective_errors(entry.field.cells.comm):
        return positive_tensors(entry.field, means, entry.where)


def tensor_sampler(field: Field, points: np.ndarray) -> Callable[[np.ndarray], Tensors]:
    """Like `Field.sampler`, for the `positive_tensors` of a conductivity."""
    sample = field.sampler(points)
    return lambda cells: positive_tensors(field, sample(cells), cells)
