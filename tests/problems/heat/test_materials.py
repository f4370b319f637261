"""Capacities, Robin conditions and higher degrees in time, against exact solutions."""

import numpy as np
import pytest
import ufl
from scipy.integrate import solve_ivp
from scipy.special import erfc, erfcx

import adaptreg as ar
from adaptreg.common.compatibility import geometry_dofmap
from adaptreg.problems.heat.discretization import HeatDiscretization
from adaptreg.problems.heat.estimator import HeatEstimator

import meshes
import oracles
from duals import GRID, gauss
from launching import LONG

RADAU = {0: [0, 1], 1: [0, 1 / 3, 1], 2: [0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1]}


@pytest.fixture
def steps(monkeypatch):
    """The start, the end and the dof values at the nodes of each step, which no result holds."""
    found = []
    accept, latest = HeatDiscretization.accept, []

    plain = HeatEstimator.integrate

    def recording(self, states, time, end):
        latest[:] = time, end, np.array([state.values for state in states])
        return plain(self, states, time, end)

    def accepting(self, iterate):
        if latest[0] == 0:
            found.clear()
        found.append(tuple(latest))
        accept(self, iterate)

    monkeypatch.setattr(HeatEstimator, "integrate", recording)
    monkeypatch.setattr(HeatDiscretization, "accept", accepting)
    return found


def exact(x, t, xp=np):
    return 3 + xp.sin(3 * t + 1) * xp.cos(2 * x) + x * xp.exp(-t)


def slope(x, t, xp=np):
    return -2 * xp.sin(3 * t + 1) * xp.sin(2 * x) + xp.exp(-t)


def rate(x, t, xp=np):
    return 3 * xp.cos(3 * t + 1) * xp.cos(2 * x) - x * xp.exp(-t)


def rod(capacity, outflow, robin, n=8):
    """−(2u′)′ with a Dirichlet value on the left and a Robin condition on the right."""
    return ar.Heat(
        meshes.box(1, n),
        initial=lambda x: exact(x[0], 0.0, ufl),
        diffusivity=2,
        capacity=lambda x: capacity(x[0], ufl),
        source=lambda x, t: (
            capacity(x[0], ufl) * rate(x[0], t, ufl) + 8 * ufl.sin(3 * t + 1) * ufl.cos(2 * x[0])
        ),
        dirichlet={"x0": lambda x, t: exact(x[0], t, ufl)},
        neumann={"x1": lambda x, t: 2 * slope(1.0, t, ufl) + outflow(exact(1.0, t, ufl), t, ufl)},
        robin={"x1": robin},
    )


def true_error(result, steps, capacity, coefficient, on_boundary=True):
    """In the norm with a Robin `coefficient`, a function of the time and of the computed u."""
    u, c, square = result.u.copy(), capacity(GRID, np), 0.0
    points = np.append(GRID, 1.0)
    space, x = u.function_space, u.function_space.mesh.geometry.x[:, 0]
    ends = x[geometry_dofmap(space.mesh.geometry)]
    cells = np.argsort(ends.min(axis=1))[np.minimum(points * len(ends), len(ends) - 1).astype(int)]
    lengths = ends[cells, 1] - ends[cells, 0]
    table = space.element.basix_element.tabulate(1, ((points - ends[cells, 0]) / lengths)[:, None])

    def on_grid(values):
        value, derivative = (table[..., 0] * values[space.dofmap.list[cells]]).sum(axis=2)
        return value, derivative / lengths

    for start, end, nodal in steps:
        coefficients = np.polyfit(RADAU[len(nodal) - 2], nodal, len(nodal) - 1)
        powers = np.arange(len(nodal))[::-1]
        for s, t, weight in gauss(start, end, 8):
            value, gradient = on_grid(s**powers @ coefficients)
            square += weight * 2 * np.mean((gradient - slope(points, t))[:-1] ** 2)
            h = coefficient(t, value[-1])
            change = on_grid(powers * s ** (powers - 1.0) @ coefficients / (end - start))[0]
            load = c * (change[:-1] - rate(GRID, t))
            # The Riesz function has the flux 2z′ = carried − h z(1).
            carried = load.mean() - (np.cumsum(load) - load / 2) / len(GRID)
            last = carried.mean() / (2 + h)
            dual = np.mean((carried - h * last) ** 2) / 2 + h * last**2
            square += weight * (dual + on_boundary * h * (value[-1] - exact(1.0, t)) ** 2)
    final = on_grid(result.u.x.array)[0][:-1] - exact(GRID, result.time)
    return (square + np.mean(c * final**2)) ** 0.5


def two_materials(x, xp):
    return 1 + 4 * (x > 0.5) if xp is np else ufl.conditional(x > 0.5, 5, 1)


def graded(x, xp):
    return xp.exp(2 * x)


def one_inside_a_cell(x, xp):
    return 1 + x + 9 * (x > 0.3) if xp is np else x + ufl.conditional(x > 0.3, 10, 1)


