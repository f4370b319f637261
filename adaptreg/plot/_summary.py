"""A result on one page."""

from adaptreg.plot._figures import Figure, Target, comm_of, draw_on_root
from adaptreg.plot._flat import draw_function, draw_indicators
from adaptreg.plot._history import draw_convergence, draw_history, draw_steps
from adaptreg.plot._samples import gathered
from adaptreg.result import Result


def summary(result: Result, path: Target = None) -> Figure | None:
    """The solution, the indicators, the `history` and the `convergence`, with matplotlib.

    A result in three dimensions shows only the last two. A run in time shows the length of its
    steps in place of the last.
    """
    comm, is_flat = comm_of(result), result.domain.mesh.topology.dim < 3
    fields = [gathered(f) for f in (result.u, result.estimate.indicators) if is_flat]

    def draw() -> Figure:
        figure = Figure(10, 8 if fields else 4)
        axes = figure.subplots(2 if fields else 1, 2).ravel()
        if fields:
            draw_function(axes[0], fields[0])
            axes[0].set(title="solution" if result.time is None else f"t = {result.time:g}")
            draw_indicators(axes[1], fields[1])
        draw_history(axes[-2], result)
        (draw_convergence if result.time is None else draw_steps)(axes[-1], result)
        return figure

    return draw_on_root(comm, draw, path)
