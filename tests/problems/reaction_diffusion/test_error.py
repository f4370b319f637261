"""Problems whose residual is small long before their error is."""

import numpy as np
import pytest
import ufl
from scipy.optimize import brentq

import adaptreg as ar

import meshes
import oracles


def rms_error(result, exact):
    """Over the range of u, for an `exact` solution on the unit interval."""
    square = oracles.integrate(result.u, lambda x, u, _: (u - exact(x[..., 0])) ** 2, divisions=8)
    return square**0.5 / np.ptp(exact(np.linspace(0, 1, 101)))


@pytest.mark.parametrize(
    ("diffusivity", "degree"), [pytest.param(0.1, 1, marks=pytest.mark.ranks), (0.05, 1), (0.05, 2)]
)
@pytest.mark.slow_on_ranks
def test_a_drift_against_a_closed_end_has_its_exponential(diffusivity, degree):
    problem = ar.ReactionDiffusion(
        meshes.box(1, 8), diffusivity=diffusivity, drift=lambda x, u: -u, dirichlet={"x0": 1}
    )
    result = ar.solve(problem, degree=degree)
    assert result.converged
    assert rms_error(result, lambda x: np.exp(x / diffusivity)) < 0.015
    assert not result.estimate.bounds_error
    assert "uaranteed" not in repr(result)


@pytest.mark.parametrize("cells", [3, 8])
def test_a_drift_fills_the_second_well_behind_a_barrier(cells):
    def potential(x, xp):
        return 0.15 * xp.cos(4 * np.pi * x) + 0.05 * x

    problem = ar.ReactionDiffusion(
        meshes.box(1, cells),
        diffusivity=0.02,
        drift=lambda x, u: u * ufl.grad(potential(x[0], ufl)),
        dirichlet={"x0": 1},
    )
    result = ar.solve(problem)
    assert result.converged
    assert rms_error(result, lambda x: np.exp((0.15 - potential(x, np)) / 0.02)) < 0.015


@pytest.mark.ranks
def test_a_narrow_peak_in_u_is_not_skipped(warns):
    """The flux is the integral of D over u, and so twice that of the straight line."""
    problem = ar.ReactionDiffusion(
        meshes.box(1, 2),
        diffusivity=lambda x, u: 1 + 300 * ufl.exp(-(((u - 0.53) / 0.002) ** 2)),
        dirichlet={"x0": 0, "x1": 1},
    )
    with warns("changes with u faster than the mesh resolves"):
        assert not ar.solve(problem, refine=None).converged


def test_a_result_that_misses_its_error_says_so_and_is_saved_so(warns, folder):
    problem = ar.ReactionDiffusion(
        meshes.box(1, 24), diffusivity=0.05, drift=lambda x, u: -u, dirichlet={"x0": 1}
    )
    for options in ({"refine": None}, {"max_dofs": 120}):
        with warns("residual is small, but the root-mean-square error is estimated"):
            result = ar.solve(problem, **options)
        assert not result.converged
    ar.save(result, folder / "drift")
    assert f"NOT converged after {len(result.history)} solves. The residual is" in repr(
        ar.load(folder / "drift")
    )


@pytest.mark.parametrize("half", [0.1, 1e-3])
@pytest.mark.parametrize("arrays", [False, pytest.param(True, marks=pytest.mark.two_ranks)])
def test_newton_stays_on_this_side_of_a_pole(half, arrays):
    """Michaelis–Menten uptake. With |u| it has no pole, and the same positive solution."""

    def uptake(x, u):
        return 100 * u / (half + (np.asarray(u, dtype=float) if arrays else u))

    rod = meshes.box(1, 8)
    result = ar.solve(ar.ReactionDiffusion(rod, reaction=uptake, dirichlet=1))
    # The first integral: u′²/2 = ∫₀ᵘ r, since u and u′ vanish in the middle.
    u = np.geomspace(1, 1e-5, 20001)
    slowness = 1 / np.sqrt(200 * (u - half * np.log1p(u / half)))
    depth = np.append(0, np.cumsum(-np.diff(u) * (slowness[1:] + slowness[:-1]) / 2))
    assert result.converged
    assert rms_error(result, lambda x: np.interp(np.minimum(x, 1 - x), depth, u)) < 0.01


@pytest.mark.parametrize("wall", [5, 40, 100])
def test_gouy_and_chapmans_layer_is_right_far_from_a_wall_at_any_potential(wall):
    problem = ar.ReactionDiffusion(
        meshes.box(1, 20),
        diffusivity=0.01,
        reaction=lambda x, u: ufl.sinh(u),
        dirichlet={"x0": wall, "x1": 0},
    )
    x, u = meshes.nodal(ar.solve(problem, max_dofs=20_000).u)
    assert np.interp(0.1, x[:, 0], u) == pytest.approx(
        4 * np.arctanh(np.tanh(wall / 4) / np.e), abs=0.03
    )


