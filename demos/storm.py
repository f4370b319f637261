# %% [markdown]
# # A storm on a metre of loam
#
# For six hours it rains faster than the soil can take the water in, so that some runs off. Then
# the water spreads downward. Units are centimetres and hours.

# %%
from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import adaptreg as ar

cells, frames, rtol = 200, 25, 0.01  # quick: 20, 3, 0.1
column = ar.Domain(
    mesh.create_interval(MPI.COMM_WORLD, cells, [0, 100]),
    boundaries={"top": lambda x: np.isclose(x[0], 100), "bottom": lambda x: np.isclose(x[0], 0)},
)
problem = ar.Richards(
    column,
    ar.soils.usda("loam", length="cm", time="hour"),
    initial=-200.0,
    rain={"top": ar.TimeSeries([0, 6], [2.0, 0.0])},
    free_drainage=["bottom"],
)
result = ar.evolve(problem, 24, times=np.linspace(0, 24, frames), rtol=rtol)
print(result)

# %% [markdown]
# Each of the `times` gives a profile, a frame of the film and a time step for ParaView.

# %%
ar.plot.profiles(result, "output/storm_profiles.png")
ar.plot.balance(result, "output/storm_balance.png")
ar.plot.animation(result, "output/storm.gif", field="water_content")
result.write("output/storm.pvd")
