"""The statement of a problem of soil water flow."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from adaptreg.common.errors import InputError, check_number
from adaptreg.common.mpi import collective_errors, global_any
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry, assign_to_regions, covering_entries, region_entries
from adaptreg.fem.projection import cell_modes, positive_tensors
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import Domain, as_domain, cells_of
from adaptreg.mesh.simplex import quadrature
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.richards.bcs import parse_openings
from adaptreg.problems.richards.edge_mesh import SoilParameters
from adaptreg.problems.richards.soil_tables import SoilTables
from adaptreg.soils._soil import Soil

# The default driest head, in lengths of the soil: about −3·10⁵ cm for a loam.
_AIR_DRY = -1e4


class Richards:
    """∂ₜθ(h) − div(K(h)(∇h + up)) = f, for the pressure head h. Any consistent units will do.

    A datum is as for `Diffusion`. All but `initial` and `specific_storage` may also be a
    `TimeSeries`, and their functions take (x, t). No water crosses a boundary that nothing names.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        soil: One of `soils`, or a dict of them by region that covers each cell once.
        initial: The head at time 0.
        source: f, as a volume of water for each volume of soil and unit of time.
        dirichlet: The head. Unless it is a dict, on all the boundary that nothing else names.
        neumann: An inflow that always enters. Unless it is a dict, likewise.
        rain: An inflow that enters until the surface saturates, and then runs off. A negative one
            evaporates, until the surface is at `driest_head`. Unless it is a dict, on the boundary
            that faces up and that nothing else names.
        free_drainage: The boundaries through which gravity alone drains the soil.
        seepage: The boundaries where water leaves once the soil is saturated.
        specific_storage: The water that saturated soil takes up for each unit of head.
        driest_head: By default −10⁴/α, or as many times the length that stands for 1/α.
        up: The direction against gravity, by default the last axis. Zero turns gravity off.

    Note:
        Collective.
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        soil: Any,
        *,
        initial: Any,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
        rain: Any = None,
        free_drainage: Any = (),
        seepage: Any = (),
        specific_storage: Any = 0,
        driest_head: float | None = None,
        up: Any = None,
    ) -> None:
        self.domain = domain = as_domain(domain)
        cells = cells_of(domain)
        soils = assign_to_regions(domain, soil, "soil")
        for name, region_soil, _ in soils:
            if not isinstance(region_soil, Soil):
                raise InputError(
                    f"{name} must be a soil such as soils.usda('loam'), not {region_soil!r}."
                )
        self._up, self._clock = _direction(up, cells.dim), Clock(cells)
        self._initial = covering_entries(domain, initial, "initial")
        shapes = ((), (cells.dim, cells.dim))
        self._conductivities = [
            DataEntry(as_field(region_soil.k_s, f"{name}: k_s", cells, shapes), where)
            for name, region_soil, where in soils
        ]
        self._soil_tables = SoilTables([region_soil for _, region_soil, _ in soils])
        self._storages = region_entries(domain, specific_storage, "specific_storage")
        self._sources = region_entries(domain, source, "source", read=self._clock.field)
        given = {"dirichlet": dirichlet, "neumann": neumann, "rain": rain}
        named = {"free_drainage": free_drainage, "seepage": seepage}
        self._openings = parse_openings(domain, self._clock, self._up, given, named)
        self._driest = (
            min(
                region_soil._entry_head + _AIR_DRY * region_soil._length
                for _, region_soil, _ in soils
            )
            if driest_head is None
            else check_number("driest_head", driest_head, below=0)
        )
        # Only to report bad soils early: each run reads the coefficients' current values.
        self._soil()

    def _soil(self) -> SoilParameters:
        cells = cells_of(self.domain)
        dim, rule = cells.dim, quadrature(cells.dim, 2)
        numbers, storages = np.empty(cells.count, dtype=np.int64), np.zeros(cells.count)
        conductivities = np.empty((cells.count, dim, dim))
        for number, entry in enumerate(self._conductivities):
            field, where = entry.field, entry.where
            means, numbers[where] = cell_modes(field, where, rule, 0), number
            with collective_errors(cells.comm):
                conductivities[where] = positive_tensors(field, means, where)[0][:, 0]
        for entry in self._storages:
            storages[entry.where] += cell_modes(entry.field, entry.where, rule, 0)[:, 0]
        if global_any(cells.comm, storages < 0):
            raise InputError("specific_storage must not be negative.")
        return SoilParameters(self._soil_tables, numbers, conductivities, storages, self._up)

    def _refined(self, transfer: Transfer) -> "Richards":
        finer = copy(self)
        finer.domain, finer._clock = transfer.domain, self._clock.refined(transfer)
        for name in ("_initial", "_conductivities", "_storages", "_sources"):
            setattr(finer, name, [entry.refined(transfer) for entry in getattr(self, name)])
        finer._openings = [
            replace(region_soil, entry=region_soil.entry.refined(transfer))
            for region_soil in self._openings
        ]
        return finer


def _direction(up: Any, dim: int) -> np.ndarray:
    if up is None:
        return np.eye(dim)[-1]
    try:
        vector = np.atleast_1d(np.array(up, dtype=float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim == 1 and not vector.any():
        return np.zeros(dim)
    if vector.ndim != 1 or len(vector) < dim or vector[dim:].any() or not np.isfinite(vector).all():
        raise InputError(f"up must be a vector of {dim} finite numbers, not {up!r}.")
    return vector[:dim] / np.linalg.norm(vector)
