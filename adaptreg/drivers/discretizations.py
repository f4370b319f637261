"""The meshes and the degrees through which `solve` goes."""

from dataclasses import replace
from functools import partial
from math import hypot, inf

import numpy as np
from dolfinx import fem

from adaptreg.common.allocator import HeapReuse
from adaptreg.common.communicators import OutOfCommunicators, check_communicators
from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_sum
from adaptreg.control.components import ErrorComponents
from adaptreg.control.criteria import Criteria, Thresholds, Tolerance
from adaptreg.control.degrees import Smoothness, first_degree, next_degree
from adaptreg.drivers.adaptive_meshes import AdaptiveMeshes
from adaptreg.drivers.options import degree_of_function, transfer_from_root
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh import refinement
from adaptreg.mesh.domain import cells_of
from adaptreg.mesh.prediction import IndicatorPrediction
from adaptreg.mesh.transfer import Transfer, record_parent_cells
from adaptreg.problems.base import SolveContext, StationaryIterate, StationaryProblem

CUT_SHORT = "the linear solver has stopped while its error dominates. Allow it more iterations"
# The error stagnates if it has not halved while the unknowns grew by this factor and to this many.
_STAGNATION_GROWTH, _STAGNATION_DOFS = 16, 5000
# Indicators predict nothing while the bound is this many times the size of the solution.
_UNRESOLVED = 10.0


