"""Checksums of fields on a mesh that do not depend on its partition. Saved runs hold them."""

from math import prod

import numpy as np

from adaptreg.common.mpi import global_min_max, global_sum, global_sums
from adaptreg.mesh.geometry import Cells

VERSION = 2
"""Version 1 sees only one moment of a field, and takes its mirror image for the field itself."""


class Checksums:
    """The checksums of this `version` on some `cells`. All methods are collective."""

    def __init__(self, cells: Cells, version: int = VERSION) -> None:
        self._cells, self._version = cells, version
        along = cells.midpoints() @ [1, 0.618, 0.382]
        if version == 1:
            self._weights = cells.volumes * np.abs(along)
        else:
            # Neither a polynomial nor symmetric, so that moving or spreading a load changes a sum.
            low, high = global_min_max(cells.comm, along)
            self._weights = cells.volumes * np.exp(np.sin(7 * (along - low) / (high - low or 1.0)))
        self._total = global_sum(cells.comm, self._weights)

    def __call__(self, values: np.ndarray) -> list[float]:
        """Those of numbers (n,), of rows (n, k) in any order, or of tensors (n, dim, dim)."""
        rows = values.reshape(len(self._weights), prod(values.shape[1:]))
        if self._version > 1 and values.ndim == 3:
            rows = rows * np.sqrt(1 + np.arange(rows.shape[1]))
        parts = np.maximum(rows, 0), np.maximum(-rows, 0), rows**2
        local = [sum((self._weights @ part).tolist()) for part in parts]
        above, below, square = global_sums(self._cells.comm, local)
        # The third tells a narrow peak from a wider one, however small both are.
        sums = [above, below, square**0.5 * self._total**0.5]
        return sums if self._version > 1 else sums[:2]

    def of_sides(self, sides: np.ndarray) -> list[float]:
        """Those of a set of sides."""
        cells = self._cells
        marks = np.zeros((cells.count, cells.dim + 1))
        marks.flat[sides] = 1 + np.abs(cells.side_midpoints(sides) @ [0.382, 1, 0.618])
        return self(marks)
