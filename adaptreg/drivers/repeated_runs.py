"""Run to `t_end` within a budget for the error, and again if the estimate misses the tolerance."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from adaptreg.common.communicators import OutOfCommunicators
from adaptreg.common.interrupts import Interrupts
from adaptreg.control.criteria import Tolerance
from adaptreg.control.loop import Breakdown, Iterate
from adaptreg.control.time_history import TimeRow
from adaptreg.control.time_steps import NoSolution, TimeAllocation
from adaptreg.drivers.checkpoint import Checkpoint, find_restart
from adaptreg.drivers.options import suggestion
from adaptreg.drivers.pilot_runs import pilot_estimate, size_on_fixed_mesh
from adaptreg.drivers.spacetime_adaptivity import ToleranceBudget
from adaptreg.drivers.time_loop import TimeLoop, TransientOptions
from adaptreg.io.schema import MAX_RUNS, RunHeader
from adaptreg.result import ConvergenceError, Result, UnsolvableError

# The steps share this fraction of the squared tolerance.
_SAFETY = 0.85


def run_to_tolerance[T: Iterate](
    options: TransientOptions[T],
    start: Result | None,
    file: Checkpoint | None,
    report: Callable[[TimeRow], object] | None,
) -> Result:
    """Run to the end, and again with a smaller budget if need be. Collective."""
    first, tolerance = options.discretize(), options.context.tolerance
    with ExitStack() as stack:
        stack.callback(lambda: first.destroy())
        header, start, same_data = find_restart(options, first, start, file)
        budget = _first_budget(options, header, has_step_error=first.step_error is not None)
        if start is not None:
            options = options.with_output_of(start, header["inherited_times"])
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
            budget, first, start = replace(budget, square=square), options.discretize(), None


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
        target = max(
            tol or 0.0, rtol * size_on_fixed_mesh(pilot_estimate(options)) if rtol else 0.0
        )
        header["square"] = square = _SAFETY * target**2
    allocation = TimeAllocation(options.context.t_end, options.breakpoints)
    return ToleranceBudget(square, allocation, adapts_steps, adapts_meshes, options.max_dofs)


def _target[T: Iterate](loop: TimeLoop[T], tolerance: Tolerance) -> float:
    """The largest acceptable estimate."""
    accumulated = loop.adaptivity.accumulated
    size, budget = accumulated.norm, loop.adaptivity.budget
    if budget is not None and not budget.adapts_meshes:
        size = size_on_fixed_mesh(accumulated)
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
