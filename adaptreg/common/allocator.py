"""Have glibc reuse large blocks of memory during a large run."""

import ctypes
import os
import platform

# The numbers of mallopt's parameters, from malloc.h.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4
_REUSING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: -1}
# glibc's default, and the thresholds that it reaches by itself once large blocks have been freed.
_USUAL = {_MMAP_MAX: 65_536, _MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**26}
# From this many cells on, the arrays of the next mesh exceed the largest block that glibc reuses.
_MANY_CELLS = 250_000


class HeapReuse:
    """Keeps freed blocks in the heap, from the first large mesh until `end`.

    glibc returns each large block to the system, and the next one is faulted in page by page. That
    costs a third of a run with millions of unknowns, mostly in DOLFINx's temporaries.
    """

    def __init__(self) -> None:
        self._libc: ctypes.CDLL | None = None

    def note_mesh(self, cells: int) -> None:
        """Start if this rank has many `cells`, and release the memory of the previous mesh."""
        if self._libc is None and cells > _MANY_CELLS and _is_untuned_glibc():
            self._libc = ctypes.CDLL(None)
        self._set(_REUSING)

    def end(self) -> None:
        """Go back to glibc's own policy."""
        self._set(_USUAL)
        self._libc = None

    def _set(self, parameters: dict[int, int]) -> None:
        if self._libc is not None:
            for parameter, value in parameters.items():
                self._libc.mallopt(parameter, value)
            self._libc.malloc_trim(0)


def release_freed_blocks(cells: int) -> None:
    """On a rank with very many `cells`, return the free gaps in the heap to the system."""
    if cells > 4 * _MANY_CELLS and _is_untuned_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _is_untuned_glibc() -> bool:
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    return platform.libc_ver()[0] == "glibc" and not is_tuned
