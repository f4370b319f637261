"""Cellwise fields of higher degree that carry the data which a flux leaves out."""

import numpy as np

from adaptreg.domain.cells import Cells
from adaptreg.domain.loads import Expansion
from adaptreg.domain.simplex import mode_count, padded
from adaptreg.equilibration.reference import reference


def enrichment(
    cells: Cells,
    where: np.ndarray,
    degree: int,
    source: Expansion,
    sides: np.ndarray,
    inflow: Expansion,
) -> np.ndarray:
    """The modes of fields on the sorted cells `where` that carry the data above `degree`.

    Each has those modes of the `source` as its divergence, and those of the `inflow` on the
    `sides`. No other flux crosses the cell's boundary, so they can be added cell by cell.
    """
    dim, higher = cells.dim, max(source.degree, inflow.degree, degree)
    tables = reference(dim, higher)
    wanted = padded(source.modes[where], mode_count(dim, higher)) * cells.volumes[where, None]
    wanted[:, : mode_count(dim, degree)] = 0.0
    moments = np.zeros((len(where), dim + 1, tables.sizes.per_facet))
    owners, places = cells.split(sides)
    here = np.isin(owners, where)
    given = padded(inflow.modes[here], tables.sizes.per_facet) * cells.areas(sides[here])[:, None]
    moments[np.searchsorted(where, owners[here]), places[here]] = -given
    moments[:, :, : mode_count(dim - 1, degree)] = 0.0
    coefficients = np.hstack([moments.reshape(len(where), tables.sizes.facets), wanted[:, 1:]])
    pulled = np.tensordot(coefficients, tables.basis[tables.sizes.bubbles :], 1)
    return pulled @ cells.jacobians[where].transpose(0, 2, 1) / cells.volumes[where, None, None]
