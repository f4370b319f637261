"""`solve` and `estimate` as users call them."""

import dataclasses

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar
from adaptreg.linear.direct import DirectSolver

import meshes
import oracles

pytestmark = pytest.mark.ranks
KINK = ar.laws.Kink(1.0, 100.0)


def kinked(domain, scale=1.0, length=1.0):
    return ar.Diffusion(
        domain,
        ar.laws.Kink(scale / length, 100.0),
        source=8 * scale / length**2,
        dirichlet=lambda x: scale * np.sin(2 * np.asarray(x[0], float) / length),
    )


@pytest.mark.parametrize(
    ("dim", "degree", "owners"), [(1, 2, None), (2, 1, None), (2, 2, 1), (3, 1, None)]
)
def test_the_bound_does_not_depend_on_the_ranks(dim, degree, owners):
    points, cells = meshes.box_arrays(dim, 3, seed=4)
    shared = meshes.build(points, cells, owners=owners and [owners] * len(cells))
    options = (
        {"degree": degree, "rtol": 0.03, "refine": "adaptive"} if dim < 3 else {"refine": None}
    )
    first, second = (
        ar.solve(kinked(mesh), linear_solver="direct", **options)
        for mesh in (shared, meshes.build(points, cells, MPI.COMM_SELF))
    )
    assert [row.dofs for row in first.history] == [row.dofs for row in second.history]
    assert first.estimate.bound == pytest.approx(second.estimate.bound, rel=1e-9)
    assert MPI.COMM_WORLD.allgather(first.history) == [first.history] * MPI.COMM_WORLD.size


@pytest.mark.parametrize(
    ("law", "data", "solves"),
    [
        (ar.laws.Linear(3.0), {"source": 1, "dirichlet": 0}, 1),
        (KINK, {"dirichlet": 0}, 1),
        (ar.laws.Power(4), {"dirichlet": 7}, 1),
        (ar.laws.Bingham(1, 1), {}, 1),
        (KINK, {"dirichlet": lambda x: 3 * x[0] - x[1]}, 3),
        (ar.laws.Bingham(1, 1), {"source": 1, "dirichlet": 0}, 3),
    ],
    ids=["linear", "no load", "constant", "nothing", "exact", "at rest"],
)
def test_a_trivial_problem_finishes_at_once(law, data, solves):
    refine = None if isinstance(law, ar.laws.Linear) else "adaptive"
    result = ar.solve(ar.Diffusion(meshes.box(2, 4, seed=1), law, **data), refine=refine)
    assert result.converged
    assert len(result.history) <= solves
    assert result.history[-1].level == 0


@pytest.mark.parametrize(("scale", "length"), [(1e8, 1), (1e-8, 1), (1, 1e3)])
@pytest.mark.slow_on_ranks
def test_units_do_not_change_the_steps(scale, length):
    points, cells = meshes.box_arrays(2, 4, seed=2)
    plain = ar.solve(kinked(meshes.build(points, cells)), rtol=0.05)
    scaled = ar.solve(kinked(meshes.build(length * points, cells), scale, length), rtol=0.05)
    assert [row.dofs for row in scaled.history] == [row.dofs for row in plain.history]
    assert scaled.estimate.bound == pytest.approx(scale * plain.estimate.bound, rel=1e-6)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_change_the_steps_of_a_law_without_a_scale(factor):
    domain = meshes.box(2, 4, seed=2)
    steps = [
        [
            row.dofs
            for row in ar.solve(
                ar.Diffusion(domain, ar.laws.Bingham(f, 0.1), source=1, dirichlet=0), rtol=0.2
            ).history
        ]
        for f in (1.0, factor)
    ]
    assert steps[0] == steps[1]


def test_max_dofs_warns_and_returns_the_best_result(warns):
    with warns("max_dofs is 200"):
        result = ar.solve(kinked(meshes.box(2, 4)), rtol=1e-4, max_dofs=200)
    assert not result.converged
    assert max(row.dofs for row in result.history) <= 200
    assert result.estimate.bound == result.history[-1].bound


