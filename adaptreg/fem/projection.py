"""Project data onto polynomials on cells and sides, and bound what the projection misses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.jit import chunks
from adaptreg.common.mpi import collective_errors, global_any, global_max
from adaptreg.fem.coefficients import Field
from adaptreg.fem.data import DataEntry
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.simplex import (
    Rule,
    composite_quadrature,
    degree_of,
    mode_count,
    polynomials,
    quadrature,
    to_bernstein,
)

# Data are resolved this many degrees past the solution, and known polynomials up to the limit.
_EXTRA_DEGREES, _POLYNOMIAL_LIMIT = 3, 8
# A cell is sampled again, more finely, if its polynomial misses this share of the datum.
_UNRESOLVED = 1e-3
_DIVISIONS = (1, 512, 8, 3)


def cell_modes(field: Field, cells: np.ndarray, rule: Rule, degree: int) -> np.ndarray:
    """The modes (cells, modes, *shape) of a field, which must be finite. Collective."""
    sample, projector = field.sampler(rule.points), rule.projector(degree)
    modes = np.empty((len(cells), len(projector), *field.shape))
    with collective_errors(field.cells.comm):
        for chunk in chunks(len(cells)):
            modes[chunk] = contract(projector, sample(cells[chunk]))
        field.check_finite(modes, cells)
    return modes


def side_modes(field: Field, sides: np.ndarray, rule: Rule, degree: int) -> np.ndarray:
    """The modes (sides, modes) of a scalar field, which must be finite. Collective."""
    sample = field.side_sampler(rule.points)
    with collective_errors(field.cells.comm):
        values = sample(sides)
        field.check_finite(values, field.cells.split(sides)[0])
    return contract(rule.projector(degree), values)


def contract(matrix: np.ndarray, arrays: np.ndarray) -> np.ndarray:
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


@dataclass(frozen=True)
class Expansion:
    """A datum on each of some cells or sides.

    Attributes:
        dim: Their dimension.
        modes: (n, modes).
        rms: (n,), the root mean square of what the modes miss.
        peak: (n,), its largest sampled value.
    """

    dim: int
    modes: np.ndarray
    rms: np.ndarray
    peak: np.ndarray

    @classmethod
    def exact(cls, dim: int, modes: np.ndarray) -> "Expansion":
        """The polynomials with these `modes`."""
        return cls(dim, modes, *np.zeros((2, len(modes))))

    @property
    def degree(self) -> int:
        """The degree of the modes."""
        return degree_of(self.dim, self.modes.shape[1])

    def up_to(self, degree: int) -> np.ndarray:
        """The modes of the projection onto this degree."""
        return self.modes[:, : mode_count(self.dim, degree)]

    def remainder(self, degree: int, exponent: np.ndarray) -> np.ndarray:
        """A bound on (mean |f − Πf|^q)^(1/q), with Π onto `degree` and q = `exponent`."""
        cut = mode_count(self.dim, degree)
        dropped = self.modes[:, cut:]
        rms = np.hypot(self.rms, np.linalg.norm(dropped, axis=1))
        if np.all(exponent <= 2) or self.dim == 0:
            return rms
        # A polynomial lies between its least and its largest Bernstein coefficient.
        peak = self.peak + np.abs(dropped @ to_bernstein(self.dim, self.degree)[cut:]).max(axis=1)
        share = np.minimum(1.0, 2 / exponent)
        return rms**share * peak ** (1 - share)


def expand_sources(cells: Cells, entries: list[DataEntry], degree: int) -> Expansion:
    """The sum of the `entries` on all cells, resolved beyond `degree`. Collective."""
    return _expand(cells, entries, degree, cells.dim, cells.count, lambda where: where)


def expand_inflows(
    cells: Cells, entries: list[DataEntry], sides: np.ndarray, degree: int
) -> Expansion:
    """The sum of the `entries` on the sorted `sides`, which hold them all. Collective."""
    return _expand(
        cells,
        entries,
        degree,
        cells.dim - 1,
        len(sides),
        lambda where: np.searchsorted(sides, where),
    )


def _expand(
    cells: Cells,
    entries: list[DataEntry],
    degree: int,
    dim: int,
    count: int,
    rows_of: Callable[[np.ndarray], np.ndarray],
) -> Expansion:
    degrees = [_exact_degree(entry) for entry in entries]
    highest = max(
        (
            degree + _EXTRA_DEGREES if exact_degree is None else exact_degree
            for exact_degree in degrees
        ),
        default=0,
    )
    expansion = _zeros(dim, count, highest)
    for entry, exact_degree in zip(entries, degrees, strict=True):
        if exact_degree is None:
            part = _sample_adaptively(entry, dim, highest)
        else:
            part = _sample(entry, entry.where, quadrature(dim, 2 * exact_degree), exact_degree)
            part.rms[:] = part.peak[:] = 0.0
        rows = rows_of(entry.where)
        expansion.modes[rows, : part.modes.shape[1]] += part.modes
        expansion.rms[rows] += part.rms
        expansion.peak[rows] += part.peak
    return expansion


def _exact_degree(entry: DataEntry) -> int | None:
    degree = entry.field.degree
    return None if degree is None or degree > _POLYNOMIAL_LIMIT else degree


def _sample_adaptively(entry: DataEntry, dim: int, degree: int) -> Expansion:
    comm = entry.field.cells.comm
    part = _sample(entry, entry.where, _with_vertex_probes(quadrature(dim, 2 * degree + 2)), degree)
    sizes = np.linalg.norm(part.modes, axis=1)
    unresolved = part.peak > _UNRESOLVED * np.maximum(sizes, _UNRESOLVED * global_max(comm, sizes))
    if global_any(comm, unresolved):
        rule = _with_vertex_probes(composite_quadrature(dim, 2 * degree, _DIVISIONS[dim]))
        finer = _sample(entry, entry.where[unresolved], rule, degree)
        part.modes[unresolved], part.rms[unresolved] = finer.modes, finer.rms
        part.peak[unresolved] = finer.peak
    # What is left of a polynomial is round-off.
    exact = part.peak <= 1e-12 * sizes
    part.rms[exact] = part.peak[exact] = 0.0
    return part


def _sample(entry: DataEntry, where: np.ndarray, rule: Rule, degree: int) -> Expansion:
    field = entry.field
    sample = (field.side_sampler if entry.on_sides else field.sampler)(rule.points)
    projector, table = rule.projector(degree), polynomials(degree, rule.points)
    part = _zeros(rule.points.shape[1], len(where), degree)
    with collective_errors(field.cells.comm):
        for chunk in chunks(len(where), max(1, 2**17 // len(rule.weights))):
            values = sample(where[chunk])
            adjacent = field.cells.split(where[chunk])[0] if entry.on_sides else where[chunk]
            field.check_finite(values, adjacent)
            part.modes[chunk] = values @ projector.T
            missed = np.abs(values - part.modes[chunk] @ table.T)
            part.rms[chunk] = np.sqrt(missed**2 @ rule.weights)
            part.peak[chunk] = missed.max(axis=1)
    return part


def _zeros(dim: int, count: int, degree: int) -> Expansion:
    return Expansion.exact(dim, np.zeros((count, mode_count(dim, degree))))


@cache
def _with_vertex_probes(rule: Rule) -> Rule:
    """The rule with weightless points next to the vertices, which notice a clipped corner."""
    dim = rule.points.shape[1]
    probes = 0.99 * np.eye(dim + 1)[:, 1:] + 0.01 / (dim + 1)
    return Rule(np.vstack([rule.points, probes]), np.append(rule.weights, np.zeros(dim + 1)))
