"""A user's datum, whatever its form, as something that can be sampled and refined."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import is_
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, strip_variables
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from adaptreg.common.errors import InputError
from adaptreg.common.form_cache import jit_with_retry
from adaptreg.fem.tape import Tape, is_polynomial_if_curved, record
from adaptreg.fem.user_functions import call_on_arrays, probe
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.geometry import Cells, describe_point
from adaptreg.mesh.simplex import barycentric, barycentric_gradients, on_side
from adaptreg.mesh.transfer import Transfer

Sampler = Callable[[np.ndarray], np.ndarray]
_Shape = tuple[int, ...]
_NOT_POLYNOMIAL = (
    ufl.classes.MathFunction,
    ufl.classes.BesselFunction,
    ufl.classes.Atan2,
    ufl.classes.Abs,
    ufl.classes.Conditional,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
)


@dataclass(frozen=True, eq=False)
class Field:
    """A user's datum as a function on the cells of one mesh.

    Attributes:
        name: Its name in messages.
        cells: The cells on which it is defined.
        value: An array of numbers, a UFL expression, or a function of a (3, n) array of points.
        shape: The shape of its value at a point.
        unknown: For a NumPy function of (x, u), the field that supplies u.
    """

    name: str
    cells: Cells
    value: Any
    shape: _Shape
    unknown: "Field | None" = None
    _compiled: dict[bytes, fem.Expression] = field(default_factory=dict, init=False, repr=False)
    _scalars: dict[bool, "Field"] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_ufl(self) -> bool:
        """Whether the value is a UFL expression."""
        return isinstance(self.value, ufl.core.expr.Expr)

    @cached_property
    def degree(self) -> int | None:
        """Its degree on each cell, or None unless it is known to be a polynomial."""
        if self.is_ufl:
            lowered = apply_algebra_lowering(self.value)
            if extract_type(lowered, ufl.classes.VariableDerivative):
                lowered = ufl.algorithms.expand_derivatives(lowered)
            polynomial = all(map(_keeps_polynomials, unique_pre_traversal(lowered)))
            polynomial &= self.cells.mapping.degree == 1 or is_polynomial_if_curved(lowered)
            return estimated_degree(lowered) if polynomial else None
        return None if callable(self.value) else 0

    @property
    def is_black_box(self) -> bool:
        """Whether it is known through its samples alone."""
        return not self.tape.can_be_enclosed if self.is_ufl else callable(self.value)

    @cached_property
    def tape(self) -> Tape:
        """The operations of a UFL expression."""
        try:
            return record(self.value, self.cells.dim, self.cells.mapping.degree)
        except NotImplementedError as error:
            raise InputError(
                f"{self.name} uses UFL's {error}, which has no value at a point."
            ) from None

    @cached_property
    def polynomials(self) -> list["Field"]:
        """The `Tape.polynomials` of its tape, as fields."""
        return [Field(self.name, self.cells, p, p.ufl_shape) for p, _ in self.tape.polynomials]

    def scalar(self, *, logarithm: bool) -> "Field":
        """A UFL scalar with the features of all components, or of a conductivity's `logarithm`."""
        if not (self.shape or logarithm):
            return self
        if logarithm in self._scalars:
            return self._scalars[logarithm]
        value = self.value
        total = sum(value[index] for index in np.ndindex(self.shape)) if self.shape else value
        if logarithm:
            total = ufl.ln(ufl.det(value)) + total / ufl.tr(value) if self.shape else ufl.ln(value)
        return self._scalars.setdefault(logarithm, Field(self.name, self.cells, total, ()))

    def component(self, axis: int) -> "Field":
        """One component of a vector. In one dimension a scalar counts as a vector."""
        value = self.value
        if not self.shape:
            return self
        if self.is_ufl:
            return as_field(value[axis], self.name, self.cells)
        if isinstance(value, np.ndarray):
            return Field(self.name, self.cells, value[axis, ...], ())
        vector = partial(call_on_arrays, value)
        return Field(self.name, self.cells, lambda x: vector(x).reshape(*self.shape, -1)[axis], ())

    def sampler(self, points: np.ndarray) -> Sampler:
        """A function from cells to the values (cells, q, *shape) at their reference `points`.

        Making it is collective, calling it is not.
        """
        if self.is_ufl:
            if extract_type(self.value, ufl.geometry.GeometricFacetQuantity):
                raise InputError(f"{self.name} uses a facet's geometry, which only an inflow may.")
            return self._ufl_sampler(self.value, points)
        if callable(self.value):
            u = [self.unknown.sampler(points)] if self.unknown else []
            return lambda cells: self.call(
                self.cells.push_forward(points, cells), *(sample(cells) for sample in u)
            )
        return lambda cells: np.broadcast_to(self.value, (len(cells), len(points), *self.shape))

    def side_sampler(self, points: np.ndarray) -> Sampler:
        """Like `sampler`, for sides and `points` of the reference facet."""
        cells, width = self.cells, self.cells.dim + 1
        if callable(self.value) and not self.is_ufl and self.unknown is None:
            at = partial(cells.mapping.positions, hats=barycentric(points), on_sides=True)
            return lambda sides: self.call(at(sides).transpose(2, 0, 1))
        everywhere = np.vstack([on_side(points, local_side) for local_side in range(width)])
        normal = self._normal
        if normal is None:
            sample = self.sampler(everywhere)
        else:
            true = ufl.JacobianInverse(cells.mesh).T * normal
            unit = true / ufl.sqrt(ufl.dot(true, true))
            replaced = ufl.replace(self.value, {ufl.FacetNormal(cells.mesh): unit})
            sample = self._ufl_sampler(replaced, everywhere)

        def sample_sides(sides: np.ndarray) -> np.ndarray:
            values = np.empty((len(sides), len(points), *self.shape))
            adjacent, local_sides = cells.split(sides)
            for local_side in range(width):
                here = local_sides == local_side
                if normal is not None:
                    outward = -barycentric_gradients(cells.dim)[local_side]
                    normal.x.array.reshape(-1, cells.dim)[:] = outward
                on_all_sides = sample(adjacent[here])
                values[here] = on_all_sides[:, local_side * len(points) :][:, : len(points)]
            return values

        return sample_sides

    def call(self, coordinates: np.ndarray, *u: np.ndarray) -> np.ndarray:
        """A NumPy function's values (n, q, *shape) at `coordinates` (3, n, q) and `u` (n, q)."""
        x = coordinates.reshape(3, -1)
        if x.shape[1] == 0:
            return np.empty((*coordinates.shape[1:], *self.shape))
        try:
            with np.errstate(all="ignore"):
                values = call_on_arrays(self.value, x, *map(np.ravel, u))
            if (values := values.reshape(*self.shape, -1)).shape[-1] != x.shape[1]:
                values = np.broadcast_to(values, (*self.shape, x.shape[1]))
        except InputError as error:
            raise InputError(f"{self.name} {error}") from None
        except Exception as error:
            arrays = "arrays (x, u)" if u else "a (3, n) array of points"
            raise InputError(f"{self.name} fails on {arrays}: {error}") from error
        return values.reshape(-1, x.shape[1]).T.reshape(*coordinates.shape[1:], *self.shape)

    def check_finite(self, values: np.ndarray, cells: np.ndarray) -> None:
        """Refuse `values` (cells, ...) with a NaN or an infinity among them."""
        if not np.isfinite(values).all():
            cell = cells[np.argwhere(~np.isfinite(values))[0, 0]]
            raise InputError(
                f"{self.name} is not finite (NaN or infinite) near "
                f"{describe_point(self.cells.midpoints()[cell, : self.cells.dim])}."
            )

    def refined(self, transfer: Transfer) -> "Field":
        """The same function on the finer mesh."""
        value = transfer.expression(self.value) if self.is_ufl else self.value
        unknown = self.unknown and self.unknown.refined(transfer)
        finer = replace(self, cells=cells_of(transfer.domain), value=value, unknown=unknown)
        if "tape" in vars(self) and not self.tape.reads_functions:
            # Analysing a long expression again would cost more than enclosing it.
            constants = [(k, transfer.expression(c), at) for k, c, at in self.tape.constants]
            x = [(transfer.expression(p), degree) for p, degree in self.tape.polynomials]
            tape = replace(self.tape, constants=constants, polynomials=x)
            vars(finer).update(tape=tape, degree=self.degree)
            if not constants:
                # An expression of x alone evaluates on any mesh, and FFCx's lookup is slow.
                vars(finer).update(_compiled=self._compiled)
        return finer

    @cached_property
    def _normal(self) -> fem.Function | None:
        """A placeholder for the reference cell's normal, if the value contains a facet normal."""
        if self.is_ufl and extract_type(self.value, ufl.FacetNormal):
            return fem.Function(fem.functionspace(self.cells.mesh, ("DG", 0, (self.cells.dim,))))
        return None

    def _ufl_sampler(self, value: Any, points: np.ndarray) -> Sampler:
        mesh, key = self.cells.mesh, points.tobytes()
        if key not in self._compiled:
            # FFCx's signature counts a variable's number, so that its cache would never be hit.
            if extract_type(value, ufl.classes.Label):
                value = strip_variables(expand_derivatives(value))
            self._compiled[key] = jit_with_retry(
                mesh.comm, lambda: fem.Expression(value, points, mesh.comm)
            )
        compiled, shape = self._compiled[key], (-1, len(points), *self.shape)
        return lambda cells: compiled.eval(mesh, cells.astype(np.int32, copy=False)).reshape(shape)


