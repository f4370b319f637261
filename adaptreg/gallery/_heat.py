"""Benchmarks of heat conduction, in SI units."""

from math import pi
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from adaptreg.fem.robin_conditions import Convection, Radiation
from adaptreg.gallery import _meshes
from adaptreg.gallery._cases import WORLD, Case, TimeCase
from adaptreg.laws import Linear
from adaptreg.mesh.domain import Domain
from adaptreg.problems.diffusion.problem import Diffusion
from adaptreg.problems.heat.problem import Heat


def nafems_t2(n: int = 4, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """NAFEMS T2: a rod is held at 1000 K on the "left", and radiates on the "right".

    The temperature on the right is 927.0076 K.
    """
    radiation = {"right": Radiation(0.98 * 5.67e-8, ambient=300)}
    return Case(Diffusion(_rod(n, comm), Linear(55.6), dirichlet={"left": 1000}, robin=radiation))


def nafems_t3(n: int = 20, *, comm: MPI.Comm = WORLD) -> TimeCase[Heat]:
    """NAFEMS T3: a rod whose temperature on the "right" is a sine in time.

    The temperature at x = 0.08 and t = 32 is 36.6031 °C.
    """
    ends = {"left": 0, "right": lambda x, t: 100 * ufl.sin(pi * t / 40)}
    problem = Heat(_rod(n, comm), initial=0, diffusivity=35, capacity=440.5 * 7200, dirichlet=ends)
    return TimeCase(problem, t_end=32.0, dt=1.0)


def nafems_t4(n: int = 1, *, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """NAFEMS T4: a plate at 100 °C at the "bottom", "cooled" on the right and on the top.

    At (0.6, 0.2) it has 18.253757 °C. Its mean is 33.227363 °C, and it loses 10287.949 W/m.
    """
    domain = Domain(
        mesh.create_rectangle(comm, [[0, 0], [0.6, 1]], [3 * n, 5 * n]),
        boundaries={
            "bottom": lambda x: np.isclose(x[1], 0),
            "cooled": lambda x: np.isclose(x[0], 0.6) | np.isclose(x[1], 1),
        },
    )
    cooling = {"cooled": Convection(750, ambient=0)}
    return Case(Diffusion(domain, Linear(52), dirichlet={"bottom": 100}, robin=cooling))


def iso_10211(*, comm: MPI.Comm = WORLD) -> Case[Diffusion]:
    """Case 2 of ISO 10211: a roof with an aluminium bridge loses 9.491448 W/m through its "top"."""
    xs = [0, 1.5, 4, 9, 15, 21, 30, *np.linspace(42, 500, 34)]
    ys = [0, 1.5, 5, 12, 24, 31, 35, 36.5, 41.5, 47.5]

    def material(x: np.ndarray) -> np.ndarray:
        across, up = 1000 * x[:2]
        is_metal = (up < 1.5) | ((up < 36.5) & ((across < 1.5) | ((across < 15) & (up > 35))))
        choices = [up > 41.5, is_metal, (across < 15) & (up > 36.5)]
        return np.select(choices, ["concrete", "aluminium", "wood"], "insulation")

    def made_of(name: str) -> Any:
        return lambda x: material(x) == name

    conductivities = {"concrete": 1.15, "wood": 0.12, "aluminium": 230, "insulation": 0.029}
    domain = Domain(
        _meshes.rectilinear(comm, np.divide(xs, 1000), np.divide(ys, 1000)),
        regions={name: made_of(name) for name in conductivities},
        boundaries={"top": lambda x: x[1] > 0.0474, "bottom": lambda x: x[1] < 1e-4},
    )
    surfaces = {"top": Convection(1 / 0.06, ambient=0), "bottom": Convection(1 / 0.11, ambient=20)}
    laws = {name: Linear(k) for name, k in conductivities.items()}
    return Case(Diffusion(domain, laws, robin=surfaces))


def _rod(n: int, comm: MPI.Comm) -> Domain:
    ends = {"left": lambda x: x[0] < 0.05, "right": lambda x: x[0] > 0.05}
    return Domain(mesh.create_interval(comm, n, [0, 0.1]), boundaries=ends)
