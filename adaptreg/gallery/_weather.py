"""Soil columns under measured weather, which the caller reads from its table."""

from typing import Any

from mpi4py import MPI

import numpy as np

from adaptreg import soils
from adaptreg.gallery._cases import WORLD, TimeCase
from adaptreg.mesh.box import box
from adaptreg.problems.richards.problem import Richards
from adaptreg.problems.richards.roots import Roots


def de_bilt(
    rain: Any, evaporation: Any, n: int = 200, *, comm: MPI.Comm = WORLD
) -> TimeCase[Richards]:
    """Two metres of bare sand in two layers, over free drainage, in cm and days.

    With KNMI's daily rain and reference evaporation at De Bilt from 1980 to 1984, HYDRUS-1D gives a
    drainage of 209.4 cm on 1,001 nodes.
    """
    regions = {"topsoil": lambda x: x[0] > -30, "subsoil": lambda x: x[0] <= -30}
    layers = {
        "topsoil": soils.VanGenuchten(0.02, 0.40, 0.0227, 1.548, 9.65, pore_connectivity=-0.983),
        "subsoil": soils.VanGenuchten(0.01, 0.36, 0.0216, 1.54, 13.1, pore_connectivity=-0.52),
    }
    problem = Richards(
        box(-200, 0, n, regions=regions, comm=comm),
        layers,
        initial=-100,
        rain=rain,
        evaporation=evaporation,
        free_drainage="bottom",
        driest_head=-1e5,
    )
    return TimeCase(problem, 1827.0)


def chojnice(
    rain: Any, evaporation: Any, transpiration: Any, n: int = 1000, *, comm: MPI.Comm = WORLD
) -> TimeCase[Richards]:
    """Six metres of sandy loam with roots, over a water table, in m and days.

    It is a sample project of WaterlinePL's Hydrus-Modflow-Synergy-Engine. With its ten years of
    weather, HYDRUS-1D gives a transpiration of 3.133 m and a drainage of 2.184 m.
    """

    def density(x: Any) -> np.ndarray:
        return np.maximum(1 + np.asarray(x[0], dtype=float) / 0.504, 0)

    problem = Richards(
        box(-6, 0, n, comm=comm),
        soils.VanGenuchten(0.065, 0.41, 7.5, 1.89, 1.061),
        initial=lambda x: -1 - np.asarray(x[0], dtype=float) / 6,
        rain=rain,
        evaporation=evaporation,
        roots=Roots(transpiration, density, soils.Feddes(-0.001, -0.0025, -3, -20)),
        dirichlet={"bottom": 0},
        driest_head=-1000,
    )
    return TimeCase(problem, 3652.0)
