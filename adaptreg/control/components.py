"""The components of an error estimate: for an iterate, a time step and a whole run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from math import hypot, inf
from typing import Any, NamedTuple

import numpy as np

# Checkpoints hold these names as keys.
_INNER_COMPONENTS = ("regularization", "linearization", "algebraic")


@dataclass(frozen=True, kw_only=True)
class BoundComponents:
    """A bound and its parts, all in one unit. The parts steer the solver and need not add up.

    Attributes:
        bound: The bound on the error.
        gap: The bound without the data terms.
        data: What the data terms add: bound² = gap² + data².
        discretization: The part that a finer mesh reduces.
        regularization: The part that a smaller ε reduces.
        linearization: The part that more Newton steps reduce.
        algebraic: The part that more linear iterations reduce. With Lagrange elements it bounds
            the linear solve's error in the energy norm of its matrix.
        algebraic_lower: With Lagrange elements, a lower bound on that error.
        remainder: The part of `algebraic` that is bounded by lifting a residual.
        nonconformity: With Crouzeix–Raviart elements, the part for the jumps.
        quadrature: With those, the part for a law that varies within cells.
        oscillation: With those, the part for the data: bound = gap + oscillation.
    """

    bound: float
    gap: float
    data: float
    discretization: float
    regularization: float
    linearization: float
    algebraic: float
    algebraic_lower: float = 0.0
    remainder: float = 0.0
    nonconformity: float = 0.0
    quadrature: float = 0.0
    oscillation: float = 0.0


@dataclass(frozen=True, kw_only=True, repr=False)
class QuantityEstimate:
    """The computed value of a quantity, with an interval for its exact value.

    Attributes:
        value: The midpoint of the interval.
        lower: Its lower end.
        upper: Its upper end.
        guaranteed: Whether the exact value is proven to lie in the interval. If not, the interval
            is an estimate.
        caveat: Why it is not guaranteed, or "".
    """

    value: float
    lower: float
    upper: float
    guaranteed: bool
    caveat: str

    def __repr__(self) -> str:
        value, lower, upper = _rounded_outward(self.value, self.lower, self.upper)
        if self.guaranteed:
            return f"{value}, guaranteed between {lower} and {upper}"
        return (
            f"{value}, estimated between {lower} and {upper}. Not guaranteed, because {self.caveat}"
        )


def _rounded_outward(value: float, lower: float, upper: float) -> list[str]:
    """The three as text, to the second digit of the width. The ends are rounded outward."""
    if not 0 < (width := upper - lower) < inf:
        return [repr(number) for number in (value, lower, upper)]
    unit, context = Decimal(1).scaleb(Decimal(width).adjusted() - 1), Context(prec=1000)
    ways = (value, ROUND_HALF_EVEN), (lower, ROUND_FLOOR), (upper, ROUND_CEILING)
    style = "f" if 1e-4 <= max(abs(lower), abs(upper)) < 1e9 else "e"
    rounded = (Decimal(number).quantize(unit, way, context) for number, way in ways)
    return [format(number, style) if number else "0" for number in rounded]


class Gains(NamedTuple):
    """The factors by which tightening multiplies a bound and two of its components."""

    bound: float = 1.0
    discretization: float = 1.0
    data: float = 1.0


@dataclass(frozen=True, kw_only=True)
class ErrorComponents(BoundComponents):
    """The components of an iterate's error, and what they are measured against.

    Attributes:
        size: The size of the iterate.
        roundoff: The error that round-off alone would cause.
        linear_iterations: The iterations of its linear solve.
        float32_iterations: See `Row`.
        float32_failed: See `Row`.
        worst_linearization: The largest ratio, over the cells, of the linearization error to the
            errors of the outer loops. It is 0 if the problem does not compute it.
        worst_algebraic: The same for the algebraic error.
        reference_error: If given, each inner component is compared with the largest of this and
            the outer ones, as Ern and Vohralík (2013) do, and not with the next one's threshold.
        error_ratio: Where the bound is on a residual, an estimate of the error over its tolerance.
        objection: If `error_ratio` exceeds 1, a sentence that tells the user so.
        gains: The expected effect of tightening, or None if that is unknown.
        quantities: The intervals of the run's quantities, if they were computed for this iterate.
        quantity_ratio: The largest ratio of half an interval's width to its tolerance.
        shortfall: If `quantity_ratio` exceeds 1, a clause that tells the user so.
    """

    data: float = 0.0
    regularization: float = 0.0
    linearization: float = 0.0
    algebraic: float = 0.0
    size: float
    roundoff: float
    linear_iterations: int = 1
    float32_iterations: int = 0
    float32_failed: bool = False
    worst_linearization: float = 0.0
    worst_algebraic: float = 0.0
    reference_error: float | None = None
    error_ratio: float = 0.0
    objection: str = ""
    gains: Gains | None = None
    quantities: Mapping[str, QuantityEstimate] = field(default_factory=dict)
    quantity_ratio: float = inf
    shortfall: str = ""

    @property
    def expected_bound(self) -> float:
        """The bound once it is tightened."""
        return self.bound * (self.gains or Gains()).bound

    def replaced(self, **changes: float) -> "ErrorComponents":
        """Like `dataclasses.replace`, but without the slow constructor of a frozen class."""
        new = object.__new__(ErrorComponents)
        vars(new).update(vars(self), **changes)
        return new


@dataclass(frozen=True, kw_only=True)
class _RowHeader:
    level: int
    dofs: int
    epsilon: float
    linear_iterations: int
    accepted: bool


@dataclass(frozen=True, kw_only=True)
class Row(BoundComponents, _RowHeader):
    """The record of one linearized solve, with the bound and its components as in an `Estimate`.

    Attributes:
        level: The number of its mesh, from 0. A higher degree on the same cells counts as another.
        dofs: The unknowns on that mesh.
        degree: The polynomial degree. It is 0 if an older file holds the row without its result.
        epsilon: The regularization, relative to the law's scale.
        linear_iterations: The iterations of the linear solver, or 1 for a direct solve.
        accepted: False if the solver discarded this iterate.
        float32_iterations: How many of those iterations used a multigrid cycle in float32.
        float32_failed: Whether the run has returned to float64, since such cycles did not converge.
    """

    float32_iterations: int = 0
    float32_failed: bool = False
    degree: int = 1


@dataclass(frozen=True, kw_only=True)
class QuantityRow(Row):
    """A `Row` of a run with `quantities`.

    Attributes:
        quantities: A `QuantityEstimate` for each, by name. It is empty in all but the last row on
            each mesh.
    """

    quantities: Mapping[str, QuantityEstimate] = field(default_factory=dict, hash=False)


def components_of(errors: BoundComponents) -> dict[str, Any]:
    """The bound and its parts by name, as plain numbers."""
    return {part.name: float(getattr(errors, part.name)) for part in fields(BoundComponents)}


class StepComponents(NamedTuple):
    """The estimate of one or more steps in time, and its parts in space and time."""

    bound: float
    gap: float
    data: float
    discretization: float
    spatial: float
    temporal: float

    @classmethod
    def of(cls, residual: float, rest: float, spatial: float, temporal: float) -> "StepComponents":
        """From the squares of a `StepEstimate`, and the `rest` that its other terms add."""
        gap, parts = residual**0.5, (spatial**0.5, temporal**0.5)
        return cls(gap + rest, gap, (rest * (rest + 2 * gap)) ** 0.5, hypot(*parts), *parts)


@dataclass(kw_only=True)
class StepEstimate:
    """What one time step adds to the estimate. All terms but `jump` are squares.

    Attributes:
        squares: (n,), each cell's share of all terms.
        spatial: (n,), its share of the part that a finer mesh reduces.
        temporal: The part that a shorter step reduces.
        residual: The dual norm of the residual, which is the main term of the bound.
        lifting: The term for the lifting of the Dirichlet values.
        final: What is added to `lifting` if the run ends with this step.
        jump: The jump of the solution at the start of the step. Jumps add up linearly.
        size: The norm of the solution within the step.
        final_size: What is added to `size` if the run ends with this step.
        roundoff: What round-off alone would add.
        inner: The errors that the inner loops have left, by name.
        caveat: Why the estimate is no guaranteed bound, or "".
    """

    squares: np.ndarray
    spatial: np.ndarray
    temporal: float
    residual: float
    lifting: float = 0.0
    final: float = 0.0
    jump: float = 0.0
    size: float
    final_size: float = 0.0
    roundoff: float
    inner: dict[str, float] = field(default_factory=dict)
    caveat: str = ""


@dataclass
class AccumulatedEstimate:
    """The sum of the `StepEstimate`s so far. `final` and `final_size` are the last step's."""

    spatial: float = 0.0
    temporal: float = 0.0
    residual: float = 0.0
    lifting: float = 0.0
    final: float = 0.0
    jump: float = 0.0
    size: float = 0.0
    final_size: float = 0.0
    roundoff: float = 0.0
    inner: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_INNER_COMPONENTS, 0.0))
    caveat: str = ""

    def add(self, estimate: StepEstimate, spatial: float) -> None:
        """Add a step. `spatial` is the sum of `estimate.spatial` over the cells of all ranks."""
        self.temporal += estimate.temporal
        self.residual += estimate.residual
        self.lifting += estimate.lifting
        self.jump += estimate.jump
        self.size += estimate.size
        self.roundoff += estimate.roundoff
        self.inner = {name: self.inner[name] + estimate.inner.get(name, 0.0) for name in self.inner}
        self.spatial, self.caveat = self.spatial + spatial, self.caveat or estimate.caveat
        self.final, self.final_size = estimate.final, estimate.final_size

    @property
    def bound(self) -> float:
        """The estimate."""
        return self.components()["bound"]

    @property
    def norm(self) -> float:
        """The size of the solution."""
        return (self.size + self.final_size) ** 0.5

    def components(self) -> dict[str, Any]:
        """The estimate and its parts by name."""
        rest = self.jump + (self.lifting + self.final) ** 0.5
        outer = StepComponents.of(self.residual, rest, self.spatial, self.temporal)._asdict()
        return outer | {name: square**0.5 for name, square in self.inner.items()}
