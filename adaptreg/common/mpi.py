"""Collective operations: reductions, ghost updates, and errors that reach every rank."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import isnan, nan
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from adaptreg.common.errors import InputError

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


@contextmanager
def collective_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks an `InputError` that any rank meets in the block.

    The block itself must not communicate.
    """
    failure = None
    try:
        yield
    except InputError as error:
        failure = error
    first = int(_allreduce(comm, MPI.MIN, comm.size if failure is None else comm.rank)[0])
    if first < comm.size:
        message = comm.bcast(str(failure), root=first)
        raise InputError(message) from (failure and failure.__cause__)


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn on rank 0, pointing at the caller's own line."""
    if comm.rank == 0:
        warnings.warn(message, RuntimeWarning, skip_file_prefixes=(_PACKAGE,))


def global_sum(comm: MPI.Comm, values: Any) -> float:
    """The sum of all entries on all ranks."""
    return _allreduce(comm, MPI.SUM, float(np.add.reduce(values, axis=None)))[0]


def global_sums(comm: MPI.Comm, numbers: Sequence[float]) -> Sequence[float]:
    """The sum over all ranks of each of some `numbers`, by one reduction."""
    return numbers if comm.size == 1 else _allreduce(comm, MPI.SUM, *numbers)


def global_max(comm: MPI.Comm, values: Any, default: float = 0.0) -> float:
    """The largest of `default` and all entries on all ranks."""
    local = float(np.max(values, initial=default))
    # MPI's maximum with a NaN depends on the order, and so on the rank.
    found, has_nan = _allreduce(comm, MPI.MAX, default if isnan(local) else local, isnan(local))
    return nan if has_nan else found


def global_min_max(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """The least and the largest entry on all ranks, or ∞ and −∞ if there is none."""
    return -global_max(comm, -values, -np.inf), global_max(comm, values, -np.inf)


def global_any(comm: MPI.Comm, flags: Any) -> bool:
    """Whether any entry on any rank is true."""
    return bool(_allreduce(comm, MPI.MAX, bool(np.count_nonzero(flags)))[0])


def accumulate(
    index_map: IndexMap, indices: np.ndarray, values: np.ndarray | None = None
) -> np.ndarray:
    """Sum `values` (default: ones) by local `indices` over all ranks. Ghosts get the sums too."""
    vector = la.vector(index_map)
    weights = None if values is None else values.ravel()
    vector.array[:] = np.bincount(indices.ravel(), weights, minlength=len(vector.array))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def average(index_map: IndexMap, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Like `accumulate`, for the mean of the `values` at each index, or 0 where there is none."""
    counts = np.maximum(accumulate(index_map, indices), 1)
    # The second pass is a correction, so that equal values stay exact.
    first = accumulate(index_map, indices, values) / counts
    return first + accumulate(index_map, indices, values - first[indices]) / counts


def with_ghosts(index_map: IndexMap, owned: np.ndarray) -> np.ndarray:
    """The `owned` values followed by those that the ghosts have on their owners."""
    vector = la.vector(index_map)
    vector.array[: index_map.size_local] = owned
    vector.scatter_forward()
    return vector.array.copy()


def global_indices(index_map: IndexMap) -> np.ndarray:
    """The global number of every owned and ghost index."""
    return np.concatenate([np.arange(*index_map.local_range, dtype=np.int64), index_map.ghosts])


def _allreduce(comm: MPI.Comm, operation: MPI.Op, *numbers: float) -> list[float]:
    if comm.size == 1:
        return list(map(float, numbers))
    # Through a buffer this is one collective. mpi4py's allreduce pickles, and takes two.
    buffer = np.array(numbers, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, buffer, operation)
    return buffer.tolist()


def gather_rows(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """On rank 0 the `rows` of all ranks, in their order, and on the others none. Collective."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])
