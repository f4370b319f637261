"""A law as kernels evaluate it, for eight gradients at once: by a routine, or from a table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import ufl
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from adaptreg.common.jit import kernel, subkernel
from adaptreg.common.simd import (
    WIDTH,
    Lanes,
    absolute,
    any_lane,
    at_least,
    column,
    cursor,
    load,
    set_column,
    splat,
    sqrt,
    store,
    where,
    workspace,
)
from adaptreg.fem.forms import abstract_mesh
from adaptreg.laws import Potential, Tabulated
from adaptreg.laws._law import Formula, Law
from adaptreg.materials import machine_code
from adaptreg.materials.machine_code import (
    ARGUMENT,
    COORDINATES,
    CURVATURE,
    POTENTIAL,
    ROWS,
    SLOPE,
)

TINY = 1e-100
"""Stands for s = 0, where a potential's formula may be undefined."""
# A regularized law only steers the solver, so its inverse may have this relative error.
_STEERING_TOLERANCE = 0.01


class Routine(NamedTuple):
    """The `address` and `numbers` (1, k) of machine code, or 0 and a table `Tabulated._pieces`."""

    address: int
    numbers: np.ndarray


_NO_ROUTINE = Routine(0, np.zeros((0, 0)))


class LawRoutines(NamedTuple):
    """A law in the form that kernels take.

    Attributes:
        potential: s ↦ (φ, φ′, φ″).
        inverse: A routine whose slope is (φ′)⁻¹. It has no numbers if there is no closed form.
        tolerance: A numerical inverse may miss by this share of its distance from the guess.
    """

    potential: Routine
    inverse: Routine
    tolerance: float = 0.0


