"""Give simplices the Lagrange nodes that follow the curved cells which they were split from."""

import basix
import numpy as np

from adaptreg.io.entities import numbered
from adaptreg.io.formats.raw_mesh import Block, MeshFileError
from adaptreg.io.reference_cells import CORNERS, SHAPES, order_of, shape_functions
from adaptreg.io.splitting import SplitBlock

HIGHEST_DEGREE = 3


def curved_order(points: np.ndarray, block: Block) -> int:
    """The order of a block, or 1 if all its nodes lie on the straight edges and faces."""
    if block.layout is None:
        raise MeshFileError(
            f"has {block.shape} cells with {block.nodes.shape[1]} nodes, whose curved shape is not "
            "supported in this format. Save complete cells of order 2 or 3 in Gmsh's format, or "
            "straighten them with curved=False."
        )
    if order_of(block.layout) == 1:
        return 1
    shifts, tolerances = _shifts(points, block)
    for node, weights in enumerate(shape_functions(block.shape, block.layout)):
        # A node may slide along its edge or face without changing the cell.
        x, shift = points[block.corners[:, weights > 1e-9]], shifts[:, node]
        if x.shape[1] in (1, block.corners.shape[1]):
            continue
        tangents = x[:, 1:] - x[:, :1] if x.shape[1] < 4 else x[:, 2:] - x[:, :2]
        for _ in range(tangents.shape[1]):
            lengths = np.linalg.norm(tangents[:, 0], axis=1, keepdims=True)
            unit = tangents[:, 0] / np.where(lengths > 0, lengths, 1)
            shift = shift - unit * np.einsum("ni,ni->n", shift, unit)[:, None]
            tangents = tangents[:, 1:] - unit[:, None] * (tangents[:, 1:] @ unit[..., None])
        if np.any(np.linalg.norm(shift, axis=1) > tolerances):
            return order_of(block.layout)
    return 1


def lagrange_cells(
    points: np.ndarray, splits: list[SplitBlock], degree: int
) -> tuple[np.ndarray, np.ndarray]:
    """The points, followed by the new nodes, and the nodes of all simplices in DOLFINx's order."""
    dim = points.shape[1]
    cell = basix.CellType[SHAPES[dim, dim + 1]]
    variant = basix.LagrangeVariant.equispaced
    at = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points[dim + 1 :]
    weights = np.column_stack([1 - at.sum(axis=1), at])
    # A node is the mean of `degree` corners, some repeated. They identify it in every simplex.
    means = [np.repeat(np.arange(dim + 1), np.rint(degree * row).astype(int)) for row in weights]
    simplices = np.vstack([split.simplices for split in splits])
    keys = simplices[:, means].reshape(-1, degree)
    numbers = numbered(keys)
    nodes = np.empty((numbers.max() + 1, dim))
    nodes[numbers] = points[keys].mean(axis=1)
    numbers = numbers.reshape(len(simplices), -1)
    ends = np.cumsum([len(split.simplices) for split in splits])
    for split, rows in zip(splits, np.split(numbers, ends[:-1]), strict=True):
        block = split.block
        shifts, tolerances = _shifts(points, block)
        is_curved = np.linalg.norm(shifts, axis=2).max(axis=1) > tolerances
        curved = np.flatnonzero(is_curved[split.parents])
        reference = np.vstack([CORNERS[block.shape], CORNERS[block.shape].mean(axis=0)])
        patterns, which = np.unique(split.local[curved], axis=0, return_inverse=True)
        for number, local in enumerate(patterns):
            chosen = curved[which.ravel() == number]
            basis = shape_functions(block.shape, weights @ reference[local], block.layout)
            x = points[block.nodes[split.parents[chosen]]]
            nodes[rows[chosen]] = x[:, :1] + basis @ (x - x[:, :1])
    return np.vstack([points, nodes]), np.hstack([simplices, len(points) + numbers])


def _shifts(points: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of the nodes from the straight cell, and each cell's round-off in them."""
    assert block.layout is not None
    x = points[block.nodes]
    reach = np.abs(x).max(axis=(1, 2))
    x = x - x[:, :1]
    straight = shape_functions(block.shape, block.layout) @ x[:, : block.corners.shape[1]]
    # Many programs write coordinates in single precision.
    rounding = np.minimum(1e-6 * reach, 1e-4 * np.abs(x).max(axis=(1, 2)))
    return x - straight, rounding
