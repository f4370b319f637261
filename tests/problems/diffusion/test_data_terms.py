"""Problems in which the data alone make the error, so that a missing term would show."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

import meshes
import oracles

pytestmark = pytest.mark.ranks
LAWS = [ar.laws.Linear(), ar.laws.Kink(1e3, 2), ar.laws.Power(2)]


def harmonic(x):
    """Zero at all nodes of a 4 × 4 grid, and on every side of the square but the top."""
    return ufl.sin(8 * np.pi * x[0]) * ufl.sinh(8 * np.pi * x[1]) / np.sinh(8 * np.pi)


def error(result, exact):
    miss = ufl.grad(result.u - exact(ufl.SpatialCoordinate(result.domain.mesh)))
    return oracles.norm(miss, ufl.dx(degree=30))


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_dirichlet_values_that_the_mesh_misses_are_counted(law):
    result = ar.solve(ar.Diffusion(meshes.box(2, 4), law, dirichlet=harmonic), refine=None)
    assert result.estimate.gap < 1e-6
    # With no gap at all, the term for general laws is twice that for linear ones.
    effectivity = 2 if law is LAWS[0] else 4
    assert 1 <= result.estimate.bound / error(result, harmonic) <= effectivity


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_an_inflow_that_the_mesh_misses_is_counted(law):
    def exact(x):
        return ufl.cos(16 * np.pi * x[0]) * ufl.exp(16 * np.pi * (x[1] - 1))

    inflow = {"y1": lambda x: 16 * np.pi * exact(x)}
    result = ar.solve(
        ar.Diffusion(meshes.box(2, 2), law, dirichlet={"y0": 0}, neumann=inflow), refine=None
    )
    assert result.estimate.gap < error(result, exact) <= result.estimate.bound


@pytest.mark.parametrize("law", LAWS, ids=str)
def test_a_source_that_the_mesh_misses_is_counted(law):
    def exact(x):
        return ufl.cos(16 * np.pi * x[0]) - 1

    problem = ar.Diffusion(
        meshes.box(2, 2), law, source=lambda x: -exact(x).dx(0).dx(0), dirichlet={"x0": 0}
    )
    result = ar.solve(problem, refine=None)
    assert result.estimate.gap < error(result, exact) <= result.estimate.bound


def test_refinement_reduces_the_data_terms():
    result = ar.solve(
        ar.Diffusion(meshes.box(2, 4), LAWS[0], dirichlet=harmonic), degree=2, rtol=0.02
    )
    assert error(result, harmonic) <= result.estimate.bound <= 1.2 * error(result, harmonic)
    indicators = result.estimate.indicators
    squares = oracles.assembled(indicators**2 / ufl.CellVolume(result.domain.mesh) * ufl.dx)
    assert squares == pytest.approx(result.estimate.bound**2)


@pytest.mark.parametrize(
    "dirichlet",
    [
        {"x0": 0, "y0": 1},
        {"y0": lambda x: np.where(x[0] < 0.37, 0, 1)},
        {"y0": lambda x: np.sin(x[0]) + 1e-3 * (x[0] > 0.4)},
        {"y0": lambda x: np.sign(x[0] - 0.125)},
    ],
    ids=["corner", "edge", "small", "through a sample"],
)
def test_values_that_jump_are_solved_without_a_guarantee(dirichlet):
    result = ar.solve(ar.Diffusion(meshes.box(2, 4), LAWS[0], dirichlet=dirichlet), rtol=0.05)
    assert result.converged
    assert not result.estimate.guaranteed
    assert "Not guaranteed, because the Dirichlet values jump" in repr(result)


@pytest.mark.parametrize("law", LAWS[:2], ids=str)
@pytest.mark.parametrize("place", [0.0, 0.37, 0.5])
@pytest.mark.slow_on_ranks
def test_the_solution_beside_a_jump_is_the_angle_around_it(law, place):
    def angle(x):
        return np.arctan2(np.fabs(x[1]), x[0] - place) / 1e3

    result = ar.solve(ar.Diffusion(meshes.box(2, 4), law, dirichlet=angle), rtol=0.03)
    x, u = meshes.nodal(result.u)
    distances, errors = np.hypot(x[:, 0] - place, x[:, 1]), 1e3 * np.abs(u - angle(x.T))
    assert "jump" in result.estimate.caveat
    assert errors[distances > 0.05].max() < 0.03
    assert errors[distances > 0.25].max() < 0.006


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("values", "jumps"),
    [
        ({"block": 1, "end": 0}, False),
        ({"block": 1, "floor": 0}, True),
        ({"floor": 0, "block": 1}, True),
        ({"block": 1, "floor": lambda x: np.minimum(2 - 2 * x[0], 1)}, False),
        ({"floor": lambda x: 1 - x[0], "block": 1}, True),
    ],
)
def test_an_electrode_jumps_only_where_it_touches_another_value(dim, values, jumps):
    domain = ar.Domain(
        meshes.box(dim, 2).mesh,
        regions={"block": lambda x: x[0] < 0.5},
        boundaries={"end": lambda x: x[0] > 0.99, "floor": lambda x: x[1] < 0.01},
    )
    result = ar.solve(ar.Diffusion(domain, LAWS[0], dirichlet=values), refine=None)
    assert result.estimate.guaranteed is not jumps
    assert ("Dirichlet values jump" in repr(result)) is jumps


def test_values_with_a_kink_or_a_root_are_no_jump():
    values = {"y0": lambda x: np.maximum(x[0] - 0.249, 0), "y1": lambda x: np.sqrt(x[0])}
    assert ar.solve(
        ar.Diffusion(meshes.box(2, 4), LAWS[0], dirichlet=values), refine=None
    ).estimate.guaranteed


@pytest.mark.parametrize("law", LAWS[:2], ids=str)
def test_each_floating_piece_gets_mean_zero(law):
    pieces = {"first": lambda x: x[0] < 1.5, "second": lambda x: x[0] > 1.5}
    domain = ar.Domain(meshes.build(*meshes.two_boxes(2, 3, [2, 0])), regions=pieces)

    def exact(x):
        return ufl.cos(np.pi * x[0])

    result = ar.solve(ar.Diffusion(domain, law, source=lambda x: np.pi**2 * exact(x)), rtol=0.05)
    assert error(result, exact) <= result.estimate.bound <= 1.5 * error(result, exact)
    for piece in pieces:
        assert abs(oracles.assembled(result.u * result.domain.dx(piece))) < 1e-13


def test_incompatible_data_get_their_imbalance():
    domain = ar.Domain(
        meshes.build(*meshes.two_boxes(2, 2, [2, 0])), boundaries={"left": lambda x: x[0] < 1e-9}
    )
    with pytest.raises(ar.InputError, match=r"piece of the mesh around \(2.*imbalance is 0.5 "):
        ar.solve(ar.Diffusion(domain, LAWS[0], source=2.5, dirichlet={"left": 0}, neumann=-0.5))


def test_a_mesh_that_touches_itself_has_a_conservative_flux():
    domain = ar.Domain(
        meshes.build(*meshes.two_boxes(2, 2, [1, 1])),
        boundaries={"ends": lambda x: abs(x[0] - 1) > 0.999},
    )
    result = ar.solve(
        ar.Diffusion(domain, LAWS[0], source=lambda x: x[0], dirichlet={"ends": 0}), refine=None
    )

    def exact(x):
        return ufl.conditional(x[0] < 1, x[0] / 2 - x[0] ** 3 / 6, x[0] / 2 - x[0] ** 3 / 6 + 1 / 3)

    assert oracles.norm(ufl.div(result.flux) - ufl.SpatialCoordinate(domain.mesh)[0]) < 1e-12
    assert error(result, exact) <= result.estimate.bound


@pytest.mark.parametrize("law", LAWS[:2], ids=str)
@pytest.mark.parametrize("fault", [0.0, 0.01, 1.0], ids=["interpolant", "slightly off", "far off"])
def test_a_foreign_function_gets_a_sharp_bound(law, fault):
    def exact(x):
        return ufl.exp(x[0]) * ufl.sin(x[1])

    problem = ar.Diffusion(meshes.box(2, 8, seed=0), law, dirichlet=exact)
    u = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 2)))
    u.interpolate(lambda x: np.exp(x[0]) * np.sin(x[1]) + fault * (1 + x[0] ** 2))
    before, estimate = u.x.array.copy(), ar.estimate(problem, u)
    miss = oracles.norm(ufl.grad(u - exact(ufl.SpatialCoordinate(problem.domain.mesh))))
    assert miss <= estimate.bound <= 1.5 * miss
    assert np.array_equal(u.x.array, before)


def test_a_discontinuous_function_jumps_between_cells():
    domain = meshes.box(2, 4)
    values = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    values.interpolate(lambda x: x[0] > 0.5)
    assert not ar.solve(
        ar.Diffusion(domain, LAWS[0], dirichlet=values), refine=None
    ).estimate.guaranteed


def test_a_large_offset_hides_no_boundary_error():
    domain = meshes.box(2, 4)
    plain, shifted = (
        ar.solve(
            ar.Diffusion(
                domain, LAWS[0], dirichlet=lambda x, c=c: c + x[0] + 5e-5 * np.sin(4 * np.pi * x[0])
            ),
            refine=None,
        ).estimate
        for c in (0.0, 1e9)
    )
    assert shifted.bound == pytest.approx(plain.bound, rel=0.05)


def test_a_tiny_error_across_a_kink_is_not_lost_to_cancellation():
    d, domain = 1e-5, meshes.box(1, 2)
    u = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    u.interpolate(lambda x: np.interp(x[0], [0, 0.5, 1], [0, (1 + d) / 2, 1 - d]))
    bound = ar.estimate(
        ar.Diffusion(domain, ar.laws.Kink(1, 10), dirichlet=lambda x: (1 - 1e-5) * x[0]), u
    ).bound
    # Both halves miss the slope by 2d, and the first spends half of that past the kink.
    assert 1 <= bound / ((8 + 9) * d**2 / 2) ** 0.5 <= 2