@pytest.mark.parametrize(
    ("time_degree", "h"),
    [
        pytest.param(time_degree, h, marks=() if time_degree == i else LONG)
        for time_degree in (0, 1, 2)
        for i, h in enumerate([1e-8, 1e8, 3.0])
    ],
)
def test_the_bound_falls_at_its_order_and_stays_near_the_error(time_degree, h, steps):
    ambient = ar.Convection(h, lambda x, t: exact(1.0, t, ufl))
    problem, bounds = rod(two_materials, lambda u, t, xp: 0, ambient), []
    for count in (24, 48):
        result = ar.evolve(problem, 1.0, dt=1 / count, degree=6, time_degree=time_degree)
        error = true_error(result, steps, two_materials, lambda t, u: h)
        print(
            f"time_degree {time_degree}, h = {h:g}: bound/error {result.estimate.bound / error:.3f}"
        )
        assert result.estimate.guaranteed
        assert error <= result.estimate.bound <= 2 * error
        bounds.append(result.estimate.bound)
    # A huge coefficient weights the interpolation of the ambient value, which is one order better.
    order = time_degree + 1 + (h > 1e6)
    assert np.log2(bounds[0] / bounds[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("time_degree", "capacity"), [(0, one_inside_a_cell), (2, graded)])
def test_a_coefficient_may_change_in_time_and_a_capacity_in_a_cell(time_degree, capacity, steps):
    def h(t, xp=np):
        return 4 + 3 * xp.sin(5 * t)

    robin = ar.Convection(lambda x, t: h(t, ufl), 1)
    problem = rod(capacity, lambda u, t, xp: h(t, xp) * (u - 1), robin)
    result = ar.evolve(problem, 1.0, dt=0.1, degree=2, time_degree=time_degree)
    error = true_error(result, steps, capacity, lambda t, u: h(t))
    print(result.estimate.bound / error)
    assert error <= result.estimate.bound <= 2 * error
    assert "‖√c e(T)‖" in result.estimate.norm


@pytest.mark.parametrize("time_degree", [0, 1])
@pytest.mark.parametrize("robin", [ar.Radiation(0.1, 1), lambda x, u: 0.1 * (1 - u**4)])
def test_radiation_is_bounded_in_the_norm_of_its_chord(time_degree, robin, steps):
    def chord(t, u):
        return 0.1 * (exact(1.0, t) + u) * (exact(1.0, t) ** 2 + u**2)

    problem = rod(two_materials, lambda u, t, xp: 0.1 * (u**4 - 1), robin)
    result = ar.evolve(problem, 1.0, dt=0.1, degree=2, time_degree=time_degree)
    error = true_error(result, steps, two_materials, chord, on_boundary=False)
    print(result.estimate.bound / error)
    assert result.estimate.guaranteed
    assert result.estimate.bounds_error
    assert error <= result.estimate.bound <= 2 * error


@pytest.mark.two_ranks
@pytest.mark.parametrize("solver", ["auto", pytest.param("multigrid", marks=LONG)])
@pytest.mark.slow_on_ranks
def test_a_small_body_cools_by_radiation_as_its_lumped_equation_says(solver):
    robin = [ar.Radiation(5e-8, 300), ar.Convection(ar.TimeSeries([0, 50], [0, 40]), 300)]
    problem = ar.Heat(meshes.box(2, 2), initial=1200, diffusivity=1e6, capacity=4e4, robin=robin)
    result = ar.evolve(problem, 100, time_degree=1, degree=2, rtol=0.01, linear_solver=solver)

    def cooling(t, u):
        return -4 * (5e-8 * (u**4 - 300**4) + 40 * (t > 50) * (u - 300)) / 4e4

    lumped = solve_ivp(cooling, (0, 100), [1200], rtol=1e-9, max_step=0.5).y[0, -1]
    assert oracles.assembled(result.u * ufl.dx) == pytest.approx(lumped, abs=0.05)
    normal = ufl.FacetNormal(result.domain.mesh)
    lost = oracles.assembled(ufl.dot(result.flux, normal) * result.domain.ds())
    assert lost == pytest.approx(-4e4 * cooling(100, lumped), rel=1e-3)


@pytest.mark.two_ranks
@pytest.mark.parametrize("refine", [None, "adaptive"])
def test_two_materials_meet_at_the_mean_of_their_heat(refine):
    problem = ar.Heat(
        meshes.box(1, 8), initial={"left": 10, "right": 0}, capacity={"left": 3, "right": 1}
    )
    result = ar.evolve(problem, 20.0, time_degree=1, refine=refine, rtol=0.1)
    assert meshes.nodal(result.u)[1] == pytest.approx(7.5, abs=1e-4)


@pytest.mark.two_ranks
@pytest.mark.parametrize("xp", [pytest.param(np, marks=LONG), ufl])
@pytest.mark.slow_on_ranks
def test_a_diffusivity_of_u_ends_at_kirchhoffs_profile_and_bounds_a_residual(xp):
    problem = ar.Heat(
        meshes.box(1, 8),
        initial=0,
        diffusivity=lambda x, u: xp.exp(u),
        dirichlet={"x0": 0, "x1": lambda x, t: 2 * (1 - ufl.exp(-9 * t))},
    )
    result = ar.evolve(problem, 3.0, degree=2, time_degree=1, rtol=0.03)
    points, values = meshes.nodal(result.u)
    assert values == pytest.approx(np.log1p(np.expm1(2) * points[:, 0]), abs=1e-3)
    assert not result.estimate.bounds_error
    assert "residual" in result.estimate.norm
    assert "Guaranteed" not in repr(result)


@pytest.mark.two_ranks
def test_adaptive_meshes_follow_a_quenched_surface():
    robin = {"x1": ar.Convection(50, 0)}
    result = ar.evolve(
        ar.Heat(meshes.box(1, 4), initial=1, robin=robin),
        0.01,
        refine="adaptive",
        degree=2,
        time_degree=1,
        rtol=0.02,
    )
    # A half-space has exp(β²) erfc(β) at its surface, with β = h√t.
    assert meshes.nodal(result.u)[1][-1] == pytest.approx(erfcx(5), rel=2e-3)
    assert result.converged
    assert result.estimate.guaranteed


@pytest.mark.two_ranks
def test_a_region_with_a_dirichlet_value_heats_the_rest():
    problem = ar.Heat(meshes.box(1, 40), initial=0, dirichlet={"left": 1})
    result = ar.evolve(problem, 0.01, degree=2, time_degree=1)
    points, values = meshes.nodal(result.u)
    assert values == pytest.approx(erfc(np.maximum(points[:, 0] - 0.5, 0) / 0.2), abs=2e-3)
    assert result.estimate.bound < 0.2


@pytest.mark.parametrize("xp", [np, ufl])
def test_a_spot_in_a_users_inflow_is_found_in_the_first_step(xp):
    def spot(x):
        return 1e4 * xp.exp(-(((x[1] - 0.4137) / 1e-3) ** 2))

    larger = np.maximum if xp is np else ufl.max_value
    means = []
    for robin in (ar.Convection(spot, 300), lambda x, u: -spot(x) * larger(u - 300, 0)):
        problem = ar.Heat(meshes.box(2, 2), initial=400, robin={"x1": robin})
        means.append(oracles.assembled(ar.evolve(problem, 1, dt=1).u * ufl.dx))
    assert means[1] == pytest.approx(means[0], abs=0.1)
    assert means[0] < 350


def test_a_coefficient_below_round_off_counts_as_none():
    def bound(h):
        problem = ar.Heat(meshes.box(1, 4), initial=lambda x: x[0], robin=ar.Convection(h, 1))
        return ar.evolve(problem, 0.2, dt=0.1).estimate.bound

    assert bound(1e-100) == pytest.approx(bound(0))


def test_a_thermostat_without_a_width_is_refused():
    problem = ar.Heat(meshes.box(1, 4), initial=0, robin=lambda x, u: np.where(u < 1, 1.0, 0.0))
    with pytest.raises(ar.InputError, match="jumps at u = 1"):
        ar.evolve(problem, 2.0, dt=0.05)


def test_a_run_goes_on_from_its_checkpoint_and_knows_other_materials(folder):
    def problem(h=2, capacity=3):
        return ar.Heat(meshes.box(1, 4), initial=1, capacity=capacity, robin=ar.Convection(h, 0))

    options = {"dt": 0.1, "time_degree": 2, "checkpoint": folder / "run.npz"}
    ar.evolve(problem(), 0.5, **options)
    for other, name in ((problem(h=3), "robin"), (problem(capacity=1), "capacity")):
        with pytest.raises(ar.InputError, match=f"differs in: {name}"):
            ar.evolve(other, 1.0, **options)
    resumed, whole = (
        ar.evolve(problem(), 1.0, **options),
        ar.evolve(problem(), 1.0, dt=0.1, time_degree=2),
    )
    assert meshes.nodal(resumed.u)[1] == pytest.approx(meshes.nodal(whole.u)[1])
    assert resumed.estimate.bound == pytest.approx(whole.estimate.bound)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"capacity": lambda x: x[0] - 0.5}, {}, "capacity must be positive"),
        ({"capacity": {"left": 1}}, {}, "have no capacity"),
        ({"diffusivity": lambda x, u: u}, {}, "diffusivity must be positive"),
        ({"diffusivity": lambda x, t: 1 + t}, {}, "cannot change in time"),
        ({"robin": ar.Radiation(1, 300)}, {}, "initial is negative"),
        ({"robin": ar.Convection(ar.TimeSeries([0, 1], [1, -1]), 0)}, {}, "must not be negative"),
        ({"robin": lambda x, u: u}, {}, "increases with u"),
        ({"neumann": lambda x, u: -u}, {}, "is a robin"),
        ({}, {"time_degree": 3}, "time_degree must be 0 or 1 or 2"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ar.InputError, match=message):
        ar.evolve(ar.Heat(meshes.box(1, 4), initial=-1, **data), 1.0, **options)