def as_field(
    datum: Any,
    name: str,
    cells: Cells,
    shapes: tuple[_Shape, ...] = ((),),
    *,
    arguments: str = "x alone",
) -> Field:
    """Recognize a number, an array, a UFL expression or a function of x, of one of the `shapes`."""
    if callable(datum) and not isinstance(datum, ufl.core.expr.Expr):
        datum, shape = probe(datum, name, arguments, cells)
        if callable(datum) and not isinstance(datum, ufl.core.expr.Expr):
            flat = [s for s in shapes if int(np.prod(s)) == int(np.prod(shape))]
            return Field(name, cells, datum, _check_shape(name, flat[0] if flat else shape, shapes))
    if isinstance(datum, ufl.core.expr.Expr) and not ufl.domain.extract_domains(datum):
        entries = [float(datum((), None, index)) for index in np.ndindex(datum.ufl_shape)]
        datum = np.reshape(entries, datum.ufl_shape)
    if isinstance(datum, ufl.core.expr.Expr):
        if ufl.algorithms.extract_arguments(datum):
            raise InputError(f"{name} must not contain a test or trial function.")
        if any(on is not cells.mesh.ufl_domain() for on in ufl.domain.extract_domains(datum)):
            raise InputError(f"{name} is defined on another mesh. Interpolate it onto this one.")
        if isinstance(datum, ufl.classes.Condition):
            datum = ufl.conditional(datum, 1, 0)
        if extract_type(datum, ufl.classes.Condition):
            datum = map_expr_dag(_with_numeric_conditions, datum)
        return Field(name, cells, datum, _check_shape(name, datum.ufl_shape, shapes))
    try:
        value = np.array(datum)
    except ValueError:
        value = np.array(None)
    if value.dtype.kind not in "iuf":
        raise InputError(
            f"{name} must be a number, a function of x, a UFL expression or a DOLFINx Function, "
            f"not {datum!r}."
        )
    if not np.isfinite(value).all():
        raise InputError(f"{name} is not finite (NaN or infinite): {datum!r}.")
    return Field(name, cells, value.astype(float), _check_shape(name, value.shape, shapes))


