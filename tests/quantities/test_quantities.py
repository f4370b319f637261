"""Quantities against closed forms and published values."""

from decimal import Decimal
from math import pi, sinh

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import quad
from scipy.optimize import brentq

import adaptreg as ar
from adaptreg.control.components import QuantityEstimate

import meshes
from launching import LONG

LINEAR = ar.laws.Linear()
pytestmark = pytest.mark.two_ranks


def diffusion(domain, **data):
    return ar.Diffusion(domain, LINEAR, **data)


either = pytest.mark.parametrize("kind", [diffusion, ar.ReactionDiffusion])


def half(found):
    return (found.upper - found.lower) / 2


def check(problem, wanted, digits=0.0, *, guaranteed=True, **options):
    """Solve for pairs of a quantity and its exact value, which is known to within `digits`."""
    quantities = {str(number): quantity for number, (quantity, _) in enumerate(wanted)}
    result = ar.solve(problem, quantities=quantities, **{"degree": "auto"} | options)
    assert result.converged
    for found, (_, exact) in zip(result.quantities.values(), wanted, strict=True):
        assert found.guaranteed == guaranteed == (not found.caveat)
        assert found.lower - digits <= exact <= found.upper + digits
    return list(result.quantities.values())


def test_the_heat_benchmarks_are_enclosed_to_six_digits():
    (loss,) = check(
        ar.gallery.iso_10211().problem, [(ar.Outflow("top"), 9.491448)], 5e-7, rtol=1e-6
    )
    plate = ar.gallery.nafems_t4().problem
    flows = [(ar.Outflow("cooled"), 10287.949), (ar.Outflow("bottom"), -10287.949)]
    found = [loss, *check(plate, flows, 5e-4, rtol=1e-6)]
    found += check(plate, [(ar.Mean(tol=3e-5), 33.227363)], 5e-7)
    assert all(half(each) <= 1e-6 * abs(each.value) for each in found)


def test_a_value_on_the_boundary_is_an_estimate_that_says_why():
    wanted = [(ar.Value((0.6, 0.2)), 18.253757)]
    (found,) = check(ar.gallery.nafems_t4().problem, wanted, 5e-7, guaranteed=False, rtol=1e-5)
    assert "only inside" in found.caveat
    assert "Not guaranteed" in repr(found)


@pytest.mark.ranks
def test_a_radiating_rod_on_fewer_cells_than_ranks():
    end = brentq(lambda u: 556 * (1000 - u) - 0.98 * 5.67e-8 * (u**4 - 300**4), 0, 1000, xtol=1e-13)
    wanted = [(ar.Value(0.1), end), (ar.Value(0.033), 670 + 0.33 * end), (ar.Mean("right"), end)]
    wanted += [(ar.Outflow(side), k * (1000 - end)) for side, k in (("right", 556), ("left", -556))]
    check(ar.gallery.nafems_t2(2).problem, wanted, rtol=1e-8)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "solver"),
    [(diffusion, "direct"), (diffusion, "multigrid"), (ar.ReactionDiffusion, "direct")],
)
def test_a_square_with_a_rank_that_has_no_cells(kind, solver):
    problem = kind(meshes.box(2, 3, owners=[0, 1] * 9), source=1, dirichlet=0)
    wanted = [(ar.Integral(), 0.0351442537), (ar.Energy(), -0.0351442537 / 2)]
    wanted += [(ar.Value((0.5, 0.5)), 0.0736713533), (ar.Mean("x0"), 0)]
    check(problem, wanted, 1e-10, degree=2, rtol=1e-3, linear_solver=solver)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_linear_width_falls_twice_as_fast_as_the_bound(degree):
    domain = meshes.box(2, 4)
    problem = diffusion(domain, source=lambda x: ufl.exp(x[0] * x[1]), robin=ar.Convection(2, 0))
    wanted = {"a": ar.Integral(lambda x: ufl.cos(x[0])), "b": ar.Mean()}
    with pytest.warns(RuntimeWarning) if domain.mesh.comm.rank == 0 else np.errstate():
        result = ar.solve(
            problem, degree=degree, rtol=1e-12, refine="uniform", max_dofs=1200, quantities=wanted
        )
    *_, before, last = result.history
    assert "misses the tolerance" in result.reason
    for name in wanted:
        gain = half(before.quantities[name]) / half(last.quantities[name])
        assert np.log(gain) / np.log(before.bound / last.bound) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=LONG)])
