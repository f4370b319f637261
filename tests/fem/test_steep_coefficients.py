"""Smooth coefficients that nearly vanish, so that their reciprocal peaks between the samples.

A unit inflow enters on the left, and the error of the function 0 is known in closed form.
"""

import numpy as np
import pytest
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
