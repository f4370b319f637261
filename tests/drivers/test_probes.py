"""Probes, and the flux of each snapshot."""

import numpy as np
import pytest

import adaptreg as ar

import meshes

pytestmark = pytest.mark.two_ranks


def wetted(dim, **data):
    soils = {"left": ar.soils.usda("sand", "m"), "right": ar.soils.usda("loam", "m")}
    roots = ar.Roots(0.05, lambda x: x[0], ar.soils.Feddes(0, -0.01, -0.2, -2))
    domain = meshes.box(dim, (10, 4)[dim - 1], seed=1)
    return ar.Richards(domain, soils, initial=-0.5, rain=0.2, roots=roots, **data)


@pytest.mark.ranks
@pytest.mark.parametrize("dim", [1, 2])
def test_a_probe_has_the_values_of_the_snapshots(dim):
    points, times = {"deep": [0.13, 0.21][:dim], "top": [0.4, 1][2 - dim :]}, [0.1, 0.2, 0.3]
    result = ar.evolve(wetted(dim), 0.3, dt=0.1, times=times, probes=points)
    for name, probe in result.probes.items():
        assert probe.time == pytest.approx(times)
        for field in ("u", "flux", "water_content"):
            expected = np.array([snapshot.at(points[name], field) for snapshot in result.snapshots])
            assert getattr(probe, field) == pytest.approx(expected, abs=1e-12)
    assert result.probes["top"].flux[:, -1] == pytest.approx(-0.2)


@pytest.mark.parametrize(
    "options", [{"degree": 3, "dt": 1e-3}, {"refine": "adaptive", "rtol": 0.03}]
)
def test_a_probe_follows_a_cooling_rod(options):
    problem = ar.Heat(ar.box(0, 1, 4), initial=lambda x: np.sin(np.pi * x[0]), dirichlet=0)
    result = ar.evolve(problem, 0.03, times=[0.01], probes={"a": 0.3}, **options)
    probe, decay = result.probes["a"], np.exp(-(np.pi**2) * result.probes["a"].time)
    assert probe.time.tolist() == sorted({row.time for row in result.history if row.accepted})
    assert probe.u == pytest.approx(np.sin(0.3 * np.pi) * decay, rel=0.01)
    assert probe.flux[:, 0] == pytest.approx(-np.pi * np.cos(0.3 * np.pi) * decay, rel=0.02)
    assert probe.water_content is None
    assert result.snapshots[0].at(0.3, "flux") == pytest.approx(probe.flux[probe.time == 0.01][0])


def test_probes_are_saved_and_go_on(folder):
    problem = wetted(1)
    whole = ar.evolve(problem, 0.4, dt=0.1, probes={"a": 0.9, "b": 0.2}).probes
    ar.save(ar.evolve(problem, 0.2, dt=0.1, probes={"a": 0.9}), folder / "run.npz")
    later = ar.evolve(problem, 0.4, dt=0.1, start=ar.load(folder / "run.npz"), probes={"b": 0.2})
    assert later.probes["a"].flux == pytest.approx(whole["a"].flux)
    assert later.probes["b"].u == pytest.approx(whole["b"].u[2:])
    with pytest.raises(ar.InputError, match="another name"):
        ar.evolve(problem, 0.5, dt=0.1, start=later, probes={"b": 0.3})


@pytest.mark.parametrize(
    ("probes", "message"),
    [
        ([0.5], "must be a dict"),
        ({"a": 2}, r"probes\['a'\]: \(2\) lies outside"),
        ({"a": [0.1, 0.2]}, "one point"),
    ],
)
def test_bad_probes_are_refused_before_the_run(probes, message):
    with pytest.raises(ar.InputError, match=message):
        ar.evolve(wetted(1), 1.0, probes=probes)
