"""`solve` and `estimate`: run the adaptive loop on a stationary problem."""

from collections.abc import Callable, Mapping
from math import hypot, inf
from typing import Any

from dolfinx import fem

from adaptreg.common.errors import InputError, check_choice, check_count
from adaptreg.common.interrupts import Interrupted, Interrupts
from adaptreg.common.mpi import global_sum, warn
from adaptreg.control.components import Gains, Row
from adaptreg.control.criteria import Criteria, Thresholds, Tolerance
from adaptreg.control.loop import AdaptiveLoop, Breakdown, LoopResult
from adaptreg.drivers.adaptive_meshes import AdaptiveMeshes
from adaptreg.drivers.options import (
    check_problem,
    choose_tolerance,
    degree_of_function,
    make_context,
    transfer_from_root,
)
from adaptreg.drivers.progress import reporter
from adaptreg.fem.changes import watching
from adaptreg.fem.data import DataEntry
from adaptreg.io.archive import onto_domain
from adaptreg.mesh import refinement
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.prediction import IndicatorPrediction
from adaptreg.mesh.refinement import is_refinable
from adaptreg.mesh.transfer import record_parent_cells
from adaptreg.problems.base import (
    SolveContext,
    StationaryIterate,
    StationaryProblem,
)
from adaptreg.result import ConvergenceError, Estimate, Result, UnsolvableError
from adaptreg.schemes import Linearization, Newton

_DEFAULT_CRITERIA = Criteria()
_DEFAULT_RTOL = 0.01
# An error that has not halved while the unknowns grew by this factor, and to this many, never will.
_PATIENCE, _PATIENT_DOFS = 16, 5000
_CUT_SHORT = "the linear solver has stopped while its error dominates. Allow it more iterations"