def test_a_value_in_an_anisotropic_material_with_a_source_that_varies(dim):
    tensor = np.eye(dim) + 0.4 * (1 - np.eye(dim)) + np.diag(np.arange(dim))

    def exact(x):
        return 300 + ufl.sin(2 * x[0]) * ufl.exp(x[1])

    def source(x):
        return -ufl.div(ufl.as_matrix(tensor) * ufl.grad(exact(x)))

    problem = ar.Diffusion(
        meshes.box(dim, 3), ar.laws.Linear(tensor), source=source, dirichlet=exact
    )
    wanted = [(ar.Value((0.4, 0.55, 0.5)[:dim]), 300 + np.sin(0.8) * np.exp(0.55))]
    check(problem, wanted, rtol=1e-6 if dim == 2 else 1e-3)


def test_a_source_with_a_curved_jump_is_inside_the_interval():
    def disc(x):
        return ufl.conditional((x[0] - 0.5) ** 2 + (x[1] - 0.47) ** 2 < 0.09, 1.0, 0.0)

    # The adjoint solutions are polynomials, so nothing but the quadrature is in error.
    problem = diffusion(meshes.box(2, 4), source=disc, dirichlet={"x0": 0, "x1": 0})
    mean = pi * 0.09 * (1 / 8 - 0.09 / 8)
    check(problem, [(ar.Outflow("x0"), pi * 0.09 / 2), (ar.Mean(), mean)], degree=3, refine=None)
    problem = diffusion(meshes.box(2, 4), source=1, dirichlet={"x0": 0, "x1": 0})
    check(problem, [(ar.Integral(disc), mean)], degree=3, rtol=1e-3)


@pytest.mark.parametrize(("dim", "power"), [(1, 0), (2, 0), (1, 1), (2, 3)])
def test_a_numpy_source_that_is_not_smooth_is_inside_the_interval(dim, power):
    def source(x):
        return np.where(x[0] > 0.3137, np.abs(x[0] - 0.3137) ** power, 0)

    # The outflow is the integral of x times the source.
    exact = 0.6863 ** (power + 2) / (power + 2) + 0.3137 * 0.6863 ** (power + 1) / (power + 1)
    problem = diffusion(meshes.box(dim, 3), source=source, dirichlet={"x0": 0, "x1": 0})
    check(problem, [(ar.Outflow("x1"), exact)], degree=1, refine=None)


def test_a_conductivity_that_varies_along_a_line_gives_a_narrow_interval():
    law = ar.laws.Linear(lambda x: 1 + x[0])
    problem = ar.Diffusion(meshes.box(1, 4), law, dirichlet={"x0": 0, "x1": 1})
    (found,) = check(problem, [(ar.Outflow("x0"), 1 / np.log(2))], degree=1, refine=None)
    assert half(found) < 0.003


def test_a_numpy_conductivity_with_a_kink_is_inside_the_interval():
    def conductivity(x):
        return 1 + 3 * np.abs(x[0] - 0.3137) ** 3

    resistance = quad(lambda x: 1 / conductivity([x]), 0, 1, points=[0.3137], epsrel=1e-13)[0]
    line = meshes.box(1, 1, owners=[0])
    problem = ar.Diffusion(line, ar.laws.Linear(conductivity), dirichlet={"x0": 0, "x1": 1})
    wanted = [(ar.Outflow("x0"), 1 / resistance), (ar.Energy(), 0.5 / resistance)]
    check(problem, wanted, degree=3, refine=None)


def test_near_a_resonance_the_estimate_is_wider():
    problem = ar.ReactionDiffusion(
        meshes.box(1, 7), reaction=lambda x, u: -9 * u, source=1, dirichlet=0
    )
    exact = (np.tan(1.5) / 1.5 - 1) / 9
    check(problem, [(ar.Mean(), exact)], guaranteed=False, degree=1, refine=None)


@either
def test_without_a_dirichlet_value_the_solution_has_mean_zero(kind):
    problem = kind(meshes.box(2, 4), neumann={"x0": -1, "x1": 1})
    wanted = [(ar.Mean("left"), -0.25), (ar.Mean("x1"), 0.5), (ar.Integral(), 0)]
    check(problem, [*wanted, (ar.Outflow("x0"), 1), (ar.Value((0.3, 0.5)), -0.2)], rtol=1e-4)


def test_a_weight_that_the_mean_takes_away_leaves_zero_inside_the_interval():
    problem = diffusion(meshes.box(2, 5, seed=1), neumann={"x0": -1e6, "x1": 1e6})
    found = ar.solve(problem, quantities={"q": ar.Integral(0.1, tol=1e-6)}).quantities["q"]
    assert found.guaranteed
    assert -1e-6 < found.lower <= 0 <= found.upper < 1e-6


