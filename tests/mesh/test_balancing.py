"""Refinement that piles cells up on one rank is shared out again."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar
from adaptreg.mesh import refinement
from adaptreg.mesh.domain import cells_of

from duals import integral
from meshes import WORLD, box_arrays, build, with_faces


@pytest.mark.ranks
@pytest.mark.parametrize(("dim", "degree", "rtol"), [(2, 1, 0.03), (2, 3, 1e-3), (3, 1, 0.25)])
def test_parts_data_multigrid_and_restarts_survive(dim, degree, rtol, monkeypatch):
    points, cells = box_arrays(dim, 2)
    domain = with_faces(build(points, cells, owners=np.zeros(len(cells))))
    source = fem.Function(fem.functionspace(domain.mesh, ("P", 2)))
    source.interpolate(lambda x: 1 + 9 * x[0] * x[1])
    laws = {"left": ar.laws.Linear(1.0), "right": ar.laws.Linear(3.0)}
    problem = ar.Diffusion(
        domain, laws, source=source, dirichlet={"x0": 0, "y0": 0}, neumann={"x1": 1}
    )
    monkeypatch.setattr(refinement, "_MIN_IMBALANCE_CELLS", 10)
    result = ar.solve(problem, degree=degree, rtol=rtol, linear_solver="multigrid")
    fine, counts = result.domain, WORLD.allgather(cells_of(result.domain).count)
    assert result.converged
    assert max(counts) <= 1.15 * np.mean(counts) + 10
    assert max(row.linear_iterations for row in result.history) <= 8
    x, normal = ufl.SpatialCoordinate(fine.mesh), ufl.FacetNormal(fine.mesh)
    assert integral(x[0] * fine.dx("right")) == pytest.approx(0.375)
    assert integral(ufl.dot(result.flux, normal) * fine.ds("x1")) == pytest.approx(-1)
    assert integral(ufl.div(result.flux) * x[0] * fine.dx()) == pytest.approx(2)
    assert ar.estimate(problem, result.u).bound == pytest.approx(result.estimate.bound, rel=0.1)


def heat(domain):
    def source(x, t):
        return np.exp(-100 * ((x[0] - 0.3 - t) ** 2 + (x[1] - 0.5) ** 2))

    return ar.Heat(domain, source=source, initial=0.0, dirichlet=0.0), 0.08


def soil(domain):
    loam = ar.soils.VanGenuchten(0.078, 0.43, 3.6, 1.56, 0.25)
    return ar.Richards(domain, loam, initial=-1.0, rain={"y1": 0.2}), 0.3


@pytest.mark.two_ranks
@pytest.mark.parametrize("state", [heat, soil])
def test_a_front_on_one_rank_is_shared_out_and_ends_as_it_does_there(state, monkeypatch):
    points, cells = box_arrays(2, 4)
    problem, rtol = state(with_faces(build(points, cells, owners=np.zeros(len(cells)))))
    options = {"refine": "adaptive", "rtol": rtol, "dt": 0.01}
    monkeypatch.setattr(refinement, "_MIN_IMBALANCE_CELLS", np.inf)
    alone = ar.evolve(problem, 0.06, start=ar.evolve(problem, 0.03, **options), **options)
    monkeypatch.setattr(refinement, "_MIN_IMBALANCE_CELLS", 10)
    shared = ar.evolve(problem, 0.06, start=ar.evolve(problem, 0.03, **options), **options)
    counts = WORLD.allgather(cells_of(shared.domain).count)
    assert shared.converged
    assert 4 * len(cells) < sum(counts)
    assert max(counts) <= 1.15 * np.mean(counts) + 10
    assert shared.estimate.bound == pytest.approx(alone.estimate.bound, rel=0.05)
    means = [integral(result.u * result.domain.dx()) for result in (shared, alone)]
    assert means[0] == pytest.approx(means[1], rel=0.01)
    assert shared.balance is None or abs(shared.balance.error) < 1e-12
