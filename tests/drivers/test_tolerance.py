"""What `rtol` is relative to, and runs that must come to an end."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import adaptreg as ar

import meshes
import oracles
from launching import LONG


def plate(ambient, **conditions):
    """A heated chip on a cooled plate."""
    return ar.ReactionDiffusion(
        meshes.box(2, 4),
        diffusivity=0.02,
        reaction=lambda x, u: u - ambient,
        source={"left": 1.5},
        **conditions,
    )


def rod(ambient, **conditions):
    return ar.Heat(
        meshes.box(1, 4),
        initial=ambient,
        source={"left": lambda x, t: ufl.cos(9 * t)},
        **conditions,
    )


@pytest.mark.parametrize(
    "run",
    [
        lambda c: ar.solve(plate(c, dirichlet=c), degree=2),
        lambda c: ar.solve(plate(c), degree=2),
        lambda c: ar.solve(
            ar.Diffusion(meshes.box(2, 4), ar.laws.Kink(0.1, 9), source=1, dirichlet=c), rtol=0.1
        ),
        lambda c: ar.evolve(rod(c, dirichlet=c), 0.5, refine="adaptive"),
        lambda c: ar.evolve(rod(c), 0.5, refine="adaptive"),
    ],
)
def test_an_offset_changes_neither_the_meshes_nor_the_answer(run):
    celsius, kelvin = run(0.0), run(293.15)
    assert [row.dofs for row in kelvin.history] == [row.dofs for row in celsius.history]
    assert meshes.nodal(kelvin.u)[1] - 293.15 == pytest.approx(meshes.nodal(celsius.u)[1], abs=1e-6)


@pytest.mark.parametrize("p", [2, 4])
def test_a_jump_between_electrodes_does_not_inflate_the_size(p):
    """The angle solves this for every p, and the jump is in the corner."""

    def angle(x):
        return np.arctan2(x[1], x[0])

    values = {"y0": 0, "x0": np.pi / 2, "x1": angle, "y1": angle}
    result = ar.solve(ar.Diffusion(meshes.box(2, 8), ar.laws.Power(p), dirichlet=values), rtol=0.05)
    x, u = meshes.nodal(result.u)
    far = np.linalg.norm(x, axis=1) > 0.1
    assert u[far] == pytest.approx(angle(x[far].T), abs=2e-3)
    assert result.estimate.bound < 0.2


@pytest.mark.parametrize("yield_stress", [pytest.param(0.27, marks=pytest.mark.two_ranks), 0.3, 1])
def test_a_fluid_at_rest_takes_a_few_solves(yield_stress):
    """In a square duct the limit is 1/(2 + √π) = 0.2651."""
    result = ar.solve(
        ar.Diffusion(meshes.box(2, 8), ar.laws.Bingham(1, yield_stress), source=1, dirichlet=0)
    )
    assert not result.u.x.array.any()
    assert result.estimate.guaranteed
    assert len(result.history) <= 6


def test_a_fluid_that_barely_yields_is_not_put_to_rest():
    problem = ar.Diffusion(meshes.box(1, 8), ar.laws.Bingham(1, 0.47), source=1, dirichlet=0)
    assert ar.solve(problem).u.x.array.max() == pytest.approx(0.03**2 / 2, rel=0.05)


@pytest.mark.parametrize(
    "kind", [pytest.param(ar.Diffusion, marks=pytest.mark.ranks), ar.ReactionDiffusion]
)
def test_the_bound_is_sharp_on_a_long_thin_plate(kind):
    energy = (1000 - 192 / np.pi**5 * (np.arange(1, 999, 2.0) ** -5).sum()) / 12
    thin = mesh.create_rectangle(meshes.WORLD, [[0, 0], [1000, 1]], [8, 8])
    result = ar.solve(kind(thin, law=ar.laws.Linear(), source=1, dirichlet=0), rtol=0.08)
    error = (energy + oracles.assembled((ufl.grad(result.u) ** 2 - 2 * result.u) * ufl.dx)) ** 0.5
    assert error <= result.estimate.bound < 1.2 * error
    assert oracles.norm(ufl.div(result.flux) - 1) < 1e-7


@pytest.mark.parametrize(
    ("kind", "dim", "degree"),
    [
        pytest.param(ar.Diffusion, 2, 1, marks=pytest.mark.ranks),
        (ar.Diffusion, 2, 2),
        (ar.Diffusion, 3, 1),
        (ar.ReactionDiffusion, 2, 2),
    ],
)
def test_the_bound_is_sharp_for_a_source_that_varies_across_a_thin_plate(kind, dim, degree):
    sides = [1000] * (dim - 1) + [1]
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    thin = create(meshes.WORLD, [[0] * dim, sides], [16 // 2 ** (dim - 1)] * dim)
    x = ufl.SpatialCoordinate(thin)
    exact = math.prod(ufl.sin(np.pi * x[i] / side) for i, side in enumerate(sides))
    problem = kind(thin, law=ar.laws.Linear(), source=-ufl.div(ufl.grad(exact)), dirichlet=0)
    result = ar.solve(problem, degree=degree, refine=None)
    error = oracles.norm(ufl.grad(result.u - exact))
    assert error <= result.estimate.bound < (1.05 if dim == 2 else 1.3) * error


@pytest.mark.parametrize("rtol", [0.1, pytest.param(None, marks=LONG)])
def test_a_cold_square_with_one_hot_wall_finishes(rtol):
    problem = ar.Heat(meshes.box(2, 8), initial=0, dirichlet={"x0": 1})
    result = ar.evolve(problem, 0.1, refine="adaptive", rtol=rtol)
    (x, u), waves = meshes.nodal(result.u), np.pi * np.arange(0.5, 20)
    assert max(row.dofs for row in result.history) < (15_000 if rtol else 50_000)
    exact = 1 - np.sin(x[:, :1] * waves) @ (2 / waves * np.exp(-0.1 * waves**2))
    assert u == pytest.approx(exact, abs=0.03)
