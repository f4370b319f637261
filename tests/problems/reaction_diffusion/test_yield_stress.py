"""A yield-stress fluid with a drag, whose first mesh is too coarse for it to flow."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import adaptreg as ar


def duct(yield_stress, **options):
    law, square = ar.laws.Bingham(1.0, yield_stress), ar.box((0, 0), (1, 1), 4)
    return ar.ReactionDiffusion(
        square, law=law, reaction=lambda x, u: u, source=1, dirichlet=0, **options
    )


@pytest.mark.two_ranks
@pytest.mark.parametrize("drift", [None, lambda x, u: [1e-3 * u, 0]])
def test_a_slow_flow_is_not_taken_for_rest(drift):
    """The drag slows the plug by about 1%, so `Diffusion` without it is the reference."""
    problem = duct(0.23, drift=drift)
    plain = ar.Diffusion(problem.domain, ar.laws.Bingham(1.0, 0.23), source=1, dirichlet=0)
    expected = ar.solve(plain, tol=3e-3, degree=2).at((0.5, 0.5))
    result = ar.solve(problem, tol=4e-3, degree=2, max_dofs=30_000)
    assert result.converged
    assert result.at((0.5, 0.5)) == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize(
    ("cells", "yield_stress", "options"),
    [
        (4, 0.475, {}),
        (2, 0.45, {"tol": 1e-3}),
        (4, 0.4, {"tol": 1e-3}),
        (4, 0.4, {"tol": 1e-5, "degree": 2}),
        (3, 0.2, {"rtol": 0.05, "linearization": "picard"}),
    ],
)
def test_a_channel_s_plug_has_its_exact_speed(cells, yield_stress, options):
    """The first two yield only between the wall and the nearest Gauss point."""
    law = ar.laws.Bingham(1.0, yield_stress)
    problem = ar.ReactionDiffusion(
        ar.box(0, 1, cells), law=law, reaction=lambda x, u: u, source=1, dirichlet=0
    )
    half_width = brentq(lambda a: a / np.cosh(0.5 - a) - yield_stress, 0, 0.5)
    result = ar.solve(problem, max_dofs=2000, **options)
    assert result.converged
    assert result.at(0.5) == pytest.approx(1 - 1 / np.cosh(0.5 - half_width), rel=0.03)


@pytest.mark.parametrize("rate", [50, pytest.param(60, marks=pytest.mark.two_ranks)])
def test_a_drift_that_magnifies_the_regularization_s_error(rate):
    """By symmetry the stress is known, which leaves an initial value problem from the wall."""
    problem = ar.ReactionDiffusion(
        ar.box(0, 1, 4),
        law=ar.laws.Bingham(1.0, 0.45),
        drift=lambda x, u: [rate * (x[0] - 0.5) * u],
        source=1,
        dirichlet=0,
    )
    exact = solve_ivp(
        lambda s, u: -np.maximum(s * (1 + rate * u) - 0.45, 0), (0.5, 0), [0.0], max_step=1e-3
    )
    result = ar.solve(problem, rtol=0.05, degree=2)
    assert result.converged
    assert result.at(0.5) == pytest.approx(exact.y[0, -1], rel=0.1)


def test_a_tolerance_is_not_met_by_making_the_fluid_rigid(warns):
    with warns("misses the tolerance"):
        result = ar.solve(duct(0.23), tol=1e-6, max_dofs=500)
    assert result.estimate.bound > 0.1 * result.estimate.energy_bound


def test_a_fluid_below_its_yield_stress_rests():
    result = ar.solve(duct(0.4), rtol=0.1, max_dofs=5000)
    assert result.converged
    assert abs(result.at((0.5, 0.5))) < 1e-14
