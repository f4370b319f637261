from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.refinement import mark_bulk, refine

import meshes
import oracles

pytestmark = pytest.mark.ranks


def near_the_origin(domain):
    """Cells that only some ranks have."""
    return np.flatnonzero(np.linalg.norm(cells_of(domain).midpoints(), axis=1) < 0.6)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("adaptive", [True, False])
def test_refinement_keeps_parts_and_functions_exactly(dim, adaptive):
    domain = meshes.box(dim, 2, seed=dim, ghosted=True)
    u = fem.Function(fem.functionspace(domain.mesh, ("P", 3)))
    u.interpolate(lambda x: np.sin(7 * x.sum(axis=0)))

    def integrals(domain, u):
        return [
            oracles.assembled(u**2 * part)
            for part in (domain.dx("left"), domain.ds("x0"), domain.ds())
        ]

    before = integrals(domain, u)
    for _ in range(2):
        transfer = refine(domain, near_the_origin(domain) if adaptive else None)
        assert len(
            MPI.COMM_WORLD.allreduce(transfer.parent_cells.parents.tolist())
        ) > MPI.COMM_WORLD.allreduce(cells_of(domain).count)
        domain, u = transfer.domain, transfer.function(u)
    assert integrals(domain, u) == pytest.approx(before, rel=1e-12)


def test_expressions_of_vector_functions_and_constants_are_carried_over():
    domain = meshes.box(2, 2, seed=0)
    field = fem.Function(fem.functionspace(domain.mesh, ("RT", 2)))
    field.interpolate(lambda x: np.sin(5 * x[:2]))
    expression = fem.Constant(domain.mesh, 3.0) * ufl.dot(field, ufl.SpatialCoordinate(domain.mesh))
    carried = refine(domain, near_the_origin(domain)).expression(expression)
    assert oracles.norm(carried) == pytest.approx(oracles.norm(expression), rel=1e-12)


@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.99])
def test_marking_takes_the_fewest_cells_over_all_ranks(fraction):
    comm, squares = MPI.COMM_WORLD, np.random.default_rng(0).lognormal(0, 3, 500)
    ordered = np.sort(squares)[::-1]
    expected = ordered[: np.searchsorted(np.cumsum(ordered), fraction * ordered.sum()) + 1]
    # Sorted, so that the last ranks mark nothing.
    local = np.array_split(ordered, comm.size)[comm.rank]
    assert comm.allreduce(local[mark_bulk(comm, local, fraction)].tolist()) == expected.tolist()
