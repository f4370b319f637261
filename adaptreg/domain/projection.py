"""Project fields onto polynomials, cell by cell or side by side."""

import numpy as np

from adaptreg.compiled import chunks
from adaptreg.domain.cells import describe_point
from adaptreg.domain.fields import Field
from adaptreg.domain.simplex import Rule
from adaptreg.errors import InputError
from adaptreg.parallel import together


def cell_modes(field: Field, cells: np.ndarray, rule: Rule, degree: int) -> np.ndarray:
    """The modes (cells, modes, *shape) of a field, which must be finite. Collective."""
    sample, projector = field.sampler(rule.points), rule.projector(degree)
    modes = np.empty((len(cells), len(projector), *field.shape))
    with together(field.cells.comm):
        for chunk in chunks(len(cells)):
            modes[chunk] = apply(projector, sample(cells[chunk]))
        field.check_finite(modes, cells)
    return modes


def side_modes(field: Field, sides: np.ndarray, rule: Rule, degree: int) -> np.ndarray:
    """The modes (sides, modes) of a scalar field, which must be finite. Collective."""
    sample = field.side_sampler(rule.points)
    with together(field.cells.comm):
        values = sample(sides)
        field.check_finite(values, field.cells.split(sides)[0])
    return apply(rule.projector(degree), values)


def apply(matrix: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Multiply the second axis of `arrays` (n, k, ...) by `matrix` (m, k)."""
    width = int(np.prod(arrays.shape[2:]))
    flat = arrays.reshape(len(arrays), arrays.shape[1] * width)
    with np.errstate(invalid="ignore", over="ignore"):
        # The Kronecker product, without the overhead of np.kron.
        wide = matrix.T[:, None, :, None] * np.eye(width)[:, None]
        product = flat @ wide.reshape(flat.shape[1], len(matrix) * width)
    return product.reshape(len(arrays), len(matrix), *arrays.shape[2:])


def positive_tensors(
    field: Field, values: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A field's `values` (cells, q, ...) as checked tensors, and their least eigenvalues."""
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
