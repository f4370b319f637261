"""Small runs, for the tests of what is done with results. Run it to save them in a folder."""

import sys
from pathlib import Path

import numpy as np

import adaptreg as ar

import meshes

ODD_NAME = "<b>pluie & $x^$ | été</b>"


def stationary(dim=2, **options):
    """A kinked law with Dirichlet and Neumann parts, on a mesh that is numbered at random."""
    domain = meshes.box(dim, (8, 3, 2)[dim - 1], seed=3, **options)
    law = ar.laws.Kink(4.0, 100.0)
    return ar.Diffusion(
        domain, law, source=8.0, dirichlet={"x0": 0}, neumann={f"{'xyz'[dim - 1]}1": 1}
    )


def rainy(dim=1):
    """Rain on loam, with snapshots at 0, 0.1 and 0.2."""
    ends = {ODD_NAME: 1, "_drain": 0}
    domain = ar.Domain(
        meshes.box(dim, (12, 4, 2)[dim - 1]).mesh,
        boundaries={name: lambda x, z=z: np.isclose(x[dim - 1], z) for name, z in ends.items()},
    )
    loam = ar.soils.VanGenuchten(0.078, 0.43, 3.6, 1.56, 0.25)
    problem = ar.Richards(
        domain, loam, initial=-0.5, rain={ODD_NAME: 0.1}, free_drainage=["_drain"]
    )
    return ar.evolve(problem, 0.3, dt=0.1, times=[0, 0.1, 0.2])


if __name__ == "__main__":
    ar.save(ar.solve(stationary(), degree=2, rtol=0.01), Path(sys.argv[1], "solve.npz"))
    ar.save(rainy(), Path(sys.argv[1], "evolve.npz"))
