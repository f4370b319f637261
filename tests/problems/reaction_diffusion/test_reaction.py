"""Mitra's examples, the schemes, laws with a reaction, and bad input."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

from duals import Riesz, finer, integral
from meshes import box, nodal

SCHEMES = ["newton", "picard", "jager-kacur", "l-scheme", "m-scheme"]
TENSOR = ufl.as_matrix([[1, 0.2], [0.2, 1]])


def saturation(u):
    return (1 + (2 - u) ** 2) ** -0.5


def conductivity(u):
    return ufl.sqrt(saturation(u)) * (1 - ufl.sqrt(1 - saturation(u) ** 2)) ** 2 * TENSOR


# The reaction, the diffusivity and the drift.
EQUATIONS = {
    "semilinear": lambda u, tau: (u + u**3, tau, 0 * ufl.grad(u)),
    "porous_medium_step": lambda u, tau: (u - tau * u * (1 - u), 2 * tau * u, 0 * ufl.grad(u)),
    "richards_step": lambda u, tau: (
        saturation(u),
        tau * conductivity(u),
        -tau * conductivity(u)[:, 0],
    ),
}


def dual_norm(name, tau, case, result, times, degree, slope=(1.0, 0.0), step=None):
    """The residual's Riesz problem, for L = slope[0] r′ + slope[1], after an optional `step`."""
    step = step or fem.Function(result.u.function_space)
    fine, u, step = finer(result.domain, result.u, step, times=times)
    tau, slope, dx = fem.Constant(fine.mesh, tau), fem.Constant(fine.mesh, slope), ufl.dx(degree=8)
    exact, u = case.exact(ufl.SpatialCoordinate(fine.mesh)), ufl.variable(u)
    (r, d, q), (true_r, true_d, true_q) = (
        EQUATIONS[name](function, tau) for function in (u, exact)
    )

    def energy(w, v):
        weight = ufl.max_value(slope[0] * ufl.diff(r, u) + slope[1], 0)
        return (weight * w * v + ufl.dot(d * ufl.grad(w), ufl.grad(v))) * dx

    def residual(v):
        flux = true_d * ufl.grad(exact) + true_q - d * ufl.grad(u) - q
        return ((true_r - r) * v + ufl.dot(flux, ufl.grad(v))) * dx - energy(step, v)

    return Riesz(fine, degree, energy, residual)


@pytest.mark.parametrize("tau", [1.0, 1e-1, 1e-2, 1e-3])
@pytest.mark.parametrize("name", EQUATIONS)
def test_the_effectivity_does_not_grow_as_reaction_dominates(name, tau):
    case = getattr(ar.gallery, name)(tau, 6)
    schemes = {
        "newton": (1.0, 0.0),
        ar.schemes.MScheme(0.1 * tau): (1.0, 0.1 * tau),
        ar.schemes.LScheme(2.5): (0.0, 2.5),
    }
    for scheme, slope in schemes.items():
        result = ar.solve(case.problem, refine=None, linearization=scheme)
        true = dual_norm(name, tau, case, result, 2, 2, slope)() ** 0.5
        assert result.estimate.guaranteed
        print(f"{name}, τ = {tau}, {scheme}: effectivity {result.estimate.bound / true:.3f}")
        assert true <= result.estimate.bound < 1.5 * true


def test_the_split_is_orthogonal_at_an_unconverged_iterate():
    case = ar.gallery.richards_step(0.01, 6)
    result = ar.solve(case.problem, refine=None, linearization="picard", tol=0.06)
    riesz = dual_norm("richards_step", 0.01, case, result, 0, 2)
    whole = dual_norm("richards_step", 0.01, case, result, 2, 2)()
    coarse = dual_norm("richards_step", 0.01, case, result, 0, 1)
    step, z = coarse(), fem.Function(result.u.function_space)
    z.x.array[:] = coarse.problem.u.x.array
    rest = dual_norm("richards_step", 0.01, case, result, 2, 2, step=z)()
    assert step > rest
    assert riesz() < whole
    assert result.estimate.linearization**2 == pytest.approx(step, rel=1e-4)
    assert result.estimate.linearization**2 + rest == pytest.approx(whole, rel=1e-4)
    assert rest <= result.estimate.discretization**2 < 2 * rest


def test_all_schemes_find_the_same_solution_and_name_their_norm():
    case, tight = ar.gallery.richards_step(0.1, 4), ar.Criteria(gamma_lin=1e-6)
    results = [
        ar.solve(case.problem, refine=None, linearization=s, criteria=tight) for s in SCHEMES
    ]
    for result in results[1:]:
        assert nodal(result.u)[1] == pytest.approx(nodal(results[0].u)[1], abs=1e-5)
        assert len(results[0].history) < len(result.history)
    assert "dual norm of the L-scheme" in repr(results[3])