@dataclass(frozen=True)
class CompiledLaw:
    """A law that can be evaluated at points.

    Attributes:
        routines: For the kernels.
        smoothed: Maps the arguments of `regularized` to a potential. None for a smooth law.
        varies: Whether the law depends on the coordinates.
    """

    routines: LawRoutines
    smoothed: Callable[[float, float], Routine] | None
    varies: bool

    def evaluate(self, s: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """(φ, φ′, φ″) as (3, points, s), at `coordinates` (points, 3)."""
        shape = len(coordinates), len(s)
        places = np.broadcast_to(coordinates.T[:, :, None], (3, *shape))
        return self.along(np.broadcast_to(s, shape), places)

    def along(self, s: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """(φ, φ′, φ″) as (3, *s.shape), for one s at each of the `coordinates` (3, *s.shape)."""
        arguments = np.empty((s.size, 4))
        arguments[:, ARGUMENT], arguments[:, COORDINATES:] = s.ravel(), coordinates.reshape(3, -1).T
        return _along(self.routines.potential, arguments).T.reshape(3, *s.shape)

    def regularized(self, epsilon: float, floor: float) -> "CompiledLaw":
        """The law with this ε, and with √(s² + floor²) for s."""
        if self.smoothed is None:
            return replace(self, routines=self.routines._replace(tolerance=_STEERING_TOLERANCE))
        potential = self.smoothed(epsilon, floor)
        return replace(self, routines=LawRoutines(potential, _NO_ROUTINE, _STEERING_TOLERANCE))


def compile_law(law: Law, dim: int) -> CompiledLaw:
    """The routines of a law on a mesh of this dimension."""
    # A user's function may read values that have changed since.
    return (_compile.__wrapped__ if isinstance(law, Potential) else _compile)(law, dim)


@lru_cache(maxsize=64)
def _compile(law: Law, dim: int) -> CompiledLaw:
    if isinstance(law, Tabulated):
        tables = LawRoutines(Routine(0, law._pieces(0.0)), Routine(0, law._inverse_pieces()))
        smoothed = lru_cache(maxsize=4)(lambda epsilon, _: Routine(0, law._pieces(epsilon)))
        return CompiledLaw(tables, smoothed, varies=False)
    assert isinstance(law, Formula)
    s, x = machine_code.argument, ufl.SpatialCoordinate(abstract_mesh(dim))
    exact = [law._potential(x, s, None), *law._derivatives(x, s, None)]
    address, numbers, varies = machine_code.generate(exact, dim)
    potential, inverse = Routine(address, numbers[None]), _NO_ROUTINE
    if (z := law._inverse(s)) is not None:
        address, numbers, _ = machine_code.generate([0, z, 0], dim)
        inverse = Routine(address, numbers[None])
    rounded = None if law._is_smooth else _smoothed(law, dim)
    return CompiledLaw(LawRoutines(potential, inverse), rounded, varies)


def _smoothed(law: Formula, dim: int) -> Callable[[float, float], Routine]:
    s, (eps, floor) = machine_code.argument, machine_code.parameters
    x, rounded = ufl.SpatialCoordinate(abstract_mesh(dim)), ufl.sqrt(s**2 + floor**2)
    (slope, curvature), share = law._derivatives(x, rounded, eps), s / rounded
    second_derivative = curvature * share**2 + slope / rounded * (floor / rounded) ** 2
    formulas = [law._potential(x, rounded, eps), slope * share, second_derivative]
    address, numbers, _ = machine_code.generate(formulas, dim)
    return lambda *given: Routine(address, np.append(given, numbers[len(given) :])[None])


@intrinsic
def _call(typing: Any, address: Any, lanes: Any, numbers: Any, with_potential: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, flag = ir.DoubleType().as_pointer(), ir.IntType(8)
        arrays = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (1, 2)
        )
        kind = ir.FunctionType(ir.VoidType(), [pointer, pointer, flag]).as_pointer()
        function = builder.inttoptr(arguments[0], kind)
        builder.call(function, [*arrays, builder.zext(arguments[3], flag)])
        return context.get_dummy_value()

    return types.none(types.intp, lanes, numbers, types.boolean), build


@subkernel
def _look_up(pieces: np.ndarray, lanes: np.ndarray) -> None:
    """Do what a routine does, for a table of `Tabulated._pieces`."""
    rows = cursor(pieces, 0)
    for lane in range(WIDTH):
        s, row, count = lanes[ARGUMENT, lane], 0, len(pieces)
        while count > 1:
            half = count >> 1
            row += 6 * half * (rows[row + 6 * half] < s)
            count -= half
        d, slope, a, b, c = (
            s - rows[row],
            rows[row + 2],
            rows[row + 3],
            rows[row + 4],
            rows[row + 5],
        )
        rise = slope + d * (a / 2 + d * (b / 3 + d * c / 4))
        lanes[POTENTIAL, lane] = rows[row + 1] + d * rise
        lanes[SLOPE, lane] = slope + d * (a + d * (b + d * c))
        lanes[CURVATURE, lane] = a + d * (2 * b + 3 * d * c)


@subkernel
def evaluate(
    routine: Routine, lanes: np.ndarray, s: Lanes, with_potential: bool
) -> tuple[Lanes, Lanes, Lanes]:
    """(φ, φ′, φ″) at `s`, and at the coordinates in the workspace `lanes`."""
    store(lanes, ARGUMENT, s)
    if routine.address:
        _call(routine.address, lanes, routine.numbers, with_potential)
    else:
        _look_up(routine.numbers, lanes)
    return load(lanes, POTENTIAL), load(lanes, SLOPE), load(lanes, CURVATURE)


@subkernel
def invert(
    law: LawRoutines, lanes: np.ndarray, r: Lanes, guess: Lanes, yield_stress: Lanes
) -> tuple[Lanes, Lanes]:
    """Solve φ′(z) = r, by the closed form or by Newton's method inside a bracket.

    Returns:
        z, and how much the conjugate φ*(r) can exceed r z − φ(z).
    """
    if len(law.inverse.numbers):
        return evaluate(law.inverse, lanes, r, False)[1], splat(0.0)
    moves = r > at_least(yield_stress, 0.0)
    is_open, z, slack = moves, at_least(guess, 1e-30), where(moves, np.inf, 0.0)
    low, high, last, growth = splat(0.0), splat(np.inf), splat(np.inf), splat(2.0)
    for _ in range(200):
        _, slope, curvature = evaluate(law.potential, lanes, z, False)
        miss = slope - r
        low, high = where(miss < 0, z, low), where(miss < 0, high, z)
        change = where((curvature > 0) & (curvature < np.inf), absolute(miss / curvature), np.inf)
        change = where(absolute(miss) <= 0, 0.0, change)
        enough = 1e-11 * z + law.tolerance * absolute(z - guess)
        is_done = is_open & ((change <= enough) | (high - low <= 1e-14 * z))
        distance = where(high - low < 2 * change, high - low, 2 * change)
        slack, is_open = where(is_done, absolute(miss) * distance, slack), is_open & ~is_done
        if not any_lane(is_open):
            break
        after = where(miss < 0, z + change, z - change)
        is_safe = (low < after) & (after < high) & (change <= 0.4 * last)
        if any_lane(is_open & ~is_safe):
            inside = where(low > 0, sqrt(low * high), z / growth)
            after = where(is_safe, after, where(high < np.inf, inside, z * growth))
            growth = where(is_safe, growth, where(growth < 1e10, growth * growth, 1e20))
        is_open = is_open & (after <= 1e100)
        z, last = where(is_open, after, z), absolute(after - z)
    return where(moves, z, 0.0), slack


@kernel
def _along(routine: Routine, arguments: np.ndarray) -> np.ndarray:
    lanes, values = workspace(ROWS), np.empty((len(arguments), 3))
    for first in range(0, len(arguments), WIDTH):
        for row in range(COORDINATES, COORDINATES + 3):
            store(lanes, row, column(arguments, first, row))
        found = evaluate(routine, lanes, column(arguments, first, ARGUMENT), True)
        for k in range(3):
            set_column(values, first, k, found[k])
    return values
