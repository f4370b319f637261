"""Features that fall between the samples of a mesh, in each kind of datum."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

import meshes
import oracles

LINEAR, CENTRE = ar.laws.Linear(), (0.43, 0.55, 0.37)


def distance_squared(x, dim):
    return sum((x[i] - CENTRE[i]) ** 2 for i in range(dim))


def ball(dim, radius):
    volume = (2, np.pi, 4 * np.pi / 3)[dim - 1] * radius**dim
    return lambda x: ufl.conditional(distance_squared(x, dim) < radius**2, 1 / volume, 0)


def peak(dim, width):
    return lambda x: ufl.exp(-distance_squared(x, dim) / width**2) / (np.pi**0.5 * width) ** dim


def strip(width, inside, outside=0):
    return lambda x: ufl.conditional(abs(x[0] - 0.4525) < width / 2, inside, outside)


def total_source(result):
    return oracles.assembled(ufl.div(result.flux) * ufl.dx)


@pytest.mark.parametrize(
    ("dim", "source", "error"),
    [
        (1, ball(1, 1e-9), 1e-6),
        (1, peak(1, 1e-9), 1e-6),
        pytest.param(2, ball(2, 1e-6), 1e-3, marks=pytest.mark.ranks),
        (2, peak(2, 1e-5), 1e-5),
        (2, strip(1e-8, 1e8), 1e-6),
        (3, ball(3, 1e-3), 1e-2),
        (3, strip(1e-6, 1e6), 1e-6),
        pytest.param(
            2, lambda x: 200.0 * (np.fabs(x[0] - 0.4525) < 0.0025), 1e-2, marks=pytest.mark.ranks
        ),
        (2, lambda x: (np.hypot(x[0] - 0.43, x[1] - 0.55) < 0.004) / (np.pi * 0.004**2), 1e-2),
    ],
)
def test_a_unit_source_of_any_size_is_found_on_the_first_mesh(dim, source, error):
    result = ar.solve(
        ar.Diffusion(meshes.box(dim, 2), LINEAR, source=source, dirichlet=0), refine=None
    )
    assert total_source(result) == pytest.approx(1, abs=error)
    assert result.estimate.guaranteed


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_sharp_peak_is_solved_from_any_first_mesh(n):
    """Problem 4 of Mitchell (2013), whose energy norm is √π."""

    def exact(x):
        return ufl.exp(-1e5 * ((x[0] - 0.51) ** 2 + (x[1] - 0.117) ** 2))

    problem = ar.Diffusion(
        meshes.box(2, n), LINEAR, source=lambda x: -ufl.div(ufl.grad(exact(x))), dirichlet=0
    )
    result = ar.solve(problem, degree=2, tol=0.1)
    miss = ufl.grad(result.u - exact(ufl.SpatialCoordinate(result.domain.mesh)))
    assert result.u.x.array.max() == pytest.approx(1, abs=0.02)
    assert oracles.norm(miss, ufl.dx(degree=20)) <= result.estimate.bound <= 0.1


def test_a_weak_feature_on_a_background_that_is_solved_exactly_is_counted():
    problem = ar.Diffusion(
        meshes.box(1, 2),
        LINEAR,
        source=lambda x: 10 * x[0] + strip(1e-5, 1)(x),
        dirichlet={"x0": 0},
    )
    result = ar.solve(problem, degree=3, refine=None)
    assert total_source(result) == pytest.approx(5 + 1e-5, abs=1e-12)


@pytest.mark.parametrize(("dim", "width"), [(2, 1e-7), (3, 1e-5)])
def test_a_tilted_peak_is_not_taken_for_a_pole(dim, width):
    def source(x):
        a, b, *c = (x[i] - centre for i, centre in enumerate((0.4137, 0.5771, 0.4713)[:dim]))
        form = a**2 + a * b + b**2 + sum(z**2 for z in c)
        return ufl.exp(-form / width**2) * 0.75**0.5 / (np.pi**0.5 * width) ** dim

    problem = ar.Diffusion(meshes.box(dim, 2), ar.laws.Linear(), source=source, dirichlet=0)
    assert total_source(ar.solve(problem, refine=None)) == pytest.approx(1, rel=0.01)


def test_a_low_and_narrow_step_in_the_boundary_values_is_not_guaranteed():
    def values(x):
        return ufl.conditional(abs(x[0] - 0.4137) < 1e-5, 0.03, 0) * (1 - x[1])

    problem = ar.Diffusion(meshes.box(2, 8), ar.laws.Linear(), source=20, dirichlet=values)
    assert "Dirichlet values" in ar.solve(problem, refine=None).estimate.caveat


def test_a_step_whose_exponential_overflows_is_guaranteed():
    problem = ar.Diffusion(
        meshes.box(2, 4),
        ar.laws.Linear(),
        source=lambda x: 1 / (1 + ufl.exp(5000 * (x[0] - 0.4))),
        dirichlet=0,
    )
    result = ar.solve(problem, refine=None)
    assert result.estimate.guaranteed
    assert total_source(result) == pytest.approx(0.4)


def test_a_negative_base_may_have_an_exponent_for_each_cell():
    domain = meshes.box(1, 4)
    exponent = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    exponent.x.array[:] = 2
    problem = ar.Diffusion(
        domain, ar.laws.Linear(), source=lambda x: (x[0] - 0.45) ** exponent, dirichlet=0
    )
    assert total_source(ar.solve(problem, refine=None)) == pytest.approx((0.55**3 + 0.45**3) / 3)


def test_what_cannot_be_resolved_is_not_guaranteed():
    def ring(x):
        return ufl.conditional(abs(ufl.sqrt(distance_squared(x, 2)) - 0.3) < 1e-8, 1e8, 0)

    estimate = ar.solve(
        ar.Diffusion(meshes.box(2, 2), LINEAR, source=ring, dirichlet=0), refine=None
    ).estimate
    assert re.match(r"Not guaranteed, because source has a feature near \(", repr(estimate))


def test_the_spacing_of_a_numpy_functions_samples_is_printed_and_the_same_on_all_meshes():
    for n in (2, 7):
        problem = ar.Diffusion(meshes.box(2, n), LINEAR, source=lambda x: np.sin(x[0]), dirichlet=0)
        assert "source every 0.003 in space" in repr(ar.solve(problem, refine=None))
    assert not ar.solve(ar.gallery.sine(2).problem, refine=None).estimate.sampling


def test_refining_keeps_what_a_single_sample_has_seen():
    """The feature is put on a point at which a first run has asked for a value."""
    domain, asked = meshes.box(1, 4), []
    problem = ar.Diffusion(
        domain,
        LINEAR,
        source=lambda x: asked.append(np.array(x[0], float)) or 0 * x[0],
        dirichlet=0,
    )
    asked.clear()
    ar.solve(problem, refine=None)
    place = max(asked, key=len)[1001]
    problem = ar.Diffusion(
        domain, LINEAR, source=lambda x: 5e6 * (np.fabs(x[0] - place) < 1e-7), dirichlet=0
    )
    result = ar.solve(problem, rtol=0.01)
    assert result.history[-1].level > 3
    assert total_source(result) == pytest.approx(1, abs=1e-3)


@pytest.mark.two_ranks
def test_a_narrow_inflow_enters():
    problem = ar.Diffusion(
        meshes.box(2, 2), LINEAR, neumann={"y1": strip(1e-6, 1e6)}, dirichlet={"y0": 0}
    )
    result = ar.solve(problem, refine=None)
    assert oracles.assembled(-result.flux[1] * result.domain.ds("y0")) == pytest.approx(1)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", [ar.Diffusion, ar.ReactionDiffusion])
@pytest.mark.slow_on_ranks
def test_a_narrow_peak_in_the_boundary_values_is_found(kind):
    """On a half plane its harmonic extension has the energy 1."""
    values = {"y0": lambda x: ufl.exp(-(((x[0] - 0.4525) / 1e-4) ** 2)), "y1": 0}
    problem = kind(meshes.box(2, 2), law=LINEAR, dirichlet=values)
    coarse = ar.solve(problem, refine=None).estimate
    assert "Dirichlet values have a feature" in coarse.caveat
    assert coarse.bound >= 1
    result = ar.solve(problem, degree=2, rtol=0.05)
    assert result.estimate.guaranteed
    assert oracles.norm(ufl.grad(result.u)) == pytest.approx(1, abs=result.estimate.bound)


def layered(kind, domain, conductivity):
    held = {"x0": 0, "x1": 1}
    if kind == "reaction":
        return ar.ReactionDiffusion(domain, diffusivity=conductivity, dirichlet=held)
    if kind == "of u":
        return ar.ReactionDiffusion(
            domain, diffusivity=lambda x, u: conductivity(x) * (1 + 1e-9 * u), dirichlet=held
        )
    law = ar.laws.Linear(conductivity)
    if kind == "tensor":
        law = ar.laws.Linear(lambda x: conductivity(x) * ufl.Identity(len(x)))
    if kind == "potential":
        law = ar.laws.Potential(lambda x, s, eps: conductivity(x) * s**2 / 2, convexity=1e-4)
    return ar.Diffusion(domain, law, dirichlet=held)


@pytest.mark.parametrize("kind", ["scalar", "tensor", "potential", "reaction", "of u"])
@pytest.mark.parametrize("dim", [1, pytest.param(2, marks=pytest.mark.two_ranks)])
def test_a_thin_insulating_layer_is_in_the_bound(kind, dim):
    """The flux is q = 1/(1 + w/k − w), and the energy error of u = x is (1 − w + wk − q)^½."""
    width, inside = 1e-4, 1e-4
    problem, q = layered(kind, meshes.box(dim, 4), strip(width, inside, 1)), 1 / (2 - width)
    u = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 1)))
    u.interpolate(lambda x: x[0])
    estimate, error = ar.estimate(problem, u), (1 - width + width * inside - q) ** 0.5
    assert estimate.guaranteed
    assert error <= estimate.bound <= 2.5 * error
    if dim == 1:
        flux = ar.solve(problem, rtol=0.01).flux
        assert oracles.assembled(-flux[0] * ufl.dx) == pytest.approx(q, rel=1e-3)


def test_a_thin_layer_is_in_the_bound_of_crouzeix_raviart_elements():
    problem = layered("scalar", meshes.box(2, 4), strip(1e-4, 1e-4, 1))
    # The flux of u = x jumps by 1 across the layer, whose share of the square is 10⁻⁴.
    assert ar.solve(problem, element="crouzeix-raviart", refine=None).estimate.quadrature > 0.009


def test_a_thin_layer_of_negative_conductivity_is_refused():
    with pytest.raises(ar.InputError, match="conductivity must be positive"):
        ar.solve(layered("scalar", meshes.box(2, 4), strip(1e-4, -1, 1)))


def test_a_jump_along_the_sides_of_cells_costs_no_sharpness():
    problem = layered("reaction", meshes.box(2, 2), lambda x: ufl.conditional(x[0] < 0.5, 1, 1e3))
    assert ar.solve(problem, rtol=1e-9).history[-1].level == 0


@pytest.mark.parametrize(
    "sink",
    [
        strip(1e-5, 4e5),
        lambda x: 4e5 * (abs(x[0] - 0.4525) < 5e-6),
        lambda x: 4e3 * (np.fabs(x[0] - 0.4525) < 5e-4),
    ],
)
def test_a_small_sink_that_depends_on_u_is_found(sink):
    """It is a point sink of strength 4 at c, so that u(c) = 1/(1 + 4c(1 − c))."""
    problem = ar.ReactionDiffusion(meshes.box(1, 2), reaction=lambda x, u: sink(x) * u, dirichlet=1)
    assert ar.solve(problem).u.x.array.min() == pytest.approx(1 / (1 + 4 * 0.4525 * 0.5475), 0.01)


def test_a_hot_spot_in_the_initial_values_keeps_its_heat():
    result = ar.evolve(ar.Heat(meshes.box(2, 2), initial=peak(2, 1e-4)), 1.0, dt=0.5)
    assert oracles.assembled(result.u * ufl.dx) == pytest.approx(1, abs=1e-5)
    assert result.estimate.bound > 1 / (1e-4 * (2 * np.pi) ** 0.5) - 10


@pytest.mark.two_ranks
def test_a_small_dripper_gives_the_soil_all_its_water():
    soil = ar.soils.VanGenuchten(0.078, 0.43, 3.6, 1.56, 0.25)
    problem = ar.Richards(
        meshes.box(2, 4),
        soil,
        initial=-1,
        source=lambda x: 1e-3 * ball(2, 1e-4)(x),
        rain=strip(1e-5, 100),
    )
    balance = ar.evolve(problem, 1.0, dt=0.5).balance
    assert (balance.source, balance.inflow["y1"]) == pytest.approx((1e-3, 1e-3), rel=1e-3)


@pytest.mark.parametrize(
    ("soil", "initial"), [(strip(1e-4, 1e-6, 1), -1), (1, lambda x: strip(1e-3, 0, -1)(x))]
)
def test_the_soils_bound_counts_and_a_warning_names_what_lies_between_the_nodes(
    soil, initial, warns
):
    def bound(k_s, initial):
        problem = ar.Richards(
            meshes.box(1, 4), ar.soils.Gardner(0.1, 0.4, 1.0, k_s), initial=initial, dirichlet=-1
        )
        return ar.evolve(problem, 1.0, dt=0.5, certify=True).estimate.bound

    assert bound(1, -1) < 1e-6
    with warns("has a feature near .* between the nodes"):
        assert bound(soil, initial) > 1e-5
