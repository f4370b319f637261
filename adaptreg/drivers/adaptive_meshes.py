"""Choose the next mesh of an adaptive `solve`, several markings ahead."""

from collections.abc import Callable
from itertools import count
from math import ceil, log
from typing import NamedTuple

import numpy as np

from adaptreg.common.mpi import global_sum
from adaptreg.control.criteria import Criteria
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.prediction import IndicatorPrediction
from adaptreg.mesh.refinement import is_refinable, mark_bulk, onto_curved, refine, straight_domain
from adaptreg.mesh.transfer import Transfer

# The predicted error aims at this share of the tolerance, since a near miss costs a whole solve.
_SAFETY = 0.88
# Between two solves the unknowns grow by at most this, to the power of the marking fraction.
_GROWTH = 9.0
# From one solve to the next, the number of markings may grow by this factor.
_MARKINGS_GROWTH = 3
# That number is cut back if the squared error differs from its prediction by this factor.
_MAX_MISPREDICTION = 100.0
# Above so many unknowns, the marked cells predict those of the next mesh to within this factor.
_LARGE_MESH, _DOFS_MARGIN = 50_000, 1.1


class NextMesh(NamedTuple):
    """A refinement with its `dofs`. It `is_last` if another marking would give too many.

    Without a `transfer`, the `dofs` are those that a single marking is expected to give.
    """

    transfer: Transfer | None
    dofs: int
    is_last: bool


class AdaptiveMeshes:
    """Marks and refines, and repeats that on predicted indicators. All methods are collective.

    Attributes:
        prediction: The indicators that the last solve has predicted for the current mesh.
    """

    def __init__(self, criteria: Criteria, max_dofs: int) -> None:
        self._criteria, self._max_dofs, self._markings = criteria, max_dofs, 1
        self._dofs_per_mark = 0.0
        self.prediction: IndicatorPrediction | None = None

    def refine(
        self,
        domain: Domain,
        prediction: IndicatorPrediction,
        reduction: float,
        count_dofs: Callable[[Transfer], int],
        dofs: int,
    ) -> NextMesh:
        """The next mesh. Only its first marking may take it past `max_dofs`.

        Args:
            domain: The current mesh.
            prediction: Its indicators, which are updated in place to those of the next mesh.
            reduction: The tolerance over the error, or 1 for a single marking.
            count_dofs: Counts the unknowns on a finer mesh.
            dofs: The unknowns on the current mesh.
        """
        found = self._refine(straight_domain(domain), prediction, reduction, count_dofs, dofs)
        return found._replace(transfer=found.transfer and onto_curved(domain, found.transfer))

    def _refine(
        self,
        domain: Domain,
        prediction: IndicatorPrediction,
        reduction: float,
        count_dofs: Callable[[Transfer], int],
        dofs: int,
    ) -> NextMesh:
        comm, fraction = domain.mesh.comm, self._criteria.marking_fraction
        total = global_sum(comm, prediction.squares)
        if self.prediction is not None:
            predicted = global_sum(comm, self.prediction.squares)
            if not predicted / _MAX_MISPREDICTION < total < predicted * _MAX_MISPREDICTION:
                self._markings = max(self._markings // _MARKINGS_GROWTH**2, 1)
        goal, limit = (_SAFETY * reduction) ** 2 * total, self._limit(prediction, reduction, dofs)
        is_single = reduction >= 1 or not self._criteria.predict or not np.isfinite(total)
        most = 1 if is_single else _MARKINGS_GROWTH * self._markings
        transfer: Transfer | None = None
        for marking in count(1):
            cells = cells_of(transfer.domain if transfer else domain)
            # A marked cell keeps about a quarter of its square at most.
            share = fraction if is_single else min(fraction, max(1 - goal / total, 0.1) / 0.75)
            marked = mark_bulk(comm, prediction.squares * is_refinable(cells), share)
            number = global_sum(comm, len(marked))
            # A large mesh that would be too large is not worth making.
            expected = dofs + round(self._dofs_per_mark * number) * (dofs > _LARGE_MESH)
            if expected > _DOFS_MARGIN * self._max_dofs:
                return NextMesh(transfer, dofs if transfer else expected, True)
            step = refine(transfer.domain if transfer else domain, marked, balance=True)
            before, dofs = dofs, count_dofs(step)
            if transfer and dofs > self._max_dofs:
                return NextMesh(transfer, before, True)
            prediction.refine(step)
            transfer = transfer.followed_by(step) if transfer else step
            total = global_sum(comm, prediction.squares)
            self._dofs_per_mark = (dofs - before) / max(number, 1)
            # The next marking will add about as much as this one.
            ahead = dofs * dofs / before
            if marking == most or total <= goal or dofs * ahead > limit**2:
                break
        self._markings = max(self._markings, marking)
        return NextMesh(transfer, dofs, total > goal and ahead > _DOFS_MARGIN * self._max_dofs)

    def _limit(self, prediction: IndicatorPrediction, reduction: float, dofs: int) -> float:
        """The unknowns of the next solve, if equal steps lead to the tolerance or to `max_dofs`."""
        growth = _GROWTH**self._criteria.marking_fraction
        needed = -log(_SAFETY * reduction) / prediction.order
        needed = min(needed, log(self._max_dofs / dofs))
        steps = ceil(needed / log(growth) - 0.25)
        return dofs * (1.5 * growth if steps <= 1 else np.exp(needed / steps))
