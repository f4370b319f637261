"""The bound in space and time, against errors that are computed from exact solutions."""

from itertools import pairwise
from math import pi

import numpy as np
import pytest
import ufl
from dolfinx import fem

import adaptreg as ar

from duals import GRID, Riesz, dual_square, gauss, integral, on_grid
from meshes import box, nodal


def run(problem, t_end, steps, **options):
    return ar.evolve(
        problem, t_end, dt=t_end / steps, times=np.linspace(0, t_end, steps + 1), **options
    )


def manufactured(domain, exact, diffusivity=1.0, **conditions):
    def source(x, t):
        t = ufl.variable(t)
        return ufl.diff(exact(x, t), t) - ufl.div(diffusivity * ufl.grad(exact(x, t)))

    return ar.Heat(
        domain,
        initial=lambda x: exact(x, 0.0),
        diffusivity=diffusivity,
        source=source,
        **conditions,
    )


def true_error(result, exact, diffusivity=1.0, parts=None):
    grid, first, last = result.domain.mesh, result.u.copy(), result.u.copy()
    now, (share, dt) = fem.Constant(grid, 0.0), (step := fem.Constant(grid, (0.0, 1.0)))
    t, dx = ufl.variable(now), ufl.dx(degree=10)
    u = exact(ufl.SpatialCoordinate(grid), t)
    e = u - (1 - share) * first - share * last

    def energy(w, v):
        return ufl.dot(diffusivity * ufl.grad(w), ufl.grad(v)) * dx

    rate = Riesz(
        result.domain, 4, energy, lambda v: (ufl.diff(u, t) - (last - first) / dt) * v * dx, parts
    )
    square, gradient = 0.0, fem.form(energy(e, e))
    for before, after in pairwise(result.snapshots):
        first.x.array[:], last.x.array[:] = before.u.x.array, after.u.x.array
        for fraction, now.value, weight in gauss(before.time, after.time):
            step.value = fraction, after.time - before.time
            square += weight * (rate() + grid.comm.allreduce(fem.assemble_scalar(gradient)))
    now.value, step.value = result.time, (1.0, 1.0)
    return (square + integral(e**2 * dx)) ** 0.5


def swinging(x, t):
    return ufl.cos(t) * ufl.sin(pi * x[0]) * ufl.sin(pi * x[1])


@pytest.mark.parametrize(
    ("t_end", "steps"), [(1, 4), (10, 16), (100, 36), (0.0028, 10), (0.28, 10), (28, 10)]
)
def test_the_effectivity_grows_neither_with_the_final_time_nor_with_dt_over_h_squared(t_end, steps):
    result = run(manufactured(box(2, 6), swinging, dirichlet=0), t_end, steps)
    assert result.estimate.guaranteed
    effectivity = result.estimate.bound / true_error(result, swinging)
    print(f"T = {t_end}, dt/h² = {36 * t_end / steps:.2g}: effectivity {effectivity:.3f}")
    assert 1 <= effectivity < 1.25


@pytest.mark.parametrize("degree", [pytest.param(1, marks=pytest.mark.ranks), 2])
def test_the_bound_holds_for_boundary_values_that_vary_and_a_tensor(degree):
    def exact(x, t):
        return ufl.sin(2 * x[0] + x[1] - 3 * t)

    tensor = ufl.as_matrix([[2, 0.5], [0.5, 1]])
    inflow = {"x1": lambda x, t: 4.5 * ufl.cos(2 * x[0] + x[1] - 3 * t)}
    problem = manufactured(box(2, 4, 0), exact, tensor, dirichlet=exact, neumann=inflow)
    result = run(problem, 0.5, 5, degree=degree)
    effectivity = result.estimate.bound / true_error(result, exact, tensor, ["x0", "y0", "y1"])
    print(f"boundary values that vary, degree {degree}: effectivity {effectivity:.3f}")
    assert 1 <= effectivity < 2
    squares = integral(result.estimate.indicators**2 / ufl.CellVolume(result.domain.mesh) * ufl.dx)
    assert squares == pytest.approx(result.estimate.bound**2)


def test_space_and_time_are_told_apart():
    problem = ar.Heat(box(1, 8), initial=lambda x: np.sin(pi * x[0]), dirichlet=0)
    plain, shorter, higher = (
        ar.evolve(problem, 0.1, dt=dt, degree=degree)
        for dt, degree in ((0.01, 1), (0.005, 1), (0.01, 3))
    )
    assert shorter.estimate.temporal == pytest.approx(plain.estimate.temporal / 2, rel=0.1)
    assert shorter.estimate.spatial == pytest.approx(plain.estimate.spatial, rel=0.1)
    assert higher.estimate.temporal == pytest.approx(plain.estimate.temporal, rel=0.1)
    assert higher.estimate.spatial < 0.01 * plain.estimate.spatial
    assert sum(row.temporal**2 for row in plain.history) == pytest.approx(
        plain.estimate.temporal**2
    )


def pulse(x, t):
    """A travelling bump: its values, slopes, curvatures and rates."""
    y = (x - 0.1 - 0.7 * t) / 0.05
    u = np.exp(-(y**2))
    return u, -40 * y * u, 400 * (4 * y**2 - 2) * u, 28 * y * u


