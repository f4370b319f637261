"""One pass from a start to `t_end`, and its result, which a later run can continue."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Self, cast

import numpy as np
from dolfinx import fem

from adaptreg.common.errors import InputError
from adaptreg.control.components import AccumulatedEstimate
from adaptreg.control.loop import Iterate
from adaptreg.control.time_history import TimeRow
from adaptreg.control.time_steps import TIME_TOLERANCE, TimeStepper, is_before
from adaptreg.drivers.probes import Points, ProbeRecorder
from adaptreg.drivers.spacetime_adaptivity import SpaceTimeAdaptivity, ToleranceBudget
from adaptreg.fem.scanning import describe_sampling
from adaptreg.io.schema import (
    ESTIMATE_KEYS,
    MAX_RUNS,
    STEPPER_KEYS,
    RunHeader,
    RunState,
    from_saved_keys,
    to_saved_keys,
)
from adaptreg.mesh.domain import polygon_remark
from adaptreg.mesh.geometry import Cellwise
from adaptreg.mesh.transfer import transfer_to
from adaptreg.problems.base import SolveContext, TransientDiscretization, TransientProblem
from adaptreg.result import Estimate, Result, Snapshot, time_rows
from adaptreg.schemes import Newton

# A datum that is a function of time is sampled at least this often.
_MIN_STEPS = 50


@dataclass(frozen=True)
class TransientOptions[T: Iterate]:
    """The checked arguments of `evolve`. Steps also land on the `breakpoints`."""

    problem: TransientProblem[T]
    context: SolveContext
    times: list[float]
    breakpoints: list[float]
    dt: float | None
    refine: str | None
    max_dofs: int
    probes: Points

    def discretize(self, start: Result | None = None) -> TransientDiscretization[T]:
        """The problem in its initial state, on its own mesh or on that of a `start`. Collective."""
        transfer = transfer_to(self.problem.domain, start.domain.mesh) if start else None
        return self.problem._discretize(self.context, transfer)

    def times_as_in(self, start: Result) -> list[float]:
        """The `times`, where that of a snapshot of `start` replaces any within round-off of it."""
        times, kept = np.array(self.times), np.array([s.time for s in start.snapshots])
        rows, columns = np.isclose(times[:, None], kept, rtol=TIME_TOLERANCE, atol=0).nonzero()
        times[rows] = kept[columns]
        return times.tolist()

    def with_output_of(self, start: Result, times: list[float]) -> Self:
        """These options, with the probes of an earlier run and the `times` of its snapshots too."""
        for name, probe in start.probes.items():
            if self.probes.get(name, probe.point) != probe.point:
                raise InputError(
                    f"probes[{name!r}] was at {probe.point} in the run that goes on. Give the "
                    "new point another name."
                )
        requested = self.times_as_in(start)
        earlier = [time for time in times if time not in requested]
        probes = {name: probe.point for name, probe in start.probes.items()} | self.probes
        return replace(self, times=[*earlier, *requested], probes=probes)


class TimeLoop[T: Iterate]:
    """A run in progress, which begins on the `first` discretization. All methods are collective."""

    def __init__(
        self,
        options: TransientOptions[T],
        first: TransientDiscretization[T],
        budget: ToleranceBudget | None,
        report: Callable[[TimeRow], object] | None = None,
    ) -> None:
        self._options, context, self._t_end = options, options.context, options.context.t_end
        self.adaptivity = SpaceTimeAdaptivity(options.problem, context, first, budget)
        factor = 1 if isinstance(context.scheme, Newton) else 10
        self.stepper = TimeStepper(
            self.adaptivity, context.criteria, report, options.dt, factor, context.time_degree + 1
        )
        self._start: Result | None = None
        self._revision = options.problem._clock.revision
        self._snapshots: dict[float, Snapshot] = {}
        self._probes = ProbeRecorder(options.probes, {})

    def resume(self, start: Result, *, same_data: bool) -> None:
        """Continue from an earlier run. `same_data` says whether its problem had the same data."""
        self._start, self._snapshots = start, {s.time: s for s in start.snapshots}
        self._probes = ProbeRecorder(self._options.probes, start.probes)
        if not start.time:
            return
        saved, run = cast(RunState, start.continuation), self.adaptivity
        run.current.load_state_dict(saved["stage"], start, same_data=same_data)
        run.accumulated = AccumulatedEstimate(**from_saved_keys(saved["tally"], ESTIMATE_KEYS))
        run.squares = saved["squares"].values
        run.mesh_changes, run.cells_needed, run.is_capped, run.pause = saved["meshes"]
        state = from_saved_keys(saved["stepper"], STEPPER_KEYS)
        self.stepper.load_state_dict(start.time, time_rows(start), state)

    def steps(self) -> Iterator[None]:
        """Advance to the end, and yield before each try of a step."""
        options, run = self._options, self.adaptivity
        times = {t for t in options.times if not is_before(t, self.stepper.time)}
        times -= self._snapshots.keys()
        clock = options.problem._clock
        longest = self._t_end / _MIN_STEPS if clock.is_time_dependent else np.inf

        def max_dt(time: float) -> float:
            return min(longest, clock.events.max_step(time))

        recorded = self.stepper.time
        for time in self.stepper.run(sorted({*times, self._t_end}), options.breakpoints, max_dt):
            if self.stepper.time > recorded:
                self._probes.record(recorded := self.stepper.time, run.current)
            if time is None:
                yield
            elif time in times:
                self._snapshots[time] = replace(
                    run.current.snapshot(time),
                    flux=self._flux(self.stepper.time) if time else None,
                    indicators=run.indicators(latest=True),
                )
        # Every other state is checked by the step that starts from it.
        run.current.check_state()

    @property
    def has_ended(self) -> bool:
        """Whether it has reached `t_end`."""
        return not is_before(self.stepper.time, self._t_end)

    @property
    def has_changed_data(self) -> bool:
        """Whether a callback has changed a datum. The run can then not be repeated from time 0."""
        return self._options.problem._clock.revision != self._revision

    def result(self, header: RunHeader, reason: str) -> Result:
        """The run so far, which has converged unless there is a `reason`."""
        current, times = self.adaptivity.current, self._options.times
        time = self._t_end if self.has_ended else self.stepper.time
        snapshots = [self._snapshots[t] for t in times if t in self._snapshots]
        last = current.snapshot(time)
        changes = {"runs": MAX_RUNS, "callback_changed_data": True} if self.has_changed_data else {}
        return Result(
            u=last.u,
            flux=self._flux(time),
            domain=current.domain,
            estimate=self._estimate(time),
            history=self.stepper.history.copy(),
            converged=not reason,
            reason=reason,
            time=time,
            snapshots=tuple(snapshots),
            water_content=last.water_content,
            balance=current.balance(),
            continuation={**header, **self._state(), **changes},
            probes=self._probes.probes(
                current.domain,
                self._options.problem._clock.calendar,
                has_content=last.water_content is not None,
            ),
        )

    def _flux(self, time: float) -> fem.Function:
        """The flux of the step that has ended at this time, perhaps in an earlier run."""
        start = self._start
        return start.flux if start and start.time == time else self.adaptivity.current.flux()

    def _estimate(self, time: float) -> Estimate:
        current, accumulated = self.adaptivity.current, self.adaptivity.accumulated
        caveat = accumulated.caveat or "no step has been taken" * (not self.stepper.time)
        problem = self._options.problem
        caveat = caveat or problem._clock.events.caveat
        return Estimate(
            norm=current.norm,
            sampling=describe_sampling([*problem._entries, *problem._fixed_entries]),
            geometry=polygon_remark(problem.domain),
            bounds_error=current.bounds_error,
            guaranteed=not caveat,
            caveat=caveat,
            indicators=self.adaptivity.indicators(latest=False),
            solution_bound=None if caveat else current.solution_bound(time, accumulated.bound),
            **accumulated.components(),
        )

    def _state(self) -> RunState:
        run, calendar = self.adaptivity, self._options.problem._clock.calendar
        return RunState(
            stage=run.current.state_dict() if self.stepper.time else {},
            stepper=to_saved_keys(self.stepper.state_dict(), STEPPER_KEYS),
            tally=to_saved_keys(asdict(run.accumulated), ESTIMATE_KEYS),
            squares=Cellwise(run.current.domain.mesh, np.array(run.squares)),
            meshes=[run.mesh_changes, run.cells_needed, run.is_capped, run.pause],
            calendar=None if calendar is None else list(calendar),
        )
