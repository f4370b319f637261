"""Iterative solves stop early, and everything that is guaranteed stays so."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar
from adaptreg.linear import solver
from adaptreg.linear.multigrid.preconditioner import Multigrid
from adaptreg.mesh.refinement import refine
from adaptreg.mesh.transfer import PARENT_CELLS
from adaptreg.problems.diffusion.conforming import InexactLinearSolve

import meshes
import oracles
from systems import Exact, round_the_coarsest_level

pytestmark = pytest.mark.filterwarnings("ignore:The bound .* misses the tolerance")
JACOBI = {"pc_type": "jacobi"}
# ‖∇u‖² for the unit load.
ENERGIES = {"square": 0.0351442537, "cube": 0.0201685001, "l-shape": 0.2140758027}


@pytest.fixture
def enclosures(monkeypatch):
    """The lower bound, the true algebraic error and the upper bound of every assessed iterate."""
    rows, solutions = [], InexactLinearSolve.solutions

    def recorded(self, system, tolerance):
        for solved in solutions(self, system, tolerance):
            if solved.bounds is not None:
                error = Exact(self._energy.matrix, system.load).error(solved.direction)
                # On tiny meshes CG ends with the solution, and all three are round-off.
                if error > 1e-12:
                    rows.append((solved.bounds.lower, error, solved.bounds.upper))
            yield solved

    monkeypatch.setattr(InexactLinearSolve, "solutions", recorded)
    return rows


def sharpness(enclosures):
    """Check the bounds, and return the upper one's ratios to the error."""
    lower, error, upper = np.array(enclosures).T
    print(f"{len(error)} iterates, lower {min(lower / error):.2f}, upper {max(upper / error):.2f}")
    assert (lower <= (1 + 1e-6) * error).all()
    assert (error <= (1 + 1e-6) * upper).all()
    return upper / error


def load_error(u, shape):
    """E² = ‖∇u‖² − 2∫u_h + ‖∇u_h‖² holds for any u_h that vanishes on the boundary."""
    return (
        ENERGIES[shape] + oracles.integrate(u, lambda x, v, g: (g * g).sum(-1) - 2 * v, 1)
    ) ** 0.5


@pytest.mark.parametrize("linear_solver", ["multigrid", JACOBI], ids=str)
@pytest.mark.parametrize(
    ("case", "degree"),
    [
        (lambda: ar.gallery.unit_load("l-shape", 2), 1),
        (lambda: ar.gallery.unit_load("cube", 3), 1),
        (ar.gallery.skyscraper, 1),
        (ar.gallery.kink_l_shape, 1),
        (ar.gallery.kink_l_shape, 2),
    ],
)
def test_the_algebraic_error_is_enclosed_within_a_factor_of_two(
    case, degree, linear_solver, enclosures
):
    ar.solve(case().problem, degree=degree, linear_solver=linear_solver, max_dofs=2500, rtol=1e-9)
    assert len(enclosures) >= 2
    assert max(sharpness(enclosures)) <= 2


@pytest.mark.filterwarnings("ignore:.* its error dominates")
@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize(
    ("case", "n", "degree"),
    [
        (partial(ar.gallery.unit_load, "l-shape"), 8, 1),
        (partial(ar.gallery.unit_load, "square"), 4, 3),
        (partial(ar.gallery.unit_load, "cube"), 4, 1),
        (ar.gallery.skyscraper, 18, 1),
    ],
)
def test_it_is_enclosed_after_any_number_of_iterations(case, n, degree, refined, enclosures):
    problem, start = case(n if refined else 2 * n).problem, None
    if refined:
        finer = refine(problem.domain)
        PARENT_CELLS[finer.domain.mesh] = finer.parent_cells
        start = fem.Function(fem.functionspace(finer.domain.mesh, ("P", degree)))
    for most in (1, 2, 4, 8, 16):
        options = JACOBI | {"ksp_rtol": 0, "ksp_max_it": most}
        ar.solve(problem, degree=degree, refine=None, start=start, linear_solver=options)
    assert max(sharpness(enclosures)) <= (2 if refined else 4)


@pytest.mark.parametrize(
    ("shape", "n", "degree"),
    [pytest.param("l-shape", 8, 1, marks=pytest.mark.ranks), ("square", 6, 3), ("cube", 6, 1)],
)
def test_an_unconverged_iterate_has_a_bound_and_a_conservative_flux(shape, n, degree, warns):
    problem = ar.gallery.unit_load(shape, n).problem
    options = {"ksp_type": "richardson", "ksp_richardson_scale": 0.1, "ksp_max_it": 2} | JACOBI
    with warns("its error dominates"):
        result = ar.solve(problem, degree=degree, refine=None, linear_solver=options)
    error = load_error(result.u, shape)
    assert not result.converged
    assert error > 0.5 * ENERGIES[shape] ** 0.5
    assert error <= result.estimate.bound <= 2.5 * error
    assert oracles.norm(ufl.div(result.flux) - 1) < 1e-10


