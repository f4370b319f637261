"""Eight small dense problems side by side, one in each lane of a vector register.

A workspace is an array (entries, WIDTH). `load` gives one entry of all eight problems as a
value with the usual arithmetic. LLVM splits it where registers are narrower. Symmetric
matrices keep their lower triangle, row after row, from `row_start(i)` on.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from adaptreg.common.jit import kernel, subkernel

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
# A pivot this far below its diagonal entry is round-off.
_PIVOT_TOLERANCE = 1e-14


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(typing: Any, workspace: Any, index: Any) -> Any:
    """`workspace[index]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(workspace, types.intp), build


@intrinsic
def store(typing: Any, workspace: Any, index: Any, value: Any) -> Any:
    """`workspace[index] = value`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(workspace, types.intp, _LANES), build


@intrinsic
def cursor(typing: Any, array: Any, offset: Any) -> Any:
    """A pointer into a contiguous array. Indexing it skips the test for negative indices."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), build


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return _LANES(types.float64), build


@intrinsic
def _inverse_root(typing: Any, value: Any, floor: Any) -> Any:
    """1/√value where it is above the floor, else 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
        )
        inverse = builder.fdiv(_VECTOR([1.0] * WIDTH), builder.call(root, arguments[:1]))
        return builder.select(builder.fcmp_ordered(">", *arguments), inverse, _VECTOR(None))

    return _LANES(_LANES, _LANES), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), build

    # Numba compares this signature with the implementation's, which can have no annotations.
    overload(operation)(
        lambda left, right: (
            (lambda left, right: apply(left, right)) if left == right == _LANES else None
        )
    )


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), "f" + _name)
    _define(getattr(operator, "i" + _name), "f" + _name)


@kernel
def workspace(entries: int) -> np.ndarray:
    """Zeros (entries, WIDTH), with each entry on one cache line."""
    raw = np.zeros((entries + 1) * WIDTH)
    skip = (-np.int64(raw.ctypes.data) // 8) % WIDTH
    return raw[skip : skip + entries * WIDTH].reshape(entries, WIDTH)


@subkernel
def row_start(i: int) -> int:
    """Where row i of a symmetric matrix begins."""
    return (i * (i + 1)) >> 1


@subkernel
def entry(i: int, j: int) -> int:
    """Where entry (i, j) of a symmetric matrix is."""
    return row_start(max(i, j)) + min(i, j)


@subkernel
def eliminate(a: np.ndarray, pivots: int, columns: int, rows: int) -> None:
    """Cholesky-factor the first `pivots` columns, and update those up to `columns`.

    The diagonal of the factor is kept inverted. Rows past the pivots come out forward
    substituted, so a load is passed as one more row. An unknown whose pivot is lost to round-off,
    or which a lane does not have, gets the value 0.
    """
    for j in range(columns):
        top, depth = row_start(j), min(j, pivots)
        diagonal = load(a, top + j)
        value = diagonal
        for k in range(depth):
            value -= load(a, top + k) * load(a, top + k)
        scale = splat(1.0)
        if j < pivots:
            value = scale = _inverse_root(value, splat(_PIVOT_TOLERANCE) * diagonal)
        store(a, top + j, value)
        # Four rows at a time share the loads of row j and keep the multipliers busy.
        i = j + 1
        while i + 3 < rows:
            r0, r1, r2, r3 = row_start(i), row_start(i + 1), row_start(i + 2), row_start(i + 3)
            v0, v1, v2, v3 = load(a, r0 + j), load(a, r1 + j), load(a, r2 + j), load(a, r3 + j)
            for k in range(depth):
                factor = load(a, top + k)
                v0 -= load(a, r0 + k) * factor
                v1 -= load(a, r1 + k) * factor
                v2 -= load(a, r2 + k) * factor
                v3 -= load(a, r3 + k) * factor
            store(a, r0 + j, v0 * scale)
            store(a, r1 + j, v1 * scale)
            store(a, r2 + j, v2 * scale)
            store(a, r3 + j, v3 * scale)
            i += 4
        for last in range(i, rows):
            r0 = row_start(last)
            v0 = load(a, r0 + j)
            for k in range(depth):
                v0 -= load(a, r0 + k) * load(a, top + k)
            store(a, r0 + j, v0 * scale)


@subkernel
def substitute_back(a: np.ndarray, pivots: int, start: int) -> None:
    """Solve with the transposed factor for the vector that `a` holds from `start` on."""
    for j in range(pivots - 1, -1, -1):
        top = row_start(j)
        value = load(a, start + j) * load(a, top + j)
        store(a, start + j, value)
        for k in range(j):
            store(a, start + k, load(a, start + k) - load(a, top + k) * value)
