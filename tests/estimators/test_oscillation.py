"""The flux that carries a source's higher modes, against the least one."""

import numpy as np
import pytest

from adaptreg.estimators.oscillation import data_oscillation
from adaptreg.fem.expansions import Expansion, Loads
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.simplex import mode_count, polynomial_gradients, quadrature

import meshes


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [0, 1, 4])
def test_no_source_needs_a_larger_flux_than_is_allowed_for(dim, degree):
    cells, rule = cells_of(meshes.box(dim, 2, seed=degree)), quadrature(dim, 18)
    slopes = np.einsum("iqm,cij->cqmj", polynomial_gradients(10, rule.points), cells.inverses)
    stiffness = np.einsum("cqmj,cqnj,q->cmn", slopes, slopes, rule.weights, optimize=True)
    cut = mode_count(dim, degree) - 1
    squares, worst = np.linalg.eigh(np.linalg.inv(stiffness[:, 1:, 1:])[:, cut:, cut:])
    source = Expansion.zero(dim, cells.count, 10)
    source.modes[:, cut + 1 :] = worst[..., -1]
    sizes = data_oscillation(cells, degree, np.full(cells.count, 2.0), Loads.of_source(source))
    ratios = sizes / np.sqrt(squares[:, -1])
    assert 1 - 1e-9 <= ratios.min() <= ratios.max() <= 1.8
