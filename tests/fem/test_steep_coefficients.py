"""Smooth coefficients that nearly vanish, so that their reciprocal peaks between the samples.

A unit inflow enters on the left, and the error of the function 0 is known in closed form.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.special import airy

import adaptreg as ar

pytestmark = pytest.mark.two_ranks
ENDS = {"neumann": {"left": 1}, "dirichlet": {"right": 0}}


def linear_function(domain, formula):
    function = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    function.interpolate(formula)
    return function


def arrays_only(formula):
    return lambda x: formula(np.asarray(x, dtype=float))


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("least", [1e-3, 1e-6])
@pytest.mark.parametrize("kind", ["UFL", "NumPy", "Function", "parabola"])
def test_a_conductivity_that_drops_at_a_wall(dim, least, kind):
    domain = ar.box((0,) * dim, (1,) * dim, 4)
    conductivity = {
        "UFL": lambda x: x[0] + least,
        "NumPy": arrays_only(lambda x: x[0] + least),
        "Function": linear_function(domain, lambda x: x[0] + least),
        "parabola": lambda x: x[0] ** 2 + least,
    }[kind]
    square = np.arctan(least**-0.5) / least**0.5 if kind == "parabola" else np.log1p(1 / least)
    zero = linear_function(domain, lambda x: 0 * x[0])
    plain = ar.estimate(ar.Diffusion(domain, ar.laws.Linear(conductivity), **ENDS), zero)
    residual = ar.estimate(ar.ReactionDiffusion(domain, diffusivity=conductivity, **ENDS), zero)
    assert plain.guaranteed
    assert residual.guaranteed
    assert 1 - 1e-6 <= plain.bound / square**0.5 <= 1.02
    assert 1 - 1e-6 <= residual.energy_bound / square**0.5 <= 1.15
    assert residual.bound >= square**0.5


@pytest.mark.parametrize("is_numpy", [True, False])
def test_a_diffusivity_of_the_solution_that_drops_at_a_wall(is_numpy):
    def diffusivity(x, u):
        return ((np.asarray(x[0], dtype=float) if is_numpy else x[0]) + 1e-6) * (1 + u**2)

    problem = ar.ReactionDiffusion(rod := ar.box(0, 1, 4), diffusivity=diffusivity, **ENDS)
    found = ar.estimate(problem, linear_function(rod, lambda x: 0 * x[0]))
    assert found.guaranteed
    assert found.bound >= np.log1p(1e6) ** 0.5


def graded_integral(function, peaks):
    """Over the unit interval, by Gauss rules on pieces that shrink towards the `peaks`."""
    offsets = np.outer([-1, 1], np.logspace(-30, 0, 400)).ravel()
    ends = np.unique(np.add.outer(peaks, offsets).clip(0, 1))
    points, weights = np.polynomial.legendre.leggauss(12)
    halves = np.diff(ends)[:, None] / 2
    return (halves * weights * function([ends[:-1, None] + halves * (points + 1)])).sum()


ROUGH = {
    "jump": (lambda x: (x[0] + 1e-6) * np.where(x[0] < 0.1, 1, 2), [0, 0.1]),
    "kink": (lambda x: np.minimum(x[0], 0.1) + 1e-6, [0, 0.1]),
    "waves": (lambda x: np.sin(10 * x[0]) ** 2 + 1e-6, np.arange(4) * np.pi / 10),
    "dip": (lambda x: 1 + 1e-6 - np.exp(-(((x[0] - 0.3) / 0.05) ** 2)), [0.3]),
    "mild jump": (lambda x: (x[0] + 1e-3) * np.where(x[0] < 0.1, 1, 2), [0, 0.1]),
    "tiny": (lambda x: x[0] + 1e-12, [0]),
    "round-off": (lambda x: x[0] + 1e-16, [0]),
    "parabola": (lambda x: x[0] ** 2 + 1e-20, [0]),
}


@pytest.mark.parametrize(
    ("name", "dim", "is_numpy", "is_resolved"),
    [
        *((name, 1, True, name != "round-off") for name in ROUGH),
        ("mild jump", 2, True, True),
        ("jump", 2, True, False),
        ("round-off", 1, False, False),
        ("parabola", 2, False, False),
    ],
)
def test_a_peak_is_resolved_or_else_reported(name, dim, is_numpy, is_resolved):
    (formula, peaks), domain = ROUGH[name], ar.box((0,) * dim, (1,) * dim, 4)
    law = ar.laws.Linear(arrays_only(formula) if is_numpy else formula)
    zero = linear_function(domain, lambda x: 0 * x[0])
    found = ar.estimate(ar.Diffusion(domain, law, **ENDS), zero)
    assert found.guaranteed == is_resolved
    if is_resolved:
        error = graded_integral(lambda x: 1 / formula(x), peaks) ** 0.5
        assert 1 - 1e-6 <= found.bound / error <= 1.02


KINKS_AND_JUMPS = {
    "floor": (lambda x: np.maximum(x[0], 1e-6), [0, 1e-6]),
    "inner floor": (lambda x: np.maximum(abs(x[0] - 0.3), 1e-5), [0.3 - 1e-5, 0.3, 0.3 + 1e-5]),
    "step": (lambda x: np.where(x[0] < 3e-6, 0.5, 1) * (x[0] + 1e-6), [0, 3e-6]),
    "weak layer": (lambda x: np.where(abs(x[0] - 0.299) < 0.01, 1.05, 1), [0.289, 0.309]),
    "jump": (lambda x: np.where(x[0] < 0.1, 0.01, 1), [0, 0.1, 1]),
    "mild layer": (lambda x: np.where(abs(x[0] - 0.521) < 0.005, 0.5, 1), [0.516, 0.526]),
    "thin layer": (lambda x: np.where(abs(x[0] - 0.611) < 0.004, 1e-5, 1), [0.607, 0.615]),
    # This fails at x = 1.
    "table": (lambda x: np.array([1, 5, 0.2])[(3 * x[0]).astype(int)], [0, 1 / 3, 2 / 3]),
}


def check_bounds(domain, conductivity, u, error, **data):
    plain = ar.estimate(ar.Diffusion(domain, ar.laws.Linear(conductivity), **data), u)
    residual = ar.estimate(ar.ReactionDiffusion(domain, diffusivity=conductivity, **data), u)
    assert plain.guaranteed
    assert residual.guaranteed
    assert 1 - 1e-7 <= plain.bound / error <= 1.1
    assert 1 - 1e-7 <= residual.energy_bound / error <= 1.2
    assert residual.bound >= error


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize(
    ("name", "dim"),
    [
        *((name, 1) for name in KINKS_AND_JUMPS),
        *((name, 2) for name in ("jump", "mild layer", "thin layer")),
    ],
)
def test_the_bound_covers_the_quadrature_error_at_a_kink_or_jump(name, dim, slope):
    """With the slope 1, all of the error may lie in a layer."""
    (formula, places), domain = KINKS_AND_JUMPS[name], ar.box((0,) * dim, (1,) * dim, 4)
    u = linear_function(domain, lambda x: slope * (1 - x[0]))
    square = graded_integral(lambda x: (1 - slope * formula(x)) ** 2 / formula(x), places)
    check_bounds(domain, arrays_only(formula), u, square**0.5, **ENDS)


@pytest.mark.parametrize("low", [1e-3, 1e-7])
def test_a_layer_is_found_in_a_region_that_conducts_far_less_than_another(low):
    def conductivity(x):
        return np.where(x[0] < 0.25, 1, np.where(abs(x[0] - 0.5525) < 0.0025, low / 100, low))

    domain = ar.box((0, 0), (1, 1), 4)
    u = linear_function(domain, lambda x: np.maximum(0.25 - x[0], 0) + (1 - x[0].clip(0.25)) / low)
    found = ar.estimate(ar.Diffusion(domain, ar.laws.Linear(arrays_only(conductivity)), **ENDS), u)
    assert found.guaranteed
    assert 1 <= found.bound / (0.005 * 0.99**2 * 100 / low) ** 0.5 <= 1.15


def wavy(x):
    return np.exp(np.sin(5 * x[0]) + x[1])


@pytest.mark.parametrize(
    ("place", "large"), [(0.31, lambda x: 2 + x[0]), (0.45, lambda x: 2 + x[0]), (0.2, wavy)]
)
def test_a_layer_is_found_in_the_least_eigenvalue_of_a_rotated_tensor(place, large):
    """The flux is the unit normal of the layer, whose length is `place` / 0.48."""
    normal, along, low = np.array([0.6, 0.8]), np.array([-0.8, 0.6]), 1e-8

    def conductivity(x):
        least = np.where(abs(normal @ x[:2] - place) < 0.003, low / 100, low)
        return np.outer(normal, normal)[..., None] * least + np.outer(along, along)[
            ..., None
        ] * large(x)

    domain = ar.box((0, 0), (1, 1), 3)
    inflow = {"left": -0.6, "right": 0.6, "bottom": -0.8, "top": 0.8}
    problem = ar.Diffusion(domain, ar.laws.Linear(arrays_only(conductivity)), neumann=inflow)
    found = ar.estimate(problem, linear_function(domain, lambda x: normal @ x[:2] / low))
    assert found.guaranteed
    assert 1 <= found.bound / (0.006 * place / 0.48 * 0.99**2 * 100 / low) ** 0.5 <= 1.25


def estimate_across(domain, eigenvalues, formula):
    """For a diagonal tensor, and a unit flux along x."""

    def conductivity(x):
        return np.eye(domain.mesh.topology.dim)[..., None] * np.array(eigenvalues(x))

    law = ar.laws.Linear(arrays_only(conductivity))
    problem = ar.Diffusion(domain, law, dirichlet={"left": 0}, neumann={"right": 1})
    return ar.estimate(problem, linear_function(domain, formula))


def test_a_layer_is_found_that_changes_two_small_eigenvalues_but_not_their_product():
    def eigenvalues(x):
        factor = np.where(abs(x[0] - 0.93) < 0.016, 100, 1)
        return 1e-6 / factor, 1e-6 * factor, np.exp(np.sin(3 * x[0]) + x[1])

    found = estimate_across(ar.box((0,) * 3, (1,) * 3, 1), eigenvalues, lambda x: 1e6 * x[0])
    assert found.guaranteed
    assert 1 <= found.bound / (0.032 * 0.99**2 * 1e8) ** 0.5 <= 1.5


def test_a_sliver_is_found_in_the_least_eigenvalue():
    def eigenvalues(x):
        return np.where(x[0] < 0.4999, 1e-8, 1e-9), wavy(x)

    def with_the_kink_on_the_line(x):
        return 1e8 * x[0] + 9e8 * np.maximum(x[0] - 0.5, 0)

    found = estimate_across(ar.box((0, 0), (1, 1), 12), eigenvalues, with_the_kink_on_the_line)
    assert found.guaranteed
    assert 1 <= found.bound / (1e-4 * 0.9**2 * 1e9) ** 0.5 <= 25


@pytest.mark.parametrize(("low", "angle"), [(1e-10, 1e-5), (1e-6, 2e-5)])
def test_a_layer_is_found_in_which_only_the_axes_turn(low, angle):
    """Test functions of x alone bound the error from below."""

    def conductivity(x):
        turn, large = angle * (abs(x[0] - 0.365) < 0.005), np.exp(np.sin(5 * x[0]))
        across = np.array([np.cos(turn), -np.sin(turn)])
        along = np.array([np.sin(turn), np.cos(turn)])
        return low * across[:, None] * across + large * along[:, None] * along

    domain, law = ar.box((0, 0), (1, 1), 4), ar.laws.Linear(arrays_only(conductivity))
    problem = ar.Diffusion(domain, law, dirichlet={"left": 0}, neumann={"right": 1})
    found = ar.estimate(problem, linear_function(domain, lambda x: x[0] / low))
    in_layer = conductivity(np.linspace(0.36, 0.37, 201)[None, 1::2])[0, 0]
    assert found.guaranteed
    assert found.bound >= (0.01 * np.mean((1 - in_layer / low) ** 2 / in_layer)) ** 0.5


@pytest.mark.parametrize(("width", "gap"), [(1.3e-4, 5e-6), (6e-5, 1e-6)])
def test_a_thin_sliver_in_one_eigenvalue_hides_no_wider_one_in_another(width, gap):
    def eigenvalues(x):
        is_inside = (x[0] > 0.5 - width) & (x[0] < 0.5)
        return np.where(is_inside, 1e-3, 1e-2), wavy(x) * np.where(x[0] < 0.5 - gap, 1, 3)

    found = estimate_across(ar.box((0, 0), (1, 1), 2), eigenvalues, lambda x: 100 * x[0])
    assert found.guaranteed
    assert 1 <= found.bound / (width * 0.9**2 * 1e3) ** 0.5 <= 3


@pytest.mark.parametrize("inside", [0.9, 1.02])
def test_the_bound_covers_the_slivers_along_a_curved_jump(inside):
    """The solution is −r² outside the disc, and its gradient is 1/`inside` times as large in it."""

    def squared_radius(x):
        return (x[0] - 0.38) ** 2 + (x[1] - 0.42) ** 2

    def conductivity(x):
        return ufl.conditional(squared_radius(x) < 0.02**2, inside, 1)

    domain = ar.box((0, 0), (1, 1), 4)
    u = fem.Function(fem.functionspace(domain.mesh, ("P", 2)))
    u.interpolate(lambda x: -squared_radius(x))
    error = (2 * np.pi * 0.02**4 * (1 - inside) ** 2 / inside) ** 0.5
    check_bounds(domain, conductivity, u, error, source=4, dirichlet=lambda x: -squared_radius(x))


def test_a_potential_with_a_curved_jump():
    def potential(x, s, eps):
        return ufl.conditional((x[0] - 0.38) ** 2 + (x[1] - 0.42) ** 2 < 0.02**2, 0.9, 1) * s**2 / 2

    def parabola(x):
        return -((x[0] - 0.38) ** 2) - (x[1] - 0.42) ** 2

    domain = ar.box((0, 0), (1, 1), 4)
    u = fem.Function(fem.functionspace(domain.mesh, ("P", 2)))
    u.interpolate(parabola)
    law = ar.laws.Potential(potential, convexity=0.9)
    found = ar.estimate(ar.Diffusion(domain, law, source=4, dirichlet=parabola), u)
    assert found.guaranteed
    assert 1 <= found.bound / (2 * np.pi * 0.02**4 * 0.1**2 / 0.9) ** 0.5 <= 1.1


@pytest.mark.parametrize("is_numpy", [True, False])
@pytest.mark.parametrize(("power", "is_resolved"), [(0.5, True), (0.8, False), (0.9, False)])
def test_a_flux_passes_a_zero_of_a_low_power(power, is_resolved, is_numpy):
    rod, formula = ar.box(0, 1, 4), lambda x: x[0] ** power
    law = ar.laws.Linear(arrays_only(formula) if is_numpy else formula)
    found = ar.estimate(ar.Diffusion(rod, law, **ENDS), linear_function(rod, lambda x: 0 * x[0]))
    assert found.guaranteed == is_resolved
    if is_resolved:
        assert 1 - 1e-6 <= found.bound * (1 - power) ** 0.5 <= 1.02


@pytest.mark.parametrize("dim", [2, 3])
def test_a_moderate_peak_keeps_the_guarantee(dim):
    domain = ar.box((0,) * dim, (1,) * dim, 2)
    law = ar.laws.Linear(lambda x: x[0] + 1e-4)
    if dim == 2:
        law = ar.laws.Potential(lambda x, s, eps: (x[0] + 1e-4) * s**2 / 2, convexity=1e-4)
    zero = linear_function(domain, lambda x: 0 * x[0])
    found = ar.estimate(ar.Diffusion(domain, law, **ENDS), zero)
    assert found.guaranteed
    assert 1 <= found.bound / np.log1p(1e4) ** 0.5 <= 1.02


def test_one_eigenvalue_may_vanish_while_the_determinant_stays():
    domain, formula = ar.box((0, 0), (1, 1), 4), lambda x: x[0] + 1e-2
    tensor = arrays_only(lambda x: np.array([[formula(x), 0 * x[0]], [0 * x[0], 1 / formula(x)]]))
    zero = linear_function(domain, lambda x: 0 * x[0])
    found = ar.estimate(ar.Diffusion(domain, ar.laws.Linear(tensor), **ENDS), zero)
    assert found.guaranteed
    assert 1 <= found.bound / np.log(101) ** 0.5 <= 1.02


@pytest.mark.parametrize("is_numpy", [True, False])
def test_a_conductivity_may_be_zero_where_the_flux_is(is_numpy):
    """Heat in a ball, as a function of the radius. The solution is (1 − r²)/6."""
    rod, square = ar.box(0, 1, 4), lambda x: x[0] ** 2
    law = ar.laws.Linear(arrays_only(square) if is_numpy else square)
    problem = ar.Diffusion(rod, law, source=square, dirichlet={"right": 0})
    found = ar.estimate(problem, linear_function(rod, lambda x: 0 * x[0]))
    assert found.guaranteed
    assert found.bound >= 45**-0.5


def test_a_flux_that_is_largest_at_the_peak():
    def conductivity(x, where=ufl.conditional):
        return (x[0] ** 2 + 1e-8) * where(x[0] < 0.1, 1, 2)

    rod = ar.box(0, 1, 4)
    problem = ar.ReactionDiffusion(rod, diffusivity=conductivity, source=-4, **ENDS)
    found = ar.estimate(problem, linear_function(rod, lambda x: 0 * x[0]))
    square = graded_integral(lambda x: (1 - 4 * x[0]) ** 2 / conductivity(x, np.where), [0, 0.1])
    assert found.guaranteed
    assert 1 <= found.bound / square**0.5 <= 1.1


def test_a_peak_that_the_subcells_cannot_resolve_ends_the_guarantee():
    domain = ar.box((0, 0), (1, 1), 4)
    law = ar.laws.Linear(arrays_only(lambda x: (x[0] - 0.3) ** 2 + 1e-9))
    found = ar.estimate(
        ar.Diffusion(domain, law, **ENDS), linear_function(domain, lambda x: 0 * x[0])
    )
    assert not found.guaranteed
    assert "too fine for its quadrature" in found.caveat


def test_a_reaction_whose_slope_is_a_function_that_vanishes_at_a_wall():
    """The error solves Airy's equation."""
    rod, diffusivity = ar.box(0, 1, 4), 1e-8
    slope = linear_function(rod, lambda x: x[0])
    problem = ar.ReactionDiffusion(
        rod, diffusivity=diffusivity, reaction=lambda x, u: slope * u, **ENDS
    )
    value, derivative = airy(0)[:2]
    found = ar.estimate(problem, linear_function(rod, lambda x: 0 * x[0]))
    assert found.guaranteed
    assert found.bound >= (-value / derivative * diffusivity ** (-2 / 3)) ** 0.5
