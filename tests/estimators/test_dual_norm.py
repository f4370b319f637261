"""The bound on a dual norm, against solves on much finer spaces."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.linalg import solveh_banded

import adaptreg as ar

from duals import Riesz, finer
from launching import IS_LONG
from meshes import box

SEEDS = range(60 if IS_LONG else 6)


def rough(domain, element, random, decades=0.0):
    """Values that depend on the place alone, so that all ranks agree."""
    function, waves = fem.Function(fem.functionspace(domain.mesh, element)), random.normal(0, 30, 3)
    noise = np.sin(function.function_space.tabulate_dof_coordinates() @ waves + 1)
    function.x.array[:] = 10 ** (decades * noise) if decades else noise
    return function


@pytest.mark.parametrize(
    ("dim", "degree", "n"),
    [(1, 3, 5), pytest.param(2, 1, 4, marks=pytest.mark.two_ranks), (3, 1, 2)],
)
@pytest.mark.slow_on_ranks
def test_the_bound_holds_for_rough_coefficients_and_any_function(dim, degree, n):
    ratios = []
    for seed in SEEDS:
        random, domain = np.random.default_rng(seed), box(dim, n, seed)
        d, c = (rough(domain, ("DG", 0), random, random.uniform(0.1, 1.5)) for _ in range(2))
        c.x.array[:] *= 10 ** random.uniform(-2, 5) * (c.x.array > (0.3 if seed % 3 == 1 else 0))
        f, g = rough(domain, ("P", 2), random), rough(domain, ("P", 2), random)
        fixed = [] if seed % 3 == 2 else ["x0"]
        problem = ar.ReactionDiffusion(
            domain,
            diffusivity=d,
            reaction=lambda x, u, c=c: c * u,
            source=f,
            dirichlet=dict.fromkeys(fixed, 0),
            neumann={"x1": g},
        )
        u = ar.solve(problem, degree=degree, refine=None).u
        u.x.array[:] *= 1 + 0.1 * (seed % 2)
        estimate = ar.estimate(problem, u)
        fine, u, d, c, f, g = finer(domain, u, d, c, f, g, times=(6, 3, 1 + IS_LONG)[dim - 1])

        def energy(w, v, c=c, d=d):
            return (c * w * v + d * ufl.dot(ufl.grad(w), ufl.grad(v))) * ufl.dx

        def residual(v, f=f, g=g, u=u, fine=fine):
            return f * v * ufl.dx + g * v * fine.ds("x1") - energy(u, v)

        true = Riesz(fine, degree + 1, energy, residual, fixed)() ** 0.5
        assert estimate.guaranteed
        assert true <= estimate.bound * (1 + 1e-7), seed
        ratios.append(estimate.bound / true)
        # Patch fluxes are only as sharp as the contrast around a vertex allows, here up to 10³.
        low, high = (domain.mesh.comm.allreduce(f(d.x.array), f) for f in (min, max))
        assert ratios[-1] < 2 + (high / low) ** 0.5 * (dim - 1), seed
    print(f"bound over norm: median {np.median(ratios):.2f}, at most {max(ratios):.1f}")
    assert np.median(ratios) < (4 if dim < 3 else 8)


@pytest.mark.parametrize("tau", [1e-2, 1e-4, 1e-6])
def test_jumps_alone_are_measured_sharply_where_reaction_dominates(tau):
    """With u_h as the source, the residual is τ times the kinks of u_h. Far from the vertices its
    squared norm is τ^1.5/2 times the integral of their squares."""
    domain = box(2, 4)
    u = rough(domain, ("P", 1), np.random.default_rng(0))
    problem = ar.ReactionDiffusion(domain, diffusivity=tau, reaction=lambda x, u: u, source=u)
    n = ufl.FacetNormal(domain.mesh)
    kinks = ufl.jump(ufl.grad(u), n) ** 2 * ufl.dS + 2 * ufl.dot(ufl.grad(u), n) ** 2 * ufl.ds
    limit = (tau**1.5 / 2 * fem.assemble_scalar(fem.form(kinks))) ** 0.5
    if tau > 1e-3:
        # The layers are not thin yet, but a fine mesh resolves them.
        fine, v_h = finer(domain, u, times=3)

        def energy(w, v):
            return (w * v + tau * ufl.dot(ufl.grad(w), ufl.grad(v))) * ufl.dx

        limit = Riesz(fine, 3, energy, lambda v: v_h * v * ufl.dx - energy(v_h, v), [])() ** 0.5
    assert 1 < ar.estimate(problem, u).bound / limit < 1.7


@pytest.mark.parametrize("rate", [1e4, 1e6])
def test_an_oscillating_inflow_is_measured_sharply_where_reaction_dominates(rate):
    """At u = 0 the residual is the inflow cos kx, whose squared norm is 1/(2√(rate + k²))."""
    square, k = ar.box((0, 0), (1, 1), 4), 8 * np.pi
    inflow = {"bottom": lambda x: ufl.cos(k * x[0])}
    problem = ar.ReactionDiffusion(square, reaction=lambda x, u: rate * u, neumann=inflow)
    zero = fem.Function(fem.functionspace(square.mesh, ("P", 1)))
    assert 1 <= ar.estimate(problem, zero).bound * (4 * (rate + k**2)) ** 0.25 < 3


@pytest.mark.parametrize("waves", [0, 8])
@pytest.mark.parametrize(
    ("diffusivity", "rate"),
    [
        (lambda x: 1e-6 * (x + 0.001), lambda x: 1 + 0 * x),
        (lambda x: 1e-8 + 0 * x, lambda x: x),
        (lambda x: 1e-10 + 0 * x, lambda x: x + 0.001),
    ],
)
def test_a_coefficient_that_drops_at_an_inflow_is_seen_between_the_samples(
    diffusivity, rate, waves
):
    """The inflow cos ky separates. Linear elements on a graded grid bound its norm from below."""
    k, grid = 2 * np.pi * waves, np.append(0, np.geomspace(1e-11, 1, 3000))
    h, x = np.diff(grid), (grid[1:] + grid[:-1]) / 2
    stiffness, mass = diffusivity(x) / h, (rate(x) + diffusivity(x) * k**2) * h / 6
    diagonal = np.append(stiffness + 2 * mass, 0) + np.append(0, stiffness + 2 * mass)
    bands = [np.append(0, mass - stiffness), diagonal]
    norm = (solveh_banded(bands, np.eye(1, len(grid))[0])[0] / (2 if waves else 1)) ** 0.5
    square = ar.box((0, 0), (1, 1), 2)
    problem = ar.ReactionDiffusion(
        square,
        diffusivity=lambda x: diffusivity(x[0]),
        reaction=lambda x, u: rate(x[0]) * u,
        neumann={"left": lambda x: ufl.cos(k * x[1])},
    )
    zero = fem.Function(fem.functionspace(square.mesh, ("P", 1)))
    assert norm <= ar.estimate(problem, zero).bound
