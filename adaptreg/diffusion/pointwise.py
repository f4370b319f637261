"""A law's potential as compiled functions of one point, which the array kernels can call."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import jit
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adaptreg.compiled import JIT_OPTIONS, kernel, step
from adaptreg.domain.templates import abstract_mesh
from adaptreg.laws._law import Law

# The compiled functions read one array: the argument, the point, then the law's parameters.
_FIRST_PARAMETER = 4
_TINY = 1e-100


class Compiled(NamedTuple):
    """The addresses of s ↦ (φ, φ′, φ″) and of r ↦ ((φ′)⁻¹, φ there), or 0 for the second."""

    potential: int
    inverse: int
    inputs: np.ndarray


@dataclass(frozen=True)
class Pointwise:
    """A law without regularization, point by point."""

    compiled: Compiled
    varies: bool

    def evaluate(self, s: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(φ, φ′, φ″) as (3, points, s), at `places` (points, 3)."""
        values = np.empty((len(places), len(s), 3))
        _tabulate(self.compiled, s, np.ascontiguousarray(places), values)
        return np.moveaxis(values, 2, 0)


def compile_law(comm: MPI.Comm, law: Law, dim: int) -> Pointwise:
    """Collective."""
    numbers = law._parameters()
    inputs = ufl.Constant(abstract_mesh(1), (_FIRST_PARAMETER + len(numbers),))
    x = ufl.as_vector([inputs[1 + i] for i in range(dim)])
    parameters = [inputs[_FIRST_PARAMETER + i] for i in range(len(numbers))]
    s = ufl.variable(inputs[0])
    phi = law._potential(x, s, None, parameters)
    slope = ufl.diff(phi, s)
    potential = _address(comm, ufl.as_vector([phi, slope, ufl.diff(slope, s)]))
    inverse = law._inverse(inputs[0], parameters)
    if inverse is not None:
        inverse = _address(
            comm, ufl.as_vector([inverse, law._potential(x, inverse, None, parameters)])
        )
    place = ufl.SpatialCoordinate(abstract_mesh(dim))
    varies = bool(
        ufl.algorithms.analysis.extract_type(
            law._potential(place, s, None, parameters), ufl.SpatialCoordinate
        )
    )
    values = np.concatenate([np.zeros(_FIRST_PARAMETER), numbers])
    return Pointwise(Compiled(potential, inverse or 0, values), varies)


@intrinsic
def _call(typing: Any, address: Any, inputs: Any, out: Any) -> Any:
    """Call a UFCx expression of constants alone, which adds its value to `out`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        constants, result = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (1, 2)
        )
        function = ir.FunctionType(ir.VoidType(), [pointer] * 7).as_pointer()
        nothing = pointer(None)
        builder.call(
            builder.inttoptr(arguments[0], function), [result, nothing, constants, *[nothing] * 4]
        )
        return context.get_dummy_value()

    return types.none(types.intp, inputs, out), build


@step
def evaluate(
    address: int, inputs: np.ndarray, out: np.ndarray, s: float
) -> tuple[float, float, float]:
    """Call a compiled function at `s`, with `out` (3,) as scratch."""
    inputs[0], out[0], out[1], out[2] = max(s, _TINY), 0.0, 0.0, 0.0
    _call(address, inputs, out)
    return out[0], out[1], out[2]


@step
def invert(
    address: int, inputs: np.ndarray, out: np.ndarray, r: float, guess: float
) -> tuple[float, float, float]:
    """Solve φ′(z) = r by Newton's method inside a bracket.

    Returns:
        z, φ(z), and how much the conjugate φ*(r) can exceed r z − φ(z).
    """
    low, high, z, last, growth = 0.0, np.inf, max(guess, 1e-30), np.inf, 2.0
    for attempt in range(200):
        value, slope, curvature = evaluate(address, inputs, out, z)
        miss = slope - r
        if miss < 0:
            low = z
        else:
            high = z
        change = abs(miss / curvature) if 0 < curvature < np.inf else np.inf
        if miss == 0 or change <= 1e-11 * z or high - low <= 1e-14 * z:
            return z, value, abs(miss) * min(2 * change, high - low)
        after = z - np.sign(miss) * change
        if not low < after < high or change > 0.5 * last:
            if low == 0 and (growth == 2 or attempt > 20):
                at_zero, threshold, _ = evaluate(address, inputs, out, 0.0)
                if r <= threshold:
                    return 0.0, at_zero, 0.0
            after = (
                z * growth if high == np.inf else z / growth if low == 0 else np.sqrt(low * high)
            )
            growth = min(growth * growth, 1e20)
        if after > 1e100:
            break
        z, last = after, abs(after - z)
    return z, 0.0, np.inf


@kernel
def _tabulate(law: Compiled, s: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    inputs, out = law.inputs.copy(), np.empty(3)
    for p in range(len(places)):
        for i in range(3):
            inputs[1 + i] = places[p, i]
        for k in range(len(s)):
            values[p, k, 0], values[p, k, 1], values[p, k, 2] = evaluate(
                law.potential, inputs, out, s[k]
            )


def _address(comm: MPI.Comm, expression: Any) -> int:
    options = {"scalar_type": np.float64}
    compiled, module, _ = jit.ffcx_jit(comm, (expression, np.zeros((1, 1))), options, JIT_OPTIONS)
    return int(module.ffi.cast("uintptr_t", compiled.tabulate_tensor_float64))
