"""What the functions of the gallery return."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

WORLD = MPI.COMM_WORLD


class Case[P](NamedTuple):
    """A stationary problem, with its exact solution if that is known.

    Attributes:
        problem: What to pass to `solve`.
        exact: The solution as a function of a UFL coordinate, or None.
    """

    problem: P
    exact: Callable[..., Any] | None = None


class TimeCase[P](NamedTuple):
    """A transient problem, which is run by `evolve(case.problem, case.t_end, dt=case.dt)`.

    Attributes:
        problem: What to pass to `evolve`.
        t_end: The final time.
        dt: The length of the time steps, or None for adaptive steps.
        exact: The solution as a function of a UFL coordinate and a time, or None.
    """

    problem: P
    t_end: float
    dt: float | None = None
    exact: Callable[..., Any] | None = None
