# %% [markdown]
# # A mesh that follows a wetting front
#
# A furrow wets dry sand. The run keeps itself in a checkpoint: stop it with Ctrl-C or kill it, and
# the next start goes on from there. Delete the file to begin anew.

# %%
import adaptreg as ar

rtol = 0.05  # quick: 0.4
case = ar.gallery.furrow()
result = ar.evolve(
    case.problem, case.t_end, refine="adaptive", rtol=rtol, checkpoint="output/front.npz"
)
print(result)

# %%
ar.plot.summary(result, "output/front.png")
