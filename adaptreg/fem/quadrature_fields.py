"""Fields by their values at the quadrature points of each cell, as arrays (n, q, ...)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from adaptreg.common.jit import kernel_array, map_rows
from adaptreg.common.mpi import collective_errors
from adaptreg.fem.data import DataEntry
from adaptreg.fem.expansions import Expansion, Loads, with_inflow
from adaptreg.fem.projection import contract, tensor_sampler
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.mapping import PointMap
from adaptreg.mesh.simplex import (
    barycentric,
    mode_count,
    polynomials,
    quadrature,
)
from adaptreg.mesh.small_matrices import transformed

# By dimension, how many degrees past the solution's the points resolve.
_EXTRA_DEGREES = (0, 6, 3, 2)


@dataclass(frozen=True)
class Functional:
    """v ↦ ∫ source v − ∫ flux·∇v + ∫ inflow v, by its values at quadrature points.

    A *tail* is the part of the source or the flux that these values do not resolve. It must
    be orthogonal on each cell to the polynomials of the space's degree.

    Attributes:
        source: (n, q).
        flux: (n, q, dim).
        sides: The distinct sides that have an inflow.
        inflow: The inflow there.
        source_tail: (n,), the root mean square of the source's tail.
        flux_tail: (n,), the norm ‖A^-½ ·‖ of the flux's tail, with the A of the energy norm.
        caveat: Why a feature of the data may have been missed, or "".
    """

    source: np.ndarray
    flux: np.ndarray
    sides: np.ndarray
    inflow: Expansion
    source_tail: np.ndarray
    flux_tail: np.ndarray
    caveat: str = ""

    def minus(self, source: np.ndarray | float, flux: np.ndarray | float) -> "Functional":
        """This functional minus v ↦ ∫ source v + ∫ flux·∇v."""
        return replace(self, source=self.source - source, flux=self.flux + flux)

    def minus_outflow(self, sides: np.ndarray, outflow: Expansion) -> "Functional":
        """This functional minus v ↦ ∫ outflow v, on distinct `sides`."""
        given, loads = self.inflow, (self.source, self.sides, self.inflow.modes)
        _, both, modes = with_inflow(loads, sides, -outflow.modes)
        tails = np.zeros((2, len(both)))
        for some, part in ((self.sides, given), (sides, outflow)):
            tails[:, np.searchsorted(both, some)] += part.rms, part.peak
        inflow = Expansion(given.dim, modes, tails[0], tails[1])
        return replace(self, sides=both, inflow=inflow, caveat=self.caveat or outflow.caveat)


class QuadratureFields:
    """One quadrature on the cells of a Lagrange space.

    Attributes:
        degree: The samples determine polynomials up to this degree, which have `num_modes` modes.
    """

    def __init__(self, space: Lagrange) -> None:
        self.space, self.cells = space, space.cells
        self.degree = space.degree + _EXTRA_DEGREES[space.cells.dim]
        self.rule = quadrature(space.cells.dim, 2 * self.degree)
        self.shape = (space.cells.count, len(self.rule.weights))
        self._table = polynomials(self.degree, self.rule.points)
        self.num_modes = self._table.shape[1]

    @cached_property
    def point_map(self) -> PointMap | None:
        """The geometry's map at the points, or None if it is the identity."""
        mapping, hats = self.cells.mapping, barycentric(self.rule.points)
        return mapping.at(np.arange(self.cells.count), hats) if mapping else None

    @property
    def weights(self) -> np.ndarray:
        """(n, q or 1), the weight of the geometry's map at the points."""
        at = self.point_map
        return np.broadcast_to(1.0, (self.cells.count, 1)) if at is None else at.weights

    def evaluate(self, modes: np.ndarray) -> np.ndarray:
        """The samples of a field with these `modes`, as far as they are resolved."""
        return contract(self._table[:, : modes.shape[1]], modes[:, : self.num_modes])

    def modes(self, samples: np.ndarray, degree: int) -> np.ndarray:
        """The modes of the projection onto a `degree`."""
        if degree > self.degree:
            return contract(self.rule.projector(degree), samples)
        table = self._table[:, : mode_count(self.cells.dim, degree)]
        return contract(table.T * self.rule.weights, samples)

    def values(self, dof_values: np.ndarray) -> np.ndarray:
        """The samples of a function in the space."""
        return self.evaluate(self.space.modes(dof_values))

    def gradients(self, dof_values: np.ndarray) -> np.ndarray:
        """The samples of the gradient of a function in the space."""
        return self.evaluate(self.space.gradients(dof_values))

    def integrals(self, samples: np.ndarray, where: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The integral over each of the cells `where`."""
        return samples @ self.rule.weights * self.cells.volumes[where]

    def load(self, functional: Functional) -> np.ndarray:
        """The functional's value for each basis function. Collective."""
        space = self.space
        load = space.load(self.modes(functional.source, space.degree))
        load -= space.flux_load(self.modes(functional.flux, space.degree - 1))
        return load + space.side_load(functional.sides, functional.inflow.up_to(space.degree))

    def functional(self, loads: Loads) -> Functional:
        """The functional of a source and an inflow."""
        (source, sides, inflow), flux = loads, np.broadcast_to(0.0, (*self.shape, self.cells.dim))
        tails = source.tail_norm(self.degree, np.array(2.0)), np.zeros(self.cells.count)
        return Functional(self.evaluate(source.modes), flux, sides, inflow, *tails, loads.caveat)

    def source_functional(self, source: Expansion | None = None) -> Functional:
        """The functional of a `source` alone, by default of 0."""
        cells = self.cells
        source = source or Expansion.zero(cells.dim, cells.count)
        return self.functional(Loads.of_source(source))

    def conductivity(self, entries: list[DataEntry]) -> np.ndarray:
        """Positive tensors (n, q, dim, dim), with q = 1 if they are constant. Collective."""
        constant = all(entry.field.degree == 0 for entry in entries)
        points = quadrature(self.cells.dim, 0).points if constant else self.rule.points
        tensors = np.zeros((self.cells.count, len(points), self.cells.dim, self.cells.dim))
        for entry in entries:
            sample = tensor_sampler(entry.field, points)
            with collective_errors(self.cells.comm):
                tensors[entry.where] = sample(entry.where)[0]
        return tensors


def apply_tensors(tensors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The products of `tensors` (n, q or 1, dim, dim) and `vectors` (n, q, dim)."""
    dim = vectors.shape[2]
    if len(tensors) and tensors.strides[0] == 0 and tensors.shape[1] == 1:
        return (vectors.reshape(-1, dim) @ tensors[0, 0].T).reshape(vectors.shape)
    if tensors.shape[1] == 1:
        tensors, rows = tensors[:, 0], vectors
    else:
        tensors, rows = tensors.reshape(-1, *tensors.shape[2:]), vectors.reshape(-1, 1, dim)
    products = map_rows(
        lambda v, t: transformed(kernel_array(v), kernel_array(t), True), rows, tensors
    )
    return products.reshape(vectors.shape)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The scalar products of two sampled vector fields."""
    return np.einsum("cqi,cqi->cq", first, second)
