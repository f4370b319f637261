"""The table of a run's history, as text and as HTML, and the rounding of printed bounds."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from html import escape
from itertools import groupby

from adaptreg.control.components import Row
from adaptreg.control.time_history import TimeRow

type Table = list[tuple[str, ...]]
"""The headings, and then the cells of each line."""

COMPONENTS = ("discretization", "data", "regularization", "linearization", "algebraic")
"""The error components that tables and charts show beside the bound."""
_MAX_LINES = 10


def table_by_mesh(history: Sequence[Row]) -> Table:
    """A line for each mesh, with the errors of the last solve on it."""
    names = ("epsilon", "bound", *COMPONENTS)
    table: Table = [("mesh", "degree", "unknowns", "solves", *names)]
    for level, group in groupby(history, lambda row: row.level):
        *earlier, last = group
        numbers = (f"{getattr(last, name):.2e}" for name in names)
        counts = (f"{count:,}" for count in (level, last.degree, last.dofs, len(earlier) + 1))
        table.append((*counts, *numbers))
    return _without_trivial_degree(table, history)


def table_by_time(history: Sequence[TimeRow]) -> Table:
    """A line for some evenly spaced steps, with the counts of steps and solves up to each."""
    names = ("dt", "epsilon", "spatial", "temporal", "regularization", "linearization")
    steps = list({row.time: (n, row) for n, row in enumerate(history, 1) if row.accepted}.values())
    table: Table = [("time", "steps", "solves", "degree", "unknowns", *names)]
    counts = {-(-line * len(steps) // _MAX_LINES) for line in range(1, _MAX_LINES + 1)}
    for count in sorted(counts - {0}):
        solves, row = steps[count - 1]
        sizes = str(row.degree), f"{row.dofs:,}"
        numbers = (f"{getattr(row, name):.2e}" for name in names)
        table.append((f"{row.time:.4g}", str(count), str(solves), *sizes, *numbers))
    return _without_trivial_degree(table, history)


def as_text(table: Table, remarks: Sequence[str]) -> str:
    """The table in right-aligned columns, followed by a line for each remark."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join([*("  ".join(map(str.rjust, line, widths)) for line in table), *remarks])


def as_html(table: Table, remarks: Sequence[str]) -> str:
    """The table for a notebook, followed by a paragraph for each remark."""

    def line(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    head, *rows = table
    body = "".join(line(row, "td") for row in rows)
    paragraphs = "".join(f"<p>{escape(remark)}</p>" for remark in remarks)
    # The classes keep MathJax from taking dollar signs in names for formulas.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead>{line(head, "th")}</thead>'
        f"<tbody>{body}</tbody></table>{paragraphs}</div>"
    )


def rounded_up(bound: float) -> str:
    """The `bound` rounded up to three digits, so that the printed number is still a bound."""
    return f"{float(Context(prec=3, rounding=ROUND_CEILING).create_decimal(repr(bound))):.3g}"


def _without_trivial_degree(table: Table, history: Sequence[Row]) -> Table:
    """Leave out the column of the degree if that never exceeds 1."""
    if any(row.degree > 1 for row in history):
        return table
    column = table[0].index("degree")
    return [line[:column] + line[column + 1 :] for line in table]
