# %% [markdown]
# # From a weather table to a year's recharge under grass

# %%
from pathlib import Path

import numpy as np
import pandas as pd

import adaptreg as ar

path = Path(globals().get("__file__", "recharge.py")).with_name("weather.csv")
weather = pd.read_csv(path, comment="#", index_col="date", parse_dates=True) / 10  # in cm
rain, demand = (ar.TimeSeries(weather[name], holds="until") for name in ("rain", "pet"))
stress = ar.soils.Feddes(-10, -25, -400, -8000)
grass = ar.Roots(0.8 * demand, density=lambda x: np.exp(x[0] / 20), stress=stress)
surface = {"rain": rain, "evaporation": 0.2 * demand, "ponding": 1, "roots": grass}
column, loam = ar.box(-200, 0, 200), ar.soils.usda("loam")
problem = ar.Richards(column, loam, initial_water_content=0.26, free_drainage="bottom", **surface)
result = ar.evolve(problem, 365, times=range(365), probes={"10 cm": -10, "1 m": -100})
print(result)  # the recharge is what leaves through the bottom

# %%
table = result.balance.to_frame()  # a row for each step, by date
ar.plot.balance(result, "output/recharge_balance.png")
ar.plot.probes(result, "output/recharge_probes.png")
ar.plot.depth_time(result, "output/recharge_water.png")
