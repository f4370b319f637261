"""The setting of Ern and Vohralík (2013): its bound, and its two p-Laplacian cases."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import adaptreg as ar

import meshes
import oracles
from launching import LONG

pytestmark = [
    pytest.mark.filterwarnings("ignore:The bound .* misses the tolerance"),
    pytest.mark.filterwarnings("ignore:.* its error dominates"),
]
CR, JACOBI = {"element": "crouzeix-raviart"}, {"pc_type": "jacobi"}


def length(vector):
    return ufl.sqrt(ufl.dot(vector, vector))


def nonconformity(u, boundary_values, p):
    """Equation (2.8b), in which each cell counts all its sides."""
    grid = u.function_space.mesh
    q, h = fem.Constant(grid, p / (p - 1)), ufl.MaxFacetEdgeLength(grid)
    if grid.topology.dim == 2:
        h = ufl.FacetArea(grid)
    inner = 2 * h("+") ** (1 - q) * abs(ufl.jump(u)) ** q * ufl.dS(degree=20)
    outer = h ** (1 - q) * abs(u - boundary_values) ** q * ufl.ds(degree=20)
    return oracles.assembled(inner + outer) ** (1 / q.value)


def residual_from_below(u, source, p, weight=1.0):
    """Equation (2.8a) at one test function: the residual's Riesz representer of degree 2."""
    grid = u.function_space.mesh
    space, dx, dim = fem.functionspace(grid, ("P", 2)), ufl.dx(degree=8), grid.topology.dim
    v, w, exponent = ufl.TestFunction(space), ufl.TrialFunction(space), fem.Constant(grid, float(p))
    flux = weight * length(ufl.grad(u)) ** (exponent - 2) * ufl.grad(u)
    grid.topology.create_connectivity(dim - 1, dim)
    fixed = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(grid.topology))
    test = LinearProblem(
        ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        (source * v - ufl.dot(flux, ufl.grad(v))) * dx,
        bcs=[fem.dirichletbc(0.0, fixed, space)],
        petsc_options_prefix="riesz_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    ).solve()
    square, power = (
        oracles.integrate(test, lambda x, _, g, e=e: np.linalg.norm(g, axis=-1) ** e)
        for e in (2, p)
    )
    return square / power ** (1 / p)


def flux_error(u, p):
    """The L^q distance to the exact flux of the square's case, which is ½ − x."""
    q, law = p / (p - 1), oracles.power(p)
    powers = oracles.integrate(
        u, lambda x, _, g: np.linalg.norm(law.flux(g) + x - 0.5, axis=-1) ** q, 1
    )
    return powers ** (1 / q)


def on_the_square(n, p, linear_solver, criteria=None, *, perturbed=True):
    """The result, and Ern and Vohralík's upper error measure (2.9)."""
    case, q = ar.gallery.p_laplacian_square(n, p), p / (p - 1)
    square = case.problem.domain.mesh
    start = fem.Function(fem.functionspace(square, ("CR", 1)))
    if perturbed:
        start.interpolate(
            lambda x: (0.5**q - np.hypot(*x[:2] - 0.5) ** q) / q * (1 + (x[0] - 0.5) * (x[1] - 0.5))
        )
    criteria = criteria or ar.Criteria(
        gamma_lin=0.3, gamma_alg=0.3, epsilon=0.125 * (not perturbed)
    )
    result = ar.solve(
        case.problem, refine=None, linear_solver=linear_solver, criteria=criteria, start=start, **CR
    )
    jumps = nonconformity(result.u, case.exact(ufl.SpatialCoordinate(square)), p)
    return result, jumps, flux_error(result.u, p) + jumps


@pytest.mark.parametrize(
    "linear_solver",
    ["direct", pytest.param("multigrid", marks=pytest.mark.ranks), JACOBI | {"ksp_max_it": 2}],
    ids=str,
)
@pytest.mark.parametrize("p", [1.5, 10.0])
def test_the_bound_holds_and_the_flux_is_conservative_however_the_solver_stops(p, linear_solver):
    result, jumps, upper = on_the_square(8, p, linear_solver)
    lower = residual_from_below(result.u, 2, p) + jumps
    print(f"bound over the lower and upper measure: {result.estimate.bound / lower:.3f}", end=", ")
    print(f"{result.estimate.bound / upper:.3f}")
    assert 0.999 * jumps <= result.estimate.nonconformity <= 1.03 * jumps
    assert lower <= result.estimate.bound <= (1.1 if result.converged else 1.5) * upper
    assert oracles.norm(ufl.div(result.flux) - 2) < 1e-10
    assert (result.estimate.remainder > 0) == (linear_solver != "direct")


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=LONG)])
def test_the_bound_covers_a_law_and_a_source_that_vary_within_cells(dim):
    def conductivity(x):
        return 2 + ufl.sin(15 * x[0])

    def source(x):
        return 30 * ufl.sin(14 * x[1])

    box = meshes.box(dim, 3, seed=2, ghosted=True)
    problem = ar.Diffusion(box, ar.laws.Linear(conductivity), source=source, dirichlet=0)
    result, x = ar.solve(problem, refine=None, **CR), ufl.SpatialCoordinate(box.mesh)
    lower = residual_from_below(result.u, source(x), 2, conductivity(x))
    parts = result.estimate
    assert lower + nonconformity(result.u, 0, 2) <= parts.bound
    assert parts.bound <= 6 * (lower + nonconformity(result.u, 0, 2))
    means = fem.functionspace(box.mesh, ("DG", 0))
    test, dx = ufl.TestFunction(means) / ufl.CellVolume(box.mesh), ufl.dx(degree=20)

    def deviation(datum):
        mean = fem.Function(means)
        mean.x.array[:] = fem.assemble_vector(fem.form(datum * test * dx)).array
        return datum - mean

    # The constants of Laugesen and Siudeja, and of Braess and Schwab: 2√(1 + dim).
    poincare = ufl.CellDiameter(box.mesh) / (3.8317 if dim == 2 else 4)
    varying = oracles.norm(deviation(conductivity(x)) * ufl.grad(result.u), dx)
    assert parts.quadrature == pytest.approx(varying, rel=0.01)
    assert parts.oscillation == pytest.approx(
        oracles.norm(poincare * deviation(source(x)), dx), 0.01
    )