def solve[T: StationaryIterate](
    problem: StationaryProblem[T],
    *,
    degree: int = 1,
    element: str = "lagrange",
    tol: float | None = None,
    rtol: float | None = None,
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
        degree: The polynomial degree.
        element: "lagrange", or "crouzeix-raviart" with the error measure of Ern and Vohralík.
        tol: Stop when the bound is at most this.
        rtol: Stop when the bound is at most this times the size of the solution, which is
            √(2∫φ(|∇u|)). For `ReactionDiffusion` it is a norm that ignores an offset, and the
            estimated root-mean-square error must also be at most this times the range of u.
            Without either, 0.01.
        refine: "adaptive", "uniform", or None to stay on the mesh and stop when the
            discretization error dominates. With None there is no default tolerance.
        max_dofs: Rather than solve for more unknowns, warn and return the best result so far.
        linearization: "newton", "picard", for `Diffusion` "zarantonello", for `ReactionDiffusion`
            "jager-kacur", "l-scheme" or "m-scheme", or an object from `schemes`.
        linear_solver: "auto", "direct", "multigrid", or PETSc's options for a Krylov method, such
            as `{"pc_type": "jacobi"}`. Iterations stop when their error is small beside the others,
            unless the options hold a `ksp_rtol` or `ksp_atol`.
        precision: "auto", "double", or "mixed" for multigrid cycles in float32.
        criteria: When the inner loops stop.
        start: An earlier result of this problem's domain, to go on from its mesh, or a function.
        callback: Gets each row of the history, on every rank.
        progress: Whether to print a line for each solve. By default long runs in a terminal do.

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
    interrupts, is_newton = Interrupts(comm), context.scheme == Newton()
    is_slow = not is_newton or problem._capabilities.newton_falls_back
    min_iterations = problem._capabilities.min_iterations if is_slow else None
    start = onto_domain(start, problem.domain, "start")
    guess = start.u if isinstance(start, Result) else start
    meshes = _MeshSequence(problem, context, guess, refine, max_dofs)
    try:
        callback = watching(callback, [e.root or e for e in meshes.current.entries], _refuse_change)
        report = interrupts.polling(reporter(comm, progress, callback))
        loop = AdaptiveLoop[T](criteria, tolerance, report, min_iterations=min_iterations)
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
        meshes.current.destroy()
    if warning := _shortfall(outcome, context):
        warn(comm, warning)
    return _result(outcome.iterate, loop.history, warning)


def estimate[T: StationaryIterate](problem: StationaryProblem[T], u: fem.Function) -> Estimate:
    """The guaranteed bound on the error of any continuous Lagrange function.

    `u` may come from another solver, be unconverged or have wrong boundary values. The flux that
    certifies it comes from a solve of the problem on the same mesh, which is what this costs.

    Note:
        Collective.
    """
    check_problem(problem, transient=False)
    u = onto_domain(u, problem.domain, "u")
    context = SolveContext(degree_of_function(u, "u"), _DEFAULT_CRITERIA)
    return problem._estimate(u, context, transfer_from_root(problem.domain, u, "u"))


class _MeshSequence[T: StationaryIterate]:
    """Starts on the mesh of the `guess`, and refines the `current` one by its indicators."""

    def __init__(
        self,
        problem: StationaryProblem[T],
        context: SolveContext,
        guess: fem.Function | None,
        strategy: str | None,
        max_dofs: int,
    ) -> None:
        self._root, self._context = problem.domain, context
        self._strategy, self._max_dofs = strategy, max_dofs
        self._least_error, self._adaptive = (inf, 0), AdaptiveMeshes(context.criteria, max_dofs)
        if guess is not None:
            degree_of_function(guess, "start", may_jump=context.element != "lagrange")
        self.current = problem._discretize(context, transfer_from_root(self._root, guess, "start"))
        if self.current.dofs > max_dofs:
            self.current.destroy()
            raise InputError(
                f"max_dofs is {max_dofs:,}, but the first mesh has {self.current.dofs:,} unknowns. "
                "Raise it, or start from a coarser mesh."
            )
        if guess is not None:
            self.current.set_initial_guess(guess)
        self.is_last = strategy is None or self._is_uniform_too_large()

    def refine(self, iterate: T) -> str:
        """Go on to the next mesh, or return the reason why not."""
        coarse, cells = self.current, cells_of(self.current.domain)
        criteria = self._context.criteria
        # The next mesh's iterations may still make up for a moderate algebraic error.
        if _is_cut_short(criteria, iterate, 3.0):
            return _CUT_SHORT
        if self._strategy is None:
            return "refine=None keeps this mesh"
        if iterate.errors.objection and self._stagnates(iterate.errors.error_ratio):
            return "finer meshes do not help"
        refinable, target = is_refinable(cells), self._context.tolerance.target(iterate.errors)
        stuck = global_sum(cells.comm, iterate.error_bound.squares[~refinable])
        if stuck > max(target**2, 0.5 * iterate.errors.bound**2):
            return "the error sits in cells too small to cut in double precision"
        transfer, dofs, is_last = None, 0, False
        if self._strategy == "adaptive":
            errors, squares = iterate.errors, coarse.indicators(iterate)
            # The indicators of an objection have another scale, and no goal.
            earlier = None if errors.objection else self._adaptive.prediction
            prediction = IndicatorPrediction(cells, squares, coarse.degree, earlier)
            expected = errors.bound * (errors.gains or Gains()).bound
            reduction = 1.0 if errors.objection else min(target / expected, 0.99)
            transfer, dofs, is_last = self._adaptive.refine(
                coarse.domain, prediction, reduction, coarse.dofs_after, coarse.dofs
            )
            if errors.objection:
                self._adaptive.prediction = None
        if (dofs := dofs or coarse.dofs_after(None)) > self._max_dofs:
            return f"the next mesh has {dofs:,} unknowns, and max_dofs is {self._max_dofs:,}"
        coarse.destroy()
        transfer = transfer or refinement.refine(coarse.domain, balance=True)
        record_parent_cells(self._root, coarse.domain, transfer)
        self.current = coarse.refined(iterate, transfer)
        self.is_last = is_last or self._is_uniform_too_large()
        return ""

    def _is_uniform_too_large(self) -> bool:
        return self._strategy == "uniform" and self.current.dofs_after(None) > self._max_dofs

    def _stagnates(self, error_ratio: float) -> bool:
        """Whether the estimate of the error has stopped falling, while the residual is small."""
        (least, dofs), now = self._least_error, self.current.dofs
        if error_ratio < least / 2 or not dofs:
            self._least_error = error_ratio, now
            return False
        return now > max(_PATIENCE * dofs, _PATIENT_DOFS)


def _refuse_change(entry: DataEntry) -> None:
    raise InputError(
        f"callback has changed {entry.field.name}, which must stay as it is during a solve. Change "
        "it between two solves, and pass the first as start."
    )


def _is_cut_short(criteria: Criteria, iterate: StationaryIterate, factor: float) -> bool:
    """Whether the linear solver has ended early, with `factor` times the mesh's error left."""
    errors = iterate.errors
    allowed = Thresholds(criteria, Tolerance()).algebraic(errors, iterate.epsilon)
    return errors.algebraic > max(allowed, factor * hypot(errors.discretization, errors.data))


def _shortfall[T: StationaryIterate](outcome: LoopResult[T], context: SolveContext) -> str:
    """Why a run that has ended is not converged, or ""."""
    errors, tolerance = outcome.iterate.errors, context.tolerance
    if tolerance == Tolerance():
        is_cut_short = _is_cut_short(context.criteria, outcome.iterate, 1.0)
        cut_short = f"The bound is {errors.bound:.3g}, but {_CUT_SHORT}." * is_cut_short
        return cut_short or errors.objection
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
