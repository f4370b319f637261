"""The library's exceptions, and checks of plain arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """An argument is invalid. The message names the argument, the cause and the remedy.

    It is a subclass of `ValueError`.
    """


def check_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> float:
    """Return `value` as a float, if it is a finite number within the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    for holds, words, limit in (
        (number > above, "greater than", above),
        (number >= at_least, "at least", at_least),
        (number < below, "less than", below),
        (number <= at_most, "at most", at_most),
    ):
        if not holds:
            wanted = f"{words} {limit:g}".replace("greater than 0", "positive")
            raise InputError(f"{name} must be {wanted}, not {number:g}.")
    return number


def check_count(name: str, value: Any) -> int:
    """Return `value` as an int, if it is a whole number of at least 1."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    """Refuse a `value` that is not among the `choices`."""
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
