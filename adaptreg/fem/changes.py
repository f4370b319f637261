"""Notice when a callback changes a datum."""

from collections.abc import Callable

import numpy as np
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from adaptreg.common.mpi import collective_errors, global_any
from adaptreg.fem.data import DataEntry
from adaptreg.fem.scanning import grid_points

# A NumPy function is sampled at this fraction of the points of its scan.
_SCAN_FRACTION = 1 / 32


def with_change_detection[R](
    callback: Callable[[R], object] | None,
    entries: list[DataEntry],
    on_change: Callable[[DataEntry], None],
) -> Callable[[R], object] | None:
    """Wrap `callback`, so that `on_change` is called for each entry that it changes. Collective."""
    if not entries or not global_any(comm := entries[0].field.cells.comm, callable(callback)):
        return callback
    readers = [(entry, read) for entry in entries if (read := _reader(entry))]
    if callback is not None and not callable(callback):
        return callback

    def watched(row: R) -> None:
        with collective_errors(comm):
            before = [read() for _, read in readers]
        try:
            if callback is not None:
                callback(row)
        finally:
            # A callback that interrupts the run on one rank must not leave the others here.
            with collective_errors(comm):
                after = [read() for _, read in readers]
            for (entry, _), old, new in zip(readers, before, after, strict=True):
                if global_any(comm, not np.array_equal(old, new, equal_nan=True)):
                    on_change(entry)

    return watched


def _reader(entry: DataEntry) -> Callable[[], np.ndarray] | None:
    """A function whose result changes with the datum, or None if the datum cannot change."""
    field = entry.field
    if field.is_ufl:
        arrays = [constant.value.ravel() for constant in extract_constants(field.value)]
        arrays += [function.x.array for function in extract_coefficients(field.value)]
        return (lambda: np.concatenate(arrays)) if arrays else None
    if not callable(field.value):
        return None
    x = np.ascontiguousarray(grid_points(entry, _SCAN_FRACTION))
    return lambda: field.call(x, *[np.ones(x.shape[1:])] * (field.unknown is not None))
