"""A law's potential as compiled functions of one point, which the array kernels can call."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import jit
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adaptreg.common.jit import collective_cache, jit_with_retry, kernel, subkernel
from adaptreg.fem.forms import abstract_mesh
from adaptreg.laws._law import Law

# The compiled functions read one array: the argument, the point, ε, the floor, the parameters.
_FIRST_NUMBER = 4
TINY = 1e-100
"""Stands for s = 0, where a potential's formula may be undefined."""


class LawPointers(NamedTuple):
    """The addresses of compiled functions, and the array that they read.

    Attributes:
        potential: s ↦ (φ, φ′, φ″).
        inverse: r ↦ (φ′)⁻¹(r) and φ there, or 0 if there is no closed form.
        base: The potential whose flux a relative field is added to.
    """

    potential: int
    inverse: int
    base: int
    inputs: np.ndarray


@dataclass(frozen=True)
class CompiledLaw:
    """A law, point by point. `smoothed` is the address of its regularized potential."""

    pointers: LawPointers
    smoothed: int
    varies: bool

    def evaluate(self, s: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """(φ, φ′, φ″) as (3, points, s), at `coordinates` (points, 3)."""
        values = np.empty((len(coordinates), len(s), 3))
        _tabulate(self.pointers, s, np.ascontiguousarray(coordinates), values)
        return np.moveaxis(values, 2, 0)

    def secants(self, s: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """φ′(s)/s as (n, q), or 0 at s = 0, for one s in each row of `coordinates` (3, n, q)."""
        return _secants(self.pointers, s, np.ascontiguousarray(coordinates))

    def along(self, s: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """(φ, φ′, φ″) as (3, *s.shape), for one s at each of the `coordinates` (3, *s.shape)."""
        values = _along(self.pointers, s.ravel(), np.ascontiguousarray(coordinates.reshape(3, -1)))
        return values.reshape(3, *s.shape)

    def regularized(self, numbers: list[float], *, base_only: bool) -> "CompiledLaw":
        """The law with these values of ε, floor and parameters, or only its `base` so."""
        inputs = np.concatenate([np.zeros(_FIRST_NUMBER), numbers])
        compiled = self.pointers._replace(base=self.smoothed, inputs=inputs)
        if not base_only:
            compiled = compiled._replace(potential=self.smoothed, inverse=0)
        return replace(self, pointers=compiled)


def compile_law(comm: MPI.Comm, law: Law, dim: int) -> CompiledLaw:
    """Collective."""
    values = np.concatenate([np.zeros(_FIRST_NUMBER + 2), law._parameters()])
    key = law._formula() and ("pointwise", law._formula(), dim)
    shared = collective_cache(comm, key, lambda: _compile(comm, law, dim, values))
    return replace(shared, pointers=shared.pointers._replace(inputs=values))


def _compile(comm: MPI.Comm, law: Law, dim: int, values: np.ndarray) -> CompiledLaw:
    s, *inputs = ufl.Constant(abstract_mesh(1), values.shape)
    x, (eps, floor, *parameters) = ufl.as_vector(inputs[:dim]), inputs[_FIRST_NUMBER - 1 :]
    exact = [law._potential(x, s, None, parameters), *law._derivatives(x, s, None, parameters)]
    potential = smoothed = _address(comm, exact)
    if not law._is_smooth:
        rounded = ufl.sqrt(s**2 + floor**2)
        slope, curvature = law._derivatives(x, rounded, eps, parameters)
        share = s / rounded
        bend = curvature * share**2 + slope / rounded * (floor / rounded) ** 2
        smoothed = _address(
            comm, [law._potential(x, rounded, eps, parameters), slope * share, bend]
        )
    z = law._inverse(s, parameters)
    inverse = 0 if z is None else _address(comm, [z, law._potential(x, z, None, parameters)])
    somewhere = law._potential(ufl.SpatialCoordinate(abstract_mesh(dim)), s, None, parameters)
    varies = bool(ufl.algorithms.analysis.extract_type(somewhere, ufl.SpatialCoordinate))
    return CompiledLaw(LawPointers(potential, inverse, potential, values), smoothed, varies)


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


@subkernel
def evaluate(
    address: int, inputs: np.ndarray, out: np.ndarray, s: float
) -> tuple[float, float, float]:
    """Call a compiled function at `s`, with `out` (3,) as scratch."""
    inputs[0], out[0], out[1], out[2] = s, 0.0, 0.0, 0.0
    _call(address, inputs, out)
    return out[0], out[1], out[2]


@subkernel
def invert(
    address: int, inputs: np.ndarray, out: np.ndarray, r: float, guess: float
) -> tuple[float, float, float]:
    """Solve φ′(z) = r by Newton's method inside a bracket.

    Returns:
        z, φ(z) unless z = 0, and how much the conjugate φ*(r) can exceed r z − φ(z).
    """
    if r == 0:
        return 0.0, 0.0, 0.0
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
        if not low < after < high or change > 0.4 * last:
            may_be_rigid = low == 0 and (growth == 2 or attempt > 20)
            if may_be_rigid and r <= evaluate(address, inputs, out, TINY)[1]:
                return 0.0, 0.0, 0.0
            after = (
                z * growth if high == np.inf else z / growth if low == 0 else np.sqrt(low * high)
            )
            growth = min(growth * growth, 1e20)
        if after > 1e100:
            break
        z, last = after, abs(after - z)
    return z, 0.0, np.inf


@kernel
def _tabulate(law: LawPointers, s: np.ndarray, coordinates: np.ndarray, values: np.ndarray) -> None:
    inputs, out = law.inputs.copy(), np.empty(3)
    for p in range(len(coordinates)):
        for i in range(3):
            inputs[1 + i] = coordinates[p, i]
        for k in range(len(s)):
            values[p, k, 0], values[p, k, 1], values[p, k, 2] = evaluate(
                law.potential, inputs, out, s[k]
            )


@kernel
def _secants(law: LawPointers, s: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    inputs, out, values = law.inputs.copy(), np.empty(3), np.zeros(coordinates.shape[1:])
    for c in range(len(s)):
        for q in range(coordinates.shape[2] if s[c] > TINY else 0):
            for i in range(3):
                inputs[1 + i] = coordinates[i, c, q]
            values[c, q] = evaluate(law.potential, inputs, out, s[c])[1] / s[c]
    return values


@kernel
def _along(law: LawPointers, s: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    inputs, out, values = law.inputs.copy(), np.empty(3), np.empty((3, len(s)))
    for k in range(len(s)):
        for i in range(3):
            inputs[1 + i] = coordinates[i, k]
        values[0, k], values[1, k], values[2, k] = evaluate(law.potential, inputs, out, s[k])
    return values


def _address(comm: MPI.Comm, components: list[Any]) -> int:
    expression = ufl.as_vector(components)
    options = {"scalar_type": np.float64}
    compiled, module, _ = jit_with_retry(
        comm, lambda: jit.ffcx_jit(comm, (expression, np.zeros((1, 1))), options)
    )
    return int(module.ffi.cast("uintptr_t", compiled.tabulate_tensor_float64))
