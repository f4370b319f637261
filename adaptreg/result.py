"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from itertools import groupby
from os import PathLike

from dolfinx import fem

from adaptreg.control.history import Parts, Row
from adaptreg.domain.parts import Domain
from adaptreg.paraview import write_pvd

_COLUMNS = ("bound", "discretization", "data", "regularization", "linearization", "algebraic")


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate(Parts):
    """A `bound` on the error, with its parts.

    Attributes:
        norm: What is bounded, in words.
        guaranteed: Whether a proof covers the case. If not, `caveat` says why.
        indicators: A cellwise constant function, whose squares add up to bound².
    """

    norm: str
    guaranteed: bool
    caveat: str
    indicators: fem.Function

    def __repr__(self) -> str:
        if self.guaranteed:
            return f"Guaranteed: {self.norm} is at most {_rounded_up(self.bound)}."
        return (
            f"Not guaranteed, because {self.caveat}: {self.norm} is estimated at {self.bound:.3g}."
        )

    def __str__(self) -> str:
        return repr(self) if self.indicators.function_space.mesh.comm.rank == 0 else ""


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A solution with its error bound. It prints as a table, on rank 0.

    Attributes:
        u: The solution.
        flux: A locally conservative Raviart–Thomas approximation of its flux.
        domain: The mesh that they live on, with the problem's named parts.
        estimate: The bound on the error of `u`.
        history: One row for each linearized solve.
        converged: Whether the tolerance was met.
    """

    u: fem.Function
    flux: fem.Function
    domain: Domain
    estimate: Estimate
    history: Sequence[Row]
    converged: bool

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [("mesh", "unknowns", "solves", "epsilon", *_COLUMNS)]
        for level, group in groupby(self.history, lambda row: row.level):
            *earlier, last = group
            numbers = (f"{getattr(last, name):.2e}" for name in ("epsilon", *_COLUMNS))
            rows.append((str(level), f"{last.dofs:,}", str(len(earlier) + 1), *numbers))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        verdict = "Converged" if self.converged else "NOT converged"
        return "\n".join([*table, f"{verdict} after {len(self.history)} solves. {self.estimate!r}"])

    def __str__(self) -> str:
        return repr(self) if self.domain.mesh.comm.rank == 0 else ""

    def write(self, path: str | PathLike[str]) -> None:
        """Write the solution, the flux and the indicators for ParaView, to a ".pvd" file.

        Note:
            Collective.
        """
        write_pvd(path, self.u, self.flux, self.estimate.indicators)


def _rounded_up(bound: float) -> str:
    """Three digits that are still a bound."""
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(repr(bound))):.3g}"