@pytest.mark.ranks
def test_adaptive_meshes_meet_the_tolerance_with_a_conservative_flux():
    problem = ar.ReactionDiffusion(
        box(2, 2), diffusivity=1e-3, reaction=lambda x, u: u + u**3, source=2, dirichlet=0
    )
    result = ar.solve(problem, rtol=0.06)
    assert result.converged
    assert result.history[-1].level > 2
    assert nodal(result.u)[1].max() == pytest.approx(1, abs=0.1)
    cell = ufl.TestFunction(fem.functionspace(result.domain.mesh, ("DG", 0)))
    defect = (ufl.div(result.flux) + result.u + result.u**3 - 2) * cell * ufl.dx
    assert np.abs(fem.assemble_vector(fem.form(defect)).array).max(initial=0) < 1e-12
    again = ar.solve(problem, rtol=0.08, start=result)
    assert len(again.history) == 1
    assert again.estimate.bound == pytest.approx(result.estimate.bound)


@pytest.mark.parametrize(
    "law", [ar.laws.MeanCurvature(1, 100), ar.laws.Kink(0.2, 100), ar.laws.Power(3)]
)
def test_a_law_with_a_reaction_is_diffusion_with_that_source(law):
    problem = ar.ReactionDiffusion(
        box(2, 8), law=law, reaction=lambda x, u: 5 * u, source=20, dirichlet=0
    )
    tight = ar.Criteria(gamma_reg=1e-3, gamma_lin=0.1)
    u = ar.solve(problem, refine=None, criteria=tight).u
    plain = ar.solve(
        ar.Diffusion(problem.domain, law, source=20 - 5 * u, dirichlet=0),
        refine=None,
        criteria=tight,
    )
    assert u.x.array == pytest.approx(plain.u.x.array, abs=5e-3 * u.x.array.max())


def test_a_reaction_s_slope_may_be_a_coordinate():
    """u = x solves −u″ + x u = x²."""
    problem = ar.ReactionDiffusion(
        box(1, 4),
        reaction=lambda x, u: x[0] * u,
        source=lambda x: x[0] ** 2,
        dirichlet=lambda x: x[0],
    )
    assert ar.solve(problem).at(0.3) == pytest.approx(0.3)


def test_a_degenerate_front_is_found_from_functions_of_arrays():
    """u − (2|u|u′)′ = 0 has the solution (x − ½)₊²/12."""
    problem = ar.ReactionDiffusion(
        box(1, 7),
        diffusivity=lambda x, u: 2 * np.abs(np.asarray(u, dtype=float)),
        reaction=lambda x, u: np.asarray(u, dtype=float),
        dirichlet={"x1": 1 / 48},
    )
    result = ar.solve(problem, rtol=2e-3)
    x, u = nodal(result.u)
    assert result.converged
    assert u == pytest.approx(np.maximum(x[:, 0] - 0.5, 0) ** 2 / 12, abs=2e-5)


def test_for_a_linear_problem_the_bound_is_on_the_error_with_its_boundary_values():
    """They vanish at the nodes, so the solution is zero and has no residual."""

    def exact(x):
        return ufl.sin(2 * np.pi * x[0]) * ufl.exp(-7 * x[1])

    problem = ar.ReactionDiffusion(
        box(2, 2), reaction=lambda x, u: (49 - 4 * np.pi**2) * u, dirichlet=exact
    )
    result = ar.solve(problem, refine=None)
    e = exact(ufl.SpatialCoordinate(result.domain.mesh))
    error = integral(((49 - 4 * np.pi**2) * e**2 + ufl.grad(e) ** 2) * ufl.dx(degree=16)) ** 0.5
    assert result.estimate.gap < 1e-12
    assert error < result.estimate.bound < 2 * error


def test_a_reaction_fixes_the_constant_without_a_dirichlet_boundary():
    problem = ar.ReactionDiffusion(box(2, 2), reaction=lambda x, u: u**3, source=8)
    assert ar.solve(problem, rtol=1e-6).u.x.array == pytest.approx(2, rel=1e-5)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (
            {"reaction": lambda x, u: 1 / u},
            {},
            r"reaction is not finite near .* at the start, where u = 0",
        ),
        ({"diffusivity": -1}, {}, "diffusivity must be positive"),
        ({"diffusivity": 2, "law": ar.laws.Linear()}, {}, "only one"),
        ({"drift": lambda x, u: u}, {}, r"drift must be of shape \(2,\)"),
        ({"reaction": lambda x, u: u.nothing}, {}, r"reaction must be a function of \(x, u\)"),
        ({"reaction": lambda x, u: u.dx(0)}, {}, "must not depend on the gradient"),
        ({"dirichlet": None, "source": 1}, {}, "incompatible"),
        ({}, {"linearization": "zarantonello"}, "does not fit ReactionDiffusion"),
        ({}, {"element": "crouzeix-raviart"}, "element"),
    ],
)
def test_bad_input_is_refused_with_its_cause(given, options, message):
    with pytest.raises(ar.InputError, match=message):
        ar.solve(ar.ReactionDiffusion(box(2, 2), **({"dirichlet": 0} | given)), **options)
