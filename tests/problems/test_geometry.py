"""Curved domains and bodies of revolution, against closed forms."""

from math import log, pi

import curved
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from scipy.special import j0, jn_zeros

import adaptreg as ar
from adaptreg.gallery import _meshes
from adaptreg.mesh.domain import cells_of

import meshes
import oracles
from launching import LONG

LINEAR, ROUND = ar.laws.Linear(), _meshes.onto_sphere(1.0)
two_ranks = pytest.mark.two_ranks


def diffusion(domain, **data):
    return ar.Diffusion(domain, LINEAR, **data)


def quadratic_disc(sides=24):
    """A fan whose outer nodes lie on the unit circle."""

    def shape(x):
        radii = np.linalg.norm(x, axis=1, keepdims=True)
        return np.where(radii > 0.9, x / radii.clip(0.5), x)

    points, cells = meshes.fan(sides)
    return ar.Domain(curved.bent(points, cells, 2, shape), boundaries={"wall": lambda x: True})


def sphere(owners=None):
    """The unit ball, as half a disc."""
    angles = np.linspace(0, pi, 9)
    rim = np.column_stack([np.sin(angles), np.cos(angles)])
    cells = [[0, i, i + 1] for i in range(1, len(rim))]
    half = meshes.build(np.vstack([[0, 0], rim]), cells, owners=owners)
    return ar.Domain(half, boundaries={"skin": lambda x: x[0] > 0.01}, axisymmetric=True).curved(
        ROUND
    )


def outflow(result, part=None):
    domain, x = result.domain, ufl.SpatialCoordinate(result.domain.mesh)
    weight = 2 * pi * x[0] if domain.axisymmetric else 1
    return oracles.assembled(
        weight * ufl.dot(result.flux, ufl.FacetNormal(domain.mesh)) * domain.ds(part)
    )


def encloses(found, exact, slack=0.0):
    return found.guaranteed and found.lower - slack <= exact <= found.upper + slack


@two_ranks
def test_the_flow_rate_of_a_disc_of_24_quadratic_sides():
    problem = diffusion(quadratic_disc(), source=1, dirichlet=0)
    result = ar.solve(problem, degree="auto", rtol=5e-5, quantities={"q": ar.Integral()})
    assert result.quantities["q"].value == pytest.approx(pi / 8, rel=1e-4)
    assert result.history[-1].dofs < 2000
    assert "polygon" not in repr(result)
    assert outflow(result) == pytest.approx(pi, rel=1e-5)
    assert result.at([(0.3, 0.4), (0.6, 0.8)]) == pytest.approx([0.1875, 0], abs=1e-4)
    assert result.at((0.54, 0.72), "gradient") == pytest.approx([-0.27, -0.36], abs=2e-3)
    assert result.at((0.54, 0.72), "flux") == pytest.approx([0.27, 0.36], abs=2e-3)
    with pytest.raises(ar.InputError, match="outside"):
        result.at((0.6, 0.801))


@pytest.mark.parametrize("degree", [1, 2])
def test_the_bound_stays_sharp_where_cells_are_nearly_straight(degree):
    """Those keep fewer modes of their weight, and their gap is integrated once more only."""
    problem = diffusion(quadratic_disc().curved(ROUND), source=1, dirichlet=0)
    with pytest.warns(RuntimeWarning, match="max_dofs"):
        result = ar.solve(problem, degree=degree, refine="uniform", rtol=1e-9, max_dofs=4000)
    slope = ufl.grad(result.u) + ufl.SpatialCoordinate(result.domain.mesh) / 2
    error = oracles.assembled(slope**2 * ufl.dx(degree=10)) ** 0.5
    assert not cells_of(result.domain).mapping.is_strongly_curved
    assert error <= result.estimate.bound < 1.2 * error


def test_a_result_on_a_polygon_says_so():
    result = ar.solve(diffusion(meshes.build(*meshes.fan(20)), source=4, dirichlet=0), rtol=0.1)
    assert "for the polygon" in repr(result)
    assert "domain.curved" in repr(result.estimate)


