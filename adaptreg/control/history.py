"""What is known about an iterate, and the record of a run."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Parts:
    """A bound and its parts, all in one unit. The parts steer the solver and need not add up.

    Attributes:
        bound: The bound on the error.
        gap: The bound without the data terms.
        data: What the data terms add: bound² = gap² + data².
        discretization: The part that a finer mesh reduces.
        regularization: The part that a smaller ε reduces.
        linearization: The part that more Newton steps reduce.
        algebraic: The part that more linear iterations reduce.
    """

    bound: float
    gap: float
    data: float
    discretization: float
    regularization: float
    linearization: float
    algebraic: float


@dataclass(frozen=True, kw_only=True)
class Errors(Parts):
    """The parts of an iterate's error, and what they are measured against.

    Attributes:
        size: The size of the iterate.
        noise: The error that round-off alone would cause.
        linear_iterations: What its linear solve has taken.
    """

    size: float
    noise: float
    linear_iterations: int = 1


@dataclass(frozen=True, kw_only=True)
class _Place:
    level: int
    dofs: int
    epsilon: float
    linear_iterations: int
    accepted: bool


@dataclass(frozen=True, kw_only=True)
class Row(Parts, _Place):
    """One linearized solve: the `Parts` of its error, and these.

    Attributes:
        level: The number of its mesh, from 0.
        dofs: The unknowns on that mesh.
        epsilon: The regularization, relative to the law's scale.
        linear_iterations: 1 for a direct solve.
        accepted: False if the solver went back from this iterate.
    """


def parts_of(errors: Parts) -> dict[str, float]:
    """The bound and its parts by name, as plain numbers."""
    return {name: float(getattr(errors, name)) for name in Parts.__dataclass_fields__}
