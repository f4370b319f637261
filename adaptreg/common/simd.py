"""Eight numbers side by side, one in each lane of a vector register, as a type for kernels.

A workspace is an array (entries, WIDTH), and `load` gives one entry of all eight problems. Such a
value has the usual arithmetic, also with plain numbers. Its comparisons give masks, which `&`, `|`
and `~` combine. LLVM splits the vectors where registers are narrower.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from adaptreg.common.jit import kernel, subkernel

WIDTH = 8
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
"""The LLVM type of the lanes."""
type Lanes = Any
"""Eight numbers, or eight flags."""


class _Lanes(types.Type):
    pass


class _Mask(types.Type):
    pass


_LANES, _MASK = _Lanes("lanes"), _Mask("mask")


@register_model(_Lanes)
@register_model(_Mask)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        flags = ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, numba_type, VECTOR if numba_type == _LANES else flags)


def broadcast(builder: Any, value: Any) -> Any:
    """Emit LLVM instructions that put a number in every lane. A vector stays as it is."""
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def call_intrinsic(builder: Any, name: str, *operands: Any) -> Any:
    """A call of one of LLVM's mathematical functions, on numbers or on lanes."""
    kind = operands[0].type
    name = f"llvm.{name}.{f'v{WIDTH}' * (kind == VECTOR)}f64"
    signature = ir.FunctionType(kind, [kind] * len(operands))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's code generator for `emit(builder, *operands)`, whose numbers become lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = (
            broadcast(builder, context.cast(builder, value, kind, types.float64))
            if isinstance(kind, types.Number)
            else value
            for value, kind in zip(arguments, signature.args, strict=True)
        )
        return emit(builder, *operands)

    return build


def _define(name: str, kind: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Give lanes or masks a binary operator, with its form in place if it has one."""
    for operation in filter(None, (getattr(operator, n, None) for n in (name, "i" + name))):
        type_callable(operation)(lambda _: lambda a, b: result if kind in (a, b) else None)
        for operands in ((kind, kind), (kind, types.Number), (types.Number, kind)):
            lower_builtin(operation, *operands)(_lowering(emit))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(_name, _LANES, _LANES, _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(_name, _LANES, _MASK, _comparison(_symbol))
_define("pow", _LANES, _LANES, lambda builder, a, b: call_intrinsic(builder, "pow", a, b))
_define("and_", _MASK, _MASK, ir.IRBuilder.and_)
_define("or_", _MASK, _MASK, ir.IRBuilder.or_)
type_callable(operator.invert)(lambda _: lambda a: _MASK if a == _MASK else None)
lower_builtin(operator.invert, _MASK)(_lowering(ir.IRBuilder.not_))


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """One number in every lane."""
    return _LANES(types.float64), _lowering(lambda _, lanes: lanes)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root in each lane."""
    return _LANES(_LANES), _lowering(lambda builder, a: call_intrinsic(builder, "sqrt", a))


@intrinsic
def absolute(typing: Any, value: Any) -> Any:
    """The absolute value in each lane."""
    return _LANES(_LANES), _lowering(lambda builder, a: call_intrinsic(builder, "fabs", a))


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """As in NumPy. What is not chosen may be NaN."""
    return _LANES(_MASK, chosen, other), _lowering(ir.IRBuilder.select)


@intrinsic
def at_least(typing: Any, value: Any, floor: Any) -> Any:
    """The maximum in each lane. It is NaN where `value` is NaN."""
    emit = _lowering(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
    return _LANES(value, floor), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Whether the mask is true in some lane."""
    bits = ir.IntType(WIDTH)
    emit = _lowering(lambda b, flags: b.icmp_unsigned("!=", b.bitcast(flags, bits), bits(0)))
    return types.boolean(_MASK), emit


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [arguments[1]])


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
def column(typing: Any, array: Any, first: Any, index: Any) -> Any:
    """The flat entry `index` of eight rows from `first` on. The last row fills missing lanes."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, (_, start, index) = _rows(context, builder, signature, arguments), arguments
        lanes = VECTOR(None)
        for lane, row in enumerate(rows(start)):
            value = builder.load(builder.gep(row, [index]))
            lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
        return lanes

    return _LANES(array, types.intp, types.intp), build


@intrinsic
def set_column(typing: Any, array: Any, first: Any, index: Any, value: Any) -> Any:
    """The inverse of `column`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, (_, start, index, lanes) = _rows(context, builder, signature, arguments), arguments
        # Backwards, so that the last row ends with its own lane.
        for lane, row in reversed(list(enumerate(rows(start)))):
            value = builder.extract_element(lanes, ir.IntType(32)(lane))
            builder.store(value, builder.gep(row, [index]))
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _LANES), build


def _rows(context: Any, builder: Any, signature: Any, arguments: Any) -> Callable[[Any], list[Any]]:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    count, stride = (builder.extract_value(sizes, 0) for sizes in (array.shape, array.strides))

    def pointers(first: Any) -> list[Any]:
        last = builder.sub(count, count.type(1))
        rows = [builder.add(first, first.type(lane)) for lane in range(WIDTH)]
        rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
        return [cgutils.pointer_add(builder, array.data, builder.mul(r, stride)) for r in rows]

    return pointers


@kernel
def workspace(entries: int) -> np.ndarray:
    """Zeros (entries, WIDTH), with each entry on one cache line."""
    raw = np.zeros((entries + 1) * WIDTH)
    skip = (-np.int64(raw.ctypes.data) // 8) % WIDTH
    return raw[skip : skip + entries * WIDTH].reshape(entries, WIDTH)


@subkernel
def gather(array: np.ndarray, first: int, count: int, out: np.ndarray) -> None:
    """Fill a workspace with the first `count` columns of eight rows of an array."""
    for index in range(count):
        store(out, index, column(array, first, index))


@subkernel
def clear(out: np.ndarray) -> None:
    """Fill a workspace with zeros."""
    for index in range(len(out)):
        store(out, index, splat(0.0))


@subkernel
def scatter(values: np.ndarray, array: np.ndarray, first: int) -> None:
    """Copy a workspace into eight rows of an array."""
    for index in range(len(values)):
        set_column(array, first, index, load(values, index))


@subkernel
def add(out: np.ndarray, index: int, value: Lanes) -> None:
    """`out[index] += value`."""
    store(out, index, load(out, index) + value)
