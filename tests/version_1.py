"""Problems whose results are kept in storage/version_1, as the release of that format saved them.

To keep files of a later format, run this with a new folder as its argument.
"""

import sys
from pathlib import Path

import numpy as np
import ufl

import adaptreg as ar

import meshes

FOLDER = Path(__file__).parent / "storage" / "version_1"
SOILS_OPTIONS = {"rtol": 0.3, "certify": True, "times": [0.01]}
HEAT_OPTIONS = {"rtol": 0.05, "degree": 2, "refine": "adaptive", "times": [0.01]}


def two_soils():
    """Rain on loam over sand. The order of its series is part of a checkpoint."""
    soils = {"lower": ar.soils.usda("sand"), "upper": ar.soils.usda("loam")}
    return ar.Richards(
        meshes.column(20, 10, split=0.8),
        soils,
        initial=-30,
        source=ar.TimeSeries([0, 1], [0.01, 0]),
        rain=ar.TimeSeries([0, 0.03], [10, 20]),
        neumann={"bottom": ar.TimeSeries([0, 1], [-0.1, 0])},
        free_drainage="bottom",
        specific_storage=1e-4,
    )


def boundary_named_other():
    """A checkpoint tells this boundary from the sides without a name, which have its label."""
    named = {"other": lambda x: np.isclose(x[0], 0), "top": lambda x: np.isclose(x[1], 1)}
    domain = ar.Domain(meshes.box(2, 2).mesh, boundaries=named)
    rain, inflow = (ar.TimeSeries([0, 1], [rate, 0]) for rate in (0.2, 0.1))
    soil = ar.soils.Gardner(0.05, 0.4, 2.0, 1.0)
    return ar.Richards(domain, soil, initial=-1, rain=rain, neumann=inflow)


def decaying(x, t, library=np):
    """A solution of the heat equation."""
    mode = library.sin(np.pi * x[0]) * library.sin(np.pi * x[1])
    return x[0] * x[1] + np.exp(-2 * np.pi**2 * t) * mode


def heat():
    def initial(x):
        return decaying(x, 0.0, ufl)

    return ar.Heat(meshes.box(2, 2, seed=5), initial=initial, dirichlet=lambda x: x[0] * x[1])


def heat_with_series():
    """A checkpoint has the order of its series, and what the nodes miss of the values on x1."""
    source, value, neumann = (ar.TimeSeries([0, 0.03], [k, 2 * k]) for k in (1, 2, 3))
    dirichlet = {"x0": value, "x1": lambda x: 2 + ufl.sin(x[1])}
    return ar.Heat(meshes.box(2, 2), initial=2, source=source, dirichlet=dirichlet, neumann=neumann)


def cubic(x):
    return x[0] ** 3 - x[1] * x[2] ** 2 + x[0] * x[1] * x[2]


def solid():
    """The solution is `cubic`, which degree 3 reproduces."""
    return ar.Diffusion(
        meshes.box(3, 1, seed=5),
        ar.laws.Linear(2.0),
        source=lambda x: 4 * x[1] - 12 * x[0],
        dirichlet=cubic,
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    ar.evolve(two_soils(), 0.02, checkpoint=folder / "two_soils.npz", **SOILS_OPTIONS)
    ar.evolve(boundary_named_other(), 0.02, checkpoint=folder / "other.npz", dt=0.01, certify=True)
    ar.evolve(heat(), 0.02, checkpoint=folder / "heat_degree_2.npz", **HEAT_OPTIONS)
    ar.evolve(heat_with_series(), 0.02, checkpoint=folder / "heat_series.npz", dt=0.01)
    ar.save(ar.solve(solid(), degree=3, refine=None), folder / "solid_degree_3.npz")
