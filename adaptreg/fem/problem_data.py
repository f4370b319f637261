"""The data of a problem: its sources, its drift and its boundary conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_max
from adaptreg.fem.bcs import BoundaryCondition, Dirichlet, Neumann, parse_bcs
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry, Reader, region_entries
from adaptreg.fem.dirichlet import DirichletBoundary
from adaptreg.fem.expansions import Loads, VectorExpansion, expand_data, expand_vectors
from adaptreg.fem.monotone_terms import MonotoneSum
from adaptreg.fem.pullback import as_density, as_flux
from adaptreg.fem.robin import Robin, UserRobin, check_absolute, check_range, outflows
from adaptreg.mesh.checksums import Checksums
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.transfer import Transfer

# A solution may undershoot an absolute zero by this share of its range, as on a coarse mesh.
_UNDERSHOOT = 0.05


@dataclass(frozen=True)
class ProblemData:
    """The sources and the boundary conditions of a problem. All methods are collective.

    Attributes:
        drifts: For each axis, the entries of that component of a drift. Without one it is empty.
        root: The problem's initial domain, or None if `domain` is that one.
    """

    domain: Domain
    sources: list[DataEntry]
    bcs: list[BoundaryCondition]
    drifts: list[list[DataEntry]] = field(default_factory=list)
    root: Domain | None = None

    @classmethod
    def parse(
        cls,
        domain: Domain,
        source: Any,
        dirichlet: Any,
        neumann: Any,
        robin: Any,
        read: Reader = as_field,
    ) -> Self:
        """Read these arguments of a problem. A checkpoint lists time series in this order."""
        bcs = parse_bcs(domain, {Neumann: neumann, Robin: robin, Dirichlet: dirichlet}, read)
        # If there is any radiation, every ambient temperature is absolute.
        conditions = [bc for bc in bcs if isinstance(bc, Robin)]
        for bc in conditions:
            bc.is_absolute = any(other.is_absolute for other in conditions)
        return cls(domain, region_entries(domain, source, "source", read=read), bcs)

    def with_drift(self, entries: list[DataEntry]) -> Self:
        """The same data with the drift of these vector `entries`."""
        axes = range(cells_of(self.domain).dim * bool(entries))
        drifts = [[DataEntry(e.field.component(axis), e.where) for e in entries] for axis in axes]
        return replace(self, drifts=drifts)

    def dirichlet_boundary(self) -> DirichletBoundary:
        """The essential conditions."""
        values = [bc.datum for bc in self.bcs if bc.is_essential]
        return DirichletBoundary(cells_of(self.domain), values)

    @property
    def entries(self) -> list[DataEntry]:
        """The entries of all sources, boundary conditions and drifts."""
        groups = self.sources, *(bc.entries for bc in self.bcs), *self.drifts
        return [entry for group in groups for entry in group]

    @property
    def has_robin(self) -> bool:
        """Whether an inflow depends on u."""
        return any(isinstance(bc, Robin) for bc in self.bcs)

    @property
    def has_user_robin(self) -> bool:
        """Whether a Robin condition is a user's function of (x, u)."""
        return any(isinstance(bc, UserRobin) for bc in self.bcs)

    def forget_samples(self) -> None:
        """Clear the `Features` at the start of a run, since NumPy functions may have changed."""
        for entry in self.entries:
            entry.features.forget()

    def expand(self, degree: int, *, fixed_rules: bool = False) -> Loads:
        """The sources and the inflows that do not depend on u, as polynomials. See `expand_data`.

        They are pulled back to the straight cells. A region with a Dirichlet value has no source.
        """
        cells = cells_of(self.domain)
        given = [bc for bc in self.bcs if not (bc.is_essential or isinstance(bc, Robin))]
        inflows, outflows = ([bc.datum for bc in given if bc.sign == sign] for sign in (1, -1))
        sides = np.unique(np.concatenate([cells.exterior[:0], *(bc.datum.where for bc in given)]))
        source = expand_data(cells, self.sources, degree, fixed_rules=fixed_rules)
        for rows in (bc.datum.where for bc in self.bcs if not bc.datum.on_sides):
            source = source.times(np.bincount(rows, minlength=cells.count) == 0)
        inflow = expand_data(cells, inflows, degree, sides, fixed_rules=fixed_rules)
        if outflows:
            outflow = expand_data(cells, outflows, degree, sides, fixed_rules=fixed_rules)
            inflow = inflow.plus(-1.0, outflow)
        return Loads(
            as_density(cells, source, degree), sides, as_density(cells, inflow, degree, sides)
        )

    def expand_drift(self, degree: int) -> VectorExpansion | None:
        """The drift as polynomials, if there is one."""
        if not self.drifts:
            return None
        cells = cells_of(self.domain)
        return as_flux(cells, expand_vectors(cells, self.drifts, degree), degree)

    def outflows(self, degree: int, trials: Sequence[float] = ()) -> MonotoneSum:
        """The Robin terms, with the data's current values. See `Robin.term`."""
        return outflows(cells_of(self.domain), self.bcs, degree, trials)

    def robin_fingerprint(self, checksums: Checksums) -> list[float]:
        """Checksums of the Robin conditions' current values, by fixed quadrature rules."""
        conditions = (bc for bc in self.bcs if isinstance(bc, Robin))
        return [number for bc in conditions for number in bc.fingerprint(checksums)]

    def check_given(self, name: str, values: np.ndarray) -> None:
        """Refuse given `values` of u that do not suit the Robin conditions."""
        check_absolute(self.bcs, cells_of(self.domain), name, values)

    def check_start(self, traces: np.ndarray) -> None:
        """Check each user's inflow on the range of the initial `traces`, and locate its poles."""
        check_range(self.bcs, cells_of(self.domain), traces, is_start=True)

    def describe_robin_fault(
        self, traces: np.ndarray, values: np.ndarray, start: Sequence[float] = ()
    ) -> str:
        """Why a solution violates the assumptions on the Robin conditions, or "".

        Args:
            traces: Its values on the Robin sides.
            values: Its values everywhere.
            start: Initial values of u. A user's inflow is also checked between these and the
                `traces`.
        """
        cells = cells_of(self.domain)
        largest = global_max(cells.comm, values, -np.inf)
        try:
            check_range(self.bcs, cells, np.append(traces, start), is_start=False)
            check_absolute(self.bcs, cells, "The solution", np.append(traces, largest), _UNDERSHOOT)
        except InputError as error:
            return str(error)
        return ""

    def refined(self, transfer: Transfer) -> Self:
        """The same data on the finer mesh."""
        sources, *drifts = (
            [entry.refined(transfer) for entry in group] for group in (self.sources, *self.drifts)
        )
        bcs = [bc.refined(transfer) for bc in self.bcs]
        return type(self)(transfer.domain, sources, bcs, drifts, self.root or self.domain)
