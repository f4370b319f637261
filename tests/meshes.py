"""Meshes for the tests: distorted, renumbered, and with awkward patches."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh

import adaptreg as ar
from adaptreg.common.compatibility import cell_partitioner, geometry_dofmap

WORLD = MPI.COMM_WORLD


def build(points, cells, comm=WORLD, owners=None, ghosted=False):
    """A mesh from arrays that all ranks hold. `owners` names each cell's rank."""
    points, cells = np.array(points, dtype=float), np.array(cells, dtype=np.int64)
    dim, keep = points.shape[1], slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element(
        "P", ("interval", "triangle", "tetrahedron")[dim - 1], 1, shape=(dim,)
    )
    return mesh.create_mesh(
        comm, cells[keep], ufl.Mesh(element), points[keep], partitioner(comm, owners, ghosted)
    )


def partitioner(comm, owners, ghosted=False):
    if owners is None:
        mode = mesh.GhostMode.shared_facet if ghosted else mesh.GhostMode.none
        return cell_partitioner(mode)
    ranks = np.array(owners, np.int32)[: None if comm.rank == 0 else 0, None] % comm.size
    return lambda *_: graph.adjacencylist(ranks)._cpp_object


def box_arrays(dim, n, seed=None):
    """The unit box. A seed moves the vertices within their faces and shuffles all numbers."""
    make = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)[dim - 1]
    box = make(MPI.COMM_SELF, *[n] * dim)
    points, cells = np.round(box.geometry.x[:, :dim], 14), np.array(geometry_dofmap(box.geometry))
    if seed is None:
        return points, cells
    random = np.random.default_rng(seed)
    points += random.uniform(-0.4, 0.4, points.shape) / (n * dim) * (points % 1 > 0)
    order = random.permutation(len(points))
    return points[order], random.permuted(np.argsort(order)[random.permutation(cells)], axis=1)


def box(dim, n, seed=None, comm=WORLD, **options):
    return with_faces(build(*box_arrays(dim, n, seed), comm, **options))


def faces(dim):
    """The names of a box's faces, with their outward normals."""
    return {
        f"{'xyz'[i]}{end}": (2 * end - 1) * np.eye(dim)[i] for i in range(dim) for end in (0, 1)
    }


def with_faces(box):
    return ar.Domain(
        box,
        regions={"left": lambda x: x[0] < 0.5, "right": lambda x: x[0] >= 0.5},
        boundaries={
            name: lambda x, name=name: np.isclose(x["xyz".index(name[0])], int(name[1]))
            for name in faces(box.topology.dim)
        },
    )


def fan(cells):
    """A polygon of this many triangles around one vertex."""
    angles = 2 * np.pi * np.arange(cells) / cells
    rim = 1 + np.arange(cells)
    points = np.vstack([[0.1, 0.0], np.column_stack([np.cos(angles), np.sin(angles)])])
    return points, np.column_stack([0 * rim, rim, np.roll(rim, 1)])


def two_boxes(dim, n, shift):
    """Two boxes, joined wherever their vertices coincide."""
    points, cells = box_arrays(dim, n)
    both = np.round(np.vstack([points, points + shift]), 12)
    merged, numbers = np.unique(both, axis=0, return_inverse=True)
    return merged, numbers.ravel()[np.vstack([cells, cells + len(points)])]


def column(height, n, split=0.5, comm=WORLD):
    """A vertical line, whose layers meet at this share of its height."""
    return ar.Domain(
        mesh.create_interval(comm, n, [0, height]),
        regions={
            "lower": lambda x: x[0] < split * height,
            "upper": lambda x: x[0] > split * height,
        },
        boundaries={"top": lambda x: x[0] > height / 2, "bottom": lambda x: x[0] < height / 2},
    )


def nodal(function):
    """The points and values of a Lagrange function from all ranks, ordered by the last axis."""
    space = function.function_space
    owned, dim = space.dofmap.index_map.size_local, space.mesh.geometry.dim
    rows = np.column_stack([space.tabulate_dof_coordinates()[:, :dim], function.x.array])[:owned]
    rows = np.vstack(space.mesh.comm.allgather(rows))
    rows = rows[np.lexsort(np.round(rows[:, :dim], 9).T)]
    return rows[:, :dim], rows[:, dim]
