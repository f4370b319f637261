"""Picard, Zarantonello and Newton, and the other error measures, against independent errors.

`pytest -s` shows the figures, and with ADAPTREG_LONG=1 those of docs/measurements.md.
"""

import gc
import weakref
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from petsc4py import PETSc

import adaptreg as ar
from adaptreg.problems.diffusion.conforming import ConformingDiffusion

import oracles
from launching import IS_LONG
from linearized import Dual, matrices, robustness

pytestmark = pytest.mark.filterwarnings("ignore:The bound .* misses the tolerance")

SCHEMES = ["newton", "picard", "zarantonello"]
SIZE = 64 if IS_LONG else 16
CONTRASTS = 10.0 ** (np.arange(8) if IS_LONG else np.array([0, 3, 7]))
CONVERGED = ar.Criteria(gamma_lin=1e-3)
PLAIN = ar.Criteria(safeguards=False)


def corner_gradient(x):
    """The gradient of r^⅔ sin ⅔θ."""
    angle = np.arctan2(x[..., 1], x[..., 0]) % (2 * np.pi)
    size = 2 / 3 * np.linalg.norm(x, axis=-1, keepdims=True) ** (-1 / 3)
    return size * np.stack([-np.sin(angle / 3), np.cos(angle / 3)], axis=-1)


def gradient_error(u, exact):
    return oracles.integrate(u, lambda x, _, g: ((g - exact(x)) ** 2).sum(-1)) ** 0.5


def effectivities(result, curve, exact, scheme):
    """Those of (2.49), and Ĉ, where the linearization has converged."""
    augmented, dual = result.estimate.augmented(), Dual(result.u)
    weights = np.tile(np.eye(2), (len(dual.x), 1, 1))
    if scheme == "zarantonello":
        s = np.geomspace(1e-6, 10, 4000)
        weights *= (np.diff(curve.slope(s)) / np.diff(s)).max()
    else:
        weights = matrices(curve, dual.gradient[:, 0], damping=scheme == "newton")
    nonlinear = oracles.energy_error(result.u, curve, exact)
    linearized = dual(curve.flux(exact(dual.x)) - curve.flux(dual.gradient), weights)
    error = (nonlinear + augmented.weight * linearized) / 2
    assert nonlinear <= result.estimate.bound
    assert error <= augmented.bound
    ratios = augmented.nonlinear / nonlinear, augmented.linearized / linearized
    print(
        f"{scheme}: {len(result.history)} solves, I_N {ratios[0]:.3f}, I_L {ratios[1]:.3f}, "
        f"I {augmented.total / error:.3f}, bound {augmented.bound / error:.3f}, "
        f"lambda {augmented.weight:.3g}, C {augmented.robustness:.4g}"
    )
    return [*ratios, augmented.total / error], augmented, robustness(result.u, weights)


