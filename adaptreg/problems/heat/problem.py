"""The statement of a problem of heat conduction."""

from copy import copy
from typing import Any

from dolfinx.mesh import Mesh

from adaptreg.fem.data import ProblemData, covering_entries
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.time_data import Clock
from adaptreg.mesh.domain import Domain, as_domain, cells_of
from adaptreg.mesh.transfer import Transfer


class Heat:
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
        self._clock = Clock(cells)
        self._initial = covering_entries(domain, initial, "initial")
        self._diffusivity = covering_entries(
            domain, diffusivity, "diffusivity", ((), (cells.dim, cells.dim))
        )
        self._conditions = ProblemData.parse(domain, source, dirichlet, neumann, self._clock.field)
        # Only to report a bad diffusivity early: each run reads its current values.
        QuadratureFields(Lagrange(cells, 1)).conductivity(self._diffusivity)

    def _refined(self, transfer: Transfer) -> "Heat":
        finer = copy(self)
        finer.domain, finer._clock = transfer.domain, self._clock.refined(transfer)
        finer._initial = [entry.refined(transfer) for entry in self._initial]
        finer._diffusivity = [entry.refined(transfer) for entry in self._diffusivity]
        finer._conditions = self._conditions.refined(transfer)
        return finer
