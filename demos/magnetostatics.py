# %% [markdown]
# # A saturating iron core with an air gap
#
# In two dimensions the magnetic vector potential u solves −div(H(|∇u|) ∇u/|∇u|) = j, and |∇u| is
# the flux density B. The iron is given by a table of its B–H curve, with a kink at each point.
# Units are SI.

# %%

import numpy as np

import adaptreg as ar

MU_0 = 4e-7 * np.pi
# A made-up curve with the shape of a soft steel's.
B = [0.5, 1.0, 1.3, 1.5, 1.7, 1.9, 2.1, 2.3]
H = [90, 200, 450, 1500, 6000, 20_000, 90_000, 249_000]


def inside(x, left, right, bottom, top):
    """A rectangle, in centimetres."""
    return (left < 100 * x[0]) & (100 * x[0] < right) & (bottom < 100 * x[1]) & (100 * x[1] < top)


def iron(x):
    return inside(x, -5, 5, -5, 5) & ~inside(x, -3, 3, -3, 3) & ~inside(x, 3, 5, 0, 0.5)


domain = ar.box(
    (-0.1, -0.1),
    (0.1, 0.1),
    40,
    regions={
        "iron": iron,
        "air": lambda x: ~iron(x),
        "coil out": lambda x: inside(x, -3, -2, -2, 2),
        "coil in": lambda x: inside(x, -6, -5, -2, 2),
    },
)
problem = ar.Diffusion(
    domain,
    law={"iron": ar.laws.Tabulated(B, H), "air": ar.laws.Linear(1 / MU_0)},
    source={"coil out": 1.5e7, "coil in": -1.5e7},
    dirichlet=0.0,
)
# For one turn and one metre of depth: the mean of u on one side of the coil, less the other's.
linkage = ar.Integral({"coil out": 1 / 4e-4, "coil in": -1 / 4e-4})
rtol = 0.001  # quick: 0.3
result = ar.solve(problem, degree="auto", rtol=rtol, quantities={"flux linkage": linkage})
print(result)
ar.plot.summary(result, "output/magnetostatics.png")
# The colour is |B|, and the contours of the vector potential are the field lines.
ar.plot.gradient(result, "output/field_lines.png", contours=10, regions=True)
