"""Turn a law's UFL formulas into a routine that evaluates them for eight arguments at once.

The routine is `void(double* lanes, double* numbers, bool with_potential)`. `lanes` is a workspace
with the rows below. `numbers` holds the `parameters` and then the formula's own numbers, so laws
that differ only in these share one routine. Building it takes milliseconds and no C compiler.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from llvmlite import binding, ir
from numba.core import cgutils

from adaptreg.common.errors import InputError
from adaptreg.common.simd import VECTOR, WIDTH, broadcast, call_intrinsic
from adaptreg.fem.forms import abstract_mesh
from adaptreg.fem.tape import Op, record

ARGUMENT, COORDINATES, POTENTIAL, SLOPE, CURVATURE, ROWS = 0, 1, 4, 5, 6, 7
"""The rows of a routine's workspace, and their count. The coordinates take three."""
_SYMBOLS = ufl.Constant(abstract_mesh(1), (3,))
argument, *parameters = _SYMBOLS
"""The placeholders of the argument, and of the two numbers that a caller may change."""
# Integers and half-integers up to this size are inlined, so that such powers become products.
_MAX_INLINED = 8
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
# In place of an operation: a row of the workspace, an entry of `numbers`.
_ROW, _ENTRY = -1, -2
type _Node = tuple[int, int, int, int, float]


def generate(formulas: Sequence[Any], dim: int) -> tuple[int, np.ndarray, bool]:
    """The routine of a potential, a slope and a curvature, on a mesh of this dimension.

    Returns:
        Its address, its `numbers`, and whether it reads the coordinates.
    """
    tape = record(ufl.as_vector(formulas), dim) if any(f != 0 for f in formulas) else None
    if tape is None:
        raise InputError("Potential: phi must grow with s, but it is 0.")
    symbols = {node: component[0] for node, _, component in tape.constants}
    orders = set(tape.operations[tape.operations[:, 0] == Op.BESSEL, 1].tolist())
    numbers, nodes = [0.0] * len(parameters), list[_Node]()
    for node, ((op, a, b, c), q) in enumerate(
        zip(tape.operations.tolist(), tape.literals.tolist(), strict=True)
    ):
        if node in symbols:
            op, a = (_ENTRY, symbols[node] - 1) if symbols[node] else (_ROW, ARGUMENT)
        elif op == Op.VARIABLE:
            op, a = _ROW, COORDINATES + a
        elif op == Op.NUMBER and not (node in orders or _is_inlined(q)):
            numbers.append(q)
            op, a, q = _ENTRY, len(numbers) - 1, 0.0
        nodes.append((op, a, b, c, q))
    address = _engine(tuple(nodes), tuple(tape.outputs)).get_function_address("law")
    return address, np.array(numbers), Op.VARIABLE in tape.operations[:, 0]


def _is_inlined(number: float) -> bool:
    return abs(number) <= _MAX_INLINED and (2 * number).is_integer()


@cache
def _engine(nodes: tuple[_Node, ...], outputs: tuple[int, ...]) -> Any:
    """The owner of the machine code, which lives as long as the process."""
    module, pointer = ir.Module(), _DOUBLE.as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [pointer, pointer, ir.IntType(8)])
    function = ir.Function(module, signature, "law")
    emitter = _Emitter(function, nodes)
    builder, (potential, slope, curvature) = emitter.builder, outputs
    emitter.store(SLOPE, slope)
    emitter.store(CURVATURE, curvature)
    with builder.if_then(builder.trunc(function.args[2], ir.IntType(1))):
        emitter.store(POTENTIAL, potential)
    builder.ret_void()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), _host_features(), jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    engine.finalize_object()
    return engine


def _host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


class _Emitter:
    """Writes each operation once. Values that are the same in all lanes stay scalars."""

    def __init__(self, function: Any, nodes: Sequence[_Node]) -> None:
        self.builder, self._nodes = ir.IRBuilder(function.append_basic_block()), nodes
        self._lanes, self._numbers, _ = function.args
        self._values: dict[int, Any] = {}

    def store(self, row: int, node: int) -> None:
        """Put the value of a node into a row of the workspace."""
        needed = {node}
        for later in range(node, -1, -1):
            op, *operands, _ = self._nodes[later]
            if later in needed and op > Op.PARAMETER:
                needed.update(int(operand) for operand in operands if operand >= 0)
        for earlier in sorted(needed - self._values.keys()):
            self._values[earlier] = self._emit(*self._nodes[earlier])
        self.builder.store(broadcast(self.builder, self._values[node]), self._row(row), align=8)

    def _row(self, row: int) -> Any:
        rows = self.builder.bitcast(self._lanes, VECTOR.as_pointer())
        return self.builder.gep(rows, [_INDEX(row)])

    def _emit(self, op: int, a: int, b: int, c: int, q: float) -> Any:
        builder = self.builder
        if op == _ROW:
            return builder.load(self._row(a), align=8)
        if op == _ENTRY:
            return builder.load(builder.gep(self._numbers, [_INDEX(a)]))
        if op == Op.NUMBER:
            return _DOUBLE(q)
        if op == Op.POWER and self._nodes[b][0] == Op.NUMBER:
            return self._power(self._values[a], self._nodes[b][4])
        operands = [self._values[node] for node in (a, b, c) if node >= 0]
        if any(operand.type == VECTOR for operand in operands):
            operands = [broadcast(builder, operand) for operand in operands]
        x, zero = operands[0], _like(operands[0], 0.0)
        match op:
            case Op.ADD:
                return builder.fadd(*operands)
            case Op.MULTIPLY:
                return builder.fmul(*operands)
            case Op.STEP | Op.KINK:
                is_past = builder.fcmp_ordered(">=" if q else ">", x, zero)
                return builder.select(is_past, _like(x, 1.0), zero)
            case Op.SELECT | Op.MAXIMUM:
                return builder.select(builder.fcmp_ordered(">", x, zero), *operands[1:])
            case Op.BESSEL:
                if q > 1 or self._nodes[a][0] != Op.NUMBER or not self._nodes[a][4].is_integer():
                    raise InputError(
                        "Potential: of Bessel's functions, phi may use J and Y of whole order."
                    )
                return self._library("yn" if q else "jn", operands[1], int(self._nodes[a][4]))
            case Op.POWER:
                return call_intrinsic(builder, "pow", *operands)
        names = {Op.LN: "log", Op.SIN: "cos" if q else "sin"}
        return self._library(names.get(Op(op), Op(op).name.lower()), x)

    def _power(self, base: Any, exponent: float) -> Any:
        builder, (whole, half) = self.builder, divmod(abs(exponent), 1)
        value = call_intrinsic(builder, "sqrt", base) if half else _like(base, 1.0)
        for _ in range(int(whole)):
            value = builder.fmul(value, base)
        return builder.fdiv(_like(base, 1.0), value) if exponent < 0 else value

    def _library(self, name: str, x: Any, *orders: int) -> Any:
        """A function of the C library, lane by lane."""
        builder, first = self.builder, [_INDEX(order) for order in orders]
        signature = ir.FunctionType(_DOUBLE, [*(_INDEX for _ in first), _DOUBLE])
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        if x.type != VECTOR:
            return builder.call(function, [*first, x])
        for lane in map(_INDEX, range(WIDTH)):
            value = builder.call(function, [*first, builder.extract_element(x, lane)])
            x = builder.insert_element(x, value, lane)
        return x


def _like(value: Any, number: float) -> Any:
    return VECTOR([number] * WIDTH) if value.type == VECTOR else _DOUBLE(number)