@either
def test_electrodes_inside_the_domain(kind):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    middle = mesh.locate_entities(square, 1, lambda x: np.isclose(x[0], 0.5))
    domain = ar.Domain(
        square,
        regions={"block": lambda x: x[0] < 0.25},
        boundaries={"sheet": 1, "end": lambda x: x[0] > 0.99},
        facet_tags=mesh.meshtags(square, 1, middle, 1),
    )
    problem = kind(domain, dirichlet={"block": 1, "sheet": 3, "end": 2})
    wanted = [(ar.Outflow("block"), 8), (ar.Outflow("sheet"), -10), (ar.Energy(), 9)]
    check(problem, wanted, rtol=1e-6)
    problem = kind(domain, dirichlet={"block": 1, "end": 4})
    check(problem, [(ar.Mean("sheet"), 2)], rtol=1e-6)
    with pytest.raises(ar.InputError, match="inside the domain and has no Dirichlet value"):
        ar.solve(problem, quantities={"q": ar.Outflow("sheet")})


def test_a_fin_has_its_closed_forms():
    problem = ar.ReactionDiffusion(
        meshes.box(2, 2), reaction=lambda x, u: 9 * u, dirichlet={"x0": 1}
    )
    flow = 3 * np.tanh(3)
    wanted = [(ar.Outflow("x0"), -flow), (ar.Energy(), flow / 2), (ar.Mean("x1"), 1 / np.cosh(3))]
    check(problem, wanted, rtol=1e-7)


def test_a_double_layer_has_its_charge():
    wanted = [(ar.Value(1), 4 * np.arctanh(np.tanh(1) / np.e)), (ar.Energy(), 4 * (np.cosh(2) - 1))]
    check(ar.gallery.gouy_chapman().problem, wanted, 1e-7, rtol=1e-4)
    problem = ar.ReactionDiffusion(
        meshes.column(20, 16), reaction=lambda x, u: ufl.sinh(u), dirichlet={"bottom": 4}
    )
    check(problem, [(ar.Outflow("bottom"), -2 * sinh(2))], 1e-7, rtol=1e-4)


def test_a_diffusivity_of_u_gets_estimates():
    # By Kirchhoff's transform, exp(u) is linear in x.
    ends = {"x0": 0, "x1": 1}
    problem = ar.ReactionDiffusion(
        meshes.box(2, 3), diffusivity=lambda x, u: ufl.exp(u), dirichlet=ends
    )
    wanted = [(ar.Outflow("x0"), np.e - 1), (ar.Mean(), 1 / (np.e - 1))]
    found = check(problem, wanted, guaranteed=False, degree=2, rtol=1e-4)
    assert "depends on u" in found[0].caveat
    with pytest.raises(ar.InputError, match="has none"):
        ar.solve(problem, quantities={"q": ar.Energy()})


@pytest.mark.parametrize("rtol", [0.01, pytest.param(0.001, marks=LONG)])
def test_the_flow_rate_of_a_paste_in_a_duct(rtol):
    problem = ar.Diffusion(meshes.box(2, 8), ar.laws.Bingham(1, 0.1), source=1, dirichlet=0)
    # It is known to lie between 0.017873 and 0.017964.
    (found,) = check(problem, [(ar.Integral(), 0.0179185)], 4.55e-5, rtol=rtol)
    assert half(found) <= rtol * found.value


def test_a_paste_at_rest_and_a_constant_have_converged():
    problem = ar.Diffusion(meshes.box(2, 8), ar.laws.Bingham(1, 0.3), source=1, dirichlet=0)
    assert half(check(problem, [(ar.Integral(), 0), (ar.Mean(), 0)], max_dofs=3000)[0]) < 1e-6
    problem = diffusion(meshes.box(2, 2), robin=ar.Convection(3, 293))
    check(problem, [(ar.Mean("left"), 293), (ar.Outflow("x0"), 0)], max_dofs=3000)


def test_a_quantity_that_vanishes_by_symmetry_has_a_floor():
    problem = diffusion(meshes.box(2, 3, seed=1), source=1, dirichlet=0)
    (found,) = check(problem, [(ar.Integral(lambda x: x[0] - 0.5), 0)], degree=1, max_dofs=50_000)
    assert half(found) < 1e-6


def test_touching_parts_get_a_caveat_or_an_error():
    problem = diffusion(meshes.box(2, 4, seed=2), source=1, dirichlet=0)
    (found,) = check(problem, [(ar.Outflow("x0"), 0.25)], guaranteed=False, rtol=1e-3)
    assert "touches" in found.caveat
    problem = diffusion(meshes.box(2, 4), dirichlet={"x0": 0, "y0": 1})
    with pytest.raises(ar.InputError, match="flow between them is infinite"):
        ar.solve(problem, quantities={"q": ar.Outflow("x0")})
    with pytest.raises(ar.InputError, match="energy is infinite"):
        ar.solve(problem, quantities={"q": ar.Energy()})
    check(problem, [(ar.Mean(), 0.5)], guaranteed=False, rtol=1e-3)


