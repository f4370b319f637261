"""Electric and magnetic fields with closed forms. Circles are polygons with 6 sides per ring."""

from math import log, tanh
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from adaptreg.gallery import _meshes
from adaptreg.gallery._cases import WORLD, Case
from adaptreg.laws import Linear
from adaptreg.mesh.domain import Domain
from adaptreg.problems.diffusion.problem import Diffusion
from adaptreg.problems.reaction_diffusion.problem import ReactionDiffusion


def capacitor(rings: int = 16, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """A coaxial capacitor: u = 1 on the "core" of radius 1, and 0 on the "shield" of radius 2.

    Its capacitance is 2π/ln 2. `rings` is the number of layers of cells in the core.
    """

    def exact(x: Any) -> Any:
        return 1 - ufl.ln(ufl.max_value(ufl.dot(x, x), 1)) / (2 * log(2))

    electrodes = {"core": 1, "shield": 0}
    return Case(Diffusion(_coaxial(rings, comm), Linear(), dirichlet=electrodes), exact)


def magnetized_cylinder(rings: int = 16, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """The scalar potential of a "core" of radius 1 with the magnetization M = (1, 0).

    The field H = −∇u is −M/2 inside, and that of a dipole outside. `rings` is as for `capacitor`.
    """

    def exact(x: Any) -> Any:
        return x[0] / (2 * ufl.max_value(ufl.dot(x, x), 1))

    domain = _coaxial(rings, comm)
    return Case(Diffusion(domain, Linear(), drift={"core": (-1, 0)}, dirichlet=exact), exact)


def gouy_chapman(
    voltage: float = 4.0, n: int = 16, *, comm: MPI.Comm = WORLD
) -> Case[ReactionDiffusion]:
    """The double layer u″ = sinh u at an electrode with this `voltage`, over 20 Debye lengths."""

    def exact(x: Any) -> Any:
        decay = tanh(voltage / 4) * ufl.exp(-x[0])
        return 2 * ufl.ln((1 + decay) / (1 - decay))

    problem = ReactionDiffusion(
        mesh.create_interval(comm, n, [0, 20]), reaction=lambda x, u: ufl.sinh(u), dirichlet=exact
    )
    return Case(problem, exact)


def _coaxial(rings: int, comm: MPI.Comm) -> Domain:
    return Domain(
        _meshes.disc(comm, 2.0, 2 * rings),
        regions={"core": lambda x: np.hypot(x[0], x[1]) < 1},
        boundaries={"shield": lambda x: np.hypot(x[0], x[1]) > 1},
    )