def test_the_flux_carries_an_inflow():
    box = meshes.box(2, 4, seed=3)
    problem = ar.Diffusion(box, ar.laws.Power(3), source=1, dirichlet={"x0": 0}, neumann={"x1": 2})
    flux = ar.solve(problem, refine=None, linear_solver=JACOBI, **CR).flux
    assert oracles.norm(flux[0] + 2, box.ds("x1")) < 1e-10
    assert oracles.norm(ufl.div(flux) - 1) < 1e-10


@pytest.mark.parametrize(
    ("n", "p", "gain"),
    [
        (32, 10.0, 15),
        (32, 1.5, 22),
        # Short of the paper's 28. See docs/measurements.md.
        pytest.param(128, 10.0, 17, marks=LONG),
        pytest.param(128, 1.5, 25, marks=LONG),
    ],
)
def test_adaptive_stopping_saves_most_of_full_newtons_iterations(n, p, gain):
    def compared(*, perturbed):
        # From zero, Newton's method needs regularization and safeguards.
        plain = {"epsilon": 0, "safeguards": False} if perturbed else {}
        # Both end with a linearization error near 1e-8.
        tight = JACOBI | {"ksp_rtol": 1e-8}, ar.Criteria(gamma_lin=4e-6, **plain)
        runs = [on_the_square(n, p, *options, perturbed=perturbed) for options in (tight, [JACOBI])]
        full, adaptive = (sum(row.linear_iterations for row in run[0].history) for run in runs)
        excess = runs[1][2] / runs[0][2]
        print(f"n {n}, p {p}, perturbed {perturbed}: {full} and {adaptive}, error × {excess:.3f}")
        assert excess < 1.1
        return full / adaptive

    assert compared(perturbed=True) >= gain
    assert compared(perturbed=False) >= 3


@pytest.mark.parametrize(
    ("refine", "order", "dofs"),
    [
        ("uniform", 0.38, 40_000),
        ("adaptive", 0.89, 4_000),
        pytest.param("adaptive", 0.89, 50_000, marks=LONG),
    ],
)
def test_the_l_shape_converges_at_the_papers_orders_in_few_newton_steps(refine, order, dofs):
    def error(u):
        def density(x, _, gradient):
            angle = np.arctan2(-x[..., 0] - x[..., 1], x[..., 1] - x[..., 0]) + 0.75 * np.pi
            size = 7 / 8 * np.linalg.norm(x, axis=-1, keepdims=True) ** (-1 / 8)
            exact = size * np.stack([np.sin(-angle / 8), np.cos(-angle / 8)], axis=-1)
            return np.linalg.norm(gradient - exact, axis=-1) ** 4

        return oracles.integrate(u, density, 4) ** 0.25

    problem = ar.gallery.p_laplacian_l_shape().problem
    criteria = ar.Criteria(gamma_lin=1, gamma_alg=1, local=True)
    options = {"refine": refine, "rtol": 1e-9, "linear_solver": JACOBI, "criteria": criteria}
    coarse, fine = (ar.solve(problem, max_dofs=n, **options, **CR) for n in (dofs // 16, dofs))
    growth = (fine.history[-1].dofs / coarse.history[-1].dofs) ** 0.5
    found = np.log(error(coarse.u) / error(fine.u)) / np.log(growth)
    steps = np.bincount([row.level for row in fine.history])
    print(
        f"{refine}: order {found:.2f} up to {fine.history[-1].dofs} unknowns, Newton steps {steps}"
    )
    assert found == pytest.approx(order, rel=0.15)
    if refine == "adaptive":
        # The paper counts the steps after one marking, and by default a mesh comes from several.
        options["criteria"] = replace(criteria, predict=False)
        history = ar.solve(problem, max_dofs=dofs, **options, **CR).history
        print("with one marking a mesh:", steps := np.bincount([row.level for row in history]))
    assert steps[1:].mean() <= 3


def test_what_the_estimate_does_not_cover_is_refused():
    box = meshes.box(2, 2)
    for law, options, cause in [
        (ar.laws.Linear(), {"degree": 2}, "degree must be 1"),
        ({"left": ar.laws.Linear(), "right": ar.laws.Power(3)}, {}, "one exponent"),
        (ar.laws.Bingham(1, 1), {}, "yield stress"),
    ]:
        with pytest.raises(ar.InputError, match=cause):
            ar.solve(ar.Diffusion(box, law, source=1, dirichlet=0), **options, **CR)