@either
def test_estimate_encloses_the_exact_value_whatever_the_function_is(kind):
    problem = kind(meshes.box(2, 6), source=1, dirichlet=0)
    u = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 2)))
    estimate = ar.estimate(problem, u, quantities={"flow": ar.Integral(tol=1e-30)})
    found = estimate.quantities["flow"]
    assert found.lower <= 0.0351442537 <= found.upper < found.lower + 1e-4
    assert estimate.bound >= 0.0351442537**0.5


def test_quantities_are_printed_saved_and_drawn_as_text(tmp_path):
    name, comm = "<b>$a_{$", MPI.COMM_WORLD
    problem = diffusion(meshes.box(2, 2), source=1, dirichlet=0)
    result = ar.solve(problem, degree=2, rtol=1e-4, quantities={name: ar.Integral()})
    assert f"{name} = 0.0351" in repr(result)
    assert "&lt;b&gt;$a_{$ = 0.0351" in result._repr_html_()
    ar.save(result, path := comm.bcast(tmp_path) / "result.npz")
    loaded = ar.load(path)
    assert loaded.quantities == result.quantities
    assert loaded.history == result.history
    if figure := ar.plot.convergence(loaded, path.with_suffix(".png")):
        drawn = figure.axes[1].collections[1].get_segments()
        widths = [2 * half(row.quantities[name]) for row in result.history]
        assert [np.ptp(segment[:, 1]) for segment in drawn] == pytest.approx(widths)


def test_a_printed_interval_is_rounded_outward():
    random = np.random.default_rng(5)
    for _ in range(300):
        value = float(random.normal() * 10 ** random.uniform(-12, 12))
        width = abs(value) * 10 ** random.uniform(-13, 2)
        ends = {"lower": value - width, "upper": value + width}
        words = repr(QuantityEstimate(value=value, guaranteed=True, caveat="", **ends)).split()
        lower, upper = Decimal(words[3]), Decimal(words[5])
        assert lower <= Decimal(ends["lower"]) < Decimal(ends["upper"]) <= upper
        assert float(upper - lower) <= 2.5 * width


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"q": ar.Outflow("top")}, r"quantities\['q'\]: Outflow: there is no boundary 'top'.*'x0'"),
        ({"q": ar.Mean("wire")}, "'wire'.*'left'"),
        ({"q": ar.Integral({"wire": 1})}, "no region 'wire'"),
        ({"q": ar.Integral("one")}, "weight must be a number"),
        ({"q": ar.Value((0.5, 1.001))}, r"\(0.5, 1.001\) lies outside"),
        ({"q": ar.Value(0.5)}, "shape"),
        ({"q": ar.Value([(0, 0), (1, 1)])}, "one point"),
        ({"q": ar.Energy}, "must be an Outflow"),
        ([ar.Energy()], "must be a dict"),
    ],
)
def test_a_bad_quantity_is_refused_by_name(given, message):
    with pytest.raises(ar.InputError, match=message):
        ar.solve(diffusion(meshes.box(2, 2), source=1, dirichlet=0), quantities=given)


def test_an_outflow_that_a_rigid_body_leaves_open_gets_a_wide_estimate(warns):
    # Either wall can hold the whole load, since that is below the yield stress.
    square, paste = ar.box((0, 0), (1, 1), 2), ar.laws.Bingham(1.0, 2.0)
    problem = ar.Diffusion(square, paste, source=1, dirichlet={"right": 3, "top": 3})
    with warns("misses"):
        result = ar.solve(problem, degree=2, max_dofs=30, quantities={"side": ar.Outflow("top")})
    side = result.quantities["side"]
    assert not side.guaranteed
    assert side.lower < 0 < 1 < side.upper


@pytest.mark.parametrize(("level", "height"), [(0.106, 0.2), (0.104, 0.5)])
def test_a_step_in_the_reaction_is_not_taken_for_linear(level, height, warns):
    """No iterate reaches the `level`, but the solution does, within `half` of the middle."""

    def outer(half, distance):
        slope = (level - 1 + height) * np.tanh(half)
        return 1 + (level - 1) * np.cosh(distance - half) + slope * np.sinh(distance - half)

    half = brentq(lambda half: outer(half, 0.5), 0, 0.5)
    assert half < 1 / 6
    problem = ar.ReactionDiffusion(
        ar.box(0, 1, 3),
        reaction=lambda x, u: u + ufl.conditional(u > level, height, 0),
        diffusivity=1,
        source=1,
        dirichlet=0,
    )
    with warns("max_dofs is 4"):
        found = ar.solve(problem, rtol=0.9, max_dofs=4, quantities={"u": ar.Value(1 / 3)})
    assert found.quantities["u"].lower <= outer(half, 1 / 6) <= found.quantities["u"].upper