def travelling():
    return ar.Heat(
        box(1, 8),
        initial=lambda x: pulse(x[0], 0)[0],
        diffusivity=0.01,
        source=lambda x, t: pulse(x[0], t)[3] - 0.01 * pulse(x[0], t)[2],
        dirichlet=lambda x, t: pulse(x[0], t)[0],
    )


def projection(onto, values, ends):
    """Like `on_grid`, for the L² projection onto the mesh of a function, with these `ends`."""
    x = nodal(onto)[0][:, 0]
    hats = np.array([np.interp(GRID, x, unit) for unit in np.eye(len(x))])
    inner = np.linalg.lstsq(hats[1:-1].T, values - ends @ hats[[0, -1]])[0]
    u = np.array([ends[0], *inner, ends[1]])
    return np.array([u @ hats, (np.diff(u) / np.diff(x))[np.searchsorted(x, GRID) - 1]])


def test_changes_of_the_mesh_are_counted():
    result, square = run(travelling(), 1.0, 40, refine="adaptive", rtol=0.05), 0.0
    for before, after in pairwise(result.snapshots):
        first, last = on_grid(before.u), on_grid(after.u)
        if before.time == 0:
            first = projection(after.u, pulse(GRID, 0)[0], pulse(np.array([0, 1]), 0)[0])
        for share, t, weight in gauss(before.time, after.time):
            _u, slope, _, rate = pulse(GRID, t)
            square += weight * dual_square(rate - (last[0] - first[0]) * 40) / 0.01
            square += (
                weight * 0.01 * np.mean((slope - (1 - share) * first[1] - share * last[1]) ** 2)
            )
    error = (square + np.mean((pulse(GRID, 1)[0] - last[0]) ** 2)) ** 0.5
    assert result.history[-1].level > 3
    print(f"changing meshes: effectivity {result.estimate.bound / error:.3f}")
    assert error <= result.estimate.bound < 1.5 * error


def test_steps_and_meshes_follow_a_pulse_to_the_tolerance():
    result = ar.evolve(travelling(), 1.0, refine="adaptive", tol=0.2)
    estimate, x = result.estimate, nodal(result.u)[0][:, 0]
    assert result.converged
    assert 0.1 < estimate.bound <= 0.2
    assert 0.3 < estimate.spatial / estimate.temporal < 3
    assert np.sum(x > 0.6) > 2 * np.sum(x < 0.4)


def test_a_jump_of_the_boundary_value_is_counted():
    problem = ar.Heat(
        box(1, 16), initial=0, dirichlet={"x0": ar.TimeSeries([0, 0.1], [0, 1]), "x1": 0}
    )
    result, waves = run(problem, 0.2, 20), pi * np.arange(1, 2000)
    sines, cosines, square = np.sin(np.outer(waves, GRID)), np.cos(np.outer(waves, GRID)), 0.0
    for before, after in pairwise(result.snapshots[10:]):
        first, last, ends = on_grid(before.u), on_grid(after.u), [before.time, after.time]
        if before is result.snapshots[10]:
            # The solution starts anew, and its gradient is singular at that time.
            first = projection(after.u, 0 * GRID, np.array([1, 0]))
            ends = 0.1 + np.geomspace(1e-7, 0.01, 11)
        for _, t, weight in (point for part in pairwise(ends) for point in gauss(*part)):
            share, decay = (t - before.time) / 0.01, np.exp(-(waves**2) * (t - 0.1))
            slope = -1 - 2 * decay @ cosines - (1 - share) * first[1] - share * last[1]
            rate = 2 * waves * decay @ sines - (last[0] - first[0]) / 0.01
            square += weight * (np.mean(slope**2) + dual_square(rate))
    error = (
        square + np.mean((1 - GRID - 2 * (np.exp(-0.1 * waves**2) / waves) @ sines - last[0]) ** 2)
    ) ** 0.5
    print(f"a jump of the boundary value: effectivity {result.estimate.bound / error:.3f}")
    assert result.estimate.guaranteed
    assert error <= result.estimate.bound < 1.6 * error


def test_the_mean_of_an_insulated_body_is_counted():
    problem = ar.Heat(box(2, 2), initial=0, source=lambda x, t: 2 * t)
    result = ar.evolve(problem, 1.0, dt=0.25)
    assert result.u.x.array == pytest.approx(1.25)
    assert result.estimate.bound == pytest.approx(0.25)
    assert integral(result.flux**2 * ufl.dx) < 1e-20


def test_what_is_not_guaranteed_says_so():
    plain = ar.Heat(box(1, 4), initial=1, dirichlet=0)
    assert "certify=False" in ar.evolve(plain, 1.0, dt=0.5, certify=False).estimate.caveat
    sudden = ar.Heat(box(1, 4), initial=0, dirichlet=lambda x, t: np.sin(1e3 * t))
    assert "too fast" in ar.evolve(sudden, 1.0, dt=1.0).estimate.caveat
    with pytest.raises(ar.InputError, match="diffusivity must be positive"):
        ar.Heat(box(1, 4), initial=0, diffusivity=0)
