"""The statement of a problem of soil water flow."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from adaptreg.common.errors import InputError, check_number
from adaptreg.common.mpi import collective_errors, global_any, warn
from adaptreg.fem.bcs import Dirichlet, Neumann
from adaptreg.fem.coefficients import as_field
from adaptreg.fem.data import DataEntry, assign_to_regions, covering_entries, region_entries
from adaptreg.fem.pointwise import PointwiseDatum
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.robin import Robin
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.subdivision import subdivide
from adaptreg.fem.time_data import Clock
from adaptreg.fem.time_series import TimeSeries
from adaptreg.mesh.domain import Domain, as_domain, cells_of, derived
from adaptreg.mesh.geometry import describe_point
from adaptreg.mesh.subcells import Subcells
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import Capabilities, SolveContext, TransientProblem
from adaptreg.problems.richards.bcs import Evaporation, FreeDrainage, Rain, Seepage, parse_soil_bcs
from adaptreg.problems.richards.corner_moments import check_rate
from adaptreg.problems.richards.discretization import RichardsDiscretization
from adaptreg.problems.richards.edge_mesh import EdgeMesh, SoilParameters
from adaptreg.problems.richards.linearization import RichardsIterate
from adaptreg.problems.richards.nodal_conditions import NodalConditions, SurfaceLimits
from adaptreg.problems.richards.roots import RootData, Roots
from adaptreg.problems.richards.soil_tables import SoilTables
from adaptreg.problems.richards.state import InitialData
from adaptreg.schemes import LScheme, MScheme, Newton, Picard
from adaptreg.soils._soil import Soil
from adaptreg.soils._stress import Feddes

# The default driest head, in lengths of the soil: about −3·10⁵ cm for a loam.
_AIR_DRY = -1e4
# A datum that leaves the range of a cell's nodes by this share of their values is reported.
_MISSED_SHARE = 0.3


class Richards(TransientProblem[RichardsIterate]):
    """Richards' equation ∂ₜθ(h) − div(K(h)(∇h + up)) = f − uptake, for `evolve`.

    h is the pressure head, θ the water content and K the hydraulic conductivity. Any consistent
    units may be used.

    Data are given as for `Diffusion`. All except the initial data and `specific_storage` may also
    be a `TimeSeries` or a function of (x, t). No water crosses a boundary that has no condition.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        soil: One of `soils`, or a dict of them by region that covers each cell once.
        initial: The head at time 0.
        initial_water_content: θ at time 0. Give either this or `initial`.
        source: f, as a volume of water per volume of soil and per unit of time.
        dirichlet: The head. A datum that is not a dict holds wherever the boundary has no other
            condition.
        neumann: An inflow that is imposed whatever the head is. It is placed as `dirichlet` is.
        rain: An inflow that enters until the surface saturates, and then runs off. A negative one
            evaporates, until the surface is at `driest_head`. A datum that is not a dict holds
            wherever the boundary faces up and has no other condition.
        evaporation: The potential evaporation rate, which must not be negative. It is met until
            the surface is at `driest_head`. A datum that is not a dict is placed as for `rain`,
            and also holds on the boundaries that a dict of `rain` names.
        ponding: The depth up to which water stands on that surface before it runs off.
        roots: The uptake of water by roots, as a `Roots`.
        robin: An inflow that depends on the head, as through a leaky bed or to a drain: a
            `Convection`, a function of (x, h) that does not increase with h, or a list of these.
        free_drainage: The names of the boundaries through which gravity alone drains the soil.
        seepage: The names of the seepage faces, where water leaves once the soil is saturated.
        specific_storage: The water that a unit volume of saturated soil stores per unit of head.
        driest_head: The lowest head to which evaporation dries the surface. The default is
            −10⁴/α, or −10⁴ times the soil's characteristic length if it has no α, counted from
            its air-entry head. With several soils it is the lowest of these.
        up: The direction against gravity, by default the last axis. Zero turns gravity off,
            as is the default along the radius of an axisymmetric interval.

    Raises:
        InputError: If an argument cannot be used.

    Note:
        Collective.
    """

    _capabilities = Capabilities(
        schemes=(Newton, Picard, LScheme, MScheme), transient=True, max_degree=1, symmetric=False
    )

    def __init__(
        self,
        domain: Domain | Mesh,
        soil: Soil | Mapping[Any, Any],
        *,
        initial: Any = None,
        initial_water_content: Any = None,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
        rain: Any = None,
        evaporation: Any = None,
        ponding: float = 0,
        roots: Roots | None = None,
        robin: Any = None,
        free_drainage: Any = (),
        seepage: Any = (),
        specific_storage: Any = 0,
        driest_head: float | None = None,
        up: Any = None,
    ) -> None:
        self.domain = domain = as_domain(domain)
        cells, shapes = cells_of(domain), ((), (domain.mesh.topology.dim,) * 2)
        soils, self._k_s = [], []
        for name, given, where in assign_to_regions(domain, soil, "soil"):
            if not isinstance(given, Soil):
                raise InputError(
                    f"{name} must be a soil such as soils.usda('loam'), not {given!r}."
                )
            soils.append(given)
            self._k_s.append(DataEntry(as_field(given.k_s, f"{name}: k_s", cells, shapes), where))
        self._up, self._clock = _direction(up, cells.dim, domain.axisymmetric), Clock(cells)
        self._initial = _initial_data(domain, initial, initial_water_content)
        self._storage = region_entries(domain, specific_storage, "specific_storage")
        sources = region_entries(domain, source, "source", read=self._clock.field)
        bcs = {Dirichlet: dirichlet, Neumann: neumann, Rain: rain, Evaporation: evaporation}
        bcs |= {FreeDrainage: free_drainage, Seepage: seepage, Robin: robin}
        self._data = ProblemData(
            domain, sources, parse_soil_bcs(domain, self._clock, self._up, bcs)
        )
        for bc in self._data.bcs:
            if isinstance(bc, Robin) and bc.is_absolute:
                raise InputError("robin: Richards takes no Radiation, since its unknown is a head.")
            if isinstance(bc, Evaporation):
                check_rate(bc.datum, self._clock)
            if isinstance(bc, Rain) and (series := self._clock.series_of(bc.datum.field)):
                _warn_if_missing_value(bc.datum, series)
        driest = min(given._entry_head + _AIR_DRY * given._length for given in soils)
        if driest_head is not None:
            driest = check_number("driest_head", driest_head, below=0)
        self._limits = SurfaceLimits(driest, check_number("ponding", ponding, at_least=0))
        if ponding and not any(bc.is_weather for bc in self._data.bcs):
            raise InputError(
                "ponding needs a surface with rain or evaporation. Give rain=0 for none."
            )
        self._roots, stress = None, None
        if roots is not None:
            self._roots = RootData.parse(roots, domain, self._clock, self._up)
            stress = roots.stress or Feddes(2e300, 1e300, driest / 2, driest)
        self._tables = SoilTables(soils, stress)
        # Only to report bad data early: each run reads the coefficients' current values.
        parameters = SoilParameters(self._tables, self._k_s, self._storage, self._up)
        self._tables.at(0.0)
        if self._initial.is_content:
            self._initial.at_corners(parameters)
        else:
            _warn_if_water_content(self._initial, parameters)
        for entry in (*self._k_s, *self._storage, *self._initial.entries):
            _warn_if_between_nodes(entry)
        self._fixed_entries = self._k_s + self._storage
        self._entries = (
            self._data.entries
            + self._initial.entries
            + (self._roots.entries if self._roots else [])
        )

    def _discretize(
        self, context: SolveContext, transfer: Transfer | None
    ) -> RichardsDiscretization:
        if context.degree != 1:
            raise InputError("degree must be 1 for Richards: at higher degrees fronts oscillate.")
        data, clock, initial, roots = self._data, self._clock, self._initial, self._roots
        fields = [self._k_s, self._storage]
        if transfer is not None:
            data, clock = data.refined(transfer), clock.refined(transfer)
            initial, roots = initial.refined(transfer), roots and roots.refined(transfer)
            fields = [[entry.refined(transfer) for entry in entries] for entries in fields]
        k_s, storage = fields
        soil = SoilParameters(self._tables, k_s, storage, self._up)
        space = derived(data.domain, "P1", lambda: Lagrange(cells_of(data.domain), 1))
        graph = EdgeMesh(space, soil)
        conditions = NodalConditions(graph, data, roots, clock, self._limits)
        return RichardsDiscretization(conditions, initial, context)


def _initial_data(domain: Domain, head: Any, content: Any) -> InitialData:
    if (head is None) == (content is None):
        raise InputError("Give either initial, which is the head, or initial_water_content.")
    name, datum = ("initial", head) if content is None else ("initial_water_content", content)
    return InitialData(covering_entries(domain, datum, name), content is not None)


def _warn_if_water_content(initial: InitialData, soil: SoilParameters) -> None:
    """Warn of a constant initial head between θ_r and θ_s, which is likely a θ. Collective."""
    for entry in (e for e in initial.entries if isinstance(e.field.value, np.ndarray)):
        value, comm = float(entry.field.value), entry.field.cells.comm
        fits = np.array([s.theta_r < value <= s.theta_s and value < 1 for s in soil.tables.soils])
        if global_any(comm, fits[soil.indices[entry.where]]):
            warn(
                comm,
                f"{entry.field.name} is {value:g}, which looks like a water content. It is taken "
                "as a head, so the soil starts saturated. For θ, use initial_water_content.",
            )


def _warn_if_missing_value(rain: DataEntry, series: TimeSeries) -> None:
    """Weather tables mark a missing value by nines, as in −9999."""
    row = series.values.argmin()
    if re.fullmatch(r"-9{3,}", f"{series.values[row]:.7g}".replace(".", "")):
        warn(
            rain.field.cells.comm,
            f"{rain.field.name} is {series.values[row]:g} in row {row}, which looks like the code "
            "for a missing value. It is taken as evaporation.",
        )


def _warn_if_between_nodes(entry: DataEntry) -> None:
    """Warn of a feature that nodal values or one value per cell would miss. Collective."""
    if (found := subdivide(entry, 3)) is None:
        return
    cells, subcells = entry.field.cells, found.quadrature
    corners = Subcells.whole(subcells.rows, cells.dim).corners
    datum, values = PointwiseDatum(entry), found.sample(entry)
    with collective_errors(cells.comm):
        nodal = datum(subcells.rows, corners)
    low, high = nodal.min(axis=1), nodal.max(axis=1)
    beyond = np.maximum(subcells.max(values) - high, low + subcells.max(-values))
    is_missed = beyond > high - low + _MISSED_SHARE * np.maximum(np.abs(low), np.abs(high))
    rows = subcells.rows[is_missed.any(axis=tuple(range(1, is_missed.ndim)))]
    if len(points := np.vstack(cells.comm.allgather(entry.vertices(rows[:1]).mean(axis=1)))):
        warn(
            cells.comm,
            f"{entry.field.name} has a feature near {describe_point(points[0, : cells.dim])} that "
            "falls between the nodes, so the run will miss it. Refine the mesh there.",
        )


def _direction(up: Any, dim: int, is_revolved: bool) -> np.ndarray:
    if up is None:
        return np.zeros(1) if is_revolved and dim == 1 else np.eye(dim)[-1]
    try:
        vector = np.atleast_1d(np.array(up, dtype=float))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim == 1 and not vector.any():
        return np.zeros(dim)
    if vector.ndim != 1 or len(vector) < dim or vector[dim:].any() or not np.isfinite(vector).all():
        raise InputError(f"up must be a vector of {dim} finite numbers, not {up!r}.")
    if is_revolved and vector[0]:
        raise InputError(f"up must lie along the axis of a body of revolution, not be {up!r}.")
    return vector[:dim] / np.linalg.norm(vector)
