"""A bound on an error, as users see it."""

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, Context

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from adaptreg.control.history import Parts
from adaptreg.diffusion.measures import Measures
from adaptreg.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Augmented:
    """The augmented energy estimate of Harnist, Mitra, Rappaport and Vohralík.

    It is for the error ½(E + λ E_L), where E is the energy error and E_L that of the last
    linearized problem, whose matrix is W and whose flux is ξ.

    Attributes:
        bound: That error is at most this, if the `Estimate` is guaranteed.
        total: ½(η_N + λ η_L), which leaves out the data terms.
        nonlinear: η_N, the gap to `flux`.
        linearized: η_L = ‖W^-½ (ξ + `flux`)‖.
        iteration: ‖W^-½ (A(∇u) − ξ)‖, which vanishes as the linearization converges.
        weight: λ = η_N/(η_L + `iteration`).
        robustness: Ĉ, the root of W's largest contrast around a vertex. Where it is small, `total`
            is sharp however strong the nonlinearity is.
        flux: The equilibrated flux whose patch problems are weighted by W.
        indicators: A cellwise constant function, by which `Criteria(marking="augmented")` marks.
    """

    bound: float
    total: float
    nonlinear: float
    linearized: float
    iteration: float
    weight: float
    robustness: float
    flux: fem.Function = field(repr=False)
    indicators: fem.Function = field(repr=False)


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
    _measures: Measures | None = field(default=None, init=False, compare=False)

    def augmented(self) -> Augmented:
        """Compute the augmented energy estimate, for `Diffusion` with Lagrange elements.

        Note:
            Collective.
        """
        found, flux = self._measured("augmented").weighted()
        indicators = indicators_of(flux.function_space.mesh, found.squares)
        return Augmented(flux=flux, indicators=indicators, **found.numbers)

    def residual_bound(self) -> float:
        """Compute a bound on the residual, in the dual of the norm ‖α^½ ∇v‖.

        α is the least slope of the law. This is for `Diffusion` with Lagrange elements.

        Note:
            Collective.
        """
        return self._measured("residual_bound").residual_bound

    def energy_norm_bound(self) -> float:
        """Compute the bound on ‖α^½ ∇(u − u_h)‖ that follows from `residual_bound`.

        It is too large by up to the contrast of the law's slopes.

        Note:
            Collective.
        """
        return self._measured("energy_norm_bound").energy_norm_bound()

    def _measured(self, name: str) -> Measures:
        if self._measures is None:
            raise InputError(
                f"{name}() needs the estimate of a Diffusion with Lagrange elements, and not one "
                "from a file. For a loaded result, take that of "
                "solve(problem, start=result, refine=None), with the same degree."
            )
        return self._measures

    def __repr__(self) -> str:
        if self.guaranteed:
            return f"Guaranteed: {self.norm} is at most {_rounded_up(self.bound)}."
        return (
            f"Not guaranteed, because {self.caveat}: {self.norm} is estimated at {self.bound:.3g}."
        )

    def __str__(self) -> str:
        return repr(self) if self.indicators.function_space.mesh.comm.rank == 0 else ""


def with_measures(estimate: Estimate, measures: Measures | None) -> Estimate:
    """Give a new `estimate` what its methods need, which is no part of its signature."""
    object.__setattr__(estimate, "_measures", measures)
    return estimate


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
