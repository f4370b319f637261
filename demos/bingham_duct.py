# %% [markdown]
# # Bingham flow along a square duct
#
# A paste flows only where its shear stress exceeds the yield stress. The axial velocity minimizes
# ∫ μ|∇u|²/2 + τ|∇u| − f u, whose flux jumps at ∇u = 0. A rigid plug moves down the middle, and
# the corners stand still.

# %%
from mpi4py import MPI

import ufl
from dolfinx import fem

import adaptreg as ar

duct = ar.box((0, 0), (1, 1), 8)
paste = ar.laws.Bingham(viscosity=1.0, yield_stress=1.5)
rtol = 0.01  # quick: 0.3
problem = ar.Diffusion(duct, paste, source=10.0, dirichlet=0.0)
result = ar.solve(problem, degree="auto", rtol=rtol, quantities={"flow rate": ar.Integral()})
print(result)
ar.plot.summary(result, "output/bingham_duct.png")

# %% [markdown]
# The flux is the shear stress, so it tells where the paste is rigid.

# %%
is_rigid = ufl.conditional(ufl.dot(result.flux, result.flux) < paste.yield_stress**2, 1.0, 0.0)
rigid = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(is_rigid * result.domain.dx())))
if MPI.COMM_WORLD.rank == 0:
    print(f"{rigid:.0%} of the cross-section is rigid.")
