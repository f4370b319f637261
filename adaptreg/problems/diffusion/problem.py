"""The statement of a diffusion problem."""

from typing import Any

from dolfinx.mesh import Mesh

from adaptreg.fem.data import ProblemData
from adaptreg.materials.material_map import assign_laws
from adaptreg.mesh.domain import Domain, as_domain


class Diffusion:
    """−div A(∇u) = f, with A(g) = φ′(|g|) g/|g| for a convex potential φ.

    A datum is a number, a function of x for UFL or for NumPy, a UFL expression, a DOLFINx
    function, or a dict of these by part. Where parts overlap, sources and inflows add up, a
    Dirichlet value beats an inflow, and the later Dirichlet entry wins.

    Args:
        domain: A `Domain` or a DOLFINx mesh.
        law: One of `laws`, or a dict of them by region that covers each cell once.
        source: f.
        dirichlet: The values of u. Unless it is a dict, on all the boundary not in `neumann`.
        neumann: The inflow A(∇u)·n. Unless it is a dict, on all the boundary not in `dirichlet`.
            No flux crosses a boundary that neither names. Without a Dirichlet value, u has mean 0.

    Note:
        Collective.
    """

    def __init__(
        self,
        domain: Domain | Mesh,
        law: Any,
        *,
        source: Any = 0,
        dirichlet: Any = None,
        neumann: Any = None,
    ) -> None:
        self.domain = as_domain(domain)
        self._law = law
        self._conditions = ProblemData.parse(self.domain, source, dirichlet, neumann)
        # Only to report bad laws early: each solve reads the coefficients' current values.
        assign_laws(self.domain, law)
