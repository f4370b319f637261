"""Reaction–diffusion problems after Mitra and Vohralík (2023), with solutions of our own."""

from collections.abc import Callable
from math import pi
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from adaptreg.gallery._cases import WORLD, Case
from adaptreg.problems.reaction_diffusion.problem import ReactionDiffusion


def semilinear(tau: float = 1.0, n: int = 8, *, comm: MPI.Comm = WORLD) -> Case[ReactionDiffusion]:
    """u + u³ − τΔu = f on the unit square, with u = sin πx sin πy."""
    square = mesh.create_unit_square(comm, n, n)
    step = fem.Constant(square, float(tau))
    return _manufactured(square, _hill, lambda x, u: u + u**3, lambda x, u: step)


def porous_medium_step(
    tau: float = 1.0, n: int = 8, *, comm: MPI.Comm = WORLD
) -> Case[ReactionDiffusion]:
    """A step of length τ of ∂ₜu = Δu² + u(1 − u), which ends at u = 0.1 + sin πx sin πy."""
    square = mesh.create_unit_square(comm, n, n)
    step = fem.Constant(square, float(tau))
    return _manufactured(
        square,
        lambda x: 0.1 + _hill(x),
        lambda x, u: u - step * u * (1 - u),
        lambda x, u: 2 * step * u,
        boundary=0.1,
    )


def richards_step(
    tau: float = 1.0, n: int = 8, *, comm: MPI.Comm = WORLD
) -> Case[ReactionDiffusion]:
    """A step of length τ in an anisotropic van Genuchten soil, which ends at u = sin πx sin πy."""
    square = mesh.create_unit_square(comm, n, n)
    tensor = fem.Constant(square, float(tau)) * ufl.as_matrix([[1, 0.2], [0.2, 1]])

    def saturation(x: Any, u: Any) -> Any:
        return 1 / ufl.sqrt(1 + (2 - u) ** 2)

    def conductivity(x: Any, u: Any) -> Any:
        s = saturation(x, u)
        return ufl.sqrt(s) * (1 - (2 - u) * s) ** 2 * tensor

    return _manufactured(
        square, _hill, saturation, conductivity, lambda x, u: -conductivity(x, u)[:, 0]
    )


def _hill(x: Any) -> Any:
    return ufl.sin(pi * x[0]) * ufl.sin(pi * x[1])


def _manufactured(
    square: mesh.Mesh,
    exact: Callable[[Any], Any],
    reaction: Callable[[Any, Any], Any],
    diffusivity: Callable[[Any, Any], Any],
    drift: Callable[[Any, Any], Any] | None = None,
    boundary: float = 0.0,
) -> Case[ReactionDiffusion]:
    def source(x: Any) -> Any:
        flux = diffusivity(x, exact(x)) * ufl.grad(exact(x))
        return reaction(x, exact(x)) - ufl.div(flux + drift(x, exact(x)) if drift else flux)

    problem = ReactionDiffusion(
        square,
        diffusivity=diffusivity,
        reaction=reaction,
        drift=drift,
        source=source,
        dirichlet=boundary,
    )
    return Case(problem, exact)
