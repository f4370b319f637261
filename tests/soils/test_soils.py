import numpy as np
import pytest
import ufl
from scipy.integrate import quad

import adaptreg as ar
from adaptreg.problems.richards.soil_tables import SoilTables, look_up

from meshes import column

HEADS = -np.geomspace(1e-2, 300, 25)


def mualem(h, alpha, n):
    m = 1 - 1 / n
    s = (1 + (-alpha * h) ** n) ** -m
    return s, s**0.5 * (1 - (1 - s ** (1 / m)) ** m) ** 2


TEXTBOOK = {
    ar.soils.VanGenuchten(0.1, 0.4, 0.05, 1.3, 2): lambda h: mualem(h, 0.05, 1.3),
    ar.soils.BrooksCorey(0.1, 0.4, -7, 0.5, 2): lambda h: (
        np.maximum(h / -7, 1) ** -0.5,
        np.maximum(h / -7, 1) ** -3.5,
    ),
    ar.soils.Gardner(0.1, 0.4, 0.05, 2): lambda h: (np.exp(0.05 * h), np.exp(0.05 * h)),
    ar.soils.Haverkamp(0.1, 0.4, 4e4, 2.9, 3e6, 5, 2): lambda h: (
        4e4 / (4e4 + (-h) ** 2.9),
        3e6 / (3e6 + (-h) ** 5),
    ),
}
each_soil = pytest.mark.parametrize("soil", TEXTBOOK, ids=lambda soil: type(soil).__name__)


@each_soil
def test_a_soil_has_its_textbook_curves(soil):
    saturation, kappa = TEXTBOOK[soil](HEADS)
    assert soil.water_content(HEADS) == pytest.approx(0.1 + 0.3 * saturation)
    assert soil.relative_conductivity(HEADS) == pytest.approx(kappa, rel=1e-6, abs=0)
    assert (soil.water_content(1.0), soil.relative_conductivity(0.0)) == (0.4, 1)


@each_soil
def test_the_tables_hold_the_curves_their_slopes_and_the_potential(soil):
    tables, exact = SoilTables([soil]).at(0.0), TEXTBOOK[soil]
    found = np.array([look_up.py_func(tables, 0, head) for head in HEADS]).T
    slopes = (np.array(exact(HEADS * 0.99999)) - exact(HEADS * 1.00001)) / (-2e-5 * HEADS)
    assert found[[0, 2]] == pytest.approx(np.array(exact(HEADS)), rel=1e-5, abs=0)
    assert found[[1, 3]] == pytest.approx(slopes, rel=2e-3, abs=1e-9)
    pieces = [quad(lambda h: exact(h)[1], a, b)[0] for a, b in zip(HEADS[1:], HEADS, strict=False)]
    assert -np.diff(found[4]) == pytest.approx(pieces, rel=1e-4)


@each_soil
def test_regularized_curves_are_monotone_and_tend_to_the_soils_own(soil):
    shapes, heads = SoilTables([soil]), -np.geomspace(1e-3, 300, 400)

    def curves(epsilon):
        return np.array([look_up.py_func(shapes.at(epsilon), 0, head)[:3:2] for head in heads])

    distances = [np.abs(curves(eps) - curves(0.0)).max() for eps in (0.1, 1e-3, 1e-5)]
    assert (np.diff(curves(0.1), axis=0) <= 1e-12).all()
    assert distances[0] > distances[1] > distances[2]


@pytest.mark.parametrize("exp", [np.exp, ufl.exp], ids=["numpy", "ufl"])
def test_own_curves_run_like_the_soil_that_they_state(exp):
    custom = ar.soils.Curves(0.1, 0.4, lambda h: exp(2 * h), lambda h: exp(2 * h), 1.0)
    ours, theirs = (
        ar.evolve(ar.Richards(column(1, 10), soil, initial=-2, rain=0.5), 0.1, dt=0.02).u.x.array
        for soil in (custom, ar.soils.Gardner(0.1, 0.4, 2, 1.0))
    )
    assert ours == pytest.approx(theirs, rel=1e-3)


def test_usda_converts_its_units():
    soil = ar.soils.usda("Sandy Loam", length="m", time="s")
    assert (soil.alpha, soil.n, soil.k_s) == pytest.approx((7.5, 1.89, 1.061 / 86400))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ar.soils.Gardner(0.4, 0.4, 1, 1), "theta_r .* must be less than theta_s"),
        (lambda: ar.soils.VanGenuchten(0, 0.4, 1, 1.0, 1), "n must be greater than 1"),
        (lambda: ar.soils.VanGenuchten(0, 40, 1, 2, 1), "theta_s must be at most 1"),
        (lambda: ar.soils.BrooksCorey(0, 0.4, 0.2, 2, 1), "entry_head must be negative"),
        (lambda: ar.soils.Gardner(0, 0.4, 1, 0), "k_s must be positive"),
        (lambda: ar.soils.usda("peat"), "'sand', .* 'clay', not 'peat'"),
        (lambda: ar.soils.usda("sand", length="ft"), "length must be one of"),
        (lambda: ar.soils.Curves(0, 0.4, np.exp, lambda h: 1 - h, 1), "must not rise"),
        (lambda: ar.soils.Curves(0, 0.4, np.exp, lambda h: np.exp(h) / 2, 1), "must reach 1"),
    ],
)
def test_a_bad_soil_is_refused_with_its_cause(make, message):
    with pytest.raises(ar.InputError, match=message):
        make()


@each_soil
def test_the_head_inverts_the_water_content(soil):
    heads = np.array([[-8.0, -30], [-100, -200]])
    assert soil.head(soil.water_content(heads)) == pytest.approx(heads, rel=1e-9)
    assert soil.head(0.4) == getattr(soil, "entry_head", 0)


def test_feddes_is_linear_between_its_heads_and_rounds_its_kinks():
    stress, heads = ar.soils.Feddes(-10, -30, -400, -800), [0, -15, -100, -700, -1e4]
    assert stress(heads).tolist() == [0, 0.25, 1, 0.25, 0]
    tables = SoilTables([ar.soils.usda("loam")], stress)
    for epsilon in (0.1, 0.01):
        knots, factors, _ = tables.at(epsilon).stress.T
        assert 0 < np.abs(factors - stress(knots)).max() <= epsilon / 2 + 1e-12
        assert np.abs(np.diff(np.diff(factors) / np.diff(knots))).max() < 0.2 / 20
