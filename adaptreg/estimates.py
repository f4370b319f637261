"""A bound on an error, as users see it."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.control.history import Parts


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate(Parts):
    """A `bound` on the error, with its parts.

    Attributes:
        norm: What is bounded, in words.
        guaranteed: Whether a proof covers the case. If not, `caveat` says why.
        indicators: A cellwise constant function, whose squares add up to bound².
        spatial: From `evolve`, the part of `discretization` that a finer mesh reduces.
        temporal: From `evolve`, the part of it that shorter steps reduce.
        solution_bound: From a certified `Richards`, where its constants are known, a bound on the
            error in the water content and the Kirchhoff potential.
    """

    norm: str
    guaranteed: bool
    caveat: str
    indicators: fem.Function
    spatial: float | None = None
    temporal: float | None = None
    solution_bound: float | None = None

    def __repr__(self) -> str:
        if self.guaranteed:
            return f"Guaranteed: {self.norm} is at most {_rounded_up(self.bound)}."
        return (
            f"Not guaranteed, because {self.caveat}: {self.norm} is estimated at {self.bound:.3g}."
        )

    def __str__(self) -> str:
        return repr(self) if self.indicators.function_space.mesh.comm.rank == 0 else ""


def indicators_of(mesh: Mesh, squares: np.ndarray) -> fem.Function:
    """The cellwise function with these `squares`. Collective."""
    space = fem.functionspace(mesh, ("DG", 0))
    indicators = fem.Function(space, name="indicators")
    indicators.x.array[space.dofmap.list[: len(squares), 0]] = np.sqrt(squares)
    indicators.x.scatter_forward()
    return indicators


def _rounded_up(bound: float) -> str:
    """Three digits that are still a bound."""
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(repr(bound))):.3g}"