@pytest.mark.filterwarnings("ignore:The bound .* misses")
def test_degree_three_converges_at_its_full_rate():
    def gradient(x):
        return np.exp(x[..., :1]) * np.stack([np.sin(2 * x[..., 1]), 2 * np.cos(2 * x[..., 1])], -1)

    def exact(x):
        return ufl.exp(x[0]) * ufl.sin(2 * x[1])

    disc = quadratic_disc(8)
    inflow = ufl.dot(ufl.grad(exact(ufl.SpatialCoordinate(disc.mesh))), ufl.FacetNormal(disc.mesh))
    problem, errors = diffusion(disc, source=lambda x: 3 * exact(x), neumann=inflow), []
    for dofs in (700, 2500):
        result = ar.solve(problem, degree=3, refine="uniform", max_dofs=dofs, rtol=1e-9)
        errors.append(
            curved.integrate(result.u, lambda x, _, g: ((g - gradient(x)) ** 2).sum(-1)) ** 0.5
        )
        assert errors[-1] <= result.estimate.bound <= 1.5 * errors[-1]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(3, abs=0.1)


def test_the_round_cable_and_the_round_pipe():
    cable = ar.solve(ar.gallery.cable(curved=True).problem, degree=4, rtol=1e-5)
    assert cable.at((0, 0)) == pytest.approx(1.520465, abs=2e-6)
    assert outflow(cable) == pytest.approx(200 * pi, rel=1e-7)
    pipe = ar.gallery.bingham_pipe(curved=True).problem
    rate = ar.solve(pipe, degree=2, rtol=0.01, quantities={"q": ar.Integral()}).quantities["q"]
    assert encloses(rate, pi / 8 * (1 - 4 * 0.4 / 3 + 0.4**4 / 3))


