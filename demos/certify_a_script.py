# %% [markdown]
# # A certificate for a plain DOLFINx script
#
# First, Poisson's equation as any DOLFINx tutorial solves it.

# %%
from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import adaptreg as ar

square = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
space = fem.functionspace(square, ("Lagrange", 2))
square.topology.create_connectivity(1, 2)
walls = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
x, v = ufl.SpatialCoordinate(square), ufl.TestFunction(space)
f = 10 * ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.02)
u = LinearProblem(
    ufl.dot(ufl.grad(ufl.TrialFunction(space)), ufl.grad(v)) * ufl.dx,
    f * v * ufl.dx,
    bcs=[fem.dirichletbc(0.0, walls, space)],
    petsc_options_prefix="poisson_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-12},
).solve()

# %% [markdown]
# One more line bounds its error. It would hold as well if the solver had stopped too early.

# %%
print(ar.estimate(ar.Diffusion(square, ar.laws.Linear(), source=f, dirichlet=0.0), u))

# %% [markdown]
# Two more give a flux that balances the source on every cell, as a transport code needs it.

# %%
flux = ar.Equilibrator(square, 2)(-ufl.grad(u), f)
for name, field in (("-grad(u)", -ufl.grad(u)), ("the equilibrated flux", flux)):
    lost = fem.form(f * ufl.dx - ufl.dot(field, ufl.FacetNormal(square)) * ufl.ds)
    imbalance = square.comm.allreduce(fem.assemble_scalar(lost))
    if square.comm.rank == 0:
        print(f"Source less outflow, with {name}: {imbalance:.1e}")
