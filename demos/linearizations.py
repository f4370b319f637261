# %% [markdown]
# # Three linearizations, and an estimate that knows when it is sharp
#
# The conductivity of this law grows a million times with the gradient. Newton's method takes the
# fewest solves, and Zarantonello's needs only one factorization. Where the robustness constant is
# small, the augmented estimate is provably sharp, whatever the contrast.

# %%
import adaptreg as ar

n = 64  # quick: 8
problem = ar.gallery.exponential(n, contrast=1e6).problem

for scheme in ("newton", "picard", "zarantonello"):
    result = ar.solve(problem, refine=None, linearization=scheme)
    augmented = result.estimate.augmented()
    if problem.domain.mesh.comm.rank == 0:
        print(
            f"{scheme:>12}: {len(result.history)} solves, bound {result.estimate.bound:.4g}, "
            f"augmented {augmented.total:.4g}, robustness {augmented.robustness:.3g}"
        )

# %% [markdown]
# Without its line search Picard's method does not converge here, and soon says so.

# %%
try:
    ar.solve(problem, linearization="picard", criteria=ar.Criteria(safeguards=False))
except ar.ConvergenceError as error:
    if problem.domain.mesh.comm.rank == 0:
        print(error)