def bratu(factor):
    return ar.ReactionDiffusion(
        meshes.box(1, 8), reaction=lambda x, u: -factor * ufl.exp(u), dirichlet=0
    )


@pytest.mark.parametrize("factor", [1.0, 3.5])
def test_bratus_problem_gets_its_lower_branch_unless_the_start_is_on_the_upper(factor):
    def branch(*bracket):
        c = brentq(lambda c: c - (2 * factor) ** 0.5 * np.cosh(c / 4), *bracket)
        return lambda x: -2 * np.log(np.cosh(c * (x - 0.5) / 2) / np.cosh(c / 4))

    result = ar.solve(problem := bratu(factor))
    assert rms_error(result, branch(0, 4.8)) < 0.01
    start, upper = ar.solve(problem, rtol=0.02).u, branch(4.8, 20)
    start.interpolate(lambda x: upper(x[0]))
    assert rms_error(ar.solve(problem, start=start), upper) < 0.01


def test_bratus_problem_does_not_converge_beyond_its_fold(warns):
    with pytest.raises(ar.ConvergenceError, match="there may be no solution"):
        ar.solve(bratu(3.52))
    with warns("The residual is small, but"):
        assert not ar.solve(bratu(3.52), rtol=0.15, refine=None).converged


@pytest.mark.parametrize("width", [0.2, 0.05])
def test_an_allen_cahn_front_is_in_its_place_or_the_run_says_why_not(width, warns):
    def exact(x):
        return np.tanh((x - 0.5) / width / 2**0.5)

    ends = {"x0": exact(0.0), "x1": exact(1.0)}
    rod = meshes.box(1, 9, seed=1 if width > 0.1 else None)
    problem = ar.ReactionDiffusion(
        rod, diffusivity=width**2, reaction=lambda x, u: u**3 - u, dirichlet=ends
    )
    if width > 0.1:
        assert rms_error(ar.solve(problem), exact) < 0.01
        return
    with warns("so nearly singular.*finer meshes do not help"):
        assert not ar.solve(problem).converged


@pytest.mark.two_ranks
def test_newton_leaves_an_unstable_start_as_picard_does():
    problem = ar.ReactionDiffusion(
        meshes.box(2, 8),
        diffusivity=1e-2,
        reaction=lambda x, u: -u * (1 - u),
        source=1e-3,
        dirichlet=0,
    )
    newton, picard = (
        meshes.nodal(ar.solve(problem, rtol=0.05, linearization=name).u)[1]
        for name in ("newton", "picard")
    )
    assert newton.min() >= 0
    assert newton.max() == pytest.approx(picard.max(), abs=0.01)


@pytest.mark.parametrize("cubic", [0.0, 1e-9])
def test_a_problem_without_a_stable_solution_gets_its_unstable_one(cubic):
    problem = ar.ReactionDiffusion(
        meshes.box(1, 8), reaction=lambda x, u: -25 * u - cubic * u**3, source=25, dirichlet=0
    )
    assert rms_error(ar.solve(problem), lambda x: np.cos(5 * x - 2.5) / np.cos(2.5) - 1) < 0.01


@pytest.mark.two_ranks
@pytest.mark.parametrize("robin", [None, ar.Convection(1e-3, 1.0)], ids=["closed", "robin"])
def test_the_bound_sees_an_error_in_the_mean_that_a_linear_solver_has_left(robin, warns):
    """u − Δu = 1 has the solution 1, and the norm of the residual is that of the error in H¹."""
    square, solver = ar.box((0, 0), (1, 1), 32), {"pc_type": "none", "ksp_max_it": 1}
    problem = ar.ReactionDiffusion(square, reaction=lambda x, u: u, source=1, robin=robin)
    with warns("misses the tolerance"):
        result = ar.solve(problem, tol=0.3, refine=None, linear_solver=solver)
    error = oracles.integrate(result.u, lambda x, u, g: (u - 1) ** 2 + (g**2).sum(axis=-1)) ** 0.5
    assert 0.1 < error <= result.estimate.bound


def test_a_solution_that_reaches_a_pole_has_not_converged(warns):
    problem = ar.ReactionDiffusion(
        ar.box(0, 1, 8), reaction=lambda x, u: u / (1 + u), source=-1e18, dirichlet=0
    )
    with warns("reaches a pole of a coefficient, at -1"):
        assert not ar.solve(problem, refine=None).converged
