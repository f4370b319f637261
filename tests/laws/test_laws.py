import numpy as np
import pytest
import ufl

import adaptreg as ar
from adaptreg import laws

import meshes
import oracles

STEEL = [0.5, 1.0, 1.4, 1.7, 2.0], [0.1, 0.25, 1.2, 8.0, 50.0]


def huber(x, s, eps):
    return s**2 / 2 + ufl.sqrt((s - 1) ** 2 + eps**2) + s


LAWS = {
    "kink": (laws.Kink(1, 1e6), oracles.kink(1, 1e6), 2),
    "soft kink": (laws.Kink(1, 1e-3), oracles.kink(1, 1e-3), 2),
    "bingham": (laws.Bingham(1, 2), oracles.bingham(1, 2), 2),
    "table": (laws.Tabulated(*STEEL), oracles.tabulated(*STEEL), 2),
    "jump in the flux": (
        laws.Potential(huber, convexity=1),
        oracles.Curve(lambda s: s**2 / 2 + 2 * np.maximum(s - 1, 0), lambda s: s + 2 * (s > 1)),
        2,
    ),
    "mean curvature": (laws.MeanCurvature(1, 1e6), oracles.mean_curvature(1, 1e6), 1.5),
    "exponential": (laws.Exponential(1, 1e6), oracles.exponential(1, 1e6), 1.5),
    "p = 1.1": (laws.Power(1.1), oracles.power(1.1), 1.5),
    "p = 12": (laws.Power(12), oracles.power(12), 1.5),
}


@pytest.mark.parametrize("name", LAWS)
def test_on_a_strip_each_law_converges_quickly_to_a_sharp_bound(name):
    """The flux is f (½ − x) by symmetry, which gives the gradient at each point."""
    law, curve, effectivity = LAWS[name]
    load = 2 * float(curve.slope(np.array(1.7)))
    problem = ar.Diffusion(meshes.box(2, 5, seed=1), law, source=load, dirichlet={"x0": 0, "x1": 0})
    result = ar.solve(problem, rtol=0.05)

    def density(x, _, gradient):
        stress = load * (0.5 - x[..., :1]) * [1, 0]
        return curve.bregman(
            gradient, np.sign(stress) * curve.inverse(np.abs(stress[..., :1])), stress
        )

    error = (2 * oracles.integrate(result.u, density)) ** 0.5
    solves = np.bincount([row.level for row in result.history])
    print(f"{name}: solves {solves}, bound/E {result.estimate.bound / error:.3f}")
    assert result.converged
    assert result.estimate.guaranteed
    assert error <= result.estimate.bound <= effectivity * error
    assert solves[0] <= 30
    assert solves[1:].mean() <= 6


@pytest.mark.two_ranks
def test_laws_by_region_pass_one_flux():
    law = {"left": laws.Power(3), "right": laws.Kink(1, 10)}
    problem = ar.Diffusion(meshes.box(2, 2), law, dirichlet={"x0": 0}, neumann={"x1": 9})
    result = ar.solve(problem, rtol=1e-5)
    x = ufl.SpatialCoordinate(result.domain.mesh)[0]
    assert oracles.norm(result.u.dx(0) - ufl.conditional(x < 0.5, 3, 1.8)) < 1e-4


@pytest.mark.parametrize("degree", [pytest.param(1, marks=pytest.mark.two_ranks), 2])
@pytest.mark.parametrize("kind", ["scalar", "tensor", "varying tensor", "potential"])
def test_a_conductivity_may_vary_and_be_a_tensor(kind, degree):
    def conductivity(x):
        matrix = ufl.as_matrix([[30.0, 4.0], [4.0, 1.0]])
        return {"tensor": matrix, "varying tensor": (1 + x[1]) * matrix}.get(
            kind, ufl.exp(4 * x[0])
        )

    def exact(x):
        return ufl.sin(3 * x[0] + x[1] ** 2)

    law = laws.Linear(conductivity)
    if kind == "potential":
        law = laws.Potential(lambda x, s, eps: conductivity(x) * s**2 / 2, convexity=1)
    problem = ar.Diffusion(
        meshes.box(2, 12, seed=2),
        law,
        source=lambda x: -ufl.div(conductivity(x) * ufl.grad(exact(x))),
        dirichlet=exact,
    )
    result, x = (
        ar.solve(problem, degree=degree, refine=None),
        ufl.SpatialCoordinate(problem.domain.mesh),
    )
    miss = ufl.grad(result.u - exact(x))
    error = oracles.assembled(ufl.dot(conductivity(x) * miss, miss) * ufl.dx(degree=14)) ** 0.5
    assert error <= result.estimate.bound <= 1.5 * error


