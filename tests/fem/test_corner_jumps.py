"""NumPy data that jump so near a line of the mesh that no Gauss point lies between the two."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.integrate import quad
from scipy.interpolate import interp1d

import adaptreg as ar

pytestmark = pytest.mark.two_ranks
UNIT, MEAN = ar.laws.Linear(), {"mean": ar.Mean("right")}


def step(place, before, after, axis=0):
    return lambda x: np.where(np.asarray(x[axis], dtype=float) < place, before, after)


def thirds(dim):
    return ar.box((0,) * dim, (1,) * dim, 3)


def check_mean(problem, exact):
    mean = ar.solve(problem, degree=2, rtol=0.01, quantities=MEAN).quantities["mean"]
    assert mean.guaranteed
    assert mean.lower <= exact <= mean.upper


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("place", [0.333, 0.33333, 0.3334])
def test_a_conductivity(dim, place):
    """The function would be the solution if the jump were at a third."""
    domain, conductivity = thirds(dim), step(place, 1, 0.01)
    u = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    u.interpolate(lambda x: x[0] + 99 * np.maximum(x[0] - 1 / 3, 0))
    error = (abs(place - 1 / 3) * (0.99**2 / 0.01 if place < 1 / 3 else 99**2)) ** 0.5
    data = {"neumann": {"right": 1}, "dirichlet": {"left": 0}}
    plain = ar.estimate(ar.Diffusion(domain, ar.laws.Linear(conductivity), **data), u)
    residual = ar.estimate(ar.ReactionDiffusion(domain, diffusivity=conductivity, **data), u)
    assert plain.guaranteed
    assert 1 - 1e-7 <= plain.bound / error <= (1.001 if dim == 1 else 10)
    assert residual.guaranteed
    assert min(residual.bound, residual.energy_bound) >= (1 - 1e-7) * error
    nonlinear = ar.ReactionDiffusion(
        domain, diffusivity=lambda x, u: conductivity(x) * (1 + 1e-14 * u), **data
    )
    assert ar.estimate(nonlinear, u).bound >= (1 - 1e-7) * error


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("place", [0.333, 0.33333, 0.3334])
def test_a_source(dim, place):
    problem = ar.Diffusion(thirds(dim), UNIT, source=step(place, 1, 0), dirichlet={"left": 0})
    check_mean(problem, place**2 / 2)
    u = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 2)))
    u.interpolate(lambda x: 1 / 18 - np.maximum(1 / 3 - x[0], 0) ** 2 / 2)
    assert ar.estimate(problem, u).bound >= abs(place - 1 / 3) * min(place, 1 / 3) ** 0.5


def test_an_inflow():
    inflow = {"right": step(0.33333, 1, 0, axis=1)}
    check_mean(ar.Diffusion(thirds(2), UNIT, neumann=inflow, dirichlet={"left": 0}), 0.33333)


@pytest.mark.parametrize(("origin", "side"), [(0, 1), (0.5, 1e-10), (5e6, 10)])
def test_a_jump_on_a_line_of_the_mesh_costs_nothing(origin, side):
    """In the smallest square, a sample near a corner rounds to the line."""
    domain = ar.box((origin, origin), (origin + side, origin + side), 2)
    middle = domain.mesh.comm.allreduce(
        [x for x in domain.mesh.geometry.x[:, 0] if 0.4 < (x - origin) / side < 0.6]
    )[0]
    law = ar.laws.Linear(step(middle, 1, 0.01))
    problem = ar.Diffusion(domain, law, neumann={"right": 1}, dirichlet={"left": 0})
    assert ar.solve(problem, degree=1, max_dofs=9).estimate.bound <= 1e-4 * side


def test_a_table_is_not_read_beyond_its_end_at_map_coordinates():
    def table(x):
        return np.array([1, 5, 0.2])[(0.3 * (x[0] - 5e6)).astype(int)]

    rod, ends = ar.box(5e6, 5e6 + 10, 4), {"neumann": {"right": 1}, "dirichlet": {"left": 0}}
    check_mean(ar.Diffusion(rod, ar.laws.Linear(table), **ends), 10 / 3 * (1 + 0.2 + 5))


@pytest.mark.parametrize("raises", [True, False])
def test_a_table_may_end_just_short_of_the_boundary(raises):
    table, rod = interp1d([0, 1, 3.14159], [1, 2, 2], bounds_error=raises), ar.box(0, np.pi, 4)
    ends = {"neumann": {"right": 1}, "dirichlet": {"left": 0}}
    law = ar.laws.Linear(lambda x: table(x[0]))
    check_mean(ar.Diffusion(rod, law, **ends), np.log(2) + (np.pi - 1) / 2)
    problem = ar.Diffusion(rod, UNIT, source=lambda x: table(x[0]), dirichlet={"left": 0})
    check_mean(problem, np.pi**2 - 1 / 6)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("raises", [True, False])
def test_a_short_table_hides_no_jump_elsewhere(dim, raises):
    table = interp1d([0, 0.333, 0.999999], [1, 0, 0], "previous", bounds_error=raises)
    problem = ar.Diffusion(thirds(dim), UNIT, source=lambda x: table(x[0]), dirichlet={"left": 0})
    check_mean(problem, 0.333**2 / 2)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("raises", [True, False])
def test_a_short_table_hides_no_peak_of_the_resistance_at_its_end(dim, raises):
    """The function 0 has the squared error ∫ 1/Λ, of which the table leaves out 1e-4."""
    table = interp1d([1e-9, 1], [1e-5, 1], bounds_error=raises)
    domain, law = thirds(dim), ar.laws.Linear(lambda x: table(x[0]))
    problem = ar.Diffusion(domain, law, neumann={"right": 1}, dirichlet={"left": 0})
    estimate = ar.estimate(problem, fem.Function(fem.functionspace(domain.mesh, ("P", 1))))
    assert estimate.guaranteed
    assert 1 - 1e-6 <= estimate.bound / np.log(1e5) ** 0.5 <= 1.5


@pytest.mark.parametrize("raises", [True, False])
@pytest.mark.parametrize(("cells", "end", "least"), [(3, 1e-6, 1e-6), (40, 1e-5, 1e-8)])
def test_an_unresolved_peak_at_the_end_of_a_table_ends_the_guarantee(cells, end, least, raises):
    """On the finer mesh the table ends too far short for even one cut."""
    table = interp1d([end, 1], [least, 1], bounds_error=raises)
    law = ar.laws.Linear(lambda x: table(x[0]))
    problem = ar.Diffusion(ar.box(0, 1, cells), law, neumann={"right": 1}, dirichlet={"left": 0})
    zero = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 1)))
    assert not ar.estimate(problem, zero).guaranteed


def test_a_jump_is_found_just_before_a_table_turns_to_nan():
    table = interp1d([0, 0.9998, 1 - 1e-7], [0, 1, 1], "previous", bounds_error=False)
    problem = ar.Diffusion(thirds(2), UNIT, source=lambda x: table(x[0]), dirichlet={"left": 0})
    zero = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 1)))
    assert ar.estimate(problem, zero).bound >= 2e-4 * 0.9998**0.5


def test_a_formula_may_cancel_near_a_corner():
    def source(x):
        return np.asarray(x[0], dtype=float) ** 3 / (x[0] - np.sin(x[0]))

    problem = ar.Diffusion(ar.box((0, 0), (1, 1), 32), UNIT, source=source, dirichlet={"left": 0})
    check_mean(problem, quad(lambda x: x * source([x]), 0, 1)[0])
