"""Several markings between two solves."""

import numpy as np
import pytest

import adaptreg as ar
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.prediction import IndicatorPrediction
from adaptreg.mesh.refinement import refine

import meshes
from meshes import WORLD

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(("dim", "degree"), [(1, 2), (2, 1), (2, 3), (3, 2)])
def test_without_measurements_the_error_is_taken_to_be_smooth(dim, degree):
    domain = meshes.box(dim, 2)
    prediction = IndicatorPrediction(cells_of(domain), cells_of(domain).volumes, degree, None)
    assert prediction.growth(0.5**degree) == pytest.approx(2**dim)
    prediction.refine(refine(domain))
    assert WORLD.allreduce(prediction.squares.sum()) == pytest.approx(0.25**degree)


def test_a_lower_rate_is_measured_between_two_solves():
    domain = meshes.box(2, 2)
    first = IndicatorPrediction(cells_of(domain), cells_of(domain).volumes ** 1.5, 3, None)
    first.refine(transfer := refine(domain))
    fine = cells_of(transfer.domain)
    rates = IndicatorPrediction(fine, fine.volumes**1.5, 3, first).rates
    assert set(np.concatenate(WORLD.allgather(rates)).round(9)) == {1.5, 4.0}


def test_prediction_saves_most_meshes_for_few_more_unknowns():
    problem = ar.gallery.unit_load("l-shape").problem
    ahead, plain = (
        ar.solve(problem, degree=3, rtol=1e-3, criteria=ar.Criteria(predict=predict)).history[-1]
        for predict in (True, False)
    )
    assert ahead.level <= plain.level / 3
    assert ahead.dofs <= 1.5 * plain.dofs