def test_a_potential_without_convexity_is_guaranteed_for_polynomial_sources_only():
    domain, law = meshes.box(2, 4), laws.Potential(lambda x, s, eps: s**3 / 3)
    polynomial, other = (
        ar.solve(ar.Diffusion(domain, law, source=source, dirichlet=0), refine=None)
        for source in (lambda x: 1 + x[0] ** 5, lambda x: ufl.exp(x[0]))
    )
    assert polynomial.estimate.guaranteed
    assert not other.estimate.guaranteed
    assert other.estimate.gap <= other.estimate.bound < 2 * other.estimate.gap
    assert "convexity" in str(other)


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: laws.Kink(1, 0), "slope must be positive"),
        (lambda: laws.Kink(np.nan, 2), "threshold must be a finite number"),
        (lambda: laws.Linear(-1), "conductivity must be positive"),
        (lambda: laws.Power(1), "p must be greater than 1"),
        (lambda: laws.Bingham(1, -1), "yield_stress"),
        (lambda: laws.Exponential(2, 1), "a_max must be at least 2"),
        (lambda: laws.Tabulated([0, 1, 2, 3], [0, 5, 4, 6]), r"fluxes\[2\] = 4 follows 5"),
        (lambda: laws.Tabulated([1, 1], [1, 2]), r"gradients\[1\]"),
        (lambda: laws.Tabulated([1, 2], [1]), "do not match"),
        (lambda: laws.Potential(lambda x, s, eps: s**2 - ufl.sin(s) ** 4), "not convex.*s = 0.5"),
        (lambda: laws.Potential(lambda x, s, eps: (s - 1) ** 2), "it decreases"),
        (lambda: laws.Potential(lambda x, s, eps: (x[0] - 0.3) * s**2), "not convex.*x = "),
        (
            lambda: laws.Potential(lambda x, s, eps: ufl.conditional(s < 2, s**2, 3 * s**2)),
            "jumps near s = 2",
        ),
        (lambda: laws.Potential(lambda x, s, eps: s**4, convexity=1), "below convexity=1"),
        (lambda: laws.Potential(lambda s: s**2), r"phi\(x, s, eps\)"),
    ],
)
def test_a_bad_law_is_refused_with_the_place(make, message):
    with pytest.raises(ar.InputError, match=message):
        ar.Diffusion(meshes.box(2, 2), make())


def test_a_table_iterates_like_the_same_kink():
    domain = meshes.box(2, 4, seed=0)
    kink, table = (
        [
            row.bound
            for row in ar.solve(ar.Diffusion(domain, law, source=9, dirichlet=0), rtol=0.2).history
        ]
        for law in (laws.Kink(1, 100), laws.Tabulated([1, 2], [1, 101]))
    )
    # The regularized table interpolates the formula, so the Newton steps between differ a little.
    assert len(table) == len(kink)
    assert table[:2] + table[-1:] == pytest.approx(kink[:2] + kink[-1:], rel=1e-3)


@pytest.mark.parametrize("eps", [0.1, 1e-3, 1e-7])
def test_a_regularized_table_is_close_to_the_rounded_kink(eps):
    s = 1 + np.concatenate([np.linspace(-0.99, 30, 999), eps * np.linspace(-9, 9, 999)])
    pieces = laws.Tabulated([1, 2], [1, 101])._pieces(eps)
    start, _, *cubic = pieces[np.searchsorted(pieces[:, 0], s) - 1].T
    flux = sum(c * (s - start) ** k for k, c in enumerate(cubic))
    rounded = s + 99 / 2 * (s + np.hypot(s - 1, eps) - np.hypot(1, eps))
    # The regularization itself moves the flux by about 50 eps.
    assert flux == pytest.approx(rounded, abs=0.01 * eps)


def test_a_long_table_and_other_numbers_compile_nothing(monkeypatch):
    def solve(law):
        problem = ar.Diffusion(meshes.box(1, 8), law, neumann={"x1": 3.0}, dirichlet={"x0": 0})
        return meshes.nodal(ar.solve(problem, rtol=1e-3).u)[1].max()

    solve(laws.Tabulated([1, 2], [1, 3]))
    solve(laws.Kink(1.1, 20.3))
    monkeypatch.setattr("llvmlite.binding.parse_assembly", None)
    monkeypatch.setattr("cffi.FFI.compile", None)
    gradients = np.linspace(0.01, 2, 150)
    fluxes = gradients + gradients**5
    expected = np.interp(3, fluxes, gradients)
    assert solve(laws.Tabulated(gradients, fluxes)) == pytest.approx(expected, rel=2e-3)
    assert solve(laws.Kink(1.3, 10.7)) == pytest.approx(1.3 + 1.7 / 10.7, rel=2e-3)
