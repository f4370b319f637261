"""How array kernels are compiled, and how they share the cores."""

import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, wraps
from pathlib import Path
from threading import current_thread
from typing import Any

from mpi4py import MPI

import numba
import numpy as np
from threadpoolctl import ThreadpoolController

from adaptreg.common.kernel_cache import with_cache

_WORKER = "adaptreg"
# Threads do not pay for a light operation on fewer rows.
_FEW_ROWS = 32_768
_CACHE: dict[Hashable, Any] = {}
_njit: Callable[..., Any] = partial(numba.njit, error_model="numpy", fastmath={"contract"})

subkernel: Callable[[Any], Any] = _njit(_nrt=False)
"""Compile a function that only kernels call. It cannot allocate, and so counts no references."""

inlined: Callable[[Any], Any] = _njit(_nrt=False, forceinline=True)
"""A `subkernel` that takes tuples of many arrays, which a call would have to copy."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function of plain arrays once, and keep it on disk."""
    return with_cache(_njit(function, nogil=True))


def fixed_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` whose arguments must always have the types of its first call.

    They are not checked again, since for tuples of arrays that takes longer than a small problem.
    Like a `subkernel` it cannot allocate, which makes passing an array cheaper.
    """
    dispatcher, compiled = with_cache(_njit(function, nogil=True, _nrt=False)), None

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            compiled = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return compiled(*arguments)

    return call


def collective_cache[T](comm: MPI.Comm, key: Hashable | None, build: Callable[[], T]) -> T:
    """The result of the collective `build`, which is cached under `key` unless that is None."""
    # Some ranks may have built it on a smaller communicator.
    if key is not None and comm.allreduce(key in _CACHE, MPI.LAND):
        return _CACHE[key]
    built = build()
    if key is not None:
        _CACHE[key] = built
    return built


def thread_count() -> int:
    """The number of cores that this process may use, or 1 if there are several ranks."""
    if MPI.COMM_WORLD.size > 1:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(asked) if asked.isdigit() else _container_cores()
    return max(1, min(cores or 1, limit, _container_cores()))


def with_serial_blas[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Wrap a function so that BLAS uses one thread while it runs.

    Idle BLAS threads spin on the cores of the other ranks, or of our own threads, which doubles the
    time of a run.
    """

    @wraps(function)
    def limited(*arguments: P.args, **options: P.kwargs) -> R:
        with _blas().limit(limits=1):
            return function(*arguments, **options)

    return limited


def chunks(count: int, size: int = 8192) -> list[slice]:
    """Slices that cover `count` items, each small enough for the cache."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def kernel_array(array: np.ndarray) -> np.ndarray:
    """The array as contiguous, writeable doubles. Any other layout would recompile a kernel."""
    return np.require(array, float, ["C", "W"])


def rows_of(indices: np.ndarray) -> np.ndarray | slice:
    """Increasing `indices`, as a slice if they have no gap, since that copies nothing."""
    if len(indices) and indices[-1] - indices[0] == len(indices) - 1:
        return slice(indices[0], indices[-1] + 1)
    return indices


def take_rows(array: Any, rows: np.ndarray | slice) -> np.ndarray:
    """`array[rows]`, by a call that is several times faster for short rows."""
    is_plain = isinstance(array, np.ndarray) and array.flags.c_contiguous
    are_numbers = isinstance(rows, np.ndarray) and rows.dtype.kind == "i"
    return array.take(rows, axis=0) if is_plain and are_numbers else array[rows]


def for_each_chunk(
    work: Callable[[slice], Any], count: int, size: int = 8192, *, threaded: bool = True
) -> None:
    """Call `work` on each of the `chunks`, in threads if cores are free."""
    is_shared = threaded and count > size // 4 and not current_thread().name.startswith(_WORKER)
    threads = thread_count() if is_shared else 1
    if threads > 1:
        # The same number of chunks for each thread, and whole batches of eight.
        parts = threads * -(-count // (threads * size))
        size = -(-count // (8 * parts)) * 8
    pending = chunks(count, size)[::-1]

    def drain() -> None:
        with np.errstate(**settings):
            while chunk := _next_of(pending):
                work(chunk)

    settings = np.geterr()
    pool = _pool(threads - 1, os.getpid()) if threads > 1 else None
    helpers = [pool.submit(drain) for _ in range(threads - 1)] if pool else []
    try:
        drain()
    finally:
        pending.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def map_rows(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """`function(*arrays)`, by `for_each_chunk`, for a function that treats each row by itself."""
    if len(arrays[0]) < _FEW_ROWS:
        return function(*arrays)
    first = function(*(array[:1] for array in arrays))
    rows = np.empty((len(arrays[0]), *first.shape[1:]), first.dtype)

    def work(chunk: slice) -> None:
        rows[chunk] = function(*(array[chunk] for array in arrays))

    for_each_chunk(work, len(rows))
    return rows


def multiply_by_kind(matrices: np.ndarray, kinds: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """`matrices[kinds[c]] @ vectors[c]` for every c, without a copy of a matrix for each."""
    products = np.empty((len(kinds), matrices.shape[1]))
    columns = np.array(matrices.transpose(0, 2, 1), order="C").transpose(0, 2, 1)

    def work(chunk: slice) -> None:
        out = products[chunk]
        indices = np.arange(out.size, dtype=np.int32).reshape(out.shape)
        scatter_products(columns, kinds[chunk], vectors[chunk], indices, out.ravel())

    for_each_chunk(work, len(kinds), _FEW_ROWS)
    return products


def scatter_products(
    matrices: np.ndarray,
    kinds: np.ndarray,
    vectors: np.ndarray,
    indices: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put the products of `multiply_by_kind` into `out[indices]`."""
    columns = kernel_array(matrices.transpose(0, 2, 1))
    kinds, indices = (np.require(array, np.int32, ["C", "W"]) for array in (kinds, indices))
    _multiply(columns, kinds, np.ascontiguousarray(vectors), indices, out)


@kernel
def _multiply(
    columns: np.ndarray,
    kinds: np.ndarray,
    vectors: np.ndarray,
    indices: np.ndarray,
    out: np.ndarray,
) -> None:
    product = np.zeros(columns.shape[2])
    for c in range(len(kinds)):
        kind = kinds[c]
        for j in range(columns.shape[1]):
            factor = vectors[c, j]
            for i in range(len(product)):
                product[i] += columns[kind, j, i] * factor
        for i in range(len(product)):
            out[indices[c, i]], product[i] = product[i], 0.0


def _next_of(pending: list[slice]) -> slice | None:
    try:
        return pending.pop()
    except IndexError:
        return None


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, since threads do not survive a fork.
    return ThreadPoolExecutor(threads, thread_name_prefix=_WORKER)


@cache
def _container_cores() -> int:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(quota) // int(period)
    except (OSError, ValueError):
        return os.cpu_count() or 1