def test_tol_is_met_and_the_flux_is_conservative():
    rows = []
    result = ar.solve(kinked(meshes.box(2, 4)), tol=0.2, callback=rows.append)
    assert result.estimate.bound <= 0.2 < min(row.bound for row in rows[:-1])
    assert tuple(rows) == result.history
    assert {type(value) for value in dataclasses.astuple(rows[-1])} == {int, float, bool}
    assert oracles.norm(ufl.div(result.flux) - 8) < 1e-9


def test_a_result_can_be_estimated_and_continued_on_its_own_mesh():
    domain = meshes.box(2, 4, seed=0)
    source = fem.Function(fem.functionspace(domain.mesh, ("DG", 1)))
    source.interpolate(lambda x: 9 * np.cos(3 * x[0]))
    problem = ar.Diffusion(domain, KINK, source=source, dirichlet={"x0": 0}, neumann={"y1": 1})
    first = ar.solve(problem, rtol=0.05)
    assert ar.estimate(problem, first.u).bound == pytest.approx(first.estimate.bound, rel=0.2)
    second = ar.solve(problem, rtol=0.03, start=first)
    assert second.history[0].dofs == first.history[-1].dofs
    assert second.estimate.bound < 0.7 * first.estimate.bound


@pytest.mark.parametrize("fault", ["failure", "nan"])
def test_a_broken_linear_solve_never_comes_back_as_converged(fault, monkeypatch):
    solve, calls = DirectSolver.solve, []

    def broken(self, load):
        calls.append(None)
        if len(calls) < 4:
            return solve(self, load)
        return solve(self, load * np.nan) if fault == "failure" else load * np.nan

    monkeypatch.setattr(DirectSolver, "solve", broken)
    with pytest.raises(ar.ConvergenceError) as failure:
        ar.solve(kinked(meshes.box(2, 4)))
    assert not failure.value.result.converged
    assert np.isfinite(failure.value.result.estimate.bound)


def test_only_rank_0_prints(capsys):
    result = ar.solve(kinked(meshes.box(2, 4)), refine=None, progress=True)
    print(result)
    printed = capsys.readouterr()
    assert ("Guaranteed" in printed.out, "unknowns" in printed.err) == (
        MPI.COMM_WORLD.rank == 0,
    ) * 2


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 2), (3, 1)])
def test_files_for_paraview_and_pictures_are_written(dim, degree, folder):
    result = ar.solve(
        ar.Diffusion(meshes.box(dim, 2), ar.laws.Linear(), source=1, dirichlet=0),
        degree=degree,
        refine=None,
    )
    result.write(folder / "new" / "result.pvd")
    ar.plot.summary(result, folder / "summary.png")
    MPI.COMM_WORLD.barrier()
    text = "".join(path.read_text() for path in (folder / "new").glob("*.vtu"))
    assert all(f'Name="{name}"' in text for name in ("u", "flux", "indicators"))
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(ar.InputError, match="cannot write"):
        result.write(folder / "summary.png" / "result.pvd")


def test_bad_arguments_are_named():
    problem = kinked(meshes.box(2, 4))
    broken = fem.Function(fem.functionspace(problem.domain.mesh, ("DG", 1)))
    elsewhere = fem.Function(fem.functionspace(meshes.box(2, 4).mesh, ("P", 1)))
    undefined = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 1)))
    undefined.interpolate(lambda x: np.where(x.sum(axis=0) < 0.1, np.nan, 0))
    for call, message in (
        (lambda: ar.solve(problem, degree=0), "degree"),
        (lambda: ar.solve(problem, rtol=-1), "rtol must be positive"),
        (lambda: ar.solve(problem, refine="yes"), "'adaptive', 'uniform', None"),
        (lambda: ar.solve(problem, max_dofs=10), "first mesh has 25 unknowns"),
        (lambda: ar.solve(ar.gallery.sine(2)), "case's .problem"),
        (lambda: ar.Criteria(epsilon_factor=1), "epsilon_factor"),
        (lambda: ar.estimate(problem, broken), "continuous Lagrange"),
        (lambda: ar.estimate(problem, elsewhere), "another mesh"),
        (lambda: ar.estimate(problem, undefined), "not finite"),
    ):
        with pytest.raises(ar.InputError, match=message):
            call()