@pytest.mark.parametrize("contrast", CONTRASTS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_mean_curvature_estimates_are_sharp_at_any_contrast(scheme, contrast):
    problem = ar.gallery.mean_curvature(SIZE, contrast).problem
    result = ar.solve(problem, refine=None, linearization=scheme, criteria=CONVERGED)
    curve = oracles.mean_curvature(1, contrast)
    ratios, augmented, expected = effectivities(result, curve, oracles.bubble_gradient, scheme)
    assert 1 <= min(ratios) <= max(ratios) < 1.2
    assert augmented.robustness == pytest.approx(expected, rel=0.01)
    assert augmented.robustness < 3
    assert augmented.total == pytest.approx(augmented.nonlinear, rel=0.01)


@pytest.mark.parametrize("contrast", CONTRASTS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_only_zarantonello_is_provably_robust_for_the_exponential_law(scheme, contrast):
    problem = ar.gallery.exponential(SIZE, contrast).problem
    result = ar.solve(problem, refine=None, linearization=scheme, criteria=CONVERGED)
    curve = oracles.exponential(1, contrast)
    ratios, augmented, expected = effectivities(result, curve, oracles.bubble_gradient, scheme)
    assert min(ratios) >= 1
    assert augmented.robustness == pytest.approx(expected, rel=0.02)
    if scheme == "zarantonello":
        assert max(ratios) < 1.2
    elif contrast == 1e7:
        assert augmented.robustness > 100


@pytest.mark.parametrize("contrast", [1e3, 1e7])
def test_zarantonellos_weight_is_the_root_of_the_contrast_with_the_thesis_conductivity(contrast):
    problem = ar.gallery.exponential(SIZE, contrast).problem
    scheme = ar.schemes.Zarantonello(contrast**2)
    result = ar.solve(problem, refine=None, linearization=scheme, criteria=CONVERGED)
    ratio = result.estimate.augmented().weight / contrast**0.5
    print(f"lambda over the root of the contrast {ratio:.3f}")
    assert 1 < ratio < 1.5


@pytest.mark.parametrize(
    ("contrast", "marking"),
    [(1e3, "bound"), (1e6, "augmented"), *IS_LONG * [(1e3, "augmented"), (1e6, "bound")]],
)
def test_the_singular_solution_converges_at_the_best_rate(contrast, marking):
    problem = ar.gallery.exponential(4, contrast, "l-shape").problem
    curve, criteria = oracles.exponential(1, contrast), ar.Criteria(marking=marking, predict=False)
    sizes = (3000, 30_000) if IS_LONG else (1200, 5000)
    first = ar.solve(problem, max_dofs=sizes[0], rtol=1e-4, criteria=criteria)
    last = ar.solve(problem, max_dofs=sizes[1], rtol=1e-4, criteria=criteria, start=first)
    growth = np.log(last.history[-1].dofs / first.history[-1].dofs)
    errors = [oracles.energy_error(item.u, curve, corner_gradient) for item in (first, last)]
    bounds = [item.estimate.bound for item in (first, last)]
    rates = np.log([errors[1] / errors[0], bounds[1] / bounds[0]]) / growth
    print(f"{last.history[-1].dofs} unknowns, rates of the error and the bound {rates.round(3)}")
    assert rates == pytest.approx(-0.5, abs=0.05)
    first = ar.solve(problem, refine=None, criteria=CONVERGED, start=first)
    ratios, augmented, _ = effectivities(first, curve, corner_gradient, "newton")
    assert 1 <= min(ratios) <= max(ratios) < 1.2
    assert augmented.robustness < 2


def test_the_augmented_estimate_marks_other_cells():
    problem, sizes = ar.gallery.exponential(8, 1e3).problem, []
    for marking in ("bound", "augmented"):
        criteria = ar.Criteria(marking=marking)
        result = ar.solve(problem, linearization="zarantonello", rtol=0.1, criteria=criteria)
        sizes.append([row.dofs for row in result.history])
    assert sizes[0] != sizes[1]


def test_only_the_energy_norm_loses_its_effectivity_with_the_slope():
    found, criteria = [], replace(CONVERGED, gamma_reg=0.01)
    for slope in (1, 10, 100, 1e3, 1e4) if IS_LONG else (1, 10, 1e3):
        problem = ar.gallery.kink_square(max(SIZE, 32), slope).problem
        result, curve = ar.solve(problem, refine=None, criteria=criteria), oracles.kink(1, slope)
        estimate, dual, exact = result.estimate, Dual(result.u), oracles.bubble_gradient
        residual = dual(curve.flux(exact(dual.x)) - curve.flux(dual.gradient))
        energy = oracles.energy_error(result.u, curve, exact)
        ratios = (
            estimate.bound / energy,
            estimate.residual_bound() / residual,
            estimate.energy_norm_bound() / gradient_error(result.u, exact),
        )
        print(f"slope {slope:g}: {np.round(ratios, 3)}, without data {estimate.gap / energy:.3f}")
        found.append([*ratios[:2], ratios[2] / slope])
    energy, residual, per_slope = np.transpose(found)
    assert 1 <= energy.min() <= energy.max() < 2
    assert 1 <= residual.min() <= residual.max() < 2
    assert 0.3 < per_slope.min() <= per_slope.max() < 2


@pytest.mark.parametrize("solver", ["direct", {"pc_type": "jacobi", "ksp_max_it": 2}])
def test_the_bounds_hold_after_one_step_with_rough_data(solver):
    # Most of this error is in the data that the flux does not carry.
    def exact(x):
        return 7 * np.pi * np.cos(7 * np.pi * x) * np.sin(7 * np.pi * x[..., ::-1])

    def source(x):
        return 98 * np.pi**2 * np.sin(7 * np.pi * x[0]) * np.sin(7 * np.pi * x[1])

    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    problem = ar.Diffusion(square, ar.laws.MeanCurvature(0.25, 0.5), source=source, dirichlet=0)
    options = {"linearization": "picard", "criteria": PLAIN, "linear_solver": solver}
    result = ar.solve(problem, tol=1e9, **options)
    assert len(result.history) == 1
    estimate, augmented, dual = result.estimate, result.estimate.augmented(), Dual(result.u)
    flux = oracles.mean_curvature(0.25, 0.5).flux(dual.gradient)
    residual = dual(exact(dual.x) - flux, 0.25 * np.eye(2))
    assert residual <= estimate.residual_bound() <= 4 * residual
    linearized = dual(exact(dual.x) - 0.5 * dual.gradient, 0.5 * np.eye(2))
    share = (2 * augmented.bound - estimate.bound) / augmented.weight
    assert augmented.linearized < linearized <= share <= 4 * linearized


def test_the_norms_are_bounded_at_higher_degree_and_for_any_function():
    problem, curve = ar.gallery.mean_curvature(4, 3.0).problem, oracles.mean_curvature(1, 3)
    result, exact = ar.solve(problem, degree=2, refine=None), oracles.bubble_gradient
    dual = Dual(result.u)
    residual = dual(curve.flux(exact(dual.x)) - curve.flux(dual.gradient))
    assert residual <= result.estimate.residual_bound() <= 1.5 * residual
    # A wrong slope in x has a small residual, since it is mostly in the boundary values.
    result.u.x.array[:] += 30 * result.u.function_space.tabulate_dof_coordinates()[:, 0]
    foreign = ar.estimate(problem, result.u)
    assert gradient_error(result.u, exact) <= foreign.energy_norm_bound()
    with pytest.raises(ar.InputError, match="linearized solve"):
        foreign.augmented()


@pytest.mark.two_ranks
@pytest.mark.parametrize("cells", [1, 6])
def test_two_conductivities_give_the_root_of_their_contrast(cells):
    halves = {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5}
    domain = ar.Domain(mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), regions=halves)
    law = {"left": ar.laws.Linear(4.0), "right": ar.laws.Linear(100.0)}
    estimate = ar.solve(ar.Diffusion(domain, law, source=1, dirichlet=0), refine=None).estimate
    augmented = estimate.augmented()
    assert augmented.robustness == pytest.approx(5)
    assert augmented.weight == pytest.approx(1)
    assert estimate.residual_bound() == pytest.approx(augmented.nonlinear)


@pytest.mark.parametrize("damping", [0, 0.4, 1])
def test_a_damped_step_solves_the_linear_problem_of_the_thesis(damping):
    problem, curve = ar.gallery.mean_curvature(4, 10.0).problem, oracles.mean_curvature(1, 10)
    options = {"tol": 1e9, "criteria": PLAIN, "linearization": ar.schemes.Newton(damping)}
    first = ar.solve(problem, **options)
    second = ar.solve(problem, start=first, **options)
    old, new = Dual(first.u), Dual(second.u)
    weights = matrices(curve, old.gradient[:, 0], damping)
    linearized = curve.flux(old.gradient) + (new.gradient - old.gradient) @ weights
    # The first step's flux is 10∇u, and both are orthogonal to the gradients of the mesh.
    excess = (linearized - 10 * old.gradient)[:, 0]
    for tested in (old.gradient[:, 0], new.gradient[:, 0]):
        assert abs(np.sum(excess * tested)) < 1e-6 * np.sum(10 * tested**2)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize(
    "scheme",
    ["picard", pytest.param("zarantonello", marks=pytest.mark.two_ranks), ar.schemes.Newton(0.5)],
    ids=str,
)
def test_every_scheme_solves_two_materials_with_boundary_values(scheme, solver):
    # The flux is 13 in both halves, where the slopes are 13/26 and 1 + 12/8.
    halves = {"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] > 0.5}
    ends = {"in": lambda x: x[0] < 1e-9, "out": lambda x: x[0] > 1 - 1e-9}
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    domain = ar.Domain(square, regions=halves, boundaries=ends)
    law = {"left": ar.laws.Linear(26.0), "right": ar.laws.Kink(1.0, 8.0)}
    finer = ar.solve(ar.Diffusion(domain, law, source=1, dirichlet=0), rtol=0.3, refine="uniform")
    problem = ar.Diffusion(domain, law, dirichlet={"in": 0.0, "out": 1.5})
    result = ar.solve(problem, tol=1e-3, start=finer, linearization=scheme, linear_solver=solver)

    def density(x, _, g):
        left = oracles.linear(26).bregman(g, np.array([0.5, 0]))
        return np.where(x[..., 0] < 0.5, left, oracles.kink(1, 8).bregman(g, np.array([2.5, 0])))

    assert 2 * oracles.integrate(result.u, density) <= result.estimate.bound**2 <= 1e-6


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_zarantonello_factors_once_on_a_mesh(solver):
    PETSc.Log.begin()
    event, counts = PETSc.Log.Event("MatCholFctrNum"), {}
    problem = ar.gallery.mean_curvature(8).problem
    start = ar.solve(problem, refine="uniform", rtol=0.15)
    for scheme in ("picard", "zarantonello"):
        before = event.getPerfInfo()["count"]
        options = {"linearization": scheme, "linear_solver": solver, "criteria": CONVERGED}
        result = ar.solve(problem, refine=None, start=start, **options)
        counts[scheme] = event.getPerfInfo()["count"] - before
        assert len(result.history) > 3
    # An inexact solve factors the coarsest level, and one matrix to lift its residuals.
    assert counts["zarantonello"] == 1 + (solver == "multigrid") < counts["picard"]


@pytest.mark.two_ranks
def test_plain_picard_does_not_converge_for_the_exponential_law_and_says_so():
    problem = ar.gallery.exponential(8, 1e7).problem
    with pytest.raises(ar.ConvergenceError, match="Try Newton") as failure:
        ar.solve(problem, linearization="picard", criteria=PLAIN)
    result, curve = failure.value.result, oracles.exponential(1, 1e7)
    assert len(result.history) < 100
    assert oracles.energy_error(result.u, curve, oracles.bubble_gradient) <= result.estimate.bound


def test_a_slow_scheme_gets_its_steps_and_a_hopeless_one_stops_early():
    def solve(contrast):
        problem = ar.gallery.mean_curvature(4, contrast).problem
        scheme = ar.schemes.Zarantonello(contrast**2)
        return ar.solve(problem, refine=None, linearization=scheme, criteria=PLAIN)

    assert len(solve(40.0).history) > 100
    with pytest.raises(
        ar.ConvergenceError, match=r"too slow.*,\d00,000 more.*Try Newton"
    ) as failure:
        solve(1e7)
    assert len(failure.value.result.history) <= 50


def test_a_result_keeps_no_solver_and_a_file_no_other_measures(tmp_path, monkeypatch):
    levels, prepare = [], ConformingDiffusion._prepare
    monkeypatch.setattr(
        ConformingDiffusion,
        "_prepare",
        lambda item: levels.append(weakref.ref(item)) or prepare(item),
    )
    result = ar.solve(ar.gallery.mean_curvature(4).problem, rtol=0.2)
    gc.collect()
    assert {level() for level in levels} == {None}
    assert result.estimate.augmented().total > 0
    ar.save(result, tmp_path / "saved.npz")
    loaded = ar.load(tmp_path / "saved.npz").estimate
    for method in (loaded.augmented, loaded.residual_bound, loaded.energy_norm_bound):
        with pytest.raises(ar.InputError, match="start=result"):
            method()


def test_what_does_not_fit_is_refused():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    problem = ar.Diffusion(square, ar.laws.Power(4), source=1, dirichlet=0)
    for scheme in ("l-scheme", "jager-kacur", ar.schemes.MScheme(1.0)):
        with pytest.raises(ar.InputError, match=r"does not fit Diffusion.*'zarantonello'"):
            ar.solve(problem, linearization=scheme)
    with pytest.raises(ar.InputError, match="damping must be at most 1"):
        ar.schemes.Newton(damping=2)
    with pytest.raises(ar.InputError, match="only Diffusion takes a damping"):
        ar.solve(ar.ReactionDiffusion(square, dirichlet=0), linearization=ar.schemes.Newton(0.5))
    with pytest.raises(ar.InputError, match="Lagrange"):
        ar.solve(problem, element="crouzeix-raviart", criteria=ar.Criteria(marking="augmented"))
    with pytest.raises(ar.InputError, match="positive lower bound"):
        ar.solve(problem, refine=None).estimate.residual_bound()
