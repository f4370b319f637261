"""The statement of a diffusion problem."""

from dataclasses import replace
from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg import schemes
from adaptreg.control.criteria import Criteria
from adaptreg.control.degrees import Smoothness
from adaptreg.fem.data import region_entries
from adaptreg.fem.problem_data import ProblemData
from adaptreg.materials.material_map import Laws, MaterialMap, assign_laws
from adaptreg.mesh.domain import Domain, as_domain
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import Capabilities, SolveContext, StationaryProblem
from adaptreg.problems.diffusion.conforming import ConformingDiffusion
from adaptreg.problems.diffusion.discretization import DiffusionDiscretization, DiffusionIterate
from adaptreg.problems.diffusion.nonconforming import NonconformingDiffusion
from adaptreg.problems.stationary import smoothness_of
from adaptreg.result import Estimate

_ELEMENTS = {"lagrange": ConformingDiffusion, "crouzeix-raviart": NonconformingDiffusion}


class Diffusion(StationaryProblem[DiffusionIterate]):
    """The stationary diffusion problem −div(A(∇u) + q) = f, for `solve` and `estimate`.

    The law is A(g) = φ′(|g|) g/|g|, with a convex potential φ.

    A datum is a number, a function of x for UFL or for NumPy, a UFL expression, a DOLFINx
    function, or a dict of these by part. Where parts overlap, sources and inflows add up, a
    Dirichlet value overrides an inflow, and a later Dirichlet value overrides an earlier one. No
    flux crosses a boundary that has no condition. Without a Dirichlet or a Robin condition, the
    solution with mean 0 is returned.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        law: One of `laws`, or a dict of them by region that covers each cell once.
        source: The source f.
        dirichlet: The values of u. A dict may also name inner facets and regions. A datum that is
            not a dict holds wherever the boundary has no other condition.
        neumann: The inflow (A(∇u) + q)·n, where n is the outward normal. A datum that is not a
            dict holds wherever the boundary has no other condition.
        robin: An inflow that depends on u: a `Convection`, a `Radiation`, a function of (x, u)
            that does not increase with u, or a list of these. It is placed as `neumann` is.
        drift: The vector field q.

    Raises:
        InputError: If an argument cannot be used.

    Note:
        Collective.
    """

    _capabilities = Capabilities(
        schemes=(schemes.Newton, schemes.Picard, schemes.Zarantonello),
        elements=tuple(_ELEMENTS),
        augmented_elements=("lagrange",),
        damping=True,
    )

    def __init__(
        self,
        domain: Domain | Mesh,
        law: Laws,
        *,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
        drift: Any = None,
    ) -> None:
        self.domain, self._law = as_domain(domain), law
        self._data = ProblemData.parse(self.domain, source, dirichlet, neumann, robin)
        if drift is not None:
            dim = self.domain.mesh.topology.dim
            entries = region_entries(self.domain, drift, "drift", ((dim,), *[()] * (dim == 1)))
            self._data = self._data.with_drift(entries)
        # Only to report bad laws early: each solve reads the coefficients' current values.
        assign_laws(self.domain, law)

    def _smoothness(self) -> Smoothness:
        materials = assign_laws(self.domain, self._law)
        coefficients = [entry for material in materials for entry in material.entries]
        return smoothness_of(materials, coefficients, self._data)

    def _discretize(
        self, context: SolveContext, transfer: Transfer | None
    ) -> DiffusionDiscretization:
        return _ELEMENTS[context.element](context, *self._on_mesh(transfer))

    def _estimate(
        self, u: fem.Function, context: SolveContext, transfer: Transfer | None
    ) -> Estimate:
        # The flux should have little error of its own, since `u` may be better than our iterate.
        context = replace(context, criteria=Criteria(gamma_reg=0.2))
        return ConformingDiffusion(context, *self._on_mesh(transfer)).estimate(u)

    def _on_mesh(self, transfer: Transfer | None) -> tuple[ProblemData, MaterialMap]:
        materials = assign_laws(self.domain, self._law)
        self._data.forget_samples()
        if transfer is None:
            return self._data, materials
        return self._data.refined(transfer), materials.refined(transfer)
