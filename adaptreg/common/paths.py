"""Paths that users give: checked, and written whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any
from uuid import uuid4

from adaptreg.common.errors import InputError


def as_path(path: Any) -> Path:
    """The `path` of a file, with the home folder for a leading ~."""
    if not isinstance(path, str | PathLike) or not Path(path).name or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r:.80}.")
    return Path(os.path.expanduser(path))


def existing_file(path: Any) -> Path:
    """The `path` of a file that is there."""
    if not os.path.isfile(found := as_path(path)):
        raise InputError(f"path: there is no file {str(path)!r}.")
    return found


@contextmanager
def atomic_write(path: Any) -> Iterator[Path]:
    """A temporary file, which replaces `path` once it is complete and on the disk."""
    target = Path(os.path.realpath(as_path(path)))
    draft = target.with_name(f".draft-{uuid4().hex[:8]}{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is a folder or a device")
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        draft.replace(target)
    except (OSError, ValueError) as error:
        raise InputError(f"path: cannot write {str(path)!r} ({error}).") from error
    finally:
        with suppress(OSError):
            draft.unlink()
