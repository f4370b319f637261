"""`evolve`: run the loop over time steps on a transient problem."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from adaptreg import schemes
from adaptreg.common.errors import InputError, check_choice, check_count, check_number
from adaptreg.common.interrupts import Interrupts
from adaptreg.common.mpi import warn
from adaptreg.control.criteria import Criteria, Tolerance
from adaptreg.control.loop import Breakdown
from adaptreg.control.time_steps import NoSolution, TimeAllocation, TimeRow
from adaptreg.drivers.checkpoint import MOST_RUNS, Checkpoint, match_earlier
from adaptreg.drivers.progress import reporter
from adaptreg.drivers.spacetime_adaptivity import Aim
from adaptreg.drivers.stage import Stage
from adaptreg.drivers.time_loop import Plan, Run
from adaptreg.linear.solver import choose_linear_method
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.heat.discretization import HeatDiscretization
from adaptreg.problems.heat.problem import Heat
from adaptreg.problems.richards.discretization import RichardsDiscretization
from adaptreg.problems.richards.problem import Richards
from adaptreg.result import ConvergenceError, Result

# The parameters of Rappaport (2024), Section 3.6.
_DEFAULT_CRITERIA = Criteria(gamma_reg=0.2, gamma_lin=0.3, epsilon=0.1, epsilon_factor=0.1)
_SCHEMES = (schemes.Newton, schemes.Picard, schemes.LScheme, schemes.MScheme)
_DEFAULT_RTOL, _ADAPTIVE_RTOL = 0.01, 0.05
# A function of time is sampled at least this often. A pilot run takes fewer steps.
_FEWEST_STEPS, _PILOT_STEPS = 50, 10
# The steps spend this share of the squared tolerance.
_SPENT = 0.85


class _NoSolution(InputError, ConvergenceError):
    """The data have no solution past some time. The run up to then is not lost."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def evolve(
    problem: Heat | Richards,
    t_end: float,
    *,
    dt: float | None = None,
    times: Iterable[float] = (),
    certify: bool | None = None,
    degree: int = 1,
    tol: float | None = None,
    rtol: float | None = None,
    refine: str | None = None,
    max_dofs: int = 2_000_000,
    linearization: Any = "newton",
    linear_solver: str | Mapping[str, Any] = "auto",
    precision: str = "auto",
    criteria: Criteria = _DEFAULT_CRITERIA,
    start: Result | None = None,
    checkpoint: str | PathLike[str] | None = None,
    callback: Callable[[TimeRow], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Advance a problem from time 0 to `t_end` by backward Euler steps.

    Steps land exactly on `t_end`, on `times`, and wherever a `TimeSeries` changes. A step that
    fails is tried again with regularization, and then in parts. Ctrl-C returns the run so far.

    Args:
        problem: What to solve.
        t_end: When to stop.
        dt: The length of the steps. Without it they follow an estimate of their error.
        times: When to keep a snapshot.
        certify: Whether the estimate is a guaranteed bound. By default it is for `Heat` only.
        degree: The polynomial degree, which is 1 for `Richards`.
        tol: What the estimate may be. It counts only the parts that `dt` and `refine` leave free.
        rtol: The same, relative to the size of the solution. By default 0.01, or 0.05 with
            `refine`. For `Richards` without `refine` and `tol` it is the share of the moved water
            that the steps aim to misplace at most.
        refine: "adaptive" for meshes that follow the estimate, or None to keep the mesh.
        max_dofs: The most unknowns of such a mesh.
        linearization: "newton", "picard", "l-scheme", "m-scheme", or an object from `schemes`.
        linear_solver: As for `solve`. Iterations go on until they have converged.
        precision: As for `solve`.
        criteria: When the inner loops stop.
        start: An earlier result of `evolve`, to go on from its time. The data may have changed.
        checkpoint: A file in which the run keeps itself. If it is there, the run goes on from it.
        callback: Gets each row of the history once its step is decided, on every rank.
        progress: Whether to print a line for each solve. By default long runs in a terminal do.

    Raises:
        InputError: If an argument or a datum cannot be used.
        ConvergenceError: If even the shortest step fails. It carries the run so far.

    Note:
        Collective.
    """
    degree, certify = check_count("degree", degree), _check_problem(problem, degree, certify)
    t_end, times = check_number("t_end", t_end, above=0), _check_times(times, t_end)
    dt = None if dt is None else check_number("dt", dt, above=0)
    check_choice("refine", refine, ("adaptive", None))
    tolerance = Tolerance(
        tol, (_ADAPTIVE_RTOL if refine else _DEFAULT_RTOL) if tol is None and rtol is None else rtol
    )
    max_dofs = check_count("max_dofs", max_dofs)
    scheme = schemes._choose(linearization, type(problem).__name__, _SCHEMES)
    if not isinstance(criteria, Criteria):
        raise InputError(f"criteria must be a Criteria, not {criteria!r}.")
    check_choice("Criteria: marking, for evolve,", criteria.marking, ("bound",))
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one history row, not {callback!r}.")
    comm, is_heat = problem.domain.mesh.comm, isinstance(problem, Heat)
    method = choose_linear_method(comm, linear_solver, precision, symmetric=is_heat)
    certify = certify or (is_heat and bool(refine))

    def build(transfer: Transfer | None) -> Stage:
        here = problem if transfer is None else problem._refined(transfer)
        if isinstance(here, Heat):
            return HeatDiscretization(here, degree, method, certify=certify)
        return RichardsDiscretization(
            here, scheme, method, safeguards=criteria.safeguards, horizon=t_end * certify
        )

    plan = Plan(
        root=problem.domain,
        build=build,
        t_end=t_end,
        times=times,
        breakpoints=problem._clock.breakpoints.tolist(),
        longest=t_end / _FEWEST_STEPS if problem._clock.is_time_dependent else np.inf,
        dt=dt,
        criteria=criteria,
        iteration_factor=1 if isinstance(scheme, schemes.Newton) else 10,
        # The error of a run goes with the root of a step's.
        step_tolerance=10 * (tolerance.rtol or 0.0) ** 2,
    )
    options = {"kind of problem": type(problem).__name__, "degree": degree, "certify": certify}
    options |= {
        "dt": dt,
        "tol": tolerance.tol,
        "rtol": tolerance.rtol,
        "refine": refine,
        "linearization": repr(scheme),
    }
    file = None if checkpoint is None else Checkpoint(checkpoint, problem.domain)
    notes, start, changed = match_earlier(
        plan, options | {"a TimeSeries": problem._clock.fingerprint()}, start, file
    )
    aim = None
    if refine or (dt is None and (is_heat or tol is not None)):
        if start is None or changed or start.continuation["t_end"] != t_end:  # type: ignore[index]
            notes["square"] = (
                _SPENT
                * max(tolerance.tol or 0.0, tolerance.rtol * _size(plan) if tolerance.rtol else 0.0)
                ** 2
            )
        aim = Aim(
            TimeAllocation(t_end, plan.breakpoints),
            notes["square"],
            dt is None,
            bool(refine),
            max_dofs,
        )

    with Interrupts(comm) as interrupts:
        report = interrupts.catching(reporter(comm, progress, callback, t_end))
        while True:
            run = Run(
                plan, aim, report, notes=notes, start=start, same_data=set(changed) <= set(options)
            )
            try:
                _advance(run, interrupts, file)
                excess = _excess(run, tolerance)
                if (
                    excess <= 1
                    or run.course.capped
                    or not run.has_ended
                    or notes["runs"] >= MOST_RUNS
                ):
                    result = run.result(converged=run.has_ended and excess <= 1)
                    break
            finally:
                run.course.destroy()
            assert aim is not None
            square = min(aim.square / excess**2, _target(run, tolerance) ** 2)
            aim, start = replace(aim, square=_SPENT * square), None
            notes = notes | {"square": aim.square, "runs": notes["runs"] + 1}
    if file is not None:
        file.write(result)
    if not run.has_ended:
        warn(comm, f"Interrupted at t = {result.time:.6g}. Pass the result as start to go on.")
    elif excess > 1:
        reason = (
            f"finer meshes do not help, or max_dofs is {max_dofs:,}"
            if run.course.capped
            else "repeating the run has not helped"
        )
        warn(comm, f"The estimate misses the tolerance by a factor of {excess:.3g}: {reason}.")
    return result


def _advance(run: Run, interrupts: Interrupts, file: Checkpoint | None) -> None:
    try:
        for _ in run.steps():
            if interrupts.is_requested():
                return
            if file is not None:
                file.write_if_due(lambda: run.result(converged=False))
    except NoSolution as error:
        raise _NoSolution(f"There is no solution: {error}.", run.result(converged=False)) from None
    except Breakdown as error:
        message = f"The run broke down at t = {run.stepper.time:.6g}: {error}."
        raise ConvergenceError(message, run.result(converged=False)) from error


def _size(plan: Plan) -> float:
    """The size of the solution, from a few steps on the first mesh."""
    early = [plan.t_end * 10.0**-power for power in range(2, 6)]
    plan = replace(
        plan, times=[], breakpoints=[*plan.breakpoints, *early], dt=plan.t_end / _PILOT_STEPS
    )
    pilot = Run(plan, None, lambda row: None)
    try:
        # The run itself will meet the same trouble, and report it.
        with suppress(Breakdown):
            list(pilot.steps())
    finally:
        pilot.course.destroy()
    # A mesh that is too coarse to show the solution still shows its error.
    return max(pilot.course.accumulated.norm, pilot.course.accumulated.spatial**0.5)


def _target(run: Run, tolerance: Tolerance) -> float:
    accumulated = run.course.accumulated
    return max(
        tolerance.tol or 0.0,
        (tolerance.rtol or 0.0) * accumulated.norm,
        2 * accumulated.roundoff**0.5,
        1e-150,
    )


def _excess(run: Run, tolerance: Tolerance) -> float:
    """The estimate over its tolerance, if the meshes are held to one."""
    aim, accumulated = run.course.aim, run.course.accumulated
    if aim is None or not aim.meshes:
        return 0.0
    return (accumulated.bound if aim.steps else accumulated.spatial**0.5) / _target(run, tolerance)


def _check_problem(problem: Any, degree: Any, certify: Any) -> bool:
    """Returns whether to certify."""
    if not isinstance(problem, Heat | Richards):
        hint = (
            "Pass the case's .problem"
            if hasattr(problem, "problem")
            else "Use solve for a stationary one"
        )
        raise InputError(
            f"problem must be a Heat or a Richards, not {type(problem).__name__}. {hint}."
        )
    if isinstance(problem, Richards) and degree != 1:
        raise InputError("degree must be 1 for Richards: at higher degrees fronts oscillate.")
    if not isinstance(certify, bool | None):
        raise InputError(f"certify must be True, False or None, not {certify!r}.")
    return isinstance(problem, Heat) if certify is None else certify


def _check_times(times: Any, t_end: float) -> list[float]:
    if isinstance(times, str) or not np.iterable(times):
        raise InputError(f"times must be a list of numbers, not {times!r}.")
    checked = [check_number("times", time, at_least=0) for time in times]
    # Round-off may take the last of evenly spaced times just past the end.
    if max(checked, default=0) > t_end * (1 + 1e-13):
        raise InputError(f"times must not pass t_end = {t_end:g}, but go to {max(checked):g}.")
    return checked