@LONG
def test_the_ball():
    problem = ar.gallery.unit_load("ball").problem
    result = ar.solve(problem, degree=2, rtol=1e-4, quantities={"q": ar.Integral()})
    assert encloses(result.quantities["q"], 4 * pi / 45, 3e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.slow_on_ranks
def test_a_sphere_as_a_body_of_revolution(solver):
    problem = diffusion(sphere(owners=[0, 1] * 4), source=1, robin=ar.Convection(2, 1))
    asked = {
        "q": ar.Integral(),
        "skin": ar.Mean("skin"),
        "lost": ar.Outflow("skin"),
        "J": ar.Energy(),
    }
    result = ar.solve(
        problem,
        degree=2,
        rtol=1e-5,
        quantities=asked | {"centre": ar.Value((0, 0), tol=1e-3)},
        linear_solver=solver,
    )
    heat = 4 * pi / 45 + 4 * pi / 3 * 7 / 6
    exact = heat, 7 / 6, 4 * pi / 3, -(heat + 4 * pi / 3) / 2
    assert all(
        encloses(result.quantities[name], e, 2e-6) for name, e in zip(asked, exact, strict=True)
    )
    assert result.quantities["centre"].value == pytest.approx(4 / 3, abs=1e-3)
    assert outflow(result) == pytest.approx(4 * pi / 3, rel=1e-6)
    assert result.at([(0, 0.5), (0.3, 0.4)], "flux") == pytest.approx(
        np.array([[0, 0.5], [0.3, 0.4]]) / 3, abs=2e-3
    )


@pytest.mark.parametrize("kind", [diffusion, ar.ReactionDiffusion])
@pytest.mark.parametrize("dim", [1, 2])
def test_the_bound_sees_the_logarithm_at_a_thin_well(kind, dim):
    # Its flux is known, so the bound is the error, and most of that lies between the Gauss points.
    bore, tube = 1e-6, ar.box((1e-6, 0)[:dim], (1, 1)[:dim], 2, axisymmetric=True)
    result = ar.solve(kind(tube, neumann={"left": 1 / bore}, dirichlet={"right": 0}), refine=None)
    energy = curved.integrate(result.u, lambda x, u, g: (g**2).sum(axis=-1), revolved=True)
    error = (2 * pi * log(1 / bore) - energy) ** 0.5
    assert error * (1 - 1e-6) <= result.estimate.bound <= 1.5 * error


def test_the_axis_is_no_boundary():
    rod = ar.box((0, 0), (1, 1), 4, axisymmetric=True)
    result = ar.solve(
        diffusion(
            rod, source=4, dirichlet=lambda x: 1 - x[0] ** 2 + 5 * (x[0] < 1e-9) * x[1] * (1 - x[1])
        ),
        degree=2,
        refine=None,
    )
    assert result.at((0, 0.5)) == pytest.approx(1)
    with pytest.raises(ar.InputError, match="'left' lies on the axis"):
        diffusion(rod, dirichlet={"left": 0})
    with pytest.raises(ar.InputError, match="'left' lies on the axis"):
        ar.solve(diffusion(rod, dirichlet=0), quantities={"m": ar.Mean("left")})
    with pytest.raises(ar.InputError, match="no body of revolution"):
        ar.solve(diffusion(rod, dirichlet=0), element="crouzeix-raviart")


@pytest.mark.parametrize("kind", [diffusion, ar.ReactionDiffusion])
def test_without_a_dirichlet_value_the_body_has_mean_zero(kind):
    rod = kind(ar.box((0, 0), (1, 1), 3, axisymmetric=True), source=2, neumann={"right": -1})
    result = ar.solve(rod, degree=2, rtol=1e-6, quantities={"wall": ar.Mean("right")})
    assert encloses(result.quantities["wall"], -0.25)
    assert result.at((0, 0.3)) == pytest.approx(0.25)


@two_ranks
@pytest.mark.parametrize("revolved", [False, True])
def test_an_electrode_with_a_curved_edge_has_a_conservative_flux(revolved):
    cable = ar.gallery.cable(3, curved=True).problem.domain
    if revolved:
        cable = ar.box(
            (0, 0), (3, 1), (6, 2), regions={"wire": lambda x: x[0] < 2}, axisymmetric=True
        )
    outer = "right" if revolved else "convection"
    problem = diffusion(cable, dirichlet={"wire": 1, outer: 0})
    result = ar.solve(problem, degree=2, rtol=1e-4, quantities={"charge": ar.Outflow(outer)})
    assert encloses(result.quantities["charge"], 2 * pi / log(1.5), 1e-5)
    assert outflow(result) == pytest.approx(2 * pi / log(1.5), rel=1e-3)


def test_a_jump_in_a_source_is_found_on_curved_cells():
    # A thin ring just inside the circle, most of which lies outside the polygon.
    for xp in (ufl, np):

        def ring(x, xp=xp):
            is_inside = x[0] ** 2 + x[1] ** 2 > 0.99**2
            return ufl.conditional(is_inside, 1, 0) if xp is ufl else np.where(is_inside, 1.0, 0.0)

        disc = ar.Domain(meshes.build(*meshes.fan(12))).curved(ROUND)
        result = ar.solve(diffusion(disc, source=ring, dirichlet=0), refine=None)
        assert outflow(result) == pytest.approx(pi * (1 - 0.99**2), rel=0.02)


@two_ranks
@pytest.mark.parametrize("shape", ["disc", "rod", "sphere"])
def test_a_round_body_cools_at_its_first_eigenvalue(shape):
    root = pi if shape == "sphere" else jn_zeros(0, 1)[0]
    domain = {
        "disc": lambda: ar.gallery.unit_load("disc", 2).problem.domain,
        "rod": lambda: ar.box(0, 1, 4, axisymmetric=True),
        "sphere": sphere,
    }[shape]()

    def mode(x):
        radii = np.linalg.norm(x, axis=0)
        return np.sinc(radii) if shape == "sphere" else j0(root * radii)

    problem = ar.Heat(domain, initial=mode, capacity=2, dirichlet=0)
    result = ar.evolve(problem, 0.1, degree=2, time_degree=1, rtol=0.03, refine="adaptive")

    def square(x, u, _):
        return 2 * (u - np.exp(-0.05 * root**2) * mode(np.moveaxis(x, -1, 0))) ** 2

    assert result.converged
    assert result.estimate.guaranteed
    error = curved.integrate(result.u, square, domain.axisymmetric) ** 0.5
    assert error <= result.estimate.bound
    assert result.at([0] * domain.mesh.topology.dim) == pytest.approx(
        np.exp(-0.05 * root**2), abs=0.01
    )


@pytest.mark.parametrize("shape", ["disc", "sphere"])
def test_the_bound_in_time_is_the_error_of_a_steady_state(shape):
    # Near a steady state the error hardly changes, so its norm is the energy error times √t.
    domain = sphere() if shape == "sphere" else ar.gallery.unit_load("disc", 2).problem.domain
    steady = ar.solve(diffusion(domain, source=1, dirichlet=0), refine=None).u
    result = ar.evolve(ar.Heat(domain, initial=steady, source=1, dirichlet=0), 100, dt=50)
    slope = 1 / 3 if shape == "sphere" else 1 / 2
    square = curved.integrate(
        steady, lambda x, u, g: ((g + slope * x) ** 2).sum(-1), domain.axisymmetric
    )
    assert 0.999 <= result.estimate.bound / (100 * square) ** 0.5 <= 1.5


@two_ranks
def test_a_dripper_reaches_warricks_steady_state():
    case = ar.gallery.dripper()
    result = ar.evolve(case.problem, case.t_end)
    points = np.array([[0, -0.3], [0.3, 0], [0.2, -0.2], [0.1, -0.6]])
    assert result.at(points) == pytest.approx(case.exact(points.T, case.t_end), abs=0.01)
    assert result.balance.inflow["dripper"] == pytest.approx(1e-3 * case.t_end)
    assert abs(result.balance.error) < 1e-10 * result.balance.moved


def test_a_wide_cylinder_of_soil_behaves_as_its_column():
    def run(domain):
        soil = ar.soils.usda("loam")
        problem = ar.Richards(domain, soil, initial=-100, rain=10, free_drainage="bottom")
        return ar.evolve(problem, 0.2, dt=0.02, certify=True)

    column, cylinder = (
        run(ar.box(0, 20, 10)),
        run(ar.box((0, 0), (6, 20), (3, 10), axisymmetric=True)),
    )
    area = 36 * pi
    assert cylinder.balance.inflow["top"] == pytest.approx(2 * area)
    assert cylinder.balance.inflow["bottom"] == pytest.approx(
        column.balance.inflow["bottom"] * area, rel=0.02
    )
    assert cylinder.estimate.guaranteed
    assert cylinder.estimate.bound == pytest.approx(column.estimate.bound * area**0.5, rel=0.3)
    assert outflow(cylinder, "top") == pytest.approx(-10 * area)
    stored = curved.integrate(cylinder.water_content, lambda x, theta, _: theta, True, 1)
    start = 20 * area * ar.soils.usda("loam").water_content(-100)
    assert stored - start == pytest.approx(cylinder.balance.storage_change, rel=1e-5)


@two_ranks
def test_a_round_pot_keeps_its_water_on_changing_meshes():
    problem = ar.Richards(sphere(), ar.soils.Gardner(0.1, 0.4, 2, 1), initial=-1, neumann=0.1)
    result = ar.evolve(problem, 0.2, refine="adaptive", rtol=0.3, certify=True, max_dofs=400)
    water = curved.integrate(result.water_content, lambda x, theta, _: theta, revolved=True)
    assert len({row.dofs for row in result.history}) > 1
    assert water == pytest.approx(4 * pi / 3 * (0.1 + 0.3 * np.exp(-2)) + 0.08 * pi, rel=1e-6)


@two_ranks
@pytest.mark.parametrize("revolved", [False, True])
def test_the_equilibrator_balances_a_script_on_each_cell(revolved):
    domain = sphere() if revolved else quadratic_disc(8)
    space, x = fem.functionspace(domain.mesh, ("P", 2)), ufl.SpatialCoordinate(domain.mesh)
    u, v, weight = ufl.TrialFunction(space), ufl.TestFunction(space), x[0] if revolved else 1
    domain.mesh.topology.create_connectivity(1, 2)
    fixed = fem.locate_dofs_topological(space, 1, next(iter(domain.boundaries.values())))
    u = LinearProblem(
        weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        weight * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, fixed, space)],
        petsc_options_prefix="curved_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    flux = ar.Equilibrator(domain, 2)(-ufl.grad(u), 1)
    cells = ufl.TestFunction(fem.functionspace(domain.mesh, ("DG", 0)))
    defects = fem.assemble_vector(
        fem.form((ufl.div(weight * flux) - weight) * cells * ufl.dx(degree=14))
    )
    assert np.abs(defects.array).max(initial=0) < 1e-9
    assert oracles.norm(flux - x / (2 + revolved), ufl.dx(degree=8)) < 0.03