def estimated_degree(expression: Any) -> int:
    """The degree that UFL takes an expression to have when it picks a quadrature."""
    return int(estimate_total_polynomial_degree(apply_algebra_lowering(expression)))


def _with_numeric_conditions(node: Any, *operands: Any) -> Any:
    """Turn conditions that are used as numbers into conditionals, whose degree UFL can estimate."""
    if not isinstance(node, ufl.classes.Condition | ufl.classes.Conditional):
        is_condition = [isinstance(operand, ufl.classes.Condition) for operand in operands]
        operands = tuple(
            ufl.conditional(o, 1, 0) if c else o
            for o, c in zip(operands, is_condition, strict=True)
        )
    return node if all(map(is_, operands, node.ufl_operands)) else type(node)(*operands)


def _keeps_polynomials(node: Any) -> bool:
    if isinstance(node, ufl.classes.Division):
        return estimated_degree(node.ufl_operands[1]) == 0
    if isinstance(node, ufl.classes.Power):
        base, exponent = node.ufl_operands
        whole = isinstance(exponent, ufl.classes.IntValue) and exponent.value() >= 0
        return whole or estimated_degree(base) + estimated_degree(exponent) == 0
    if isinstance(node, _NOT_POLYNOMIAL):
        varying = extract_type(node, (ufl.SpatialCoordinate, ufl.Coefficient))
        return all(estimated_degree(terminal) == 0 for terminal in varying)
    return True


def _check_shape(name: str, shape: _Shape, shapes: tuple[_Shape, ...]) -> _Shape:
    if shape not in shapes:
        wanted = " or ".join(f"of shape {s}" if s else "a scalar" for s in shapes)
        raise InputError(f"{name} must be {wanted}, but has the shape {shape}.")
    return shape
