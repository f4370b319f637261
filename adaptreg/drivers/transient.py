"""`evolve`: run the loop over time steps on a transient problem."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import numpy as np

from adaptreg.common.communicators import OutOfCommunicators
from adaptreg.common.errors import InputError, check_choice, check_count, check_number
from adaptreg.common.interrupts import Interrupts
from adaptreg.common.jit import with_serial_blas
from adaptreg.common.mpi import warn
from adaptreg.control.components import AccumulatedEstimate
from adaptreg.control.criteria import Criteria, Tolerance
from adaptreg.control.loop import Breakdown, Iterate
from adaptreg.control.time_history import TimeRow
from adaptreg.control.time_steps import NoSolution, TimeAllocation
from adaptreg.drivers.checkpoint import Checkpoint, find_restart
from adaptreg.drivers.options import check_problem, choose_tolerance, make_context, suggestion
from adaptreg.drivers.probes import check_probes
from adaptreg.drivers.progress import reporter
from adaptreg.drivers.spacetime_adaptivity import ToleranceBudget
from adaptreg.drivers.time_loop import TimeLoop, TransientOptions
from adaptreg.fem.changes import with_change_detection
from adaptreg.fem.data import DataEntry
from adaptreg.fem.spaces import Lagrange
from adaptreg.io.schema import MAX_RUNS, RunHeader
from adaptreg.mesh.domain import cells_of
from adaptreg.problems.base import Problem, TransientProblem
from adaptreg.result import ConvergenceError, Result, UnsolvableError
from adaptreg.schemes import Linearization

# The parameters of Rappaport (2024), Section 3.6.
_DEFAULT_CRITERIA = Criteria(gamma_reg=0.2, gamma_lin=0.3, epsilon=0.1, epsilon_factor=0.1)
_DEFAULT_RTOL, _ADAPTIVE_RTOL = 0.01, 0.05
# The steps of the pilot run, which finds the size of the solution.
_PILOT_STEPS, _PILOT_EVENTS = 10, 50
# With adaptive meshes, degree="auto" goes up to this degree. On a fixed mesh it goes up until a
# degree reduces the error by less than this factor.
_ADAPTIVE_DEGREE, _MIN_GAIN = 3, 1.6
# The steps share this fraction of the squared tolerance.
_SAFETY = 0.85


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
        degree = _choose_degree(options, (file and file.read()) or start)
        options = replace(options, context=replace(context, degree=degree))
    result = _run(options, start, file, report)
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


def _run[T: Iterate](
    options: TransientOptions[T],
    start: Result | None,
    file: Checkpoint | None,
    report: Callable[[TimeRow], object] | None,
) -> Result:
    """Run to the end, and again with a smaller budget if need be."""
    first, tolerance = options.discretize(), options.context.tolerance
    with ExitStack() as stack:
        stack.callback(lambda: first.destroy())
        header, start, same_data = find_restart(options, first, start, file)
        budget = _first_budget(options, header, has_step_error=first.step_error is not None)
        if start is not None and start.domain.mesh is not first.domain.mesh:
            first.destroy()
            first = options.discretize(start)
        interrupts = stack.enter_context(Interrupts(first.domain.mesh.comm))
        while True:
            loop = TimeLoop(options, first, budget, report and interrupts.catching(report))
            try:
                if start is not None:
                    loop.resume(start, same_data=same_data)
                _advance(loop, header, interrupts, file)
                ratio = _error_ratio(loop, tolerance)
                is_final = loop.adaptivity.is_capped or header["runs"] >= MAX_RUNS
                is_final |= loop.has_changed_data
                if budget is None or ratio <= 1 or is_final or not loop.has_ended:
                    return loop.result(header, _shortfall(loop, ratio, options, start))
            finally:
                loop.adaptivity.destroy()
            square = _SAFETY * min(budget.square / ratio**2, _target(loop, tolerance) ** 2)
            header["square"], header["runs"] = square, header["runs"] + 1
            options = options if start is None else _with_output_of(start, options)
            budget, first, start = replace(budget, square=square), options.discretize(), None


def _with_output_of[T: Iterate](start: Result, options: TransientOptions[T]) -> TransientOptions[T]:
    """The options of a run from time 0 that has the snapshots and the probes of a `start` too."""
    earlier = [snapshot.time for snapshot in start.snapshots if snapshot.time not in options.times]
    probes = {name: probe.point for name, probe in start.probes.items()} | options.probes
    return replace(options, times=[*earlier, *options.times], probes=probes)


def _advance[T: Iterate](
    loop: TimeLoop[T], header: RunHeader, interrupts: Interrupts, file: Checkpoint | None
) -> None:
    unfinished = partial(loop.result, header, "This is a checkpoint of a run in progress.")
    try:
        for _ in loop.steps():
            if interrupts.is_requested():
                return
            if file is not None:
                file.write_if_due(unfinished)
    except OutOfCommunicators as error:
        message = f"{error} This error's result has the run up to t = {loop.stepper.time:.6g}. "
        message += "To go on, pack it, and pass dataclasses.replace(result, snapshots=()) as start."
        raise UnsolvableError(message, loop.result(header, str(error))) from None
    except NoSolution as error:
        message = f"There is no solution: {error}."
        raise UnsolvableError(message, loop.result(header, message)) from None
    except Breakdown as error:
        message = f"The run broke down at t = {loop.stepper.time:.6g}: {error}."
        raise ConvergenceError(message, loop.result(header, message)) from error


def _first_budget[T: Iterate](
    options: TransientOptions[T], header: RunHeader, *, has_step_error: bool
) -> ToleranceBudget | None:
    """The budget, if the estimate chooses meshes or steps. It is noted in the `header`."""
    tol, rtol = options.context.tolerance.tol, options.context.tolerance.rtol
    adapts_steps, adapts_meshes = options.dt is None, bool(options.refine)
    if not adapts_meshes and (not adapts_steps or (has_step_error and tol is None)):
        return None
    if (square := header.get("square")) is None:
        target = max(tol or 0.0, rtol * _size_on_fixed_mesh(_pilot(options)) if rtol else 0.0)
        header["square"] = square = _SAFETY * target**2
    allocation = TimeAllocation(options.context.t_end, options.breakpoints)
    return ToleranceBudget(square, allocation, adapts_steps, adapts_meshes, options.max_dofs)


def _choose_degree[T: Iterate](options: TransientOptions[T], earlier: object) -> int:
    """The degree of an `earlier` run, or the least whose spatial error is half of the tolerance."""
    if isinstance(earlier, Result):
        return int(earlier.u.ufl_element().degree)
    context, cells, last = options.context, cells_of(options.problem.domain), np.inf
    highest = _ADAPTIVE_DEGREE if options.refine else context.max_degree
    for degree in range(1, highest):
        if Lagrange.count_dofs(cells, degree + 1) > options.max_dofs:
            return degree
        pilot = _pilot(replace(options, context=replace(context, degree=degree, certify=True)))
        # With a fixed dt, a spatial error far below the temporal one gains nothing.
        of_steps = pilot.temporal**0.5 * (_PILOT_STEPS * (options.dt or 0.0) / context.t_end) ** (
            context.time_degree + 1
        )
        error, gain = pilot.spatial**0.5, 1.0 if options.refine else _MIN_GAIN
        if error <= max(context.tolerance.of(pilot.norm), of_steps) / 2 or error > last / gain:
            return degree
        last = error
    return highest


def _size_on_fixed_mesh(estimate: AccumulatedEstimate) -> float:
    """The size of the solution, or its spatial error if the mesh is too coarse to show that."""
    return max(estimate.norm, estimate.spatial**0.5)


def _pilot[T: Iterate](options: TransientOptions[T]) -> AccumulatedEstimate:
    """The estimate of a run of a few steps on the first mesh."""
    t_end = options.context.t_end
    breakpoints = [*options.breakpoints, *(t_end * 10.0**-power for power in range(2, 6))]
    fast = options.problem._clock.events.times
    breakpoints += fast[:: 1 + len(fast) // _PILOT_EVENTS].tolist()
    options = replace(
        options, times=[], probes={}, breakpoints=breakpoints, dt=t_end / _PILOT_STEPS
    )
    pilot = TimeLoop(options, options.discretize(), None)
    try:
        # The run itself will break down too, and report it.
        with suppress(Breakdown):
            list(pilot.steps())
    finally:
        pilot.adaptivity.destroy()
    return pilot.adaptivity.accumulated


def _target[T: Iterate](loop: TimeLoop[T], tolerance: Tolerance) -> float:
    """The largest acceptable estimate."""
    accumulated = loop.adaptivity.accumulated
    size, budget = accumulated.norm, loop.adaptivity.budget
    if budget is not None and not budget.adapts_meshes:
        size = _size_on_fixed_mesh(accumulated)
    return max(tolerance.of(size), 2 * accumulated.roundoff**0.5, 1e-150)


def _error_ratio[T: Iterate](loop: TimeLoop[T], tolerance: Tolerance) -> float:
    """The part of the estimate that the budget controls, over its target. It is 0 without one."""
    budget, accumulated = loop.adaptivity.budget, loop.adaptivity.accumulated
    if budget is None:
        return 0.0
    error = accumulated.bound if budget.adapts_steps else accumulated.spatial**0.5
    if not budget.adapts_meshes:
        error = accumulated.temporal**0.5
    # The pilot run could not know a callback's changes, so its size stays the measure.
    planned = loop.has_changed_data * (budget.square / _SAFETY) ** 0.5
    return error / max(_target(loop, tolerance), planned)


def _shortfall[T: Iterate](
    loop: TimeLoop[T], ratio: float, options: TransientOptions[T], start: Result | None
) -> str:
    """Why the run is not converged, or ""."""
    if not loop.has_ended:
        return f"Interrupted at t = {loop.stepper.time:.6g}. Pass the result as start to go on."
    reason = "repeating the run has not helped."
    if loop.has_changed_data:
        reason = "a run whose callback changes the data cannot be repeated with shorter steps."
    if start is not None:
        reason = "it includes the error of the earlier run that this one continues."
    if loop.adaptivity.is_capped:
        reason = f"finer meshes do not help, or max_dofs is {options.max_dofs:,}."
        reason += suggestion(options.problem, options.context)
    missed = f"The estimate misses the tolerance by a factor of {ratio:.3g}: {reason}"
    return missed if ratio > 1 else ""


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
