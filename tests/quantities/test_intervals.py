"""On random problems, each interval holds the value that the exact solution gives.

`make stress` runs many more of these cases.
"""

import os
from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import fem

import adaptreg as ar

import meshes
import oracles
from manufactured import LEVEL, from_the_flux, from_the_solution, random_condition, random_law

CASES = int(os.environ.get("ADAPTREG_CASES", "36")) * 2 // 3
FIRST = int(os.environ.get("ADAPTREG_FIRST_CASE", "0"))


def random_problem(case, dim, random):
    """A problem with a known solution on a coarse, distorted mesh. Half of the laws are linear."""
    law, curve = random_law(case // 2 % 8 * (case % 2), random)
    is_smooth = case % 2 == 0 or dim == 3 or random.random() < 0.5
    exact = (from_the_solution if is_smooth else from_the_flux)(curve, dim, random)
    domain = meshes.box(dim, random.integers(2, (0, 9, 5, 3)[dim]), seed=case)
    normals, unit = meshes.faces(dim), np.linalg.norm(exact.stress(np.full(dim, 0.4)))
    pull = random.normal(size=dim) * unit * (random.random() < 0.3)
    rate, power = (
        unit * 10 ** random.uniform(-2, 2) * (random.random() < 0.25),
        random.choice([1, 3]),
    )

    def value(x):
        return LEVEL + exact.value(x)

    def datum(function):
        return lambda x: function(np.asarray(x, dtype=float)[:dim].T).T

    def flux(x):
        return exact.stress(x) + pull * np.sin(2 * x)

    def reaction(x, u):
        return rate * (u - LEVEL) ** int(power)

    def source(x):
        return exact.source(x) - 2 * np.cos(2 * x) @ pull + reaction(x, value(x))

    fixed = [name for name in normals if random.random() < 0.35]
    robin = {
        name: random_condition(random, datum, value, 4 if case % 4 else 2)
        for name in normals
        if name not in fixed and (random.random() < 0.4 or (not fixed and name == "x0"))
    }

    def inflow(name):
        lost = robin[name][1] if name in robin else lambda x, u: 0
        return lambda x: flux(x) @ normals[name] + lost(x, value(x))

    # The energy's loads are integrated by parts, since a source jumps where the flux has a kink.
    def inside(x):
        u, gradient = value(x), exact.gradient(x)
        reacted = rate * ((u - LEVEL) ** (power + 1) - LEVEL ** (power + 1)) / (power + 1)
        work = (exact.stress(x) * gradient).sum(axis=-1) + reaction(x, u) * u
        return curve.phi(np.linalg.norm(gradient, axis=-1)) + reacted - work

    def on_face(name):
        if name in fixed:
            return lambda x: flux(x) @ normals[name] * value(x)
        _, lost, potential = robin.get(name, [lambda x, u: 0 * u] * 3)
        return lambda x: potential(x, value(x)) - lost(x, value(x)) * value(x)

    data = {
        "source": datum(source),
        "drift": datum(lambda x: pull * np.sin(2 * x)) if pull.any() else None,
        "dirichlet": {name: datum(value) for name in fixed},
        "neumann": {name: datum(inflow(name)) for name in normals if name not in fixed},
        "robin": {name: condition for name, (condition, _, _) in robin.items()},
    }
    problem = (
        ar.ReactionDiffusion(domain, law=law, reaction=reaction, **data)
        if rate
        else ar.Diffusion(domain, law, **data)
    )
    faces = {name: on_face(name) for name in normals}
    known = {"value": value, "flux": flux, "inside": inside, "faces": faces, "datum": datum}
    is_uniform = isinstance(law, ar.laws.Linear) and not (rate or pull.any())
    # A weak Robin condition magnifies any error of the data.
    slope = sum(b(np.zeros(dim), LEVEL + 1) - b(np.zeros(dim), LEVEL) for _, b, _ in robin.values())
    known["condition"] = 1 if fixed else 1 + unit / (slope + rate * (power == 1))
    return SimpleNamespace(problem=problem, fixed=fixed, is_uniform=is_uniform, **known)


def random_quantities(known, dim, random, divisions):
    """By name, a quantity, its exact value, the size of its terms, and whether it is proved."""
    carrier = fem.Function(fem.functionspace(known.problem.domain.mesh, ("P", 1)))
    rule, normals = (divisions, 10), meshes.faces(dim)
    face, other = map(str, random.choice(list(normals), 2))
    waves, point = random.uniform(-4, 4, dim), random.uniform(0.1, 0.9, dim)

    def in_cells(density):
        return oracles.integrate(carrier, lambda x, *_: density(x), *rule)

    def on_face(name, density):
        def there(x, _, normal):
            return density(x) * np.array_equal(normal, normals[name])

        return oracles.integrate_faces(carrier, there, divisions ** (4 - dim), 10)

    def weight(x):
        return np.cos(x @ waves)

    def is_left(x):
        return (oracles.fine_rule(dim, *rule)[1] @ x[..., :1] < 0.5) + 0 * x[..., 0]

    def energy(transform):
        on_faces = (
            on_face(name, lambda x, f=f: transform(f(x))) for name, f in known.faces.items()
        )
        return in_cells(lambda x: transform(known.inside(x))) + sum(on_faces)

    touches = face in known.fixed and any(name[0] != face[0] for name in known.fixed)
    mean = in_cells(lambda x: is_left(x) * known.value(x)) / in_cells(is_left)
    outflow = -on_face(face, lambda x: known.flux(x) @ normals[face])
    flow = in_cells(lambda x: np.linalg.norm(known.flux(x), axis=-1))
    integral = in_cells(lambda x: weight(x) * known.value(x))
    return {
        "integral": (ar.Integral(known.datum(weight)), integral, 1, True),
        "region": (ar.Mean("left"), mean, 1, True),
        "face": (ar.Mean(other), on_face(other, known.value), 1, True),
        "outflow": (ar.Outflow(face), outflow, flow, not touches),
        "value": (ar.Value(point), known.value(point), 1, dim == 1 or known.is_uniform),
        "energy": (ar.Energy(), energy(lambda v: v), energy(np.abs), True),
    }


# In case 987, a rigid Bingham body drives ε so low that Newton fails on the next mesh.
@pytest.mark.parametrize("case", sorted({*range(FIRST, FIRST + CASES), 987}))
@pytest.mark.filterwarnings("ignore:The quantity .* misses", "ignore:The residual is small")
def test_the_exact_value_lies_in_the_interval(case):
    random = np.random.default_rng([19, case])
    pairs = [(1, 2), (2, 1), (2, 2)] * 2 + [(1, 1), (1, 4), (2, 3), (2, 4)] * (case >= 24)
    dim, degree = (3, 1 + (case > 100) * case % 2) if case % 23 == 22 else pairs[case % len(pairs)]
    known = random_problem(case, dim, random)
    # Kinks limit the accuracy of the exact values, so they are integrated twice.
    wanted, rougher = (
        random_quantities(known, dim, np.random.default_rng([20, case]), divisions)
        for divisions in ((), (300, 170), (11, 6), (3, 2))[dim]
    )
    dofs = fem.functionspace(known.problem.domain.mesh, ("P", degree)).dofmap.index_map.size_global
    result = ar.solve(
        known.problem,
        degree=degree,
        quantities={name: quantity for name, (quantity, *_) in wanted.items()},
        refine="adaptive" if random.random() < 0.25 else None,
        max_dofs=2 * dofs,
        linear_solver=["auto", "multigrid", {"pc_type": "jacobi"}][random.integers(3)],
    )
    for name, (_, exact, size, is_covered) in wanted.items():
        found = result.quantities[name]
        half = (found.upper - found.lower) / 2
        share = (exact - found.value) / (half or 1)
        print(f"case {case} {name} {found.guaranteed} {half / size:.2g} {share:.3f}")
        # On a few cells, a kink in the Dirichlet values can be beyond their interpolant.
        assert found.guaranteed == is_covered or "Dirichlet values have" in found.caveat
        assert np.isfinite(half)
        # The sources come from difference quotients, which are accurate to about 1e-10.
        slack = 1e-9 * size * known.condition + 2 * abs(exact - rougher[name][1])
        assert abs(exact - found.value) <= half * (1 if found.guaranteed else 3) + slack
