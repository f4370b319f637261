"""`solve` and `estimate`: run the adaptive loop on a stationary problem."""

from collections.abc import Callable, Mapping
from math import hypot
from typing import Any

from dolfinx import fem

from adaptreg import schemes
from adaptreg.common.errors import InputError, check_choice, check_count
from adaptreg.common.interrupts import Interrupted, Interrupts
from adaptreg.common.mpi import global_sum, warn
from adaptreg.control.components import BoundComponents, Row, components_of
from adaptreg.control.criteria import Criteria, Tolerance, allowed_algebraic
from adaptreg.control.loop import AdaptiveLoop, Breakdown
from adaptreg.drivers.progress import reporter
from adaptreg.estimators.bound import ErrorBound
from adaptreg.fem.spaces import Lagrange
from adaptreg.io.archive import onto_domain
from adaptreg.linear.solver import choose_linear_method
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.refinement import dofs_after_uniform, is_refinable, mark_bulk
from adaptreg.mesh.refinement import refine as cut
from adaptreg.mesh.transfer import PARENT_CELLS
from adaptreg.problems.diffusion.conforming import ConformingDiffusion
from adaptreg.problems.diffusion.discretization import (
    DiffusionDiscretization,
    DiffusionIterate,
    Heritage,
)
from adaptreg.problems.diffusion.nonconforming import NonconformingDiffusion
from adaptreg.problems.diffusion.other_norms import DiffusionNorms
from adaptreg.problems.diffusion.problem import Diffusion
from adaptreg.problems.diffusion.start import degree_of_function, first_level, unknowns_in
from adaptreg.problems.reaction_diffusion.discretization import (
    ReactionDiffusionDiscretization,
    ReactionIterate,
)
from adaptreg.problems.reaction_diffusion.problem import ReactionDiffusion
from adaptreg.result import ConvergenceError, Estimate, Result, indicators_of, with_measures

_DEFAULT_CRITERIA = Criteria()
_DEFAULT_RTOL = 0.01
_CUT_SHORT = "the linear solver has stopped while its error dominates. Allow it more iterations"
_ELEMENTS: dict[str, type[DiffusionDiscretization]] = {
    "lagrange": ConformingDiffusion,
    "crouzeix-raviart": NonconformingDiffusion,
}
_DIFFUSION_SCHEMES = (schemes.Newton, schemes.Picard, schemes.Zarantonello)
# The steps after which a scheme other than Newton's is judged by its pace. Without an energy
# to descend, it may take longer to find one.
_PATIENCE, _REACTION_PATIENCE = 40, 100
_REACTION_SCHEMES = (
    schemes.Newton,
    schemes.Picard,
    schemes.JagerKacur,
    schemes.LScheme,
    schemes.MScheme,
)

type _Level = DiffusionDiscretization | ReactionDiffusionDiscretization
type _State = DiffusionIterate | ReactionIterate


