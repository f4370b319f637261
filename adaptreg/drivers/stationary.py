"""`solve` and `estimate`: run the adaptive loop on a stationary problem."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from dolfinx import fem

from adaptreg.common.errors import InputError, check_choice, check_count
from adaptreg.common.interrupts import Interrupted, Interrupts
from adaptreg.common.jit import with_serial_blas
from adaptreg.common.mpi import warn
from adaptreg.control.components import Row
from adaptreg.control.criteria import Criteria, QuantityTolerance, Tolerance
from adaptreg.control.loop import AdaptiveLoop, Breakdown, LoopResult
from adaptreg.drivers.discretizations import CUT_SHORT, Discretizations, is_cut_short
from adaptreg.drivers.options import (
    check_problem,
    choose_tolerance,
    degree_of_function,
    make_context,
    suggestion,
    transfer_from_root,
)
from adaptreg.drivers.progress import reporter
from adaptreg.fem.changes import with_change_detection
from adaptreg.fem.data import DataEntry
from adaptreg.io.archive import onto_domain
from adaptreg.problems.base import (
    SolveContext,
    StationaryIterate,
    StationaryProblem,
)
from adaptreg.quantities.definitions import Quantity
from adaptreg.quantities.goal import Goal, without_tolerances
from adaptreg.result import ConvergenceError, Estimate, Result, UnsolvableError
from adaptreg.schemes import Linearization, Newton

_DEFAULT_CRITERIA = Criteria()
_DEFAULT_RTOL = 0.01


@with_serial_blas
def solve[T: StationaryIterate](
    problem: StationaryProblem[T],
    *,
    degree: int | str = 1,
    element: str = "lagrange",
    tol: float | None = None,
    rtol: float | None = None,
    quantities: Mapping[str, Quantity] | None = None,
    refine: str | None = "adaptive",
    max_dofs: int = 2_000_000,
    linearization: str | Linearization = "newton",
    linear_solver: str | Mapping[str, Any] = "auto",
    precision: str = "auto",
    criteria: Criteria = _DEFAULT_CRITERIA,
    start: Result | fem.Function | None = None,
    callback: Callable[[Row], object] | None = None,
    progress: bool | None = None,
) -> Result:
    """Solve a problem until the bound on its error meets a tolerance.

    Ctrl-C returns the best result so far.

    Args:
        problem: What to solve.
        degree: The polynomial degree, or "auto" to have it chosen and raised on the way. That is
            usually much faster than 1.
        element: "lagrange", or "crouzeix-raviart" with the error measure of Ern and Vohralík.
        tol: Stop when the bound is at most this absolute tolerance.
        rtol: Stop when the bound is at most this times the size of the solution, which is
            √(2∫φ(|∇u|)). For `ReactionDiffusion` it is a norm that ignores an offset, and the
            estimated root-mean-square error must also be at most this times the range of u.
            If neither `tol` nor `rtol` is given, `rtol` is 0.01.
        quantities: By name, the numbers that are wanted: `Outflow`, `Mean`, `Integral`, `Value` or
            `Energy`. The run then refines for them, and `tol` and `rtol` apply to half the width of
            their intervals, in place of the bound.
        refine: "adaptive", "uniform", or None to stay on the mesh and stop when the
            discretization error dominates. With None there is no default tolerance.
        max_dofs: The largest number of unknowns. If the tolerance needs more, the run warns and
            returns its best result so far.
        linearization: "newton", "picard", for `Diffusion` "zarantonello", for `ReactionDiffusion`
            "jager-kacur", "l-scheme" or "m-scheme", or an object from `schemes`.
        linear_solver: "auto", "direct", "multigrid", or PETSc's options for a Krylov method, such
            as `{"pc_type": "jacobi"}`. Iterations stop when the algebraic error is small compared
            with the other components, unless the options hold a `ksp_rtol` or `ksp_atol`.
        precision: "auto", "double", or "mixed" for multigrid cycles in float32.
        criteria: The stopping criteria of the inner loops.
        start: The initial guess: a function, or an earlier result on this problem's domain. The
            run starts on its mesh.
        callback: A function that is called with each row of the history, on every rank.
        progress: Whether to print a line for each solve. By default long runs in a terminal do.

    Returns:
        The solution with its flux and its error bound. Its `converged` says whether the tolerance
        was met.

    Raises:
        InputError: If an argument or a datum cannot be used.
        ConvergenceError: If the iteration breaks down, or would take more than 10,000 steps on one
            mesh. It carries the best result so far.

    Note:
        Collective.
    """
    check_problem(problem, transient=False)
    check_choice("refine", refine, ("adaptive", "uniform", None))
    comm, max_dofs = problem.domain.mesh.comm, check_count("max_dofs", max_dofs)
    tolerance = choose_tolerance(tol, rtol, _DEFAULT_RTOL if refine else None)
    context = make_context(
        problem, tolerance, degree, element, criteria, linearization, linear_solver, precision
    )
    goal = None if quantities in (None, {}) else Goal(quantities, problem.domain, tolerance)
    if goal:
        if element != "lagrange":
            raise InputError("quantities need element='lagrange'.")
        tolerance, context = QuantityTolerance(), replace(context, tolerance=Tolerance(), goal=goal)
    interrupts, is_newton = Interrupts(comm), context.scheme == Newton()
    is_slow = not is_newton or problem._capabilities.newton_falls_back
    min_iterations = problem._capabilities.min_iterations if is_slow else None
    start = onto_domain(start, problem.domain, "start")
    guess = start.u if isinstance(start, Result) else start
    meshes = Discretizations(problem, context, guess, refine, max_dofs)
    try:
        entries = meshes.current.entries + (goal.entries if goal else [])
        callback = with_change_detection(callback, [e.root or e for e in entries], _refuse_change)
        report = interrupts.polling(reporter(comm, progress, callback))
        loop = AdaptiveLoop[T](
            criteria,
            tolerance,
            report,
            min_iterations=min_iterations,
            enclose=meshes.enclose if goal else None,
        )
        if isinstance(start, Result) and criteria.epsilon and start.history[-1].epsilon:
            loop.continuation.epsilon = start.history[-1].epsilon
        with interrupts:
            outcome = loop.run(meshes)
    except Interrupted:
        if (best := _best_result(loop, "Interrupted. Pass the result as start to go on.")) is None:
            raise KeyboardInterrupt from None
        warn(comm, best.reason)
        return best
    except Breakdown as error:
        if cause := meshes.current.diagnose_failure():
            message = f"The solve broke down: {cause}."
            raise UnsolvableError(message, _best_result(loop, message)) from error
        advice = "" if criteria.safeguards and criteria.epsilon else " Try the default Criteria."
        advice += "" if is_newton else " Try Newton's method, linearization='newton'."
        message = f"The solve broke down: {error}.{advice} {meshes.current.advice}".rstrip()
        raise ConvergenceError(message, _best_result(loop, message)) from error
    finally:
        meshes.destroy()
    if fault := outcome.iterate.discretization.diagnose_solution(outcome.iterate):
        raise UnsolvableError(fault, _result(outcome.iterate, loop.history, fault))
    if warning := _shortfall(outcome, context):
        warning += suggestion(problem, context) * ("max_dofs" in outcome.failure)
        warn(comm, warning)
    return _result(outcome.iterate, loop.history, warning)


@with_serial_blas
def estimate[T: StationaryIterate](
    problem: StationaryProblem[T],
    u: fem.Function,
    *,
    quantities: Mapping[str, Quantity] | None = None,
) -> Estimate:
    """The guaranteed bound on the error of any continuous Lagrange function.

    `u` may come from another solver, be unconverged or have wrong boundary values. The flux that
    certifies it comes from a solve of the problem on the same mesh, which is what this costs.

    Args:
        problem: The problem whose solution `u` approximates.
        u: The function, on the problem's mesh or on one that a run has refined from it.
        quantities: As for `solve`. Another solve on that mesh encloses their exact values.

    Returns:
        The bound on the error of `u`, with its components and indicators.

    Note:
        Collective.
    """
    check_problem(problem, transient=False)
    u = onto_domain(u, problem.domain, "u")
    context = SolveContext(degree_of_function(u, "u"), _DEFAULT_CRITERIA)
    found = problem._estimate(u, context, transfer_from_root(problem.domain, u, "u"))
    if quantities not in (None, {}):
        wanted = without_tolerances(quantities)
        result = solve(
            problem,
            degree=context.degree,
            quantities=wanted,
            refine=None,
            start=u,
            max_dofs=sys.maxsize,
        )
        # A copy would lose what the estimate keeps for its other norms.
        object.__setattr__(found, "quantities", result.quantities)
    return found


def _refuse_change(entry: DataEntry) -> None:
    raise InputError(
        f"callback has changed {entry.field.name}, which must stay as it is during a solve. Change "
        "it between two solves, and pass the first as start."
    )


def _shortfall[T: StationaryIterate](outcome: LoopResult[T], context: SolveContext) -> str:
    """Why a run that has ended is not converged, or ""."""
    errors, tolerance = outcome.iterate.errors, context.tolerance
    if errors.quantity_ratio > 1 and context.goal:
        return f"The quantity {errors.shortfall}: {outcome.failure}."
    if tolerance == Tolerance():
        if is_cut_short(context.criteria, outcome.iterate, 1.0):
            return f"The bound is {errors.bound:.3g}, but {CUT_SHORT}."
        return errors.objection
    if errors.objection:
        return f"{errors.objection} The run has ended because {outcome.failure}."
    missed = f"The bound {errors.bound:.3g} misses the tolerance {tolerance.target(errors):.3g}"
    return outcome.failure and f"{missed}: {outcome.failure}."


def _best_result[T: StationaryIterate](loop: AdaptiveLoop[T], reason: str) -> Result | None:
    if loop.best is None:
        return None
    return _result(loop.best.discretization.tighten(loop.best), loop.history, reason)


def _result[T: StationaryIterate](iterate: T, history: list[Row], reason: str) -> Result:
    u, flux, found = iterate.discretization.output(iterate)
    domain, rows = iterate.discretization.domain, tuple(history)
    return Result(
        u=u,
        flux=flux,
        domain=domain,
        estimate=found,
        history=rows,
        converged=not reason,
        reason=reason,
    )
