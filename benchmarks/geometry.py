"""What curved cells cost: a run on a curved mesh, over the same run on its polygon.

Uniform runs have the same cells in both. Adaptive ones do not: the polygon's go to its corners. So
they are compared to the same tolerance, in a solve on the last cells of the curved run, and for
each unknown of their own, other meshes. Each ratio is the median of seven pairs.
"""

import os
import time
import warnings
from functools import cache

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np

import adaptreg as ar
from adaptreg.common.compatibility import geometry_dofmap
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.mapping import element_of, geometry_element
from adaptreg.mesh.straight import with_nodes

ROUND = ar.gallery.bingham_pipe(4).problem.domain
UNIFORM = {"refine": "uniform"}


def disc(curved, domain=None):
    domain = domain or (ROUND.curved() if curved else ROUND)
    return ar.Diffusion(domain, ar.laws.Linear(), source=1, dirichlet=0)


def cable(curved, domain=None):
    if domain is None:
        return ar.gallery.cable(curved=curved).problem
    laws = {"wire": ar.laws.Linear(400.0), "insulation": ar.laws.Kink(threshold=1.0, slope=100.0)}
    return ar.Diffusion(domain, laws, source={"wire": 50.0}, dirichlet=0)


@cache
def graded(case, max_dofs):
    return ar.solve(case(True), degree=2, rtol=1e-12, max_dofs=max_dofs).domain


def on_graded_cells(case, curved, max_dofs):
    """The case on new copies of the last cells of its adaptive run, of which most are curved."""
    domain = graded(case, max_dofs)
    cells, element = cells_of(domain), element_of(domain.mesh)
    element = element if curved else geometry_element(2, 1, int(element.lagrange_variant))
    nodes = geometry_dofmap(domain.mesh.geometry)[: cells.count, : element.dim]
    return case(
        curved, domain._on(with_nodes(domain.mesh, element, domain.mesh.geometry.x[nodes, :2]))
    )


def reaction(curved):
    domain = disc(curved).domain
    return ar.ReactionDiffusion(domain, reaction=lambda x, u: u**3, source=1, dirichlet=0)


def cost(problem, **options):
    """The seconds for each unknown of each linear solve."""
    start = time.process_time()
    result = ar.solve(problem, rtol=1e-12, **options)
    return (time.process_time() - start) / sum(row.dofs for row in result.history)


def seconds(problem, **options):
    start = time.process_time()
    assert ar.solve(problem, **options).converged
    return time.process_time() - start


def heat(curved):
    problem = ar.Heat(disc(curved).domain, initial=0, source=1, dirichlet=0)
    start = time.process_time()
    ar.evolve(problem, 1, dt=0.01, degree=3)
    return time.process_time() - start


RUNS = {
    "disc, degree 1": lambda curved: cost(disc(curved), max_dofs=200_000, **UNIFORM),
    "disc, degree 3": lambda curved: cost(disc(curved), degree=3, max_dofs=120_000, **UNIFORM),
    "disc, degree 2, graded": lambda curved: cost(
        on_graded_cells(disc, curved, 60_000), degree=2, refine=None
    ),
    "cable, degree 1": lambda curved: cost(cable(curved), max_dofs=120_000, **UNIFORM),
    "cable, degree 2, graded": lambda curved: cost(
        on_graded_cells(cable, curved, 40_000), degree=2, refine=None
    ),
    "disc, degree 2, other meshes": lambda curved: cost(disc(curved), degree=2, max_dofs=60_000),
    "cable, degree 2, other meshes": lambda curved: cost(cable(curved), degree=2, max_dofs=40_000),
    "disc, degree 1, to 1%": lambda curved: seconds(disc(curved), rtol=0.01),
    "disc, degree 2, to 0.03%": lambda curved: seconds(disc(curved), degree=2, rtol=3e-4),
    "cable, degree 2, to 0.2%": lambda curved: seconds(cable(curved), degree=2, rtol=2e-3),
    "reaction, degree 2": lambda curved: cost(
        reaction(curved), degree=2, max_dofs=15_000, **UNIFORM
    ),
    "heat, degree 3": heat,
}

warnings.simplefilter("ignore")
for name, run in RUNS.items():
    straight, curved = np.transpose([[run(False), run(True)] for _ in range(8)][1:])
    print(f"{name}: {np.median(curved / straight):.2f}", flush=True)
