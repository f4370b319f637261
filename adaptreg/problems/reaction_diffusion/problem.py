"""The statement of a reaction–diffusion problem."""

from typing import Any

from dolfinx.mesh import Mesh

from adaptreg.common.errors import InputError
from adaptreg.fem.data import ProblemData
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.domain import Domain, as_domain, cells_of
from adaptreg.problems.reaction_diffusion.coefficients import Coefficients


class ReactionDiffusion:
    """r(x, u) − div(D(x, u)∇u + q(x, u)) = f, or the same with A(∇u) in place of D∇u.

    Each of the three coefficients is a function of (x, u) for UFL or for NumPy, a datum that does
    not depend on u, or a dict of these by region. Data and boundaries are as for `Diffusion`.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        diffusivity: D, a scalar or a symmetric tensor. It may vanish for some u.
        law: One of `laws`, or a dict of them, which takes the place of `diffusivity`.
        reaction: r.
        drift: q, a vector.
        source: f.
        dirichlet: The values of u.
        neumann: The inflow (D∇u + q)·n.

    Note:
        Collective.
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        *,
        diffusivity: Any = 1,
        law: Any = None,
        reaction: Any = None,
        drift: Any = None,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
    ) -> None:
        self.domain = as_domain(domain)
        if law is not None and not (isinstance(diffusivity, int | float) and diffusivity == 1):
            raise InputError("law takes the place of diffusivity. Give only one of them.")
        self._coefficients = diffusivity, law, reaction, drift
        self._conditions = ProblemData.parse(self.domain, source, dirichlet, neumann)
        # Only to report bad coefficients early: each solve reads their current values.
        Coefficients.parse(self.domain, Lagrange(cells_of(self.domain), 1), *self._coefficients)
