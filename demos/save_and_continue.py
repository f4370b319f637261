# %% [markdown]
# # Save a result, and go on from it
#
# A first job solves roughly and saves what it has.

# %%
import adaptreg as ar


def heated(domain):
    law = {"wire": ar.laws.Linear(400.0), "insulation": ar.laws.Kink(threshold=1.0, slope=100.0)}
    return ar.Diffusion(domain, law, source={"wire": 50.0}, dirichlet={"convection": 0.0})


ar.save(ar.solve(heated(ar.gallery.cable().problem.domain), rtol=0.1), "output/rough.npz")

# %% [markdown]
# A later job, on any number of ranks, takes up the mesh with its names, the solution and ε.

# %%
rough = ar.load("output/rough.npz")
rtol = 0.01  # quick: 0.07
result = ar.solve(heated(rough.domain), start=rough, degree="auto", rtol=rtol)
print(rough.estimate)
print(result)
