"""Check the paths that users give, and write files atomically."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from stat import S_IMODE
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
    draft = draft_beside(target)
    try:
        with writing(path):
            check_target(target)
            # What is to be private must not be readable while it is written.
            draft.touch(0o600 if target.exists() else 0o666)
            yield draft
            flush(draft)
            publish(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def writing(path: Any) -> Iterator[None]:
    """Turn a failure in the block into an `InputError` about this `path`."""
    try:
        yield
    except (OSError, ValueError) as error:
        raise InputError(f"path: cannot write {str(path)!r} ({error}).") from error


def draft_beside(target: Path) -> Path:
    """A unique, hidden name for a temporary file in the folder of `target`."""
    return target.with_name(f".draft-{uuid4().hex[:8]}{target.suffix}")


def check_target(target: Path) -> None:
    """Refuse a `target` that exists and is no regular file, and create its folder."""
    if target.exists() and not target.is_file():
        raise OSError("it is a folder or a device")
    target.parent.mkdir(parents=True, exist_ok=True)


def flush(draft: Path) -> None:
    """Sync a file to the disk. Some file systems report only then that they are full."""
    with draft.open("rb+") as stream:
        os.fsync(stream.fileno())


def publish(draft: Path, target: Path) -> None:
    """Rename `draft` to `target`, keeping the permissions and the group of an existing file."""
    with suppress(FileNotFoundError):
        old = target.stat()
        with suppress(PermissionError):
            os.chown(draft, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
        # Some file systems have no permissions to set.
        with suppress(PermissionError):
            draft.chmod(S_IMODE(old.st_mode))
    draft.replace(target)
