# %% [markdown]
# # A bound on the residual for a heterogeneous, anisotropic soil
#
# Water enters at the lower left and meets a tighter, rotated layer. The soil and the three
# resolutions are those of Mitra and Vohralík. The indicators show where the error sits: at the
# inlet, and at the singularity where the outlet meets the interface.

# %%
import adaptreg as ar

levels, share = (1, 2, 4), 1.0  # quick: (1,), 0.2
for level in levels:
    case = ar.gallery.heterogeneous(level)
    result = ar.evolve(case.problem, share * case.t_end, dt=case.dt, certify=True)
    print(result.estimate)

# %%
ar.plot.summary(result, "output/certified_soil.png")
