"""The local truncation error of backward Euler, as a volume of water. It chooses the steps."""

from typing import NamedTuple

import numpy as np

from adaptreg.common.jit import fixed_kernel
from adaptreg.common.mpi import global_sum, global_sums
from adaptreg.problems.richards.linearization import RichardsIterate
from adaptreg.problems.richards.nodal_conditions import NodalConditions
from adaptreg.problems.richards.nodal_system import NodalSystem, StepData

# A step's error is measured against these multiples of a storm's water and of the surface's pores.
_STORM_SHARE, _SURFACE_SHARE = 2.0, 0.5


class StepHistory(NamedTuple):
    """What the error of a step needs to know of the earlier steps.

    Attributes:
        dt: The length of the last step, or 0.
        gain: (nodes,), what the soil and its pond have gained in it.
        moved: The largest L¹ distance from the initial water so far.
        storm: The rain that has soaked in since it could first run off, or 0 if none can now.
    """

    dt: float
    gain: np.ndarray
    moved: float
    storm: float


class MisplacedWater(NamedTuple):
    """A step's L¹ error `in_all` of the soil and `at_surface`, and the history `after` it."""

    in_all: float
    at_surface: float
    after: StepHistory


class StepError:
    """Measures the steps on one mesh, from the `initial` water and ponds. Collective."""

    def __init__(
        self, conditions: NodalConditions, system: NodalSystem, initial: np.ndarray
    ) -> None:
        self._system, self.initial, self._has_storms = system, initial, conditions.has_storms
        self._comm = conditions.graph.space.cells.comm
        owned = system.nodes[system.nodes["is_owned"]]
        self._pores = global_sum(self._comm, owned["pores"])
        self._surface_pores = global_sum(self._comm, owned["pores"] * (owned["intake"] > 0))

    def misplaced(
        self, step: StepData, iterate: RichardsIterate, before: StepHistory
    ) -> MisplacedWater:
        """The error of a step, estimated from the change of each node's rate since the last."""
        gain, values = np.empty(len(self.initial)), iterate.state.terms.values
        sums = _sums(self._system, step, values, iterate.flows.rates, self.initial, before, gain)
        free, at_surface, held, moved, soaked, storms = global_sums(self._comm, sums)
        storm = before.storm + step.dt * soaked + 1e-300 if storms else 0.0
        after = StepHistory(step.dt, gain, max(before.moved, moved), storm)
        return MisplacedWater(free + held * bool(storms), at_surface, after)

    def relative(self, water: MisplacedWater, fraction: float) -> float:
        """The misplaced `water` over what will have moved by the next output.

        That grows at least like √t, and the step ends at this `fraction` of that time. Runoff is a
        small difference that depends on one storm, and on how wet the surface was. So where storms
        may come, a step is also measured against that storm and against the surface.
        """
        moved, ratio = water.after.moved / fraction**0.5, 0.0
        if water.after.storm:
            moved = min(moved, _STORM_SHARE * water.after.storm + self._surface_pores)
        elif self._has_storms:
            ratio = water.at_surface / (_SURFACE_SHARE * self._surface_pores)
        return max(water.in_all / (moved + 1e-9 * self._pores), ratio)


@fixed_kernel
def _sums(
    system: NodalSystem,
    step: StepData,
    values: np.ndarray,
    rates: np.ndarray,
    initial: np.ndarray,
    before: StepHistory,
    gain: np.ndarray,
) -> tuple[float, float, float, float, float, float]:
    free = at_surface = held = moved = soaked = storms = 0.0
    growth, share = 0.0, 0.5
    if before.dt > 0:
        # After a jump in the data, the rate has changed at once and not over the last step.
        growth, share = step.dt / before.dt, step.dt / (step.dt + min(before.dt, 3 * step.dt))
    for index, node in enumerate(system.nodes):
        rate, rain = rates[index], max(step.load[index].rain, 0.0)
        gain[index] = rate.gain + step.dt * rate.ponding
        if not node.is_owned:
            continue
        error, is_surface = abs(gain[index] - growth * before.gain[index]) * share, node.intake > 0
        if values[index].is_active:
            held += error * is_surface
        else:
            free, at_surface = free + error, at_surface + error * is_surface
        moved += abs(step.water[index] + step.pond[index] + gain[index] - initial[index])
        soaked += max(rain - max(rate.excess, 0.0), 0.0)
        storms += is_surface and rain > 0 and (rate.excess > 0 or rain > node.intake)
    return free, at_surface, held, moved, soaked, storms
