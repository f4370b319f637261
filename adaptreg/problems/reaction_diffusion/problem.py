"""The statement of a reaction–diffusion problem."""

from typing import Any

from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.common.errors import InputError
from adaptreg.control.degrees import Smoothness
from adaptreg.fem.problem_data import ProblemData
from adaptreg.fem.spaces import Lagrange
from adaptreg.materials.material_map import Laws
from adaptreg.mesh.domain import Domain, as_domain, cells_of
from adaptreg.mesh.transfer import Transfer
from adaptreg.problems.base import Capabilities, SolveContext, StationaryProblem
from adaptreg.problems.reaction_diffusion.coefficients import Coefficients
from adaptreg.problems.reaction_diffusion.discretization import (
    ReactionDiffusionDiscretization,
    ReactionIterate,
)
from adaptreg.problems.stationary import smoothness_of
from adaptreg.result import Estimate
from adaptreg.schemes import JagerKacur, LScheme, MScheme, Newton, Picard


class ReactionDiffusion(StationaryProblem[ReactionIterate]):
    """The stationary problem r(x, u) − div(D(x, u)∇u + q(x, u)) = f, for `solve` and `estimate`.

    Each of r, D and q is a function of (x, u) for UFL or for NumPy, a datum that does not depend
    on u, or a dict of these by region. Data and boundary conditions are given as for `Diffusion`.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        diffusivity: D, a scalar or a symmetric tensor. It may vanish for some u.
        law: One of `laws`, or a dict of them by region. Its flux A(∇u) replaces D∇u, so it cannot
            be given together with `diffusivity`.
        reaction: The whole term r. For a linear one, write `lambda x, u: c * u`.
        drift: The vector field q.
        source: The source f.
        dirichlet: The values of u.
        neumann: The inflow (D∇u + q)·n, where n is the outward normal.
        robin: An inflow that depends on u, as for `Diffusion`.

    Raises:
        InputError: If an argument cannot be used.

    Note:
        Collective.
    """

    # Without an energy to descend, a slow scheme may take long to begin to converge.
    _capabilities = Capabilities(
        schemes=(Newton, Picard, JagerKacur, LScheme, MScheme),
        min_iterations=100,
        newton_falls_back=True,
    )

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        diffusivity: Any = 1,
        law: Laws | None = None,
        reaction: Any = None,
        drift: Any = None,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
        robin: Any = None,
    ) -> None:
        self.domain = as_domain(domain)
        if law is not None and not (isinstance(diffusivity, int | float) and diffusivity == 1):
            raise InputError("law takes the place of diffusivity. Give only one of them.")
        self._coefficients = law, diffusivity, reaction, drift
        self._data = ProblemData.parse(self.domain, source, dirichlet, neumann, robin)
        # Only to report bad coefficients early: each solve reads their current values.
        Coefficients.parse(self.domain, Lagrange(cells_of(self.domain), 1), *self._coefficients)

    def _smoothness(self) -> Smoothness:
        space = Lagrange(cells_of(self.domain), 1)
        coefficients = Coefficients.parse(self.domain, space, *self._coefficients)
        return smoothness_of(coefficients.materials, coefficients.entries, self._data)

    def _discretize(
        self, context: SolveContext, transfer: Transfer | None
    ) -> ReactionDiffusionDiscretization:
        space, data = Lagrange(cells_of(self.domain), context.degree), self._data
        coefficients = Coefficients.parse(self.domain, space, *self._coefficients)
        data.forget_samples()
        if transfer is not None:
            data, coefficients = data.refined(transfer), coefficients.refined(transfer)
        return ReactionDiffusionDiscretization(
            context, data, coefficients, check_guess=not transfer
        )

    def _estimate(
        self, u: fem.Function, context: SolveContext, transfer: Transfer | None
    ) -> Estimate:
        return self._discretize(context, transfer).estimate(u)
