"""The statement of a problem of heat conduction."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.common.errors import InputError
from adaptreg.fem.data import assign_to_regions, covering_entries
from adaptreg.fem.nonlinear_coefficients import NonlinearCoefficient, parse_coefficient
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.quadrature_fields import QuadratureFields
from adaptreg.fem.spaces import Lagrange
from adaptreg.fem.time_data import Clock
from adaptreg.fem.time_series import TIME_NAMES
from adaptreg.fem.user_functions import second_argument
from adaptreg.mesh.domain import Domain, as_domain, cells_of
from adaptreg.mesh.geometry import Cells
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import Capabilities, SolveContext, TransientProblem
from adaptreg.problems.heat.capacity import Capacity
from adaptreg.problems.heat.discretization import HeatDiscretization, HeatIterate
from adaptreg.problems.heat.equations import HeatCoefficients, HeatEquations
from adaptreg.schemes import LScheme, MScheme, Newton, Picard


class Heat(TransientProblem[HeatIterate]):
    """The heat equation c ∂ₜu − div(D∇u) = f, for `evolve`.

    Data and boundary conditions are given as for `Diffusion`. All data except `initial`,
    `diffusivity` and `capacity` may also be a `TimeSeries` or a function of (x, t).

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        initial: u at time 0.
        diffusivity: D, a positive scalar or a symmetric positive definite tensor. If `capacity`
            is given, D is the thermal conductivity. D may be a function of (x, u). Then the
            estimate bounds the residual, and not the error.
        capacity: c, which is positive. For heat it is the density times the specific heat.
        source: The source f.
        dirichlet: The values of u.
        neumann: The inflow D∇u·n, where n is the outward normal.
        robin: An inflow that depends on u, as for `Diffusion`. A function here takes (x, u).

    Raises:
        InputError: If an argument cannot be used.

    Note:
        Collective.
    """

    _capabilities = Capabilities(
        schemes=(Newton, Picard, LScheme, MScheme),
        transient=True,
        certify_by_default=True,
        certify_to_refine=True,
        max_time_degree=2,
    )

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        initial: Any,
        diffusivity: Any = 1,
        capacity: Any = 1,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
    ) -> None:
        self.domain = domain = as_domain(domain)
        cells = cells_of(domain)
        self._clock, self._initial = Clock(cells), covering_entries(domain, initial, "initial")
        self._capacity = covering_entries(domain, capacity, "capacity")
        self._u = fem.Function((space := Lagrange(cells, 1)).function_space)
        self._diffusivity = [
            _read_diffusivity(given, name, cells, where, self._u)
            for name, given, where in assign_to_regions(domain, diffusivity, "diffusivity")
        ]
        self._data = ProblemData.parse(domain, source, dirichlet, neumann, robin, self._clock.field)
        self._fixed_entries = [*(term.entry for term in self._diffusivity), *self._capacity]
        self._entries = self._data.entries + self._initial
        # Only to report bad coefficients early: each run reads their current values.
        fields = QuadratureFields(space)
        fields.conductivity([term.entry for term in self._diffusivity if not term.varies])
        Capacity(fields, self._capacity)

    def _discretize(self, context: SolveContext, transfer: Transfer | None) -> HeatDiscretization:
        data, clock, terms, u = self._data, self._clock, self._diffusivity, self._u
        initial, capacity = self._initial, self._capacity
        if transfer is not None:
            data, clock = data.refined(transfer), clock.refined(transfer)
            initial, capacity = (
                [e.refined(transfer) for e in group] for group in (initial, capacity)
            )
            terms = [term.refined(transfer) for term in terms]
        unknown = None
        if any(term.varies for term in terms):
            u = u if transfer is None else transfer.expression(u)
            unknown = fem.Function(Lagrange(cells_of(data.domain), context.degree).function_space)
            terms = [term.with_unknown(u, unknown) for term in terms]
        coefficients = HeatCoefficients(capacity, [term.entry for term in terms], unknown)
        equations = HeatEquations(data, clock, coefficients, context.degree)
        return HeatDiscretization(data.domain, equations, initial, context)


def _read_diffusivity(
    given: Any, name: str, cells: Cells, where: np.ndarray, u: fem.Function
) -> NonlinearCoefficient:
    if second_argument(given, TIME_NAMES) in TIME_NAMES:
        raise InputError(
            f"{name} must be a function of x alone or of (x, u). It cannot change in time."
        )
    return parse_coefficient(given, name, cells, where, u, ((), (cells.dim, cells.dim)))
