"""The gallery's meshes that DOLFINx does not have built in."""

from collections.abc import Callable
from itertools import product

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy.spatial import Delaunay

from adaptreg.common.compatibility import geometry_dofmap
from adaptreg.mesh.creation import build_mesh


def triangulation(comm: MPI.Comm, points: np.ndarray, triangles: np.ndarray) -> mesh.Mesh:
    """Distribute a mesh that every rank has made."""
    used, numbers = np.unique(triangles, return_inverse=True)
    keep = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    cells = numbers.reshape(-1, 3).astype(np.int64)
    return mesh.create_mesh(comm, cells[keep], ufl.Mesh(element), points[used][keep])


def _everywhere(x: np.ndarray) -> np.ndarray:
    return np.isfinite(x[0])


def grid(
    comm: MPI.Comm, n: int, keep: Callable[[np.ndarray], np.ndarray] = _everywhere
) -> mesh.Mesh:
    """The triangles of a 2n × 2n grid on (−1, 1)² whose midpoints (2, cells) pass `keep`."""
    ticks = np.arange(-n, n + 1) / n
    return rectilinear(comm, ticks, ticks, keep)


def rectilinear(
    comm: MPI.Comm,
    xs: np.ndarray,
    ys: np.ndarray,
    keep: Callable[[np.ndarray], np.ndarray] = _everywhere,
) -> mesh.Mesh:
    """The triangles of the grid with the lines `xs` and `ys` whose midpoints pass `keep`."""
    points, row = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2), len(xs)
    corners = np.arange(len(points)).reshape(-1, row)[:-1, :-1].reshape(-1, 1, 1)
    triangles = (corners + np.array([[0, 1, row + 1], [0, row + 1, row]])).reshape(-1, 3)
    return triangulation(comm, points, triangles[keep(points[triangles].mean(axis=1).T)])


def l_shape(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """(−1, 1)² without its lower right quarter, with n squares to a unit of length."""
    return grid(comm, n, lambda x: (x[0] < 0) | (x[1] > 0))


def onto_sphere(radius: float) -> Callable[[np.ndarray], np.ndarray]:
    """The projection onto a circle or a sphere around the origin."""
    return lambda x: radius * x / np.linalg.norm(x, axis=0)


def ball(comm: MPI.Comm, n: int) -> mesh.Mesh:
    """A polyhedron in the unit ball, from n shells of a cube."""
    octant = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n).geometry
    # Mirrored, all diagonals point outward, so that no cell has four vertices on the sphere.
    signs = np.array(list(product((-1, 1), repeat=3)))
    ticks = np.rint(n * octant.x[geometry_dofmap(octant)] * signs[:, None, None]).astype(int)
    ticks, cells = np.unique(ticks.reshape(-1, 3), axis=0, return_inverse=True)
    lengths = np.linalg.norm(ticks, axis=1, keepdims=True).clip(1)
    points = ticks / lengths * np.abs(ticks).max(axis=1, keepdims=True) / n
    keep = slice(None if comm.rank == 0 else 0)
    return build_mesh(comm, points[keep], cells.reshape(-1, 4)[keep])


def disc(comm: MPI.Comm, radius: float, rings: int) -> mesh.Mesh:
    """A regular polygon with 6 × `rings` sides, whose vertices lie on evenly spaced circles."""
    ring = np.repeat(np.arange(1, rings + 1), 6 * np.arange(1, rings + 1))
    angles = np.pi / 3 * (np.arange(len(ring)) - 3 * ring * (ring - 1) + 0.37 * ring) / ring
    points = radius / rings * ring[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([[0.0, 0.0], points])
    return triangulation(comm, points, Delaunay(points).simplices)