@pytest.mark.ranks
def test_results_keep_their_geometry_in_files(tmp_path):
    path, domain = meshes.WORLD.bcast(tmp_path), sphere(owners=[0, 1] * 4)
    problem = diffusion(domain, source=1, dirichlet=0)
    result = ar.solve(problem, rtol=0.1)
    ar.save(result, path / "sphere.arz")
    result.write(path / "sphere.pvd")
    loaded, points = ar.load(path / "sphere.arz"), [(0.6, 0.79), (0, 0.2)]
    assert loaded.domain.axisymmetric
    assert loaded.at(points) == pytest.approx(result.at(points), abs=1e-12)
    assert loaded.at(points, "flux") == pytest.approx(result.at(points, "flux"), abs=1e-10)
    assert ar.estimate(problem, loaded.u).bound == pytest.approx(result.estimate.bound, rel=0.01)
    assert ar.solve(problem, start=loaded, rtol=0.07).estimate.bound < result.estimate.bound
    with pytest.raises(ar.InputError, match="another mesh"):
        ar.estimate(diffusion(quadratic_disc(), dirichlet=0), loaded.u)


def test_a_condition_on_the_axis_gets_a_warning_unless_it_is_zero(warns):
    rod = ar.box((0, 0), (1, 1), 1, axisymmetric=True)
    diffusion(rod, dirichlet={"right": 0}, neumann={"left": 0})
    for data in ({"neumann": {"left": 1}}, {"robin": {"left": ar.Convection(1, 0)}}):
        with warns("'left' lies on the axis"):
            diffusion(rod, dirichlet={"right": 0}, **data)


