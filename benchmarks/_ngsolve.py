"""The usual adaptive loop of NGSolve for a unit load, with a recovered flux as its estimator.

It bounds nothing, so it is told to stop when its true error meets the tolerance.
"""

import time

import ngsolve as ng
import numpy as np
from netgen import occ

ENERGIES = {"l-shape": 0.2140758027, "cube": 0.0201685001}


def first_mesh(shape):
    if shape == "cube":
        geometry, size = occ.OCCGeometry(occ.Box((0, 0, 0), (1, 1, 1))), 0.35
    else:
        whole = occ.WorkPlane().MoveTo(-1, -1).Rectangle(2, 2).Face()
        corner = occ.WorkPlane().MoveTo(0, -1).Rectangle(1, 1).Face()
        geometry, size = occ.OCCGeometry(whole - corner, dim=2), 0.5
    return ng.Mesh(geometry.GenerateMesh(maxh=size))


def solve(grid, order):
    """The energy of the solution, and its squared indicators."""
    space = ng.H1(grid, order=order, dirichlet=".*")
    trial, test = space.TnT()
    stiffness = ng.BilinearForm(ng.grad(trial) * ng.grad(test) * ng.dx, symmetric=True).Assemble()
    load, u = ng.LinearForm(test * ng.dx).Assemble(), ng.GridFunction(space)
    u.vec.data = stiffness.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load.vec
    recovered = ng.GridFunction(ng.HDiv(grid, order=max(order - 1, 1)))
    recovered.Set(ng.grad(u))
    misfit = (ng.grad(u) - recovered) ** 2
    squares = ng.Integrate(misfit, grid, ng.VOL, element_wise=True, order=2 * order)
    return ng.InnerProduct(load.vec, u.vec), np.array(squares)


def seconds(shape, order, rtol):
    """The time to a relative energy error of `rtol`, without that for the first mesh."""
    ng.SetNumThreads(1)
    ng.ngsglobals.msg_level = 0
    grid, start = first_mesh(shape), time.perf_counter()
    while True:
        energy, squares = solve(grid, order)
        if 1 - energy / ENERGIES[shape] <= rtol**2:
            return time.perf_counter() - start
        ordered = np.sort(squares)
        threshold = ordered[np.searchsorted(np.cumsum(ordered), squares.sum() / 2, side="right")]
        cells = grid.ngmesh.Elements2D()
        if grid.dim == 3:
            cells.NumPy()["refine"], cells = 0, grid.ngmesh.Elements3D()
        cells.NumPy()["refine"] = squares >= threshold
        grid.Refine()