def solve(
    problem: Diffusion | ReactionDiffusion,
    *,
    degree: int = 1,
    element: str = "lagrange",
    tol: float | None = None,
    rtol: float | None = None,
    refine: str | None = "adaptive",
    max_dofs: int = 2_000_000,
    linearization: Any = "newton",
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
            √(2∫φ(|∇u|)), or for `ReactionDiffusion` its norm. Without either, 0.01.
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
    _check_problem(problem)
    degree, max_dofs = check_count("degree", degree), check_count("max_dofs", max_dofs)
    check_choice("element", element, _ELEMENTS)
    check_choice("refine", refine, ("adaptive", "uniform", None))
    if isinstance(problem, ReactionDiffusion):
        check_choice("element, for ReactionDiffusion,", element, ("lagrange",))
        scheme = schemes._choose(linearization, "ReactionDiffusion", _REACTION_SCHEMES)
    else:
        scheme = schemes._choose(linearization, "Diffusion", _DIFFUSION_SCHEMES)
    if not isinstance(criteria, Criteria):
        raise InputError(f"criteria must be a Criteria, not {criteria!r}.")
    if criteria.marking != "bound" and (
        element != "lagrange" or not isinstance(problem, Diffusion)
    ):
        raise InputError(
            f"Criteria: marking={criteria.marking!r} needs a Diffusion with Lagrange elements. "
            "Use marking='bound'."
        )
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one history row, not {callback!r}.")
    tolerance = Tolerance(tol, _DEFAULT_RTOL if refine and tol is None and rtol is None else rtol)
    comm = problem.domain.mesh.comm
    heritage = Heritage(
        degree, criteria, tolerance, choose_linear_method(comm, linear_solver, precision), scheme
    )
    interrupts = Interrupts(comm)
    is_newton = scheme == schemes.Newton()
    patience = _PATIENCE if isinstance(problem, Diffusion) else _REACTION_PATIENCE
    report = interrupts.polling(reporter(comm, progress, callback))
    loop = AdaptiveLoop[Any](
        criteria, tolerance, report, min_iterations=None if is_newton else patience
    )
    start = onto_domain(start, problem.domain, "start")
    guess = start.u if isinstance(start, Result) else start
    if guess is not None:
        degree_of_function(guess, "start", may_jump=element != "lagrange")
    if isinstance(start, Result) and criteria.epsilon and start.history[-1].epsilon:
        loop.continuation.epsilon = start.history[-1].epsilon
    level: _Level = (
        ReactionDiffusionDiscretization.first(problem, heritage, guess, "start")
        if isinstance(problem, ReactionDiffusion)
        else first_level(_ELEMENTS[element], problem, heritage, guess, "start")
    )
    meshes = _Meshes(level, refine, max_dofs, tolerance)
    try:
        if meshes.level.dofs > max_dofs:
            raise InputError(
                f"max_dofs is {max_dofs:,}, but the first mesh has {meshes.level.dofs:,} unknowns. "
                "Raise it, or start from a coarser mesh."
            )
        if guess is not None:
            meshes.level.start = unknowns_in(meshes.level.space, guess) - meshes.level.offset
        with interrupts:
            outcome = loop.run(meshes.level, meshes.refine)
    except Interrupted:
        if loop.best is None:
            raise KeyboardInterrupt from None
        warn(comm, "Interrupted. Pass the result as start to go on.")
        return _result(loop.best.level.tighten(loop.best), loop.history, converged=False)
    except Breakdown as error:
        best = loop.best and _result(
            loop.best.level.tighten(loop.best), loop.history, converged=False
        )
        advice = "" if criteria.safeguards and criteria.epsilon else " Try the default Criteria."
        advice += "" if is_newton else " Try Newton's method, linearization='newton'."
        raise ConvergenceError(f"The solve broke down: {error}.{advice}", best) from error
    finally:
        meshes.level.destroy()
    errors = outcome.iterate.errors
    converged = not outcome.failure or tolerance == Tolerance()
    if tolerance == Tolerance() and _is_cut_short(criteria, outcome.iterate, 1.0):
        converged = False
        warn(comm, f"The bound is {errors.bound:.3g}, but {_CUT_SHORT}.")
    elif not converged:
        warn(
            comm,
            f"The bound {errors.bound:.3g} misses the tolerance {tolerance.target(errors):.3g}: "
            f"{outcome.failure}.",
        )
    return _result(outcome.iterate, loop.history, converged=converged)


def estimate(problem: Diffusion | ReactionDiffusion, u: fem.Function) -> Estimate:
    """The guaranteed bound on the error of any continuous Lagrange function.

    `u` may come from another solver, be unconverged or have wrong boundary values. The flux that
    certifies it comes from a solve of the problem on the same mesh, which is what this costs.

    Note:
        Collective.
    """
    _check_problem(problem)
    u = onto_domain(u, problem.domain, "u")
    if isinstance(problem, ReactionDiffusion):
        return _estimate_residual(problem, u)
    # The flux should carry little error of its own, since `u` may be better than our iterate.
    criteria = Criteria(gamma_reg=0.2)
    level = first_level(
        ConformingDiffusion, problem, Heritage(degree_of_function(u, "u"), criteria), u, "u"
    )
    loop = AdaptiveLoop[DiffusionIterate](criteria, Tolerance())
    try:
        state = loop.solve_on_mesh(level)
    except Breakdown as error:
        if loop.best is None:
            raise ConvergenceError(f"No flux could be computed: {error}.") from error
        state = loop.best
    finally:
        level.destroy()
    measures = level.foreign_measures(unknowns_in(level.space, u), state)
    error_bound = measures.error_bound
    parts = BoundComponents(
        bound=error_bound.bound,
        gap=error_bound.gap,
        data=error_bound.data,
        discretization=error_bound.gap,
        regularization=0.0,
        linearization=0.0,
        algebraic=0.0,
    )
    return _estimate(level, error_bound, parts, measures)


def _estimate_residual(problem: ReactionDiffusion, u: fem.Function) -> Estimate:
    heritage = Heritage(degree_of_function(u, "u"), _DEFAULT_CRITERIA)
    level = ReactionDiffusionDiscretization.first(problem, heritage, u, "u")
    try:
        state = level.split(unknowns_in(level.space, u))
    finally:
        level.destroy()
    return _estimate(level, state.error_bound, state.errors)


class _Meshes:
    """Makes each mesh of a run from the indicators on the last."""

    def __init__(
        self, level: _Level, strategy: str | None, max_dofs: int, tolerance: Tolerance
    ) -> None:
        self.level, self._strategy = level, strategy
        self._max_dofs, self._tolerance = max_dofs, tolerance

    def refine(self, state: Any) -> _Level | str:
        level, cells = self.level, cells_of(self.level.domain)
        # The next mesh's iterations may still make up for a moderate excess.
        if _is_cut_short(level.heritage.criteria, state, 3.0):
            return _CUT_SHORT
        if self._strategy is None:
            return "refine=None keeps this mesh"
        squares, divisible = state.error_bound.squares, is_refinable(cells)
        stuck = global_sum(cells.comm, squares[~divisible])
        if stuck > max(self._tolerance.target(state.errors) ** 2, 0.5 * state.errors.bound**2):
            return "the error sits in cells too small to cut in double precision"
        marked = None
        if self._strategy == "adaptive":
            criteria = level.heritage.criteria
            if criteria.marking == "augmented" and isinstance(level, ConformingDiffusion):
                squares = level.measures(state).augment(level.fluxes).squares
            marked = mark_bulk(cells.comm, squares * divisible, criteria.marking_fraction)
        elif (
            level.space_type is Lagrange
            and (dofs := dofs_after_uniform(cells, level.space.degree)) > self._max_dofs
        ):
            return self._too_many(dofs)
        transfer = cut(level.domain, marked, balance=True)
        space = level.space_type(cells_of(transfer.domain), level.space.degree)
        if (dofs := space.index_map.size_global) > self._max_dofs:
            return self._too_many(dofs)
        level.destroy()
        self.level = level.refined(state, transfer, space)
        return self.level

    def _too_many(self, dofs: int) -> str:
        return f"the next mesh has {dofs:,} unknowns, and max_dofs is {self._max_dofs:,}"


def _is_cut_short(criteria: Criteria, state: _State, factor: float) -> bool:
    """Whether the linear solver has ended early, with `factor` times the mesh's error left."""
    errors = state.errors
    allowed = allowed_algebraic(criteria, Tolerance(), errors, state.epsilon)
    return errors.algebraic > max(allowed, factor * hypot(errors.discretization, errors.data))


def _check_problem(problem: Any) -> None:
    if not isinstance(problem, Diffusion | ReactionDiffusion):
        hint = " Pass the case's .problem." * hasattr(problem, "problem")
        hint += " Use evolve for a problem in time." * hasattr(problem, "_clock")
        raise InputError(
            "problem must be a Diffusion or a ReactionDiffusion, not "
            f"{type(problem).__name__}.{hint}"
        )


def _estimate(
    level: _Level,
    error_bound: ErrorBound,
    parts: BoundComponents,
    measures: DiffusionNorms | None = None,
) -> Estimate:
    found = Estimate(
        norm=level.norm,
        guaranteed=not error_bound.caveat,
        caveat=error_bound.caveat,
        indicators=indicators_of(level.domain.mesh, error_bound.squares),
        **components_of(parts),
    )
    return with_measures(found, measures)


def _result(state: Any, history: list[Row], *, converged: bool) -> Result:
    level = state.level
    if level.parent_cells is not None:
        PARENT_CELLS[level.domain.mesh] = level.parent_cells
    measures = level.measures(state) if isinstance(level, ConformingDiffusion) else None
    return Result(
        u=level.solution(state),
        flux=level.flux(state),
        domain=level.domain,
        estimate=_estimate(level, state.error_bound, state.errors, measures),
        history=tuple(history),
        converged=converged,
    )
