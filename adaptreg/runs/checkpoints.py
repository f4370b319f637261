"""A file that holds the run so far, and the check that an earlier run fits this one."""

import os
from collections.abc import Callable
from time import monotonic
from typing import Any

import numpy as np

from adaptreg.domain.parts import Domain
from adaptreg.errors import InputError
from adaptreg.files import as_path
from adaptreg.result import Result
from adaptreg.storage import archive

# Between two writes the run works at least this many times as long as the last one took.
_WORK = 10.0


class Checkpoint:
    """The file at a `path`, for a problem on a `domain`. All methods are collective."""

    def __init__(self, path: Any, domain: Domain) -> None:
        self._path, self._domain, self._comm, self._due = (
            as_path(path),
            domain,
            domain.mesh.comm,
            0.0,
        )

    def read(self) -> Result | None:
        """The run that it holds, if the file is there."""
        if not self._comm.bcast(os.path.exists(self._path)):
            return None
        result = archive.read(self._path, self._comm, onto=self._domain, name="checkpoint").get(
            "result"
        )
        if not isinstance(result, Result) or result.continuation is None:
            raise InputError(
                f"checkpoint: {str(self._path)!r} holds no run of evolve. Choose another path."
            )
        return result

    def write(self, result: Result) -> None:
        """Replace the file."""
        archive.write(self._path, {"result": result}, self._comm)

    def write_if_due(self, result: Callable[[], Result]) -> None:
        """Replace the file, unless that would take too large a share of the time."""
        if self._comm.bcast((began := monotonic()) >= self._due):
            self.write(result())
            self._due = monotonic() + _WORK * (monotonic() - began)


def differences(first: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """The names under which two descriptions of a run differ by more than round-off."""

    def agree(one: Any, other: Any) -> bool:
        if not isinstance(one, list) or not isinstance(other, list) or len(one) != len(other):
            return bool(one == other)
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-13 * np.abs(one).max(initial=0)))

    return [name for name in first | second if not agree(first.get(name), second.get(name))]
