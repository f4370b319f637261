"""`evolve`: run the loop over time steps on a transient problem."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError, check_choice, check_count, check_number
from adaptreg.common.jit import with_serial_blas
from adaptreg.common.mpi import warn
from adaptreg.control.criteria import Criteria
from adaptreg.control.loop import Iterate
from adaptreg.control.time_history import TimeRow
from adaptreg.drivers.checkpoint import Checkpoint
from adaptreg.drivers.options import check_problem, choose_tolerance, make_context
from adaptreg.drivers.pilot_runs import choose_degree
from adaptreg.drivers.probes import check_probes
from adaptreg.drivers.progress import reporter
from adaptreg.drivers.repeated_runs import run_to_tolerance
from adaptreg.drivers.time_loop import TransientOptions
from adaptreg.fem.changes import with_change_detection
from adaptreg.fem.data import DataEntry
from adaptreg.problems.base import Problem, TransientProblem
from adaptreg.result import Result
from adaptreg.schemes import Linearization

# The parameters of Rappaport (2024), Section 3.6.
_DEFAULT_CRITERIA = Criteria(gamma_reg=0.2, gamma_lin=0.3, epsilon=0.1, epsilon_factor=0.1)
_DEFAULT_RTOL, _ADAPTIVE_RTOL = 0.01, 0.05


@with_serial_blas
def evolve[T: Iterate](
    problem: TransientProblem[T],
    t_end: float,
    *,
    dt: float | None = None,
    times: Iterable[float] = (),
    probes: Mapping[str, Any] | None = None,
    certify: bool | None = None,
    degree: int | str = 1,
    time_degree: int = 0,
    tol: float | None = None,
    rtol: float | None = None,
    refine: str | None = None,
    max_dofs: int = 2_000_000,
    linearization: str | Linearization = "newton",
    linear_solver: str | Mapping[str, Any] = "auto",
    precision: str = "auto",
    criteria: Criteria = _DEFAULT_CRITERIA,
    start: Result | None = None,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[TimeRow], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Advance a problem from time 0 to `t_end` by implicit steps.

    Steps land exactly on `t_end`, on `times`, and wherever a datum jumps. A step that fails is
    retried with regularization, and then in shorter steps. Ctrl-C returns the run so far.

    Args:
        problem: What to solve.
        t_end: The final time.
        dt: The length of the steps. Without it they follow an estimate of their error.
        times: The times at which to keep a snapshot.
        probes: By name, points at which to record the solution and its flux after each step.
        certify: Whether the estimate is a guaranteed bound. By default it is for `Heat` only.
        degree: The polynomial degree, which is 1 for `Richards`. With "auto", short pilot runs
            choose it.
        time_degree: For `Heat`, 0, 1 or 2: the degree of the discontinuous Galerkin method in time.
            0 is backward Euler. The others are much faster at a tight tolerance.
        tol: The absolute tolerance of the estimate. It applies to the temporal part unless `dt` is
            given, and to the spatial part if `refine` is.
        rtol: The same, relative to the size of the solution. By default 0.01, or 0.05 with
            `refine`. For `Richards` without `refine` and `tol` it is the share of the moved water
            that the steps aim to misplace at most.
        refine: "adaptive" for meshes that follow the estimate, or None to keep the mesh.
        max_dofs: The largest number of unknowns of an adaptive mesh.
        linearization: "newton", "picard", "l-scheme", "m-scheme", or an object from `schemes`.
        linear_solver: As for `solve`. Iterations go on until they have converged.
        precision: As for `solve`.
        criteria: The stopping criteria of the inner loops.
        start: An earlier result of `evolve`, to go on from its time. The data may have changed.
        checkpoint: A file to which the state is saved. If it exists, the run continues from it.
        callback: A function that is called with each row of the history, on every rank, once the
            row's step has been accepted or rejected.
        progress: Whether to print a line for each solve. By default long runs in a terminal do.

    Returns:
        The solution at `t_end`, with the snapshots, the probes and the estimate of the whole run.

    Raises:
        InputError: If an argument or a datum cannot be used.
        ConvergenceError: If even the shortest step fails. It carries the run so far.

    Note:
        Collective.
    """
    check_problem(problem, transient=True)
    check_choice("refine", refine, ("adaptive", None))
    t_end, max_dofs = check_number("t_end", t_end, above=0), check_count("max_dofs", max_dofs)
    dt = None if dt is None else check_number("dt", dt, above=0)
    tolerance = choose_tolerance(tol, rtol, _ADAPTIVE_RTOL if refine else _DEFAULT_RTOL)
    context = make_context(
        problem, tolerance, degree, "lagrange", criteria, linearization, linear_solver, precision
    )
    context = replace(context, certify=_certifies(problem, certify, refine), t_end=t_end)
    context = replace(context, time_degree=_check_time_degree(problem, time_degree))
    times, entries = _check_times(times, t_end), [*problem._entries, *problem._fixed_entries]
    problem._clock.prepare(entries, t_end)
    breakpoints = problem._clock.breakpoints.tolist()
    points = check_probes(probes, problem.domain)
    options = TransientOptions(problem, context, times, breakpoints, dt, refine, max_dofs, points)
    is_refined = refine or getattr(start, "domain", problem.domain).mesh is not problem.domain.mesh
    callback = with_change_detection(
        callback, entries, partial(_on_change, problem, bool(is_refined))
    )
    report = reporter(problem.domain.mesh.comm, progress, callback, t_end)
    file = None if checkpoint is None else Checkpoint(checkpoint, problem.domain)
    if context.max_degree > 1:
        degree = choose_degree(options, (file and file.read()) or start)
        options = replace(options, context=replace(context, degree=degree))
    result = run_to_tolerance(options, start, file, report)
    if file is not None:
        file.write(result)
    if result.reason:
        warn(problem.domain.mesh.comm, result.reason)
    return result


