"""The uptake of water by roots."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.common.mpi import global_sum, warn
from adaptreg.fem.data import DataEntry, region_entries
from adaptreg.fem.expansions import Expansion, expand_data
from adaptreg.fem.pullback import as_density
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import Domain, Part, boundary, cells_of
from adaptreg.mesh.transfer import Transfer
from adaptreg.mesh.visibility import visible_sides
from adaptreg.problems.richards.corner_moments import (
    ClockKey,
    CornerMoments,
    Memo,
    check_rate,
    sum_by_cell,
)


@dataclass(frozen=True)
class Roots:
    """The uptake of water by roots, for the `roots` argument of `Richards`.

    The uptake per volume of soil is α(h) b T. α is the stress factor at the head h, b the root
    density divided by its integral, and T the potential transpiration of the whole surface.

    Args:
        transpiration: The potential rate per area of the surface. It may vary in time.
        density: The root density, in any scale. It may be a dict by region and may vary in time.
            It must not be negative.
        stress: α: a `soils.Feddes`, or your function of the head with values from 0 to 1. Without
            it, roots take the potential rate until the head nears `driest_head`.
        surface: The boundary over which `transpiration` is integrated. By default it is the
            domain as seen from above.
    """

    transpiration: Any
    density: Any
    stress: Callable[[Any], Any] | None = None
    _: KW_ONLY
    surface: Part | None = None

    def __post_init__(self) -> None:
        if self.stress is not None and (not callable(self.stress) or isinstance(self.stress, type)):
            raise InputError(
                "Roots: stress must be a function of the head, such as "
                f"soils.Feddes(-10, -25, -400, -8000), not {self.stress!r}."
            )


@dataclass(frozen=True)
class RootData:
    """The data of `Roots` on a mesh. The surface counts as seen from `above`, if that is given."""

    transpiration: DataEntry
    density: list[DataEntry]
    above: np.ndarray | None

    @classmethod
    def parse(cls, roots: Any, domain: Domain, clock: Clock, up: np.ndarray) -> Self:
        """Read the `roots` argument of `Richards`. Collective."""
        if not isinstance(roots, Roots):
            raise InputError(
                f"roots must be a Roots(transpiration, density, stress), not {roots!r}."
            )
        cells, above = cells_of(domain), None
        rate = clock.field(roots.transpiration, "Roots: transpiration", cells)
        if roots.surface is not None:
            entry = DataEntry(rate, boundary(domain, roots.surface, "Roots: surface"), True)
        elif domain.axisymmetric and cells.dim == 1:
            # A unit length of a cylinder has the volume of its surface.
            entry = DataEntry(rate, np.arange(cells.count, dtype=np.int32))
        else:
            above = up if up.any() else np.eye(cells.dim)[-1]
            entry = DataEntry(rate, visible_sides(cells, above), True)
        density = region_entries(domain, roots.density, "Roots: density", read=clock.field)
        for each in (entry, *density):
            check_rate(each, clock)
        return cls(entry, density, above)

    @property
    def entries(self) -> list[DataEntry]:
        """The transpiration and the densities."""
        return [self.transpiration, *self.density]

    def refined(self, transfer: Transfer) -> Self:
        """The same on the finer mesh."""
        density = [entry.refined(transfer) for entry in self.density]
        return replace(self, transpiration=self.transpiration.refined(transfer), density=density)


class PotentialUptake:
    """The product b T at the clock's time. The `empty` cells have no roots. Collective."""

    def __init__(self, data: RootData, clock: Clock, empty: np.ndarray) -> None:
        self._data, self._empty, surface = data, empty, data.transpiration
        self._cells = cells = surface.field.cells
        self._rate, *self._densities = (CornerMoments(e, clock, is_rate=True) for e in data.entries)
        cosines = np.ones(len(surface.where))
        if data.above is not None:
            cosines = cells.normals(surface.where) @ data.above / surface.measures()
        self._total = Memo(lambda rates: global_sum(cells.comm, cosines @ rates[0]))
        self._density = sum_by_cell(self._densities, (cells.count, cells.dim + 1), empty)
        self._integral = Memo(lambda density: global_sum(cells.comm, density[0]))
        self._varies = any(
            clock.is_function_of_time(e.field) or clock.series_of(e.field) for e in data.density
        )
        self._has_warned = False

    def moments(self, key: ClockKey) -> np.ndarray:
        """(n, dim + 1), the integrals of b T against the hat functions."""
        density = self._density([datum(key) for datum in self._densities])
        total, integral = self._total([self._rate(key)]), self._integral([density])
        if not integral and key is not None and total > 0:
            self._report_no_roots()
        return density * (total / integral if integral else 0.0)

    def expansion(self, key: ClockKey) -> Expansion:
        """b T as cellwise polynomials, pulled back to the straight cells."""
        cells, density = self._cells, expand_data(self._cells, self._data.density, 1)
        density = as_density(
            cells, density.times(np.bincount(self._empty, minlength=cells.count) == 0), 1
        )
        integral = global_sum(cells.comm, density.modes[:, 0] @ cells.volumes)
        scale = self._total([self._rate(key)]) / integral if integral > 0 else 0.0
        return density.times(np.full(cells.count, scale))

    def _report_no_roots(self) -> None:
        message = "Roots: density is 0 in the whole domain"
        if not self._varies:
            raise InputError(f"{message}. Check its coordinates: the surface need not be at 0.")
        if not self._has_warned:
            self._has_warned = True
            warn(
                self._cells.comm,
                f"{message} at times, when the transpiration is not. None is taken then.",
            )
