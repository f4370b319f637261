"""Two meshes that were cut from one in different ways."""

import numpy as np
import pytest

from adaptreg.common.mpi import global_sum
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.refinement import refine
from adaptreg.mesh.simplex import quadrature
from adaptreg.mesh.supermesh import Supermesh

from meshes import WORLD, box


def cut(domain, centre):
    for _ in range(2):
        distances = np.linalg.norm(cells_of(domain).midpoints()[:, :1] - centre, axis=1)
        domain = refine(domain, np.flatnonzero(distances < 0.3), balance=True).domain
    return cells_of(domain)


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_projection_keeps_polynomials_and_splits_other_fields_by_pythagoras(dim, monkeypatch):
    # The two meshes then have their cells on different ranks.
    monkeypatch.setattr("adaptreg.mesh.refinement._MIN_IMBALANCE_CELLS", 0)
    root, rule = box(dim, 2, 3), quadrature(dim, 4)
    old, new = cut(root, 0.2), cut(root, 0.7)
    supermesh = Supermesh(old, new)
    first, second = (
        (cells.push_forward(rule.points, np.arange(cells.count)).sum(axis=0) ** 2)
        @ rule.projector(2).T
        for cells in (old, new)
    )
    assert supermesh.project(first, 2)[0] == pytest.approx(second, abs=1e-10)
    rough = np.random.default_rng(0).normal(size=first.shape)
    modes, rest = supermesh.project(rough, 1)
    assert global_sum(WORLD, modes[:, 0] * new.volumes) == pytest.approx(
        global_sum(WORLD, rough[:, 0] * old.volumes)
    )
    squares = ((modes**2).sum(axis=1) + rest**2) * new.volumes
    assert global_sum(WORLD, squares) == pytest.approx(
        global_sum(WORLD, (rough**2).sum(axis=1) * old.volumes)
    )