def _on_change[T: Iterate](
    problem: TransientProblem[T], is_refined: bool, entry: DataEntry
) -> None:
    """Honour a callback's change to a datum from the next step on, or refuse it."""
    changed = f"callback has changed {entry.field.name}"
    if any(entry is fixed for fixed in problem._fixed_entries):
        raise InputError(f"{changed}, which must stay as it is during a run.")
    if is_refined:
        raise InputError(
            f"{changed}, which a run on refined meshes cannot follow. Give it as a TimeSeries or "
            "a function of (x, t), or change it between two runs and pass the first as start."
        )
    problem._clock.note_change(entry)


def _certifies(problem: Problem, certify: bool | None, refine: str | None) -> bool:
    if not isinstance(certify, bool | None):
        raise InputError(f"certify must be True, False or None, not {certify!r}.")
    if refine and problem._capabilities.certify_to_refine:
        return True
    return problem._capabilities.certify_by_default if certify is None else certify


def _check_time_degree(problem: Problem, time_degree: Any) -> int:
    allowed = range(problem._capabilities.max_time_degree + 1)
    if (
        isinstance(time_degree, bool)
        or not isinstance(time_degree, Integral)
        or time_degree not in allowed
    ):
        choices = " or ".join(map(str, allowed))
        raise InputError(
            f"time_degree must be {choices} for {type(problem).__name__}, not {time_degree!r}."
        )
    return int(time_degree)


def _check_times(times: Any, t_end: float) -> list[float]:
    if isinstance(times, str) or not np.iterable(times):
        raise InputError(f"times must be a list of numbers, not {times!r}.")
    checked = [check_number("times", time, at_least=0) for time in times]
    # Round-off may take the last of evenly spaced times just past the end.
    if max(checked, default=0) > t_end * (1 + 1e-13):
        raise InputError(f"times must not pass t_end = {t_end:g}, but go to {max(checked):g}.")
    return checked
