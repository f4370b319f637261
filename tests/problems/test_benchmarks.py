"""The benchmarks of heat conduction, and fields with closed forms, give their known numbers."""

import numpy as np
import pytest
import ufl

import adaptreg as ar

import meshes
import oracles

pytestmark = pytest.mark.two_ranks


def at(u, point):
    points, values = meshes.nodal(u)
    distances = np.abs(points - point).sum(axis=1)
    assert distances.min() < 1e-12
    return values[distances.argmin()]


def outflow(result, part):
    normal = ufl.FacetNormal(result.domain.mesh)
    return oracles.assembled(ufl.dot(result.flux, normal) * result.domain.ds(part))


def test_nafems_t2():
    result = ar.solve(ar.gallery.nafems_t2().problem, rtol=1e-6)
    assert at(result.u, 0.1) == pytest.approx(927.0076, abs=1e-4)
    assert outflow(result, "right") == pytest.approx(556 * (1000 - 927.0076), rel=1e-5)


@pytest.mark.parametrize("time_degree", [1, 2])
@pytest.mark.slow_on_ranks
def test_nafems_t3(time_degree):
    case = ar.gallery.nafems_t3()
    result = ar.evolve(case.problem, case.t_end, degree=4, time_degree=time_degree, rtol=1e-4)
    assert at(result.u, 0.08) == pytest.approx(36.6031, abs=1e-4)
    assert result.estimate.guaranteed


def test_nafems_t4():
    result = ar.solve(ar.gallery.nafems_t4().problem, degree=4, rtol=3e-5)
    assert at(result.u, [0.6, 0.2]) == pytest.approx(18.253757, rel=2e-6)
    assert outflow(result, "cooled") == pytest.approx(10287.949, rel=2e-6)
    assert outflow(result, "bottom") == pytest.approx(-10287.949, rel=2e-6)
    assert oracles.assembled(result.u * ufl.dx) / 0.6 == pytest.approx(33.227363, rel=2e-6)


def test_iso_10211():
    result = ar.solve(ar.gallery.iso_10211().problem, degree=3, rtol=3e-4)
    assert outflow(result, "top") == pytest.approx(9.491448, rel=2e-6)
    assert outflow(result, "bottom") == pytest.approx(-outflow(result, "top"), rel=1e-10)
    expected = {
        **{(0, 47.5): 7.0642, (500, 47.5): 0.7613, (0, 41.5): 7.8972, (15, 41.5): 6.2722},
        **{(500, 41.5): 0.8275, (0, 36.5): 16.4079, (15, 36.5): 16.3336, (0, 0): 16.7672},
        (500, 0): 18.3337,
    }
    found = {point: at(result.u, np.divide(point, 1000)) for point in expected}
    assert found == pytest.approx(expected, abs=1.5e-4)


def test_gouy_chapman():
    result = ar.solve(ar.gallery.gouy_chapman(6.0).problem, degree=2, rtol=1e-3)

    def density(x, u, gradient):
        exact = 4 * np.arctanh(np.tanh(1.5) * np.exp(-x[..., 0]))
        reaction = oracles.monotone_bregman(np.sinh, u, exact)
        return (gradient[..., 0] + 2 * np.sinh(exact / 2)) ** 2 / 2 + reaction

    error = (2 * oracles.integrate(result.u, density, divisions=20)) ** 0.5
    assert error <= result.estimate.energy_bound <= 1.2 * error < 0.03


def test_a_magnetized_cylinder_has_half_its_magnetization_as_its_field():
    case = ar.gallery.magnetized_cylinder(8)
    result = ar.solve(case.problem, degree=2, refine=None)
    core, x = result.domain.dx("core"), ufl.SpatialCoordinate(result.domain.mesh)
    area = oracles.assembled(1 * core)
    assert oracles.assembled(result.u.dx(0) * core) / area == pytest.approx(0.5, abs=1e-3)
    # The flux is B = H + M.
    assert oracles.assembled(result.flux[0] * core) / area == pytest.approx(0.5, abs=1e-3)
    assert oracles.norm(result.u - case.exact(x)) < 3e-3 * oracles.norm(result.u)


def test_a_coaxial_capacitor_has_its_capacitance_up_to_the_square_of_the_polygon():
    errors = [
        outflow(ar.solve(ar.gallery.capacitor(rings).problem, degree=2, rtol=2e-3), "shield")
        / (2 * np.pi / np.log(2))
        - 1
        for rings in (4, 8)
    ]
    assert abs(errors[1]) < min(abs(errors[0]) / 3, 2e-3)