def test_an_unconverged_nonlinear_iterate_has_a_bound():
    problem = ar.gallery.kink_square(16).problem
    result = ar.solve(problem, refine=None, linear_solver=JACOBI | {"ksp_max_it": 3}, rtol=0.5)
    error = oracles.energy_error(result.u, oracles.kink(1, 1e4), oracles.bubble_gradient)
    assert result.estimate.algebraic > 0.1 * error
    assert error <= result.estimate.bound


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "gamg"},
        {"pc_type": "sor", "pc_sor_forward": None},
        {"ksp_type": "gmres", "pc_type": "ilu"},
        {"ksp_type": "preonly", "pc_type": "lu"},
    ],
    ids=str,
)
def test_any_preconditioner_reaches_the_error_of_a_direct_solve(options):
    problem = ar.gallery.unit_load("square", 24).problem
    direct, result = (ar.solve(problem, refine=None, linear_solver=s) for s in ("direct", options))
    assert load_error(result.u, "square") <= result.estimate.bound <= 1.05 * direct.estimate.bound


def test_stopping_by_the_error_saves_iterations_and_local_criteria_ask_for_more():
    problem = ar.gallery.kink_l_shape(16).problem
    runs = [
        ar.solve(problem, refine=None, linear_solver=options, criteria=ar.Criteria(local=local))
        for options, local in [
            (JACOBI, False),
            (JACOBI, True),
            (JACOBI | {"ksp_rtol": 1e-10}, False),
        ]
    ]
    plain, local, full = (sum(row.linear_iterations for row in run.history) for run in runs)
    assert plain < min(local, full / 2)
    assert runs[1].estimate.linearization < runs[0].estimate.linearization
    assert runs[0].estimate.bound < 1.1 * runs[2].estimate.bound


@pytest.mark.ranks
def test_ranks_without_cells_take_part(enclosures):
    points, cells = meshes.box_arrays(2, 2)
    square = meshes.build(points, cells, owners=np.zeros(len(cells)))
    problem = ar.Diffusion(square, ar.laws.Linear(), source=1, dirichlet=0)
    result = ar.solve(problem, linear_solver="multigrid", precision="mixed", rtol=0.15)
    assert result.history[-1].float32_iterations > 0
    assert max(sharpness(enclosures)) <= 2
    assert load_error(result.u, "square") <= result.estimate.bound


def test_without_a_dirichlet_boundary_multigrid_agrees_with_the_direct_solver():
    problem = ar.Diffusion(meshes.box(2, 4), ar.laws.Linear(), neumann={"x0": 1.0}, source=-1.0)
    result = ar.solve(problem, linear_solver="multigrid", refine="uniform", rtol=0.03)
    error = oracles.energy_error(result.u, oracles.linear(), lambda x: (x - 1) * [1, 0])
    assert result.history[-1].algebraic > 0
    assert error <= result.estimate.bound <= 1.2 * error


def test_the_history_says_when_float32_is_given_up(monkeypatch):
    round_the_coarsest_level(monkeypatch)
    strict = ar.Criteria(gamma_alg=1e-6)
    problem = ar.gallery.skyscraper(9).problem
    result = ar.solve(problem, precision="mixed", refine="uniform", max_dofs=6000, criteria=strict)
    first = next(n for n, row in enumerate(result.history) if row.float32_failed)
    assert result.history[first].float32_iterations > 0
    assert all(row.float32_iterations == 0 for row in result.history[first + 1 :])
    assert result.estimate.algebraic < 1e-5 * result.estimate.bound


def test_auto_factors_small_systems_and_cycles_on_large_ones(monkeypatch):
    monkeypatch.setitem(solver._CROSSOVER, 2, (1000, 3000))
    problem = ar.gallery.unit_load("square", 8).problem
    rows = ar.solve(problem, refine="uniform", rtol=1e-9, max_dofs=33**2).history
    assert [row.algebraic > 0 for row in rows] == [False, False, True]


@pytest.mark.parametrize("precision", ["auto", "double"])
def test_auto_takes_float32_on_large_meshes_only(precision, monkeypatch):
    monkeypatch.setattr(solver, "_FLOAT32_FROM", 1000)
    options = {"linear_solver": "multigrid", "refine": "uniform", "rtol": 1e-9, "max_dofs": 33**2}
    rows = ar.solve(
        ar.gallery.unit_load("square", 8).problem, precision=precision, **options
    ).history
    assert [row.float32_iterations > 0 for row in rows] == [False, False, precision == "auto"]


def test_auto_turns_to_the_direct_solver_if_multigrid_fails(monkeypatch):
    monkeypatch.setitem(solver._CROSSOVER, 2, (0, 0))
    monkeypatch.setattr(Multigrid, "apply", lambda self, _, residual, out: out.set(np.nan))
    problem = ar.gallery.unit_load("square").problem
    result = ar.solve(problem, rtol=0.1)
    assert load_error(result.u, "square") <= result.estimate.bound
    with pytest.raises(ar.ConvergenceError, match="linear solver failed"):
        ar.solve(problem, rtol=0.1, linear_solver="multigrid")


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("linear_solver", "cause"),
    [
        ("amg", "must be one of"),
        ({"pc_type": "nothing"}, "PETSc refuses"),
        ({"pc_typo": "jacobi"}, "does not use pc_typo"),
        ({"pc_type": ["jacobi"]}, "must be a string"),
    ],
    ids=str,
)
def test_a_bad_solver_is_named(linear_solver, cause):
    with pytest.raises(ar.InputError, match=cause):
        ar.solve(ar.gallery.unit_load().problem, linear_solver=linear_solver)
