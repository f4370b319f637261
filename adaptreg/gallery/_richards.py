"""Problems of soil water flow. In each, `t_end` and `dt` of the case are the published ones."""

from collections.abc import Callable
from math import cos, pi, sinh, sqrt
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from scipy.special import exp1

from adaptreg import soils
from adaptreg.common.errors import check_choice
from adaptreg.gallery import _meshes
from adaptreg.gallery._cases import WORLD, TimeCase
from adaptreg.mesh.domain import Domain
from adaptreg.problems.richards.problem import Richards
from adaptreg.soils._soil import Soil


def strictly_unsaturated(n: int = 40, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """One long step from a head that jumps (Rappaport 2024, §3.6.1)."""
    domain = Domain(
        mesh.create_unit_square(comm, n, n),
        regions={"wet": lambda x: x[1] < 0.25, "dry": lambda x: x[1] > 0.25},
        boundaries={"top": _at(1, 1)},
    )
    problem = Richards(
        domain,
        soils.VanGenuchten(0.026, 0.42, 0.551, 2.9, 0.12),
        initial={"wet": lambda x: -x[1] - 0.25, "dry": -4},
        source={"dry": lambda x: 0.06 * np.cos(4 / 3 * pi * x[1]) * np.sin(x[0])},
        dirichlet={"top": -4},
    )
    return TimeCase(problem, 1.0, 1.0)


def injection(
    n: int = 50, *, initial: float = -1.0, up: float = 1.0, comm: MPI.Comm = WORLD
) -> TimeCase[Richards]:
    """Water under a head of 1 fills a Brooks–Corey soil (Rappaport 2024, §3.6.2).

    With `up` = −1 gravity pulls toward the inlet, as that thesis prints it.
    """
    square = mesh.create_unit_square(comm, n, n)
    domain = Domain(square, boundaries={"inlet": lambda x: _at(1, 1)(x) & (x[0] < 0.3)})
    soil = soils.BrooksCorey(0, 1, -0.2, 2.239, 1)
    problem = Richards(domain, soil, initial=initial, dirichlet={"inlet": 1}, up=(0, up))
    return TimeCase(problem, 1.0, 0.0282)


def layered(n: int = 50, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """Flow along x into a tighter, rotated layer. The layout follows Rappaport (2024), §3.6.3."""
    problem = _two_layers(
        mesh.create_unit_square(comm, n, n),
        lambda k_s: soils.BrooksCorey(0, 1, -0.2, 2, k_s),
        initial=lambda x: np.maximum(-0.2 - 3.6 * x[0], -2),
        dirichlet={"inlet": -0.2, "outlet": -2},
    )
    return TimeCase(problem, 1.0, 0.0202)


def heterogeneous(level: int = 1, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """The soil and the steps of Mitra and Vohralík's realistic case, at the `level` 1, 2 or 4.

    The head is their pressure less 2. The layers are those of `layered`, and the heads are ours.
    """
    problem = _two_layers(
        mesh.create_unit_square(comm, 6 * level, 6 * level),
        lambda k_s: soils.Curves(
            0, 1, lambda h: (-h) ** (-1 / 3), lambda h: -1 / h, k_s, entry_head=-1
        ),
        initial=-5,
        dirichlet={"inlet": -1.2, "outlet": -5},
    )
    return TimeCase(problem, 1.0, 0.04 / level)


def saturating(n: int = 32, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """A manufactured solution in a column of Gardner soil, whose middle saturates at t = 4/9."""

    def potential(z: Any, t: Any) -> Any:
        return 0.2 + 7.2 * t * z * (1 - z)

    def source(x: np.ndarray, t: float) -> np.ndarray:
        z = np.asarray(x[0], dtype=float)
        return 7.2 * (2 * t + (potential(z, t) < 1) * (0.4 * z * (1 - z) - t * (1 - 2 * z)))

    def exact(x: Any, t: Any) -> Any:
        value = potential(x[0], t)
        return ufl.conditional(value < 1, ufl.ln(value), value - 1)

    soil, dry = soils.Gardner(0, 0.4, 1, 1), np.log(0.2)
    return TimeCase(
        Richards(_column(comm, 1, n), soil, initial=dry, source=source, dirichlet=dry),
        0.8,
        0.8 / n,
        exact,
    )


def furrow(n: int = 8, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """A furrow wets dry sand behind a sharp front, in m and days. The case is our own."""
    domain = Domain(
        mesh.create_unit_square(comm, n, n),
        boundaries={"furrow": lambda x: _at(1, 1)(x) & (x[0] < 0.25)},
    )
    return TimeCase(Richards(domain, soils.usda("sand", "m"), initial=-1, rain={"furrow": 2}), 0.06)


def trench(soil: str = "silt loam", n: int = 20, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """A trench recharges an aquifer through "silt loam" or "clay" (List and Radu 2016).

    The mesh has n squares to a unit of length.
    """
    cases = {
        "silt loam": (soils.VanGenuchten(0.131, 0.396, 0.423, 2.06, 0.0496), 1 / 16),
        "clay": (soils.VanGenuchten(0, 0.446, 0.152, 1.17, 8.2e-4), 1.0),
    }
    check_choice("soil", soil, cases)
    filling = cases[soil][1]
    domain = Domain(
        _box(comm, (2, 3), (2 * n, 3 * n)),
        boundaries={
            "trench": lambda x: _at(1, 3)(x) & (x[0] < 1),
            "aquifer": lambda x: _at(0, 2)(x) & (x[1] < 1),
        },
    )
    heads = {"trench": lambda x, t: -2 + 2.2 * min(t / filling, 1), "aquifer": _hydrostatic(1, 1)}
    problem = Richards(domain, cases[soil][0], initial=_hydrostatic(1, 1), dirichlet=heads)
    return TimeCase(problem, 3 * filling, filling / 3)


def celia(soil: str = "new mexico", n: int = 200, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """The "new mexico" or "haverkamp" column of Celia et al. (1990), in cm and s."""
    cases = {
        "new mexico": (
            soils.VanGenuchten(0.102, 0.368, 0.0335, 2, 0.00922),
            100,
            -1000,
            -75,
            86400,
        ),
        "haverkamp": (
            soils.Haverkamp(0.075, 0.287, 1.611e6, 3.96, 1.175e6, 4.74, 0.00944),
            40,
            -61.5,
            -20.7,
            360,
        ),
    }
    check_choice("soil", soil, cases)
    curves, height, dry, wet, t_end = cases[soil]
    heads = {"top": wet, "bottom": dry}
    return TimeCase(Richards(_column(comm, height, n), curves, initial=dry, dirichlet=heads), t_end)


def miller(soil: str = "sand", n: int = 400, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """Ponding on "sand", "loam" or "clay loam" (Miller et al. 1998), in m and days."""
    cases = {
        "sand": (soils.VanGenuchten(0.093, 0.301, 5.47, 4.264, 5.04), 10, 0.18),
        "loam": (soils.VanGenuchten(0.078, 0.43, 3.6, 1.56, 0.25), 5, 2.25),
        "clay loam": (soils.VanGenuchten(0.095, 0.41, 1.9, 1.31, 0.062), 2, 1.0),
    }
    check_choice("soil", soil, cases)
    curves, height, t_end = cases[soil]
    column, heads = _column(comm, height, n), {"top": 0.1, "bottom": 0}
    return TimeCase(Richards(column, curves, initial=_hydrostatic(0, 0), dirichlet=heads), t_end)


def tracy(n: int = 16, dim: int = 2, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """Tracy's (2006) exact infiltration into a square or cube of Gardner soil, in m and days.

    The series in `exact` is good to round-off from a fifth of `t_end` on.
    """
    side, alpha, dry, soil = 1.0, 2.0, -1.0, soils.Gardner(0.15, 0.45, 2.0, 1.0)
    rest, capacity = np.exp(alpha * dry), alpha * (soil.theta_s - soil.theta_r) / soil.k_s
    beta = sqrt(alpha**2 / 4 + (dim - 1) * (pi / side) ** 2)

    def across(x: Any) -> Any:
        return (1 - rest) * np.prod([ufl.sin(pi * x[i] / side) for i in range(dim - 1)])

    def exact(x: Any, t: Any) -> Any:
        z, waves = x[dim - 1], [k * pi / side for k in range(1, 17)]
        profile = ufl.sinh(beta * z) / sinh(beta * side)
        for wave in waves:
            rate = (beta**2 + wave**2) / capacity
            size = 2 * round(cos(wave * side)) * wave / (side * capacity * rate)
            profile += size * ufl.sin(wave * z) * ufl.exp(-rate * t)
        return ufl.ln(rest + across(x) * ufl.exp(alpha * (side - z) / 2) * profile) / alpha

    domain = Domain(
        _box(comm, (side,) * dim, (n,) * dim),
        boundaries={"top": _at(dim - 1, side), "rest": lambda x: ~_at(dim - 1, side)(x)},
    )
    heads = {"rest": dry, "top": lambda x: ufl.ln(rest + across(x)) / alpha}
    return TimeCase(Richards(domain, soil, initial=dry, dirichlet=heads), 0.05, None, exact)


def dripper(n: int = 30, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """A litre an hour drips onto Gardner soil, as a body of revolution, in m and h.

    By `t_end` the head is steady. `exact` is that of a point source on a half-space (Warrick 1974),
    and takes a NumPy array of points. The mesh has n by n cells, which shrink toward the dripper.
    """
    rate, alpha, k_s = 1e-3, 4.0, 0.05

    def exact(x: Any, t: Any = None) -> Any:
        depth, distance = -alpha * np.asarray(x[1]) / 2, alpha * np.hypot(x[0], x[1]) / 2
        reflected = np.exp(2 * depth) * exp1(depth + distance)
        potential = alpha * rate / (4 * pi) * (np.exp(depth - distance) / distance - reflected)
        return np.log(alpha * potential / k_s) / alpha

    ticks = np.append(0.0, np.geomspace(0.02, 1.0, n))
    domain = Domain(
        _meshes.rectilinear(comm, ticks, -ticks[::-1]),
        boundaries={
            "dripper": lambda x: _at(1, 0)(x) & (x[0] < ticks[1]),
            "far": lambda x: _at(0, 1)(x) | _at(1, -1)(x),
        },
        axisymmetric=True,
    )
    data: Any = {
        "neumann": {"dripper": rate / (pi * ticks[1] ** 2)},
        "dirichlet": {"far": lambda x: exact(x)},
    }
    return TimeCase(
        Richards(domain, soils.Gardner(0.05, 0.4, alpha, k_s), initial=-2.0, **data),
        60.0,
        None,
        exact,
    )


def vauclin(n: int = 20, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """The recharge experiment of Vauclin et al. (1979), in cm and h, with n squares to a metre."""
    domain = Domain(
        _box(comm, (300, 200), (3 * n, 2 * n)),
        boundaries={
            "inlet": lambda x: _at(1, 200)(x) & (x[0] < 50),
            "ditch": lambda x: _at(0, 300)(x) & (x[1] < 65),
        },
    )
    soil, rest = soils.Haverkamp(0, 0.3, 40000, 2.9, 2.99e6, 5, 35), _hydrostatic(1, 65)
    return TimeCase(
        Richards(domain, soil, initial=rest, dirichlet={"ditch": rest}, neumann={"inlet": 14.8}),
        8.0,
    )


def perched_water(n: int = 10, *, comm: MPI.Comm = WORLD) -> TimeCase[Richards]:
    """Water perches on very dry clay loam (Kirkland et al. 1992), in m and s.

    The mesh has n squares to a metre.
    """

    def sand(x: np.ndarray) -> np.ndarray:
        return (x[1] < 1) | ((x[1] > 2) & (np.abs(x[0] - 2.5) < 1.5))

    domain = Domain(
        _box(comm, (5, 3), (5 * n, 3 * n)),
        regions={"sand": sand, "clay loam": lambda x: ~sand(x)},
        boundaries={"inlet": lambda x: _at(1, 3)(x) & sand(x)},
    )
    layers = {
        "sand": soils.VanGenuchten(0.0286, 0.3658, 2.8, 2.239, 6.262e-5),
        "clay loam": soils.VanGenuchten(0.106, 0.4686, 1.04, 1.395, 1.516e-6),
    }
    return TimeCase(Richards(domain, layers, initial=-500, neumann={"inlet": 0.5 / 86400}), 86400.0)


def _two_layers(square: mesh.Mesh, soil: Callable[[np.ndarray], Soil], **data: Any) -> Richards:
    domain = Domain(
        square,
        regions={"open": lambda x: x[0] < 0.5, "tight": lambda x: x[0] > 0.5},
        boundaries={
            "inlet": lambda x: _at(0, 0)(x) & (x[1] < 0.5),
            "outlet": lambda x: _at(1, 1)(x) & (x[0] > 0.5),
        },
    )
    k_s, turn = np.diag([1, 0.5]), np.array([[0.5, -sqrt(0.75)], [sqrt(0.75), 0.5]])
    layers = {"open": soil(k_s), "tight": soil(0.1 * turn.T @ k_s @ turn)}
    return Richards(domain, layers, up=(-1, 0), **data)


def _box(comm: MPI.Comm, sizes: tuple[float, ...], counts: tuple[int, ...]) -> mesh.Mesh:
    create = mesh.create_rectangle if len(sizes) == 2 else mesh.create_box
    return create(comm, [np.zeros(len(sizes)), np.array(sizes, dtype=float)], counts)


def _column(comm: MPI.Comm, height: float, n: int) -> Domain:
    line = mesh.create_interval(comm, n, [0, height])
    return Domain(line, boundaries={"top": _at(0, height), "bottom": _at(0, 0)})


def _at(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[axis], value)


def _hydrostatic(axis: int, level: float) -> Callable[[Any], Any]:
    # For NumPy only, since nothing is gained by compiling it.
    return lambda x: np.subtract(level, np.asarray(x[axis], dtype=float))
