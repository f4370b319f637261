"""The heat capacity c on one mesh."""

from dataclasses import replace

import numpy as np

from adaptreg.common.mpi import collective_errors
from adaptreg.fem.data import DataEntry
from adaptreg.fem.projection import contract, positive_tensors
from adaptreg.fem.quadrature_fields import Functional, QuadratureFields
from adaptreg.fem.subdivision import Subdivision, subdivide
from adaptreg.mesh.simplex import degree_of, polynomials, quadrature
from adaptreg.problems.heat.broken_polynomial import BrokenPolynomial


class Capacity:
    """Products with c. The constructor and `load` are collective.

    Attributes:
        varies: Whether c, times the weight of the cells' map, varies within cells.
        modes: The modes of that product, for the mass matrix.
        largest: (n,), the largest value of that product on each cell.
        caveat: Why a feature of c may have been missed, or "".
    """

    def __init__(self, fields: QuadratureFields, entries: list[DataEntry]) -> None:
        self._fields, cells, degree = fields, fields.cells, 2 * fields.space.degree
        self.varies = bool(cells.mapping) or any(entry.field.degree != 0 for entry in entries)
        self.caveat = ""
        points = fields.rule.points if self.varies else quadrature(cells.dim, 0).points
        self._values = np.empty((cells.count, len(points)))
        self._subdivided: list[tuple[np.ndarray, Subdivision, np.ndarray]] = []
        for entry in entries:
            sample = entry.sampler(points)
            with collective_errors(cells.comm):
                self._values[entry.where] = positive_tensors(
                    entry.field, sample(entry.where), entry.where
                )[1]
            if (found := subdivide(entry, fields.degree, relative=True)) and found.is_used:
                values, rows = found.sample(entry), found.quadrature.subcells.rows
                with collective_errors(cells.comm):
                    positive_tensors(entry.field, values, entry.where[rows])
                self._subdivided.append((entry.where[found.quadrature.rows], found, values))
                self.caveat = self.caveat or found.caveat
        self.largest = self._values.max(axis=1)
        self._values *= fields.weights
        self.modes = fields.modes(self._values, degree) if self.varies else self._values
        for where, found, values in self._subdivided:
            subcells = found.quadrature
            self.largest[where] = subcells.max(values)
            values *= cells.weights(where[subcells.owners], subcells.points)
            self.modes[where] = subcells.project(values, degree)
        if cells.mapping:
            self.largest *= cells.mapping.weight_range[1]

    def times(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples of c w for the `modes` of w, and the root mean square of what they miss."""
        fields = self._fields
        if not self.varies:
            dropped = np.linalg.norm(modes[:, fields.num_modes :], axis=1)
            return self._values * fields.evaluate(modes), self.largest * dropped
        table = polynomials(degree_of(fields.cells.dim, modes.shape[1]), fields.rule.points)
        samples, tail = self._values * contract(table, modes), np.zeros(len(modes))
        for where, found, values in self._subdivided:
            subcells = found.quadrature
            exact = values * subcells.evaluate(modes[where])
            samples[where] = fields.evaluate(resolved := subcells.project(exact, fields.degree - 1))
            tail[where] = np.sqrt(subcells.mean((exact - subcells.evaluate(resolved)) ** 2))
            tail[where] += found.hidden * subcells.max(np.abs(exact))
        return samples, tail

    def load(self, modes: np.ndarray) -> np.ndarray:
        """∫ c w v for each basis function v. Collective."""
        fields = self._fields
        if not self.varies:
            return fields.space.load(self._values * modes)
        return fields.space.load(fields.modes(self.times(modes)[0], fields.space.degree))

    def subtracted(self, load: Functional, w: BrokenPolynomial) -> Functional:
        """The functional v ↦ load(v) − ∫ c w v. If c `varies`, w must have no tail."""
        samples, tail = self.times(w.values)
        tail = load.source_tail + tail + self.largest * w.value_tail
        caveat = load.caveat or self.caveat
        return replace(load, source=load.source - samples, source_tail=tail, caveat=caveat)

    def squares(self, w: BrokenPolynomial) -> np.ndarray:
        """A bound on ∫ c w² on each cell."""
        return self.largest * w.mean_squares() * self._fields.cells.volumes
