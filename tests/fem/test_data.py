"""The forms that data can take, and the rules where parts overlap."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import adaptreg as ar
from adaptreg.fem.expansions import Expansion

import meshes
import oracles

pytestmark = pytest.mark.ranks
LINEAR = ar.laws.Linear()


def test_all_forms_of_a_datum_give_the_same_result():
    domain = meshes.box(2, 3, seed=0)
    function = fem.Function(fem.functionspace(domain.mesh, ("P", 2)))
    function.interpolate(lambda x: 1 + x[0] * x[1])
    x = ufl.SpatialCoordinate(domain.mesh)
    forms = (
        function,
        lambda x: 1 + x[0] * x[1],
        lambda x: 1 + np.prod(x[:2], axis=0),
        fem.Constant(domain.mesh, 1.0) + x[0] * x[1],
    )
    bounds = [
        ar.solve(
            ar.Diffusion(domain, LINEAR, source=datum, dirichlet={"x0": datum}, neumann=datum)
        ).estimate.bound
        for datum in forms
    ]
    assert bounds == pytest.approx([bounds[0]] * 4, rel=1e-8)


def test_sources_and_inflows_add_up_and_the_later_dirichlet_value_wins():
    domain = ar.Domain(
        meshes.box(1, 4).mesh,
        regions={"all": lambda x: True, "again": lambda x: True},
        boundaries={
            "ends": lambda x: True,
            "start": lambda x: x[0] < 0.5,
            "also": lambda x: x[0] < 0.5,
            "end": lambda x: x[0] > 0.5,
        },
    )
    problem = ar.Diffusion(
        domain,
        LINEAR,
        source={"all": 1, "again": 1},
        dirichlet={"start": 9, "also": 1},
        neumann={"ends": 1, "end": 2},
    )
    u, x = ar.solve(problem, degree=2).u, ufl.SpatialCoordinate(domain.mesh)[0]
    assert oracles.norm(u - (1 + 5 * x - x**2)) < 1e-12


def test_a_dirichlet_value_covers_what_neumann_does_not_name():
    domain = meshes.box(2, 2, seed=0)
    u = ar.solve(
        ar.Diffusion(
            domain,
            LINEAR,
            dirichlet=lambda x: x[0] * (1 + (x[0] > 0.999) * np.sin(np.pi * x[1])),
            neumann={"x1": 1},
        )
    ).u
    assert oracles.norm(u - ufl.SpatialCoordinate(u.function_space.mesh)[0]) < 1e-12


def test_tags_name_parts_on_a_ghosted_mesh():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    cells = mesh.locate_entities(square, 2, lambda x: x[0] < 0.26)
    facets = mesh.locate_entities(square, 1, lambda x: np.isclose(x[1], 0))
    inner = mesh.locate_entities(square, 1, lambda x: np.isclose(x[1], 0.5))
    marked, values = (
        np.append(facets, inner),
        np.repeat([5, 6], [len(facets), len(inner)]).astype(np.int32),
    )
    domain = ar.Domain(
        square,
        regions={"strip": 7},
        cell_tags=mesh.meshtags(square, 2, cells, 7),
        facet_tags=mesh.meshtags(square, 1, np.sort(marked), values[np.argsort(marked)]),
    )
    result = ar.solve(
        ar.Diffusion(domain, LINEAR, source={"strip": 4}, dirichlet={5: 0}), rtol=0.05
    )
    outflow = ufl.dot(result.flux, ufl.FacetNormal(result.domain.mesh)) * result.domain.ds(5)
    assert oracles.assembled(outflow) == pytest.approx(1)
    with pytest.raises(ar.InputError, match="inside the domain"):
        ar.Diffusion(domain, LINEAR, dirichlet={5: 0}, neumann={6: 0})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"source": {"middle": 1}}, "source: there is no region 'middle'.*'left', 'right'"),
        (
            {"dirichlet": {"top": 1}},
            "dirichlet: there is no boundary 'top'.*'x0', 'x1', 'y0', 'y1'",
        ),
        ({"law": {"left": LINEAR}}, "have no law, in 'right'"),
        ({"law": 3.0}, "law must be a law"),
        ({"source": float("nan")}, "source is not finite"),
        (
            {"source": lambda x: np.where(x[0] + x[1] < 0.3, np.nan, 1)},
            "source is not finite.*near",
        ),
        ({"dirichlet": lambda x: ufl.ln(x[0] - 2)}, "dirichlet is not finite"),
        ({"neumann": {"x1": lambda x: np.log(x[1] - 0.2)}}, r"neumann\['x1'\] is not finite"),
        ({"neumann": 1}, "both cover the whole boundary"),
        ({"source": "one"}, "source must be a number"),
        ({"source": lambda x: x}, "source must be a scalar"),
        ({"source": lambda x, t: t}, "function of x alone"),
        ({"law": ar.laws.Linear(lambda x: np.cos(3 * x[0]))}, "conductivity must be positive"),
        ({"law": ar.laws.Linear([[1, 1], [0, 1]])}, "symmetric"),
    ],
)
def test_bad_data_are_named_on_all_ranks(arguments, message):
    with pytest.raises(ar.InputError, match=message):
        ar.solve(ar.Diffusion(meshes.box(2, 4), **{"law": LINEAR, "dirichlet": 0} | arguments))


def test_bad_domains_are_named_on_all_ranks():
    box, other = meshes.box(2, 2).mesh, meshes.box(2, 2).mesh
    quadrilaterals = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, mesh.CellType.quadrilateral)
    parts = {"a": lambda x: True, "b": lambda x: x[0] + x[1] < 0.6}
    domain = ar.Domain(box, regions=parts, boundaries={"nowhere": lambda x: x[0] > 2})
    for call, message in (
        (lambda: ar.Diffusion(quadrilaterals, LINEAR), "quadrilateral"),
        (lambda: ar.Diffusion("cable.msh", LINEAR), "read_mesh"),
        (lambda: ar.Domain(box, regions={"a": 3}), "no tag 3"),
        (lambda: ar.Domain(box, regions={"a": lambda x: x[7] > 0}), r"regions\['a'\]"),
        (lambda: ar.Diffusion(domain, {"a": LINEAR, "b": LINEAR}), "'a' and 'b' overlap"),
        (lambda: ar.Diffusion(domain, LINEAR, dirichlet={"nowhere": 0}), "no facets"),
        (lambda: ar.Diffusion(box, LINEAR, source=ufl.SpatialCoordinate(other)[0]), "another mesh"),
    ):
        with pytest.raises(ar.InputError, match=message):
            call()


def test_the_remainder_of_a_sum_of_two_degrees_is_not_underestimated():
    """The remainder of the first is the very mode that the second adds, so their norms add up."""
    ones = np.ones(1)
    linear = Expansion(1, np.zeros((1, 2)), rms=ones, peak=3 * ones)
    quadratic = Expansion(1, np.array([[0.0, 0.0, 1.0]]), rms=0 * ones, peak=0 * ones)
    assert linear.plus(1.0, quadratic).tail_norm(1, np.array(2.0)) == pytest.approx(2)
