"""Tapes and their enclosures, against the values that FFCx computes for random expressions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry
from adaptreg.fem.enclosure import BAND, CORNERS, HIGH, LOW, enclose
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.subcells import Subcells

import meshes

UNARY = [
    *(ufl.sin, ufl.cos, ufl.tanh, ufl.atan, ufl.erf, abs, ufl.sign),
    *(lambda a: ufl.exp(-a * a), lambda a: ufl.sqrt(abs(a)), lambda a: ufl.ln(0.1 + a**2)),
    *(lambda a: a**3, lambda a: 1 / (a + 0.123), lambda a: 2 ** ufl.sin(a)),
    *(
        lambda a: ufl.tan(ufl.sin(a)),
        lambda a: ufl.sinh(ufl.cos(a)),
        lambda a: ufl.cosh(ufl.sin(a)),
    ),
    *(lambda a: ufl.asin(0.9 * ufl.sin(a)), lambda a: ufl.acos(0.9 * ufl.cos(a))),
]
BINARY = [
    *(lambda a, b: a + b, lambda a, b: a * b, lambda a, b: 3 * a - b),
    *(ufl.max_value, ufl.min_value, lambda a, b: ufl.atan2(a + 0.01, b + 0.02)),
    lambda a, b: ufl.conditional(ufl.Or(a < 0.3, ufl.Not(b <= 0.4)), a, 1 - b),
    lambda a, b: ufl.conditional(ufl.And(a >= 0.2, ufl.ne(b, 7)), b, a),
    lambda a, b: ufl.det(ufl.as_matrix([[a, 1], [b, 2]]) * ufl.as_matrix([[1, b], [0, 1]])),
]


def expression(random, leaves, depth):
    if depth == 0:
        return random.uniform(-3, 3) * leaves[random.integers(len(leaves))] + random.uniform(-1, 1)
    choice = random.integers(len(UNARY) + len(BINARY))
    operands = [expression(random, leaves, depth - 1) for _ in range(1 + (choice >= len(UNARY)))]
    return [*UNARY, *BINARY][choice](*operands)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_an_enclosure_holds_every_value_of_a_random_expression(dim):
    random, cells = np.random.default_rng(dim), cells_of(meshes.box(dim, (30, 5, 3)[dim - 1], 0))
    x, wave = (
        ufl.SpatialCoordinate(cells.mesh),
        fem.Function(fem.functionspace(cells.mesh, ("P", 2))),
    )
    wave.interpolate(lambda x: np.sin(3 * x.sum(axis=0)))
    leaves = [*x, wave, wave.dx(0), fem.Constant(cells.mesh, 0.7) * ufl.dot(x, x)]
    scalars = [expression(random, leaves, 1 + number % 3) for number in range(60)]
    hats, rows = random.dirichlet(np.full(dim + 1, 0.7), 40), np.arange(cells.count)
    everything = as_field(ufl.as_vector(scalars), "all", cells, ((len(scalars),),))
    exact, widths = everything.sampler(np.ascontiguousarray(hats[:, 1:]))(rows), []
    for scalar, values in zip(scalars, exact.transpose(2, 0, 1), strict=True):
        datum = PointwiseDatum(DataEntry(as_field(scalar, "one", cells), rows))
        assert datum(rows, np.tile(hats, (len(rows), 1, 1))) == pytest.approx(values, rel=1e-6)
        inputs = datum.inputs(Subcells.whole(rows, dim))
        found, slack = (
            enclose(datum.tape, inputs, datum.tape.outputs).rows,
            1e-9 * (1 + abs(values)),
        )
        assert (found[:, :, LOW] - slack <= values).all(), scalar
        assert (values <= found[:, :, HIGH] + slack).all(), scalar
        assert (abs(values - found[:, 0, CORNERS:] @ hats.T) <= found[:, :, BAND] + slack).all()
        widths += list((found[:, 0, HIGH] - found[:, 0, LOW]) / (np.ptp(values, axis=1) + 1e-9))
    assert np.median(widths) < 2
