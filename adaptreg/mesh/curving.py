"""Curve the sides of a mesh, by moving the nodes of cubic cells."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import Mesh

from adaptreg.common.compatibility import geometry_dofmap
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import (
    accumulate,
    average,
    collective_errors,
    global_any,
    global_max,
    global_min_max,
    warn,
)
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.mapping import geometry_element
from adaptreg.mesh.outline import units
from adaptreg.mesh.simplex import barycentric, quadrature
from adaptreg.mesh.straight import with_nodes

type Projection = Callable[[np.ndarray], Any]
"""From points (3, n) to the nearest ones on a shape."""

# The curved sides may miss a shape by this share of its extent without a warning.
_MAX_MISS = 2e-4
# The step of the finite differences for tangents, as a fraction of the edge.
_DIFFERENCE_STEP = 2e-3


def projected(
    cells: Cells, shapes: list[tuple[str, np.ndarray, Projection]], outline: np.ndarray
) -> Mesh:
    """The cubic mesh whose nodes are projected onto `shapes`. Collective.

    Each shape is a name for messages, its sides and its projection. The other sides of the
    `outline` keep their form.
    """
    nodes = _Nodes(cells)
    for dim in range(cells.dim):
        for name, sides, projection in shapes:
            chosen: Any
            chosen, project = nodes.on(sides, dim), partial(_call, projection, name)
            with collective_errors(cells.comm):
                if dim == 1:
                    chosen, ends = nodes.edges(chosen)
                    x = _hermite(ends, _tangents(project, ends))
                else:
                    x = project(nodes.x[chosen])
            nodes.move(chosen, x)
        nodes.blend(dim)
    curved, hats = nodes.unfolded(outline), barycentric(quadrature(cells.dim - 1, 5).points)
    for name, sides, projection in shapes:
        x = curved.mapping.positions(sides, hats, on_sides=True)[..., : cells.dim]
        x = x.reshape(-1, cells.dim)
        with collective_errors(cells.comm):
            misses = np.linalg.norm(_call(projection, name, x) - x, axis=1)
        extent = max(high - low for low, high in (global_min_max(cells.comm, a) for a in x.T))
        if (miss := global_max(cells.comm, misses)) > _MAX_MISS * extent > 0:
            place = describe_point(np.vstack(cells.comm.allgather(x[misses == miss]))[0])
            warn(
                cells.comm,
                f"{name}: the cubic sides miss the shape by {miss:.2g} near {place}, and bounds "
                "are for those sides. Start from a finer mesh there, with a vertex at each corner.",
            )
    return curved.mesh


def smoothed(cells: Cells, sides: np.ndarray, bends: np.ndarray, outline: np.ndarray) -> Mesh:
    """The cubic mesh whose `sides` have the curvatures `bends` at their ends. Collective."""
    nodes, (adjacent, local_sides) = _Nodes(cells), cells.split(sides)
    ends = cells.side_vertices(sides)[..., :2]
    inner = np.array(nodes.element.entity_dofs[1])[local_sides]
    # At each end, the tangent is that of the circle with its curvature through both ends.
    chords = ends[:, ::-1] - ends
    sines = (bends * np.linalg.norm(chords, axis=2) / 2).clip(-0.9, 0.9)[..., None]
    tangents = chords * np.sqrt(1 - sines**2) + sines * chords[:, :1, ::-1] * [1, -1]
    nodes.move((adjacent[:, None], inner), _hermite(ends, units(tangents)))
    nodes.blend(1)
    return nodes.unfolded(outline).mesh


class _Nodes:
    """The equispaced nodes `x` (n, nodes, dim) of cubic cells, while they are moved."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self.element = geometry_element(cells.dim, 3, int(basix.LagrangeVariant.equispaced))
        hats = barycentric(self.element.points)
        self.x = cells.mapping.positions(np.arange(cells.count), hats)[..., : cells.dim]
        self._start, self._geometry = self.x.copy(), self.mesh().geometry
        self._numbers, self._supports = geometry_dofmap(self._geometry)[: cells.count], hats > 1e-12

    def edges(self, chosen: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The index (k, 2) of the `chosen` nodes inside edges, and the ends of those edges."""
        inner = np.array(self.element.entity_dofs[1])
        ends = np.array(basix.topology(self.element.cell_type)[1])
        rows, edges = np.nonzero(chosen[:, inner[:, 0]])
        return (rows[:, None], inner[edges]), self.x[rows[:, None], ends[edges]]

    def on(self, sides: np.ndarray, dim: int) -> np.ndarray:
        """Which nodes lie inside an entity of dimension `dim` of any rank's `sides`."""
        adjacent, local_sides = self._cells.split(sides)
        lies = ~self._supports.T[local_sides] & (self._supports.sum(axis=1) == dim + 1)
        counts = accumulate(self._geometry.index_map(), self._numbers[adjacent][lies])
        return (counts > 0)[self._numbers]

    def move(self, chosen: np.ndarray | tuple[np.ndarray, ...], x: np.ndarray) -> None:
        """Put the `chosen` nodes at `x`, in all cells that share them."""
        index_map, numbers = self._geometry.index_map(), self._numbers[chosen]
        counts = accumulate(index_map, numbers)[self._numbers]
        for axis, shifts in enumerate(np.moveaxis(x - self.x[chosen], -1, 0)):
            sums = accumulate(index_map, numbers, shifts)[self._numbers]
            self.x[..., axis] += sums / np.maximum(counts, 1)

    def blend(self, dim: int) -> None:
        """Extend the displacements on entities of dimension `dim` into the larger entities."""
        sizes, moves = self._supports.sum(axis=1), self.x - self._start
        hats = barycentric(self.element.points)
        if dim == 0:
            self.x = self._start + hats @ moves[:, : self._cells.dim + 1]
        elif dim == 1:
            # This extends an edge's move as a cubic, and a quadratic one as a quadratic.
            straight = hats @ moves[:, : self._cells.dim + 1]
            for a, b in combinations(range(self._cells.dim + 1), 2):
                edge = np.flatnonzero((sizes == 2) & self._supports[:, a] & self._supports[:, b])
                basis = (hats[:, a] * hats[:, b])[:, None] * np.vander(hats[:, a] - hats[:, b], 2)
                matrix = basis @ np.linalg.inv(basis[edge]) * (sizes > 2)[:, None]
                self.x += matrix @ (moves - straight)[:, edge]

    def unfolded(self, outline: np.ndarray) -> Cells:
        """The cells with these nodes. If one is folded, the sides off the `outline` bend too."""
        comm, curved = self._cells.comm, Cells(self.mesh())
        if global_any(comm, self._is_folded(curved)):
            self._extend_harmonically(outline)
            curved = Cells(self.mesh())
        with collective_errors(comm):
            for place in self._cells.midpoints(np.flatnonzero(self._is_folded(curved))[:1]):
                raise InputError(
                    f"curved: the cell at {describe_point(place[: curved.dim])} is folded. Check "
                    "that projections give the nearest points, or start from a finer mesh there."
                )
        return curved

    def _is_folded(self, curved: Cells) -> np.ndarray:
        is_turned = self._cells.handedness != curved.handedness
        return is_turned | ~(curved.mapping.distortion.weight > 0)

    def _extend_harmonically(self, outline: np.ndarray) -> None:
        """Extend the displacements of the vertices and the `outline`, so thin layers bend too."""
        cells, moves = self._cells, self.x - self._start
        space = fem.functionspace(cells.mesh, basix.ufl.wrap_element(self.element))
        dofs, index_map = space.dofmap.list[: cells.count], space.dofmap.index_map
        is_fixed = np.any([self.on(outline, dim) for dim in range(cells.dim)], axis=0)
        is_fixed[:, : cells.dim + 1] = True
        fixed = np.flatnonzero(accumulate(index_map, dofs[is_fixed])).astype(np.int32)
        given, u, v = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
        problem = LinearProblem(
            ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            fem.Constant(cells.mesh, 0.0) * v * ufl.dx,
            bcs=[fem.dirichletbc(given, fixed)],
            petsc_options_prefix="adaptreg_curved_",
            petsc_options={"ksp_type": "preonly", "pc_type": "cholesky"}
            | {"pc_factor_mat_solver_type": "mumps"},
        )
        # Cells far away stay straight, which is cheaper.
        least = 1e-7 * global_max(cells.comm, np.abs(moves))
        for axis in range(cells.dim):
            given.x.array[:] = average(index_map, dofs, moves[..., axis])
            found = problem.solve().x.array[dofs]
            found = self._start[..., axis] + found * (np.abs(found) > least)
            self.x[..., axis] = np.where(is_fixed, self.x[..., axis], found)

    def mesh(self) -> Mesh:
        """The mesh with these nodes."""
        return with_nodes(self._cells.mesh, self.element, self.x)


def _hermite(ends: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The inner nodes (k, 2, dim) of cubics with these `ends` and inward unit `tangents`.

    Sides with a common tangent form no corner that would attract refinement. The control points
    are those with which a cubic follows a circle to sixth order (Dokken et al. 1990).
    """
    chords = ends[:, ::-1] - ends
    cosines = (tangents * units(chords)).sum(axis=2, keepdims=True)
    controls = tangents * np.linalg.norm(chords, axis=2, keepdims=True) / (1.5 + 1.5 * cosines)
    return ends + (12 * controls + 6 * controls[:, ::-1] + 7 * chords) / 27


def _tangents(project: Projection, ends: np.ndarray) -> np.ndarray:
    """The tangents for `_hermite`, by one-sided differences, since a shape may have corners."""
    steps = _DIFFERENCE_STEP * np.arange(1, 4)[:, None, None, None] * (ends[:, ::-1] - ends)
    images = project((ends + steps).reshape(-1, ends.shape[2])).reshape(steps.shape)
    return units(np.tensordot([18, -9, 2], images - ends, 1))


def _call(projection: Projection, name: str, x: np.ndarray) -> np.ndarray:
    """The projections of points (n, dim)."""
    if len(x) == 0:
        return x
    try:
        with np.errstate(all="ignore"):
            found = np.array(projection(np.pad(x.T, ((0, 3 - x.shape[1]), (0, 0)))), dtype=float)
    except Exception as error:
        raise InputError(f"{name} fails on a (3, n) array of points: {error}") from error
    if found.ndim != 2 or found.shape[1] != len(x) or len(found) not in (x.shape[1], 3):
        raise InputError(f"{name} must return points of the shape (3, n), not {found.shape}.")
    for point in x[~np.isfinite(found[: x.shape[1]]).all(axis=0)][:1]:
        raise InputError(f"{name} is not finite at {describe_point(point)}.")
    return found[: x.shape[1]].T