class Discretizations[T: StationaryIterate]:
    """The `MeshSequence` of `solve`, from the mesh of the `guess` on. All methods are collective.

    Attributes:
        current: The discretization on the latest mesh.
        is_last: Whether it is known that no finer mesh can follow.
    """

    def __init__(
        self,
        problem: StationaryProblem[T],
        context: SolveContext,
        guess: fem.Function | None,
        strategy: str | None,
        max_dofs: int,
    ) -> None:
        self._goal = goal = context.goal
        self._root, self._context = problem.domain, context
        self._strategy, self._max_dofs = strategy, max_dofs
        self._least_error, self._adaptive = (inf, 0), AdaptiveMeshes(context.criteria, max_dofs)
        least, self._last_residual = 1, inf
        self._smoothness = problem._smoothness() if context.max_degree else Smoothness.SMOOTH
        if guess is not None:
            least = degree_of_function(guess, "start", may_jump=context.element != "lagrange")
        transfer = transfer_from_root(self._root, guess, "start")
        if goal and transfer:
            goal.refine(transfer)
        if context.max_degree:
            cells = cells_of(transfer.domain if transfer else self._root)
            count = partial(Lagrange.count_dofs, cells)
            # An interval's width is often the square of the energy error.
            rtol = goal.rtol**0.5 if goal else context.tolerance.rtol or 1.0
            cheap = first_degree(cells.dim, count, max_dofs, self._smoothness, rtol)
            context = replace(context, degree=min(max(cheap, least), context.max_degree))
        self.current = problem._discretize(context, transfer)
        if self.current.dofs > max_dofs:
            self.current.destroy()
            raise InputError(
                f"max_dofs is {max_dofs:,}, but the first mesh has {self.current.dofs:,} unknowns. "
                "Raise it, or start from a coarser mesh."
            )
        if guess is not None:
            self.current.set_initial_guess(guess)
        self.is_last, self._heap = self._has_no_finer_mesh(), HeapReuse()

    def destroy(self) -> None:
        """Free the matrices of the current discretization, at the end of the run."""
        self.current.destroy()
        self._heap.end()

    def enclose(self, iterate: T) -> T:
        """The last iterate on the current mesh, with the run's quantities."""
        assert self._goal is not None
        return self.current.with_quantities(iterate, self._goal)

    def refine(self, iterate: T) -> str:
        """Go on to the next mesh or degree, or return the reason why not."""
        coarse, errors = self.current, iterate.errors
        if reason := self._reason_to_stop(iterate):
            return reason
        self._heap.note_mesh(cells_of(coarse.domain).count)
        reduction = self._reduction(errors)
        degree, transfer, is_last = coarse.degree, None, False
        if self._strategy == "adaptive":
            earlier = None if errors.objection else self._adaptive.prediction
            cells, squares = cells_of(coarse.domain), self._indicators(iterate)
            prediction = IndicatorPrediction(cells, squares, degree, earlier)
            if degree < self._context.max_degree and reduction < 1:
                degree = self._next_degree(prediction.growth(reduction), errors)
        elif self._context.tolerance.target(errors) or self._goal:
            growth = reduction ** (-coarse.domain.mesh.topology.dim / degree)
            degree = self._next_degree(growth, errors)
        if degree > coarse.degree:
            transfer = Transfer.identity(coarse.domain)
            self._adaptive = AdaptiveMeshes(self._context.criteria, self._max_dofs)
        elif self._strategy is None:
            return "refine=None keeps this mesh"
        else:
            if self._strategy == "adaptive":
                transfer, dofs, is_last = self._adaptive.refine(
                    coarse.domain, prediction, reduction, coarse.dofs_after, coarse.dofs
                )
                self._adaptive.prediction = None if errors.objection else prediction
            else:
                dofs = coarse.dofs_after(None)
            if dofs > self._max_dofs:
                size = "about " * (self._strategy == "adaptive" and not transfer) + f"{dofs:,}"
                return f"the next mesh has {size} unknowns, and max_dofs is {self._max_dofs:,}"
        coarse.destroy()
        transfer = transfer or refinement.refine(coarse.domain, balance=True)
        if degree == coarse.degree:
            record_parent_cells(self._root, coarse.domain, transfer)
        if self._goal:
            self._goal.refine(transfer)
        self.current = coarse.refined(iterate, transfer, degree)
        self.is_last = is_last or self._has_no_finer_mesh()
        return ""

    def _indicators(self, iterate: T) -> np.ndarray:
        if self._goal and not iterate.errors.objection:
            return self._goal.squares
        return self.current.indicators(iterate)

    def _reason_to_stop(self, iterate: T) -> str:
        """Why no other discretization would help, or ""."""
        errors, cells = iterate.errors, cells_of(self.current.domain)
        # The next mesh's iterations may still make up for a moderate algebraic error.
        if is_cut_short(self._context.criteria, iterate, 3.0):
            return CUT_SHORT
        if self._strategy is None:
            return ""
        try:
            check_communicators(cells.comm)
        except OutOfCommunicators as error:
            return str(error).rstrip(".")
        if errors.objection and self._stagnates(errors.error_ratio):
            return "finer meshes do not help"
        squares, allowed = iterate.error_bound.squares, self._context.tolerance.target(errors) ** 2
        if self._goal:
            if self._goal.is_at_roundoff:
                return "its width is down to round-off"
            squares, allowed = self._goal.squares, 1.0
        stuck = global_sum(cells.comm, squares[~refinement.is_refinable(cells)])
        if stuck > max(allowed, 0.5 * global_sum(cells.comm, squares)):
            return "the error sits in cells too small to cut in double precision"
        return ""

    def _reduction(self, errors: ErrorComponents) -> float:
        """The tolerance over the bound, or 1 if the indicators predict nothing."""
        expected = errors.expected_bound
        # With an objection, the indicators are not those of the bound, and have no target.
        is_unresolved = bool(errors.objection) or expected > _UNRESOLVED * errors.size
        if self._goal:
            is_single = is_unresolved or self._goal.reduction == 1
            return 1.0 if is_single else min(self._goal.reduction, 0.99)
        if not self.current.bounds_error:
            # Once the residual has risen or the solution was unresolved, the iterates may approach
            # another solution, so no later prediction is trusted.
            is_unresolved = is_unresolved or expected > self._last_residual
            self._last_residual = 0.0 if is_unresolved else expected
        if is_unresolved:
            return 1.0
        return min(max(self._context.tolerance.target(errors) / expected, 1e-30), 0.99)

    def _next_degree(self, growth: float, errors: ErrorComponents) -> int:
        """The degree, if the cells would otherwise have to multiply by `growth`."""
        current, cells = self.current, cells_of(self.current.domain)
        degree = next_degree(cells.dim, current.degree, growth, errors, self._smoothness)
        # On a fixed mesh nothing else can help.
        degree = max(degree, current.degree + (self._strategy is None))
        degree = max(min(degree, self._context.max_degree), current.degree)
        while degree > current.degree and Lagrange.count_dofs(cells, degree) > self._max_dofs:
            degree -= 1
        return degree

    def _has_no_finer_mesh(self) -> bool:
        if self._strategy == "uniform":
            return self.current.dofs_after(None) > self._max_dofs
        return self._strategy is None

    def _stagnates(self, error_ratio: float) -> bool:
        """Whether the estimate of the error has stopped falling, while the residual is small."""
        (least, dofs), now = self._least_error, self.current.dofs
        if error_ratio < least / 2 or not dofs:
            self._least_error = error_ratio, now
            return False
        return now > max(_STAGNATION_GROWTH * dofs, _STAGNATION_DOFS)


def is_cut_short(criteria: Criteria, iterate: StationaryIterate, factor: float) -> bool:
    """Whether the linear solver has ended early, with `factor` times the mesh's error left."""
    errors = iterate.errors
    allowed = Thresholds(criteria, Tolerance()).algebraic(errors, iterate.epsilon)
    return errors.algebraic > max(allowed, factor * hypot(errors.discretization, errors.data))
