# %% [markdown]
# # Full, inexact and adaptive inexact Newton
#
# This is the first experiment of Ern and Vohralík (2013): the p-Laplacian −div(|∇u|⁸∇u) = 2 with
# Crouzeix–Raviart elements, and conjugate gradients with Jacobi's preconditioner. Three ways to
# stop the iterations reach nearly the same bound, at very different costs.

# %%
from mpi4py import MPI

import numpy as np
from dolfinx import fem

import adaptreg as ar

p, q = 10, 10 / 9
problem = ar.gallery.p_laplacian_square(32, p).problem
square = problem.domain.mesh


def perturbed_solution(x):
    a, b = x[:2] - 0.5
    return (0.5**q - np.hypot(a, b) ** q) / q * (1 + a * b)


start = fem.Function(fem.functionspace(square, ("CR", 1)))
start.interpolate(perturbed_solution)

# %% [markdown]
# *Full* Newton solves every system to a tight tolerance, and *inexact* Newton gives each a fixed
# number of iterations. Both go on until the linearization error is negligible. The *adaptive*
# method stops both loops as soon as their errors are small beside the discretization's.

# %%
to_the_end = ar.Criteria(epsilon=0, safeguards=False, gamma_lin=1e-6, gamma_alg=1e-6)
methods = {
    "full": ({"ksp_rtol": 1e-8}, to_the_end),
    "inexact": ({"ksp_rtol": 1e-8, "ksp_max_it": 15}, to_the_end),
    "adaptive": ({}, ar.Criteria(epsilon=0, gamma_lin=0.3, gamma_alg=0.3)),
}
lines = ["  method  Newton steps  CG steps     bound  linearization  algebraic"]
for name, (options, criteria) in methods.items():
    result = ar.solve(
        problem,
        element="crouzeix-raviart",
        refine=None,
        start=start,
        linear_solver={"pc_type": "jacobi"} | options,
        criteria=criteria,
    )
    steps, parts = sum(row.linear_iterations for row in result.history), result.estimate
    lines.append(
        f"{name:>8}{len(result.history):14}{steps:10}{parts.bound:10.2e}"
        f"{parts.linearization:15.1e}{parts.algebraic:11.1e}"
    )
if MPI.COMM_WORLD.rank == 0:
    print(*lines, sep="\n")
print(result.estimate)
