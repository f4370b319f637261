"""The bounds of three problems against their true errors, with features at random places.

The conductivity K has a thin layer, and u = U(z) with z = ∫1/K. So the flux is U′(z). U has a sharp
peak and a jump in its curvature. `make stress` runs many of these cases.
"""

import os
from dataclasses import dataclass
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, geometry

import adaptreg as ar

import meshes
from duals import gauss

CASES = max(int(os.environ.get("ADAPTREG_CASES", "0")) // 25, 12)
UFL = SimpleNamespace(exp=ufl.exp, tanh=ufl.tanh, where=ufl.conditional)


@dataclass(frozen=True)
class Solution:
    """The `numbers` come from `random_numbers`, as a `Constant` for UFL's `functions`."""

    numbers: object
    functions: object = np

    def conductivity(self, x):
        start, width, inside, *_ = self.numbers
        return self.functions.where(abs(x - start - width / 2) < width / 2, inside, 1.0)

    def derivatives(self, x):
        """U, U′ and U″."""
        start, width, inside, centre, spread, height, kink, bend, *_ = self.numbers
        where = self.functions.where
        passed = where(x < start, 0.0, where(x < start + width, x - start, width))
        z = x + (1 / inside - 1) * passed
        y, ramp = (z - centre) / spread, where(z > kink, z - kink, 0.0)
        peak = height * self.functions.exp(-(y**2))
        return (
            z + peak + bend * ramp**2,
            1 - 2 * y * peak / spread + 2 * bend * ramp,
            (4 * y**2 - 2) * peak / spread**2 + where(z > kink, 2 * bend, 0.0),
        )

    def source(self, x):
        return -self.derivatives(x)[2] / self.conductivity(x)

    def amplitude(self, t):
        """A factor that rises fast at some time, and its rate."""
        *_, time, duration = self.numbers
        rise = self.functions.tanh((t - time) / duration)
        return 1 + rise, (1 - rise**2) / duration

    def quadrature(self, nodes):
        """Gauss points in x between the `nodes` and all over each feature, and their weights."""
        start, width, inside, centre, spread, _, kink, *_ = self.numbers
        x = np.array([0, start, start + width, 1])
        z = x + (1 / inside - 1) * (x - start).clip(0, width)
        features = np.interp([kink, *(centre + spread * np.linspace(-6, 6, 25))], z, x)
        ends = np.unique([*x, *features, *nodes, *np.linspace(0, 1, 41)])
        points, weights = np.polynomial.legendre.leggauss(5)
        lengths = np.diff(ends)[:, None] / 2
        return (ends[:-1, None] + lengths * (1 + points)).ravel(), (lengths * weights).ravel()


def random_numbers(random):
    width, spread = 10 ** random.uniform(-5, -1, 2)
    inside = width * 10 ** random.uniform(0, 5)
    start, centre, kink, time = random.uniform(0.1, 0.8, 4)
    height, duration = spread**0.5 * 10 ** random.uniform(-2, 0), 10 ** random.uniform(-1.7, 0)
    return np.array(
        [start, width, inside, centre, spread, height, kink, random.normal(), time, duration]
    )


def sampled(u, x):
    """u and ∇u on lines across the domain at each x, as (x, lines) and (x, lines, dim)."""
    grid, dim = u.function_space.mesh, u.function_space.mesh.topology.dim
    lines = (np.arange(40) + 0.5) / 40 if dim == 2 else [0.0]
    points = np.stack(np.meshgrid(x, lines, [0.0], indexing="ij"), axis=-1).reshape(-1, 3)
    near = geometry.compute_collisions_points(geometry.bb_tree(grid, dim), points)
    found = geometry.compute_colliding_cells(grid, near, points)
    cells, space = found.array[found.offsets[:-1]], fem.functionspace(grid, ("DG", 2, (dim,)))
    gradient = fem.Function(space)
    gradient.interpolate(fem.Expression(ufl.grad(u), space.element.interpolation_points))
    return u.eval(points, cells).reshape(len(x), -1), gradient.eval(points, cells).reshape(
        len(x), -1, dim
    )


def draw(case, dim):
    random = np.random.default_rng(case)
    numbers, domain = random_numbers(random), meshes.box(dim, random.integers(1, 6), seed=case)
    symbolic = Solution(fem.Constant(domain.mesh, numbers), UFL)
    return random, domain, Solution(numbers), symbolic


@pytest.mark.parametrize("kind", ["diffusion", "reaction"])
@pytest.mark.parametrize("case", range(CASES))
def test_a_stationary_bound_is_above_the_error(case, kind):
    dim, degree = 1 + case % 2, 1 + case // 2 % 2
    random, domain, exact, symbolic = draw(case, dim)
    rate = fem.Constant(domain.mesh, 10 ** random.uniform(-1, 3) * (kind == "reaction"))
    data = {
        "law": ar.laws.Linear(lambda x: symbolic.conductivity(x[0])),
        "source": lambda x: symbolic.source(x[0]) + rate * symbolic.derivatives(x[0])[0],
        "dirichlet": {"x0": float(exact.derivatives(0.0)[0])},
        "neumann": {"x1": float(exact.derivatives(1.0)[1])},
    }
    if kind == "diffusion":
        problem = ar.Diffusion(domain, **data)
    else:
        problem = ar.ReactionDiffusion(domain, reaction=lambda x, u: rate * u, **data)
    result = ar.solve(problem, degree=degree, **({"rtol": 0.03} if dim == 1 else {"refine": None}))
    x, weights = exact.quadrature(result.domain.mesh.geometry.x[:, 0])
    (u, gradient), (value, flux, _), k = (
        sampled(result.u, x),
        exact.derivatives(x),
        exact.conductivity(x),
    )
    gradient[..., 0] -= (flux / k)[:, None]
    density = k[:, None] * (gradient**2).sum(axis=2) + rate.value * (u - value[:, None]) ** 2
    error = (weights @ density.mean(axis=1)) ** 0.5
    print(f"{kind} {case}: bound/E {result.estimate.bound / error:.3f} {result.estimate.caveat}")
    assert result.converged
    # A ridge across a whole square may need more subcells than there are, and must say so.
    assert result.estimate.guaranteed or (dim == 2 and "too fine" in result.estimate.caveat)
    assert result.estimate.bound >= error * (1 - 1e-6)


@pytest.mark.parametrize("case", range(CASES // 2))
def test_the_bound_in_time_is_above_the_error(case):
    _, domain, exact, symbolic = draw(case, 1)

    def source(x, t):
        amplitude, rate = symbolic.amplitude(t)
        return rate * symbolic.derivatives(x[0])[0] + amplitude * symbolic.source(x[0])

    problem = ar.Heat(
        domain,
        initial=lambda x: symbolic.amplitude(0.0)[0] * symbolic.derivatives(x[0])[0],
        diffusivity=lambda x: symbolic.conductivity(x[0]),
        source=source,
        dirichlet={"x0": lambda x, t: symbolic.amplitude(t)[0] * symbolic.derivatives(x[0])[0]},
        neumann={"x1": lambda x, t: symbolic.amplitude(t)[0] * symbolic.derivatives(x[0])[1]},
    )
    options = {"refine": "adaptive", "rtol": 0.2} if case % 2 else {}
    result = ar.evolve(problem, 1.0, dt=0.1, times=np.linspace(0, 1, 11), **options)
    nodes = np.concatenate([s.u.function_space.mesh.geometry.x[:, 0] for s in result.snapshots])
    x, weights = exact.quadrature(nodes)
    (value, flux, _), k, square = exact.derivatives(x), exact.conductivity(x), 0.0
    states = [[field.reshape(-1) for field in sampled(s.u, x)] for s in result.snapshots]
    for step, ((first, first_slope), (last, last_slope)) in enumerate(pairwise(states)):
        for share, t, weight in gauss(0.1 * step, 0.1 * step + 0.1, 12):
            amplitude, rate = exact.amplitude(t)
            slope = amplitude * flux / k - (1 - share) * first_slope - share * last_slope
            # The dual norm of a function is that of its integral from the free end.
            change = (rate * value - (last - first) / 0.1) * weights
            integral = np.cumsum(change[::-1])[::-1] - change / 2
            square += weight * weights @ (k * slope**2 + integral**2 / k)
    error = (square + weights @ (exact.amplitude(1.0)[0] * value - last) ** 2) ** 0.5
    print(f"heat {case}: bound/E {result.estimate.bound / error:.3f} {result.estimate.caveat}")
    assert result.estimate.guaranteed
    assert result.estimate.bound >= error
