"""What can be stored beside numbers, text, arrays, functions and domains."""

from dataclasses import Field, fields
from typing import Any, get_args

from adaptreg.result import Result


def records() -> dict[str, Any]:
    """The dataclasses that files may hold, by name. A file can make nothing else.

    They are `Result`, the library's dataclasses that the types of its fields name, and so on, with
    their subclasses. Old files must still open, so a class keeps its name and a new field needs a
    default.
    """
    found: dict[str, Any] = {}
    waiting: list[Any] = [Result]
    while waiting:
        kind = waiting.pop()
        waiting += get_args(kind)
        ours = isinstance(kind, type) and kind.__module__.startswith("adaptreg.")
        if ours and hasattr(kind, "__dataclass_fields__") and kind not in found.values():
            if found.setdefault(kind.__name__, kind) is not kind:
                raise TypeError(f"Two classes that are saved have the name {kind.__name__}.")
            waiting += [*kind.__subclasses__(), *(field.type for field in _stored(kind))]
    return found


def stored_fields(kind: Any) -> list[str]:
    """The names of what is saved of a record."""
    return [field.name for field in _stored(kind)]


def _stored(kind: Any) -> list[Field]:
    # Private fields hold what is computed on demand.
    return [field for field in fields(kind) if field.init and not field.name.startswith("_")]
