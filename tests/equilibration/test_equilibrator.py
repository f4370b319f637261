"""`Equilibrator` as a user of DOLFINx meets it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

import galerkin
import meshes
import oracles


@pytest.mark.parametrize(
    ("degree", "n", "effectivity"),
    [(1, 256, 1.047), (2, 128, 1.003), (3, 85, 1.002), (4, 64, 1.002)],
)
def test_the_sine_case_has_its_known_effectivity(degree, n, effectivity):
    problem, exact = ar.gallery.sine(n)
    exact = exact(ufl.SpatialCoordinate(problem.domain.mesh))
    u = galerkin.solve(problem.domain, degree, 8 * np.pi**2 * exact)
    sigma = ar.Equilibrator(problem.domain.mesh, degree)(-ufl.grad(u), 8 * np.pi**2 * exact)
    ratio = oracles.norm(sigma + ufl.grad(u)) / oracles.norm(ufl.grad(u - exact))
    assert ratio == pytest.approx(effectivity, abs=1e-3)


@pytest.fixture
def poisson():
    domain = meshes.box(2, 6, seed=3)
    source = fem.Constant(domain.mesh, 1.0)
    return domain, source, galerkin.solve(domain, 1, source)


@pytest.mark.ranks
def test_a_flux_that_is_not_galerkin_orthogonal_is_refused(poisson):
    domain, source, u = poisson
    with pytest.raises(ar.InputError, match=r"not Galerkin-orthogonal.*sign"):
        ar.Equilibrator(domain, 1)(ufl.grad(u), source)


@pytest.mark.ranks
def test_an_inexact_solve_is_repaired_with_a_warning(poisson, warns):
    domain, source, u = poisson
    u.x.array[:] *= 1 + 1e-5
    with warns("not Galerkin-orthogonal"):
        sigma = ar.Equilibrator(domain, 1)(-ufl.grad(u), source)
    assert oracles.norm(ufl.div(sigma) - source) < 1e-12


@pytest.mark.ranks
def test_a_constant_solution_is_not_refused_for_its_round_off(poisson):
    domain, _, u = poisson
    u.x.array[:] = 1 + 1e-14 * u.x.array
    assert oracles.norm(ar.Equilibrator(domain, 1)(-ufl.grad(u), 0)) < 1e-12


@pytest.mark.ranks
def test_a_repeated_call_sees_changed_constants_and_functions(poisson):
    domain, source, u = poisson
    equilibrator = ar.Equilibrator(domain, 1)
    first = equilibrator(-ufl.grad(u), source)
    source.value, u.x.array[:] = 3.0, 3 * u.x.array
    assert oracles.norm(equilibrator(-ufl.grad(u), source) - 3 * first) < 1e-13


@pytest.mark.parametrize("dx", [ufl.dx, ufl.dx(degree=20)], ids=["default", "fine"])
def test_the_divergence_is_the_projection_that_the_solve_used(dx):
    domain = meshes.box(2, 4, seed=3)
    source = ufl.exp(3 * ufl.SpatialCoordinate(domain.mesh)[0])
    sigma = ar.Equilibrator(domain, 2)(-ufl.grad(galerkin.solve(domain, 2, source, dx=dx)), source)
    test = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 2)))
    moments = fem.assemble_vector(fem.form(source * test * dx - ufl.div(sigma) * test * ufl.dx))
    assert np.abs(moments.array).max() < 1e-11


@pytest.mark.ranks
def test_data_may_be_given_by_part_and_may_use_the_normal():
    domain = meshes.box(2, 4)
    x, normal = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    weight, source = (
        ufl.conditional(x[0] < 0.5, left, right) for left, right in ((1e3, 1.0), (2.0, 0.0))
    )
    u = galerkin.solve(
        domain, 1, source, dirichlet=["x0"], inflow=ufl.dot(x, normal), weight=weight
    )
    sigma = ar.Equilibrator(domain, 1, dirichlet="x0")(
        -weight * ufl.grad(u),
        {"left": 2},
        neumann=ufl.dot(x, normal),
        weight={"left": 1e3, "right": 1},
    )
    assert oracles.norm(ufl.div(sigma) - source) < 1e-10
    assert oracles.norm(ufl.dot(sigma + x, normal), domain.ds("x1") + domain.ds("y1")) < 1e-12


def test_threads_change_nothing(monkeypatch):
    domain = meshes.box(2, 100, seed=1)
    u = galerkin.solve(domain, 1, fem.Constant(domain.mesh, 1.0))
    threaded = ar.Equilibrator(domain, 1)(-ufl.grad(u), 1.0)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(ar.Equilibrator(domain, 1)(-ufl.grad(u), 1.0).x.array, threaded.x.array)


@pytest.mark.ranks
def test_bad_arguments_are_named(poisson):
    domain, source, u = poisson
    equilibrator, flux = ar.Equilibrator(domain, 1), -ufl.grad(u)
    for call, message in (
        (lambda: ar.Equilibrator(domain, 0), "degree"),
        (lambda: ar.Equilibrator(domain, 1, dirichlet=["top"]), "'top'.*'x0', 'x1'"),
        (lambda: equilibrator(u, source), r"flux must be of shape \(2,\)"),
        (lambda: equilibrator(flux, source, neumann=1), "dirichlet="),
        (lambda: equilibrator(flux, source, weight=-1), "weight must be positive"),
        (lambda: equilibrator(flux, source, weight=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: equilibrator(flux, source, weight={"left": 1}), "every cell"),
        (lambda: equilibrator(flux * ufl.ln(-source), source), "flux is not finite"),
    ):
        with pytest.raises(ar.InputError, match=message):
            call()
