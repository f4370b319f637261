"""Record the solution at some points after each step."""

from array import array
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from adaptreg.common.errors import InputError
from adaptreg.control.loop import Iterate
from adaptreg.fem.dates import Calendar
from adaptreg.fem.point_evaluation import PointSampler
from adaptreg.mesh.domain import Domain, cells_of
from adaptreg.mesh.locate import as_points, locate_points
from adaptreg.problems.base import TransientDiscretization
from adaptreg.result import Probe

type Points = dict[str, tuple[float, ...]]


def check_probes(probes: Any, domain: Domain) -> Points:
    """Check the `probes` argument, and return its points by name. Collective."""
    probes = {} if probes is None else probes
    if not isinstance(probes, Mapping) or not all(isinstance(name, str) for name in probes):
        raise InputError(f"probes must be a dict from names to points, not {probes!r}.")
    checked, cells = {}, cells_of(domain)
    for name, given in probes.items():
        points = as_points(cells, given, label := f"probes[{name!r}]")[0]
        if len(points) != 1:
            raise InputError(f"{label} must be one point in {cells.dim}D, not {given!r}.")
        locate_points(cells, points, label)
        checked[name] = tuple(points[0].tolist())
    return checked


class ProbeRecorder:
    """Records at some `points`, and continues the `earlier` probes. All methods are collective."""

    def __init__(self, points: Points, earlier: Mapping[str, Probe]) -> None:
        self._points, self._earlier = points, earlier
        self._times, self._values = array("d"), array("d")
        self._sampler: tuple[Domain, PointSampler] | None = None

    def record[T: Iterate](self, time: float, current: TransientDiscretization[T]) -> None:
        """Add the state after the step to this time."""
        if not self._points:
            return
        if self._sampler is None or self._sampler[0] is not current.domain:
            points = np.array(list(self._points.values()))
            self._sampler = current.domain, PointSampler(cells_of(current.domain), points, "probes")
        self._times.append(time)
        self._values.frombytes(current.probe(self._sampler[1]).tobytes())

    def probes(
        self, domain: Domain, calendar: Calendar | None, *, has_content: bool
    ) -> dict[str, Probe]:
        """The records so far."""
        if not self._points:
            return {}
        dim, times, found = cells_of(domain).dim, np.array(self._times), {}
        values = np.array(self._values).reshape(
            len(times), len(self._points), 1 + dim + has_content
        )
        domain.mesh.comm.Allreduce(MPI.IN_PLACE, values)
        for (name, point), rows in zip(self._points.items(), values.swapaxes(0, 1), strict=True):
            arrays = {"time": times, "u": rows[:, 0], "flux": rows[:, 1 : 1 + dim]}
            arrays |= {"water_content": rows[:, -1]} if has_content else {}
            before = self._earlier.get(name)
            for field, later in arrays.items():
                arrays[field] = np.concatenate([getattr(before, field, later[:0]), later])
            dates = None if calendar is None else calendar.dates(arrays["time"])
            found[name] = Probe(point=point, date=dates, **arrays)
        return found
