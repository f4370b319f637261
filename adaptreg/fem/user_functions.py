"""Find out how a user's function is to be called, and diagnose common mistakes in it."""

import inspect
import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import ufl

from adaptreg.common.errors import InputError
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.simplex import scattered_points

_ALL_AT_ONCE = "It gets all points at once, as a (3, n) array"
_MIXES_POINTS = (
    f"does not give each point its own value. {_ALL_AT_ONCE}, so a norm, a sum or a maximum over "
    "the coordinates needs axis=0, as in np.linalg.norm(x, axis=0)."
)
# What NumPy says when an array is taken for one truth value, or for one number.
_REMEDIES = {
    ("truth value",): "uses `if`, `and`, `or`, `min` or `max` on the coordinates or the unknown. "
    f"{_ALL_AT_ONCE}, or as a UFL symbol. Use ufl.conditional or np.where, and ufl.max_value or "
    "np.maximum.",
    ("to Python scalars", "to a Python scalar"): "takes the coordinates or the unknown for a "
    f"number, as math.sin and float do. {_ALL_AT_ONCE}, or as a UFL symbol. Use ufl.sin or np.sin, "
    "and likewise for other functions.",
}


def second_argument(datum: Any, names: tuple[str, ...]) -> str | None:
    """The name of a function's second argument, "" if that is unknown, or None if it has none.

    One with a default is most often a captured value, and counts only under one of these `names`.
    """
    if not callable(datum) or isinstance(datum, ufl.core.expr.Expr):
        return None
    try:
        parameters = list(inspect.signature(datum).parameters.values())
    except (TypeError, ValueError):
        return ""
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return ""
    return next((p.name for p in parameters[1:2] if p.default is p.empty or p.name in names), None)


def call_on_arrays(function: Callable[..., Any], x: np.ndarray, *others: Any) -> np.ndarray:
    """A function's values for points `x` (3, n), with the points last unless it ignores them.

    Raises:
        InputError: For a mistake with a known remedy. The message lacks the function's name.
    """
    try:
        values = np.asarray(function(x, *others))
    except (TypeError, ValueError) as error:
        for texts, remedy in _REMEDIES.items():
            if any(text in str(error) for text in texts):
                raise InputError(remedy) from error
        raise
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError("has complex values. Take their real part, or their modulus.")
    values = (values.real if values.dtype.kind == "c" else values).astype(float, copy=False)
    if values.shape[-1:] != x.shape[1:] and _reads_arrays(function, values, x, *others):
        raise InputError(_MIXES_POINTS)
    return values


def _reads_arrays(function: Callable[..., Any], values: np.ndarray, *arguments: Any) -> bool:
    """Whether a function that has returned one value for all points depends on its arrays."""
    if values.size > 9:
        return False
    try:
        blind = function(*(None if isinstance(a, np.ndarray) else a for a in arguments))
        return not np.array_equal(np.asarray(blind, dtype=float), values, equal_nan=True)
    except Exception:
        return True


def probe(
    function: Callable[..., Any], name: str, arguments: str, cells: Cells, *u: Any
) -> tuple[Any, tuple[int, ...]]:
    """Find out whether a function of x, or of x and the UFL symbol `u`, is for UFL or for NumPy.

    Returns:
        Its UFL expression, its constant value or the function itself, and its shape at a point.

    Raises:
        InputError: If the function works with neither. The message calls it by its `name`, and
            says that it should take these `arguments`.
    """
    symbolic, reason = None, "it returns no UFL expression"
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            symbolic = function(ufl.SpatialCoordinate(cells.mesh), *u)
            if isinstance(symbolic, list | tuple) or (u and np.ndim(symbolic)):
                symbolic = ufl.as_tensor(symbolic)
            symbolic = ufl.as_ufl(symbolic) if u else symbolic
        except Exception as error:
            symbolic, reason = None, f"{type(error).__name__}: {error}"
        # A constant may come from a NumPy idiom such as (x[0] == 0), which UFL takes for False.
        constant = isinstance(symbolic, Real | ufl.classes.ConstantValue)
        if isinstance(symbolic, ufl.core.expr.Expr) and not constant:
            return symbolic, symbolic.ufl_shape
        arrays = _some_points(cells), *np.linspace(0.5, 1, 11 * len(u)).reshape(len(u), 11)
        try:
            values = call_on_arrays(function, *arrays)
            if values.shape[-1:] == (11,) and _mixes_points(function, values, arrays):
                raise InputError(_MIXES_POINTS)
        except Exception as error:
            if constant:
                return symbolic, getattr(symbolic, "ufl_shape", ())
            if isinstance(error, InputError):
                raise InputError(f"{name} {error}") from error.__cause__
            raise InputError(
                f"{name} must be a function of {arguments}. It fails for a UFL coordinate"
                f"{' and unknown' * len(u)} ({reason}) and for a (3, n) array"
                f"{' and n values' * len(u)} ({type(error).__name__}: {error})."
            ) from error
    if values.shape[-1:] == (11,):
        return function, values.shape[:-1]
    return values, values.shape


def _some_points(cells: Cells) -> np.ndarray:
    """(3, 11), distinct points in one cell, the same on all ranks. Collective."""
    first, hats = np.arange(min(cells.count, 1)), scattered_points(cells.dim, 11)
    return np.vstack(cells.comm.allgather(cells.mapping.positions(first, hats)))[0].T.copy()


def _mixes_points(function: Callable[..., Any], values: np.ndarray, arrays: tuple) -> bool:
    """Whether the values at some points depend on the other points. Noise does not count."""

    def agree(x: np.ndarray) -> bool:
        count = x.shape[1]
        try:
            again = call_on_arrays(function, x, *(u[:count].copy() for u in arrays[1:]))
        except Exception:
            return True
        floor = 1e-9 * np.abs(np.nan_to_num(values)).max()
        return np.allclose(again[..., :5], values[..., :5], 1e-6, floor, equal_nan=True)

    # A NaN spreads even where the values underflow.
    x, poisoned = arrays[0], np.where(np.arange(11) < 10, arrays[0], np.nan)
    return not (agree(x[:, :5].copy()) and agree(poisoned)) and agree(x.copy())
