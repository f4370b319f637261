"""Keep numba's machine code outside the package, under a digest of the source that it came from.

Numba itself notices a change to a kernel's own file only, and pip leaves its files behind.
"""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, _CacheLocator

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from adaptreg([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def with_cache(dispatcher: Any) -> Any:
    """Let a compiled function of the package use the cache, if its source can be read."""
    with suppress(OSError):
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


def cache_folder() -> Path:
    """The folder of all kernels, which may be deleted at any time."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "adaptreg")


@cache
def source_digest(file: Path) -> str:
    """A hash of a module and of all modules of the package that it imports, directly or not."""
    found, pending = {file}, [file]
    while pending:
        new = _read(pending.pop())[1] - found
        found |= new
        pending += new
    return sha256(b"".join(sorted(_read(module)[0] for module in found))).hexdigest()[:20]


@cache
def _read(file: Path) -> tuple[bytes, frozenset[Path]]:
    """A module's own digest, and the modules that it imports."""
    source, imported = file.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        base = _PACKAGE.joinpath(*module.decode().split("."))
        if base.is_dir():
            imported += [base / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
            imported.append(base / "__init__.py")
        else:
            imported.append(base.with_suffix(".py"))
    return sha256(source).digest(), frozenset(filter(Path.is_file, imported))


class _Locator(_CacheLocator):
    def __init__(self, function: Callable[..., Any], file: str) -> None:
        self._py_file, self._line = file, function.__code__.co_firstlineno
        self._digest = source_digest(Path(file))

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(cache_folder() / f"{Path(self._py_file).stem}-{self._digest}")

    def get_source_stamp(self) -> str:
        return self._digest

    def get_disambiguator(self) -> str:
        return str(self._line)


class _Implementation(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(FunctionCache):
    """A damaged entry is compiled again, and a full or read-only disk only costs time."""

    _impl_class = _Implementation

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)
