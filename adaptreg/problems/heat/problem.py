"""The statement of a problem of heat conduction."""

from typing import Any

from dolfinx.mesh import Mesh

from adaptreg.fem.bcs import ProblemData
from adaptreg.fem.data import covering_entries
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import Domain, as_domain, cells_of
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import Capabilities, SolveContext, TransientProblem
from adaptreg.problems.heat.backward_euler import BackwardEuler
from adaptreg.problems.heat.discretization import HeatDiscretization, HeatIterate
from adaptreg.schemes import LScheme, MScheme, Newton, Picard


class Heat(TransientProblem[HeatIterate]):
    """∂ₜu − div(D∇u) = f.

    Data and boundaries are as for `Diffusion`. All but `initial` and `diffusivity` may also be a
    `TimeSeries`, and their functions take (x, t).

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        initial: u at time 0.
        diffusivity: D, a positive scalar or a symmetric positive definite tensor.
        source: f.
        dirichlet: The values of u.
        neumann: The inflow D∇u·n.

    Note:
        Collective.
    """

    _capabilities = Capabilities(
        schemes=(Newton, Picard, LScheme, MScheme),
        transient=True,
        certify_by_default=True,
        certify_to_refine=True,
    )

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        initial: Any,
        diffusivity: Any = 1,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
    ) -> None:
        self.domain = domain = as_domain(domain)
        cells = cells_of(domain)
        self._clock, shapes = Clock(cells), ((), (cells.dim, cells.dim))
        self._initial = covering_entries(domain, initial, "initial")
        self._diffusivity = covering_entries(domain, diffusivity, "diffusivity", shapes)
        self._data = ProblemData.parse(domain, source, dirichlet, neumann, self._clock.field)
        self._fixed_entries, self._entries = self._diffusivity, self._data.entries + self._initial
        # Only to report a bad diffusivity early: each run reads its current values.
        QuadratureFields(Lagrange(cells, 1)).conductivity(self._diffusivity)

    def _discretize(self, context: SolveContext, transfer: Transfer | None) -> HeatDiscretization:
        data, clock, fields = self._data, self._clock, [self._initial, self._diffusivity]
        if transfer is not None:
            data, clock = data.refined(transfer), clock.refined(transfer)
            fields = [[entry.refined(transfer) for entry in entries] for entries in fields]
        initial, diffusivity = fields
        euler = BackwardEuler(data, clock, diffusivity, context)
        return HeatDiscretization(data.domain, euler, initial, context)
