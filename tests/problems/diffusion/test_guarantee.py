"""The bound is never below an error that is computed without the library.

`make stress` runs thousands of these cases.
"""

import os
from dataclasses import dataclass

import numpy as np
import pytest
from dolfinx import fem
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicHermiteSpline

import adaptreg as ar

import meshes
import oracles

CASES = int(os.environ.get("ADAPTREG_CASES", "64"))
FIRST = int(os.environ.get("ADAPTREG_FIRST_CASE", "0"))


def quartic(x, s, eps):
    return s**2 / 2 + s**4 / 4


def random_law(kind, random):
    """A law, and the same as a curve."""
    contrast, scale = 10 ** random.uniform(0, 6), 10 ** random.uniform(-1, 0.3)
    p, slope = random.choice([1.1, 1.5, 2.0, 3.0, 6.0, 12.0]), contrast ** random.choice([1, -0.5])
    gradients, fluxes = np.cumsum(10 ** random.uniform([[-1], [-1]], [[0], [2]], (2, 3)), axis=1)
    return (
        (ar.laws.Linear(contrast), oracles.linear(contrast)),
        (ar.laws.Kink(scale, slope), oracles.kink(scale, slope)),
        (
            ar.laws.MeanCurvature(scale, scale * contrast),
            oracles.mean_curvature(scale, scale * contrast),
        ),
        (
            ar.laws.Exponential(scale, scale * contrast),
            oracles.exponential(scale, scale * contrast),
        ),
        (ar.laws.Power(p), oracles.power(p)),
        (ar.laws.Bingham(1 / contrast**0.5, scale), oracles.bingham(1 / contrast**0.5, scale)),
        (ar.laws.Tabulated(gradients, fluxes), oracles.tabulated(gradients, fluxes)),
        (
            ar.laws.Potential(quartic, convexity=1),
            oracles.Curve(lambda s: quartic(0, s, 0), lambda s: s + s**3),
        ),
    )[kind]


@dataclass(frozen=True)
class Solution:
    """Functions of points (..., dim)."""

    value: object
    gradient: object
    stress: object
    source: object


def from_the_flux(curve, dim, random):
    """A solution that varies along one direction, integrated from a smooth flux."""
    direction = random.normal(size=dim) if random.random() < 0.5 else np.eye(dim)[0]
    direction /= np.linalg.norm(direction)
    size, wave, phase = curve.slope(np.array(random.uniform(0.5, 2))), *random.uniform(1, 6, 2)
    mean = random.uniform(0, 1)

    def flux(t):
        return size * (mean + np.sin(wave * t + phase)) / (1 + mean)

    def slope(t):
        return np.sign(flux(t)) * curve.inverse(np.abs(flux(t)))

    t = np.linspace(np.minimum(direction, 0).sum(), np.maximum(direction, 0).sum(), 20001)
    slopes = slope(t)
    profile = CubicHermiteSpline(t, cumulative_simpson(slopes, x=t, initial=0), slopes)
    return Solution(
        lambda x: profile(x @ direction),
        lambda x: slope(x @ direction)[..., None] * direction,
        lambda x: flux(x @ direction)[..., None] * direction,
        lambda x: -size * wave * np.cos(wave * (x @ direction) + phase) / (1 + mean),
    )


def from_the_solution(curve, dim, random):
    """Waves on a slope that keeps the gradient away from zero."""
    tilt, waves, phases = (
        random.normal(size=dim),
        random.uniform(-4, 4, (2, dim)),
        random.uniform(0, 6, 2),
    )
    tilt *= random.uniform(0.3, 1.5) / np.linalg.norm(tilt)
    heights = 0.3 * np.linalg.norm(tilt) / np.linalg.norm(waves, axis=1)

    def gradient(x):
        return tilt + (heights * np.cos(x @ waves.T + phases)) @ waves

    def stress(x):
        return curve.flux(gradient(x))

    def source(x):
        steps = 1e-5 * np.eye(dim)
        return (
            sum(stress(x - h)[..., i] - stress(x + h)[..., i] for i, h in enumerate(steps)) / 2e-5
        )

    return Solution(
        lambda x: x @ tilt + np.sin(x @ waves.T + phases) @ heights, gradient, stress, source
    )


@pytest.mark.parametrize("case", range(FIRST, FIRST + CASES))
@pytest.mark.filterwarnings("ignore:The bound .* misses the tolerance")
def test_the_bound_is_above_the_error(case):
    random = np.random.default_rng(case)
    law, curve = random_law(case % 8, random)
    # The quick sample keeps to few pairs, since each needs its forms compiled.
    pairs = [(1, 2), (2, 1), (2, 2), (3, 1)] + [(1, 1), (1, 4), (2, 3), (3, 2)] * (case >= 64)
    dim, degree = pairs[case // 8 % len(pairs)]
    exact = (from_the_flux, from_the_solution)[random.integers(2)](curve, dim, random)
    domain = meshes.box(dim, random.integers(1, (0, 9, 5, 3)[dim]), seed=case)

    def datum(function):
        return lambda x: function(np.asarray(x, dtype=float)[:dim].T)

    normals = meshes.faces(dim)
    fixed = [name for name in normals if random.random() < 0.6] or ["x0"]
    problem = ar.Diffusion(
        domain,
        law,
        source=datum(exact.source),
        dirichlet={name: datum(exact.value) for name in fixed},
        neumann={
            name: datum(lambda x, normal=normal: exact.stress(x) @ normal)
            for name, normal in normals.items()
            if name not in fixed
        },
    )
    if random.random() < 0.7:
        dofs = 2 * fem.functionspace(domain.mesh, ("P", degree)).dofmap.index_map.size_global
        refine = random.choice([None, "adaptive"])
        # Above degree 1, an iterative solve compiles one more form.
        solvers = ["auto"] + ["multigrid", {"pc_type": "jacobi"}] * (degree == 1 or case >= 64)
        solver = solvers[case % len(solvers)]
        result = ar.solve(
            problem, degree=degree, refine=refine, max_dofs=dofs, linear_solver=solver
        )
        u, estimate = result.u, result.estimate
    else:
        u = fem.Function(fem.functionspace(domain.mesh, ("P", degree)))
        noise = 10 ** random.uniform(-5, 0)
        u.interpolate(lambda x: datum(exact.value)(x) + noise * np.sin(40 * x.sum(axis=0) + 1))
        estimate = ar.estimate(problem, u)

    def density(x, _, gradient):
        return curve.bregman(gradient, exact.gradient(x), exact.stress(x))

    error = (2 * abs(oracles.integrate(u, density, divisions=(0, 400, 8, 2)[dim]))) ** 0.5
    size = (2 * oracles.integrate(u, lambda x, _, g: curve.phi(np.linalg.norm(g, axis=-1)))) ** 0.5
    print(f"case {case}: {law}, dim {dim}, degree {degree}: {estimate.bound:.6g} >= {error:.6g}")
    # On a few cells, a kink in the Dirichlet values can be beyond their interpolant.
    has_kink = isinstance(law, ar.laws.Kink | ar.laws.Tabulated | ar.laws.Bingham)
    may_be_unresolved = case >= 64 and (dim == 3 or (dim == 2 and has_kink))
    assert estimate.guaranteed or (may_be_unresolved and "Dirichlet values have" in estimate.caveat)
    assert np.isfinite(estimate.bound)
    # The oracle takes differences of φ, which leaves it this much round-off.
    assert estimate.bound**2 >= error**2 - 1e-14 * size**2
