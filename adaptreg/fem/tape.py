"""A UFL expression as a list of scalar operations, which can be evaluated anywhere or enclosed."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from itertools import product
from math import inf, pi
from operator import is_
from typing import Any

import numpy as np
import ufl
from scipy import special
from ufl import classes
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.map_dag import map_expr_dag


class Op(IntEnum):
    """The operations. Each has up to three operands a, b and c, and a number q."""

    NUMBER = 0  # q
    VARIABLE = 1  # the variable a: the coordinates 0 to 2, or the reference coordinates 3 to 5
    PARAMETER = 2  # the parameter a of the cell or side
    ADD = 3
    MULTIPLY = 4
    STEP = 5  # 1 for a > 0, 0 for a < 0, and q for a = 0
    KINK = 6  # the same, where the result is continuous
    SELECT = 7  # b where the flag a is 1, and c where it is 0
    MAXIMUM = 8  # the same, where that is the larger of b and c, and at least q
    POWER = 9  # a to the power b, which is constant on each cell
    EXP = 10
    LN = 11
    SIN = 12  # sin(a + q)
    ATAN = 13
    ERF = 14
    TANH = 15
    BESSEL = 16  # of the order a at b. It has no enclosure.


# A gradient or a normal on a curved cell is interpolated with this many extra degrees.
_CURVED_DEGREES = 3
_BESSEL = {"BesselJ": special.jv, "BesselY": special.yv}
_BESSEL |= {"BesselI": special.iv, "BesselK": special.kv}
_FORMULAS: dict[int, Callable[..., Any]] = {
    Op.ADD: lambda q, a, b: a + b,
    Op.MULTIPLY: lambda q, a, b: a * b,
    Op.STEP: lambda q, a: np.heaviside(a, q),
    Op.KINK: lambda q, a: np.heaviside(a, q),
    Op.SELECT: lambda q, a, b, c: np.where(a, b, c),
    Op.MAXIMUM: lambda q, a, b, c: np.maximum(b, c),
    Op.POWER: lambda q, a, b: a**b,
    Op.EXP: lambda q, a: np.exp(a),
    Op.LN: lambda q, a: np.log(a),
    Op.SIN: lambda q, a: np.cos(a) if q else np.sin(a),
    Op.ATAN: lambda q, a: np.arctan(a),
    Op.ERF: lambda q, a: special.erf(a),
    Op.TANH: lambda q, a: np.tanh(a),
    Op.BESSEL: lambda q, a, b: list(_BESSEL.values())[int(q)](a, b),
}


@dataclass(frozen=True)
class Tape:
    """Operations in an order in which each follows its operands.

    Attributes:
        operations: (nodes, 4), an `Op` and its operands, or −1 for those that it lacks.
        literals: (nodes,), the q of each.
        outputs: The node of each component of the expression.
        constants: Triples of a node, a UFL `Constant`, and the component that the node holds.
        polynomials: The terminals that are polynomials on each cell, with their degrees. Their
            coefficients are the parameters, by terminal, then by component, then by `monomials`.
            On a curved mesh, x stands among them for its distance from the straight cell.
    """

    operations: np.ndarray
    literals: np.ndarray
    outputs: list[int]
    constants: list[tuple[int, Any, tuple[int, ...]]]
    polynomials: list[tuple[Any, int]]

    @cached_property
    def can_be_enclosed(self) -> bool:
        """Whether interval arithmetic covers all operations."""
        return Op.BESSEL not in self.operations[:, 0]

    @property
    def reads_functions(self) -> bool:
        """Whether it has `polynomials` other than x."""
        return not all(isinstance(p, classes.SpatialCoordinate) for p, _ in self.polynomials)

    @property
    def divides(self) -> bool:
        """Whether it has a power whose exponent may not be positive, and so may have a pole."""
        exponents = self.operations[self.operations[:, 0] == Op.POWER, 2]
        is_positive = (self.operations[exponents, 0] == Op.NUMBER) & (self.numbers()[exponents] > 0)
        return not is_positive.all()

    @cached_property
    def shape_constants(self) -> list[int] | None:
        """The constants that decide where a node is rough, or None if a function also does.

        They are the constants in the argument of a comparison or an elementary function that varies
        in space.
        """
        varies, sources, found = list[bool](), list[set[int]](), set[int]()
        constants = {node for node, _, _ in self.constants}
        for node, (op, *operands) in enumerate(self.operations.tolist()):
            inner = [i for i in operands if i >= 0 and op > Op.PARAMETER]
            varies.append(op == Op.VARIABLE or any(varies[i] for i in inner))
            direct = {-1} if op == Op.PARAMETER and self.reads_functions else {node} & constants
            sources.append(direct.union(*(sources[i] for i in inner)))
            if varies[node] and op > Op.MULTIPLY and op not in (Op.SELECT, Op.MAXIMUM):
                found |= sources[node]
        return None if -1 in found else sorted(found)

    def numbers(self) -> np.ndarray:
        """The `literals`, with the current values of the constants."""
        numbers = self.literals.copy()
        for node, constant, component in self.constants:
            numbers[node] = constant.value[component]
        return numbers

    def evaluate(self, variables: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The outputs (outputs, m) for `variables` (6, m) and `parameters` (parameters, m)."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for (op, *operands), q in zip(self.operations.tolist(), self.numbers(), strict=True):
                if op == Op.NUMBER:
                    values.append(q)
                elif op <= Op.PARAMETER:
                    values.append((variables if op == Op.VARIABLE else parameters)[operands[0]])
                else:
                    values.append(_FORMULAS[op](q, *(values[i] for i in operands if i >= 0)))
        return np.array([np.broadcast_to(values[i], variables.shape[1]) for i in self.outputs])


def monomials(dim: int, degree: int) -> np.ndarray:
    """The exponents (monomials, 3) of the polynomials of a degree in the reference coordinates."""
    ranges = [range(degree * (axis < dim) + 1) for axis in range(3)]
    return np.array([powers for powers in product(*ranges) if sum(powers) <= degree])


def record(expression: Any, dim: int, geometry_degree: int = 1) -> Tape:
    """The tape of an expression on a mesh of this dimension and order."""
    expression = map_expr_dag(_without_squared_roots, apply_algebra_lowering(expression))
    recorder, expression = _Recorder(dim, geometry_degree), apply_derivatives(expression)
    outputs = [recorder.node(expression, c, {}) for c in np.ndindex(expression.ufl_shape)]
    rows = np.array(recorder.rows)
    polynomials = [(terminal, degree) for terminal, (degree, _) in recorder.polynomials.items()]
    return Tape(rows[:, :4].astype(int), rows[:, 4], outputs, recorder.constants, polynomials)


def is_polynomial_if_curved(expression: Any) -> bool:
    """Whether its terminals and their derivatives stay polynomials on a curved cell."""
    functions, geometry = (
        extract_type(expression, kind) for kind in (classes.Coefficient, classes.GeometricQuantity)
    )
    return (
        all(isinstance(quantity, classes.SpatialCoordinate) for quantity in geometry)
        and all(function.ufl_element().pullback.is_identity for function in functions)
        and not (functions and extract_type(expression, classes.CompoundDerivative))
    )


def _without_squared_roots(node: Any, *operands: Any) -> Any:
    """Replace (√a)² by a, which is smooth where the root is not."""
    if isinstance(node, classes.Power | classes.Product) and isinstance(operands[0], classes.Sqrt):
        other = 2 if isinstance(node, classes.Power) else operands[0]
        if ufl.as_ufl(other) == operands[1]:
            return operands[0].ufl_operands[0]
    return node if all(map(is_, operands, node.ufl_operands)) else type(node)(*operands)


class _Recorder:
    """Expands indices, and writes each distinct scalar operation once."""

    def __init__(self, dim: int, geometry_degree: int) -> None:
        self.rows: list[tuple[float, ...]] = []
        self.constants: list[tuple[int, Any, tuple[int, ...]]] = []
        self.polynomials: dict[Any, tuple[int, int]] = {}
        self._dim, self._parameters, self._is_curved = dim, 0, geometry_degree > 1
        self._known: dict[Any, int] = {}
        self._varying: set[int] = set()

    def node(self, expression: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        """The node of one component, for these values of the free indices."""
        free = tuple(indices[index] for index in expression.ufl_free_indices)
        key = id(expression) if expression.ufl_operands else expression, component, free
        if key not in self._known:
            self._known[key] = self._expand(expression, component, indices)
        return self._known[key]

    def _expand(self, e: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        operands = e.ufl_operands
        match e:
            case classes.Indexed():
                at = (indices[i.count()] if isinstance(i, ufl.Index) else i for i in operands[1])
                return self.node(operands[0], tuple(map(int, at)), indices)
            case classes.ComponentTensor():
                bound = {index.count(): i for index, i in zip(operands[1], component, strict=True)}
                return self.node(operands[0], (), indices | bound)
            case classes.IndexSum():
                choices = (indices | {e.index().count(): i} for i in range(e.dimension()))
                return self._sum(*(self.node(operands[0], component, each) for each in choices))
            case classes.ListTensor():
                return self.node(operands[component[0]], component[1:], indices)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.node(operands[0], component, indices)
            case classes.Zero() | classes.Imag():
                return self._number(0.0)
            case classes.ConstantValue():
                return self._number(float(e.evaluate(None, {}, component, None)))
            case classes.Constant():
                self.constants.append((len(self.rows), e, component))
                self.rows.append((Op.NUMBER, -1, -1, -1, 0.0))
                return len(self.rows) - 1
            case classes.SpatialCoordinate() if self._is_curved:
                return self._sum(
                    self._add(Op.VARIABLE, component[0]), self._polynomial(e, component)
                )
            case classes.SpatialCoordinate():
                return self._add(Op.VARIABLE, component[0])
            case classes.Terminal() | classes.Grad():
                return self._polynomial(e, component)
        nodes = [self.node(o, component[: len(o.ufl_shape)], indices) for o in operands]
        return self._operator(type(e).__name__, *nodes)

    def _operator(self, name: str, a: int, b: int = -1, c: int = -1) -> int:
        add, number, times, power = self._add, self._number, self._product, self._power
        match name:
            case "Sum":
                return self._sum(a, b)
            case "Product":
                return times(a, b)
            case "Division":
                return times(a, power(b, -1))
            case "Power" if b in self._varying:
                return add(Op.EXP, times(b, add(Op.LN, a)))
            case "Power":
                return add(Op.POWER, a, b)
            case "Sqrt":
                return power(a, 0.5)
            case "Exp" | "Ln" | "Sin" | "Atan" | "Erf" | "Tanh":
                return add(Op[name.upper()], a)
            case "Cos":
                return add(Op.SIN, a, q=pi / 2)
            case "Tan":
                return times(add(Op.SIN, a), power(self._operator("Cos", a), -1))
            case "Cosh":
                return times(number(0.5), self._sum(add(Op.EXP, a), add(Op.EXP, self._minus(a))))
            case "Sinh":
                # A difference of exponentials would lose the digits of a small argument.
                return times(add(Op.TANH, a), self._operator("Cosh", a))
            case "Asin":
                cosine = power(self._sum(number(1), self._minus(power(a, 2))), 0.5)
                ratio = times(a, power(self._sum(number(1), cosine), -1))
                return times(number(2), add(Op.ATAN, ratio))
            case "Acos":
                return self._sum(number(pi / 2), self._minus(self._operator("Asin", a)))
            case "Atan2":
                return self._angle(a, b)
            case "Abs":
                return add(Op.MAXIMUM, add(Op.KINK, a), a, self._minus(a), q=0.0)
            case "MaxValue":
                return add(Op.MAXIMUM, self._exceeds(a, b, 0.0, Op.KINK), a, b, q=-inf)
            case "MinValue":
                return self._minus(self._operator("MaxValue", self._minus(a), self._minus(b)))
            case "Conditional":
                return add(Op.SELECT, a, b, c)
            case "GT" | "GE":
                return self._exceeds(a, b, float(name == "GE"))
            case "LT" | "LE":
                return self._exceeds(b, a, float(name == "LE"))
            case "EQ":
                return add(Op.SELECT, self._exceeds(a, b, 0.0), number(0), self._exceeds(a, b, 1.0))
            case "NE":
                return self._not(self._operator("EQ", a, b))
            case "AndCondition":
                return add(Op.SELECT, a, b, number(0))
            case "OrCondition":
                return add(Op.SELECT, a, number(1), b)
            case "NotCondition":
                return self._not(a)
            case _ if name in _BESSEL:
                return add(Op.BESSEL, a, b, q=list(_BESSEL).index(name))
        raise NotImplementedError(name)

    def _polynomial(self, terminal: Any, component: tuple[int, ...]) -> int:
        if terminal not in self.polynomials:
            degree = int(ufl.algorithms.estimate_total_polynomial_degree(terminal))
            degree += _CURVED_DEGREES * (self._is_curved and not is_polynomial_if_curved(terminal))
            self.polynomials[terminal] = degree, self._parameters
            self._parameters += len(monomials(self._dim, degree)) * int(np.prod(terminal.ufl_shape))
        degree, first = self.polynomials[terminal]
        exponents = monomials(self._dim, degree).tolist()
        first += len(exponents) * list(np.ndindex(terminal.ufl_shape)).index(component)

        # Horner's scheme has no powers, which are slow and from the sixth on count as rough.
        def nested(outer: list[int]) -> int:
            if (axis := len(outer)) == self._dim:
                return self._add(Op.PARAMETER, first + exponents.index([*outer, 0, 0][:3]))
            value = nested([*outer, degree - sum(outer)])
            for power in reversed(range(degree - sum(outer))):
                value = self._product(value, self._add(Op.VARIABLE, 3 + axis))
                value = self._sum(value, nested([*outer, power]))
            return value

        return nested([])

    def _angle(self, y: int, x: int) -> int:
        """atan2 by quadrants around the axes, so that no quotient has a pole but at the origin."""
        add, number, minus = self._add, self._number, self._minus
        flat = add(Op.ATAN, self._product(y, self._power(x, -1)))
        steep = minus(add(Op.ATAN, self._product(x, self._power(y, -1))))
        turn = add(Op.SELECT, self._exceeds(y, number(0), 1.0), number(pi), number(-pi))
        right, up = self._exceeds(x, y, 0.0, Op.KINK), self._exceeds(x, minus(y), 0.0, Op.KINK)
        below = add(Op.SELECT, up, flat, self._sum(steep, number(-pi / 2)))
        above = add(Op.SELECT, up, self._sum(steep, number(pi / 2)), self._sum(flat, turn))
        return add(Op.SELECT, right, below, above)

    def _exceeds(self, a: int, b: int, if_equal: float, op: Op = Op.STEP) -> int:
        # In one order, so that all comparisons of two nodes share their difference.
        if a > b:
            return self._not(self._exceeds(b, a, 1 - if_equal, op))
        return self._add(op, self._sum(a, self._minus(b)), q=if_equal)

    def _not(self, flag: int) -> int:
        return self._add(Op.SELECT, flag, self._number(0), self._number(1))

    def _minus(self, a: int) -> int:
        return self._product(self._number(-1), a)

    def _sum(self, a: int, *others: int) -> int:
        for b in others:
            a = self._add(Op.ADD, min(a, b), max(a, b))
        return a

    def _product(self, a: int, b: int) -> int:
        # A square has a sign, which the product of two intervals does not know.
        return self._power(a, 2) if a == b else self._add(Op.MULTIPLY, min(a, b), max(a, b))

    def _power(self, a: int, exponent: float) -> int:
        return a if exponent == 1 else self._add(Op.POWER, a, self._number(exponent))

    def _number(self, value: float) -> int:
        return self._add(Op.NUMBER, q=float(value))

    def _add(self, op: Op, a: int = -1, b: int = -1, c: int = -1, *, q: float = 0.0) -> int:
        if (row := (op, a, b, c, q)) not in self._known:
            if op == Op.VARIABLE or self._varying & {a, b, c}:
                self._varying.add(len(self.rows))
            self._known[row] = len(self.rows)
            self.rows.append(row)
        return self._known[row]
