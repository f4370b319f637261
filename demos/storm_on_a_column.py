# %% [markdown]
# # A storm on a dry, layered soil
#
# Sandy loam lies on clay loam, and both are near the wilting point. Six hours of heavy rain pond on
# the surface and partly run off. Then the sun comes out. Lengths are in cm and times in days.

# %%
from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import adaptreg as ar

column = ar.Domain(
    mesh.create_interval(MPI.COMM_WORLD, 100, [0, 100]),
    regions={"topsoil": lambda x: x[0] > 70, "subsoil": lambda x: x[0] < 70},
    boundaries={
        "surface": lambda x: np.isclose(x[0], 100),
        "bottom": lambda x: np.isclose(x[0], 0),
    },
)
problem = ar.Richards(
    column,
    {"topsoil": ar.soils.usda("sandy loam"), "subsoil": ar.soils.usda("clay loam")},
    initial=-15_000,
    rain={"surface": ar.TimeSeries([0, 0.25], [60, -0.5])},
    free_drainage=["bottom"],
)

# %% [markdown]
# The steps choose themselves. The last lines say where the water has gone.

# %%
result = ar.evolve(problem, 5.0, times=[0.05, 0.15, 0.25, 1.0, 5.0])
print(result)
result.write("output/storm.pvd")
