"""The gallery's problems give the figures that are known for them."""

from functools import partial

import numpy as np
import pytest
import ufl

import adaptreg as ar

import oracles
from launching import IS_LONG

pytestmark = pytest.mark.filterwarnings("ignore:The bound .* misses the tolerance")


def effectivity(result, error):
    """bound/E, which `pytest -s` shows with the run's size."""
    solves = np.bincount([row.level for row in result.history])
    ratio = result.estimate.bound / error
    print(
        f"{result.history[-1].dofs} unknowns, solves {solves}, E {error:.4g}, bound/E {ratio:.3f}"
    )
    return ratio


def rate(history, first):
    """The slope of the bound against the unknowns, over the meshes from `first` on."""
    rows = list({row.level: row for row in history}.values())[first:]
    slope = np.polyfit(*np.log([[row.dofs, row.bound] for row in rows]).T, 1)[0]
    print(f"rate {slope:.3f}")
    return slope


def rate_of_results(runs, sizes=None):
    """Likewise between results, since a mesh on the way has a quicker and larger bound."""
    sizes = sizes or [run.history[-1].dofs for run in runs]
    slope = np.polyfit(np.log(sizes), np.log([run.estimate.bound for run in runs]), 1)[0]
    print(f"rate {slope:.3f}")
    return slope


def test_the_kink_square_takes_few_solves_and_has_a_sharp_bound():
    result = ar.solve(ar.gallery.kink_square(64).problem, refine="uniform", max_dofs=257**2)
    error = oracles.energy_error(
        result.u, oracles.kink(1, 1e4), oracles.bubble_gradient, divisions=1
    )
    assert result.history[-1].dofs == 257**2
    assert len(result.history) <= 22
    assert error == pytest.approx(0.679, rel=0.15)
    assert error <= result.estimate.gap <= 1.5 * error
    assert 1 <= effectivity(result, error) <= 2


def test_plain_newton_fails_on_the_kink_square():
    plain = ar.Criteria(epsilon=0, safeguards=False)
    with pytest.raises(ar.ConvergenceError, match="did not converge") as failure:
        ar.solve(
            ar.gallery.kink_square(128 if IS_LONG else 72).problem, refine=None, criteria=plain
        )
    assert not failure.value.result.converged


def test_the_first_order_split_solves_the_kink_square_too():
    criteria = ar.Criteria(split="first-order")
    result = ar.solve(ar.gallery.kink_square(64).problem, refine=None, criteria=criteria)
    error = oracles.energy_error(result.u, oracles.kink(1, 1e4), oracles.bubble_gradient)
    assert error == pytest.approx(2.70, rel=0.02)
    assert len(result.history) <= 15


@pytest.mark.parametrize(
    ("shape", "energy", "dofs", "limit"),
    [
        ("l-shape", 0.2140758027, 20_000, 1.15),
        ("square", 0.0351442537, 2000, 1.15),
        ("cube", 0.0201685001, 3000, 1.5),
    ],
)
def test_a_unit_load_has_a_sharp_bound_and_the_l_shape_the_best_rate(shape, energy, dofs, limit):
    result = ar.solve(ar.gallery.unit_load(shape).problem, max_dofs=dofs)
    error = (
        energy + oracles.integrate(result.u, lambda x, u, g: (g**2).sum(-1) - 2 * u, 1, 2)
    ) ** 0.5
    assert 1 <= effectivity(result, error) <= limit
    if shape == "l-shape":
        assert rate(result.history, 2) == pytest.approx(-0.5, abs=0.03)


def test_uniform_refinement_of_the_kink_l_shape_is_held_back_by_the_corner():
    problem = ar.gallery.kink_l_shape(32).problem
    runs = [ar.solve(problem, refine="uniform", rtol=1e-6, max_dofs=n) for n in (13_000, 50_000)]
    # The smooth part of the error falls faster, and has not yet died out.
    assert -0.4 < rate_of_results(runs) < -1 / 3 + 0.02


