"""Named regions and boundaries: their selection by tags or predicates, and their lookup."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_any

Part = str | int
"""The name or the tag number of a region or a boundary."""
Parts = dict[Part, np.ndarray]
"""The cells of each region, or the sides of each boundary."""
Selector = int | Callable[[np.ndarray], Any]
"""A tag number, or a predicate on points (3, n)."""


def list_parts(parts: Parts) -> str:
    """The names and tag numbers, as messages show them."""
    return ", ".join(map(repr, names_then_tags(parts))) or "none"


def names_then_tags(parts: Parts) -> list[Part]:
    """The keys of `parts`, with the names before the tag numbers."""
    return sorted(parts, key=lambda part: not isinstance(part, str))


def find_part(parts: Parts, kind: str, part: Part, argument: str) -> np.ndarray:
    """The cells or sides of a `part`. The error for an unknown one names `argument` and `kind`."""
    if not isinstance(part, str | Integral) or part not in parts:
        raise InputError(
            f"{argument}: there is no {kind} {part!r}. Valid names and tags: {list_parts(parts)}."
        )
    return parts[part]


def parts_by_tag(tags: MeshTags | None, argument: str, mesh: Mesh, dim: int) -> Parts:
    """This rank's entities of dimension `dim`, for each tag that any rank has. Collective."""
    if tags is None:
        return {}
    if not isinstance(tags, MeshTags) or tags.dim != dim:
        raise InputError(f"{argument} must be DOLFINx MeshTags of dimension {dim}.")
    index_map = mesh.topology.index_map(dim)
    if global_any(mesh.comm, tags.indices >= index_map.size_local + index_map.num_ghosts):
        raise InputError(f"{argument} belongs to another mesh.")
    numbers = mesh.comm.allreduce(np.unique(tags.values).tolist(), MPI.SUM)
    return {int(number): tags.find(number) for number in sorted(set(numbers))}


def add_named_parts(
    parts: Parts, argument: str, selectors: Any, candidates: np.ndarray, midpoints: np.ndarray
) -> None:
    """Add one part to `parts` for each name in `selectors`.

    A tag number selects a part that is already there. A predicate selects among the `candidates`,
    which are cells or sides, by their `midpoints` (n, 3).
    """
    if not isinstance(selectors, Mapping) or not all(isinstance(k, str) for k in selectors):
        raise InputError(f"{argument} must be a dict from names to tag numbers or predicates.")
    tags = dict(parts)
    for name, selector in selectors.items():
        label = f"{argument}[{name!r}]"
        if not callable(selector):
            parts[name] = find_part(tags, "tag", selector, label)
        elif len(candidates) == 0:
            parts[name] = candidates
        else:
            try:
                chosen = np.broadcast_to(selector(midpoints.T.copy()), len(candidates))
            except Exception as error:
                raise InputError(
                    f"{label} must turn a (3, n) array of points into n booleans: {error}"
                ) from error
            parts[name] = candidates[chosen.astype(bool)]
