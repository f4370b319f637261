"""Stationary diffusion problems."""

from collections.abc import Callable
from math import cos, exp, pi
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from adaptreg import laws
from adaptreg.common.errors import check_choice
from adaptreg.gallery import _meshes
from adaptreg.gallery._cases import WORLD, Case
from adaptreg.materials.material_map import Laws
from adaptreg.mesh.domain import Domain
from adaptreg.problems.diffusion.problem import Diffusion


def sine(n: int = 16, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """Poisson's equation on the unit square, with u = sin 2πx sin 2πy."""

    def exact(x: Any) -> Any:
        return ufl.sin(2 * pi * x[0]) * ufl.sin(2 * pi * x[1])

    square = mesh.create_unit_square(comm, n, n)
    return Case(
        Diffusion(square, laws.Linear(), source=lambda x: 8 * pi**2 * exact(x), dirichlet=0), exact
    )


def unit_load(shape: str = "square", n: int = 4, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """−Δu = 1 with u = 0 on the boundary of a "square", "cube", "l-shape", "disc" or "ball".

    ‖∇u‖² is 0.0351442537, 0.0201685001, 0.2140758027, π/8 and 4π/45.
    """
    builders = {
        "square": lambda: mesh.create_unit_square(comm, n, n),
        "cube": lambda: mesh.create_unit_cube(comm, n, n, n),
        "l-shape": lambda: _meshes.l_shape(comm, n),
        "disc": lambda: Domain(_meshes.disc(comm, 1.0, n)).curved(_meshes.onto_sphere(1.0)),
        "ball": lambda: Domain(_meshes.ball(comm, n)).curved(_meshes.onto_sphere(1.0)),
    }
    check_choice("shape", shape, builders)
    return Case(Diffusion(builders[shape](), laws.Linear(), source=1, dirichlet=0))


def kellogg(n: int = 2, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """Kellogg's (1975) checkerboard on (−1, 1)², where u behaves like r^0.1."""
    gamma, rho, sigma = 0.1, pi / 4, -14.92256510455152
    quadrants = (
        (cos((pi / 2 - sigma) * gamma), pi / 2 - rho),
        (cos(rho * gamma), pi - sigma),
        (cos(sigma * gamma), pi + rho),
        (cos((pi / 2 - rho) * gamma), 3 * pi / 2 + sigma),
    )

    def exact(x: Any) -> Any:
        angle = _angle(x)
        shapes = [size * ufl.cos(gamma * (angle - shift)) for size, shift in quadrants]
        shape = shapes[3]
        for quadrant in (2, 1, 0):
            shape = ufl.conditional(angle < (quadrant + 1) * pi / 2, shapes[quadrant], shape)
        return ufl.dot(x, x) ** (gamma / 2) * shape

    domain = Domain(
        _meshes.grid(comm, n),
        regions={"odd": lambda x: x[0] * x[1] > 0, "even": lambda x: x[0] * x[1] < 0},
    )
    law = {"odd": laws.Linear(161.4476387975881), "even": laws.Linear()}
    return Case(Diffusion(domain, law, dirichlet=exact), exact)


def skyscraper(n: int = 18, contrast: float = 1e7, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """Blocks of high conductivity on a 9 × 9 board (Rappaport 2024, §5.2).

    The source is 1, and u = √x on the boundary.

    A cell has the conductivity of its midpoint, so the blocks are exact if 9 divides `n`.
    """
    square = mesh.create_unit_square(comm, n, n)
    conductivity = fem.Function(fem.functionspace(square, ("DG", 0)))
    conductivity.interpolate(
        lambda x: np.where(
            (np.floor(9 * x[:2]) % 2 == 0).all(axis=0), contrast * np.floor(9 * x[0] + 1), 1.0
        )
    )
    law = laws.Linear(conductivity)
    return Case(Diffusion(square, law, source=1, dirichlet=lambda x: ufl.sqrt(abs(x[0]))))


def kink_square(n: int = 64, slope: float = 1e4, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """`Kink(1, slope)` with u = 10x(x − 1)y(y − 1) (Rappaport 2024, §1.10.1)."""

    def secant(s: Any) -> Any:
        return ufl.conditional(s > 1, slope - (slope - 1) / s, 1.0)

    return _manufactured(
        mesh.create_unit_square(comm, n, n), laws.Kink(1.0, slope), secant, _bubble, 0
    )


def kink_l_shape(n: int = 4, slope: float = 1e4, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """`Kink(0.75, slope)` with the boundary values r^⅔ sin ⅔θ (Rappaport 2024, §1.10.2)."""
    return Case(Diffusion(_meshes.l_shape(comm, n), laws.Kink(0.75, slope), dirichlet=_corner))


def cable(
    rings: int = 6,
    *,
    slope: float = 100.0,
    source: float = 50.0,
    curved: bool = False,
    comm: MPI.Comm = WORLD,
) -> Case[Diffusion]:
    """A heated wire of radius 2, in an insulation of radius 3 whose law has a kink.

    Both are polygons, unless they are `curved`. Then u is 1.520465 at the centre.
    """
    domain = Domain(
        _meshes.disc(comm, 3.0, 3 * max(1, round(rings / 3))),
        regions={
            "wire": lambda x: np.hypot(x[0], x[1]) < 2,
            "insulation": lambda x: np.hypot(x[0], x[1]) > 2,
        },
        boundaries={"convection": lambda x: True},
    )
    if curved:
        domain = domain.curved(
            {"wire": _meshes.onto_sphere(2.0), "convection": _meshes.onto_sphere(3.0)}
        )
    law = {"wire": laws.Linear(400.0), "insulation": laws.Kink(1.0, slope)}
    return Case(Diffusion(domain, law, source={"wire": source}, dirichlet={"convection": 0.0}))


def stiff_cable(rings: int = 6, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """The `cable`, loaded just past a kink so steep that it acts as a constraint."""
    return cable(rings, slope=1e4, source=4.0, comm=comm)


def mean_curvature(n: int = 8, contrast: float = 1e3, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """`MeanCurvature(1, contrast)` with u = 10x(x − 1)y(y − 1) (Rappaport 2024, §2.6.1)."""

    def secant(s: Any) -> Any:
        return 1 + (contrast - 1) / ufl.sqrt(1 + s**2)

    law = laws.MeanCurvature(1.0, contrast)
    return _manufactured(mesh.create_unit_square(comm, n, n), law, secant, _bubble, 0)


def exponential(
    n: int = 8, contrast: float = 1e3, shape: str = "square", *, comm: MPI.Comm = WORLD
) -> Case[Diffusion]:
    """`Exponential(1, contrast)` on the "square" or the "l-shape" (Rappaport 2024, §2.6)."""
    check_choice("shape", shape, ("square", "l-shape"))

    def secant(s: Any) -> Any:
        return 1 + (contrast - 1) * (1 - ufl.exp(-1.5 * s**2)) / (1 + 2 * exp(-1.5))

    law = laws.Exponential(1.0, contrast)
    if shape == "square":
        return _manufactured(mesh.create_unit_square(comm, n, n), law, secant, _bubble, 0)
    return _manufactured(_meshes.l_shape(comm, n), law, secant, _corner, _corner)


def p_laplacian_square(n: int = 4, p: float = 10.0, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """`Power(p)` with f = 2 and a radial solution (Ern and Vohralík 2013, §7.1)."""
    q = p / (p - 1)

    def exact(x: Any) -> Any:
        return (0.5**q - ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) ** (q / 2)) / q

    square = mesh.create_unit_square(comm, n, n)
    return Case(Diffusion(square, laws.Power(p), source=2, dirichlet=exact), exact)


def p_laplacian_l_shape(n: int = 2, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """`Power(4)` with u = r^⅞ sin ⅞θ (Ern and Vohralík 2013, §7.2)."""

    def exact(x: Any) -> Any:
        return _corner(x, 7 / 8)

    return _manufactured(_meshes.l_shape(comm, n), laws.Power(4), lambda s: s**2, exact, exact)


def bingham_pipe(
    rings: int = 8, yield_stress: float = 0.2, *, curved: bool = False, comm: MPI.Comm = WORLD
) -> Case[Diffusion]:
    """Flow along a pipe of radius 1, with a rigid core of radius 2 × `yield_stress`.

    Unless it is `curved`, the mesh is a polygon, on whose boundary u has the values of the round
    pipe's solution.
    """

    def exact(x: Any) -> Any:
        r = ufl.max_value(ufl.sqrt(ufl.dot(x, x)), 2 * yield_stress)
        return (1 - r**2) / 4 - yield_stress * (1 - r)

    pipe, law = Domain(_meshes.disc(comm, 1.0, rings)), laws.Bingham(1.0, yield_stress)
    if curved:
        return Case(
            Diffusion(pipe.curved(_meshes.onto_sphere(1.0)), law, source=1, dirichlet=0), exact
        )
    return Case(Diffusion(pipe, law, source=1, dirichlet=exact), exact)


def _manufactured(
    domain: mesh.Mesh,
    law: Laws,
    secant: Callable[[Any], Any],
    exact: Callable[[Any], Any],
    dirichlet: Any,
) -> Case[Diffusion]:
    def source(x: Any) -> Any:
        gradient = ufl.grad(exact(x))
        return -ufl.div(secant(ufl.sqrt(ufl.dot(gradient, gradient))) * gradient)

    return Case(Diffusion(domain, law, source=source, dirichlet=dirichlet), exact)


def _bubble(x: Any) -> Any:
    return 10 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1)


def _corner(x: Any, power: float = 2 / 3) -> Any:
    # The angle from the bisector, so that its cut lies outside the L-shape.
    angle = ufl.atan2(-x[0] - x[1], x[1] - x[0])
    return ufl.dot(x, x) ** (power / 2) * ufl.sin(power * (angle + 0.75 * pi))


def _angle(x: Any) -> Any:
    angle = ufl.atan2(x[1], x[0])
    return ufl.conditional(angle < 0, angle + 2 * pi, angle)