@pytest.mark.parametrize(
    ("degree", "slope", "dofs"), [(1, 1e4, 25_000), (2, 1e3, 15_000), (3, 1e3, 15_000)]
)
def test_adaptivity_gives_the_kink_l_shape_the_best_rate(degree, slope, dofs):
    problem = ar.gallery.kink_l_shape(slope=slope).problem
    solve, plain = partial(ar.solve, problem, degree=degree, rtol=1e-6), ar.Criteria(predict=False)
    runs = [solve(max_dofs=n, criteria=plain) for n in (dofs // 6, dofs)]
    assert rate_of_results(runs) == pytest.approx(-degree / 2, rel=0.15)
    # Predicted meshes need less than twice the unknowns.
    pair = solve(max_dofs=dofs), runs[-1]
    ahead, stepwise = (r.estimate.bound * r.history[-1].dofs ** (degree / 2) for r in pair)
    assert ahead < 2 ** (degree / 2) * stepwise
    if degree == 1:
        costs = [sum(row.dofs for row in run.history) for run in runs]
        assert rate_of_results(runs, costs) == pytest.approx(-degree / 2, rel=0.15)


@pytest.mark.parametrize("dofs", [25, 300, 12_000])
def test_kelloggs_checkerboard_has_a_sharp_bound(dofs):
    problem, exact = ar.gallery.kellogg()
    result = ar.solve(problem, max_dofs=dofs)
    x, normal = ufl.SpatialCoordinate(result.domain.mesh), ufl.FacetNormal(result.domain.mesh)
    k, u = ufl.conditional(x[0] * x[1] > 0, 161.4476387975881, 1.0), exact(x)
    # Green's formula moves the singular integral to the boundary.
    inflow = k * ufl.dot(ufl.grad(u), normal)
    form = k * ufl.grad(result.u) ** 2 * ufl.dx(degree=1) - inflow * (2 * result.u - u) * ufl.ds(
        degree=12
    )
    error = oracles.assembled(form) ** 0.5
    assert 1 <= effectivity(result, error) <= 2
    if dofs > 1000:
        assert rate(result.history, -10) == pytest.approx(-0.5, abs=0.07)


def test_the_stiff_cable_has_a_sharp_bound():
    problem = ar.gallery.stiff_cable().problem

    def energy(result):
        s, dx = ufl.sqrt(ufl.grad(result.u) ** 2), result.domain.dx
        insulation = s**2 / 2 + 9999 / 2 * ufl.max_value(s - 1, 0) ** 2
        return oracles.assembled(
            (200 * s**2 - 4 * result.u) * dx("wire")(degree=1)
            + insulation * dx("insulation")(degree=1)
        )

    coarse, fine = ar.solve(problem, max_dofs=1000), ar.solve(problem, max_dofs=12_000)
    # Any function's energy is above the least one, so this is below the error.
    least_error = (2 * (energy(coarse) - energy(fine))) ** 0.5
    assert 1 <= effectivity(coarse, least_error) <= 2


def test_bingham_flow_has_its_rigid_core():
    result = ar.solve(ar.gallery.bingham_pipe(yield_stress=0.2).problem, rtol=0.02)

    def error(x, _, gradient):
        r = np.linalg.norm(x, axis=-1, keepdims=True)
        return oracles.bingham(1, 0.2).bregman(
            gradient, -np.maximum(r / 2 - 0.2, 0) * x / r, -x / 2
        )

    def shear(x, _, gradient):
        return np.linalg.norm(gradient, axis=-1) * (np.linalg.norm(x, axis=-1) < 0.35)

    assert 1 <= effectivity(result, (2 * oracles.integrate(result.u, error)) ** 0.5) <= 2
    # Without a yield stress the mean shear there would be 0.117.
    assert oracles.integrate(result.u, shear) / (np.pi * 0.35**2) < 1e-3


@pytest.mark.parametrize(
    ("case", "curve"),
    [
        (lambda: ar.gallery.mean_curvature(32, 1e6), oracles.mean_curvature(1, 1e6)),
        (lambda: ar.gallery.exponential(32, 1e6), oracles.exponential(1, 1e6)),
    ],
    ids=["mean curvature", "exponential"],
)
def test_smooth_laws_of_high_contrast_have_sharp_bounds(case, curve):
    result = ar.solve(case().problem, refine=None)
    assert (
        1
        <= effectivity(result, oracles.energy_error(result.u, curve, oracles.bubble_gradient))
        <= 1.2
    )


@pytest.mark.parametrize(
    ("case", "p"), [(ar.gallery.p_laplacian_square, 10), (ar.gallery.p_laplacian_l_shape, 4)]
)
def test_the_p_laplacian_cases_have_sharp_bounds(case, p):
    problem, exact = case()
    result = ar.solve(problem, max_dofs=3000)
    a, b = ufl.grad(result.u), ufl.grad(exact(ufl.SpatialCoordinate(result.domain.mesh)))
    bregman = ((a**2) ** (p / 2) - (b**2) ** (p / 2)) / p - (b**2) ** (p / 2 - 1) * ufl.dot(
        b, a - b
    )
    assert (
        1 <= effectivity(result, oracles.assembled(2 * bregman * ufl.dx(degree=12)) ** 0.5) <= 1.5
    )
