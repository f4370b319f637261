"""Slips in users' functions either work, or are refused with their cause and a remedy."""

import math

import numpy as np
import pytest
import ufl

import adaptreg as ar

import meshes

LINEAR = ar.laws.Linear()


def solution(**given):
    problem = ar.Diffusion(meshes.box(2, 4), **{"law": LINEAR, "source": 1, "dirichlet": 0} | given)
    return meshes.nodal(ar.solve(problem, refine=None).u)[1]


@pytest.mark.two_ranks
@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda x: np.linalg.norm(x), "own value.*axis=0"),
        (lambda x: np.exp(-1e9 * np.linalg.norm(x - 7)), "own value.*axis=0"),
        (lambda x: x[0] / np.linalg.norm(x), "own value.*axis=0"),
        (lambda x: 1.0 if x[0] < 0.5 else 0.0, "uses `if`.*ufl.conditional or np.where"),
        (lambda x: max(x[0], 0.5), "`max`.*np.maximum"),
        (lambda x: math.sin(x[0]), "math.sin.*Use ufl.sin or np.sin"),
        (lambda x: np.exp(1j * x[0]), "complex values"),
    ],
)
def test_a_function_that_does_not_work_point_by_point_is_refused(source, message):
    with pytest.raises(ar.InputError, match=f"source .*{message}"):
        solution(source=source)
    with pytest.raises(ar.InputError, match=f"source .*{message}"):
        ar.Heat(meshes.box(2, 2), initial=0, source=lambda x, t: source(x) * (1 + math.sin(t)))
    with pytest.raises(ar.InputError, match=f"reaction .*{message}"):
        ar.ReactionDiffusion(meshes.box(2, 2), reaction=lambda x, u: source(x) * u)


def test_noise_and_constants_are_no_slips():
    noise = np.random.default_rng(0).random
    result = ar.evolve(ar.Heat(meshes.box(1, 4), initial=lambda x: noise(x.shape[1])), 9.0, dt=3)
    assert result.u.x.array == pytest.approx(0.5, abs=0.02)
    assert solution(source=lambda x: 1.0) == pytest.approx(solution())


def test_the_unknown_is_not_taken_for_the_time(warns):
    with pytest.raises(ar.InputError, match=r"neumann takes \(x, u\).*gets the time"):
        ar.Heat(meshes.box(1, 2), initial=100, neumann=lambda x, u: -10 * (u - 20))
    with warns(r"takes \(x, T\).*gets the time"):
        ar.Heat(meshes.box(1, 2), initial=100, neumann=lambda x, T: -10 * (T - 20))


@pytest.mark.parametrize(
    "source",
    [
        lambda x: ufl.det(ufl.as_matrix([[2 + x[0], 0], [0, 1]])),
        lambda x: 1 / ufl.inv(ufl.as_matrix([[2 + x[0], 1], [0, 1]]))[0, 0],
        lambda x: ufl.cofac(ufl.as_matrix([[1, 0], [0, 2 + x[0]]]))[0, 0],
        lambda x: 2 * ufl.dev(ufl.as_matrix([[2 + x[0], 0], [0, 0]]))[0, 0],
        lambda x: ufl.diff((y := ufl.variable(x[0])) ** 2 / 2 + 2 * y, y),
        lambda x: 2 + x[0] + 1e-12 * ufl.bessel_J(0, x[1]),
    ],
)
def test_tensor_algebra_derivatives_and_bessel_functions_work(source):
    assert solution(source=source) == pytest.approx(solution(source=lambda x: 2 + x[0]))


def test_a_potential_may_use_the_meshs_coordinate_but_not_its_cells():
    domain = meshes.box(2, 4)
    place, size = ufl.SpatialCoordinate(domain.mesh), ufl.CellDiameter(domain.mesh)
    expected = solution(law=ar.laws.Potential(lambda x, s, eps: (1 + x[0]) * s**2))
    for factor in (lambda x: 1 + place[0], lambda x: (x[0] + x[0] ** 2 / 2).dx(0)):
        law = ar.laws.Potential(lambda x, s, eps, factor=factor: factor(x) * s**2)
        assert solution(law=law) == pytest.approx(expected)
    with pytest.raises(ar.InputError, match=r"CellDiameter.*Use the x that phi gets"):
        ar.Diffusion(domain, ar.laws.Potential(lambda x, s, eps: size * s**2))


def test_a_breakdown_names_a_potentials_linear_growth():
    law = ar.laws.Potential(lambda x, s, eps: ufl.sqrt(1 + s * s))
    with pytest.raises(ar.InputError, match="grows only linearly, so no flux can exceed 1,"):
        solution(law=law, source=0, dirichlet=lambda x: ufl.sin(np.pi * x[0]))
