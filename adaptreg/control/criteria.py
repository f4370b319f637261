"""When each of the nested loops may stop."""

from dataclasses import dataclass
from math import hypot

from adaptreg.common.errors import InputError, check_choice, check_number
from adaptreg.control.components import ErrorComponents

NEAR_ZERO = 0.01
"""A relative tolerance refers to at least this share of a quantity's size without cancellation."""
# A discretization error above this multiple of the iterate's size says nothing about the mesh.
_FAR_FROM_SOLUTION = 10.0


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """The stopping criteria of the nested loops (Rappaport 2024, Algorithm 2).

    Each inner loop stops when its error component is small compared with that of the next loop.

    Attributes:
        gamma_reg: ε stops falling when regularization ≤ gamma_reg × discretization.
        gamma_lin: Newton stops when linearization ≤ gamma_lin × regularization.
        gamma_alg: The linear solver stops when algebraic ≤ gamma_alg × linearization.
        epsilon: The first ε, relative to a scale of the law. 0 turns regularization off.
        epsilon_factor: What ε is multiplied by when it falls.
        marking_fraction: The share of the squared bound that the marked cells hold.
        marking: What cells are marked by: their share of the "bound", or for `Diffusion` with
            Lagrange elements of the "augmented" estimate.
        split: How the gap is split into components: "second-order", or "first-order" as in that
            thesis.
        safeguards: Whether to use a line search, and to adapt `epsilon_factor`.
        local: Whether the criteria with gamma_lin and gamma_alg must also hold on every cell,
            relative to the largest outer error there (Ern and Vohralík 2013, (3.10)).
        predict: Whether `solve` marks and refines several times between two solves, by predicted
            indicators. The unknowns then grow by about 9 to the power `marking_fraction`.
    """

    gamma_reg: float = 0.6
    gamma_lin: float = 0.4
    gamma_alg: float = 0.3
    epsilon: float = 0.125
    epsilon_factor: float = 0.5
    marking_fraction: float = 0.5
    marking: str = "bound"
    split: str = "second-order"
    safeguards: bool = True
    local: bool = False
    predict: bool = True

    def __post_init__(self) -> None:
        for name in ("gamma_reg", "gamma_lin", "gamma_alg"):
            check_number(f"Criteria: {name}", getattr(self, name), above=0)
        check_number("Criteria: epsilon", self.epsilon, at_least=0)
        check_number("Criteria: epsilon_factor", self.epsilon_factor, above=0, below=1)
        check_number("Criteria: marking_fraction", self.marking_fraction, above=0, at_most=1)
        check_choice("Criteria: marking", self.marking, ("bound", "augmented"))
        check_choice("Criteria: split", self.split, ("second-order", "first-order"))
        for name in ("safeguards", "local", "predict"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"Criteria: {name} must be True or False, not {value!r}.")


@dataclass(frozen=True)
class Tolerance:
    """The accuracy asked for: a `tol` for the bound, or an `rtol` relative to the solution."""

    tol: float | None = None
    rtol: float | None = None

    def __post_init__(self) -> None:
        for name in ("tol", "rtol"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), above=0)

    def of(self, size: float) -> float:
        """The largest acceptable bound for a solution of this size."""
        return max(self.tol or 0.0, (self.rtol or 0.0) * size)

    def target(self, errors: ErrorComponents) -> float:
        """The largest acceptable bound for an iterate with these `errors`."""
        return self.of(errors.size)

    def is_met(self, errors: ErrorComponents) -> bool:
        """Whether an iterate is accurate enough. Zero up to round-off meets any `rtol`."""
        vanishes = self.rtol is not None and max(errors.size, errors.bound) <= errors.roundoff
        return (errors.bound <= self.target(errors) or vanishes) and errors.error_ratio <= 1


@dataclass(frozen=True)
class QuantityTolerance(Tolerance):
    """The tolerance of a run with quantities, which applies to them and not to the bound."""

    def is_met(self, errors: ErrorComponents) -> bool:
        return errors.quantity_ratio <= 1 and errors.error_ratio <= 1


@dataclass(frozen=True)
class Thresholds:
    """The error at which each inner loop stops, given the other `errors` of its iterate."""

    criteria: Criteria
    tolerance: Tolerance

    def regularization(self, errors: ErrorComponents) -> float:
        """The regularization error at which a finer mesh pays more than a smaller ε."""
        if errors.reference_error is not None:
            return max(self.criteria.gamma_reg * errors.reference_error, errors.roundoff)
        # The data terms are pessimistic until they are tightened, so they count for less.
        gains, discretization, data = errors.gains, errors.discretization, errors.data
        if gains is not None:
            discretization, data = gains.discretization * discretization, gains.data * data
        allowed = self.criteria.gamma_reg * max(discretization, (0.5 if gains else 0.1) * data)
        # If this mesh is fine enough, the other errors get what it leaves of the target.
        target, on_mesh = self.tolerance.target(errors), hypot(discretization, data)
        if on_mesh < 0.9 * target < errors.bound:
            allowed = 0.5 * (target**2 - on_mesh**2) ** 0.5
        return max(allowed, errors.roundoff)

    def linearization(self, errors: ErrorComponents, epsilon: float) -> float:
        """The linearization error at which a smaller ε pays more than another iteration."""
        allowed = self._outer(errors, epsilon)
        if errors.discretization > _FAR_FROM_SOLUTION * errors.size > 0:
            # Far from the solution, the iterate's own error can pass for that of the mesh.
            allowed = min(allowed, errors.size / _FAR_FROM_SOLUTION)
        if errors.worst_linearization:
            allowed = min(allowed, errors.linearization / errors.worst_linearization)
        return max(self.criteria.gamma_lin * allowed, errors.roundoff)

    def algebraic(self, errors: ErrorComponents, epsilon: float) -> float:
        """The algebraic error at which a new linearization pays more than a linear iteration."""
        share = self.criteria.gamma_lin if errors.reference_error is None else 1.0
        allowed = max(errors.linearization, share * self._outer(errors, epsilon))
        if errors.worst_algebraic:
            allowed = min(allowed, errors.algebraic / errors.worst_algebraic)
        return max(self.criteria.gamma_alg * allowed, errors.roundoff)

    def _outer(self, errors: ErrorComponents, epsilon: float) -> float:
        # A smooth law has no regularization error to compare with, so the allowed one is a floor.
        floor = errors.reference_error or self.regularization(errors)
        return max(errors.regularization * (epsilon > 0), floor)
