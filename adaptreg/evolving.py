"""Join a problem in time to the controller."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from adaptreg import schemes
from adaptreg.control.criteria import Criteria
from adaptreg.control.loop import Breakdown
from adaptreg.control.stepping import Impossible, Stepper, TimeRow
from adaptreg.errors import ConvergenceError, InputError, check_choice, check_count, check_number
from adaptreg.estimates import Estimate, indicators_of
from adaptreg.progress import reporter
from adaptreg.result import Result, Snapshot
from adaptreg.richards.flow import Flow
from adaptreg.richards.problem import Richards
from adaptreg.richards.water import Views

# The parameters of Rappaport (2024), Section 3.6.
_DEFAULT_CRITERIA = Criteria(gamma_reg=0.2, gamma_lin=0.3, epsilon=0.1, epsilon_factor=0.1)
_SCHEMES = (schemes.Newton, schemes.Picard, schemes.LScheme, schemes.MScheme)
# A function of time is sampled at least this often.
_FEWEST_STEPS = 50


class _NoSolution(InputError, ConvergenceError):
    """The data have no solution past some time. The run up to then is not lost."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def evolve(
    problem: Richards,
    t_end: float,
    *,
    dt: float | None = None,
    times: Iterable[float] = (),
    certify: bool | None = None,
    degree: int = 1,
    rtol: float | None = None,
    refine: str | None = None,
    linearization: Any = "newton",
    linear_solver: str = "auto",
    criteria: Criteria = _DEFAULT_CRITERIA,
    callback: Callable[[TimeRow], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Advance a problem from time 0 to `t_end` by backward Euler steps.

    Steps land exactly on `t_end`, on `times`, and wherever a `TimeSeries` changes. A step that
    fails is tried again with regularization, and then in parts.

    Args:
        problem: What to solve.
        t_end: When to stop.
        dt: The length of the steps. Without it they follow an estimate of their error.
        times: When to keep a snapshot.
        certify: None or False. The estimate steers, and is no bound.
        degree: 1.
        rtol: Without `dt`, the share of the moved water that the steps aim to misplace at most.
            By default 0.01.
        refine: None, which keeps the mesh.
        linearization: "newton", "picard", "l-scheme", "m-scheme", or an object from `schemes`.
        linear_solver: "auto" or "direct".
        criteria: When the inner loops stop.
        callback: Gets each row of the history once its step is decided, on every rank.
        progress: Whether to print a line for each solve. By default long runs in a terminal do.

    Raises:
        InputError: If an argument or a datum cannot be used.
        ConvergenceError: If even the shortest step fails. It carries the run so far.

    Note:
        Collective.
    """
    if not isinstance(problem, Richards):
        hint = (
            " Pass the case's .problem."
            if hasattr(problem, "problem")
            else " Use solve for a stationary one."
        )
        raise InputError(f"problem must be a Richards, not {type(problem).__name__}.{hint}")
    t_end, times = check_number("t_end", t_end, above=0), _check_times(times, t_end)
    dt = None if dt is None else check_number("dt", dt, above=0)
    rtol = check_number("rtol", 0.01 if rtol is None else rtol, above=0)
    if check_count("degree", degree) != 1:
        raise InputError("degree must be 1 for Richards: at higher degrees fronts oscillate.")
    if certify:
        raise InputError("certify must be None or False: there is no bound for Richards.")
    check_choice("refine", refine, (None,))
    check_choice("linear_solver", linear_solver, ("auto", "direct"))
    scheme = schemes._choose(linearization, "Richards", _SCHEMES)
    if not isinstance(criteria, Criteria):
        raise InputError(f"criteria must be a Criteria, not {criteria!r}.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one history row, not {callback!r}.")

    flow, clock = Flow(problem, scheme, safeguards=criteria.safeguards), problem._clock
    views = Views(flow.water.network)
    stepper = Stepper(
        flow,
        criteria,
        reporter(problem.domain.mesh.comm, progress, callback),
        dt=dt,
        # The error of a run goes with the root of a step's.
        tolerance=10 * rtol**2,
        patience=1 if isinstance(scheme, schemes.Newton) else 10,
    )
    snapshots: dict[float, Snapshot] = {}

    def snapshot(time: float) -> Snapshot:
        return Snapshot(
            time, views.head(flow.water), views.water_content(flow.water), flow.balances[-1]
        )

    def result(time: float) -> Result:
        last = snapshot(time)
        estimate = Estimate(
            norm="the error of the flux in space and time",
            guaranteed=False,
            caveat="it comes from an averaged flux, which bounds nothing",
            indicators=indicators_of(problem.domain.mesh, flow.tally.squares),
            **flow.tally.parts(),
        )
        return Result(
            u=last.u,
            flux=flow.flux(),
            domain=problem.domain,
            estimate=estimate,
            history=tuple(stepper.history),
            converged=time == t_end,
            time=time,
            snapshots=tuple(snapshots[time] for time in times if time in snapshots),
            water_content=last.water_content,
            balance=replace(flow.balances[-1], history=tuple(flow.balances)),
        )

    longest = t_end / _FEWEST_STEPS if clock.flows else np.inf
    try:
        for time in stepper.run(sorted({*times, t_end}), clock.breaks.tolist(), longest):
            snapshots[time] = snapshot(time)
    except Impossible as error:
        raise _NoSolution(f"There is no solution: {error}.", result(stepper.time)) from None
    except Breakdown as error:
        message = f"The run broke down at t = {stepper.time:.6g}: {error}."
        raise ConvergenceError(message, result(stepper.time)) from error
    finally:
        flow.release()
    return result(t_end)


def _check_times(times: Any, t_end: float) -> list[float]:
    if isinstance(times, str) or not np.iterable(times):
        raise InputError(f"times must be a list of numbers, not {times!r}.")
    checked = [check_number("times", time, at_least=0) for time in times]
    # Round-off may take the last of evenly spaced times just past the end.
    if max(checked, default=0) > t_end * (1 + 1e-13):
        raise InputError(f"times must not pass t_end = {t_end:g}, but go to {max(checked):g}.")
    return checked
