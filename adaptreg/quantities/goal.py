"""Goal-oriented control: compare quantities with their tolerances, and combine indicators."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from math import inf, isfinite
from typing import Any

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_min_max, global_sum
from adaptreg.control.components import ErrorComponents, QuantityEstimate
from adaptreg.control.criteria import NEAR_ZERO, Tolerance
from adaptreg.fem.data import DataEntry
from adaptreg.mesh.domain import Domain
from adaptreg.mesh.transfer import Transfer
from adaptreg.quantities.approximation import (
    Adjoint,
    Approximation,
    DiscreteProblem,
    OutputFunctional,
)
from adaptreg.quantities.definitions import Quantity
from adaptreg.quantities.intervals import Interval, enclose, enclose_energy

# A number within this many times its round-off counts as zero.
_NOISE = 100.0


class Goal:
    """The quantities of one run. All methods are collective.

    Args:
        quantities: The user's dict from names to quantities, which is validated here.
        domain: The problem's domain.
        tolerance: The tolerance of the quantities that have no `tol`.

    Attributes:
        rtol: The relative part of the `tolerance`, or 0.01 if it has none.
        squares: (n,), the indicators from the last `enclose`. They fall like squared energy errors.
        reduction: The factor by which the square root of their sum must fall, or 1 if unknown.
        is_at_roundoff: Whether all that miss their tolerance are as narrow as round-off allows.
    """

    def __init__(self, quantities: Any, domain: Domain, tolerance: Tolerance) -> None:
        kinds = "Outflow, Mean, Integral, Value or Energy"
        if not isinstance(quantities, Mapping) or not all(isinstance(k, str) for k in quantities):
            raise InputError(
                f"quantities must be a dict from names to {kinds}, not {quantities!r}."
            )
        self._quantities: dict[str, Quantity] = dict(quantities)
        self._entries: dict[str, list[DataEntry]] = {}
        self._tolerance, self.squares, self.reduction = tolerance, np.zeros(0), 1.0
        self.is_at_roundoff, self.rtol = False, tolerance.rtol or 0.01
        for name, quantity in quantities.items():
            if not isinstance(quantity, Quantity):
                raise InputError(
                    f"quantities[{name!r}] must be an {kinds}, as in Mean('wire'), "
                    f"not {quantity!r}."
                )
            with _named(name):
                self._entries[name] = quantity._read(domain)

    @property
    def entries(self) -> list[DataEntry]:
        """The data of all quantities."""
        return [entry for entries in self._entries.values() for entry in entries]

    def refine(self, transfer: Transfer) -> None:
        """Transfer the quantities' data to a finer mesh."""
        for entries in self._entries.values():
            entries[:] = [entry.refined(transfer) for entry in entries]

    def functionals(self, problem: DiscreteProblem) -> dict[str, OutputFunctional]:
        """By name, the functionals of the quantities that need an adjoint solution."""
        found = {}
        for name, quantity in self._quantities.items():
            with _named(name):
                functional = quantity._functional(problem, self._entries[name])
            if functional is not None:
                found[name] = _without_mean(problem, functional)
        return found

    def enclose(
        self, approximation: Approximation, adjoints: Mapping[str, Adjoint], errors: ErrorComponents
    ) -> ErrorComponents:
        """The `errors` of an iterate with its quantities, given the adjoint solutions."""
        comm, estimates, worst = approximation.space.cells.comm, {}, (0.0, "")
        low, high = global_min_max(comm, approximation.values)
        self.squares, needed = np.zeros(approximation.space.cells.count), 1.0
        self.is_at_roundoff = True
        for name, quantity in self._quantities.items():
            with _named(name):
                adjoint = adjoints.get(name)
                found = (
                    enclose(approximation, adjoint) if adjoint else enclose_energy(approximation)
                )
            value, lower, upper = map(float, found[:3])
            estimates[name] = QuantityEstimate(
                value=value,
                lower=lower,
                upper=upper,
                guaranteed=not found.caveat,
                caveat=found.caveat,
            )
            half, allowed = (upper - lower) / 2, self._allowed(quantity, found, high - low)
            ratio = inf if np.isnan(half) else half and half / max(allowed, 1e-300)
            ratio = 0.0 if allowed == inf else ratio
            missed = f"{name!r} is known to ±{half:.2g}, which misses the tolerance {allowed:.2g}"
            self.is_at_roundoff &= ratio <= 1 or half <= 2 * found.roundoff
            worst = max(worst, (ratio, missed))
            if isfinite(half) and (total := global_sum(comm, found.widths)):
                square = min(ratio, 1e30) ** (2 / found.order)
                self.squares += found.widths / total * square
                needed = max(needed, square)
        self.reduction = needed**-0.5 if isfinite(worst[0]) else 1.0
        self.is_at_roundoff &= worst[0] > 1
        if not global_sum(comm, self.squares) > 0:
            self.squares = approximation.bound.squares
        if all(estimate.guaranteed for estimate in estimates.values()):
            # Guaranteed intervals make the heuristic check of the error unnecessary.
            errors = replace(errors, error_ratio=0.0, objection="")
        return replace(errors, quantities=estimates, quantity_ratio=worst[0], shortfall=worst[1])

    def _allowed(self, quantity: Quantity, found: Interval, extent: float) -> float:
        """The largest half-width that meets the tolerance, if the range of u is `extent`."""
        tolerance = self._tolerance
        if tolerance == Tolerance() and quantity.tol is None:
            return inf
        if quantity.tol is not None or tolerance.rtol is None:
            return quantity.tol or tolerance.of(0.0)
        # The end nearer to zero, so that the relative error of the value meets rtol.
        size = extent if quantity._is_level else max(found.lower, -found.upper, 0.0)
        if not size > _NOISE * found.roundoff:
            return max(tolerance.of(NEAR_ZERO * found.scale), _NOISE * found.roundoff)
        return tolerance.of(size)


def without_tolerances(quantities: Any) -> Any:
    """The same `quantities` with no `tol`. Anything else is left for a `Goal` to refuse."""
    if not isinstance(quantities, Mapping):
        return quantities
    return {
        k: replace(q, tol=None) if isinstance(q, Quantity) else q for k, q in quantities.items()
    }


def _without_mean(problem: DiscreteProblem, functional: OutputFunctional) -> OutputFunctional:
    if problem.nullspace is None:
        return functional
    cells, source = problem.space.cells, problem.nullspace.without_mean(functional.source)
    removed = np.abs(source.modes[:, 0] - functional.source.modes[:, 0]) @ cells.volumes
    return replace(functional, source=source, removed=global_sum(cells.comm, removed))


@contextmanager
def _named(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"quantities[{name!r}]: {error}") from error.__cause__
