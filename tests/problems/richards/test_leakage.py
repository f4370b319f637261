"""Robin conditions and inner drains in soil."""

import numpy as np
import pytest
import ufl

import adaptreg as ar

import meshes
import oracles

LOAM = ar.soils.usda("loam")


@pytest.mark.parametrize("conductance", [0.05, pytest.param(1e8, marks=pytest.mark.ranks)])
@pytest.mark.parametrize("as_function", [False, True])
def test_a_leaky_bed_carries_the_rain_at_its_own_head(conductance, as_function):
    bed = (lambda x, h: conductance * (10 - h)) if as_function else ar.Convection(conductance, 10)
    problem = ar.Richards(meshes.column(100, 20), LOAM, initial=-50, rain=2, robin={"bottom": bed})
    result = ar.evolve(problem, 300.0)
    assert meshes.nodal(result.u)[1][0] == pytest.approx(10 + 2 / conductance, rel=1e-4)
    assert abs(result.balance.error) < 1e-9 * result.balance.moved
    normal = ufl.FacetNormal(result.domain.mesh)
    leak = oracles.assembled(ufl.dot(result.flux, normal) * result.domain.ds("bottom"))
    assert leak == pytest.approx(2, rel=1e-3)
    assert result.balance.inflow["bottom"] < -500


@pytest.mark.two_ranks
def test_a_drain_that_only_takes_water_follows_a_river():
    river = ar.Convection(0.5, ar.TimeSeries([0, 5], [0.2, 0.9]))
    robin = {"x0": river, "x1": lambda x, h: -5 * np.maximum(h, 0)}
    soil = ar.soils.Gardner(theta_r=0.05, theta_s=0.4, alpha=3, k_s=1)
    problem = ar.Richards(meshes.box(2, 6), soil, initial=-1, robin=robin)
    result = ar.evolve(problem, 10.0, times=[0.01])
    assert result.snapshots[0].balance.inflow["x1"] == 0
    assert result.balance.inflow["x1"] < -1 < 1 < result.balance.inflow["x0"]
    assert abs(result.balance.error) < 1e-9 * result.balance.moved


def test_the_certified_residual_falls_with_the_mesh():
    def bound(n):
        soil = ar.soils.Gardner(theta_r=0.05, theta_s=0.4, alpha=1, k_s=1)
        robin = {"top": ar.Convection(2, lambda x, t: -1 + ufl.sin(t) ** 2 / 2)}
        problem = ar.Richards(
            meshes.column(1, n), soil, initial=lambda x: -x[0], dirichlet={"bottom": 0}, robin=robin
        )
        estimate = ar.evolve(problem, 1.0, dt=1 / n, certify=True).estimate
        assert estimate.guaranteed
        assert estimate.solution_bound is None
        return estimate.bound

    assert bound(8) / bound(16) == pytest.approx(2, rel=0.15)


@pytest.mark.two_ranks
def test_a_region_holds_its_head():
    problem = ar.Richards(meshes.column(100, 20), LOAM, initial=-40, dirichlet={"lower": 0})
    result = ar.evolve(problem, 2000.0, certify=True, dt=100)
    heights, heads = meshes.nodal(result.u)
    assert heads == pytest.approx(np.minimum(50 - heights[:, 0], 0), abs=0.2)
    assert result.balance.inflow["lower"] == pytest.approx(result.balance.storage_change)


@pytest.mark.parametrize(
    ("robin", "message"),
    [(ar.Radiation(1, 1), "no Radiation"), (lambda x, h: h, "increases with u")],
)
def test_bad_conditions_are_named(robin, message):
    with pytest.raises(ar.InputError, match=message):
        ar.evolve(ar.Richards(meshes.column(1, 4), LOAM, initial=-1, robin=robin), 1.0)


@pytest.mark.two_ranks
@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("is_soil", [True, False])
def test_an_inflow_is_checked_at_the_last_state_too(is_soil, steps):
    column = meshes.column(1, 4)
    data = {"initial": -50, "dirichlet": {"bottom": -5}}
    data["robin"] = {"top": lambda x, h: 1e-3 * np.maximum(h + 10, 0)}
    problem = ar.Richards(column, LOAM, **data) if is_soil else ar.Heat(column, **data)
    with pytest.raises(ar.InputError, match="increases with u") as caught:
        ar.evolve(problem, 100.0 * steps, dt=100)
    assert caught.value.result.time == 100


def test_soil_has_backward_euler_alone():
    with pytest.raises(ar.InputError, match="time_degree must be 0 for Richards"):
        ar.evolve(ar.Richards(meshes.column(1, 4), LOAM, initial=-1), 1.0, time_degree=1)
