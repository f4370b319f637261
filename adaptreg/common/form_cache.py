"""Share FFCx's cache among jobs, and repair what a killed or failed compilation has left there.

FFCx takes a form's source file as its lock, gives up on another job's after 10 s, and cannot tell
whether that job is alive. So each of our compilations also holds a shared lock of the operating
system, which ends with its process. Whoever gets that lock exclusively knows that none is running.
"""

import fcntl
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx import jit

# A source younger than this, in seconds, may be in use by a job that does not take our lock.
_GRACE = 60
# The same age on a file system without locks, where any job may be compiling it.
_GRACE_WITHOUT_LOCKS = 900
_TIMED_OUT = re.compile(r"timed out.*remove (.*)\.c\)")
_DAMAGED = re.compile(
    r"File exists: '(.*)\.c\.cached'|(/\S*libffcx_\w+)\.\S*so: |Unable to find JIT"
)
_MAX_REPAIRS = 3


def jit_with_retry[T](comm: MPI.Comm, build: Callable[[], T]) -> T:
    """Call `build`, which runs FFCx. Wait for other jobs, and repair the cache. Collective."""
    folder, repairs = Path(jit.get_options()["cache_dir"]), 0
    while True:
        try:
            with _locked(comm, folder, fcntl.LOCK_SH):
                return build()
        except (OSError, ImportError, RuntimeError) as error:
            message = comm.bcast(str(error))
            waiting, damaged = _TIMED_OUT.search(message), _DAMAGED.search(message)
            if not (waiting or (damaged and repairs < _MAX_REPAIRS)):
                raise
        repairs += waiting is None
        with _locked(comm, folder, fcntl.LOCK_EX) as is_locked:
            if comm.rank == 0 and waiting:
                _clear_if_abandoned(Path(waiting[1]), _GRACE if is_locked else _GRACE_WITHOUT_LOCKS)
            elif comm.rank == 0 and damaged:
                named = damaged[1] or damaged[2]
                for module in [Path(named)] if named else _without_library(folder):
                    _clear(module)


@contextmanager
def _locked(comm: MPI.Comm, folder: Path, kind: int) -> Iterator[bool]:
    """Hold the lock on rank 0, which is the one that compiles. Yields whether it is held."""
    with ExitStack() as stack:
        is_locked = False
        with suppress(OSError):
            if comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                fcntl.flock(stack.enter_context((folder / "adaptreg.lock").open("a+")), kind)
                is_locked = True
        yield is_locked


def _clear_if_abandoned(module: Path, grace: float) -> None:
    with suppress(FileNotFoundError):
        is_old = time.time() - module.with_suffix(".c").stat().st_mtime > grace
        if is_old and not module.with_suffix(".c.cached").exists():
            _clear(module)


def _without_library(folder: Path) -> list[Path]:
    def modules(pattern: str) -> set[Path]:
        return {folder / path.name.partition(".")[0] for path in folder.glob(pattern)}

    return list(modules("libffcx_*.c.cached") - modules("libffcx_*.so"))


def _clear(module: Path) -> None:
    # The source goes last, since the next job compiles as soon as it is gone.
    for path in sorted(
        module.parent.glob(f"{module.name}.*"), key=lambda path: path.suffix == ".c"
    ):
        path.unlink(missing_ok=True)
