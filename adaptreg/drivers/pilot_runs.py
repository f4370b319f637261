"""Runs of a few steps, which find the size of the solution and a degree before the real run."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from adaptreg.control.components import AccumulatedEstimate
from adaptreg.control.loop import Breakdown, Iterate
from adaptreg.drivers.time_loop import TimeLoop, TransientOptions
from adaptreg.fem.spaces import Lagrange
from adaptreg.mesh.domain import cells_of
from adaptreg.result import Result

# The steps of the pilot run, which finds the size of the solution.
_PILOT_STEPS, _PILOT_EVENTS = 10, 50
# With adaptive meshes, degree="auto" goes up to this degree. On a fixed mesh it goes up until a
# degree reduces the error by less than this factor.
_ADAPTIVE_DEGREE, _MIN_GAIN = 3, 1.6


def choose_degree[T: Iterate](options: TransientOptions[T], earlier: object) -> int:
    """The degree of an `earlier` run, or the least whose spatial error is half of the tolerance."""
    if isinstance(earlier, Result):
        return int(earlier.u.ufl_element().degree)
    context, cells, last = options.context, cells_of(options.problem.domain), np.inf
    highest = _ADAPTIVE_DEGREE if options.refine else context.max_degree
    for degree in range(1, highest):
        if Lagrange.count_dofs(cells, degree + 1) > options.max_dofs:
            return degree
        pilot = pilot_estimate(
            replace(options, context=replace(context, degree=degree, certify=True))
        )
        # With a fixed dt, a spatial error far below the temporal one gains nothing.
        of_steps = pilot.temporal**0.5 * (_PILOT_STEPS * (options.dt or 0.0) / context.t_end) ** (
            context.time_degree + 1
        )
        error, gain = pilot.spatial**0.5, 1.0 if options.refine else _MIN_GAIN
        if error <= max(context.tolerance.of(pilot.norm), of_steps) / 2 or error > last / gain:
            return degree
        last = error
    return highest


def size_on_fixed_mesh(estimate: AccumulatedEstimate) -> float:
    """The size of the solution, or its spatial error if the mesh is too coarse to show that."""
    return max(estimate.norm, estimate.spatial**0.5)


def pilot_estimate[T: Iterate](options: TransientOptions[T]) -> AccumulatedEstimate:
    """The estimate of a run of a few steps on the first mesh."""
    t_end = options.context.t_end
    breakpoints = [*options.breakpoints, *(t_end * 10.0**-power for power in range(2, 6))]
    fast = options.problem._clock.events.times
    breakpoints += fast[:: 1 + len(fast) // _PILOT_EVENTS].tolist()
    options = replace(
        options, times=[], probes={}, breakpoints=breakpoints, dt=t_end / _PILOT_STEPS
    )
    pilot = TimeLoop(options, options.discretize(), None)
    try:
        # The run itself will break down too, and report it.
        with suppress(Breakdown):
            list(pilot.steps())
    finally:
        pilot.adaptivity.destroy()
    return pilot.adaptivity.accumulated
