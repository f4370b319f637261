"""What a solve returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby
from os import PathLike
from typing import Any

from dolfinx import fem

from adaptreg.control.history import Row
from adaptreg.domain.parts import Domain
from adaptreg.estimates import Estimate
from adaptreg.paraview import write_pvd
from adaptreg.richards.balance import Balance

_MOST_LINES = 10
_COLUMNS = ("bound", "discretization", "data", "regularization", "linearization", "algebraic")


@dataclass(frozen=True)
class Snapshot:
    """The solution `u` at one `time`, and from `Richards` the water content and the balance.

    `indicators` has each cell's share of the estimate of the step that ends there.
    """

    time: float
    u: fem.Function
    water_content: fem.Function | None = None
    balance: Balance | None = None
    indicators: fem.Function | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A solution with its error bound. It prints as a table, on rank 0.

    Attributes:
        u: The solution.
        flux: A locally conservative Raviart–Thomas approximation of its flux.
        domain: The mesh that they live on, with the problem's named parts.
        estimate: The bound on the error of `u`.
        history: One row for each linearized solve.
        converged: Whether the tolerance was met, or the run has reached its end.
        time: From `evolve`, the time of `u`.
        snapshots: From `evolve`, one for each of its `times`.
        water_content: From `Richards`, θ.
        balance: From `Richards`, where the water has come from.
        continuation: From `evolve`, what it needs to go on from here. Its content is private.
    """

    u: fem.Function
    flux: fem.Function
    domain: Domain
    estimate: Estimate
    history: Sequence[Row]
    converged: bool
    time: float | None = None
    snapshots: Sequence[Snapshot] = ()
    water_content: fem.Function | None = None
    balance: Balance | None = None
    continuation: dict[str, Any] | None = None

    def __repr__(self) -> str:
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([*("  ".join(map(str.rjust, r, widths)) for r in rows), *self._remarks()])

    def __str__(self) -> str:
        return repr(self) if self.domain.mesh.comm.rank == 0 else ""

    def _repr_html_(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

        head, *rows = self._table()
        body = "".join(line(row, "td") for row in rows)
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self._remarks())
        # The classes keep MathJax from taking dollar signs in names for formulas.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><table><thead>{line(head, "th")}</thead>'
            f"<tbody>{body}</tbody></table>{remarks}</div>"
        )

    def write(self, path: str | PathLike[str]) -> None:
        """Write the solution, the flux and the indicators for ParaView, to a ".pvd" file.

        The water content goes with them, and the snapshots become a time series.

        Note:
            Collective.
        """
        frames = {frame.time: (frame.u, [frame.water_content]) for frame in frames_of(self)}
        frames[max(frames)][1].extend([self.flux, self.estimate.indicators])
        write_pvd(path, frames)

    def _table(self) -> list[tuple[str, ...]]:
        return _by_mesh(self.history) if self.time is None else _by_time(self.history)

    def _remarks(self) -> list[str]:
        verdict = "Converged" if self.converged else "NOT converged"
        if self.time is not None:
            ended = self.converged or self.time == (self.continuation or {}).get("t_end")
            verdict = f"{'Reached' if ended else 'STOPPED at'} t = {self.time:g}"
            verdict += ", but NOT the tolerance," * (ended and not self.converged)
        balance = [] if self.balance is None else [self.balance._summary()]
        return [*balance, f"{verdict} after {len(self.history)} solves. {self.estimate!r}"]


def frames_of(result: Result) -> list[Snapshot]:
    """The snapshots and the end of a run, once for each time and in order."""
    last = Snapshot(result.time or 0.0, result.u, result.water_content, result.balance)
    earlier = {frame.time: frame for frame in result.snapshots if frame.time < last.time}
    return [*(earlier[time] for time in sorted(earlier)), last]


def _by_mesh(history: Sequence[Row]) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("mesh", "unknowns", "solves", "epsilon", *_COLUMNS)]
    for level, group in groupby(history, lambda row: row.level):
        *earlier, last = group
        numbers = (f"{getattr(last, name):.2e}" for name in ("epsilon", *_COLUMNS))
        rows.append((str(level), f"{last.dofs:,}", str(len(earlier) + 1), *numbers))
    return rows


def _by_time(history: Sequence[Any]) -> list[tuple[str, ...]]:
    """Some evenly spaced steps, with the counts of steps and solves up to each."""
    names = ("dt", "epsilon", "spatial", "temporal", "regularization", "linearization")
    steps = list({row.time: (n, row) for n, row in enumerate(history, 1) if row.accepted}.values())
    rows: list[tuple[str, ...]] = [("time", "steps", "solves", "unknowns", *names)]
    for count in sorted(
        {-(-line * len(steps) // _MOST_LINES) for line in range(1, _MOST_LINES + 1)} - {0}
    ):
        solves, row = steps[count - 1]
        numbers = (f"{getattr(row, name):.2e}" for name in names)
        rows.append((f"{row.time:.4g}", str(count), str(solves), f"{row.dofs:,}", *numbers))
    return rows
