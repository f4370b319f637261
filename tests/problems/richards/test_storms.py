"""A storm's runoff does not depend on how the rest of the run is resolved."""

import numpy as np
import pytest
from dolfinx import mesh

import adaptreg as ar

import meshes


@pytest.mark.parametrize(
    ("soil", "times", "rain"),
    [
        pytest.param("loam", [0, 10, 10.05], [0, 60, 0], marks=pytest.mark.two_ranks),
        ("loam", [0, 1, 1.3, 20, 20.05], [0, 50, -0.4, 70, 0]),
        ("sandy loam", [0, 20, 21, 21.02], [5, 0, 250, 0]),
    ],
    ids=["after rest", "after a storm and a drought", "after long rain"],
)
def test_the_runoff_is_within_a_percent_whatever_comes_before_and_after(soil, times, rain):
    ends = {"top": lambda x: np.isclose(x[0], 0), "bottom": lambda x: x[0] < -1}
    column = ar.Domain(mesh.create_interval(meshes.WORLD, 40, [-100, 0]), boundaries=ends)
    problem = ar.Richards(
        column,
        ar.soils.usda(soil),
        initial=lambda x: -100 - x[0],
        rain={"top": ar.TimeSeries(times, rain)},
        dirichlet={"bottom": 0},
    )

    def runoff(t_end, **options):
        history = ar.evolve(problem, t_end, **options).balance.history
        return history[-1].runoff - next(b.runoff for b in history if b.time >= times[-2])

    converged = runoff(times[-1], rtol=0.003)
    assert converged > 0.1
    assert [runoff(times[-1] + 1), runoff(10950)] == pytest.approx([converged] * 2, rel=0.01)
