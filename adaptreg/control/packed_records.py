"""Records that are kept as rows of numbers, so that a long run makes no object for each step."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np


class PackedRecords[T](Sequence[T]):
    """A list of records with `width` numbers each. `unpack` turns rows (n, width) into records."""

    def __init__(self, width: int, unpack: Callable[[np.ndarray], list[T]]) -> None:
        self._width, self._unpack, self._numbers = width, unpack, array("d")

    def append(self, numbers: Iterable[float]) -> None:
        """Add a record by its numbers."""
        self._numbers.fromlist(list(numbers))

    def copy(self) -> "PackedRecords[T]":
        """The records so far."""
        other = PackedRecords(self._width, self._unpack)
        other._numbers = self._numbers[:]
        return other

    def __len__(self) -> int:
        return len(self._numbers) // self._width

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        # A view would keep the array from growing.
        rows = np.frombuffer(self._numbers).reshape(-1, self._width)[index].copy()
        return self._unpack(rows) if isinstance(index, slice) else self._unpack(rows[None])[0]

    def __iter__(self) -> Iterator[T]:
        return iter(self[:])


def unpacking[C: type](name: str) -> Callable[[C], C]:
    """Let a dataclass hold `PackedRecords` in a field, and show them as a tuple once it is read."""

    def read(instance: Any) -> Any:
        if isinstance(vars(instance)[name], PackedRecords):
            vars(instance)[name] = tuple(vars(instance)[name])
        return vars(instance)[name]

    def decorate(kind: C) -> C:
        setattr(kind, name, property(read, lambda self, value: vars(self).update({name: value})))
        return kind

    return decorate