def test_gravity_never_pulls_along_the_radius():
    tube, loam = ar.box(1, 20, 5, axisymmetric=True), ar.soils.usda("loam")
    assert ar.evolve(ar.Richards(tube, loam, initial=-100), 1).at([1, 20]) == pytest.approx(-100)
    with pytest.raises(ar.InputError, match="up must lie along the axis"):
        ar.Richards(ar.box((0, 0), (1, 1), 1, axisymmetric=True), loam, initial=-1, up=(1, 1))


def test_inflows_that_balance_on_the_circle_are_accepted_on_its_cells():
    result = ar.solve(diffusion(quadratic_disc(), source=2, neumann=-1), degree=3, refine=None)
    assert result.at((0, 0)) == pytest.approx(1 / 4, rel=1e-3)
    with pytest.raises(ar.InputError, match="incompatible"):
        ar.solve(diffusion(quadratic_disc(), source=2.002, neumann=-1))


@pytest.mark.parametrize("kind", [diffusion, ar.ReactionDiffusion])
@pytest.mark.parametrize("height", [0.1, 0.004])
def test_a_small_imbalance_is_taken_evenly_from_the_true_cells(kind, height):
    def bump(x):
        inside = np.sin(pi * x).prod(axis=1, keepdims=True)
        return x + height * inside * np.column_stack([np.cos(5 * x[:, 1]), np.sin(4 * x[:, 0])])

    square = meshes.with_faces(curved.bent(*meshes.box_arrays(2, 3), 2, bump))
    problem = kind(square, source=1.0001, neumann={"x0": -1})
    result = ar.solve(problem, degree=4, refine=None, quantities={"end": ar.Mean("x1")})
    # u = x − x²/2 − 1/3
    assert encloses(result.quantities["end"], 1 / 6, 1e-13)
    slope = ufl.grad(result.u) - ufl.as_vector([1 - ufl.SpatialCoordinate(square.mesh)[0], 0])
    assert oracles.assembled(slope**2 * ufl.dx(degree=14)) ** 0.5 <= result.estimate.bound + 1e-13
